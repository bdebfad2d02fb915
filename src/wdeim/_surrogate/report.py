"""What the validation found, in numbers and in words."""

from __future__ import annotations

import math

import numpy as np

from .._backend.records import Record, static
from .._solvers.status import Status
from .companion import Pair
from .design import Stepping
from .fit import Candidate, HoldoutFit
from .search import refined

_ADVICE = {
    "snapshots": (
        "too few snapshots: parameters that were held out need more than the others have. Add full "
        "solves, or pass solver= and candidates= to have them chosen"
    ),
    "basis": (
        "the basis: its modes do not carry the solution. Raise max_rank, or narrow the range of "
        "the parameters"
    ),
    "interpolation": (
        "the interpolation of the nonlinear terms or the source. Raise max_points, or add snapshots"
    ),
    "time steps": "the time steps of the reduced model. Raise max_steps, or name the jumps",
    "precision": "rounding. Pass the snapshots in double precision, or ask for less",
    "noise": "noise in the snapshots, or too few of them: even all their modes leave that much out",
    "time error": (
        "the snapshots' own time error, or noise: ever richer reduced models agree with each "
        "other, but not with them. Compute them with finer steps; if that does not help, check "
        "that they belong to this model, these parameters and times, and this initial velocity"
    ),
    "mismatch": (
        "the snapshots' own error: ever richer reduced models agree with each other, but not with "
        "them. Solve more accurately, and check that they belong to this model and these parameters"
    ),
    "initial states": (
        "the initial states: they do not follow from those of the other solves. Pass their "
        "function as initial=, or add snapshots"
    ),
    "initial": "the initial states: initial= does not give those of the snapshots",
}
# A model that repeats the snapshots' own steps warns if their time error exceeds this times tol.
_TOLERATED_TIME_ERROR = 3
# An error of fewer eps than this is one of rounding.
_ROUNDINGS = 100


class ValidationReport(Record):
    tol: float = static()
    solves: int = static()
    held_out: int = static()
    # The largest errors at parameters that were held out, and at the others.
    errors: tuple[float, float] = static()
    split: tuple[tuple[str, float], ...] = static()
    limit: str | None = static()
    recipe: str = static()
    # The sampling, cost and error of each model that was tried; the chosen one is last.
    trials: tuple[tuple[str, float, float], ...] = static()

    @classmethod
    def of(
        cls, fit: HoldoutFit, top: Candidate, chosen: Candidate, rich: Candidate, final: Pair
    ) -> ValidationReport:
        """`top` is the model that was trimmed into the chosen one."""
        tried = [x for x in fit.trials.values() if x is not chosen]
        seen, split = fit.used[fit.checked], _split(fit, top, chosen, rich)
        errors = float(chosen.errors[~seen].max()), float(chosen.errors[seen].max())
        return cls(
            fit.task.tol,
            fit.data.count,
            int(np.sum(~seen)),
            errors,
            tuple(split.items()),
            _limit(fit, chosen, errors, split),
            final.fit.maker.describe(final.chosen.design, final.chosen.points),
            tuple(
                (fit.maker.label(x.design.variant), float(x.cost), x.error)
                for x in (*tried, chosen)
            ),
        )

    def warning(self, failures: str) -> str | None:
        if self.limit is None:
            return None
        if max(self.errors) <= self.tol:
            return (
                f"the surrogate meets tol={self.tol:g} only because it repeats the snapshots' own "
                f"time error, of about {dict(self.split)['time steps']:.1e}; compute them with "
                "finer steps"
            )
        reached = failures or f"has an error of {max(self.errors):.1e}"
        return (
            f"tol={self.tol:g} is out of reach; the best model {reached}. "
            f"It is limited by {_ADVICE[self.limit]}"
        )

    def __str__(self) -> str:
        parts = ", ".join(f"{name} {value:.1e}" for name, value in self.split)
        lines = [
            f"Surrogate for tol={self.tol:g}, from {self.solves} full solves",
            f"  {self.recipe}",
            f"  largest error: {self.errors[0]:.1e} at {self.held_out} held-out parameters, "
            f"{self.errors[1]:.1e} at fitted ones",
            f"  its parts: {parts}",
        ]
        return "\n".join(lines + [f"  limited by: {self.limit}"] * (self.limit is not None))


def failures_of(trial: Candidate) -> str:
    causes = ", ".join(Status(x).name for x in np.unique(trial.status) if x)
    return causes and f"fails at {np.count_nonzero(trial.status)} parameters ({causes})"


def _split(fit: HoldoutFit, top: Candidate, chosen: Candidate, rich: Candidate) -> dict[str, float]:
    """The error by cause: how far the solution moves as steps, sizes and rank are refined."""
    design, split, last = chosen.design, {}, chosen

    def distance(first: Candidate, second: Candidate) -> float:
        return float(fit.distances(first.states, second.states).max())

    if design.stepping.as_given:
        method = fit.maker.fixed_method(design.variant)
        exact = Stepping(None, method, 2) if method else Stepping(fit.task.tol / 10)
        other = fit.trial(refined(fit, design._replace(stepping=exact), 1))
        split["time steps"] = distance(chosen, other)
    elif not fit.task.steady:
        # Trimming has met these models already.
        own, first = design.stepping, top.design.stepping
        is_finer = (first.rtol or -first.substeps) < (own.rtol or -own.substeps)
        last = fit.trial(design._replace(stepping=first) if is_finer else refined(fit, design, 0.1))
        design, split["time steps"] = last.design, distance(chosen, last)
    if design.sizes:
        pairs = zip(top.design.sizes, design.sizes, strict=True)
        sizes = tuple(large if large > 1.3 * size else 2 * size for large, size in pairs)
        other = fit.trial(fit.limited(design._replace(sizes=sizes), leeway=2))
        last, split["interpolation"] = other, distance(last, other)
    return split | {"basis": distance(last, rich), "snapshots": rich.error}


def _limit(
    fit: HoldoutFit, trial: Candidate, errors: tuple[float, float], split: dict[str, float]
) -> str | None:
    task, rank = fit.task, trial.design.rank
    if trial.error <= task.tol:
        repeats = trial.design.stepping.as_given and task.steps is None
        coarse = repeats and _TOLERATED_TIME_ERROR * task.tol < split["time steps"] < math.inf
        return "time error" if coarse else None
    if trial.error < _ROUNDINGS * fit.data.eps:
        return "precision"
    if trial.start_error > min(trial.error, 1.0) / 2 or (
        trial.start_error > task.tol / 10
        and fit.from_true_states(trial).badness < trial.badness / 2
    ):
        return "initial states" if task.initial is None else "initial"
    if trial.error == math.inf:
        if (trial.status == Status.STEP_LIMIT).all():
            return "time steps"
        return "interpolation" if trial.design.sizes else "basis"
    more_helps = split["snapshots"] < 0.8 * trial.error
    if rank >= 0.9 * task.max_rank and more_helps and fit.best_errors[rank] > trial.error / 10:
        return "basis"
    if errors[0] > 2 * errors[1]:
        return "snapshots"
    parts = split | {"time steps": 0.0} if trial.design.stepping.as_given else split
    largest = max(parts, key=parts.__getitem__)
    if largest != "snapshots":
        return largest
    if fit.best_errors[-1] > trial.error / 3:
        return "noise"
    return "mismatch" if task.steady else "time error"
