"""The public rank-revealing QR factorizations."""

from __future__ import annotations

import numpy as np

from .._backend.arrays import eps, is_traced, known, namespace, place, small
from .._backend.autodiff import constant
from .._backend.control import put
from .._backend.entrance import entrance
from .._backend.linalg import adjoint_times, r_factor, squared_row_norms
from .._backend.records import Record
from .._backend.rows import rows_of, take_rows
from .._backend.types import Array, MatrixLike
from .._checks import as_count, as_matrix, as_number, require_finite
from .pivoting import pivot_rows
from .scaling import is_safe, largest_entry, safe_factor
from .swapping import swap_rows
from .tall_qr import tall_r_factor

# A row that leaves a span by less than this many eps of its length lies in it, but for rounding.
DEPENDENT = 32


class PivotedQR(Record):
    """`a[:, permutation] ≈ q @ r`, with equality at full rank.

    Attributes:
        q: (m, k), orthonormal columns.
        r: (k, n), upper trapezoidal: the blocks [R₁₁ R₁₂].
        permutation: (n,). The first k entries are the pivots; the rest are increasing.

    Examples:
        >>> wdeim.pivoted_qr(np.ones((4, 3)), rank=1)
        PivotedQR(q=<array (4, 1)>, r=<array (1, 3)>, permutation=<array (3,)>)
    """

    q: Array
    r: Array
    permutation: Array


@entrance
def pivoted_qr(a: MatrixLike, *, rank: int | None = None) -> PivotedQR:
    """QR with column pivoting (Businger and Golub). Without ties, the pivots are LAPACK's.

    The matrix stays on its device. The pivot search keeps a (rank, min(m, n)) block and a few
    megabytes of candidate columns on the host.

    Args:
        a: (m, n), tall or wide.
        rank: Stop after this many pivots. Default: min(m, n).

    Examples:
        >>> a = np.array([[1.0, 0.0, 3.0], [0.0, 2.0, 0.0]])
        >>> qr = wdeim.pivoted_qr(a)
        >>> qr.permutation, np.allclose(qr.q @ qr.r, a[:, qr.permutation])
        (array([2, 1, 0]), True)
    """
    return _factorize(a, rank, None)


@entrance
def strong_rrqr(a: MatrixLike, *, rank: int, eta: float = 1.05) -> PivotedQR:
    """Strong rank-revealing QR (Gu and Eisenstat, Algorithm 4).

    Every entry of R₁₁⁻¹R₁₂ is at most `eta` in modulus, and the singular values of R₁₁ and of the
    remainder are within a factor √(1 + eta²·k·(n − k)) of those of `a`.

    Args:
        a: (m, n), tall or wide.
        rank: k, at most the numerical rank of `a`.
        eta: At least 1. Smaller is stronger and takes more swaps.

    Examples:
        >>> a = np.random.default_rng(0).normal(size=(4, 30))
        >>> r = wdeim.strong_rrqr(a, rank=4, eta=1.0).r
        >>> bool(abs(np.linalg.solve(r[:, :4], r[:, 4:])).max() <= 1.0)
        True
    """
    return _factorize(a, as_count(rank, "rank"), as_number(eta, "eta", 1.0))


def _factorize(a: MatrixLike, rank: int | None, eta: float | None) -> PivotedQR:
    a = as_matrix(a, "a")
    xp = namespace(a)
    count = min(a.shape) if rank is None else as_count(rank, "rank")
    if count > min(a.shape):
        raise ValueError(f"rank is {count}, but a has shape {a.shape}; use at most {min(a.shape)}")
    require_finite(a, "a")
    columns = in_safe_range(constant(a).T, "a")
    if a.shape[0] > 2 * a.shape[1]:
        # R has the lengths and angles of the columns, in far fewer entries.
        columns = tall_r_factor(rows_of(columns.T)).T
    pivots = pivot_rows(columns, count)
    if eta is not None:
        found = independent_rows(small(take_rows(columns, pivots)))
        if known(found < count):
            raise ValueError(f"rank is {count}, but a has numerical rank {found}; use at most that")
        pivots = swap_rows(columns, pivots, eta)
    small_xp = namespace(pivots)
    keys = put(small_xp.arange(a.shape[1]), pivots, small_xp.arange(-count, 0))
    permutation = place(small_xp.argsort(keys, stable=True), a)
    q, leading = xp.linalg.qr(xp.take(a, permutation[:count], axis=1))
    trailing = xp.take(adjoint_times(q, a), permutation[count:], axis=1)
    return PivotedQR(q, xp.concat([leading, trailing], axis=1), permutation)


def in_safe_range(a: Array, name: str) -> Array:
    """A finite matrix, rescaled if its squares need it."""
    if is_traced(a):
        return a * safe_factor(largest_entry(a))
    with np.errstate(over="ignore", invalid="ignore"):
        if is_safe(rows_of(a).sum_of_squares() ** 0.5):
            return a
    require_finite(a, name)
    factor = safe_factor(largest_entry(a))
    return a if factor is None else rows_of(a).map(_multiplied, shared=(factor,))


def _multiplied(block: Array, factor: float) -> Array:
    return block * factor


def independent_rows(rows: Array) -> Array:
    """How many of a few rows, in pivot order, stand out of the span of those before them."""
    xp = namespace(rows)
    heights = xp.abs(xp.diagonal(r_factor(rows.T)))
    lengths = xp.sqrt(squared_row_norms(rows))[: heights.shape[0]]
    return xp.sum(heights > DEPENDENT * eps(rows) * lengths)
