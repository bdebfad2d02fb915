"""Step size control: where a step ends, whether it is accepted, and how long the next one is.

Explicit steps have the PI controller of Gustafsson, "Control theoretic techniques for stepsize
selection in explicit Runge–Kutta methods", as Hairer, Nørsett and Wanner use it for DOPRI5 in
"Solving Ordinary Differential Equations I". Implicit steps have the elementary (I) controller.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

from .._backend.arrays import counting, eps, filled, like, namespace
from .._backend.linalg import largest_entries, squared_lengths, times_each
from .._backend.types import Array, Scalar
from .breakpoints import Breakpoints
from .chord import CachedJacobian
from .clock import Clock, Window
from .dense import Span
from .status import Status, flag
from .system import System, differential
from .tableaux import Tableau, combine

# The safety factor on the step that the error estimate allows.
_SAFETY = 0.8
_SHRINK, _GROW = 0.1, 10.0
# The PI controller's exponent β of the previous error. It damps oscillation at a stability limit.
_MEMORY, _PRESENT, _LEAST_REMEMBERED = 0.04, 0.75, 1e-4
# The first step changes the state by this share, but lies between these shares of the run. The
# controller mends a poor choice quickly.
_FIRST_CHANGE, _FIRST_LEAST, _FIRST_MOST = 0.1, 1e-6, 1e-2
# A step may stretch by this factor to reach a breakpoint.
_STRETCH = 1.05
# The shortest step, in units of the rounding error of the time.
_SHORTEST = 4
# The default atol follows a state that decays down to this share of its largest size.
DECAY_FOLLOWED = 1e-3
# To keep its inverse Jacobian, an implicit step stays as it is until it can grow by this factor.
_WORTH_GROWING = 1.5
# A step in which Newton failed shrinks by the first factor, and if it fails again, by the second.
_STALE_SHRINK, _NEWTON_SHRINK = 0.7, 0.3


class StepSettings(NamedTuple):
    """The settings of an integration. `Breakpoints` and `least_size` have a column for each
    member."""

    clock: Clock
    resolution: float
    rtol: Scalar
    atol: Array | None  # (k, 1), or None to follow the state
    max_steps: int
    switches: bool  # whether explicit steps are watched for stiffness
    breakpoints: Breakpoints
    least_size: Array

    def window(self, start: Array, end: Array) -> Window:
        origin = self.clock.times[0]
        return Window.between(origin + start, origin + end, origin, self.resolution)

    def largest_tolerance(self, size: Array) -> Array:
        """The error (B,) that any unknown may have in states of this size."""
        return self.rtol * size + (0.0 if self.atol is None else namespace(size).max(self.atol))

    def next_breakpoint(self, t: Array, members: Array) -> Array:
        return self.breakpoints.after(t, members, self.clock, self.resolution)

    def first_peak(self, system: System, a: Array) -> Array:
        size = largest_entries(differential(system, a))
        return namespace(a).maximum(size, self.least_size / DECAY_FOLLOWED)

    def tolerances(self, peak: Array, *states: Array, share: float = 1.0) -> Array:
        """(k or 1, B). Without atol, the error's norm is held to rtol times the state's size."""
        xp, rank = namespace(peak), states[0].shape[0]
        if self.atol is None:
            size = functools.reduce(xp.maximum, map(largest_entries, states), DECAY_FOLLOWED * peak)
            allowed = (share * self.rtol / rank**0.5 * size)[None, :]
        else:
            sizes = functools.reduce(xp.maximum, map(xp.abs, states))
            allowed = share * (self.rtol * sizes + self.atol)
        # It is added last, for XLA flushes any share of it to zero, and at rest 0/0 would follow.
        return allowed + float(xp.finfo(peak.dtype).smallest_normal)


class IntegratorState(NamedTuple):
    """The integrator's state for each member. Times count from the start."""

    a: Array
    slope: Array
    t: Array
    h: Array
    since: Array  # the last breakpoint
    until: Array  # the next one
    peak: Array  # the largest size so far
    error: Array  # of the last step, in units of the tolerance
    # The summed errors of steps that were accepted only because they could not be shorter, and the
    # time of the last of them.
    unresolved_error: Array
    unresolved_time: Array
    attempts: Array
    # The evidence of stiffness in the recent explicit steps, and whether stability has limited any.
    stiffness: Array
    was_limited: Array
    vetoes: Array  # steps that were accurate enough, but rejected as unstable
    status: Array
    cached: CachedJacobian | None = None

    def is_running(self, settings: StepSettings) -> Array:
        return (self.status == 0) & (self.t < settings.clock.elapsed[-1])


