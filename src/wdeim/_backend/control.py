"""Loops and branches: plain Python when values are concrete, staged when JAX traces them."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .arrays import Array, is_in_host_memory, is_jax, is_traced, like, namespace

State = TypeVar("State")
Result = TypeVar("Result")
Params = ParamSpec("Params")


def is_compiled(x: Array) -> bool:
    """Whether the library of `x` compiles loops and differentiates them."""
    return is_jax(x)


def while_loop(
    keep_going: Callable[[State], Any],
    body: Callable[[State], State],
    state: State,
    *,
    staged: bool,
) -> State:
    if staged:
        return sys.modules["jax"].lax.while_loop(keep_going, body, state)
    while keep_going(state):
        state = body(state)
    return state


def for_loop(
    count: int, body: Callable[[Any, State], State], state: State, *, staged: bool
) -> State:
    """Run `body(i, state)` a fixed number of times. Differentiable in reverse when staged."""
    if staged and count > 1:
        return sys.modules["jax"].lax.fori_loop(0, count, body, state)
    for i in range(count):
        state = body(i, state)
    return state


def scan(
    body: Callable[[State, Any], tuple[State, tuple[Array, ...]]],
    state: State,
    rows: Array,
    *,
    staged: bool,
) -> tuple[State, tuple[Array, ...]]:
    """Carry `state` over the rows of an array, and stack what `body` emits for each."""
    if staged:
        return sys.modules["jax"].lax.scan(body, state, rows)
    emitted = []
    for i in range(rows.shape[0]):
        state, outputs = body(state, rows[i, ...])
        emitted.append(outputs)
    return state, tuple(namespace(*each).stack(each) for each in zip(*emitted, strict=True))


def branch(condition: Any, if_true: Callable[[], Result], if_false: Callable[[], Result]) -> Result:
    if is_traced(condition):
        return sys.modules["jax"].lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def put(x: Array, index: Any, value: Array) -> Array:
    """Set `x[index]` in a small work array that the caller owns."""
    if is_jax(x):
        return x.at[index].set(value)
    x[index] = value
    return x


def window(x: Array, start: Any, stop: Any) -> Array:
    """Rows `start:stop` of a small matrix; with traced bounds, all rows with the others zeroed."""
    if not is_traced(start, stop):
        return x[int(start) : int(stop)]
    xp = namespace(x)
    position = xp.arange(x.shape[0])[:, None]
    return xp.where((position >= start) & (position < stop), x, 0)


def fused(function: Callable[Params, Result]) -> Callable[Params, Result]:
    """Compile a pure function of arrays into one kernel when its first argument is from JAX."""

    @functools.wraps(function)
    def wrapper(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        return (_jit(function) if is_jax(args[0]) else function)(*args, **kwargs)

    return wrapper


def with_host_blas(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a product that reduces a large JAX array on a CPU, use NumPy on the same memory.

    XLA has no symmetric product there, and is slow with a transposed left operand.
    """

    @functools.wraps(function)
    def wrapper(*arrays: Array) -> Array:
        given = [x for x in arrays if x is not None]
        if not (all(map(is_in_host_memory, given)) and max(x.size for x in given) > 2**22):
            return function(*arrays)
        return like(function(*(x if x is None else np.asarray(x) for x in arrays)), arrays[0])

    return wrapper


@functools.cache
def _jit(function: Any) -> Any:
    return sys.modules["jax"].jit(function)


def full_precision(function: Callable[Params, Result]) -> Callable[Params, Result]:
    """Keep JAX's single-precision products from dropping to TF32 on a GPU."""

    @functools.wraps(function)
    def wrapper(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        jax = sys.modules.get("jax")
        if jax is None:
            return function(*args, **kwargs)
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapper
