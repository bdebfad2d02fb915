"""Gu and Eisenstat's swaps, which turn a pivoted QR into a strong rank-revealing one.

Each row is x = b·X + e, with X the chosen rows and e orthogonal to them. With P = X⁺, exchanging
chosen row i for x multiplies the volume of X by √(|bᵢ|² + ‖e‖²‖Pᵢ‖²). Swaps run among the most
promising rows, with rank-one updates; each sweep then starts again from a fresh factorization.
"""

from __future__ import annotations

from typing import NamedTuple

from .._backend.arrays import eps, known, like, namespace, small
from .._backend.control import branch, fused, put, while_loop
from .._backend.linalg import abs2, adjoint, conj, squared_row_norms, thin_product
from .._backend.rows import rows_of, take_rows
from .._backend.types import Array, Condition, Count
from .pivoting import candidate_count, candidates, is_among

# A gain must exceed eta by this many eps, or rounding errors would be swapped for.
_GAIN_MARGIN = 16
# Each swap rewrites its tables, so these hold a sixteenth of pivoting's candidates, and at most a
# quarter of all rows; but always a few beyond those that are chosen.
_FEWER_CANDIDATES, _ROWS_PER_CANDIDATE, _SPARE_CANDIDATES = 16, 4, 8
# Rank-one updates gather rounding errors, so a sweep ends after this many for each chosen row.
_SWAPS_PER_ROW = 4


class _Swaps(NamedTuple):
    chosen: Array  # (k,) positions among the candidates
    weights: Array  # b, (candidates, k)
    residuals: Array | None  # e, (candidates, n); None if k = n
    inverse: Array  # P, (n, k)
    left: Count  # swaps allowed before the next fresh factorization


def swap_rows(a: Array, indices: Array, eta: float, locked: int = 0) -> Array:
    """Swap until no exchange raises the volume of a[indices] by more than a factor `eta`.

    The first `locked` rows stay. A sweep counts only if the recomputed volume has grown, so no
    selection can come back, and the search ends for eta = 1 too.
    """
    xp = namespace(indices)
    count = indices.shape[0]
    bar = (eta * (1 + _GAIN_MARGIN * eps(a))) ** 2
    size = min(candidate_count(a, count) // _FEWER_CANDIDATES, a.shape[0] // _ROWS_PER_CANDIDATE)
    size += count + _SPARE_CANDIDATES

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        indices = state[0]
        chosen = small(take_rows(a, indices))
        inverse, span, volume = _factor(chosen)
        free = like(xp.where(xp.arange(count) >= locked, 1.0, 0.0), chosen)
        gains = rows_of(a).map(_best_gains, shared=tuple(like(x, a) for x in (inverse, span, free)))
        if known(namespace(gains).max(gains) <= bar):
            return indices, xp.asarray(False)
        rows = candidates(gains, size)
        block = xp.concatenate([chosen, small(take_rows(a, rows))])
        # A chosen row that is also a candidate must not be seen twice.
        unique = xp.concatenate([xp.ones(count, dtype=bool), ~is_among(rows, indices)])
        block = xp.where(unique[:, None], block, 0)
        start = _Swaps(
            xp.arange(count), *_expand(block, inverse, span), inverse, _SWAPS_PER_ROW * count
        )

        def keep_going(swaps: _Swaps) -> Condition:
            return (swaps.left > 0) & (_free_gains(swaps, free).max() > bar)

        final = while_loop(keep_going, lambda s: _swap(s, free), start, on=indices)
        proposal = xp.concatenate([indices, rows])[final.chosen]
        grown = branch(
            final.left < start.left,
            lambda: _factor(block[final.chosen])[2] > volume,
            lambda: xp.asarray(False),
        )
        return xp.where(grown, proposal, indices), grown

    return while_loop(lambda state: state[1], sweep, (indices, xp.asarray(True)), on=indices)[0]


def _factor(chosen: Array) -> tuple[Array, Array | None, Array]:
    """Pseudoinverse, orthonormal span (None if it is everything) and log volume of some rows."""
    xp = namespace(chosen)
    if chosen.shape[0] == chosen.shape[1]:
        return xp.linalg.inv(chosen), None, xp.linalg.slogdet(chosen)[1]
    q, r = xp.linalg.qr(adjoint(chosen))
    return q @ adjoint(xp.linalg.inv(r)), adjoint(q), xp.sum(xp.log(xp.abs(xp.diagonal(r))))


def _expand(block: Array, inverse: Array, span: Array | None) -> tuple[Array, Array | None]:
    residuals = None if span is None else block - (block @ adjoint(span)) @ span
    return thin_product(block, inverse), residuals


def _gains(weights: Array, residuals: Array | None, inverse: Array) -> Array:
    """Squared volume ratios of all exchanges."""
    if residuals is None:
        return abs2(weights)
    return abs2(weights) + squared_row_norms(residuals)[:, None] * squared_row_norms(inverse.T)


@fused
def _best_gains(block: Array, inverse: Array, span: Array, movable: Array) -> Array:
    inverse = inverse * movable
    return namespace(block).max(_gains(*_expand(block, inverse, span), inverse), axis=1)


def _free_gains(swaps: _Swaps, movable: Array) -> Array:
    gains = _gains(swaps.weights, swaps.residuals, swaps.inverse) * movable
    return put(gains, swaps.chosen, 0)


def _swap(swaps: _Swaps, movable: Array) -> _Swaps:
    chosen, weights, residuals, inverse, left = swaps
    xp = namespace(weights)
    gains = _free_gains(swaps, movable)
    new, slot = xp.unravel_index(gains.argmax(), gains.shape)
    dual = inverse[:, slot]
    if residuals is None:
        new_dual, new_weights = dual / weights[new, slot], weights[:, slot] / weights[new, slot]
    else:
        # Take the old row out of the span, then put the new row's residual in.
        lost = conj(dual) / xp.vdot(dual, dual).real
        overlap = lost @ inverse
        residuals = residuals + xp.outer(weights[:, slot], lost)
        weights = weights - xp.outer(weights[:, slot], overlap)
        inverse = inverse - xp.outer(dual, overlap)
        gained = residuals[new]
        new_dual = conj(gained) / xp.vdot(gained, gained).real
        new_weights = residuals @ new_dual
        residuals = residuals - xp.outer(new_weights, gained)
    column = (slice(None), slot)
    inverse = put(inverse - xp.outer(new_dual, weights[new]), column, new_dual)
    weights = put(weights - xp.outer(new_weights, weights[new]), column, new_weights)
    # After a huge gain the updated tables have lost their digits.
    left = xp.where(gains[new, slot] * eps(weights) ** 0.5 > 1, 0, left - 1)
    return _Swaps(put(chosen, slot, new), weights, residuals, inverse, left)
