"""Parameters by name. Solvers see one vector for each member, and users' functions a dict."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

from .._backend.arrays import common, copied, is_complex, like, namespace
from .._backend.callbacks import Arguments, Caller, Role
from .._backend.identity import ByIdentity
from .._backend.linalg import real
from .._backend.types import Array, ArrayLike, Callback
from .._checks import as_array, require_finite

Result = TypeVar("Result")
# A type checker sees a dict of numbers and arrays as one of objects.
Params: TypeAlias = ArrayLike | Mapping[str, Any]


# A name, the shape of one member's value, and whether that is real.
Named: TypeAlias = tuple[str, tuple[int, ...], bool]


class Names(NamedTuple):
    """What the rows of a parameter vector stand for."""

    entries: tuple[Named, ...]

    def unpack(self, mu: Array) -> dict[str, Array]:
        """From (d, ...) to arrays with the same trailing axes."""
        xp, start, values = namespace(mu), 0, {}
        for key, shape, is_real in self.entries:
            size = math.prod(shape)
            value = xp.reshape(mu[start : start + size, ...], (*shape, *mu.shape[1:]))
            values[key], start = real(value) if is_real else value, start + size
        return values


class _Unpacking(ByIdentity):
    def __init__(self, function: Callback, names: Names, position: int) -> None:
        super().__init__(function)
        self._names, self._position = names, position

    def __call__(self, *arguments: Any) -> Any:
        values = list(arguments)
        values[self._position] = self._names.unpack(values[self._position])
        return self.function(*values)


def by_name(call: Caller, names: Names | None) -> Caller:
    """A `Caller` that hands the parameters over as a dict."""
    if names is None:
        return call

    def named(name: str, function: Callback, arguments: Arguments, reference: Array) -> Array:
        position = [role for _, role in arguments].index(Role.PARAMETERS)
        return call(name, _Unpacking(function, names, position), arguments, reference)

    return named


def readings(
    params: Params | None, reference: Array, *, members: int | None = None
) -> list[tuple[Array | None, Names | None]]:
    """The parameters as (B, d) or (d,), in each way that they can be meant, the likelier first.

    In a dict, the first axis of each array is the batch, and a number serves all members. But one
    member's arrays look the same. `members` is the size of the batch if it is known; 0 for none.
    """
    if not isinstance(params, Mapping):
        return [(None if params is None else as_array(params, "params", fit=reference), None)]
    if not params or not all(isinstance(key, str) for key in params):
        raise ValueError("params as a dict needs one entry or more, with strings as keys")
    arrays = common(*(as_array(x, f"params[{key!r}]", fit=reference) for key, x in params.items()))
    values = dict(zip(params, arrays, strict=True))
    for key, x in values.items():
        require_finite(x, f"params[{key!r}]")
    lengths = {x.shape[0] for x in arrays if x.ndim}
    batch = max(lengths, default=0)
    is_batch = (
        batch > 0 and lengths <= {1, batch} and members != 0 and batch in (1, members or batch)
    )
    return [_packed(values, size) for size in [batch] * is_batch + [None]]


def first_that_works(work: Callable[..., Result], ways: Sequence[tuple[Any, ...]]) -> Result:
    """`work(*way)` for the first of the `readings` that the users' functions accept."""
    try:
        return work(*ways[0])
    except (TypeError, IndexError, ValueError) as error:
        if len(ways) > 1:
            with contextlib.suppress(TypeError, IndexError, ValueError):
                return work(*ways[1])
        elif ways[0][1] is not None and any(shape for _, shape, _ in ways[0][1].entries):
            error.add_note(
                "params was read as one member. For a batch, all its arrays need the same length."
            )
        raise


def of_member(mu: Array | None, names: Names | None) -> Any:
    """What a function gets of a vector (d,), and is free to edit."""
    return copied(mu) if names is None or mu is None else names.unpack(copied(mu))


def member_vector(mu: Params | None, reference: Array) -> tuple[Array | None, Names | None]:
    vector, names = readings(mu, reference, members=0)[0]
    return like(vector, reference), names


def joined_rows(parts: Sequence[tuple[Array, bool]], count: int) -> Array:
    """Rows (count, d), from arrays and whether the first axis of each is the batch."""
    xp = namespace(*(x for x, _ in parts))
    rows = (xp.reshape(x, (x.shape[0] if batched else 1, -1)) for x, batched in parts)
    return xp.concat([xp.broadcast_to(x, (count, x.shape[1])) for x in rows], axis=1)


def _packed(values: dict[str, Array], batch: int | None) -> tuple[Array, Names]:
    entries = ((key, tuple(x.shape[bool(batch) :]), not is_complex(x)) for key, x in values.items())
    packed = joined_rows([(x, bool(x.ndim and batch)) for x in values.values()], batch or 1)
    return packed if batch else packed[0, :], Names(tuple(entries))
