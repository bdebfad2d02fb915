"""Reduced models that are fitted to some of the solves, and their errors on others."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import like, to_host
from .._backend.linalg import adjoint
from .._backend.records import arrays_in
from .._backend.types import Array, HostArray
from .._interpolation.deim import deim
from .._interpolation.interpolant import Interpolant
from .._models.callbacks import UserFunction
from .._models.model import parts_of
from .._models.sampled import Forcing
from .._pod.basis import basis_form
from .._progress import within
from .._reduction.projection import reduce
from .._reduction.quadrature import Quadrature, ecsw
from .._reduction.reduced import ReducedModel
from .design import Design
from .domain import Box
from .probes import Part, Sampler
from .runner import Runner
from .spectrum import Spectrum
from .start import Polynomial, Projected, Start

# Beside those that are held out, so many of the fitted solves are checked: the hardest ones.
_CHECKED = 32
# Points for each mode. A few spare ones steady DEIM; least squares lives on them.
_POINTS, _RESIDUAL_POINTS = 1.2, 2.0
_ECSW_SNAPSHOTS = 200
# The terms of the polynomial for initial states, and for Newton's guesses.
_INITIAL_TERMS, _GUESS_TERMS = 60, 12
# A model that takes this many times the steps of a good one is not worth waiting for.
_PATIENCE, _GOOD_ERROR = 10, 0.2


class Trial(NamedTuple):
    design: Design
    runner: Runner
    points: tuple[int, ...]
    states: HostArray  # (n, k, T), at the checked parameters
    errors: HostArray  # Inf for a member that failed
    status: HostArray
    cost: float

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def badness(self) -> float:
        """The error; but among models that fail, those with fewer failures are better."""
        failures = int(np.isinf(self.errors).sum())
        return 1e6 * failures if failures else min(self.error, 1e5)


class Fit:
    """From the solves in the mask `used`."""

    def __init__(self, sampler: Sampler, used: HostArray, checked: HostArray | None = None) -> None:
        data = self.data = sampler.data
        self.task, self.sampler, self.used = data.task, sampler, used
        scaled = data.coordinates[used] * data.shares[used, None, None]
        self.states = Spectrum(data.basis, np.hstack(list(scaled)), data.rtol)
        directions = self.states.directions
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
        # The error of the best approximation, by rank.
        self.best_errors = np.sqrt(tails[checked].max(axis=0))
        self.trials: dict[Design, Trial] = {}
        self.basis, self._spectrum = functools.cache(self.states.basis), functools.cache(self._part)
        self._rule, self._steps = functools.cache(self._new_rule), math.inf

    def rank_for(self, error: float) -> int:
        """The least rank whose best approximation has this error, or nearly the least there is."""
        return max(int(np.sum(self.best_errors > max(error, 1.05 * self.best_errors[-1]))), 1)

    def parts(self, design: Design) -> list[Part]:
        if design.sampling == "LSPG":
            full = parts_of(self.task.model)
            return ["residual"] if full.terms or full.source else []
        return [] if design.sampling == "none" else self.sampler.parts

    def limited(self, design: Design, leeway: float = 1.0) -> Design:
        """With no more modes than there are, or than `leeway` times what the user allows."""
        most, sizes = int(leeway * self.task.max_points), []
        for part, size in zip(self.parts(design), design.sizes, strict=True):
            if not self._by_ecsw(design, part):
                share = _RESIDUAL_POINTS if part == "residual" else _POINTS
                size = min(size, self._spectrum(part).rank, max(int(most / share), 1))
            sizes.append(min(size, most))
        rank = min(design.rank, self.states.rank, int(leeway * self.task.max_rank))
        return design._replace(rank=rank, sizes=tuple(sizes))

    def trial(self, design: Design) -> Trial:
        if design not in self.trials:
            sizes = "".join(f", {size}" for size in design.sizes)
            with within(f"model {len(self.trials) + 1}, of {design.rank} modes{sizes}"):
                self.trials[design] = self._solved(design, *self._runner(design))
        return self.trials[design]

    def from_true_states(self, trial: Trial) -> Trial:
        """The same model, started where the snapshots start."""
        a0 = like(self._targets[:, : trial.design.rank, 0].T, self.data.reference)
        return self._solved(trial.design, trial.runner, trial.points, a0)

    def distances(self, first: HostArray, second: HostArray) -> HostArray:
        """Between states of any ranks, relative to the snapshots; Inf where one is NaN."""
        first, second = sorted((first, second), key=lambda x: x.shape[1])
        difference = second - np.pad(first, [(0, 0), (0, second.shape[1] - first.shape[1]), (0, 0)])
        with np.errstate(over="ignore"):
            relative = difference / self.data.norms[self.checked, None, None]
            return np.nan_to_num(np.linalg.norm(relative, axis=(1, 2)), nan=np.inf, posinf=np.inf)

    def _solved(
        self, design: Design, runner: Runner, points: tuple[int, ...], a0: Array | None = None
    ) -> Trial:
        mu, options = like(self.data.params[self.checked], self.data.reference), {}
        if design.stepping.rtol and self._steps < math.inf:
            options["max_steps"] = min(_PATIENCE * self._steps, self.task.controls["max_steps"])
        run = runner.solve(mu, self.task.form, self.task.times, options, a0)
        states = to_host(run.states).reshape(len(self.checked), design.rank, -1)
        errors = np.hypot(self.distances(states, self._targets), self._outside)
        steps = max(len(self.task.times) - 1, 1) * design.stepping.substeps
        if run.steps is not None:
            steps = to_host(run.steps).mean()
            if errors.max() < _GOOD_ERROR and self._steps == math.inf:
                self._steps = int(to_host(run.steps).max()) + 20
        entries = sum(math.prod(x.shape) for x in arrays_in(runner.rom))
        return Trial(design, runner, points, states, errors, to_host(run.status), entries * steps)

    def _runner(self, design: Design) -> tuple[Runner, tuple[int, ...]]:
        task, rules = self.task, {}
        for part, size in zip(self.parts(design), design.sizes, strict=True):
            weighted = (design.rank, design.projection) if self._by_ecsw(design, part) else None
            rules[part] = self._rule(part, size, weighted)
        points = tuple(rule.indices.shape[0] for rule in rules.values())
        source: Any = rules.pop("source", None)
        rom: ReducedModel = reduce(
            task.model,
            self.basis(design.rank),
            rules.pop("residual", None) or list(rules.values()) or None,
            source_interpolant=source,
            projection="lspg" if design.sampling == "LSPG" else design.projection,
        )
        start = self._start(task.initial, design.rank)
        velocity = None if task.velocity is None else self._start(task.velocity, design.rank)
        options = tuple(design.stepping.options(task).items())
        return Runner(rom, start, velocity, task.steady, options), points

    def _by_ecsw(self, design: Design, part: Part) -> bool:
        return design.sampling == "ECSW" and part != "source"

    def _part(self, part: Part) -> Spectrum:
        return self.sampler.spectrum(part, self.used)

    def _new_rule(self, part: Any, size: int, weighted: Any) -> Interpolant | Quadrature:
        """An interpolant; or a quadrature, which is `weighted` for a rank and a projection."""
        if weighted is None:
            basis = self._spectrum(part).basis(size)
            share = _RESIDUAL_POINTS if part == "residual" else _POINTS
            usable = int(np.count_nonzero(to_host(basis_form(basis).scales(basis.modes))))
            return deim(basis, points=min(round(share * size), usable))
        fields, mu, times = self.sampler.states(self.used, _ECSW_SNAPSHOTS)
        return ecsw(
            self.task.model,
            self.basis(weighted[0]),
            fields,
            self.task.form.given(mu),
            tol=max(self.task.tol / 1000, 100 * self.data.eps),
            times=times,
            term=part,
            max_elements=size,
            projection=weighted[1],
        )

    def _start(self, given: UserFunction | Array | None, rank: int) -> Start:
        basis = self.basis(rank)
        if isinstance(given, UserFunction):
            return Projected(Forcing(adjoint(basis_form(basis).apply(basis.modes)), (), given))
        fitted = self._first_states
        if given is None:
            weights = self.states.directions[:, :rank].conj().T @ fitted.weights
        else:
            weights, fitted = basis.coefficients(given)[:, None], fitted._replace(monomials=((),))
        box = Box.around(like(self.data.params[self.used], self.data.reference))
        return fitted._replace(weights=like(weights, self.data.reference), box=box)

    @functools.cached_property
    def _first_states(self) -> Polynomial:
        task, first = self.task, self.data.coordinates[self.used, :, 0]
        guessed = _GUESS_TERMS if parts_of(task.model).terms else 1
        negligible = task.tol / 1000 * self.data.norms.min() / len(task.times) ** 0.5
        most = guessed if task.steady else _INITIAL_TERMS
        return Polynomial.fitted(self.data.params[self.used], first, most, negligible)
