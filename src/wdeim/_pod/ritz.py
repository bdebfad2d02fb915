"""The step that all routes share: from a right subspace to singular values and modes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backend.arrays import known, precision
from .._backend.types import Array, Scalar
from .._checks import Unsuitable
from .._weights.weighted_qr import ImplicitSVD, weighted_svd
from .snapshots import Snapshots, all_equal
from .truncation import Truncation


class Decomposition(NamedTuple):
    """The weighted SVD of F @ subspace. Its singular values never exceed those of F.

    If `svd.tall` is None, it stands for F itself.
    """

    subspace: Array  # (n, l), orthonormal
    svd: ImplicitSVD
    rest: Scalar  # Σσ² outside the subspace
    method: str
    floor: Scalar = 0.0  # values below it are noise, even if above the usual cut-off
    certified: bool = True

    def keep(self, snapshots: Snapshots, truncation: Truncation) -> int:
        return truncation.keep(self.svd.values, self.rest, self.cutoff(snapshots))

    def cutoff(self, snapshots: Snapshots) -> float:
        return max(float(snapshots.noise(self.svd.values[0])), float(self.floor))


def as_found(subspace: Array, values: Array, rest: Scalar, method: str) -> Decomposition:
    """For singular pairs that need no Ritz step. The modes are then F·V/σ, once polished."""
    unit = np.eye(values.size, dtype=subspace.dtype)
    svd = ImplicitSVD(None, subspace / values.astype(precision(subspace)), values, unit)
    return Decomposition(subspace, svd, rest, method)


def ritz(snapshots: Snapshots, subspace: Array, rest: Scalar, method: str) -> Decomposition:
    svd = weighted_svd(snapshots.times(subspace), snapshots.form, overwrite=True)
    if known(svd.values[0] <= snapshots.noise(svd.values[0])):
        if snapshots.centre is not None:
            raise all_equal()
        raise Unsuitable("the snapshots have norm zero in this weight, so no mode is left")
    return Decomposition(subspace, svd, rest, method)
