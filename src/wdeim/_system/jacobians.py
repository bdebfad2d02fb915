"""Partial derivatives for Newton's iteration: by JAX, or by finite differences."""

from __future__ import annotations

from collections.abc import Callable

from .._backend.arrays import copied, eps, filled, is_complex, namespace
from .._backend.autodiff import constant, exact_partials, for_each_unit
from .._backend.members import when_any
from .._backend.types import Array
from .._solvers.system import as_real, from_real

# A difference of two values means something if it is this many times their rounding error.
_RESOLVED = 100


def dense_jacobian(
    function: Callable[[Array], Array], a: Array, typical_size: float, exact: bool
) -> Array:
    """(B, rows, unknowns), from one evaluation for each unknown."""
    partials = block_partials(function, a, (1,), filled(1, typical_size, as_real(a)), exact)
    return namespace(a).permute_dims(partials, (2, 1, 0))


def block_partials(
    function: Callable[[Array], Array],
    x: Array,
    block: tuple[int, ...],
    typical: Array,
    exact: bool,
) -> Array:
    """The directional derivatives along each of the blocks of this shape in `as_real(x)`.

    All entries of a block move together, which suits a function whose rows each read one of them.
    """
    xp, batch = namespace(x), x.shape[1]

    def of_blocks(blocks: Array) -> Array:
        values = function(from_real(xp.reshape(blocks, (-1, batch)), x.dtype))
        return xp.broadcast_to(values, (*values.shape[:-1], batch))

    blocks = xp.reshape(as_real(x), (-1, *block, batch))
    if not exact:
        return finite_partials(_differences(of_blocks, blocks, typical))
    partials = exact_partials(of_blocks, blocks)

    # In JAX one 0·∞, as from a square root in an unused branch, makes a whole term's derivative
    # NaN.
    def mended() -> Array:
        differences = constant(_differences(of_blocks, constant(blocks), typical, refine=False))
        return xp.where(xp.isnan(partials), differences, partials)

    return finite_partials(when_any(xp.isnan(partials), mended, partials))


def finite_partials(partials: Array) -> Array:
    """With 0 for an infinite derivative, as of √x at 0, which would make Newton's update vanish."""
    xp = namespace(partials)
    return xp.where(xp.isfinite(partials), partials, xp.zeros_like(partials))


def along_both_parts(partials: Array, a: Array, axis: int) -> Array:
    """The derivatives of a holomorphic function along `as_real(a)`."""
    xp = namespace(a)
    if not is_complex(a):
        return partials
    return xp.concat([partials, 1j * xp.astype(partials, a.dtype)], axis=axis)


def _differences(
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

    def partials(step: Array) -> Array:
        step = (x + step) - x
        return (for_each_unit(lambda unit: function(x + unit * step), x) - values) / step

    coarse, minor = partials(long), (short > 0) & (4 * short < long)

    def refined() -> Array:
        half = partials(long / 2)
        curved = ~(xp.abs(half - coarse) <= share * xp.abs(half))
        step = xp.where(minor, short, long)
        fine = partials(step)
        resolved = ~own | (xp.abs(fine) * step > _RESOLVED * precision * xp.abs(values))
        better = minor & curved & resolved
        # All rows take the same step for an unknown, so that what they conserve stays conserved.
        better = xp.any(better, axis=1, keepdims=True) if x.shape[1] == 1 else better
        # Where neither step is accurate, the smaller derivative does less harm to Newton.
        doubtful = minor & curved & ~(xp.abs(coarse) <= xp.abs(fine))
        return xp.where((better & resolved) | doubtful, fine, coarse)

    if not refine:
        return coarse
    return when_any(xp.any(minor, axis=own_axes), refined, coarse, wait=False)
