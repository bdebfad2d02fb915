"""One-step methods. Each takes the dynamics and a step size, and gives a function (t, a) → a."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._backend.arrays import Array
from .._backend.linalg import identity, solve_each
from .._solvers.newton import Newton
from .dynamics import Dynamics

Step = Callable[[Any, Array], Array]
# The diagonal entry that makes the two-stage methods L-stable.
_GAMMA = 1 - 0.5**0.5


def rk4(dynamics: Dynamics, h: Any, newton: Newton) -> Step:
    def step(t: Any, a: Array) -> Array:
        k1 = dynamics.rhs(t, a)
        k2 = dynamics.rhs(t + h / 2, a + (h / 2) * k1)
        k3 = dynamics.rhs(t + h / 2, a + (h / 2) * k2)
        k4 = dynamics.rhs(t + h, a + h * k3)
        return a + (h / 6) * (k1 + 2 * (k2 + k3) + k4)

    return step


def implicit_euler(dynamics: Dynamics, h: Any, newton: Newton) -> Step:
    return lambda t, a: _implicit_stage(dynamics, newton, t + h, h, a, a)


def sdirk2(dynamics: Dynamics, h: Any, newton: Newton) -> Step:
    """Alexander's stiffly accurate method of order 2."""

    def step(t: Any, a: Array) -> Array:
        stage = _implicit_stage(dynamics, newton, t + _GAMMA * h, _GAMMA * h, a, a)
        known = a + ((1 - _GAMMA) / _GAMMA) * (stage - a)
        return _implicit_stage(dynamics, newton, t + h, _GAMMA * h, known, stage)

    return step


def semi_implicit(dynamics: Dynamics, h: Any, newton: Newton) -> Step:
    """The (2,2,2) scheme of Ascher, Ruuth and Spiteri: A(μ) implicit, all the rest explicit."""
    xp, matrices = dynamics.xp, dynamics.matrices()
    unit = xp.broadcast_to(identity(matrices.shape[-1], matrices), matrices.shape)
    inverses = solve_each(unit - (_GAMMA * h) * matrices, unit)
    delta = 1 - 1 / (2 * _GAMMA)

    def solve(b: Array) -> Array:
        if inverses.shape[0] == 1:
            return inverses[0, ...] @ b
        return (inverses @ b.T[:, :, None])[:, :, 0].T

    def explicit(t: Any, a: Array) -> Array:
        values = dynamics.explicit_part(t, a)
        return xp.zeros_like(a) if values is None else h * values

    def step(t: Any, a: Array) -> Array:
        first = explicit(t, a)
        known = a + _GAMMA * first
        stage = solve(known)
        second = explicit(t + _GAMMA * h, stage)
        implicit = ((1 - _GAMMA) / _GAMMA) * (stage - known)
        return solve(a + delta * first + (1 - delta) * second + implicit)

    return step


def _implicit_stage(
    dynamics: Dynamics, newton: Newton, t: Any, step: Any, known: Array, guess: Array
) -> Array:
    """Solve z = known + step·rhs(t, z)."""
    return newton.solve(
        lambda z: z - known - step * dynamics.rhs(t, z),
        lambda z: dynamics.shifted_jacobian(t, z, step),
        guess,
    )


STEPPERS = {method.__name__: method for method in (rk4, implicit_euler, sdirk2, semi_implicit)}
USES_NEWTON = ("implicit_euler", "sdirk2")
