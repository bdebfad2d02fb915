"""Slopes by differences, for unknowns of any size."""

from __future__ import annotations

from collections.abc import Callable

from .._backend.arrays import Array, copied, eps, namespace
from .._backend.autodiff import for_each_unit
from .._backend.members import when_any

# Slopes over a step and over its half that differ by more than this share show a curve.
_STRAIGHT = 1e-2
# A difference of two values means something if it is this many times their rounding error.
_RESOLVED = 1000


def difference_slopes(function: Callable[[Array], Array], x: Array, typical: Array) -> Array:
    """(w, p, B): how `function(x)`, (p, B), changes with each x[j] of a real x (w, p or 1, B).

    The step follows a member's largest unknown, or `typical`, so that it is not lost in rounding.
    That can be too long for an unknown of a much smaller field, which then gets its own.
    """
    xp, precision = namespace(x), eps(x)
    values, size = function(copied(x)), xp.maximum(xp.max(xp.abs(x), axis=(0, 1)), typical)
    long = xp.broadcast_to(precision**0.5 * xp.where(size > 0, size, 1.0), x.shape)
    short = precision**0.25 * xp.abs(x)

    def slopes(step: Array) -> Array:
        step = (x + step) - x
        return (for_each_unit(lambda unit: function(x + unit * step), x) - values) / step

    coarse, minor = slopes(long), (short > 0) & (xp.abs(x) * _STRAIGHT < long)

    def refined() -> Array:
        curved = ~(xp.abs(slopes(long / 2) - coarse) <= _STRAIGHT * xp.abs(coarse))
        step = xp.where(minor, xp.minimum(short, long / 4), long)
        fine = slopes(step)
        resolved = xp.abs(fine) * step > _RESOLVED * precision * xp.abs(values)
        return xp.where(minor & curved & resolved, fine, coarse)

    return when_any(xp.any(minor, axis=(0, 1)), refined, coarse, wait=False)
