"""A matrix in a file: a memory map, or a dataset that can be sliced (HDF5, Zarr)."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from ... import _progress
from ..arrays import is_array, is_sparse
from ..linalg import adjoint, adjoint_times
from ..sparse import SparseMatrix, halo
from ..types import AnyArray, Array, HostArray
from .blocks import Rows, as_block, slices

# Blocks follow the chunks of the file, unless those are longer than so many blocks.
_LONGEST_CHUNK = 8
# Reading a range and dropping most of it is faster than picking rows, up to this spacing.
_WIDEST_SPACING = 8
# Rows in more ranges than this are scattered: a file that is chunked is then read many times over.
_MOST_RANGES = 16
# For a weight that couples scattered rows, so many columns are held at once, up to this share.
_HELD_COLUMNS, _HELD_SHARE = 64, 1 / 8


class Stored(Rows):
    passes_are_cheap = False
    memory_is_short = True

    @staticmethod
    def holds(x: Any, block_entries: int) -> bool:
        if isinstance(x, np.ndarray):
            return isinstance(x, np.memmap) and x.ndim == 2
        if is_array(x) or is_sparse(x):
            return False
        return all(hasattr(x, n) for n in ("shape", "dtype", "__getitem__")) and len(x.shape) == 2

    @property
    def rereads_chunks(self) -> bool:
        return self.shape[0] > self.shape[1] and self._chunk_rows() is None

    def sparse_gram(self, matrix: SparseMatrix) -> Array:
        blocks = list(slices(self.shape[0], self.rows_per_block(1)))
        needs = (halo(matrix.host, block)[0] for block in blocks[:: -(-len(blocks) // 4)])
        if all(isinstance(x, slice) or _is_compact(x, blocks[0].stop) for x in needs):
            return super().sparse_gram(matrix)
        return self._gram_by_panels([(b, SparseMatrix(matrix.host[b])) for b in blocks])

    def _gram_by_panels(self, pieces: list[tuple[slice, SparseMatrix]]) -> Array:
        """Reads in order. Each pass holds all rows of a few columns, and gathers the next few."""
        rows, columns = self.shape
        width = max(min(_HELD_COLUMNS, int(_HELD_SHARE * columns)), 1)
        panels: list[HostArray] = []
        held = None
        for start in range(-width, columns, width):
            first, following = max(start, 0), None
            total: AnyArray | int = 0
            for block, piece in _progress.track(pieces):
                x = self.read(block, slice(first, start + 2 * width if held is None else columns))
                part = x[:, start + width - first :][:, :width]
                following = (
                    np.empty((rows, part.shape[1]), x.dtype) if following is None else following
                )
                following[block] = part
                if held is not None:
                    total = total + adjoint_times(x, piece @ held)
            panels += [] if held is None else [np.pad(total, ((start, 0), (0, 0)))]
            held = following
        lower = np.tril(np.concatenate(panels, axis=1))
        return lower + adjoint(np.tril(lower, -1))

    def load(self, rows: slice | Array, columns: slice) -> Array:
        if isinstance(rows, slice):
            return super().load(rows, columns)
        return as_block(_picked(self.array, np.asarray(rows), columns), self.array.dtype)

    def part(self, increasing: HostArray) -> Array:
        return cast(Array, _SomeRows(self.array, increasing))

    def rows_per_block(self, at_least: int) -> int:
        chunk = self._chunk_rows() or 1
        return max(super().rows_per_block(at_least) // chunk, 1) * chunk

    def _chunk_rows(self) -> int | None:
        """The rows in a chunk; None if these are too many to be read at once."""
        rows, columns = self.array.shape
        chunk = (getattr(self.array, "chunks", None) or (1,))[0]
        chunk = min(chunk, rows) if isinstance(chunk, int) else 1
        return (
            chunk if chunk == 1 or chunk * columns <= _LONGEST_CHUNK * self.block_entries else None
        )


class _SomeRows:
    """Rows of a stored matrix that stay in the file."""

    def __init__(self, array: Array, increasing: HostArray) -> None:
        self._array, self._rows = array, increasing
        self.shape, self.dtype = (increasing.size, array.shape[1]), array.dtype

    def __getitem__(self, index: tuple[slice | HostArray, slice]) -> Array:
        return _picked(self._array, self._rows[index[0]], index[1])


def _ranges(increasing: HostArray) -> list[HostArray]:
    return np.split(increasing, np.flatnonzero(np.diff(increasing) > _WIDEST_SPACING) + 1)


def _is_compact(increasing: HostArray, block_rows: int) -> bool:
    """Whether the rows can be read at little more than the cost of a block."""
    ranges = _ranges(increasing)
    return len(ranges) <= _MOST_RANGES and sum(r[-1] - r[0] for r in ranges) < 4 * block_rows


def _picked(array: Array, increasing: HostArray, columns: slice) -> Array:
    ranges = _ranges(increasing)
    if len(ranges) > _MOST_RANGES or isinstance(array, np.ndarray):
        return array[increasing, columns]
    return np.ma.concatenate([array[r[0] : r[-1] + 1, columns][r - r[0]] for r in ranges])
