"""Tall matrices, wherever they live. `rows_of` asks where; nothing above this layer does."""

from __future__ import annotations

import functools

import numpy as np

from .arrays import is_array, like
from .linalg import adjoint_times
from .places import PLACES
from .places.blocks import Kernel, Shared
from .places.blocks import Rows as Rows
from .places.device import scaled as scaled
from .places.memory import InMemory
from .types import AnyArray, Array

# 8 MB: the temporaries of a kernel stay in the cache, and products run at full speed.
_BLOCK_ENTRIES = 2**20


def rows_of(a: Array | Rows) -> Rows:
    if type(a) is np.ndarray:
        return InMemory(a, _BLOCK_ENTRIES)
    rows = a if isinstance(a, Rows) else find_rows(a)
    assert rows is not None
    return rows


def find_rows(x: object) -> Rows | None:
    """None if `x` is no array, and no matrix in a file."""
    for place in PLACES:
        if place.holds(x, _BLOCK_ENTRIES):
            return place(x, _BLOCK_ENTRIES)  # type: ignore[arg-type]
    return None


def times(a: Array, b: AnyArray, *, overwrite: bool = False) -> Array:
    """a @ b for a tall `a` and a small `b`. With `overwrite`, the caller gives `a` up."""
    return rows_of(a).times(b, overwrite=overwrite)


def inner(a: Array | Rows, b: Array) -> Array:
    """aᴴb for two tall matrices, on their device."""
    if is_array(a) and not rows_of(b).passes_are_cheap:
        return rows_of(b).fold(functools.partial(_reversed, adjoint_times), a)
    return rows_of(a).fold(adjoint_times, b)


def map_pair(
    kernel: Kernel,
    a: Array,
    b: Array,
    *aligned: Array,
    shared: Shared = (),
    overwrite: bool = False,
) -> Array:
    """`rows_of(a).map(kernel, b, …)`, for two tall matrices of which either may be on Dask."""
    if rows_of(b).is_remote:
        return rows_of(b).map(functools.partial(_reversed, kernel), a, *aligned, shared=shared)
    rows = rows_of(a)
    # Such kernels have many temporaries, which stay in the fast cache if the blocks are small.
    rows.block_entries //= 16
    return rows.map(kernel, b, *aligned, shared=shared, overwrite=overwrite)


def scale_rows(a: Array, factors: AnyArray | None, *, overwrite: bool = False) -> Array:
    """diag(factors) @ a; None stands for ones."""
    return a if factors is None else rows_of(a).map(scaled, like(factors, a), overwrite=overwrite)


def take_rows(a: Array, indices: Array) -> Array:
    """A few rows of a matrix, or entries of a vector, on its device."""
    return rows_of(a).take(indices)


def _reversed(kernel: Kernel, b: Array, a: Array, *shared: object) -> Array:
    return kernel(a, b, *shared)
