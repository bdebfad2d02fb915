"""Expressions in real numbers: each is recorded once, and can be evaluated and differentiated."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn, TypeAlias

import numpy as np

from .._backend.types import HostArray

# What a node depends on, as bits. A row is one of the points at which a term is evaluated.
PARAMETER, TIME, ROW, STATE = 1, 2, 4, 8
_VARIABLES = {"parameter": PARAMETER, "time": TIME, "coefficient": ROW, "input": STATE}
# Where their result is finite, so are their derivatives.
_POLYNOMIAL = "add", "subtract", "multiply", "negative"


class Untraceable(TypeError):
    """A function has done something that is no expression."""


class Node:
    """An operation on earlier values. `index` tells variables, and tables, apart."""

    __slots__ = ("arguments", "index", "number", "operation", "reads", "tape")

    def __init__(self, tape: Tape, operation: str, arguments: tuple[Value, ...], index: int):
        self.tape, self.operation, self.arguments, self.index = tape, operation, arguments, index
        self.number, self.reads = len(tape.nodes), _VARIABLES.get(operation, 0)
        for x in arguments:
            self.reads |= reads(x)

    def __add__(self, other: Value) -> Value:
        return apply("add", self, other)

    def __sub__(self, other: Value) -> Value:
        return apply("subtract", self, other)

    def __rsub__(self, other: Value) -> Value:
        return apply("subtract", other, self)

    def __mul__(self, other: Value) -> Value:
        return self if is_constant(other, 1) else apply("multiply", self, other)

    def __truediv__(self, other: Value) -> Value:
        return apply("divide", self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return apply("divide", other, self)

    def __neg__(self) -> Value:
        return apply("negative", self)

    __radd__, __rmul__ = __add__, __mul__

    def __bool__(self) -> NoReturn:
        raise Untraceable(
            "it branches on a value that differs between members; write np.where, np.maximum or "
            "np.minimum in place of if, max or min, and & and | in place of `and` and `or`"
        )


Value: TypeAlias = Node | float


class Tape:
    """Equal operations on equal values are one node."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[object, ...], Node] = {}
        # For `interp`: the bytes of each table (2, n), and its index.
        self._tables: dict[bytes, int] = {}

    def node(self, operation: str, *arguments: Value, index: int = 0) -> Node:
        key = operation, index, *map(name_of, arguments)
        if key not in self.nodes:
            self.nodes[key] = Node(self, operation, arguments, index)
        return self.nodes[key]

    def table_index(self, table: HostArray) -> int:
        return self._tables.setdefault(table.astype(np.float64).tobytes(), len(self._tables))

    @property
    def tables(self) -> list[HostArray]:
        return [np.frombuffer(x).reshape(2, -1) for x in self._tables]

    def fingerprint(self, results: list[Value]) -> tuple[object, ...]:
        """Equal for equal expressions, whatever else has been recorded."""
        nodes = needed(results, lambda _: False)
        places = {x.number: i for i, x in enumerate(nodes)}

        def names(values: Iterable[Value]) -> tuple[object, ...]:
            return tuple(places.get(name, name) for name in map(name_of, values))  # type: ignore[arg-type]

        steps = tuple((x.operation, x.index, names(x.arguments)) for x in nodes)
        return steps, names(results), tuple(self._tables)


def name_of(x: Value) -> int | str:
    return x.number if isinstance(x, Node) else float(x).hex()


def reads(x: Value) -> int:
    return x.reads if isinstance(x, Node) else 0


def is_constant(x: Value, value: float) -> bool:
    return not isinstance(x, Node) and x == value


def apply(operation: str, *arguments: Value) -> Value:
    for x in arguments:
        if isinstance(x, Node):
            return x.tape.node(operation, *arguments)
    return np.float64(_function(operation)(*arguments))


def where(condition: Value, first: Value, second: Value) -> Value:
    if isinstance(condition, Node):
        return apply("where", condition, first, second)
    return first if condition else second


def needed(results: Iterable[Value], is_given: Callable[[Node], bool]) -> list[Node]:
    """The nodes that lead to the results, in order; without what only leads to `given` ones."""
    found: set[Node] = set()
    waiting = list(results)
    while waiting:
        if isinstance(x := waiting.pop(), Node) and x not in found:
            found.add(x)
            waiting += () if is_given(x) else x.arguments
    return sorted(found, key=lambda x: x.number)


def evaluate(result: Node, variables: HostArray) -> HostArray:
    """A node that reads one kind of variable, at each of P values of these, (n, P)."""
    known: dict[Value, Any] = {}
    for x in needed([result], lambda _: False):
        arguments = [known.get(y, y) for y in x.arguments]
        if not arguments:
            known[x] = variables[x.index]
        elif x.operation == "interp":
            known[x] = np.interp(arguments[0], *x.tape.tables[x.index])
        else:
            known[x] = 1.0 * _function(x.operation)(*arguments)
    return known[result]


