"""A nonlinear term of the reduced equations, and what each kind of term has to provide."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from .._backend.arrays import namespace
from .._backend.autodiff import multiplier
from .._backend.callbacks import Caller
from .._backend.linalg import accumulate
from .._backend.records import Record, static
from .._backend.types import Array, HostArray, Scalar
from .._expressions.tape import Value
from .._solvers.fused.program import RowLoop
from .affine import AffineMap
from .functions import UserFunction
from .jacobians import dense_jacobian


class Setting(NamedTuple):
    """What a term is evaluated with, apart from the state."""

    t: Scalar
    u: Array | None
    mu: Array | None
    call: Caller


class Tracer(Protocol):
    """Records the users' functions as expressions for a kernel."""

    def factor(self, theta: UserFunction | None) -> Value: ...

    def inputs(self, count: int) -> list[Value]: ...

    def one_row(self, term: SampledTerm, entries: int) -> RowExpression:
        """`term.evaluate` for one of its rows."""


class RowExpression(NamedTuple):
    """What a term gives at each of its rows, and the arrays (..., P) in which the rows differ."""

    values: list[Value]
    coefficients: list[Array]


class SampledTerm(Record):
    """A kind of term: it maps the state entries that it reads to its values at the sampled rows.

    Only the first three methods have to be written. The others assume nothing about its structure.
    """

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        raise NotImplementedError

    def evaluate(self, t: Scalar, x: Array, mu: Array | None, call: Caller) -> Array:
        """For a batch: the entries (n, B) and the parameters (d, B)."""
        raise NotImplementedError

    def __call__(self, x: Array, mu: object, *, t: Scalar | None = None) -> Array:
        """For one member."""
        raise NotImplementedError

    def jacobian(self, term: BoundTerm, at: Setting, a: Array) -> Array:
        """Of the lifted term, (B, equations, unknowns), along `as_real(a)`."""
        samples = functools.partial(term.samples, at)
        return term.lift @ dense_jacobian(samples, a, term.typical_size, term.exact)

    def footprint(self, rows: int, entries: int, unknowns: int) -> tuple[int, int]:
        """As `ReducedSystem.footprint`."""
        return entries, rows * unknowns

    def stencil_shape(self, entries: int) -> tuple[int, int]:
        """How many entries each row reads, and how many such rows there are."""
        return entries, 1

    def expression(self, tracer: Tracer, entries: int) -> RowExpression:
        return tracer.one_row(self, entries)

    def row_loop(
        self, values: list[Value], coefficients: HostArray, inputs: HostArray, lift: HostArray
    ) -> RowLoop:
        """The kernel's loop for its `expression`. `inputs` numbers the entries that it reads."""
        return RowLoop(values, coefficients, inputs.reshape(self.stencil_shape(inputs.size)), lift)

    def numbered(self, suffix: str) -> Self:
        """With the names that its functions have in a model of several terms."""
        fields = ((name, getattr(self, name)) for name in self._static)
        own = {name: x for name, x in fields if isinstance(x, UserFunction)}
        return self._replace(**{name: x.renamed(x.name + suffix) for name, x in own.items()})


class ReducedTerm(Record):
    """sampled(gather(z, u)), for the columns start:stop of the system's lift."""

    gather: AffineMap
    sampled: SampledTerm
    start: int = static()
    stop: int | None = static()


class BoundTerm:
    """A term with its lift, ready for use inside a loop. If `exact`, JAX gives its derivatives."""

    def __init__(self, term: ReducedTerm, lift: Array, typical_size: float, exact: bool) -> None:
        self.gather, self.sampled, self.lift = term.gather, term.sampled, lift
        self.typical_size, self.exact = typical_size, exact
        self._product: Callable[[Array], Array] = multiplier(term.gather.matrix)
        self._is_linear = term.gather.offset is None and term.gather.boundary is None

    def inputs(self, at: Setting, a: Array) -> Array:
        x, given = self._product(a), None if self._is_linear else self.gather.given(at.u)
        return x if given is None else accumulate(x, given)

    def samples(self, at: Setting, a: Array, x: Array | None = None) -> Array:
        """At the state a, or at its `inputs` x if these are given."""
        x = self.inputs(at, a) if x is None else x
        values, shape = (
            self.sampled.evaluate(at.t, x, at.mu, at.call),
            (self.lift.shape[1], x.shape[1]),
        )
        if values.shape == shape:
            return values
        if values.shape[:-1] != shape[:1]:
            raise ValueError(
                f"the nonlinear term returned shape {tuple(values.shape[:-1])} for {shape[0]} "
                "rows; it must return one value per row"
            )
        return namespace(x).broadcast_to(values, shape)
