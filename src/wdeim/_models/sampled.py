"""Nonlinear terms and sources cut down to a few rows: what a reduced model evaluates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

from .._backend.arrays import copied, like, namespace
from .._backend.callbacks import Arguments, Caller, Role, as_result
from .._backend.records import Record, static
from .._backend.types import Array, Scalar
from .callbacks import UserFunction


class SampledTerm(Record):
    """Maps the needed state entries (n, B) and parameters (d, B) to f at the sampled rows."""

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        raise NotImplementedError

    def evaluate(self, t: Scalar, x: Array, mu: Array | None, call: Caller) -> Array:
        raise NotImplementedError

    def __call__(self, x: Array, mu: Any, *, t: Scalar | None = None) -> Array:
        """For one member."""
        raise NotImplementedError

    def numbered(self, suffix: str) -> Self:
        """With the names that its functions have in a model of several terms."""
        fields = ((name, getattr(self, name)) for name in self._static)
        return self._replace(
            **{
                name: x.renamed(x.name + suffix)
                for name, x in fields
                if isinstance(x, UserFunction)
            }
        )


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

    def slopes(self, t: Scalar, x: Array, mu: Array | None, call: Caller) -> Array:
        """The given derivative with respect to each needed entry, (n, B)."""
        assert self.derivative is not None
        xp, arguments = namespace(x), self._arguments(t, x, mu, call)
        slopes = self.derivative.evaluate(call, t, arguments, x)
        shape = arguments[0][0].shape
        if slopes.ndim > 1 and slopes.shape[:-1] != shape[:-1]:
            raise ValueError(
                f"{self.derivative.name} returned shape {tuple(slopes.shape[:-1])}, but must have "
                f"the shape of its argument x, {tuple(shape[:-1])}"
            )
        if self.present is not None:
            slopes = slopes * self.present[..., None]
        return xp.reshape(xp.broadcast_to(slopes, shape), x.shape)

    def __call__(self, x: Array, mu: Any, *, t: Scalar | None = None) -> Array:
        if self.width:
            x = self._neighbors(
                x[:, None], lambda fill: as_result(fill.at(t, editable(mu)), x)[..., None]
            )[..., 0]
        per_row = [copied(like(c, x)) for c in self.coefficients]
        return self.function.at(t, copied(x), editable(mu), *per_row)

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
        fill: Any = self.fill
        if callable(fill):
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

    def slopes(self, t: Scalar, x: Array, mu: Array | None, call: Caller) -> Array:
        """(w, w, p, B), first along the unknowns."""
        assert self.derivative is not None
        xp, slopes = (
            namespace(x),
            self.derivative.evaluate(call, t, self._arguments(t, x, mu, call), x),
        )
        self._require_shape(self.derivative, slopes.shape[:-1], x, 2)
        slopes = slopes if self.present is None else slopes * self.present[..., None]
        return xp.broadcast_to(xp.moveaxis(slopes, 1, 0), (*slopes.shape[:-1], x.shape[1]))

    def __call__(self, x: Array, mu: Any, *, t: Scalar | None = None) -> Array:
        values = as_result(super().__call__(x, mu, t=t), x)
        self._require_shape(self.function, values.shape, x, 1)
        return namespace(x).reshape(values, (-1,))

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

    def __call__(self, x: Array, mu: Any, *, t: Scalar | None = None) -> Array:
        return self.function.at(t, x, editable(mu))


class Forcing(Record):
    """lift @ function(t, mu, *coefficients): an input B u, or an interpolated source."""

    lift: Array  # (k, q)
    coefficients: tuple[Array, ...]
    function: UserFunction = static()

    def evaluate(self, t: Scalar, mu: Array | None, call: Caller) -> Array:
        return self.lift @ self.values(t, mu, call)

    def values(self, t: Scalar, mu: Array | None, call: Caller) -> Array:
        """(q, B or 1)."""
        per_row = ((c, Role.PER_ROW) for c in self.coefficients)
        values = self.function.evaluate(call, t, ((mu, Role.PARAMETERS), *per_row), self.lift)
        values = values[None, :] if values.ndim == 1 else values
        if values.ndim != 2 or values.shape[0] != self.lift.shape[1]:
            raise ValueError(
                f"{self.function.name} returned shape {tuple(values.shape[:-1])}, "
                f"but must return {self.lift.shape[1]} values"
            )
        return values


def editable(mu: Any) -> Any:
    """Parameters that a function can edit without harm."""
    return {key: copied(x) for key, x in mu.items()} if type(mu) is dict else copied(mu)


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
