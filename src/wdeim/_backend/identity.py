"""Telling whether a function, and all that it can read, is the same as before."""

from __future__ import annotations

import dis
import functools
import types
from collections.abc import Hashable
from typing import Any

import numpy as np

from .arrays import is_traced
from .libraries import JAX, library_of
from .types import Callback

_PLAIN = (type(None), bool, int, str, bytes)
_LIBRARIES = ("jax", "math", "numpy", "scipy")
_PURE_BUILTINS = "abs all any enumerate float int len list max min range reversed sum tuple zip"


class ByIdentity:
    """A callable that is hashable whatever it wraps, as static pytree fields must be."""

    def __init__(self, function: Callback) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ByIdentity):
            return False
        # A bound method is a new object at each access.
        parts = [
            (getattr(f, "__func__", f), getattr(f, "__self__", None))
            for f in (self.function, other.function)
        ]
        return all(a is b for a, b in zip(*parts, strict=True))


class Unchanging:
    """Marks a callable object whose results depend on its arguments alone."""


class _Unknown(Exception):
    """The value could change without a sign."""


def state_of(value: Any) -> Hashable | None:
    """A value that changes whenever anything reachable from `value` does; None if in doubt.

    Only numbers, arrays, plain containers and plain functions of these are beyond doubt.
    """
    try:
        return _state(value, set())
    except _Unknown:
        return None


def _state(value: Any, seen: set[int]) -> Any:
    kind = type(value)
    if kind in _PLAIN or kind in (float, complex):
        return kind, value if kind in _PLAIN else repr(value)
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return value.dtype, value.shape, value.tobytes()
    if library_of(value) is JAX and not is_traced(value):
        return ByIdentity(value)
    if isinstance(value, ByIdentity):
        return _state(value.function, seen)
    if isinstance(value, Unchanging):
        return value
    if kind is types.ModuleType and value.__name__.partition(".")[0] in _LIBRARIES:
        return value
    if id(value) in seen:
        return "itself"
    if kind in (tuple, list, dict):
        items = value.items() if kind is dict else value
        return kind, *(_state(item, seen | {id(value)}) for item in items)
    if kind is not types.FunctionType:
        raise _Unknown
    if value.__globals__.get("__name__", "").startswith("wdeim.jax"):
        return value  # A restricted function holds a program, which cannot change.
    names = [name for name in _global_names(value.__code__) if name in value.__globals__]
    if set(_global_names(value.__code__)) - {*names, *_PURE_BUILTINS.split()}:
        raise _Unknown
    try:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError:
        raise _Unknown from None
    read = [value.__globals__[name] for name in names]
    own = value.__defaults__, value.__kwdefaults__, value.__dict__
    return ByIdentity(value.__code__), _state((cells, read, own), seen | {id(value)})


@functools.lru_cache(maxsize=256)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    """The globals that the code reads. An import counts as a use of the builtin for it."""
    names = [
        "__import__" if step.opname == "IMPORT_NAME" else step.argval
        for step in dis.get_instructions(code)
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "IMPORT_NAME")
    ]
    inner = (item for item in code.co_consts if isinstance(item, types.CodeType))
    return (*names, *(name for item in inner for name in _global_names(item)))
