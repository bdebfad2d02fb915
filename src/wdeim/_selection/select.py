"""The public `select`, and the steps that all selectors share."""

from __future__ import annotations

from typing import Literal, TypeAlias, get_args

import numpy as np

from .. import _progress
from .._backend.arrays import eps, is_traced, known, namespace, place, small
from .._backend.autodiff import constant
from .._backend.entrance import entrance
from .._backend.rows import rows_of, scale_rows, take_rows
from .._backend.types import Array, ArrayLike, Indices, MatrixLike
from .._checks import as_count, as_matrix, as_number, require_choice
from .._kernels.pivoting import pivot_rows
from .._kernels.rank_revealing import DEPENDENT, in_safe_range, independent_rows
from .._kernels.swapping import swap_rows
from .._kernels.tall_qr import orthogonalize
from .constraints import Constraints
from .greedy import greedy_rows
from .oversampling import add_rows

Selector: TypeAlias = Literal["srrqr", "qdeim", "deim"]
SELECTORS = get_args(Selector)


@entrance
def select(
    modes: MatrixLike,
    *,
    method: Selector = "srrqr",
    points: int | None = None,
    eta: float = 1.05,
    include: Indices | None = None,
    exclude: Indices | None = None,
    costs: ArrayLike | None = None,
) -> Array:
    """Choose rows at which the modes can be interpolated stably.

    Args:
        modes: (m, r), of full column rank. They need not be orthonormal.
        method: "qdeim" takes the pivots of a pivoted QR of modesᵀ. "srrqr" then swaps rows until
            every entry of modes @ inv(modes[indices]) is at most `eta`, which for orthonormal modes
            gives ‖inv(modes[indices])‖₂ ≤ √(1 + eta²·r·(m − r)). "deim" is the greedy rule.
        points: How many rows, s; by default r. Those beyond r are chosen, for every method, to
            raise the smallest singular value of the sampled orthonormalized modes.
        eta: For "srrqr"; at least 1.
        include: Rows that must be chosen, as indices or a Boolean mask. They come first.
        exclude: Rows that must not be chosen, as indices or a Boolean mask.
        costs: (m,), positive. Each row's merit is divided by its cost.

    Returns:
        (s,) distinct indices in the order of selection, on the device of `modes`.

    Examples:
        >>> modes = np.vander(np.linspace(-1, 1, 11), 3)
        >>> sorted(wdeim.select(modes).tolist())
        [0, 5, 10]
        >>> wdeim.select(modes, include=[4], exclude=[0]).tolist()
        [4, 10, 1]
    """
    require_choice(method, "method", SELECTORS)
    modes = rows_of(as_matrix(modes, "modes", lazy=True)).whole()
    if modes.shape[0] < modes.shape[1]:
        raise ValueError(
            f"modes has shape {modes.shape}, so its columns cannot be independent; "
            "modes are columns, so pass the transpose"
        )
    constraints = Constraints.checked(modes.shape[0], include, exclude, costs)
    return place(choose_rows(modes, method, points, eta, constraints), modes)


def choose_rows(
    modes: Array, method: Selector, points: int | None, eta: float, constraints: Constraints
) -> Array:
    """`select` on checked modes; the indices are small."""
    _progress.announce("selecting points")
    size, rank = modes.shape
    points = rank if points is None else as_count(points, "points")
    eta = as_number(eta, "eta", 1.0)
    constraints.require_room(points, size)
    forced, priorities = constraints
    modes = in_safe_range(constant(modes), "modes")
    preferred = scale_rows(modes, priorities)
    count = min(points, rank)
    spanning = _spanning_subset(modes, forced)
    redundant = forced.size - spanning.shape[0]
    if count + redundant > points:
        raise ValueError(
            f"the modes have only {spanning.shape[0]} independent rows among the {forced.size} in "
            f"include; drop the dependent ones, or pass points={rank + redundant} or more"
        )
    if spanning.shape[0] == count:
        indices = spanning
    elif method == "deim":
        indices = greedy_rows(preferred, count, spanning)
    else:
        indices = pivot_rows(preferred, count, spanning)
    rows = _require_full_rank(preferred, indices, constraints)
    if method == "srrqr" and spanning.shape[0] < count:
        indices = swap_rows(preferred, indices, eta, locked=spanning.shape[0])
    xp = namespace(rows)
    indices = xp.concatenate([forced, indices[spanning.shape[0] :]]).astype(int)
    if indices.shape[0] < points:
        tall, whitener, _ = orthogonalize(modes)
        indices = add_rows(tall, whitener, indices, points, priorities)
    return indices


def _spanning_subset(modes: Array, forced: Array) -> Array:
    """Independent forced rows that span them all. Traced ones are taken to be generic."""
    if not forced.size or is_traced(modes):
        return forced[: modes.shape[1]]
    rows = small(take_rows(modes, forced))
    order = pivot_rows(rows, min(rows.shape))
    # A row of rounding errors is independent of any other, but of no use.
    rows = rows * (
        np.abs(rows).max(axis=1, keepdims=True) > DEPENDENT * eps(rows) * np.abs(rows).max()
    )
    return forced[np.sort(order[: independent_rows(rows[order])])]


def _require_full_rank(modes: Array, indices: Array, constraints: Constraints) -> Array:
    """The chosen rows, once they are seen to be independent whatever the scale of each mode."""
    rows = small(take_rows(modes, indices))
    if is_traced(rows):
        return rows
    balanced = rows
    for axis in (1, 0) if constraints.priorities is not None else (0,):
        peaks = np.abs(balanced).max(axis=axis, keepdims=True)
        balanced = balanced / np.where(peaks > 0, peaks, 1)
    values = np.linalg.svd(balanced, compute_uv=False)
    found = np.count_nonzero(values > DEPENDENT * eps(rows) * values[0])
    if known(found < indices.shape[0]):
        limited = constraints.priorities is not None
        raise ValueError(
            f"modes are rank-deficient{' on the rows that may be chosen' * limited}: rank {found}, "
            f"where {indices.shape[0]} is needed; use fewer modes"
            + " or exclude fewer rows"
            * limited
        )
    return rows
