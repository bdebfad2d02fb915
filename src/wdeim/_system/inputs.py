"""Functions of time and parameters that drive a model: Dirichlet values and sources."""

from __future__ import annotations

from collections.abc import Sequence

from .._backend.arrays import namespace
from .._backend.callbacks import Caller, Role
from .._backend.records import Record, static
from .._backend.types import Array, Scalar
from .functions import UserFunction
from .kinds import SampledSource


class Signal(Record):
    """A function that gives `count` Dirichlet values, or one for all."""

    function: UserFunction = static()
    count: int = static()

    def evaluate(self, call: Caller, t: Scalar, mu: Array | None, reference: Array) -> Array:
        """(count, B or 1)."""
        values = self.function.evaluate(call, t, ((mu, Role.PARAMETERS),), reference)
        if values.shape[:-1] not in ((), (self.count,)):
            raise ValueError(
                f"{self.function.name} returned shape {tuple(values.shape[:-1])}, but must return "
                f"a number or {self.count} values. With a Quadratic term and many rows, a value "
                "for each needs the form (function, profiles)"
            )
        return namespace(values).broadcast_to(values, (self.count, values.shape[-1]))


def boundary_values(
    signals: Sequence[Signal], call: Caller, t: Scalar, mu: Array | None, reference: Array
) -> Array:
    """u, (n, B or 1)."""
    xp, parts = namespace(reference), [x.evaluate(call, t, mu, reference) for x in signals]
    batch = max(part.shape[1] for part in parts)
    return xp.concat([xp.broadcast_to(part, (part.shape[0], batch)) for part in parts])


class Forcing(Record):
    """lift @ source(t, mu): an input B u, or an interpolated `Source`."""

    lift: Array  # (k, q)
    source: SampledSource

    def evaluate(self, t: Scalar, mu: Array | None, call: Caller) -> Array:
        """(k, B or 1)."""
        values = self.source.evaluate(t, self.lift, mu, call)
        if values.ndim != 2 or values.shape[0] != self.lift.shape[1]:
            raise ValueError(
                f"{self.source.function.name} returned shape {tuple(values.shape[:-1])}, "
                f"but must return {self.lift.shape[1]} values"
            )
        return self.lift @ values
