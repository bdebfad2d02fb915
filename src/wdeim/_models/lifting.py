"""Putting the Dirichlet values into fields."""

from __future__ import annotations

import scipy.sparse

from .._backend.arrays import filled, namespace, place, to_host
from .._backend.layouts import Batcher
from .._backend.members import put_along
from .._backend.records import Record, static
from .._backend.sparse import SparseMatrix
from .._backend.types import Array
from .._system.inputs import Signal, boundary_values
from .._system.parameters import Names, by_name
from .dirichlet import boundary_of
from .parts import Parts
from .snapshots import Trajectories


class DirichletLifting(Record):
    """x[rows] = profiles @ [u; 1], with u from the signals."""

    rows: tuple[int, ...] = static()
    profiles: SparseMatrix = static()
    signals: tuple[Signal, ...]

    @classmethod
    def of(cls, full: Parts, size: int) -> DirichletLifting:
        rows, constant, profiles, signals = boundary_of(full.dirichlet, size)
        both = scipy.sparse.hstack([profiles, scipy.sparse.csr_array(constant[:, None])], "csr")
        return cls(tuple(rows.tolist()), SparseMatrix(both), signals)

    def put(
        self, snapshots: Trajectories, mu: Array | None, names: Names | None, own: bool
    ) -> Array:
        """The groups with these values. If they are the caller's `own`, they may be overwritten."""
        groups, batcher, xp = snapshots.groups, Batcher(), namespace(snapshots.groups)
        (count, _, length), factors = groups.shape, filled((1, 1), 1.0, groups)
        if self.signals:
            call, (t, mu) = by_name(batcher, names), snapshots.together(mu)
            u = batcher.verified(lambda: boundary_values(self.signals, call, t, mu, groups))
            factors = xp.concat([u, xp.ones_like(u[:1, :])])
        values = xp.broadcast_to(self.profiles @ factors, (len(self.rows), count * length))
        values = xp.moveaxis(xp.reshape(values, (-1, count, length)), 0, 1)
        whole = xp.astype(groups, xp.result_type(groups.dtype, values.dtype), copy=not own)
        return put_along(whole, place(to_host(self.rows), whole), xp.astype(values, whole.dtype), 1)
