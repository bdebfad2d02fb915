"""Exchanging points, or groups of them, to lower the error of the fitted coefficients.

A table holds the modes U and the leading part Z of what they miss; the rest of that is taken as
noise of variance dᵢ² in row i. Least squares on the rows S then errs by

    J(S) = ‖P Z_S‖² + Σⱼ dⱼ²‖P eⱼ‖², with P = U_S⁺.

Without Z and with equal noise, J is the squared Frobenius norm of P. Each pass scores all rows, and
then exchanges among the best of them on the host.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from typing import NamedTuple

import numpy as np

from .._backend.arrays import doubled, like, namespace, to_host
from .._backend.control import fused
from .._backend.linalg import abs2, adjoint, conj, real, squared_lengths, squared_row_norms
from .._backend.rows import map_pair, take_rows
from .._backend.types import Array, HostArray
from .._kernels.pivoting import candidates
from .groups import Groups

# An exchange must lower J by this share.
_LEAST_GAIN = 1e-3
# Entries of the candidates' rows: fewer than for pivoting, for each exchange forms several tables.
_CANDIDATE_ENTRIES = 2**16
# Once a pass lowers J by less than this share, the next is not worth its time.
_LEAST_GAIN_OF_PASS = 1e-2
# A row that is to leave stays in the fit with this weight, which keeps the fit regular. J is then
# off by its square, and rounding errors grow by its fourth power.
_LEAVING_WEIGHT = 1e-2


class Table(NamedTuple):
    """Tall, or for a few rows on the host."""

    modes: Array
    misses: Array
    noise: Array  # d², and Inf for a row that may not be chosen

    def take(self, indices: HostArray) -> Table:
        return Table(*(doubled(to_host(take_rows(x, indices))) for x in self))


class _Fit(NamedTuple):
    inverse: Array  # P
    errors: Array  # P Z_S
    scatter: Array  # P diag(d²) Pᴴ

    @classmethod
    def of(cls, table: Table, chosen: HostArray, weights: HostArray | float = 1.0) -> _Fit:
        q, r = np.linalg.qr(table.modes[chosen] * np.reshape(weights, (-1, 1)))
        inverse = np.linalg.solve(r, adjoint(q) * weights)
        scatter = (inverse * table.noise[chosen]) @ adjoint(inverse)
        return cls(inverse, inverse @ table.misses[chosen], scatter)

    @property
    def error(self) -> float:
        return float(abs2(self.errors).sum() + np.trace(self.scatter).real)


def exchange(table: Table, groups: Groups, chosen: HostArray, locked: int) -> HostArray:
    """Groups with a lower J than the `chosen` ones, of which the first `locked` stay."""
    (count, width), rank = groups.table.shape, table.modes.shape[1]
    square = width == 1 and chosen.size == rank
    size = max(_CANDIDATE_ENTRIES // (width * rank), 2 * chosen.size)
    # Neighbours score alike, so an even sample does most of the work without any pass.
    best, error = np.linspace(0, count - 1, min(size, count)).astype(int), math.inf
    while True:
        pool = np.concatenate([chosen, np.setdiff1d(best, chosen)])
        present = groups.table[pool] >= 0
        local = table.take(groups.rows(pool))
        places = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)
        found = _swap(local, rank, locked) if square else _sweep(local, places, chosen.size, locked)
        chosen, own = pool[found], places[found][present[found]]
        fit = _Fit.of(local, own)
        if size >= count or not fit.error < (1 - _LEAST_GAIN_OF_PASS) * error:
            return chosen
        terms = _swap_terms(fit, local.noise[own], locked) if square else _addition_terms(fit)
        shared = tuple(like(x, table.modes) for x in terms)
        changes = map_pair(_best_swaps if square else _additions, *table, shared=shared)
        best, error = _lowest(changes, groups, size), fit.error


def _lowest(changes: Array, groups: Groups, size: int) -> HostArray:
    """The groups whose rows promise to lower J most."""
    if len(groups.table) == changes.shape[0]:
        return groups.labels[to_host(candidates(-changes, size))]
    totals = np.where(groups.table >= 0, to_host(changes)[groups.table], 0).sum(axis=1)
    return to_host(candidates(-totals, size))


def _swap(table: Table, count: int, locked: int) -> HostArray:
    """The best swap of one row, again and again. The first `count` rows are the start."""
    chosen = np.arange(count)
    fit = _Fit.of(table, chosen)
    while True:
        changes = _swaps(*table, *_swap_terms(fit, table.noise[chosen], locked))
        changes[chosen] = np.inf
        row, slot = np.unravel_index(int(changes.argmin()), changes.shape)
        if not changes[row, slot] < -_LEAST_GAIN * fit.error:
            return chosen
        proposal = np.where(np.arange(count) == slot, row, chosen)
        after = _Fit.of(table, proposal)
        if not after.error < fit.error:
            return chosen
        chosen, fit = proposal, after


def _swap_terms(fit: _Fit, noise: Array, locked: int) -> tuple[Array, ...]:
    inverse, errors, scatter = fit
    pulls = -2 * adjoint(errors) @ inverse, 2 * scatter @ inverse
    lengths = np.where(np.arange(noise.shape[0]) < locked, np.inf, squared_lengths(inverse))
    return inverse, errors, *pulls, noise, lengths


def _swaps(
    modes: Array,
    misses: Array,
    noise: Array,
    inverse: Array,
    errors: Array,
    pull: Array,
    noise_pull: Array,
    chosen_noise: Array,
    lengths: Array,
) -> Array:
    """The change of J if row i takes the place of point j.

    With b = uP and the row's own error ρ, P Z gains the rank-one term P eⱼ ρ / bⱼ.
    """
    xp, weights = namespace(modes), modes @ inverse
    squares, excess = abs2(weights), modes @ errors
    excess -= misses
    sizes = squared_row_norms(excess) + squares @ chosen_noise + noise
    # NumPy is faster in place.
    changes = excess @ pull
    changes -= modes @ noise_pull
    changes *= conj(weights)
    changes = real(changes)
    changes += sizes[:, None] * lengths
    # Where b vanishes the swap is singular, and the numerator positive.
    squares += float(xp.finfo(squares.dtype).eps) ** 2
    changes /= squares
    return changes


@fused
def _best_swaps(modes: Array, *others: Array) -> Array:
    return namespace(modes).min(_swaps(modes, *others), axis=1)


def _sweep(table: Table, places: HostArray, count: int, locked: int) -> HostArray:
    """Replace each group in turn by the best one. The first `count` groups are the start."""
    present, chosen = places >= 0, np.arange(count)
    modes, misses = (x[places] * present[..., None] for x in table[:2])
    noise = np.where(present, table.noise[places], 0)
    barred = np.isinf(noise).any(axis=1)
    noise[barred] = 0

    def fit_of(groups: HostArray, leaving: int = -1) -> _Fit:
        weights = (
            np.where(np.arange(count) == leaving, _LEAVING_WEIGHT, 1.0)[:, None] * present[groups]
        )
        return _Fit.of(table, places[groups][present[groups]], weights[present[groups]])

    error, idle = fit_of(chosen).error, 0
    for slot in itertools.cycle(range(locked, count)):
        changes = np.where(
            barred, np.inf, _group_additions(modes, misses, noise, fit_of(chosen, slot))
        )
        changes[np.delete(chosen, slot)] = np.inf
        proposal, idle = np.where(np.arange(count) == slot, changes.argmin(), chosen), idle + 1
        if proposal[slot] != chosen[slot] and present[proposal].sum() >= modes.shape[-1]:
            with contextlib.suppress(np.linalg.LinAlgError):
                if (after := fit_of(proposal).error) < (1 - _LEAST_GAIN) * error:
                    chosen, error, idle = proposal, after, 1
        if idle >= count - locked:
            break
    return chosen


def _addition_terms(fit: _Fit) -> tuple[Array, Array, Array]:
    return fit.inverse @ adjoint(fit.inverse), fit.errors, fit.scatter


def _group_additions(modes: Array, misses: Array, noise: Array, fit: _Fit) -> Array:
    """The change of J if the rows (C, w, ·) of a group are added, by Woodbury's formula."""
    (count, width), unit = noise.shape, np.eye(noise.shape[1])
    flat_modes, flat_misses = (x.reshape(count * width, -1) for x in (modes, misses))
    parts = _responses(flat_modes, flat_misses, *_addition_terms(fit))
    gains, misses, scattered, pulls = (x.reshape(count, width, -1) for x in parts)
    damping = np.linalg.inv(unit + _products(gains, modes))
    spread = _products(misses, misses) + _products(scattered, modes) + noise[..., None] * unit
    changes = damping @ (2 * _products(pulls, gains) + _products(gains, gains) @ damping @ spread)
    return np.trace(changes, axis1=1, axis2=2).real


