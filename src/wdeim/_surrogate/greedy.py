"""Greedy sampling: the next full solve is made where the error estimate is largest."""

from __future__ import annotations

import numpy as np

from .._backend.types import HostArray
from .._progress import within
from .builder import Builder
from .data import Runs
from .domain import spread_out
from .store import Store
from .surrogate import Surrogate

_FIRST_SOLVES = 3
# The latest solves had the largest estimates, so they are the ones held out for validation.
_FEWEST_HELD_OUT, _HELD_OUT_SHARE = 2, 0.25
# Sampling ends after this many rounds in a row whose error was not due to a lack of solves.
_PATIENCE = 3
# A draft aims lower than the tolerance, so that its estimates show what the solves lack.
_DRAFT_SHARE = 0.5
_TRIMMINGS = 4


def sampled(
    store: Store, candidates: HostArray, validation: Runs | None, max_solves: int
) -> tuple[Surrogate, str | None]:
    """The surrogate, and what its user has to be told."""
    builder, met = _explore(store, candidates, validation, max_solves)
    goal = tol = store.task.tol
    # Trimming must leave the estimates within the tolerance too.
    for _ in range(_TRIMMINGS if met else 1):
        fitted, message = builder.finished(goal)
        largest = builder.estimates(fitted, candidates)[~store.has(candidates)].max(initial=0)
        if largest <= tol:
            return fitted, message
        goal *= min(max(tol / largest, 0.3), 0.7)
    return fitted, message or (
        f"the error estimate is still {largest:.1e} at some candidates, above tol={tol:g}"
        + "; there are too few snapshots, so raise max_solves" * (not met)
    )


def _explore(
    store: Store, candidates: HostArray, validation: Runs | None, max_solves: int
) -> tuple[Builder, bool]:
    """The builder from all the solves, and whether these are enough."""
    tol, in_vain, met = store.task.tol, 0, False
    for row in candidates[spread_out(candidates, _FIRST_SOLVES)]:
        if store.runs is None or len(np.unique(store.runs.params, axis=0)) < _FIRST_SOLVES:
            with within("a first full solve"):
                store.solve(row)
    while True:
        assert store.runs is not None
        count, unsolved = len(store.runs.params), ~store.has(candidates)
        held = min(max(_FEWEST_HELD_OUT, round(_HELD_OUT_SHARE * count)), count // 2)
        latest = np.arange(count) >= count - held if held else None
        with within(f"{count} full solves"):
            builder = Builder(store.task, store.runs, validation, latest, candidates)
            draft, trial = builder.draft(_DRAFT_SHARE * tol)
            estimates = np.where(unsolved, builder.estimates(draft, candidates), -1)
        fit = builder.fit
        on_fitted = trial.errors[fit.used[fit.checked]].max()
        lack = 4 * max(fit.best_errors[-1], trial.start_error)
        starved = lack > min(trial.error, 1.0) or trial.error > 2 * on_fitted
        in_vain = 0 if starved or trial.error <= tol else in_vain + 1
        passed, met = met, max(trial.error, estimates.max()) <= tol
        # One more solve tests the claim where it is weakest.
        if (passed and met) or count >= max_solves or in_vain >= _PATIENCE or not unsolved.any():
            return builder, met
        with within(f"full solve {count + 1}"):
            store.solve(candidates[estimates.argmax()])
