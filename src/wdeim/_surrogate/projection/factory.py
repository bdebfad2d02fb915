"""What the search needs to know of a full model before any reduced one is made."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable

from ..._backend.arrays import like, to_host
from ..._backend.callbacks import fetching_results
from ..._backend.libraries import library_of
from ..._backend.types import Array, HostArray
from ..._models.lifting import DirichletLifting
from ..._models.model import Model, parts_of
from ..._models.terms import example_of
from ..._pod.basis import Basis
from ..._system.parameters import of_member
from ..data import TrainingData
from ..design import Task
from ..space import Space
from .maker import ProjectionMaker
from .saddle import split_space
from .sampler import Sampler


class ProjectionFactory:
    """A `Factory` of Galerkin and Petrov–Galerkin projections of `model`."""

    def __init__(self, model: Model) -> None:
        self._model, self._full = model, parts_of(model)
        self.size, self.is_linear = self._full.common_size(), not self._full.terms
        examples = (example_of(term.term) for term in self._full.terms)
        self.examples = [x for x in examples if x is not None]
        # The training sets of one search share the PODs of the nonlinear terms.
        self._sampler = functools.lru_cache(1)(functools.partial(Sampler, model))

    def works_on_host(self, task: Task, state: HostArray, mu: HostArray) -> bool:
        full, named = self._full, of_member(like(mu, to_host(state)), task.form.names)
        matrices = (*full.mass, *full.output, *(full.damping or ()))
        # These are what a function that needs JAX arrays raises for NumPy ones.
        with contextlib.suppress(AttributeError, TypeError), fetching_results():
            results = [x @ state[:, None] for _, x in matrices]
            results.append(self._model.rhs(float(task.times[0]), state, named))
            results += [] if task.weight is None else [task.weight @ state]
            return all(library_of(x).on_host for x in results)
        return False

    def lifting(self, size: int) -> DirichletLifting | None:
        return DirichletLifting.of(self._full, size) if self._full.dirichlet else None

    def space(self, task: Task, snapshots: Array) -> Space:
        return split_space(self._full, task, snapshots) or Space.of(task, snapshots)

    def maker(
        self, data: TrainingData, used: HostArray, basis: Callable[[int], Basis]
    ) -> ProjectionMaker:
        return ProjectionMaker(self._sampler(data), used, basis)
