"""The kinds of weight, behind one interface for the algorithms above them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from .._backend.arrays import (
    doubled,
    eps,
    is_single,
    is_traced,
    known,
    leader,
    like,
    location,
    namespace,
    precision,
    small,
    to_host,
    with_precision,
)
from .._backend.autodiff import constant, linear_map
from .._backend.control import put
from .._backend.libraries import library_of
from .._backend.linalg import (
    adjoint,
    adjoint_times,
    hermitian_part,
    r_factor,
    real,
    squared_row_norms,
    thin_product,
)
from .._backend.places.blocks import TALL_ENOUGH
from .._backend.records import Record, arrays_in, static
from .._backend.rows import Rows, inner, rows_of, scale_rows, take_rows
from .._backend.sparse import SparseMatrix
from .._backend.types import AnyArray, Array, HostArray, Scalar
from .._kernels.tall_qr import block_gram, merge_r_factors
from .factors import (
    DenseFactor,
    Functionals,
    SparseFactor,
    dense_cholesky,
    given_dense_factor,
    given_sparse_factor,
    sparse_cholesky,
)
from .spectrum import STIFF, largest_eigenvalue, least_eigenvalue
from .validation import indefinite

# Adding a block's Gram matrix to the sum is negligible if it has this many rows for each column.
_GRAM_ROWS_PER_COLUMN = 16


Value = TypeVar("Value")


class InnerProduct(Record):
    """A Hermitian positive semidefinite (m, m) matrix W. All operands are matrices."""

    size: int = static()

    kind = "abstract"
    is_diagonal = False
    works_by_blocks = False

    def apply(self, x: Array) -> Array:
        """W x."""
        if not self.needs_double(x):
            return self._times(x)

        def precisely(columns: Array) -> Array:
            with library_of(columns).allowing_double():
                return with_precision(self._times(doubled(columns)), precision(x))

        return linear_map(lambda x: rows_of(x).map_columns(precisely), self._times, x)

    def needs_double(self, reference: Array) -> bool:
        """Whether products in the precision of `reference` would lose the smooth vectors."""
        return is_single(reference) and not self.softest(reference) > STIFF

    def softest(self, reference: Array, *, thorough: bool = False) -> float:
        """An estimate from above of the least eigenvalue of Δ⁻¹WΔ⁻¹; 1 if it does not matter."""
        return 1.0

    def _times(self, x: Array) -> Array:
        raise NotImplementedError

    def diagonal(self, reference: Array) -> AnyArray:
        raise NotImplementedError

    def factor(self) -> DenseFactor | SparseFactor:
        raise NotImplementedError

    def scales(self, reference: Array) -> Array | None:
        """Δ = √diag(W) beside `reference`; None stands for ones."""
        diagonal = self.diagonal(reference)
        return like(namespace(diagonal).sqrt(diagonal), reference)

    def rough_scales(self, reference: Array) -> Array | None:
        """Δ, or where that is expensive, a stand-in of the right size."""
        return self.scales(reference)

    def gram(self, x: Rows) -> Array:
        """XᴴWX on the device of X."""
        groups = (x.columns(part).whole() for part in x.thin_parts(x.shape[1]))
        return namespace(x.reference).concat([inner(x, self.apply(y)) for y in groups], axis=1)

    def root_of_gram(self, tall: Rows, mixing: Array) -> tuple[Array, Array]:
        """(s, V) with QᴴWQ = V diag(s)² Vᴴ, for a Q = tall @ mixing with ΔQ orthonormal.

        Values at the level of rounding errors are returned as zero.
        """
        products = adjoint(mixing) @ small(self.gram(tall)) @ mixing
        xp = namespace(products)
        values, vectors = xp.linalg.eigh(hermitian_part(products))
        level = xp.maximum(values[-1], 1)
        if known(values[0] < -(eps(tall.reference) ** 0.5) * level):
            raise indefinite("a combination of the given vectors has a negative squared norm")
        kept = values > 8 * eps(tall.reference) * level
        return kept * xp.sqrt(xp.where(kept, values, 1)), vectors

    def solve(self, x: Array, reference: Array) -> Array:
        """W⁻¹x for a host or traced `x`, wherever the factor lives."""
        return self.factor().solve(x)

    def representers(self, functionals: Functionals, reference: Array) -> Array:
        """The Riesz representers W⁻¹Φᴴ, (m, s)."""
        support, values = functionals
        zeros = namespace(values, support).zeros((self.size, values.shape[0]), dtype=values.dtype)
        return self.solve(put(zeros, support, adjoint(values)), reference)

    def dual_gram(self, functionals: Functionals, reference: Array) -> Array:
        """The small matrix ΦW⁻¹Φᴴ."""
        support, values = functionals
        return values @ small(take_rows(self.representers(functionals, reference), support))

    def condition(self, reference: Array, *, equilibrated: bool) -> Scalar:
        """κ₂(W) or κ₂(Δ⁻¹WΔ⁻¹), by Lanczos on the matrix and on its inverse."""

        def compute() -> float:
            scales = to_host((self.scales if equilibrated else self.rough_scales)(reference))
            scales = scales[:, None] if equilibrated else scales.max()

            def inverse(x: HostArray) -> HostArray:
                return scales * to_host(self.solve(scales * x, reference))

            def forward(x: HostArray) -> HostArray:
                return to_host(self.apply(like(x / scales, reference))) / scales

            return largest_eigenvalue(inverse, self.size) * largest_eigenvalue(forward, self.size)

        return self._remembered(("condition", equilibrated), compute)

    def _remembered(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Compute once. The memory is not part of the pytree, so it cannot outlive a change."""
        memory = self.__dict__.setdefault("_memory", {})
        if key in memory:
            return memory[key]
        value = compute()
        if not is_traced(*arrays_in(value)):
            memory[key] = value
        return value

    def _beside(self, array: Array, reference: Array) -> Array:
        if is_traced(array, reference) or namespace(reference) is np:
            return like(array, reference)
        return self._remembered(location(reference), lambda: like(array, reference))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_memory"}


