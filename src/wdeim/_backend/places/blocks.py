"""What can be done with a tall matrix, written as loops over blocks of its rows.

A kernel is a function `kernel(block, *aligned, *shared)`. `aligned` arrays (or None) have the rows
of the matrix and are cut with it; `shared` values are passed whole.
"""

from __future__ import annotations

import copy
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ... import _progress
from ..arrays import doubled, eps, floating, like, namespace, operator_and, place, small
from ..control import fused
from ..libraries import library_of
from ..linalg import adjoint_times, squared_row_norms, thin_product
from ..sparse import SparseMatrix, halo
from ..types import AnyArray, Array, ArrayLike, DType, HostArray, Sparse

Kernel = Callable[..., Array]
Combine = Callable[[Array, Array], Array]
Shared = tuple[object, ...]
# Products with a block run at full speed once it has this many rows, however wide it is.
TALL_ENOUGH = 4096
# Each part costs a pass. With so many, a few temporaries of one take a quarter of the matrix.
_THIN_PARTS = 16


class Step(NamedTuple):
    kernel: Kernel
    aligned: tuple[Array | None, ...]
    shared: Shared

    def __call__(self, block: Array, rows: slice | Array) -> Array:
        return self.kernel(block, *(cut(x, rows) for x in self.aligned), *self.shared)


