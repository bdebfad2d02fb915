"""The right-hand side of a reduced model for one tile of parameters. States are (k, B)."""

from __future__ import annotations

from typing import Any

from .._backend.arrays import Array, namespace
from .._backend.autodiff import batched_jacobian, multiplier
from .._backend.callbacks import Batcher, Role
from .._backend.control import is_compiled
from .._backend.linalg import identity
from .._backend.records import Record, static
from .._models.sampled import Forcing, SampledStencil, SampledTerm
from .._solvers.newton import as_real, from_real, real_matrices


class ReducedSystem(Record):
    """a′ = linear a + offset + Σ θ_q (affine_q a + affine_offsets_q) + lift f(gather a + origin)
    + forcings + closure, and y = output a + output_offset. Absent parts are None."""

    linear: Array
    offset: Array
    affine: Array
    lift: Array
    output: Array
    closure_weights: Any
    _affine_offsets: Array
    _gather: Array
    _origin: Array
    _output_offset: Array
    _sampled: SampledTerm | None
    _forcings: tuple[Forcing, ...]
    _thetas: tuple[Any, ...] = static()
    _closure: Any = static()
    # The typical size of a, or 0 if unknown. Near a = 0, it tells Newton what is negligible.
    _scale: float = static()


class Dynamics:
    def __init__(self, system: ReducedSystem, mu: Array, batcher: Batcher) -> None:
        self.system, self.mu, self.batcher = system, mu, batcher
        self.xp = namespace(system.linear)
        self.thetas = [self._theta(q, theta) for q, theta in enumerate(system._thetas)]
        self.constant = None if system.offset is None else system.offset[:, None]
        if system._affine_offsets is not None:
            for q, theta in enumerate(self.thetas):
                self.constant = _add(self.constant, system._affine_offsets[q, :, None] * theta)
        # One wide product is faster than two narrow ones and a sum.
        parts = [x for x in (system.linear, system.lift) if x is not None]
        self._linear_and_lift = multiplier(self.xp.concat(parts, axis=1))
        self._gather = None if system._gather is None else multiplier(system._gather)
        self._affine = [multiplier(system.affine[q, ...]) for q in range(len(self.thetas))]

    def rhs(self, t: Any, a: Array) -> Array:
        samples = self._samples(self._gather, a, self.mu)
        total = self._linear_and_lift(a if samples is None else self.xp.concat([a, samples]))
        for theta, affine in zip(self.thetas, self._affine, strict=True):
            total = total + theta * affine(a)
        return _add(total, self._additions(t, a))

    def explicit_part(self, t: Any, a: Array) -> Array:
        """Everything but A(μ) a; None if there is nothing else."""
        return _add(self._nonlinear(a, self.mu), self._additions(t, a))

    def matrices(self) -> Array:
        """A(μ) as (B, k, k), or (1, k, k) if it is the same for all."""
        total = self.system.linear[None, ...]
        for q, theta in enumerate(self.thetas):
            total = total + theta[:, None, None] * self.system.affine[q, ...]
        return total

    def jacobian(self, t: Any, a: Array) -> Array:
        """The derivative of `as_real(rhs)` with respect to `as_real(a)`, (B, n, n)."""
        xp, sampled = self.xp, self.system._sampled
        given = isinstance(sampled, SampledStencil) and sampled.derivative and not is_compiled(a)
        total = real_matrices(self.matrices() + (self._given_jacobian(a) if given else 0), a)

        def differentiated(columns: Array, copies: int) -> Array:
            states = from_real(columns, a)
            mu = self.mu if self.mu is None or copies == 1 else xp.tile(self.mu, (1, copies))
            values = _add(
                None if given else self._nonlinear(states, mu), self._closure(t, states, mu)
            )
            return as_real(xp.zeros_like(states) + values)

        if self.system._closure is not None or (sampled is not None and not given):
            total = total + batched_jacobian(differentiated, as_real(a), self.system._scale)
        return xp.broadcast_to(total, (a.shape[1], *total.shape[1:]))

    def shifted_jacobian(self, t: Any, a: Array, step: Any) -> Array:
        """I − step·J."""
        jacobian = self.jacobian(t, a)
        return identity(jacobian.shape[-1], jacobian) - step * jacobian

    def outputs(self, a: Array) -> Array:
        system = self.system
        offset = None if system._output_offset is None else system._output_offset[:, None]
        return None if system.output is None else _add(system.output @ a, offset)

    def _theta(self, q: int, theta: Any) -> Array:
        name = f"theta[{q}]"
        value = self.batcher(name, theta, ((self.mu, Role.PARAMETERS),), self.system.linear)
        if value.ndim != 1:
            raise ValueError(f"{name} returned shape {value.shape[:-1]}, but must return a scalar")
        return value

    def _additions(self, t: Any, a: Array) -> Array:
        total = _add(self._closure(t, a, self.mu), self.constant)
        for forcing in self.system._forcings:
            total = _add(total, forcing.evaluate(t, self.mu, self.batcher))
        return total

    def _sampled_state(self, gather: Any, a: Array) -> Array:
        origin = self.system._origin
        return _add(gather(a), None if origin is None else origin[:, None])

    def _samples(self, gather: Any, a: Array, mu: Array) -> Array:
        """The nonlinear term at the sampled rows."""
        system = self.system
        if system._sampled is None:
            return None
        rows = system.lift.shape[1]
        values = system._sampled.evaluate(self._sampled_state(gather, a), mu, rows, self.batcher)
        return (
            values
            if values.shape[1] == a.shape[1]
            else self.xp.broadcast_to(values, (rows, a.shape[1]))
        )

    def _nonlinear(self, a: Array, mu: Array) -> Array:
        samples = self._samples(lambda a: self.system._gather @ a, a, mu)
        return None if samples is None else self.system.lift @ samples

    def _given_jacobian(self, a: Array) -> Array:
        xp, system = self.xp, self.system
        assert isinstance(system._sampled, SampledStencil)
        slopes = system._sampled.slopes(self._sampled_state(self._gather, a), self.mu, self.batcher)
        scaled = slopes.T[:, :, None] * system._gather
        by_neighbor = xp.reshape(scaled, (a.shape[1], -1, system.lift.shape[1], a.shape[0]))
        return system.lift @ xp.sum(by_neighbor, axis=1)

    def _closure(self, t: Any, a: Array, mu: Array) -> Array:
        if self.system._closure is None:
            return None
        weights = self.system.closure_weights
        arguments = (t, Role.SHARED), (a, Role.STATE), (mu, Role.PARAMETERS), (weights, Role.SHARED)
        values = self.batcher("closure", self.system._closure, arguments, a)
        if values.shape[:-1] != a.shape[:-1]:
            raise ValueError(
                f"the closure returned shape {values.shape[:-1]}, but must return ({a.shape[0]},)"
            )
        return values


def _add(first: Array, second: Array) -> Array:
    return second if first is None else first if second is None else first + second
