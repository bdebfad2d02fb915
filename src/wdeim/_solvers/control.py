"""One attempt at a step under error control, for each member with its own time and step."""

from __future__ import annotations

import functools
from typing import NamedTuple

from .._backend.arrays import eps, filled, like, namespace
from .._backend.linalg import largest_entries, squared_lengths, times_each
from .._backend.members import take_members, when_any
from .._backend.types import Array, Scalar
from . import chord
from .algebraic import consistent
from .chord import Kept, Wear
from .clock import Clock, Window
from .dense import Span
from .equation import Equation
from .implicit import stage_slope
from .status import Status, flag
from .stops import Stops
from .system import System, differential
from .tableaux import Stage, Tableau, combine, run_stages

# The next step aims at this share of the longest one that the estimate allows.
_SAFETY = 0.8
_SHRINK, _GROW = 0.1, 10.0
# A share of the previous error in the controller damps its oscillation at a stability limit.
_MEMORY, _PRESENT, _LEAST_REMEMBERED = 0.04, 0.75, 1e-4
# The first step changes the state by this share, but lies between these shares of the run. The
# controller mends a poor choice quickly.
_FIRST_CHANGE, _FIRST_LEAST, _FIRST_MOST = 0.1, 1e-6, 1e-2
# A step may stretch by this factor to reach a stop.
_STRETCH = 1.05
# The shortest step, in roundings of the time.
_SHORTEST = 4
# The default atol follows a state that decays down to this share of its largest size.
_DECAY_FOLLOWED = 1e-3

# Newton may leave this share of the tolerance, and is assumed to contract no faster than so.
_NEWTON_SHARE, _NEWTON_RATE = 0.2, 0.05
# An inverse is kept for steps that differ by up to this share from its own. To that end, an
# implicit step stays as it is until it can grow by the second factor.
_STEP_MISMATCH, _WORTH_GROWING = 0.3, 1.5
# With algebraic unknowns, Newton is far less forgiving.
_ALGEBRAIC_MISMATCH = 0.02
# A step in which Newton failed shrinks by the first factor, and if it fails again, by the second.
_STALE_SHRINK, _NEWTON_SHRINK = 0.7, 0.3

# The explicit pair is stable up to |hλ| = 3.3, and no accurate step comes near that.
_STIFF_STEP = 1.7
_STIFF_EVIDENCE = 3
# With more such steps ahead than this, the implicit method is cheaper.
_STIFF_STEPS_AHEAD = 100
# A member that has used up one in this many of its steps is asked whether it can still finish.
_PATIENCE = 10


class Course(NamedTuple):
    """What all members share. `Stops` and `least_size` have a column for each of them."""

    clock: Clock
    resolution: float
    rtol: Scalar
    atol: Array | None  # (k, 1), or None to follow the state
    max_steps: int
    stops: Stops
    least_size: Array

    def window(self, start: Array, end: Array) -> Window:
        origin = self.clock.times[0]
        return Window.between(origin + start, origin + end, origin, self.resolution)


class Members(NamedTuple):
    """The state of each member. Times count from the start."""

    a: Array
    slope: Array
    t: Array
    h: Array
    since: Array  # the last stop
    until: Array  # the next one
    peak: Array  # the largest size so far
    error: Array  # of the last step, in tolerances
    # The errors of steps that could not be shortened, and the time of the last of them.
    debt: Array
    debt_time: Array
    attempts: Array
    taken: Array
    stiffness: Array  # recent steps that stability has limited
    status: Array
    kept: Kept | None

    def is_running(self, course: Course) -> Array:
        return (self.status == 0) & (self.t < course.clock.elapsed[-1])

    def is_stiff(self, course: Course) -> Array:
        ahead = (course.clock.elapsed[-1] - self.t) / self.h
        return (self.stiffness >= _STIFF_EVIDENCE) & (ahead > _STIFF_STEPS_AHEAD)


def at_start(system: System, course: Course, a: Array) -> Members:
    xp, batch, span = namespace(a), a.shape[1], course.clock.elapsed[-1]
    t, zero, none = (
        filled(batch, 0.0, course.clock.times),
        filled(batch, 0.0, a),
        filled(batch, 0, a),
    )
    until = course.stops.after(t, course.clock, course.resolution)
    slope = differential(system, system.rhs(course.window(t, until).first, a))
    size = largest_entries(differential(system, a))
    h = like(_FIRST_CHANGE * size / largest_entries(slope), t) / span
    h = span * xp.where(h > _FIRST_MOST, _FIRST_MOST, xp.where(h > _FIRST_LEAST, h, _FIRST_LEAST))
    peak = xp.maximum(size, course.least_size / _DECAY_FOLLOWED)
    status = flag(none, ~xp.isfinite(largest_entries(slope)), Status.NOT_FINITE)
    return Members(
        a, slope, t, h, t, until, peak, zero + 1, zero, t, none, none, none, status, None
    )


