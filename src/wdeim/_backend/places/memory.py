"""A NumPy array. Blocks keep the temporaries of a kernel in the cache."""

from __future__ import annotations

import operator

import numpy as np

from ..arrays import floating, like, place, small
from ..libraries import library_of
from ..linalg import adjoint_times, thin_product
from ..sparse import SparseMatrix
from ..types import AnyArray, Array, Sparse
from .blocks import TALL_ENOUGH, Rows, cut, reduced, scaled_columns


class InMemory(Rows):
    @staticmethod
    def holds(x: object, block_entries: int) -> bool:
        return isinstance(x, np.ndarray | np.generic)

    @property
    def _is_plain(self) -> bool:
        """Whether BLAS can take the matrix as it is, and then reads it once."""
        a = np.asarray(self.array)
        return not self.steps and a.flags.forc and a.dtype == floating(a.dtype)

    def times(self, b: AnyArray, *, overwrite: bool = False) -> Array:
        b, in_place = like(b, self.reference), overwrite and b.shape[0] == b.shape[1]
        if self._is_plain and self.array.dtype == b.dtype and not in_place:
            return thin_product(self.array, b)
        return super().times(b, overwrite=overwrite)

    def sparse_gram(self, matrix: SparseMatrix) -> Array:
        if not self._is_plain:
            return super().sparse_gram(matrix)
        # Any row is at hand, so none has to be copied, however they are ordered.
        parts = (
            adjoint_times(self.array[b], SparseMatrix(matrix.host[b]) @ self.array)
            for b in self.blocks(None, min(self.shape[1], TALL_ENOUGH))
        )
        return reduced(operator.add, parts)

    def sketch(self, sketch: Sparse, row_scales: Array | None) -> Array:
        if self._is_plain:
            return SparseMatrix(scaled_columns(sketch, row_scales)) @ self.array
        return super().sketch(sketch, row_scales)

    def sum_of_squares(self) -> Array:
        if not self._is_plain:
            return super().sum_of_squares()
        # Not BLAS: NumPy's threads would keep spinning against SciPy's in a following LU.
        entries = np.ravel(self.array, "K").view(self.array.real.dtype)
        return np.einsum("i,i", entries, entries)

    def take(self, indices: Array) -> Array:
        """It may be a vector, and keeps its type. Traced indices take it along to JAX."""
        indices = small(indices)
        if self.steps:
            return super().take(indices)
        return cut(
            self.array if library_of(indices).on_host else place(self.array, indices), indices
        )

    def whole(self) -> Array:
        return super().whole() if self.steps else self.array
