"""Nonlinear terms and sources cut down to a few rows: what a reduced model evaluates."""

from __future__ import annotations

from typing import Any

from .._backend.arrays import copied, like, namespace
from .._backend.callbacks import Arguments, Caller, Role
from .._backend.records import Record, static
from .._backend.types import Array, Scalar
from .callbacks import RowFunction


class SampledTerm(Record):
    """Maps the needed state entries (n, B) and parameters (d, B) to f at the sampled rows."""

    function: RowFunction = static()

    def arguments(self, x: Array, mu: Array | None) -> Arguments:
        return (x, Role.STATE), (mu, Role.PARAMETERS)

    def evaluate(self, x: Array, mu: Array | None, rows: int, call: Caller) -> Array:
        try:
            values = call("nonlinear", self.function, self.arguments(x, mu), x)
        except (ValueError, TypeError) as error:
            error.add_note(
                "A nonlinear term sees the sampled rows only. If it uses an array with one entry "
                "per row of the full model, pass that array as coefficients=."
                + " No params were given, so mu is None."
                * (mu is None)
            )
            raise
        if values.ndim != 2 or values.shape[0] != rows:
            raise ValueError(
                f"the nonlinear term returned shape {tuple(values.shape[:-1])} for {rows} rows; "
                "it must return one value per row"
            )
        return values


class SampledStencil(SampledTerm):
    """The sampled form of `Pointwise` (width 0) and `Stencil`."""

    derivative: Any = static()
    width: int = static()
    fill: float = static()
    present: Array | None  # (width, p): 1 for a neighbour and 0 for none; None if all are there
    coefficients: tuple[Array, ...]

    def arguments(self, x: Array, mu: Array | None) -> Arguments:
        if self.width:
            x = namespace(x).reshape(x, (self.width, -1, x.shape[-1]))
        if self.present is not None:
            x = namespace(x).where(like(self.present, x)[..., None] > 0, x, self.fill)
        per_row = [(like(c, x), Role.PER_ROW) for c in self.coefficients]
        return (x, Role.STATE), (mu, Role.PARAMETERS), *per_row

    def slopes(self, x: Array, mu: Array | None, call: Caller) -> Array:
        """The given derivative with respect to each needed entry, (n, B)."""
        xp = namespace(x)
        arguments = self.arguments(x, mu)
        slopes = call("derivative", self.derivative, arguments, x)
        shape = arguments[0][0].shape
        if slopes.ndim > 1 and slopes.shape[:-1] != shape[:-1]:
            raise ValueError(
                f"derivative returned shape {tuple(slopes.shape[:-1])}, but must have the shape of "
                f"its argument x, {tuple(shape[:-1])}"
            )
        if self.present is not None:
            slopes = slopes * self.present[..., None]
        return xp.reshape(xp.broadcast_to(slopes, shape), x.shape)

    def __call__(self, x: Array, mu: Any) -> Array:
        if not (self.width or self.coefficients):
            return self.function(copied(x), copied(mu))
        state, _, *per_row = (value for value, _ in self.arguments(x[:, None], None))
        return self.function(copied(state[..., 0]), copied(mu), *map(copied, per_row))


class SampledFunction(SampledTerm):
    """The sampled form of a user's own term. `rows` lets a loaded model restrict it again."""

    rows: tuple[int, ...] | None = static()
    inputs: tuple[int, ...] | None = static()


class Forcing(Record):
    """lift @ function(t, mu, *coefficients): an input B u, or an interpolated source."""

    lift: Array  # (k, q)
    coefficients: tuple[Array, ...]
    function: RowFunction = static()
    name: str = static()

    def evaluate(self, t: Scalar, mu: Array | None, call: Caller) -> Array:
        per_row = ((c, Role.PER_ROW) for c in self.coefficients)
        arguments = (t, Role.TIME), (mu, Role.PARAMETERS), *per_row
        values = call(self.name, self.function, arguments, self.lift)
        values = values[None, :] if values.ndim == 1 else values
        if values.ndim != 2 or values.shape[0] != self.lift.shape[1]:
            raise ValueError(
                f"{self.name} returned shape {tuple(values.shape[:-1])}, "
                f"but must return {self.lift.shape[1]} values"
            )
        return self.lift @ values
