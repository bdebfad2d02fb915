"""Choosing the validation solves, and parameters without a full solve at which to compare
models."""

from __future__ import annotations

import numpy as np

from .._backend.arrays import to_host
from .._backend.types import HostArray
from .data import TrainingData
from .domain import Box, spread_out

_SHARE, _MOST = 0.25, 100
_DRAWN = 200
# Beyond this many solves, none is ranked by novelty: an even sample holds hard ones anyway.
_MOST_RANKED = 200
# The ridge of that ranking, as a share of the tolerance.
_RIDGE = 1 / 30


def held_out(data: TrainingData) -> HostArray:
    """The mask of solves to hold out: the parameter that the others explain worst, and a spread
    of interior ones.

    The first is never on the rim of a grid, where the validation would test an extrapolation.
    """
    distinct, owners = np.unique(data.params, axis=0, return_inverse=True)
    (count, size), owners = distinct.shape, owners.ravel()
    if count < 2:
        raise ValueError(
            "there is one distinct parameter, so none can be held out; pass more solves, or "
            "validation=(paths, params)"
        )
    outer = spread_out(distinct, min(2 ** min(size, 6), (count + 1) // 2))
    wanted = min(max(round(_SHARE * count), 1), _MOST)
    chosen = spread_out(distinct, wanted, np.setdiff1d(np.arange(count), outer))
    places = to_host(Box.around(distinct).scaled(distinct))
    faces = np.hstack([places, -places]) > 1 - 1e-9
    stays = faces[:, (faces.sum(axis=0) > 1) | (size == 1)].any(axis=1)
    if count <= _MOST_RANKED and not stays.all():
        hardest = np.where(stays, -1, _novelties(data, owners, count)).argmax()
        chosen = list(dict.fromkeys([int(hardest), *chosen]))[:wanted]
    return np.isin(owners, chosen)


def unsolved(params: HostArray, count: int) -> HostArray:
    """Parameters that recombine the given values of each: corners of the range, and points
    between."""
    rng, (rows, size) = np.random.default_rng(0), params.shape
    places = rng.integers(0, rows, (_DRAWN, size))
    places[::2] = (rows - 1) * rng.integers(0, 2, places[::2].shape)
    drawn = np.unique(np.take_along_axis(np.sort(params, axis=0), places, axis=0), axis=0)
    return drawn[spread_out(drawn, count)]


def _novelties(data: TrainingData, owners: HostArray, count: int) -> HostArray:
    """For each parameter, the residual of a ridge fit of its snapshots by all the others."""
    paths = data.coordinates / data.norms[:, None, None]
    ridge = (_RIDGE * data.task.tol) ** 2
    scales = 1 / np.sqrt(np.linalg.norm(paths, axis=(0, 2)) ** 2 + ridge)[:, None]
    own = [np.hstack(list(scales * paths[owners == i])) for i in range(count)]
    gram = sum(x @ x.conj().T for x in own) + np.diag(ridge * scales[:, 0] ** 2 + 1e-14)
    return np.array(
        [np.linalg.norm(scales * np.linalg.solve(gram - x @ x.conj().T, x)) for x in own]
    )
