"""The matrices of a full model, whether dense, sparse, diagonal or known by their products."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse.linalg

from .._backend.arrays import (
    Array,
    common,
    host_sparse,
    is_device_array,
    is_distributed,
    is_sparse,
    like,
)
from .._backend.rows import inner, scale_rows, sparse_times, take_rows
from .._backend.sparse import SparseMatrix
from .._checks import as_array, require_finite, require_finite_entries
from .._weights.operators import OnHost


class Operator:
    """A checked matrix that multiplies (n, k) arrays of any backend. A vector is a diagonal."""

    def __init__(self, matrix: Any, name: str) -> None:
        self.name = name
        self._matrix: Any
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
            if self.shape[0] != self.shape[1] and is_distributed(x):
                used = np.unique(matrix.host.indices)
                return matrix.host[:, used] @ take_rows(x, used)
            return sparse_times(matrix, x)
        if matrix.ndim == 1:
            return scale_rows(x, matrix)
        if is_distributed(x):
            return inner(matrix.conj().T, x) if self.shape[0] != self.shape[1] else matrix @ x
        matrix, x = common(matrix, x) if is_device_array(matrix) else (like(matrix, x), x)
        return matrix @ x