class LocalError(NamedTuple):
    """The embedded estimate of a step's error, for each member."""

    norm: Array  # in units of the tolerance
    largest: Array
    # The size of the result. It is not finite if the result or the estimate is not.
    size: Array

    @classmethod
    def of(cls, estimate: Array, tolerances: Array, result: Array) -> LocalError:
        xp, largest = namespace(estimate), largest_entries(estimate)
        norm = xp.sqrt(squared_lengths(estimate / tolerances) / estimate.shape[0])
        return cls(norm, largest, xp.where(xp.isfinite(largest), largest_entries(result), xp.inf))


class StepDecision(NamedTuple):
    accepted: Array
    # Whether the step was too inaccurate, but could not be shorter.
    cornered: Array
    # Whether it was accepted and ended at a breakpoint before the end of the run.
    at_breakpoint: Array


def at_start(system: System, settings: StepSettings, a: Array) -> IntegratorState:
    xp, batch, span = namespace(a), a.shape[1], settings.clock.elapsed[-1]
    t, zero, none = (
        filled(batch, 0.0, settings.clock.times),
        filled(batch, 0.0, a),
        filled(batch, 0, a),
    )
    until = settings.next_breakpoint(t, counting(batch, a))
    slope = differential(system, system.rhs(settings.window(t, until).first, a))
    size = largest_entries(differential(system, a))
    h = like(_FIRST_CHANGE * size / largest_entries(slope), t) / span
    h = span * xp.where(h > _FIRST_MOST, _FIRST_MOST, xp.where(h > _FIRST_LEAST, h, _FIRST_LEAST))
    peak = settings.first_peak(system, a)
    status = flag(none, ~xp.isfinite(largest_entries(slope)), Status.NOT_FINITE)
    return IntegratorState(
        a, slope, t, h, t, until, peak, zero + 1, zero, t, none, none, none > 0, none, status
    )


def step_end(settings: StepSettings, s: IntegratorState, running: Array) -> Array:
    """Where the next attempt ends. It has no length for those that are not running."""
    xp = namespace(running)
    wanted = xp.maximum(s.h, _shortest(settings, s))
    arrives = s.t + _STRETCH * wanted >= s.until
    return xp.where(running, xp.where(arrives, s.until, s.t + wanted), s.t)


def error_estimate(tableau: Tableau, system: System, step: Span, inverse: Array | None) -> Array:
    """The difference from the embedded method. `inverse` is that of an implicit step."""
    estimate = like(step.end - step.start, step.a) * combine(tableau.error, step.slopes)
    if system.differential_mask is None or inverse is None:
        return estimate
    # For a DAE, the estimate is filtered: its part normal to the constraints is no error of the
    # result, which meets them. Algebraic unknowns are left out, for each output computes them anew.
    return differential(system, times_each(inverse, differential(system, estimate)))


def local_error(
    tableau: Tableau,
    system: System,
    settings: StepSettings,
    peak: Array,
    step: Span,
    inverse: Array | None,
) -> LocalError:
    ends = [differential(system, x) for x in (step.a, step.result)]
    estimate = error_estimate(tableau, system, step, inverse)
    return LocalError.of(estimate, settings.tolerances(peak, *ends), ends[1])


