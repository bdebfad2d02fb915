"""Nonlinear terms and sources cut down to a few rows: what a reduced model evaluates."""

from __future__ import annotations

from typing import Any

from .._backend.arrays import Array, like, namespace
from .._backend.callbacks import Arguments, Batcher, Role
from .._backend.records import Record, static


class SampledTerm(Record):
    """Maps the needed state entries (n, B) and parameters (d, B) to f at the sampled rows."""

    function: Any = static()

    def arguments(self, x: Array, mu: Array) -> Arguments:
        return (x, Role.STATE), (mu, Role.PARAMETERS)

    def evaluate(self, x: Array, mu: Array, rows: int, batcher: Batcher) -> Array:
        try:
            values = batcher("nonlinear", self.function, self.arguments(x, mu), x)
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
    present: Array  # (width, p): 1 for a neighbour and 0 for none; None if all are there
    coefficients: tuple[Array, ...]

    def arguments(self, x: Array, mu: Array) -> Arguments:
        xp = namespace(x)
        if self.width:
            x = xp.reshape(x, (self.width, -1, x.shape[-1]))
        if self.present is not None:
            x = xp.where(like(self.present, x)[..., None] > 0, x, self.fill)
        per_row = ((like(c, x), Role.PER_ROW) for c in self.coefficients)
        return (x, Role.STATE), (mu, Role.PARAMETERS), *per_row

    def slopes(self, x: Array, mu: Array, batcher: Batcher) -> Array:
        """The given derivative with respect to each needed entry, (n, B)."""
        xp = namespace(x)
        arguments = self.arguments(x, mu)
        slopes = batcher("derivative", self.derivative, arguments, x)
        shape = arguments[0][0].shape
        if slopes.ndim > 1 and slopes.shape[:-1] != shape[:-1]:
            raise ValueError(
                f"derivative returned shape {tuple(slopes.shape[:-1])}, but must have the shape of "
                f"its argument x, {tuple(shape[:-1])}"
            )
        if self.present is not None:
            slopes = slopes * self.present[..., None]
        return xp.reshape(xp.broadcast_to(slopes, shape), x.shape)

    def __call__(self, x: Array, mu: Array) -> Array:
        values = (value for value, _ in self.arguments(x[:, None], None))
        return self.function(next(values)[..., 0], mu, *list(values)[1:])


class SampledFunction(SampledTerm):
    """The sampled form of a user's own term. `rows` lets a loaded model restrict it again."""

    rows: tuple[int, ...] | None = static()
    inputs: tuple[int, ...] | None = static()


class ByIdentity:
    """A callable that is hashable whatever it wraps, as static pytree fields must be."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ByIdentity):
            return False
        # A bound method is a new object at each access.
        parts = [
            (getattr(f, "__func__", f), getattr(f, "__self__", None))
            for f in (self.function, other.function)
        ]
        return all(a is b for a, b in zip(*parts, strict=True))


class Forcing(Record):
    """lift @ function(t, mu, *coefficients): an input B u, or an interpolated source."""

    lift: Array  # (k, q)
    coefficients: tuple[Array, ...]
    function: Any = static()
    name: str = static()

    def evaluate(self, t: Any, mu: Array, batcher: Batcher) -> Array:
        per_row = ((c, Role.PER_ROW) for c in self.coefficients)
        arguments = (t, Role.SHARED), (mu, Role.PARAMETERS), *per_row
        values = batcher(self.name, self.function, arguments, self.lift)
        values = values[None, :] if values.ndim == 1 else values
        if values.ndim != 2 or values.shape[0] != self.lift.shape[1]:
            raise ValueError(
                f"{self.name} returned shape {tuple(values.shape[:-1])}, "
                f"but must return {self.lift.shape[1]} values"
            )
        return self.lift @ values
