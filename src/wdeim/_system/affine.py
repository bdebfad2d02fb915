"""Affine maps of the unknowns z and the Dirichlet values u, and their affine decompositions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._backend.arrays import filled, namespace
from .._backend.callbacks import Caller
from .._backend.records import Record, static
from .._backend.types import Array, HostArray, Scalar
from .._solvers.system import add
from .functions import UserFunction, scalar_values


class AffineMap(Record):
    """matrix z + boundary u + offset. A part that is absent is None, so that it is not trained.

    In a stack of maps, each part has a further first axis.
    """

    matrix: Array
    boundary: Array | None
    offset: Array | None

    def given(self, u: Array | None) -> Array | None:
        """The part that does not depend on z, (..., rows, B or 1), for u (values, B or 1)."""
        offset = None if self.offset is None else self.offset[..., None]
        return offset if self.boundary is None or u is None else add(self.boundary @ u, offset)

    def whole(self, values: int) -> HostArray:
        """A map on the host as one matrix on [z; u; 1], where u has this many values."""
        zeros = np.zeros((*self.matrix.shape[:-1], values + 1))
        boundary = zeros[..., :-1] if self.boundary is None else self.boundary
        offset = zeros[..., -1] if self.offset is None else self.offset
        return np.concatenate([self.matrix, boundary, offset[..., None]], axis=-1)


class AffineSum(Record):
    """fixed + Σ_q θ_q(t, μ) affine[q]: the affine decomposition of an operator."""

    fixed: AffineMap
    affine: AffineMap | None
    thetas: tuple[UserFunction, ...] = static()

    def given(self, thetas: Sequence[Array], u: Array | None) -> Array | None:
        """As `AffineMap.given`, for the values (B or 1,) of the thetas."""
        total = self.fixed.given(u)
        if self.affine is not None and (parts := self.affine.given(u)) is not None:
            for q, theta in enumerate(thetas):
                total = add(total, parts[q, ...] * theta)
        return total

    def apply(self, thetas: Sequence[Array], z: Array, u: Array | None) -> Array:
        """The whole sum at z (n, B). Without the values of the thetas, its fixed part."""
        total = add(self.fixed.matrix @ z, self.given(thetas, u))
        for theta, matrix in zip(thetas, self.matrices[1:], strict=False):
            total = total + theta * (matrix @ z)
        return total

    @property
    def matrices(self) -> list[Array]:
        """On z: the fixed one, and then one for each theta."""
        stack = self.affine
        others = [] if stack is None else [stack.matrix[q, ...] for q in range(len(self.thetas))]
        return [self.fixed.matrix, *others]

    def whole(self, values: int) -> list[HostArray]:
        """As `matrices`, but on [z; u; 1]."""
        return [
            self.fixed.whole(values),
            *(() if self.affine is None else self.affine.whole(values)),
        ]


class MatrixSum(Record):
    """Σ_q θ_q(μ) matrices[q], where a theta of None is 1."""

    matrices: Array
    thetas: tuple[UserFunction | None, ...] = static()

    def total(self, call: Caller, t: Scalar, mu: Array | None) -> Array:
        """(B or 1, rows, columns)."""
        xp, one = namespace(self.matrices), filled(1, 1.0, self.matrices)
        values = [one if f is None else scalar_values(f, call, t, mu, one) for f in self.thetas]
        return weighted_sum(xp.stack(xp.broadcast_arrays(*values), axis=1), self.matrices)


def weighted_sum(factors: Array, matrices: Array) -> Array:
    """Σ_q factors[:, q] matrices[q], (B, rows, columns), as one product."""
    xp, (count, *shape) = namespace(matrices), matrices.shape
    return xp.reshape(xp.matmul(factors, xp.reshape(matrices, (count, -1))), (-1, *shape))
