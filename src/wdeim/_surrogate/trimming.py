"""Shrinking a model that meets the tolerance, by bisection on each of its sizes."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from .._backend.types import HostArray
from .._checks import Unsuitable
from .design import Design
from .fit import Candidate, HoldoutFit, distances
from .search import HOPELESS, refined

# The error may rise to these shares of the goal as the rank, and then the points, are cut.
_RANK_SHARE, _SIZE_SHARE = 0.85, 0.92
# A bisection ends at this relative width. Each of its steps is a solve.
_RANK_GAP, _SIZE_GAP = 0.04, 0.15
# Sizes stay this factor above one that fails.
_CLEARANCE = 1.25


def trimmed(fit: HoldoutFit, top: Candidate, rich: Candidate, goal: float) -> Candidate:
    """The least rank, then the fewest points, then the longest steps that keep within the goal.

    Trimming against a few solves would overfit them. So the model must also stay near the reference
    `rich` at parameters without a solve, unless it was far from it there to begin with.
    """
    if top.error == math.inf:
        return top
    units = np.linalg.norm(rich.elsewhere, axis=(1, 2))

    def strayed(other: Candidate) -> HostArray:
        return distances(other.elsewhere, rich.elsewhere, units)

    watched = (strayed(top) < HOPELESS * goal) & (rich.error <= top.error <= goal)
    design = rich.design
    if (strayed(top)[watched] > goal).any() and fit.limited(design) == design:
        top = rich
    allowed, trial = np.where(watched, np.maximum(goal, strayed(top)), np.inf), top

    def keeps(other: Candidate, share: float) -> bool:
        """Whether `other` is good enough. If the goal is out of reach, no solve may get much
        worse."""
        if top.error > goal:
            return bool((other.errors <= np.maximum(goal, 1.05 * top.errors)).all())
        limits = np.append(allowed, goal)
        old, new = (np.append(strayed(x), x.error) for x in (trial, other))
        return bool((new <= np.clip(1.03 * old, share * limits, limits)).all())

    def least(
        change: Callable[[int], Design], low: int, high: int, share: float, gap: float
    ) -> None:
        nonlocal trial
        while high - low > max(1, gap * high):
            middle, other = (low + high) // 2, None
            with contextlib.suppress(Unsuitable):
                other = fit.trial(change(middle))
            if other is not None and keeps(other, share):
                trial, high = other, middle
            else:
                # Just above a model that fails, one could fail at the next parameter.
                low = int(_CLEARANCE * middle) if other and other.error == math.inf else middle

    low = min(fit.rank_for(_RANK_SHARE * goal), top.design.rank) - 1
    least(lambda n: top.design._replace(rank=n), low, top.design.rank, _RANK_SHARE, _RANK_GAP)
    for i, size in enumerate(top.design.sizes):
        design = trial.design

        def resized(n: int, i: int = i, design: Design = design) -> Design:
            return design._replace(sizes=(*design.sizes[:i], n, *design.sizes[i + 1 :]))

        least(resized, 0, size, _SIZE_SHARE, _SIZE_GAP)
    for factor in (10, 3):
        while keeps(other := fit.trial(refined(fit, trial.design, factor)), 1):
            if other.cost >= trial.cost:
                break
            trial = other
    return trial
