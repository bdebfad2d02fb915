"""Points that minimize the interpolation error on snapshots.

With W-orthonormal modes U and E = F − UUᴴWF, the squared W-error of interpolation at the rows S is
‖E‖²_W + ‖(SᵀU)⁺SᵀE‖²_F, for any W. Only the second term depends on the points.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from .. import _progress
from .._backend.arrays import doubled, eps, like, namespace, precision, to_host
from .._backend.linalg import adjoint, squared_row_norms
from .._backend.rows import inner, map_pair, rows_of, take_rows
from .._backend.types import Array, MatrixLike
from .._checks import require_finite, unmasked
from .._pod.basis import Basis, basis_form
from .._pod.randomized import PROBES, forecast
from .._pod.snapshots import Centre, Snapshots, sketching_matrix
from .._selection.constraints import Constraints
from .._selection.exchange import Table, exchange, noise_with_costs
from .._selection.groups import Groups
from .._weights.snapshot_input import as_snapshots, without
from .._weights.weight import weight_for

# Each row gets this share of E's mean energy per row as noise. Without it, the points crowd where
# the snapshots happen to be well approximated, and the error constant grows fivefold.
_NOISE_SHARE = 0.05
# If ‖(SᵀU)⁺‖₂ still grows by more than this, the search is repeated with so much more noise.
_LARGEST_GROWTH, _MORE_NOISE, _ATTEMPTS = 2.5, 4, 4
# A sketch of E with this many rows for each direction finds its leading ones.
_SKETCH_ROWS_PER_DIRECTION = 8
# Below this many eps of the snapshots, E is made of rounding errors.
_ROUNDINGS = 100


def fitted_rows(
    basis: Basis,
    snapshots: MatrixLike,
    measure: Callable[[Array, bool], Array],
    measured_modes: Array,
    start: Array,
    constraints: Constraints,
) -> Array:
    """Improve on the rows `start`.

    `measure(fields, overwrite)` gives what the variant matches of them.
    """
    _progress.announce("fitting the points")
    (size, rank), start = basis.modes.shape, to_host(start)
    if start.size < rank:
        raise ValueError(
            f"selector='fitted' needs at least as many rows as modes, but {start.size} are chosen "
            f"for {rank}; ask for more points, or pass basis.truncate({start.size})"
        )
    residual = _residual(basis, snapshots)
    if residual is None:
        return start
    tall, directions = measure(residual[0], True), residual[1]
    energies = rows_of(tall).map_here(functools.partial(_energies, directions=directions))
    groups = constraints.groups or Groups.of_single_rows(size)
    locked, typical = (
        groups.holding(constraints.forced).size,
        namespace(energies).mean(energies[:, 0]),
    )
    limit = _LARGEST_GROWTH * _inverse_norm(measured_modes, start)
    for attempt in range(_ATTEMPTS):
        noise = energies[:, 1] + (_NOISE_SHARE * _MORE_NOISE**attempt) * typical
        table = Table(
            measured_modes, tall[:, :directions], noise_with_costs(noise, constraints.priorities)
        )
        found = groups.rows(exchange(table, groups, groups.holding(start), locked))
        if _inverse_norm(measured_modes, found) <= limit:
            return found
    return start


def _residual(basis: Basis, snapshots: MatrixLike) -> tuple[Array, int] | None:
    """E times its leading directions and then some probes of the rest, in a unit of its own size;
    and the number of the former. None if the modes leave nothing of the snapshots."""
    modes, form, data = basis.modes, basis_form(basis), as_snapshots(snapshots, lazy=True)
    (size, rank), count = modes.shape, data.shape[1]
    if data.shape[0] != size:
        hint = "its transpose would fit" if count == size else "pass those that it was made from"
        raise ValueError(f"snapshots has {data.shape[0]} rows, but the basis has {size}; {hint}")
    if namespace(modes) is not np or namespace(data) is not np:
        data = like(unmasked(rows_of(data).whole()), modes)
    weight_for(basis.weight, data, "snapshots")
    rows, scales = without(rows_of(data), basis.absent), form.rough_scales(modes)
    rows = rows if precision(data) >= precision(modes) else rows.in_double()
    source = Snapshots(rows, form, scales, None if basis.mean is None else Centre(basis.mean))
    directions = min(rank, count)
    mixing = sketching_matrix(size, _SKETCH_ROWS_PER_DIRECTION * (directions + PROBES))
    with np.errstate(invalid="ignore"):
        whole, known = (to_host(x.sketch(mixing, scales)) for x in (source.matrix, rows_of(modes)))
    if not np.isfinite(whole).all():
        require_finite(rows, "snapshots")
    # Whatever the coefficients of F, this leaves combinations of the rows of E.
    span = np.linalg.qr(doubled(known))[0]
    sketch = whole - span @ (adjoint(span) @ whole)
    unit = abs(sketch).max()
    if unit <= _ROUNDINGS * max(eps(modes), rows.given_eps) * abs(whole).max():
        return None
    leading = forecast(sketch / unit, directions).vectors
    probes = np.random.default_rng(0).normal(size=(count, min(PROBES, count - directions)))
    right = np.linalg.qr(np.concatenate([leading, probes], axis=1))[0] / unit
    right[:, directions:] *= ((count - directions) / max(probes.shape[1], 1)) ** 0.5
    images = source.times(right)
    coefficients = like(inner(form.apply(modes), images), modes)
    return map_pair(_unexplained, images, modes, shared=(coefficients,), overwrite=True), directions


def _unexplained(images: Array, modes: Array, coefficients: Array) -> Array:
    return images - modes @ coefficients


def _energies(block: Array, directions: int) -> Array:
    """Of each row: in all, and beyond the leading directions."""
    return namespace(block).stack(
        [squared_row_norms(block), squared_row_norms(block[:, directions:])], axis=1
    )


def _inverse_norm(modes: Array, rows: Array) -> float:
    return 1 / float(np.linalg.svd(to_host(take_rows(modes, rows)), compute_uv=False)[-1])
