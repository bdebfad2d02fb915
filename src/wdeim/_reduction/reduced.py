"""The public `ReducedModel`: checks its arguments, and hands them to the solver."""

from __future__ import annotations

import functools
import os
from typing import Any, TypeAlias

import numpy as np

from .. import _progress
from .._backend.arrays import (
    common,
    is_discrete,
    is_traced,
    leader,
    like,
    namespace,
    place,
    plain_vectors,
    precision,
    to_host,
)
from .._backend.entrance import entrance
from .._backend.identity import ByIdentity
from .._backend.layouts import Batcher
from .._backend.libraries import library_of
from .._backend.records import Movable, arrays_in, map_arrays
from .._backend.tiles import spread_over
from .._backend.types import Array, ArrayLike, Devices, DType, MaybeArray, Scalar
from .._checks import as_array, as_count, as_vectors, require_choice, require_finite, warn
from .._models.callbacks import Closure
from .._models.parameters import Names, Params, first_that_works, readings
from .._models.quadratic import ProjectedQuadratic
from .._solvers.batch import Columns, Shared, run
from .._solvers.newton import Newton
from .._solvers.plan import ControlledMethod, FixedMethod, Plan
from . import fused, options
from .inertia import Binder
from .single import single_rhs
from .solution import Solution, as_solution
from .system import ReducedSystem

# rtol, atol and jumps
Controls: TypeAlias = tuple[float | None, ArrayLike | None, ArrayLike | None]
_REPLACEABLE = ("linear", "offset", "affine", "lift", "output", "closure_weights")


