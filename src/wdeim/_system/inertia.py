"""A parameter-dependent mass, which is inverted for each member. Steady solves do not need it."""

from __future__ import annotations

import copy
from typing import NamedTuple

from .._backend.arrays import is_complex
from .._backend.callbacks import Caller
from .._backend.linalg import identity, invert_each
from .._backend.members import take_members
from .._backend.types import Array, Scalar
from .._solvers.equation import is_singular
from .._solvers.system import Problem, add, real_matrices
from .dynamics import Dynamics, times_all
from .parameters import Names, by_name
from .record import ReducedSystem


class _Inverse(NamedTuple):
    """Each is (B or 1, n, ·)."""

    mass: Array
    # The inverse times the mass's columns for u′, and times those for the start.
    coupling: Array | None
    entry: Array | None


class Inertial:
    """M z′ + N u′ = F(z) as y′ = M⁻¹F(y − M⁻¹N u), which needs no derivative of u."""

    tall_mass = None

    def __init__(self, inner: Dynamics, whole: Array) -> None:
        self._inner, xp = inner, inner.xp
        self.is_linear, self.varies = inner.is_linear, inner.varies
        self.differential_mask, self.typical_size = inner.differential_mask, inner.typical_size
        size, values = whole.shape[1], inner.system.boundary_count
        mass = whole[:, :, :size]
        if self.differential_mask is not None:
            mass = mass + (1 - self.differential_mask) * identity(size, mass)
        inverse = invert_each(mass)
        self.singular_mass = is_singular(xp.abs(inverse), xp.abs(mass))
        inverse = xp.where(self.singular_mass[:, None, None], xp.nan, inverse)
        coupling = inverse @ whole[:, :, size : size + values] if values else None
        entry = inverse @ whole[:, :, size + values :] if whole.shape[2] > size else None
        self._inverse = _Inverse(inverse, coupling, entry)

    def select(self, members: Array) -> Inertial:
        part = copy.copy(self)
        part._inner, part._inverse = take_members((self._inner, self._inverse), members)
        return part

    def rhs(self, t: Scalar, a: Array) -> Array:
        return times_all(self._inverse.mass, self._inner.rhs(t, self._unshifted(t, a)))

    def nonlinear_part(self, t: Scalar, a: Array) -> Array | None:
        return self._solved(self._inner.nonlinear_part(t, self._unshifted(t, a)))

    def sources(self, t: Scalar) -> Array | None:
        shift = self._shift(t)
        linear = None if shift is None else times_all(self._inner.matrices(t), shift)
        return self._solved(add(self._inner.sources(t), linear))

    def given_momentum(self, t: Scalar) -> None:
        return None

    def matrices(self, t: Scalar) -> Array:
        return self._inverse.mass @ self._inner.matrices(t)

    def magnitudes(self, t: Scalar) -> Array:
        return abs(self._inverse.mass) @ self._inner.magnitudes(t)

    def term_sizes(self, t: Scalar, a: Array) -> Array:
        return times_all(abs(self._inverse.mass), self._inner.term_sizes(t, self._unshifted(t, a)))

    def nonlinear_jacobian(self, t: Scalar, a: Array) -> Array | None:
        if (jacobian := self._inner.nonlinear_jacobian(t, self._unshifted(t, a))) is None:
            return None
        inverse = self._inverse.mass
        return (real_matrices(inverse, a.dtype) if is_complex(a) else inverse) @ jacobian

    def outputs(self, a: Array) -> Array | None:
        return self._inner.outputs(a)

    def enter(self, a: Array) -> Array:
        entry = self._inverse.entry
        return add(
            self._inner.enter(a),
            None if entry is None else times_all(entry, self._inner.extended(a)),
        )

    def leave(self, t: Scalar, a: Array) -> tuple[Array, Array | None]:
        return self._inner.leave(t, self._unshifted(t, a))

    def _solved(self, x: Array | None) -> Array | None:
        return None if x is None else times_all(self._inverse.mass, x)

    def _shift(self, t: Scalar) -> Array | None:
        coupling, u = self._inverse.coupling, self._inner.boundary_values(t)
        return None if coupling is None or u is None else -times_all(coupling, u)

    def _unshifted(self, t: Scalar, a: Array) -> Array:
        return add(a, self._shift(t))


class Binder(NamedTuple):
    """Makes the `Problem` of a system at some parameters. Equal binders share compiled programs."""

    names: Names | None
    steady: bool = False

    def __call__(
        self, system: ReducedSystem, mu: Array | None, call: Caller, exact: bool = False
    ) -> Problem:
        dynamics = Dynamics(system, mu, by_name(call, self.names), exact)
        if self.steady or dynamics.mass is None or system.least_squares:
            return dynamics
        return Inertial(dynamics, dynamics.mass)
