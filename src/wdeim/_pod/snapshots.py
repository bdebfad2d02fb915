"""The snapshot matrix as the POD routes see it: centred, rescaled, and read in passes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import _progress
from .._backend.arrays import (
    Array,
    eps,
    is_distributed,
    is_stored,
    is_traced,
    like,
    namespace,
    small,
)
from .._backend.control import fused
from .._backend.linalg import adjoint, adjoint_times, r_factor, thin_product
from .._backend.rows import fold_rows, map_rows, read, scaled, sketch_rows, times
from .._checks import require_finite
from .._kernels.scaling import largest_entry, safe_factor
from .._kernels.tall_qr import merge_r_factors
from .._weights.forms import Form
from .._weights.weight import column_norms
from .truncation import CUTOFF


class Snapshots(NamedTuple):
    """F = factor · (data − mean). Each method is one pass over the data."""

    data: Array
    form: Form
    scales: Array  # Δ ≈ √diag(W), or None
    mean: Array = None
    factor: Array = None  # a power of two, or None
    mean_norm: Any = 0.0  # ‖factor · mean 1ᵀ‖ in W; its rounding errors are in the data
    scaled_norm: float = 0.0  # ‖ΔF‖₂ if known; a stiff W has rounding errors of that size

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape

    @property
    def eps(self) -> float:
        return eps(self.data)

    @property
    def in_memory(self) -> bool:
        return not (is_stored(self.data) or is_distributed(self.data))

    def noise(self, largest: Any) -> Any:
        """The size below which singular values are rounding errors."""
        return CUTOFF * self.eps * namespace(largest).maximum(largest, self.mean_norm / 4)

    def times(self, right: Array) -> Array:
        """F @ right, tall."""
        _progress.announce("projecting the snapshots")
        if self.mean is None and self.factor is None and self.in_memory:
            return times(self.data, right)
        shared = self.factor, like(right, self.data)
        return map_rows(_prepared, self.data, self.mean, shared=shared)

    def adjoint_times(self, tall: Array) -> Array:
        """Fᴴ @ tall, small."""
        _progress.announce("refining the subspace")
        return small(fold_rows(_adjoint_times, self.data, self.mean, tall, shared=(self.factor,)))

    def gram(self, right: Array = None) -> Array:
        """XᴴWX on the device, for X = F or F @ right."""
        _progress.announce("forming the Gram matrix")
        shared = self.factor, like(right, self.data)
        return self.form.gram(self.data, self.mean, kernel=_prepared, shared=shared)

    def r_factor(self) -> Array:
        """R of ΔF, on the device."""
        _progress.announce("factoring the snapshots")
        return fold_rows(
            _r_factor,
            self.data,
            self.mean,
            self.scales,
            shared=(self.factor,),
            combine=merge_r_factors,
            at_least=(8 if self.in_memory else 2) * self.shape[1],
        )

    def adjoint_blocks(self) -> Iterator[Array]:
        """Fᴴ in blocks of rows, for a wide matrix."""
        _progress.announce("compressing the snapshots")
        rows, columns = self.shape
        step = max(4 * rows, 2**20 // rows)
        for start in _progress.track(range(0, columns, step)):
            block = read(self.data, slice(None), slice(start, min(start + step, columns)))
            yield adjoint(_prepared(block, self.mean, self.factor, None))


def survey(data: Array, form: Form, center: bool, sketch_size: int = 0) -> tuple[Snapshots, Array]:
    """Check, centre and rescale the data, and sketch ΔF to `sketch_size` rows if that is not 0.

    The sketch adds each row, with a random sign, to a random one of its own rows. Every entry
    takes part, so the same pass shows NaN, Inf and the magnitude of the data.
    """
    _progress.announce("reading the snapshots")
    scales = form.rough_scales(data)
    sketch = None
    with np.errstate(over="ignore", invalid="ignore"):
        if sketch_size:
            sketch = sketch_rows(_sketching_matrix(data.shape[0], sketch_size), data, scales)
        peak = largest_entry(data, scales) if sketch is None else largest_entry(sketch)
    if not is_traced(peak) and not 0 < peak < np.inf:
        require_finite(data, "snapshots")
        if peak == 0:
            raise ValueError(
                "snapshots are all zero wherever the weight is positive, so they have no modes; "
                "check that the data was filled in"
            )
        raise ValueError("the weighted snapshots overflow; divide them by a constant")
    factor = safe_factor(peak)
    if sketch is not None:
        sketch = _prepared(sketch, _row_means(sketch) if center else None, factor, None)
    if not center:
        return Snapshots(data, form, scales, None, factor), sketch
    mean = map_rows(_row_means, data)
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


def _prepared(block: Array, mean: Array, factor: Array, right: Array) -> Array:
    if mean is not None:
        block = block - mean[:, None]
    if factor is not None:
        block = block * factor
    return block if right is None else thin_product(block, right)


def _adjoint_times(block: Array, mean: Array, tall: Array, factor: Array) -> Array:
    return adjoint_times(_prepared(block, mean, factor, None), tall)


def _r_factor(block: Array, mean: Array, scales: Array, factor: Array) -> Array:
    return r_factor(scaled(_prepared(block, mean, factor, None), scales))
