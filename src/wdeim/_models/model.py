"""The description of a full-order model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._backend.arrays import copied, eps, host_sparse, is_sparse, leader, like, namespace, to_host
from .._backend.callbacks import as_result
from .._backend.entrance import entrance
from .._backend.records import Record, static
from .._backend.rows import take_rows
from .._backend.types import Array, ArrayLike, Indices, MatrixLike, MaybeArray, Scalar, Shaped
from .._checks import as_array, as_indices, as_matrix, require_finite
from .callbacks import Input, StateFunction, Theta
from .operators import Operator
from .terms import NonlinearTerm, Pointwise, Source, Stencil

# A matrix, a pair of a function and a matrix, or a list of these.
Linear: TypeAlias = Shaped | Sequence["Linear | Theta | complex"]
Sources: TypeAlias = Shaped | Source | Sequence["Sources | Input | complex"]


class Parts(Record):
    """A model's checked arguments."""

    linear: tuple[tuple[Theta | None, Operator], ...] = static()
    nonlinear: NonlinearTerm | None = static()
    mass: Operator | None = static()
    inputs: tuple[tuple[Input | None, Array], ...] = static()
    source: Source | None = static()
    output: Operator | None = static()

    def common_size(self) -> int | None:
        square = [matrix for _, matrix in self.linear] + [self.mass] * (self.mass is not None)
        sizes = [(matrix.name, size) for matrix in square if matrix for size in matrix.shape]
        sizes += [("source", columns.shape[0]) for _, columns in self.inputs]
        sizes += [("output", self.output.shape[1])] if self.output else []
        for name, term in (("nonlinear", self.nonlinear), ("source", self.source)):
            if isinstance(term, Pointwise | Stencil | Source):
                sizes += [(f"a coefficient of {name}", c.shape[0]) for c in term.coefficients]
            if isinstance(term, Stencil):
                sizes.append(("neighbors", term.neighbors.shape[0]))
        for name, size in sizes:
            if size != sizes[0][1]:
                raise ValueError(
                    f"{name} has {size} unknowns, but {sizes[0][0]} has {sizes[0][1]}; linear and "
                    "mass are (m, m), B is (m, q) and output is (o, m)"
                )
        return sizes[0][1] if sizes else None