class DiagonalForm(InnerProduct):
    """A diagonal weight; without values, the identity. Rows of weight zero are ignored."""

    values: Array | None = None

    kind = "diagonal"
    is_diagonal = True
    works_by_blocks = True

    def _times(self, x: Array) -> Array:
        return scale_rows(x, self.values)

    def diagonal(self, reference: Array) -> AnyArray:
        return np.ones(self.size) if self.values is None else self.values

    def scales(self, reference: Array) -> Array | None:
        return None if self.values is None else super().scales(reference)

    def gram(self, x: Rows) -> Array:
        if self.values is None and x.passes_are_cheap and not (x.steps or x.memory_is_short):
            # Without a temporary, one product is faster than many.
            return x.fold(block_gram, None, at_least=x.shape[0])
        rows = 1 if x.memory_is_short else _GRAM_ROWS_PER_COLUMN
        return x.fold(
            block_gram, self.scales(x.reference), at_least=rows * min(x.shape[1], TALL_ENOUGH)
        )

    def solve(self, x: Array, reference: Array) -> Array:
        x = like(x, leader(x, reference))
        return x if self.values is None else x * like(_reciprocal(self.values), x)[:, None]

    def dual_gram(self, functionals: Functionals, reference: Array) -> Array:
        support, values = functionals
        if self.values is None:
            return values @ adjoint(values)
        return (values * _reciprocal(small(take_rows(self.values, support)))) @ adjoint(values)

    def condition(self, reference: Array, *, equilibrated: bool) -> Scalar:
        if equilibrated or self.values is None:
            return 1.0
        xp = namespace(self.values)
        return small(xp.max(self.values) * xp.max(_reciprocal(self.values)))


class DenseForm(InnerProduct):
    matrix: Array

    kind = "dense"

    def _times(self, x: Array) -> Array:
        return self._beside(self.matrix, x) @ x

    def diagonal(self, reference: Array) -> AnyArray:
        return real(namespace(self.matrix).linalg.diagonal(self.matrix))

    def softest(self, reference: Array, *, thorough: bool = False) -> float:
        def estimate() -> float:
            with library_of(self.matrix).at_once():
                diagonal = to_host(constant(self.diagonal(reference)))
                return least_eigenvalue(times, diagonal, thorough)

        def times(x: HostArray) -> HostArray:
            return to_host(constant(self.matrix) @ like(x, self.matrix))

        return 1.0 if is_traced(self.matrix) else self._remembered(("softest", thorough), estimate)

    def factor(self) -> DenseFactor:
        return self._remembered("factor", lambda: dense_cholesky(self.matrix))


class SparseForm(InnerProduct):
    matrix: SparseMatrix = static()

    kind = "sparse"
    works_by_blocks = True

    def _times(self, x: Array) -> Array:
        return rows_of(x).sparse_times(self.matrix)

    def diagonal(self, reference: Array) -> AnyArray:
        return self._remembered("diagonal", lambda: self.matrix.host.diagonal().real)

    def softest(self, reference: Array, *, thorough: bool = False) -> float:
        return self._remembered(
            ("softest", thorough),
            lambda: least_eigenvalue(
                self.matrix.host.dot, self.matrix.host.diagonal().real, thorough
            ),
        )

    def factor(self) -> SparseFactor:
        return self._remembered("factor", lambda: sparse_cholesky(self.matrix.host))

    def gram(self, x: Rows) -> Array:
        return x.sparse_gram(self.matrix)


class _GivenFactorForm(InnerProduct):
    """W = L Lᴴ is never formed, so only κ(L) limits the accuracy, and not its square."""

    def gram(self, x: Rows) -> Array:
        return self.factor().fold(lambda block: adjoint_times(block, block), x, operator.add)

    def root_of_gram(self, tall: Rows, mixing: Array) -> tuple[Array, Array]:
        q = tall.through(
            thin_product, shared=(like(mixing, tall.reference),), columns=mixing.shape[1]
        )
        root = small(self.factor().fold(r_factor, q, merge_r_factors))
        xp = namespace(root)
        _, values, right = xp.linalg.svd(root)
        values = xp.pad(values, (0, right.shape[0] - values.shape[0]))
        return values * (values > 8 * eps(tall.reference) * xp.maximum(values[0], 1)), adjoint(
            right
        )


class DenseFactorForm(_GivenFactorForm):
    matrix: Array

    kind = "dense factor"

    def _times(self, x: Array) -> Array:
        lower = self._beside(self.matrix, x)
        return lower @ (adjoint(lower) @ x)

    def diagonal(self, reference: Array) -> AnyArray:
        return squared_row_norms(self.matrix)

    def factor(self) -> DenseFactor:
        return self._remembered("factor", lambda: given_dense_factor(self.matrix))


class SparseFactorForm(_GivenFactorForm):
    matrix: SparseMatrix = static()

    kind = "sparse factor"

    def _times(self, x: Array) -> Array:
        return rows_of(self.factor().adjoint_times(x)).sparse_times(self.matrix)

    def diagonal(self, reference: Array) -> AnyArray:
        return abs(self.matrix.host).power(2).sum(axis=1)

    def factor(self) -> SparseFactor:
        return self._remembered("factor", lambda: given_sparse_factor(self.matrix.host))


def _reciprocal(values: Array) -> Array:
    xp = namespace(values)
    return xp.where(values > 0, 1 / xp.where(values > 0, values, 1.0), 0.0)