def attempt(
    tableau: Tableau, system: System, course: Course, members: Array, s: Members, running: Array
) -> tuple[Members, Span]:
    """Try a step for the running ones among `members`, whose system and state are given."""
    xp, span = namespace(s.a), course.clock.elapsed[-1]
    shortest = _SHORTEST * eps(s.t) * (s.t + eps(s.t) * span)
    wanted = xp.maximum(s.h, shortest)
    arrives = s.t + _STRETCH * wanted >= s.until
    end = xp.where(running, xp.where(arrives, s.until, s.t + wanted), s.t)
    length, stages = end - s.t, _implicit_stages if tableau.diagonal else _explicit_stages
    result, slopes, solved, s = stages(tableau, system, course, s, length, running)

    # Algebraic unknowns follow the others, and are found anew for each output.
    estimate = differential(system, like(length, s.a) * combine(tableau.error, slopes))
    if system.dynamic is not None and s.kept is not None:
        # What lies across the constraints is no error of the result, which meets them.
        estimate = differential(system, times_each(s.kept.at.inverse, estimate))
    ends = [differential(system, x) for x in (s.a, result)]
    weighted = estimate / _tolerances(course, s.peak, *ends)
    error = xp.sqrt(squared_lengths(weighted) / s.a.shape[0])
    size = largest_entries(ends[1])
    finite = xp.isfinite(size + largest_entries(estimate))
    # A jump from rest has no relative accuracy at any step. It is judged at the end of the run.
    cornered = running & (s.h <= shortest) & ~(solved & (error <= 1))
    accepted = running & solved & finite & ((error <= 1) | cornered)
    status = flag(s.status, cornered & ~finite, Status.NOT_FINITE)
    status = flag(status, cornered & ~solved, Status.STEP_TOO_SMALL)

    h = like(_step_factor(tableau, s, error, solved), length) * length
    # A step that was cut short by a stop says little about the next.
    h = xp.where(accepted & arrives, xp.maximum(h, s.h), h)
    t, attempts = xp.where(accepted, end, s.t), s.attempts + _ones(running)
    step = Span(s.t, t, s.a, result, slopes)
    s = s._replace(
        a=xp.where(accepted, result, s.a),
        slope=xp.where(accepted, slopes[-1, ...], s.slope),
        t=t,
        h=xp.where(running, h, s.h),
        peak=xp.where(accepted & (size > s.peak), size, s.peak),
        error=xp.where(running, xp.where(solved & finite, error, 2.0), s.error),
        debt=s.debt + xp.where(accepted & cornered, largest_entries(estimate), 0.0),
        debt_time=xp.where(accepted & cornered, t, s.debt_time),
        attempts=attempts,
        taken=s.taken + _ones(accepted),
        status=flag(
            status, running & (attempts >= course.max_steps) & (t < span), Status.STEP_LIMIT
        ),
    )
    return _past_stops(system, course, members, s, accepted & arrives & (t < span)), step


def final_status(course: Course, s: Members) -> tuple[Array, Array]:
    """The status, and the time since the start that it refers to."""
    xp = namespace(s.a)
    allowed = course.rtol * s.peak + (0.0 if course.atol is None else xp.max(course.atol))
    in_debt = (s.debt > allowed) & ((s.status == 0) | (s.status == int(Status.STEP_LIMIT)))
    return xp.where(in_debt, int(Status.STEP_TOO_SMALL), s.status), xp.where(
        in_debt, s.debt_time, s.t
    )


def _tolerances(course: Course, peak: Array, *states: Array) -> Array:
    """(k or 1, B). Without atol, the error's norm is held to rtol times the size of the state."""
    xp, rank = namespace(peak), states[0].shape[0]
    tiny = float(xp.finfo(peak.dtype).smallest_normal)
    if course.atol is not None:
        return course.rtol * functools.reduce(xp.maximum, map(xp.abs, states)) + (
            course.atol + tiny
        )
    size = functools.reduce(xp.maximum, map(largest_entries, states), _DECAY_FOLLOWED * peak)
    return (course.rtol / rank**0.5 * size + tiny)[None, :]


def _step_factor(tableau: Tableau, s: Members, error: Array, solved: Array) -> Array:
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
    if s.kept is None:
        return factor
    # If Newton failed with an old inverse, a new one comes first.
    return xp.where(
        solved, factor, xp.where(retried, _NEWTON_SHRINK, xp.full_like(factor, _STALE_SHRINK))
    )


