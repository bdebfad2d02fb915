"""A traced function as a flat list of operations, with what is constant told from what is not."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .._backend.arrays import is_traced
from .._backend.types import Array
from ._refusal import Place, place_of
from ._rewrites import rewritten

# So many entries are never worth cutting down.
FEW = 16
# Calls that only group operations, and the parameter that holds their body.
_GROUPS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "closed_call": "call_jaxpr",
    "core_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat": "jaxpr",
    "remat2": "jaxpr",
}


@dataclasses.dataclass(eq=False)
class Value:
    """An array of the program: an input, a constant, or a result of an operation."""

    shape: tuple[int, ...]
    dtype: Any
    varies: bool  # with any argument
    on_state: bool
    producer: Operation | None = None
    known: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False)
class Operation:
    equation: Any
    jaxpr: Any  # the one that holds the equation
    inputs: list[Value]
    outputs: list[Value]
    place: Place
    # Index tables that rules have worked out; they are large, and used more than once.
    tables: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @functools.cached_property
    def function(self) -> Callable[..., Sequence[Array]]:
        """The operation at its full size, as a function of its inputs."""
        return as_function(self.jaxpr, self.equation)


def as_function(jaxpr: Any, equation: Any) -> Callable[..., Sequence[Array]]:
    variables = [v for v in equation.invars if not isinstance(v, core.Literal)]
    distinct = [core.Var(v.aval) for v in variables]
    fresh = iter(distinct)
    invars = [v if isinstance(v, core.Literal) else next(fresh) for v in equation.invars]
    outvars = [core.Var(v.aval) for v in equation.outvars]
    alone = core.Jaxpr(
        [],
        distinct,
        outvars,
        [equation.replace(invars=invars, outvars=outvars)],
        debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )
    run = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))
    is_variable = [not isinstance(v, core.Literal) for v in equation.invars]
    return lambda *values: run(*(x for x, used in zip(values, is_variable, strict=True) if used))


class Program:
    def __init__(
        self, function: Any, arguments: Sequence[Any], on_state: Sequence[bool], place: Place = None
    ) -> None:
        """Trace `function(*arguments)`, which takes and returns flat lists of arrays."""
        closed = jax.make_jaxpr(function)(*arguments)
        self.operations: list[Operation] = []
        self.inputs = [
            Value(v.aval.shape, v.aval.dtype, True, flag)
            for v, flag in zip(closed.jaxpr.invars, on_state, strict=True)
        ]
        self.outputs = self._inline(closed, self.inputs, place)

    def _inline(self, closed: Any, inputs: list[Value], caller: Place) -> list[Value]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        if is_traced(*consts):
            raise TypeError(
                "f closes over a traced value; call restrict outside JAX transformations, "
                "and pass what varies as an argument of f"
            )
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        values |= {v: _constant(v, x) for v, x in zip(jaxpr.constvars, consts, strict=True)}

        def look_up(v: Any) -> Value:
            return _constant(v, v.val) if isinstance(v, core.Literal) else values[v]

        for equation in jaxpr.eqns:
            operands = [look_up(v) for v in equation.invars]
            place, body = place_of(equation) or caller, _body(equation, operands)
            if body is not None:
                results = self._inline(body, operands, place)
            else:
                operation = Operation(equation, jaxpr, operands, [], place)
                flags = any(x.varies for x in operands), any(x.on_state for x in operands)
                results = [
                    Value(v.aval.shape, v.aval.dtype, *flags, operation) for v in equation.outvars
                ]
                operation.outputs = results
                self.operations.append(operation)
            values |= zip(equation.outvars, results, strict=True)
        return [look_up(v) for v in jaxpr.outvars]


def _body(equation: Any, operands: list[Value]) -> Any:
    """The operations to put in its place, or None."""
    if equation.primitive.name in _GROUPS:
        return equation.params[_GROUPS[equation.primitive.name]]
    is_large = any(v.aval.size > FEW for v in equation.outvars)
    if any(x.on_state or (x.varies and is_large) for x in operands):
        function = rewritten(equation)
        return function and jax.make_jaxpr(function)(*(v.aval for v in equation.invars))
    return None


def constant_value(value: Value) -> Array:
    """The whole of a value that depends on no argument, computed when first asked for."""
    pending = [value]
    while pending:
        current = pending[-1]
        operation = current.producer
        if current.known is not None or operation is None:
            pending.pop()
        elif missing := [x for x in operation.inputs if x.known is None]:
            pending += missing
        else:
            results = operation.function(*(x.known for x in operation.inputs))
            for output, result in zip(operation.outputs, results, strict=True):
                output.known = result
    return value.known


def constant_entries(value: Value, entries: Array) -> Array:
    return np.asarray(constant_value(value), dtype=value.dtype).reshape(-1)[entries]


def _constant(variable: Any, data: Any) -> Value:
    return Value(variable.aval.shape, variable.aval.dtype, False, False, known=data)
