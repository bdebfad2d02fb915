"""Galerkin projection of a full model."""

from __future__ import annotations

import math

import numpy as np

from .._backend.arrays import common, eps, is_traced, known, leader, like, namespace, small
from .._backend.entrance import entrance
from .._backend.identity import ByIdentity
from .._backend.linalg import conj
from .._backend.records import arrays_in, map_arrays
from .._backend.rows import inner, take_rows
from .._backend.types import Array
from .._checks import as_indices, require_type
from .._interpolation.interpolant import Interpolant, functionals_of, sampled_mean
from .._models.model import Model, Parts, parts_of
from .._models.sampled import Forcing, SampledFunction, SampledStencil, SampledTerm
from .._models.terms import NonlinearTerm, Pointwise, Stencil, example_of, sampled_rows
from .._pod.basis import Basis, basis_form
from .._weights.weight import column_norms
from .reduced import ReducedModel


@entrance
def reduce(
    model: Model,
    states: Basis,
    interpolant: Interpolant | None = None,
    *,
    source_interpolant: Interpolant | None = None,
) -> ReducedModel:
    """Project a model onto x = mean + V a, and interpolate its nonlinear term.

    With a mass matrix the reduced equation is VᴴEV a′ = Vᴴ(…); without one, a′ = VᴴW(…). The two
    agree if W = E.

    Args:
        model: The full model.
        states: The basis V of the state.
        interpolant: For the nonlinear term, of any variant and with any number of points. Without
            it, all m rows are evaluated: the plain Galerkin model, which is useful as a reference.
        source_interpolant: Likewise, for the model's `Source`.

    Examples:
        >>> x = np.linspace(0, 1, 200)[:, None] ** np.arange(4)
        >>> model = wdeim.Model(nonlinear=wdeim.Pointwise(lambda x, mu: -mu[0] * x**2))
        >>> interp = wdeim.deim(wdeim.pod(model.nonlinear_snapshots(x, [1.0])))
        >>> wdeim.reduce(model, wdeim.pod(x, rank=3), interp)
        ReducedModel(rank=3, samples=4, outputs=0)
    """
    require_type(model, "model", Model, "wdeim.Model(...)")
    require_type(states, "states", Basis, "wdeim.pod or wdeim.Basis(modes)")
    full = parts_of(model)
    _check_parts(full, states, interpolant, source_interpolant)
    project = _Projector(full, states)
    modes, mean = states.modes, states.mean
    linear = like(np.zeros((states.rank, states.rank)), project.reference)
    offsets: list[Array] = []
    affine: list[Array] = []
    affine_offsets: list[Array] = []
    forcings: list[Forcing] = []
    for theta, matrix in full.linear:
        reduced = project(matrix @ modes)
        shift = [] if mean is None else [project(matrix @ mean[:, None])[:, 0]]
        if theta is None:
            linear, offsets = _sum([linear, reduced]), offsets + shift
        else:
            affine, affine_offsets = [*affine, reduced], affine_offsets + shift
    for u, columns in full.inputs:
        if u is None:
            offsets.append(project(columns)[:, 0])
        else:
            forcings.append(Forcing(project(columns), (), ByIdentity(u), f"u[{len(forcings)}]"))
    if full.source is not None:
        rows, lift, shift = project.interpolated(source_interpolant)
        coefficients = sampled_rows(full.source.coefficients, rows)
        forcings.append(Forcing(lift, coefficients, ByIdentity(full.source.function), "source"))
        offsets += shift
    gather = origin = sampled = term_lift = None
    if full.nonlinear is not None:
        rows, term_lift, shift = project.interpolated(interpolant)
        inputs, sampled = sample_term(full.nonlinear, rows, modes.shape[0])
        gather = take_rows(modes, inputs)
        origin = None if mean is None else take_rows(mean, inputs)
        offsets += shift
    output = full.output
    rom = ReducedModel(
        linear=linear,
        offset=_sum(offsets) if offsets else None,
        affine=_stack(affine),
        lift=term_lift,
        output=output and output @ modes,
        closure_weights=None,
        _affine_offsets=_stack(affine_offsets),
        _gather=gather,
        _origin=origin,
        _output_offset=None if output is None or mean is None else (output @ mean[:, None])[:, 0],
        _sampled=sampled,
        _forcings=tuple(forcings),
        _thetas=tuple(ByIdentity(theta) for theta, _ in full.linear if theta is not None),
        _closure=None,
        _scale=_typical_size(states),
    )
    return beside_term(rom, full.nonlinear)


