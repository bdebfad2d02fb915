"""Growing a model until it meets the tolerance, and then trimming what it can spare."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from .._backend.arrays import like, to_host
from .._backend.types import HostArray
from .._models.model import parts_of
from .._weights.weight import form_of
from .design import Design, Projection, Sampling, Stepping
from .fit import Fit, Trial, distances

_LEVELS = 5
# A level has to bring the error down to this share, or two in a row end the growth.
_PROGRESS = 0.75
# Points, elements or modes of the residual for each mode, at the first level.
_SIZES = {"DEIM": 2.0, "ECSW": 5.0, "LSPG": 2.0, "none": 0.0}
# The share of the error that the rank may use up, and then the points. Steps get the rest.
_RANK_SHARE, _SIZE_SHARE = 0.85, 0.92
# A bisection ends at this relative width. Each of its steps is a solve.
_RANK_GAP, _SIZE_GAP = 0.04, 0.15
# Sizes stay this factor above one that fails. Errors of this many times the goal are beyond help.
_CLEARANCE, _HOPELESS = 1.25, 10
# The best approximation in a richer model's basis is this much better than the model.
_LEAD = 6


def grown(fit: Fit, goal: float) -> Trial:
    """The first model that meets the goal, from the cheapest sampling to the most robust; or the
    best of all."""
    parts = fit.sampler.parts
    best, settled = _climb(fit, "DEIM" if parts else "none", "galerkin", goal)
    # Without a projection of its own, each keeps the one that has done best.
    fallbacks: list[tuple[Sampling, Projection | None, bool]] = [
        (best.design.sampling, "energy", _mass_is_another_norm(fit)),
        ("ECSW", None, bool(set(parts) - {"source"})),
        ("LSPG", "galerkin", fit.task.controls.get("method") is None),
        ("none", None, bool(parts) and fit.data.size <= fit.task.max_points),
    ]
    for sampling, projection, applies in fallbacks:
        if _is_sound(fit, best, goal) or (best.error > goal and _lacks_data(fit, best, goal)):
            break
        if applies and (projection == "energy" or not settled):
            # A fallback may not suit the model.
            with contextlib.suppress(ValueError):
                found, settled = _climb(fit, sampling, projection or best.design.projection, goal)
                gains = found.error <= goal or found.badness < _PROGRESS * best.badness
                if _is_sound(fit, found, goal) or (best.error > goal and gains):
                    best = found
    return best


def trimmed(fit: Fit, top: Trial, rich: Trial, goal: float) -> Trial:
    """The least rank, then the fewest points, then the longest steps that keep within the goal.

    Trimming to a few solves would fit their luck. So the model must also stay near the `rich` one
    at other parameters, unless it is hopeless there.
    """
    if top.error == math.inf:
        return top
    units = np.linalg.norm(rich.elsewhere, axis=(1, 2))

    def strayed(other: Trial) -> HostArray:
        return distances(other.elsewhere, rich.elsewhere, units)

    watched = (strayed(top) < _HOPELESS * goal) & (rich.error <= top.error <= goal)
    design = rich.design
    if (strayed(top)[watched] > goal).any() and fit.limited(design) == design:
        top = rich
    allowed, trial = np.where(watched, np.maximum(goal, strayed(top)), np.inf), top

    def keeps(other: Trial, share: float) -> bool:
        """Where the goal is out of reach, no solve may get much worse."""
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
            with contextlib.suppress(ValueError):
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


def richer(fit: Fit, trial: Trial) -> Trial:
    """With more of everything, as far as the snapshots have it."""
    design, found = refined(fit, trial.design, 0.1), []
    rank = max(fit.rank_for(trial.error / _LEAD), roomy(design.rank))
    rank = min(rank, fit.states.rank, 2 * fit.task.max_rank)
    for growth in (1.3, 2.6):
        wider = design.scaled(growth * rank / design.rank)._replace(rank=rank)
        with contextlib.suppress(ValueError):
            found.append(fit.trial(fit.limited(wider, leeway=2)))
            if found[-1].error <= max(trial.error / 2, 2 * fit.best_errors[rank]):
                break
    return min(found, key=lambda x: x.badness, default=trial)


def roomy(rank: int) -> int:
    """The least rank that is clearly more."""
    return max(rank + 2, math.ceil(1.15 * rank))


def refined(fit: Fit, design: Design, factor: float) -> Design:
    return design._replace(stepping=design.stepping.scaled(factor, fit.data.eps))


def _climb(fit: Fit, sampling: Sampling, projection: Projection, goal: float) -> tuple[Trial, bool]:
    """The best of ever richer models; and whether they agree, but not with the snapshots."""
    trials: list[Trial] = []
    design = Design(0, sampling, projection, (), _stepping(fit, sampling, goal))
    for level in range(_LEVELS):
        rank = max(fit.rank_for(goal / 2 / 3**level), math.ceil(1.15 * design.rank))
        rank = min(rank, fit.states.rank, fit.task.max_rank)
        size = round(_SIZES[design.sampling] * (1 + level / 2) * rank) + 4 * (level + 1)
        design = fit.limited(design._replace(rank=rank, sizes=(size,) * len(fit.parts(design))))
        trials.append(last := fit.trial(design))
        if last.error <= goal or _lacks_data(fit, last, goal):
            break
        if level and last.error < math.inf:
            change = fit.distances(last.states, trials[-2].states).max()
            if max(change, fit.best_errors[rank]) < last.error / 4:
                return min(trials, key=lambda x: x.badness), True
        earlier = min((x.badness for x in trials[:-2]), default=math.inf)
        if min(x.badness for x in trials[-2:]) > _PROGRESS * earlier:
            break
        design = refined(fit, design, 0.1 if level else 0.3)
    return min(trials, key=lambda x: x.badness), False


def _is_sound(fit: Fit, trial: Trial, goal: float) -> bool:
    """A model that passes while a richer one of its kind is far worse has only been lucky."""
    return trial.error <= goal and richer(fit, trial).error <= _HOPELESS * goal


def _lacks_data(fit: Fit, trial: Trial, goal: float) -> bool:
    """Whether the goal is out of any model's reach, and this one is about as good as can be."""
    floor = fit.best_errors[min(fit.states.rank, fit.task.max_rank)]
    on_fitted = trial.errors[fit.used[fit.checked]].max()
    near_floor = trial.error < math.inf and min(trial.error / 2, on_fitted) < floor
    return trial.start_error > goal or (floor > goal / 2 and near_floor)


def _stepping(fit: Fit, sampling: Sampling, goal: float) -> Stepping:
    task = fit.task
    if task.steady:
        return Stepping()
    if task.steps is not None:
        return task.steps
    if fit.data.by_implicit_euler and task.controls["method"] is None:
        return Stepping(None, "implicit_euler", as_given=True)
    if sampling == "LSPG":
        return Stepping(None, "sdirk2")
    return Stepping(goal).scaled(0.1, fit.data.eps)


def _mass_is_another_norm(fit: Fit) -> bool:
    mass, probe = parts_of(fit.task.model).mass, fit.data.basis.modes[:, :1]
    if len(mass) != 1:
        return False
    probe = like(np.random.default_rng(0).normal(size=probe.shape), probe)
    products = mass[0].matrix @ probe, form_of(fit.task.weight, fit.data.size).apply(probe)
    first, second = (x / (np.linalg.norm(x) or 1) for x in map(to_host, products))
    return bool(np.linalg.norm(first - second) > fit.data.eps**0.5)
