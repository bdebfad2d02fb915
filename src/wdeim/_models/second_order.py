"""Models of structures and waves."""

from __future__ import annotations

from .._backend.entrance import entrance
from .._backend.types import MatrixLike
from .affine import Linear, affine_sum
from .dirichlet import Dirichlet
from .model import Model
from .parts import Nonlinear, Parts, Sources


class SecondOrderModel(Model):
    """The full model M q″ + C q′ + K q = f(q, μ, t) + b(t, μ), y = C_out q.

    `reduce` takes one basis, of the positions, and projects M, C and K onto it from both sides, so
    they stay symmetric and definite. `solve` then takes `velocity=`, and gives `velocities`. Its
    default method keeps the energy of an undamped linear model. `rhs` is f + b − K q.

    Args:
        mass: M, in any form that `Model` takes. It has to be regular on the basis.
        damping: C, likewise; it may depend on time unless `dirichlet` has values that are not 0.
        stiffness: K, likewise; it may depend on time.
        nonlinear: A force that depends on the positions; see `Model`.
        source: As for `Model`.
        output: As for `Model`, of the positions.
        dirichlet: As for `Model`: positions that are prescribed.

    Examples:
        >>> spring = wdeim.SecondOrderModel(mass=[1.0], stiffness=(lambda mu: mu[0], np.eye(1)))
        >>> rom = wdeim.reduce(spring, wdeim.Basis(np.eye(1)))
        >>> run = rom.solve([1.0], [0.0, 100.0], [4.0], velocity=[0.0], substeps=50)
        >>> (4 * run.states**2 + run.velocities**2).round(12)
        array([[4., 4.]])
    """

    @entrance
    def __init__(
        self,
        *,
        mass: Linear | MatrixLike | None = None,
        damping: Linear | MatrixLike | None = None,
        stiffness: Linear | MatrixLike | None = None,
        nonlinear: Nonlinear | None = None,
        source: Sources | None = None,
        output: Linear | MatrixLike | None = None,
        dirichlet: Dirichlet | None = None,
    ) -> None:
        springs = affine_sum(stiffness, "stiffness", "stiffness", sign=-1)
        dampers = affine_sum(damping, "damping", "damping")
        parts = Parts.checked(springs, dampers, nonlinear, mass, source, output, dirichlet)
        self._fill(_parts=parts, _size=parts.common_size())
