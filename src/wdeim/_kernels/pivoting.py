"""The pivots of a Businger–Golub QR, found without rewriting the matrix.

Residual row norms only fall. So the rows with the largest norms are candidates, and pivoting goes
on among them for as long as the best beats every row outside. One product then updates all norms.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, eps, is_traced, like, namespace, small
from .._backend.control import branch, fused, put, while_loop, window
from .._backend.linalg import abs2, adjoint, conj, largest, squared_row_norms, thin_product
from .._backend.rows import map_rows, take_rows

_CANDIDATE_ENTRIES = 2**19


class _Pivots(NamedTuple):
    indices: Array  # (count,), -1 where not yet chosen
    directions: Array  # (count, n), orthonormal rows that span the chosen ones
    done: Any


class _Search(NamedTuple):
    pivots: _Pivots
    norms: Array  # squared residual norms, after the first `downdated` pivots
    downdated: Any
    floor: Any  # norms below this have lost their digits to cancellation
    stale: Any


def candidates(scores: Array, count: int) -> Array:
    """The small, increasing indices of the `count` best rows."""
    if count >= scores.shape[0]:
        return namespace(small(scores[:1])).arange(scores.shape[0])
    best = small(largest(scores, count))
    return namespace(best).sort(best)


def candidate_count(a: Array, taken: int) -> int:
    """As many rows as stay in cache, and always more than can have been taken already."""
    return max(_CANDIDATE_ENTRIES // a.shape[1], taken + 32)


def is_among(rows: Array, taken: Array) -> Array:
    """Which of the increasing `rows` occur in `taken`."""
    xp = namespace(rows, taken)
    position = xp.minimum(xp.searchsorted(rows, taken), rows.shape[0] - 1)
    hits = xp.where(rows[position] == taken, position, rows.shape[0])
    return put(xp.zeros(rows.shape[0] + 1, dtype=bool), hits, True)[:-1]


def residual_norms(a: Array, directions: Array = None) -> Array:
    """Squared norms of the rows of `a`, less their parts along orthonormal `directions`."""
    return map_rows(_residual_norms, a, shared=(like(directions, a),))


@fused
def _residual_norms(block: Array, directions: Array) -> Array:
    if directions is not None:
        block = block - (block @ adjoint(directions)) @ directions
    return squared_row_norms(block)


@fused
def _downdate(block: Array, norms: Array, directions: Array) -> Array:
    return norms - squared_row_norms(thin_product(block, adjoint(directions)))


def pivot_rows(a: Array, count: int, forced: Array = None) -> Array:
    """Greedily pick `count` distinct rows of `a`, each farthest from the span of those before.

    `forced` are independent rows to start with.
    """
    staged = is_traced(a)
    xp = namespace(a) if staged else np
    pivots = _start(a, count, forced, xp)
    norms = residual_norms(a, pivots.directions[: pivots.done] if pivots.done else None)
    size = candidate_count(a, count)

    def pick(search: _Search) -> _Search:
        rows = candidates(search.norms, size)
        scores = small(take_rows(search.norms, rows))
        outside = xp.min(scores) if size < a.shape[0] else -xp.inf
        scores = xp.where(is_among(rows, search.pivots.indices), -xp.inf, scores)
        floor = xp.where(search.stale, eps(a) ** 0.5 * xp.max(scores), search.floor)
        block, bar = small(take_rows(a, rows)), xp.maximum(outside, floor)
        # Fresh norms always yield a pivot, even NaN ones under jit, so the search ends.
        at_least = search.pivots.done + search.stale

        def keep_going(state: tuple[_Pivots, Array]) -> Any:
            done = state[0].done
            return (done < count) & ((state[1].max() >= bar) | (done < at_least))

        def step(state: tuple[_Pivots, Array]) -> tuple[_Pivots, Array]:
            return _add_pivot(*state, block, rows)

        before = search.pivots.done
        pivots, scores = while_loop(keep_going, step, (search.pivots, scores), staged=staged)
        stale = ~(xp.maximum(xp.max(scores), outside) >= floor) | (pivots.done == before)
        return _Search(pivots, search.norms, before, floor, stale)

    def update_and_pick(search: _Search) -> _Search:
        _, directions, done = search.pivots
        new = like(window(directions, search.downdated, done), a)
        norms = branch(
            search.stale,
            lambda: residual_norms(a, window(directions, 0, done)),
            lambda: map_rows(_downdate, a, search.norms, shared=(new,)),
        )
        return pick(search._replace(norms=norms))

    search = pick(_Search(pivots, norms, pivots.done, 0.0, xp.asarray(True)))
    search = while_loop(lambda s: s.pivots.done < count, update_and_pick, search, staged=staged)
    return search.pivots.indices


def _start(a: Array, count: int, forced: Array, xp: Any) -> _Pivots:
    indices = xp.full(count, -1, dtype=int)
    directions = xp.zeros((count, a.shape[1]), dtype=small(take_rows(a, np.arange(1))).dtype)
    if forced is None or not forced.shape[0]:
        return _Pivots(indices, directions, 0)
    first = slice(0, forced.shape[0])
    span = xp.linalg.qr(small(take_rows(a, forced)).T)[0].T
    return _Pivots(put(indices, first, forced), put(directions, first, span), forced.shape[0])


def _add_pivot(pivots: _Pivots, scores: Array, block: Array, rows: Array) -> tuple[_Pivots, Array]:
    xp = namespace(block)
    indices, directions, done = pivots
    best = scores.argmax()
    span = window(directions, 0, done)
    once = block[best] - (conj(span) @ block[best]) @ span
    twice = once - (conj(span) @ once) @ span
    length = xp.vdot(twice, twice).real
    # If the second projection removed most of the row, only rounding errors were left of it.
    independent = length > 0.01 * xp.vdot(once, once).real
    direction = twice * (independent / xp.sqrt(length + ~independent))
    scores = put(scores - abs2(block @ conj(direction)), best, -xp.inf)
    indices, directions = put(indices, done, rows[best]), put(directions, done, direction)
    return _Pivots(indices, directions, done + 1), scores
