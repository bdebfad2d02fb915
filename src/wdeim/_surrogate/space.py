"""The one POD of the states. Algebraic unknowns get modes of their own, and supremizers."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from .._backend.arrays import doubled, eps, like, namespace, to_host
from .._backend.rows import scale_rows
from .._backend.types import Array, HostArray
from .._models.model import parts_of
from .._pod.basis import Basis, basis_form
from .._pod.pod import pod
from .._reduction.algebra import total
from .._reduction.diagnosis import multiplier_rows
from .._reduction.mass import massless_rows
from .design import Task
from .spectrum import principal

# The POD keeps singular values down to this share of the tolerance, and this many times max_rank.
_DEPTH, _SPARE_MODES = 1 / 300, 3


class Space(NamedTuple):
    basis: Basis
    rtol: float
    # A mask of the modes that are algebraic; and in its column for each, the coordinates of the
    # supremizer that has to go with it.
    algebraic: HostArray
    supremizers: HostArray | None = None

    @classmethod
    def of(cls, task: Task, snapshots: Array, free: HostArray) -> Space:
        full, rtol, most = parts_of(task.model), _DEPTH * task.tol, _SPARE_MODES * task.max_rank
        massless = massless_rows(full, free.size)
        multipliers = multiplier_rows(full, free > 0, massless)
        rows = multipliers if task.steady or massless is None else massless & (free > 0)
        if rows is not None and rows.any():
            # A weight may couple the two, or not measure the second. They then share their modes.
            with contextlib.suppress(ValueError):
                basis = pod(snapshots, task.weight, rank=most, rtol=rtol, fields=[~rows, rows])
                algebraic = np.arange(basis.rank) >= (basis.field_ranks or {})[0]
                space = cls(basis, rtol, algebraic)
                return (
                    space if multipliers is None else space._stable(task, multipliers, free * ~rows)
                )
        basis = pod(snapshots, task.weight, rank=most, rtol=rtol)
        return cls(basis, rtol, np.zeros(basis.rank, bool))

    def directions(self, coordinates: HostArray) -> HostArray:
        """The modes of these snapshots, in an order in which any first few make a basis."""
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

    def _stable(self, task: Task, multipliers: HostArray, pushed: HostArray) -> Space:
        """With room for the forces that the multipliers exert on the rows `pushed`."""
        modes, first = self.basis.modes, int(np.sum(~self.algebraic))
        pressures = scale_rows(modes[:, first:], 1.0 * multipliers)
        forces = total([x @ pressures for _, x in parts_of(task.model).linear])
        scales = basis_form(self.basis).rough_scales(modes)
        weights = 1.0 if scales is None else to_host(scales) ** 2
        forces = scale_rows(forces, pushed / np.where(weights > 0, weights, np.inf))
        xp, lengths = namespace(forces), namespace(forces).linalg.vector_norm(forces, axis=0)
        typical = xp.linalg.vector_norm(modes[:, 0]) / xp.where(lengths > 0, lengths, 1.0)
        others = pod(xp.concat([modes[:, :first], forces * typical], axis=1), task.weight).modes
        basis = self.basis._replace(modes=xp.concat([others, modes[:, first:]], axis=1))
        supremizers = to_host(doubled(to_host(basis.coefficients(like(forces, modes)))))
        return Space(basis, self.rtol, np.arange(basis.rank) >= others.shape[1], supremizers)
