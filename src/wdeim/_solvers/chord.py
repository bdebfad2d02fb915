"""Newton's iteration with an inverse Jacobian that is kept from earlier stages and steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._backend.arrays import filled, namespace
from .._backend.linalg import largest_entries, times_each
from .._backend.members import repeat_while, update_where
from .._backend.types import Array, Condition, Count, Scalar
from .equation import Equation, Linearization, is_near_root, linearize

MAX_ITERATIONS = 6
# Slower contraction than this is no proof of convergence, and no better than a new Jacobian.
_SLOWEST_RATE = 0.5
# A residual that has halved and is within this many allowed errors needs no further proof.
_PLAUSIBLE_RESIDUAL = 300


class Wear(NamedTuple):
    """How well a kept inverse has served. Unlike the inverse, it changes from stage to stage."""

    step: Array  # the one in the inverse; 0 asks for a new inverse
    wasted: Array  # iterations that a new inverse might have saved

    def after(self, failed: Array, wasted: Array) -> Wear:
        xp = namespace(failed)
        return Wear(xp.where(failed, 0.0, self.step), self.wasted + xp.where(wasted > 0, wasted, 0))


class Kept(NamedTuple):
    """What each member keeps between steps."""

    at: Linearization
    wear: Wear

    @classmethod
    def nothing(cls, a: Array, *, judged: bool = True) -> Kept:
        size, batch = a.shape
        rows, zero = filled(a.shape, 0.0, a), filled(batch, 0.0, a)
        inverse = filled((batch, size, size), 0.0, a)
        at = Linearization(inverse, filled(batch, False, a), rows, rows, rows, zero)
        return cls(at if judged else Linearization(inverse), Wear(zero, filled(batch, 0, a)))

    def is_stale(self, step: Scalar, mismatch: float, if_slow: Condition = True) -> Array:
        """Who needs a new inverse. Inverting costs about as much as k iterations."""
        unfit = abs(self.wear.step - step) > mismatch * step
        return unfit | (if_slow & (self.wear.wasted > self.at.inverse.shape[-1]))

    def renewed(
        self, needed: Array, equation: Equation, z: Array, *, judged: bool = True, wait: bool = True
    ) -> Kept:
        def renew(old: Kept, given: tuple[Equation, Array]) -> Kept:
            step, wasted = map(namespace(needed).zeros_like, old.wear)
            return Kept(linearize(*given, judged=judged), Wear(step + given[0].step, wasted))

        return update_where(needed, renew, self, (equation, z), wait=wait)


class _State(NamedTuple):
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
    """The last iterates, who has converged, and how many iterations beyond two each took.

    `allowed_at` gives the error (k or 1, B) that may be left, from the first iterate. The
    first two updates can suggest a faster contraction than follows; `least_rate` bounds it.
    """
    xp, residual = namespace(guess), equation.residual(guess)
    update = times_each(inverse, residual)
    z = guess - update
    allowed, slack = allowed_at(z), xp.abs(residual)
    slack *= 0.5
    slack = xp.minimum(slack, _PLAUSIBLE_RESIDUAL * allowed)
    slack += allowed
    given = equation, inverse, allowed, slack

    def once(state: _State, given: tuple[Equation, Array, Array, Array]) -> _State:
        equation, inverse, allowed, slack = given
        residual = equation.residual(state.z)
        update = times_each(inverse, residual)
        size = _size(update, allowed)
        rate = size / state.size
        contracting = rate < _SLOWEST_RATE
        left = size * xp.where(rate > least_rate, rate / (1 - rate), least_rate)
        small = (size <= 1) | (contracting & (left <= 1))
        # While the iteration contracts, going on is cheaper than a probe.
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
        return _State(state.z - update, size, state.iterations + 1, converged, active)

    def for_the_active(_: Count, state: _State) -> _State:
        return update_where(state.active, once, state, given, costly=False, wait=wait)

    size, count = _size(update, allowed), filled(active.shape[0], -1, guess)
    state = once(_State(z, size, count, active, active), given)
    state = repeat_while(lambda state: state.active, for_the_active, state, limit - 2, wait=wait)
    return state.z, state.converged, state.iterations


def _size(update: Array, allowed: Array) -> Array:
    if allowed.shape[0] == 1:
        return largest_entries(update) / allowed[0, :]
    return largest_entries(update / allowed)
