"""Rows of the state whose values are given."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from .._backend.arrays import to_host
from .._backend.types import AnyArray, HostArray, Sparse, present
from .._checks import as_array, as_indices, require_finite
from .._system.functions import UserFunction, user_function
from .._system.inputs import Signal
from .affine import as_pair, is_function

# A pair (rows, values), or a list of such tuples.
Dirichlet: TypeAlias = Sequence[object]
_FORM = (
    "dirichlet must be a tuple (rows, values), or a list of such tuples; values is a number, an "
    "array with one for each row, a function of (t, mu), or a pair (function, profiles)"
)


class Condition(NamedTuple):
    """x[rows] = profiles @ function(t, mu). Without a function that is 1; without profiles, I."""

    rows: HostArray
    function: UserFunction | None
    profiles: HostArray | None

    def rows_among(self, size: int) -> HostArray:
        rows = self.rows
        rows = rows if rows.dtype == bool else np.where(rows < 0, rows + size, rows)
        return as_indices(rows, "dirichlet", size)

    def signal(self, size: int) -> Signal:
        assert self.function is not None
        count = len(self.rows_among(size)) if self.profiles is None else self.profiles.shape[1]
        return Signal(self.function, count)


class Boundary(NamedTuple):
    """All conditions together: x[rows] = constant + profiles @ u, with u from the signals."""

    rows: HostArray
    constant: HostArray
    profiles: Sparse
    signals: tuple[Signal, ...]


def conditions(dirichlet: Any) -> tuple[Condition, ...]:
    if dirichlet is None:
        return ()
    several = isinstance(dirichlet, list) and all(isinstance(x, tuple) for x in dirichlet)
    numbers = itertools.count()
    return tuple(_condition(x, numbers) for x in (dirichlet if several else [dirichlet]))


def boundary_of(
    given: Sequence[Condition], size: int, *, most_values: float = math.inf
) -> Boundary:
    """Where conditions overlap, the later one holds. A function of more than `most_values` rows
    has to give one value for all."""
    own_rows = [condition.rows_among(size) for condition in given]
    blocks, constants, signals = [], [], []
    for condition, own in zip(given, own_rows, strict=True):
        if condition.profiles is None and own.size > most_values:
            condition = condition._replace(profiles=np.ones((own.size, 1)))
        profiles: AnyArray | None = condition.profiles
        if condition.function is None:
            constants.append(np.broadcast_to(np.ravel(present(profiles)), own.shape))
            profiles = np.zeros((own.size, 0))
        else:
            constants.append(np.zeros(own.size))
            signals.append(condition.signal(size))
        blocks.append(scipy.sparse.eye_array(own.size) if profiles is None else profiles)
    rows, from_end = np.unique(np.concatenate(own_rows)[::-1], return_index=True)
    last = sum(map(len, own_rows)) - 1 - from_end
    profiles = scipy.sparse.block_diag(list(map(scipy.sparse.csr_array, blocks)), format="csr")
    return Boundary(rows, np.concatenate(constants)[last], profiles[last], tuple(signals))


def free_rows(given: Sequence[Condition], size: int) -> HostArray:
    """1 for each row whose value is not given, and else 0."""
    free = np.ones(size)
    for condition in given:
        free[condition.rows_among(size)] = 0
    return free


def _condition(pair: Any, numbers: Iterator[int]) -> Condition:
    if not isinstance(pair, list | tuple) or len(pair) != 2 or callable(pair[0]):
        raise TypeError(_FORM)
    try:
        rows = np.atleast_1d(to_host(sorted(pair[0]) if isinstance(pair[0], set) else pair[0]))
    except ValueError as error:
        raise TypeError(_FORM) from error
    if rows.ndim != 1 or rows.dtype.kind not in "biu":
        raise TypeError(
            f"the rows must be integers or a mask, got {rows.dtype} {rows.shape}; {_FORM}"
        )
    function, profiles = (pair[1], None) if is_function(pair[1]) else as_pair(pair[1], "dirichlet")
    if function is not None:
        function = user_function(function, f"dirichlet[{next(numbers)}]")
    if profiles is None:
        return Condition(rows, function, None)
    profiles = to_host(as_array(profiles, "the values in dirichlet"))
    require_finite(profiles, "the values in dirichlet")
    count = int(rows.sum()) if rows.dtype == bool else rows.size
    if profiles.shape[:1] not in ((), (count,)) or profiles.ndim > 1 + (function is not None):
        raise ValueError(
            f"dirichlet names {count} rows, but has values of shape {profiles.shape}; give one for "
            "each of these rows only"
        )
    profiles = profiles if profiles.ndim == 2 else np.broadcast_to(profiles, (count,))[:, None]
    return Condition(rows, function, profiles.copy())
