"""Damped Newton iteration for a batch of small systems, with a new Jacobian each time."""

from __future__ import annotations

from typing import NamedTuple

from .._backend.arrays import eps, filled, namespace
from .._backend.linalg import largest_entries, times_each
from .._backend.members import choose, repeat_while, update_where, when_any
from .._backend.types import Array, Condition, Count, present
from .equation import Equation, Linearization, is_near_root, linearize, rounding, scales
from .status import Status, flag

_MAX_ITERATIONS = 100
_HURRIED_ITERATIONS = 10
_LEAST_DAMPING, _DAMPING_FACTOR = 1e-8, 4.0
# Below this damping factor, or after so many iterations, a step may also pass the natural
# monotonicity test: that the next update is smaller.
_CRAWLING_DAMPING, _CRAWLING_ITERATIONS = 1e-2, 25


class Newton(NamedTuple):
    """A member has converged when each update is at most `tolerance` times the unknown's scale,
    or a rounding error, and the residual confirms it.

    With a fixed number of `iterations`, no value is read from a device.
    """

    tolerance: float | None = None
    iterations: int | None = None

    @property
    def waits(self) -> bool:
        return self.iterations is None

    def relative(self, z: Array) -> float:
        return self.tolerance or eps(z) ** 0.5

    def solve(
        self,
        equation: Equation,
        guess: Array,
        *,
        hurried: Condition = False,
        earlier: Array | None = None,
    ) -> tuple[Array, Array]:
        """The roots (k, B), or for members that fail the last iterate, and the status (B,).

        A `hurried` solve gives up early, for a caller that can make the equation easier. `earlier`
        are the largest sizes that the unknowns have had in a run. As a last resort, an error within
        the rounding of those is accepted.
        """
        xp, batch = namespace(guess), guess.shape[1]
        # `hurried` may be traced, so it enters by arithmetic and not by a branch.
        limit = hurried * _HURRIED_ITERATIONS + (1 - hurried) * _MAX_ITERATIONS
        limit = self.iterations or limit
        residual = equation.residual(guess)
        finite = xp.isfinite(largest_entries(residual))
        status = flag(filled(batch, 0, guess), ~finite, Status.NOT_FINITE)
        state = _NewtonState(
            guess,
            residual,
            xp.abs(residual),
            filled(batch, 1.0, guess),
            finite,
            finite & hurried,
            status,
        )

        def iterate(count: Count, state: _NewtonState) -> _NewtonState:
            return update_where(
                state.active,
                lambda state, given: self._iterate(state, *given, count, count == limit - 1),
                state,
                (equation, guess, earlier),
                wait=self.waits,
            )

        state = repeat_while(lambda state: state.active, iterate, state, limit, wait=self.waits)
        return state.z, state.status

    def _iterate(
        self,
        state: _NewtonState,
        equation: Equation,
        guess: Array,
        earlier: Array | None,
        count: Count,
        last: Condition,
    ) -> _NewtonState:
        z, residual, peak, damping, _, by_updates, status = state
        xp, at = namespace(z), linearize(equation, z)
        step = self._step(equation, at, state, guess)
        converged = self._has_converged(equation, at, state, step, guess, earlier, last)
        exact, now_exact = (largest_entries(r) == 0 for r in (residual, step.residual))
        converged = exact | (~present(at.singular) & (converged | now_exact))
        polished = xp.where(converged & ~now_exact, step.z - step.next_update, step.z)
        moved = ~exact & (converged | step.better)
        z, residual = choose(moved, (polished, step.residual), (z, residual))
        given_up = last | ~xp.isfinite(largest_entries(step.update)) | (damping < _LEAST_DAMPING)
        status = flag(status, given_up & ~converged & at.singular, Status.SINGULAR)
        crawling = ~by_updates & ((damping < _CRAWLING_DAMPING) | (count >= _CRAWLING_ITERATIONS))
        bolder = _DAMPING_FACTOR * damping
        damping = xp.where(moved, xp.where(bolder < 1, bolder, 1.0), damping / _DAMPING_FACTOR)
        return _NewtonState(
            z,
            residual,
            xp.maximum(peak, xp.abs(residual)),
            xp.where(crawling, 1.0, damping),
            ~(converged | given_up),
            by_updates | crawling,
            flag(status, given_up & ~converged, Status.NEWTON_FAILED),
        )

    def _step(
        self, equation: Equation, at: Linearization, state: _NewtonState, guess: Array
    ) -> _DampedUpdate:
        xp, update = namespace(guess), times_each(at.inverse, state.residual)
        scale = scales(state.z - update, present(at.reach))
        allowed = self.relative(guess) * scale + rounding(present(at.reach))
        small = xp.all(xp.abs(update) <= allowed, axis=0)
        z = state.z - xp.where(small, 1.0, state.damping) * update
        z, residual = self._with_zero_roots(equation, z, guess)
        next_update, unit = times_each(at.inverse, residual), xp.where(allowed > 0, allowed, 1.0)
        next_size = largest_entries(next_update / unit)
        # The residual depends on the units of the equations. The next update does not.
        new, old = (
            _length(r, state.residual, rounding(present(at.terms)))
            for r in (residual, state.residual)
        )
        better = (new < old) | (state.by_updates & (2 * next_size < largest_entries(update / unit)))
        return _DampedUpdate(
            update, scale, allowed, small, z, residual, next_update, next_size, better
        )

    def _has_converged(
        self,
        equation: Equation,
        at: Linearization,
        state: _NewtonState,
        step: _DampedUpdate,
        guess: Array,
        earlier: Array | None,
        last: Condition,
    ) -> Array:
        xp, tolerance, stalled = namespace(guess), self.relative(guess), last | ~step.better
        # When no iteration is left, convergence may be judged by the next update. Rounding inside a
        # user's function is not in the error estimate, and shows as a stall.
        typical = eps(guess) ** 0.75 * (equation.system.typical_size + largest_entries(guess))
        negligible = largest_entries(step.update) <= tolerance * present(at.size) + typical
        settled = step.small | (last & (step.next_size <= 1)) | (stalled & negligible)
        # At a double root the residual never changes sign. It falls slowly, to nearly nothing.
        double = step.small & (10 * xp.abs(step.residual) >= xp.abs(state.residual))
        inertia = 1.0 if (weights := equation.weights()) is None else weights
        slack = rounding(present(at.terms)) + tolerance * inertia * step.scale
        slack = slack + xp.where(double, rounding(state.peak), 0.0)
        evidence = step.z, step.residual, slack, step.next_update, step.next_size
        converged = is_near_root(equation, *evidence, settled, probed=settled, wait=self.waits)
        if earlier is None:
            return converged
        lost = xp.abs(step.update) <= step.allowed + rounding(earlier)
        lost = lost & (xp.abs(state.residual) <= slack + tolerance * earlier)
        return converged | (stalled & xp.all(lost, axis=0))

    def _with_zero_roots(self, equation: Equation, z: Array, guess: Array) -> tuple[Array, Array]:
        """z and its residual, with 0 where that is a root: no relative test is met on the way to
        0."""
        xp, residual = namespace(z), equation.residual(z)
        vanishing = (z != 0) & (xp.abs(z) <= 4 * self.relative(z) * xp.abs(guess))

        def try_zero() -> tuple[Array, Array]:
            zeroed = xp.where(vanishing, 0.0, z)
            there = equation.residual(zeroed)
            solved = xp.where(vanishing, there == 0, xp.abs(there) <= xp.abs(residual))
            return choose(xp.all(solved, axis=0), (zeroed, there), (z, residual))

        return when_any(xp.any(vanishing, axis=0), try_zero, (z, residual), wait=self.waits)


class _NewtonState(NamedTuple):
    z: Array
    residual: Array
    peak: Array  # the largest residual so far, row by row
    damping: Array
    active: Array
    by_updates: Array  # whether a step may also be judged by the update that follows it
    status: Array


class _DampedUpdate(NamedTuple):
    """A damped Newton update, and the residual after it."""

    update: Array  # undamped
    scale: Array
    allowed: Array
    small: Array  # whether the update is within what is allowed
    z: Array
    residual: Array
    next_update: Array
    next_size: Array  # in units of the allowed error
    better: Array


def _length(residual: Array, reference: Array, noise: Array) -> Array:
    """‖residual‖² without its rounding error, in units of the reference against overflow."""
    xp, unit = namespace(residual), largest_entries(reference)
    excess = xp.abs(residual) - noise
    return xp.sum((xp.where(excess < 0, 0.0, excess) / xp.where(unit > 0, unit, 1.0)) ** 2, axis=0)
