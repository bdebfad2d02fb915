"""The classical empirical interpolation method, which needs no SVD."""

from __future__ import annotations

import numpy as np

from .._backend.arrays import eps, is_traced, like, namespace, place, to_host
from .._backend.control import fused
from .._backend.entrance import entrance
from .._backend.rows import scaled
from .._backend.types import Array, ArrayLike, Indices, MatrixLike
from .._checks import as_count, as_number, warn
from .._kernels.rank_revealing import in_safe_range
from .._pod.basis import Basis
from .._selection.constraints import Constraints
from .._weights.snapshot_input import as_snapshots, in_memory
from .._weights.weight import WeightLike, form_of, weight_for
from .deim import deim, without_weightless_rows
from .interpolant import Interpolant

# Steps between two looks at the error, each of which waits for the device.
_STEPS_PER_CHECK = 8


@entrance
def eim(
    snapshots: MatrixLike,
    weight: WeightLike | None = None,
    *,
    rank: int | None = None,
    rtol: float | None = None,
    points: int | None = None,
    include: Indices | None = None,
    exclude: Indices | None = None,
    costs: ArrayLike | None = None,
) -> Interpolant:
    """Greedy EIM (Barrault, Maday, Nguyen and Patera) on raw snapshots.

    Each step takes the largest entry of the interpolation error over all snapshots. Its row is the
    next point, and its column the next basis vector. The work needs a copy of the snapshots.

    Args:
        snapshots: As in `pod`, in memory.
        weight: The inner product of the resulting basis and its error constant. The greedy choice
            is in the maximum norm, whatever the weight.
        rank: Take at most this many steps.
        rtol: Stop when no error is above rtol times the largest entry of the snapshots. With
            constraints, both are measured on the rows that may be chosen, divided by their costs.
        points: More points than steps, for a least-squares fit; as in `select`.
        include: As in `select`.
        exclude: As in `select`.
        costs: As in `select`.

    Examples:
        >>> wdeim.eim(np.array([[1.0, 0.0], [2.0, 1.0], [0.0, 3.0]])).indices
        array([2, 1])
    """
    data = as_snapshots(snapshots)
    if is_traced(data):
        raise TypeError("the rank of eim depends on the data; call it outside JAX transformations")
    weight = weight_for(weight, data, "snapshots")
    size = data.shape[0]
    data, absent = in_memory(data, form_of(weight, size))
    constraints = Constraints.checked(size, include, exclude, costs)
    constraints = without_weightless_rows(constraints, form_of(weight, size), data, absent)
    limit = min(*data.shape, size if rank is None else as_count(rank, "rank"))
    tolerance = max(0.0 if rtol is None else as_number(rtol, "rtol", 0, 1), 64 * eps(data))
    constraints.require_room(max(constraints.forced.size, 1), size)
    rows, vectors = _greedy(in_safe_range(data, "snapshots"), constraints, limit, tolerance)
    if rank is not None and not rtol and rows.size < rank:
        warn(f"rank={rank} was asked for, but the snapshots have numerical rank {rows.size}")
    points = rows.size if points is None else as_count(points, "points", least=rows.size)
    return deim(
        Basis(vectors, weight)._replace(absent=absent),
        variant="pointwise",
        points=points,
        include=np.concatenate([rows, constraints.forced[rows.size :]]),
        exclude=exclude,
        costs=costs,
    )


def _greedy(
    residual: Array, constraints: Constraints, limit: int, tolerance: float
) -> tuple[Array, Array]:
    """Gaussian elimination with complete pivoting; returns the rows and the pivot columns."""
    xp = namespace(residual)
    forced = constraints.forced
    priorities = like(constraints.priorities, residual)
    floor = tolerance * float(to_host(xp.max(xp.abs(scaled(residual, priorities)))))
    steps: list[tuple[Array, ...]] = []
    count = 0
    while count == len(steps) < limit:
        for step in range(count, min(count + _STEPS_PER_CHECK, limit)):
            row = place(forced[step : step + 1], residual) if step < forced.size else None
            residual, *found = _eliminate(residual, priorities, row)
            steps.append(tuple(found))
        large = to_host(xp.concat([size for _, _, size in steps])) > floor
        count = int(np.argmin(np.append(large, False)))
    if count < min(forced.size, limit):
        raise ValueError(
            f"row {forced[count]} of include adds nothing: the snapshots are already interpolated "
            "there to within rtol; take it out of include"
        )
    if not count:
        raise ValueError("snapshots are all zero on the rows that may be chosen; check the data")
    rows, vectors, _ = zip(*steps[:count], strict=True)
    return to_host(xp.concat(rows)), xp.concat(vectors, axis=1)


@fused
def _eliminate(residual: Array, priorities: Array | None, row: Array | None) -> tuple[Array, ...]:
    xp = namespace(residual)
    merits = xp.max(xp.abs(residual), axis=1)
    merits = merits if priorities is None else merits * priorities
    row = xp.reshape(xp.argmax(merits), (1,)) if row is None else row
    entries = xp.take(residual, row, axis=0)
    column = xp.argmax(xp.abs(entries), axis=1)
    pivot = xp.take(entries, column, axis=1)
    vector = xp.take(residual, column, axis=1) / xp.where(pivot == 0, 1.0, pivot)
    return residual - vector * entries, row, vector, xp.take(merits, row)
