"""What the solvers need to know of a batch of small systems."""

from __future__ import annotations

from typing import Protocol, Self, overload

from .._backend.arrays import is_complex, namespace
from .._backend.types import Array, DType, Scalar, present


class System(Protocol):
    """D a′ = A(t) a + f(t, a) + b(t) for states (k, B). A time is a scalar, or one per member (B,).

    A result that is the same for all members may have length 1 along their axis.
    """

    @property
    def is_linear(self) -> bool:
        """Whether f is absent."""

    @property
    def varies(self) -> bool:
        """Whether A depends on time."""

    @property
    def differential_mask(self) -> Array | None:
        """The diagonal of D, (k, 1), which is 0 for an algebraic unknown; None if all are 1."""

    @property
    def tall_mass(self) -> Array | None:
        """Usually None. Else it is M (B, n, k) in M a′ + g(t)′ = A a + f + b, which has n rows
        and is solved by least squares."""

    @property
    def typical_size(self) -> float:
        """The size of a typical state; 0 if it is not known."""

    def select(self, members: Array) -> Self: ...

    def rhs(self, t: Scalar, a: Array) -> Array:
        """The right side, as a new array of the type of a."""

    def nonlinear_part(self, t: Scalar, a: Array) -> Array | None:
        """f, or None."""

    def sources(self, t: Scalar) -> Array | None:
        """b, or None."""

    def given_momentum(self, t: Scalar) -> Array | None:
        """g, the momentum of the Dirichlet values, or None."""

    def matrices(self, t: Scalar) -> Array:
        """A, (B, k, k)."""

    def magnitudes(self, t: Scalar) -> Array:
        """The sum of the magnitudes of the terms of A, on which its rounding error depends."""

    def term_sizes(self, t: Scalar, a: Array) -> Array:
        """The sum of the magnitudes of the terms of f + b."""

    def nonlinear_jacobian(self, t: Scalar, a: Array) -> Array | None:
        """The derivative of `as_real(f)` with respect to `as_real(a)`, or None."""

    def outputs(self, a: Array) -> Array | None:
        """The outputs of the states, or None."""


class Problem(System, Protocol):
    """A system, with the maps between its unknowns and the states that users give and get."""

    @property
    def singular_mass(self) -> Array | None:
        """The mask (B or 1,) of members with a singular mass; None if that cannot happen."""

    def enter(self, a: Array) -> Array:
        """The unknowns for a given state."""

    def leave(self, t: Scalar, a: Array) -> tuple[Array, Array | None]:
        """The states and outputs to return. Unless `Plan.translated`, these are a and `outputs`."""


class _RealView:
    """A complex system as a real one of twice the size: |a|²a has no complex derivative."""

    def __init__(self, system: System, dtype: DType) -> None:
        self._system, self._dtype = system, dtype
        self.is_linear, self.typical_size = system.is_linear, system.typical_size
        self.varies, mask = system.varies, system.differential_mask
        self.differential_mask = None if mask is None else namespace(mask).concat([mask, mask])
        mass = system.tall_mass
        self.tall_mass = None if mass is None else real_matrices(mass, dtype)

    def select(self, members: Array) -> _RealView:
        return _RealView(self._system.select(members), self._dtype)

    def rhs(self, t: Scalar, a: Array) -> Array:
        return present(self._real(self._system.rhs(t, from_real(a, self._dtype))))

    def nonlinear_part(self, t: Scalar, a: Array) -> Array | None:
        return self._real(self._system.nonlinear_part(t, from_real(a, self._dtype)))

    def sources(self, t: Scalar) -> Array | None:
        return self._real(self._system.sources(t))

    def given_momentum(self, t: Scalar) -> Array | None:
        return self._real(self._system.given_momentum(t))

    def matrices(self, t: Scalar) -> Array:
        return real_matrices(self._system.matrices(t), self._dtype)

    def magnitudes(self, t: Scalar) -> Array:
        magnitudes = self._system.magnitudes(t)
        return namespace(magnitudes).tile(magnitudes, (1, 2, 2))

    def term_sizes(self, t: Scalar, a: Array) -> Array:
        return namespace(a).tile(self._system.term_sizes(t, from_real(a, self._dtype)), (2, 1))

    def nonlinear_jacobian(self, t: Scalar, a: Array) -> Array | None:
        return self._system.nonlinear_jacobian(t, from_real(a, self._dtype))

    def outputs(self, a: Array) -> Array | None:
        return self._system.outputs(from_real(a, self._dtype))

    def _real(self, x: Array | None) -> Array | None:
        return None if x is None else as_real(namespace(x).astype(x, self._dtype))


def real_view(system: System, a: Array) -> System:
    """The system as it acts on `as_real(a)`."""
    return _RealView(system, a.dtype) if is_complex(a) else system


def as_real(x: Array, axis: int = 0) -> Array:
    """Real parts over imaginary ones."""
    xp = namespace(x)
    return xp.concat([xp.real(x), xp.imag(x)], axis=axis) if is_complex(x) else x


def from_real(x: Array, dtype: DType) -> Array:
    """The reverse of `as_real`, for an original of the given type."""
    if x.dtype == dtype:
        return x
    xp, half = namespace(x), x.shape[0] // 2
    return xp.astype(x[:half, ...], dtype) + 1j * xp.astype(x[half:, ...], dtype)


def real_matrices(matrices: Array, dtype: DType) -> Array:
    """Complex-linear maps (..., n, k) as they act on `as_real` of vectors of a complex type."""
    xp = namespace(matrices)
    matrices = xp.astype(matrices, dtype)
    re, im = xp.real(matrices), xp.imag(matrices)
    return xp.concat([xp.concat([re, -im], axis=-1), xp.concat([im, re], axis=-1)], axis=-2)


@overload
def add(first: Array, second: Array | None) -> Array: ...
@overload
def add(first: Array | None, second: Array) -> Array: ...
@overload
def add(first: Array | None, second: Array | None) -> Array | None: ...
def add(first: Array | None, second: Array | None) -> Array | None:
    """A sum in which None is zero."""
    return second if first is None else first if second is None else first + second


def differential(system: System, x: Array) -> Array:
    """D x."""
    return x if system.differential_mask is None else system.differential_mask * x


def observed(
    system: System, a: Array, keep_states: bool, dtype: DType
) -> tuple[Array | None, Array | None]:
    """The states and outputs that a solve returns; either may be None."""
    return from_real(a, dtype) if keep_states else None, system.outputs(a)
