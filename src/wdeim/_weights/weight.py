"""The public `Weight`, and the reading of whatever a user passes as one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse.linalg

from .._backend.arrays import common, host_sparse, is_sparse, known, namespace, to_host
from .._backend.autodiff import constant
from .._backend.control import fused
from .._backend.entrance import entrance
from .._backend.linalg import conj, real
from .._backend.records import Movable, arrays_in, assemble
from .._backend.rows import find_rows, rows_of
from .._backend.sparse import SparseMatrix
from .._backend.types import Array, ArrayLike, MatrixLike
from .._checks import as_array, as_count, as_vectors, require_finite, require_finite_entries
from .forms import (
    DenseFactorForm,
    DenseForm,
    DiagonalForm,
    InnerProduct,
    SparseFactorForm,
    SparseForm,
)
from .operators import OnHost, OperatorForm
from .validation import checked_dense, checked_diagonal, checked_sparse


class Weight(Movable):
    """The inner product (u, v) = vᴴWu.

    Every function that takes a weight accepts the raw matrix too. Make a `Weight` to check and
    factor it only once for several calls, to measure errors, or to give a factor or a function.

    Args:
        matrix: The diagonal of W (not its root) as a vector (m,); a dense or sparse Hermitian
            (m, m) matrix; or a SciPy `LinearOperator`, whose products are taken on the host.

    Examples:
        >>> weight = wdeim.Weight([1.0, 4.0])
        >>> weight @ np.array([3.0, 2.0]), float(weight.norm([3.0, 2.0]))
        (array([3., 8.]), 5.0)
    """

    _form: InnerProduct

    @entrance
    def __init__(self, matrix: WeightLike) -> None:
        self._fill(_form=matrix._form if isinstance(matrix, Weight) else _read(matrix))

    @classmethod
    @entrance
    def from_factor(cls, factor: MatrixLike) -> Weight:
        """The weight W = L Lᴴ, from a dense or sparse nonsingular L of shape (m, m).

        Examples:
            >>> wdeim.Weight.from_factor([[2.0, 0.0], [1.0, 1.0]]) @ np.eye(2)
            array([[4., 2.],
                   [2., 2.]])
        """
        if is_sparse(factor):
            factor = host_sparse(factor)
            require_finite_entries(factor, "factor")
            return wrap(SparseFactorForm(_square(factor, "factor"), SparseMatrix(factor)))
        factor = as_array(factor, "factor")
        require_finite(factor, "factor")
        return wrap(DenseFactorForm(_square(factor, "factor"), factor * 1))

    @classmethod
    @entrance
    def from_operator(
        cls, multiply: Callable[[Any], ArrayLike], size: int, *, diagonal: ArrayLike | None = None
    ) -> Weight:
        """A weight that only multiplies.

        Args:
            multiply: Maps an (m, k) array of the snapshots' library to W times it.
            size: m.
            diagonal: (m,). The scaled variant needs it if m is above 20,000.

        Examples:
            >>> wdeim.Weight.from_operator(lambda x: 4 * x, 3).norm(np.eye(3))
            array([2., 2., 2.])
        """
        if not callable(multiply):
            raise TypeError(f"multiply must be a function, got {type(multiply).__name__}")
        size = as_count(size, "size")
        if diagonal is not None:
            diagonal = checked_diagonal(as_array(diagonal, "diagonal")) * 1
            if diagonal.shape != (size,):
                raise ValueError(f"diagonal has shape {diagonal.shape}, but must be ({size},)")
        on_host = isinstance(multiply, scipy.sparse.linalg.LinearOperator)
        return wrap(OperatorForm(size, OnHost(multiply) if on_host else multiply, diagonal))

    @property
    def shape(self) -> tuple[int, int]:
        """(m, m).

        Examples:
            >>> wdeim.Weight([1.0, 4.0]).shape
            (2, 2)
        """
        return self._form.size, self._form.size

    @entrance
    def __matmul__(self, x: ArrayLike) -> Array:
        return columnwise(self._form.apply, self._operand(x))

    @entrance
    def norm(self, x: ArrayLike) -> Array:
        """√(xᴴWx) of each column: (m,) gives a scalar, and (..., m, n) gives (..., n).

        Examples:
            >>> wdeim.Weight([1.0, 4.0]).norm(np.eye(2))
            array([1., 2.])
        """
        return column_norms(self._form, self._operand(x))

    def _operand(self, x: ArrayLike) -> Array:
        x = as_vectors(x, "x", self._form.size, None)
        own = [a for a in arrays_in(self) if namespace(a) is not np]
        return common(x, *own)[0]

    def __repr__(self) -> str:
        return f"Weight({self._form.kind}, size={self._form.size})"


WeightLike: TypeAlias = Weight | MatrixLike


def form_of(weight: Weight | None, size: int) -> InnerProduct:
    return DiagonalForm(size) if weight is None else weight._form


def weight_for(weight: WeightLike | None, vectors: Array, name: str) -> Weight | None:
    """The user's weight, checked against the matrix that it is to measure."""
    if weight is None:
        return None
    weight = weight if isinstance(weight, Weight) else Weight(weight)
    size, shape = weight.shape[0], tuple(vectors.shape)
    if size != shape[0]:
        hint = f"the transpose would fit, so pass {name}.T" if size == shape[1] else "check both"
        raise ValueError(
            f"weight has size {size}, but {name} has shape {shape} and rows are space; {hint}"
        )
    if not (rows_of(vectors).passes_are_cheap or weight._form.works_by_blocks):
        raise ValueError(
            f"{name} in a file or on Dask need a diagonal or sparse weight, but its kind is "
            f"'{weight._form.kind}'; pass such a weight, or load them into memory"
        )
    return weight


