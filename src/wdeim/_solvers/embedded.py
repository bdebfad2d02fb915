"""The stages of one step of an embedded Runge–Kutta pair, for each member with its own length."""

from __future__ import annotations

from typing import NamedTuple

from .._backend.arrays import like, namespace
from .._backend.autodiff import constant, implicit_root
from .._backend.linalg import largest_entries
from .._backend.types import Array
from . import chord
from .chord import CachedJacobian, Reuse
from .clock import Window
from .control import StepSettings
from .dense import Span
from .equation import Equation
from .implicit import stage_slope
from .system import System, differential
from .tableaux import Stage, Tableau, run_stages

# Newton may leave this share of the tolerance, and its contraction rate is taken as at least this.
_NEWTON_SHARE, _NEWTON_RATE = 0.2, 0.05
# An inverse is kept for steps that differ by up to this share from its own.
_STEP_MISMATCH = 0.3
# The same limit for a DAE, where Newton tolerates an old inverse far less.
_ALGEBRAIC_MISMATCH = 0.02


class StepStart(NamedTuple):
    """A step that is yet to be taken. Times count from the start of the run."""

    a: Array
    slope: Array
    t: Array
    end: Array
    window: Window  # between the breakpoints around it
    peak: Array  # the largest size of the state so far


def explicit_step(
    tableau: Tableau, system: System, settings: StepSettings, start: StepStart
) -> tuple[Span, Array]:
    """The step, and the state of its last stage but one, which stiffness detection needs."""
    a, slope, t, end, window, _ = start

    def evaluate(stage: Stage, _: Array) -> tuple[Array, Array, Array]:
        return stage.known, system.rhs(window.at(stage.time), stage.known), stage.previous

    times = settings.clock.times[0] + t, end - t
    result, slopes, before = run_stages(tableau, evaluate, times, a, like(end - t, a), slope, a)
    return Span(t, end, a, result, slopes), before


def renewed(
    tableau: Tableau,
    system: System,
    settings: StepSettings,
    start: StepStart,
    cached: CachedJacobian,
    running: Array,
) -> CachedJacobian:
    """The cached Jacobians, formed anew for the members whose own is stale or for another step
    size."""
    equation = first_equation(tableau, system, settings, start)
    mismatch = _STEP_MISMATCH if system.differential_mask is None else _ALGEBRAIC_MISMATCH
    stale = running & cached.is_stale(equation.step, mismatch)
    return cached.renewed(stale, equation, start.a, judged=False)


def first_equation(
    tableau: Tableau, system: System, settings: StepSettings, start: StepStart
) -> Equation:
    """The equation whose Jacobian serves all stages of an implicit step."""
    step = tableau.diagonal * like(start.end - start.t, start.a)
    return Equation(system, start.window.at(settings.clock.times[0] + start.t), start.a, step)


def implicit_step(
    tableau: Tableau,
    system: System,
    settings: StepSettings,
    start: StepStart,
    cached: CachedJacobian,
    running: Array,
    frozen: System | None = None,
) -> tuple[Span, Array, Reuse]:
    """An ESDIRK step by the chord method, the mask of converged members, and the reuse
    statistics.

    With `frozen`, the system as a constant, the stages can be differentiated: by the implicit
    function theorem, and not through the iteration.
    """
    a, slope, t, end, window, peak = start
    h = like(end - t, a)
    step = tableau.diagonal * h

    def allowed(z: Array) -> Array:
        tolerances = settings.tolerances(peak, differential(system, z), share=_NEWTON_SHARE)
        if system.differential_mask is None:
            return tolerances
        # An algebraic unknown acts on the others multiplied by h, so its rounding error grows as
        # 1/h.
        steps = like(settings.clock.elapsed[-1], z) / h
        own = steps * (settings.rtol * largest_entries(z) + tolerances)
        return namespace(z).where(system.differential_mask > 0, tolerances, constant(own))

    def solve(stage: Stage, extra: tuple[Array, Reuse]) -> tuple[Array, Array, tuple[Array, Reuse]]:
        equation, (active, reuse) = (
            Equation(system, window.at(stage.time), stage.known, step),
            extra,
        )
        iterated, guess = equation, stage.guess
        if frozen is not None:
            iterated, guess = Equation(frozen, *constant(equation[1:])), constant(guess)
        z, converged, wasted = chord.iterate(
            iterated, guess, cached.at.inverse, allowed, _NEWTON_RATE, active
        )
        if frozen is not None:
            z = implicit_root(equation.residual, constant(z), lambda root: root)
        return z, stage_slope(equation, z), (converged, reuse.after(active & ~converged, wasted))

    times = settings.clock.times[0] + t, end - t
    result, slopes, (solved, reuse) = run_stages(
        tableau, solve, times, a, h, slope, (running, cached.reuse)
    )
    return Span(t, end, a, result, slopes), solved, reuse
