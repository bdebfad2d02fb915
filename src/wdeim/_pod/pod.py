"""The public `pod`."""

from __future__ import annotations

from typing import get_args

import numpy as np

from .. import _progress
from .._backend.arrays import is_traced, leader, lift, like, namespace
from .._backend.entrance import entrance
from .._backend.records import arrays_in, assemble
from .._backend.rows import rows_of, times
from .._backend.types import Array, MatrixLike
from .._checks import as_matrix, require_choice, warn
from .._weights.weight import Weight, WeightLike, form_of, weight_for
from .._weights.weighted_qr import polish
from .basis import Basis
from .ritz import Decomposition
from .routing import Method, decompose
from .snapshots import Snapshots
from .traced import traced_svd
from .truncation import Truncation, tail_energies


@entrance
def pod(
    snapshots: MatrixLike,
    weight: WeightLike | None = None,
    *,
    rank: int | None = None,
    rtol: float | None = None,
    energy: float | None = None,
    center: bool = False,
    method: Method = "auto",
) -> Basis:
    """The proper orthogonal decomposition in the W-inner product.

    This is Algorithm 1 of Drmač and Saibaba, computed without factoring W. Of `rank`, `rtol` and
    `energy`, the one that keeps the fewest modes wins. Singular values below 10·eps·σ₁ are never
    returned, and a `rank` that asks for them gives a warning.

    Signs follow one rule on all backends: in each right vector, the first entry that reaches 90 %
    of the largest modulus is real and positive.

    Under JAX transformations, give `rank` alone. The SVD route is taken, and modes beyond the
    numerical rank come back as zeros.

    Args:
        snapshots: (m, n), one per column; real or complex. A memory map, an HDF5 or Zarr array or
            a Dask array is read in blocks.
        weight: None, the diagonal of W as (m,), a dense or sparse (m, m) matrix, a SciPy
            `LinearOperator`, or a `Weight`. It need only be definite on the snapshots.
        rank: Keep at most this many modes.
        rtol: Keep the modes with σᵢ ≥ rtol·σ₁.
        energy: Keep the fewest modes whose Σσᵢ² is at least this share of the total.
        center: Subtract the mean snapshot first.
        method: "auto" takes the fastest route that it can show keeps each returned σᵢ within
            1e-6·σᵢ + 100·eps·σ₁ (1e-3·σᵢ in single precision). "svd" is backward stable. "gram" and
            "randomized" (seeded) force those routes, and warn if they cannot show that accuracy.

    Examples:
        >>> snapshots = np.array([[3.0, 0.0], [0.0, 1.0], [0.0, 0.0]])
        >>> basis = wdeim.pod(snapshots, [1.0, 16.0, 1.0])
        >>> basis.singular_values, basis.modes[:, 0]
        (array([4., 3.]), array([0.  , 0.25, 0.  ]))
    """
    require_choice(method, "method", get_args(Method))
    truncation = Truncation.checked(rank, rtol, energy)
    data = as_matrix(snapshots, "snapshots", lazy=True)
    weight = weight_for(weight, data, "snapshots")
    if is_traced(data, *map(lift, arrays_in(weight))):
        data = lift(like(data, leader(data, *arrays_in(weight))))
        return _traced_pod(data, weight, truncation, center, method)
    rows = rows_of(data)
    if rows.rereads_chunks:
        warn(
            "the snapshots are stored in long chunks, so reading blocks of rows opens "
            "each chunk many times; store shorter chunks, or feed columns to IncrementalPOD"
        )
    source, result = decompose(rows, form_of(weight, data.shape[0]), truncation, center, method)
    basis = _finish(source, result, truncation, weight)
    if truncation.is_fixed_rank and basis.rank < (truncation.rank or 0):
        limit = "have numerical rank" if result.certified else f"give method={method!r} only rank"
        warn(f"rank={rank} was asked for, but the snapshots {limit} {basis.rank}; returning that")
    elif not result.certified:
        warn(
            f"method={method!r} cannot show that the smaller singular values are accurate, or that "
            "none is missing; use method='auto'"
        )
    return basis


def _finish(
    source: Snapshots, result: Decomposition, truncation: Truncation, weight: Weight | None
) -> Basis:
    """Truncate a decomposition and form its modes."""
    _progress.announce("forming the modes")
    svd = result.svd
    count = result.keep(source, truncation)
    right = result.subspace @ svd.right[:, :count]
    phases = _phases(right)
    modes = polish(times(svd.tall, svd.mixing[:, :count] * phases, overwrite=True), source.form)
    tails = tail_energies(svd.values, result.rest)
    return assemble(
        Basis,
        modes=modes,
        weight=weight,
        mean=source.mean,
        singular_values=like(svd.values[:count] / (source.factor or 1.0), modes),
        right_vectors=like(right * phases, modes),
        discarded_energy=like(np.asarray(tails[count] / tails[0]), modes),
        method=result.method,
    )


def _phases(right: Array) -> Array:
    """The unit factors that enforce the sign rule."""
    xp = namespace(right)
    sizes = xp.abs(right)
    first = xp.argmax(sizes >= 0.9 * xp.max(sizes, axis=0), axis=0)
    entries = right[first, xp.arange(right.shape[1])]
    entries = xp.where(entries == 0, 1, entries)
    return xp.conj(entries) / xp.abs(entries)


def _traced_pod(
    data: Array, weight: Weight | None, truncation: Truncation, center: bool, method: str
) -> Basis:
    if truncation.rank is None or not truncation.is_fixed_rank or method not in ("auto", "svd"):
        raise ValueError(
            "under jax.jit, jax.vmap and jax.grad, shapes cannot depend on values; "
            "call pod with rank= alone, and with method 'auto' or 'svd'"
        )
    if truncation.rank > min(data.shape):
        raise ValueError(
            f"rank is {truncation.rank}, but snapshots has shape {data.shape}; "
            f"use at most {min(data.shape)}"
        )
    form = form_of(weight, data.shape[0])
    modes, values, right, discarded, mean = traced_svd(data, form, truncation.rank, center)
    phases = _phases(right)
    return assemble(
        Basis,
        modes=modes * phases,
        weight=weight,
        mean=mean,
        singular_values=values,
        right_vectors=right * phases,
        discarded_energy=discarded,
        method="svd",
    )
