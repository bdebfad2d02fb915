"""A Dask array. Kernels become tasks on NumPy blocks, and tall results stay on the workers."""

from __future__ import annotations

import copy
import operator
import sys
from collections.abc import Callable
from itertools import pairwise
from typing import Any, Self, TypeAlias

import numpy as np

from ..arrays import floating, is_dask, small
from ..sparse import SparseMatrix, halo
from ..types import Array, HostArray, Sparse
from .blocks import Combine, Kernel, Rows, Shared

Task: TypeAlias = Any


class OnDask(Rows):
    passes_are_cheap = False
    is_remote = True
    array: Any

    def __init__(self, array: Any, block_entries: int) -> None:
        """The array is brought to floating point, and to chunks that each hold whole rows."""
        if any(np.isnan(size) for size in array.shape):
            raise ValueError(
                "the Dask array has unknown chunk sizes; call its .compute_chunk_sizes() first"
            )
        chunk = sys.modules["dask.array.utils"].meta_from_array(array)
        if not isinstance(chunk, np.ndarray):
            raise TypeError(
                f"the Dask array has chunks of {type(chunk).__module__.partition('.')[0]}, but "
                "they must be NumPy's; convert them, as with x.map_blocks(cupy.asnumpy), or pass "
                "x.compute() if it fits on one device"
            )
        if array.ndim == 2 and len(array.chunks[1]) > 1:
            array = array.rechunk((max(max(array.chunks[0]) // len(array.chunks[1]), 1), -1))
        if 0 in array.chunks[0]:
            array = array.rechunk({0: tuple(size for size in array.chunks[0] if size)})
        self._masked = array if np.ma.isMaskedArray(chunk) else None
        array = array.astype(floating(array.dtype))
        if self._masked is not None:
            array = array.map_blocks(np.ma.filled, np.nan, meta=np.empty(chunk.shape, array.dtype))
        super().__init__(array, block_entries)

    @staticmethod
    def holds(x: object, block_entries: int) -> bool:
        return is_dask(x)

    def through(
        self, kernel: Kernel, *aligned: Array | None, shared: Shared = (), columns: int = 0
    ) -> Self:
        result = copy.copy(self)
        sample = self._sample(kernel, aligned, shared)
        result.array = self._joined(self._tasks(kernel, aligned, shared), sample)
        result.shape = result.array.shape
        return result

    def fold(
        self,
        kernel: Kernel,
        *aligned: Array | None,
        shared: Shared = (),
        combine: Combine = operator.add,
        at_least: int = 1,
    ) -> Array:
        return _folded(self._tasks(kernel, aligned, shared), combine)

    def map(
        self, kernel: Kernel, *aligned: Array | None, shared: Shared = (), overwrite: bool = False
    ) -> Array:
        """A matrix stays on the workers; a vector comes back."""
        tasks, sample = self._tasks(kernel, aligned, shared), self._sample(kernel, aligned, shared)
        if sample.ndim == 1:
            return np.concatenate(sys.modules["dask"].compute(*tasks))
        return self._joined(tasks, sample).persist()

    def map_here(self, kernel: Kernel, *aligned: Array | None) -> Array:
        return np.concatenate(sys.modules["dask"].compute(*self._tasks(kernel, aligned, ())))

    def fold_coupled(
        self,
        kernel: Kernel,
        matrix: SparseMatrix,
        *,
        shared: Shared = (),
        combine: Combine = operator.add,
    ) -> Array:
        return _folded(self._coupled_tasks(kernel, matrix.host, shared), combine)

    def sparse_times(self, matrix: SparseMatrix) -> Array:
        host = matrix.host
        if host.shape[0] != host.shape[1]:
            used = np.unique(host.indices)
            return host[:, used] @ self.take(used)
        sample = SparseMatrix(host[:1, :1]) @ np.empty((1, self.shape[1]), self.array.dtype)
        return self._joined(self._coupled_tasks(_product, host, ()), sample).persist()

    def dense_times(self, matrix: Array) -> Array:
        if matrix.shape[0] == matrix.shape[1]:
            return matrix @ self.array
        return self.fold(_transposed_times, matrix.T)

    def take(self, indices: Array) -> Array:
        increasing, order = np.unique(small(indices), return_inverse=True)
        return self._gathered(self._cut(self.array), increasing).compute()[order]

    def masked_rows(self) -> HostArray:
        given = self.array if self._masked is None else self._masked
        return np.ma.getmaskarray(given[:, :1].compute())[:, 0]

    def whole(self) -> Array:
        return self.array.persist()

    def _tasks(self, kernel: Kernel, aligned: tuple[Any, ...], shared: Shared) -> list[Task]:
        whole = [_constant(x) for x in shared]
        pieces = zip(*map(self._cut, (self.array, *aligned)), strict=True)
        return [_delayed(kernel)(*piece, *whole) for piece in pieces]

    def _sample(self, kernel: Kernel, aligned: tuple[Any, ...], shared: Shared) -> Array:
        """The kernel's result on one row, which shows its type."""
        given = self.array, *aligned
        return kernel(
            *(x if x is None else np.ones((1, *x.shape[1:]), x.dtype) for x in given), *shared
        )

    def _coupled_tasks(self, kernel: Kernel, matrix: Sparse, shared: Shared) -> list[Task]:
        """Only the rows that the matrix couples change workers."""
        blocks, rest, tasks = self._cut(self.array), _constant((kernel, shared)), []
        for rows in self._ranges():
            needed, *piece = halo(matrix, rows)
            needed = np.arange(needed.start, needed.stop) if isinstance(needed, slice) else needed
            tasks.append(_delayed(_coupled)(self._gathered(blocks, needed), _constant(piece), rest))
        return tasks

    def _joined(self, tasks: list[Task], sample: Array) -> Any:
        array = sys.modules["dask.array"]
        blocks = [
            array.from_delayed(task, (rows, sample.shape[1]), meta=sample[:0])
            for task, rows in zip(tasks, self.array.chunks[0], strict=True)
        ]
        return array.concatenate(blocks)

    def _gathered(self, blocks: list[Task], increasing: HostArray) -> Task:
        pieces = []
        for block, rows in zip(blocks, self._ranges(), strict=True):
            first, last = np.searchsorted(increasing, [rows.start, rows.stop])
            if last > first:
                local = _constant(increasing[first:last] - rows.start)
                pieces.append(_delayed(np.take)(block, local, 0))
        return _delayed(np.concatenate)(pieces)

    def _ranges(self) -> list[slice]:
        edges = np.cumsum((0, *self.array.chunks[0])).tolist()
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def _cut(self, x: Any) -> list[Task]:
        """`x` cut at the row chunks of the matrix."""
        if is_dask(x):
            x = x.rechunk((self.array.chunks[0], *x.shape[1:]))
            return list(x.to_delayed(optimize_graph=False).ravel())
        return [None if x is None else _constant(x[rows]) for rows in self._ranges()]


def _coupled(x: Array, piece: tuple[Sparse, slice], rest: tuple[Kernel, Shared]) -> Array:
    (matrix, own), (kernel, shared) = piece, rest
    return kernel(x[own], SparseMatrix(matrix) @ x, *shared)


def _transposed_times(block: Array, transposed: Array) -> Array:
    return transposed.T @ block


def _product(own: Array, product: Array) -> Array:
    return product


def _folded(level: list[Task], combine: Combine) -> Array:
    while len(level) > 1:
        pairs = [level[i : i + 2] for i in range(0, len(level), 2)]
        level = [_delayed(combine)(*pair) if len(pair) == 2 else pair[0] for pair in pairs]
    return level[0].compute()


def _delayed(function: Callable[..., object]) -> Callable[..., Task]:
    return sys.modules["dask"].delayed(function, pure=False)


def _constant(value: object) -> Task:
    """A value stored once in the graph, however many tasks read it."""
    return _delayed(_Constant(value))()


class _Constant:
    """Hides a value from Dask, which would search containers and call callables."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __call__(self) -> object:
        return self.value
