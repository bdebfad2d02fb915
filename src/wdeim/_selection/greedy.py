"""The greedy DEIM of Chaturantabut and Sorensen, which is LU with partial pivoting."""

from __future__ import annotations

import numpy as np

from .._backend.arrays import eps, namespace, small
from .._backend.linalg import lu_pivots
from .._backend.rows import rows_of, take_rows, times
from .._backend.types import Array


def greedy_rows(modes: Array, count: int, forced: Array) -> Array:
    """Point j is where mode j is worst interpolated by the earlier modes at the earlier points."""
    if rows_of(modes).is_remote:
        raise ValueError(
            "greedy DEIM needs a round of communication per point, so it does not take Dask "
            "arrays; use 'qdeim' or 'srrqr'"
        )
    if not forced.shape[0]:
        return small(lu_pivots(modes[:, :count]))
    if count == forced.shape[0]:
        return forced
    remaining = _vanishing_combinations(small(take_rows(modes, forced)))
    pivots = small(lu_pivots(times(modes, remaining[:, : count - forced.shape[0]])))
    return namespace(pivots).concatenate([forced, pivots])


def _vanishing_combinations(rows: Array) -> Array:
    """Combinations of modes that are zero at the forced rows. Each row uses up one mode."""
    xp = namespace(rows)
    combinations = xp.eye(rows.shape[1], dtype=rows.dtype)
    for row in rows:
        values = row @ combinations
        # The earliest mode will do, as in DEIM itself, unless it nearly vanishes at this row.
        used = xp.argmax(xp.abs(values) >= eps(rows) ** 0.25 * xp.abs(values).max())
        combinations = combinations - xp.outer(combinations[:, used], values / values[used])
        position = np.arange(values.shape[0] - 1)
        combinations = combinations[:, position + (position >= used)]
    return combinations
