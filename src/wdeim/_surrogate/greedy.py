"""Choosing the next full solve where the error estimate is largest."""

from __future__ import annotations

import numpy as np

from .._backend.arrays import like, to_host
from .._backend.types import HostArray
from .._progress import within
from .builder import Builder, quietly
from .data import Runs
from .domain import spread_out
from .store import Store
from .surrogate import Surrogate

_FIRST_SOLVES = 3
# The latest solves were the hardest for the model before them, so they make the validation.
_FEWEST_HELD_OUT, _HELD_OUT_SHARE = 2, 0.1
# Sampling ends after this many rounds in a row in which a lack of solves was not the trouble.
_PATIENCE = 3
# A draft aims lower than the tolerance, so that its estimates show what the solves lack.
_DRAFT_SHARE = 0.5


def sampled(
    store: Store, candidates: HostArray, validation: Runs | None, max_solves: int
) -> tuple[Surrogate, str | None]:
    """The surrogate, and what its user has to be told."""
    task, in_vain = store.task, 0
    for row in candidates[spread_out(candidates, _FIRST_SOLVES)]:
        if store.runs is None or len(np.unique(store.runs.params, axis=0)) < _FIRST_SOLVES:
            with within("a first full solve"):
                store.solve(row)

    def estimates(fitted: Surrogate) -> HostArray:
        params = task.form.given(like(candidates, fitted.states.modes))
        return np.where(store.has(candidates), 0, to_host(fitted.solve(params).error_estimate))

    while True:
        assert store.runs is not None
        count = len(store.runs.params)
        held = min(max(_FEWEST_HELD_OUT, int(_HELD_OUT_SHARE * count)), count // 2)
        if not held:
            raise ValueError("there is one distinct parameter, so none can be held out; add some")
        with quietly(), within(f"{count} full solves"):
            latest = np.arange(count) >= count - held
            builder = Builder(task, store.runs, validation, latest, candidates)
            draft, errors = builder.draft(_DRAFT_SHARE * task.tol)
            found = estimates(draft)
        fit = builder.fit
        starved = fit.best_errors[-1] > task.tol / 4
        starved |= errors.max() > 2 * errors[fit.used[fit.checked]].max()
        in_vain = 0 if starved or errors.max() <= task.tol else in_vain + 1
        met = max(errors.max(), found.max()) <= task.tol
        if met or count >= max_solves or in_vain >= _PATIENCE or store.has(candidates).all():
            break
        with within(f"full solve {count + 1}"):
            store.solve(candidates[np.where(store.has(candidates), -1, found).argmax()])

    # Trimming must leave the estimates within the tolerance too.
    goal = task.tol
    with quietly():
        for _ in range(4 if met else 1):
            fitted, message = builder.finished(goal)
            if (largest := estimates(fitted).max()) <= task.tol:
                return fitted, message
            goal *= min(max(task.tol / largest, 0.3), 0.7)
    unmet = (
        f"after {count} full solves, the error estimate is still {largest:.1e} at some candidates, "
        f"above tol={task.tol:g}" + "; there are too few snapshots, so raise max_solves" * (not met)
    )
    return fitted, message or unmet
