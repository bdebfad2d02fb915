"""Output times, and the times at which functions are read between them."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._backend.arrays import like, namespace
from .._backend.libraries import library_of
from .._backend.types import Array, Scalar


class Clock(NamedTuple):
    """The output times, in double precision wherever the backend has it.

    Differences are taken before any rounding, so that late times lose nothing in single precision.
    """

    times: Array
    elapsed: Array  # since the first
    gaps: Array


class Window(NamedTuple):
    """The inside of an interval at whose ends an input may jump."""

    first: Any
    last: Any

    @classmethod
    def between(cls, start: Any, end: Any, origin: Any, resolution: float) -> Window:
        """`resolution` is the relative rounding error of the times, which began at `origin`."""
        length = end - start
        first, last = (
            smaller(resolution * (larger(abs(t), abs(origin)) + resolution * length), length / 4)
            for t in (start, end)
        )
        return cls(start + first, end - last)

    def at(self, t: Scalar) -> Scalar:
        """The time itself; but at an end, the nearest time inside, which gives the one-sided
        limit."""
        return smaller(larger(t, self.first), self.last)


def instant(times: Array, index: int) -> Scalar:
    """A traced scalar on JAX; elsewhere a Python float, which needs no device and no cast."""
    return times[index] if library_of(times).compiles else float(times[index])


def as_step(size: Scalar, a: Array) -> Scalar:
    """A length of time, cast to the precision of the state so that it does not promote that."""
    return size if isinstance(size, float) else like(size, a)


def larger(x: Scalar, y: Scalar) -> Scalar:
    return max(x, y) if isinstance(x, float) else namespace(x).maximum(x, y)


def smaller(x: Scalar, y: Scalar) -> Scalar:
    return min(x, y) if isinstance(x, float) else namespace(x).minimum(x, y)
