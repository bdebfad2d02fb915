"""Bases for DAEs and saddle points: algebraic unknowns get their own modes, and supremizers."""

from __future__ import annotations

import numpy as np

from ..._backend.arrays import doubled, like, namespace, to_host
from ..._backend.rows import scale_rows
from ..._backend.types import Array, HostArray
from ..._checks import Unsuitable
from ..._models.dirichlet import free_rows
from ..._models.parts import Parts
from ..._pod.basis import basis_form
from ..._pod.pod import pod
from ..._reduction.algebra import total
from ..._reduction.diagnosis import multiplier_rows
from ..._reduction.mass import massless_rows
from ..design import Task
from ..space import Space


def split_space(full: Parts, task: Task, snapshots: Array) -> Space | None:
    """None if there are no algebraic unknowns, or they have to share the modes of the others."""
    free = free_rows(full.dirichlet, snapshots.shape[0])
    massless = massless_rows(full, free.size)
    multipliers = multiplier_rows(full, free > 0, massless)
    rows = multipliers if task.steady or massless is None else massless & (free > 0)
    if rows is None or not rows.any():
        return None
    try:
        space = Space.of(task, snapshots, algebraic_rows=rows)
    except Unsuitable:
        # The weight couples the two kinds of unknown, or does not measure one of them.
        return None
    return space if multipliers is None else _enriched(space, full, multipliers, free * ~rows)


def _enriched(space: Space, full: Parts, multipliers: HostArray, pushed: HostArray) -> Space:
    """For inf-sup stability, add supremizers: the multipliers' forces on the rows `pushed`."""
    modes, first = space.basis.modes, int(np.sum(~space.algebraic))
    pressures = scale_rows(modes[:, first:], 1.0 * multipliers)
    forces = total([x @ pressures for _, x in full.linear])
    scales = basis_form(space.basis).rough_scales(modes)
    weights = 1.0 if scales is None else to_host(scales) ** 2
    forces = scale_rows(forces, pushed / np.where(weights > 0, weights, np.inf))
    xp, lengths = namespace(forces), namespace(forces).linalg.vector_norm(forces, axis=0)
    typical = xp.linalg.vector_norm(modes[:, 0]) / xp.where(lengths > 0, lengths, 1.0)
    others = pod(xp.concat([modes[:, :first], forces * typical], axis=1), space.basis.weight).modes
    basis = space.basis._replace(modes=xp.concat([others, modes[:, first:]], axis=1))
    supremizers = to_host(doubled(to_host(basis.coefficients(like(forces, modes)))))
    return Space(basis, space.rtol, np.arange(basis.rank) >= others.shape[1], supremizers)
