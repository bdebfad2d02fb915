"""Working on those members of a batch that need it.

Members lie along the last axis of an array, but along the first of a stack of matrices. An axis
of length 1 is shared by all. Trees are tuples of such arrays, of numbers, of None, and of objects
that have a method `select(members)`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from .arrays import copied, namespace, to_host
from .libraries import JAX, library_of
from .types import Array, Count

Tree = TypeVar("Tree")
Context = TypeVar("Context")
# A compiled program has fixed shapes, so it takes the members in groups. XLA is fastest per
# member at about this width on a CPU.
_GROUP = 16


def take_members(tree: Tree, members: Array) -> Tree:
    def take(x: Any) -> Any:
        if hasattr(x, "select") and not hasattr(x, "ndim"):
            return x.select(members)
        if not getattr(x, "ndim", 0) or x.shape[_axis(x)] == 1:
            return x
        return take_along(x, members, _axis(x))

    return _map(take, tree)


def put_members(tree: Tree, members: Array, part: Tree) -> Tree:
    """Replace some members, in arrays that the caller owns."""
    return _map(lambda x, values: put_along(x, members, values, _axis(x)), tree, part)


def owned(tree: Tree) -> Tree:
    return _map(copied, tree)


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """For each member, its part of one tree or of the other."""
    xp = namespace(condition)

    def where(x: Array, y: Array) -> Array:
        return (
            x if x is y else xp.where(condition[:, None, None] if x.ndim == 3 else condition, x, y)
        )

    return _map(where, if_true, if_false)


def take_along(x: Array, indices: Array, axis: int) -> Array:
    """`take`, for indices that are known to be in range."""
    return library_of(x).take_along(x, indices, axis)


def put_along(x: Array, indices: Array, values: Array, axis: int) -> Array:
    """The reverse of `take_along`, in an array that the caller owns."""
    return library_of(x).put_along(x, indices, values, axis)


def for_groups(needed: Array, body: Callable[[Array, Tree], Tree], tree: Tree, width: int) -> Tree:
    """`tree = body(members, tree)` for the needed members, at most `width` at a time.

    A compiled program fills up the last group by repeating a member.
    """
    xp = namespace(needed)
    if library_of(needed) is not JAX:
        members = xp.nonzero(needed)[0]
        count = members.shape[0]
        groups = -(-count // width)
        for i in range(groups):
            tree = body(members[i * count // groups : (i + 1) * count // groups], tree)
        return tree
    width = min(width, needed.shape[0])
    members, count = xp.nonzero(needed, size=needed.shape[0])[0], xp.sum(needed)

    def group(i: Array, tree: Tree) -> Tree:
        return body(
            take_along(members, xp.minimum(i * width + xp.arange(width), count - 1), 0), tree
        )

    return JAX.module.lax.fori_loop(0, -(-count // width), group, tree)


def update_where(
    needed: Array,
    update: Callable[[Tree, Context], Tree],
    tree: Tree,
    context: Context,
    *,
    costly: bool = True,
    wait: bool = True,
    bulk: int = 1,
) -> Tree:
    """`update(tree, context)` for the needed members; the others stay as they are.

    An update that is not `costly` takes no longer than moving the data, so it may as well run on
    all members. Without `wait`, it does so on a device, where counting them would be a wait.
    One that takes `bulk` times the usual memory serves fewer at a time, where tiles are large.
    """
    xp, batch = namespace(needed), needed.shape[0]

    def on_all() -> Tree:
        return choose(needed, update(tree, context), tree)

    def on_some(members: Array, tree: Tree) -> Tree:
        return put_members(tree, members, update(*take_members((tree, context), members)))

    if bulk > 1 and library_of(needed).on_gpu(needed):
        return for_groups(needed, on_some, owned(tree), -(-batch // bulk))
    if library_of(needed) is JAX:
        if JAX.on_gpu(needed) or batch <= _GROUP:
            return when_any(needed, on_all, tree) if costly else on_all()
        return for_groups(needed, on_some, tree, _GROUP)
    if not (wait or library_of(needed).on_host):
        return on_all()
    members = xp.nonzero(needed)[0]
    if members.shape[0] in (0, batch):
        return update(tree, context) if members.shape[0] else tree
    return on_some(members, owned(tree)) if costly or 2 * members.shape[0] < batch else on_all()


def when_any(needed: Array, work: Callable[[], Tree], default: Tree, *, wait: bool = True) -> Tree:
    """`work()`, or `default` if no member needs it. For those that do not, the two are equal."""
    if library_of(needed) is JAX:
        return JAX.module.lax.cond(needed.any(), work, lambda: default)
    return work() if _any(needed, wait) else default


def repeat_while(
    needed: Callable[[Tree], Array],
    body: Callable[[Count, Tree], Tree],
    tree: Tree,
    limit: Count,
    *,
    wait: bool = True,
) -> Tree:
    """`tree = body(count, tree)` while any member needs it, and at most `limit` times."""
    first = needed(tree)
    if library_of(first) is JAX:
        return JAX.module.lax.while_loop(
            lambda state: (state[0] < limit) & needed(state[1]).any(),
            lambda state: (state[0] + 1, body(*state)),
            (0, tree),
        )[1]
    for count in range(int(limit)):
        if not _any(needed(tree) if count else first, wait):
            break
        tree = body(count, tree)
    return tree


def _any(needed: Array, wait: bool) -> bool:
    if library_of(needed).on_host:
        return bool(needed.any())
    return not wait or bool(to_host(namespace(needed).any(needed)))


def _axis(x: Array) -> int:
    return 0 if x.ndim == 3 else x.ndim - 1


def _map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    if not isinstance(tree, tuple):
        return None if tree is None else function(tree, *others)
    items = [_map(function, *group) for group in zip(tree, *others, strict=True)]
    return tree._make(items) if hasattr(tree, "_make") else tuple(items)
