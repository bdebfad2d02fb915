"""From the projected equations to the first-order system that is solved.

A second-order model gets its velocities as further unknowns. Algebraic unknowns are moved to the
end. A mass that is constant and well conditioned is inverted here, once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._backend.arrays import like, namespace
from .._backend.types import Array, HostArray
from .._checks import Unsuitable
from .._models.operators import Operator
from .._models.parts import Parts
from .._system.record import Coordinates
from .algebra import product, side_by_side, total
from .mass import Mass, Split, classify
from .projector import Pieces, Projector
from .trial import TrialSpace


class Transformation(NamedTuple):
    """A change of equations and unknowns. The result has N equations in `size` unknowns z, and
    its matrices act on w = [z; u; 1], where u are the Dirichlet values."""

    # The map (N, n) from the projected equations; and that from w to the columns of the trial
    # space.
    rows: Array
    columns: Array
    # Terms on w that the model's own `linear` does not have.
    linear: Pieces
    # On [z′; u′], and then perhaps on [a; 1]; see `ReducedSystem`. Empty for the identity.
    mass: Pieces
    coordinates: Coordinates
    algebraic: int = 0

    @property
    def size(self) -> int:
        return self.coordinates.enter.shape[0]

    def combined(self, rows: Array) -> Transformation:
        """With new equations, which are `rows` @ the present ones."""
        linear, mass = ([(f, product(rows, x)) for f, x in p] for p in (self.linear, self.mass))
        return self._replace(rows=product(rows, self.rows), linear=linear, mass=mass)

    def substituted(self, change: Array) -> Transformation:
        """With new unknowns w′, where w = `change` @ w′. The mass stays as it is."""
        enter, leave = self.coordinates.enter, product(self.coordinates.leave, change)
        return self._replace(
            columns=product(self.columns, change),
            linear=[(theta, product(x, change)) for theta, x in self.linear],
            coordinates=Coordinates(enter, leave),
        )


def arrange(
    full: Parts, project: Projector, massless: HostArray | None
) -> tuple[Transformation, Mass]:
    trial = project.trial
    transform = Transformation(
        trial.fitted(np.eye(trial.count)), trial.change, [], [], trial.coordinates()
    )
    if not full.mass and full.damping is None and trial.boundary is None:
        return transform, Mass()
    terms = full.mass or ((None, None),)
    transform = transform._replace(mass=on_rates(terms, project))
    kind = classify(terms, transform.mass, project, massless)
    if full.damping is not None:
        transform = _doubled(transform, full, project)
    elif kind.split is not None:
        transform = _algebraic_last(transform, kind.split, trial)
    is_constant = all(theta is None for theta, _ in transform.mass)
    foldable = is_constant and kind.is_mild and not (kind.is_singular and full.damping is not None)
    return _inverted(transform, trial) if foldable else transform, kind


def on_rates(terms: Sequence[tuple[Any, Operator | None]], project: Projector) -> Pieces:
    trial, pieces = project.trial, []
    for theta, matrix in terms:
        parts = [product(project.applied(matrix, trial.blocks()), trial.change[:, :-1])]
        parts += [project.applied(matrix, trial.excess())] if trial.is_coupled else []
        pieces.append((theta, side_by_side(parts)))
    return pieces


def _doubled(transform: Transformation, full: Parts, project: Projector) -> Transformation:
    """In the unknowns [z; v]. Where the boundary acts through the mass, M z′ + N u′ = M v, and the
    damping stands beside the mass; so no derivative of u is needed. Otherwise z′ = v."""
    trial, fitted = project.trial, project.trial.fitted
    count, values, rank = trial.count, trial.values, trial.states.rank
    top, bottom = fitted(np.eye(2 * count, count)), fitted(np.eye(2 * count, count, -count))
    # Each pair takes the columns of a matrix to where they act on positions, and on velocities.
    state, start = _spread(fitted, count, values + 1), _spread(fitted, rank, 1)
    rates = _spread(fitted, count, values)
    if trial.is_coupled:
        rates = [fitted(scipy.linalg.block_diag(*pair)) for pair in zip(rates, start, strict=True)]
    velocity = state[1][:count, :]
    mass = [(theta, product(bottom, x, rates[1])) for theta, x in transform.mass]
    damping = on_rates(full.damping or (), project)
    if trial.is_coupled:
        if timed := [theta.name for theta, _ in damping if theta is not None and theta.timed]:
            raise Unsuitable(
                f"{timed[0]} depends on time, which cannot go with Dirichlet values that are not "
                "zero; drop the time, or write the model in first order"
            )
        mass += [(theta, product(top, x, rates[0])) for theta, x in transform.mass]
        mass += [(theta, product(bottom, x, rates[0])) for theta, x in damping]
        linear = [(theta, product(top, x[:, :count], velocity)) for theta, x in transform.mass]
    else:
        mass.append((None, top @ rates[0]))
        linear = [(None, top @ velocity)]
        linear += [(theta, -product(bottom, x, velocity)) for theta, x in damping]
    enter, leave = transform.coordinates.enter, transform.coordinates.leave
    coordinates = Coordinates(
        np.vstack([enter @ x for x in start]), np.vstack([leave @ x for x in state])
    )
    return Transformation(bottom, trial.change @ state[0], linear, mass, coordinates)


def _spread(fitted: Callable[[HostArray], Array], twice: int, once: int) -> list[Array]:
    """Two maps from [x₁; x₂; y], to [x₁; y] and to [x₂; 0]."""
    units = np.eye(2 * twice + once)
    second = np.vstack([units[twice : 2 * twice], 0 * units[2 * twice :]])
    return [fitted(np.delete(units, np.s_[twice : 2 * twice], axis=0)), fitted(second)]


def _algebraic_last(transform: Transformation, split: Split, trial: TrialSpace) -> Transformation:
    def padded(width: int) -> Array:
        return trial.fitted(scipy.linalg.block_diag(split.unknowns, np.eye(width - trial.count)))

    transform = transform.combined(trial.fitted(split.equations)).substituted(
        padded(trial.change.shape[1])
    )
    dynamic = np.arange(trial.count) < trial.count - split.algebraic
    mass = []
    for theta, x in transform.mass:
        # What is left in the algebraic rows and columns is rounding.
        kept = np.outer(dynamic, np.append(dynamic, np.ones(x.shape[1] - trial.count)))
        x = product(x, padded(x.shape[1]))
        mass.append((theta, x * like(kept, x)))
    enter = trial.fitted(np.linalg.solve(split.unknowns, transform.coordinates.enter))
    coordinates = Coordinates(enter, transform.coordinates.leave)
    return transform._replace(mass=mass, coordinates=coordinates, algebraic=split.algebraic)


def _inverted(transform: Transformation, trial: TrialSpace) -> Transformation:
    """In y = z + M⁻¹N u, the equation M z′ + N u′ = F is y′ = M⁻¹F."""
    size, values = transform.rows.shape[0], trial.values
    whole = total([x for _, x in transform.mass])
    algebraic = np.diag(np.arange(size) >= size - transform.algebraic) * 1.0
    inverse = namespace(whole).linalg.inv(whole[:, :size] + like(algebraic, whole))
    transform = transform._replace(mass=[]).combined(inverse)
    if not trial.is_coupled:
        return transform
    shifts, units = inverse @ whole[:, size:], trial.fitted(np.eye(size + values + 1))
    if values:
        shift = product(units[:, :size], shifts[:, :values], units[size:-1, :])
        transform = transform.substituted(total([units, -shift]))
    enter = total([transform.coordinates.enter, shifts[:, values:]])
    return transform._replace(coordinates=Coordinates(enter, transform.coordinates.leave))
