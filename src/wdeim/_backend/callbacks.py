"""Calling a user's function, which is written for one member, on one member or on a batch."""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Protocol, cast

import numpy as np

from .arrays import astype, copied, eps, is_array, like, namespace, numpy_dtype, to_host
from .libraries import JAX, library_of
from .types import Array, Callback


class Role(enum.Enum):
    STATE = enum.auto()  # one value per member, along the last axis; the function may edit it
    PARAMETERS = enum.auto()  # likewise, and indexed by the function; may be None
    TIME = enum.auto()  # a scalar for all, or one per member
    PER_ROW = enum.auto()  # the same for all members, and lined up with the state's rows
    SHARED = enum.auto()


Arguments = tuple[tuple[Any, Role], ...]
Layout = Callable[[Any, Arguments, Array], Array]
_STATE, _PARAMETERS, _TIME, _PER_ROW, _SHARED = Role
_fetching = ContextVar("wdeim_fetching_results", default=False)


class Caller(Protocol):
    def __call__(
        self, name: str, function: Callback, arguments: Arguments, reference: Array
    ) -> Array:
        """The results with the batch as last axis; its length is 1 if they are all the same."""


def call_each(name: str, function: Callback, arguments: Arguments, reference: Array) -> Array:
    """The `Caller` that is always right: JAX's `vmap`, and elsewhere a loop."""
    width = width_of(arguments)
    if width == 1:
        return call_member(function, arguments, 0, reference)[..., None]
    if library_of(reference) is JAX:
        # Arguments that are shared need not be arrays, so they stay out of vmap's sight.
        def one(varying: list[Array]) -> Array:
            values = (x if y is None else y for (x, _), y in zip(arguments, varying, strict=True))
            return as_result(function(*values), reference)

        varying = [x if varies(x, role) else None for x, role in arguments]
        return JAX.module.vmap(one, -1, -1)(varying)
    members = [copied(call_member(function, arguments, i, reference)) for i in range(width)]
    return namespace(reference).stack(members, axis=-1)


def call_member(function: Callback, arguments: Arguments, index: int, reference: Array) -> Array:
    """One member's result, with all arguments left as they are."""
    values = []
    for x, role in arguments:
        if role is _TIME:
            values.append(copied(x[index]) if getattr(x, "ndim", 0) else x)
        elif x is None or role is _SHARED:
            values.append(x)
        else:
            values.append(copied(x if role is _PER_ROW else x[..., index]))
    return as_result(function(*values), reference)


def batch_last(function: Callback, arguments: Arguments, reference: Array) -> Array:
    """The batch rides along as a trailing axis, which elementwise code ignores."""
    values = [_own(x[..., None] if role is _PER_ROW else x, role) for x, role in arguments]
    return as_result(function(*values), reference)


def batch_first(function: Callback, arguments: Arguments, reference: Array) -> Array:
    """For functions that multiply by a vector of their own, such as `mu[0] * profile`."""
    values = [
        _own(x if not varies(x, role) else x.mT if role is _STATE else x[..., None], role)
        for x, role in arguments
    ]
    result = as_result(function(*values), reference)
    return namespace(reference).matrix_transpose(result) if result.ndim == 2 else result


def _own(x: Any, role: Role) -> Any:
    """An argument that the function is free to edit."""
    return x if role is _STATE or not (role is _PER_ROW or varies(x, role)) else copied(x)


def as_result(value: Any, reference: Array) -> Array:
    """What a callback returned (an array, a number or a list of them) as a floating array."""
    if type(reference) is np.ndarray and isinstance(value, (np.ndarray, np.generic)):  # noqa: SIM102
        if value.dtype == reference.dtype:
            return cast(Array, np.asarray(value))
    if isinstance(value, list | tuple):
        xp = namespace(reference)
        return xp.stack(xp.broadcast_arrays(*(as_result(item, reference) for item in value)))
    value = value if is_array(value) else np.asarray(value)
    kind = numpy_dtype(value).kind
    if kind not in "biufc":
        raise TypeError(f"a callback returned {value!r}; it must return numbers")
    if kind in "biu":
        value = astype(value, np.float32 if eps(reference) > 1e-10 else np.float64)
    return like(
        to_host(value) if _fetching.get() and type(reference) is np.ndarray else value, reference
    )


@contextlib.contextmanager
def fetching_results() -> Iterator[None]:
    """Inside it, work on NumPy accepts functions that answer with another library's arrays."""
    token = _fetching.set(True)
    try:
        yield
    finally:
        _fetching.reset(token)


def varies(x: Any, role: Role) -> bool:
    """Whether the argument has a value for each member."""
    if role is _TIME:
        return getattr(x, "ndim", 0) > 0
    return x is not None and (role is _STATE or role is _PARAMETERS)


def width_of(arguments: Arguments) -> int:
    for x, role in arguments:
        if varies(x, role):
            return x.shape[-1]
    return 1


def map_varying(change: Callable[[Array], Array], arguments: Arguments) -> Arguments:
    return tuple((change(x) if varies(x, role) else x, role) for x, role in arguments)