def columnwise(function: Callable[[Array], Array], x: Array) -> Array:
    """Apply a function of matrices, acting on each column, to (m,), (m, n) or (..., m, n)."""
    if len(x.shape) == 2:
        return function(x)
    if x.ndim == 1:
        return function(x[:, None])[:, 0]
    xp = namespace(x)
    moved = xp.moveaxis(x, -2, 0)
    result = function(xp.reshape(moved, (moved.shape[0], math.prod(moved.shape[1:]))))
    return xp.moveaxis(xp.reshape(result, (result.shape[0], *moved.shape[1:])), 0, -2)


def column_norms(form: InnerProduct, x: Array) -> Array:
    def norms(columns: Array) -> Array:
        peak, unit = _normalized(columns)
        return _rescaled_roots(unit, form.apply(unit), peak)

    result = columnwise(norms, x)
    return result[0] if x.ndim == 1 else result[..., 0, :]


@fused
def _normalized(columns: Array) -> tuple[Array, Array]:
    xp = namespace(columns)
    # Any scale gives the same norm, and a derivative through it would only add rounding errors.
    peak = constant(xp.max(xp.abs(columns), axis=0, keepdims=True))
    return peak, columns / xp.where(peak > 0, peak, 1.0)


@fused
def _rescaled_roots(unit: Array, weighted: Array, peak: Array) -> Array:
    xp = namespace(unit)
    squares = xp.sum(real(conj(unit) * weighted), axis=0, keepdims=True)
    # The inner `where` keeps the gradient finite at zero, and NaN stays NaN.
    return xp.where(squares <= 0, 0.0, peak * xp.sqrt(xp.where(squares <= 0, 1.0, squares)))


def wrap(form: InnerProduct) -> Weight:
    return assemble(Weight, _form=form)


def _read(matrix: Any) -> InnerProduct:
    if isinstance(matrix, scipy.sparse.linalg.LinearOperator):
        return OperatorForm(_square(matrix, "weight"), OnHost(matrix))
    if is_sparse(matrix):
        if len(matrix.shape) == 1 or 1 in matrix.shape:
            return _read(host_sparse(matrix).toarray())
        size = _square(matrix, "weight")
        matrix = checked_sparse(host_sparse(matrix))
        if matrix.nnz == np.count_nonzero(matrix.diagonal()):
            return DiagonalForm(size, matrix.diagonal().real)
        return SparseForm(size, SparseMatrix(matrix))
    if matrix is None or callable(matrix):
        raise TypeError(
            f"weight must be a vector, a matrix or a LinearOperator, got {type(matrix).__name__}; "
            "for a function that multiplies, use Weight.from_operator(function, size)"
        )
    rows = find_rows(matrix)
    matrix = as_array(to_host(matrix) if rows and rows.is_remote else matrix, "weight")
    xp = namespace(matrix)
    if matrix.ndim == 1 or (matrix.ndim == 2 and 1 in matrix.shape):
        values = checked_diagonal(xp.reshape(matrix, (-1,)))
        return DiagonalForm(values.shape[0], values * 1)
    size = _square(matrix, "weight")
    matrix = checked_dense(matrix)
    diagonal = real(xp.linalg.diagonal(matrix))
    if known(xp.count_nonzero(matrix) == xp.count_nonzero(diagonal)):
        return DiagonalForm(size, diagonal * 1)
    return DenseForm(size, matrix)


def _square(matrix: Any, name: str) -> int:
    shape = tuple(matrix.shape)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"{name} has shape {shape}, but must be a square matrix, one row per unknown"
        )
    return shape[0]
