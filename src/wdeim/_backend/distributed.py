"""Row-block kernels as Dask tasks. Blocks are NumPy arrays on the workers."""

from __future__ import annotations

import sys
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, floating, is_distributed
from .sparse import halo


class Tasks(NamedTuple):
    """One delayed result per block, and the kernel's result on one row, which shows its type."""

    results: list[Any]
    sample: Callable[[], Array]


def by_rows(a: Array) -> Array:
    """The matrix in floating point, in chunks that each hold whole rows."""
    if any(np.isnan(size) for size in a.shape):
        raise ValueError(
            "the Dask array has unknown chunk sizes; call its .compute_chunk_sizes() first"
        )
    if a.ndim == 2 and len(a.chunks[1]) > 1:
        a = a.rechunk((max(max(a.chunks[0]) // len(a.chunks[1]), 1), -1))
    if 0 in a.chunks[0]:
        a = a.rechunk({0: tuple(size for size in a.chunks[0] if size)})
    return a.astype(floating(a.dtype))


def tasks(kernel: Any, a: Array, aligned: tuple[Array, ...], shared: tuple[Any, ...]) -> Tasks:
    a = by_rows(a)
    whole = [_constant(x) for x in shared]
    pieces = zip(*(_blocks(x, a) for x in (a, *aligned)), strict=True)

    def sample() -> Array:
        rows = (x if x is None else np.ones((1, *x.shape[1:]), x.dtype) for x in (a, *aligned))
        return kernel(*rows, *shared)

    return Tasks([_delayed(kernel)(*piece, *whole) for piece in pieces], sample)


def coupled_tasks(
    kernel: Any, matrix: Any, a: Array, aligned: tuple[Array, ...], shared: tuple[Any, ...]
) -> Tasks:
    """Tasks `kernel(rows, piece, own, aligned, *shared)`; only coupled rows change workers."""
    a = by_rows(a)
    blocks, whole = _blocks(a, a), [_constant(x) for x in shared]
    results = []
    for rows in _ranges(a):
        needed, piece, own = halo(matrix, rows)
        needed = np.arange(needed.start, needed.stop) if isinstance(needed, slice) else needed
        cut = _constant([None if x is None else x[needed] for x in aligned])
        gathered = _gather(blocks, a, needed)
        results.append(_delayed(kernel)(gathered, _constant(piece), _constant(own), cut, *whole))
    dtype = np.promote_types(a.dtype, np.complex64) if matrix.dtype.kind == "c" else a.dtype
    return Tasks(results, lambda: np.empty((1, a.shape[1]), dtype))


def fold(parts: Tasks, combine: Any) -> Array:
    level = parts.results
    while len(level) > 1:
        pairs = [level[i : i + 2] for i in range(0, len(level), 2)]
        level = [_delayed(combine)(*pair) if len(pair) == 2 else pair[0] for pair in pairs]
    return level[0].compute()


def stack(parts: Tasks, a: Array) -> Array:
    sample = parts.sample()
    if sample.ndim == 1:
        return np.concatenate(sys.modules["dask"].compute(*parts.results))
    array = sys.modules["dask.array"]
    blocks = [
        array.from_delayed(part, (rows, sample.shape[1]), meta=sample[:0])
        for part, rows in zip(parts.results, by_rows(a).chunks[0], strict=True)
    ]
    return array.concatenate(blocks).persist()


def take(a: Array, indices: Array) -> Array:
    a = by_rows(a)
    increasing, order = np.unique(indices, return_inverse=True)
    return _gather(_blocks(a, a), a, increasing).compute()[order]


def _gather(blocks: list[Any], a: Array, increasing: Array) -> Any:
    pieces = []
    for block, rows in zip(blocks, _ranges(a), strict=True):
        first, last = np.searchsorted(increasing, [rows.start, rows.stop])
        if last > first:
            local = _constant(increasing[first:last] - rows.start)
            pieces.append(_delayed(np.take)(block, local, 0))
    return _delayed(np.concatenate)(pieces)


def _ranges(a: Array) -> list[slice]:
    return [slice(int(start), int(stop)) for start, stop in pairwise(np.cumsum((0, *a.chunks[0])))]


def _blocks(x: Array, a: Array) -> list[Any]:
    """`x` cut at the row chunks of `a`."""
    if is_distributed(x):
        return list(x.rechunk((a.chunks[0], *x.shape[1:])).to_delayed(optimize_graph=False).ravel())
    return [None if x is None else _constant(x[rows]) for rows in _ranges(a)]


def _delayed(function: Any) -> Any:
    return sys.modules["dask"].delayed(function, pure=False)


def _constant(value: Any) -> Any:
    """A value stored once in the graph, however many tasks read it."""
    return _delayed(_Constant(value))()


class _Constant:
    """Hides a value from Dask, which would search containers and call callables."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value
