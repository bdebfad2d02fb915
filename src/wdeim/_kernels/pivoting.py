"""The pivots of a Businger–Golub QR, found without rewriting the matrix.

Residual row norms only fall. So the rows with the largest norms are candidates, and pivoting goes
on among them for as long as the best beats every row outside. One product then updates all norms.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backend.arrays import eps, like, namespace, small
from .._backend.control import branch, fused, put, while_loop, window
from .._backend.libraries import library_of
from .._backend.linalg import adjoint, largest, squared_row_norms, thin_product
from .._backend.rows import rows_of, take_rows
from .._backend.types import Array, Condition, Count, Scalar

# 4 MB of candidate rows stay in the cache, and are soon copied from a device.
_CANDIDATE_ENTRIES = 2**19
# However wide the rows, so many more than those already taken give each pass a real choice.
_SPARE_CANDIDATES = 32
# A downdated squared norm has an error of eps times the largest one at the last fresh start. Below
# this power of eps it has lost half its digits; LAPACK's pivoted QR starts afresh there too.
_STALE_EXPONENT = 0.5
# If a second projection leaves less than this share of a row's squared length, the first had left
# only rounding errors. Of a row that is independent it leaves nearly all.
_SURVIVING_SHARE = 0.01


class _Pivots(NamedTuple):
    indices: Array  # (count,), -1 where not yet chosen
    directions: Array  # (count, n), orthonormal rows that span the chosen ones
    done: Count


class _Search(NamedTuple):
    pivots: _Pivots
    norms: Array  # squared residual norms, after the first `downdated` pivots
    downdated: Count
    floor: Scalar  # norms below this have lost their digits to cancellation
    stale: Condition


def candidates(scores: Array, count: int) -> Array:
    """The small, increasing indices of the `count` best rows."""
    if count >= scores.shape[0]:
        return namespace(small(scores[:1])).arange(scores.shape[0])
    best = small(largest(scores, count))
    return namespace(best).sort(best)


def candidate_count(a: Array, taken: int) -> int:
    """As many rows as stay in cache, and always more than can have been taken already."""
    return max(_CANDIDATE_ENTRIES // a.shape[1], taken + _SPARE_CANDIDATES)


def is_among(rows: Array, taken: Array) -> Array:
    """Which of the increasing `rows` occur in `taken`."""
    xp = namespace(rows, taken)
    position = xp.minimum(xp.searchsorted(rows, taken), rows.shape[0] - 1)
    hits = xp.where(rows[position] == taken, position, rows.shape[0])
    return put(xp.zeros(rows.shape[0] + 1, dtype=bool), hits, True)[:-1]


def residual_norms(a: Array, directions: Array | None = None) -> Array:
    """Squared norms of the rows of `a`, less their parts along orthonormal `directions`."""
    return rows_of(a).map(_residual_norms, shared=(like(directions, a),))


@fused
def _residual_norms(block: Array, directions: Array | None) -> Array:
    if directions is not None:
        block = block - (block @ adjoint(directions)) @ directions
    return squared_row_norms(block)


@fused
def _downdate(block: Array, norms: Array, directions: Array) -> Array:
    return norms - squared_row_norms(thin_product(block, adjoint(directions)))


def pivot_rows(a: Array, count: int, forced: Array | None = None) -> Array:
    """Greedily pick `count` distinct rows of `a`, each farthest from the span of those before.

    `forced` are independent rows to start with.
    """
    first_row = small(take_rows(a, np.arange(1)))
    xp, pivots = namespace(first_row), _start(a, count, forced, first_row)
    norms = residual_norms(a, pivots.directions[: pivots.done] if pivots.done else None)
    size = candidate_count(a, count)

    def pick(search: _Search) -> _Search:
        rows = candidates(search.norms, size)
        scores = small(take_rows(search.norms, rows))
        outside = xp.min(scores) if size < a.shape[0] else -xp.inf
        scores = xp.where(is_among(rows, search.pivots.indices), -xp.inf, scores)
        floor = xp.where(search.stale, eps(a) ** _STALE_EXPONENT * xp.max(scores), search.floor)
        block, bar = small(take_rows(a, rows)), xp.maximum(outside, floor)
        # Fresh norms always yield a pivot, even NaN ones under jit, so the search ends.
        at_least = search.pivots.done + search.stale

        def keep_going(state: tuple[_Pivots, Array]) -> Condition:
            done, best = state[0].done, state[1][state[1].argmax()]
            return (done < count) & ((best >= bar) | (done < at_least))

        def step(state: tuple[_Pivots, Array]) -> tuple[_Pivots, Array]:
            return _add_pivot(*state, block, rows)

        before = search.pivots.done
        pivots, scores = while_loop(keep_going, step, (search.pivots, scores), on=first_row)
        stale = ~(xp.maximum(xp.max(scores), outside) >= floor) | (pivots.done == before)
        return _Search(pivots, search.norms, before, floor, stale)

    def update_and_pick(search: _Search) -> _Search:
        _, directions, done = search.pivots
        new = like(window(directions, search.downdated, done), a)
        norms = branch(
            search.stale,
            lambda: residual_norms(a, window(directions, 0, done)),
            lambda: rows_of(a).map(_downdate, search.norms, shared=(new,)),
        )
        return pick(search._replace(norms=norms))

    search = pick(_Search(pivots, norms, pivots.done, 0.0, xp.asarray(True)))
    search = while_loop(lambda s: s.pivots.done < count, update_and_pick, search, on=first_row)
    return search.pivots.indices


def _start(a: Array, count: int, forced: Array | None, first_row: Array) -> _Pivots:
    xp = namespace(first_row)
    indices = xp.full(count, -1, dtype=int)
    directions = xp.zeros((count, a.shape[1]), dtype=first_row.dtype)
    if forced is None or not forced.shape[0]:
        return _Pivots(indices, directions, 0)
    first = slice(0, forced.shape[0])
    span = xp.linalg.qr(small(take_rows(a, forced)).T)[0].T
    return _Pivots(put(indices, first, forced), put(directions, first, span), forced.shape[0])


def _add_pivot(pivots: _Pivots, scores: Array, block: Array, rows: Array) -> tuple[_Pivots, Array]:
    # On a small matrix this step is all overhead, so it asks for the library once.
    library, (indices, directions, done), best = library_of(scores), pivots, scores.argmax()
    span, row = window(directions, 0, done), block[best]
    dual = library.conj(span)
    once = row - dual.dot(row).dot(span)
    twice = once - dual.dot(once).dot(span)
    length = twice.conj().dot(twice).real
    independent = length > _SURVIVING_SHARE * once.conj().dot(once).real
    direction = branch(independent, lambda: twice / length**0.5, lambda: 0 * twice)
    scores = library.put(scores - library.abs2(block.dot(direction.conj())), best, -math.inf)
    indices = library.put(indices, done, rows[best])
    return _Pivots(indices, library.put(directions, done, direction), done + 1), scores