def judge(
    tableau: Tableau,
    settings: StepSettings,
    s: IntegratorState,
    step: Span,
    error: LocalError,
    solved: Array,
    running: Array,
) -> tuple[IntegratorState, StepDecision]:
    """Accept or reject the step, and choose the next. `solved` marks where Newton converged."""
    xp, span = namespace(s.a), settings.clock.elapsed[-1]
    finite, length = xp.isfinite(error.size), step.end - s.t
    # A jump from a zero state has no relative accuracy at any step size. So the shortest step is
    # accepted, and its error is judged at the end of the run.
    cornered = running & (s.h <= _shortest(settings, s)) & ~(solved & (error.norm <= 1))
    accepted = running & solved & finite & ((error.norm <= 1) | cornered)
    status = flag(s.status, cornered & ~finite, Status.NOT_FINITE)
    status = flag(status, cornered & ~solved, Status.STEP_TOO_SMALL)

    h = like(_step_factor(tableau, s, error.norm, solved), length) * length
    # A step that was cut short by a breakpoint says little about the next.
    arrived = accepted & (step.end == s.until)
    h = xp.where(arrived, xp.maximum(h, s.h), h)
    t, attempts = xp.where(accepted, step.end, s.t), s.attempts + ones_where(running)
    s = s._replace(
        a=xp.where(accepted, step.result, s.a),
        slope=xp.where(accepted, step.slopes[-1, ...], s.slope),
        t=t,
        h=xp.where(running, h, s.h),
        peak=xp.where(accepted & (error.size > s.peak), error.size, s.peak),
        error=xp.where(running, xp.where(solved & finite, error.norm, 2.0), s.error),
        unresolved_error=s.unresolved_error + xp.where(accepted & cornered, error.largest, 0.0),
        unresolved_time=xp.where(accepted & cornered, t, s.unresolved_time),
        attempts=attempts,
        status=flag(
            status, running & (attempts >= settings.max_steps) & (t < span), Status.STEP_LIMIT
        ),
    )
    return s, StepDecision(accepted, cornered, arrived & (t < span))


def settled(settings: StepSettings, s: IntegratorState) -> IntegratorState:
    """Fail the finished members whose unresolved error is large against their solution."""
    xp = namespace(s.a)
    allowed = settings.largest_tolerance(s.peak)
    has_no_cause = (s.status == 0) | (s.status == int(Status.STEP_LIMIT))
    is_unresolved = (s.unresolved_error > allowed) & has_no_cause & ~s.is_running(settings)
    return s._replace(
        status=xp.where(is_unresolved, int(Status.STEP_TOO_SMALL), s.status),
        t=xp.where(is_unresolved, s.unresolved_time, s.t),
    )


def ones_where(condition: Array) -> Array:
    xp = namespace(condition)
    return xp.astype(condition, xp.int32)


def _shortest(settings: StepSettings, s: IntegratorState) -> Array:
    return _SHORTEST * eps(s.t) * (s.t + eps(s.t) * settings.clock.elapsed[-1])


def _step_factor(tableau: Tableau, s: IntegratorState, error: Array, solved: Array) -> Array:
    xp, retried = namespace(error), s.error > 1
    factor = _SAFETY * error ** (-1 / tableau.error_order)
    if tableau.diagonal:
        factor = xp.where((factor > 1) & (factor < _WORTH_GROWING), 1.0, factor)
    else:
        before = xp.where(s.error > _LEAST_REMEMBERED, s.error, _LEAST_REMEMBERED)
        trend = (error**_PRESENT * before) ** _MEMORY
        factor = xp.where((error > 0) & (error <= 1) & ~retried, factor * trend, factor)
    factor = xp.where(retried & (factor > 1), 1.0, factor)
    factor = xp.where(factor > _GROW, _GROW, xp.where(factor > _SHRINK, factor, _SHRINK))
    if not tableau.diagonal:
        return factor
    # If Newton failed with an old inverse, a new one comes first.
    return xp.where(
        solved, factor, xp.where(retried, _NEWTON_SHRINK, xp.full_like(factor, _STALE_SHRINK))
    )
