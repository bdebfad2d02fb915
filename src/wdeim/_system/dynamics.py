"""The reduced equations at the parameters of one tile, as the array solvers take them."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._backend.arrays import copied, filled, is_complex, like, namespace
from .._backend.autodiff import multiplier
from .._backend.callbacks import Caller, Role
from .._backend.libraries import library_of
from .._backend.linalg import accumulate, real, times_each
from .._backend.members import take_along, take_members
from .._backend.types import Array, Scalar
from .._solvers.system import add, as_real
from .affine import weighted_sum
from .functions import UserFunction, scalar_values
from .inputs import boundary_values
from .jacobians import dense_jacobian
from .record import ReducedSystem
from .term import BoundTerm, Setting


class _Constants(NamedTuple):
    """What is computed once for each member. An entry is None if it is absent, or depends on
    time."""

    thetas: tuple[Array | None, ...]
    u: Array | None
    # The sources, apart from the forcings.
    given: Array | None


class Dynamics:
    """A `Problem` at the parameters mu (d, B). States are (n, B).

    A mass that has not been inverted into the operators is left to `Inertial`, or to least squares.
    """

    singular_mass = None

    def __init__(
        self, system: ReducedSystem, mu: Array | None, call: Caller, exact: bool = False
    ) -> None:
        self.system, self.mu, self.call, self.exact = system, mu, call, exact
        self.xp, self.typical_size = namespace(system.linear), system.typical_size
        self.is_linear = not system.terms and system.closure is None
        thetas, size = system.operator.thetas, system.linear.shape[0]
        self.varies, self.differential_mask = any(theta.timed for theta in thetas), None
        if system.algebraic:
            mask = np.arange(size)[:, None] < size - system.algebraic
            self.differential_mask = like(1.0 * mask, system.linear)
        self.mass = None if system.mass is None else system.mass.total(call, 0.0, mu)
        self._terms = [BoundTerm(*pair, system.typical_size, exact) for pair in system.lifted_terms]
        # If every term has a theta, the fixed matrix is zero. That is tested only on the host,
        # where it needs no wait for a device.
        self._has_fixed = not (
            thetas and library_of(system.linear).on_host and not system.linear.any()
        )
        matrices = system.operator.matrices[0 if self._has_fixed else 1 :]
        self._product = multiplier(*matrices, *(term.lift for term in self._terms))

        self._moves = self.varies or system.boundary_moves
        own = tuple(None if theta.timed else self._theta(theta, 0.0) for theta in thetas)
        self._constants = _Constants(own, None, None)
        u = None if system.boundary_moves else self.boundary_values(0.0)
        given = None if self._moves else system.operator.given(self._thetas(0.0), u)
        self._constants = _Constants(own, u, given)

    @property
    def tall_mass(self) -> Array | None:
        if self.mass is None or not self.system.least_squares:
            return None
        return self.mass[:, :, : self.system.linear.shape[1]]

    def select(self, members: Array) -> Dynamics:
        part = copy.copy(self)
        part.mu = None if self.mu is None else take_along(self.mu, members, 1)
        part._constants, part.mass = take_members((self._constants, self.mass), members)
        return part

    def rhs(self, t: Scalar, a: Array) -> Array:
        at, thetas, operands = self._setting(t), self._thetas(t), [a] if self._has_fixed else []
        for theta in thetas:
            operands.append(theta * a)
        for term in self._terms:
            operands.append(term.samples(at, a))
        total = self._product(*operands)
        for part in (self._closure(at, a), self._sources(at, thetas)):
            total = total if part is None else accumulate(total, part)
        return total

    def nonlinear_part(self, t: Scalar, a: Array) -> Array | None:
        at = self._setting(t)
        total = self._closure(at, a)
        for term in self._terms:
            total = add(term.lift @ term.samples(at, a), total)
        if total is None or total.shape == a.shape:
            return total
        return self.xp.broadcast_to(total, a.shape)

    def sources(self, t: Scalar) -> Array | None:
        return self._sources(self._setting(t), self._thetas(t))

    def given_momentum(self, t: Scalar) -> Array | None:
        u = self.boundary_values(t) if self.system.boundary_moves else None
        if u is None or self.mass is None:
            return None
        return times_all(self.mass[:, :, self.system.linear.shape[1] :], u)

    def matrices(self, t: Scalar) -> Array:
        return self._operator(t, lambda x: x)

    def magnitudes(self, t: Scalar) -> Array:
        return self._operator(t, self.xp.abs)

    def term_sizes(self, t: Scalar, a: Array) -> Array:
        xp, at = self.xp, self._setting(t)
        total = filled((self.system.linear.shape[0], a.shape[1]), 0.0, real(a))
        for term in self._terms:
            total = total + xp.abs(term.lift) @ xp.abs(term.samples(at, a))
        for part in (self._closure(at, a), self.sources(t)):
            total = total if part is None else total + xp.abs(part)
        return total

    def nonlinear_jacobian(self, t: Scalar, a: Array) -> Array | None:
        at, total = self._setting(t), None
        for term in self._terms:
            total = add(term.sampled.jacobian(term, at, a), total)
        if (function := self.system.closure) is not None:
            closure = functools.partial(self._closed, function, at)
            total = add(dense_jacobian(closure, a, self.typical_size, self.exact), total)
        if total is None or not is_complex(a):
            return total
        return as_real(self.xp.astype(total, a.dtype), axis=1)

    def outputs(self, a: Array) -> Array | None:
        return None if self.system.readout is None else self.system.readout.apply((), a, None)

    def enter(self, a: Array) -> Array:
        coordinates = self.system.coordinates
        return a if coordinates is None else coordinates.enter @ self.extended(a)

    def leave(self, t: Scalar, a: Array) -> tuple[Array, Array | None]:
        u, readout = self.boundary_values(t), self.system.readout
        if readout is None:
            return self._coefficients(a, u), None
        thetas = [self._theta(theta, t) for theta in readout.thetas]
        return self._coefficients(a, u), readout.apply(thetas, a, u)

    def boundary_values(self, t: Scalar) -> Array | None:
        if self._constants.u is not None or not self.system.signals:
            return self._constants.u
        return boundary_values(self.system.signals, self.call, t, self.mu, self.system.linear)

    def extended(self, a: Array, u: Array | None = None) -> Array:
        """[a; u; 1]."""
        parts = [] if u is None else [self.xp.broadcast_to(u, (u.shape[0], a.shape[1]))]
        return self.xp.concat([a, *parts, self.xp.ones_like(a[:1, :])])

    def _coefficients(self, z: Array, u: Array | None) -> Array:
        coordinates = self.system.coordinates
        return z if coordinates is None else coordinates.leave @ self.extended(z, u)

    def _setting(self, t: Scalar) -> Setting:
        u = self.boundary_values(t) if self.system.signals else None
        return Setting(t, u, self.mu, self.call)

    def _theta(self, theta: UserFunction, t: Scalar) -> Array:
        return scalar_values(theta, self.call, t, self.mu, self.system.linear)

    def _thetas(self, t: Scalar) -> Sequence[Array]:
        if not self.varies:
            return self._constants.thetas  # type: ignore[return-value]
        pairs = zip(self.system.operator.thetas, self._constants.thetas, strict=True)
        return [self._theta(theta, t) if value is None else value for theta, value in pairs]

    def _sources(self, at: Setting, thetas: Sequence[Array]) -> Array | None:
        total = self.system.operator.given(thetas, at.u) if self._moves else self._constants.given
        for forcing in self.system.forcings:
            total = add(forcing.evaluate(at.t, self.mu, self.call), total)
        return total

    def _operator(self, t: Scalar, of: Callable[[Array], Array]) -> Array:
        """Σ of(θ_q) of(A_q), with the fixed matrix among the A_q."""
        xp, operator, thetas = self.xp, self.system.operator, self._thetas(t)
        if operator.affine is None:
            return of(operator.fixed.matrix)[None, ...]
        factors = xp.stack(xp.broadcast_arrays(xp.ones_like(thetas[0]), *thetas), axis=1)
        matrices = xp.concat([operator.fixed.matrix[None, ...], operator.affine.matrix])
        return weighted_sum(of(factors), of(matrices))

    def _closure(self, at: Setting, z: Array) -> Array | None:
        return None if self.system.closure is None else self._closed(self.system.closure, at, z)

    def _closed(self, closure: Callable[..., object], at: Setting, z: Array) -> Array:
        """The closure sees the coefficients, and is added to their derivative."""
        a, coordinates = copied(self._coefficients(z, at.u)), self.system.coordinates
        arguments = (
            (at.t, Role.TIME),
            (a, Role.STATE),
            (self.mu, Role.PARAMETERS),
            (self.system.closure_weights, Role.SHARED),
        )
        values = self.call("closure", closure, arguments, z)
        if values.shape[:-1] != a.shape[:-1]:
            raise ValueError(
                f"the closure returned shape {values.shape[:-1]}, but must return ({a.shape[0]},)"
            )
        values = values if coordinates is None else coordinates.enter[:, :-1] @ values
        values = values if self.differential_mask is None else self.differential_mask * values
        if self.mass is None:
            return values
        return times_each(self.mass[:, :, : z.shape[0]], self.xp.broadcast_to(values, z.shape))


def times_all(matrices: Array, x: Array) -> Array:
    """`times_each`, for an x that may be the same for all members."""
    batch = max(matrices.shape[0], x.shape[1])
    return times_each(matrices, namespace(x).broadcast_to(x, (x.shape[0], batch)))
