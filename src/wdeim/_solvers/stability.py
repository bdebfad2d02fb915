"""Telling a step that is unstable from a solution that really grows.

A step gives a cheap estimate of |hλ| for the modes that are active, which depends on units and
so is only a suspicion. For members that finish under suspicion, the method's amplification matrix
is then compared with the true flow, at the state where the suspicion was strongest.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._backend.arrays import eps, filled, like, namespace
from .._backend.control import for_loop
from .._backend.linalg import conj, identity, real, solve_each, squared_lengths
from .._backend.members import choose, update_where, when_any
from .._backend.types import Array, Condition, Count, MaybeArray, Scalar
from .explicit import Method, Response
from .system import System, add, as_real, real_view

# Beyond this |hλ|, each of the methods is unstable for nearly all decaying modes.
_VIOLENT = 2.6
# A disturbance has passed once its response has fallen to this share.
_PASSED = 0.01
# An instability that shows in an output may amplify by 2, and is judged as if it had lasted this
# many steps at least. One that passes between two outputs may amplify by the second factor.
FEWEST_STEPS, _PASSING_GROWTH = 16, 100
# Watching every step would slow RK4 by a fifth. After the first ones, one in this many is watched.
_STRIDE = 7
# True growth by e⁴ in one step is missed by every method, by a factor of 1.5 or more.
_UNRESOLVED_GROWTH = 4.0
# The spectral radius is taken from this power of 2 of a matrix.
_SQUARINGS = 18
# The true flow is taken as this many steps of the trapezoidal rule, which is stable where it is.
_FLOW_STEPS = 8


class _Sighting(NamedTuple):
    """A suspicious step."""

    effect: Array  # squared
    estimate: Array  # of |hλ|, squared; all violent steps count alike
    state: Array
    time: Array
    step: Array
    shows: Array  # whether an output has come before the disturbance had passed


class Suspicion(NamedTuple):
    # The sum of the squared estimates of |hλ| over the suspicious steps, and the first one's time.
    exposure: Array
    since: Array
    strongest: _Sighting
    # Since when the steps have been violent without a break, or Inf; and whether that began
    # along a mode that does not grow.
    violent_since: Array
    unfounded: Array

    @classmethod
    def none(cls, a: Array, t: Array) -> Suspicion:
        zero, never = filled(a.shape[1], 0.0, as_real(a)), namespace(t).full_like(t, math.inf)
        no = filled(a.shape[1], False, a)
        return cls(zero, t, _Sighting(zero, zero, a, t, zero, no), never, no)

    def after(
        self,
        response: Response,
        t: Scalar,
        h: Scalar,
        a: Array,
        harmless: float,
        steps: Count,
        shows: Condition,
    ) -> Suspicion:
        """With the response of one more step, which stands for a number of `steps`."""
        xp, (cause, effect) = namespace(a), map(squared_lengths, response)
        # At rest the response is a rounding error, and its ratio means nothing.
        suspicious = (effect > harmless**2 * cause) & (effect > eps(a) ** 1.5 * squared_lengths(a))

        lingers = (self.exposure > 0) & (effect > _PASSED**2 * self.strongest.effect) & shows

        def noted() -> Suspicion:
            violent = suspicious & (effect > _VIOLENT**2 * cause)
            calm = ~violent & xp.isfinite(effect + cause)
            begins = violent & xp.isinf(self.violent_since)
            along = xp.sum(real(conj(response.cause) * response.effect), axis=0)
            estimate = xp.where(violent, _VIOLENT**2, effect / cause)
            time, step = xp.zeros_like(self.since) + t, xp.zeros_like(effect) + h
            here = _Sighting(effect, estimate, a, time, step, suspicious & shows)
            strongest = choose(suspicious & (effect > self.strongest.effect), here, self.strongest)
            return Suspicion(
                xp.where(suspicious, self.exposure + steps * estimate, self.exposure),
                xp.where(suspicious & (self.exposure == 0), t, self.since),
                strongest._replace(shows=strongest.shows | lingers),
                xp.where(begins, t, xp.where(calm, math.inf, self.violent_since)),
                xp.where(begins, 2 * along < xp.sqrt(cause) * xp.sqrt(effect), self.unfounded),
            )

        return when_any(
            suspicious | lingers | xp.isfinite(self.violent_since), noted, self, wait=False
        )

    def verdict(self, method: Method, system: System, finite: Array) -> tuple[Array, Array]:
        """Whose steps were unstable, and since when. `finite` tells who reached the end."""
        xp = namespace(finite)
        overflowed = ~finite & xp.isfinite(self.violent_since) & self.unfounded
        unstable = update_where(
            finite & (self.exposure > 0),
            lambda _, given: _is_unstable(method, *given),
            overflowed,
            (system, self.strongest, self.exposure),
            bulk=self.strongest.state.shape[0],
        )
        return unstable, xp.where(finite, self.since, self.violent_since)


def watched_steps(number: Count, total: int, substeps: int) -> tuple[Any, Any]:
    """How many steps this one stands for, or 0 if it is not watched; and if an output is near."""
    early, to_go = number < FEWEST_STEPS, substeps - 1 - number % substeps
    due = early | (number == total - 1) | (number % _STRIDE == 0)
    return due * (_STRIDE - early * (_STRIDE - 1)), to_go <= (_STRIDE - 1) * (1 - early)


class _Frozen:
    """The linear system that a step sees, with time in units of the step. States are matrices."""

    varies = False

    def __init__(self, linear: Array, jacobian: MaybeArray) -> None:
        self._linear, self._jacobian = linear, jacobian
        self.total = add(linear, jacobian)

    def rhs(self, t: Scalar, a: Array) -> Array:
        return self.total @ a

    def nonlinear_part(self, t: Scalar, a: Array) -> Array:
        return self._jacobian @ a

    def sources(self, t: Scalar) -> None:
        return None

    def matrices(self, t: Scalar) -> Array:
        return self._linear

    def magnitudes(self, t: Scalar) -> float:
        return 0.0


def _is_unstable(method: Method, system: System, worst: _Sighting, exposure: Array) -> Array:
    xp, h = namespace(worst.state), worst.step[:, None, None]
    system, a = real_view(system, worst.state), as_real(worst.state)
    t = worst.time + like(worst.step, worst.time) / 2
    jacobian = system.nonlinear_jacobian(t, a)
    frozen: Any = _Frozen(h * system.matrices(t), None if jacobian is None else h * jacobian)
    unit = xp.broadcast_to(identity(a.shape[0], a), frozen.total.shape)
    memory = method.first_memory(frozen, 0.0, 1.0, unit)
    amplification = method.prepare(frozen, 1.0)[0](lambda c: c, unit, memory)[0]
    half_step = frozen.total / (2 * _FLOW_STEPS)
    flow = solve_each(unit - half_step, unit + half_step)
    rates = _log_radius(xp.concat([amplification, flow]))
    computed, true = rates[: a.shape[1]], _FLOW_STEPS * rates[a.shape[1] :]
    excess, steps = computed - xp.where(true > 0, true, 0.0), exposure / worst.estimate
    shown = excess * xp.where(steps > FEWEST_STEPS, steps, FEWEST_STEPS) / math.log(2)
    damage = xp.where(worst.shows, shown, excess * steps / math.log(_PASSING_GROWTH))
    return ~((damage <= 1) & (true <= _UNRESOLVED_GROWTH))


def _log_radius(matrices: Array) -> Array:
    """The logarithm of the spectral radius. Not every backend has eigenvalues on its device."""
    xp = namespace(matrices)
    tiny = float(xp.finfo(matrices.dtype).smallest_normal)

    def square(_: Count, state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        power, total, weight = state
        size = xp.max(xp.abs(power), axis=(1, 2)) + tiny
        power = power / size[:, None, None]
        return power @ power, total + weight * xp.log(size), weight / 2

    start = matrices, filled(matrices.shape[0], 0.0, matrices), 1.0
    return for_loop(_SQUARINGS, square, start, on=matrices)[1]
