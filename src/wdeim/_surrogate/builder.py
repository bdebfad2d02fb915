"""From a set of full solves to a `Surrogate`."""

from __future__ import annotations

import numpy as np

from .._backend.arrays import like, to_host
from .._backend.types import HostArray
from .._checks import warn
from .companion import paired, refitted
from .data import Runs, TrainingData
from .design import Task
from .fit import Candidate, HoldoutFit
from .holdout import held_out
from .placement import Placement
from .report import ValidationReport, failures_of
from .search import grown, richer
from .surrogate import Surrogate, new_surrogate
from .trimming import trimmed


class Builder:
    """Runs the search: grow a model, trim it, pair it with a companion, and refit both.

    It validates on `validation`, else on the mask `withheld`, else on solves of its own choice.
    """

    def __init__(
        self,
        task: Task,
        runs: Runs,
        validation: Runs | None,
        withheld: HostArray | None = None,
        candidates: HostArray | None = None,
    ) -> None:
        count = len(runs.params)
        if validation is not None:
            runs = runs.joined(validation)
            withheld = np.arange(len(runs.params)) >= count
        self._place = Placement(task, *runs)
        with self._place.searching():
            data = TrainingData(task, self._place, runs.params, count)
            self.fit = HoldoutFit(data, ~(held_out(data) if withheld is None else withheld))
        self._explored = runs.params if candidates is None else np.vstack([runs.params, candidates])

    def draft(self, goal: float) -> tuple[Surrogate, Candidate]:
        """A model that is not trimmed and has no report, and how it did before it was refitted."""
        with self._place.searching():
            top = grown(self.fit, goal)
            pair = refitted(paired(self.fit, top, richer(self.fit, top)))
            return new_surrogate(pair, None, self._explored), top

    def finished(self, goal: float) -> tuple[Surrogate, str | None]:
        """The surrogate, and what its user has to be told."""
        with self._place.searching():
            fit, top = self.fit, grown(self.fit, goal)
            chosen = trimmed(fit, top, richer(fit, top), goal)
            rich = richer(fit, chosen)
            pair = refitted(paired(fit, chosen, rich))
            report = ValidationReport.of(fit, top, chosen, rich, pair)
            fitted = new_surrogate(pair, report, self._explored)
        if fit.data.domain_error:
            warn(f"the search left out some models, because {fit.data.domain_error}")
        return fitted, report.warning(failures_of(chosen))

    def estimates(self, fitted: Surrogate, rows: HostArray) -> HostArray:
        def estimated(fitted: Surrogate) -> HostArray:
            params = self.fit.task.form.given(like(rows, fitted.rom.linear))
            return to_host(fitted.solve(params).error_estimate)

        with self._place.searching():
            return self._place.solved(fitted, estimated)
