"""Least-squares Petrov–Galerkin (LSPG): implicit stages and steady states by Gauss–Newton.

Carlberg, Bou-Mosleh and Farhat, "Efficient non-linear model reduction via a least-squares
Petrov–Galerkin projection and compressive tensor approximations".
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend.arrays import eps, filled, like, namespace
from .._backend.autodiff import implicit_root
from .._backend.linalg import largest_entries, solve_each, squared_lengths, times_each
from .._backend.members import choose, repeat_while, update_where, when_any
from .._backend.types import Array, Count, Scalar, present
from .clock import Window, as_step
from .equation import Equation, rounding
from .implicit import Memory
from .newton import Newton
from .status import Status, flag
from .system import System, add
from .tableaux import Extra, Stage, Tableau, run_stages

_MAX_ITERATIONS = 100
# Armijo's condition: a step has to gain this share of what its linearization predicts.
_LEAST_GAIN = 0.1
# At a kink the iteration stalls. That is a minimum if no more than this share of the residual's
# norm lies in the range of the Jacobian.
_STALLED_SHARE = 0.1
# The normal equations are singular if their inverse is within this factor of 1/eps.
_SINGULAR_WITHIN = 20


class Residual(NamedTuple):
    """inertia·(M(z − known) + load) − step·rhs(t, z), with the `tall_mass` M of the system."""

    equation: Equation
    load: Array | None = None

    def __call__(self, z: Array) -> Array:
        system, t, known, step, _ = self.equation
        return self._inert(add(times_each(self._mass, z - known), self.load)) - step * system.rhs(
            t, z
        )

    def jacobian(self, z: Array) -> Array:
        """(B, n, k)."""
        system, t, _, step, inertia = self.equation
        mass = self._mass if inertia is None else inertia[:, None, None] * self._mass
        jacobian = mass - step * add(system.nonlinear_jacobian(t, z), system.matrices(t))
        return namespace(z).broadcast_to(jacobian, (z.shape[1], *jacobian.shape[1:]))

    def gradient(self, z: Array) -> Array:
        return times_each(self.jacobian(z).mT, self(z))

    def size_of_terms(self, z: Array) -> Array:
        system, t, known, step, _ = self.equation
        forces = times_each(system.magnitudes(t), abs(z)) + system.term_sizes(t, z)
        return _lengths(
            self._inert(times_each(abs(self._mass), abs(z) + abs(known))) + step * forces
        )

    @property
    def _mass(self) -> Array:
        return present(self.equation.system.tall_mass)

    def _inert(self, x: Array) -> Array:
        return x if self.equation.inertia is None else self.equation.inertia * x


class _GaussNewtonState(NamedTuple):
    z: Array
    residual: Array
    damping: Array
    active: Array
    status: Array


def minimize(
    newton: Newton, residual: Residual, guess: Array, wanted: Array | None = None
) -> tuple[Array, Array]:
    """A local minimum of the residual's norm for each `wanted` member, and the status."""
    xp, batch, first = namespace(guess), guess.shape[1], residual(guess)
    finite, limit = xp.isfinite(largest_entries(first)), newton.iterations or _MAX_ITERATIONS
    # If the minimum is at zero, only the size of the start can tell which updates are negligible.
    size = residual.equation.system.typical_size + largest_entries(guess)
    given = residual, eps(guess) ** 0.75 * size, residual.size_of_terms(guess)
    status = flag(filled(batch, 0, guess), ~finite, Status.NOT_FINITE)
    active = finite if wanted is None else finite & wanted
    state = _GaussNewtonState(guess, first, filled(batch, 1.0, guess), active, status)

    def iterate(_: Count, state: _GaussNewtonState) -> _GaussNewtonState:
        return update_where(
            state.active,
            lambda state, given: _iterate(newton, state, *given),
            state,
            given,
            wait=newton.waits,
        )

    state = repeat_while(lambda state: state.active, iterate, state, limit, wait=newton.waits)
    return state.z, flag(state.status, state.active, Status.NEWTON_FAILED)


