"""Integration under error control.

Members advance in rounds of a few steps. For each round, those that are still running are packed
into groups, so that a member that needs many steps keeps no others waiting.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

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
)
from .._backend.types import Array, Count, Scalar
from .chord import Kept
from .clock import Clock
from .control import Course, Members, at_start, attempt, final_status
from .dense import Outputs, Span
from .plan import Plan
from .status import Outcome
from .stops import Stops, read_signal
from .system import System, as_real, real_view
from .tableaux import DOPRI5, ESDIRK5, Tableau

TABLEAUX = {"dopri5": (DOPRI5,), "esdirk5": (ESDIRK5,), "auto": (DOPRI5, ESDIRK5)}
_STEPS_PER_ROUND = 6
# Stability has kept the explicit steps short, so the first implicit one can be longer.
_HANDOVER_GROWTH = 5.0
# A state counts as at rest below this share of the size that it is expected to reach.
_AT_REST = 1e-12
# The share of its size by which a state is moved, to see how the operators vary.
_NUDGE = 1e-3

Buffer = TypeVar("Buffer")
# record(buffer, tableau, system, members, span, state) notes the steps of a group in the buffer.
Recorder = Callable[[Buffer, Tableau, System, Array, Span, Members], Buffer]


class Tolerances(NamedTuple):
    rtol: Scalar
    atol: Array | None  # (k, 1) or None


def solve(
    plan: Plan,
    system: System,
    clock: Clock,
    tolerances: Tolerances,
    a0: Array,
    jumps: Array | None,
    width: int,
) -> Outcome:
    """`jumps` (J, B) are times since the start, or None. Groups have `width` members."""
    xp = namespace(a0)
    clock = Clock(*(place(x, a0) for x in clock))
    outputs = Outputs(clock.elapsed, plan.keep_states, a0.dtype)
    system, a0 = real_view(system, a0), as_real(a0)
    buffers = outputs.start(system, a0)
    status = steps = filled(a0.shape[1], 0, a0)
    time = xp.broadcast_to(clock.elapsed[:1], status.shape)
    if clock.gaps.shape[0]:
        course = plot_course(plan, system, clock, tolerances, a0, jumps, width)
        state = at_start(system, course, a0)
        for tableau in TABLEAUX[plan.method]:
            state, buffers = march(
                plan, tableau, system, course, state, outputs.write, buffers, width
            )
        (status, time), steps = final_status(course, state), state.attempts
    states, observed = map(outputs.finish, buffers)
    return Outcome(states, observed, status, clock.times[0] + time, steps)


def plot_course(
    plan: Plan,
    system: System,
    clock: Clock,
    tolerances: Tolerances,
    a0: Array,
    jumps: Array | None,
    width: int,
) -> Course:
    xp, (rtol, atol) = namespace(a0), tolerances
    found, expected = None, filled(a0.shape[1], system.typical_size, a0)
    for signal in _signals(plan, system, a0):
        times, strength = read_signal(signal, clock, a0, plan.resolution, width)
        rate = largest_entries(xp.sum(system.magnitudes(clock.times[0]), axis=2).T)
        expected = xp.maximum(expected, strength / (rate + like(1 / clock.elapsed[-1], a0)))
        found = times if found is None else xp.concat([found, times])
    if atol is not None:
        atol = xp.tile(like(atol, a0), (a0.shape[0] // atol.shape[0], 1))
    return Course(
        clock, plan.resolution, rtol, atol, plan.max_steps, Stops(jumps, found), _AT_REST * expected
    )


def _signals(plan: Plan, system: System, a0: Array) -> Iterator[Callable[[Array, Array], Array]]:
    if plan.driven:
        yield lambda t, members: take_members(system, members).sources(t)
    if plan.modulated:
        # At rest a factor would not show, so the state is nudged.
        size = largest_entries(a0) + system.typical_size
        nudge = like(np.cos(np.arange(a0.shape[0]))[:, None], a0) * _NUDGE
        state = a0 + nudge * namespace(a0).where(size > 0, size, 1.0)
        yield lambda t, members: take_members(system, members).rhs(t, take_along(state, members, 1))


def march(
    plan: Plan,
    tableau: Tableau,
    system: System,
    course: Course,
    state: Members,
    record: Recorder[Buffer],
    buffer: Buffer,
    width: int,
) -> tuple[Members, Buffer]:
    """Step with one method until each member has ended, failed, or is left to the next method."""
    hands_over = tableau is not TABLEAUX[plan.method][-1]

    def running(state: Members) -> Array:
        return (
            state.is_running(course) & ~state.is_stiff(course)
            if hands_over
            else state.is_running(course)
        )

    def group_round(members: Array, everyone: tuple[Members, Buffer]) -> tuple[Members, Buffer]:
        own_system, own = take_members((system, everyone[0]), members)

        def step(_: Count, group: tuple[Members, Buffer]) -> tuple[Members, Buffer]:
            own, span = attempt(tableau, own_system, course, members, group[0], running(group[0]))
            return own, record(group[1], tableau, own_system, members, span, own)

        own, buffer = repeat_while(
            lambda group: running(group[0]), step, (own, everyone[1]), _STEPS_PER_ROUND
        )
        return put_members(everyone[0], members, own), buffer

    def one_round(_: Count, everyone: tuple[Members, Buffer]) -> tuple[Members, Buffer]:
        return for_groups(running(everyone[0]), group_round, everyone, width)

    if tableau is not TABLEAUX[plan.method][0]:
        state = state._replace(h=_HANDOVER_GROWTH * state.h)
    state = owned(
        state._replace(kept=Kept.nothing(state.a, judged=False) if tableau.diagonal else None)
    )
    return repeat_while(
        lambda everyone: running(everyone[0]), one_round, (state, buffer), plan.max_steps
    )
