"""The right-hand side of a reduced model for one tile of parameters. States are (n, B)."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend.arrays import copied, filled, is_complex, like, namespace
from .._backend.callbacks import Caller, Role
from .._backend.linalg import accumulate, real, times_each
from .._backend.members import take_along, take_members
from .._backend.types import Array, MaybeArray, Scalar
from .._models.callbacks import UserFunction, scalar_values
from .._models.dirichlet import boundary_values
from .._solvers.system import add, as_real
from .system import ReducedSystem
from .terms import BoundTerm, Setting, dense_jacobian


class _Instant(NamedTuple):
    """What depends on the parameters, and perhaps on the time, but not on the state."""

    thetas: tuple[MaybeArray, ...]
    u: MaybeArray
    # The sources, apart from the forcings.
    constant: MaybeArray


class Dynamics:
    """A reduced model at the parameters mu (d, B), without a mass that it has kept apart.

    It is the `Problem` that the solvers are given.
    """

    unfit = None

    def __init__(
        self, model: ReducedSystem, mu: Array | None, call: Caller, exact: bool = False
    ) -> None:
        self.model, self.mu, self.call, self.exact = model, mu, call, exact
        self.xp, self.typical_size = namespace(model.linear), model._scale
        self.is_linear = not model._terms and model._closure is None
        self.varies = any(theta.timed for theta in model._thetas)
        size, self.dynamic = model.linear.shape[0], None
        if model._algebraic:
            self.dynamic = like(
                1.0 * (np.arange(size)[:, None] < size - model._algebraic), model.linear
            )
        self.mass: MaybeArray = None if model._mass is None else model._mass.total(call, 0.0, mu)
        self._terms = [BoundTerm(x, model.lift, model._scale, exact) for x in model._terms]
        self._product, self._has_linear = model._products()
        self._moves = self.varies or model._boundary_moves
        thetas = tuple(None if f.timed else self._theta(f, 0.0) for f in model._thetas)
        u = None if model._boundary_moves else self._boundary_values(0.0)
        self._lasting = _Instant(thetas, u, None if self._moves else self._constant(thetas, u))

    @property
    def tall_mass(self) -> MaybeArray:
        return self.mass[:, :, : self.model.linear.shape[1]] if self.model._least_squares else None

    def select(self, members: Array) -> Dynamics:
        part = copy.copy(self)
        part.mu = None if self.mu is None else take_along(self.mu, members, 1)
        part._lasting, part.mass = take_members((self._lasting, self.mass), members)
        return part

    def rhs(self, t: Scalar, a: Array) -> Array:
        now = self._at(t)
        at, operands = Setting(t, now.u, self.mu, self.call), [a] if self._has_linear else []
        for theta in now.thetas:
            operands.append(theta * a)
        for term in self._terms:
            operands.append(term.samples(at, a))
        total = self._product(*operands)
        for part in (self._closure(at, a), self._sources(t, now)):
            total = total if part is None else accumulate(total, part)
        return total

    def nonlinear_part(self, t: Scalar, a: Array) -> MaybeArray:
        at = self._setting(t)
        total = self._closure(at, a)
        for term in self._terms:
            total = add(term.lift @ term.samples(at, a), total)
        return (
            total
            if total is None or total.shape == a.shape
            else self.xp.broadcast_to(total, a.shape)
        )

    def sources(self, t: Scalar) -> MaybeArray:
        return self._sources(t, self._at(t))

    def given_momentum(self, t: Scalar) -> MaybeArray:
        if not self.model._boundary_moves:
            return None
        u, mass = self.boundary_values(t), self.mass[:, :, self.model.linear.shape[1] :]
        return times_each(
            mass, self.xp.broadcast_to(u, (u.shape[0], max(u.shape[1], mass.shape[0])))
        )

    def matrices(self, t: Scalar) -> Array:
        return self._affine_sum(t, lambda x: x)

    def magnitudes(self, t: Scalar) -> Array:
        return self._affine_sum(t, self.xp.abs)

    def term_sizes(self, t: Scalar, a: Array) -> Array:
        xp, at = self.xp, self._setting(t)
        total = filled((self.model.linear.shape[0], a.shape[1]), 0.0, real(a))
        for term in self._terms:
            total = total + xp.abs(term.lift) @ xp.abs(term.samples(at, a))
        for part in (self._closure(at, a), self.sources(t)):
            total = total if part is None else total + xp.abs(part)
        return total

    def nonlinear_jacobian(self, t: Scalar, a: Array) -> MaybeArray:
        at, total = self._setting(t), None
        for term in self._terms:
            total = add(total, term.jacobian(at, a))
        if self.model._closure is not None:
            closure = functools.partial(self._closure, at)
            total = add(total, dense_jacobian(closure, a, self.typical_size, self.exact))
        if total is None or not is_complex(a):
            return total
        return as_real(self.xp.astype(total, a.dtype), axis=1)

    def outputs(self, a: Array) -> MaybeArray:
        model = self.model
        offset = None if model._output_offset is None else model._output_offset[:, None]
        return None if model.output is None else add(model.output @ a, offset)

    def enter(self, a: Array) -> Array:
        coordinates = self.model._coordinates
        return a if coordinates is None else coordinates.enter @ self.extended(a)

    def leave(self, t: Scalar, a: Array) -> tuple[Array, MaybeArray]:
        model, outputs = self.model, self.outputs(a)
        whole = self.extended(a, self.boundary_values(t))
        if model._outputs is not None:
            parts = self.xp.matmul(model._outputs.matrices, whole)
            factors = model._outputs.factors(self.call, t, self.mu)
            outputs = outputs + self.xp.sum(factors.T[:, None, :] * parts, axis=0)
        return a if model._coordinates is None else model._coordinates.leave @ whole, outputs

    def boundary_values(self, t: Scalar) -> MaybeArray:
        return self._boundary_values(t) if self._lasting.u is None else self._lasting.u

    def extended(self, a: Array, u: Array | None = None) -> Array:
        """[a; u; 1]."""
        parts = [] if u is None else [self.xp.broadcast_to(u, (u.shape[0], a.shape[1]))]
        return self.xp.concat([a, *parts, self.xp.ones_like(a[:1, :])])

    def _at(self, t: Scalar) -> _Instant:
        if not self._moves:
            return self._lasting
        thetas, u = self._thetas(t), self.boundary_values(t)
        return _Instant(thetas, u, self._constant(thetas, u))

    def _setting(self, t: Scalar) -> Setting:
        return Setting(t, self.boundary_values(t), self.mu, self.call)

    def _theta(self, theta: UserFunction, t: Scalar) -> Array:
        return scalar_values(theta, self.call, t, self.mu, self.model.linear)

    def _thetas(self, t: Scalar) -> tuple[Array, ...]:
        pairs = zip(self.model._thetas, self._lasting.thetas, strict=True)
        return tuple(self._theta(f, t) if value is None else value for f, value in pairs)

    def _boundary_values(self, t: Scalar) -> MaybeArray:
        signals, reference = self.model._signals, self.model.linear
        return boundary_values(signals, self.call, t, self.mu, reference) if signals else None

    def _constant(self, thetas: tuple[MaybeArray, ...], u: Array | None) -> MaybeArray:
        model = self.model
        total = None if model.offset is None else model.offset[:, None]
        if u is not None:
            total = add(total, model._boundary[0, ...] @ u)
        for q, theta in enumerate(thetas):
            if model._affine_offsets is not None:
                total = add(total, model._affine_offsets[q, :, None] * theta)
            if u is not None:
                total = add(total, (model._boundary[q + 1, ...] @ u) * theta)
        return total

    def _sources(self, t: Scalar, now: _Instant) -> MaybeArray:
        total = now.constant
        for forcing in self.model._forcings:
            total = add(total, forcing.evaluate(t, self.mu, self.call))
        return total

    def _affine_sum(self, t: Scalar, of: Callable[[Array], Array]) -> Array:
        xp, model, thetas = self.xp, self.model, self._thetas(t)
        if not thetas:
            return of(model.linear)[None, ...]
        factors = xp.stack(xp.broadcast_arrays(xp.ones_like(thetas[0]), *thetas), axis=1)
        terms = xp.reshape(
            xp.concat([model.linear[None, ...], model.affine]), (factors.shape[1], -1)
        )
        return xp.reshape(of(factors) @ of(terms), (-1, *model.linear.shape))

    def _closure(self, at: Setting, z: Array) -> MaybeArray:
        """It sees the coefficients, and is added to their derivative."""
        model, coordinates = self.model, self.model._coordinates
        if model._closure is None:
            return None
        a = copied(z) if coordinates is None else coordinates.leave @ self.extended(z, at.u)
        arguments = (
            (at.t, Role.TIME),
            (a, Role.STATE),
            (self.mu, Role.PARAMETERS),
            (model.closure_weights, Role.SHARED),
        )
        values = self.call("closure", model._closure, arguments, z)
        if values.shape[:-1] != a.shape[:-1]:
            raise ValueError(
                f"the closure returned shape {values.shape[:-1]}, but must return ({a.shape[0]},)"
            )
        values = values if coordinates is None else coordinates.enter[:, :-1] @ values
        values = values if self.dynamic is None else self.dynamic * values
        if self.mass is None:
            return values
        return times_each(self.mass[:, :, : z.shape[0]], self.xp.broadcast_to(values, z.shape))
