"""Dense operations. Where a library has a faster way, it is in that library's module."""

from __future__ import annotations

import numpy as np

from .arrays import astype, is_complex, like, namespace, numpy_dtype, place
from .control import fused
from .libraries import library_of
from .types import Array, Scalar


def conj(x: Array) -> Array:
    return library_of(x).conj(x)


def real(x: Array) -> Array:
    return namespace(x).real(x) if is_complex(x) else x


def adjoint(x: Array) -> Array:
    return conj(x).T


@fused
def hermitian_part(x: Array) -> Array:
    return x / 2 + adjoint(x) / 2


def abs2(x: Array) -> Array:
    return library_of(x).abs2(x)


@fused
def squared_row_norms(x: Array) -> Array:
    return library_of(x).squared_row_norms(x)


def squared_lengths(x: Array) -> Array:
    """The squared norm of each column, as a constant."""
    return library_of(x).squared_lengths(x)


def largest_entries(x: Array) -> Array:
    """The largest magnitude in each column, as a constant."""
    return library_of(x).largest_entries(x)


def largest(values: Array, count: int) -> Array:
    """Indices of the `count` largest entries of a vector, in no particular order."""
    view = library_of(values).host_view(values)
    values = values if view is None else view
    return library_of(values).largest(values, count)


@fused
def adjoint_times(a: Array, b: Array) -> Array:
    """aᴴb, without a transposed copy of a tall `a`."""
    return library_of(a).adjoint_times(a, b)


def thin_product(a: Array, b: Array) -> Array:
    """a @ b for a tall `a` and a `b` with few columns."""
    return library_of(a).thin_product(a, b)


def r_factor(a: Array) -> Array:
    """The triangular factor of a Householder QR."""
    return library_of(a).r_factor(a)


def cholesky(a: Array) -> Array:
    """The lower factor; all NaN, on every backend, if `a` is not positive definite."""
    return library_of(a).cholesky(a)


def solve_triangular(a: Array, b: Array, *, lower: bool) -> Array:
    # CuPy would cast b to the type of a.
    dtype = np.result_type(numpy_dtype(a), numpy_dtype(b))
    return library_of(a).solve_triangular(astype(a, dtype), astype(b, dtype), lower)


def solve_each(matrices: Array, right_sides: Array) -> Array:
    """Solve (B, k, k) systems for (B, k, n) right sides; a singular one gives non-finite values."""
    xp = namespace(matrices)
    try:
        return xp.linalg.solve(matrices, right_sides)
    except library_of(matrices).linalg_error():
        singular = (xp.linalg.slogdet(matrices)[0] == 0)[:, None, None]
        regular = xp.where(singular, identity(matrices.shape[-1], matrices), matrices)
        return xp.where(singular, float("nan"), xp.linalg.solve(regular, right_sides))


def invert_each(matrices: Array) -> Array:
    """Inverses of (B, k, k) matrices, for `times_each`; a singular one gives non-finite values."""
    xp = namespace(matrices)
    unit = xp.broadcast_to(identity(matrices.shape[-1], matrices), matrices.shape)
    # Solving for the rows makes a product with the inverse as accurate as a solve.
    return solve_each(matrices.mT, unit).mT


def times_each(matrices: Array, x: Array) -> Array:
    """(B or 1, k, k) matrices times the columns of x (k, B), or times matrices (B, k, k)."""
    if x.ndim == 3:
        return matrices @ x
    if matrices.shape[0] == 1:
        return matrices[0, ...] @ x
    return library_of(x).row_major((matrices @ x.T[:, :, None])[:, :, 0].T)


def accumulate(total: Array, term: Array) -> Array:
    """total + term, in the memory of `total`, which the caller owns, if their types agree."""
    if total.dtype != term.dtype:
        return total + term
    total += term
    return total


def plus_times(x: Array, factor: Scalar, y: Array) -> Array:
    """x + factor·y, in one new array of y's shape and type."""
    result = factor * y
    result += x
    return result


def identity(size: int, reference: Array) -> Array:
    """The identity matrix with the type of `reference`, made on its device."""
    beside = library_of(reference).beside(reference)
    return namespace(reference).eye(size, dtype=reference.dtype, **beside)


def lu_pivots(a: Array) -> Array:
    """The rows that Gaussian elimination with partial pivoting picks in a tall matrix."""
    # For complex matrices LAPACK compares |re| + |im|, which is another rule.
    pivots = None if is_complex(a) else library_of(a).lu_pivots(a)
    return portable_lu_pivots(a) if pivots is None else pivots


def portable_lu_pivots(a: Array) -> Array:
    """`lu_pivots` by column operations, without reading a value on the host."""
    combinations, free = identity(a.shape[1], a), like(np.ones(a.shape[0]), a)
    position = place(np.arange(a.shape[0]), a)
    pivots = []
    for _ in range(a.shape[1]):
        pivot, combinations, free = _eliminate_column(a, combinations, free, position)
        pivots.append(pivot)
    return namespace(a).concat(pivots)


@fused
def _eliminate_column(
    a: Array, combinations: Array, free: Array, position: Array
) -> tuple[Array, Array, Array]:
    """Pivot in a @ combinations[:, 0], and move that column, now zero, to the back."""
    xp = namespace(a)
    pivot = xp.reshape(xp.argmax(xp.where(free > 0, xp.abs(a @ combinations[:, 0]), -1.0)), (1,))
    row = xp.take(a, pivot, axis=0) @ combinations
    ratios = row / xp.where(row[:, :1] == 0, 1.0, row[:, :1])
    combinations = xp.roll(combinations - combinations[:, :1] * ratios, -1, axis=1)
    return pivot, combinations, xp.where(position == pivot, 0.0, free)
