"""Fixed steps of diagonally implicit Runge–Kutta (DIRK) methods.

A step cannot be shortened, so each stage has to be solved: by the chord method from an extrapolated
predictor, and where that fails, by damped Newton.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import eps, filled, like, namespace
from .._backend.autodiff import constant, implicit_root
from .._backend.control import put
from .._backend.linalg import largest_entries, times_each
from .._backend.members import update_where, when_any
from .._backend.types import Array, Count, Scalar, present
from . import chord
from .chord import CachedJacobian, Reuse
from .clock import Window, as_step
from .equation import Equation, Linearization, invert_shifted, linearize, rounding, scales
from .newton import Newton
from .status import Status, flag
from .system import System, differential
from .tableaux import Extra, Stage, Tableau, combine, run_stages

# The error that the chord method may leave, relative to Newton's tolerance for the update.
_ERROR_LEFT = 1e-3
# In a smooth run it may be this share of a step's change instead, if within the tolerance.
_SHARE_OF_CHANGE = 3e-8
# Solving for each small high mode to its own relative accuracy would cost an iteration. So small
# unknowns may lose this share of the digits.
_DIGITS_SPARED = 1 / 6
# An inverse is kept for steps that differ by up to this share from its own.
_STEP_MISMATCH = 0.02
# Every so many steps, all slowly converging inverses are renewed, and the allowed errors updated.
_STEPS_PER_REVIEW = 8
# The predictor: weights of cubic extrapolation from the last four steps, the oldest first; and the
# relative error beyond which it is not used.
_EXTRAPOLATION, _GOOD_PREDICTION = (-1.0, 4.0, -6.0, 4.0), 0.25


class Memory(NamedTuple):
    status: Array
    steps: Count = 0
    # The rest is None for a linear system with one inverse for all steps.
    cached: CachedJacobian | None = None
    allowed: Array | None = None
    # The increments of the stages in the last four steps, as a ring buffer (4, stages, k, B).
    history: Array | None = None
    # The size of the last change, if the history would have predicted it; else 0. A prediction
    # that is poor could lead to another root.
    smooth_change: Array | None = None
    # The largest size of each unknown so far.
    peak: Array | None = None


class _StageInputs(NamedTuple):
    """The predictor and the allowed errors that all stages of a step share; see `Memory`."""

    inverse: Array
    allowed: Array
    peak: Array


class ImplicitStepper:
    """Steps of one size, a scalar or (B,), for a real system."""

    def __init__(
        self, tableau: Tableau, system: System, size: Scalar, a: Array, newton: Newton
    ) -> None:
        self.tableau, self.system, self.size, self.newton = tableau, system, size, newton
        self.h = as_step(size, a)
        self.step = tableau.diagonal * self.h
        if has_one_inverse(system):
            self.inverse, self.singular = invert_shifted(
                system, 0.0, self.step, system.differential_mask
            )
        else:
            # Row n is for the step that overwrites slot n of the ring buffer.
            turns = [np.roll(_EXTRAPOLATION, n) for n in range(len(_EXTRAPOLATION))]
            self._weights = like(np.array(turns), a)

    def __call__(self, window: Window, t: Scalar, a: Array, memory: Memory) -> tuple[Array, Memory]:
        xp = namespace(a)
        status, steps, cached, *optional = memory
        if cached is None:
            a = self._stages(self._solve_linear, window, t, a, None, None)[0]
            return a, Memory(flag(status, self.singular, Status.SINGULAR))
        allowed, history, smooth_change, peak = map(present, optional)
        review, wait = steps % _STEPS_PER_REVIEW == 0, self.newton.waits
        fresh = (status == 0) & cached.is_stale(self.step, _STEP_MISMATCH, review)
        cached = cached.renewed(fresh, self._at_start(window, t, a), a, wait=wait)
        # In a smooth run the sizes change slowly.
        outdated = review | fresh | (smooth_change == 0)
        allowed = update_where(
            outdated & (status == 0),
            lambda _, given: self._allowed(*given),
            allowed,
            # The inverses are not needed here, and would be costly to gather.
            (cached.at._replace(inverse=None), a, smooth_change),  # type: ignore[arg-type]
            wait=wait,
        )
        peak = when_any(
            outdated, lambda: xp.where(outdated, xp.maximum(peak, xp.abs(a)), peak), peak, wait=wait
        )
        turn = steps % len(_EXTRAPOLATION)
        expected = combine(self._weights[turn, :], history)
        leaps = xp.where(smooth_change > 0, expected, 0.0)
        inputs = _StageInputs(cached.at.inverse, allowed, peak)

        def solve(
            equation: Equation, stage: Stage, extra: tuple[Array, Reuse, Array]
        ) -> tuple[Array, Any]:
            status, reuse, history = extra
            guess = stage.previous + leaps[stage.number, ...]
            z, status, trouble = self._solve(equation, stage._replace(guess=guess), inputs, status)
            history = put(history, (turn, stage.number, ...), z - stage.previous)
            return z, (status, reuse.after(*trouble), history)

        extra = status, cached.reuse, history
        a, _, (status, reuse, history) = self._stages(solve, window, t, a, None, extra)
        found = history[turn, -1, ...]
        change, miss = largest_entries(found), largest_entries(found - expected[-1, ...])
        change = xp.where(miss <= _GOOD_PREDICTION * change, change, 0.0)
        return a, Memory(
            status, steps + 1, CachedJacobian(cached.at, reuse), allowed, history, change, peak
        )

    def smoothly(
        self, window: Window, t: Scalar, a: Array, earlier: Array, carried: Array | None = None
    ) -> tuple[Array, Array]:
        """The state and stage derivatives of a step for JAX to differentiate, by the implicit
        function theorem. It caches no Jacobian."""
        if has_one_inverse(self.system):
            return self._stages(self._solve_linear, window, t, a, carried, None)[:2]
        xp, healthy = namespace(a), filled(a.shape[1], 0, a)
        at = constant(linearize(self._at_start(window, t, a), a))
        allowed = self._allowed(at, constant(a), filled(a.shape[1], 0.0, a))
        inputs = _StageInputs(at.inverse, allowed, xp.abs(constant(a)) + earlier)

        def solve(equation: Equation, stage: Stage, extra: None) -> tuple[Array, None]:
            def root(guess: Array) -> Array:
                z, status, _ = self._solve(equation, stage._replace(guess=guess), inputs, healthy)
                return xp.where(status == 0, z, xp.nan)

            return implicit_root(equation.residual, stage.guess, root), None

        return self._stages(solve, window, t, a, carried, None)[:2]

    def _at_start(self, window: Window, t: Scalar, a: Array) -> Equation:
        return Equation(self.system, window.at(t + self.size / 2), a, self.step)

    def _stages(
        self,
        solve: Callable[[Equation, Stage, Extra], tuple[Array, Extra]],
        window: Window,
        t: Scalar,
        a: Array,
        carried: Array | None,
        extra: Extra,
    ) -> tuple[Array, Array, Extra]:
        def with_slope(stage: Stage, extra: Extra) -> tuple[Array, Array, Extra]:
            equation = Equation(self.system, window.at(stage.time), stage.known, self.step)
            z, extra = solve(equation, stage, extra)
            return z, stage_slope(equation, z), extra

        start = t, self.size
        z, slopes, extra = run_stages(self.tableau, with_slope, start, a, self.h, carried, extra)
        return 2 * z - a if self.tableau.extrapolates else z, slopes, extra

    def _solve_linear(self, equation: Equation, stage: Stage, extra: None) -> tuple[Array, None]:
        sources, known = self.system.sources(equation.t), differential(self.system, stage.known)
        known = known if sources is None else known + self.step * sources
        return times_each(self.inverse, known), None

    def _allowed(self, at: Linearization, a: Array, smooth_change: Array) -> Array:
        xp, size = namespace(a), largest_entries(a)
        # The componentwise condition number, `reach`, shrinks with the state.
        shrunk = xp.where(size < at.size, size / at.size, 1.0)
        scale = xp.minimum(eps(a) ** -_DIGITS_SPARED * scales(a, shrunk * at.reach), size)
        tolerance, share = self.newton.relative(a), _SHARE_OF_CHANGE * smooth_change / size
        share = xp.where(share > _ERROR_LEFT * tolerance, share, _ERROR_LEFT * tolerance)
        noise = rounding(shrunk * at.lasting_reach) + float(xp.finfo(a.dtype).smallest_normal)
        return xp.where(share < tolerance, share, tolerance) * scale + noise

    def _solve(
        self, equation: Equation, stage: Stage, inputs: _StageInputs, status: Array
    ) -> tuple[Array, Array, tuple[Array, Array]]:
        """The stage, the status, and the arguments of `Reuse.after`."""
        newton, healthy = self.newton, status == 0
        limit = min(chord.MAX_ITERATIONS, newton.iterations or chord.MAX_ITERATIONS)
        z, converged, wasted = chord.iterate(
            equation,
            stage.guess,
            inputs.inverse,
            lambda _: inputs.allowed,
            _ERROR_LEFT,
            healthy,
            limit=limit,
            wait=newton.waits,
        )
        # Full Newton starts from the stage before, which is safer than the prediction.
        z, status = update_where(
            healthy & ~converged,
            lambda _, given: newton.solve(*given[:2], earlier=given[2]),
            (z, status),
            (equation, stage.previous, inputs.peak),
            wait=newton.waits,
        )
        return z, status, (healthy & ~converged, wasted)


def first_memory(tableau: Tableau, system: System, a: Array) -> Memory:
    status, zeros = filled(a.shape[1], 0, a), filled(a.shape, 0.0, a)
    if has_one_inverse(system) or system.tall_mass is not None:
        return Memory(status)
    history = filled((len(_EXTRAPOLATION), len(tableau.rows), *a.shape), 0.0, a)
    return Memory(status, 0, CachedJacobian.nothing(a), zeros, history, zeros[0, :], zeros)


def has_one_inverse(system: System) -> bool:
    return system.is_linear and not system.varies


def stage_slope(equation: Equation, z: Array) -> Array:
    """rhs(z) by the stage's equation. Evaluating it would multiply z's error by the stiffness."""
    step = equation.step
    if getattr(step, "ndim", 0):
        step = namespace(step).where(step > 0, step, 1.0)
    slope = z - equation.known
    slope *= 1 / step
    return slope
