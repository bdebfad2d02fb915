"""Integration with fixed steps: the loops over output times and over the steps between them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from .._backend.arrays import filled, namespace, place
from .._backend.autodiff import checkpoint, constant
from .._backend.control import branch, for_loop, scan
from .._backend.linalg import largest_entries
from .._backend.types import Array, Count, DType, Scalar
from .clock import Clock, Window, as_step, instant
from .implicit import ImplicitStepper, first_memory
from .least_squares import LeastSquaresStepper
from .methods import Explicit, Implicit
from .plan import Plan
from .stability import FEWEST_STEPS, Suspicion, watched_steps
from .status import Outcome, Status, flag
from .system import System, as_real, observed, real_view

_STORED_STEPS = 256

# step(window, t, a, memory) gives the next state and the next memory.
_Step: TypeAlias = Callable[[Window, Any, Array, Any], tuple[Array, Any]]


class _Run(NamedTuple):
    a: Array
    memory: Any
    reached: Array  # the last time without a failure


class _ExplicitMemory(NamedTuple):
    """What an explicit method carries from step to step: its own memory, and the signs of
    instability."""

    status: Array
    own: Any
    suspicion: Suspicion | None
    steps: Count


def implicit(
    plan: Plan, method: Implicit, system: System, clock: Clock, a0: Array, smooth: bool
) -> Outcome:
    """Integrate with a DIRK method. With `smooth` no failure is detected, but JAX can
    differentiate."""
    dtype, system, a0 = a0.dtype, real_view(system, a0), as_real(a0)
    kind = ImplicitStepper if system.tall_mass is None else LeastSquaresStepper

    def stepper(size: Scalar) -> _Step:
        step = kind(method.tableau, system, size, a0, plan.newton)
        if smooth:
            return lambda window, t, a, _: (step.smoothly(window, t, a, abs(constant(a0)))[0], None)
        return step

    memory = None if smooth else first_memory(method.tableau, system, a0)
    run, values = _march(plan, stepper, system, clock, a0, memory, dtype)
    if smooth:
        return Outcome.of_values(*values, a0)
    return Outcome(
        *values, flag(run.memory.status, ~_is_finite(run.a), Status.NOT_FINITE), run.reached
    )


def explicit(
    plan: Plan,
    method: Explicit,
    system: System,
    frozen: System,
    clock: Clock,
    a0: Array,
    smooth: bool,
    differentiated: bool,
) -> Outcome:
    """Integrate with an explicit method. Unless `smooth`, the steps are checked for instability.

    `frozen` is the system as a constant, with Jacobians by finite differences.
    """
    xp, total = namespace(a0), clock.gaps.shape[0] * plan.substeps
    harmless = method.bound * max(total, FEWEST_STEPS) ** -method.decay

    def stepper(size: Scalar) -> _Step:
        h = as_step(size, a0)
        advance, singular = method.prepare(system, h)

        def step(window: Window, t: Scalar, a: Array, memory: Any) -> tuple[Array, Any]:
            status, own, suspicion, number = memory
            result, response, own = advance(lambda c: window.at(t + c * size), a, own)
            if (before := suspicion) is not None:
                steps, shows = watched_steps(number, total, plan.substeps)
                suspicion = branch(
                    steps > 0,
                    lambda: before.after(*constant((response(), t, h, a)), harmless, steps, shows),
                    lambda: before,
                )
            if singular is not None:
                status = flag(status, singular, Status.SINGULAR)
            return result, _ExplicitMemory(status, constant(own), suspicion, number + 1)

        return step

    own, suspicion = None, None
    if total:
        first, size = instant(clock.times, 0), instant(clock.gaps, 0) / plan.substeps
        t = Window.between(first, instant(clock.times, 1), first, plan.resolution).first
        own = constant(method.first_memory(system, t, as_step(size, a0), a0))
    if total and not smooth and not (method.is_imex and system.is_linear):
        suspicion = Suspicion.none(*constant((a0, _first_times(clock, a0))))
    memory = _ExplicitMemory(filled(a0.shape[1], 0, a0), own, suspicion, 0)
    run, values = _march(plan, stepper, system, clock, a0, memory, a0.dtype)
    status, time, finite = run.memory.status, run.reached, _is_finite(run.a)
    if (suspicion := run.memory.suspicion) is not None:
        if differentiated:
            longest = as_step(xp.max(constant(clock.gaps)) / plan.substeps, a0)
            suspicion = suspicion.with_rest(*constant((a0, run.a)), longest, total)
        unstable, since = suspicion.verdict(method, frozen, finite)
        time = xp.where(unstable & (status == 0), since, time)
        status = flag(status, unstable, Status.UNSTABLE_STEP)
    return Outcome(*values, flag(status, ~finite, Status.NOT_FINITE), time)


def _is_finite(a: Array) -> Array:
    return namespace(a).isfinite(largest_entries(constant(a)))


def _first_times(clock: Clock, a: Array) -> Array:
    return namespace(a).broadcast_to(place(clock.times[:1], a), (a.shape[1],))


def _march(
    plan: Plan,
    stepper: Callable[[Scalar], _Step],
    system: System,
    clock: Clock,
    a0: Array,
    memory: object,
    dtype: DType,
) -> tuple[_Run, tuple[Array | None, Array | None]]:
    """The end of the run, and the states and outputs (B, n, T). `stepper` takes a step size."""
    xp, intervals, run = (
        namespace(a0),
        clock.gaps.shape[0],
        _Run(a0, memory, _first_times(clock, a0)),
    )
    observe = functools.partial(observed, system, keep_states=plan.stores_states, dtype=dtype)
    first = observe(a0)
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
                # A NaN spreads to all rows in the next product, so checking one row is enough.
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
    """Take the steps. A gradient stores a state per step or, if they are many, O(√steps)
    checkpoints."""
    one = checkpoint(step, on=run.a)
    if steps <= _STORED_STEPS:
        return for_loop(steps, one, run, on=run.a)
    length = math.isqrt(steps)
    stretches, left = divmod(steps, length)

    def stretch(first: Count, run: _Run, count: int = length) -> _Run:
        return for_loop(count, lambda i, run: one(first + i, run), run, on=run.a)

    whole = checkpoint(lambda i, run: stretch(i * length, run), on=run.a)
    return stretch(stretches * length, for_loop(stretches, whole, run, on=run.a), left)
