"""The POD of some of the snapshots, from the one of all, without another pass over them."""

from __future__ import annotations

import numpy as np

from .._backend.arrays import eps, like
from .._backend.rows import times
from .._backend.types import HostArray
from .._pod.basis import Basis, new_basis
from .._pod.truncation import CUTOFF, tail_energies


def principal(coordinates: HostArray, rtol: float, whole: Basis) -> tuple[HostArray, HostArray]:
    """The significant left singular vectors, and their singular values relative to the first."""
    left, values, _ = np.linalg.svd(coordinates, full_matrices=False)
    values = values / (values[0] or 1)
    rank = max(int(np.sum(values > max(rtol, CUTOFF * eps(whole.modes)))), 1)
    return left[:, :rank], values[:rank]


class Spectrum:
    """Nested bases for snapshots given by their coordinates (R, n) in the basis `whole`."""

    def __init__(self, whole: Basis, coordinates: HostArray, directions: HostArray) -> None:
        self.whole, self.directions, self.rank = whole, directions, directions.shape[1]
        along = directions.conj().T @ coordinates
        self._values = np.hypot.reduce(abs(along), axis=1)
        self._right = along.conj().T / np.where(self._values > 0, self._values, 1)

    def basis(self, rank: int) -> Basis:
        modes = self.whole.modes
        tails = tail_energies(self._values / (self._values.max() or 1), 0.0)
        return new_basis(
            times(modes, like(self.directions[:, :rank], modes)),
            self.whole.method,
            weight=self.whole.weight,
            singular_values=like(self._values[:rank], modes),
            right_vectors=like(self._right[:, :rank], modes),
            discarded_energy=like(np.array(tails[rank] / (tails[0] or 1)), modes),
        )
