"""Breakpoints: the times at which an adaptive step has to end, at jumps and peaks of the inputs.

Error control sees an input only at the stages of a step, and a state at rest invites long steps. So
the sources, and whatever else depends on time, are first sampled on both sides of each output time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._backend.arrays import counting, eps, like, namespace
from .._backend.autodiff import constant
from .._backend.control import for_loop
from .._backend.members import take_along
from .._backend.tiles import map_tiles
from .._backend.types import Array, Count
from .clock import Clock, Window

# If there are fewer output intervals than this, they are subdivided for the sampling.
_FEWEST_INTERVALS = 32
# A change across an instant is a jump if it is this many times that of a smooth input.
_JUMP_FACTOR = 100
# Breakpoints within this many rounding errors of each other count as one.
_COINCIDENCE = 4

# signal(t, members) gives a vector for each pair of a time and a member.
Signal: TypeAlias = Callable[[Array, Array], Array]


class Breakpoints(NamedTuple):
    """Those that the user has named and those that were found. Each is None, or times since the
    start (n, B or 1) in increasing order."""

    named: Array | None
    found: Array | None

    @property
    def are_absent(self) -> bool:
        return self.named is None and self.found is None

    def after(self, t: Array, members: Array, clock: Clock, resolution: float) -> Array:
        """The next breakpoint of each of the members, or the end."""
        xp, end = namespace(t), constant(clock.elapsed[-1])
        # Within rounding of each other, a named breakpoint wins: a gradient may flow through it.
        margin = _COINCIDENCE * resolution * (xp.abs(clock.times[0]) + t)
        named, found = (
            xp.zeros_like(t) + end if x is None else _first_after(x, members, later, end)
            for x, later in ((self.named, t), (self.found, t + margin))
        )
        return xp.where(
            named <= found + _COINCIDENCE * resolution * (xp.abs(clock.times[0]) + found),
            named,
            found,
        )


def _first_after(times: Array, members: Array, t: Array, end: Array) -> Array:
    """By bisection in each member's column, so that n breakpoints cost n log n and not n²."""
    xp, (count, width) = namespace(t), times.shape
    flat, column = xp.reshape(times, (-1,)), xp.astype(members, xp.int32) % width

    def at(row: Array) -> Array:
        return take_along(flat, xp.where(row < count, row, count - 1) * width + column, 0)

    def halve(_: Count, search: tuple[Array, Count]) -> tuple[Array, Count]:
        passed, stride = search
        return xp.where(
            constant(at(passed + (stride - 1))) <= t, passed + stride, passed
        ), stride // 2

    levels = count.bit_length()
    first = at(for_loop(levels, halve, (xp.zeros_like(column), 2 ** (levels - 1)), on=t)[0])
    return xp.where((first > t) & (first < end), first, end)


class Grid(NamedTuple):
    """The intervals at whose ends signals are read: those between the outputs, or parts of them."""

    elapsed: Array  # at their starts
    lengths: Array
    window: Window
    span: Array

    @classmethod
    def of(cls, clock: Clock, resolution: float) -> Grid:
        xp, times = namespace(clock.times), clock.times
        pieces = -(-_FEWEST_INTERVALS // clock.gaps.shape[0])
        shares = like(np.arange(pieces) / pieces, times)
        starts = xp.reshape(times[:-1, None] + (times[1:] - times[:-1])[:, None] * shares, (-1,))
        ends = xp.concat([starts[1:], times[-1:]])
        elapsed = xp.reshape(clock.elapsed[:-1, None] + clock.gaps[:, None] * shares, (-1,))
        window = Window.between(starts, ends, times[0], resolution)
        return cls(elapsed, ends - starts, window, clock.elapsed[-1])

    def read(self, signal: Signal, a: Array, tile: int = 128) -> Array:
        """One number for the signal at both ends of each interval, (2, n, B). `a` is the state."""
        xp, batch = namespace(a), a.shape[1]
        # Unequal weights keep the rows from cancelling.
        weights = like(np.exp(np.linspace(0, math.log(2), a.shape[0])), a)

        def read(columns: tuple[Array, ...]) -> tuple[Array]:
            t, members = (x[0, :] for x in columns)
            return (xp.broadcast_to(weights @ signal(t, members), t.shape),)

        pairs = xp.broadcast_arrays(xp.concat(self.window)[:, None], counting(batch, a)[None, :])
        values = map_tiles(read, tuple(xp.reshape(x, (1, -1)) for x in pairs), tile)[0]
        return xp.reshape(values, (2, -1, batch))

    def events(self, readings: Array) -> Array:
        """Whether a signal jumps or peaks between each two intervals, (n − 1, B)."""
        xp, first, last = namespace(readings), readings[0, ...], readings[1, ...]
        change, noise = last - first, _JUMP_FACTOR * eps(readings) * xp.abs(last[:-1, :])
        instant = like((self.window.first[1:] - self.window.last[:-1]) / self.lengths[1:], first)
        smooth = instant[:, None] * (xp.abs(change[:-1, :]) + xp.abs(change[1:, :]))
        jumps = xp.abs(first[1:, :] - last[:-1, :]) > _JUMP_FACTOR * smooth + noise
        turns = xp.sign(change[:-1, :]) * change[1:, :] <= 0
        return jumps | (turns & (xp.abs(change[:-1, :]) > noise))

    def times_of(self, events: Array) -> Array:
        """The times of the events, padded with the end, as `Breakpoints.found` holds them."""
        xp = namespace(events)
        return xp.sort(xp.where(events, self.elapsed[1:, None], self.span), axis=0)


def strength(readings: Array) -> Array:
    """The largest size of a signal, (B,); 0 if it is not finite."""
    xp = namespace(readings)
    size = xp.max(xp.abs(readings), axis=(0, 1))
    return xp.where(xp.isfinite(size), size, 0.0)
