"""Sums of matrices with scalar factors, as users write them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from .._backend.arrays import is_sparse
from .._backend.records import Record
from .._backend.types import MatrixLike, Shaped
from .._checks import as_array
from .._system.functions import Theta, UserFunction, user_function
from .entries import MatrixInterpolant, terms_of
from .operators import Operator

# A matrix, a pair of a function and a matrix, or a list of these.
Linear: TypeAlias = Shaped | MatrixInterpolant | Sequence["Linear | Theta | complex"]


class Summand(NamedTuple):
    theta: UserFunction | None
    matrix: Operator


def affine_sum(value: Any, name: str, label: str, *, sign: int = 1) -> tuple[Summand, ...]:
    """The checked terms of the argument `name`. Their functions are called label[0], label[1], …"""
    numbers, terms = itertools.count(), []
    for term in summands(value, 2):
        theta, matrix = as_pair(term, name)
        if isinstance(matrix, MatrixInterpolant):
            if theta is not None:
                raise TypeError(
                    f"{name} has a factor beside the result of matrix_deim; put it into the "
                    "snapshots and their function"
                )
            own = f"{label}[{next(numbers)}]"
            terms += [Summand(f.renamed(own), Operator(x, name, sign)) for f, x in terms_of(matrix)]
            continue
        theta = None if theta is None else user_function(theta, f"{label}[{next(numbers)}]")
        matrix = _as_rows(matrix) if name == "output" else matrix
        terms.append(Summand(theta, Operator(matrix, name, sign)))
    return tuple(terms)


def summands(value: Any, dimensions: int) -> list[Any]:
    """The terms of a sum. A list of numbers, or of rows, is one vector or matrix."""
    if value is None:
        return []
    if not isinstance(value, list | tuple) or is_pair(value):
        return [value]
    terms = (is_pair(i) or callable(i) or _axes(i) >= dimensions for i in value)
    return list(value) if not value or any(terms) else [value]


def as_pair(term: Any, name: str) -> tuple[Any, Any]:
    """(function or None, matrix), in whichever order they were given."""
    if is_function(term) or (is_pair(term) and all(map(is_function, term))):
        raise TypeError(
            f"{name} has a function in the place of a matrix or vector, which would cost O(m) in "
            "every step; pass (function, matrix) pairs with scalar functions"
            + ", or a wdeim.Source"
            * (name == "source")
        )
    if not is_pair(term):
        return None, term
    return (term[0], term[1]) if is_function(term[0]) else (term[1], term[0])


def is_function(item: object) -> bool:
    return callable(item) and not hasattr(item, "shape") and not isinstance(item, Record)


def is_pair(item: object) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and any(map(is_function, item))


def _axes(item: Any) -> int:
    if isinstance(item, list | tuple):
        return 1 + max(map(_axes, item[:2]), default=0)
    return len(getattr(item, "shape", ()))


def _as_rows(output: Any) -> MatrixLike:
    if _axes(output) != 1:
        return output
    return output.reshape(1, -1) if is_sparse(output) else as_array(output, "output")[None, :]
