"""The public `ReducedModel`: checks its arguments, and hands them to the solver."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from .._backend.arrays import (
    common,
    is_discrete,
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
from .._backend.records import Movable, arrays_in, assemble, static
from .._backend.types import Array, ArrayLike, Devices, DType, Scalar, UsuallyArray
from .._checks import as_array, as_vectors, require_choice, require_finite
from .._solvers.methods import ControlledMethod, FixedMethod
from .._solvers.newton import Newton
from .._system.functions import Closure
from .._system.inertia import Binder
from .._system.parameters import Names, Params, first_that_works, readings
from .._system.record import ReducedSystem
from . import compiled, solving
from .operators import OPERATORS, OperatorView, with_operators
from .options import checked_newton, require_fit, steady_options, transient_options
from .solution import Solution


class ReducedModel(Movable):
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
        quadratic: A tuple with a tensor for each `Quadratic` term, usually (k, k, k). The term adds
            its columns of `lift` times θ Σ tensor[:, i, j] xᵢ xⱼ. Here x is the coefficients,
            followed by any Dirichlet values, and by 1 if there is a mean or a constant among them.
        output: (o, k).
        closure_weights: What `with_closure` was given.

    Examples:
        >>> model = wdeim.Model(linear=(lambda mu: -mu[0], np.eye(3)))
        >>> rom = wdeim.reduce(model, wdeim.Basis(np.eye(3, 1)))
        >>> rom.solve([1.0], [0.0, 1.0], [[1.0], [2.0]], substeps=20).states[:, 0, -1].round(4)
        array([0.3679, 0.1353])
    """

    _system: ReducedSystem
    # Whether solves run in a fused kernel. It is not saved.
    _compiled: bool = static(default=False)

    linear = OperatorView[Array]()
    offset = OperatorView[UsuallyArray]()
    affine = OperatorView[UsuallyArray]()
    lift = OperatorView[UsuallyArray]()
    quadratic = OperatorView[tuple[Array, ...] | Any]()
    output = OperatorView[UsuallyArray]()
    closure_weights = OperatorView[Any]()

    def __init__(
        self, _system: ReducedSystem, _compiled: bool = False, **operators: object
    ) -> None:
        # `dataclasses.replace(rom, linear=...)` passes the operators by name.
        self._fill(_system=with_operators(_system, operators), _compiled=_compiled)

    @property
    def rank(self) -> int:
        """The number of coefficients, k.

        Examples:
            >>> wdeim.reduce(wdeim.Model(), wdeim.Basis(np.eye(3, 2))).rank
            2
        """
        return self._system.rank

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
            and len(plain[0]) == len(self._system.linear)
        ):
            result = self._system.single_rhs(t, *plain)
            if result is not None:
                return result
        return self._general_rhs(t, a, mu)

    @entrance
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
        options = transient_options(
            self._system,
            checked_newton(newton_tolerance, newton_iterations),
            keep_states,
            tile,
            method=method,
            substeps=substeps,
            max_steps=max_steps,
            rtol=rtol,
            atol=atol,
            jumps=jumps,
        )
        start = self._with_velocity(a0, "a0", velocity)
        return solving.solve(self._system, self._kernels, options, start, times, params, devices)

    @entrance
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
        newton = checked_newton(newton_tolerance, newton_iterations)
        options = steady_options(self._system, newton, keep_states, tile)
        start = self._with_velocity([0.0] * self.rank if guess is None else guess, "guess", None)
        return solving.solve(self._system, self._kernels, options, start, [time], params, devices)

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
        compiled.require_possible(self._system)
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
            options = transient_options(
                self._system,
                Newton(),
                method=method,
                substeps=substeps,
                max_steps=max_steps,
                rtol=rtol,
                atol=atol,
            )
        elif substeps != 1 or any(x is not None for x in (rtol, atol, method, max_steps)):
            raise ValueError("steady=True takes no time steps; drop their options")
        else:
            options = steady_options(self._system, Newton())
        compiled.write(self._system, path, params, options)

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
        closed = self._system._replace(closure=ByIdentity(function), closure_weights=weights)
        return self._replace(_system=closed)

    @entrance
    def replace(self, **operators: Any) -> ReducedModel:
        """The model with other values, of the same shapes, for some of its attributes.

        Examples:
            >>> rom = wdeim.reduce(wdeim.Model(), wdeim.Basis(np.eye(3, 2)))
            >>> rom.replace(linear=-np.eye(2)).rhs(0.0, [1.0, 2.0])
            array([-1., -2.])
        """

        def checked(value: object, name: str, shape: tuple[int, ...] | None) -> Array:
            array = as_array(value, name, fit=self.linear)
            require_finite(array, name)
            if array.shape != shape:
                raise ValueError(f"{name} has shape {array.shape}, but the model's is {shape}")
            return array

        for name, value in operators.items():
            require_choice(name, "each keyword", tuple(OPERATORS))
            old = self.linear[:, 0] if name == "offset" else getattr(self, name)
            if name == "quadratic":
                if not hasattr(value, "__len__") or len(value) != len(old or ()):
                    raise ValueError(
                        f"quadratic must be a list or tuple with a tensor for each of the model's "
                        f"{len(old or ())} Quadratic terms"
                    )
                operators[name] = [
                    checked(value[i], name, x.shape) for i, x in enumerate(old or ())
                ]
            elif name != "closure_weights":
                operators[name] = checked(value, name, None if old is None else old.shape)
        return self._replace(_system=with_operators(self._system, operators))

    def _children(self) -> dict[str, object]:
        """The operators keep their public names in JAX's key paths, which Optax's masks use."""
        others = with_operators(self._system, dict.fromkeys(OPERATORS))
        return {name: getattr(self, name) for name in OPERATORS} | {"_system": others}

    @classmethod
    def _from_children(cls, statics: tuple[object, ...], children: Iterable[Any]) -> Self:
        *operators, others = children
        system = with_operators(others, dict(zip(OPERATORS, operators, strict=True)))
        return assemble(cls, _system=system, _compiled=statics[0])

    @functools.cached_property
    def _plain_dtype(self) -> DType | None:
        """The precision of a model that `single_rhs` can serve: on NumPy, and all alike."""
        if self._system.coordinates or self._system.mass or self._system.flaws:
            return None
        leaves = arrays_in(self._system)
        precisions = {precision(x) for x in leaves if not is_discrete(x)}
        return None if len(precisions) > 1 or namespace(*leaves) is not np else precisions.pop()

    @functools.cached_property
    def _kernels(self) -> compiled.Kernels | None:
        return compiled.Kernels() if self._compiled else None

    def _with_velocity(self, a: Any, name: str, velocity: ArrayLike | None) -> Any:
        if self._system.order == 1:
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
        require_fit(self._system, "transient")
        for cause, applies in (
            ("algebraic unknowns", self._system.algebraic),
            ("Dirichlet values that depend on time", self._system.boundary_moves),
            ("projection='lspg'", self._system.least_squares),
        ):
            if applies:
                raise ValueError(f"a model with {cause} has no a′ for other integrators; use solve")
        batched = as_array(a, "a", fit=self.linear).ndim == 2
        ways = readings(params, self.linear, members=None if batched else 0)
        result = first_that_works(functools.partial(self._rates, t, a), ways)
        from_numpy = isinstance(a, np.ndarray) and not library_of(result).numpy_can_read(result)
        return to_host(result) if from_numpy else result

    def _rates(self, t: Any, a: Any, mu: Array | None, names: Names | None) -> Array:
        system, a, mu, batched = solving.operands(self._system, a, "a", mu, t, finite=False)
        xp, batcher = namespace(a), Batcher()
        batch = max(a.shape[1], 1 if mu is None else mu.shape[1])
        if batch > 1:
            a, mu = (x if x is None else xp.broadcast_to(x, (x.shape[0], batch)) for x in (a, mu))
        if getattr(t, "ndim", 0):
            t = xp.broadcast_to(place(t, a), (batch,))

        def rates() -> Array:
            problem = Binder(names)(system, mu, batcher)
            return problem.rhs(t, problem.enter(a))

        result = batcher.verified(rates)
        solving.warn_if_looped(batcher)
        if system.coordinates is not None:
            result = system.coordinates.leave[:, : result.shape[0]] @ result
        return result if batched else result[:, 0]

    def __repr__(self) -> str:
        exact = sum(tensor.shape[0] for tensor in self.quadratic or ())
        samples = 0 if self.lift is None else self.lift.shape[1] - exact
        outputs = 0 if self.output is None else self.output.shape[0]
        sizes = f"rank={self.rank}, samples={samples}, outputs={outputs}"
        return f"ReducedModel({sizes}{', compiled' * self._compiled})"
