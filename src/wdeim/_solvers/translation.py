"""Between the states that users give and get, and the unknowns of a solver."""

from __future__ import annotations

from .._backend.arrays import namespace
from .._backend.autodiff import constant
from .._backend.control import scan
from .._backend.linalg import largest_entries
from .._backend.types import Array
from .algebraic import completed, consistent, consistent_by, length_for
from .clock import Clock, Window, instant
from .methods import STEADY
from .plan import Plan
from .status import Outcome, Status, flag
from .system import Problem, as_real, differential, from_real, real_view


def entered(plan: Plan, problem: Problem, clock: Clock, a: Array) -> Array:
    """The unknowns at the start."""
    z = problem.enter(a)
    z = namespace(z).astype(z, a.dtype, copy=False)
    if problem.differential_mask is None or plan.method is STEADY or not clock.gaps.shape[0]:
        return z
    start, end = instant(clock.times, 0), instant(clock.times, 1)
    window = Window.between(start, end, start, plan.resolution)
    system, real = real_view(problem, z), as_real(z)
    if plan.method.is_controlled:
        return from_real(consistent(system, clock, window, start, real), z.dtype)
    # With fixed steps all members share their times, and the steps tell the time scale.
    size = length_for(clock, window, real, plan.substeps)
    return from_real(consistent_by(size, system, window, start, real), z.dtype)


def left(plan: Plan, problem: Problem, clock: Clock, start: Array, outcome: Outcome) -> Outcome:
    """The outcome with states in place of unknowns. `start` is what `entered` gave."""
    xp, status = namespace(start), outcome.status
    if plan.translated:
        path = xp.permute_dims(outcome.states, (2, 1, 0))
        if (
            problem.differential_mask is not None
            and plan.method.is_controlled
            and path.shape[0] > 1
        ):
            path = xp.concat([path[:1, ...], _completed(plan, problem, clock, path[1:, ...])])
        outcome = _translated(plan, problem, clock, path, outcome)
    status = with_finite_values(status, *outcome[:2]) if plan.translated else status
    return outcome._replace(status=with_first_failures(plan, problem, start, status))


def with_finite_values(status: Array, *values: Array | None) -> Array:
    """The status, with a failure for members whose values (B, n, T) are not all finite."""
    xp = namespace(status)
    for x in values:
        if x is not None:
            finite = xp.all(xp.isfinite(constant(x)), axis=(1, 2))
            status = flag(status, ~finite, Status.NOT_FINITE)
    return status


def with_first_failures(plan: Plan, problem: Problem, start: Array, status: Array) -> Array:
    """The status, with a singular mass or an inconsistent start in place of the failure that
    follows."""
    xp = namespace(start)
    if problem.differential_mask is not None and plan.method is not STEADY:
        unsolved = ~xp.isfinite(largest_entries(start)) & (status != int(Status.SINGULAR))
        status = xp.where(unsolved, int(Status.NEWTON_FAILED), status)
    if problem.singular_mass is not None:
        status = xp.where(problem.singular_mass, int(Status.SINGULAR), status)
    return status


def _completed(plan: Plan, problem: Problem, clock: Clock, path: Array) -> Array:
    """Dense output is too inaccurate for algebraic unknowns, so they are solved for at each
    output."""
    system, origin = real_view(problem, path), instant(clock.times, 0)
    peak = largest_entries(differential(problem, namespace(path).max(abs(constant(path)), axis=0)))

    def at(_: None, row: tuple[Array, ...]) -> tuple[None, tuple[Array]]:
        start, end = instant(row[0], 0), instant(row[0], 1)
        window = Window.between(start, end, origin, plan.resolution)
        return None, (
            from_real(completed(system, clock, window, end, as_real(row[1]), peak), path.dtype),
        )

    intervals = namespace(clock.times).stack([clock.times[:-1], clock.times[1:]], axis=1)
    return scan(at, None, (intervals, path), on=path)[1][0]


def _translated(
    plan: Plan, problem: Problem, clock: Clock, path: Array, outcome: Outcome
) -> Outcome:
    def at(_: None, row: tuple[Array, ...]) -> tuple[None, tuple[Array, ...]]:
        states, outputs = problem.leave(instant(row[0], 0), row[1])
        return None, tuple(
            x for x in (states if plan.keep_states else None, outputs) if x is not None
        )

    values = scan(at, None, (clock.times[:, None], path), on=path)[1]
    values = tuple(namespace(path).permute_dims(x, (2, 1, 0)) for x in values)
    return outcome._replace(
        states=values[0] if plan.keep_states else None,
        outputs=None if outcome.outputs is None else values[-1],
    )