def _explicit_stages(
    tableau: Tableau, system: System, course: Course, s: Members, length: Array, running: Array
) -> tuple[Array, Array, Array, Members]:
    xp, h = namespace(s.a), like(length, s.a)
    window = course.window(s.since, s.until)
    result, slopes, before = explicit_step(
        tableau, system, window, course, s.t, length, s.a, s.slope
    )
    # The last two stages share their time, so their differences show the fastest active mode.
    unit = s.peak + largest_entries(result)
    cause, effect = (result - before) / unit, (slopes[-1, ...] - slopes[-2, ...]) * (h / unit)
    limited = squared_lengths(effect) > _STIFF_STEP**2 * squared_lengths(cause)
    # A tight tolerance can also keep the steps of a stiff model well inside the stable range.
    ahead = (course.clock.elapsed[-1] - s.t) / s.h
    hopeless = (s.attempts > course.max_steps // _PATIENCE) & (ahead > course.max_steps)
    change = xp.where(limited | hopeless, _ones(running), -_ones(running & (s.stiffness > 0)))
    return result, slopes, running | ~running, s._replace(stiffness=s.stiffness + change)


def explicit_step(
    tableau: Tableau,
    system: System,
    window: Window,
    course: Course,
    t: Array,
    length: Array,
    a: Array,
    slope: Array,
) -> tuple[Array, Array, Array]:
    """The result, the slopes, and the last stage but one."""

    def evaluate(stage: Stage, _: Array) -> tuple[Array, Array, Array]:
        return stage.known, system.rhs(window.at(stage.time), stage.known), stage.previous

    start = course.clock.times[0] + t, length
    return run_stages(tableau, evaluate, start, a, like(length, a), slope, a)


def _implicit_stages(
    tableau: Tableau, system: System, course: Course, s: Members, length: Array, running: Array
) -> tuple[Array, Array, Array, Members]:
    assert s.kept is not None
    h = like(length, s.a)
    window, now, step = (
        course.window(s.since, s.until),
        course.clock.times[0] + s.t,
        tableau.diagonal * h,
    )
    mismatch = _STEP_MISMATCH if system.dynamic is None else _ALGEBRAIC_MISMATCH
    fresh = running & s.kept.is_stale(step, mismatch)
    kept = s.kept.renewed(fresh, Equation(system, window.at(now), s.a, step), s.a, judged=False)

    def allowed(z: Array) -> Array:
        tolerances = _NEWTON_SHARE * _tolerances(course, s.peak, differential(system, z))
        if system.dynamic is None:
            return tolerances
        # An algebraic unknown acts on the others through the step, which also divides its rounding.
        steps = like(course.clock.elapsed[-1], z) / h
        own = steps * (course.rtol * largest_entries(z) + tolerances)
        return namespace(z).where(system.dynamic > 0, tolerances, own)

    def solve(stage: Stage, extra: tuple[Array, Wear]) -> tuple[Array, Array, tuple[Array, Wear]]:
        equation, (active, wear) = Equation(system, window.at(stage.time), stage.known, step), extra
        z, converged, wasted = chord.iterate(
            equation, stage.guess, kept.at.inverse, allowed, _NEWTON_RATE, active
        )
        return z, stage_slope(equation, z), (converged, wear.after(active & ~converged, wasted))

    result, slopes, (solved, wear) = run_stages(
        tableau, solve, (now, length), s.a, h, s.slope, (running, kept.wear)
    )
    return result, slopes, solved, s._replace(kept=Kept(kept.at, wear))


def _past_stops(
    system: System, course: Course, members: Array, s: Members, arrived: Array
) -> Members:
    """Those who have reached a stop look for the next, and take the slope on its far side."""
    xp = namespace(arrived)

    def restart() -> tuple[Array, Array, Array, Array]:
        until = take_members(course.stops, members).after(s.t, course.clock, course.resolution)
        since, until = xp.where(arrived, s.t, s.since), xp.where(arrived, until, s.until)
        window, now, a = course.window(since, until), course.clock.times[0] + s.t, s.a
        if system.dynamic is not None:
            a = xp.where(arrived, consistent(system, course.clock, window, now, a), a)
        slope = differential(system, system.rhs(window.at(now), a))
        return since, until, a, xp.where(arrived, slope, s.slope)

    if course.stops.named is None and course.stops.found is None:
        return s
    since, until, a, slope = when_any(arrived, restart, (s.since, s.until, s.a, s.slope))
    return s._replace(since=since, until=until, a=a, slope=slope)


def _ones(condition: Array) -> Array:
    xp = namespace(condition)
    return xp.astype(condition, xp.int32)
