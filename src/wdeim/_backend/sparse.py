"""Products of a SciPy sparse matrix with arrays of any backend, on the array's device."""

from __future__ import annotations

import contextlib
import sys
from typing import Any

import numpy as np
import scipy.sparse

from .arrays import (
    Array,
    is_device_array,
    is_jax,
    is_traced,
    like,
    location,
    namespace,
    precision,
    with_precision,
)
from .control import fused

_GATHERS_PER_SLAB = 16


class SparseMatrix:
    """A SciPy matrix that remembers its copies on devices."""

    def __init__(self, matrix: Any) -> None:
        self.host = matrix
        self._on_device: dict[tuple[str, ...], Any] = {}

    def __matmul__(self, x: Array) -> Array:
        if not is_device_array(x):
            return host_product(self.host, x)
        key = ("traced", precision(x).name) if is_traced(x) else location(x)
        if key not in self._on_device:
            # Under jit the copies must be made as concrete arrays, or they could not be kept.
            concrete = sys.modules["jax"].ensure_compile_time_eval if is_jax(x) else None
            slabs, order = _slabs(self.host.tocsr())
            with (concrete or contextlib.nullcontext)():
                placed = [(like(columns, x), like(values, x)) for columns, values in slabs]
                self._on_device[key] = placed, like(order, x)
        return _slab_product(x, *self._on_device[key])


def host_product(matrix: Any, x: Array) -> Array:
    matrix = with_precision(matrix, precision(x))
    if x.ndim == 2 and x.strides[0] < x.strides[1] and len(x) > 2000:
        # SciPy would first make a row-major copy of x, which takes longer than the product.
        result = np.empty((matrix.shape[0], x.shape[1]), np.result_type(matrix.dtype, x.dtype), "F")
        for j, column in enumerate(x.T):
            result[:, j] = matrix @ column
        return result
    return matrix @ x


def halo(matrix: Any, rows: slice) -> tuple[Any, Any, Any]:
    """What a block of rows of a square CSR matrix reads.

    Returns the needed rows (the block's own included), the block's piece of the matrix with its
    columns renumbered to them, and the position of the block's own rows among them.
    """
    piece = matrix[rows]
    first = int(piece.indices.min(initial=rows.start))
    last = int(piece.indices.max(initial=rows.stop - 1))
    needed: Any
    if last - first < 2 * (rows.stop - rows.start):
        needed, count = slice(first, last + 1), last + 1 - first
        columns, start = piece.indices - first, rows.start - first
    else:
        needed = np.union1d(piece.indices, np.arange(rows.start, rows.stop))
        count = needed.size
        columns, start = np.searchsorted(needed, piece.indices), np.searchsorted(needed, rows.start)
    renumbered = scipy.sparse.csr_array(
        (piece.data, columns, piece.indptr), (piece.shape[0], count)
    )
    return needed, renumbered, slice(int(start), int(start) + piece.shape[0])


def padded_rows(matrix: Any, filler: int) -> tuple[Array, Array]:
    """Column indices and values of a CSR matrix as two (rows, longest row) tables."""
    counts = np.diff(matrix.indptr)
    used = np.arange(max(counts.max(initial=0), 1)) < counts[:, None]
    columns = np.full(used.shape, filler, dtype=np.int64)
    values = np.zeros(used.shape, dtype=matrix.dtype)
    columns[used], values[used] = matrix.indices, matrix.data
    return columns, values


def _slabs(matrix: Any) -> tuple[list[tuple[Array, Array]], Array]:
    """Group rows of similar length, so that padding at most doubles the long ones."""
    groups = np.ceil(np.log2(np.maximum(np.diff(matrix.indptr), _GATHERS_PER_SLAB)))
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    tables = [padded_rows(matrix[rows], 0) for rows in members]
    slabs = [(columns.T.copy(), values.T.copy()) for columns, values in tables]
    return slabs, np.argsort(np.concatenate(members)) if len(members) > 1 else None


@fused
def _slab_product(x: Array, slabs: list[tuple[Array, Array]], order: Array) -> Array:
    xp = namespace(x)
    parts = []
    for columns, values in slabs:
        width, height = columns.shape
        step = -(-width // _GATHERS_PER_SLAB)
        total = 0
        for start in range(0, width, step):
            batch = slice(start, min(start + step, width))
            rows = xp.take(x, xp.reshape(columns[batch, :], (-1,)), axis=0)
            terms = xp.reshape(rows, (-1, height, x.shape[1])) * values[batch, :, None]
            total = total + xp.sum(terms, axis=0)
        parts.append(total)
    return parts[0] if order is None else xp.take(xp.concat(parts), order, axis=0)
