"""The matrices of a full model, whether dense, sparse, diagonal or known by their products."""

from __future__ import annotations

import dataclasses
from typing import Any

import scipy.sparse.linalg

from .._backend.arrays import host_sparse, is_sparse
from .._backend.rows import rows_of, scale_rows
from .._backend.sparse import SparseMatrix
from .._backend.types import Array
from .._checks import as_array, require_finite, require_finite_entries
from .._weights.operators import OnHost


@dataclasses.dataclass(init=False, eq=False)
class Operator:
    """A checked matrix that multiplies (n, k) arrays of any backend. A vector is a diagonal."""

    name: str
    shape: tuple[int, ...]
    _matrix: OnHost | SparseMatrix | Array

    def __init__(self, matrix: Any, name: str) -> None:
        self.name = name
        if isinstance(matrix, scipy.sparse.linalg.LinearOperator):
            self._matrix, self.shape = OnHost(matrix), matrix.shape
        elif is_sparse(matrix):
            self._matrix, self.shape = SparseMatrix(host_sparse(matrix)), matrix.shape
            require_finite_entries(self._matrix.host, name)
        else:
            self._matrix = as_array(matrix, name)
            require_finite(self._matrix, name)
            shape = tuple(self._matrix.shape)
            self.shape = shape * 2 if len(shape) == 1 else shape
        if len(self.shape) != 2:
            raise ValueError(f"{name} must be a matrix, got shape {self.shape}")

    def __matmul__(self, x: Array) -> Array:
        matrix = self._matrix
        if isinstance(matrix, OnHost):
            return matrix(x)
        if isinstance(matrix, SparseMatrix):
            return rows_of(x).sparse_times(matrix)
        return scale_rows(x, matrix) if matrix.ndim == 1 else rows_of(x).dense_times(matrix)
