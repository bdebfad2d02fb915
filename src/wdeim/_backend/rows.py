"""Work on tall matrices by blocks of rows, wherever they live: memory, a device, a file, Dask.

A kernel is a function `kernel(block, *aligned, *shared)`. `aligned` arrays (or None) have the rows
of the matrix and are cut with it; `shared` ones are passed whole. A device array is one block.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .. import _progress
from . import distributed
from .arrays import (
    Array,
    floating,
    is_device_array,
    is_distributed,
    is_in_host_memory,
    is_jax,
    is_stored,
    like,
    namespace,
    place,
    small,
)
from .control import fused
from .linalg import adjoint_times, squared_row_norms, thin_product
from .sparse import SparseMatrix, halo, host_product

Kernel = Callable[..., Array]
_BLOCK_ENTRIES = 2**20


def row_blocks(a: Array, at_least: int = 1) -> Iterator[slice]:
    """Slices of about 8 MB that follow the chunks of a file."""
    rows, columns = a.shape
    step = max(_BLOCK_ENTRIES // max(columns, 1), at_least, 1)
    chunk = (getattr(a, "chunks", None) or (1,))[0]
    if isinstance(chunk, int) and chunk * columns <= 8 * _BLOCK_ENTRIES:
        step = max(step // chunk, 1) * chunk
    blocks = [slice(start, min(start + step, rows)) for start in range(0, rows, step)]
    return _progress.track(blocks) if len(blocks) > 1 else iter(blocks)


def rereads_chunks(a: Array) -> bool:
    """Whether a tall file has chunks so long that each is opened for several blocks of rows."""
    chunk = (getattr(a, "chunks", None) or (1,))[0] if is_stored(a) else 1
    rows, columns = a.shape
    return (
        isinstance(chunk, int)
        and rows > columns
        and chunk > 1
        and min(chunk, rows) * columns > 8 * _BLOCK_ENTRIES
    )


def read(a: Array, rows: Any, columns: slice = slice(None)) -> Array:
    """Part of a matrix, in memory and in floating point."""
    if is_device_array(a):
        return a[rows, columns]
    block = np.asarray(a[rows, columns])
    return block.astype(floating(block.dtype), copy=False)


def fold_rows(
    kernel: Kernel,
    a: Array,
    *aligned: Array,
    shared: tuple[Any, ...] = (),
    combine: Callable[[Array, Array], Array] = operator.add,
    at_least: int = 1,
) -> Array:
    """Combine the kernel's results over blocks of `at_least` rows."""
    if is_device_array(a):
        return kernel(a, *aligned, *shared)
    if is_distributed(a):
        return distributed.fold(distributed.tasks(kernel, a, aligned, shared), combine)
    total = None
    for rows in row_blocks(a, at_least):
        part = kernel(read(a, rows), *_cut(aligned, rows), *shared)
        total = part if total is None else combine(total, part)
    return total


def map_rows(
    kernel: Kernel,
    a: Array,
    *aligned: Array,
    shared: tuple[Any, ...] = (),
    overwrite: bool = False,
) -> Array:
    """Stack the kernel's results. On Dask a matrix stays on the workers; a vector comes back.

    With `overwrite`, the caller gives `a` up, and its memory is reused if the result fits.
    """
    if is_device_array(a):
        return kernel(a, *aligned, *shared)
    if is_distributed(a):
        return distributed.stack(distributed.tasks(kernel, a, aligned, shared), a)
    result = None
    for rows in row_blocks(a):
        part = kernel(read(a, rows), *_cut(aligned, rows), *shared)
        if part.shape[0] == a.shape[0]:
            return part
        if result is None:
            shape = (a.shape[0], *part.shape[1:])
            fits = overwrite and shape == a.shape and part.dtype == a.dtype
            result = a if fits else np.empty_like(part, shape=shape)
        result[rows] = part
    return result


def fold_coupled(
    kernel: Kernel, matrix: SparseMatrix, a: Array, *aligned: Array, shared: tuple[Any, ...] = ()
) -> Array:
    """Σ Xᵇᴴ (matrix X)ᵇ over blocks b, for X = kernel(a): a Gram matrix without a second X.

    Each block is read together with the rows that the sparse matrix couples it to.
    """
    if is_device_array(a):
        x = kernel(a, *aligned, *shared)
        return adjoint_times(x, matrix @ x)
    if is_distributed(a):
        parts = distributed.coupled_tasks(_coupled_gram, matrix.host, a, aligned, (kernel, *shared))
        return distributed.fold(parts, operator.add)
    total = 0
    for rows in row_blocks(a, at_least=min(a.shape[1], 4096)):
        needed, piece, own = halo(matrix.host, rows)
        block = read(a, needed)
        total = total + _coupled_gram(block, piece, own, _cut(aligned, needed), kernel, *shared)
    return total


