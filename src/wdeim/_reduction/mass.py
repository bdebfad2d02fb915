"""Whether a reduced mass is singular, in a way that does not depend on units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import common, eps, to_host
from .._backend.autodiff import constant
from .._backend.linalg import squared_lengths
from .._backend.rows import inner, rows_of, scale_rows
from .._backend.types import Array, HostArray
from .._models.operators import Operator
from .._models.parts import Parts
from .._pod.basis import Basis, basis_form
from .algebra import Elimination, as_known
from .projector import Pieces, Projector

# A direction has no mass if what it has is within this many rounding errors.
_ROUNDINGS = 100


class Split(NamedTuple):
    """equations @ M @ unknowns is zero in its last `algebraic` rows and columns."""

    equations: HostArray
    unknowns: HostArray
    algebraic: int


class Mass(NamedTuple):
    is_singular: bool = False
    # Whether inverting the regular part leaves half of the digits.
    is_mild: bool = True
    # None if it is regular, or if its terms share no algebraic unknowns.
    split: Split | None = None


def massless_rows(full: Parts, size: int) -> HostArray | None:
    """The mask of the rows in which all terms of the mass vanish; None if there are none."""
    probe = np.random.default_rng(0).uniform(1, 2, (size if full.mass else 0, 1))
    products = [as_known(matrix @ probe) for _, matrix in full.mass]
    if not products or any(x is None for x in products):
        return None
    mask = np.all(np.hstack(products) == 0, axis=1)  # type: ignore[arg-type]
    return mask if mask.any() else None


def lies_in(rows: HostArray, fields: Array, states: Basis) -> HostArray:
    """Which of the fields (m, n) vanish outside of the rows, up to rounding."""
    fields = constant(scale_rows(fields, basis_form(states).rough_scales(fields)))
    whole, outside = (
        to_host(rows_of(x).fold(squared_lengths)) for x in (fields, scale_rows(fields, 1.0 * ~rows))
    )
    return outside <= eps(fields) ** 1.5 * whole


def classify(
    terms: Sequence[tuple[object, Operator | None]],
    pieces: Pieces,
    project: Projector,
    massless: HostArray | None,
) -> Mass:
    count = project.trial.count
    matrices: list[Any] = [as_known(x[:, :count]) for _, x in pieces]
    if any(x is None for x in matrices):
        return Mass()
    # Judged by its own diagonal, a mass is mostly seen to be harmless at no cost.
    plain = [abs(x.diagonal()) for x in matrices]
    if (
        massless is None
        and _condition(matrices, plain) < eps(matrices[0]) ** -0.5
        and _is_even(plain)
    ):
        return Mass()
    fields = constant(project.trial.directions())
    sizes = [_term_sizes(matrix, project, fields) for _, matrix in terms]
    if massless is not None:
        has_mass = ~lies_in(massless, fields, project.trial.states)
        matrices, sizes = (
            [x * np.outer(has_mass, has_mass) for x in matrices],
            [x * has_mass for x in sizes],
        )
    scales, scaled = _equilibrated(matrices, sizes)
    floor = _ROUNDINGS * eps(matrices[0])
    (columns, values), (rows, _) = (
        _row_space(scaled, floor),
        _row_space([x.conj().T for x in scaled], floor),
    )
    is_mild = bool(values.size == 0 or values[-1] > eps(matrices[0]) ** 0.5)
    if len(columns) == count or len(rows) != len(columns):
        return Mass(len(columns) < count, is_mild and len(columns) == count)
    right, left = (_null_last(x, scales) for x in (columns, rows))
    return Mass(True, is_mild, Split(left.conj().T, right, count - len(columns)))


def _is_even(diagonals: list[HostArray]) -> bool:
    """Whether the diagonal is so even that no entry can be the rounding error of the others."""
    diagonal = np.sum([x / (x.max() or 1) for x in diagonals], axis=0)
    return bool(diagonal.min() > eps(diagonal) ** 0.5)


def _condition(matrices: list[HostArray], sizes: list[HostArray]) -> float:
    values = np.linalg.svd(np.vstack(_equilibrated(matrices, sizes)[1]), compute_uv=False)
    return values[0] / values[-1] if values[-1] else math.inf


def _term_sizes(matrix: Operator | None, project: Projector, fields: Array) -> HostArray:
    """The diagonal of the reduced mass without cancellation, which random factors prevent."""
    fields = scale_rows(fields, np.random.default_rng(0).uniform(-2, 2, fields.shape[0]))
    tests, fields = common(
        constant(project.tests), fields if matrix is None else constant(matrix @ fields)
    )
    return to_host(inner(abs(tests), abs(fields))).diagonal()


def _equilibrated(
    matrices: list[HostArray], sizes: list[HostArray]
) -> tuple[HostArray, list[HostArray]]:
    """Equilibration: a scale for each unknown, and the scaled terms. Their thetas can have any
    size."""
    units = [x.max() or 1.0 for x in sizes]
    scales = np.sum([x / unit for x, unit in zip(sizes, units, strict=True)], axis=0) ** 0.5
    scales = np.where(scales > 0, scales, 1.0)
    return scales, [
        x / unit / scales / scales[:, None] for x, unit in zip(matrices, units, strict=True)
    ]


def _row_space(matrices: list[HostArray], floor: float) -> tuple[HostArray, HostArray]:
    """Rows that span those of all the matrices, and their singular values."""
    stack = np.vstack(matrices)
    left, values, _ = np.linalg.svd(stack, full_matrices=False)
    rank = np.sum(values > floor * max(values[0], 1.0))
    # Unlike the right singular vectors, this keeps columns of zeros exactly.
    return left[:, :rank].conj().T @ stack / values[:rank, None], values[:rank]


def _null_last(space: HostArray, scales: HostArray) -> HostArray:
    """A regular matrix whose last columns span the null space."""
    elimination = Elimination.of(space)
    null = elimination.null * scales[elimination.free] / scales[:, None]
    return np.hstack([np.eye(len(scales))[:, elimination.pivots], null])
