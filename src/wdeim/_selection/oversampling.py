"""Points beyond the number of modes, chosen to raise the smallest singular value.

With G the Gram matrix of the chosen rows and a barrier τ just below its smallest eigenvalue, each
new row is the one that most lowers trace (G − τI)⁻¹. GappyPOD+E (Peherstorfer, Drmač and Gugercin)
looks at the weakest direction only; the barrier weighs all the weak ones.
"""

from __future__ import annotations

from .._backend.arrays import like, namespace, small
from .._backend.control import for_loop, fused, put
from .._backend.linalg import abs2, adjoint, thin_product
from .._backend.rows import rows_of, take_rows
from .._backend.types import Array, Count
from .._kernels.pivoting import candidate_count, candidates, is_among

_BARRIER = 0.9
# Points taken from one set of candidates before all rows are scored again.
_POINTS_PER_PASS = 3


def add_rows(
    modes: Array, whitener: Array, indices: Array, total: int, priorities: Array | None
) -> Array:
    """Extend `indices` to `total` rows of the orthonormal matrix modes @ whitener."""
    xp = namespace(indices, whitener)
    first = indices.shape[0]
    rows = small(take_rows(modes, indices)) @ whitener
    priorities = like(priorities, modes)
    size = candidate_count(modes, 4 * total) // 4

    def run_pass(start: Count, count: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        vectors, weights = _weak_directions(state[1])
        shared = like(whitener @ vectors, modes), like(weights, modes)
        best = candidates(rows_of(modes).map(_gains, priorities, shared=shared), size)
        block = small(take_rows(modes, best)) @ whitener
        local = None if priorities is None else small(take_rows(priorities, best))

        def add(step: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
            indices, gram = state
            gains = _gains(block, local, *_weak_directions(gram))
            pick = xp.argmax(xp.where(is_among(best, indices), -xp.inf, gains))
            gram = gram + xp.outer(xp.conj(block[pick]), block[pick])
            return put(indices, start + step, best[pick]), gram

        return for_loop(count, add, state, on=rows)

    def full_pass(number: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return run_pass(first + number * _POINTS_PER_PASS, _POINTS_PER_PASS, state)

    passes, left = divmod(total - first, _POINTS_PER_PASS)
    state = put(xp.full(total, -1, dtype=int), slice(0, first), indices), adjoint(rows) @ rows
    state = for_loop(passes, full_pass, state, on=rows)
    return (run_pass(total - left, left, state) if left else state)[0]


def _weak_directions(gram: Array) -> tuple[Array, Array]:
    """Eigenvectors of G, and as two columns the weights that give uᴴ(G − τI)⁻¹u and its square."""
    xp = namespace(gram)
    values, vectors = xp.linalg.eigh(gram)
    values = xp.maximum(values, xp.finfo(values.dtype).eps * values[-1])
    inverse = 1 / (values - _BARRIER * values[0])
    return vectors, xp.stack([inverse, inverse * (inverse / inverse[0])], axis=1)


@fused
def _gains(block: Array, priorities: Array | None, vectors: Array, weights: Array) -> Array:
    """The fall of the trace, by the Sherman–Morrison formula; -1 for a forbidden row."""
    forms = abs2(thin_product(block, vectors)) @ weights
    gains = forms[:, 1] / (1 + forms[:, 0])
    if priorities is None:
        return gains
    return namespace(block).where(priorities > 0, gains * priorities, -1.0)
