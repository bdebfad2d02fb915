"""Device placement. The search meets each size once, so it avoids XLA's compiler if it can."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from .._backend.arrays import leader, to_host
from .._backend.callbacks import fetching_results
from .._backend.libraries import library_of
from .._backend.records import Kind, in_one_place, map_arrays
from .._backend.types import Array, HostArray
from .design import Task

Result = TypeVar("Result")


class Placement:
    """Where the search runs on snapshots (B, m, T), and where its result has to go."""

    def __init__(self, task: Task, paths: Array, params: HostArray) -> None:
        examples = task.factory.examples
        # An array in the library and the precision of the result.
        self.home = leader(*examples, paths[0, :1, 0] * 1)
        # A term from `wdeim.jax` is slow unless it is compiled, so it stays on JAX.
        self._tries_host = library_of(paths).compiles and not examples
        view = library_of(paths).host_view(paths) if self._tries_host else None
        stays = view is None or not task.factory.works_on_host(task, view[0, :, 0], params[0])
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
        """Silences warnings: many candidates fail, and the validation reports those that matter."""
        fetching = fetching_results() if self._tries_host else contextlib.nullcontext()
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), fetching:
            yield
