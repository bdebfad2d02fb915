"""What each library needs to have in force during a public call."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

from .arrays import is_array
from .libraries import LIBRARIES
from .types import Array

Result = TypeVar("Result")
Params = ParamSpec("Params")


def entrance(function: Callable[Params, Result]) -> Callable[Params, Result]:
    """Run a function on the GPU of its arguments, and with products in full precision."""

    @functools.wraps(function)
    def wrapper(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        with contextlib.ExitStack() as scopes:
            for library in LIBRARIES:
                loaded = sys.modules.get(library.name)
                if scope := loaded and library.scope(lambda: list(_arrays((args, kwargs)))):
                    scopes.enter_context(scope)
            return function(*args, **kwargs)

    return wrapper


def _arrays(value: object) -> Iterator[Array]:
    """Unlike `arrays_in`, this also looks into the static fields of records."""
    if is_array(value):
        yield value
    elif isinstance(value, dict):
        yield from _arrays(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            if not isinstance(item, float | int):
                yield from _arrays(item)
    elif dataclasses.is_dataclass(value):
        yield from _arrays([getattr(value, f.name, None) for f in dataclasses.fields(value)])