class Rows:
    """A matrix, or what kernels would make of it row by row (`through`)."""

    # Whether another pass over the rows costs no more than its arithmetic.
    passes_are_cheap = True
    # Whether a second array as large as the matrix, or even half as large, may not fit.
    memory_is_short = False
    # The share of the matrix's size up to which a work array is better than more arithmetic.
    work_share = math.inf
    # Whether what is computed from the matrix can be read only by waiting for other machines.
    is_remote = False

    def __init__(self, array: Array, block_entries: int) -> None:
        self.array, self.block_entries = array, block_entries
        self.shape = tuple(array.shape)
        self.steps: tuple[Step, ...] = ()
        self._reference: Array | None = None
        self._given, self._mixes_columns = array, False

    @staticmethod
    def holds(x: object, block_entries: int) -> bool:
        raise NotImplementedError

    @property
    def reference(self) -> Array:
        """An array with the library, the device and the precision of the blocks."""
        return self.array if self._reference is None else self._reference

    @property
    def given_eps(self) -> float:
        """That of the array as it was given, whatever precision the blocks have."""
        return eps(self._given)

    @property
    def rereads_chunks(self) -> bool:
        """Whether each pass opens the same parts of a file many times."""
        return False

    def through(
        self, kernel: Kernel, *aligned: Array | None, shared: Shared = (), columns: int = 0
    ) -> Self:
        """The kernel's results as a matrix that is never formed.

        A kernel that does not act on each column alike says how many `columns` it gives.
        """
        result = copy.copy(self)
        result.steps = (*self.steps, Step(kernel, aligned, shared))
        result._mixes_columns |= columns > 0
        result.shape = self.shape[0], columns or self.shape[1]
        return result

    def in_double(self) -> Self:
        result = self.through(doubled)
        result._reference = place(np.zeros((1, 1)), self.array)
        result.work_share /= 2
        return result

    def columns(self, part: slice) -> Self:
        width = part.stop - part.start
        return (
            self if width == self.shape[1] else self.through(_part, shared=(part,), columns=width)
        )

    def thin_parts(self, count: int) -> Iterator[slice]:
        """For work that needs all rows at once: `count` columns, in groups if memory is short."""
        return slices(count, -(-count // _THIN_PARTS) if self.memory_is_short else count)

    def fold(
        self,
        kernel: Kernel,
        *aligned: Array | None,
        shared: Shared = (),
        combine: Combine = operator.add,
        at_least: int = 1,
    ) -> Array:
        """Combine the kernel's results over blocks of `at_least` rows."""
        step = Step(kernel, aligned, shared)
        return reduced(combine, (step(self.read(b), b) for b in self.blocks(step, at_least)))

    def map(
        self, kernel: Kernel, *aligned: Array | None, shared: Shared = (), overwrite: bool = False
    ) -> Array:
        """Stack the kernel's results.

        With `overwrite`, the caller gives the matrix up, and its memory is reused if they fit.
        """
        step, source, result = Step(kernel, aligned, shared), copy.copy(self), None
        for rows in self.blocks(step):
            part = step(source.read(rows), rows)
            if part.shape[0] == self.shape[0]:
                return part
            if result is None:
                fits = part.shape[1:] == self.array.shape[1:] and part.dtype == self.array.dtype
                overwrite = overwrite and fits
                result = (
                    self.array if overwrite else empty_like(part, (self.shape[0], *part.shape[1:]))
                )
            result = library_of(part).put_block(result, part, rows.start)
            source.array = result if overwrite else self.array
        assert result is not None
        return result

    def map_columns(self, function: Callable[[Array], Array]) -> Array:
        """`function(X)`, for one that acts on each column alike and keeps the shape."""
        result = None
        for part in self.thin_parts(self.shape[1]):
            block = function(self.columns(part).whole())
            if block.shape[1] == self.shape[1]:
                return block
            result = empty_like(block, self.shape) if result is None else result
            result = library_of(block).put_block(result, block, 0, part.start)
        assert result is not None
        return result

    def map_here(self, kernel: Kernel, *aligned: Array | None) -> Array:
        """`map` for a kernel that gives a few columns, which never stay on other machines."""
        return self.map(kernel, *aligned)

    def fold_coupled(
        self,
        kernel: Kernel,
        matrix: SparseMatrix,
        *,
        shared: Shared = (),
        combine: Combine = operator.add,
    ) -> Array:
        """Combine `kernel(X[b], (matrix @ X)[b], *shared)` over blocks b, without a second X."""

        def part(rows: slice) -> Array:
            needed, piece, own = halo(matrix.host, rows)
            x = self.read(needed)
            return kernel(x[own], SparseMatrix(piece) @ x, *shared)

        return reduced(combine, map(part, self.blocks(None, min(self.shape[1], TALL_ENOUGH))))

    def sparse_gram(self, matrix: SparseMatrix) -> Array:
        """Xᴴ matrix X, for a Hermitian matrix."""
        return self.fold_coupled(adjoint_times, matrix)

    def sparse_times(self, matrix: SparseMatrix) -> Array:
        """matrix @ X."""
        return matrix @ self.whole()

    def dense_times(self, matrix: Array) -> Array:
        """matrix @ X."""
        matrix, x = operator_and(matrix, self.whole())
        return matrix @ x

    def sketch(self, sketch: Sparse, row_scales: Array | None) -> Array:
        """sketch @ diag(row_scales) @ X, for a CSC matrix with one entry in each column."""
        return self.fold(_sketch_block, scaled_columns(sketch, row_scales).T)

    def times(self, b: AnyArray, *, overwrite: bool = False) -> Array:
        """X @ b for a small b."""
        return self.map(thin_product, shared=(like(b, self.reference),), overwrite=overwrite)

    def sum_of_squares(self) -> Array:
        """The squared Frobenius norm, as a small scalar."""
        return small(self.fold(_sum_of_squares))

    def take(self, indices: Array) -> Array:
        """A few rows, beside the matrix."""
        increasing, order = np.unique(small(indices), return_inverse=True)
        return self.read(increasing)[order]

    def part(self, increasing: HostArray) -> Array:
        """Many rows of the array itself, as a matrix that lives in the same place."""
        first, last = int(increasing[0]), int(increasing[-1])
        return cut(
            self.array, slice(first, last + 1) if last - first < increasing.size else increasing
        )

    def masked_rows(self) -> HostArray:
        """Which rows of the array itself are masked in the first column."""
        return np.ma.getmaskarray(np.asanyarray(self.array[:, :1]))[:, 0]

    def whole(self) -> Array:
        """An array that can be read many times at little cost."""
        return self.map(_unchanged) if self.steps else self.read(slice(None))

    def column_blocks(self, at_least: int) -> Iterator[Array]:
        """All rows, a few columns at a time."""
        rows, columns = self.shape
        for part in slices(columns, max(self.entries_per_block() // rows, at_least)):
            yield self.read(slice(None), part)

    def read(self, rows: slice | Array, columns: slice = slice(None)) -> Array:
        """Some rows, in memory and in floating point."""
        if self._mixes_columns:
            return self._stepped(self.load(rows, slice(None)), rows)[:, columns]
        return self._stepped(self.load(rows, columns), rows)

    def load(self, rows: slice | Array, columns: slice) -> Array:
        return as_block(self.array[rows, columns], self.array.dtype)

    def entries_per_block(self) -> int:
        return self.block_entries

    def rows_per_block(self, at_least: int) -> int:
        return max(self.entries_per_block() // max(self.array.shape[1], 1), at_least)

    def blocks(self, work: Step | None, at_least: int = 1) -> Iterator[slice]:
        return slices(self.shape[0], self.rows_per_block(at_least))

    def _stepped(self, block: Array, rows: slice | Array) -> Array:
        for step in self.steps:
            block = step(block, rows)
        return block


def as_block(values: ArrayLike, dtype: DType) -> Array:
    """What was read from a matrix of this type, in floating point and with NaN for a mask."""
    block = np.asanyarray(values).astype(floating(dtype), copy=False)
    return np.asarray(np.ma.filled(block, np.nan))


def slices(count: int, step: int) -> Iterator[slice]:
    parts = [slice(start, min(start + step, count)) for start in range(0, count, step)]
    return _progress.track(parts) if len(parts) > 1 else iter(parts)


def cut(x: Any, rows: slice | Array) -> Array:
    """Some rows of an array or a SciPy matrix. None stays None."""
    if x is None or (isinstance(rows, slice) and rows.indices(x.shape[0])[:2] == (0, x.shape[0])):
        return x
    if library_of(x).on_host:
        return x[rows]
    return x[rows, ...] if isinstance(rows, slice) else namespace(x).take(x, place(rows, x), axis=0)


def reduced(combine: Combine, parts: Iterator[Array]) -> Array:
    total = next(parts)
    for part in parts:
        total = combine(total, part)
    return total


def empty_like(part: Array, shape: tuple[int, ...]) -> Array:
    """Room for blocks like `part`, in the same memory order."""
    if isinstance(part, np.ndarray):
        return np.empty_like(part, shape=shape)
    return namespace(part).empty(shape, dtype=part.dtype, **library_of(part).beside(part))


def scaled_columns(sketch: Sparse, scales: Array | None) -> Sparse:
    if scales is not None:
        sketch = sketch.copy()
        sketch.data *= np.asarray(scales)
    return sketch


def operands_of(steps: Sequence[Step | None]) -> list[object]:
    return [x for step in steps if step for x in (*step.aligned, *step.shared)]


def _sketch_block(block: Array, transposed_sketch: Sparse) -> Array:
    return SparseMatrix(transposed_sketch.T) @ block


@fused
def _sum_of_squares(block: Array) -> Array:
    return namespace(block).sum(squared_row_norms(block))


def _part(block: Array, columns: slice) -> Array:
    return block[:, columns]


def _unchanged(block: Array) -> Array:
    return block
