"""Algebra on the small matrices of a projection, which may be of unlike libraries and types."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._backend.arrays import common, is_traced, namespace, to_host
from .._backend.autodiff import constant
from .._backend.types import Array, HostArray


def product(*factors: Array) -> Array:
    first, *others = common(*factors)
    return functools.reduce(namespace(first).matmul, others, first)


def total(arrays: Sequence[Array]) -> Array:
    first, *others = common(*arrays)
    return sum(others, start=first)


def stacked(arrays: Sequence[Array]) -> Array:
    return namespace(*arrays).stack(common(*arrays))


def side_by_side(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else namespace(*arrays).concat(common(*arrays), axis=1)


def as_known(x: Array) -> HostArray | None:
    """The values on the host; None where they are being traced."""
    x = constant(x)
    return None if is_traced(x) else to_host(x)


class Elimination(NamedTuple):
    """The solutions of C a = b, for a wide C of full rank: a = null @ a[free] + particular @ b.

    Unlike an orthogonal basis, this does not mix fields that C leaves apart.
    """

    pivots: HostArray
    free: HostArray
    null: HostArray
    particular: HostArray

    @classmethod
    def of(cls, matrix: HostArray) -> Elimination:
        rank, size = matrix.shape
        order = scipy.linalg.qr(matrix, mode="r", pivoting=True)[1] if rank else np.arange(size)
        pivots, free = np.sort(order[:rank]), np.sort(order[rank:])
        particular = np.eye(size)[:, pivots] @ np.linalg.inv(matrix[:, pivots])
        return cls(pivots, free, np.eye(size)[:, free] - particular @ matrix[:, free], particular)
