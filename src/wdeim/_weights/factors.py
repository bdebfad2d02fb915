"""Factors L of W = L Lᴴ. Column j of L belongs to unknown j, whatever the elimination order."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._backend.arrays import (
    common,
    eps,
    is_complex,
    is_traced,
    known,
    like,
    namespace,
    small,
    to_host,
)
from .._backend.linalg import adjoint, cholesky, real, solve_triangular
from .._backend.places.blocks import Combine, Kernel, reduced
from .._backend.rows import Rows, inner, rows_of, take_rows
from .._backend.sparse import SparseMatrix
from .._backend.types import Array, HostArray, Sparse
from .validation import singular

# Pivots of the equilibrated weight below this many eps are rounding errors of a zero.
_ZERO_PIVOT = 64


class Functionals(NamedTuple):
    """Linear functionals f ↦ values @ f[support], as small arrays."""

    support: Array
    values: Array

    @classmethod
    def from_rows(cls, rows: Sparse) -> Functionals:
        """From a few dense or sparse rows. Traced ones are taken to read everything."""
        if scipy.sparse.issparse(rows):
            support = np.unique(rows.indices[rows.data != 0]).astype(np.int64)
            return cls(support, rows[:, support].toarray())
        xp = namespace(rows)
        if is_traced(rows):
            return cls(xp.arange(rows.shape[1]), rows)
        support = xp.nonzero(xp.any(rows != 0, axis=0))[0]
        return cls(small(support), small(xp.take(rows, support, axis=1)))


class DenseFactor(NamedTuple):
    upper: Array  # Lᴴ
    solve: Callable[[Array], Array]  # W⁻¹x

    def adjoint_times(self, x: Array) -> Array:
        return like(self.upper, x) @ x

    def fold(self, kernel: Kernel, x: Rows, combine: Combine) -> Array:
        """Combine the kernel's results over blocks of rows of LᴴX."""
        lower = (
            like(adjoint(self.upper[part, :]), x.reference) for part in x.thin_parts(x.shape[0])
        )
        return reduced(combine, (kernel(adjoint(inner(x, columns))) for columns in lower))

    def functionals(self, indices: Array) -> Functionals:
        return Functionals.from_rows(take_rows(self.upper, indices))

    def support_sizes(self, limits: HostArray) -> HostArray:
        """Entries in each row of Lᴴ above the limits, of which there is one per column."""
        xp = namespace(self.upper)
        return to_host(xp.count_nonzero(xp.abs(self.upper) > like(limits, self.upper), axis=1))


class SparseFactor(NamedTuple):
    upper: SparseMatrix
    solve: Callable[[Array], Array]

    def adjoint_times(self, x: Array) -> Array:
        return rows_of(x).sparse_times(self.upper)

    def fold(self, kernel: Kernel, x: Rows, combine: Combine) -> Array:
        return x.fold_coupled(lambda _, block: kernel(block), self.upper, combine=combine)

    def functionals(self, indices: Array) -> Functionals:
        if not is_traced(indices):
            return Functionals.from_rows(self.upper.host[indices])
        xp = namespace(indices)
        chosen = xp.where(xp.arange(self.upper.host.shape[0])[:, None] == indices, 1.0, 0.0)
        return Functionals.from_rows((SparseMatrix(self.upper.host.T) @ chosen).T)

    def support_sizes(self, limits: HostArray) -> HostArray:
        upper = self.upper.host
        above = np.concatenate([[0], np.cumsum(abs(upper.data) > limits[upper.indices])])
        return np.diff(above[upper.indptr])


def dense_cholesky(matrix: Array) -> DenseFactor:
    """Cholesky factor after equilibration, which makes it indifferent to diagonal scaling."""
    xp = namespace(matrix)
    roots = xp.sqrt(real(xp.linalg.diagonal(matrix)))[:, None]
    if known(xp.any(roots == 0)):
        raise singular()
    lower = cholesky(matrix / roots / roots.T)
    if known(~xp.all(real(xp.linalg.diagonal(lower)) ** 2 > _ZERO_PIVOT * eps(matrix))):
        raise singular()
    upper = adjoint(roots * lower)

    def solve(x: Array) -> Array:
        factor, x = common(upper, x)
        return solve_triangular(
            factor, solve_triangular(adjoint(factor), x, lower=True), lower=False
        )

    return DenseFactor(upper, solve)


def sparse_cholesky(matrix: Sparse) -> SparseFactor:
    """Cholesky factor in minimum-degree order, from SuperLU without row exchanges."""
    roots = np.sqrt(matrix.diagonal().real.astype(np.float64))
    if not roots.all():
        raise singular()
    inverse = scipy.sparse.diags_array(1 / roots)
    solver = _SparseLU(
        inverse @ matrix @ inverse,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    lu = solver.factors
    pivots = lu.U.diagonal().real
    # The last pivot of a singular matrix collects the rounding errors of all rows.
    zero = max(_ZERO_PIVOT, matrix.shape[0]) * np.finfo(np.float64).eps
    if (lu.perm_r != lu.perm_c).any() or pivots.min() <= zero:
        raise singular()
    lower = (scipy.sparse.csr_array(lu.L) * np.sqrt(pivots)).tocsr()[lu.perm_c][:, lu.perm_c]
    upper = (lower * roots[:, None]).T.conj().tocsr()
    return SparseFactor(
        SparseMatrix(upper), lambda x: solver.solve(to_host(x) / roots[:, None]) / roots[:, None]
    )


def given_dense_factor(lower: Array) -> DenseFactor:
    def solve(x: Array) -> Array:
        factor, x = common(lower, x)
        xp = namespace(factor)
        if known(xp.linalg.slogdet(factor)[0] == 0):
            raise singular()
        return xp.linalg.solve(adjoint(factor), xp.linalg.solve(factor, x))

    return DenseFactor(adjoint(lower), solve)


def given_sparse_factor(lower: Sparse) -> SparseFactor:
    solver = functools.cache(lambda: _SparseLU(lower))
    upper = SparseMatrix(lower.conj().T.tocsr())
    return SparseFactor(upper, lambda x: solver().solve(solver().solve(to_host(x)), "H"))


class _SparseLU:
    """SuperLU in double precision, for real and complex right sides."""

    def __init__(self, matrix: Sparse, **options: Any) -> None:
        self._dtype = np.promote_types(matrix.dtype, np.float64)
        try:
            self.factors = scipy.sparse.linalg.splu(matrix.astype(self._dtype).tocsc(), **options)
        except RuntimeError as error:
            raise singular() from error

    def solve(self, x: Array, transpose: str = "N") -> Array:
        if is_complex(x) and self._dtype.kind != "c":
            return self.solve(x.real, transpose) + 1j * self.solve(x.imag, transpose)
        return self.factors.solve(x.astype(self._dtype), transpose)