def _products(x: Array, y: Array) -> Array:
    return np.einsum("cik,cjk->cij", x, conj(y))


@fused
def _additions(modes: Array, misses: Array, noise: Array, *terms: Array) -> Array:
    """The same for single rows of a tall table."""
    xp, (gains, misses, scattered, pulls) = namespace(modes), _responses(modes, misses, *terms)
    damping = 1 / (1 + xp.sum(real(gains * conj(modes)), axis=1))
    spread = squared_row_norms(misses) + xp.sum(real(scattered * conj(modes)), axis=1)
    linear, allowed = 2 * xp.sum(real(pulls * conj(gains)), axis=1), xp.isfinite(noise)
    quadratic = squared_row_norms(gains) * damping * (spread + xp.where(allowed, noise, 0.0))
    return xp.where(allowed, damping * (linear + quadratic), xp.inf)


def _responses(
    modes: Array, misses: Array, covariance: Array, errors: Array, scatter: Array
) -> tuple[Array, Array, Array, Array]:
    misses, scattered = misses - modes @ errors, modes @ scatter
    return modes @ covariance, misses, scattered, misses @ adjoint(errors) - scattered


def noise_with_costs(noise: Array, priorities: Array | None) -> Array:
    """A row's noise grows with its cost, as its merit in the other selectors falls."""
    if priorities is None:
        return noise
    with np.errstate(divide="ignore", over="ignore"):
        return noise * like(np.where(priorities > 0, 1 / priorities**2, np.inf), noise)
