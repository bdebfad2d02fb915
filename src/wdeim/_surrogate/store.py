"""Calling the user's full solver, and keeping what it has finished."""

from __future__ import annotations

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._atomic import replacing
from .._backend.arrays import like, to_host
from .._backend.types import ArrayLike, HostArray
from .._system.parameters import of_member
from .data import Runs, checked_paths
from .design import Task

# solver(mu), with one member's parameters
Solver: TypeAlias = Callable[[Any], ArrayLike]


class Store:
    """The solves so far. Those of the solver go to a folder at once, or else after an error."""

    def __init__(
        self, task: Task, solver: Solver, given: Runs | None, folder: str | os.PathLike[str] | None
    ) -> None:
        self.task, self._solver, self.runs = task, solver, given
        self._folder = None if folder is None else Path(folder)
        self._new: list[Runs] = []
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
            files = sorted(self._folder.glob("solve-*.npz"), key=lambda x: x.stat().st_mtime_ns)
            self._add(*map(self._read, files))

    def has(self, rows: HostArray) -> HostArray:
        solved = set() if self.runs is None else set(map(tuple, self.runs.params.tolist()))
        return np.array([tuple(row) in solved for row in rows.tolist()])

    def solve(self, row: HostArray) -> None:
        if self.has(row[None])[0]:
            return
        path = self._solver(of_member(row, self.task.form.names))
        run = Runs(self._checked(path, f"the result of solver at {row}"), row[None])
        self._new.append(run)
        if self._folder is not None:
            self._write(self._folder, run)
        self._add(run)

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        """If an exception ends the block, the finished solves are saved, and a note on it says
        where."""
        try:
            yield
        except BaseException as error:
            if self._new:
                folder = self._folder or Path(tempfile.mkdtemp(prefix="wdeim-solves-"))
                for run in self._new[-1 if self._folder else 0 :]:
                    self._write(folder, run)
                error.add_note(
                    f"The {len(self._new)} full solves that had finished are saved. To go on from "
                    f"them, call surrogate again with folder={str(folder)!r}"
                )
            raise

    def _add(self, *runs: Runs) -> None:
        """Each is one solve."""
        new = {tuple(run.params[0]): run for run in runs if not self.has(run.params)[0]}
        if parts := [x for x in (self.runs, *new.values()) if x is not None]:
            first, *others = parts
            self.runs = first.joined(
                *(x._replace(paths=like(x.paths, first.paths)) for x in others)
            )

    def _checked(self, path: ArrayLike, name: str) -> Any:
        size = None if self.runs is None else self.runs.paths.shape[1]
        return checked_paths(path, name, self.task, size, batch=False)

    def _write(self, folder: Path, run: Runs) -> None:
        key, path = hashlib.sha256(run.params.tobytes()).hexdigest()[:16], to_host(run.paths)[0]
        with replacing(folder / f"solve-{key}.npz") as stream:
            path = path[:, 0] if self.task.steady else path
            np.savez(stream, path=path, params=run.params[0], times=self.task.times)

    def _read(self, file: Path) -> Runs:
        remedy = "give each problem a folder of its own"
        try:
            with np.load(file, allow_pickle=False) as content:
                path, params, times = (content[key] for key in ("path", "params", "times"))
        except Exception as error:
            raise ValueError(f"{file} is damaged, or not a solve; remove it") from error
        if params.shape != (self.task.form.size,) or not np.array_equal(times, self.task.times):
            raise ValueError(f"{file} has other times or another number of parameters; {remedy}")
        return Runs(self._checked(path, str(file)), params[None])
