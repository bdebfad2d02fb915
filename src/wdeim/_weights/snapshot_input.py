"""Snapshots as users have them: trajectories, lists, and rows that are absent, such as land."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend.arrays import common, leader, namespace, place, to_host
from .._backend.places.blocks import Rows
from .._backend.rows import rows_of
from .._backend.types import Array
from .._checks import NotFinite, as_array, as_matrix, masked_entries, require_finite, warn
from .forms import InnerProduct

# A list of vectors that are this many times longer than it is looks like snapshots, not like rows.
_SUSPICIOUS_RATIO, _SHORTEST_SNAPSHOT = 4, 20


def as_snapshots(x: Any, *, lazy: bool = False) -> Array:
    """A matrix (m, n), with its mask if it has one. Trajectories (B, m, T) stand side by side."""
    listed = isinstance(x, list | tuple)
    if listed and x and all(getattr(item, "ndim", 0) == 2 for item in x):
        parts = [as_array(item, "snapshots", gaps=True) for item in x]
        if len({part.shape[0] for part in parts}) > 1:
            raise ValueError("snapshots lists trajectories with unlike rows; each must be (m, T)")
        xp = namespace(*parts)
        x = (np.ma.concatenate if xp is np else xp.concat)(common(*parts), axis=1)
    x, listed = as_array(x, "snapshots", lazy=lazy, gaps=True), isinstance(x, list | tuple)
    if len(x.shape) == 3 and 0 not in x.shape:
        xp = namespace(x)
        return xp.reshape(xp.moveaxis(x, 1, 0), (x.shape[1], -1))
    x = as_matrix(x, "snapshots", lazy=lazy, gaps=True)
    rows, columns = x.shape
    if listed and columns >= max(_SUSPICIOUS_RATIO * rows, _SHORTEST_SNAPSHOT):
        warn(
            f"snapshots is a list of {rows} vectors of length {columns}, which is read as {rows} "
            "rows; if each vector is a snapshot, pass np.column_stack(snapshots), or else np.array"
        )
    return x


def absent_rows(data: Rows, form: InnerProduct) -> Array | None:
    """A mask of the rows that no snapshot has; None if all are there. Other gaps are refused."""
    gaps = to_host(data.map_here(_gaps))
    if not gaps.any():
        return None
    empty, masked = gaps[:, 1], data.masked_rows()
    absent = place(empty, data.reference)
    try:
        require_finite(without(data, absent), "snapshots")
    except NotFinite as error:
        if np.ma.is_masked(data.array):
            holes = np.ma.getmaskarray(np.asanyarray(data.array)) & ~empty[:, None]
            if holes.any():
                raise masked_entries("snapshots", np.argwhere(holes)[0]) from None
        raise ValueError(f"{error}; a row may be absent only from all snapshots") from None
    scales = form.rough_scales(data.reference)
    undeclared = empty & ~masked & (True if scales is None else to_host(scales) > 0)
    if undeclared.any():
        raise ValueError(
            f"snapshots contains NaN at row {undeclared.argmax()}, column 0 (counting from 0), and "
            "in all other columns; if such rows lie outside the domain, give them weight zero, or "
            "pass np.ma.masked_invalid(snapshots)"
        )
    return absent


def without(data: Rows, absent: Array | None) -> Rows:
    """The matrix with zeros in the absent rows."""
    return data if absent is None else data.through(zeroed, place(absent, data.reference))


def zeroed(x: Array, absent: Array | None) -> Array:
    """The same for (m,) or (..., m, n) in memory."""
    if absent is None:
        return x
    x, absent = (place(y, leader(x, absent)) for y in (x, absent))
    return namespace(x).where(absent if x.ndim == 1 else absent[:, None], 0.0, x)


def in_memory(data: Array, form: InnerProduct) -> tuple[Array, Array | None]:
    """Finite snapshots, and the rows that were absent."""
    rows = rows_of(data)
    absent = absent_rows(rows, form)
    return without(rows, absent).whole(), absent


def _gaps(block: Array) -> Array:
    """For each row, whether it has an entry that is not finite, and whether it is all NaN."""
    xp = namespace(block)
    return xp.stack([~xp.all(xp.isfinite(block), axis=1), xp.all(xp.isnan(block), axis=1)], axis=1)
