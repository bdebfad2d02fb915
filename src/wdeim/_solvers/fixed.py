"""Integration with fixed steps: the loops over output times and over the steps between them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend.arrays import filled, namespace, place
from .._backend.autodiff import checkpoint, constant
from .._backend.control import branch, for_loop, scan
from .._backend.linalg import largest_entries
from .._backend.types import Array, Count, MaybeArray, Scalar
from .clock import Clock, Window, as_step, instant
from .explicit import METHODS
from .implicit import ImplicitStepper, first_memory
from .least_squares import LeastSquaresStepper
from .plan import Plan
from .stability import FEWEST_STEPS, Suspicion, watched_steps
from .status import Outcome, Status, flag
from .system import System, as_real, kept, real_view
from .tableaux import IMPLICIT_EULER, MIDPOINT, SDIRK2

IMPLICIT_TABLEAUX = {"implicit_euler": IMPLICIT_EULER, "sdirk2": SDIRK2, "midpoint": MIDPOINT}
_STORED_STEPS = 256

# From the size of a step to step(window, t, a, memory) → (a, memory).
Stepper = Callable[[Any], Callable[[Window, Any, Array, Any], tuple[Array, Any]]]


class _Run(NamedTuple):
    a: Array
    memory: Any
    reached: Array  # the last time without a failure


class _Watch(NamedTuple):
    """The memory of an explicit method."""

    status: Array
    own: Any
    suspicion: Suspicion | None
    steps: Count


def solve(
    plan: Plan, system: System, frozen: System, clock: Clock, a0: Array, *, smooth: bool
) -> Outcome:
    """With `smooth`, only the values count, and they can be differentiated.

    `frozen` is the same system as a constant, with Jacobians by differences.
    """
    xp, dtype = namespace(a0), a0.dtype
    start = xp.broadcast_to(place(clock.times[:1], a0), (a0.shape[1],))
    if plan.method in IMPLICIT_TABLEAUX:
        system, a0 = real_view(system, a0), as_real(a0)
        stepper, memory = _implicit(plan, system, a0, smooth)
    else:
        stepper, memory = _explicit(plan, system, clock, a0, start, smooth)
    run, (states, outputs) = _march(
        plan,
        stepper,
        clock,
        _Run(a0, memory, start),
        lambda a: kept(system, a, plan.keep_states, dtype),
    )
    if smooth:
        return Outcome(states, outputs, None, None)
    finite, time = xp.isfinite(largest_entries(constant(run.a))), run.reached
    status = run.memory.status
    if isinstance(run.memory, _Watch) and (suspicion := run.memory.suspicion) is not None:
        if plan.differentiated and (intervals := clock.gaps.shape[0]):
            ends, longest = constant((a0, run.a)), xp.max(constant(clock.gaps)) / plan.substeps
            suspicion = suspicion.with_rest(*ends, as_step(longest, a0), intervals * plan.substeps)
        unstable, since = suspicion.verdict(METHODS[plan.method], frozen, finite)
        time = xp.where(unstable & (status == 0), since, time)
        status = flag(status, unstable, Status.UNSTABLE_STEP)
    return Outcome(states, outputs, flag(status, ~finite, Status.NOT_FINITE), time)


def _implicit(plan: Plan, system: System, a0: Array, smooth: bool) -> tuple[Stepper, Any]:
    tableau = IMPLICIT_TABLEAUX[plan.method]
    memory = first_memory(tableau, system, a0)
    kind = ImplicitStepper if system.tall_mass is None else LeastSquaresStepper

    def stepper(size: Scalar) -> Any:
        step = kind(tableau, system, size, a0, plan.newton)
        if smooth:
            return lambda window, t, a, _: (step.smoothly(window, t, a, abs(constant(a0)))[0], None)
        return step

    return stepper, None if smooth else memory


def _explicit(
    plan: Plan, system: System, clock: Clock, a0: Array, start: Array, smooth: bool
) -> tuple[Stepper, Any]:
    method = METHODS[plan.method]
    total = clock.gaps.shape[0] * plan.substeps
    harmless = method.bound * max(total, FEWEST_STEPS) ** -method.decay

    def stepper(size: Scalar) -> Any:
        h = as_step(size, a0)
        advance, singular = method.prepare(system, h)

        def step(window: Window, t: Scalar, a: Array, memory: Any) -> tuple[Array, Any]:
            status, own, suspicion, number = memory
            result, response, own = advance(lambda c: window.at(t + c * size), a, own)
            if watched:
                (steps, shows), before = watched_steps(number, total, plan.substeps), suspicion
                suspicion = branch(
                    steps > 0,
                    lambda: before.after(*constant((response(), t, h, a)), harmless, steps, shows),
                    lambda: before,
                )
            if singular is not None:
                status = flag(status, singular, Status.SINGULAR)
            return result, _Watch(status, constant(own), suspicion, number + 1)

        return step

    own = None
    if clock.gaps.shape[0]:
        first, size = instant(clock.times, 0), instant(clock.gaps, 0) / plan.substeps
        t = Window.between(first, instant(clock.times, 1), first, plan.resolution).first
        own = constant(method.first_memory(system, t, as_step(size, a0), a0))
    watched = not smooth and not (plan.method == "semi_implicit" and system.is_linear)
    suspicion = Suspicion.none(*constant((a0, start))) if watched else None
    return stepper, _Watch(filled(a0.shape[1], 0, a0), own, suspicion, 0)


def _march(
    plan: Plan, stepper: Stepper, clock: Clock, run: _Run, observe: Callable[[Array], Any]
) -> tuple[_Run, tuple[MaybeArray, MaybeArray]]:
    """The end of the run, and what is observed at each output time, as (B, n, T)."""
    xp, intervals = namespace(run.a), clock.gaps.shape[0]
    first = observe(run.a)
    history = [x[None, ...] for x in first if x is not None]
    if intervals:
        origin, even_size = (
            instant(clock.times, 0),
            instant(clock.elapsed, -1) / (intervals * plan.substeps),
        )
        even_step = stepper(even_size) if plan.evenly_spaced else None

        def interval(run: _Run, row: tuple[Array, ...]) -> tuple[_Run, tuple[Array, ...]]:
            start, end, gap = (instant(row[0], i) for i in range(3))
            size = even_size if even_step else gap / plan.substeps
            step, window = (
                even_step or stepper(size),
                Window.between(start, end, origin, plan.resolution),
            )

            def one(i: Count, run: _Run) -> _Run:
                a, memory = step(window, start + i * size, run.a, run.memory)
                # NaN reaches all rows in the next product, so one row tells.
                well = (
                    xp.isfinite(a[0, :])
                    if memory is None
                    else xp.isfinite(a[0, :]) & (memory.status == 0)
                )
                reached = xp.where(well, constant(start + (i + 1) * size), run.reached)
                return _Run(a, memory, reached)

            run = _repeat(one, plan.substeps, run)
            return run, tuple(x for x in observe(run.a) if x is not None)

        rows = namespace(clock.times).stack([clock.times[:-1], clock.times[1:], clock.gaps], axis=1)
        run, later = scan(interval, run, (rows,), on=run.a)
        history = [xp.concat(pair) for pair in zip(history, later, strict=True)]
    states, outputs = (
        x if x is None else xp.permute_dims(history.pop(0), (2, 1, 0)) for x in first
    )
    return run, (states, outputs)


def _repeat(step: Callable[[Any, _Run], _Run], steps: int, run: _Run) -> _Run:
    """Take the steps. A gradient stores a state per step or, if they are many, O(√steps)."""
    one = checkpoint(step, on=run.a)
    if steps <= _STORED_STEPS:
        return for_loop(steps, one, run, on=run.a)
    length = math.isqrt(steps)
    stretches, left = divmod(steps, length)

    def stretch(first: Count, run: _Run, count: int = length) -> _Run:
        return for_loop(count, lambda i, run: one(first + i, run), run, on=run.a)

    whole = checkpoint(lambda i, run: stretch(i * length, run), on=run.a)
    return stretch(stretches * length, for_loop(stretches, whole, run, on=run.a), left)
