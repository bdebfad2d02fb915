"""A second model, whose distance from the chosen one estimates the error of that."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from .._backend.types import HostArray
from .._checks import Unsuitable
from .fit import Candidate, HoldoutFit
from .search import roomy

# If the snapshots support no larger model, the companion is a smaller one with this share of modes.
_POORER = 0.7
# A smaller companion misses the error outside the basis, so this share of the validation error is
# always counted. Its distance is scaled by no more than the gain.
_UNSEEN_SHARE, _LARGEST_GAIN = 0.05, 2.0


class Pair(NamedTuple):
    """At a distance d between the two models, the estimate is √((gain·d)² + floor²)."""

    fit: HoldoutFit
    chosen: Candidate
    companion: Candidate
    gain: float
    floor: float


def paired(fit: HoldoutFit, trial: Candidate, rich: Candidate) -> Pair:
    """With `rich` as the companion, if it is clearly better. Held-out solves calibrate it."""
    unseen, rank = ~fit.used[fit.checked], trial.design.rank
    lacking = fit.best_errors[-1] > trial.error / 5 or rich.design.rank < roomy(rank)
    exhausted = (
        lacking and fit.best_errors[rank] > trial.error / 10 and rich.error > trial.error / 2
    )
    if rank > 1 and (exhausted or not rich.error < 2 * trial.error):
        with contextlib.suppress(Unsuitable):
            poor = fit.trial(trial.design._replace(rank=int(_POORER * rank)))
            ratios = trial.errors / np.maximum(fit.distances(poor.states, trial.states), 1e-300)
            gain = min(_typical(ratios[unseen]) or 1.0, _LARGEST_GAIN)
            return Pair(fit, trial, poor, gain, _UNSEEN_SHARE * min(trial.error, 1.0))
    return Pair(fit, trial, rich, 1.0, _typical(rich.errors[unseen]))


def refitted(pair: Pair) -> Pair:
    """The pair, fitted again with the held-out solves included, unless that proves worse."""
    old, tol = pair.fit, pair.fit.task.tol
    used = np.arange(old.used.size) < old.data.count
    if (used == old.used).all():
        return pair
    fit = HoldoutFit(old.data, used, old.checked)
    # A model that was limited by the rank of the data gets the modes that the other solves add.
    starved = pair.chosen.design.rank >= old.rank_for(0) and pair.chosen.error > tol / 2
    more = fit.states.rank / old.states.rank if starved else 1.0

    def again(trial: Candidate, limit: float, leeway: float) -> Candidate | None:
        for growth in (1.0, 1.25):
            design = trial.design.scaled(growth * more)
            design = design._replace(rank=round(more * design.rank))
            with contextlib.suppress(Unsuitable):
                if (new := fit.trial(fit.limited(design, leeway))).error <= limit:
                    return new
        return None

    chosen = again(pair.chosen, max(tol, pair.chosen.error), 1)
    companion = chosen and again(pair.companion, max(tol / 2, 2 * pair.companion.error), 2)
    return Pair(fit, chosen, companion, *pair[3:]) if chosen and companion else pair


def _typical(values: HostArray) -> float:
    values = values[np.isfinite(values) & (values > 0)]
    return float(np.exp(np.log(values).mean())) if values.size else 0.0
