"""The checked arguments of a full model."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.arrays import copied, host_sparse, is_sparse, like, to_host
from .._backend.callbacks import as_result
from .._backend.records import Record, static
from .._backend.rows import take_rows
from .._backend.types import Array, HostArray, Scalar, Shaped
from .._checks import as_count, as_matrix, require_finite
from .._system.functions import Input, Theta, UserFunction, editable, user_function
from .affine import Summand, affine_sum, as_pair, summands
from .dirichlet import Condition, conditions
from .elements import Elements, mesh_of, on_elements
from .quadratic import Quadratic, pairwise
from .terms import NonlinearTerm, PlacedTerm, Pointwise, Source, Stencil, sample_term

Sources: TypeAlias = Shaped | Source | Sequence["Sources | Input | complex"]
Nonlinear: TypeAlias = NonlinearTerm | Elements | Quadratic | Sequence["Nonlinear | Theta"]


class Term(NamedTuple):
    """One nonlinear term. Only a `Quadratic` has a theta."""

    term: Any
    theta: UserFunction | None
    # What the names of its functions end in: "[j]" among several terms.
    suffix: str

    @property
    def is_sampled(self) -> bool:
        return not isinstance(self.term, Quadratic)

    def on_all_rows(self, reference: Array) -> Callable[[Scalar | None, Array, Any], Array]:
        """f(t, x, mu), for states like the reference."""
        term, theta, name = self.term, self.theta, "nonlinear" + self.suffix
        if isinstance(term, Quadratic):
            return lambda t, x, mu: factor(theta, t, mu, x) * pairwise(term, x, x[:, None])[:, 0]
        if isinstance(term, PlacedTerm | Elements):
            return lambda t, x, mu: as_result(term(copied(x), editable(mu), t=t), x)
        if callable(term) and not isinstance(term, Pointwise | Stencil):
            whole = user_function(term, name)
            return lambda t, x, mu: as_result(whole.at(t, copied(x), editable(mu)), x)
        size = reference.shape[0]
        inputs, sampled = sample_term(term, np.arange(size), size)
        inputs = like(to_host(inputs), reference)
        return lambda t, x, mu: as_result(sampled(take_rows(x, inputs), mu, t=t), x)

    def on_rows(self, rows: HostArray, t: Scalar | None, x: Array, mu: Any) -> Array:
        """f[rows], computed as a reduced model would."""
        if not self.is_sampled:
            return take_rows(self.on_all_rows(x)(t, x, mu), rows)
        if isinstance(self.term, Elements):
            elements, sums = mesh_of(self.term).behind(rows)
            read, local = on_elements(self.term, elements)
            return sums @ to_host(local(take_rows(x, read), mu, t=t))
        inputs, sampled = sample_term(self.term, rows, x.shape[0])
        return sampled(take_rows(x, to_host(inputs)), mu, t=t)


class Parts(Record):
    """With `damping`, the equation is of second order, and `linear` is minus the stiffness."""

    linear: tuple[Summand, ...] = static()
    terms: tuple[Term, ...] = static()
    mass: tuple[Summand, ...] = static()
    inputs: tuple[tuple[UserFunction | None, Array], ...] = static()
    source: Source | None = static()
    output: tuple[Summand, ...] = static()
    dirichlet: tuple[Condition, ...] = static()
    damping: tuple[Summand, ...] | None = static(default=None)

    @classmethod
    def checked(
        cls,
        linear: tuple[Summand, ...],
        damping: tuple[Summand, ...] | None,
        nonlinear: Any,
        mass: Any,
        source: Any,
        output: Any,
        dirichlet: Any,
    ) -> Parts:
        sources = summands(source, 1)
        sampled = [term for term in sources if isinstance(term, Source)]
        if len(sampled) > 1:
            raise ValueError("source has several Source terms; add them up in one function")
        numbers = itertools.count()
        return cls(
            linear,
            _terms(nonlinear),
            affine_sum(mass, "mass", "mass"),
            tuple(_input(term, numbers) for term in sources if not isinstance(term, Source)),
            sampled[0] if sampled else None,
            affine_sum(output, "output", "output"),
            conditions(dirichlet),
            damping,
        )

    def common_size(self) -> int | None:
        square = [matrix for _, matrix in (*self.linear, *self.mass, *(self.damping or ()))]
        sizes = [(matrix.name, size) for matrix in square for size in matrix.shape]
        sizes += [("source", columns.shape[0]) for _, columns in self.inputs]
        sizes += [("output", matrix.shape[1]) for _, matrix in self.output]
        for name, term in (*(("nonlinear", x.term) for x in self.terms), ("source", self.source)):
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
        if len(heights := {matrix.shape[0] for _, matrix in self.output}) > 1:
            raise ValueError(
                f"the terms of output are added up, but have {sorted(heights)} rows; for separate "
                "outputs, pad each matrix with rows of zeros"
            )
        for condition in self.dirichlet if sizes else ():
            condition.rows_among(sizes[0][1])
        return sizes[0][1] if sizes else None

    def chosen(self, position: int | None) -> list[Term]:
        """The term at this position, or else those that are sampled."""
        if not self.terms:
            raise ValueError("the model has no nonlinear term; give Model one as nonlinear=")
        if position is None:
            return [term for term in self.terms if term.is_sampled] or list(self.terms)
        if as_count(position, "term", least=0) >= len(self.terms):
            raise ValueError(
                f"term is {position}, but the terms are numbered 0 to {len(self.terms) - 1}"
            )
        return [self.terms[position]]

    def one_sampled(self, position: int | None) -> Any:
        first, *others = self.chosen(position)
        if others or not first.is_sampled:
            raise ValueError(
                "this works on one term that is not a Quadratic; name its position with term="
            )
        return first.term

    def functions(self) -> dict[str, object]:
        """What `load` needs, by name."""
        pairs = (*self.linear, *self.mass, *self.output, *(self.damping or ()), *self.inputs)
        own = [pair[0] for pair in pairs]
        own += [x.theta for x in self.terms] + [x.function for x in self.dirichlet]
        named: dict[str, object] = {x.name: x.function for x in own if x is not None}
        for term, _, suffix in self.terms:
            named["nonlinear" + suffix] = term
            named |= {name + suffix: getattr(term, name, None) for name in ("derivative", "fill")}
        return named | {"source": self.source}


def factor(theta: UserFunction | None, t: Scalar | None, mu: Any, reference: Array) -> Scalar:
    """A theta for one member."""
    return 1.0 if theta is None else as_result(theta.at(t, editable(mu)), reference)


def _terms(nonlinear: Any) -> tuple[Term, ...]:
    is_one = not isinstance(nonlinear, list | tuple) or _has_factor(nonlinear)
    items = [] if nonlinear is None else [nonlinear] if is_one else list(nonlinear)
    terms = []
    for j, item in enumerate(items):
        suffix, theta = f"[{j}]" * (len(items) > 1), None
        if _has_factor(item):
            theta, item = item[::-1] if _is_term(item[0]) else item
            if not isinstance(item, Quadratic):
                raise TypeError(
                    "nonlinear has a function beside a term. As a factor, that goes with a "
                    "Quadratic only: multiply inside the term's own function. As another term, "
                    "it needs wdeim.Pointwise or the like around it"
                )
            theta = user_function(theta, "quadratic" + suffix)
        if not _is_term(item):
            raise TypeError(
                "nonlinear must say which entries each row needs; wrap the function in "
                "wdeim.Pointwise, wdeim.Stencil, wdeim.Elements, wdeim.Quadratic or "
                "wdeim.jax.AutoSampled"
            )
        terms.append(Term(item, theta, suffix))
    return tuple(terms)


def _is_term(item: object) -> bool:
    return isinstance(item, NonlinearTerm | Elements | Quadratic)


def _has_factor(item: Any) -> bool:
    if not isinstance(item, list | tuple) or len(item) != 2:
        return False
    return any(_is_term(x) and callable(y) and not _is_term(y) for x, y in (item, item[::-1]))


def _input(term: Any, numbers: Iterator[int]) -> tuple[UserFunction | None, Array]:
    u, columns = as_pair(term, "source")
    columns = as_matrix(host_sparse(columns).toarray() if is_sparse(columns) else columns, "source")
    require_finite(columns, "source")
    if u is None and columns.shape[1] != 1:
        raise ValueError(
            f"a constant source has shape {columns.shape}; pass (m,), or a pair (u, B)"
        )
    return None if u is None else user_function(u, f"u[{next(numbers)}]"), columns
