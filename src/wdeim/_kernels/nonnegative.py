"""Few columns with positive weights whose sum is near that of all columns.

This is Lawson and Hanson's active-set method, stopped at a tolerance. SciPy's goes on to the exact
solution, which has as many columns as rows, and needs the whole matrix.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy.linalg

from .._backend.types import HostArray

# Neighbours score alike, so most candidates are drawn at random.
_BEST, _DRAWN = 100, 400
# Steps between two passes over all columns: at least so many, or this share of those chosen.
_FEWEST_STEPS, _SHARE_OF_STEPS = 8, 0.2
# A short column is favoured only down to this share of the mean length. Its weight would be huge.
_SHORT = 0.1


class WideMatrix(Protocol):
    """A real matrix of `count` columns that is known by these operations."""

    count: int
    rounding: float

    def survey(self) -> tuple[HostArray, HostArray]:
        """The sum of the columns, and their lengths."""

    def products(self, residual: HostArray) -> HostArray:
        """Of each column with the vector."""

    def columns(self, indices: HostArray, /) -> HostArray:
        """Some columns, as rows."""


def sparse_nonnegative(
    matrix: WideMatrix, tol: float, limit: int
) -> tuple[HostArray, HostArray, float]:
    """Up to `limit` increasing indices, their weights, and the relative error."""
    target, lengths = matrix.survey()
    size, rng = np.linalg.norm(target), np.random.default_rng(0)
    noise = matrix.rounding * np.linalg.norm(lengths)
    if size <= noise:
        return np.zeros(0, np.int64), np.zeros(0), 0.0
    fit, units = _ActiveSet(target / size), lengths + _SHORT * lengths.mean()
    goal, limit = max(tol, noise / size), min(limit, target.size)

    def is_done() -> bool:
        return fit.error <= goal or fit.indices.size >= limit

    while not is_done():
        before, scores = fit.error, matrix.products(fit.residual / fit.error) / units
        scores[fit.indices] = 0
        useful = np.argsort(-scores)[: np.sum(scores > 0)]
        if not useful.size:
            break
        candidates = np.append(useful[:_BEST], rng.permutation(useful[_BEST:])[:_DRAWN])
        columns = matrix.columns(candidates) / units[candidates, None].astype(float)
        untried = np.ones(candidates.size, bool)
        for _ in range(max(_FEWEST_STEPS, int(_SHARE_OF_STEPS * fit.indices.size))):
            scores = untried * (columns @ fit.residual)
            best = scores.argmax()
            if scores[best] <= 0 or is_done():
                break
            untried[best] = False
            fit.add(candidates[best], columns[best])
        if fit.error >= before:
            break
    order = np.argsort(fit.indices)
    return fit.indices[order], (size * fit.weights / units[fit.indices])[order], fit.error


class _ActiveSet:
    """The least-squares fit by the chosen columns, all of whose weights are positive."""

    def __init__(self, target: HostArray) -> None:
        self._target, self.residual, self.error = target, target, 1.0
        self._q, self._r = np.zeros((target.size, 0)), np.zeros((0, 0))
        self.indices, self.weights = np.zeros(0, np.int64), np.zeros(0)

    def add(self, index: int, column: HostArray) -> None:
        try:
            q, r = self._inserted(column)
        except np.linalg.LinAlgError:  # It lies in the span of the others.
            return
        indices, weights = np.append(self.indices, index), np.append(self.weights, 0.0)
        while True:
            coefficients = self._target @ q
            free = scipy.linalg.solve_triangular(r, coefficients, check_finite=False)
            if (free > 0).all():
                break
            # Go towards the free fit until a weight reaches zero, and drop that column.
            shares = np.where(free > 0, np.inf, weights / np.maximum(weights - free, 1e-300))
            first = shares.argmin()
            weights = np.delete(weights + shares[first] * (free - weights), first)
            indices = np.delete(indices, first)
            q, r = scipy.linalg.qr_delete(q, r, first, which="col", check_finite=False)
            q, r = q[:, : indices.size], r[: indices.size]
        self._q, self._r, self.indices, self.weights = q, r, indices, free
        residual = self._target - q @ coefficients
        self.residual, self.error = residual - q @ (residual @ q), float(np.linalg.norm(residual))

    def _inserted(self, column: HostArray) -> tuple[HostArray, HostArray]:
        if not self.indices.size:
            return np.linalg.qr(column[:, None])
        return scipy.linalg.qr_insert(
            self._q, self._r, column, self.indices.size, "col", check_finite=False
        )
