"""The public `Surrogate`."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from .._backend.arrays import common, known, like, namespace, numpy_dtype, to_host
from .._backend.autodiff import constant
from .._backend.entrance import entrance
from .._backend.libraries import library_of
from .._backend.linalg import abs2
from .._backend.records import Movable, static
from .._backend.types import Array, ArrayLike, Devices, HostArray
from .._checks import warn
from .._models.lifting import DirichletLifting
from .._models.snapshots import Trajectories
from .._pod.basis import Basis
from .._rom.model import ReducedModel
from .._rom.solution import Solution, only_member
from .._rom.times import checked_times
from .._system.parameters import Params
from .companion import Pair
from .domain import Box, ParameterForm
from .report import ValidationReport
from .runner import Runner

# Random samples leave a margin of their range uncovered, so `predict` warns only beyond this share.
_FAR_OUTSIDE = 0.25
# Asking for the free memory takes longer than predicting so few bytes.
_ALWAYS_FITS = 2**24


class TooLarge(MemoryError, ValueError):
    """A result that is known beforehand not to fit."""


class Surrogate(Movable):
    """A validated reduced model, from parameters to fields. `surrogate` returns one.

    Printing it gives its sizes, its error, and the parts of that. It is a JAX pytree.

    Attributes:
        states: The `Basis`, whose `expand` gives the fields of a solution's states.

    Examples:
        >>> rates, train = np.linspace(0, 1, 50), np.linspace(1, 2, 8)[:, None]
        >>> model = wdeim.Model(linear=(lambda mu: -mu[0], np.diag(rates)))
        >>> paths = np.exp(-train[..., None] * rates[:, None] * [0.0, 0.5, 1.0])
        >>> fitted = wdeim.surrogate(model, paths, train, times=[0.0, 0.5, 1.0], tol=1e-3)
        >>> fitted.predict([[1.3], [1.7]]).shape, fitted.error <= 1e-3
        ((2, 50, 3), True)
    """

    states: Basis
    _runner: Runner
    _companion: Runner
    _box: Box
    _pins: DirichletLifting | None
    _form: ParameterForm = static()
    _times: tuple[float, ...] = static()
    _gain: float = static()
    _floor: float = static()
    _report: ValidationReport = static()

    @property
    def rom(self) -> ReducedModel:
        """The `ReducedModel` inside.

        Examples:
            >>> model = wdeim.Model(linear=-np.eye(2), source=(lambda mu: mu[0], [1.0, 2.0]))
            >>> wdeim.surrogate(model, [[1.0, 2.0], [2.0, 4.0]], [1.0, 2.0]).rom.rank
            1
        """
        return self._runner.rom

    @property
    def error(self) -> float:
        """The largest relative error in the validation; Inf if a solve failed there.

        Examples:
            >>> model = wdeim.Model(linear=-np.eye(2), source=(lambda mu: mu[0], [1.0, 2.0]))
            >>> wdeim.surrogate(model, [[1.0, 2.0], [2.0, 4.0]], [1.0, 2.0]).error < 1e-12
            True
        """
        return max(self._report.errors)

    @property
    def solves(self) -> int:
        """How many full solves it was built from, without those given as `validation`.

        Examples:
            >>> model = wdeim.Model(linear=-np.eye(2), source=(lambda mu: mu[0], [1.0, 2.0]))
            >>> wdeim.surrogate(model, [[1.0, 2.0], [2.0, 4.0]], [1.0, 2.0]).solves
            2
        """
        return self._report.solves

    @entrance
    def predict(self, params: Params, *, times: ArrayLike | None = None) -> Array:
        """The fields (B, m, T) at parameters (B, d); of a steady problem, (B, m).

        One member (d,) drops the axis B. Members that fail are NaN, with a warning. Parameters far
        outside the range get a warning too. Fields that cannot fit in memory are refused.

        Args:
            params: In the form that the surrogate was built from.
            times: Other output times (T,), with the same start. They need error control.

        Examples:
            >>> model = wdeim.Model(linear=-np.eye(2), source=(lambda mu: mu[0], [1.0, 2.0]))
            >>> wdeim.surrogate(model, [[1.0, 2.0], [2.0, 4.0]], [1.0, 2.0]).predict([1.5])
            array([1.5, 3. ])
        """
        (mu, batched), instants = self._read(params), self._instants(times)
        xp, steady = namespace(mu), self._runner.steady
        _require_room(
            (mu.shape[0], self.states.modes.shape[0], len(instants)), self.states.modes, mu
        )
        if known(xp.any(self._box.excess(mu) > _FAR_OUTSIDE)):
            warn(
                "some params lie far outside the range that the surrogate was validated on; "
                "solve(params) marks them in .extrapolated, and estimates their error"
            )
        a = self._runner.solve(mu, self._form, instants, {}).states
        fields = self.states.expand(a.T).T[:, :, None] if steady else self.states.expand(a)
        if self._pins is not None:
            snapshots = Trajectories(fields, instants[None, :], "fields")
            fields = self._pins.put(snapshots, like(mu, fields), self._form.names, own=True)
        fields = fields[..., 0] if steady else fields
        return fields if batched else fields[0, ...]

    @entrance
    def solve(
        self,
        params: Params,
        *,
        times: ArrayLike | None = None,
        estimate: bool = True,
        keep_states: bool = True,
        devices: Devices | None = None,
    ) -> Solution:
        """The reduced states and the outputs, with `error_estimate` and `extrapolated`.

        The estimate is the distance from a companion model, with what that one missed in the
        validation. It is no bound, and has no derivative.

        Args:
            params: As in `predict`.
            times: As in `predict`.
            estimate: False leaves the estimate out. That is several times faster.
            keep_states: False keeps the outputs only. It saves memory only without the estimate.
            devices: As in `ReducedModel.solve`.

        Examples:
            >>> model = wdeim.Model(linear=-np.eye(2), source=(lambda mu: mu[0], [1.0, 2.0]))
            >>> fitted = wdeim.surrogate(model, [[1.0, 2.0], [2.0, 4.0]], [1.0, 2.0])
            >>> run = fitted.solve([[1.5], [9.0]])
            >>> run.extrapolated, run.error_estimate < 1e-12
            (array([False,  True]), array([ True,  True]))
        """
        (mu, batched), instants = self._read(params), self._instants(times)
        options = {"devices": devices, "keep_states": keep_states or estimate}
        run = self._runner.solve(mu, self._form, instants, options)
        beyond = (self._box.excess(mu) > 0) | (instants[-1] > self._times[-1]).item()
        run = run._replace(extrapolated=beyond)
        if estimate:
            # The companion's failures show in the estimate.
            with warnings.catch_warnings(action="ignore"):
                other = constant(self._companion).solve(constant(mu), self._form, instants, options)
            run = run._replace(error_estimate=self._estimate(constant(run.states), other.states))
        run = run if keep_states else run._replace(states=None, velocities=None)
        return run if batched else only_member(run)

    def compile(self) -> Surrogate:
        """The surrogate whose `solve` and `predict` run as kernels; see `ReducedModel.compile`.

        Examples:
            >>> model = wdeim.Model(linear=-np.eye(2), source=(lambda mu: mu[0], [1.0, 2.0]))
            >>> fitted = wdeim.surrogate(model, [[1.0, 2.0], [2.0, 4.0]], [1.0, 2.0])
            >>> fitted.compile().predict([1.5])
            array([1.5, 3. ])
        """
        own, other = (x._replace(rom=x.rom.compile()) for x in (self._runner, self._companion))
        return self._replace(_runner=own, _companion=other)

    def _read(self, params: Params) -> tuple[Array, bool]:
        mu, batched = self._form.read(params, "params", self.states.modes)
        return common(mu, self._box.low)[0], batched

    def _instants(self, times: ArrayLike | None) -> Any:
        own = np.array(self._times)
        if times is None:
            return own
        if "rtol" not in dict(self._runner.options):
            kind = "is steady" if self._runner.steady else "was validated with fixed steps"
            raise ValueError(f"this surrogate {kind}, so it takes no other times; leave them out")
        instants = checked_times(to_host(times))
        if abs(instants[0] - own[0]) > 1e-6 * (own[-1] - own[0]):
            raise ValueError(f"times must start at {own[0]:g}, where the initial states are known")
        return instants

    def _estimate(self, states: Array, others: Array) -> Array:
        """The relative distance of the two. Their bases are nested and orthonormal."""
        xp, shared = namespace(states), min(states.shape[1], others.shape[1])
        axes = tuple(range(1, states.ndim))
        unit = xp.max(xp.abs(states), axis=axes, keepdims=True)
        first, second = (x / xp.where(unit > 0, unit, 1.0) for x in (states, others))
        parts = [x[:, shared:, ...] for x in (first, second)]
        parts.append(first[:, :shared, ...] - second[:, :shared, ...])
        size, *squares = (xp.sum(abs2(x), axis=axes) for x in (first, *parts))
        squared = self._gain**2 * sum(squares) / xp.where(size > 0, size, 1.0) + self._floor**2
        return xp.where(xp.isnan(squared), xp.inf, xp.sqrt(squared))

    def __repr__(self) -> str:
        return str(self._report)


def new_surrogate(pair: Pair, report: Any, explored: HostArray) -> Surrogate:
    """`explored` are the parameters whose range it serves."""
    fit, data = pair.fit, pair.fit.data
    made = Surrogate(
        fit.basis(pair.chosen.design.rank),
        pair.chosen.runner,
        pair.companion.runner,
        Box.around(like(explored, data.reference)),
        data.lifting,
        fit.task.form,
        tuple(fit.task.times.tolist()),
        pair.gain,
        pair.floor,
        report,
    )
    return data.place.at_home(made)


def report_of(fitted: Surrogate) -> ValidationReport:
    return fitted._report


def _require_room(shape: tuple[int, int, int], modes: Array, mu: Array) -> None:
    each = math.prod(shape[1:]) * np.result_type(*map(numpy_dtype, (modes, mu))).itemsize
    free = library_of(mu).free_bytes(mu) if shape[0] * each > _ALWAYS_FITS else math.inf
    if shape[0] * each > free:
        raise TooLarge(
            f"the fields of {shape[0]:,} members take {shape[0] * each / 1e9:,.1f} GB, but "
            f"{free / 1e9:,.1f} GB of memory are free; predict at most {int(free / 2 / each):,} at "
            "a time, or call solve(params) for the reduced states and the outputs, and "
            "states.expand for the fields that you need"
        )
