"""Adaptive Runge–Kutta integration of a batch, in which each member has its own time and step.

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
from .._backend.types import Array, Count, present
from .algebraic import consistent
from .breakpoints import Breakpoints, Grid, Signal, strength
from .chord import CachedJacobian
from .clock import Clock, Window
from .control import IntegratorState, StepSettings, at_start, judge, local_error, settled, step_end
from .dense import Buffers, Outputs, Span
from .embedded import StepStart, explicit_step, implicit_step, renewed
from .methods import Embedded
from .plan import Plan, Shared, Tolerances
from .status import Outcome
from .switching import Stiffness, integrate
from .system import System, as_real, differential, real_view
from .tableaux import Tableau

_STEPS_PER_ROUND = 6
# A state counts as zero while it is below this share of the size that it is expected to reach.
AT_REST = 1e-12
# The relative perturbation of the state with which time-dependent operators are sampled.
_NUDGE = 1e-3

_Progress: TypeAlias = tuple[IntegratorState, Buffers]


def solve(
    plan: Plan,
    method: Embedded,
    system: System,
    shared: Shared,
    a0: Array,
    jumps: Array | None,
    width: int,
) -> Outcome:
    """Integrate all members, in groups of `width`."""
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
        settings = settings_for(
            plan, clock, shared.tolerances, a0, breakpoints_at(grid, events, jumps), size
        )
        march = functools.partial(_march, system, settings, outputs, width)
        start = at_start(system, settings, a0)
        state, _, buffers = integrate(method, settings, march, start, None, buffers)
        status, time, steps = state.status, state.t, state.attempts
    states, observed = map(outputs.finish, buffers)
    return Outcome(states, observed, status, clock.times[0] + time, steps)


def sources_of(system: System) -> Signal:
    return lambda t, members: present(take_members(system, members).sources(t))


def rates_near(system: System, a: Array, size: Array, share: float = _NUDGE) -> Signal:
    """The right-hand side near a state of this size (B,). At zero, a factor θ(t) would not show."""
    nudge = like(np.cos(np.arange(a.shape[0]))[:, None], a) * share
    state = a + nudge * namespace(a).where(size > 0, size, 1.0)
    return lambda t, members: take_members(system, members).rhs(t, take_along(state, members, 1))


def expected_size(system: System, clock: Clock, readings: list[Array], least: Array) -> Array:
    """Estimate the size (B,) to which inputs with these readings drive the state; at least
    `least`."""
    if not readings:
        return least
    xp = namespace(least)
    rate = largest_entries(xp.sum(system.magnitudes(clock.times[0]), axis=2).T)
    rate = rate + like(1 / clock.elapsed[-1], least)
    return functools.reduce(xp.maximum, (strength(x) / rate for x in readings), least)


def breakpoints_at(grid: Grid, events: list[Array], jumps: Array | None) -> Breakpoints:
    return Breakpoints(
        jumps, grid.times_of(functools.reduce(operator.or_, events)) if events else None
    )


def settings_for(
    plan: Plan,
    clock: Clock,
    tolerances: Tolerances | None,
    a: Array,
    breakpoints: Breakpoints,
    size: Array,
) -> StepSettings:
    """The settings of an integration of real states like `a` that will reach about this size."""
    assert tolerances is not None
    rtol, atol = tolerances
    if atol is not None:
        atol = namespace(a).tile(like(atol, a), (a.shape[0] // atol.shape[0], 1))
    return StepSettings(
        clock,
        plan.resolution,
        rtol,
        atol,
        plan.max_steps,
        plan.method.forms_jacobians,
        breakpoints,
        AT_REST * size,
    )


def _march(
    system: System,
    settings: StepSettings,
    outputs: Outputs,
    width: int,
    tableau: Tableau,
    running: Callable[[IntegratorState], Array],
    state: IntegratorState,
    augmented: None,
    buffers: Buffers,
) -> tuple[IntegratorState, None, Buffers]:
    def group_round(members: Array, everyone: _Progress) -> _Progress:
        own_system, own = take_members((system, everyone[0]), members)

        def step(_: Count, group: _Progress) -> _Progress:
            own, span = _attempt(
                tableau, own_system, settings, members, group[0], running(group[0])
            )
            return own, outputs.write(group[1], tableau, own_system, members, span)

        own, buffers = repeat_while(
            lambda group: running(group[0]), step, (own, everyone[1]), _STEPS_PER_ROUND
        )
        return put_members(everyone[0], members, own), buffers

    def one_round(_: Count, everyone: _Progress) -> _Progress:
        return for_groups(running(everyone[0]), group_round, everyone, width)

    cached = CachedJacobian.nothing(state.a, judged=False) if tableau.diagonal else None
    state, buffers = repeat_while(
        lambda everyone: running(everyone[0]),
        one_round,
        (owned(state._replace(cached=cached)), buffers),
        settings.max_steps,
    )
    return settled(settings, state._replace(cached=None)), augmented, buffers


def _attempt(
    tableau: Tableau,
    system: System,
    settings: StepSettings,
    members: Array,
    s: IntegratorState,
    running: Array,
) -> tuple[IntegratorState, Span]:
    """Attempt one step of those `members` that are running, and accept or reject it."""
    end, window = step_end(settings, s, running), settings.window(s.since, s.until)
    start = StepStart(s.a, s.slope, s.t, end, window, s.peak)
    if s.cached is None:
        (step, before), solved, inverse = (
            explicit_step(tableau, system, settings, start),
            running,
            None,
        )
    else:
        cached = renewed(tableau, system, settings, start, s.cached, running)
        step, solved, reuse = implicit_step(tableau, system, settings, start, cached, running)
        s, inverse = s._replace(cached=CachedJacobian(cached.at, reuse)), cached.at.inverse
    error = local_error(tableau, system, settings, s.peak, step, inverse)
    if s.cached is None and settings.switches:
        s, error = Stiffness.of(settings, step, before, s.peak).noted(settings, s, error, running)
    s, verdict = judge(tableau, settings, s, step, error, solved, running)
    s = _past_breakpoints(system, settings, members, s, verdict.at_breakpoint)
    return s, step._replace(end=s.t)


def _past_breakpoints(
    system: System, settings: StepSettings, members: Array, s: IntegratorState, arrived: Array
) -> IntegratorState:
    """At a breakpoint, find the next one and evaluate f again: the input may have jumped, so
    FSAL does not hold."""
    xp = namespace(arrived)

    def restart() -> tuple[Array, Array, Array, Array]:
        since = xp.where(arrived, s.t, s.since)
        until = xp.where(arrived, settings.next_breakpoint(s.t, members), s.until)
        window, now = settings.window(since, until), settings.clock.times[0] + s.t
        return since, until, *restarted(system, settings, window, now, arrived, s.a, s.slope)

    if settings.breakpoints.are_absent:
        return s
    since, until, a, slope = when_any(arrived, restart, (s.since, s.until, s.a, s.slope))
    return s._replace(since=since, until=until, a=a, slope=slope)


def restarted(
    system: System,
    settings: StepSettings,
    window: Window,
    t: Array,
    wanted: Array,
    a: Array,
    slope: Array,
) -> tuple[Array, Array]:
    """The state and its derivative, which for those `wanted` are the limits from the right of t."""
    xp, before = namespace(a), a
    if system.differential_mask is not None:
        a = when_any(
            wanted,
            lambda: xp.where(wanted, consistent(system, settings.clock, window, t, before), before),
            before,
        )
    return a, xp.where(wanted, differential(system, system.rhs(window.at(t), a)), slope)
