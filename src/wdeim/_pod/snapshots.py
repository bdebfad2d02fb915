"""The snapshot matrix as the POD routes see it: centred, rescaled, and read in passes."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .. import _progress
from .._backend.arrays import eps, is_traced, known, like, namespace, small
from .._backend.control import fused
from .._backend.linalg import adjoint, adjoint_times, real, thin_product
from .._backend.rows import Rows, rows_of, scaled
from .._backend.types import Array, Scalar, Sparse
from .._checks import Unsuitable, require_finite
from .._kernels.scaling import largest_entry, safe_factor
from .._kernels.tall_qr import tall_r_factor
from .._weights.forms import InnerProduct
from .truncation import CUTOFF

# A block of a wide matrix has at least this many columns for each row, so that merging is cheap.
_COLUMNS_PER_ROW = 4
# A mean of up to this many times the fluctuations costs two bits if it is subtracted last.
_SMALL_MEAN = 4


class Centre(NamedTuple):
    """What is subtracted from each snapshot, in two steps."""

    mean: Array
    # What rounding has left of the mean. In all snapshots alike, it would be a mode of its own.
    rest: Array | None = None
    # The norm of the rounding errors that a large mean puts into the data.
    noise: Scalar = 0.0
    # Whether a product may be centred afterwards, which saves a copy of each block.
    is_small: bool = False


class Snapshots(NamedTuple):
    """F = factor · (data − mean). Each method is one pass over the data."""

    data: Rows
    form: InnerProduct
    scales: Array | None  # Δ ≈ √diag(W)
    centre: Centre | None = None
    factor: Scalar | None = None  # a power of two
    scaled_norm: float = 0.0  # ‖ΔF‖₂ if known; a stiff W has rounding errors of that size

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def eps(self) -> float:
        return eps(self.data.reference)

    @property
    def matrix(self) -> Rows:
        """F."""
        rows = self.data if self.centre is None else self.data.through(_centred, *self.centre[:2])
        return rows if self.factor is None else rows.through(operator.mul, shared=(self.factor,))

    def noise(self, largest: Scalar) -> Array:
        """The size below which singular values are rounding errors of the data."""
        of_mean = (
            0.0
            if self.centre is None
            else self.centre.noise * (1 if self.factor is None else self.factor)
        )
        return namespace(largest, of_mean).maximum(CUTOFF * self.data.given_eps * largest, of_mean)

    def times(self, right: Array) -> Array:
        """F @ right, tall."""
        _progress.announce("projecting the snapshots")
        if self.centre is None or not self.centre.is_small or self.factor is not None:
            return self.matrix.times(right)
        right = like(right, self.data.reference)
        return self.data.map(_centred_product, self.centre.mean, shared=(right,))

    def sketch(self, rows: int) -> Array:
        """ΔF with each row added, with a random sign, to a random one of so many."""
        matrix = sketching_matrix(self.shape[0], rows)
        if self.centre is None or not self.centre.is_small:
            return self.matrix.sketch(matrix, self.scales)
        mean = rows_of(self.centre.mean[:, None]).sketch(matrix, self.scales)
        return self.data.sketch(matrix, self.scales) - mean

    def adjoint_times(self, tall: Array) -> Array:
        """Fᴴ @ tall, small."""
        _progress.announce("refining the subspace")
        if self.shape[0] < self.shape[1] and not self.data.is_remote:
            return np.concatenate([small(adjoint_times(f, tall)) for f in self._column_blocks()])
        return small(self.matrix.fold(adjoint_times, tall))

    def gram(self) -> Array:
        """FᴴWF, on the device."""
        _progress.announce("forming the Gram matrix")
        return self.form.gram(self.matrix)

    def r_factor(self) -> Array:
        """R of ΔF, on the device."""
        _progress.announce("factoring the snapshots")
        return tall_r_factor(self.matrix.through(scaled, self.scales))

    def adjoint_blocks(self) -> Iterator[Array]:
        """Fᴴ in blocks of rows, for a wide matrix."""
        _progress.announce("compressing the snapshots")
        return map(adjoint, self._column_blocks())

    def _column_blocks(self) -> Iterator[Array]:
        least = 1 if self.data.work_share < 1 else _COLUMNS_PER_ROW
        return self.matrix.column_blocks(least * self.shape[0])


def survey(
    data: Rows, form: InnerProduct, center: bool | Array, sketch_size: int = 0
) -> tuple[Snapshots, Array | None]:
    """Centre, check and rescale the data, and sketch ΔF to `sketch_size` rows if that is not 0.

    Every entry takes part in the sketch, so that it shows NaN, Inf and the magnitude of the data.
    """
    _progress.announce("reading the snapshots")
    scales, sketch = form.rough_scales(data.reference), None
    with np.errstate(over="ignore", invalid="ignore"):
        snapshots = Snapshots(data, form, scales, _centre(data, center, scales))
        if sketch_size:
            sketch = snapshots.sketch(sketch_size)
        peak = largest_entry(snapshots.matrix, scales) if sketch is None else largest_entry(sketch)
    if not is_traced(peak) and not 0 < peak < np.inf:
        require_finite(data, "snapshots")
        if peak != 0:
            raise ValueError("the weighted snapshots overflow; divide them by a constant")
        if center is not False:
            raise all_equal()
        raise Unsuitable(
            "snapshots are all zero wherever the weight is positive, so they have no modes; "
            "check that the data was filled in"
        )
    factor = safe_factor(peak)
    sketch = sketch if sketch is None or factor is None else sketch * factor
    return snapshots._replace(factor=factor), sketch


def all_equal() -> ValueError:
    return ValueError("the snapshots are all equal, so no mode is left; check center and weight")


def _centre(data: Rows, center: bool | Array, scales: Array | None) -> Centre | None:
    if center is False:
        return None
    given = None if isinstance(center, bool) else like(center, data.reference)
    table = data.map_here(_row_statistics, given)
    xp, (mean, rest, spread) = namespace(table), (table[:, i] * 1 for i in range(3))
    # Each entry is rounded on its own, and never by more than its row varies. The norm of such
    # errors is about that of their largest column plus that of their largest row.
    errors = xp.minimum(data.given_eps * xp.abs(mean), real(spread))
    errors = errors if scales is None else errors * scales
    largest = xp.max(errors)
    column = xp.sqrt(xp.sum((errors / xp.where(largest > 0, largest, 1.0)) ** 2))
    noise = small(largest * (column + data.shape[1] ** 0.5))
    sizes = [xp.max(scaled(xp.abs(x)[:, None], scales)) for x in (mean, spread)]
    return Centre(
        mean, rest if given is None else None, noise, known(sizes[0] <= _SMALL_MEAN * sizes[1])
    )


def sketching_matrix(columns: int, rows: int) -> Sparse:
    rng = np.random.default_rng(0)
    # Sizes that vary a little keep equal rows from cancelling exactly.
    entries = rng.choice([-1.0, 1.0], columns) * rng.uniform(0.9, 1.1, columns)
    layout = entries, rng.integers(rows, size=columns), np.arange(columns + 1)
    return scipy.sparse.csc_array(layout, shape=(rows, columns))


@fused
def _row_statistics(block: Array, given: Array | None) -> Array:
    """For each row: the mean or the given centre, the mean's rounding error, and the spread."""
    xp, origin = namespace(block), block[:, 0] if given is None else given
    # Summing differences keeps the error in proportion to the fluctuations.
    differences = block - origin[:, None]
    shift = xp.mean(differences, axis=1) * float(given is None)
    mean, spread = origin + shift, xp.max(xp.abs(differences), axis=1)
    return xp.stack([mean, (origin - mean) + shift, xp.astype(spread, mean.dtype)], axis=1)


@fused
def _centred(block: Array, mean: Array, rest: Array | None) -> Array:
    block = block - mean[:, None]
    if rest is not None:
        block -= rest[:, None]
    return block


@fused
def _centred_product(block: Array, mean: Array, right: Array) -> Array:
    return thin_product(block, right) - mean[:, None] * namespace(right).sum(right, axis=0)
