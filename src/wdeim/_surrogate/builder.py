"""From a set of full solves to a `Surrogate`."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np

from .._backend.types import HostArray
from .companion import paired, refitted, richer
from .data import Data, Runs, held_out
from .design import Task
from .fit import Fit
from .probes import Sampler
from .report import Report, failures_of
from .search import grown, trimmed
from .surrogate import Surrogate, new_surrogate


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Many of the models that are tried fail. The validation says what matters."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


class Builder:
    """It validates on `validation`, else on the mask `withheld`, else on runs of its choice."""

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
        withheld = held_out(runs.params) if withheld is None else withheld
        self.fit = Fit(Sampler(Data(task, runs, count)), ~withheld)
        self._explored = runs.params if candidates is None else np.vstack([runs.params, candidates])

    def draft(self, goal: float) -> tuple[Surrogate, HostArray]:
        """A model that is not trimmed and has no report, and its errors at the checked solves."""
        top = grown(self.fit, goal)
        pair = refitted(paired(self.fit, top, richer(self.fit, top)))
        return new_surrogate(pair, None, self._explored), top.errors

    def finished(self, goal: float) -> tuple[Surrogate, str | None]:
        """The surrogate, and what its user has to be told."""
        fit, top = self.fit, grown(self.fit, goal)
        chosen = trimmed(fit, top, goal)
        rich = richer(fit, chosen)
        pair = refitted(paired(fit, chosen, rich))
        report = Report.of(fit, top, chosen, rich, pair)
        return new_surrogate(pair, report, self._explored), report.warning(failures_of(chosen))
