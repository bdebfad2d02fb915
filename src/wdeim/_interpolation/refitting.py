"""Least squares on those samples that are there, with another choice for each column."""

from __future__ import annotations

import numpy as np

from .._backend.arrays import eps, is_traced, known, leader, like, namespace, place, small, to_host
from .._backend.rows import take_rows
from .._backend.tiles import map_tiles
from .._backend.types import Array, ArrayLike
from .._checks import as_array
from .._kernels.rank_revealing import DEPENDENT

# Entries of the pseudoinverses that are held at once: 32 MB.
_TILE_ENTRIES = 2**22


def checked_missing(missing: ArrayLike, samples: Array) -> Array:
    """A mask of the shape of the samples, beside them."""
    mask = as_array(missing, "missing", fit=samples)
    shape = tuple(samples.shape)
    if tuple(mask.shape) not in (shape, shape[-2:], shape[-2:][:1]):
        raise ValueError(
            f"missing has shape {tuple(mask.shape)}, but must be a mask of the samples, {shape}, "
            f"or one for all columns, {shape[-2:][:1]}"
        )
    if known(namespace(mask).any((mask != 0) & (mask != 1))):
        raise ValueError("missing must be a Boolean mask, such as np.isnan(samples), not indices")
    mask = place(mask != 0, leader(samples, mask))
    return namespace(mask).broadcast_to(
        mask if mask.ndim > 1 or len(shape) == 1 else mask[:, None], shape
    )


def refit(modes: Array, weighting: Array, samples: Array, missing: Array) -> Array:
    """For each column, the least c that minimizes ‖weighting·(modes c − samples)‖ without the
    missing rows. `modes` is (p, r), `weighting` (s, p) or its diagonal, and the others (p, n)."""
    xp = namespace(samples)
    if known(xp.any(xp.all(missing, axis=0))):
        column = int(to_host(xp.all(missing, axis=0)).argmax())
        raise ValueError(f"all samples of column {column} are missing; leave that column out")

    def solvers(masks: Array) -> Array:
        """(n, r, p) for masks (n, p)."""
        own_modes, own = small(modes), small(weighting)
        present = ~masks[:, None, :]
        maps = present.mT * own[:, None] if own.ndim == 1 else present * own
        systems = maps * own_modes if own.ndim == 1 else maps @ own_modes
        inverses = namespace(systems).linalg.pinv(systems, rtol=DEPENDENT * eps(modes))
        return inverses * maps.mT if own.ndim == 1 else inverses @ maps

    def solve(columns: tuple[Array, ...]) -> tuple[Array]:
        values, masks = columns[0].T[:, :, None], small(columns[1].T)
        if is_traced(masks):
            return ((like(solvers(masks), values) @ values)[:, :, 0],)
        patterns, which = np.unique(masks, axis=0, return_inverse=True)
        inverses = take_rows(like(solvers(patterns), values), which.ravel())
        return ((inverses @ values)[:, :, 0],)

    tile = max(_TILE_ENTRIES // (modes.shape[0] * max(modes.shape[1], weighting.shape[0])), 1)
    return map_tiles(solve, (samples, missing), tile)[0].T
