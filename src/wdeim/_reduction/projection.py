"""The public `reduce`: a full model, projected part by part."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import get_args

import numpy as np

from .._backend.arrays import copied, is_traced, like, namespace, small
from .._backend.entrance import entrance
from .._backend.records import in_one_place
from .._backend.types import Array
from .._checks import Unsuitable, require_choice, require_type
from .._interpolation.interpolant import Interpolant
from .._models.model import Model, parts_of
from .._models.parts import Parts
from .._models.terms import example_of, sampled_rows, source_function
from .._pod.basis import Basis, basis_form
from .._rom.model import ReducedModel
from .._system.affine import AffineMap, AffineSum, MatrixSum
from .._system.inputs import Forcing
from .._system.kinds import ProjectedQuadratic, SampledSource
from .._system.record import Flaw, ReducedSystem
from .._system.term import ReducedTerm, SampledTerm
from .._weights.weight import column_norms
from .algebra import as_known, product, side_by_side, stacked, total
from .diagnosis import broken_inf_sup, replaced_rows, warn_if_unstable
from .interpolants import Interpolants, Rule, matched
from .mass import Mass, massless_rows
from .projector import Pieces, Projection, Projector
from .residual import least_squares_system
from .sampling import sample
from .transformation import Transformation, arrange
from .trial import TrialSpace


@entrance
def reduce(
    model: Model,
    states: Basis,
    interpolant: Interpolants | None = None,
    *,
    source_interpolant: Interpolant | None = None,
    projection: Projection = "galerkin",
) -> ReducedModel:
    """Project a model onto x = mean + V a, and interpolate its nonlinear terms.

    Args:
        model: The full model, of first or second order.
        states: The basis V of the state.
        interpolant: For the nonlinear terms, of any variant and with any number of points: one for
            their sum, or a list with one for each. A `Quadratic` needs none, and the result of
            `ecsw` can stand in for one. Without any, all m rows are evaluated: the plain Galerkin
            model, which is useful as a reference.
        source_interpolant: Likewise, for the model's `Source`.
        projection: "galerkin" gives VᴴEV a′ = Vᴴ(…) for a model with a mass, and a′ = VᴴW(…) for
            one without. "energy" gives a′ = VᴴWE⁻¹(…), which keeps a model stable whose energy
            xᴴWx does not grow. The two differ only if there is a mass other than W. A sparse mass
            is then factored on the host. "lspg" makes the residual of each implicit step or steady
            state least, which suits shocks. `interpolant` is then that of the residual, and its
            weight gives the norm; it serves all terms and the `Source`. A linear model needs none.

    Examples:
        >>> x = np.linspace(0, 1, 200)[:, None] ** np.arange(4)
        >>> model = wdeim.Model(nonlinear=wdeim.Pointwise(lambda x, mu: -mu[0] * x**2))
        >>> interp = wdeim.deim(wdeim.pod(model.nonlinear_snapshots(x, [1.0])))
        >>> wdeim.reduce(model, wdeim.pod(x, rank=3), interp)
        ReducedModel(rank=3, samples=4, outputs=0)
    """
    require_type(model, "model", Model, "wdeim.Model(...)")
    require_type(states, "states", Basis, "wdeim.pod or wdeim.Basis(modes)")
    require_choice(projection, "projection", get_args(Projection))
    full, size = parts_of(model), states.modes.shape[0]
    if full.common_size() not in (None, size):
        raise ValueError(f"the model has {full.common_size()} unknowns, but states has {size} rows")
    least_squares, massless = projection == "lspg", massless_rows(full, size)
    interpolants = matched(full, size, interpolant, source_interpolant, least_squares)
    trial = TrialSpace(full, states)
    flaws = replaced_rows(full, trial, massless)
    if least_squares:
        (project, transform), mass = least_squares_system(full, trial, interpolant), Mass()
    else:
        project = Projector.of(full, trial, projection)
        flaws += broken_inf_sup(full, project, massless)
        transform, mass = arrange(full, project, massless)
    linear = [
        (f, product(transform.rows, x, transform.columns)) for f, x in project.pieces(full.linear)
    ]
    if mass.is_singular:
        flaws += _singular(full, transform, linear)
    elif projection == "galerkin":
        warn_if_unstable(full, project, linear, transform.mass)
    shared = isinstance(interpolant, Interpolant)
    terms, lift, offsets = _nonlinear_parts(full, project, transform, interpolants, shared)
    forcings, constants = _source_parts(full, project, transform, source_interpolant)
    translates = trial.is_coupled or transform.algebraic > 0
    system = ReducedSystem(
        operator=_operator(linear + transform.linear, offsets + constants, transform, trial),
        lift=lift,
        terms=terms,
        forcings=forcings,
        signals=() if trial.boundary is None else trial.boundary.signals,
        mass=_matrix_sum(transform.mass),
        coordinates=transform.coordinates if translates else None,
        readout=_readout(full, transform, trial),
        closure_weights=None,
        closure=None,
        typical_size=_typical_size(states),
        algebraic=transform.algebraic,
        order=1 if full.damping is None else 2,
        least_squares=least_squares,
        flaws=tuple(flaws),
    )
    return beside_terms(ReducedModel(system), [term.term for term in full.terms])


def beside_terms(rom: ReducedModel, terms: Iterable[object]) -> ReducedModel:
    """A term that is written for one library names it with an example."""
    return in_one_place(rom, *map(example_of, terms))


def _affine_map(
    matrix: Array, transform: Transformation, trial: TrialSpace, has_offset: bool = True
) -> AffineMap:
    """From a matrix on [z; u; 1], or a stack of them."""
    return AffineMap(
        copied(matrix[..., : transform.size]),
        copied(matrix[..., transform.size : -1]) if trial.values else None,
        copied(matrix[..., -1]) if has_offset and trial.origin is not None else None,
    )


def _gathered(pieces: Pieces) -> Pieces:
    """With the matrices that share a theta summed."""
    thetas = list(dict.fromkeys(theta for theta, _ in pieces))
    return [(theta, total([x for other, x in pieces if other == theta])) for theta in thetas]


def _matrix_sum(pieces: Pieces) -> MatrixSum | None:
    pieces = _gathered(pieces)
    matrices, thetas = [x for _, x in pieces], tuple(theta for theta, _ in pieces)
    return MatrixSum(stacked(matrices), thetas) if pieces else None


def _affine_sum(
    pieces: Pieces, rows: int, transform: Transformation, trial: TrialSpace, has_offset: bool
) -> AffineSum:
    zero = like(np.zeros((rows, transform.columns.shape[1])), trial.reference)
    pieces = _gathered([(None, zero), *pieces])
    stack, thetas = stacked([x for _, x in pieces]), tuple(f for f, _ in pieces if f is not None)
    affine = _affine_map(stack[1:, ...], transform, trial) if thetas else None
    return AffineSum(_affine_map(stack[0, ...], transform, trial, has_offset), affine, thetas)


def _operator(
    pieces: Pieces, constants: list[Array], transform: Transformation, trial: TrialSpace
) -> AffineSum:
    has_fixed = any(theta is None for theta, _ in pieces)
    operator = _affine_sum(pieces, transform.rows.shape[0], transform, trial, has_fixed)
    offsets = [product(transform.rows, x[:, None])[:, 0] for x in constants]
    offsets += [] if operator.fixed.offset is None else [operator.fixed.offset]
    return operator._replace(
        fixed=operator.fixed._replace(offset=total(offsets) if offsets else None)
    )


def _readout(full: Parts, transform: Transformation, trial: TrialSpace) -> AffineSum | None:
    pieces = [
        (theta, product(side_by_side([matrix @ x for x in trial.blocks()]), transform.columns))
        for theta, matrix in full.output
    ]
    return _affine_sum(pieces, pieces[0][1].shape[0], transform, trial, True) if pieces else None


def _nonlinear_parts(
    full: Parts,
    project: Projector,
    transform: Transformation,
    interpolants: list[Rule | None],
    shared: bool,
) -> tuple[tuple[ReducedTerm, ...], Array | None, list[Array]]:
    """The terms, their lift, and the constants that centred interpolants add."""
    trial, start = project.trial, 0
    terms: list[ReducedTerm] = []
    lifts, offsets = [], []
    for term, interpolant in zip(full.terms, interpolants, strict=True):
        sampled: SampledTerm
        if term.is_sampled:
            inputs, sampled, lift, shift = sample(term.term, project, interpolant)
            sampled, lift = sampled.numbered(term.suffix), product(transform.rows, lift)
            gather = product(trial.rows(inputs), transform.columns)
            # An interpolant of the sum of the terms has its mean once.
            offsets += (
                [] if shared and any(x.is_sampled for x in full.terms[: len(terms)]) else shift
            )
        else:
            sampled = ProjectedQuadratic(project.quadratic(term.term), term.theta)
            gather, lift = transform.columns, transform.rows
        terms.append(
            ReducedTerm(
                _affine_map(gather, transform, trial), sampled, start, start + lift.shape[1]
            )
        )
        lifts.append(lift)
        start += lift.shape[1]
    return tuple(terms), side_by_side(lifts) if lifts else None, offsets


def _source_parts(
    full: Parts, project: Projector, transform: Transformation, interpolant: Interpolant | None
) -> tuple[tuple[Forcing, ...], list[Array]]:
    """The forcings, and the constant sources in the tested equations."""
    forcings = [
        Forcing(product(transform.rows, project(x)), SampledSource(u)) for u, x in full.inputs if u
    ]
    constants = [project(x)[:, 0] for u, x in full.inputs if u is None]
    if full.source is not None:
        rows, lift, shift = project.interpolated(interpolant)
        coefficients = sampled_rows(full.source.coefficients, rows)
        source = SampledSource(source_function(full.source), coefficients)
        forcings.append(Forcing(product(transform.rows, lift), source))
        constants += shift
    return tuple(forcings), constants


def _singular(full: Parts, transform: Transformation, linear: Pieces) -> list[Flaw]:
    """The kinds of solve that a singular mass rules out."""
    if not transform.algebraic:
        remedy = "eliminate the unknowns that have no mass, or leave them out of the basis"
        return [
            (
                "transient",
                f"mass is singular on the state basis in a way that cannot be integrated; {remedy}",
            )
        ]
    size = transform.rows.shape[0]
    sizes = (
        as_known(total([abs(x[:, :size]) for _, x in linear])) if linear else np.zeros((size, size))
    )
    if sizes is not None and not full.terms:
        last = np.s_[size - transform.algebraic :]
        if not (sizes[last].any(axis=1).all() and sizes[:, last].any(axis=0).all()):
            raise Unsuitable(
                "mass is singular on the state basis, and no equation determines the unknowns that "
                "have no mass; add their equations, or leave them out of the basis"
            )
    return []


def _typical_size(states: Basis) -> float:
    """The norm of a snapshot, rounded so that similar models share their compiled solver."""
    sizes = []
    if states.mean is not None:
        sizes.append(column_norms(basis_form(states), states.mean))
    if states.right_vectors is not None:
        largest = namespace(states.singular_values).max(states.singular_values)
        sizes.append(largest / states.right_vectors.shape[0] ** 0.5)
    size = max((float(small(size)) for size in sizes if not is_traced(size)), default=0.0)
    return size and 16.0 ** math.floor(math.log(size, 16))
