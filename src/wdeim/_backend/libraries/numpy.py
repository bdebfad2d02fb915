"""NumPy, with SciPy's LAPACK. It also does the small algebra for the other libraries."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

from ..types import Array, DType, HostArray, Namespace, Sparse
from .standard import Indexable


class NumPy(Indexable):
    name = "numpy"
    on_host = True

    def array_types(self) -> tuple[type, ...]:
        return np.ndarray, np.generic

    def namespace(self, x: Array) -> Namespace:
        return np

    def dtype(self, x: Array) -> DType:
        return x.dtype

    def astype(self, x: Array, dtype: DType) -> Array:
        return x.astype(dtype)

    def is_sparse(self, x: object) -> bool:
        return scipy.sparse.issparse(x)

    def to_scipy(self, matrix: Sparse) -> Sparse:
        return matrix

    def beside(self, reference: Array) -> dict[str, object]:
        return {}

    def to_host(self, x: Array) -> HostArray:
        return np.asarray(x)

    def adopt(self, x: Array, cast: Callable[[Array], Array]) -> Array:
        return cast(np.asarray(x))

    def describe(self) -> str:
        return f"{np.__version__} on cpu"

    def copy(self, x: Array) -> Array:
        return x.copy() if isinstance(x, np.ndarray) else x

    def row_major(self, x: Array) -> Array:
        # NumPy is slow on operands of unlike memory order.
        return np.ascontiguousarray(x)

    def squared_row_norms(self, x: Array) -> Array:
        return super().squared_row_norms(x) if x.dtype.kind == "c" else np.einsum("ij,ij->i", x, x)

    def squared_lengths(self, x: Array) -> Array:
        return super().squared_lengths(x) if x.dtype.kind == "c" else np.einsum("ij,ij->j", x, x)

    def largest_entries(self, x: Array) -> Array:
        return abs(x).max(axis=0)

    def largest(self, values: Array, count: int) -> Array:
        start = values.shape[0] - count
        return np.argpartition(values, start)[start:]

    def thin_product(self, a: Array, b: Array) -> Array:
        # OpenBLAS is a third faster when the long side of the result is the contiguous one.
        return (np.ascontiguousarray(b.T) @ a.T).T

    def r_factor(self, a: Array) -> Array:
        return self.module.linalg.qr(a, mode="r")

    def solve_triangular(self, a: Array, b: Array, lower: bool) -> Array:
        return scipy.linalg.solve_triangular(a, b, lower=lower, check_finite=False)

    def lu_pivots(self, a: Array) -> Array:
        order = np.arange(a.shape[0])
        for step, other in enumerate(scipy.linalg.get_lapack_funcs("getrf", (a,))(a)[1]):
            order[[step, other]] = order[[other, step]]
        return order[: a.shape[1]]
