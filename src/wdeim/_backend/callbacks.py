"""Serving a batch with a user's function that is written for one member.

JAX has `vmap`. Elsewhere the batch rides along as an extra axis, which elementwise code ignores.
Code that does not (`x.sum()`, `if mu[0] > 0`) is found out by a trial, and run member by member.
"""

from __future__ import annotations

import enum
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Array, astype, eps, is_array, is_jax, like, namespace, numpy_dtype, to_host


class Role(enum.Enum):
    STATE = enum.auto()  # one value per member, along the last axis
    PARAMETERS = enum.auto()  # likewise, and indexed by the function; may be None
    PER_ROW = enum.auto()  # the same for all members, and lined up with the state's rows
    SHARED = enum.auto()


Arguments = tuple[tuple[Any, Role], ...]
Layout = Callable[[Any, Arguments, Array], Array]


class Batcher:
    """Calls functions on batches, and remembers which way works for each."""

    def __init__(self) -> None:
        self._layouts: dict[str, tuple[Layout, int]] = {}
        self.looped: list[str] = []

    def __call__(self, name: str, function: Any, arguments: Arguments, reference: Array) -> Array:
        """The results with the batch as last axis; its length is 1 if they are all the same."""
        width = _width(arguments)
        if width == 1:
            return _member(function, arguments, 0, reference)[..., None]
        if is_jax(reference):
            axes = [-1 if _varies(*argument) else None for argument in arguments]
            mapped = sys.modules["jax"].vmap(
                lambda *x: as_result(function(*x), reference), axes, -1
            )
            return mapped(*(x for x, _ in arguments))
        if name not in self._layouts:
            self._layouts[name] = _working_layout(function, arguments, reference)
            if self._layouts[name][0] is _looped:
                self.looped.append(name)
        layout, dimensions = self._layouts[name]
        result = layout(function, arguments, reference)
        return result[..., None] if result.ndim == dimensions else result


def as_result(value: Any, reference: Array) -> Array:
    """What a callback returned (an array, a number or a list of them) as a floating array."""
    if isinstance(value, list | tuple):
        xp = namespace(reference)
        return xp.stack(xp.broadcast_arrays(*(as_result(item, reference) for item in value)))
    value = value if is_array(value) else np.asarray(value)
    kind = numpy_dtype(value).kind
    if kind not in "biufc":
        raise TypeError(f"a callback returned {value!r}; it must return numbers")
    if kind in "biu":
        value = astype(value, np.float32 if eps(reference) > 1e-10 else np.float64)
    return like(value, reference)


def _varies(x: Any, role: Role) -> bool:
    return x is not None and role in (Role.STATE, Role.PARAMETERS)


def _width(arguments: Arguments) -> int:
    return max((x.shape[-1] for x, role in arguments if _varies(x, role)), default=1)


def _member(function: Any, arguments: Arguments, index: int, reference: Array) -> Array:
    values = (x[..., index] if _varies(x, role) else x for x, role in arguments)
    return as_result(function(*values), reference)


def _batch_last(function: Any, arguments: Arguments, reference: Array) -> Array:
    values = (x[..., None] if role is Role.PER_ROW else x for x, role in arguments)
    return as_result(function(*values), reference)


def _batch_first(function: Any, arguments: Arguments, reference: Array) -> Array:
    """For functions that multiply by a vector of their own, such as `mu[0] * profile`."""
    xp = namespace(reference)
    values = (
        x if not _varies(x, role) else x[..., None] if role is Role.PARAMETERS else x.mT
        for x, role in arguments
    )
    result = as_result(function(*values), reference)
    return xp.matrix_transpose(result) if result.ndim == 2 else result


def _looped(function: Any, arguments: Arguments, reference: Array) -> Array:
    members = [_member(function, arguments, i, reference) for i in range(_width(arguments))]
    return namespace(reference).stack(members, axis=-1)


def _working_layout(function: Any, arguments: Arguments, reference: Array) -> tuple[Layout, int]:
    """The first layout that gives the members' own results, and the dimensions of one of those."""
    xp = namespace(reference)
    single = _member(function, arguments, 0, reference)
    # A trial width that equals another size would let a wrong broadcast through.
    sizes = {size for x in (single, *(x for x, _ in arguments)) if is_array(x) for size in x.shape}
    width = next(size for size in (3, 5, 7, 11, 13, 17, 19, 23, 29, 31) if size not in sizes)
    picks = like(np.linspace(0, _width(arguments) - 1, width).astype(int), reference)
    trial = tuple(
        (xp.take(x, picks, axis=x.ndim - 1) if _varies(x, role) else x, role)
        for x, role in arguments
    )
    # NaN in the other members shows any leak between them, even one that is multiplied by zero.
    poison = like(np.array([0.0] + [np.nan] * (width - 1)), reference)
    poisoned = tuple((x + poison if _varies(x, role) else x, role) for x, role in trial)
    expected = to_host(_looped(function, trial, reference))
    tolerance = eps(reference) ** 0.75 * np.abs(expected[np.isfinite(expected)]).max(initial=0)

    def agrees(result: Array, members: slice) -> bool:
        result = to_host(result[..., None] if result.ndim == single.ndim else result)
        return result.shape in (expected.shape, (*single.shape, 1)) and np.allclose(
            result[..., members], expected[..., members], rtol=0, atol=tolerance, equal_nan=True
        )

    for layout in (_batch_last, _batch_first):
        try:
            with np.errstate(all="ignore"):
                first = layout(function, poisoned, reference)
                if agrees(first, slice(1)) and agrees(
                    layout(function, trial, reference), slice(None)
                ):
                    return layout, single.ndim
        except Exception:  # Any failure here is the layout's: the members ran on their own.
            continue
    return _looped, single.ndim
