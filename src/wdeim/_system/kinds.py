"""The kinds of term. Each has its value, its Jacobian and its expression for a kernel."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._backend.arrays import copied, is_complex, like, namespace, to_host
from .._backend.callbacks import Arguments, Caller, Role, as_result
from .._backend.libraries import library_of
from .._backend.records import static
from .._backend.types import Array, HostArray, Scalar
from .._expressions.tape import Value
from .._solvers.fused.program import RowLoop
from .._solvers.system import real_matrices
from .functions import UserFunction, editable, scalar_values
from .jacobians import along_both_parts, block_partials, finite_partials
from .term import BoundTerm, RowExpression, SampledTerm, Setting, Tracer


class SampledStencil(SampledTerm):
    """The sampled form of `Pointwise` (width 0) and `Stencil`."""

    function: UserFunction = static()
    derivative: UserFunction | None = static()
    width: int = static()
    fill: float | UserFunction = static()
    present: Array | None  # (width, p): 1 for a neighbour and 0 for none; None if all are there
    coefficients: tuple[Array, ...]

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        return (self.function, self.fill) if callable(self.fill) else (self.function,)

    def evaluate(self, t: Scalar, x: Array, mu: Array | None, call: Caller) -> Array:
        return _explained(self.function, call, t, self._arguments(t, x, mu, call))

    def _given_partials(self, t: Scalar, x: Array, mu: Array | None, call: Caller) -> Array:
        """The given derivative with respect to each needed entry, (n, B)."""
        assert self.derivative is not None
        xp, arguments = namespace(x), self._arguments(t, x, mu, call)
        partials = self.derivative.evaluate(call, t, arguments, x)
        shape = arguments[0][0].shape
        if partials.ndim > 1 and partials.shape[:-1] != shape[:-1]:
            raise ValueError(
                f"{self.derivative.name} returned shape {tuple(partials.shape[:-1])}, but must "
                f"have the shape of its argument x, {tuple(shape[:-1])}"
            )
        if self.present is not None:
            partials = partials * self.present[..., None]
        return xp.reshape(xp.broadcast_to(partials, shape), x.shape)

    def __call__(self, x: Array, mu: object, *, t: Scalar | None = None) -> Array:
        if self.width:
            x = self._neighbors(
                x[:, None], lambda fill: as_result(fill.at(t, editable(mu)), x)[..., None]
            )[..., 0]
        per_row = [copied(like(c, x)) for c in self.coefficients]
        return self.function.at(t, copied(x), editable(mu), *per_row)

    def jacobian(self, term: BoundTerm, at: Setting, a: Array) -> Array:
        xp, lift, batch = namespace(a), term.lift, a.shape[1]
        rank, rows = lift.shape
        partials, gather = self._local_partials(term, at, a, (rows,))
        if batch < rank:
            return lift @ xp.sum(xp.permute_dims(partials, (2, 0, 1))[..., None] * gather, axis=1)
        # The Jacobians of the tile are one product with the matrices lift[:, i] ⊗ gather[i, :].
        outer = xp.reshape(lift.T[:, :, None] * gather[:, :, None, :], (-1, rank * gather.shape[2]))
        return xp.reshape(xp.reshape(partials, (-1, batch)).T @ outer, (batch, rank, -1))

    def footprint(self, rows: int, entries: int, unknowns: int) -> tuple[int, int]:
        return entries, entries

    def stencil_shape(self, entries: int) -> tuple[int, int]:
        return self.width or 1, entries // (self.width or 1)

    def _local_partials(
        self, term: BoundTerm, at: Setting, a: Array, shape: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """The derivatives (w, *shape, B) of values of this shape along each of their w neighbours,
        however many modes there are; and the map from the state to these neighbours, (w, p, k)."""
        xp, gather, x = namespace(a), term.gather.matrix, term.inputs(at, a)
        if self.derivative and not library_of(a).compiles:
            partials = self._given_partials(at.t, x, at.mu, at.call)
            partials = xp.reshape(partials, (-1, *shape, a.shape[1]))
            partials = finite_partials(along_both_parts(partials, a, axis=0))
        else:
            partials = block_partials(
                lambda x: xp.reshape(term.samples(at, a, x), (*shape, -1)),
                x,
                (*[1] * (len(shape) - 1), shape[-1]),
                term.typical_size * xp.max(xp.abs(gather)),
                term.exact,
            )
        gather = real_matrices(gather, a.dtype) if is_complex(a) else gather
        return partials, xp.reshape(gather, (-1, shape[-1], gather.shape[1]))

    def _arguments(self, t: Scalar, x: Array, mu: Array | None, call: Caller) -> Arguments:
        parameters = mu, Role.PARAMETERS
        if self.width:
            x = self._neighbors(x, lambda fill: fill.evaluate(call, t, (parameters,), x))
        return (x, Role.STATE), parameters, *[(like(c, x), Role.PER_ROW) for c in self.coefficients]

    def _neighbors(self, x: Array, value_of: Callable[[UserFunction], Array]) -> Array:
        """(width, p, B)."""
        xp = namespace(x)
        x = xp.reshape(x, (self.width, -1, x.shape[-1]))
        if self.present is None:
            return x
        fill: Scalar | UserFunction = self.fill
        if isinstance(fill, UserFunction):
            values = value_of(fill)
            if values.shape[:-1] not in ((), (self.width,)):
                raise ValueError(
                    f"{fill.name} returned shape {tuple(values.shape[:-1])}, but must return a "
                    f"number, or one for each of the {self.width} neighbours"
                )
            fill = xp.reshape(values, (-1, 1, values.shape[-1]))
        return xp.where(like(self.present, x)[..., None] > 0, x, fill)


class SampledElements(SampledStencil):
    """The sampled form of `Elements`. It gives `width` blocks of p values."""

    def evaluate(self, t: Scalar, x: Array, mu: Array | None, call: Caller) -> Array:
        values = super().evaluate(t, x, mu, call)
        self._require_shape(self.function, values.shape[:-1], x, 1)
        return namespace(x).reshape(values, (x.shape[0], -1))

    def _given_partials(self, t: Scalar, x: Array, mu: Array | None, call: Caller) -> Array:
        """(w, w, p, B), first along the unknowns."""
        assert self.derivative is not None
        xp, partials = (
            namespace(x),
            self.derivative.evaluate(call, t, self._arguments(t, x, mu, call), x),
        )
        self._require_shape(self.derivative, partials.shape[:-1], x, 2)
        partials = partials if self.present is None else partials * self.present[..., None]
        return xp.broadcast_to(xp.moveaxis(partials, 1, 0), (*partials.shape[:-1], x.shape[1]))

    def __call__(self, x: Array, mu: object, *, t: Scalar | None = None) -> Array:
        values = as_result(super().__call__(x, mu, t=t), x)
        self._require_shape(self.function, values.shape, x, 1)
        return namespace(x).reshape(values, (-1,))

    def jacobian(self, term: BoundTerm, at: Setting, a: Array) -> Array:
        """One product for each element, and one for the sum; both serve the whole tile."""
        xp, (rank, rows), batch = namespace(a), term.lift.shape, a.shape[1]
        shape = self.width, rows // self.width
        partials, gather = self._local_partials(term, at, a, shape)
        partials = xp.reshape(
            xp.permute_dims(partials, (2, 1, 3, 0)), (shape[1], -1, partials.shape[0])
        )
        local = xp.reshape(partials @ xp.moveaxis(gather, 1, 0), (rows, -1))
        lift = xp.reshape(xp.reshape(term.lift, (rank, *shape)).mT, (rank, rows))
        return xp.moveaxis(xp.reshape(lift @ local, (rank, batch, -1)), 1, 0)

    def footprint(self, rows: int, entries: int, unknowns: int) -> tuple[int, int]:
        return entries, entries * max(self.width, unknowns // 2)

    def _require_shape(
        self, function: UserFunction, found: tuple[int, ...], x: Array, axes: int
    ) -> None:
        expected = (*[self.width] * axes, x.shape[0] // self.width)
        if tuple(found) != expected:
            raise ValueError(
                f"{function.name} returned shape {tuple(found)}, but must return {expected} for "
                f"{expected[-1]} elements of {self.width} unknowns; the elements come last"
            )


class SampledFunction(SampledTerm):
    """The sampled form of a user's own term. `rows` lets a loaded model restrict it again."""

    function: UserFunction = static()
    rows: tuple[int, ...] | None = static()
    inputs: tuple[int, ...] | None = static()

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        return (self.function,)

    def evaluate(self, t: Scalar, x: Array, mu: Array | None, call: Caller) -> Array:
        return _explained(self.function, call, t, ((x, Role.STATE), (mu, Role.PARAMETERS)))

    def __call__(self, x: Array, mu: object, *, t: Scalar | None = None) -> Array:
        return self.function.at(t, x, editable(mu))


