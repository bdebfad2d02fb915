"""The routes that look at all of the snapshots' spectrum: tall QR, and the Gram matrix."""

from __future__ import annotations

import functools
import math

import numpy as np

from .. import _progress
from .._backend.arrays import is_traced, like, namespace, precision, small
from .._backend.linalg import adjoint, adjoint_times, hermitian_part, r_factor, thin_product
from .._backend.rows import rows_of, scaled, times
from .._backend.types import Array, present
from .._kernels.scaling import largest_entry
from .._kernels.tall_qr import merge_r_factors
from .._weights.validation import indefinite
from .._weights.weighted_qr import weighted_qr
from .ritz import Decomposition, as_found, ritz
from .snapshots import Snapshots
from .truncation import CUTOFF, Truncation, allowed_errors, tail_energies

# The weight can raise a direction, so those down to this share of the noise are looked at.
_BELOW_NOISE = 0.25
# If the gap after the last mode is too small to certify it, the subspace takes a few more vectors,
# and then over twice as many. Still more would cost as much as the SVD.
_FEW_MORE = 8
# With noise below this power of eps times the last σ², a Ritz step would gain only the last digits.
_NEGLIGIBLE_EXPONENT = 2 / 3
# An energy criterion sums the small eigenvalues, and each carries the noise. With the last kept one
# this far above it, a thousand of them cannot move the rank by more than one.
_ENERGY_MARGIN = 1e3
# Rounding errors of a Gram matrix, in eps times its norm: a few from forming it and from `eigh`,
# and a random walk over the long side, which BLAS's sums in blocks slow down by this much.
_GRAM_ROUNDINGS, _BLOCKED_SUMS = 4, 64
# Keeps that noise above zero when it is multiplied by eps.
_TINY = 1e-290


def right_singular_pairs(snapshots: Snapshots) -> tuple[Array, Array]:
    """All singular values (small) and right vectors (on the device), backward stably."""
    triangle = snapshots.r_factor()
    _, values, right = namespace(triangle).linalg.svd(triangle, full_matrices=False)
    values, right = small(values), adjoint(right)
    if snapshots.form.is_diagonal:
        return values, right
    # ΔF·right/values is orthonormal, so W sees well-conditioned vectors only.
    xp = namespace(values)
    above_noise = values > _BELOW_NOISE * CUTOFF * snapshots.eps * values[0]
    if is_traced(values):
        kept = right * above_noise
    else:
        count = max(int(above_noise.sum()), 1)
        values, right = values[:count], right[:, :count]
        kept = right
    if snapshots.data.passes_are_cheap and not snapshots.data.memory_is_short:
        root = weighted_qr(snapshots.times(small(kept)), snapshots.form, overwrite=True).r
    else:
        _progress.announce("weighting the snapshots")
        unit = kept / like(xp.where(values > 0, values, 1), kept)
        left = snapshots.matrix.through(thin_product, shared=(unit,), columns=values.size)
        roots, vectors = snapshots.form.root_of_gram(left, np.eye(values.size, dtype=values.dtype))
        root = roots[:, None] * adjoint(vectors) * values
    _, values, mixing = xp.linalg.svd(root)
    return values, right @ like(adjoint(mixing), right)


def by_svd(snapshots: Snapshots, truncation: Truncation) -> Decomposition:
    if snapshots.shape[0] < snapshots.shape[1]:
        root = functools.reduce(merge_r_factors, map(r_factor, snapshots.adjoint_blocks()))
        return _from_root(snapshots, truncation, adjoint(root), "svd")
    values, right = right_singular_pairs(snapshots)
    count = truncation.keep(values, 0.0, snapshots.noise(values[0]))
    subspace, rest = small(right[:, :count]), tail_energies(values, 0.0)[count]
    # F·V/σ is orthonormal to eps·σ₁/σ, which one polish mends if that is below √eps.
    clear = max(snapshots.eps**0.5 * float(values[0]), float(snapshots.noise(values[0])))
    if snapshots.form.is_diagonal and values[count - 1] > clear:
        return as_found(subspace, values[:count], rest, "svd")
    return ritz(snapshots, subspace, rest, "svd")


