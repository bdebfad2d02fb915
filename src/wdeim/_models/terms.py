"""Ways to describe a nonlinear term or a source so that a few of its rows can be evaluated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from .._backend.arrays import (
    copied,
    host_sparse,
    is_sparse,
    is_traced,
    known,
    leader,
    like,
    namespace,
    small,
    to_host,
)
from .._backend.entrance import entrance
from .._backend.records import Record, arrays_in, static
from .._backend.rows import take_rows
from .._backend.sparse import padded_rows
from .._backend.types import Array, ArrayLike, HostArray, Scalar, Sparse
from .._checks import as_array, as_indices, as_number, require_finite
from .._system.functions import (
    Input,
    RowFunction,
    StateFunction,
    UserFunction,
    editable,
    user_function,
)
from .._system.kinds import SampledFunction, SampledStencil


@runtime_checkable
class NonlinearTerm(Protocol):
    """What `Model` needs of a nonlinear term f(x, mu). Implement it for your own assembler.

    If the object can also be called as `term(x, mu)`, that is taken as the full evaluation. To
    depend on time, both functions take a required keyword-only `t`.

    Examples:
        >>> class Upwind:
        ...     def restrict(self, rows):
        ...         inputs, p = np.concatenate([rows - 1, rows]) % 50, len(rows)
        ...         return inputs, lambda x, mu: x[:p] ** 2 - x[p:] ** 2
        >>> isinstance(Upwind(), wdeim.NonlinearTerm)
        True
    """

    def restrict(self, rows: Any, /) -> tuple[ArrayLike, StateFunction]:
        """For NumPy indices `rows` (p,), give `(inputs, g)` with g(x[inputs], mu) = f(x, mu)[rows].

        Examples:
            >>> inputs, g = wdeim.Pointwise(lambda x, mu: x**2).restrict(np.array([2, 0]))
            >>> g(np.array([1.0, 2.0, 3.0])[inputs], None)
            array([9., 1.])
        """
        ...


class Pointwise(Record):
    """A nonlinear term whose row i depends on xᵢ alone.

    Args:
        function: `function(x, mu, *coefficients)`, elementwise in x, which holds some of the rows.
            With a required keyword-only `t`, it depends on time.
        coefficients: Arrays of shape (m,) or (m, c) that vary by row. The function gets their
            matching rows, as (p,) or (c, p).
        derivative: ∂f/∂x, with the same arguments. The implicit solvers use it in place of
            differences; JAX needs neither. For complex states, f must then be holomorphic.

    Examples:
        >>> term = wdeim.Pointwise(lambda x, mu, c: mu[0] * c * x**2, coefficients=[[1.0, 10.0]])
        >>> term(np.array([3.0, 3.0]), [2.0])
        array([ 18., 180.])
    """

    function: RowFunction = static()
    derivative: RowFunction | None = static()
    coefficients: tuple[Array, ...]

    @entrance
    def __init__(
        self,
        function: RowFunction,
        *,
        coefficients: Sequence[ArrayLike] | Array = (),
        derivative: RowFunction | None = None,
    ) -> None:
        self._fill(function=function, derivative=derivative, coefficients=_per_row(coefficients))
        _wrapped(self)

    @entrance
    def restrict(self, rows: Array) -> tuple[Array, SampledStencil]:
        """The needed state entries and a function of them; see `NonlinearTerm`.

        Examples:
            >>> wdeim.Pointwise(lambda x, mu: x**2).restrict(np.array([4, 1]))[0]
            array([4, 1])
        """
        coefficients = sampled_rows(self.coefficients, rows)
        return rows, SampledStencil(*_wrapped(self)[:2], 0, 0.0, None, coefficients)

    @entrance
    def __call__(self, x: Any, mu: Any, *, t: Scalar | None = None) -> Array:
        return self.restrict(np.arange(x.shape[0]))[1](x, mu, t=t)


class Stencil(Record):
    """A nonlinear term whose row i depends on the entries x[neighbors[i]].

    Args:
        function: `function(x, mu, *coefficients)`. Here x is (w, p): x[j] holds the j-th neighbour
            of each of p rows. It returns (p,). It may take `t`, as in `Pointwise`.
        neighbors: (m, w) integers, with -1 for a neighbour that does not exist. They may point into
            other stacked fields.
        coefficients: As in `Pointwise`. Use them to tell boundary rows or fields apart.
        derivative: The derivatives with respect to x, (w, p); see `Pointwise`.
        fill: The value that stands in for a missing neighbour. Or a function of `(t, mu)` or `(mu)`
            that gives one, or one for each of the w neighbours.

    Examples:
        >>> left_and_own = np.array([[-1, 0], [0, 1], [1, 2]])
        >>> term = wdeim.Stencil(lambda x, mu: x[0] ** 2 - x[1] ** 2, left_and_own, fill=1.0)
        >>> term(np.array([2.0, 3.0, 4.0]), None)
        array([-3., -5., -7.])
    """

    function: RowFunction = static()
    derivative: RowFunction | None = static()
    fill: float | Input = static()
    neighbors: Array
    coefficients: tuple[Array, ...]

    @entrance
    def __init__(
        self,
        function: RowFunction,
        neighbors: ArrayLike,
        *,
        coefficients: Sequence[ArrayLike] | Array = (),
        derivative: RowFunction | None = None,
        fill: float | Input = 0.0,
    ) -> None:
        if is_sparse(neighbors):
            raise TypeError("neighbors is a sparse matrix; use Stencil.from_pattern for that")
        table = to_host(neighbors)
        if table.ndim != 2 or table.dtype.kind not in "iu" or not table.size:
            raise ValueError(
                f"neighbors must be an (m, w) table of integers, got {table.dtype} {table.shape}"
            )
        if table.min() < -1 or table.max() >= table.shape[0]:
            raise ValueError(
                f"neighbors has entries from {table.min()} to {table.max()}, but they must be rows "
                f"0 to {table.shape[0] - 1}, or -1 for none; it needs one row per unknown"
            )
        fill = fill if callable(fill) else as_number(fill, "fill", -np.inf)
        self._fill(function=function, derivative=derivative, coefficients=_per_row(coefficients))
        self._fill(neighbors=table.astype(np.int64), fill=fill)
        _wrapped(self)

    @classmethod
    @entrance
    def from_pattern(
        cls,
        function: RowFunction,
        pattern: Sparse,
        *,
        coefficients: Sequence[ArrayLike] | Array = (),
        derivative: RowFunction | None = None,
    ) -> Stencil:
        """A stencil whose neighbours are the stored entries of a sparse (m, m) matrix.

        The function is `function(x, mu, entries, *coefficients)`. x[0] is the row's own value, and
        the others follow in increasing order. `entries` (w, p) holds the matching entries of the
        matrix. Short rows are padded with zeros in both.

        Examples:
            >>> mass = scipy.sparse.csr_array([[2.0, 1.0], [1.0, 2.0]])
            >>> term = wdeim.Stencil.from_pattern(lambda x, mu, m: (m * x**2).sum(axis=0), mass)
            >>> term(np.array([1.0, 3.0]), None)
            array([11., 19.])
        """
        if not is_sparse(pattern) or pattern.shape[0] != pattern.shape[-1]:
            raise TypeError(
                "pattern must be a square sparse matrix; use scipy.sparse.csr_array(...)"
            )
        matrix = host_sparse(pattern)
        own, diagonal = np.arange(matrix.shape[0]), matrix.diagonal()
        entries = matrix.tocoo()
        other = entries.row != entries.col
        positions = entries.row[other], entries.col[other]
        columns, values = padded_rows(
            type(matrix)((entries.data[other], positions), matrix.shape), -1
        )
        return cls(
            function,
            np.column_stack([own, columns]),
            coefficients=(np.column_stack([diagonal, values]), *_per_row(coefficients)),
            derivative=derivative,
        )

    @entrance
    def restrict(self, rows: Array) -> tuple[Array, SampledStencil]:
        """The needed state entries and a function of them; see `NonlinearTerm`.

        Examples:
            >>> wdeim.Stencil(lambda x, mu: x[0] * x[1], [[0, 1], [1, 0]]).restrict([1])[0]
            array([1, 0])
        """
        table = small(take_rows(self.neighbors, rows)).T
        xp = namespace(table)
        present = None if known(xp.all(table >= 0)) else xp.where(table >= 0, 1.0, 0.0)
        inputs = xp.where(table >= 0, table, xp.asarray(small(rows))).reshape(-1)
        coefficients = sampled_rows(self.coefficients, rows)
        function, derivative, fill = _wrapped(self)
        return inputs, SampledStencil(function, derivative, len(table), fill, present, coefficients)

    @entrance
    def __call__(self, x: Any, mu: Any, *, t: Scalar | None = None) -> Array:
        inputs, sampled = self.restrict(np.arange(self.neighbors.shape[0]))
        return sampled(take_rows(x, inputs), mu, t=t)


class Source(Record):
    """A source b(t, mu) that is not affine in the parameters, and is interpolated itself.

    Args:
        function: `function(t, mu, *coefficients)`, elementwise in the coefficients.
        coefficients: Arrays of shape (m,) or (m, c), such as the coordinates; see `Pointwise`.

    Examples:
        >>> source = wdeim.Source(lambda t, mu, x: (x - mu[0]) ** 2, coefficients=[[0.0, 1.0]])
        >>> source(0.0, [3.0])
        array([9., 4.])
    """

    function: RowFunction = static()
    coefficients: tuple[Array, ...]

    @entrance
    def __init__(self, function: RowFunction, *, coefficients: Sequence[ArrayLike] | Array) -> None:
        self._fill(function=function, coefficients=_per_row(coefficients))
        if not self.coefficients:
            raise ValueError(
                "coefficients is empty; pass what tells rows apart, such as coordinates"
            )
        user_function(function, "source")

    @entrance
    def __call__(self, t: Scalar, mu: Any) -> Array:
        reference = leader(*self.coefficients, *arrays_in(mu))
        columns = (c if c.ndim == 1 else c.T for c in self.coefficients)
        per_row = (copied(like(c, reference)) for c in columns)
        return source_function(self).at(t, editable(mu), *per_row)


class PlacedTerm(Record):
    """A term that is written for one array library, and names it with an example state."""

    _example: Array

    def __call__(self, x: Array, mu: Any, *, t: Scalar | None = None) -> Array:
        raise NotImplementedError


def example_of(term: object) -> Array | None:
    return term._example if isinstance(term, PlacedTerm) else None


def sampled_rows(coefficients: tuple[Array, ...], rows: Array) -> tuple[Array, ...]:
    """Some rows of each coefficient array, with the rows along the last axis."""
    return tuple(_rows_last(c, rows) for c in coefficients)


def _rows_last(array: Array, rows: Array) -> Array:
    if array.ndim == 1:
        return take_rows(array, rows)
    xp = namespace(array)
    taken = take_rows(xp.reshape(array, (array.shape[0], -1)), rows).T
    return namespace(taken).reshape(taken, (*array.shape[1:], -1))


def sample_term(
    term: NonlinearTerm, rows: Array, size: int | None
) -> tuple[Array, SampledStencil | SampledFunction]:
    """Restrict a nonlinear term, and check what a user's own one returns."""
    if isinstance(term, Pointwise | Stencil):
        return term.restrict(rows)
    rows = require_concrete(rows)
    inputs, function = term.restrict(rows.copy())
    inputs = as_indices(inputs, "the inputs that restrict returned", size or np.iinfo(np.int64).max)
    if isinstance(function, SampledStencil):
        return inputs, function
    return inputs, SampledFunction(
        user_function(function, "nonlinear"), *(tuple(x.tolist()) for x in (rows, inputs))
    )