def slopes(results: list[Value]) -> list[Mapping[int, Value]]:
    """For each result, its derivatives with respect to the inputs on which it depends.

    They serve Newton's iteration. So a link of the chain rule that is not finite counts as zero,
    and leaves the rest of the slope intact: the 0·∞ of a root that is not active or of a sigmoid
    that has saturated, and the ∞ of a root at 0, with which the iteration would stand still.
    """
    known: dict[Value, dict[int, Value]] = {}
    for x in needed(results, lambda x: not x.reads & STATE):
        parts = [known.get(y, {}) for y in x.arguments]
        own = known[x] = {x.index: 1.0} if x.operation == "input" else {}
        if x.operation == "where":
            # The branch that is not taken may have a slope that is not finite.
            for i in sorted({*parts[1], *parts[2]}):
                own[i] = where(x.arguments[0], parts[1].get(i, 0.0), parts[2].get(i, 0.0))
            continue
        for part, rule in zip(parts, _OPERATIONS.get(x.operation, ((),))[1:], strict=False):
            factor = rule(x, *x.arguments) if part else 0.0
            for i, slope in part.items():
                link = (
                    factor * slope if x.operation in _POLYNOMIAL else apply("chain", factor, slope)
                )
                own[i] = own[i] + link if i in own else link
    return [known.get(x, {}) for x in results]


def _function(operation: str) -> Callable[..., Any]:
    if operation == "chain":
        return lambda a, b: np.nan_to_num(np.multiply(a, b), nan=0.0, posinf=0.0, neginf=0.0)
    if operation in ("erf", "erfc"):
        return np.vectorize(getattr(math, operation), [float])
    return getattr(np, _OPERATIONS[operation][0] or operation)


def _bell(x: Value) -> Value:
    return 2 / math.sqrt(math.pi) * apply("exp", -(x * x))


# C's name; NumPy's, if it has another; and the derivative along each argument, from the result and
# the arguments. Where these are missing, they are zero.
_OPERATIONS: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(("less", "less_equal", "equal", "where", "floor", "rint"), ("",)),
    "add": ("", lambda *_: 1.0, lambda *_: 1.0),
    "subtract": ("", lambda *_: 1.0, lambda *_: -1.0),
    "multiply": ("", lambda y, a, b: b, lambda y, a, b: a),
    "divide": ("", lambda y, a, b: apply("divide", 1.0, b), lambda y, a, b: -y / b),
    "negative": ("", lambda *_: -1.0),
    "fabs": ("", lambda y, a: apply("copysign", 1.0, a)),
    "copysign": ("", lambda y, a, b: apply("copysign", 1.0, a * y)),
    "fmod": ("", lambda *_: 1.0, lambda y, a, b: (y - a) / b),
    "sqrt": ("", lambda y, a: 0.5 / y),
    "cbrt": ("", lambda y, a: y / (3 * a)),
    "hypot": ("", lambda y, a, b: a / y, lambda y, a, b: b / y),
    "pow": (
        "power",
        lambda y, a, b: b * apply("pow", a, b - 1),
        lambda y, a, b: y * apply("log", a),
    ),
    "exp": ("", lambda y, a: y),
    "expm1": ("", lambda y, a: y + 1),
    "log": ("", lambda y, a: 1 / a),
    "log1p": ("", lambda y, a: 1 / (1 + a)),
    "erf": ("", lambda y, a: _bell(a)),
    "erfc": ("", lambda y, a: -_bell(a)),
    "sin": ("", lambda y, a: apply("cos", a)),
    "cos": ("", lambda y, a: -apply("sin", a)),
    "tan": ("", lambda y, a: 1 + y * y),
    "asin": ("", lambda y, a: 1 / apply("sqrt", 1 - a * a)),
    "acos": ("", lambda y, a: -1 / apply("sqrt", 1 - a * a)),
    "atan": ("", lambda y, a: 1 / (1 + a * a)),
    "atan2": ("", lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)),
    "sinh": ("", lambda y, a: apply("cosh", a)),
    "cosh": ("", lambda y, a: apply("sinh", a)),
    "tanh": ("", lambda y, a: 1 - y * y),
    "asinh": ("", lambda y, a: 1 / apply("hypot", a, 1.0)),
    "acosh": ("", lambda y, a: 1 / apply("sqrt", a * a - 1)),
    "atanh": ("", lambda y, a: 1 / (1 - a * a)),
    "interp": ("", lambda y, a: y.tape.node("interp_slope", a, index=y.index)),
}