def sparse_times(matrix: SparseMatrix, a: Array) -> Array:
    """matrix @ a, for a square matrix; a Dask result stays on the workers."""
    if is_distributed(a):
        return distributed.stack(distributed.coupled_tasks(_piece_times, matrix.host, a, (), ()), a)
    return matrix @ (read(a, slice(None)) if is_stored(a) else a)


def sketch_rows(sketch: Any, a: Array, row_scales: Array) -> Array:
    """sketch @ diag(row_scales) @ a, for a SciPy CSC matrix with one entry in each column."""
    if is_in_host_memory(a):
        scales = None if row_scales is None else np.asarray(row_scales)
        return like(sketch_rows(sketch, np.asarray(a), scales), a)
    if is_jax(a):
        entries = like(sketch.data, a) * (1 if row_scales is None else row_scales)
        zeros = namespace(a).zeros((sketch.shape[0], a.shape[1]), a.dtype)
        return _scatter_rows(a, entries, sketch.indices, zeros)
    if is_device_array(a):
        return SparseMatrix(sketch) @ scaled(a, row_scales)
    if row_scales is not None:
        sketch = sketch.copy()
        sketch.data *= row_scales
    if _is_plain(a) and not is_stored(a):
        return host_product(sketch, a)
    return fold_rows(_sketch_block, a, sketch.T)


def _sketch_block(block: Array, transposed_sketch: Any) -> Array:
    return host_product(transposed_sketch.T, block)


@fused
def _scatter_rows(a: Array, entries: Array, targets: Array, zeros: Array) -> Array:
    return zeros.at[targets].add(a * entries[:, None])


def times(a: Array, b: Array, *, overwrite: bool = False) -> Array:
    """a @ b for a tall `a` and a small `b`."""
    b = like(b, a)
    if _is_plain(a) and a.dtype == b.dtype and not (overwrite and b.shape[0] == b.shape[1]):
        return thin_product(np.asarray(a), b)
    return map_rows(thin_product, a, shared=(b,), overwrite=overwrite)


def inner(a: Array, b: Array) -> Array:
    """aᴴb for two tall matrices, on their device."""
    if is_distributed(b) or is_stored(b):
        return fold_rows(_reversed_inner, b, a)
    return fold_rows(adjoint_times, a, b)


def sum_of_squares(a: Array) -> Array:
    """The squared Frobenius norm, as a small scalar."""
    if _is_plain(a):
        # Not BLAS: NumPy's threads would keep spinning against SciPy's in a following LU.
        entries = a.ravel("K").view(a.real.dtype)
        return np.einsum("i,i", entries, entries)
    return small(fold_rows(_sum_of_squares, a))


@fused
def _sum_of_squares(block: Array) -> Array:
    return namespace(block).sum(squared_row_norms(block))


def scale_rows(a: Array, factors: Array) -> Array:
    """diag(factors) @ a; None stands for ones."""
    return a if factors is None else map_rows(scaled, a, like(factors, a))


@fused
def scaled(block: Array, factors: Array) -> Array:
    return block if factors is None else block * factors[:, None]


def take_rows(a: Array, indices: Array) -> Array:
    """A few rows of a matrix, or entries of a vector, on its device."""
    if is_device_array(a):
        return namespace(a).take(a, place(indices, a), axis=0)
    indices = small(indices)
    if is_device_array(indices):
        return take_rows(place(a, indices), indices)
    if is_distributed(a):
        return distributed.take(a, indices)
    if isinstance(a, np.ndarray):
        return np.asarray(a[indices])
    increasing, order = np.unique(indices, return_inverse=True)
    return read(a, increasing)[order]


def keep_in_memory(a: Array) -> Array:
    """A matrix that will be read many times: loaded if stored, held on the workers if lazy."""
    if is_distributed(a):
        return distributed.by_rows(a).persist()
    return read(a, slice(None)) if is_stored(a) else a


def _is_plain(a: Array) -> bool:
    """Whether BLAS can take the matrix as it is, and then reads it once."""
    return isinstance(a, np.ndarray) and a.flags.forc and a.dtype == floating(a.dtype)


def _cut(aligned: tuple[Array, ...], rows: Any) -> list[Array]:
    return [None if x is None else x[rows] for x in aligned]


def _reversed_inner(b: Array, a: Array) -> Array:
    return adjoint_times(a, b)


def _coupled_gram(
    block: Array, piece: Any, own: Any, aligned: list[Array], kernel: Kernel, *shared: Any
) -> Array:
    x = kernel(block, *aligned, *shared)
    return adjoint_times(x[own], SparseMatrix(piece) @ x)


def _piece_times(block: Array, piece: Any, own: Any, aligned: list[Array]) -> Array:
    return SparseMatrix(piece) @ block