def require_concrete(rows: Array) -> HostArray:
    if is_traced(rows):
        raise TypeError(
            "this nonlinear term needs concrete rows; choose them outside jax.jit and pass them "
            "as deim(basis, indices=rows), or use Pointwise or Stencil"
        )
    return to_host(rows)


def source_function(source: Source) -> UserFunction:
    return user_function(source.function, "source", len(source.coefficients))


def _wrapped(
    term: Pointwise | Stencil,
) -> tuple[UserFunction, UserFunction | None, float | UserFunction]:
    """The checked function, derivative and fill."""
    if not callable(term.function) or not (term.derivative is None or callable(term.derivative)):
        raise TypeError("function and derivative must be callables, such as lambda x, mu: x**2")
    count, fill = len(term.coefficients), getattr(term, "fill", 0.0)
    return (
        user_function(term.function, "nonlinear", count),
        None if term.derivative is None else user_function(term.derivative, "derivative", count),
        user_function(fill, "fill") if callable(fill) else fill,
    )


def _per_row(coefficients: Sequence[ArrayLike] | Array) -> tuple[Array, ...]:
    items = coefficients if isinstance(coefficients, list | tuple) else [coefficients]
    arrays = tuple(as_array(item, "coefficients") for item in items)
    for array in arrays:
        if array.ndim not in (1, 2):
            raise ValueError(
                f"coefficients must be a list of (m,) or (m, c) arrays, but one has shape "
                f"{array.shape}; put constants in the function itself"
            )
        require_finite(array, "coefficients")
    return arrays
