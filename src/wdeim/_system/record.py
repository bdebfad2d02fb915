"""The reduced equations. Projection makes them; solvers, kernels and saved files read them."""

from __future__ import annotations

import functools
from typing import Literal, TypeAlias

from .._backend.callbacks import as_result
from .._backend.identity import ByIdentity
from .._backend.records import Record, arrays_in, static
from .._backend.types import Array
from .affine import AffineSum, MatrixSum
from .inputs import Forcing, Signal
from .term import ReducedTerm

# The kind of solve that is refused, and the message. The kind "doubt" only warns in steady solves.
Flaw: TypeAlias = tuple[Literal["transient", "steady", "doubt"], str]


class Coordinates(Record):
    """Between the coefficients a that users see, and the n unknowns z that are solved for."""

    enter: Array  # z = enter @ [a; 1]
    leave: Array  # a = leave @ [z; u; 1]


class ReducedSystem(Record):
    """mass [z′; u′] = operator(z, u) + lift [term(z, u) for each term] + forcings + closure,
    with the Dirichlet values u = signals(t, μ) and the outputs y = readout(z, u).

    Absent parts are None or empty. Usually z is a, there is no u, and the mass is the identity.
    """

    operator: AffineSum
    # The terms' values are stacked, and this matrix projects them into the equations.
    lift: Array | None
    terms: tuple[ReducedTerm, ...]
    forcings: tuple[Forcing, ...]
    signals: tuple[Signal, ...]
    # None if it has been inverted into the rest. Any columns beyond those for [z′; u′] take [a; 1]
    # to a correction of the momentum at the start.
    mass: MatrixSum | None
    coordinates: Coordinates | None
    readout: AffineSum | None
    # Any pytree.
    closure_weights: object
    closure: ByIdentity | None = static()
    # The typical size of a, or 0 if unknown. Near a = 0, it tells Newton what is negligible.
    typical_size: float = static()
    # How many of the last unknowns and equations are algebraic.
    algebraic: int = static()
    # If 2, a holds positions and then velocities.
    order: int = static()
    # Whether there may be more equations than unknowns, whose residual is to be least (LSPG).
    least_squares: bool = static()
    flaws: tuple[Flaw, ...] = static()

    @property
    def linear(self) -> Array:
        """The fixed matrix. It also stands for the library, device and precision of them all."""
        return self.operator.fixed.matrix

    @property
    def rank(self) -> int:
        columns = self.linear if self.coordinates is None else self.coordinates.leave.T
        return columns.shape[1] // self.order

    @property
    def boundary_count(self) -> int:
        return sum(signal.count for signal in self.signals)

    @property
    def boundary_moves(self) -> bool:
        return any(signal.function.timed for signal in self.signals)

    @property
    def sources_vary(self) -> bool:
        return self.boundary_moves or any(x.source.function.timed for x in self.forcings)

    @property
    def operators_vary(self) -> bool:
        functions = [f for term in self.terms for f in term.sampled.functions]
        return any(f.timed for f in (*self.operator.thetas, *functions))

    @property
    def lifted_terms(self) -> list[tuple[ReducedTerm, Array]]:
        """Each term with its columns of the lift."""
        lift = self.lift
        return [] if lift is None else [(x, lift[:, x.start : x.stop]) for x in self.terms]

    @functools.cached_property
    def footprint(self) -> tuple[int, int]:
        """For each member, the entries of the tallest array in a right-hand side, and the most
        partial derivatives that a Jacobian is formed from."""
        rows = self.linear.shape[0]
        other = max(rows, self.boundary_count, *(x.lift.shape[1] for x in self.forcings))
        other = other if self.mass is None else max(other, rows**2 // 4)
        own = (
            x.sampled.footprint(lift.shape[1], *x.gather.matrix.shape)
            for x, lift in self.lifted_terms
        )
        heights, partials = zip((other, other), *own, strict=True)
        return max(heights), max(partials)

    @functools.cached_property
    def arrays(self) -> tuple[Array, ...]:
        """All but the closure's weights."""
        return (*arrays_in([getattr(self, x) for x in self._dynamic if x != "closure_weights"]),)

    def single_rhs(self, t: float, a: Array, mu: Array | None) -> Array | None:
        """`Dynamics.rhs` for one NumPy state (k,) of a system without mass and coordinates.

        An outside integrator asks for it very often, and the batch axis would cost four times the
        arithmetic. It is None if a function does anything unusual, for `Dynamics` to explain.
        """

        def checked(value: object, *shapes: tuple[int, ...]) -> Array:
            if (result := as_result(value, a)).shape not in shapes:
                raise ValueError
            return result

        # Functions may edit their arguments.
        parameters = (lambda: None) if mu is None else mu.copy
        fixed, affine = self.operator.fixed, self.operator.affine
        total = fixed.matrix.dot(a)
        try:
            for q, theta in enumerate(self.operator.thetas if affine else ()):
                assert affine is not None
                part = affine.matrix[q].dot(a)
                part = part if affine.offset is None else part + affine.offset[q]
                total = total + checked(theta.at(t, parameters()), ()) * part
            for term, lift in self.lifted_terms:
                x, offset = term.gather.matrix.dot(a), term.gather.offset
                values = term.sampled(x if offset is None else x + offset, mu, t=t)
                total = total + lift.dot(checked(values, lift.shape[1:]))
            for forcing in self.forcings:
                values = checked(forcing.source(a, mu, t=t), (), forcing.lift.shape[1:])
                total = total + forcing.lift.dot(values.ravel())
            if self.closure is not None:
                values = self.closure(t, a.copy(), parameters(), self.closure_weights)
                total = total + checked(values, a.shape)
        except (ValueError, TypeError):
            return None
        return total if fixed.offset is None else total + fixed.offset
