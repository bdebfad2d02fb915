"""Consistent initialization of a DAE: the algebraic unknowns that belong to a state.

Some of them, such as a pressure, have index 2: they follow only from the derivative of their
constraint. Tiny implicit Euler steps find all kinds alike: the first meets the constraints, and
the next their derivative. The steps divide the rounding errors and multiply the truncation error,
so they are about √eps of the solution's time scale, and the result is good to about √eps.
"""

from __future__ import annotations

from .._backend.arrays import eps, finest, namespace
from .._backend.autodiff import constant
from .._backend.control import for_loop
from .._backend.linalg import largest_entries
from .._backend.types import Array, Condition, Count, Scalar
from .clock import Clock, Window, as_step, instant, smaller
from .implicit import ImplicitStepper
from .newton import Newton
from .system import System, add, differential
from .tableaux import Tableau

_THREE_STEPS = Tableau(nodes=(1 / 3, 2 / 3, 1), rows=((), (1 / 3,), (1 / 3, 1 / 3)), diagonal=1 / 3)
# Two implicit Euler steps, and a last stage that extrapolates back to their start.
_TWO_STEPS_AND_BACK = Tableau(nodes=(1 / 2, 1, 1), rows=((), (1 / 2,), (1 / 2, -1)), diagonal=1 / 2)


def consistent(system: System, clock: Clock, window: Window, t: Scalar, a: Array) -> Array:
    """The consistent state just after t; NaN if none is found."""
    longest = length_for(clock, window, a)

    # The given algebraic unknowns may be a mere guess. The time scale is therefore taken from a
    # first result, and the initialization repeated with it.
    def improve(number: Count, found: Array) -> Array:
        size = _own_length(system, window.at(t), found, 0.0, longest, unsure=number == 0)
        return consistent_by(size, system, window, t, a)

    return for_loop(2, improve, a, on=a)


def consistent_by(size: Scalar, system: System, window: Window, t: Scalar, a: Array) -> Array:
    """`consistent`, by steps of this length in all, whose last one is extrapolated back to t."""
    result, slopes = _steps(_THREE_STEPS, system, window, window.at(t), size, a)
    return result - as_step(size, a) * slopes[-1, ...]


def completed(
    system: System, clock: Clock, window: Window, t: Scalar, a: Array, peak: Array
) -> Array:
    """An interpolated state, projected onto the constraints just before t, with the algebraic
    unknowns that belong to it. `peak` is its usual size."""
    t = window.at(t)
    size = _own_length(system, t, a, peak, length_for(clock, window, a), unsure=False)
    projected, slopes = _steps(_TWO_STEPS_AND_BACK, system, window, t - size, size, a)
    h = as_step(size, a)
    second = projected - h * (slopes[2, ...] - 3 * slopes[1, ...]) / 2
    return second + differential(system, projected - second)


def length_for(clock: Clock, window: Window, a: Array, substeps: int = 1) -> Scalar:
    """The length of the initializing steps, judged from the output times alone. The solution's
    time scale is taken to lie between the run's length and the mean spacing of the outputs."""
    span, count = instant(constant(clock.elapsed), -1), clock.gaps.shape[0]
    room = constant(window.last - window.first) / (2 * substeps)
    return smaller(room, span * (eps(a) / count) ** 0.5)


def _own_length(
    system: System, t: Scalar, a: Array, peak: Scalar, longest: Scalar, *, unsure: Condition
) -> Array:
    """The length (B,) of the initializing steps from each member's own time scale. If its rate
    of change is `unsure`, that is taken to be as large as the Jacobian allows."""
    xp, a, t = namespace(a), constant(a), constant(t)
    jacobian = xp.abs(constant(add(system.nonlinear_jacobian(t, a), system.matrices(t))))
    fastest = largest_entries(xp.sum(jacobian, axis=2).T)
    speed, size = (largest_entries(differential(system, x)) for x in (system.rhs(t, a), a))
    size = xp.maximum(size, xp.zeros_like(size) + peak)
    rate = xp.where((speed > fastest * size) | unsure, fastest, speed / size)
    # Fast modes that are not excited still act in the derivatives. The Jacobian's diagonal bounds
    # them, and unlike a norm it does not depend on the units.
    hidden = largest_entries(differential(system, xp.linalg.diagonal(jacobian).T))
    rate = xp.maximum(xp.where(xp.isfinite(rate), rate, 0.0), eps(a) ** 0.25 * hidden)
    # A constraint that depends on time is differenced, so the rounding of t counts too.
    scale = 1 / finest(rate, a)
    own = xp.sqrt(scale) * xp.sqrt(eps(a) * scale + eps(scale) * abs(t))  # type: ignore[operator]
    return xp.zeros_like(own) + smaller(own, longest)


def _steps(
    tableau: Tableau, system: System, window: Window, t: Scalar, size: Scalar, a: Array
) -> tuple[Array, Array]:
    stepper = ImplicitStepper(tableau, system, size, a, Newton())
    return stepper.smoothly(window, t, a, abs(constant(a)))
