"""The options of a solve: their checks, the default method, and the plan that follows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._backend.arrays import eps, is_complex, is_traced, like, namespace, small
from .._backend.autodiff import constant
from .._backend.tiles import Spread
from .._backend.types import Array, ArrayLike
from .._checks import (
    Unsuitable,
    as_array,
    as_count,
    as_number,
    require_choice,
    require_finite,
    warn,
)
from .._solvers.methods import METHODS, STEADY, Implicit, Method
from .._solvers.newton import Newton
from .._solvers.plan import Plan, Tolerances
from .._system.inertia import Binder
from .._system.parameters import Names
from .._system.record import ReducedSystem

MAX_STEPS = 10_000
# Below this many eps, the error estimate is made of rounding errors.
_FINEST_RTOL = 4


class SolveOptions(NamedTuple):
    """Checked as far as that needs neither the state nor the times."""

    method: Method
    newton: Newton
    keep_states: bool
    tile: int | None
    substeps: int = 1
    max_steps: int = 0
    rtol: float | None = None
    atol: ArrayLike | None = None
    jumps: ArrayLike | None = None

    @property
    def start_name(self) -> str:
        return "guess" if self.method is STEADY else "a0"

    def plan(
        self,
        system: ReducedSystem,
        names: Names | None,
        resolution: float,
        evenly_spaced: bool = False,
        spread: Spread | None = None,
    ) -> Plan:
        in_time = self.method is not STEADY
        return Plan(
            method=self.method,
            keep_states=self.keep_states,
            newton=self.newton,
            substeps=self.substeps,
            max_steps=self.max_steps,
            bind=Binder(names, steady=not in_time),
            footprint=system.footprint,
            driven=in_time and system.sources_vary,
            modulated=in_time and system.operators_vary,
            translated=bool(system.coordinates or (system.readout and system.readout.thetas)),
            evenly_spaced=evenly_spaced,
            resolution=resolution,
            tile=self.tile,
            spread=spread,
        )

    def tolerances(self, system: ReducedSystem, a: Array) -> Tolerances | None:
        """For the unknowns of a start like `a`."""
        if self.rtol is None:
            return None
        rtol = as_number(self.rtol, "rtol", 0, 1)
        if rtol < _FINEST_RTOL * eps(a):
            raise ValueError(
                f"rtol={rtol:g} is below what {a.dtype} can hold; pass at least "
                f"{_FINEST_RTOL * eps(a):.1g}" + ", or use double precision" * (eps(a) > 1e-10)
            )
        if self.atol is None:
            return Tolerances(rtol, None)
        atol = small(as_array(self.atol, "atol"))
        xp, rank = namespace(atol), system.rank
        if atol.shape not in ((), (rank,)) or is_complex(atol):
            raise ValueError(
                f"atol must be a real number or have shape ({rank},), got {atol.shape}"
            )
        require_finite(atol, "atol")
        if not is_traced(atol) and (atol < 0).any():
            raise ValueError(f"atol must not be negative, got {atol.min():g}")
        atol = like(xp.tile(xp.broadcast_to(atol, (rank,)), system.order)[:, None], a)
        if system.coordinates is not None:
            shares = abs(constant(system.coordinates.enter[:, :-1]))
            atol = shares @ atol / namespace(a).sum(shares, axis=1, keepdims=True)
        return Tolerances(rtol, atol)


def steady_options(
    system: ReducedSystem, newton: Newton, keep_states: bool = True, tile: int | None = None
) -> SolveOptions:
    require_fit(system, "steady")
    return SolveOptions(STEADY, newton, _keeps(system, keep_states), _optional_count(tile, "tile"))


def transient_options(
    system: ReducedSystem,
    newton: Newton,
    keep_states: bool = True,
    tile: int | None = None,
    *,
    method: str | None,
    substeps: int,
    max_steps: int | None,
    rtol: float | None,
    atol: ArrayLike | None,
    jumps: ArrayLike | None = None,
) -> SolveOptions:
    substeps = as_count(substeps, "substeps")
    require_fit(system, "transient")
    chosen = _suited_method(system, method, rtol is not None)
    controls = {"atol": atol, "jumps": jumps, "max_steps": max_steps}
    given = [name for name, value in controls.items() if value is not None]
    if rtol is None and (given or chosen.is_controlled):
        what = given[0] if given else f"method={chosen.name!r}"
        raise ValueError(f"{what} belongs to error control; pass rtol= to turn that on")
    if rtol is not None and not chosen.is_controlled:
        raise ValueError(
            f"method={chosen.name!r} takes fixed steps, so it cannot meet rtol; leave the method "
            f"out, or choose one of {_listed(lambda x: x.is_controlled)}"
        )
    if rtol is not None and (substeps != 1 or newton != Newton()):
        raise ValueError(
            "rtol decides the steps and Newton's tolerance; drop substeps and the newton_ options"
        )
    if not chosen.takes_newton and newton != Newton():
        raise ValueError(f"method={chosen.name!r} takes no Newton steps; drop the newton_ options")
    max_steps = _optional_count(max_steps, "max_steps") or MAX_STEPS
    keep_states, tile = _keeps(system, keep_states), _optional_count(tile, "tile")
    return SolveOptions(chosen, newton, keep_states, tile, substeps, max_steps, rtol, atol, jumps)


def checked_newton(tolerance: object, iterations: object) -> Newton:
    return Newton(
        None if tolerance is None else as_number(tolerance, "newton_tolerance", 1e-16, 1),
        _optional_count(iterations, "newton_iterations"),
    )


def require_fit(system: ReducedSystem, use: str) -> None:
    """Raise or warn for what the projection found against this kind of solve."""
    for kind, message in system.flaws:
        if kind == use:
            raise Unsuitable(message)
        if (kind, use) == ("doubt", "steady"):
            warn(message)


def _suited_method(system: ReducedSystem, name: str | None, controlled: bool) -> Method:
    """The given method if it suits the kind of system, or else the default for that kind."""
    if system.least_squares:
        name = "implicit_euler" if name is None else name
        if controlled or not isinstance(METHODS.get(str(name)), Implicit):
            raise Unsuitable(
                "projection='lspg' minimizes the residual of an implicit step, so its result "
                "depends on the step and has no error control; leave rtol out, and take the full "
                "model's steps, with substeps= and one of "
                + _listed(lambda x: isinstance(x, Implicit))
            )
    elif system.algebraic and (name is None or (name == "auto" and controlled)):
        name = "esdirk5" if controlled else "sdirk2"
    elif name is None:
        name = "auto" if controlled else "rk4" if system.order == 1 else "midpoint"
    require_choice(name, "method", tuple(METHODS))
    if system.algebraic and not METHODS[name].is_l_stable and name != "auto":
        raise Unsuitable(
            f"the mass is singular, and method={name!r} cannot solve for algebraic unknowns; "
            f"leave the method out, or choose one of {_listed(lambda x: x.is_l_stable)}"
        )
    return METHODS[name]


def _listed(applies: Callable[[Method], bool]) -> str:
    return ", ".join(repr(name) for name, method in METHODS.items() if applies(method))


def _keeps(system: ReducedSystem, keep_states: bool) -> bool:
    if not keep_states and system.readout is None:
        raise ValueError("keep_states=False would keep nothing; give the Model an output=")
    return bool(keep_states)


def _optional_count(value: object, name: str) -> int | None:
    return None if value is None else as_count(value, name)