def _iterate(
    newton: Newton,
    state: _GaussNewtonState,
    residual: Residual,
    negligible: Array,
    first_terms: Array,
) -> _GaussNewtonState:
    z, old, damping, _, status = state
    xp, jacobian = namespace(z), residual.jacobian(z)
    update, singular = _least_squares(jacobian, old)
    tolerance = newton.relative(z)
    length, promised = _lengths(old), _lengths(times_each(jacobian, update))
    # The first is too large after a poor guess, and the second with a nearly infinite slope.
    terms = xp.minimum(first_terms, _lengths(times_each(xp.abs(jacobian), xp.abs(z))) + length)
    step, allowed = largest_entries(update), tolerance * largest_entries(z) + negligible
    converged = (step <= allowed) & (promised <= tolerance * terms)
    converged = converged | (promised <= xp.sqrt(length) * xp.sqrt(rounding(terms)))

    moved = z - damping * update
    new, unit = residual(moved), xp.where(promised > 0, promised, 1.0)
    gain = xp.sum((old - new) / unit * ((old + new) / unit), axis=0)
    better = gain >= _LEAST_GAIN * damping * (2 - damping)
    stalled = ~(damping * step > allowed) & (~better | (damping < 1))

    def stalled_nearby() -> Array:
        noise = rounding(terms + residual.size_of_terms(z))
        return stalled & (promised <= _STALLED_SHARE * length + noise)

    near = when_any(stalled, stalled_nearby, stalled, wait=newton.waits)
    converged = (length == 0) | (~singular & (converged | near))
    failed = ~converged & ((stalled & ~better) | ~xp.isfinite(step))

    # The gain of a last, tiny update is lost in rounding, and must not decide whether it is taken.
    harmless = ~stalled | (_lengths(new) <= length + rounding(terms))
    z, old = choose((length > 0) & (better | (converged & harmless)), (moved, new), (z, old))
    damping = xp.where(better, xp.where(damping < 0.5, 2 * damping, 1.0), damping / 4)
    status = flag(flag(status, failed & singular, Status.SINGULAR), failed, Status.NEWTON_FAILED)
    return _GaussNewtonState(z, old, damping, ~(converged | failed), status)


def _least_squares(matrices: Array, right_sides: Array) -> tuple[Array, Array]:
    """The solutions (k, B) by the normal equations, and the mask of singular members. Later
    iterations recover the digits that this loses."""
    xp = namespace(matrices)
    normal = matrices.mT @ matrices
    scales = xp.sqrt(xp.linalg.diagonal(normal))[:, :, None]
    gradient = matrices.mT @ right_sides.T[:, :, None] / scales
    probe = xp.broadcast_to(like(np.cos(np.arange(normal.shape[1]))[:, None], normal), scales.shape)
    found = solve_each(normal / scales / scales.mT, xp.concat([gradient, probe], axis=2))
    singular = ~(_SINGULAR_WITHIN * eps(normal) * xp.max(xp.abs(found[:, :, 1]), axis=1) < 1)
    return (found[:, :, 0] / scales[:, :, 0]).T, singular


def _lengths(x: Array) -> Array:
    xp, largest = namespace(x), largest_entries(x)
    return largest * xp.sqrt(squared_lengths(x / xp.where(largest > 0, largest, 1.0)))


class LeastSquaresStepper:
    """An `ImplicitStepper` each of whose stages makes its residual as small as it can."""

    def __init__(
        self, tableau: Tableau, system: System, size: Scalar, a: Array, newton: Newton
    ) -> None:
        self.tableau, self.system, self.size, self.newton = tableau, system, size, newton
        self.h = as_step(size, a)

    def __call__(self, window: Window, t: Scalar, a: Array, memory: Memory) -> tuple[Array, Memory]:
        def solve(residual: Residual, guess: Array, status: Array) -> tuple[Array, Array]:
            z, new = minimize(self.newton, residual, guess, status == 0)
            return z, namespace(z).where(status == 0, new, status)

        a, status = self._stages(solve, window, t, a, memory.status)
        return a, Memory(status)

    def smoothly(self, window: Window, t: Scalar, a: Array, earlier: Array) -> tuple[Array, None]:
        def solve(residual: Residual, guess: Array, _: None) -> tuple[Array, None]:
            return implicit_root(
                residual.gradient, guess, lambda z: minimize(self.newton, residual, z)[0]
            ), None

        return self._stages(solve, window, t, a, None)

    def _stages(
        self,
        solve: Callable[[Residual, Array, Extra], tuple[Array, Extra]],
        window: Window,
        t: Scalar,
        a: Array,
        extra: Extra,
    ) -> tuple[Array, Extra]:
        xp, rank, step = namespace(a), a.shape[0], self.tableau.diagonal * self.h

        # The momentum g(t) of the boundary values is appended to the state, so that the method
        # takes its derivative by the same formula.
        def given(t: Scalar) -> list[Array]:
            part = self.system.given_momentum(window.at(t))
            return [] if part is None else [xp.broadcast_to(part, (part.shape[0], a.shape[1]))]

        def with_slope(stage: Stage, extra: Extra) -> tuple[Array, Array, Extra]:
            equation = Equation(self.system, window.at(stage.time), stage.known[:rank, :], step)
            momentum = given(stage.time)
            load = momentum[0] - stage.known[rank:, :] if momentum else None
            z, extra = solve(Residual(equation, load), stage.guess[:rank, :], extra)
            z = xp.concat([z, *momentum])
            return z, (z - stage.known) / step, extra

        start = xp.concat([a, *given(t)])
        z, _, extra = run_stages(
            self.tableau, with_slope, (t, self.size), start, self.h, None, extra
        )
        return 2 * z[:rank, :] - a if self.tableau.extrapolates else z[:rank, :], extra
