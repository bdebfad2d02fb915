"""Galerkin and Petrov–Galerkin projection: multiplying the full equations by the test basis."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias

import numpy as np

from .._backend.arrays import known, leader, like, namespace
from .._backend.linalg import conj
from .._backend.rows import inner, rows_of, scale_rows, take_rows
from .._backend.sparse import SparseMatrix
from .._backend.types import Array, HostArray
from .._checks import Unsuitable
from .._interpolation.interpolant import Interpolant, functionals_of, sampled_mean
from .._models.affine import Summand
from .._models.operators import Operator
from .._models.parts import Parts
from .._models.quadratic import Quadratic, pairwise, require_bilinear
from .._pod.basis import basis_form
from .._system.functions import UserFunction
from .algebra import side_by_side, stacked
from .trial import TrialSpace

Projection: TypeAlias = Literal["galerkin", "energy", "lspg"]
# Small matrices with their factors. A theta of None is 1.
Pieces: TypeAlias = list[tuple[UserFunction | None, Array]]


class Projector:
    """Applies the adjoint of the test basis `tests` (m, n) to the terms of the full equations."""

    def __init__(self, trial: TrialSpace, tests: Array, support: Array | None = None) -> None:
        """The test basis is zero outside the rows `support`, if these are given."""
        self.trial, self.tests, self.support = trial, tests, support

    @classmethod
    def of(cls, full: Parts, trial: TrialSpace, projection: Projection) -> Projector:
        tests = trial.directions()
        if full.mass and projection == "galerkin":
            return cls(trial, tests)
        tests = basis_form(trial.states).apply(tests)
        tests = tests if trial.boundary is None else scale_rows(tests, trial.free)
        return cls(trial, _through_mass(full, tests, trial.free) if full.mass else tests)

    def __call__(self, columns: Array) -> Array:
        reference = leader(self.tests, columns)
        return inner(like(self.tests, reference), like(columns, reference))

    def applied(self, matrix: Operator | None, blocks: Iterable[Array]) -> Array:
        """The projection of a matrix, applied to the fields. A matrix of None is the identity."""
        return side_by_side([self(x if matrix is None else matrix @ x) for x in blocks])

    def pieces(self, terms: Sequence[Summand]) -> Pieces:
        """The projection of each term of an affine sum, acting on the columns of the trial
        space."""
        return [(theta, self.applied(matrix, self.trial.blocks())) for theta, matrix in terms]

    def on_rows(self, rows: Array) -> Array:
        """The projection (n, p) of a term that is zero outside these p rows."""
        return conj(take_rows(self.tests, rows)).T

    def interpolated(
        self, interpolant: Interpolant | None, assembly: SparseMatrix | None = None
    ) -> tuple[Array, Array, list[Array]]:
        """DEIM: the rows to sample, the projection of the interpolant, and that of the basis's
        mean."""
        if interpolant is None:
            rows = np.arange(self.tests.shape[0]) if self.support is None else self.support
            return rows, self.on_rows(rows), []

        def tested(columns: Array) -> Array:
            return self(columns if assembly is None else rows_of(columns).sparse_times(assembly))

        (rows, solver), mean = functionals_of(interpolant), interpolant.basis.mean
        projected = tested(interpolant.basis.modes)
        lift = projected @ like(solver, projected)
        if mean is None:
            return rows, lift, []
        shift = tested(mean[:, None])[:, 0] - lift @ like(sampled_mean(interpolant), lift)
        return rows, lift, [shift]

    def quadratic(self, term: Quadratic) -> Array:
        """The projected symmetric tensor (n, d, d), acting on the d columns of the trial space."""
        columns = side_by_side([rows_of(x).whole() for x in self.trial.blocks()])
        require_bilinear(term, columns)
        count = columns.shape[1]
        tensor = stacked([self(pairwise(term, columns[:, i], columns)) for i in range(count)])
        tensor = namespace(tensor).permute_dims(tensor, (1, 0, 2))
        return (tensor + tensor.mT) / 2


def _through_mass(full: Parts, weighted: Array, free: HostArray) -> Array:
    """The test basis E⁻ᴴWV, for the mass E. It gives the Galerkin projection of x′ = E⁻¹(…) in
    W."""
    (_, mass), *others = full.mass
    if others or full.damping is not None:
        raise Unsuitable(
            "projection='energy' needs a first-order model whose mass is one matrix, with or "
            "without a factor; leave the projection out"
        )
    tests = mass.solve_adjoint(rows_of(weighted).whole(), free)
    if tests is None or known(~namespace(tests).all(namespace(tests).isfinite(tests))):
        raise Unsuitable(
            "projection='energy' solves with the mass, which therefore has to be a regular dense "
            "or sparse matrix; leave the projection out"
        )
    return tests
