"""Where the search runs. It meets each size once, so a compiled program would never pay."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from .._backend.arrays import leader, like, to_host
from .._backend.callbacks import fetching_results
from .._backend.libraries import library_of
from .._backend.records import Kind, map_arrays
from .._backend.types import Array, HostArray
from .._models.model import parts_of
from .._models.terms import example_of
from .._reduction.projection import in_one_place
from .._system.parameters import of_member
from .design import Task

Result = TypeVar("Result")


class Workplace:
    """For snapshots (B, m, T) and their parameters."""

    def __init__(self, task: Task, paths: Array, params: HostArray) -> None:
        examples = [example_of(term.term) for term in parts_of(task.model).terms]
        # An array in the library and the precision of the result.
        self.home = leader(*examples, paths[0, :1, 0] * 1)
        # An automatic term is slow without compiling.
        self._tries_host = library_of(paths).compiles and all(x is None for x in examples)
        view = library_of(paths).host_view(paths) if self._tries_host else None
        stays = view is None or not _works_on_host(task, view[0, :, 0], params[0])
        self.paths: Array = paths if stays else to_host(view)

    def solved(self, model: Kind, work: Callable[[Kind], Result]) -> Result:
        """`work(model)`: on the host, unless the user's functions need their own library."""
        if self._tries_host:
            with contextlib.suppress(AttributeError, TypeError):
                return work(map_arrays(to_host, model))
            self._tries_host = False
        return work(self.at_home(model))

    def at_home(self, model: Kind) -> Kind:
        return in_one_place(model, self.home)

    @contextlib.contextmanager
    def searching(self) -> Iterator[None]:
        """Many of the models that are tried fail. The validation says what matters."""
        fetching = fetching_results() if self._tries_host else contextlib.nullcontext()
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), fetching:
            yield


def _works_on_host(task: Task, state: HostArray, mu: HostArray) -> bool:
    """Whether the full model takes a NumPy state, and has no matrix on a device."""
    full, named = parts_of(task.model), of_member(like(mu, to_host(state)), task.form.names)
    with contextlib.suppress(AttributeError, TypeError), fetching_results():
        results = [x @ state[:, None] for _, x in (*full.mass, *full.output, *(full.damping or ()))]
        results.append(task.model.rhs(float(task.times[0]), state, named))
        results += [] if task.weight is None else [task.weight @ state]
        return all(library_of(x).on_host for x in results)
    return False
