"""Exact rescaling, so that squares of the data neither overflow nor vanish."""

from __future__ import annotations

import math
from typing import Any

from .._backend.arrays import eps, is_traced, namespace, small
from .._backend.control import fused
from .._backend.rows import Rows, rows_of, scaled
from .._backend.types import Array, Scalar


def largest_entry(a: Array | Rows, row_scales: Array | None = None) -> Array:
    """max |diag(row_scales) a| as a small scalar; NaN if any entry is."""
    return small(rows_of(a).fold(_largest_entry, row_scales, combine=_larger))


def _larger(first: Array, second: Array) -> Array:
    return namespace(first).maximum(first, second)


@fused
def _largest_entry(block: Array, row_scales: Array) -> Array:
    xp = namespace(block)
    return xp.max(xp.abs(scaled(block, row_scales)))


def is_safe(magnitude: Scalar) -> bool:
    """Whether a concrete magnitude is positive, finite and in no need of rescaling."""
    return bool(0 < magnitude < math.inf) and safe_factor(magnitude) is None


def safe_factor(magnitude: Any) -> Scalar | None:
    """A power of two that brings a magnitude near 1, or None if it is safe as it is."""
    if is_traced(magnitude):
        xp = namespace(magnitude)
        return xp.ldexp(xp.ones_like(magnitude), -xp.frexp(magnitude)[1])
    double = eps(magnitude) < 1e-10
    exponent = math.frexp(float(magnitude))[1]
    if abs(exponent) < (150 if double else 16):
        return None
    limit = 1000 if double else 120
    return 2.0 ** -max(min(exponent, limit), -limit)
