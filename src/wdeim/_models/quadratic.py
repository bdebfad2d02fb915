"""Terms of second degree, whose projection is a small tensor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend.arrays import copied, eps, is_complex, is_traced, known, like, namespace
from .._backend.callbacks import Role, call_each, call_member
from .._backend.records import Record, static
from .._backend.types import Array, ArrayLike
from .._system.functions import RowFunction, require_arguments


class Quadratic(Record):
    """The term Q(x, x) of a bilinear function, such as convection. It needs no interpolant.

    `reduce` calls the function once for each pair of modes, and the reduced term is exact. It costs
    k³ operations, so beyond some 50 modes an interpolated term is faster. For a factor that
    depends on the parameters or on time, give `Model` the pair `(theta, Quadratic(function))`.

    Args:
        function: `function(x, y)`, from two states (m,) to (m,), and linear in each.

    Examples:
        >>> convection = wdeim.Quadratic(lambda x, y: -x * (y - np.roll(y, 1)))
        >>> model = wdeim.Model(nonlinear=(lambda mu: mu[0], convection))
        >>> wdeim.reduce(model, wdeim.Basis(np.eye(3))).rhs(0.0, [1.0, 2.0, 4.0], [10.0])
        array([ 30., -20., -80.])
    """

    function: RowFunction = static()

    def __init__(self, function: Callable[[Any, Any], ArrayLike]) -> None:
        require_arguments(
            function,
            2,
            "Quadratic needs a function(x, y) of two states; a factor that depends on mu or t goes "
            "beside it, as nonlinear=(theta, Quadratic(function))",
        )
        self._fill(function=function)


def pairwise(term: Quadratic, x: Array, columns: Array) -> Array:
    """Q(x, y) for each column y, (m, n)."""
    arguments = (x, Role.PER_ROW), (columns, Role.STATE)
    if is_traced(columns):
        values = call_each("", term.function, arguments, columns)
    else:
        each = (call_member(term.function, arguments, i, x) for i in range(columns.shape[1]))
        values = namespace(x).stack(list(map(copied, each)), axis=-1)
    if values.shape != columns.shape:
        raise ValueError(
            f"the function of Quadratic returned shape {tuple(values.shape[:-1])}, but must "
            f"return ({x.shape[0]},)"
        )
    return values


def require_bilinear(term: Quadratic, columns: Array) -> None:
    """Try it on combinations of the columns (m, n)."""
    xp, rng = namespace(columns), np.random.default_rng(0)
    x = columns @ like(rng.normal(size=(columns.shape[1], 2)), columns)
    # A negative weight finds upwinding, and an imaginary one a conjugate.
    weights = like(np.array([0.7, -1.9 + 0.4j if is_complex(x) else -1.9]), x)
    mixed = x @ weights
    parts = [weights[i] * weights * pairwise(term, x[:, i], x) for i in range(2)]
    miss = pairwise(term, mixed, mixed[:, None])[:, 0] - xp.sum(parts[0] + parts[1], axis=1)
    size = xp.max(xp.abs(parts[0]) + xp.abs(parts[1]))
    if known(~(xp.max(xp.abs(miss)) <= eps(x) ** 0.4 * size)):
        raise ValueError(
            "the function of Quadratic is not linear in each of its arguments, or not finite; move "
            "constants and linear parts to source and linear, and use a Stencil for upwinding, "
            "limiters or conjugates"
        )
