"""An array of CuPy, JAX or another library. Blocks keep a kernel's temporaries small."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator

import numpy as np

from ..arrays import is_array, is_traced, like
from ..control import fused
from ..libraries import library_of
from ..linalg import thin_product
from ..sparse import SparseMatrix
from ..types import AnyArray, Array, HostArray, Sparse
from .blocks import Combine, Kernel, Rows, Shared, Step, cut, empty_like, operands_of, reduced

# A kernel has up to six temporaries. This keeps them below a fifth of the matrix, in few launches.
_BLOCKS = 32
# cuSOLVER counts in 32 bits, workspace included.
_LARGEST_BLOCK = 2**27
# With the temporaries of the blocks, a work array of this share stays below half of the matrix.
_WORK_SHARE = 0.3


def is_worth_cutting(x: Array, block_entries: int) -> bool:
    """Below half a megabyte, launches cost more than the memory is worth."""
    return x.ndim == 2 and 16 * math.prod(x.shape) > block_entries and library_of(x).can_be_cut(x)


class OnDevice(Rows):
    def __init__(self, array: Array, block_entries: int) -> None:
        super().__init__(array, block_entries)
        if is_worth_cutting(array, block_entries):
            self.memory_is_short, self.work_share = True, _WORK_SHARE

    @staticmethod
    def holds(x: object, block_entries: int) -> bool:
        return is_array(x)

    def fold_coupled(
        self,
        kernel: Kernel,
        matrix: SparseMatrix,
        *,
        shared: Shared = (),
        combine: Combine = operator.add,
    ) -> Array:
        parts = (kernel(self.read(rows), y, *shared) for rows, y in self._products(matrix))
        return reduced(combine, parts)

    def sparse_times(self, matrix: SparseMatrix) -> Array:
        result = None
        for rows, part in self._products(matrix):
            if part.shape[0] == matrix.host.shape[0]:
                return part
            shape = matrix.host.shape[0], part.shape[1]
            result = empty_like(part, shape) if result is None else result
            result = library_of(part).put_block(result, part, rows.start)
        assert result is not None
        return result

    def sketch(self, sketch: Sparse, row_scales: Array | None) -> Array:
        rows = self if row_scales is None else self.through(scaled, row_scales)
        return rows.sparse_times(SparseMatrix(sketch.tocsr()))

    def times(self, b: AnyArray, *, overwrite: bool = False) -> Array:
        b = like(b, self.reference)
        if self.steps or self.array.dtype != b.dtype or (overwrite and b.shape[0] == b.shape[1]):
            return super().times(b, overwrite=overwrite)
        return thin_product(self.array, b)

    def take(self, indices: Array) -> Array:
        """It may be a vector."""
        return self._stepped(cut(self.array, indices), indices)

    def masked_rows(self) -> HostArray:
        return np.zeros(self.shape[0], dtype=bool)

    def whole(self) -> Array:
        return super().whole() if self.steps else self.array

    def load(self, rows: slice | Array, columns: slice) -> Array:
        block = cut(self.array, rows)
        return block if columns == slice(None) else block[:, columns]

    def entries_per_block(self) -> int:
        entries = math.prod(self.array.shape)
        return min(entries // _BLOCKS, _LARGEST_BLOCK) if self.memory_is_short else entries

    def blocks(self, work: Step | None, at_least: int = 1) -> Iterator[slice]:
        return super().blocks(work, at_least if self._can_cut(work) else self.shape[0])

    def _can_cut(self, work: Step | None) -> bool:
        return self.memory_is_short and not is_traced(*operands_of([*self.steps, work]))

    def _products(self, matrix: SparseMatrix) -> Iterator[tuple[slice, Array]]:
        """Blocks of matrix @ X. Each gathers the rows that it needs, in whatever order."""
        if not self._can_cut(None):
            yield slice(0, matrix.host.shape[0]), matrix @ self.whole()
            return
        for rows, piece in matrix.pieces(-(-self.shape[0] // _BLOCKS)):
            yield (
                rows,
                piece.times_gathered(self.take, self.reference)
                if self.steps
                else piece @ self.array,
            )


@fused
def scaled(block: Array, factors: Array | None) -> Array:
    return block if factors is None else block * factors[:, None]