def by_gram(snapshots: Snapshots, truncation: Truncation, *, insist: bool) -> Decomposition | None:
    """The method of snapshots. None, unless `insist`, if its accuracy cannot be shown."""
    rows, columns = snapshots.shape
    if rows < columns:
        return _by_wide_gram(snapshots, truncation, insist)
    with np.errstate(over="ignore", invalid="ignore"):
        products = snapshots.gram()
    # Only data that no pass has checked and rescaled can fail this.
    limit = float(np.finfo(precision(products)).max) ** 0.5
    if not (insist or 1 / limit < largest_entry(products) < limit):
        return None
    squares, vectors = _eigenpairs(products, snapshots.eps)
    squares = squares.astype(np.float64)
    values = np.sqrt(squares)
    noise = _gram_noise(snapshots, squares)
    count = truncation.keep(values, 0.0, noise**0.5)
    needed = values[: truncation.settled(count)]
    # A stiff weight has rounding errors that are known only from a sketch.
    negligible = noise < snapshots.eps**_NEGLIGIBLE_EXPONENT * needed[-1] ** 2
    if negligible and snapshots.form.is_diagonal and values[0] > snapshots.noise(values[0]):
        return as_found(small(vectors[:, :count]), values[:count], squares[count:].sum(), "gram")
    margins = 2 * needed * allowed_errors(needed, snapshots.eps)
    # The Ritz step errs by noise²/gap, where the gap is to the first vector left out.
    room = math.inf if insist else max(snapshots.data.work_share * columns, count)
    for width in (w for w in (count, count + _FEW_MORE, 2 * (count + _FEW_MORE)) if w <= room):
        outside = squares[width] if width < columns else -np.inf
        gaps = np.maximum(needed**2 - outside - 2 * noise, noise)
        errors = np.where(np.arange(needed.size) < width, noise * (noise / gaps), noise)
        certified = bool((errors <= margins).all())
        if certified:
            break
    if truncation.energy is not None:
        certified &= width >= columns or squares[count - 1] > _ENERGY_MARGIN * noise
    if not (certified or insist):
        return None
    width = min(width, columns)
    result = ritz(snapshots, small(vectors[:, :width]), squares[width:].sum(), "gram")
    return result._replace(certified=certified, floor=0.0 if certified else noise**0.5)


def _by_wide_gram(
    snapshots: Snapshots, truncation: Truncation, insist: bool
) -> Decomposition | None:
    """With more snapshots than rows, the smaller Gram matrix is FFᴴ."""
    products = sum(adjoint_times(block, block) for block in snapshots.adjoint_blocks())
    xp = namespace(products)
    lengths = xp.sqrt(xp.abs(xp.linalg.diagonal(products)))
    lengths = xp.where(lengths > 0, lengths, 1.0)
    squares, vectors = _eigenpairs(products / lengths / lengths[:, None], snapshots.eps)
    root = scaled(vectors * like(np.sqrt(squares), vectors), lengths)
    result = _from_root(snapshots, truncation, root, "gram")
    values = result.svd.values
    size = float(small(xp.sum(scaled(lengths[:, None], snapshots.scales) ** 2)))
    noise = _gram_noise(snapshots, np.array([max(size, values[0] ** 2)]))
    needed = values[: truncation.settled(result.keep(snapshots, truncation))]
    certified = bool((noise <= 2 * needed * allowed_errors(needed, snapshots.eps)).all())
    if not (certified or insist):
        return None
    return result._replace(certified=certified, floor=0.0 if certified else noise**0.5)


def _from_root(
    snapshots: Snapshots, truncation: Truncation, root: Array, method: str
) -> Decomposition:
    """Decompose a wide F through a square matrix with root·rootᴴ = FFᴴ and so the same modes."""
    square = snapshots._replace(data=rows_of(root), centre=None, factor=None)
    values, right = right_singular_pairs(square)
    count = truncation.keep(values, 0.0, snapshots.noise(values[0]))
    count = min(truncation.settled(count), values.size)
    svd = ritz(square, small(right[:, :count]), 0.0, method).svd
    duals = snapshots.form.apply(times(present(svd.tall), svd.mixing))
    subspace = np.linalg.qr(snapshots.adjoint_times(duals))[0]
    return ritz(snapshots, subspace, tail_energies(values, 0.0)[count], method)


def _eigenpairs(products: Array, eps: float) -> tuple[Array, Array]:
    """Decreasing eigenvalues on the host, cut off at zero, and eigenvectors on the device."""
    xp = namespace(products)
    values, vectors = xp.linalg.eigh(hermitian_part(products))
    values = small(values)[::-1]
    if values[-1] < -(eps**0.5) * abs(values[0]):
        raise indefinite("a combination of the snapshots has a negative squared norm")
    return np.maximum(values, 0), xp.flip(vectors, axis=1)


def _gram_noise(snapshots: Snapshots, squares: Array) -> float:
    """A bound on the 2-norm of the rounding errors in a Gram matrix, if they add up at random."""
    growth = _GRAM_ROUNDINGS + max(snapshots.shape) ** 0.5 / _BLOCKED_SUMS
    size = max(float(np.hypot.reduce(squares)), snapshots.scaled_norm**2, _TINY)
    return growth * snapshots.eps * size
