"""Fixed explicit and IMEX steps: RK4, Euler and ARS(2,2,2). Each also estimates |hλ|."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from .._backend.arrays import namespace
from .._backend.linalg import plus_times, times_each
from .._backend.types import Array, Scalar, present
from .equation import invert_shifted
from .system import System, add
from .tableaux import GAMMA


class Response(NamedTuple):
    """A change of the state, and the change of h·f that it made. Their ratio estimates |hλ|."""

    cause: Array
    effect: Array


# The state and the slope of the step before, for a method that needs them.
Memory: TypeAlias = tuple[Array, Array] | None
# step(time, a, memory) gives the next state, a function for the Response, and the next memory.
# time(c) is the time after the fraction c of the step.
Step = Callable[
    [Callable[[float], Scalar], Array, Any], tuple[Array, Callable[[], Response], Memory]
]


# From the system and the step size to the step, and the mask of members with a singular matrix.
Prepare: TypeAlias = Callable[[System, Scalar], tuple[Step, Array | None]]
# From the system, the time, the step size and the state to the memory for the first step.
FirstMemory: TypeAlias = Callable[[System, Scalar, Scalar, Array], Memory]


def no_memory(system: System, t: Scalar, h: Scalar, a: Array) -> None:
    return None


def rk4(system: System, h: Scalar) -> tuple[Step, None]:
    def step(
        time: Callable[[float], Scalar], a: Array, memory: None
    ) -> tuple[Array, Callable[[], Response], Memory]:
        middle = time(0.5)
        k1 = system.rhs(time(0.0), a)
        k2 = system.rhs(middle, plus_times(a, h / 2, k1))
        k3 = system.rhs(middle, plus_times(a, h / 2, k2))
        k4 = system.rhs(time(1.0), plus_times(a, h, k3))
        # NumPy is faster in place.
        total = k2 + k3
        total *= 2
        total += k1
        total += k4
        return (
            plus_times(a, h / 6, total),
            lambda: Response((h / 2) * (k2 - k1), h * (k3 - k2)),
            None,
        )

    return step, None


def euler(system: System, h: Scalar) -> tuple[Step, None]:
    def step(
        time: Callable[[float], Scalar], a: Array, memory: tuple[Array, Array]
    ) -> tuple[Array, Callable[[], Response], Memory]:
        slope = system.rhs(time(0.0), a)
        return a + h * slope, lambda: Response(a - memory[0], h * (slope - memory[1])), (a, slope)

    return step, None


def look_ahead(system: System, t: Scalar, h: Scalar, a: Array) -> tuple[Array, Array]:
    """A second state and its derivative, from which Euler's first step estimates |hλ|."""
    ahead = a + h * system.rhs(t, a)
    return ahead, system.rhs(t, ahead)


def imex(system: System, h: Scalar) -> tuple[Step, Array | None]:
    """The IMEX scheme (2,2,2), with A implicit and the rest explicit. Ascher, Ruuth and Spiteri,
    "Implicit-explicit Runge–Kutta methods for time-dependent partial differential equations"."""
    lasting, singular = (None, None) if system.varies else invert_shifted(system, 0.0, GAMMA * h)
    delta = 1 - 1 / (2 * GAMMA)

    def solved(t: Scalar, x: Array) -> Array:
        if lasting is not None:
            return times_each(lasting, x)
        inverses, singular = invert_shifted(system, t, GAMMA * h)
        return times_each(namespace(x).where(singular[:, None, None], math.nan, inverses), x)

    def explicit(t: Scalar, a: Array) -> tuple[Array | None, Array]:
        nonlinear = system.nonlinear_part(t, a)
        total = add(nonlinear, system.sources(t))
        return nonlinear, namespace(a).zeros_like(a) if total is None else h * total

    def step(
        time: Callable[[float], Scalar], a: Array, memory: None
    ) -> tuple[Array, Callable[[], Response], Memory]:
        before, first = explicit(time(0.0), a)
        known = a + GAMMA * first
        stage = solved(time(GAMMA), known)
        after, second = explicit(time(GAMMA), stage)
        implicit = ((1 - GAMMA) / GAMMA) * (stage - known)
        result = solved(time(1.0), a + delta * first + (1 - delta) * second + implicit)
        return result, lambda: Response(stage - a, h * (present(after) - present(before))), None

    return step, singular
