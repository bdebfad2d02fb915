"""The arrays and functions of a reduced model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._backend.arrays import filled, namespace
from .._backend.autodiff import multiplier
from .._backend.callbacks import Caller
from .._backend.identity import ByIdentity
from .._backend.libraries import library_of
from .._backend.records import Record, static
from .._backend.types import Array, MaybeArray, Scalar
from .._models.callbacks import UserFunction, scalar_values
from .._models.dirichlet import Signal
from .._models.sampled import Forcing
from .terms import ReducedTerm


class AffineSum(Record):
    """Σ θ_q matrices[q]. A theta of None is 1."""

    matrices: Array
    thetas: tuple[UserFunction | None, ...] = static()

    def factors(self, call: Caller, t: Scalar, mu: Array | None) -> Array:
        """(B or 1, Q)."""
        xp, one = namespace(self.matrices), filled(1, 1.0, self.matrices)
        values = (one if f is None else scalar_values(f, call, t, mu, one) for f in self.thetas)
        return xp.stack(xp.broadcast_arrays(*values), axis=1)

    def total(self, call: Caller, t: Scalar, mu: Array | None) -> Array:
        """(B or 1, rows, columns)."""
        xp, (count, *shape) = namespace(self.matrices), self.matrices.shape
        flat = xp.matmul(self.factors(call, t, mu), xp.reshape(self.matrices, (count, -1)))
        return xp.reshape(flat, (-1, *shape))


class Coordinates(Record):
    """Between the coefficients a that users see, and the n unknowns z that are solved for."""

    enter: Array  # z = enter @ [a; 1]
    leave: Array  # a = leave @ [z; u; 1]


class ReducedSystem(Record):
    """mass z′ = linear z + offset + Σ θ_q (affine_q z + affine_offsets_q) + boundary u
    + Σ lift_j f_j + forcings + closure, and y = output z + output_offset + outputs.

    Absent parts are None or empty. Usually z is a, and there are no boundary values u.
    """

    linear: Array
    offset: MaybeArray
    affine: MaybeArray
    lift: MaybeArray
    output: MaybeArray
    closure_weights: Any
    _affine_offsets: MaybeArray
    _output_offset: MaybeArray
    _terms: tuple[ReducedTerm, ...]
    _forcings: tuple[Forcing, ...]
    # What the outputs take from functions, on [z; u; 1].
    _outputs: AffineSum | None
    # The functions that give u, and its columns in `linear` and in each of `affine`.
    _signals: tuple[Signal, ...]
    _boundary: MaybeArray
    # None if it has been inverted into the rest. Else on [z′; u′]; any further columns take
    # [a; 1] to a correction of the momentum at the start.
    _mass: AffineSum | None
    _coordinates: Coordinates | None
    _thetas: tuple[UserFunction, ...] = static()
    _closure: ByIdentity | None = static()
    # The typical size of a, or 0 if unknown. Near a = 0, it tells Newton what is negligible.
    _scale: float = static()
    # How many of the last unknowns and equations have no derivative.
    _algebraic: int = static()
    # If 2, a holds positions and then velocities.
    _order: int = static()
    # Whether there may be more equations than unknowns, whose residual is to be least.
    _least_squares: bool = static()
    # Pairs of a kind of `Flaw` and what to say about it.
    _flaws: tuple[tuple[str, str], ...] = static()
    # Whether solves run in a fused kernel. It is not saved.
    _compiled: bool = static(default=False)

    def _products(self) -> tuple[Callable[..., Array], bool]:
        """The products in z′, and whether `linear` is among them."""
        # A model that is all affine has zeros there. Only the host can tell without a wait.
        has_linear = (
            not self._thetas or not library_of(self.linear).on_host or bool(self.linear.any())
        )
        matrices = [self.linear] * has_linear
        matrices += [self.affine[q, ...] for q in range(len(self._thetas))]
        return multiplier(*matrices, *(term.lift_in(self.lift) for term in self._terms)), has_linear

    @property
    def _boundary_moves(self) -> bool:
        return any(signal.function.timed for signal in self._signals)

    @property
    def _sources_vary(self) -> bool:
        return self._boundary_moves or any(forcing.function.timed for forcing in self._forcings)

    @property
    def _operators_vary(self) -> bool:
        functions = [f for term in self._terms for f in term.sampled.functions]
        return any(f.timed for f in (*self._thetas, *functions))
