"""The one POD of all the states, within which the basis of each candidate is found."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backend.arrays import eps
from .._backend.types import Array, HostArray
from .._pod.basis import Basis
from .._pod.pod import pod
from .design import Task
from .spectrum import principal

# The POD keeps singular values down to this share of the tolerance, and this many times max_rank.
_DEPTH, _SPARE_MODES = 1 / 300, 3


class Space(NamedTuple):
    basis: Basis
    rtol: float
    # A mask of the algebraic modes; and for each of them, a column with the coordinates of its
    # supremizer.
    algebraic: HostArray
    supremizers: HostArray | None = None

    @classmethod
    def of(cls, task: Task, snapshots: Array, algebraic_rows: HostArray | None = None) -> Space:
        """By POD. The rows in the mask `algebraic_rows` get modes of their own."""
        rtol, most = _DEPTH * task.tol, _SPARE_MODES * task.max_rank
        fields = None if algebraic_rows is None else [~algebraic_rows, algebraic_rows]
        basis = pod(snapshots, task.weight, rank=most, rtol=rtol, fields=fields)
        differential = basis.field_ranks[0] if basis.field_ranks else basis.rank
        return cls(basis, rtol, np.arange(basis.rank) >= differential)

    def directions(self, coordinates: HostArray) -> HostArray:
        """The POD modes of these snapshots, ordered so that each supremizer precedes its
        multiplier."""
        if not self.algebraic.any():
            return principal(coordinates, self.rtol, self.basis)[0]
        ranked = []
        for own in (~self.algebraic, self.algebraic):
            vectors, values = principal(coordinates[own], self.rtol, self.basis)
            for vector, value in zip((np.eye(own.size)[:, own] @ vectors).T, values, strict=True):
                if own is self.algebraic and self.supremizers is not None:
                    ranked.append((value, self.supremizers @ vector[own]))
                ranked.append((value, vector))
        found = np.zeros((self.algebraic.size, 0))
        for _, vector in sorted(ranked, key=lambda pair: -pair[0]):
            length = np.linalg.norm(vector)
            for _ in range(2):
                vector = vector - found @ (found.conj().T @ vector)
            if np.linalg.norm(vector) > eps(self.basis.modes) ** 0.5 * length:
                found = np.column_stack([found, vector / np.linalg.norm(vector)])
        return found
