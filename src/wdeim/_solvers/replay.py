"""Derivatives of a solve under error control, on JAX.

A loop that decides its own length has no gradient. So one pass notes where the steps end, and a
second takes these steps again as constants, without the rejected ones.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from .._backend.arrays import eps, filled, namespace
from .._backend.autodiff import constant, counted_loop
from .._backend.members import put_along, when_any
from .._backend.types import Array, MaybeArray
from .adaptive import TABLEAUX, Tolerances, march, plot_course
from .algebraic import consistent
from .clock import Clock, Window
from .control import Course, Members, at_start, explicit_step
from .dense import Span
from .implicit import ImplicitStepper
from .plan import Plan
from .status import Outcome
from .system import System, as_real, differential, kept, real_view
from .tableaux import Tableau

# The state, its time, the last stop, and what has been observed.
_Run: TypeAlias = tuple[Array, Array, Array, tuple[Array, ...]]


def solve(
    plan: Plan,
    system: System,
    frozen: System,
    clock: Clock,
    tolerances: Tolerances,
    a0: Array,
    jumps: Array | None,
) -> Outcome:
    """The values of `adaptive.solve`, differentiably. `frozen` is the system as a constant."""
    xp, dtype, batch = namespace(a0), a0.dtype, a0.shape[1]
    system, frozen, a0 = real_view(system, a0), real_view(frozen, a0), as_real(a0)

    def observe(states: Array) -> tuple[MaybeArray, ...]:
        """(k, T, B) to what is kept, (n, T, B)."""
        values = kept(system, xp.reshape(states, (a0.shape[0], -1)), plan.keep_states, dtype)
        return tuple(x if x is None else xp.reshape(x, (-1, *states.shape[1:])) for x in values)

    history = observe(xp.broadcast_to(a0[:, None, :], (a0.shape[0], *clock.times.shape, batch)))
    if clock.gaps.shape[0]:
        fixed = plot_course(
            plan,
            frozen,
            constant(clock),
            constant(tolerances),
            constant(a0),
            constant(jumps),
            batch,
        )
        state = at_start(frozen, fixed, constant(a0))
        # A jump that was found belongs to the input, and so stays where it is if the start moves.
        found, shift = fixed.stops.found, fixed.clock.times[0] - clock.times[0]
        stops = fixed.stops._replace(named=jumps, found=None if found is None else found + shift)
        course, run = fixed._replace(clock=clock, stops=stops), (a0, state.t, state.t, history)
        for tableau in TABLEAUX[plan.method]:
            ends = filled((plan.max_steps + 1) * batch, 0.0, state.t)
            state = state._replace(taken=xp.zeros_like(state.taken))
            state, ends = march(plan, tableau, frozen, fixed, state, _note_ends, ends, batch)
            step = _repeater(
                plan, tableau, system, course, ends.reshape(-1, batch), state.peak, observe
            )
            run = counted_loop(xp.max(state.taken), plan.max_steps, step, run)
        history = run[-1]
    states, outputs = (x if x is None else xp.permute_dims(x, (2, 0, 1)) for x in history)
    return Outcome(states, outputs, None, None)


def _note_ends(
    ends: Array, tableau: Tableau, system: System, members: Array, span: Span, state: Members
) -> Array:
    """Row n holds the end of each member's step number n, counting from 1."""
    batch = members.shape[0]
    return put_along(
        ends,
        state.taken * batch + members,
        namespace(ends).where(state.taken > 0, span.end, 0.0),
        0,
    )


def _repeater(
    plan: Plan,
    tableau: Tableau,
    system: System,
    course: Course,
    ends: Array,
    earlier: Array,
    observe: Callable[[Array], tuple[Array, ...]],
) -> Callable[[Array, _Run], _Run]:
    def step(number: Array, run: _Run) -> _Run:
        a, t, since, history = run
        xp, end = namespace(a), ends[number + 1]
        until = course.stops.after(t, course.clock, course.resolution)
        arrives = end == until
        end = xp.where(end > t, xp.where(arrives, until, end), t)
        window, now = course.window(since, until), course.clock.times[0] + t
        if system.dynamic is not None:
            result, slopes, a = _constrained_step(
                plan, tableau, system, course, window, (since, t, end), a, earlier
            )
        elif tableau.diagonal:
            slope = system.rhs(window.at(now), a)
            stepper = ImplicitStepper(tableau, system, end - t, a, plan.newton)
            result, slopes = stepper.smoothly(window, now, a, earlier, slope)
        else:
            slope = system.rhs(window.at(now), a)
            result, slopes, _ = explicit_step(tableau, system, window, course, t, end - t, a, slope)
        span, times = Span(t, end, a, result, slopes), course.clock.elapsed[:, None]
        inside = (times > t) & (times <= end)
        values = observe(span.at(span.polynomial(tableau), times))
        history = tuple(
            x if x is None else xp.where(inside, y, x) for x, y in zip(history, values, strict=True)
        )
        finished = end >= course.clock.elapsed[-1]
        return result, end, xp.where(arrives & ~finished, end, since), history

    return step


def _constrained_step(
    plan: Plan,
    tableau: Tableau,
    system: System,
    course: Course,
    window: Window,
    times: tuple[Array, Array, Array],
    a: Array,
    earlier: Array,
) -> tuple[Array, Array, Array]:
    """The result, the slopes and the start of a step with algebraic unknowns."""
    xp, (since, t, end) = namespace(a), times
    now, restarts = course.clock.times[0] + t, (t == since) & (t > 0) & (end > t)

    def restarted() -> Array:
        return xp.where(restarts, consistent(system, course.clock, window, now, a), a)

    start = when_any(restarts, restarted, a)
    # A step of no length would be singular, so those who have finished take a short one in vain.
    length = xp.where(end > t, end - t, eps(a) ** 0.5 * constant(course.clock.elapsed[-1]))
    slope = differential(system, system.rhs(window.at(now), start))
    stepper = ImplicitStepper(tableau, system, length, start, plan.newton)
    result, slopes = stepper.smoothly(window, now, start, earlier, slope)
    return xp.where(end > t, result, start), slopes, start
