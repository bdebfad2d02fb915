"""Detecting unstable fixed steps, and telling them from a solution that really grows.

Each step gives a cheap estimate of |hλ| for the excited modes. That depends on units, and so only
raises a suspicion. For members that finish under suspicion, the spectral radius of the method's
amplification matrix is compared with that of the exact flow. This is done at the state where the
estimate was largest, and at one on the way there, for an instability can grow until the nonlinear
terms stop it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._backend.arrays import eps, filled, like, namespace
from .._backend.control import for_loop
from .._backend.linalg import conj, identity, real, solve_each, squared_lengths
from .._backend.members import choose, update_where, when_any
from .._backend.types import Array, Condition, Count, Scalar
from .explicit import Response
from .methods import Explicit
from .system import System, add, as_real, real_view

# Beyond this |hλ| a step is called violent: each method is unstable for nearly all decaying modes.
_VIOLENT = 2.6
# A disturbance has died out once the change of h·f has fallen to this share of its peak.
_PASSED = 0.01
# The amplification that is tolerated. If an output falls within the disturbance, it is the first
# factor, taken over at least the given number of steps. If none does, it is the second factor.
FEWEST_STEPS, _PASSING_GROWTH = 16, 100
# The state is recorded each time that a disturbance has grown by this factor.
_MILESTONE = 8
# Checking every step would slow RK4 by a fifth. After the first ones, one in this many is checked.
_STRIDE = 7
# No method resolves true growth by e⁴ in one step: each is off by a factor of 1.5 or more.
_UNRESOLVED_GROWTH = 4.0
# The spectral radius is estimated from the norm of a matrix that is squared this many times.
_SQUARINGS = 18
# The exact flow is approximated by this many steps of the trapezoidal rule, which is A-stable.
_FLOW_STEPS = 8


class _SuspectStep(NamedTuple):
    """A step whose estimate of |hλ| was large, and the state at which it was taken."""

    effect: Array  # squared
    estimate: Array  # of |hλ|, squared; all violent steps count alike
    state: Array
    time: Array
    step: Array
    exposure: Array  # that of the `Suspicion` before it


class Suspicion(NamedTuple):
    # The sum of the squared estimates of |hλ| over the suspicious steps, and the first one's time.
    exposure: Array
    since: Array
    strongest: _SuspectStep
    shows: Array  # whether an output has come before its disturbance had passed
    # The last two steps at which the disturbance had grown by `_MILESTONE`.
    latest: _SuspectStep
    earlier: _SuspectStep
    # Since when the steps have been violent without a break, or Inf; and whether that began
    # along a mode that does not grow.
    violent_since: Array
    unfounded: Array

    @classmethod
    def none(cls, a: Array, t: Array) -> Suspicion:
        zero, never = filled(a.shape[1], 0.0, as_real(a)), namespace(t).full_like(t, math.inf)
        no = filled(a.shape[1], False, a)
        unseen = _SuspectStep(zero, zero, a, t, zero, zero)
        return cls(zero, t, unseen, no, unseen, unseen, never, no)

    def with_rest(self, start: Array, end: Array, h: Scalar, steps: int) -> Suspicion:
        """Suspect all steps of a member whose state has not moved; `h` is the longest of them.
        No mode is excited in such a state, but all can be in its derivatives."""
        xp, zero = namespace(end), namespace(end).zeros_like(self.exposure)
        rests = squared_lengths(end - start) <= eps(end) ** 1.5 * squared_lengths(start)
        here = _SuspectStep(zero, zero + 1, end, self.since, zero + h, zero)
        doubt = self._replace(exposure=zero + steps, strongest=here, shows=xp.ones_like(rests))
        return choose(rests & (self.exposure == 0), doubt, self)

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
        """Updated with one more checked step, which stands for a number of `steps`."""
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
            here = _SuspectStep(effect, estimate, a, time, step, self.exposure)
            stronger = suspicious & (effect > self.strongest.effect)
            grown = suspicious & (effect > _MILESTONE**2 * self.latest.effect)
            return Suspicion(
                xp.where(suspicious, self.exposure + steps * estimate, self.exposure),
                xp.where(suspicious & (self.exposure == 0), t, self.since),
                choose(stronger, here, self.strongest),
                xp.where(stronger, stronger & shows, self.shows) | lingers,
                *choose(grown, (here, self.latest), (self.latest, self.earlier)),
                xp.where(begins, t, xp.where(calm, math.inf, self.violent_since)),
                xp.where(begins, 2 * along < xp.sqrt(cause) * xp.sqrt(effect), self.unfounded),
            )

        return when_any(
            suspicious | lingers | xp.isfinite(self.violent_since), noted, self, wait=False
        )

    def verdict(self, method: Explicit, system: System, finite: Array) -> tuple[Array, Array]:
        """The mask of members whose steps were unstable, and since when. `finite` marks those
        that reached the end."""
        xp = namespace(finite)
        overflowed = ~finite & xp.isfinite(self.violent_since) & self.unfounded
        unstable = update_where(
            finite & (self.exposure > 0),
            lambda _, given: _is_unstable(method, *given),
            overflowed,
            (system, self),
            bulk=self.strongest.state.shape[0],
        )
        return unstable, xp.where(finite, self.since, self.violent_since)


def watched_steps(number: Count, total: int, substeps: int) -> tuple[Any, Any]:
    """How many steps this one stands for, or 0 if it is not checked; and whether an output is
    near."""
    early, to_go = number < FEWEST_STEPS, substeps - 1 - number % substeps
    due = early | (number == total - 1) | (number % _STRIDE == 0)
    return due * (_STRIDE - early * (_STRIDE - 1)), to_go <= (_STRIDE - 1) * (1 - early)


class _Linearized:
    """The linearized system, with time in units of the step. A step of the identity matrix gives
    the method's amplification matrix."""

    varies = False

    def __init__(self, linear: Array, jacobian: Array | None) -> None:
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


