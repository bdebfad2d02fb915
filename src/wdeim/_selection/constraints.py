"""Forced rows, forbidden rows and costs, in the form that every selector takes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import is_traced, to_host
from .._backend.types import Array, ArrayLike, Indices, MaybeArray
from .._checks import as_array, as_indices, require_finite


class Constraints(NamedTuple):
    """Scaling a row changes how much each selector likes it, but not the space that it spans."""

    forced: Array
    priorities: MaybeArray  # 1/cost, and 0 where forbidden; None if all are equal

    @classmethod
    def checked(
        cls, size: int, include: Indices | None, exclude: Indices | None, costs: ArrayLike | None
    ) -> Constraints:
        forced = as_indices(include, "include", size, distinct=True)
        priorities = None
        if costs is not None:
            costs = to_host(as_array(costs, "costs"))
            if costs.shape != (size,):
                raise ValueError(f"costs has shape {costs.shape}; give one per row, ({size},)")
            require_finite(costs, "costs")
            if np.iscomplexobj(costs) or costs.min() <= 0:
                raise ValueError("costs must be positive; to force a row, use include=")
            priorities = costs.min() / costs
        constraints = cls(forced, priorities)
        return constraints.without(as_indices(exclude, "exclude", size), size, "is also excluded")

    def without(self, rows: Array, size: int, reason: str) -> Constraints:
        """Forbid more rows."""
        if not rows.size:
            return self
        clash = np.intersect1d(self.forced, rows)
        if clash.size:
            raise ValueError(f"row {clash[0]} is in include, but {reason}; take it out of include")
        priorities: Any = np.ones(size) if self.priorities is None else self.priorities.copy()
        priorities[rows] = 0
        return self._replace(priorities=priorities)

    def require_room(self, points: int, size: int) -> None:
        countable = self.priorities is not None and not is_traced(self.priorities)
        allowed = np.count_nonzero(self.priorities) if countable else size
        if points > allowed:
            raise ValueError(
                f"{points} points are needed, but only {allowed} of the {size} rows may be chosen; "
                "ask for fewer points or modes, or exclude fewer rows"
            )
        if self.forced.size > points:
            raise ValueError(
                f"include has {self.forced.size} rows, but only {points} points are to be chosen; "
                f"pass points={self.forced.size} or more"
            )
