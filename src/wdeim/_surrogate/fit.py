"""Reduced models that are fitted to some of the solves, and their errors on others."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend.arrays import like, to_host
from .._backend.libraries import library_of
from .._backend.linalg import adjoint
from .._backend.records import arrays_in
from .._backend.types import AnyArray, Array, HostArray
from .._checks import Unsuitable, as_vectors
from .._pod.basis import basis_form
from .._progress import within
from .._system.functions import UserFunction, raised_by_user
from .._system.inputs import Forcing
from .._system.kinds import SampledSource
from .data import TrainingData
from .design import Design
from .domain import Box
from .holdout import unsolved
from .runner import Runner
from .spectrum import Spectrum
from .start import Polynomial, Projected, Start

# Beside those that are held out, so many of the fitted solves are checked: the hardest ones.
_CHECKED = 32
# Each model is also run at so many parameters without a full solve, to see whether it strays there.
_UNSOLVED = 12
# The most terms of the polynomial in μ for initial states, and for Newton's guesses.
_INITIAL_TERMS, _GUESS_TERMS = 60, 12
# A candidate is stopped at this many times the steps of the first whose error was below the second.
_PATIENCE, _GOOD_ERROR = 10, 0.2


class Candidate(NamedTuple):
    """A candidate model, and how it did."""

    design: Design
    runner: Runner
    points: tuple[int, ...]
    states: HostArray  # (n, k, T), at the checked parameters
    elsewhere: HostArray  # likewise, at parameters without a full solve
    errors: HostArray  # Inf for a member that failed
    status: HostArray
    cost: float
    # The largest error that the initial states alone make.
    start_error: float

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def badness(self) -> float:
        """The error; but among models that fail, those with fewer failures are better."""
        failures = int(np.isinf(self.errors).sum())
        return 1e6 * failures if failures else min(self.error, 1e5)


def distances(first: HostArray, second: HostArray, units: HostArray) -> HostArray:
    """Between states (n, k, T) of any ranks; Inf where one is NaN."""
    first, second = sorted((first, second), key=lambda x: x.shape[1])
    difference = second - np.pad(first, [(0, 0), (0, second.shape[1] - first.shape[1]), (0, 0)])
    lengths = np.linalg.norm(difference / units[:, None, None], axis=(1, 2))
    return np.nan_to_num(lengths, nan=np.inf, posinf=np.inf)


class HoldoutFit:
    """Makes candidates from the solves in the mask `used`, and measures their errors.

    The errors are taken at the solves `checked`: by default all that are held out, and the used
    ones that the basis approximates worst.
    """

    def __init__(
        self, data: TrainingData, used: HostArray, checked: HostArray | None = None
    ) -> None:
        self.data, self.task, self.used = data, data.task, used
        scaled = np.hstack(list(data.coordinates[used] * data.shares[used, None, None]))
        directions = data.space.directions(scaled)
        self.states = Spectrum(data.basis, scaled, directions)
        targets = directions.conj().T @ data.coordinates
        lost = np.linalg.norm(data.coordinates - directions @ targets, axis=(1, 2))
        outside = np.hypot(lost, data.remainders) / data.norms
        energies = np.linalg.norm(targets / data.norms[:, None, None], axis=2) ** 2
        tails = np.cumsum(np.column_stack([energies, outside**2])[:, ::-1], axis=1)[:, ::-1]
        if checked is None:
            rank = min(np.sum(tails.max(axis=0) > self.task.tol**2), self.states.rank)
            hardest = np.argsort(np.where(used, -tails[:, rank], 1))[: min(_CHECKED, used.sum())]
            checked = np.union1d(np.flatnonzero(~used), hardest)
        self.checked, self._targets, self._outside = checked, targets[checked], outside[checked]
        # The errors of the best approximation, by solve and rank; and the largest.
        self._best = np.sqrt(tails[checked])
        self.best_errors = self._best.max(axis=0)
        self._params = np.vstack([data.params[checked], unsolved(data.params, _UNSOLVED)])
        self.trials: dict[Design, Candidate] = {}
        self._steps = math.inf
        # Bases have m rows, so only the latest are kept.
        self.basis = functools.lru_cache(2)(self.states.basis)
        self.maker = self.task.factory.maker(data, used, self.basis)

    def rank_for(self, error: float) -> int:
        """The least rank whose projection error is within `error` for each solve, or near its
        minimum."""
        misses = self._best > np.maximum(error, 1.05 * self._best[:, -1:])
        return max(int(misses.any(axis=0).sum()), 1)

    def limited(self, design: Design, leeway: float = 1.0) -> Design:
        """With no more modes than there are, or than `leeway` times what the user allows."""
        rank = min(design.rank, self.states.rank, int(leeway * self.task.max_rank))
        sizes = self.maker.limited(design, int(leeway * self.task.max_points))
        return design._replace(rank=rank, sizes=sizes)

    def trial(self, design: Design) -> Candidate:
        if design not in self.trials:
            sizes = "".join(f", {size}" for size in design.sizes)
            with within(f"model {len(self.trials) + 1}, of {design.rank} modes{sizes}"):
                try:
                    self.trials[design] = self._candidate(design)
                except ValueError as error:
                    if not (raised_by_user(error) and self._is_particular_to(design)):
                        raise
                    self.data.domain_error = (
                        f"a model of {design.rank} modes reached states at which one of the "
                        f"model's functions raised {error!r}; return NaN outside its domain"
                    )
                    raise Unsuitable(self.data.domain_error) from error
            if self.data.repeat_first_model is None:
                self.data.repeat_first_model = functools.partial(self._candidate, design)
        return self.trials[design]

    def from_true_states(self, trial: Candidate) -> Candidate:
        """The same model, started where the snapshots start."""
        return self._solved(trial.design, trial.points, True, trial.runner)

    def distances(self, first: HostArray, second: HostArray) -> HostArray:
        """Between states at the checked parameters, relative to the snapshots."""
        return distances(first, second, self.data.norms[self.checked])

    def _candidate(self, design: Design) -> Candidate:
        runner, points = self._runner(design)
        return self.data.place.solved(
            runner, functools.partial(self._solved, design, points, False)
        )

    def _is_particular_to(self, design: Design) -> bool:
        """Whether its error recurs, while the functions still serve a model that has worked."""

        def fails(attempt: Callable[[], object]) -> bool:
            try:
                attempt()
            except ValueError:
                return True
            return False

        control = self.data.repeat_first_model
        return bool(control and fails(lambda: self._candidate(design)) and not fails(control))

    def _solved(
        self, design: Design, points: tuple[int, ...], truly: bool, runner: Runner
    ) -> Candidate:
        task, options, count = self.task, {}, len(self.checked)
        mu = like(self._params[: count if truly else None], runner.rom.linear)
        true = self._targets[:, : design.rank, :1]
        a0 = like(true[..., 0].T, mu) if truly else runner.start(mu, task.form.names)
        misstart = (
            0.0 if task.steady else self.distances(to_host(a0).T[:count, :, None], true).max()
        )
        if design.stepping.rtol and self._steps < math.inf:
            options["max_steps"] = min(_PATIENCE * self._steps, task.controls["max_steps"])
        run = runner.solve(mu, task.form, task.times, options, a0)
        states, elsewhere = np.split(np.atleast_3d(to_host(run.states)), [count])
        errors = np.hypot(self.distances(states, self._targets), self._outside)
        steps = max(len(task.times) - 1, 1) * design.stepping.substeps
        if run.steps is not None:
            steps = to_host(run.steps)[:count].mean()
            if errors.max() < _GOOD_ERROR and self._steps == math.inf:
                self._steps = int(to_host(run.steps)[:count].max()) + 20
        cost = steps * sum(math.prod(x.shape) for x in arrays_in(runner.rom))
        status = to_host(run.status)[:count]
        return Candidate(design, runner, points, states, elsewhere, errors, status, cost, misstart)

    def _runner(self, design: Design) -> tuple[Runner, tuple[int, ...]]:
        task, (rom, points) = self.task, self.maker.make(design)
        start, velocity = self._start("initial", task.initial, design.rank), None
        if task.velocity is not None:
            velocity = self._start("velocity", task.velocity, design.rank)
        options = tuple(design.stepping.options(task).items())
        return Runner(rom, start, velocity, task.steady, options), points

    def _start(self, name: str, given: UserFunction | Array | None, rank: int) -> Start:
        basis = self.basis(rank)
        if isinstance(given, UserFunction):
            return Projected(
                Forcing(adjoint(basis_form(basis).apply(basis.modes)), SampledSource(given))
            )
        fitted = self._first_states
        weights: AnyArray
        if given is None:
            weights = self.states.directions[:, :rank].conj().T @ fitted.weights
        else:
            field = as_vectors(given, name, self.data.size, None)
            field = to_host(field) if library_of(basis.modes).on_host else field
            weights, fitted = basis.coefficients(field)[:, None], fitted._replace(monomials=((),))
        box = Box.around(like(self.data.params[self.used], self.data.reference))
        return fitted._replace(weights=like(weights, self.data.reference), box=box)

    @functools.cached_property
    def _first_states(self) -> Polynomial:
        task, first = self.task, self.data.coordinates[self.used, :, 0]
        guessed = 1 if task.factory.is_linear else _GUESS_TERMS
        negligible = task.tol / 1000 * self.data.norms.min() / len(task.times) ** 0.5
        most = guessed if task.steady else _INITIAL_TERMS
        return Polynomial.fitted(self.data.params[self.used], first, most, negligible)
