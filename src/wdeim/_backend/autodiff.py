"""Derivatives: JAX's own where the arrays are JAX's, differences or nothing elsewhere."""

from __future__ import annotations

import functools
import math
import operator
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .arrays import is_array, is_traced, namespace
from .entrance import entrance
from .libraries import JAX, library_of
from .linalg import accumulate, identity, solve_each
from .types import Array

Tree = TypeVar("Tree")


def constant(tree: Tree) -> Tree:
    """The same values, through which no derivative flows. Only JAX's may be in containers."""
    if "jax" in sys.modules and not (tree is None or type(tree) in (float, np.ndarray)):
        return JAX.module.tree.map(lambda x: library_of(x).constant(x), tree)
    return library_of(tree).constant(tree)  # type: ignore[arg-type, return-value]


def jvp(function: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    return JAX.module.jvp(function, primals, tangents)


def with_derivative(function: Any, rule: Any) -> Any:
    """`function` with `rule(primals, tangents) -> (result, tangent)` as its derivative."""
    wrapped = JAX.module.custom_jvp(function)
    wrapped.defjvp(entrance(rule))
    return wrapped


def linear_map(
    values: Callable[[Array], Array], tangents: Callable[[Array], Array], x: Array
) -> Array:
    """`values(x)`, for a linear map whose derivative JAX can take only in the second form."""
    if not is_traced(x):
        return values(x)
    return with_derivative(values, lambda x, dx: (values(*x), tangents(*dx)))(x)


def with_member_derivatives(
    solve: Callable[[Any, Any, bool], Tree],
    retrace: Callable[[Any, Any, Callable[[object], bool]], Tree],
    shared: Any,
    columns: Any,
    *,
    smooth: bool,
) -> Tree:
    """`solve(shared, columns, False)` on JAX, with derivatives in which failed members are zero.

    The arrays in `columns` hold a member in each column. The result is a tuple with `success`,
    of which the first two items have derivatives. For those, `retrace` takes the place of `solve`;
    its last argument tells which arrays the derivative is taken with respect to. If `solve` is
    `smooth` and these are all in `columns`, it is differentiated itself, and is told so by True.
    """
    jax = JAX.module
    zero = jax.custom_derivatives.SymbolicZero
    arrays, rebuild = split_arrays(shared)
    function = jax.custom_jvp(lambda arrays, columns: solve(rebuild(arrays), columns, False))

    # The rule outlives the trace, so it must not close over an array.
    @entrance
    def rule(primals: Any, tangents: Any) -> Any:
        leaves, structure = jax.tree.flatten(primals)
        moving = {i: x for i, x in enumerate(jax.tree.leaves(tangents)) if not isinstance(x, zero)}
        point = {i: leaves[i] for i in moving}

        def at(changed: dict[int, Array]) -> tuple[Any, Any]:
            arrays_now, columns_now = structure.unflatten(
                changed.get(*x) for x in enumerate(leaves)
            )
            return rebuild(arrays_now), columns_now

        directly = smooth and all(i >= len(primals[0]) for i in moving)

        def values_of(changed: dict[int, Array]) -> tuple[Any, Any]:
            if directly:
                result: Any = solve(*at(changed), True)
            else:
                result = retrace(*at(changed), lambda x: any(x is y for y in changed.values()))
            return result[:2], result._make((None, None, *result[2:]))

        if directly:
            values, linear, rest = jax.linearize(values_of, point, has_aux=True)
            # Transposed, this discards the NaN that a failed member puts into a gradient.
            partials = linear({i: jax.numpy.where(rest.success, x, 0) for i, x in moving.items()})
        else:
            values, partials, rest = jax.jvp(values_of, (point,), (moving,), has_aux=True)
        zeros = jax.tree.map(lambda x: zero(jax.typeof(x).to_tangent_aval()), rest[2:])
        return rest._make((*values, *rest[2:])), rest._make((*partials, *zeros))

    function.defjvp(rule, symbolic_zeros=True)
    return function(arrays, columns)


def without_failures(success: Array, shared: Tree, columns: Any) -> tuple[Tree, Any]:
    """The arguments of a JAX solve in which no member fails, or else no derivative flows.

    A gradient with respect to what the members share is a sum over them, which one NaN would spoil.
    So in the arrays (n, B) of `columns`, a healthy member stands in for those that failed.
    """
    jax, (arrays, rebuild) = JAX.module, split_arrays(shared)
    healthy = jax.numpy.argmax(success)

    def replaced(x: Array) -> Array:
        stand_in = jax.lax.dynamic_slice_in_dim(constant(x), healthy, 1, axis=1)
        return jax.numpy.where(success, x, stand_in)

    return rebuild(_gate()(arrays, success.any())), jax.tree.map(replaced, columns)


@functools.cache
def _gate() -> Any:
    """The identity, whose derivative is zero unless it is open. With `where`, `vmap` would give
    each member its own copy of the arrays."""
    jax = JAX.module
    gate, zero = jax.custom_jvp(lambda arrays, _: arrays), jax.custom_derivatives.SymbolicZero

    def rule(primals: Any, tangents: Any) -> Any:
        arrays, is_open = primals
        return arrays, [
            x if isinstance(x, zero) else jax.numpy.where(is_open, x, 0) for x in tangents[0]
        ]

    gate.defjvp(rule, symbolic_zeros=True)
    return gate


def directional_derivatives(
    function: Callable[[Any], tuple[Any, Any]], point: Any, directions: Any
) -> tuple[Any, Any, Any]:
    """The first result of a JAX function, its derivatives, and the second result.

    `directions` has the form of `point`, but each array has a further first axis, and so do the
    derivatives.
    """
    jax = JAX.module

    def along(direction: Any) -> Any:
        return jax.jvp(function, (point,), (direction,), has_aux=True)

    return jax.vmap(along, out_axes=(None, 0, None))(directions)


def pulled_back(
    function: Callable[[Array], Array], x: Array, cotangents_for: Callable[[Array], Array]
) -> Array | None:
    """The gradients of a JAX function for a stack of cotangents, which are made from its result.

    None if it has no reverse mode, as when it holds a while loop.
    """
    try:
        result, pull_back = JAX.module.vjp(function, x)
        return for_each(pull_back, cotangents_for(result))[0]
    except (ValueError, TypeError, NotImplementedError):
        return None


def for_each(function: Callable[..., Tree], *stacks: Any) -> Tree:
    """A JAX function on each slice of the stacks along their first axis; the results, stacked."""
    return JAX.module.vmap(function)(*stacks)


def multiplier(*matrices: Array) -> Callable[..., Array]:
    """(x, y, …) ↦ matrices[0] @ x + matrices[1] @ y + …, as a new array, for use inside a loop.

    For XLA on a CPU one wide product is faster than a sum. It is also several times slower with a
    transposed left operand, which is what a gradient asks for. So the transpose is made once,
    here, and the derivative is written in it.
    """
    if type(matrices[0]) is np.ndarray or library_of(matrices[0]) is not JAX:
        return lambda *operands: functools.reduce(
            accumulate, map(operator.matmul, matrices, operands)
        )
    jax = JAX.module
    wide = jax.numpy.concat(matrices, axis=1)
    transposed = jax.lax.optimization_barrier(wide.T)
    return lambda *operands: _product()(wide, transposed, jax.numpy.concat(operands))


@functools.cache
def _product() -> Any:
    jax = JAX.module
    product = jax.custom_jvp(lambda matrix, transposed, x: matrix @ x)

    @entrance
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (_, transposed, x), (d_matrix, _, d_x) = primals, tangents
        result, terms = product(*primals), []
        if not isinstance(d_matrix, jax.custom_derivatives.SymbolicZero):
            terms.append(d_matrix @ x)
        if not isinstance(d_x, jax.custom_derivatives.SymbolicZero):
            terms.append(jax.numpy.tensordot(transposed, d_x, (0, 0)))
        return result, sum(terms[1:], start=terms[0]) if terms else jax.numpy.zeros_like(result)

    product.defjvp(rule, symbolic_zeros=True)
    return product


def checkpoint(function: Callable[..., Tree], *, on: Array) -> Callable[..., Tree]:
    """Recompute the function's intermediates on the way back, instead of storing them."""
    return JAX.module.checkpoint(function, prevent_cse=False) if library_of(on) is JAX else function


def counted_loop(count: Array, limit: int, body: Callable[[Array, Any], Any], state: Any) -> Any:
    """`state = body(i, state)` for i < count ≤ limit, as a JAX loop that has a gradient.

    It stores about 2√limit states. Under `vmap` the count is the largest one, so a pass beyond
    a member's own count must change nothing.
    """
    jax, length = JAX.module, math.isqrt(limit) + 1
    count = _largest_under_vmap()(count)

    def loop(first: Any, stride: int, inner: Any, state: Any) -> Any:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def once(i: Array, state: Any) -> Any:
            index = first + i * stride
            return jax.lax.cond(index < count, inner, lambda _, same: same, index, state)

        return jax.lax.fori_loop(0, length, once, state)

    return loop(0, length, lambda first, state: loop(first, 1, body, state), state)


@functools.cache
def _largest_under_vmap() -> Any:
    """The identity; but a condition that `vmap` had batched would run both of its branches."""
    largest = JAX.module.custom_batching.custom_vmap(lambda x: x)
    largest.def_vmap(lambda size, batched, x: (largest(x.max()), False))
    return largest


def for_each_unit(function: Callable[[Array], Array], x: Array) -> Array:
    """The stack of `function(e)` over the unit vectors e along the first axis of x."""
    units = identity(x.shape[0], x)[(..., *[None] * (x.ndim - 1))]
    if library_of(x) is JAX:
        return JAX.module.vmap(function)(units)
    return namespace(x).stack([function(units[j, ...]) for j in range(x.shape[0])])


def exact_partials(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivatives of a JAX function along each unit vector of `for_each_unit`."""
    linear = JAX.module.linearize(function, x)[1]
    return for_each_unit(lambda unit: linear(namespace(x).broadcast_to(unit, x.shape)), x)


def implicit_root(
    residual: Callable[[Array], Array], guess: Array, solve: Callable[[Array], Array]
) -> Array:
    """`solve(guess)`, differentiated through residual = 0 and not through the iterations."""
    if library_of(guess) is not JAX:
        return solve(guess)

    @entrance
    def solve_linearized(linear: Any, right_side: Array) -> Array:
        xp = namespace(guess)
        partials = exact_partials(lambda y: linear(y[:, 0]), xp.zeros_like(guess)[:, None])
        return solve_each(xp.permute_dims(partials, (2, 1, 0)), right_side.T[:, :, None])[:, :, 0].T

    custom_root = JAX.module.lax.custom_root
    return custom_root(residual, guess, lambda _, start: solve(start), solve_linearized)


def compiled(function: Any, tree: object) -> Any:
    """`function(*tree)`, jit-compiled. Leaves that are not operands count as static."""
    arrays, rebuild = split_arrays(tree)
    return _compiler()(function, rebuild, arrays)


@functools.cache
def _compiler() -> Any:
    def run(function: Any, rebuild: _Rebuild, arrays: list[Array]) -> Any:
        return function(*rebuild(arrays))

    return JAX.module.jit(run, static_argnums=(0, 1))


class _Rebuild(tuple[Any, tuple[Any, ...]]):
    """A tree without its arrays; hashable, so that it can key the compilation cache."""

    def __call__(self, arrays: list[Array]) -> Any:
        structure, others = self
        remaining = iter(arrays)
        return structure.unflatten([next(remaining) if x is None else x for x in others])


def is_operand(x: object) -> bool:
    """Whether a leaf is data for a compiled program, as opposed to a part of its structure."""
    return isinstance(x, float | complex) or is_array(x)


def split_arrays(tree: object) -> tuple[list[Array], _Rebuild]:
    leaves, structure = JAX.module.tree.flatten(tree)
    others = tuple(None if is_operand(x) else x for x in leaves)
    return list(filter(is_operand, leaves)), _Rebuild((structure, others))
