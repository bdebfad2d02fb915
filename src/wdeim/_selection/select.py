"""The public `select`, and the steps that all selectors share."""

from __future__ import annotations

import math
from typing import Literal, TypeAlias, get_args

import numpy as np

from .. import _progress
from .._backend.arrays import eps, is_traced, known, like, namespace, place, small
from .._backend.autodiff import constant
from .._backend.entrance import entrance
from .._backend.rows import rows_of, scale_rows, take_rows, times
from .._backend.types import Array, ArrayLike, Indices, MatrixLike
from .._checks import Unsuitable, as_count, as_matrix, as_number, require_choice, warn
from .._kernels.pivoting import pivot_rows
from .._kernels.rank_revealing import DEPENDENT, in_safe_range, independent_rows
from .._kernels.swapping import swap_rows
from .._kernels.tall_qr import orthogonalize
from .constraints import Constraints
from .exchange import Table, exchange, noise_with_costs
from .greedy import greedy_rows
from .groups import GroupsLike
from .oversampling import add_rows

Selector: TypeAlias = Literal["srrqr", "qdeim", "deim"]
SELECTORS = get_args(Selector)
# Constraints may cost this factor over the bound of strong RRQR before they get a warning.
_BLIND = 100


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
    groups: GroupsLike | None = None,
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
        groups: Rows that are chosen together or not at all: a label for each row (m,), negative
            for a row in no group; or the rows of each group, as a table or a list of lists.
            `points` then counts groups, by default the fewest that meet the bound above. Each row
            that the method picks brings its group, and "srrqr" then exchanges whole groups to lower
            the Frobenius norm of the inverse.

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
    constraints = Constraints.checked(modes.shape[0], include, exclude, costs, groups)
    return place(choose_rows(modes, method, points, eta, constraints), modes)


def choose_rows(
    modes: Array, method: Selector, points: int | None, eta: float, constraints: Constraints
) -> Array:
    """`select` on checked modes; the indices are small."""
    _progress.announce("selecting points")
    points, eta = None if points is None else as_count(points, "points"), as_number(eta, "eta", 1.0)
    modes = in_safe_range(constant(modes), "modes")
    if constraints.groups is None:
        rows = _choose_single_rows(modes, method, points or modes.shape[1], eta, constraints)
    else:
        rows = _choose_groups(modes, method, points, eta, constraints)
    if constraints.options and not is_traced(rows, modes):
        _warn_if_blind(modes, rows, eta, constraints.options)
    return rows


def _choose_single_rows(
    modes: Array, method: Selector, points: int, eta: float, constraints: Constraints
) -> Array:
    size, rank = modes.shape
    constraints.require_room(points, size)
    forced, priorities = constraints[:2]
    preferred = scale_rows(modes, priorities)
    count = min(points, rank)
    spanning = _spanning_subset(modes, forced)
    redundant = forced.size - spanning.shape[0]
    if count + redundant > points:
        raise Unsuitable(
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


def _choose_groups(
    modes: Array, method: Selector, points: int | None, eta: float, constraints: Constraints
) -> Array:
    (size, rank), (forced, priorities, groups, _) = modes.shape, constraints
    assert groups is not None
    if is_traced(modes):
        raise TypeError(
            "with groups, the number of rows depends on the modes; select outside jax.jit"
        )
    chosen = list(groups.holding(forced))
    constraints.require_room(points or max(len(chosen), 1), size)
    allowed = np.ones(size) if priorities is None else priorities
    room, locked = np.count_nonzero(allowed[groups.table[:, 0]]), len(chosen)
    preferred, (tall, whitener, _) = scale_rows(modes, priorities), orthogonalize(modes)
    while True:
        rows = groups.rows(chosen)
        spanning = _spanning_subset(modes, rows)
        spans = spanning.size == rank
        if len(chosen) == (points or room):
            break
        if (
            points is None
            and spans
            and (len(chosen) >= rank or _inverse_norm(tall, whitener, rows) <= _bound(modes, eta))
        ):
            break
        if spans:
            row = add_rows(tall, whitener, rows, rows.size + 1, priorities)[-1]
        else:
            extend = greedy_rows if method == "deim" else pivot_rows
            row = extend(preferred, spanning.size + 1, spanning)[-1]
        if row in rows or not allowed[row]:
            break
        chosen.append(groups.labels[row])
    if len(chosen) < (points or 0) or spanning.size < (min(rows.size, rank) if points else rank):
        raise ValueError(
            f"the {rows.size} rows of {len(chosen)} groups tell only {spanning.size} of the {rank} "
            "modes apart; ask for more points, use fewer modes, or exclude fewer rows"
        )
    if method != "srrqr" or not spans:
        return rows
    noise = noise_with_costs(like(np.ones(size), modes), priorities)
    table = Table(times(tall, whitener), like(np.zeros((size, 1)), modes), noise)
    return groups.rows(exchange(table, groups, np.array(chosen), locked))


def _bound(modes: Array, eta: float) -> float:
    """What strong RRQR guarantees without constraints."""
    size, rank = modes.shape
    return math.sqrt(1 + eta**2 * rank * (size - rank))


def _inverse_norm(tall: Array, whitener: Array, rows: Array) -> float:
    least = np.linalg.svd(small(take_rows(tall, rows)) @ whitener, compute_uv=False)[-1]
    return 1 / float(least) if least else math.inf


def _warn_if_blind(modes: Array, rows: Array, eta: float, options: tuple[str, ...]) -> None:
    """Rows can be independent, and yet be the far tails of a mode that lives elsewhere."""
    tall, whitener, _ = orthogonalize(modes)
    amplification = _inverse_norm(tall, whitener, rows)
    if amplification > _BLIND * _bound(modes, eta):
        warn(
            f"with this {' and '.join(options)}, the points hardly see a combination of the "
            f"modes, so errors are amplified by about {amplification:.1e}; allow points where all "
            "modes are large, take more points, or use fewer modes"
        )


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
        raise Unsuitable(
            f"modes are rank-deficient{' on the rows that may be chosen' * limited}: rank {found}, "
            f"where {indices.shape[0]} is needed; use fewer modes"
            + " or exclude fewer rows"
            * limited
        )
    return rows