class ReducedModel(ReducedSystem, Movable):
    """A model of k unknowns that holds nothing of the full size. `reduce` returns one.

    It is a JAX pytree with floating-point leaves only. Parts that the model lacks are None. A mass
    that is constant and well conditioned has been inverted into the operators. These act on the
    unknowns that are solved for: the k coefficients, but twice as many in a model of second
    order, fewer where `dirichlet` ties some, and with algebraic ones last. In a least-squares model
    they have a row for each mode of the residual.

    Attributes:
        linear: (k, k), the part of A that does not depend on the parameters.
        affine: (Q, k, k), the parts that have a function theta.
        offset: (k,), from constant sources and the means of centred bases.
        lift: (k, p), which takes the samples of the nonlinear terms into the reduced equation.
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
        """The number of coefficients, k.

        Examples:
            >>> wdeim.reduce(wdeim.Model(), wdeim.Basis(np.eye(3, 2))).rank
            2
        """
        columns = self.linear if self._coordinates is None else self._coordinates.leave.T
        return columns.shape[1] // self._order

    def rhs(self, t: Scalar, a: ArrayLike, mu: Params | None = None) -> Array:
        """a′ for a state (k,) or states (k, B), at parameters (d,) or (B, d).

        It fits `solve_ivp(rom.rhs, ..., args=(mu,))` and `diffrax.ODETerm(rom.rhs)`. For that,
        a model on CuPy answers a NumPy state with a NumPy array. In a model of second order, a
        holds the k positions and then the k velocities. Models with algebraic unknowns, with
        Dirichlet values that depend on time, or by least squares have no such function.

        Examples:
            >>> rom = wdeim.reduce(wdeim.Model(linear=-np.eye(3)), wdeim.Basis(np.eye(3, 2)))
            >>> rom.rhs(0.0, [1.0, 2.0])
            array([-1., -2.])
        """
        plain = self._plain_dtype is not None and plain_vectors(self._plain_dtype, a, mu)
        if (
            plain
            and isinstance(t, (float, int))
            and a is not None
            and len(plain[0]) == len(self.linear)
        ):
            result = single_rhs(self, t, *plain)
            if result is not None:
                return result
        return self._general_rhs(t, a, mu)

    def solve(
        self,
        a0: ArrayLike,
        times: ArrayLike,
        params: Params | None = None,
        *,
        velocity: ArrayLike | None = None,
        rtol: float | None = None,
        atol: ArrayLike | None = None,
        method: FixedMethod | ControlledMethod | None = None,
        jumps: ArrayLike | None = None,
        max_steps: int | None = None,
        substeps: int = 1,
        keep_states: bool = True,
        newton_tolerance: float | None = None,
        newton_iterations: int | None = None,
        tile: int | None = None,
        devices: Devices | None = None,
    ) -> Solution:
        """Integrate a whole batch of parameters at once, to a tolerance or with fixed steps.

        A member that fails is flagged in `success` and `status`, with a warning outside JAX
        transformations, and leaves the values and gradients of the others intact. On JAX the solve
        is compiled once per shape and set of options.

        Args:
            a0: The state at times[0], (k,); or one per member, (k, B).
            times: (T,), increasing, evenly spaced or not. An input may jump at any of them.
            params: (B, d), (d,) or None. Or a dict, which functions then get as `mu`: the first
                axis of each array is the batch, and a number serves all members. If the lengths
                differ, or the functions fail with that reading, it is one member.
            velocity: For a model of second order, a′ at times[0], like a0; by default zero.
            rtol: Turns on error control. Each member takes its own steps, in each of which the root
                mean square of errorᵢ / (atolᵢ + rtol·|aᵢ|) is estimated to be at most 1.
            atol: A number or (k,). Without it, the error's norm is held to rtol·max|a| instead;
                this follows a decaying state down to a thousandth of its largest size.
            method: With rtol: "dopri5" (order 5, explicit); "esdirk5" (order 5, L-stable); or by
                default "auto", which moves each member from the first to the second if it proves
                stiff. Without rtol: "rk4" (order 4, explicit, the default); "explicit_euler";
                "semi_implicit" (order 2, implicit in A only); "sdirk2" (order 2, L-stable);
                "implicit_euler" (order 1, L-stable); or "midpoint" (order 2, implicit, without
                damping; the default for a model of second order). Algebraic unknowns need an
                L-stable method, and by default get "esdirk5" or "sdirk2". A least-squares model
                takes fixed implicit steps, by default "implicit_euler".
            jumps: With rtol, further times at which an input jumps or has a narrow peak, (J,); or
                for each member its own, (B, J). Steps end there.
            max_steps: With rtol, the most steps that a member may try; by default 10,000.
            substeps: Without rtol, equal steps between two output times.
            keep_states: False keeps the outputs only.
            newton_tolerance: Newton stops once its update, relative to the state, is below this;
                by default √eps. The error left is smaller, usually by a factor of 100 or more.
            newton_iterations: Allow this many iterations with a kept Jacobian, then as many with
                new ones, and flag members that have not converged by then. On CuPy all of them are
                taken, which avoids waiting for the device. By default Newton takes up to 100.
            tile: Members per tile; by default chosen for the cache or the GPU. A compiled model
                on a CPU has no use for it.
            devices: JAX devices to share the batch; by default those that params is sharded over.

        Examples:
            >>> model = wdeim.Model(linear=(lambda mu: -mu[0], np.eye(3)))
            >>> rom = wdeim.reduce(model, wdeim.Basis(np.eye(3, 1)))
            >>> run = rom.solve([1.0], [0.0, 1.0], [[1.0], [1e6]], rtol=1e-8)
            >>> abs(run.states[:, 0, -1]).round(6)
            array([0.367879, 0.      ])
        """
        newton = options.checked_newton(newton_tolerance, newton_iterations)
        controls = rtol, atol, jumps
        plan = self._transient_plan(method, controls, substeps, max_steps, newton)
        plan = plan._replace(keep_states=bool(keep_states), tile=tile)
        a0 = self._with_velocity(a0, "a0", velocity)
        return self._solve(plan, a0, "a0", times, params, devices, controls)

    def solve_steady(
        self,
        params: Params | None = None,
        *,
        guess: ArrayLike | None = None,
        time: ArrayLike = 0.0,
        keep_states: bool = True,
        newton_tolerance: float | None = None,
        newton_iterations: int | None = None,
        tile: int | None = None,
        devices: Devices | None = None,
    ) -> Solution:
        """Solve rhs = 0 by damped Newton, for parameters (B, d) or (d,). States are (B, k) or (k,).

        Where Newton fails, implicit steps in a pseudo-time look for a better guess. A model that is
        linear takes one solve, and needs no guess. The mass may be singular.

        Args:
            params: As in `solve`.
            guess: Where Newton starts, (k,) or (k, B); by default at zero.
            time: The time at which functions are evaluated.
            keep_states: As in `solve`.
            newton_tolerance: As in `solve`.
            newton_iterations: The most iterations, with no search after them; see `solve`.
            tile: As in `solve`.
            devices: As in `solve`.

        Examples:
            >>> cubic = wdeim.Pointwise(lambda x, mu: mu[0] - x**3)
            >>> rom = wdeim.reduce(wdeim.Model(nonlinear=cubic), wdeim.Basis(np.eye(1)))
            >>> rom.solve_steady([[8.0], [27.0]], guess=[1.0]).states.round(10)
            array([[2.],
                   [3.]])
        """
        newton = options.checked_newton(newton_tolerance, newton_iterations)
        plan = self._steady_plan(newton)._replace(keep_states=bool(keep_states), tile=tile)
        guess = self._with_velocity([0.0] * self.rank if guess is None else guess, "guess", None)
        return self._solve(plan, guess, "guess", [time], params, devices)

    def compile(self) -> ReducedModel:
        """The model whose `solve` and `solve_steady` run as one generated C or CUDA kernel.

        They take the same options, and give the same statuses and results up to rounding and
        tolerances, but no derivatives. The first solve with each method builds its kernel, in a few
        seconds, unless the user's cache has it. Functions must be written with NumPy's operations,
        and with `np.where` in place of `if`. What the kernels cannot do raises an error.

        Examples:
            >>> model = wdeim.Model(linear=(lambda mu: -mu[0], np.eye(3)))
            >>> fast = wdeim.reduce(model, wdeim.Basis(np.eye(3, 1))).compile()
            >>> fast.solve([1.0], [0.0, 1.0], [[1.0], [2.0]], substeps=20).states[:, 0, -1].round(4)
            array([0.3679, 0.1353])
        """
        fused.require_possible(self)
        return self._replace(_compiled=True)

    @entrance
    def to_c(
        self,
        path: str | os.PathLike[str],
        params: Params | None = None,
        *,
        steady: bool = False,
        rtol: float | None = None,
        atol: ArrayLike | None = None,
        method: FixedMethod | ControlledMethod | None = None,
        max_steps: int | None = None,
        substeps: int = 1,
    ) -> None:
        """Write the model and its solver as a C99 file and a header, which stand alone.

        For "heat.c", the header "heat.h" declares `heat_solve` and `heat_rhs`, for one member. They
        allocate nothing. The models that can be written are those that `compile` covers.

        Args:
            path: The C file. Only files that wdeim has written are replaced.
            params: One member's parameters (d,), or a dict, as an example of their form; in C they
                are one array, in this order. By default there are as many as the functions index.
            steady: Write `solve_steady` in the place of `solve`.
            rtol: As in `solve`, like the options below. They are fixed in the file.
            atol: As in `solve`.
            method: As in `solve`.
            max_steps: As in `solve`.
            substeps: As in `solve`.

        Examples:
            >>> model = wdeim.Model(linear=(lambda mu: -mu[0], np.eye(3)))
            >>> wdeim.reduce(model, wdeim.Basis(np.eye(3, 2))).to_c("decay.c", rtol=1e-6)
            >>> "#define DECAY_PARAMETERS 1" in pathlib.Path("decay.h").read_text()
            True
        """
        if not steady:
            plan = self._transient_plan(method, (rtol, atol, None), substeps, max_steps, Newton())
        elif substeps != 1 or any(x is not None for x in (rtol, atol, method, max_steps)):
            raise ValueError("steady=True takes no time steps; drop their options")
        else:
            plan = self._steady_plan(Newton())
        zero = like(np.zeros((self._order * self.rank, 1)), self.linear)
        tolerances = None if rtol is None else options.checked_tolerances(rtol, atol, zero, self)
        fused.write(self, path, params, plan, tolerances)

    def with_closure(self, function: Closure, weights: object = None) -> ReducedModel:
        """The model with `function(t, a, mu, weights)`, of shape (k,), added to a′.

        `weights` may be any pytree; gradients reach it. Pass the same function object each time,
        or JAX compiles again. An earlier closure is replaced. In a model of second order, a and the
        result have 2k entries, as in `rhs`.

        Examples:
            >>> rom = wdeim.reduce(wdeim.Model(), wdeim.Basis(np.eye(3, 2)))
            >>> rom.with_closure(lambda t, a, mu, w: w @ a, 2 * np.eye(2)).rhs(0.0, [1.0, 2.0])
            array([2., 4.])
        """
        if not callable(function):
            raise TypeError("function must be callable as function(t, a, mu, weights)")
        return self._replace(_closure=ByIdentity(function), closure_weights=weights)

    @entrance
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
            shape = (
                self.linear.shape[:1] if name == "offset" else None if old is None else old.shape
            )
            if value.shape != shape:
                raise ValueError(f"{name} has shape {value.shape}, but the model's is {shape}")
        return self._replace(**operators)

    @functools.cached_property
    def _plain_dtype(self) -> DType | None:
        """The precision of a model that `single_rhs` can serve: on NumPy, and all alike."""
        if self._coordinates or self._mass or self._flaws:
            return None
        leaves = arrays_in(self)
        precisions = {precision(x) for x in leaves if not is_discrete(x)}
        return None if len(precisions) > 1 or namespace(*leaves) is not np else precisions.pop()

    @property
    def _sizes(self) -> tuple[int, int]:
        """For each member, the tallest array in a right-hand side, and the slopes of a term."""
        others = [self.linear.shape[0], *(forcing.lift.shape[1] for forcing in self._forcings)]
        others.append(sum(signal.count for signal in self._signals))
        others.append(0 if self._mass is None else self.linear.shape[0] ** 2 // 4)
        sizes = [(max(others), max(others)), *(term.sizes(self.lift) for term in self._terms)]
        return max(height for height, _ in sizes), max(slopes for _, slopes in sizes)

    @functools.cached_property
    def _kernels(self) -> fused.Kernels:
        return fused.Kernels()

    def _transient_plan(
        self,
        method: str | None,
        controls: Controls,
        substeps: int,
        max_steps: int | None,
        newton: Newton,
    ) -> Plan:
        (rtol, atol, jumps), substeps = controls, as_count(substeps, "substeps")
        self._check_flaws("transient")
        chosen = options.suited_method(method, rtol, self)
        options.check_method(
            chosen, rtol, substeps, newton, atol=atol, jumps=jumps, max_steps=max_steps
        )
        max_steps = options.MAX_STEPS if max_steps is None else as_count(max_steps, "max_steps")
        plan = Plan(Binder(None), *self._sizes, chosen, True, newton, substeps, max_steps)
        return plan._replace(driven=self._sources_vary, modulated=self._operators_vary)

    def _steady_plan(self, newton: Newton) -> Plan:
        self._check_flaws("steady")
        return Plan(Binder(None, steady=True), *self._sizes, "steady", True, newton)

    def _check_flaws(self, use: str) -> None:
        for kind, message in self._flaws:
            if kind == use:
                raise ValueError(message)
            if (kind, use) == ("doubt", "steady"):
                warn(message)

    @entrance
    def _with_velocity(self, a: Any, name: str, velocity: ArrayLike | None) -> Any:
        if self._order == 1:
            if velocity is not None:
                raise ValueError("velocity belongs to a SecondOrderModel; leave it out")
            return a
        a = as_vectors(a, name, self.rank, self.linear)
        v = 0 * a if velocity is None else as_vectors(velocity, "velocity", self.rank, a)
        a, v = common(a, v)
        if a.ndim == v.ndim and a.shape != v.shape:
            raise ValueError(
                f"velocity has shape {v.shape}, but {name} has {a.shape}; give each member a column"
            )
        if a.ndim != v.ndim:
            a, v = namespace(a).broadcast_arrays(
                *(x[:, None] if x.ndim == 1 else x for x in (a, v))
            )
        return namespace(a).concat([a, v])

    @entrance
    def _general_rhs(self, t: Any, a: Any, params: Any) -> Array:
        self._check_flaws("transient")
        for cause, applies in (
            ("algebraic unknowns", self._algebraic),
            ("Dirichlet values that depend on time", self._boundary_moves),
            ("projection='lspg'", self._least_squares),
        ):
            if applies:
                raise ValueError(f"a model with {cause} has no a′ for other integrators; use solve")
        batched = as_array(a, "a", fit=self.linear).ndim == 2
        ways = readings(params, self.linear, members=None if batched else 0)
        result = first_that_works(functools.partial(self._rates, t, a), ways)
        from_numpy = isinstance(a, np.ndarray) and not library_of(result).numpy_can_read(result)
        return to_host(result) if from_numpy else result

    def _rates(self, t: Any, a: Any, mu: MaybeArray, names: Names | None) -> Array:
        model, a, mu, batched = self._operands(a, "a", mu, t, finite=False)
        xp, batcher = namespace(a), Batcher()
        batch = max(a.shape[1], 1 if mu is None else mu.shape[1])
        if batch > 1:
            a, mu = (x if x is None else xp.broadcast_to(x, (x.shape[0], batch)) for x in (a, mu))
        if getattr(t, "ndim", 0):
            t = xp.broadcast_to(place(t, a), (batch,))

        def rates() -> Array:
            problem = Binder(names)(model, mu, batcher)
            return problem.rhs(t, problem.enter(a))

        result = batcher.verified(rates)
        _warn_if_looped(batcher)
        if model._coordinates is not None:
            result = model._coordinates.leave[:, : result.shape[0]] @ result
        return result if batched else result[:, 0]

    @entrance
    def _solve(
        self,
        plan: Plan,
        a0: Any,
        name: str,
        times: ArrayLike,
        params: Params | None,
        devices: Devices | None,
        controls: Controls = (None, None, None),
    ) -> Solution:
        if not plan.keep_states and self.output is None:
            raise ValueError("keep_states=False would keep nothing; give the Model an output=")
        _progress.announce("solving")
        times = options.exact_if_meant(options.checked_times(times), self)

        def solved(mu: MaybeArray, names: Names | None) -> Solution:
            named = plan._replace(bind=Binder(names, steady=plan.method == "steady"))
            return self._run(named, a0, name, times, mu, devices, controls)

        return first_that_works(solved, readings(params, self.linear))

    def _run(
        self,
        plan: Plan,
        a0: Any,
        name: str,
        times: Array,
        params: MaybeArray,
        devices: Devices | None,
        controls: Controls,
    ) -> Solution:
        rtol, atol, given = controls
        jumps = None if given is None else as_array(given, "jumps")
        spread = spread_over(devices, params, a0)
        if spread:
            a0, params, jumps = map(spread.replicate, (a0, params, jumps))
        model, a0, mu, batched = self._operands(a0, name, params, times, jumps)
        if spread and not library_of(a0).compiles:
            raise ValueError("devices needs a model on JAX; call rom.to('jax') first")
        clock, resolution = options.make_clock(times, a0)
        tolerances = None if rtol is None else options.checked_tolerances(rtol, atol, a0, model)
        jumps = options.checked_jumps(
            jumps, times, a0, max(x.shape[1] for x in (a0, mu) if x is not None)
        )
        plan = plan._replace(
            evenly_spaced=rtol is None and options.is_evenly_spaced(times),
            resolution=resolution,
            translated=bool(self._coordinates or self._outputs),
            tile=None if plan.tile is None else as_count(plan.tile, "tile"),
            spread=spread,
        )
        shared, columns = Shared(model, clock, tolerances), Columns(a0, mu, jumps)
        if self._compiled:
            if plan.driven or plan.modulated:
                options.warn_if_times_are_coarse(times, clock)
            return as_solution(self._kernels.run(plan, shared, columns), plan, batched, self)
        results, caller = run(plan, shared, columns)
        if isinstance(caller, Batcher):
            if results.success.shape[0] > 1:
                _warn_if_looped(caller, rtol is not None)
        elif caller.read_time:
            options.warn_if_times_are_coarse(times, clock)
        return as_solution(results, plan, batched, self)

    def _operands(
        self, a: Any, name: str, mu: MaybeArray, *times: object, finite: bool = True
    ) -> tuple[ReducedModel, Array, Array | None, bool]:
        """The model, states (k, 1 or B) and parameters (d, 1 or B) in one library and precision."""
        own = self.linear
        a = as_vectors(a, name, self._order * self.rank, own, finite=finite)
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
        # Closure weights and traced times can move the work to JAX, but cannot set its precision.
        leaves = arrays_in(self._replace(closure_weights=None))
        a, mu, _ = common(a, mu, next(filter(is_traced, leaves), own))
        leaves += arrays_in(self.closure_weights)
        moved = place(a, leader(a, *leaves, *filter(is_traced, times)))
        if precision(moved) != precision(a):
            warn(
                "the closure weights or times take this solve to JAX, which rounds the model to "
                "single precision; call jax.config.update('jax_enable_x64', True) first, or "
                "rom.to('jax', precision='single')"
            )
        a, mu = moved, like(mu, moved)
        differs = (
            namespace(x) is not namespace(a) or not (is_discrete(x) or precision(x) == precision(a))
            for x in leaves
        )
        system = map_arrays(lambda x: like(x, a), self) if any(differs) else self
        a = a if a.ndim == 2 else a[:, None]
        return system, a, mu if mu is None else mu.T if mu.ndim == 2 else mu[:, None], batched

    def __repr__(self) -> str:
        sampled = (x for x in self._terms if not isinstance(x.sampled, ProjectedQuadratic))
        samples = sum(term.lift_in(self.lift).shape[1] for term in sampled)
        outputs = 0 if self.output is None else self.output.shape[0]
        sizes = f"rank={self.rank}, samples={samples}, outputs={outputs}"
        return f"ReducedModel({sizes}{', compiled' * self._compiled})"


def _warn_if_looped(batcher: Batcher, own_times: bool = False) -> None:
    if batcher.looped:
        warn(
            f"{', '.join(batcher.looped)} does not broadcast over a trailing batch axis, so it ran "
            "once per member, which is slow; use elementwise operations, where() instead of if, "
            "and axis=0 in sums" + "; under error control t is an array too" * own_times
        )
