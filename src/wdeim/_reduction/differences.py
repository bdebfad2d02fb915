"""Slopes by differences, for unknowns of any size."""

from __future__ import annotations

from collections.abc import Callable

from .._backend.arrays import copied, eps, namespace
from .._backend.autodiff import for_each_unit
from .._backend.members import when_any
from .._backend.types import Array

# A difference of two values means something if it is this many times their rounding error.
_RESOLVED = 100


def difference_slopes(
    function: Callable[[Array], Array], x: Array, typical: Array, *, refine: bool = True
) -> Array:
    """(w, ..., B): how `function(x)` changes with each x[j] of a real x, which broadcasts to that.

    The step follows a member's largest unknown, or `typical` (1 if that is 0), so that it is not
    lost in rounding. That can be too long for a much smaller unknown, which then gets its own
    if asked to `refine`.
    """
    xp, precision, own_axes = namespace(x), eps(x), tuple(range(x.ndim - 1))
    # The share of its size by which a small unknown moves, and the error that a slope may have.
    share = precision ** (1 / 3)
    values, largest = function(copied(x)), xp.max(xp.abs(x), axis=own_axes)
    size = xp.maximum(largest, xp.where(typical > 0, typical, 1.0))
    long, usual = xp.broadcast_to(precision**0.5 * size, x.shape), precision**0.5 * largest
    own = (x != 0) & (share * xp.abs(x) < usual)
    short = xp.where(own, share * xp.abs(x), usual)

    def slopes(step: Array) -> Array:
        step = (x + step) - x
        return (for_each_unit(lambda unit: function(x + unit * step), x) - values) / step

    coarse, minor = slopes(long), (short > 0) & (4 * short < long)

    def refined() -> Array:
        half = slopes(long / 2)
        curved = ~(xp.abs(half - coarse) <= share * xp.abs(half))
        step = xp.where(minor, short, long)
        fine = slopes(step)
        resolved = ~own | (xp.abs(fine) * step > _RESOLVED * precision * xp.abs(values))
        better = minor & curved & resolved
        # All rows take the same step for an unknown, so that what they conserve stays conserved.
        better = xp.any(better, axis=1, keepdims=True) if x.shape[1] == 1 else better
        # Where neither step is good, the smaller slope does less harm.
        doubtful = minor & curved & ~(xp.abs(coarse) <= xp.abs(fine))
        return xp.where((better & resolved) | doubtful, fine, coarse)

    if not refine:
        return coarse
    return when_any(xp.any(minor, axis=own_axes), refined, coarse, wait=False)
