"""The snapshot matrix as the POD routes see it: centred, rescaled, and read in passes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import _progress
from .._backend.arrays import eps, is_traced, namespace, small
from .._backend.control import fused
from .._backend.linalg import adjoint, adjoint_times
from .._backend.rows import Rows, scaled
from .._backend.types import Array, Scalar
from .._checks import require_finite
from .._kernels.scaling import largest_entry, safe_factor
from .._kernels.tall_qr import tall_r_factor
from .._weights.forms import Form
from .._weights.weight import column_norms
from .truncation import CUTOFF

# A block of a wide matrix has at least this many columns for each row, so that merging is cheap.
_COLUMNS_PER_ROW = 4


class Snapshots(NamedTuple):
    """F = factor · (data − mean). Each method is one pass over the data."""

    data: Rows
    form: Form
    scales: Array | None  # Δ ≈ √diag(W)
    mean: Array | None = None
    factor: Scalar | None = None  # a power of two
    mean_norm: Scalar = 0.0  # ‖factor · mean 1ᵀ‖ in W; its rounding errors are in the data
    scaled_norm: float = 0.0  # ‖ΔF‖₂ if known; a stiff W has rounding errors of that size

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def eps(self) -> float:
        return eps(self.data.array)

    @property
    def matrix(self) -> Rows:
        """F."""
        if self.mean is None and self.factor is None:
            return self.data
        return self.data.through(_prepared, self.mean, shared=(self.factor,))

    def noise(self, largest: Scalar) -> Array:
        """The size below which singular values are rounding errors."""
        return CUTOFF * self.eps * namespace(largest).maximum(largest, self.mean_norm / 4)

    def times(self, right: Array) -> Array:
        """F @ right, tall."""
        _progress.announce("projecting the snapshots")
        return self.matrix.times(right)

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


def survey(data: Rows, form: Form, center: bool, sketch_size: int = 0) -> tuple[Snapshots, Any]:
    """Check, centre and rescale the data, and sketch ΔF to `sketch_size` rows if that is not 0.

    The sketch adds each row, with a random sign, to a random one of its own rows. Every entry
    takes part, so the same pass shows NaN, Inf and the magnitude of the data.
    """
    _progress.announce("reading the snapshots")
    scales = form.rough_scales(data.array)
    sketch = None
    with np.errstate(over="ignore", invalid="ignore"):
        if sketch_size:
            sketch = data.sketch(_sketching_matrix(data.shape[0], sketch_size), scales)
        peak = largest_entry(data, scales) if sketch is None else largest_entry(sketch)
    if not is_traced(peak) and not 0 < peak < np.inf:
        require_finite(data.array, "snapshots")
        if peak == 0:
            raise ValueError(
                "snapshots are all zero wherever the weight is positive, so they have no modes; "
                "check that the data was filled in"
            )
        raise ValueError("the weighted snapshots overflow; divide them by a constant")
    factor = safe_factor(peak)
    if sketch is not None:
        sketch = _prepared(sketch, _row_means(sketch) if center else None, factor)
    if not center:
        return Snapshots(data, form, scales, None, factor), sketch
    mean = data.map(_row_means)
    norm = small(column_norms(form, mean if factor is None else mean * factor))
    return Snapshots(data, form, scales, mean, factor, norm * data.shape[1] ** 0.5), sketch


def _sketching_matrix(columns: int, rows: int) -> Any:
    rng = np.random.default_rng(0)
    # Sizes that vary a little keep equal rows from cancelling exactly.
    entries = rng.choice([-1.0, 1.0], columns) * rng.uniform(0.9, 1.1, columns)
    layout = entries, rng.integers(rows, size=columns), np.arange(columns + 1)
    return scipy.sparse.csc_array(layout, shape=(rows, columns))


@fused
def _row_means(block: Array) -> Array:
    xp = namespace(block)
    # Summing differences keeps the error in proportion to the fluctuations.
    return block[:, 0] + xp.mean(block - block[:, :1], axis=1)


def _prepared(block: Array, mean: Array | None, factor: Scalar | None) -> Array:
    block = block if mean is None else block - mean[:, None]
    return block if factor is None else block * factor
