"""Running a batch in tiles that fit the cache or the memory, and spreading it over devices."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, overload

import numpy as np

from .. import _progress
from .arrays import is_traced, namespace, numpy_dtype
from .autodiff import split_arrays
from .libraries import JAX, library_of
from .types import Array, present

Columns = tuple[Array | None, ...]
# Enough members to keep the tiles full while some finish early, but no more than these.
_TILES_PER_POOL, _LARGEST_POOL = 32, 8192
# The work arrays of a tile. Each then has a few megabytes, which is what makes up for a launch.
GPU_TILE_BYTES = 2**28
Batched = Callable[[Columns], Columns]


class Footprint(NamedTuple):
    """The entries that a solver works on for each member."""

    # Of the tallest array in a right-hand side, and of a Jacobian; 0 if none is used.
    vector: int
    matrix: int
    # Of all its work arrays together.
    total: int


def default_tile(footprint: Footprint, reference: Array) -> int:
    """Members per tile. On a CPU the sizes are those that measured best."""
    entries, matrix_entries, total = footprint
    if library_of(reference).on_gpu(reference):
        members = GPU_TILE_BYTES // (total * numpy_dtype(reference).itemsize)
    elif library_of(reference) is JAX:
        # Compiled loops have little overhead per operation, so the matrices can stay in the cache.
        members = min(8_000 // entries, 53_000 // (matrix_entries or 1))
    else:
        members = (42_000 if matrix_entries else 25_000) // entries
    return max(members, 8)


def pool_size(tile: int, reference: Array) -> int:
    """Members that are held at once, for a solver that draws its tiles from among them."""
    return (
        tile
        if library_of(reference).on_gpu(reference)
        else max(min(_TILES_PER_POOL * tile, _LARGEST_POOL), tile)
    )


Given = TypeVar("Given", bound=Columns)


@overload
def map_tiles(
    function: Callable[[Given], tuple[Array, ...]], columns: Given, tile: int
) -> tuple[Array, ...]: ...
@overload
def map_tiles(function: Batched, columns: Columns, tile: int) -> Columns: ...
def map_tiles(function: Callable[..., Columns], columns: Columns, tile: int) -> Columns:
    """Apply a function from (n, B) arrays to (B, ...) arrays, `tile` members at a time.

    Entries of the input and of the result may be None. Where that holds for some tiles only, it
    stands for NaN.
    """
    reference = next(x for x in columns if x is not None)
    batch = reference.shape[1]
    if batch <= tile:
        return function(columns)
    count = -(-batch // tile)
    width = -(-batch // count)
    if library_of(reference) is JAX:
        return _map_staged(function, columns, batch, count, width)
    starts = _progress.track(range(0, batch, width))
    tiles = (slice(start, min(start + width, batch)) for start in starts)
    parts = ((t, function(tuple(x if x is None else x[:, t] for x in columns))) for t in tiles)
    xp = namespace(reference)
    results: list[Array | None] = []
    for members, part in parts:
        results = results or [None] * len(part)
        for i, x in enumerate(part):
            if x is not None:
                if results[i] is None:
                    blank = xp.nan if xp.isdtype(x.dtype, "real floating") else 0
                    shape = (batch, *x.shape[1:])
                    results[i] = xp.full(shape, blank, dtype=x.dtype, device=x.device)
                present(results[i])[members, ...] = x
    return tuple(results)


def _map_staged(function: Batched, columns: Columns, batch: int, count: int, width: int) -> Columns:
    jax = JAX.module

    def split(x: Array) -> Array:
        return _padded(x, count * width).reshape(x.shape[0], count, width).transpose(1, 0, 2)

    results = jax.lax.map(function, jax.tree.map(split, columns))
    return jax.tree.map(lambda x: x.reshape(count * width, *x.shape[2:])[:batch], results)


def _padded(x: Array, batch: int) -> Array:
    """Fill up with copies of the last member, which cannot diverge where it does not."""
    return namespace(x).pad(x, ((0, 0), (0, batch - x.shape[1])), mode="edge")


class Spread(NamedTuple):
    """A JAX mesh, and the axes of it that share a batch."""

    mesh: Any
    axes: tuple[str, ...]

    def replicate(self, x: Any) -> Any:
        """A small array on every device, whichever way it was laid out before."""
        return self._laid_out(x) if library_of(x) is JAX else x

    def map(
        self,
        function: Callable[[Any, Columns], Columns],
        shared: object,
        columns: Columns,
        tile: int,
    ) -> Columns:
        """`map_tiles` of `function(shared, ·)`, with an equal share on each device."""
        jax = JAX.module
        batch = next(x for x in columns if x is not None).shape[1]
        count = math.prod(self.mesh.shape[axis] for axis in self.axes)
        padded = jax.tree.map(lambda x: _padded(x, -(-batch // count) * count), columns)
        arrays, rebuild = split_arrays(shared)
        sharded = jax.shard_map(
            lambda arrays, own: map_tiles(lambda part: function(rebuild(arrays), part), own, tile),
            mesh=self.mesh,
            in_specs=(jax.P(), jax.P(None, self.axes)),
            out_specs=jax.P(self.axes),
            check_vma=False,
        )
        results = sharded(
            arrays, jax.tree.map(lambda x: self._laid_out(x, None, self.axes), padded)
        )
        return jax.tree.map(lambda x: x[:batch], results)

    def _laid_out(self, x: Array, *spec: Any) -> Array:
        jax = JAX.module
        move = jax.device_put if isinstance(self.mesh, jax.sharding.Mesh) else jax.sharding.reshard
        return move(x, jax.NamedSharding(self.mesh, jax.P(*spec)))


def spread_over(devices: Any, *arrays: Any) -> Spread | None:
    """How to share a batch: among the given devices, else among those that it is sharded over."""
    jax: Any = sys.modules.get("jax")
    if devices is not None and not (
        jax
        and isinstance(devices, list | tuple)
        and devices
        and all(isinstance(device, jax.Device) for device in devices)
    ):
        raise TypeError(f"devices must be a list such as jax.devices(), got {devices!r}")
    for x in (x for x in arrays if library_of(x) is JAX):
        # With explicit mesh axes, the sharding is part of the type, even under jit.
        typed = jax.typeof(x).sharding
        if axes := tuple(jax.tree.leaves(tuple(typed.spec))):
            return Spread(typed.mesh, axes)
        if devices is None and not is_traced(x) and len(x.devices()) > 1:
            mesh = getattr(x.sharding, "mesh", None)
            devices = list(x.devices() if mesh is None else mesh.devices.flat)
    if devices is None:
        return None
    return Spread(jax.sharding.Mesh(np.array(devices), ("batch",)), ("batch",))
