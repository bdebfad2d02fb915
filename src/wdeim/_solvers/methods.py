"""The methods, listed once. The checks, the array solvers and the kernels all read them here."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias

from . import explicit, tableaux
from .tableaux import Tableau

# For type checkers. A test holds them to the list below.
FixedMethod: TypeAlias = Literal[
    "rk4", "implicit_euler", "sdirk2", "semi_implicit", "explicit_euler", "midpoint"
]
ControlledMethod: TypeAlias = Literal["auto", "dopri5", "esdirk5"]


@dataclass(frozen=True, eq=False)
class Method:
    name: str
    # Only an L-stable method can solve for algebraic unknowns.
    is_l_stable: bool
    is_controlled: ClassVar[bool] = False
    # Whether it takes the options of Newton's iteration.
    takes_newton: ClassVar[bool] = False
    # The files in `fused/c` that hold it.
    kernel_files: ClassVar[str]

    @property
    def forms_jacobians(self) -> bool:
        return self.takes_newton

    def kernel_constants(self) -> dict[str, object]:
        return {}


@dataclass(frozen=True, eq=False)
class Explicit(Method):
    """Fixed steps that take the nonlinear terms explicitly."""

    prepare: explicit.Prepare
    # While |hλ| < bound / n^decay, a run of n steps amplifies no decaying mode by more than 2.
    bound: float
    decay: float
    first_memory: explicit.FirstMemory = explicit.no_memory
    # Whether it takes the linear part implicitly (IMEX).
    is_imex: bool = False
    kernel_files = "explicit stability fixed"

    def kernel_constants(self) -> dict[str, object]:
        own = {"HARMLESS": self.bound, "HARMLESS_DECAY": self.decay, "IMEX": self.is_imex}
        return own | {self.name.upper(): True}


@dataclass(frozen=True, eq=False)
class Implicit(Method):
    """Fixed steps of a diagonally implicit Runge–Kutta method."""

    tableau: Tableau
    takes_newton = True
    kernel_files = "chord newton implicit fixed"

    def kernel_constants(self) -> dict[str, object]:
        return self.tableau.kernel_constants("TABLEAU")


@dataclass(frozen=True, eq=False)
class Embedded(Method):
    """Error control by one embedded pair; or by an explicit one, and an implicit one if need be."""

    pairs: tuple[Tableau, ...]
    is_controlled = True
    kernel_files = "chord breakpoints adaptive"

    @property
    def forms_jacobians(self) -> bool:
        return self.pairs[-1].diagonal > 0

    def kernel_constants(self) -> dict[str, object]:
        first, last = self.pairs[0], self.pairs[-1]
        own = {"HAS_EXPLICIT": not first.diagonal, "HAS_IMPLICIT": self.forms_jacobians}
        return own | first.kernel_constants("EXPLICIT") | last.kernel_constants("IMPLICIT")


class Steady(Method):
    takes_newton = True
    kernel_files = "newton steady"


STEADY = Steady("steady", True)
# RK4 is stable in the left half of the disc of radius 2.6. The other two explicit methods amplify
# an oscillation, however short the step: by 1 + |hλ|⁴/8, and by 1 + |hλ|²/2.
METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Explicit("rk4", False, explicit.rk4, 2.6, 0.0),
        Implicit("implicit_euler", True, tableaux.IMPLICIT_EULER),
        Implicit("sdirk2", True, tableaux.SDIRK2),
        Explicit("semi_implicit", False, explicit.imex, 5.5**0.25, 0.25, is_imex=True),
        Explicit("explicit_euler", False, explicit.euler, 1.4**0.5, 0.5, explicit.look_ahead),
        Implicit("midpoint", False, tableaux.MIDPOINT),
        Embedded("auto", False, (tableaux.DOPRI5, tableaux.ESDIRK5)),
        Embedded("dopri5", False, (tableaux.DOPRI5,)),
        Embedded("esdirk5", True, (tableaux.ESDIRK5,)),
    )
}
