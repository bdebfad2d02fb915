"""Cutting a nonlinear term down to what an interpolant or a quadrature reads of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backend.arrays import like, namespace, small
from .._backend.types import Array
from .._interpolation.interpolant import Interpolant
from .._models.elements import Elements, mesh_of, on_elements
from .._models.terms import NonlinearTerm, require_concrete, sample_term
from .._system.term import SampledTerm
from .algebra import product
from .projector import Projector
from .quadrature import Quadrature


class Sample(NamedTuple):
    """The tested term is lift @ sampled(x[inputs]), plus the constants."""

    inputs: Array
    sampled: SampledTerm
    lift: Array
    constants: list[Array]


def sample(
    term: NonlinearTerm | Elements, project: Projector, rule: Interpolant | Quadrature | None
) -> Sample:
    size = project.trial.free.size
    if not isinstance(term, Elements):
        if isinstance(rule, Quadrature):
            rows = small(rule.indices)
            lift = project.on_rows(rows)
            return Sample(*sample_term(term, rows, size), lift * like(rule.weights, lift), [])
        rows, lift, constants = project.interpolated(rule)
        return Sample(*sample_term(term, rows, size), lift, constants)
    mesh = mesh_of(term)
    mesh.require_fit(size)
    if isinstance(rule, Quadrature) or (rule is None and project.support is None):
        elements = np.arange(len(mesh.cells)) if rule is None else require_concrete(rule.indices)
        inputs, sampled = on_elements(term, elements)
        lift = project.on_rows(inputs)
        lift = lift * like(1.0 * (mesh.cells[elements].T.ravel() >= 0), lift)
        if rule is not None:
            weights = namespace(rule.weights).tile(rule.weights, (sampled.width,))
            lift = lift * like(weights, lift)
        return Sample(inputs, sampled, lift, [])
    assembled = rule is None or rule.basis.modes.shape[0] == size
    rows, lift, constants = project.interpolated(rule, None if assembled else mesh.assembly(size))
    elements, sums = mesh.behind(require_concrete(rows), assembled=assembled)
    return Sample(*on_elements(term, elements), product(lift, sums), constants)
