"""A matrix in a file: a memory map, or a dataset that can be sliced (HDF5, Zarr)."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from ..arrays import is_array, is_sparse
from ..types import Array, HostArray
from .blocks import Rows

# Blocks follow the chunks of the file, unless those are longer than so many blocks.
_LONGEST_CHUNK = 8
# Reading a range and dropping most of it is faster than picking rows, up to this spacing.
_WIDEST_SPACING = 8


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
        rows, columns = self._rows[index[0]], index[1]
        if rows[-1] - rows[0] >= _WIDEST_SPACING * rows.size:
            return self._array[rows, columns]
        return self._array[rows[0] : rows[-1] + 1, columns][rows - rows[0]]
