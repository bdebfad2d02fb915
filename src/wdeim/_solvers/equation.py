"""The equation of an implicit stage or a steady state, its inverse Jacobian, and its rounding."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._backend.arrays import Array, eps, namespace
from .._backend.linalg import identity, invert_each, largest_entries, times_each
from .system import System, add

# A computed residual is uncertain by this many eps times the sizes of its terms.
_ROUNDINGS = 8
# A matrix counts as singular if changes of its terms by this many eps can make it so.
_SINGULAR_WITHIN = 20


class Equation(NamedTuple):
    """inertia·(z − known) = step·rhs(t, z), for a real system. An inertia of None is 1."""

    system: System
    t: Any
    known: Array
    step: Any
    inertia: Array = None

    def residual(self, z: Array) -> Array:
        change = z - self.known
        change = change if self.inertia is None else self.inertia * change
        return change - self.step * self.system.rhs(self.t, z)


class Linearization(NamedTuple):
    """An equation near a point, for each member."""

    inverse: Array  # of its Jacobian, (B, k, k)
    singular: Array
    # The sum of the magnitudes of the terms in each row, (k, B).
    terms: Array
    # How far each unknown moves if all those terms change by their own size. For an unknown that
    # is not coupled to larger ones this is about its own size, whatever the sizes of other fields.
    reach: Array
    # The size of the point.
    size: Array


def linearize(equation: Equation, z: Array) -> Linearization:
    system, t, known, step, inertia = equation
    xp = namespace(z)
    inverse, singular, magnitudes = invert_shifted(
        system, step, inertia, system.nonlinear_jacobian(t, z), z.shape[1]
    )
    terms = times_each(magnitudes, xp.abs(z)) + step * system.term_sizes(t, z)
    terms = terms + (xp.abs(known) if inertia is None else inertia * xp.abs(known))
    reach = times_each(xp.abs(inverse), terms)
    return Linearization(inverse, singular, terms, reach, largest_entries(z))


def invert_shifted(
    system: System, step: Any, inertia: Array = None, jacobian: Array = None, batch: int = 0
) -> tuple[Array, Array, Array]:
    """(inertia·I − step·(A + jacobian))⁻¹, whether it is singular, and the sizes of its terms.

    Without `batch`, a matrix that is the same for all members is inverted once.
    """
    matrices = add(system.matrices(), jacobian)
    xp, step = namespace(matrices), _per_matrix(step)
    shift = identity(matrices.shape[-1], matrices)
    shift = shift if inertia is None else _per_matrix(inertia) * shift
    shifted = shift - step * matrices
    magnitudes = xp.abs(shifted) + step * system.magnitudes()
    if batch:
        shifted = xp.broadcast_to(shifted, (batch, *shifted.shape[1:]))
    inverse = invert_each(shifted)
    # Near a singularity this trace is the reciprocal of the distance to it, entry by entry.
    # Unlike a condition number, it does not depend on the units of equations or unknowns.
    nearness = xp.sum(xp.abs(inverse).mT * magnitudes, axis=(1, 2))
    return inverse, ~(_SINGULAR_WITHIN * eps(inverse) * nearness < 1), magnitudes


def rounding(sizes: Array) -> Array:
    """The uncertainty of a sum whose terms have these sizes in total."""
    return (_ROUNDINGS * eps(sizes)) * sizes


def scales(z: Array, reach: Array) -> Array:
    """What each unknown is measured against: itself, or the larger ones that it is coupled to."""
    xp = namespace(z)
    return xp.maximum(xp.abs(z), xp.minimum(reach, largest_entries(z)))


def _per_matrix(x: Any) -> Any:
    return x[:, None, None] if getattr(x, "ndim", 0) else x
