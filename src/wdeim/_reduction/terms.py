"""A nonlinear term of a reduced model, and its Jacobians."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from .._backend.arrays import filled, is_complex, namespace
from .._backend.autodiff import constant, exact_slopes, multiplier
from .._backend.callbacks import Caller
from .._backend.libraries import library_of
from .._backend.linalg import accumulate
from .._backend.members import when_any
from .._backend.records import Record, static
from .._backend.types import Array, MaybeArray, Scalar
from .._models.quadratic import ProjectedQuadratic
from .._models.sampled import SampledElements, SampledFunction, SampledStencil, SampledTerm
from .._solvers.system import as_real, from_real, real_matrices
from .differences import difference_slopes


class ReducedTerm(Record):
    """sampled(gather z + boundary u + origin), for the columns start:stop of the model's lift."""

    gather: Array
    boundary: MaybeArray
    origin: MaybeArray
    sampled: SampledTerm
    start: int = static()
    stop: int | None = static()

    def lift_in(self, lift: Array) -> Array:
        return lift[:, self.start : self.stop]

    def sizes(self, lift: Array) -> tuple[int, int]:
        """For each member, the entries of its tallest array, and of its slopes."""
        rows, (height, rank) = self.lift_in(lift).shape[1], self.gather.shape
        if isinstance(self.sampled, ProjectedQuadratic):
            return rows * height, rows * height
        if isinstance(self.sampled, SampledElements):
            return height, height * max(self.sampled.width, rank // 2)
        return height, rows * rank if isinstance(self.sampled, SampledFunction) else height


class Setting(NamedTuple):
    """What a term is evaluated with, apart from the state."""

    t: Scalar
    u: MaybeArray
    mu: MaybeArray
    call: Caller


class BoundTerm:
    """A term, ready for use inside a loop. Jacobians are those of `System.nonlinear_jacobian`,
    before their rows are made real."""

    def __init__(self, term: ReducedTerm, lift: Array, typical_size: float, exact: bool) -> None:
        self.term, self.lift, self._gather = term, term.lift_in(lift), multiplier(term.gather)
        self._typical_size, self._exact = typical_size, exact

    def samples(self, at: Setting, a: Array) -> Array:
        return self._values(at, self._inputs(at, a))

    def jacobian(self, at: Setting, a: Array) -> Array:
        xp, sampled = namespace(a), self.term.sampled
        if isinstance(sampled, SampledElements):
            return self._element_jacobian(sampled, at, a)
        if isinstance(sampled, SampledStencil):
            return self._stencil_jacobian(sampled, at, a)
        if not isinstance(sampled, ProjectedQuadratic):
            function = functools.partial(self.samples, at)
            return self.lift @ dense_jacobian(function, a, self._typical_size, self._exact)
        slopes = sampled.slopes(at.t, self._inputs(at, a), at.mu, at.call)
        jacobian = self.lift @ xp.permute_dims(slopes, (2, 0, 1)) @ self.term.gather
        return _along_both_parts(jacobian, a, axis=2)

    def _inputs(self, at: Setting, a: Array) -> Array:
        x, term = self._gather(a), self.term
        x = x if term.boundary is None else accumulate(x, term.boundary @ at.u)
        return x if term.origin is None else accumulate(x, term.origin[:, None])

    def _values(self, at: Setting, x: Array) -> Array:
        shape = self.lift.shape[1], x.shape[1]
        values = self.term.sampled.evaluate(at.t, x, at.mu, at.call)
        if values.shape == shape:
            return values
        if values.shape[:-1] != shape[:1]:
            raise ValueError(
                f"the nonlinear term returned shape {tuple(values.shape[:-1])} for {shape[0]} "
                "rows; it must return one value per row"
            )
        return namespace(x).broadcast_to(values, shape)

    def _local_slopes(
        self, sampled: SampledStencil, at: Setting, a: Array, shape: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """The slopes (w, *shape, B) of values of this shape along each of their w inputs, however
        many modes there are; and the map from the state to these inputs, (w, p, k)."""
        xp, gather, x = namespace(a), self.term.gather, self._inputs(at, a)
        if sampled.derivative and not library_of(a).compiles:
            slopes = xp.reshape(sampled.slopes(at.t, x, at.mu, at.call), (-1, *shape, a.shape[1]))
            slopes = _finite(_along_both_parts(slopes, a, axis=0))
        else:
            typical = self._typical_size * xp.max(xp.abs(gather))
            slopes = _slopes(
                lambda x: xp.reshape(self._values(at, x), (*shape, -1)),
                x,
                (*[1] * (len(shape) - 1), shape[-1]),
                typical,
                self._exact,
            )
        gather = real_matrices(gather, a.dtype) if is_complex(a) else gather
        return slopes, xp.reshape(gather, (-1, shape[-1], gather.shape[1]))

    def _element_jacobian(self, sampled: SampledElements, at: Setting, a: Array) -> Array:
        """One product for each element, and one for the sum; both serve the whole tile."""
        xp, (rank, rows), batch = namespace(a), self.lift.shape, a.shape[1]
        shape = sampled.width, rows // sampled.width
        slopes, gather = self._local_slopes(sampled, at, a, shape)
        slopes = xp.reshape(xp.permute_dims(slopes, (2, 1, 3, 0)), (shape[1], -1, slopes.shape[0]))
        local = xp.reshape(slopes @ xp.moveaxis(gather, 1, 0), (rows, -1))
        lift = xp.reshape(xp.reshape(self.lift, (rank, *shape)).mT, (rank, rows))
        return xp.moveaxis(xp.reshape(lift @ local, (rank, batch, -1)), 1, 0)

    def _stencil_jacobian(self, sampled: SampledStencil, at: Setting, a: Array) -> Array:
        xp, lift, batch = namespace(a), self.lift, a.shape[1]
        rank, rows = lift.shape
        slopes, gather = self._local_slopes(sampled, at, a, (rows,))
        if batch < rank:
            return lift @ xp.sum(xp.permute_dims(slopes, (2, 0, 1))[..., None] * gather, axis=1)
        # The Jacobians of the tile are one product with the matrices lift[:, i] ⊗ gather[i, :].
        outer = xp.reshape(lift.T[:, :, None] * gather[:, :, None, :], (-1, rank * gather.shape[2]))
        return xp.reshape(xp.reshape(slopes, (-1, batch)).T @ outer, (batch, rank, -1))


def dense_jacobian(
    function: Callable[[Array], Array], a: Array, typical_size: float, exact: bool
) -> Array:
    slopes = _slopes(function, a, (1,), filled(1, typical_size, as_real(a)), exact)
    return namespace(a).permute_dims(slopes, (2, 1, 0))


def _along_both_parts(slopes: Array, a: Array, axis: int) -> Array:
    """The slopes of a holomorphic function along `as_real(a)`."""
    xp = namespace(a)
    if not is_complex(a):
        return slopes
    return xp.concat([slopes, 1j * xp.astype(slopes, a.dtype)], axis=axis)


def _slopes(
    function: Callable[[Array], Array],
    x: Array,
    block: tuple[int, ...],
    typical: Array,
    exact: bool,
) -> Array:
    """The slopes along each of the blocks of this shape that `as_real(x)` consists of."""
    xp, batch = namespace(x), x.shape[1]

    def of_blocks(blocks: Array) -> Array:
        values = function(from_real(xp.reshape(blocks, (-1, batch)), x.dtype))
        return xp.broadcast_to(values, (*values.shape[:-1], batch))

    blocks = xp.reshape(as_real(x), (-1, *block, batch))
    if not exact:
        return _finite(difference_slopes(of_blocks, blocks, typical))
    slopes = exact_slopes(of_blocks, blocks)

    # In JAX, one 0·∞, as from a root that is not active, makes the slope of a whole term NaN.
    def mended() -> Array:
        differences = constant(
            difference_slopes(of_blocks, constant(blocks), typical, refine=False)
        )
        return xp.where(xp.isnan(slopes), differences, slopes)

    return _finite(when_any(xp.isnan(slopes), mended, slopes))


def _finite(slopes: Array) -> Array:
    """An infinite slope, as of √x at 0, would make Newton stand still. Without it, it moves on."""
    xp = namespace(slopes)
    return xp.where(xp.isfinite(slopes), slopes, xp.zeros_like(slopes))
