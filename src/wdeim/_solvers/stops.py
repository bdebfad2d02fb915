"""Where a step under error control has to end: at jumps and peaks of the inputs.

Error control sees an input only at the stages of a step, and a state at rest invites long steps.
So the sources, and whatever else depends on time, are first read on both sides of each output time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import counting, like, namespace
from .._backend.autodiff import constant
from .._backend.tiles import map_tiles
from .._backend.types import Array
from .clock import Clock, Window

# Few output times are supplemented, up to this many intervals.
_FEWEST_INTERVALS = 32
# A change across an instant is a jump if it is this many times that of a smooth input.
_JUMP_FACTOR = 100
# Stops within this many roundings of each other are one.
_COINCIDENCE = 4


class Stops(NamedTuple):
    """Times since the start, (n, B or 1), in no order. Either may be None."""

    named: Array | None
    found: Array | None

    def after(self, t: Array, clock: Clock, resolution: float) -> Array:
        """The next stop of each member, or the end."""
        xp, end = namespace(t), constant(clock.elapsed[-1])
        # Within rounding of each other, a named stop wins: a gradient may flow through it.
        margin = _COINCIDENCE * resolution * (xp.abs(clock.times[0]) + t)
        named, found = (
            xp.zeros_like(t) + end if x is None else xp.min(xp.where(x > later, x, end), axis=0)
            for x, later in ((self.named, t), (self.found, t + margin))
        )
        named = xp.where(named < end, named, end)
        return xp.where(
            named <= found + _COINCIDENCE * resolution * (xp.abs(clock.times[0]) + found),
            named,
            found,
        )


def read_signal(
    signal: Callable[[Array, Array], Array], clock: Clock, a: Array, resolution: float, tile: int
) -> tuple[Array, Array]:
    """The times of jumps and peaks (n, B), padded with the end, and the signal's size (B,).

    `signal(t, members)` gives a vector for each pair of a time and a member.
    """
    xp, batch = namespace(a), a.shape[1]
    times, pieces = clock.times, -(-_FEWEST_INTERVALS // clock.gaps.shape[0])
    shares = like(np.arange(pieces) / pieces, times)
    starts = xp.reshape(times[:-1, None] + (times[1:] - times[:-1])[:, None] * shares, (-1,))
    ends = xp.concat([starts[1:], times[-1:]])
    window = Window.between(starts, ends, times[0], resolution)
    # One number stands for each vector. Unequal weights keep its rows from cancelling.
    weights = like(np.exp(np.linspace(0, math.log(2), a.shape[0])), a)

    def read(columns: tuple[Array, ...]) -> tuple[Array]:
        t, members = (x[0, :] for x in columns)
        values = weights @ signal(t, members)
        return (xp.broadcast_to(values, t.shape),)

    grid: Any = xp.broadcast_arrays(xp.concat(window)[:, None], counting(batch, a)[None, :])
    values = map_tiles(read, tuple(xp.reshape(x, (1, -1)) for x in grid), tile)[0]
    values = xp.reshape(values, (2, -1, batch))
    first, last = values[0, ...], values[1, ...]
    change, size = last - first, xp.max(xp.abs(values), axis=(0, 1))
    noise = _JUMP_FACTOR * float(xp.finfo(a.dtype).eps) * xp.abs(last[:-1, :])
    instant = like((window.first[1:] - window.last[:-1]) / (ends - starts)[1:], a)[:, None]
    smooth = instant * (xp.abs(change[:-1, :]) + xp.abs(change[1:, :]))
    jumps = xp.abs(first[1:, :] - last[:-1, :]) > _JUMP_FACTOR * smooth + noise
    turns = xp.sign(change[:-1, :]) * change[1:, :] <= 0
    peaks = turns & (xp.abs(change[:-1, :]) > noise)
    elapsed = xp.reshape(clock.elapsed[:-1, None] + clock.gaps[:, None] * shares, (-1, 1))
    found = xp.where(jumps | peaks, elapsed[1:, :], clock.elapsed[-1])
    return found, xp.where(xp.isfinite(size), size, 0.0)