def beside_term(rom: ReducedModel, term: object) -> ReducedModel:
    """Put all arrays in one place. A term written for one library names it with an example."""
    reference = leader(example_of(term), *arrays_in(rom))
    return map_arrays(lambda x: like(x, reference), rom)


def sample_term(term: NonlinearTerm, rows: Array, size: int | None) -> tuple[Array, SampledTerm]:
    """Restrict a nonlinear term, and check what a user's own one returns."""
    if isinstance(term, Pointwise | Stencil):
        return term.restrict(rows)
    if is_traced(rows):
        raise TypeError(
            "this nonlinear term needs concrete rows; call deim and reduce outside jax.jit, "
            "or use Pointwise or Stencil"
        )
    inputs, function = term.restrict(np.array(rows))
    inputs = as_indices(inputs, "the inputs that restrict returned", size or np.iinfo(np.int64).max)
    if isinstance(function, SampledStencil):
        return inputs, function
    return inputs, SampledFunction(
        ByIdentity(function), *(tuple(x.tolist()) for x in (rows, inputs))
    )


class _Projector:
    """Takes terms of the full equation to terms of a′ = …."""

    def __init__(self, full: Parts, states: Basis) -> None:
        modes = states.modes
        self.reference = take_rows(modes, np.arange(1))
        self._tests = modes if full.mass is not None else basis_form(states).apply(modes)
        self._mass = None
        if full.mass is not None:
            self._mass = self(full.mass @ modes)
            mass = small(self._mass)
            values = namespace(mass).linalg.svd(mass, compute_uv=False)
            if known(values[-1] <= eps(mass) * values[0]):
                raise ValueError(
                    "mass is singular on the state basis, so the reduced model is no ODE; "
                    "eliminate the algebraic unknowns first"
                )

    def __call__(self, columns: Array) -> Array:
        reference = leader(self._tests, columns)
        return self._solve_mass(inner(like(self._tests, reference), like(columns, reference)))

    def interpolated(self, interpolant: Interpolant | None) -> tuple[Array, Array, list[Array]]:
        """The rows to sample, the map from the samples, and what the basis's mean adds."""
        if interpolant is None:
            size = self._tests.shape[0]
            return (
                np.arange(size),
                self._solve_mass(conj(take_rows(self._tests, np.arange(size))).T),
                [],
            )
        projected = self(interpolant.basis.modes)
        (rows, solver), mean = functionals_of(interpolant), interpolant.basis.mean
        lift = projected @ like(solver, projected)
        if mean is None:
            return rows, lift, []
        return (
            rows,
            lift,
            [self(mean[:, None])[:, 0] - lift @ like(sampled_mean(interpolant), lift)],
        )

    def _solve_mass(self, columns: Array) -> Array:
        if self._mass is None:
            return columns
        mass, columns = common(self._mass, columns)
        return namespace(columns).linalg.solve(mass, columns)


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


def _sum(arrays: list[Array]) -> Array:
    first, *others = common(*arrays)
    return sum(others, start=first)


def _stack(arrays: list[Array]) -> Array | None:
    return namespace(*arrays).stack(common(*arrays)) if arrays else None


def _check_parts(
    full: Parts, states: Basis, nonlinear: Interpolant | None, source: Interpolant | None
) -> None:
    size = states.modes.shape[0]
    if full.common_size() not in (None, size):
        raise ValueError(f"the model has {full.common_size()} unknowns, but states has {size} rows")
    parts = (
        ("interpolant", nonlinear, "nonlinear term", full.nonlinear),
        ("source_interpolant", source, "Source", full.source),
    )
    for name, interpolant, part, term in parts:
        if interpolant is not None:
            require_type(interpolant, name, Interpolant, "wdeim.deim(basis)")
            if term is None:
                raise ValueError(
                    f"{name} was given, but the model has no {part}; the interpolant of a "
                    "nonlinear term is the third argument, that of a Source is source_interpolant="
                )
            if interpolant.basis.modes.shape[0] != size:
                raise ValueError(
                    f"{name} has {interpolant.basis.modes.shape[0]} rows, but states has {size}"
                )
    for name, interpolant, part, term in parts:
        if term is not None and interpolant is None and (nonlinear or source):
            raise ValueError(
                f"the model's {part} would be evaluated on all {size} rows; pass {name} too, or "
                "neither interpolant for the plain Galerkin model"
            )
