"""What can be told about a weight without factoring it."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._backend.arrays import eps, is_complex, is_traced, known, namespace, to_host
from .._backend.control import fused
from .._backend.linalg import adjoint, hermitian_part, real
from .._backend.types import Array, Sparse
from .._checks import require_finite, require_finite_entries

_TOO_LARGE = "an entry exceeds the geometric mean of its two diagonal entries"


def indefinite(evidence: str) -> ValueError:
    return ValueError(
        f"weight is indefinite ({evidence}), so it defines no inner product; "
        "pass a positive definite matrix, such as a mass matrix"
    )


def singular() -> ValueError:
    return ValueError(
        "weight is singular or indefinite to working precision, and this step needs it positive "
        "definite. pod and the pointwise and scaled variants work with a semidefinite weight; "
        "otherwise add a multiple of the mass matrix to it"
    )


def single_precision_warning(cause: str) -> str:
    return (
        "this weight is too stiff for single precision, so smooth modes may be lost or wrong: "
        f"{cause}; pass the weight as a matrix and call this outside JAX transformations, or use "
        "double precision"
    )


def checked_diagonal(values: Array) -> Array:
    """The diagonal of a weight: real, not negative and not all zero."""
    require_finite(values, "weight")
    xp = namespace(values)
    if is_complex(values) and known(
        xp.any(xp.abs(xp.imag(values)) > eps(values) ** 0.5 * xp.abs(values))
    ):
        raise ValueError(
            "weight has complex diagonal entries, so it is not Hermitian; use real ones"
        )
    values = real(values)
    if known(xp.any(values < 0)):
        row = int(to_host(xp.argmin(values)))
        raise ValueError(
            f"weight has the negative diagonal entry {to_host(values[row]):.3g} at row {row}; "
            "it must be positive definite, so check its sign and the orientation of the cells"
        )
    if known(xp.all(values == 0)):
        raise ValueError("weight has an all-zero diagonal; pass positive weights, or None")
    return values


def checked_sparse(matrix: Sparse) -> Any:
    """A CSR weight, made exactly Hermitian."""
    require_finite_entries(matrix, "weight")
    matrix.eliminate_zeros()
    roots = np.sqrt(checked_diagonal(matrix.diagonal()))
    slack = eps(matrix) ** 0.5
    transpose = matrix.T.conj(copy=False).tocsr()
    difference = (matrix - transpose).tocoo()
    if difference.nnz:
        if (abs(difference.data) > slack * roots[difference.row] * roots[difference.col]).any():
            off_diagonal = (matrix - scipy.sparse.diags_array(matrix.diagonal())) != 0
            raise _asymmetric(off_diagonal.sum(axis=1), off_diagonal.sum(axis=0), matrix)
        matrix = matrix / 2 + transpose / 2
    del transpose
    bound = np.repeat((1 + slack) * roots, np.diff(matrix.indptr))
    bound *= roots[matrix.indices]
    if (abs(matrix.data) > bound).any():
        raise indefinite(_TOO_LARGE)
    return matrix


def checked_dense(matrix: Array) -> Array:
    """A dense weight, copied and made exactly Hermitian."""
    if not is_traced(matrix):
        require_finite(matrix, "weight")
        xp = namespace(matrix)
        diagonal = checked_diagonal(xp.linalg.diagonal(matrix))
        asymmetric, too_large = _defects(matrix, diagonal)
        if known(asymmetric):
            on_diagonal = to_host(diagonal != 0)
            by_row, by_column = (to_host(xp.count_nonzero(matrix, axis=i)) for i in (1, 0))
            raise _asymmetric(by_row - on_diagonal, by_column - on_diagonal, matrix)
        if known(too_large):
            raise indefinite(_TOO_LARGE)
    return hermitian_part(matrix)


@fused
def _defects(matrix: Array, diagonal: Array) -> tuple[Array, Array]:
    xp, slack = namespace(matrix), eps(matrix) ** 0.5
    bound = xp.sqrt(diagonal)[:, None] * xp.sqrt(diagonal)
    asymmetric = xp.any(xp.abs(matrix - adjoint(matrix)) > slack * bound)
    return asymmetric, xp.any(xp.abs(matrix) > (1 + slack) * bound)


def _asymmetric(in_rows: Array, in_columns: Array, matrix: Sparse) -> ValueError:
    """The error for an asymmetric weight, from its counts of off-diagonal entries."""
    cleared = np.flatnonzero((in_rows == 0) != (in_columns == 0))
    # A triangle has one empty row and one empty column; cleared rows leave no column empty.
    if cleared.size and len(set(in_rows[cleared] == 0)) == 1:
        return ValueError(
            f"weight is not symmetric: {cleared.size} rows or columns (the first is {cleared[0]}) "
            "were cleared on one side only, as happens when Dirichlet conditions are applied; "
            "assemble the weight without boundary conditions, or clear both rows and columns"
        )
    return ValueError(
        f"weight is not {'Hermitian' if is_complex(matrix) else 'symmetric'}; pass the full "
        "symmetric matrix, not one triangle, or use Weight.from_factor for a factor"
    )
