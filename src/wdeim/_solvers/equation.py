"""The equation of an implicit stage or a steady state, its inverse Jacobian, and its rounding."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._backend.arrays import eps, namespace
from .._backend.linalg import identity, invert_each, largest_entries, times_each
from .._backend.members import when_any
from .._backend.types import Array, Scalar
from .system import System, add

# A computed residual is uncertain by this many eps times the sizes of its terms.
_ROUNDINGS = 8
# A matrix counts as singular if changes of its terms by this many eps can make it so.
_SINGULAR_WITHIN = 20
# `is_near_root` evaluates the residual this many updates away, and at least the allowed error.
_PROBE_DISTANCE = 100.0


class Equation(NamedTuple):
    """inertia·D(z − known) = step·rhs(t, z), for a real system. An inertia of None is 1."""

    system: System
    t: Scalar
    known: Array
    step: Scalar
    inertia: Array | None = None

    def weights(self) -> Array | None:
        """The diagonal of inertia·D, (k or 1, B or 1); None for ones."""
        inertia, differential_mask = self.inertia, self.system.differential_mask
        if inertia is None:
            return differential_mask
        return inertia[None, :] if differential_mask is None else differential_mask * inertia

    def residual(self, z: Array) -> Array:
        residual, weights = self.system.rhs(self.t, z), self.weights()
        residual *= -self.step
        residual += z - self.known if weights is None else weights * (z - self.known)
        return residual


class Linearization(NamedTuple):
    """An equation near a point, for each member."""

    inverse: Array  # of its Jacobian, (B, k, k)
    # The rest is None unless it was `judged`.
    singular: Array | None = None
    # The sum of the magnitudes of the terms in each row, (k, B).
    terms: Array | None = None
    # A componentwise condition number: how far each unknown moves if all those terms change by
    # their own size. For an unknown that is not coupled to larger ones this is about its own size,
    # whatever the sizes of other fields.
    reach: Array | None = None
    # The same without the nonlinear terms, which may be far smaller at the next point.
    lasting_reach: Array | None = None
    # The size of the point.
    size: Array | None = None


def linearize(equation: Equation, z: Array, *, judged: bool = True) -> Linearization:
    """The linearization at z. Error control needs only the inverse, and so does not ask for it
    to be `judged`: a poor one just costs it a step."""
    (system, t, known, step, _), inertia = equation, equation.weights()
    xp, matrices = namespace(z), add(system.nonlinear_jacobian(t, z), system.matrices(t))
    shifted = _shifted(xp.broadcast_to(matrices, (z.shape[1], *matrices.shape[1:])), step, inertia)
    inverse = invert_each(shifted)
    if not judged:
        return Linearization(inverse)
    sizes, own, linear = xp.abs(inverse), xp.abs(shifted), _per_matrix(step) * system.magnitudes(t)
    lasting = times_each(linear, xp.abs(z)) + (1.0 if inertia is None else inertia) * xp.abs(known)
    terms = lasting + times_each(own, xp.abs(z)) + step * system.term_sizes(t, z)
    reaches = times_each(sizes, terms), times_each(sizes, lasting)
    return Linearization(
        inverse, is_singular(sizes, own + linear), terms, *reaches, largest_entries(z)
    )


def is_near_root(
    equation: Equation,
    z: Array,
    residual: Array,
    slack: Array,
    update: Array,
    size: Array,
    asked: Array,
    *,
    probed: Array,
    wait: bool,
) -> Array:
    """Which of the members `asked` have a root close to z, if the update is `size` allowed
    errors.

    A small update proves nothing if the Jacobian is far too large, as when a contact has opened. So
    in each row the residual must be within `slack`, or else be seen to change sign and go on as the
    Jacobian predicts. Rounding can leave a large residual, but it cannot hide that trend. The
    second test costs an evaluation, and so is made only for the members to be `probed`.
    """
    xp, small = namespace(z), namespace(z).abs(residual) <= slack
    settled = xp.all(small, axis=0)

    def probe() -> Array:
        far = xp.where((size > 0) & (size * _PROBE_DISTANCE < 1), 1 / size, _PROBE_DISTANCE)
        miss = equation.residual(z - far * update) + (far - 1) * residual
        trend = small | (2 * xp.abs(miss) <= far * xp.abs(residual))
        return settled | (probed & xp.all(trend, axis=0))

    return asked & when_any(asked & probed & ~settled, probe, settled, wait=wait)


def invert_shifted(
    system: System, t: Scalar, step: Scalar, weights: Array | None = None
) -> tuple[Array, Array]:
    """(diag(weights) − step·A)⁻¹ and whether it is singular; just one, if A is the same for all."""
    shifted = _shifted(system.matrices(t), step, weights)
    xp, inverse = namespace(shifted), invert_each(shifted)
    magnitudes = xp.abs(shifted) + _per_matrix(step) * system.magnitudes(t)
    return inverse, is_singular(xp.abs(inverse), magnitudes)


def _shifted(matrices: Array, step: Scalar, weights: Array | None) -> Array:
    shifted, shift = -_per_matrix(step) * matrices, identity(matrices.shape[-1], matrices)
    if weights is not None:
        return shifted + weights.T[:, :, None] * shift
    shifted += shift
    return shifted


def is_singular(inverse_sizes: Array, magnitudes: Array) -> Array:
    # Near a singularity this trace is the reciprocal of the distance to it, entry by entry.
    # Unlike a condition number, it does not depend on the units of equations or unknowns.
    nearness = namespace(magnitudes).sum(inverse_sizes.mT * magnitudes, axis=(1, 2))
    return ~(_SINGULAR_WITHIN * eps(magnitudes) * nearness < 1)


def rounding(sizes: Array) -> Array:
    """The uncertainty of a sum whose terms have these sizes in total."""
    return (_ROUNDINGS * eps(sizes)) * sizes


def scales(z: Array, reach: Array) -> Array:
    """The scale of each unknown: its own size, or that of the larger ones that it is coupled to."""
    xp = namespace(z)
    return xp.maximum(xp.abs(z), xp.minimum(reach, largest_entries(z)))


def _per_matrix(x: Any) -> Scalar:
    return x[:, None, None] if getattr(x, "ndim", 0) else x
