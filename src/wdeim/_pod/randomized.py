"""The randomized route: a right subspace from a sketch of the rows, checked with random probes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backend.arrays import like, namespace, small
from .._backend.libraries import library_of
from .._backend.linalg import abs2, adjoint, adjoint_times
from .._backend.places.blocks import slices
from .._backend.rows import rows_of, scaled, take_rows, times
from .._backend.types import Array, present
from .._kernels.scaling import is_safe
from .ritz import Decomposition, ritz
from .snapshots import Snapshots
from .truncation import CUTOFF, Truncation, allowed_errors, tail_energies

PROBES = 16
# 16 probes fall short of a squared Frobenius norm by this factor with probability below 1e-7.
_SAFETY = 16
# A few vectors too many cost far less than a second round, so the forecast asks for this much more.
_CAUTION = 16
# Columns that the weight is applied to at once, where a second tall array may not fit.
_COLUMNS_AT_ONCE = 8


class Forecast(NamedTuple):
    """The leading part of the sketch's SVD, which approximates that of ΔF."""

    values: Array
    vectors: Array | None
    rest: float
    sketch_rows: int

    def width(self, snapshots: Snapshots, truncation: Truncation) -> int | None:
        """How many vectors should pass the check in one go; None if these are too few."""
        needed = self.needed(snapshots, truncation)
        tails = tail_energies(self.values, self.rest)
        margin = 2 * needed[-1] * allowed_errors(needed, snapshots.eps)[-1]
        # The sketch mixes about 1/rows of the tail's energy into each vector.
        enough = (_CAUTION * _SAFETY * tails / self.sketch_rows <= margin) & (
            2 * _SAFETY * tails <= (needed[-1] + allowed_errors(needed, snapshots.eps)[-1]) ** 2
        )
        enough[: needed.size] = False
        return int(enough.argmax()) if enough.any() else None

    def needed(self, snapshots: Snapshots, truncation: Truncation) -> Array:
        count = truncation.keep(self.values, self.rest, snapshots.noise(self.values[0]))
        return self.values[: truncation.settled(count)]


def forecast(sketch: Array, width: int) -> Forecast:
    """A randomized SVD of the sketch, with `width` vectors."""
    xp = namespace(sketch)
    mixing = like(np.random.default_rng(1).normal(size=(sketch.shape[0], width)), sketch)
    right = xp.linalg.qr(adjoint_times(sketch, mixing))[0]
    left = xp.linalg.qr(sketch @ right)[0]
    core = adjoint_times(left, sketch)
    rest = float(
        rows_of(sketch)
        .through(_remainder, left, shared=(core,), columns=core.shape[1])
        .sum_of_squares()
    )
    vectors, values, _ = xp.linalg.svd(adjoint(core), full_matrices=False)
    return Forecast(small(values), small(vectors), rest, sketch.shape[0])


def _remainder(block: Array, left: Array, core: Array) -> Array:
    return block - left @ core


def random_subspace(snapshots: Snapshots, width: int) -> Array:
    """A start without a sketch, which for a wide matrix takes much memory: Fᴴ times noise."""
    noise = np.random.default_rng(1).normal(size=(snapshots.shape[0], width))
    vectors = like(noise, snapshots.data.reference)
    return np.linalg.qr(snapshots.adjoint_times(scaled(vectors, snapshots.scales)))[0]


def decays_slowly(
    snapshots: Snapshots, truncation: Truncation, width: int, sketch_rows: int
) -> bool:
    """Whether a few rows already show that `width` vectors will not do, and a Gram matrix will."""
    rows = np.linspace(0, snapshots.shape[0] - 1, 2 * width).astype(int)
    scales = None if snapshots.scales is None else take_rows(snapshots.scales, rows)
    with np.errstate(over="ignore", invalid="ignore"):
        sample = small(scaled(snapshots.data.take(rows), scales))
    if not is_safe(np.abs(sample).max()):
        return False
    squares = np.maximum(np.linalg.eigvalsh(sample @ adjoint(sample))[::-1], 0)
    guess = Forecast(np.sqrt(squares[:width]), None, squares[width:].sum(), sketch_rows)
    resolved = guess.needed(snapshots, truncation)[-1] > snapshots.eps**0.25 * guess.values[0]
    return bool(resolved) and guess.width(snapshots, truncation) is None


