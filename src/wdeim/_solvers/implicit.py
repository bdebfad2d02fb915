"""Implicit steps whose length is given, so that their equations have to be solved."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._backend.arrays import Array, filled, namespace
from .._backend.autodiff import constant, implicit_root
from .._backend.linalg import largest_entries, times_each
from .._backend.members import update_where
from . import chord
from .chord import Goal, Kept
from .clock import Window, as_step
from .equation import Equation, invert_shifted, linearize, rounding, scales
from .newton import Newton
from .status import Status, flag
from .system import System
from .tableaux import Stage, Tableau, run_stages

# The error that a kept Jacobian may leave, relative to Newton's tolerance for the update.
_ERROR_LEFT = 1e-3
# An inverse is kept for steps that differ by up to this share from its own.
_STEP_MISMATCH = 0.02


class Memory(NamedTuple):
    slopes: tuple[Array, ...]
    kept: Kept | None
    status: Array


class ImplicitStepper:
    """Steps of one size, a scalar or (B,), for a real system."""

    def __init__(
        self, tableau: Tableau, system: System, size: Any, a: Array, newton: Newton
    ) -> None:
        self.tableau, self.system, self.size, self.newton = tableau, system, size, newton
        self.h = as_step(size, a)
        self.step = tableau.diagonal * self.h
        if system.is_linear:
            self.inverse, self.singular, _ = invert_shifted(system, self.step)

    def __call__(self, window: Window, t: Any, a: Array, memory: Memory) -> tuple[Array, Memory]:
        xp, kept, status = namespace(a), memory.kept, memory.status
        if kept is None:
            a, slopes, _ = self._stages(self._solve_linear, window, t, a, memory.slopes, None)
            status = flag(status, self.singular, Status.SINGULAR)
        else:
            fresh = (status == 0) & kept.is_stale(self.step, _STEP_MISMATCH)
            kept = kept.renewed(fresh, self._at_start(window, t, a), a, wait=self.newton.waits)
            goal, inverse = self._goal(kept, a, fresh), kept.at.inverse

            def solve(equation: Equation, stage: Stage, extra: tuple[Array, Array]) -> Any:
                z, status, wasted = self._solve(equation, stage, inverse, goal, extra[0])
                return z, (status, extra[1] + wasted)

            extra = status, kept.wasted
            a, slopes, (status, wasted) = self._stages(solve, window, t, a, memory.slopes, extra)
            kept = kept._replace(wasted=wasted)
        carried = tuple(slopes[j, ...] for j in range(-self.tableau.carried, 0))
        return xp.where(status == 0, a, xp.nan), Memory(carried, kept, status)

    def smoothly(self, window: Window, t: Any, a: Array, carried: tuple[Array, ...]) -> Any:
        """The state and the slopes of a step that keeps nothing, and is differentiated implicitly."""
        if self.system.is_linear:
            return self._stages(self._solve_linear, window, t, a, carried, None)[:2]
        xp, healthy = namespace(a), filled(a.shape[1], 0, a)
        at = constant(linearize(self._at_start(window, t, a), a))
        goal = self._goal(Kept(at, None, None), constant(a), healthy == 0)

        def solve(equation: Equation, stage: Stage, extra: None) -> tuple[Array, None]:
            def root(guess: Array) -> Array:
                z, status, _ = self._solve(
                    equation, stage._replace(guess=guess), at.inverse, goal, healthy
                )
                return xp.where(status == 0, z, xp.nan)

            return implicit_root(equation.residual, stage.guess, root), None

        return self._stages(solve, window, t, a, carried, None)[:2]

    def _at_start(self, window: Window, t: Any, a: Array) -> Equation:
        return Equation(self.system, window.at(t + self.size / 2), a, self.step)

    def _stages(
        self, solve: Any, window: Window, t: Any, a: Array, carried: Any, extra: Any
    ) -> Any:
        def with_slope(stage: Stage, extra: Any) -> tuple[Array, Array, Any]:
            equation = Equation(self.system, window.at(stage.time), stage.known, self.step)
            z, extra = solve(equation, stage, extra)
            return z, stage_slope(equation, z), extra

        return run_stages(self.tableau, with_slope, (t, self.size), a, self.h, carried, extra)

    def _solve_linear(self, equation: Equation, stage: Stage, extra: None) -> tuple[Array, None]:
        sources = self.system.sources(equation.t)
        known = stage.known if sources is None else stage.known + self.step * sources
        return times_each(self.inverse, known), None

    def _goal(self, kept: Kept, a: Array, fresh: Array) -> Goal:
        xp, size = namespace(a), largest_entries(a)
        # The reach of an unknown shrinks with the state.
        reach = kept.at.reach * xp.where(size < kept.at.size, size / kept.at.size, 1.0)
        allowed = _ERROR_LEFT * self.newton.relative(a) * scales(a, reach) + rounding(reach)
        return kept.goal(allowed, fresh, _ERROR_LEFT)

    def _solve(
        self, equation: Equation, stage: Stage, inverse: Array, goal: Goal, status: Array
    ) -> tuple[Array, Array, Array]:
        """The stage, the status, and the iterations that a better inverse might have saved."""
        xp, newton, healthy = namespace(status), self.newton, status == 0
        limit = min(chord.MAX_ITERATIONS, newton.iterations or chord.MAX_ITERATIONS)
        z, converged, wasted = chord.iterate(
            equation, stage.guess, inverse, lambda _: goal, healthy, limit=limit, wait=newton.waits
        )
        # Full Newton starts from the stage before, which is safer than the prediction.
        z, status = update_where(
            healthy & ~converged,
            lambda _, given: newton.solve(*given),
            (z, status),
            (equation, stage.previous),
            wait=newton.waits,
        )
        return z, status, xp.where(converged, wasted, z.shape[0] + 1)


def first_memory(tableau: Tableau, system: System, a: Array) -> Memory:
    slopes = (namespace(a).zeros_like(a),) * tableau.carried
    return Memory(slopes, None if system.is_linear else Kept.nothing(a), filled(a.shape[1], 0, a))


def stage_slope(equation: Equation, z: Array) -> Array:
    """rhs(z) by the stage's equation. Evaluating it would multiply z's error by the stiffness."""
    step = equation.step
    if getattr(step, "ndim", 0):
        step = namespace(step).where(step > 0, step, 1.0)
    return (z - equation.known) / step