def _is_unstable(method: Explicit, system: System, seen: Suspicion) -> Array:
    xp, worst, earlier = namespace(seen.exposure), seen.strongest, seen.earlier
    limit = xp.where(
        seen.shows, math.log(2), xp.full_like(seen.exposure, math.log(_PASSING_GROWTH))
    )
    whole = seen.exposure / worst.estimate
    whole = xp.where(seen.shows & (whole < FEWEST_STEPS), float(FEWEST_STEPS), whole)
    growing = (seen.latest.exposure - earlier.exposure) / earlier.estimate

    def judge(number: Count, unstable: Array) -> Array:
        first = (seen.exposure > 0) & (number == 0)
        sighting, steps = choose(first, (worst, whole), (earlier, growing))
        asked = first | ((earlier.effect > 0) & ~unstable)

        def judged() -> Array:
            excess, true = _excess_growth(method, system, sighting)
            harmless = (excess * steps <= limit) & (true <= _UNRESOLVED_GROWTH)
            return unstable | (asked & ~harmless)

        return when_any(asked, judged, unstable)

    return for_loop(2, judge, xp.zeros_like(seen.shows), on=seen.exposure)


def _excess_growth(method: Explicit, system: System, at: _SuspectStep) -> tuple[Array, Array]:
    """The logarithms of the method's amplification over the exact one, and of the exact one."""
    xp, h = namespace(at.state), at.step[:, None, None]
    system, a = real_view(system, at.state), as_real(at.state)
    t = at.time + like(at.step, at.time) / 2
    jacobian = system.nonlinear_jacobian(t, a)
    frozen: Any = _Linearized(h * system.matrices(t), None if jacobian is None else h * jacobian)
    unit = xp.broadcast_to(identity(a.shape[0], a), frozen.total.shape)
    memory = method.first_memory(frozen, 0.0, 1.0, unit)
    amplification = method.prepare(frozen, 1.0)[0](lambda c: c, unit, memory)[0]
    half_step = frozen.total / (2 * _FLOW_STEPS)
    flow = solve_each(unit - half_step, unit + half_step)
    rates = _log_radius(xp.concat([amplification, flow]))
    computed, true = rates[: a.shape[1]], _FLOW_STEPS * rates[a.shape[1] :]
    return computed - xp.where(true > 0, true, 0.0), true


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
