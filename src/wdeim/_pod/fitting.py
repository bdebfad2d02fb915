"""From checked snapshots to a `Basis`."""

from __future__ import annotations

import contextlib

import numpy as np

from .. import _progress
from .._backend.arrays import is_traced, leader, lift, like, namespace, precision, with_precision
from .._backend.libraries import library_of
from .._backend.records import arrays_in, map_arrays
from .._backend.rows import rows_of, times
from .._backend.types import Array, present
from .._checks import require_finite, warn
from .._weights.snapshot_input import without, zeroed
from .._weights.weight import Weight, form_of
from .._weights.weighted_qr import polish
from .basis import Basis, new_basis
from .ritz import Decomposition
from .routing import Method, decompose
from .snapshots import Snapshots
from .traced import traced_svd
from .truncation import Truncation, tail_energies


def fit(
    data: Array,
    absent: Array | None,
    weight: Weight | None,
    truncation: Truncation,
    center: bool | Array,
    method: Method,
    subject: str = "the snapshots",
) -> Basis:
    if not isinstance(center, bool):
        center = zeroed(center, absent)
        require_finite(center, "center")
    operands = data, *arrays_in((weight, center))
    if is_traced(*map(lift, operands)):
        data = zeroed(lift(like(data, leader(*operands))), absent)
        return _traced_pod(data, weight, truncation, center, method)._replace(absent=absent)
    rows, form = without(rows_of(data), absent), form_of(weight, data.shape[0])
    if rows.rereads_chunks:
        warn(
            "the snapshots are stored in long chunks, so reading blocks of rows opens each chunk "
            "many times; store shorter chunks, or feed columns to IncrementalPOD"
        )
    double = form.needs_double(data)
    with library_of(data).allowing_double() if double else contextlib.nullcontext():
        source, result = decompose(
            rows.in_double() if double else rows, form, truncation, center, method
        )
        basis = _finish(source, result, truncation)
        basis = map_arrays(lambda x: with_precision(x, precision(data)), basis) if double else basis
    if message := _shortfall(source, result, truncation, basis.rank, subject):
        warn(message)
    return basis._replace(weight=weight, absent=absent)


def _shortfall(
    source: Snapshots, result: Decomposition, truncation: Truncation, count: int, subject: str
) -> str | None:
    """What keeps the basis from being the one that was asked for."""
    if truncation.is_fixed_rank and count < (truncation.rank or 0):
        limit = (
            "have numerical rank"
            if result.certified
            else f"give method={result.method!r} only rank"
        )
        return (
            f"rank={truncation.rank} was asked for, but {subject} {limit} {count}; returning that"
        )
    if not result.certified:
        return (
            f"method={result.method!r} cannot show that the smaller singular values are accurate, "
            "or that none is missing; use method='auto'"
        )
    if not (truncation.rtol or truncation.energy):
        return None
    tails, first = tail_energies(result.svd.values, result.rest), float(result.svd.values[0])
    lost, share, cutoff = float(tails[count]), float(tails[count] / tails[0]), result.cutoff(source)
    unmet = truncation.unmet(count, first, lost, share * (share > source.data.given_eps), cutoff)
    return unmet and (
        f"{unmet} cannot be met: below {cutoff / first:.2g}·σ₁, {subject} cannot be told from "
        f"rounding errors, so {count} modes are returned, without {share:.2g} of the energy; ask "
        "for less, or compute and store the snapshots in higher precision or without their mean"
    )


def _finish(source: Snapshots, result: Decomposition, truncation: Truncation) -> Basis:
    """Truncate a decomposition and form its modes."""
    _progress.announce("forming the modes")
    svd = result.svd
    count = result.keep(source, truncation)
    right = result.subspace @ svd.right[:, :count]
    phases = _phases(right)
    mixing = svd.mixing[:, :count] * phases
    modes = source.times(mixing) if svd.tall is None else times(svd.tall, mixing, overwrite=True)
    modes = polish(modes, source.form)
    tails = tail_energies(svd.values, result.rest)
    return new_basis(
        modes=modes,
        mean=source.centre and source.centre.mean,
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
    data: Array, weight: Weight | None, truncation: Truncation, center: bool | Array, method: Method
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
    if isinstance(center, bool):
        modes, values, right, discarded, mean = traced_svd(data, form, truncation.rank, center)
    else:
        mean = like(center, data)
        modes, values, right, discarded, _ = traced_svd(
            data - mean[:, None], form, truncation.rank, False
        )
    phases = _phases(present(right))
    return new_basis(
        modes=modes * phases,
        weight=weight,
        mean=mean,
        singular_values=values,
        right_vectors=right * phases,
        discarded_energy=discarded,
        method="svd",
    )
