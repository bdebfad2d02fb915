"""Steps that are accurate for the derivatives of a solution too.

Steps that were chosen for the state alone can be useless for its derivatives: at rest there are
just a handful, far outside the range of stability. So under differentiation a few tangents (forward
sensitivities) are carried along fixed directions, and a step has to meet the tolerance for each of
them, relative to its own size. The steps then serve every other direction, and the adjoint.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.arrays import counting, eps, filled, like, namespace
from .._backend.autodiff import directional_derivatives, for_each
from .._backend.callbacks import Caller
from .._backend.linalg import largest_entries, times_each
from .._backend.members import put_along, repeat_while
from .._backend.types import Array, Count
from . import adaptive
from .adaptive import AT_REST, expected_size, rates_near, sources_of
from .breakpoints import Grid
from .clock import Clock
from .control import (
    DECAY_FOLLOWED,
    IntegratorState,
    LocalError,
    StepSettings,
    at_start,
    error_estimate,
    judge,
    local_error,
    ones_where,
    settled,
    step_end,
)
from .dense import Span
from .methods import Embedded
from .plan import PerMember, Plan, Shared, Tolerances
from .probes import Moving, Probes, probes_for
from .replay import Position, StepSequence, first_slope, take_step
from .status import Outcome, Status, flag
from .switching import Stiffness, integrate
from .system import System, differential, real_view
from .tableaux import Tableau
from .translation import with_first_failures

# The state is perturbed by this many rounding errors, to measure the noise in a tangent's forcing.
_ROUNDINGS = 16
# An unknown's tangent may have this share of the largest one's error, unless atol asks for less.
_LEAST_SHARE = 1e-6


class _Tangent(NamedTuple):
    """The error control of a tangent. Under `for_each` it is one; elsewhere all n are stacked."""

    v: Array
    slope: Array
    peak: Array
    unresolved_error: Array  # as for the state


class _AugmentedState(NamedTuple):
    tangents: _Tangent
    counts: Array  # as in a `StepSequence`


_Progress: TypeAlias = tuple[IntegratorState, _AugmentedState, Array]


def plan_steps(
    plan: Plan, method: Embedded, moving: Moving, call: Caller, shared: Shared, members: PerMember
) -> tuple[StepSequence, Outcome]:
    """The steps, and an outcome without values. All arguments are constants."""
    (system, clock, tolerances), (start, mu, jumps) = shared, members
    probes, problem = (
        probes_for(plan, moving, call, system, clock, start, mu),
        plan.bind(system, mu, call, False),
    )
    frozen = real_view(problem, start)

    def at_first(point: list[Array]) -> tuple[tuple[Array, Array], None]:
        a0 = probes.start(point)
        return (a0, first_slope(plan, probes.system(point), clock, a0)), None

    (a0, _), (v0, slopes), _ = directional_derivatives(at_first, probes.point, probes.directions)
    xp, batch = namespace(a0), a0.shape[1]
    settings, size, tangent_sizes = _settings_for(
        plan, frozen, probes, clock, tolerances, a0, jumps
    )
    peaks = for_each(lambda v: largest_entries(differential(frozen, v)), v0)
    peaks = xp.maximum(peaks, AT_REST / DECAY_FOLLOWED * tangent_sizes)
    tangents = _stacked(_Tangent(v0, slopes, peaks, xp.zeros_like(peaks)))
    s, augmented, ends = integrate(
        method,
        settings,
        functools.partial(_march, frozen, probes, settings),
        at_start(frozen, settings, a0),
        _AugmentedState(tangents, filled((2, batch), 0, a0)),
        filled((plan.max_steps + 1) * batch, 0.0, clock.times),
    )
    counts = xp.where(s.status == 0, augmented.counts, 0)
    sequence = StepSequence(
        xp.reshape(ends, (-1, batch)), counts, settings.breakpoints.found, size[None, :]
    )
    status = with_first_failures(plan, problem, a0, s.status)
    return sequence, Outcome(None, None, status, clock.times[0] + s.t, s.attempts)


def _settings_for(
    plan: Plan,
    frozen: System,
    probes: Probes,
    clock: Clock,
    tolerances: Tolerances | None,
    a0: Array,
    jumps: Array | None,
) -> tuple[StepSettings, Array, Array]:
    """The settings, and the sizes that the state (B,) and the tangents (n, B) are expected to
    reach.

    An input that is zero still has jumps and peaks in its derivatives, so those are sampled too.
    """
    xp, batch, grid = namespace(a0), a0.shape[1], Grid.of(clock, plan.resolution)

    def read(signal_of: Callable[[System], Any]) -> tuple[Array, Array]:
        def readings(point: list[Array]) -> tuple[Array, None]:
            signal = signal_of(probes.system(point))
            if plan.driven or plan.modulated:
                return grid.read(signal, a0), None
            return signal(clock.times[0], counting(batch, a0))[None, ...], None

        return directional_derivatives(readings, probes.point, probes.directions)[:2]

    signals = [read(sources_of)] if plan.driven else []
    size = filled(batch, frozen.typical_size, a0)
    size = expected_size(frozen, clock, [x for x, _ in signals], size)
    signals.append(read(lambda system: rates_near(system, a0, largest_entries(a0) + size)))
    timed = signals[: plan.driven + plan.modulated]
    size = expected_size(frozen, clock, [x for x, _ in timed], size)
    events = [grid.events(x) | xp.any(for_each(grid.events, dx), axis=0) for x, dx in timed]
    breakpoints = adaptive.breakpoints_at(grid, events, jumps)
    tangent_sizes = for_each(
        lambda readings: expected_size(frozen, clock, readings, xp.zeros_like(size)),
        [dx for _, dx in signals],
    )
    return (
        adaptive.settings_for(plan, clock, tolerances, a0, breakpoints, size),
        size,
        tangent_sizes,
    )


def _march(
    frozen: System,
    probes: Probes,
    settings: StepSettings,
    tableau: Tableau,
    running: Callable[[IntegratorState], Array],
    state: IntegratorState,
    augmented: _AugmentedState,
    ends: Array,
) -> _Progress:
    xp, batch = namespace(ends), state.t.shape[0]
    members, own_row = counting(batch, ends), (counting(2, ends) == (tableau.diagonal > 0))[:, None]

    def step(_: Count, progress: _Progress) -> _Progress:
        s, (tangents, counts), ends = progress
        s, tangents, accepted = _attempt(tableau, frozen, probes, settings, s, tangents, running(s))
        counts = counts + ones_where(accepted & own_row)
        rows = counts[0, :] + counts[1, :]
        return s, _AugmentedState(tangents, counts), put_along(ends, rows * batch + members, s.t, 0)

    s, augmented, ends = repeat_while(
        lambda progress: running(progress[0]), step, (state, augmented, ends), settings.max_steps
    )
    s, tangents = settled(settings, s), augmented.tangents
    is_unresolved = xp.any(
        tangents.unresolved_error > settings.rtol * tangents.peak, axis=0
    ) & ~s.is_running(settings)
    status = flag(s.status, is_unresolved, Status.NO_DERIVATIVE)
    return (
        s._replace(status=status, t=xp.where(status == s.status, s.t, s.unresolved_time)),
        augmented,
        ends,
    )


def _attempt(
    tableau: Tableau,
    frozen: System,
    probes: Probes,
    settings: StepSettings,
    s: IntegratorState,
    stacked: _Tangent,
    running: Array,
) -> tuple[IntegratorState, _Tangent, Array]:
    xp, end = namespace(s.a), step_end(settings, s, running)
    v, slope = (xp.reshape(x, (-1, *s.a.shape)) for x in stacked[:2])
    tangents = stacked._replace(v=v, slope=slope)
    shake = like(np.cos(np.arange(s.a.shape[0]))[:, None], s.a) * (_ROUNDINGS * eps(s.a))
    shaken = s.a + xp.stack([shake, 0 * shake]) * largest_entries(s.a)
    middle = settings.clock.times[0] + (s.t + end) / 2

    def stepped(arguments: tuple[list[Array], Array, Array]) -> Any:
        system, at = probes.system(arguments[0]), Position(*arguments[1:], s.t, s.since, s.peak)
        step, taken = take_step(tableau, system, frozen, settings, at, s.until, end)
        rates = for_each(functools.partial(system.rhs, middle), shaken)
        moving = step.a, step.result, step.slopes, taken.before, rates[0, ...] - rates[1, ...]
        return moving, (step, taken)

    _, changes, (step, taken) = directional_derivatives(
        stepped, (probes.point, s.a, s.slope), (probes.directions, tangents.v, tangents.slope)
    )

    def examine(change: tuple[Array, ...], peak: Array) -> tuple[LocalError, Stiffness | None]:
        own = Span(step.start, step.end, *change[:3])
        noise = like(end - s.t, s.a) * change[4]
        noise = noise if taken.inverse is None else times_each(taken.inverse, noise)
        noise = largest_entries(differential(frozen, noise))
        ends = [differential(frozen, x) for x in (own.a, own.result)]
        allowed = _tolerances(settings, s, peak, ends) + xp.where(xp.isfinite(noise), noise, 0.0)
        error = LocalError.of(error_estimate(tableau, frozen, own, taken.inverse), allowed, ends[1])
        if tableau.diagonal or not settings.switches:
            return error, None
        return error, Stiffness.of(settings._replace(atol=None), own, change[3], peak)

    errors, stiffness = for_each(examine, changes, tangents.peak)
    own = local_error(tableau, frozen, settings, s.peak, step, taken.inverse)
    if stiffness is not None:
        limited, slow, unstable = Stiffness.of(settings, step, taken.before, s.peak)
        limited, slow = (
            limited | xp.any(stiffness.limited, axis=0),
            slow & xp.all(stiffness.slow, axis=0),
        )
        s, own = Stiffness(limited, slow, unstable).noted(settings, s, own, running)
    finite = xp.all(xp.isfinite(errors.size), axis=0)
    worst = LocalError(
        xp.maximum(own.norm, xp.max(errors.norm, axis=0)),
        own.largest,
        xp.where(finite, own.size, xp.inf),
    )
    s, (accepted, cornered, at_breakpoint) = judge(
        tableau, settings, s, step, worst, taken.solved, running
    )
    only_tangents = cornered & ~finite & taken.solved & xp.isfinite(own.size)
    s = s._replace(
        since=xp.where(at_breakpoint, s.t, s.since),
        until=xp.where(
            at_breakpoint, settings.next_breakpoint(s.t, counting(end.shape[0], end)), s.until
        ),
        status=xp.where(only_tangents, int(Status.NO_DERIVATIVE), s.status),
    )
    tangents = _Tangent(
        xp.where(accepted, changes[1], tangents.v),
        xp.where(accepted, changes[2][:, -1, ...], tangents.slope),
        xp.where(accepted & (errors.size > tangents.peak), errors.size, tangents.peak),
        tangents.unresolved_error + xp.where(accepted & cornered, errors.largest, 0.0),
    )
    if probes.moves_jumps is not None:
        tangents = _kicked(
            frozen, settings, s, tangents, probes.moves_jumps[:, None] & at_breakpoint
        )
    return s, _stacked(tangents), accepted


def _tolerances(
    settings: StepSettings, s: IntegratorState, peak: Array, ends: list[Array]
) -> Array:
    """A tangent has units of its own, so atol only tells how its error is shared among the rows."""
    xp, allowed = namespace(peak), settings._replace(atol=None).tolerances(peak, *ends)
    if settings.atol is None:
        return allowed
    of_state = settings.tolerances(s.peak, s.a)
    asked = settings.atol / xp.max(settings.atol)
    least = xp.where((asked > 0) & (asked < _LEAST_SHARE), asked, _LEAST_SHARE)
    shares = xp.maximum(of_state / largest_entries(of_state), least)
    return settings._replace(atol=shares * allowed).tolerances(peak, *ends)


def _kicked(
    frozen: System, settings: StepSettings, s: IntegratorState, tangents: _Tangent, kicked: Array
) -> _Tangent:
    """If the time of a jump is differentiated, the tangent jumps there by a multiple of the jump
    of f. Only its direction matters for the choice of steps."""
    xp, now = namespace(s.a), settings.window(s.since, s.until).first
    leap = s.slope - differential(frozen, frozen.rhs(now, s.a))
    leap = leap / xp.where(largest_entries(leap) > 0, largest_entries(leap), 1.0)
    sizes = xp.where(kicked, tangents.peak, 0.0)[:, None, :]
    return tangents._replace(v=tangents.v + xp.where(sizes > 0, sizes * leap, 0.0))


def _stacked(tangents: _Tangent) -> _Tangent:
    xp, batch = namespace(tangents.v), tangents.peak.shape[1]
    return _Tangent(*(xp.reshape(x, (-1, batch)) for x in tangents))
