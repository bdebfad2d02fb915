"""Integration under error control.

Members advance in rounds of a few steps. For each round, those that are still running are packed
into groups, so that a member that needs many steps keeps no others waiting.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._backend.arrays import filled, like, namespace, place
from .._backend.linalg import largest_entries
from .._backend.members import (
    for_groups,
    owned,
    put_members,
    repeat_while,
    take_along,
    take_members,
    when_any,
)
from .._backend.types import Array, Count, MaybeArray
from .algebraic import consistent
from .chord import Kept
from .clock import Clock, Window
from .control import Course, Members, at_start, judge, local_error, settled, step_end
from .dense import Outputs, Span
from .embedded import StepStart, explicit_step, implicit_step, renewed
from .methods import Embedded
from .plan import Plan, Shared, Tolerances
from .status import Outcome
from .stops import Grid, Signal, Stops, strength
from .switching import Stiffness, integrate
from .system import System, as_real, differential, real_view
from .tableaux import Tableau

_STEPS_PER_ROUND = 6
# A state counts as at rest below this share of the size that it is expected to reach.
AT_REST = 1e-12
# The share of its size by which a state is moved, to see how the operators vary.
_NUDGE = 1e-3

_Buffers: TypeAlias = tuple[MaybeArray, MaybeArray]
_Progress: TypeAlias = tuple[Members, _Buffers]


def solve(
    plan: Plan,
    method: Embedded,
    system: System,
    shared: Shared,
    a0: Array,
    jumps: Array | None,
    width: int,
) -> Outcome:
    """Groups have `width` members."""
    xp = namespace(a0)
    clock = Clock(*(place(x, a0) for x in shared.clock))
    outputs = Outputs(clock.elapsed, plan.stores_states, a0.dtype)
    system, a0 = real_view(system, a0), as_real(a0)
    buffers = outputs.start(system, a0)
    status = steps = filled(a0.shape[1], 0, a0)
    time = xp.broadcast_to(clock.elapsed[:1], status.shape)
    if clock.gaps.shape[0]:
        grid = Grid.of(clock, plan.resolution)
        signals = [sources_of(system)] * plan.driven
        if plan.modulated:
            signals.append(rates_near(system, a0, largest_entries(a0) + system.typical_size))
        readings = [grid.read(signal, a0, width) for signal in signals]
        events = [grid.events(x) for x in readings]
        size = expected_size(system, clock, readings, filled(a0.shape[1], system.typical_size, a0))
        course = plot_course(
            plan, clock, shared.tolerances, a0, stops_at(grid, events, jumps), size
        )
        march = functools.partial(_march, system, course, outputs, width)
        start = at_start(system, course, a0)
        state, _, buffers = integrate(method, course, march, start, None, buffers)
        status, time, steps = state.status, state.t, state.attempts
    states, observed = map(outputs.finish, buffers)
    return Outcome(states, observed, status, clock.times[0] + time, steps)


def sources_of(system: System) -> Signal:
    return lambda t, members: take_members(system, members).sources(t)


def rates_near(system: System, a: Array, size: Array, share: float = _NUDGE) -> Signal:
    """The right-hand side near a state of this size (B,), for at rest no factor would show."""
    nudge = like(np.cos(np.arange(a.shape[0]))[:, None], a) * share
    state = a + nudge * namespace(a).where(size > 0, size, 1.0)
    return lambda t, members: take_members(system, members).rhs(t, take_along(state, members, 1))


def expected_size(system: System, clock: Clock, readings: list[Array], least: Array) -> Array:
    """The size (B,) to which signals with these readings drive a state, or `least`."""
    if not readings:
        return least
    xp = namespace(least)
    rate = largest_entries(xp.sum(system.magnitudes(clock.times[0]), axis=2).T)
    rate = rate + like(1 / clock.elapsed[-1], least)
    return functools.reduce(xp.maximum, (strength(x) / rate for x in readings), least)


def stops_at(grid: Grid, events: list[Array], jumps: Array | None) -> Stops:
    return Stops(jumps, grid.times_of(functools.reduce(operator.or_, events)) if events else None)


def plot_course(
    plan: Plan, clock: Clock, tolerances: Tolerances | None, a: Array, stops: Stops, size: Array
) -> Course:
    """For real states like `a`, which are expected to reach this size."""
    assert tolerances is not None
    rtol, atol = tolerances
    if atol is not None:
        atol = namespace(a).tile(like(atol, a), (a.shape[0] // atol.shape[0], 1))
    return Course(
        clock,
        plan.resolution,
        rtol,
        atol,
        plan.max_steps,
        plan.method.forms_jacobians,
        stops,
        AT_REST * size,
    )


def _march(
    system: System,
    course: Course,
    outputs: Outputs,
    width: int,
    tableau: Tableau,
    running: Callable[[Members], Array],
    state: Members,
    rider: None,
    buffers: _Buffers,
) -> tuple[Members, None, _Buffers]:
    def group_round(members: Array, everyone: _Progress) -> _Progress:
        own_system, own = take_members((system, everyone[0]), members)

        def step(_: Count, group: _Progress) -> _Progress:
            own, span = _attempt(tableau, own_system, course, members, group[0], running(group[0]))
            return own, outputs.write(group[1], tableau, own_system, members, span)

        own, buffers = repeat_while(
            lambda group: running(group[0]), step, (own, everyone[1]), _STEPS_PER_ROUND
        )
        return put_members(everyone[0], members, own), buffers

    def one_round(_: Count, everyone: _Progress) -> _Progress:
        return for_groups(running(everyone[0]), group_round, everyone, width)

    kept = Kept.nothing(state.a, judged=False) if tableau.diagonal else None
    state, buffers = repeat_while(
        lambda everyone: running(everyone[0]),
        one_round,
        (owned(state._replace(kept=kept)), buffers),
        course.max_steps,
    )
    return settled(course, state._replace(kept=None)), rider, buffers


def _attempt(
    tableau: Tableau, system: System, course: Course, members: Array, s: Members, running: Array
) -> tuple[Members, Span]:
    """Try a step for the running ones among `members`, whose system and state are given."""
    end, window = step_end(course, s, running), course.window(s.since, s.until)
    start = StepStart(s.a, s.slope, s.t, end, window, s.peak)
    if s.kept is None:
        (step, before), solved, inverse = (
            explicit_step(tableau, system, course, start),
            running,
            None,
        )
    else:
        kept = renewed(tableau, system, course, start, s.kept, running)
        step, solved, wear = implicit_step(tableau, system, course, start, kept, running)
        s, inverse = s._replace(kept=Kept(kept.at, wear)), kept.at.inverse
    error = local_error(tableau, system, course, s.peak, step, inverse)
    if s.kept is None and course.switches:
        s, error = Stiffness.of(course, step, before, s.peak).noted(course, s, error, running)
    s, verdict = judge(tableau, course, s, step, error, solved, running)
    return _past_stops(system, course, members, s, verdict.at_stop), step._replace(end=s.t)


def _past_stops(
    system: System, course: Course, members: Array, s: Members, arrived: Array
) -> Members:
    """At a stop, find the next one and evaluate f again: the input may have jumped, so the last
    slope of the step is not the first of the next."""
    xp = namespace(arrived)

    def restart() -> tuple[Array, Array, Array, Array]:
        since = xp.where(arrived, s.t, s.since)
        until = xp.where(arrived, course.next_stop(s.t, members), s.until)
        window, now = course.window(since, until), course.clock.times[0] + s.t
        return since, until, *restarted(system, course, window, now, arrived, s.a, s.slope)

    if course.stops.named is None and course.stops.found is None:
        return s
    since, until, a, slope = when_any(arrived, restart, (s.since, s.until, s.a, s.slope))
    return s._replace(since=since, until=until, a=a, slope=slope)


def restarted(
    system: System, course: Course, window: Window, t: Array, wanted: Array, a: Array, slope: Array
) -> tuple[Array, Array]:
    """The state and the slope, which for those `wanted` are the ones just after the stop at t."""
    xp, before = namespace(a), a
    if system.differential_mask is not None:
        a = when_any(
            wanted,
            lambda: xp.where(wanted, consistent(system, course.clock, window, t, before), before),
            before,
        )
    return a, xp.where(wanted, differential(system, system.rhs(window.at(t), a)), slope)
