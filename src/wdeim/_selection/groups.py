"""Rows that are measured together, such as all velocity components of a probe."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.arrays import to_host
from .._backend.types import ArrayLike, HostArray, Indices
from .._checks import as_indices

# A label for each row, or the rows of each group.
GroupsLike: TypeAlias = ArrayLike | Sequence[Indices]


class Groups(NamedTuple):
    table: HostArray  # (G, w), the rows of each group, filled up with -1
    labels: HostArray  # (m,), the group of each row, or -1

    @classmethod
    def checked(cls, groups: Any, size: int) -> Groups:
        if isinstance(groups, list | tuple) and any(hasattr(g, "__len__") for g in groups):
            members = [as_indices(group, "a group", size) for group in groups]
            rows = np.concatenate(members)
            owners = np.repeat(np.arange(len(members)), [group.size for group in members])
        elif (given := to_host(groups)).ndim == 2:
            rows, owners = given.ravel(), np.repeat(np.arange(len(given)), given.shape[1])
        elif given.shape == (size,) and given.dtype.kind in "iu":
            rows = np.flatnonzero(given >= 0)
            owners = given[rows]
        else:
            raise ValueError(
                f"groups is {given.dtype} of shape {given.shape}; give an integer label for each "
                f"of the {size} rows, or the rows of each group as a table or a list of lists"
            )
        rows = as_indices(rows, "groups", size, distinct=True)
        if not rows.size:
            raise ValueError("groups has no rows; put each row that may be chosen in a group")
        _, owners, counts = np.unique(owners, return_inverse=True, return_counts=True)
        labels, table = np.full(size, -1), np.full((counts.size, counts.max()), -1)
        labels[rows] = owners
        table[np.arange(counts.max()) < counts[:, None]] = rows[np.argsort(owners, kind="stable")]
        return cls(table, labels)

    @classmethod
    def of_single_rows(cls, size: int) -> Groups:
        return cls(np.arange(size)[:, None], np.arange(size))

    def rows(self, chosen: Sequence[int] | HostArray) -> HostArray:
        rows = self.table[np.asarray(chosen, dtype=int)]
        return rows[rows >= 0]

    def holding(self, rows: HostArray) -> HostArray:
        """The groups of some rows, in the order in which they first occur."""
        labels = self.labels[rows]
        return labels[np.sort(np.unique(labels, return_index=True)[1])]
