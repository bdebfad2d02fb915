"""The POD of some of the snapshots, from the one of all, without another pass over them."""

from __future__ import annotations

import numpy as np

from .._backend.arrays import eps, like
from .._backend.rows import times
from .._backend.types import HostArray
from .._pod.basis import Basis, new_basis
from .._pod.truncation import CUTOFF, tail_energies


class Spectrum:
    """Of snapshots that are given by their coordinates (R, n) in the basis `whole`."""

    def __init__(self, whole: Basis, coordinates: HostArray, rtol: float) -> None:
        left, self._values, self._right = np.linalg.svd(coordinates, full_matrices=False)
        least = max(rtol, CUTOFF * eps(whole.modes)) * self._values[0]
        self.rank = max(int(np.sum(self._values > least)), 1)
        self.whole, self.directions = whole, left[:, : self.rank]

    def basis(self, rank: int) -> Basis:
        modes, tails = self.whole.modes, tail_energies(self._values, 0.0)
        return new_basis(
            times(modes, like(self.directions[:, :rank], modes)),
            self.whole.method,
            weight=self.whole.weight,
            singular_values=like(self._values[:rank], modes),
            right_vectors=like(self._right[:rank].conj().T, modes),
            discarded_energy=like(np.array(tails[rank] / (tails[0] or 1)), modes),
        )
