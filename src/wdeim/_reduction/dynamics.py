"""The right-hand side of a reduced model for one tile of parameters. States are (k, B)."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

from .._backend.arrays import copied, filled, is_complex, namespace
from .._backend.autodiff import exact_slopes, multiplier
from .._backend.callbacks import Caller, Role
from .._backend.identity import ByIdentity
from .._backend.libraries import library_of
from .._backend.linalg import accumulate
from .._backend.members import take_along, take_members
from .._backend.records import Record, static
from .._backend.types import Array, MaybeArray, Scalar
from .._models.sampled import Forcing, SampledStencil, SampledTerm
from .._solvers.system import add, as_real, from_real, real_matrices
from .differences import difference_slopes


class ReducedSystem(Record):
    """a′ = linear a + offset + Σ θ_q (affine_q a + affine_offsets_q) + lift f(gather a + origin)
    + forcings + closure, and y = output a + output_offset. Absent parts are None."""

    linear: Array
    offset: MaybeArray
    affine: MaybeArray
    lift: MaybeArray
    output: MaybeArray
    closure_weights: Any
    _affine_offsets: MaybeArray
    _gather: MaybeArray
    _origin: MaybeArray
    _output_offset: MaybeArray
    _sampled: SampledTerm | None
    _forcings: tuple[Forcing, ...]
    _thetas: tuple[ByIdentity, ...] = static()
    _closure: ByIdentity | None = static()
    # The typical size of a, or 0 if unknown. Near a = 0, it tells Newton what is negligible.
    _scale: float = static()

    def _products(self) -> tuple[Callable[..., Array], Any, bool]:
        """The products in a′, that with `_gather`, and whether `linear` is among the former."""
        # A model that is all affine has zeros there. Only the host can tell without a wait.
        has_linear = (
            not self._thetas or not library_of(self.linear).on_host or bool(self.linear.any())
        )
        matrices = [self.linear] * has_linear + [
            self.affine[q, ...] for q in range(len(self._thetas))
        ]
        if self._sampled is None:
            return multiplier(*matrices), None, has_linear
        return multiplier(*matrices, self.lift), multiplier(self._gather), has_linear


class Dynamics:
    """A reduced model at the parameters mu (d, B): the `System` that the solvers are given."""

    def __init__(
        self, model: ReducedSystem, mu: Array | None, call: Caller, exact: bool = False
    ) -> None:
        self.model, self.mu, self.call, self.exact = model, mu, call, exact
        self.xp, self.typical_size = namespace(model.linear), model._scale
        self.is_linear = model._sampled is None and model._closure is None
        self.thetas = tuple([self._theta(q, theta) for q, theta in enumerate(model._thetas)])
        self.constant = None if model.offset is None else model.offset[:, None]
        if model._affine_offsets is not None:
            for q, theta in enumerate(self.thetas):
                self.constant = add(self.constant, model._affine_offsets[q, :, None] * theta)
        self._product, self._gather, self._has_linear = model._products()

    def select(self, members: Array) -> Dynamics:
        part = copy.copy(self)
        part.mu = None if self.mu is None else take_along(self.mu, members, 1)
        part.thetas, part.constant = take_members((self.thetas, self.constant), members)
        return part

    def rhs(self, t: Scalar, a: Array) -> Array:
        operands = [a] if self._has_linear else []
        for theta in self.thetas:
            operands.append(theta * a)
        if self.model._sampled is not None:
            operands.append(self._term(self._sampled_state(a)))
        total = self._product(*operands)
        for term in (self._closure(t, a), self.sources(t)):
            total = total if term is None else accumulate(total, term)
        return total

    def nonlinear_part(self, t: Scalar, a: Array) -> MaybeArray:
        samples = self._samples(a)
        total = add(None if samples is None else self.model.lift @ samples, self._closure(t, a))
        return (
            total
            if total is None or total.shape == a.shape
            else self.xp.broadcast_to(total, a.shape)
        )

    def sources(self, t: Scalar) -> MaybeArray:
        total = self.constant
        for forcing in self.model._forcings:
            total = add(total, forcing.evaluate(t, self.mu, self.call))
        return total

    def matrices(self) -> Array:
        return self._affine_sum(lambda x: x)

    def magnitudes(self) -> Array:
        return self._affine_sum(self.xp.abs)

    def term_sizes(self, t: Scalar, a: Array) -> Array:
        xp, samples = self.xp, self._samples(a)
        total = (
            xp.zeros_like(xp.abs(a))
            if samples is None
            else xp.abs(self.model.lift) @ xp.abs(samples)
        )
        for term in (self._closure(t, a), self.sources(t)):
            total = total if term is None else total + xp.abs(term)
        return total

    def nonlinear_jacobian(self, t: Scalar, a: Array) -> MaybeArray:
        model, total = self.model, None
        if isinstance(model._sampled, SampledStencil):
            total = self._stencil_jacobian(model._sampled, a)
        elif model._sampled is not None:
            total = model.lift @ self._dense_jacobian(self._samples, a)
        if model._closure is not None:
            total = add(total, self._dense_jacobian(lambda a: self._closure(t, a), a))
        if total is None or not is_complex(a):
            return total
        return as_real(self.xp.astype(total, a.dtype), axis=1)

    def outputs(self, a: Array) -> MaybeArray:
        model = self.model
        offset = None if model._output_offset is None else model._output_offset[:, None]
        return None if model.output is None else add(model.output @ a, offset)

    def _theta(self, q: int, theta: ByIdentity) -> Array:
        name = f"theta[{q}]"
        value = self.call(name, theta, ((self.mu, Role.PARAMETERS),), self.model.linear)
        if value.ndim != 1:
            raise ValueError(f"{name} returned shape {value.shape[:-1]}, but must return a scalar")
        return value

    def _affine_sum(self, of: Callable[[Array], Array]) -> Array:
        xp, model = self.xp, self.model
        if not self.thetas:
            return of(model.linear)[None, ...]
        factors = xp.stack(xp.broadcast_arrays(xp.ones_like(self.thetas[0]), *self.thetas), axis=1)
        terms = xp.reshape(
            xp.concat([model.linear[None, ...], model.affine]), (factors.shape[1], -1)
        )
        return xp.reshape(of(factors) @ of(terms), (-1, *model.linear.shape))

    def _sampled_state(self, a: Array) -> Array:
        x, origin = self._gather(a), self.model._origin
        return x if origin is None else accumulate(x, origin[:, None])

    def _samples(self, a: Array) -> MaybeArray:
        """The nonlinear term at the sampled rows."""
        return None if self.model._sampled is None else self._term(self._sampled_state(a))

    def _term(self, x: Array) -> Array:
        assert self.model._sampled is not None
        shape = self.model.lift.shape[1], x.shape[1]
        values = self.model._sampled.evaluate(x, self.mu, shape[0], self.call)
        return values if values.shape == shape else self.xp.broadcast_to(values, shape)

    def _closure(self, t: Scalar, a: Array) -> MaybeArray:
        if self.model._closure is None:
            return None
        weights = self.model.closure_weights
        arguments = (
            (t, Role.TIME),
            (copied(a), Role.STATE),
            (self.mu, Role.PARAMETERS),
            (weights, Role.SHARED),
        )
        values = self.call("closure", self.model._closure, arguments, a)
        if values.shape[:-1] != a.shape[:-1]:
            raise ValueError(
                f"the closure returned shape {values.shape[:-1]}, but must return ({a.shape[0]},)"
            )
        return values

    def _stencil_jacobian(self, term: SampledStencil, a: Array) -> Array:
        """Each row has one slope for each of its neighbours, however many modes there are."""
        xp, lift, gather, x = self.xp, self.model.lift, self.model._gather, self._sampled_state(a)
        (rank, rows), batch = lift.shape, a.shape[1]
        if term.derivative and not library_of(a).compiles:
            slopes = xp.reshape(term.slopes(x, self.mu, self.call), (-1, rows, batch))
            slopes = _finite(
                xp.concat([slopes, 1j * xp.astype(slopes, a.dtype)]) if is_complex(a) else slopes
            )
        else:
            typical = self.typical_size * xp.max(xp.abs(gather))
            slopes = self._slopes(self._term, x, rows, typical)
        gather = real_matrices(gather, a.dtype) if is_complex(a) else gather
        gather = xp.reshape(gather, (-1, rows, gather.shape[1]))
        if batch < rank:
            return lift @ xp.sum(xp.permute_dims(slopes, (2, 0, 1))[..., None] * gather, axis=1)
        # The Jacobians of the tile are one product with the matrices lift[:, i] ⊗ gather[i, :].
        outer = xp.reshape(lift.T[:, :, None] * gather[:, :, None, :], (-1, rank * gather.shape[2]))
        return xp.reshape(xp.reshape(slopes, (-1, batch)).T @ outer, (batch, rank, -1))

    def _dense_jacobian(self, function: Callable[[Array], Array], a: Array) -> Array:
        slopes = self._slopes(function, a, 1, filled(1, self.typical_size, as_real(a)))
        return self.xp.permute_dims(slopes, (2, 1, 0))

    def _slopes(
        self, function: Callable[[Array], Array], x: Array, rows: int, typical: Array
    ) -> Array:
        """(w, p, B): the slopes along each of the w blocks of `rows` rows in `as_real(x)`."""
        xp, batch = self.xp, x.shape[1]

        def of_blocks(blocks: Array) -> Array:
            values = function(from_real(xp.reshape(blocks, (-1, batch)), x.dtype))
            return xp.broadcast_to(values, (values.shape[0], batch))

        blocks = xp.reshape(as_real(x), (-1, rows, batch))
        return _finite(
            exact_slopes(of_blocks, blocks)
            if self.exact
            else difference_slopes(of_blocks, blocks, typical)
        )


def _finite(slopes: Array) -> Array:
    """An infinite slope, as of √x at 0, would make Newton stand still. Without it, it moves on."""
    xp = namespace(slopes)
    return xp.where(xp.isfinite(slopes), slopes, xp.zeros_like(slopes))
