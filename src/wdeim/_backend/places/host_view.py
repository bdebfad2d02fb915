"""A large array of another library in the host's memory, where NumPy works on it without a copy."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable
from typing import Any

from ..arrays import is_array, is_traced, place, to_host
from ..libraries import library_of
from ..linalg import adjoint_times
from ..sparse import SparseMatrix
from ..types import Array, Sparse
from .blocks import Combine, Kernel, Rows, Shared, Step, operands_of
from .device import OnDevice, is_worth_cutting
from .memory import InMemory


class InHostMemory(OnDevice):
    def __init__(self, array: Array, block_entries: int) -> None:
        Rows.__init__(self, array, block_entries)

    @staticmethod
    def holds(x: Any, block_entries: int) -> bool:
        large = is_array(x) and is_worth_cutting(x, block_entries)
        return large and library_of(x).host_view(x) is not None

    def fold(
        self,
        kernel: Kernel,
        *aligned: Array | None,
        shared: Shared = (),
        combine: Combine = operator.add,
        at_least: int = 1,
    ) -> Array:
        return self._in_numpy(
            Step(kernel, aligned, shared),
            lambda rows, step: Rows.fold(
                rows, kernel, *step.aligned, shared=step.shared, combine=combine, at_least=at_least
            ),
        )

    def map(
        self, kernel: Kernel, *aligned: Array | None, shared: Shared = (), overwrite: bool = False
    ) -> Array:
        if not self.steps:
            # XLA fuses a single kernel, and its result needs no copy.
            return super().map(kernel, *aligned, shared=shared)
        return self._in_numpy(
            Step(kernel, aligned, shared),
            lambda rows, step: Rows.map(rows, kernel, *step.aligned, shared=step.shared),
        )

    def fold_coupled(
        self,
        kernel: Kernel,
        matrix: SparseMatrix,
        *,
        shared: Shared = (),
        combine: Combine = operator.add,
    ) -> Array:
        return self._in_numpy(
            Step(kernel, (), shared),
            lambda rows, step: rows.fold_coupled(
                kernel, matrix, shared=step.shared, combine=combine
            ),
        )

    def sparse_gram(self, matrix: SparseMatrix) -> Array:
        return self._in_numpy(Step(adjoint_times, (), ()), lambda rows, _: rows.sparse_gram(matrix))

    def sketch(self, sketch: Sparse, row_scales: Array | None) -> Array:
        return self._in_numpy(
            Step(operator.matmul, (row_scales,), ()),
            lambda rows, step: rows.sketch(sketch, *step.aligned),
        )

    def _in_numpy(self, work: Step, run: Callable[[Rows, Step], Array]) -> Array:
        """`run` on the view; or, if a tracer takes part, on the array in one piece."""
        rows: Rows
        if is_traced(*operands_of([*self.steps, work])):
            rows = OnDevice(self.array, sys.maxsize)
            rows.steps, rows.shape = self.steps, self.shape
            return run(rows, work)
        rows = InMemory(to_host(self.array), self.block_entries)
        rows.steps, rows.shape = tuple(map(_viewed, self.steps)), self.shape
        return place(run(rows, _viewed(work)), self.array)


def _viewed(step: Step) -> Step:
    aligned = tuple(None if x is None else to_host(x) for x in step.aligned)
    return Step(step.kernel, aligned, tuple(to_host(x) if is_array(x) else x for x in step.shared))
