"""Loops and branches: compiled where the array that they run `on` is JAX's, else plain Python."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from .arrays import is_traced, namespace
from .libraries import JAX, library_of
from .types import Array, Condition, Count

State = TypeVar("State")
Result = TypeVar("Result")
Params = ParamSpec("Params")


def while_loop(
    keep_going: Callable[[State], object],
    body: Callable[[State], State],
    state: State,
    *,
    on: Array,
) -> State:
    return library_of(on).while_loop(keep_going, body, state)


def for_loop(
    count: int, body: Callable[[Count, State], State], state: State, *, on: Array
) -> State:
    """Run `body(i, state)` a fixed number of times. Differentiable in reverse."""
    return library_of(on).for_loop(count, body, state)


def scan(
    body: Callable[[State, tuple[Array, ...]], tuple[State, tuple[Array, ...]]],
    state: State,
    rows: tuple[Array, ...],
    *,
    on: Array,
) -> tuple[State, tuple[Array, ...]]:
    """Carry `state` over the rows of some arrays, and stack what `body` emits for each."""
    return library_of(on).scan(body, state, rows)


def branch(
    condition: Condition, if_true: Callable[[], Result], if_false: Callable[[], Result]
) -> Result:
    if is_traced(condition):
        return JAX.module.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def put(x: Array, index: Any, value: Array | float) -> Array:
    """Set `x[index]` in a small work array that the caller owns."""
    return library_of(x).put(x, index, value)


def window(x: Array, start: Count, stop: Count) -> Array:
    """Rows `start:stop` of a small matrix; with traced bounds, all rows with the others zeroed."""
    if not is_traced(start, stop):
        return x[int(start) : int(stop)]
    xp = namespace(x)
    position = xp.arange(x.shape[0])[:, None]
    return xp.where((position >= start) & (position < stop), x, 0)


def fused(function: Callable[Params, Result]) -> Callable[Params, Result]:
    """Make one kernel of a pure function of arrays, if the library of the first can."""

    @functools.wraps(function)
    def wrapper(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        return library_of(args[0]).fuse(function)(*args, **kwargs)

    return wrapper
