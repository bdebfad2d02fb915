"""The matrices of a full model, whether dense, sparse, diagonal or known by their products."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse.linalg

from .._backend.arrays import (
    common,
    host_sparse,
    is_sparse,
    is_traced,
    like,
    namespace,
    numpy_dtype,
    operator_and,
    to_host,
)
from .._backend.linalg import adjoint, conj, identity, solve_each
from .._backend.rows import rows_of, scale_rows
from .._backend.sparse import SparseMatrix
from .._backend.types import AnyArray, Array, HostArray
from .._checks import as_array, require_finite, require_finite_entries
from .._weights.operators import OnHost


@dataclasses.dataclass(init=False, eq=False)
class Operator:
    """A checked matrix that multiplies (n, k) arrays of any backend. A vector is a diagonal."""

    name: str
    shape: tuple[int, ...]
    _matrix: OnHost | SparseMatrix | Array

    def __init__(self, matrix: Any, name: str, sign: int = 1) -> None:
        self.name, self._sign = name, sign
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
            hint = "; multiply a constant factor into its matrix" * (not self.shape)
            raise ValueError(f"{name} must be a matrix, got shape {self.shape}{hint}")

    def __matmul__(self, x: AnyArray) -> Array:
        return self._times(x) if self._sign > 0 else -self._times(x)

    def zero_diagonal(self) -> HostArray | None:
        """Which entries of the diagonal vanish; None if that cannot be told."""
        matrix = self._matrix
        if isinstance(matrix, SparseMatrix):
            return matrix.host.diagonal() == 0
        if isinstance(matrix, OnHost) or is_traced(matrix):
            return None
        return to_host(
            (matrix if matrix.ndim == 1 else namespace(matrix).linalg.diagonal(matrix)) == 0
        )

    def solve_adjoint(self, x: Array, free: HostArray) -> Array | None:
        """Solve with the adjoint of the block of the `free` rows and columns, a mask of 0 and 1.

        It is None for an operator that only multiplies, and not finite for a singular one. A sparse
        matrix is factored on the host.
        """
        matrix = self._matrix
        if isinstance(matrix, OnHost):
            return None
        if isinstance(matrix, SparseMatrix):
            kept, fixed = (scipy.sparse.diags_array(mask) for mask in (free, 1 - free))
            block = (kept @ matrix.host @ kept + fixed).conj().T
            block = block.astype(np.result_type(block.dtype, numpy_dtype(x)))
            try:
                solve = scipy.sparse.linalg.splu(block.tocsc()).solve
            except RuntimeError:
                return x * math.nan
            return like(solve(to_host(x).astype(block.dtype)), x)
        matrix, x = common(matrix, x)
        xp, mask = namespace(x), like(free, x)
        with np.errstate(all="ignore"):
            if matrix.ndim == 1:
                return x / conj(xp.where(mask > 0, matrix, 1.0))[:, None]
            block = xp.where(mask[:, None] * mask > 0, adjoint(matrix), identity(len(free), matrix))
            dtype = xp.result_type(block.dtype, x.dtype)
            return solve_each(*(xp.astype(y, dtype)[None, ...] for y in (block, x)))[0, ...]

    def _times(self, x: Any) -> Array:
        matrix = self._matrix
        if isinstance(matrix, OnHost):
            return matrix(x)
        if isinstance(matrix, SparseMatrix):
            return rows_of(x).sparse_times(matrix)
        if matrix.ndim == 2:
            return rows_of(x).dense_times(matrix)
        diagonal, x = operator_and(matrix, x)
        return scale_rows(x, diagonal)