class SampledSource(SampledTerm):
    """function(t, mu, *coefficients). It reads no entry, so x only tells the library and type."""

    function: UserFunction = static()
    coefficients: tuple[Array, ...] = ()

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        return (self.function,)

    def evaluate(self, t: Scalar, x: Array, mu: Array | None, call: Caller) -> Array:
        per_row = ((c, Role.PER_ROW) for c in self.coefficients)
        values = self.function.evaluate(call, t, ((mu, Role.PARAMETERS), *per_row), x)
        return values[None, :] if values.ndim == 1 else values

    def __call__(self, x: Array, mu: object, *, t: Scalar | None = None) -> Array:
        return self.function.at(t, editable(mu), *map(copied, self.coefficients))

    def stencil_shape(self, entries: int) -> tuple[int, int]:
        return 0, self.coefficients[0].shape[-1] if self.coefficients else 1


class ProjectedQuadratic(SampledTerm):
    """theta · Σ tensor[:, i, j] xᵢ xⱼ."""

    tensor: Array
    theta: UserFunction | None = static()

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        return () if self.theta is None else (self.theta,)

    def evaluate(self, t: Scalar, x: Array, mu: Array | None, call: Caller) -> Array:
        values = namespace(x).sum(_contracted(self.tensor, x) * x, axis=1)
        return self._scaled(values, Setting(t, None, mu, call))

    def __call__(self, x: Array, mu: object, *, t: Scalar | None = None) -> Array:
        values = self.tensor @ x @ x
        return values if self.theta is None else self.theta.at(t, editable(mu)) * values

    def jacobian(self, term: BoundTerm, at: Setting, a: Array) -> Array:
        partials = self._scaled(_contracted(self.tensor + self.tensor.mT, term.inputs(at, a)), at)
        jacobian = term.lift @ namespace(a).permute_dims(partials, (2, 0, 1)) @ term.gather.matrix
        return along_both_parts(jacobian, a, axis=2)

    def footprint(self, rows: int, entries: int, unknowns: int) -> tuple[int, int]:
        return rows * entries, rows * entries

    def expression(self, tracer: Tracer, entries: int) -> RowExpression:
        first, second = tracer.inputs(2)
        return RowExpression([tracer.factor(self.theta) * first * second], [])

    def row_loop(
        self, values: list[Value], coefficients: HostArray, inputs: HostArray, lift: HostArray
    ) -> RowLoop:
        """It has a row for each pair of entries, and the tensor goes into the lift."""
        (i, j), tensor = np.triu_indices(len(inputs)), to_host(self.tensor)
        columns = tensor[:, i, j] + tensor[:, j, i] * (i != j)
        return RowLoop(
            values, np.zeros((0, i.size)), np.stack([inputs[i], inputs[j]]), lift @ columns
        )

    def _scaled(self, values: Array, at: Setting) -> Array:
        if self.theta is None:
            return values
        return scalar_values(self.theta, at.call, at.t, at.mu, self.tensor) * values


def _contracted(tensor: Array, x: Array) -> Array:
    """Σⱼ tensor[:, :, j] xⱼ for each member, as one product."""
    xp, (rows, size, _) = namespace(x), tensor.shape
    return xp.reshape(xp.reshape(tensor, (-1, size)) @ x, (rows, size, -1))


def _explained(function: UserFunction, call: Caller, t: Scalar, arguments: Arguments) -> Array:
    try:
        return function.evaluate(call, t, arguments, arguments[0][0])
    except (ValueError, TypeError) as error:
        error.add_note(
            "A nonlinear term sees the sampled rows only. If it uses an array with one entry "
            "per row of the full model, pass that array as coefficients=."
            + " No params were given, so mu is None."
            * (arguments[1][0] is None)
        )
        raise
