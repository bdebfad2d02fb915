"""Which unknowns each element has, and the sums that follow from that."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from .._backend.arrays import to_host
from .._backend.sparse import SparseMatrix
from .._backend.types import Array, ArrayLike, HostArray
from .._checks import as_array, require_finite


class Connectivity:
    """The table `cells` (E, w), on the host.

    An unassembled vector has a row for each entry of the table, in the order of `cells.ravel()`.
    """

    def __init__(self, cells: ArrayLike) -> None:
        table = to_host(cells)
        if table.ndim != 2 or table.dtype.kind not in "iu" or not table.size:
            raise ValueError(
                "cells must be an (elements, w) table of integers, with the unknowns of one "
                f"element in each row; got {table.dtype} {table.shape}"
            )
        if table.min() < -1:
            raise ValueError(f"cells contains {table.min()}; use -1 for an unknown that is absent")
        self.cells, self.least_size = table.astype(np.int64), int(table.max()) + 1
        self._assemblies: dict[int, SparseMatrix] = {}

    def require_fit(self, size: int) -> None:
        if self.least_size > size:
            raise ValueError(
                f"cells names unknown {self.least_size - 1}, but the state has {size} rows; they "
                "count from 0"
            )

    def unassembled_size(self, size: int) -> int:
        """A spare row keeps it apart from the size of the state, by which `reduce` tells them."""
        return self.cells.size + (self.cells.size == size)

    def assembly(self, size: int) -> SparseMatrix:
        """The map from an unassembled vector to the sum."""
        if size not in self._assemblies:
            self.require_fit(size)
            slots = np.flatnonzero(self.cells >= 0)
            entries = np.ones(slots.size), (self.cells.ravel()[slots], slots)
            shape = size, self.unassembled_size(size)
            self._assemblies[size] = SparseMatrix(scipy.sparse.csr_array(entries, shape))
        return self._assemblies[size]

    def behind(self, rows: HostArray, *, assembled: bool = True) -> tuple[HostArray, HostArray]:
        """The p elements that add to the rows, and the matrix (rows, w·p) that adds them up."""
        targets = self.cells if assembled else np.arange(self.cells.size).reshape(self.cells.shape)
        elements = np.flatnonzero(np.isin(targets, rows).any(axis=1))
        # A term needs an element to be evaluated on, even if none counts.
        elements = elements if elements.size else np.zeros(1, np.int64)
        slots = np.where(self.cells[elements] >= 0, targets[elements], -1).T.ravel()
        return elements, 1.0 * (rows[:, None] == slots)

    def per_element(self, coefficients: Sequence[ArrayLike] | Array) -> tuple[Array, ...]:
        """The checked arrays (E, ...)."""
        items = coefficients if isinstance(coefficients, list | tuple) else [coefficients]
        arrays = tuple(as_array(item, "coefficients") for item in items)
        for array in arrays:
            if array.shape[:1] != self.cells.shape[:1] or not math.prod(array.shape):
                raise ValueError(
                    f"cells has {len(self.cells)} rows, but a coefficient has shape {array.shape}; "
                    "the first axis of both counts the elements, so one may need a transpose"
                )
            require_finite(array, "coefficients")
        return arrays
