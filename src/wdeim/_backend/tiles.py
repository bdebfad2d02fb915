"""Running a batch in tiles that fit the cache or the memory, and spreading it over devices."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _progress
from .arrays import Array, is_cupy, is_jax, is_traced, namespace

Columns = tuple[Array, ...]
Batched = Callable[[Columns], tuple[Array, ...]]


def default_tile(entries_per_member: int, reference: Array) -> int:
    """Members per tile: work arrays of 200 kB on a CPU, and of 64 MB on a GPU."""
    on_gpu = is_cupy(reference) or (
        is_jax(reference) and sys.modules["jax"].default_backend() != "cpu"
    )
    return max((2**23 if on_gpu else 25_000) // entries_per_member, 8)


def map_tiles(function: Batched, columns: Columns, tile: int) -> tuple[Array, ...]:
    """Apply a function from (n, B) arrays to (B, ...) arrays, `tile` members at a time.

    Entries of the input and of the result may be None.
    """
    reference = next(x for x in columns if x is not None)
    batch = reference.shape[1]
    if batch <= tile:
        return function(columns)
    count = -(-batch // tile)
    width = -(-batch // count)
    if is_jax(reference):
        return _map_staged(function, columns, batch, count, width)
    starts = _progress.track(range(0, batch, width))
    tiles = (slice(start, min(start + width, batch)) for start in starts)
    parts = ((t, function(tuple(x if x is None else x[:, t] for x in columns))) for t in tiles)
    xp = namespace(reference)
    results: list[Array] = []
    for members, part in parts:
        results = results or [
            x if x is None else xp.empty((batch, *x.shape[1:]), dtype=x.dtype, device=x.device)
            for x in part
        ]
        for result, x in zip(results, part, strict=True):
            if x is not None:
                result[members, ...] = x
    return tuple(results)


def _map_staged(function: Batched, columns: Columns, batch: int, count: int, width: int) -> Any:
    jax = sys.modules["jax"]

    def split(x: Array) -> Array:
        return _padded(x, count * width).reshape(x.shape[0], count, width).transpose(1, 0, 2)

    results = jax.lax.map(function, jax.tree.map(split, columns))
    return jax.tree.map(lambda x: x.reshape(count * width, *x.shape[2:])[:batch], results)


def _padded(x: Array, batch: int) -> Array:
    """Fill up with copies of the last member, which cannot diverge where it does not."""
    return namespace(x).pad(x, ((0, 0), (0, batch - x.shape[1])), mode="edge")


def devices_of(devices: Any, *arrays: Array) -> tuple[Any, ...] | None:
    """The JAX devices to spread a batch over: those given, else those that it is sharded over."""
    if devices is not None:
        jax = sys.modules.get("jax")
        if not (jax and isinstance(devices, list | tuple) and devices) or not all(
            isinstance(device, jax.Device) for device in devices
        ):
            raise TypeError(f"devices must be a list such as jax.devices(), got {devices!r}")
        return tuple(devices)
    for x in arrays:
        if is_jax(x) and not is_traced(x) and len(x.devices()) > 1:
            mesh = getattr(x.sharding, "mesh", None)
            return tuple(x.devices() if mesh is None else mesh.devices.flat)
    return None


def map_devices(function: Any, shared: Any, columns: Columns, devices: Any) -> tuple[Array, ...]:
    """`function(shared, columns)`, with an equal share of the columns on each device."""
    if devices is None:
        return function(shared, columns)
    jax = sys.modules["jax"]
    spec = jax.sharding.PartitionSpec
    batch = next(x for x in columns if x is not None).shape[1]
    padded = jax.tree.map(lambda x: _padded(x, -(-batch // len(devices)) * len(devices)), columns)
    sharded = jax.shard_map(
        lambda columns: function(shared, columns),
        mesh=_mesh(devices),
        in_specs=(spec(None, "batch"),),
        out_specs=spec("batch"),
        check_vma=False,
    )
    return jax.tree.map(lambda x: x[:batch], sharded(padded))


def replicated(x: Array, devices: Any) -> Array:
    """A small array on every device, whichever way it was laid out before."""
    if devices is None or x is None:
        return x
    sharding = sys.modules["jax"].sharding
    everywhere = sharding.NamedSharding(_mesh(devices), sharding.PartitionSpec())
    return sys.modules["jax"].device_put(x, everywhere)


def _mesh(devices: Any) -> Any:
    return sys.modules["jax"].sharding.Mesh(np.array(devices), ("batch",))
