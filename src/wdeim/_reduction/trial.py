"""The trial space: the span of the basis, with a Dirichlet lifting."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from .._backend.arrays import eps, is_traced, like, precision, to_host, with_precision
from .._backend.rows import rows_of, scale_rows, take_rows, times
from .._backend.types import Array, HostArray
from .._models.dirichlet import Boundary, boundary_of, free_rows
from .._models.parts import Parts
from .._pod.basis import Basis, basis_form
from .._system.record import Coordinates
from .algebra import Elimination, side_by_side, total

# A singular value of the modes' Dirichlet rows, relative to a typical row, is significant above the
# first bound and noise below the second.
_PATTERN, _NOISE = 1e-2, 1e-4
# A Quadratic term has a tensor over all boundary values, so they have to be few.
_MOST_QUADRATIC_VALUES = 16
_COLUMNS_AT_ONCE = 32


class TrialSpace:
    """x = [modes | profiles | origin] @ change @ [z; u; 1], for unknowns z and boundary values
    u.

    The modes are set to zero in the Dirichlet rows, and the profiles lift u. If those rows of the
    basis have a clear low rank, the coefficients are also constrained to meet the boundary values.
    Then `Basis.expand` gives them exactly, and no mode is cut off steeply at the boundary, which
    would make the model stiff.
    """

    def __init__(self, full: Parts, states: Basis) -> None:
        self.states, self.modes, self.origin = states, states.modes, states.mean
        self.reference = take_rows(states.modes, np.arange(1))
        (size, rank), self.boundary = states.modes.shape, None
        self.count, self.values, self.free = rank, 0, free_rows(full.dirichlet, size)
        self._kept, coefficients = np.arange(rank), np.eye(rank, rank + 1)
        if full.dirichlet:
            exact = not all(term.is_sampled for term in full.terms)
            most = _MOST_QUADRATIC_VALUES if exact else math.inf
            self.boundary = boundary_of(full.dirichlet, size, most_values=most)
            coefficients = self._put_in(self.boundary)
        width = coefficients.shape[1]
        others = np.eye(width)[self.count : width - (self.origin is None)]
        self.change = self.fitted(np.vstack([coefficients, others]))
        self.is_coupled = self.count < rank or self.values > 0

    def fitted(self, matrix: HostArray) -> Array:
        """A small matrix, cast to the precision of the modes."""
        return with_precision(matrix, precision(self.reference))

    def blocks(self) -> Iterator[Array]:
        """The columns [modes | profiles | origin], a few at a time."""
        yield self.modes
        for start in range(0, self.values, _COLUMNS_AT_ONCE):
            profiles = self._profiles[:, start : start + _COLUMNS_AT_ONCE].toarray()
            yield like(profiles, self.reference)
        if self.origin is not None:
            yield self.origin[:, None]

    def rows(self, indices: Array) -> Array:
        """Some rows of [modes | profiles | origin]."""
        parts = [take_rows(self.modes, indices)]
        if self.values and is_traced(indices):
            parts.append(take_rows(like(self._profiles.toarray(), indices * 1.0), indices))
        elif self.values:
            parts.append(self.fitted(self._profiles[to_host(indices)].toarray()))
        if self.origin is not None:
            parts.append(take_rows(self.origin, indices)[:, None])
        return side_by_side(parts)

    def directions(self) -> Array:
        """The fields of the unknowns, (m, n)."""
        rank = self.states.rank
        return (
            self.modes
            if self.count == rank
            else times(self.modes, self.change[:rank, : self.count])
        )

    def coordinates(self) -> Coordinates:
        rank = self.states.rank
        return Coordinates(self.fitted(np.eye(rank, rank + 1)[self._kept]), self.change[:rank])

    def excess(self) -> Iterator[Array]:
        """The map from [a; 1] to the part of a field that the unknowns cannot represent, for u =
        0."""
        rank, given = self.states.rank, self.states
        kept = self.change[:rank, : self.count] @ self.fitted(np.eye(rank)[self._kept])
        yield given.modes - times(self.modes, kept)
        origins = [
            x[:, None]
            for x in (given.mean, None if self.origin is None else -self.origin)
            if x is not None
        ]
        yield total([*origins, times(self.modes, -self.change[:rank, -1:])])

    def _put_in(self, boundary: Boundary) -> HostArray:
        """Zero the modes in the Dirichlet rows, and return the map from [z; u; 1] to a."""
        states, rows, size = self.states, boundary.rows, self.free.size
        self.values = boundary.profiles.shape[1]
        self._profiles = (
            scipy.sparse.eye_array(size, format="csc")[:, rows].tocsr() @ boundary.profiles
        )
        self.modes, given = (
            scale_rows(states.modes, self.free),
            np.zeros(size, boundary.constant.dtype),
        )
        given[rows] = boundary.constant
        origins = [] if states.mean is None else [states.mean * like(self.free, states.mean)]
        origins += [like(given, self.reference)] * bool(given.any())
        self.origin = total(origins) if origins else None
        patterns, constraint, offset = _constraint(states, rows)
        elimination = Elimination.of(constraint)
        self._kept, self.count = elimination.free, elimination.free.size
        tied = elimination.particular @ patterns
        return np.column_stack(
            [elimination.null, tied @ boundary.profiles, tied @ (boundary.constant - offset)]
        )


def _constraint(states: Basis, rows: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """P, C and the mean's rows, such that the values g are met if C a = P (g − mean)."""
    nothing = np.zeros((0, rows.size)), np.zeros((0, states.rank)), np.zeros(rows.size)
    scales = basis_form(states).rough_scales(states.modes)
    parts = [states.modes, states.mean, scales]
    # The constraint is not differentiable, so a basis that is being trained has none.
    if is_traced(*parts):
        return nothing
    modes = to_host(take_rows(states.modes, rows))
    mean, weights = (x if x is None else to_host(take_rows(x, rows)) for x in parts[1:])
    weights = np.ones(rows.size) if weights is None else weights
    typical = float(to_host(rows_of(scale_rows(states.modes, scales)).sum_of_squares()))
    typical = (typical / states.modes.shape[0]) ** 0.5
    left, sizes, _ = np.linalg.svd(weights[:, None] * modes / typical, full_matrices=False)
    count = np.sum(sizes > _PATTERN)
    if count == states.rank or np.sum(sizes > max(_NOISE, 1e4 * eps(modes))) > count:
        return nothing
    patterns = left[:, :count].conj().T * weights
    return patterns, patterns @ modes, nothing[2] if mean is None else mean
