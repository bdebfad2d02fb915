"""Damped Newton iteration for a batch of small systems, one per column."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend.arrays import Array, eps, is_complex, namespace, to_host
from .._backend.autodiff import implicit_root
from .._backend.control import for_loop, is_compiled, while_loop
from .._backend.linalg import solve_each

Function = Callable[[Array], Array]
_MAX_ITERATIONS = 50


class Newton(NamedTuple):
    """A member has converged when its update is at most `tolerance` times its size, or is a
    rounding error of states of the typical size `scale`.

    With a fixed number of `iterations`, no value is read on the host.
    """

    tolerance: float | None = None
    iterations: int | None = None
    scale: float = 0.0

    def solve(self, residual: Function, jacobian: Function, guess: Array) -> Array:
        """The roots (k, B), with NaN for members that fail. `jacobian` is that of `as_real`."""

        def real_residual(x: Array) -> Array:
            return as_real(residual(from_real(x, guess)))

        def iterate(start: Array) -> Array:
            return self._iterate(real_residual, lambda x: jacobian(from_real(x, guess)), start)

        return from_real(implicit_root(real_residual, as_real(guess), iterate), guess)

    def _iterate(self, residual: Function, jacobian: Function, start: Array) -> Array:
        xp = namespace(start)
        tolerance = self.tolerance or eps(start) ** 0.5
        start_size = _size(start)
        negligible = eps(start) ** 0.75 * self.scale

        def step(state: _State) -> _State:
            x, r, damping, converged, active, count = state
            update = solve_each(jacobian(x), r.T[:, :, None])[:, :, 0].T
            length = _size(update)
            limit = tolerance * xp.maximum(_size(x), start_size) + negligible
            settled = (length <= limit) | (_size(r) == 0)
            update = xp.where(_size(r) == 0, xp.zeros_like(update), update)
            trial = x - xp.where(settled, 1.0, damping) * update
            trial_r = residual(trial)
            accepted = active & (settled | (_energy(trial_r, r) < _energy(r, r)))
            return _State(
                xp.where(accepted, trial, x),
                xp.where(accepted, trial_r, r),
                xp.where(accepted, xp.where(damping < 0.25, 4 * damping, 1.0), damping / 4),
                converged | (active & settled),
                active & ~settled & xp.isfinite(length) & (damping > 1e-8),
                count + 1,
            )

        def keep_going(state: _State) -> Any:
            busy = xp.any(state.active)
            return (state.count_ < _MAX_ITERATIONS) & (busy if staged else bool(to_host(busy)))

        staged = is_compiled(start)
        active = xp.isfinite(start_size)
        state = _State(
            start, residual(start), xp.ones_like(start_size), active & ~active, active, 0
        )
        if self.iterations is None:
            state = while_loop(keep_going, step, state, staged=staged)
        else:
            state = for_loop(self.iterations, lambda _, s: step(s), state, staged=staged)
        return xp.where(state.converged, state.x, xp.nan)


class _State(NamedTuple):
    x: Array
    residual: Array
    damping: Array
    converged: Array
    active: Array
    count_: Any


def as_real(x: Array) -> Array:
    """Real parts over imaginary ones: terms such as |x|²x have no complex derivative."""
    xp = namespace(x)
    return xp.concat([xp.real(x), xp.imag(x)]) if is_complex(x) else x


def from_real(x: Array, original: Array) -> Array:
    if not is_complex(original):
        return x
    xp, half = namespace(x), original.shape[0]
    return xp.astype(x[:half, :], original.dtype) + 1j * xp.astype(x[half:, :], original.dtype)


def real_matrices(matrices: Array, state: Array) -> Array:
    """Complex-linear maps (..., k, k) as they act on `as_real(state)`."""
    if not is_complex(state):
        return matrices
    xp = namespace(matrices)
    matrices = xp.astype(matrices, state.dtype)
    re, im = xp.real(matrices), xp.imag(matrices)
    return xp.concat([xp.concat([re, -im], axis=-1), xp.concat([im, re], axis=-1)], axis=-2)


def _size(x: Array) -> Array:
    xp = namespace(x)
    return xp.max(xp.abs(x), axis=0)


def _energy(r: Array, reference: Array) -> Array:
    """‖r‖² in units of the reference, so that it cannot overflow."""
    xp, unit = namespace(r), _size(reference)
    return xp.sum((r / xp.where(unit > 0, unit, 1.0)) ** 2, axis=0)
