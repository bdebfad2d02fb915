"""Expressions as C. The text has only numbers and the fixed names of operations in it.

What depends on parameters and time alone is computed lane by lane in double precision, so that late
times lose nothing, and is kept in a slot of the tile. What depends on the row alone is a table.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._backend.types import DType, HostArray
from ..._expressions.tape import ROW, STATE, TIME, Node, Tape, Value, evaluate, needed, reads

_ARITHMETIC = {"add": "{} + {}", "subtract": "{} - {}", "divide": "{} / {}", "negative": "-{}"}
_COMPARISONS = {"less": "{} < {}", "less_equal": "{} <= {}", "equal": "{} == {}"}
_SCALAR = {**_ARITHMETIC, **_COMPARISONS, "where": "{} != 0 ? {} : {}"}
_VECTOR = {
    **_ARITHMETIC,
    **{name: f"truth({text})" for name, text in _COMPARISONS.items()},
    "where": "pick({} != 0, {}, {})",
}
# Up to this size, a loop over rows is unrolled, and takes its inputs from the product's registers.
_UNROLLED_OPERATIONS = 400
_SIGNATURES = {
    "parameters": "at_parameters(Tile *m)",
    "times": "at_times(Tile *m, const double *t)",
    "terms": "evaluate_terms(const Tile *m, vec *samples)",
    "slopes": "evaluate_partials(Tile *m)",
}


class ArrayPool:
    """Collects the arrays that the kernel gets as one contiguous buffer."""

    def __init__(self) -> None:
        self._parts: list[HostArray] = []

    def add(self, *arrays: HostArray) -> int:
        """Append an array, and return the position of its first entry."""
        position = sum(x.size for x in self._parts)
        self._parts += [x.ravel() for x in arrays]
        return position

    def joined(self, dtype: DType) -> HostArray:
        """With an entry to spare, for C has no empty arrays."""
        return np.concatenate([*self._parts, [0]]).astype(dtype)


class KernelData:
    def __init__(self) -> None:
        self.numbers, self.indices, self.tables = ArrayPool(), ArrayPool(), ArrayPool()


class Printer:
    """Collects the four generated functions."""

    def __init__(self, tape: Tape, data: KernelData) -> None:
        self._data, self.slots = data, 0
        self._tables = [f"{data.tables.add(x)}, {x.shape[1]}" for x in tape.tables]
        self._assigned: list[tuple[int, Value]] = []
        self._forcings: list[tuple[int, list[Value], HostArray]] = []
        self._loops: dict[str, list[str]] = {name: [] for name in _SIGNATURES}

    def assign(self, values: list[Value]) -> int:
        """Give each of the values a slot. The result is the first."""
        self._assigned += enumerate(values, self.slots)
        self.slots += len(values)
        return self.slots - len(values)

    def assign_rows(self, values: list[Value], coefficients: HostArray) -> None:
        """Likewise for each row."""
        self._forcings.append((self.slots, values, coefficients))
        self.slots += len(values) * coefficients.shape[1]

    def over_rows(
        self,
        function: str,
        target: str,
        first: int,
        values: list[Value],
        coefficients: HostArray,
        inputs: HostArray | None = None,
    ) -> None:
        """A loop that writes value i at row p to target[first + i·P + p]."""
        count = coefficients.shape[1]

        def given(x: Node) -> str:
            if x.operation == "input":
                assert inputs is not None
                if (np.diff(places := inputs[x.index]) == 1).all():
                    return f"m->x[{places[0]} + p]"
                return f"m->x[m->job->indices[{self._data.indices.add(places)} + p]]"
            if x.reads == ROW:
                at = self._data.numbers.add(evaluate(x, coefficients))
                return f"splat(m->job->numbers[{at} + p])"
            slot = next((i for i, y in self._assigned if y is x), None)
            return f"m->value[{self.assign([x]) if slot is None else slot}]"

        def is_given(x: Node) -> bool:
            return x.operation == "input" or x.reads == ROW or not x.reads & (ROW | STATE)

        targets = [(f"{target}[{first + i * count} + p] =", x) for i, x in enumerate(values)]
        is_short = count * len(needed(values, is_given)) <= _UNROLLED_OPERATIONS
        head = f"{'UNROLL ' * is_short}EACH(p, {count})"
        self._loops[function] += self._loop(head, targets, is_given, given, True)

    def text(self) -> str:
        for first, values, coefficients in self._forcings:
            function = "times" if any(reads(x) & TIME for x in values) else "parameters"
            self.over_rows(function, "m->value", first, values, coefficients)
        for function, timed in (("parameters", 0), ("times", TIME)):
            own = ((i, x) for i, x in self._assigned if reads(x) & TIME == timed)
            self._loops[function][:0] = self._loop(
                "EACH_LANE",
                [(f"LANE(m->value[{i}]) = (real)", x) for i, x in own],
                lambda x: not x.arguments,
                lambda x: "t[l]" if x.operation == "time" else f"m->mu[{x.index}][l]",
                False,
            )
        unused = {"times": ", (void)t", "terms": ", (void)samples"}
        return "\n".join(
            f"INLINE void {signature} {{\n    (void)m{unused.get(name, '')};\n"
            + "".join(f"    {line}\n" for line in self._loops[name])
            + "}\n"
            for name, signature in _SIGNATURES.items()
        )

    def _loop(
        self,
        head: str,
        targets: list[tuple[str, Value]],
        is_given: Callable[[Node], bool],
        given: Callable[[Node], str],
        vector: bool,
    ) -> list[str]:
        def name(x: Value) -> str:
            if isinstance(x, Node):
                return f"v{x.number}"
            return f"splat({literal(x)})" if vector else literal(x)

        def computed(x: Node) -> str:
            operation, arguments = x.operation, list(map(name, x.arguments))
            if template := (_VECTOR if vector else _SCALAR).get(operation):
                return template.format(*arguments)
            if operation.startswith("interp"):
                table = f"m->job->tables + {self._tables[x.index]}, {int(operation != 'interp')}"
                operation, arguments = "interp", [table, *arguments]
            return f"{'v_' * vector}{operation}({', '.join(arguments)})"

        kind, nodes = "vec" if vector else "double", needed((x for _, x in targets), is_given)
        lines = [
            f"const {kind} {name(x)} = {(given if is_given(x) else computed)(x)};" for x in nodes
        ]
        lines += [f"{target} {name(x)};" for target, x in targets]
        return [f"{head} {{", *(f"    {line}" for line in lines), "}"] if targets else []


def literal(x: float) -> str:
    if math.isfinite(x):
        return repr(float(x))
    return "NO_NUMBER" if math.isnan(x) else "INFINITE" if x > 0 else "-INFINITE"
