"""Entries are flat indices into an array. This is their arithmetic, and what a rule returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.types import Array
from ._program import Value

Reads = list[tuple[Value, Array]]


class EntryStep(NamedTuple):
    reads: Reads
    compute: Callable[..., Any] | None  # None: the reads, put end to end, taken in `order`
    order: Array | None = None


class Unsupported(Exception):
    """An operation that has a rule, but not in this form."""


def coordinates_of(value: Value, entries: Array) -> tuple[Array, ...]:
    return np.unravel_index(entries, value.shape) if value.shape else ()


def flat_index(shape: Sequence[int], axes: Any, coordinates: Any) -> Any:
    steps = (math.prod(shape[axis + 1 :]) for axis in axes)
    return sum((step * index for step, index in zip(steps, coordinates, strict=True)), start=0)


def broadcast_entries(shape: tuple[int, ...], output: Value, wanted: Array) -> Array:
    """The entries of an array of `shape` that broadcasting puts at the wanted ones."""
    if shape == output.shape:
        return wanted
    coordinates = coordinates_of(output, wanted)
    axes = [axis for axis, size in enumerate(shape) if size != 1]
    return flat_index(shape, axes, [coordinates[axis] for axis in axes]) + 0 * wanted


def fibres(shape: tuple[int, ...], fixed: Any, coordinates: Any, axes: Any, count: int) -> Array:
    """A (fibre length, count) table: all entries along `axes`, at given other coordinates."""
    sizes = [shape[axis] for axis in axes]
    along = np.indices(sizes).reshape(len(sizes), math.prod(sizes), 1)
    blank = np.zeros((math.prod(sizes), count), dtype=np.int64)
    return blank + flat_index(shape, fixed, coordinates) + flat_index(shape, axes, along)
