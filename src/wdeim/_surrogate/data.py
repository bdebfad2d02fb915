"""The full solves, compressed once, so that all later errors are those of small arrays."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import common, doubled, eps, is_traced, like, namespace, to_host
from .._backend.types import Array, HostArray
from .._checks import as_array, require_finite
from .._progress import announce
from .._weights.snapshot_input import as_snapshots
from .._weights.weight import column_norms, form_of, weight_for
from .design import Task
from .placement import Placement

_BLOCK_ENTRIES = 2**22


class Runs(NamedTuple):
    paths: Array  # (B, m, T); T is 1 if the problem is steady
    params: HostArray  # (B, d)

    def joined(self, *others: Runs) -> Runs:
        paths, params = zip(self, *others, strict=True)
        return Runs(namespace(*paths).concat(common(*paths)), np.concatenate(params))


def checked_paths(
    paths: Any, name: str, task: Task, size: int | None = None, *, batch: bool = True
) -> Array:
    """(B, m, T), from a batch of trajectories or steady states, or from one."""
    paths, size = as_array(paths, name), size or task.factory.size
    if is_traced(paths):
        raise TypeError("surrogate needs concrete values; call it outside JAX transformations")
    wanted = [*["B"] * batch, size or "m", *[len(task.times)] * (not task.steady)]
    fits = (isinstance(n, str) or n == found for n, found in zip(wanted, paths.shape, strict=False))
    if paths.ndim != len(wanted) or 0 in paths.shape or not all(fits):
        lacks_times = task.steady and paths.ndim > len(wanted)
        raise ValueError(
            f"{name} has shape {tuple(paths.shape)}, but must be ({', '.join(map(str, wanted))}); "
            + ("for trajectories, pass times=" if lacks_times else "check the order of the axes")
        )
    require_finite(paths, name)
    paths = paths if batch else paths[None, ...]
    return paths[:, :, None] if task.steady else paths


class TrainingData:
    """Each full solve as POD coordinates (B, R, T), with its norm and that of what they leave out.

    The first `count` solves may be fitted to. Any others only validate.
    """

    def __init__(self, task: Task, place: Placement, params: HostArray, count: int) -> None:
        self.task, self.place, self.params, self.count = task, place, params, count
        (batch, self.size, length), matrix = place.paths.shape, as_snapshots(place.paths)
        self.reference, self.eps = matrix[:1, 0] * 1, max(eps(matrix), eps(place.home))
        # The control experiment when a user's function raises, and what was then ruled out.
        self.repeat_first_model: Callable[[], object] | None = None
        self.domain_error: str | None = None
        self.lifting = task.factory.lifting(self.size)
        form = form_of(weight_for(task.weight, matrix, "each of the paths"), self.size)
        width = max(_BLOCK_ENTRIES // self.size, 1)
        edges = [*range(0, batch * length, width), batch * length]
        blocks = [slice(*pair) for pair in itertools.pairwise(edges)]

        def per_run(parts: list[Array]) -> HostArray:
            columns = np.concatenate([doubled(to_host(x)) for x in parts])
            return np.hypot.reduce(columns.reshape(batch, length), axis=1)

        norms = per_run([column_norms(form, matrix[:, part]) for part in blocks])
        if not norms[:count].any():
            raise ValueError("paths is zero everywhere, so there is no relative error to meet")
        # The error of a solution that is zero is taken relative to the largest one.
        self.norms = np.where(norms > 0, norms, norms.max())
        # The solves are normalized for the POD, because the error is relative to each.
        self.shares = np.median(self.norms) / self.norms
        announce("POD of the states")
        shares = like(np.repeat(self.shares[:count], length), matrix)
        self.space = task.factory.space(task, matrix[:, : count * length] * shares)
        self.basis = self.space.basis
        parts = [self.basis.coefficients(matrix[:, part]) for part in blocks]
        pairs = zip(blocks, parts, strict=True)
        self.remainders = per_run(
            [column_norms(form, matrix[:, part] - self.basis.expand(a)) for part, a in pairs]
        )
        coordinates = np.concatenate([doubled(to_host(a)) for a in parts], axis=1)
        self.coordinates = coordinates.reshape(-1, batch, length).transpose(1, 0, 2)
