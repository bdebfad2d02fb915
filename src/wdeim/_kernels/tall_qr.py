"""QR of tall matrices: blocked Householder for R alone, Gram matrices for an orthonormal basis."""

from __future__ import annotations

from typing import NamedTuple

from .._backend.arrays import eps, is_traced, known, like, namespace, small
from .._backend.control import fused
from .._backend.linalg import adjoint, adjoint_times, r_factor, real
from .._backend.rows import Rows, rows_of, scaled, times
from .._backend.types import Array, present

# Merging two triangles costs as much as factoring a few rows for each column. Blocks have this
# many rows for each, to make that negligible; or the second number, to stay small.
_ROWS_PER_COLUMN, _FEWEST_ROWS_PER_COLUMN = 8, 2
# After a few rounds, a column that carries data is nearly orthogonal to all that carry more.
_CLEARLY_INDEPENDENT = 0.25


class ImplicitQR(NamedTuple):
    """y = (tall @ mixing) @ r. The columns of tall @ mixing are orthonormal or zero.

    The product is left to the caller, who usually has another small factor to apply.
    """

    tall: Array
    mixing: Array
    r: Array


def merge_r_factors(first: Array, second: Array) -> Array:
    """R of two stacked blocks, from R of each."""
    return r_factor(namespace(first).concat([first, second]))


def tall_r_factor(a: Rows) -> Array:
    """R of a tall matrix, on its device."""
    roomy = a.passes_are_cheap and not a.memory_is_short
    rows = (_ROWS_PER_COLUMN if roomy else _FEWEST_ROWS_PER_COLUMN) * a.shape[1]
    return a.fold(r_factor, combine=merge_r_factors, at_least=rows)


def gram(a: Array, row_scales: Array | None = None) -> Array:
    """The small matrix aᴴ diag(row_scales)² a."""
    return small(rows_of(a).fold(block_gram, like(row_scales, a)))


@fused
def block_gram(block: Array, row_scales: Array | None) -> Array:
    block = scaled(block, row_scales)
    return adjoint_times(block, block)


def orthogonalize(
    y: Array, row_scales: Array | None = None, *, overwrite: bool = False
) -> ImplicitQR:
    """Orthonormalize diag(row_scales) y to eps^(3/4), using matrix products only.

    This is Stathopoulos and Wu's SVQB. Unlike Cholesky QR it cannot break down: each round
    divides the condition number by about 1/√eps, and directions that stay dependent are zeroed.
    """
    unit, rounds = eps(y), 3 if is_traced(y) else 4
    r: Array | None = None
    for remaining in reversed(range(rounds)):
        products = gram(y, row_scales)
        xp = namespace(products)
        norms = xp.sqrt(real(xp.diagonal(products)))
        nonzero = norms > 0
        norms = xp.where(nonzero, norms, 1)
        cosines = products / norms / norms[:, None]
        values, vectors = xp.linalg.eigh(cosines)
        settled = known(xp.sum(values > values[-1] * unit**0.25) == xp.sum(nonzero))
        if not (settled or remaining):
            mixing = _independent_part(cosines, values, vectors, norms[:, None] * r)
            return ImplicitQR(y, mixing / norms[:, None], (adjoint(mixing) @ cosines * norms) @ r)
        kept = values > values[-1] * unit**0.25 if settled else values[-1] > 0
        roots = xp.sqrt(xp.where(kept, xp.maximum(values, unit * values[-1]), 1))
        mixing = vectors * (kept / roots) / norms[:, None]
        step = (kept * roots)[:, None] * adjoint(vectors) * norms
        r = step if r is None else step @ r
        if settled:
            break
        y, overwrite = times(y, mixing, overwrite=overwrite), True
    return ImplicitQR(y, mixing, present(r))


def _independent_part(cosines: Array, values: Array, vectors: Array, contents: Array) -> Array:
    """What orthonormalizes those columns that stand out of the span of more important ones.

    Columns that are still dependent are magnified rounding errors, which in localized data fall
    into the span of the others. Dropping eigenvectors would take a share of those others too.
    """
    xp, floor = namespace(cosines), eps(cosines) ** 0.25
    order = xp.argsort(-xp.max(xp.abs(contents), axis=1))
    root = xp.sqrt(xp.maximum(values, 0))[:, None] * adjoint(vectors)
    heights = xp.abs(xp.diagonal(r_factor(root[:, order])))
    independent = (heights**2 > _CLEARLY_INDEPENDENT)[xp.argsort(order)]
    values, vectors = xp.linalg.eigh(cosines * independent * independent[:, None])
    kept = values > values[-1] * floor
    return independent[:, None] * vectors * (kept / xp.sqrt(xp.where(kept, values, 1)))
