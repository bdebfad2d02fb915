"""The public `ReducedModel`: checks its arguments, and hands them to the solver."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _progress
from .._backend.arrays import (
    Array,
    common,
    eps,
    is_complex,
    is_device_array,
    is_traced,
    known,
    like,
    namespace,
    precision,
    small,
    to_host,
)
from .._backend.callbacks import Batcher
from .._backend.control import full_precision, is_compiled
from .._backend.records import Movable, Record, arrays_in, map_arrays
from .._backend.tiles import spread_over
from .._checks import (
    as_array,
    as_count,
    as_number,
    as_vectors,
    require_choice,
    require_finite,
    warn,
)
from .._models.sampled import ByIdentity
from .._solvers.newton import Newton
from .dynamics import Dynamics, ReducedSystem
from .solver import Plan, run, warn_if_looped
from .steppers import STEPPERS, USES_NEWTON

_REPLACEABLE = ("linear", "offset", "affine", "lift", "output", "closure_weights")


class Solution(Record):
    """The result of a solve. One parameter vector drops the axis B, and a steady solve the axis T.

    Attributes:
        states: (B, k, T), coefficients in the state basis; None if they were not kept.
        outputs: (B, o, T); None if the model has no output.
        success: (B,). False where Newton failed, or where the state became non-finite or grew by a
            factor of 1e30. All results of such a member are NaN.

    Examples:
        >>> rom = wdeim.reduce(wdeim.Model(linear=-np.eye(3)), wdeim.Basis(np.eye(3, 2)))
        >>> rom.solve(np.ones((2, 7)), [0.0, 0.1, 0.2])
        Solution(states=<array (7, 2, 3)>, outputs=None, success=<array (7,)>)
    """

    states: Array
    outputs: Array
    success: Array


class ReducedModel(ReducedSystem, Movable):
    """A model of k unknowns that holds nothing of the full size. `reduce` returns one.

    It is a JAX pytree with floating-point leaves only. The reduced mass matrix has been inverted
    into all of its operators. Parts that the model lacks are None.

    Attributes:
        linear: (k, k), the part of A that does not depend on the parameters.
        affine: (Q, k, k), the parts that have a function theta.
        offset: (k,), from constant sources and the means of centred bases.
        lift: (k, p), which takes the samples of the nonlinear term into the reduced equation.
        output: (o, k).
        closure_weights: What `with_closure` was given.

    Examples:
        >>> model = wdeim.Model(linear=(lambda mu: -mu[0], np.eye(3)))
        >>> rom = wdeim.reduce(model, wdeim.Basis(np.eye(3, 1)))
        >>> rom.solve([1.0], [0.0, 1.0], [[1.0], [2.0]], substeps=20).states[:, 0, -1].round(4)
        array([0.3679, 0.1353])
    """

    @property
    def rank(self) -> int:
        """The number of unknowns, k.

        Examples:
            >>> wdeim.reduce(wdeim.Model(), wdeim.Basis(np.eye(3, 2))).rank
            2
        """
        return self.linear.shape[0]

    @full_precision
    def rhs(self, t: Any, a: Any, mu: Any = None) -> Array:
        """a′ for a state (k,) or states (k, B), at parameters (d,) or (B, d).

        It fits `solve_ivp(rom.rhs, ..., args=(mu,))` and `diffrax.ODETerm(rom.rhs)`.

        Examples:
            >>> rom = wdeim.reduce(wdeim.Model(linear=-np.eye(3)), wdeim.Basis(np.eye(3, 2)))
            >>> rom.rhs(0.0, [1.0, 2.0])
            array([-1., -2.])
        """
        system, a, mu, batched = self._operands(a, "a", mu, finite=False)
        xp = namespace(a)
        batch = max(a.shape[1], 1 if mu is None else mu.shape[1])
        if batch > 1:
            a, mu = (x if x is None else xp.broadcast_to(x, (x.shape[0], batch)) for x in (a, mu))
        batcher = Batcher()
        result = Dynamics(system, mu, batcher).rhs(t, a)
        warn_if_looped(batcher)
        return result if batched else result[:, 0]

    def solve(
        self,
        a0: Any,
        times: Any,
        params: Any = None,
        *,
        method: str = "rk4",
        substeps: int = 1,
        keep_states: bool = True,
        newton_tolerance: float | None = None,
        newton_iterations: int | None = None,
        tile: int | None = None,
        devices: Any = None,
    ) -> Solution:
        """Integrate with fixed steps, for a whole batch of parameters at once.

        A member that diverges is flagged in `success`, with a warning outside JAX transformations,
        and leaves the values and gradients of the others intact. On JAX the solve is compiled once
        per shape and set of options.

        Args:
            a0: The state at times[0], (k,); or one per member, (k, B).
            times: (T,), increasing, evenly spaced or not.
            params: (B, d), (d,) or None.
            method: "rk4" (order 4, explicit); "semi_implicit" (order 2, implicit in A only);
                "sdirk2" (order 2, L-stable); or "implicit_euler" (order 1, L-stable).
            substeps: Equal steps between two output times.
            keep_states: False keeps the outputs only.
            newton_tolerance: Newton stops once its update, relative to the state, is below this;
                by default √eps. The error left is about its square.
            newton_iterations: Take exactly this many iterations, and flag members that have not
                converged by then. On CuPy this avoids waiting for the device in each iteration. By
                default Newton runs until all have converged, up to 50 times.
            tile: Members per tile; by default chosen for the cache or the GPU.
            devices: JAX devices to share the batch; by default those that params is sharded over.

        Examples:
            >>> rom = wdeim.reduce(wdeim.Model(linear=-1e6 * np.eye(3)), wdeim.Basis(np.eye(3, 1)))
            >>> rom.solve([1.0], [0.0, 1.0], method="implicit_euler").states.round(8)
            array([[1.e+00, 1.e-06]])
        """
        require_choice(method, "method", STEPPERS)
        newton = _newton(newton_tolerance, newton_iterations)
        if method not in USES_NEWTON and newton != Newton():
            raise ValueError(f"method={method!r} takes no Newton steps; drop the newton_ options")
        times, even = _checked_times(times)
        plan = Plan(method, as_count(substeps, "substeps"), even, newton, keep_states, tile)
        return self._solve(plan, a0, "a0", times, params, devices)

    def solve_steady(
        self,
        params: Any = None,
        *,
        guess: Any = None,
        time: Any = 0.0,
        keep_states: bool = True,
        newton_tolerance: float | None = None,
        newton_iterations: int | None = None,
        tile: int | None = None,
        devices: Any = None,
    ) -> Solution:
        """Solve rhs = 0 by damped Newton, for parameters (B, d) or (d,). States are (B, k) or (k,).

        Args:
            params: (B, d), (d,) or None.
            guess: Where Newton starts, (k,) or (k, B); by default at zero.
            time: The time at which sources are evaluated.
            keep_states: As in `solve`.
            newton_tolerance: As in `solve`.
            newton_iterations: As in `solve`.
            tile: As in `solve`.
            devices: As in `solve`.

        Examples:
            >>> cubic = wdeim.Pointwise(lambda x, mu: mu[0] - x**3)
            >>> rom = wdeim.reduce(wdeim.Model(nonlinear=cubic), wdeim.Basis(np.eye(1)))
            >>> rom.solve_steady([[8.0], [27.0]], guess=[1.0]).states.round(10)
            array([[2.],
                   [3.]])
        """
        newton = _newton(newton_tolerance, newton_iterations)
        plan = Plan(None, 1, True, newton, keep_states, tile)
        guess = [0.0] * self.rank if guess is None else guess
        return self._solve(plan, guess, "guess", _checked_times([time])[0], params, devices)

    def with_closure(self, function: Any, weights: Any = None) -> ReducedModel:
        """The model with `function(t, a, mu, weights)`, of shape (k,), added to a′.

        `weights` may be any pytree; gradients reach it. Pass the same function object each time,
        or JAX compiles again. An earlier closure is replaced.

        Examples:
            >>> rom = wdeim.reduce(wdeim.Model(), wdeim.Basis(np.eye(3, 2)))
            >>> rom.with_closure(lambda t, a, mu, w: w @ a, 2 * np.eye(2)).rhs(0.0, [1.0, 2.0])
            array([2., 4.])
        """
        if not callable(function):
            raise TypeError("function must be callable as function(t, a, mu, weights)")
        return self._replace(_closure=ByIdentity(function), closure_weights=weights)

    def replace(self, **operators: Any) -> ReducedModel:
        """The model with other values, of the same shapes, for some of its attributes.

        Examples:
            >>> rom = wdeim.reduce(wdeim.Model(), wdeim.Basis(np.eye(3, 2)))
            >>> rom.replace(linear=-np.eye(2)).rhs(0.0, [1.0, 2.0])
            array([-1., -2.])
        """
        for name, value in operators.items():
            require_choice(name, "each keyword", _REPLACEABLE)
            if name == "closure_weights":
                continue
            operators[name] = value = as_array(value, name, fit=self.linear)
            require_finite(value, name)
            old = getattr(self, name)
            shape = (self.rank,) if name == "offset" else None if old is None else old.shape
            if value.shape != shape:
                raise ValueError(f"{name} has shape {value.shape}, but the model's is {shape}")
        return self._replace(**operators)

    def _solve(
        self, plan: Plan, a0: Any, name: str, times: Array, params: Any, devices: Any
    ) -> Solution:
        if not plan.keep_states and self.output is None:
            raise ValueError("keep_states=False would keep nothing; give the Model an output=")
        _progress.announce("solving")
        spread = spread_over(devices, params, a0)
        tile = None if plan.tile is None else as_count(plan.tile, "tile")
        if spread:
            a0, params = spread.replicate(a0), spread.replicate(params)
        system, a0, mu, batched = self._operands(a0, name, params, times)
        if spread and not is_compiled(a0):
            raise ValueError("devices needs a model on JAX; call rom.to('jax') first")
        times = like(times, a0) if is_compiled(a0) else to_host(times)
        plan = plan._replace(keep_states=bool(plan.keep_states), tile=tile, spread=spread)
        *results, success = run(plan, system, a0, times, mu)
        xp = namespace(success)
        if known(~xp.all(success)):
            failed = np.flatnonzero(~to_host(success))
            remedy = "try another guess" if plan.method is None else "try more substeps or 'sdirk2'"
            warn(
                f"{failed.size} of {success.shape[0]} members diverged (the first is {failed[0]}) "
                f"and are NaN; see .success, and {remedy}",
                RuntimeWarning,
            )
        index = (slice(None) if batched else 0, slice(None), slice(None) if plan.method else 0)
        if not (batched and plan.method):
            results = [None if x is None else x[index] for x in results]
        return Solution(results[0], results[1], success if batched else success[0])

    def _operands(
        self, a: Any, name: str, params: Any, times: Array = None, *, finite: bool = True
    ) -> tuple[ReducedModel, Array, Array, bool]:
        """The model, states (k, 1 or B) and parameters (d, 1 or B) in one library and precision."""
        own = self.linear
        a = as_vectors(a, name, self.rank, own, finite=finite)
        mu = None if params is None else as_array(params, "params", fit=own)
        if (
            a.ndim > 2
            or (mu is not None and (mu.ndim not in (1, 2) or 0 in mu.shape))
            or 0 in a.shape
        ):
            raise ValueError(
                f"{name} must have shape (k,) or (k, B), and params (d,) or (B, d), with B ≥ 1; "
                f"got {a.shape} and {None if mu is None else mu.shape}"
            )
        if mu is not None and a.ndim == mu.ndim == 2 and a.shape[1] != mu.shape[0]:
            raise ValueError(
                f"{name} has {a.shape[1]} columns, but params has {mu.shape[0]} rows; "
                "each member is a column of the first and a row of the second"
            )
        if finite and mu is not None:
            require_finite(mu, "params")
        batched = a.ndim == 2 or (mu is not None and mu.ndim == 2)
        leaves = arrays_in(self)
        deciding = [
            x for x in (*leaves, times) if is_traced(x) or (is_device_array(x) and x is not times)
        ]
        a, mu, *_ = common(a, mu, own, *deciding[:1])
        moved = any(
            namespace(x) is not namespace(a) or precision(x) != precision(a) for x in leaves
        )
        system = map_arrays(lambda x: like(x, a), self) if moved else self
        a = a if a.ndim == 2 else a[:, None]
        return system, a, mu if mu is None else mu.T if mu.ndim == 2 else mu[:, None], batched

    def __repr__(self) -> str:
        samples = 0 if self.lift is None else self.lift.shape[1]
        outputs = 0 if self.output is None else self.output.shape[0]
        return f"ReducedModel(rank={self.rank}, samples={samples}, outputs={outputs})"


def _newton(tolerance: Any, iterations: Any) -> Newton:
    return Newton(
        None if tolerance is None else as_number(tolerance, "newton_tolerance", 1e-16, 1),
        None if iterations is None else as_count(iterations, "newton_iterations"),
    )


def _checked_times(times: Any) -> tuple[Array, bool]:
    """The times, on the host unless traced, and whether they are known to be evenly spaced."""
    times = small(as_array(times, "times"))
    if times.ndim != 1 or not times.shape[0] or is_complex(times):
        raise ValueError(f"times must be a real vector that starts at t₀, got shape {times.shape}")
    if is_traced(times):
        return times, False
    require_finite(times, "times")
    gaps = np.diff(times)
    if (gaps <= 0).any():
        raise ValueError(f"times must increase, but does not after entry {np.argmax(gaps <= 0)}")
    even = np.linspace(times[0], times[-1], times.size)
    return times, bool(abs(times - even).max() <= 4 * eps(times) * abs(times).max())
