"""Growing a model until it meets the tolerance."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from .._backend.arrays import like, to_host
from .._models.model import parts_of
from .._weights.weight import form_of
from .design import Design, Projection, Sampling, Stepping
from .fit import Fit, Trial

_LEVELS = 5
# A level has to bring the error down to this share, or two in a row end the growth.
_PROGRESS = 0.75
# Points, elements or modes of the residual for each mode, at the first level.
_SIZES = {"DEIM": 2.0, "ECSW": 5.0, "LSPG": 2.0, "none": 0.0}
# An error of this many times the goal is beyond help.
HOPELESS = 10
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
    return trial.error <= goal and richer(fit, trial).error <= HOPELESS * goal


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
