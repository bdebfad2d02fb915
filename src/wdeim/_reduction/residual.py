"""The test basis of LSPG: the projected residual has the norm of the (interpolated) full one."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._backend.arrays import common, is_traced, like, namespace, small, to_host
from .._backend.linalg import adjoint
from .._backend.rows import rows_of, scale_rows
from .._backend.sparse import SparseMatrix
from .._checks import Unsuitable, require_type
from .._interpolation.interpolant import Interpolant, functionals_of, misfit_of
from .._models.parts import Parts
from .._models.terms import require_concrete
from .._pod.basis import basis_form
from .._pod.pod import pod
from .._weights.weight import column_norms
from .algebra import side_by_side
from .diagnosis import warn_if_blind
from .projector import Projector
from .transformation import Transformation, on_rates
from .trial import TrialSpace

# The weight of the residual outside the span of its basis, of which the oversampled points see only
# a part. On a moving shock, weights of 0, 1 and 5 gave errors of 7.8, 6.5 and 4 %.
_MISFIT_WEIGHT = 5.0


def least_squares_system(
    full: Parts, trial: TrialSpace, interpolant: object
) -> tuple[Projector, Transformation]:
    if full.damping is not None:
        raise Unsuitable(
            "projection='lspg' would lose the symmetry of a SecondOrderModel; sample its term with "
            "wdeim.ecsw, or write the model in first order"
        )
    project = _exact(full, trial) if interpolant is None else _sampled(trial, interpolant)
    if project.support is not None:
        warn_if_blind(full, trial, to_host(project.support))
    count, width = project.tests.shape[1], trial.count + trial.values
    mass = [(f, x[:, :width]) for f, x in on_rates(full.mass or ((None, None),), project)]
    rows = trial.fitted(np.eye(count))
    return project, Transformation(rows, trial.change, [], mass, trial.coordinates())


def _sampled(trial: TrialSpace, interpolant: Any) -> Projector:
    """Gappy POD of the residual: tests for its coefficients, and for what they miss at the
    points."""
    require_type(
        interpolant,
        "with projection='lspg', the interpolant is that of the whole residual, so it",
        Interpolant,
        "wdeim.deim(basis)",
    )
    (rows, solver), size = functionals_of(interpolant), trial.free.size
    if (height := interpolant.basis.modes.shape[0]) != size:
        raise ValueError(f"interpolant has {height} rows, but the residual has {size}")
    rows, inside = require_concrete(rows), trial.free[require_concrete(rows)]
    if min(solver.shape[0], inside.sum()) < trial.count:
        raise Unsuitable(
            f"the interpolant has {solver.shape[0]} modes and {int(inside.sum())} points outside "
            f"of dirichlet, too few for {trial.count} unknowns; take about twice that many of each"
        )
    if (misfit := misfit_of(interpolant)) is not None:
        xp = namespace(solver, misfit)
        solver = xp.linalg.qr(xp.concat([solver, _MISFIT_WEIGHT * misfit]))[1]
    spread = scipy.sparse.csr_array((inside, (rows, np.arange(rows.size))), (size, rows.size))
    solver = common(solver, trial.reference)[0]
    return Projector(trial, SparseMatrix(spread) @ adjoint(solver), rows)


def _exact(full: Parts, trial: TrialSpace) -> Projector:
    """The residuals of a linear model span a small space, so LSPG needs no sampling. With a mass
    they are measured in the dual norm."""
    if full.terms or full.source is not None:
        raise Unsuitable(
            "projection='lspg' needs an interpolant of the residual, such as "
            "wdeim.deim(wdeim.pod(snapshots, rank=2 * k)) of the state snapshots"
        )
    blocks = [rows_of(x).whole() for x in trial.blocks()]
    parts = [matrix @ x for _, matrix in (*full.linear, *full.mass) for x in blocks]
    parts += [x for _, x in full.inputs] + blocks * (not full.mass)
    columns, form = scale_rows(side_by_side(parts), trial.free), basis_form(trial.states)
    if full.mass:
        columns = like(form.solve(small(columns), columns), columns)
    lengths = column_norms(form, columns)
    columns = columns / namespace(lengths).where(lengths > 0, lengths, 1.0)
    rank = min(columns.shape) if is_traced(columns) else None
    modes = pod(columns, trial.states.weight, rank=rank, method="svd").modes
    return Projector(trial, scale_rows(modes if full.mass else form.apply(modes), trial.free))
