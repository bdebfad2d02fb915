"""Dense operations in a portable form, with native shortcuts where a library has a faster one."""

from __future__ import annotations

import contextlib
import sys
from typing import Any

import array_api_extra as xpx
import numpy as np
import scipy.linalg

from .arrays import (
    Array,
    astype,
    is_complex,
    is_cupy,
    is_in_host_memory,
    is_jax,
    like,
    namespace,
    numpy_dtype,
    place,
)
from .control import fused, with_host_blas


def conj(x: Array) -> Array:
    return namespace(x).conj(x) if is_complex(x) else x


def real(x: Array) -> Array:
    return namespace(x).real(x) if is_complex(x) else x


def adjoint(x: Array) -> Array:
    return conj(x).T


@fused
def hermitian_part(x: Array) -> Array:
    return x / 2 + adjoint(x) / 2


def abs2(x: Array) -> Array:
    if is_complex(x):
        xp = namespace(x)
        return xp.real(x) ** 2 + xp.imag(x) ** 2
    return x * x


@fused
def squared_row_norms(x: Array) -> Array:
    if type(x) is np.ndarray and not is_complex(x):
        return np.einsum("ij,ij->i", x, x)
    return namespace(x).sum(abs2(x), axis=1)


@with_host_blas
@fused
def adjoint_times(a: Array, b: Array) -> Array:
    """aᴴb, without a transposed copy of a tall `a`."""
    if is_jax(a):
        return namespace(a).tensordot(conj(a), b, axes=(0, 0))
    return adjoint(a) @ b


def thin_product(a: Array, b: Array) -> Array:
    """a @ b for a tall `a` and a `b` with few columns."""
    if type(a) is np.ndarray:
        # OpenBLAS is a third faster when the long side of the result is the contiguous one.
        return (b.T @ a.T).T
    return a @ b


def r_factor(a: Array) -> Array:
    """The triangular factor of a Householder QR."""
    if is_cupy(a):
        return sys.modules["cupy"].linalg.qr(a, mode="r")
    if isinstance(a, np.ndarray) or is_jax(a):
        return namespace(a).linalg.qr(a, mode="r")
    return namespace(a).linalg.qr(a)[1]


def cholesky(a: Array) -> Array:
    """The lower factor; all NaN, on every backend, if `a` is not positive definite."""
    # CuPy only reports failure inside errstate.
    report = __import__("cupyx").errstate(linalg="raise") if is_cupy(a) else None
    try:
        with report or contextlib.nullcontext():
            return namespace(a).linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return a * float("nan")


def solve_triangular(a: Array, b: Array, *, lower: bool) -> Array:
    # CuPy would cast b to the type of a.
    dtype = np.result_type(numpy_dtype(a), numpy_dtype(b))
    a, b = astype(a, dtype), astype(b, dtype)
    if isinstance(a, np.ndarray):
        return scipy.linalg.solve_triangular(a, b, lower=lower, check_finite=False)
    if is_jax(a):
        return sys.modules["jax"].scipy.linalg.solve_triangular(a, b, lower=lower)
    if is_cupy(a):
        from cupyx.scipy.linalg import solve_triangular as on_device

        return on_device(a, b, lower=lower)
    return namespace(a).linalg.solve(a, b)


def solve_each(matrices: Array, right_sides: Array) -> Array:
    """Solve (B, k, k) systems for (B, k, n) right sides; a singular one gives non-finite values."""
    xp = namespace(matrices)
    try:
        return xp.linalg.solve(matrices, right_sides)
    except np.linalg.LinAlgError:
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
    products = (matrices @ x.T[:, :, None])[:, :, 0].T
    # NumPy is slow on operands of unlike memory order.
    return np.ascontiguousarray(products) if type(products) is np.ndarray else products


def accumulate(total: Array, term: Array) -> Array:
    """total + term, in the memory of `total`, which the caller owns, if their types agree."""
    if total.dtype != term.dtype:
        return total + term
    total += term
    return total


def plus_times(x: Array, factor: Any, y: Array) -> Array:
    """x + factor·y, in one new array of y's shape and type."""
    result = factor * y
    result += x
    return result


def squared_lengths(x: Array) -> Array:
    """The squared norm of each column, as a constant."""
    if type(x) is np.ndarray and x.dtype.kind == "f":
        return np.einsum("ij,ij->j", x, x)
    return _fused_reduction("add", abs2(x)) if is_jax(x) else namespace(x).sum(abs2(x), axis=0)


def largest_entries(x: Array) -> Array:
    """The largest magnitude in each column, as a constant."""
    if type(x) is np.ndarray:
        return abs(x).max(axis=0)
    xp = namespace(x)
    return _fused_reduction("max", xp.abs(x)) if is_jax(x) else xp.max(xp.abs(x), axis=0)


def _fused_reduction(name: str, sizes: Array) -> Array:
    """On a CPU, XLA hands a plain reduction to a thread pool, which costs more than a small one.

    The needless `abs` keeps it in one loop with the operations before it.
    """
    lax = sys.modules["jax"].lax
    operation = getattr(lax, name)
    return lax.reduce(
        lax.stop_gradient(sizes),
        np.zeros((), sizes.dtype),
        lambda x, y: operation(lax.abs(x), y),
        (0,),
    )


def identity(size: int, reference: Array) -> Array:
    """The identity matrix with the type of `reference`, made on its device."""
    xp = namespace(reference)
    if is_jax(reference):
        return xp.eye(size, dtype=reference.dtype)
    return xp.eye(size, dtype=reference.dtype, device=reference.device)


def largest(values: Array, count: int) -> Array:
    """Indices of the `count` largest entries of a vector, in no particular order."""
    if is_in_host_memory(values):
        # XLA would sort the whole vector on a CPU.
        values = np.asarray(values)
    if is_jax(values):
        return sys.modules["jax"].lax.top_k(values, count)[1]
    start = values.shape[0] - count
    return xpx.argpartition(values, start)[start:]


def lu_pivots(a: Array) -> Array:
    """The rows that Gaussian elimination with partial pivoting picks in a tall matrix."""
    count = a.shape[1]
    if is_jax(a) and not is_complex(a):
        return sys.modules["jax"].lax.linalg.lu(a)[2][:count]
    # For complex matrices LAPACK compares |re| + |im|, which is another rule.
    if isinstance(a, np.ndarray) and not is_complex(a):
        order = np.arange(a.shape[0])
        swaps = scipy.linalg.get_lapack_funcs("getrf", (a,))(a)[1]
        for step, other in enumerate(swaps):
            order[[step, other]] = order[[other, step]]
        return order[:count]
    return portable_lu_pivots(a)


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
def _eliminate_column(a: Array, combinations: Array, free: Array, position: Array) -> Any:
    """Pivot in a @ combinations[:, 0], and move that column, now zero, to the back."""
    xp = namespace(a)
    pivot = xp.reshape(xp.argmax(xp.where(free > 0, xp.abs(a @ combinations[:, 0]), -1.0)), (1,))
    row = xp.take(a, pivot, axis=0) @ combinations
    ratios = row / xp.where(row[:, :1] == 0, 1.0, row[:, :1])
    combinations = xp.roll(combinations - combinations[:, :1] * ratios, -1, axis=1)
    return pivot, combinations, xp.where(position == pivot, 0.0, free)
