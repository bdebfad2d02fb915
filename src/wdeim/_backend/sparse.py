"""Products of a SciPy sparse matrix with arrays of any backend, on the array's device."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse

from .arrays import like, location, namespace, precision, with_precision
from .control import fused
from .libraries import library_of
from .types import Array, HostArray, Sparse, present

# Each gather is a launch, or an operation to compile. So wide slabs take several rows at once.
_GATHERS_PER_SLAB = 16
# For fewer rows than this, the loop over the columns costs more than it saves.
_COLUMNWISE_ROWS = 2000
# The columns and values of rows of similar length, as (width, rows) tables; and where each row is.
Slabs = tuple[list[tuple[Array, Array]], Array | None]


class SparseMatrix:
    """A SciPy matrix that remembers its copies on devices."""

    def __init__(self, matrix: Sparse) -> None:
        self.host = matrix
        self._on_device: dict[tuple[str, ...], Slabs] = {}
        self._pieces: dict[int, list[tuple[slice, SparseMatrix]]] = {}

    def __matmul__(self, x: Array) -> Array:
        if library_of(x).on_host:
            return _host_product(self.host, np.asarray(x))
        return _fused_product(x, self._beside(x))

    def times_gathered(self, gather: Callable[[Array], Array], reference: Array) -> Array:
        """The product with a matrix beside `reference`, of which `gather` gives any rows."""
        return _slab_product(gather, self._beside(reference))

    def pieces(self, height: int) -> list[tuple[slice, SparseMatrix]]:
        """Blocks of rows whose products gather no more than about `height` rows at once."""
        if height not in self._pieces:
            matrix = self.host.tocsr()
            load = np.cumsum(np.maximum(np.diff(matrix.indptr), _GATHERS_PER_SLAB)) - 1
            starts = np.unique(load // (_GATHERS_PER_SLAB * height), return_index=True)[1].tolist()
            ranges = (slice(*edges) for edges in pairwise([*starts, len(load)]))
            self._pieces[height] = [(rows, SparseMatrix(matrix[rows])) for rows in ranges]
        return self._pieces[height]

    def _beside(self, x: Array) -> Slabs:
        key = location(x)
        if key not in self._on_device:
            slabs, order = _slabs(self.host.tocsr())
            with library_of(x).at_once():
                placed = [(like(columns, x), like(values, x)) for columns, values in slabs]
                self._on_device[key] = placed, like(order, x)
        return self._on_device[key]


def _host_product(matrix: Sparse, x: HostArray) -> Array:
    matrix = with_precision(matrix, precision(x))
    if x.ndim == 2 and x.strides[0] < x.strides[1] and len(x) > _COLUMNWISE_ROWS:
        # SciPy would first make a row-major copy of x, which takes longer than the product.
        result = np.empty((matrix.shape[0], x.shape[1]), np.result_type(matrix.dtype, x.dtype), "F")
        for j, column in enumerate(x.T):
            result[:, j] = matrix @ column
        return result
    return matrix @ x


def halo(matrix: Sparse, rows: slice) -> tuple[slice | HostArray, Sparse, slice]:
    """What a block of rows of a square CSR matrix reads.

    Returns the needed rows (the block's own included), the block's piece of the matrix with its
    columns renumbered to them, and the position of the block's own rows among them.
    """
    piece = matrix[rows]
    first = int(piece.indices.min(initial=rows.start))
    last = int(piece.indices.max(initial=rows.stop - 1))
    needed: slice | HostArray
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


def padded_rows(matrix: Sparse, filler: int) -> tuple[HostArray, HostArray]:
    """Column indices and values of a CSR matrix as two (rows, longest row) tables."""
    counts = np.diff(matrix.indptr)
    used = np.arange(max(counts.max(initial=0), 1)) < counts[:, None]
    columns = np.full(used.shape, filler, dtype=np.int64)
    values = np.zeros(used.shape, dtype=matrix.dtype)
    columns[used], values[used] = matrix.indices, matrix.data
    return columns, values


def _slabs(matrix: Sparse) -> Slabs:
    """Group rows of similar length, so that padding at most doubles the long ones."""
    groups = np.ceil(np.log2(np.maximum(np.diff(matrix.indptr), _GATHERS_PER_SLAB)))
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    tables = [padded_rows(matrix[rows], 0) for rows in members]
    slabs: list[tuple[Array, Array]] = [
        (columns.T.copy(), values.T.copy()) for columns, values in tables
    ]
    return slabs, np.argsort(np.concatenate(members)) if len(members) > 1 else None


@fused
def _fused_product(x: Array, slabs: Slabs) -> Array:
    return _slab_product(lambda rows: namespace(x).take(x, rows, axis=0), slabs)


def _slab_product(gather: Callable[[Array], Array], slabs: Slabs) -> Array:
    tables, order = slabs
    xp, parts = namespace(tables[0][0]), []
    for columns, values in tables:
        width, height = columns.shape
        step = -(-width // _GATHERS_PER_SLAB)
        total: Array | None = None
        for start in range(0, width, step):
            batch = slice(start, min(start + step, width))
            terms = gather(xp.reshape(columns[batch, :], (-1,)))
            terms = xp.reshape(terms, (-1, height, terms.shape[1])) * values[batch, :, None]
            terms = terms[0, ...] if step == 1 else xp.sum(terms, axis=0)
            total = terms if total is None else total + terms
        parts.append(present(total))
    return parts[0] if order is None else xp.take(xp.concat(parts), order, axis=0)
