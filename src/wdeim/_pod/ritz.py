"""The step that all routes share: from a right subspace to singular values and modes."""

from __future__ import annotations

from typing import NamedTuple

from .._backend.arrays import known
from .._backend.types import Array, Scalar
from .._weights.weighted_qr import ImplicitSVD, weighted_svd
from .snapshots import Snapshots, all_equal
from .truncation import Truncation


class Decomposition(NamedTuple):
    """The weighted SVD of F @ subspace. Its singular values never exceed those of F."""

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


def ritz(snapshots: Snapshots, subspace: Array, rest: Scalar, method: str) -> Decomposition:
    svd = weighted_svd(snapshots.times(subspace), snapshots.form, overwrite=True)
    if known(svd.values[0] <= snapshots.noise(svd.values[0])):
        if snapshots.centre is not None:
            raise all_equal()
        raise ValueError("the snapshots have norm zero in this weight, so no mode is left")
    return Decomposition(subspace, svd, rest, method)
