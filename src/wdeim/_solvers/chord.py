"""The chord method (simplified Newton): one inverse Jacobian serves many stages and steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._backend.arrays import filled, namespace
from .._backend.linalg import largest_entries, times_each
from .._backend.members import repeat_while, update_where
from .._backend.types import Array, Condition, Count, Scalar
from .equation import Equation, Linearization, is_near_root, linearize

MAX_ITERATIONS = 6
# A contraction rate above this does not prove convergence, and calls for a new Jacobian.
_SLOWEST_RATE = 0.5
# A residual that has halved, and is within this many times the allowed error, counts as converged.
_PLAUSIBLE_RESIDUAL = 300


class Reuse(NamedTuple):
    """How well the cached inverse has served, which decides when it is renewed."""

    step: Array  # the step size that it was formed with; 0 asks for a new inverse
    wasted: Array  # iterations that a new inverse might have saved

    def after(self, failed: Array, wasted: Array) -> Reuse:
        xp = namespace(failed)
        return Reuse(
            xp.where(failed, 0.0, self.step), self.wasted + xp.where(wasted > 0, wasted, 0)
        )


class CachedJacobian(NamedTuple):
    """Each member's inverse iteration matrix, which is kept from step to step."""

    at: Linearization
    reuse: Reuse

    @classmethod
    def nothing(cls, a: Array, *, judged: bool = True) -> CachedJacobian:
        size, batch = a.shape
        rows, zero = filled(a.shape, 0.0, a), filled(batch, 0.0, a)
        inverse = filled((batch, size, size), 0.0, a)
        at = Linearization(inverse, filled(batch, False, a), rows, rows, rows, zero)
        return cls(at if judged else Linearization(inverse), Reuse(zero, filled(batch, 0, a)))

    def is_stale(self, step: Scalar, mismatch: float, if_slow: Condition = True) -> Array:
        """The mask of members that need a new inverse. One costs about as much as k iterations."""
        unfit = abs(self.reuse.step - step) > mismatch * step
        return unfit | (if_slow & (self.reuse.wasted > self.at.inverse.shape[-1]))

    def renewed(
        self, needed: Array, equation: Equation, z: Array, *, judged: bool = True, wait: bool = True
    ) -> CachedJacobian:
        def renew(old: CachedJacobian, given: tuple[Equation, Array]) -> CachedJacobian:
            step, wasted = map(namespace(needed).zeros_like, old.reuse)
            return CachedJacobian(
                linearize(*given, judged=judged), Reuse(step + given[0].step, wasted)
            )

        return update_where(needed, renew, self, (equation, z), wait=wait)


class _ChordState(NamedTuple):
    z: Array
    size: Array  # of the last update, weighted
    iterations: Array
    converged: Array
    active: Array


def iterate(
    equation: Equation,
    guess: Array,
    inverse: Array,
    allowed_at: Callable[[Array], Array],
    least_rate: float,
    active: Array,
    *,
    limit: int = MAX_ITERATIONS,
    wait: bool = True,
) -> tuple[Array, Array, Array]:
    """The last iterates, the mask of converged members, and their iterations beyond two.

    `allowed_at(z)` gives the error (k or 1, B) that may be left, for the first iterate z. The first
    two updates can suggest a faster contraction than follows, so `least_rate` bounds it below.
    """
    xp, residual = namespace(guess), equation.residual(guess)
    update = times_each(inverse, residual)
    z = guess - update
    allowed, slack = allowed_at(z), xp.abs(residual)
    slack *= 0.5
    slack = xp.minimum(slack, _PLAUSIBLE_RESIDUAL * allowed)
    slack += allowed
    given = equation, inverse, allowed, slack

    def once(state: _ChordState, given: tuple[Equation, Array, Array, Array]) -> _ChordState:
        equation, inverse, allowed, slack = given
        residual = equation.residual(state.z)
        update = times_each(inverse, residual)
        size = _size(update, allowed)
        rate = size / state.size
        contracting = rate < _SLOWEST_RATE
        left = size * xp.where(rate > least_rate, rate / (1 - rate), least_rate)
        small = (size <= 1) | (contracting & (left <= 1))
        # While the iteration contracts, one more update is cheaper than `is_near_root`.
        converged = is_near_root(
            equation,
            state.z,
            residual,
            slack,
            update,
            size,
            state.active & small,
            probed=~contracting,
            wait=wait,
        )
        active = state.active & ~converged & (contracting | small)
        return _ChordState(state.z - update, size, state.iterations + 1, converged, active)

    def for_the_active(_: Count, state: _ChordState) -> _ChordState:
        return update_where(state.active, once, state, given, costly=False, wait=wait)

    size, count = _size(update, allowed), filled(active.shape[0], -1, guess)
    state = once(_ChordState(z, size, count, active, active), given)
    state = repeat_while(lambda state: state.active, for_the_active, state, limit - 2, wait=wait)
    return state.z, state.converged, state.iterations


def _size(update: Array, allowed: Array) -> Array:
    if allowed.shape[0] == 1:
        return largest_entries(update) / allowed[0, :]
    return largest_entries(update / allowed)
