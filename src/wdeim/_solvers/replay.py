"""A solve under error control as a function that JAX can differentiate.

A loop that decides its own length has no gradient. So `tangents` first finds where the steps end,
and here they are taken again as constants, without the rejected ones. In reverse mode, that is the
discrete adjoint with checkpoints.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from .._backend.arrays import counting, eps, namespace
from .._backend.autodiff import constant, counted_loop
from .._backend.linalg import largest_entries
from .._backend.members import take_along
from .._backend.types import Array
from .adaptive import restarted, settings_for
from .breakpoints import Breakpoints
from .chord import CachedJacobian
from .clock import Clock, Window
from .control import StepSettings
from .dense import Span
from .embedded import StepStart, explicit_step, first_equation, implicit_step
from .equation import linearize
from .implicit import ImplicitStepper, has_one_inverse
from .methods import Embedded
from .newton import Newton
from .plan import Plan, Shared
from .status import Outcome
from .system import System, as_real, differential, observed, real_view
from .tableaux import Tableau


class StepSequence(NamedTuple):
    """The accepted steps of a run, with a column for each member."""

    # Row n is the end of step n, counting from 1, as a time since the start.
    ends: Array
    # The number of explicit steps, which come first, and of implicit ones.
    counts: Array
    found_breakpoints: Array | None
    expected_size: Array  # (1, B)


class Position(NamedTuple):
    """Where a step begins."""

    a: Array
    slope: Array  # the last one of the step before
    t: Array
    since: Array  # the last breakpoint
    peak: Array


class Byproducts(NamedTuple):
    """By-products of a step that error control needs."""

    solved: Array
    before: Array | None  # the last stage but one of an explicit step
    inverse: Array | None  # the inverse Jacobian of an implicit one


# What has been observed is (n, T, B), or None.
_Run: TypeAlias = tuple[Position, tuple[Array | None, ...]]


def solve(
    plan: Plan,
    method: Embedded,
    system: System,
    frozen: System,
    shared: Shared,
    a0: Array,
    jumps: Array | None,
    sequence: StepSequence | None,
) -> Outcome:
    """`frozen` is the system as a constant. A solve with one time has no `sequence`."""
    xp, dtype, batch, clock = namespace(a0), a0.dtype, a0.shape[1], shared.clock
    system, frozen, a0 = real_view(system, a0), real_view(frozen, a0), as_real(a0)

    def observe(states: Array) -> tuple[Array | None, ...]:
        values = observed(system, xp.reshape(states, (a0.shape[0], -1)), plan.stores_states, dtype)
        return tuple(x if x is None else xp.reshape(x, (-1, *states.shape[1:])) for x in values)

    history = observe(xp.broadcast_to(a0[:, None, :], (a0.shape[0], *clock.times.shape, batch)))
    if sequence is not None:
        # A jump that was found belongs to the input, and so stays where it is if the start moves.
        found, shift = sequence.found_breakpoints, constant(clock.times[0]) - clock.times[0]
        breakpoints = Breakpoints(jumps, None if found is None else found + shift)
        size = sequence.expected_size[0, :]
        settings = settings_for(plan, clock, constant(shared.tolerances), a0, breakpoints, size)
        t = sequence.ends[0, :]
        run = (
            Position(
                a0, first_slope(plan, system, clock, a0), t, t, settings.first_peak(system, a0)
            ),
            history,
        )
        for tableau in method.pairs:
            repeat = _repeater(tableau, system, frozen, settings, sequence, observe)
            count = xp.max(sequence.counts[int(tableau.diagonal > 0), :])
            run = counted_loop(count, plan.max_steps, repeat, run)
        history = run[1]
    states, outputs = (x if x is None else xp.permute_dims(x, (2, 0, 1)) for x in history)
    return Outcome.of_values(states, outputs, a0)


def first_slope(plan: Plan, system: System, clock: Clock, a0: Array) -> Array:
    """The derivative at the start. It is evaluated outside the loop, where JAX knows whether the
    start is a constant. That avoids the NaN of 0·∞ in the tangent of √x at x = 0."""
    start, end = clock.times[0], clock.times[1]
    inside = Window.between(start, end, start, plan.resolution).first
    return differential(system, system.rhs(inside, a0))


def take_step(
    tableau: Tableau,
    system: System,
    frozen: System,
    settings: StepSettings,
    at: Position,
    until: Array,
    end: Array,
) -> tuple[Span, Byproducts]:
    """A differentiable step, which caches no Jacobian. `until` is the next breakpoint.

    For a member whose step has no length, the result means nothing, but is finite.
    """
    xp, a, slope, moves = namespace(end), at.a, at.slope, end > at.t
    window, now = settings.window(at.since, until), settings.clock.times[0] + at.t
    if not settings.breakpoints.are_absent:
        arrived = (at.t == at.since) & (at.t > 0) & moves
        a, slope = restarted(system, settings, window, now, arrived, a, slope)
    if system.differential_mask is not None:
        # A step of no length would be singular.
        end = xp.where(moves, end, at.t + eps(a) ** 0.5 * constant(settings.clock.elapsed[-1]))
    start = StepStart(a, slope, at.t, end, window, at.peak)
    if not tableau.diagonal:
        step, before = explicit_step(tableau, system, settings, start)
        return step, Byproducts(moves, before, None)
    if has_one_inverse(system):
        stepper = ImplicitStepper(tableau, system, end - at.t, a, Newton())
        result, slopes = stepper.smoothly(window, now, a, at.peak, start.slope)
        return Span(at.t, end, a, result, slopes), Byproducts(
            moves, None, constant(stepper.inverse)
        )
    equation = first_equation(tableau, frozen, constant(settings), constant(start))
    fresh = CachedJacobian.nothing(a)._replace(at=linearize(equation, constant(a), judged=False))
    step, solved, _ = implicit_step(tableau, system, settings, start, fresh, moves, frozen)
    return step, Byproducts(solved, None, fresh.at.inverse)


def _repeater(
    tableau: Tableau,
    system: System,
    frozen: System,
    settings: StepSettings,
    sequence: StepSequence,
    observe: Callable[[Array], tuple[Array | None, ...]],
) -> Callable[[Array, _Run], _Run]:
    xp, batch = namespace(sequence.ends), sequence.ends.shape[1]
    members, ends = counting(batch, sequence.ends), xp.reshape(sequence.ends, (-1,))
    explicit, implicit = sequence.counts[0, :], sequence.counts[1, :]
    done, count = (explicit, implicit) if tableau.diagonal else (0, explicit)

    def repeat(number: Array, run: _Run) -> _Run:
        at, history = run
        moves, until = number < count, settings.next_breakpoint(at.t, members)
        end = take_along(ends, (done + xp.where(moves, number + 1, 0)) * batch + members, 0)
        arrives = moves & (end == until)
        end = xp.where(arrives, until, xp.where(moves, end, at.t))
        step = take_step(tableau, system, frozen, settings, at, until, end)[0]
        times = settings.clock.elapsed[:, None]
        inside, values = (
            (times > at.t) & (times <= end),
            observe(step.at(step.polynomial(tableau), times)),
        )
        history = tuple(
            x if x is None else xp.where(inside, y, x) for x, y in zip(history, values, strict=True)
        )
        a = xp.where(moves, step.result, at.a)
        return Position(
            a,
            xp.where(moves, step.slopes[-1, ...], at.slope),
            end,
            xp.where(arrives & (end < settings.clock.elapsed[-1]), end, at.since),
            xp.maximum(at.peak, largest_entries(differential(system, a))),
        ), history

    return repeat
