"""Forced rows, forbidden rows, costs and groups, in the form that every selector takes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import is_traced, to_host
from .._backend.types import Array, ArrayLike, HostArray, Indices, present
from .._checks import Unsuitable, as_array, as_indices, require_finite
from .groups import Groups, GroupsLike


class Constraints(NamedTuple):
    """Scaling a row changes how much each selector likes it, but not the space that it spans."""

    forced: HostArray
    priorities: Array | None  # 1/cost, and 0 where forbidden; None if all are equal
    groups: Groups | None = None
    # The options of the user's that have narrowed the choice.
    options: tuple[str, ...] = ()

    @classmethod
    def checked(
        cls,
        size: int,
        include: Indices | None,
        exclude: Indices | None,
        costs: ArrayLike | None,
        groups: GroupsLike | None = None,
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
        given = {"include": include, "exclude": exclude, "costs": costs, "groups": groups}
        options = tuple(name for name, value in given.items() if value is not None)
        constraints = cls(forced, priorities, None, options)
        if groups is not None:
            grouping = Groups.checked(groups, size)
            constraints = constraints.without(
                np.flatnonzero(grouping.labels < 0), size, "is in no group"
            )
            forced = grouping.rows(grouping.holding(forced))
            constraints = constraints._replace(forced=forced, groups=grouping)
        return constraints.without(as_indices(exclude, "exclude", size), size, "is also excluded")

    def without(self, rows: HostArray, size: int, reason: str) -> Constraints:
        """Forbid more rows, and with them their groups."""
        if not rows.size:
            return self
        clash = np.intersect1d(self.forced, rows)
        if clash.size:
            where = "in include" if self.groups is None else "in a group that include names"
            raise ValueError(f"row {clash[0]} is {where}, but {reason}; take it out of include")
        if self.groups is not None:
            labels = self.groups.labels
            rows = np.flatnonzero(np.isin(labels, labels[rows]))
        priorities: Any = np.ones(size) if self.priorities is None else self.priorities.copy()
        priorities[rows] = 0
        return self._replace(priorities=priorities)

    def require_room(self, points: int, size: int) -> None:
        countable = self.priorities is not None and not is_traced(self.priorities)
        allowed = np.count_nonzero(present(self.priorities)) if countable else size
        forced, unit = self.forced.size, "rows"
        if self.groups is not None:
            size, forced, unit = (
                len(self.groups.table),
                self.groups.holding(self.forced).size,
                "groups",
            )
            allowed = (
                np.count_nonzero(present(self.priorities)[self.groups.table[:, 0]])
                if countable
                else size
            )
        if points > allowed:
            raise Unsuitable(
                f"{points} points are needed, but only {allowed} of the {size} {unit} may be "
                "chosen; ask for fewer points or modes, or exclude fewer rows"
            )
        if forced > points:
            raise ValueError(
                f"include has {forced} {unit}, but only {points} points are to be chosen; "
                f"pass points={forced} or more"
            )
