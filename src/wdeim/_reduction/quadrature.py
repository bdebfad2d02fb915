"""The public `ecsw`: energy-conserving sampling and weighting, after Farhat, Chapman and Avery."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from .._backend.arrays import common, eps, is_complex, is_traced, like, namespace, place, to_host
from .._backend.entrance import entrance
from .._backend.linalg import conj, real
from .._backend.members import take_along
from .._backend.records import Movable, static
from .._backend.rows import rows_of, take_rows
from .._backend.types import Array, ArrayLike, HostArray
from .._checks import (
    Unsuitable,
    as_array,
    as_count,
    as_number,
    require_choice,
    require_finite,
    require_type,
    warn,
)
from .._kernels.nonnegative import sparse_nonnegative
from .._models.elements import Elements, mesh_of
from .._models.model import Model, parts_of
from .._pod.basis import Basis
from .._progress import announce
from .._solvers.system import as_real
from .._system.parameters import Params
from .projector import Projector
from .trial import TrialSpace

# The temporaries of a pass over the snapshots have about this many entries.
_BLOCK_ENTRIES = 2**21


class Quadrature(Movable):
    """Elements and their weights, which `reduce` takes in place of an interpolant. See `ecsw`.

    Attributes:
        indices: (p,), increasing: rows of `cells`, or for another kind of term, rows of the state.
        weights: (p,), positive.
        error: The relative error of the projected term on the snapshots, in the Frobenius norm.
        size: How many elements or rows there are in all.

    Examples:
        >>> model = wdeim.Model(nonlinear=wdeim.Pointwise(lambda x, mu: x**3))
        >>> wdeim.ecsw(model, wdeim.Basis(np.ones(100)), np.ones((100, 1))).weights.round(9)
        array([100.])
    """

    indices: Array
    weights: Array
    error: float = static()
    size: int = static()

    def __repr__(self) -> str:
        return f"Quadrature({self.indices.shape[0]} of {self.size}, error={self.error:.2g})"


@entrance
def ecsw(
    model: Model,
    states: Basis,
    snapshots: ArrayLike,
    params: Params | None = None,
    *,
    tol: float = 1e-4,
    times: ArrayLike | None = None,
    term: int | None = None,
    max_elements: int | None = None,
    projection: Literal["galerkin", "energy"] = "galerkin",
) -> Quadrature:
    """Energy-conserving sampling and weighting of a nonlinear term, after Farhat et al.

    The reduced term is a sum of a few elements' own terms with positive weights. So it has a
    symmetric or definite Jacobian if each element has, and an energy if each element has one. For a
    term that is not `Elements`, each row counts as an element.

    It holds the contributions of all elements at all snapshots. Those of a few hundred elements at
    a time go to the host.

    Args:
        model: The full model.
        states: The basis that `reduce` will get. The snapshots are projected onto it first.
        snapshots: States, (m, n) or (B, m, T).
        params: Their parameters, as for `Model.nonlinear_snapshots`.
        tol: The relative error of the projected term over all snapshots, in the Frobenius norm.
        times: As for `Model.nonlinear_snapshots`.
        term: The position of the term in the list `nonlinear`, if there are several to sample.
        max_elements: Stop at this many, with a warning if `tol` is not met.
        projection: The one that `reduce` will get.

    Examples:
        >>> x = np.sin(np.linspace(0, 3, 500)[:, None] * np.linspace(1, 2, 40))
        >>> model = wdeim.Model(nonlinear=wdeim.Pointwise(lambda x, mu: -(x**3)))
        >>> states = wdeim.pod(x, rank=3)
        >>> rule = wdeim.ecsw(model, states, x, tol=1e-3)
        >>> rule.indices.size < 15, wdeim.reduce(model, states, rule).rank
        (True, 3)
    """
    require_type(model, "model", Model, "wdeim.Model(...)")
    require_type(states, "states", Basis, "wdeim.pod or wdeim.Basis(modes)")
    require_choice(projection, "projection", ("galerkin", "energy"))
    tol, full = as_number(tol, "tol", 0, 1), parts_of(model)
    limit = None if max_elements is None else as_count(max_elements, "max_elements")
    chosen, snapshots = full.one_sampled(term), as_array(snapshots, "snapshots")
    if is_traced(snapshots, states.modes):
        raise TypeError("ecsw needs concrete values; call it outside JAX transformations")
    trial, fields = TrialSpace(full, states), states.project(snapshots)
    if trial.boundary is not None:
        free = like(trial.free if fields.ndim == 1 else trial.free[:, None], fields)
        fields = free * fields + (1 - free) * like(snapshots, fields)
    announce("evaluating the elements")
    has_cells = isinstance(chosen, Elements)
    values = model.nonlinear_snapshots(
        fields, params, times=times, term=term, assembled=not has_cells
    )
    try:
        require_finite(values, "the nonlinear term at the projected snapshots")
    except ValueError as refusal:
        # A larger basis might keep the projections within the domain of the term.
        raise Unsuitable(str(refusal)) from None
    cells = mesh_of(chosen).cells if has_cells else np.arange(trial.free.size)[:, None]
    tests = rows_of(Projector.of(full, trial, projection).tests).whole()
    contributions = _Contributions(tests, values, cells)
    announce("choosing elements")
    indices, weights, error = sparse_nonnegative(contributions, tol, limit or len(cells))
    if not indices.size:
        raise Unsuitable(
            "the projected term is zero at all snapshots, so nothing tells which elements matter; "
            "pass other snapshots, and keep sources out of the term"
        )
    if error > tol:
        cause = "raise max_elements" if indices.size == limit else "rounding allows no less"
        warn(f"ecsw reached an error of {error:.2g}, not tol={tol:g}; {cause}")
    reference = real(contributions.tests)
    return Quadrature(place(indices, reference), like(weights, reference), error, len(cells))


class _Contributions:
    """The matrix whose column e is element e's projected term at all snapshots, as real numbers.

    It has k times more entries than an element has rows, so it is never formed.
    """

    def __init__(self, tests: Array, values: Array, cells: HostArray) -> None:
        self.tests, values = common(tests, values)
        self._xp, self._values, self._cells = namespace(tests), values.T, np.maximum(cells, 0)
        self.count, self.rounding = len(cells), eps(values)
        self.height = tests.shape[1] * values.shape[1]
        self._is_complex = is_complex(tests) or is_complex(values)

    def columns(self, elements: HostArray) -> HostArray:
        return to_host(self._columns(elements))

    def survey(self) -> tuple[HostArray, HostArray]:
        total, lengths, width = 0.0, [], max(_BLOCK_ENTRIES // self.height, 1)
        for start in range(0, self.count, width):
            block = self._columns(np.arange(start, min(start + width, self.count)))
            total = total + to_host(self._xp.sum(block, axis=0)).astype(float)
            lengths.append(to_host(self._xp.linalg.vector_norm(block, axis=1)))
        return np.asarray(total), np.concatenate(lengths)

    def products(self, residual: HostArray) -> HostArray:
        xp, count = self._xp, self._values.shape[0]
        if self._is_complex:
            residual = residual[: self.height] + 1j * residual[self.height :]
        modal = like(residual.reshape(count, -1), self.tests)
        rows, height = place(self._cells.ravel(), modal), -(-_BLOCK_ENTRIES // self._cells.size)
        total: Any = 0.0
        for start in range(0, count, height):
            part = slice(start, min(start + height, count))
            fields = take_along(conj(modal[part, :] @ self.tests.T), rows, 1)
            total = total + xp.sum(real(fields * self._values[part, : rows.shape[0]]), axis=0)
        return to_host(xp.sum(xp.reshape(total, self._cells.shape), axis=1))

    def _columns(self, elements: HostArray) -> Array:
        """(elements, height)."""
        xp, cells = self._xp, self._cells[elements]
        slots = elements[:, None] * cells.shape[1] + np.arange(cells.shape[1])
        values = take_along(self._values, place(slots.ravel(), self._values), 1).T
        tests = conj(take_rows(self.tests, cells.ravel()))
        values, tests = (xp.reshape(x, (*cells.shape, -1)) for x in (values, tests))
        return as_real(xp.reshape(values.mT @ tests, (len(elements), -1)), axis=1)
