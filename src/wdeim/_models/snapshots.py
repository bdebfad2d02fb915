"""State snapshots with the parameters and the time of each."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._backend.arrays import finest, is_traced, like, namespace, small
from .._backend.types import Array, ArrayLike, present
from .._checks import as_array, as_matrix
from .._system.parameters import Names, Params, of_member, readings


class Trajectories(NamedTuple):
    """(B, m, T), with times (B or 1, T or 1) or None. The columns of a matrix are n × m × 1."""

    groups: Array
    times: Array | None
    name: str

    @classmethod
    def checked(cls, states: ArrayLike, name: str, times: ArrayLike | None) -> Trajectories:
        states = as_array(states, name)
        groups = states if states.ndim == 3 else as_matrix(states, name).T[:, :, None]
        if times is None:
            return cls(groups, None, name)
        instants, count = small(as_array(times, "times")), groups.shape[2 * (states.ndim == 3)]
        if instants.shape not in ((), (count,)):
            raise ValueError(
                f"times has shape {instants.shape}, but {name} {states.shape} needs ({count},), "
                "or one number for all"
            )
        return cls(groups, instants.reshape((1, -1) if states.ndim == 3 else (-1, 1)), name)

    def readings(self, params: Params | None) -> list[tuple[Array | None, Names | None]]:
        count = self.groups.shape[0]
        ways = readings(params, self.groups, members=count)
        mu, names = ways[0]
        if names is None and mu is not None and mu.ndim == 2 and mu.shape[0] != count:
            raise ValueError(
                f"params has shape {mu.shape}, but {self.name} needs {count} rows of parameters, "
                "or a single vector for all"
            )
        return [(like(mu, self.groups), names) for mu, names in ways]

    def each(self, mu: Array | None, names: Names | None) -> Iterator[tuple[Any, Array, Any]]:
        """The time, the state and the parameters of one snapshot after the other."""
        count, _, length = self.groups.shape
        for i, j in itertools.product(range(count), range(length)):
            own = mu if mu is None or mu.ndim < 2 else mu[i % mu.shape[0], :]
            t = self.times
            t = t if t is None else t[i % t.shape[0], j % t.shape[1]]
            yield (
                t if t is None or is_traced(t) else float(t),
                self.groups[i, :, j],
                of_member(own, names),
            )

    def together(self, mu: Array | None) -> tuple[Array, Array | None]:
        """The times (B·T,) and the parameters (d, B·T)."""
        xp, (count, _, length) = namespace(self.groups), self.groups.shape
        times = xp.reshape(
            xp.broadcast_to(finest(present(self.times), self.groups), (count, length)), (-1,)
        )
        if mu is None:
            return times, None
        columns = xp.reshape(mu, (-1, mu.shape[-1])).T[:, :, None]
        return times, xp.reshape(
            xp.broadcast_to(columns, (mu.shape[-1], count, length)), (mu.shape[-1], -1)
        )