class Model(Record):
    """The full model E x′ = A(μ) x + f(x, μ) + b(t, μ), y = C x. Every part is optional.

    Functions are written for one parameter vector `mu` of shape (d,). Matrices may be dense,
    sparse or SciPy `LinearOperator`s.

    Args:
        linear: A, (m, m); or a list of terms to add up, each a matrix or a pair
            `(theta, matrix)` with a scalar function `theta(mu)`.
        nonlinear: A `Pointwise`, a `Stencil`, a `wdeim.jax.AutoSampled`, or any `NonlinearTerm`.
        mass: E, (m, m), or its diagonal (m,). With it, the equations are tested with the modes V.
            Without it, they are tested with WV, which suits x′ = ….
        source: A constant vector (m,); a pair `(u, B)` with B of shape (m,) or (m, q) and
            `u(t, mu)` giving a scalar or q values; a `Source`; or a list of these to add up.
        output: C, (o, m), or (m,) for one output.

    Examples:
        >>> model = wdeim.Model(
        ...     linear=[(lambda mu: -mu[0], np.eye(2))],
        ...     nonlinear=wdeim.Pointwise(lambda x, mu: x**2),
        ...     source=(lambda t, mu: np.cos(t), np.array([1.0, 0.0])),
        ... )
        >>> model.rhs(0.0, [1.0, 2.0], [3.0])
        array([-1., -2.])
    """

    _parts: Parts = static()
    _size: int | None = static()

    @entrance
    def __init__(
        self,
        *,
        linear: Linear | None = None,
        nonlinear: NonlinearTerm | None = None,
        mass: MatrixLike | None = None,
        source: Sources | None = None,
        output: MatrixLike | None = None,
    ) -> None:
        if nonlinear is not None and not isinstance(nonlinear, NonlinearTerm):
            raise TypeError(
                "nonlinear must say which entries each row needs; wrap the function in "
                "wdeim.Pointwise, wdeim.Stencil or wdeim.jax.AutoSampled"
            )
        pairs = [_pair(term) for term in _summands(linear, 2)]
        terms = tuple((theta, Operator(matrix, "linear")) for theta, matrix in pairs)
        sources = _summands(source, 1)
        sampled = [term for term in sources if isinstance(term, Source)]
        if len(sampled) > 1:
            raise ValueError("source has several Source terms; add them up in one function")
        inputs = tuple(_input(term) for term in sources if not isinstance(term, Source))
        parts = Parts(
            terms,
            nonlinear,
            None if mass is None else Operator(mass, "mass"),
            inputs,
            sampled[0] if sampled else None,
            None if output is None else Operator(_as_rows(output), "output"),
        )
        self._fill(_parts=parts, _size=parts.common_size())

    @entrance
    def rhs(self, t: Scalar, x: ArrayLike, mu: ArrayLike | None = None) -> Array:
        """A(μ) x + f(x, μ) + b(t, μ) for one state (m,); the mass matrix is not inverted.

        Examples:
            >>> wdeim.Model(linear=-np.eye(2)).rhs(0.0, [1.0, 2.0])
            array([-1., -2.])
        """
        x = self._state(x)
        mu = _parameters(mu, x)
        total = namespace(x).zeros_like(x)
        for theta, matrix in self._parts.linear:
            product = (matrix @ x[:, None])[:, 0]
            total = total + (
                product if theta is None else as_result(theta(copied(mu)), x) * product
            )
        for u, columns in self._parts.inputs:
            values = as_result(1.0 if u is None else u(t, copied(mu)), x)
            total = total + like(columns, x) @ namespace(x).reshape(values, (-1,))
        if self._parts.source is not None:
            total = total + as_result(self._parts.source(t, mu), x)
        return total if self._parts.nonlinear is None else total + self._evaluator(x)(x, mu)

    @entrance
    def nonlinear_snapshots(self, states: ArrayLike, params: ArrayLike | None = None) -> Array:
        """f at each state snapshot, as (m, n): the input of `pod` for the interpolant.

        Args:
            states: (m, n); or B trajectories (B, m, T), whose n = B·T results stand side by side.
            params: None or (d,) for all; else a row per snapshot (n, d) or trajectory (B, d).

        Examples:
            >>> model = wdeim.Model(nonlinear=wdeim.Pointwise(lambda x, mu: mu[0] * x**2))
            >>> model.nonlinear_snapshots([[1.0, 2.0]], [[10.0], [100.0]])
            array([[ 10., 400.]])
        """
        states = as_array(states, "states")
        xp = namespace(states)
        groups = states if states.ndim == 3 else as_matrix(states, "states").T[:, :, None]
        evaluate = self._evaluator(self._state(groups[0, :, 0]))
        mu: MaybeArray = _parameters(params, states)
        each = mu is not None and mu.ndim == 2
        if each and mu.shape[0] != groups.shape[0]:
            raise ValueError(
                f"params has shape {mu.shape}, but states {states.shape} needs "
                f"{groups.shape[0]} rows of parameters, or a single vector for all"
            )
        columns = [
            evaluate(groups[i, :, j], mu[i, :] if each else mu)
            for i in range(groups.shape[0])
            for j in range(groups.shape[2])
        ]
        return xp.stack(columns).T

    @entrance
    def source_snapshots(
        self, params: ArrayLike | None = None, *, times: ArrayLike = (0.0,)
    ) -> Array:
        """The `Source` term at each of the parameters (B, d) and times (T,), as (m, B·T).

        Examples:
            >>> source = wdeim.Source(lambda t, mu, x: mu[0] * x, coefficients=[[1.0, 2.0]])
            >>> wdeim.Model(source=source).source_snapshots([[1.0], [10.0]])
            array([[ 1., 10.],
                   [ 2., 20.]])
        """
        if self._parts.source is None:
            raise ValueError(
                "the model has no wdeim.Source term; other sources are projected exactly"
            )
        members: Sequence[Array | None] = [None]
        reference = self._parts.source.coefficients[0]
        if params is not None:
            params = as_array(params, "params", fit=reference)
            params = params if params.ndim == 2 else params[None, :]
            members, reference = (
                [params[i, :] for i in range(params.shape[0])],
                leader(reference, params),
            )
        instants = to_host(times).reshape(-1).tolist()
        columns = [
            as_result(self._parts.source(t, mu), reference) for mu in members for t in instants
        ]
        return namespace(reference).stack(columns).T

    @entrance
    def check_sampling(
        self,
        x: ArrayLike,
        mu: ArrayLike | None = None,
        *,
        rows: Indices | None = None,
        full: StateFunction | None = None,
    ) -> float:
        """Check that the sampled nonlinear term equals the full one; raise ValueError if not.

        Args:
            x: A typical state, (m,). Avoid zero, where many mistakes vanish.
            mu: A parameter vector, (d,).
            rows: The rows to sample; by default the first, the last and up to 30 random ones.
            full: Your own f(x, mu) → (m,) to compare with; by default the term on all rows.

        Returns:
            The largest difference, relative to the largest entry of f.

        Examples:
            >>> model = wdeim.Model(nonlinear=wdeim.Pointwise(lambda x, mu: x**2))
            >>> model.check_sampling(np.arange(9.0), full=lambda x, mu: x * x)
            0.0
        """
        x = self._state(x)
        mu, size = _parameters(mu, x), x.shape[0]
        evaluate = self._evaluator(x)
        expected = to_host(evaluate(x, mu) if full is None else as_result(full(x, mu), x))
        require_finite(expected, "the full nonlinear term")
        if rows is None:
            drawn = np.random.default_rng(0).choice(size, min(30, size // 2), replace=False)
            rows = np.unique([0, size - 1, *drawn])[::-1]
        rows = as_indices(rows, "rows", size)
        assert self._parts.nonlinear is not None
        inputs, sampled = self._parts.nonlinear.restrict(rows)
        found = to_host(sampled(take_rows(x, to_host(inputs)), mu))
        if found.shape != rows.shape or expected.shape != (size,):
            raise ValueError(
                f"the nonlinear term returned shape {found.shape} for {rows.size} rows and "
                f"{expected.shape} for all {size}; it must return one value per row"
            )
        errors = np.nan_to_num(abs(found - expected[rows]), nan=np.inf) / (abs(expected).max() or 1)
        worst = errors.argmax()
        if errors[worst] > eps(x) ** 0.6:
            raise ValueError(
                f"at row {rows[worst]} the sampled nonlinear term gives {found[worst]:.6g}, but "
                f"the full one {expected[rows[worst]]:.6g}; the row depends on entries that the "
                "term does not declare, or a boundary or coefficient is treated differently"
            )
        return float(errors[worst])

    def _evaluator(self, reference: Array) -> Callable[[Array, Array | None], Array]:
        """The nonlinear term on all rows."""
        term = self._parts.nonlinear
        if term is None:
            raise ValueError("the model has no nonlinear term; give Model one as nonlinear=")
        if callable(term) and not isinstance(term, Pointwise | Stencil):
            return lambda x, mu: as_result(term(copied(x), copied(mu)), reference)
        inputs, sampled = term.restrict(np.arange(reference.shape[0]))
        inputs = like(to_host(inputs), reference)
        return lambda x, mu: as_result(sampled(take_rows(x, inputs), copied(mu)), reference)

    def _state(self, x: ArrayLike) -> Array:
        x = as_array(x, "x")
        if x.ndim != 1 or self._size not in (None, x.shape[0]):
            raise ValueError(
                f"a state has shape {x.shape}, but must be ({self._size or 'm'},); rows are space"
            )
        return x

    def __repr__(self) -> str:
        parts = {
            "linear": self._parts.linear,
            "nonlinear": self._parts.nonlinear is not None,
            "mass": self._parts.mass,
            "source": self._parts.inputs or self._parts.source,
            "output": self._parts.output,
        }
        return f"Model(size={self._size}, parts={[name for name, has in parts.items() if has]})"


def parts_of(model: Model) -> Parts:
    return model._parts


def _parameters(mu: ArrayLike | None, reference: Array) -> Array | None:
    return None if mu is None else like(as_array(mu, "mu"), reference)


def _as_rows(output: Any) -> MatrixLike:
    if len(np.shape(output)) != 1:
        return output
    return output.reshape(1, -1) if is_sparse(output) else as_array(output, "output")[None, :]


def _is_function(item: object) -> bool:
    return callable(item) and not hasattr(item, "shape") and not isinstance(item, Source)


def _is_pair(item: object) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and any(map(_is_function, item))


def _summands(value: Any, dimensions: int) -> list[Any]:
    """The terms of a sum. A list of numbers, or of rows, is one vector or matrix."""
    if value is None:
        return []
    if not isinstance(value, list | tuple) or _is_pair(value):
        return [value]
    terms = (_is_pair(i) or isinstance(i, Source) or len(np.shape(i)) >= dimensions for i in value)
    return list(value) if not value or any(terms) else [value]


def _pair(term: Any) -> tuple[Any, Any]:
    """(function or None, matrix), in whichever order they were given."""
    if _is_function(term):
        raise TypeError(
            "a function that returns a full matrix or vector would cost O(m) in every step; pass "
            "(function, matrix) pairs with scalar functions, or a wdeim.Source"
        )
    if not _is_pair(term):
        return None, term
    return (term[0], term[1]) if _is_function(term[0]) else (term[1], term[0])


def _input(term: Any) -> tuple[Any, Array]:
    u, columns = _pair(term)
    columns = as_matrix(host_sparse(columns).toarray() if is_sparse(columns) else columns, "source")
    require_finite(columns, "source")
    if u is None and columns.shape[1] != 1:
        raise ValueError(
            f"a constant source has shape {columns.shape}; pass (m,), or a pair (u, B)"
        )
    return u, columns
