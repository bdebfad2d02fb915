"""Growing a model until it meets the tolerance."""

from __future__ import annotations

import contextlib
import math

from .._checks import Unsuitable
from .design import Design, Stepping, Variant
from .fit import Candidate, HoldoutFit

_LEVELS = 5
# Growth ends when two levels in a row have not brought the error down to this share.
_PROGRESS = 0.75
# A model whose error is this many times the goal is not taken as a reference.
HOPELESS = 10
# A reference model gets a basis whose projection error is the candidate's error over this factor.
_LEAD = 6


def grown(fit: HoldoutFit, goal: float) -> Candidate:
    """The first model that meets the goal, trying the maker's variants in turn; or the best."""
    best, converged = _climb(fit, fit.maker.first_variant, goal)
    tried: set[str] = set()
    while not (_is_sound(fit, best, goal) or (best.error > goal and _lacks_data(fit, best, goal))):
        fallbacks = fit.maker.fallbacks(best.design.variant, converged)
        if (name := next((x for x in fallbacks if x not in tried), None)) is None:
            break
        tried.add(name)
        with contextlib.suppress(Unsuitable):
            found, converged = _climb(fit, fallbacks[name], goal)
            gains = found.error <= goal or found.badness < _PROGRESS * best.badness
            if _is_sound(fit, found, goal) or (best.error > goal and gains):
                best = found
    return best


def richer(fit: HoldoutFit, trial: Candidate) -> Candidate:
    """A reference for `trial`: more modes, larger sizes and finer steps, as far as the data go."""
    design, found = refined(fit, trial.design, 0.1), []
    rank = max(fit.rank_for(trial.error / _LEAD), roomy(design.rank))
    rank = min(rank, fit.states.rank, 2 * fit.task.max_rank)
    for growth in (1.3, 2.6):
        wider = design.scaled(growth * rank / design.rank)._replace(rank=rank)
        with contextlib.suppress(Unsuitable):
            found.append(fit.trial(fit.limited(wider, leeway=2)))
            if found[-1].error <= max(trial.error / 2, 2 * fit.best_errors[rank]):
                break
    return min(found, key=lambda x: x.badness, default=trial)


def roomy(rank: int) -> int:
    """The least rank that is clearly more."""
    return max(rank + 2, math.ceil(1.15 * rank))


def refined(fit: HoldoutFit, design: Design, factor: float) -> Design:
    return design._replace(stepping=design.stepping.scaled(factor, fit.data.eps))


def _climb(fit: HoldoutFit, variant: Variant, goal: float) -> tuple[Candidate, bool]:
    """The best of ever larger models; and whether they converge, but to other than the
    snapshots."""
    trials: list[Candidate] = []
    design = Design(0, variant, (), _stepping(fit, variant, goal))
    for level in range(_LEVELS):
        rank = max(fit.rank_for(goal / 2 / 3**level), math.ceil(1.15 * design.rank))
        rank = min(rank, fit.states.rank, fit.task.max_rank)
        design = fit.limited(
            design._replace(rank=rank, sizes=fit.maker.sizes(variant, rank, level))
        )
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


def _is_sound(fit: HoldoutFit, trial: Candidate, goal: float) -> bool:
    """Whether it meets the goal, and not by luck: a larger model of its kind must not be far
    worse."""
    return trial.error <= goal and richer(fit, trial).error <= HOPELESS * goal


def _lacks_data(fit: HoldoutFit, trial: Candidate, goal: float) -> bool:
    """Whether the data put the goal out of any model's reach, and this one is near their limit."""
    floor = fit.best_errors[min(fit.states.rank, fit.task.max_rank)]
    on_fitted = trial.errors[fit.used[fit.checked]].max()
    near_floor = trial.error < math.inf and min(trial.error / 2, on_fitted) < floor
    return trial.start_error > goal or (floor > goal / 2 and near_floor)


def _stepping(fit: HoldoutFit, variant: Variant, goal: float) -> Stepping:
    task = fit.task
    if task.steady:
        return Stepping()
    if task.steps is not None:
        return task.steps
    if fit.maker.snapshot_method and task.controls["method"] is None:
        return Stepping(None, fit.maker.snapshot_method, as_given=True)
    if method := fit.maker.fixed_method(variant):
        return Stepping(None, method)
    return Stepping(goal).scaled(0.1, fit.data.eps)