def by_sketch(
    snapshots: Snapshots, truncation: Truncation, subspace: Array, *, refinements: int, insist: bool
) -> Decomposition | None:
    """Subspace iteration until the check passes. None, unless `insist`, if it never does."""
    rng = np.random.default_rng(2)
    columns = snapshots.shape[1]
    while True:
        width = subspace.shape[1]
        probes = rng.normal(size=(columns, min(PROBES, columns - width))).astype(subspace.dtype)
        subspace = np.linalg.qr(np.concatenate([subspace, probes], axis=1))[0]
        result = ritz(snapshots, subspace, 0.0, "randomized")
        result = _checked(result, width, snapshots, truncation)
        if result.certified or not refinements:
            return result if result.certified or insist else None
        refinements -= 1
        # Unless memory is short, the subspace also grows by the probes in each round.
        subspace = _power_step(snapshots, result)
        subspace = subspace[:, :width] if snapshots.data.memory_is_short else subspace
        del result


def _power_step(snapshots: Snapshots, result: Decomposition) -> Array:
    left = times(present(result.svd.tall), result.svd.mixing, overwrite=True)
    if not snapshots.data.memory_is_short:
        return snapshots.adjoint_times(snapshots.form.apply(left))
    for part in slices(left.shape[1], _COLUMNS_AT_ONCE):
        left = library_of(left).put_block(left, snapshots.form.apply(left[:, part]), 0, part.start)
    return snapshots.adjoint_times(left)


def _checked(
    result: Decomposition, width: int, snapshots: Snapshots, truncation: Truncation
) -> Decomposition:
    """Bound the true singular values from above, given that the last columns are random probes.

    Let F·V = UΣ on the first `width` vectors, let the remainder F·V⊥ have norm at most τ, and let
    cⱼ = uⱼᴴW·F·V⊥. By a Schur complement and interlacing, σᵢ(F)² ≤ λ as soon as λ > τ² and
    Σ_{j ≥ i} σⱼ²‖cⱼ‖²/(λ − σⱼ²) ≤ λ − τ². The probes estimate τ and that sum.
    """
    svd = result.svd
    r = svd.values[:, None] * adjoint(svd.right)
    probes, outside = r.shape[1] - width, snapshots.shape[1] - width
    # With a stiff W, rounding errors of the data outweigh eps·σ₁.
    result = result._replace(floor=CUTOFF * snapshots.eps * snapshots.scaled_norm)
    if probes == outside:
        return result
    left, values, _ = np.linalg.svd(r[:, :width])
    values = values.astype(np.float64)
    couplings = abs2(adjoint(left) @ r[:, width:]).sum(axis=1, dtype=np.float64) * outside / probes
    tail = couplings.sum()
    result = result._replace(rest=tail * (1 - probes / outside))
    count = result.keep(snapshots, truncation)
    needed = truncation.settled(count)
    pessimistic = result._replace(rest=_SAFETY * tail).keep(snapshots, truncation)
    if needed > width or pessimistic != count:
        return result._replace(certified=False)
    returned = svd.values[:needed]
    limits = (returned + allowed_errors(returned, snapshots.eps))[:, None] ** 2
    gaps = np.where(np.arange(width) >= np.arange(needed)[:, None], limits - values**2, np.inf)
    pull = (values**2 / gaps * couplings[:width]).sum(axis=1)
    return result._replace(certified=bool((_SAFETY * (pull + tail) <= limits[:, 0]).all()))
