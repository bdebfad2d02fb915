"""The description of a full-order model."""

from __future__ import annotations

import functools
import operator

import numpy as np

from .._backend.arrays import copied, eps, leader, like, namespace, to_host
from .._backend.callbacks import as_result
from .._backend.entrance import entrance
from .._backend.records import Record, static
from .._backend.types import Array, ArrayLike, Indices, MatrixLike, Scalar
from .._checks import as_array, as_indices, require_finite, require_type
from .._system.functions import StateFunction, user_function
from .._system.parameters import Names, Params, first_that_works, member_vector, of_member, readings
from .affine import Linear, affine_sum
from .dirichlet import Dirichlet
from .elements import Elements, unassembled
from .lifting import DirichletLifting
from .parts import Nonlinear, Parts, Sources, factor
from .snapshots import Trajectories


class Model(Record):
    """The full model E(μ) x′ = A(μ, t) x + f(x, μ, t) + b(t, μ), y = C(μ, t) x.

    Every part is optional. Matrices may be dense, sparse or SciPy `LinearOperator`s. Functions are
    written for one member: `mu` is its parameter vector (d,), or a dict if the parameters are given
    as one. A theta or a nonlinear term depends on time if it has a required keyword-only `t`.

    Args:
        linear: A, (m, m); or a list of terms to add up, each a matrix or a pair
            `(theta, matrix)` with a scalar function `theta(mu)` or `theta(mu, *, t)`.
        nonlinear: A `Pointwise`, a `Stencil`, `Elements`, a `Quadratic`, a pair
            `(theta, Quadratic)`, a `wdeim.jax.AutoSampled`, any `NonlinearTerm`; or a list of these
            to add up.
        mass: E, (m, m), or its diagonal (m,); or a sum as for `linear`, but without time. It may be
            singular. With it, the equations are tested with the modes V. Without it, they are
            tested with WV, which suits x′ = ….
        source: A constant vector (m,); a pair `(u, B)` with B of shape (m,) or (m, q) and
            `u(t, mu)` giving a scalar or q values; a `Source`; or a list of these to add up.
        output: C, (o, m), or (m,) for one output; or a sum as for `linear`.
        dirichlet: A tuple `(rows, values)`, or a list of such tuples, of which the later holds
            where they overlap. `rows` is n indices or a mask (m,). `values` is a number; an array
            (n,); a function of `(t, mu)` or `(mu)` that gives either; or a pair `(u, G)` as for
            `source`, with G of shape (n,) or (n, q). The equations of these rows are ignored, so
            pass the matrices as they were assembled.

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
        nonlinear: Nonlinear | None = None,
        mass: Linear | MatrixLike | None = None,
        source: Sources | None = None,
        output: Linear | MatrixLike | None = None,
        dirichlet: Dirichlet | None = None,
    ) -> None:
        terms = affine_sum(linear, "linear", "theta")
        parts = Parts.checked(terms, None, nonlinear, mass, source, output, dirichlet)
        self._fill(_parts=parts, _size=parts.common_size())

    @entrance
    def rhs(self, t: Scalar, x: ArrayLike, mu: Params | None = None) -> Array:
        """A x + f + b for one state (m,). Neither the mass nor `dirichlet` has a part in it.

        Examples:
            >>> wdeim.Model(linear=-np.eye(2)).rhs(0.0, [1.0, 2.0])
            array([-1., -2.])
        """
        x = self._state(x)
        mu = of_member(*member_vector(mu, x))
        total = namespace(x).zeros_like(x)
        for theta, matrix in self._parts.linear:
            total = total + factor(theta, t, mu, x) * (matrix @ x[:, None])[:, 0]
        for u, columns in self._parts.inputs:
            values = as_result(factor(u, t, mu, x), x)
            total = total + like(columns, x) @ namespace(x).reshape(values, (-1,))
        if self._parts.source is not None:
            total = total + as_result(self._parts.source(t, mu), x)
        return sum((term.on_all_rows(x)(t, x, mu) for term in self._parts.terms), start=total)

    @entrance
    def nonlinear_snapshots(
        self,
        states: ArrayLike,
        params: Params | None = None,
        *,
        times: ArrayLike | None = None,
        term: int | None = None,
        assembled: bool = True,
    ) -> Array:
        """f at each state snapshot, as (m, n): the input of `pod` for the interpolant.

        Args:
            states: (m, n); or B trajectories (B, m, T), whose n = B·T results stand side by side.
            params: None or (d,) for all; else a row per snapshot (n, d) or trajectory (B, d). Or a
                dict, as for `ReducedModel.solve`.
            times: For a term that depends on time: one number, or (n,), or (T,).
            term: The position of one term in the list `nonlinear`. By default, the sum of all
                that need an interpolant.
            assembled: False gives the contributions to an `Elements` term one by one, in the order
                of `cells.ravel()`. Their interpolant reads one element for each point. (If they
                are exactly m, a row of zeros follows.)

        Examples:
            >>> model = wdeim.Model(nonlinear=wdeim.Pointwise(lambda x, mu: mu[0] * x**2))
            >>> model.nonlinear_snapshots([[1.0, 2.0]], [[10.0], [100.0]])
            array([[ 10., 400.]])
        """
        snapshots = Trajectories.checked(states, "states", times)
        first = self._state(snapshots.groups[0, :, 0])
        parts = [x.on_all_rows(first) for x in self._parts.chosen(term)]
        if not assembled:
            elements = self._parts.one_sampled(term)
            require_type(elements, "with assembled=False, the term", Elements, "wdeim.Elements")
            parts = [functools.partial(unassembled, elements)]

        def evaluated(mu: Array | None, names: Names | None) -> Array:
            members = snapshots.each(mu, names)
            columns = [functools.reduce(operator.add, (f(*x) for f in parts)) for x in members]
            return namespace(first).stack(columns).T

        return first_that_works(evaluated, snapshots.readings(params))

    @entrance
    def source_snapshots(self, params: Params | None = None, *, times: ArrayLike = (0.0,)) -> Array:
        """The `Source` term at each of the parameters (B, d) and times (T,), as (m, B·T).

        Examples:
            >>> source = wdeim.Source(lambda t, mu, x: mu[0] * x, coefficients=[[1.0, 2.0]])
            >>> wdeim.Model(source=source).source_snapshots([[1.0], [10.0]])
            array([[ 1., 10.],
                   [ 2., 20.]])
        """
        source, instants = self._parts.source, to_host(times).reshape(-1).tolist()
        if source is None:
            raise ValueError(
                "the model has no wdeim.Source term; other sources are projected exactly"
            )

        def evaluated(mu: Array | None, names: Names | None) -> Array:
            reference = leader(source.coefficients[0], mu)
            rows = [mu] if mu is None or mu.ndim < 2 else [mu[i, :] for i in range(mu.shape[0])]
            values = (source(t, of_member(row, names)) for row in rows for t in instants)
            return namespace(reference).stack([as_result(x, reference) for x in values]).T

        return first_that_works(evaluated, readings(params, source.coefficients[0]))

    @entrance
    def impose(
        self, fields: ArrayLike, params: Params | None = None, *, times: ArrayLike = 0.0
    ) -> Array:
        """A copy of the fields, with the values of `dirichlet` in its rows.

        `Basis.expand` gives these values by itself if they vary in a few patterns that the
        snapshots had. Otherwise it approximates them, like the rest of the field.

        Args:
            fields: (m,), (m, n) or (B, m, T).
            params: As for `nonlinear_snapshots`.
            times: One number, or (n,), or (T,).

        Examples:
            >>> model = wdeim.Model(dirichlet=([0], lambda t, mu: mu[0] * t))
            >>> model.impose(np.zeros((2, 3)), [10.0], times=[1.0, 2.0, 3.0])
            array([[10., 20., 30.],
                   [ 0.,  0.,  0.]])
        """
        fields = as_array(fields, "fields")
        snapshots, xp = Trajectories.checked(fields, "fields", times), namespace(fields)
        size = self._state(snapshots.groups[0, :, 0]).shape[0]
        if not self._parts.dirichlet:
            return copied(fields)
        put = functools.partial(DirichletLifting.of(self._parts, size).put, snapshots, own=False)
        result = first_that_works(put, snapshots.readings(params))
        return result if fields.ndim == 3 else xp.reshape(result[:, :, 0].T, fields.shape)

    @entrance
    def check_sampling(
        self,
        x: ArrayLike,
        mu: Params | None = None,
        *,
        t: Scalar | None = None,
        term: int | None = None,
        rows: Indices | None = None,
        full: StateFunction | None = None,
    ) -> float:
        """Check that the sampled nonlinear term equals the full one; raise ValueError if not.

        Args:
            x: A typical state, (m,). Avoid zero, where many mistakes vanish.
            mu: A parameter vector (d,), or one member's dict.
            t: The time, for a term that depends on it.
            term: As for `nonlinear_snapshots`.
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
        mu, size, terms = of_member(*member_vector(mu, x)), x.shape[0], self._parts.chosen(term)
        if full is None:
            expected = np.sum([to_host(one.on_all_rows(x)(t, x, mu)) for one in terms], axis=0)
        else:
            expected = to_host(as_result(user_function(full, "nonlinear").at(t, x, mu), x))
        require_finite(expected, "the full nonlinear term")
        if rows is None:
            drawn = np.random.default_rng(0).choice(size, min(30, size // 2), replace=False)
            rows = np.unique([0, size - 1, *drawn])[::-1]
        rows = as_indices(rows, "rows", size)
        found = np.sum([to_host(one.on_rows(rows, t, x, mu)) for one in terms], axis=0)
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

    def _state(self, x: ArrayLike) -> Array:
        x = as_array(x, "x")
        if x.ndim != 1 or self._size not in (None, x.shape[0]):
            raise ValueError(
                f"a state has shape {x.shape}, but must be ({self._size or 'm'},); rows are space"
            )
        return x

    def __repr__(self) -> str:
        full = self._parts
        parts = {
            "linear" if full.damping is None else "stiffness": full.linear,
            "damping": full.damping,
            "nonlinear": full.terms,
            "mass": full.mass,
            "source": full.inputs or full.source,
            "output": full.output,
            "dirichlet": full.dirichlet,
        }
        present = [name for name, has in parts.items() if has]
        return f"{type(self).__name__}(size={self._size}, parts={present})"


def parts_of(model: Model) -> Parts:
    return model._parts
