"""The algebraic unknowns that belong to a state.

Some of them, such as a pressure, follow only from the derivative of their constraint. Two tiny
implicit steps find all kinds alike: the first meets the constraints, and the second the derivative.
The result is good to about √eps.
"""

from __future__ import annotations

from .._backend.arrays import eps, namespace
from .._backend.autodiff import constant
from .._backend.types import Array, Scalar
from .clock import Clock, Window, as_step, instant
from .implicit import ImplicitStepper
from .newton import Newton
from .system import System, differential
from .tableaux import Tableau

_TWO_EULER_STEPS = Tableau(nodes=(1 / 2, 1), rows=((), (1 / 2,)), diagonal=1 / 2)


def consistent(system: System, clock: Clock, window: Window, t: Scalar, a: Array) -> Array:
    """The state from which the solution goes on just after t; NaN if none is found."""
    size = _length(clock, a)
    result, slopes = _steps(system, window, t, size, a)
    return result - differential(system, as_step(size, a) * slopes[-1, ...])


def completed(system: System, clock: Clock, window: Window, t: Scalar, a: Array) -> Array:
    """The state with the algebraic unknowns that it had just before t."""
    size = _length(clock, a)
    result = _steps(system, window, t - size, size, a)[0]
    return namespace(a).where(system.dynamic > 0, a, result)


def _steps(
    system: System, window: Window, t: Scalar, size: Scalar, a: Array
) -> tuple[Array, Array]:
    stepper = ImplicitStepper(_TWO_EULER_STEPS, system, size, a, Newton())
    return stepper.smoothly(window, t, a, abs(constant(a)))


def _length(clock: Clock, a: Array) -> Scalar:
    """Rounding grows as the steps shrink, and truncation as they grow. The solution's own time
    scale is taken to lie between the run's length and the spacing of the outputs."""
    span, count = instant(constant(clock.elapsed), -1), clock.gaps.shape[0]
    return span * (eps(a) / count) ** 0.5
