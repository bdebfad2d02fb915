"""Branches, and calls with custom derivatives: their programs, and their restricted stand-ins."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._backend.types import AnyArray, Array
from ._entries import EntryStep
from ._program import Operation, Program, Value, constant_value

CUSTOM_CALLS = (
    "call_hi_primitive",
    "custom_jvp_call",
    "custom_linear_solve",
    "custom_vjp_call",
    "custom_vjp_call_jaxpr",
)


class CustomCall:
    """An operation seen as a function from its varying inputs to some of its outputs."""

    def __init__(self, operation: Operation, outputs: list[Value]) -> None:
        self.operation, self.outputs = operation, outputs
        self.inputs = [x for x in operation.inputs if x.varies]
        self.float_inputs, self.float_outputs = _floats(self.inputs), _floats(outputs)

    def value_program(self) -> Program:
        params = self.operation.params
        if self.operation.name == "call_hi_primitive":
            plainer = functools.partial(self.operation.equation.primitive.to_lojax, **params)
            return self._in_its_place(plainer)
        if self.operation.name != "custom_linear_solve":
            return self._program_of(params.get("call_jaxpr") or params["fun_jaxpr"], lambda x: x)
        # The constants of its four functions come first, and those of `solve` are the third.
        ends = np.cumsum(list(params["const_lengths"]))
        return self._program_of(
            params["jaxprs"].solve, lambda x: x[ends[1] : ends[2]] + x[ends[3] :]
        )

    def branch_programs(self) -> list[Program]:
        return [
            self._program_of(body, lambda x: x[1:]) for body in self.operation.params["branches"]
        ]

    def switched(self, branches: list[Any]) -> EntryStep:
        """Only the branch that is taken runs, so the others cannot spoil a gradient."""
        needs = [
            functools.reduce(np.union1d, x) for x in zip(*(b.needs for b in branches), strict=True)
        ]
        functions = [_on(branch, needs) for branch in branches]
        reads = [
            (self.operation.inputs[0], np.zeros((), int)),
            *zip(self.inputs, needs, strict=True),
        ]
        return EntryStep(reads, lambda index, *inputs: jax.lax.switch(index, functions, *inputs))

    def tangent_program(self) -> Program | None:
        """(inputs, their tangents) → output tangents; None if the rule is a nonlinear VJP."""

        def tangents(*arguments: Array) -> list[Array]:
            function, primals, directions = self._on_floats(arguments)
            if "vjp" not in self.operation.name:
                return jax.jvp(function, (primals,), (directions,))[1]
            results, pull_back = jax.vjp(function, primals)
            return jax.linear_transpose(pull_back, results)((directions,))[0]

        try:
            return self._traced(tangents, [self.inputs[i] for i in self.float_inputs])
        except (NotImplementedError, AssertionError, ValueError, TypeError):
            if "vjp" not in self.operation.name:
                raise
            return None

    def cotangent_program(self) -> Program:
        """(inputs, output cotangents) → input cotangents."""

        def cotangents(*arguments: Array) -> list[Array]:
            function, primals, weights = self._on_floats(arguments)
            return jax.vjp(function, primals)[1](weights)[0]

        return self._traced(cotangents, [self.outputs[i] for i in self.float_outputs])

    def with_tangents(self, value: Any, derivative: Any) -> EntryStep:
        count, floats, float_outputs = len(self.inputs), self.float_inputs, self.float_outputs
        needs = list(value.needs)
        sources = [*range(count), *floats]
        for source, entries in zip(sources, derivative.needs if derivative else [], strict=False):
            needs[source] = np.union1d(needs[source], entries)
        function = jax.custom_jvp(_on(value, needs))

        def rule(primals: Any, tangents: Any) -> tuple[list[Array], list[Any]]:
            if derivative is None:
                raise NotImplementedError(
                    "restrict follows custom derivatives to second order only"
                )
            results = function(*primals)
            arguments = *primals, *(tangents[i] for i in floats)
            found = _on(derivative, [needs[source] for source in sources])(*arguments)
            changes = [np.zeros(x.shape, jax.dtypes.float0) for x in results]
            for i, change in zip(float_outputs, found, strict=True):
                changes[i] = change
            return results, changes

        function.defjvp(rule)
        return EntryStep(list(zip(self.inputs, needs, strict=True)), function)

    def with_cotangents(self, value: Any, derivative: Any, wanted: list[Array]) -> EntryStep:
        count, floats, float_outputs = len(self.inputs), self.float_inputs, self.float_outputs
        needs = [np.union1d(*pair) for pair in zip(value.needs, derivative.needs, strict=False)]
        seen = [np.union1d(*pair) for pair in zip(wanted, derivative.needs[count:], strict=True)]
        function = jax.custom_vjp(_on(value, needs))

        def backward(primals: Any, cotangents: Any) -> tuple[Array | None, ...]:
            weights = map(_spread, (cotangents[i] for i in float_outputs), wanted, seen)
            found = _on(derivative, needs + seen)(*primals, *weights)
            results: list[Array | None] = [None] * count
            for i, result in zip(floats, found, strict=True):
                results[i] = _spread(result, value.needs[i], needs[i])
            return tuple(results)

        function.defvjp(lambda *primals: (function(*primals), primals), backward)
        return EntryStep(list(zip(self.inputs, needs, strict=True)), function)

    def _program_of(self, body: Any, arguments: Callable[[tuple[Array, ...]], Any]) -> Program:
        return self._in_its_place(lambda *operands: core.jaxpr_as_fun(body)(*arguments(operands)))

    def _in_its_place(self, function: Callable[..., Sequence[Array]]) -> Program:
        """The program of a function that takes and gives what the operation does."""
        return self._traced(lambda *inputs: self._run(function, inputs), [])

    def _run(self, function: Any, inputs: Any) -> list[Array]:
        varying = iter(inputs)
        operands = (next(varying) if x.varies else constant_value(x) for x in self.operation.inputs)
        results = function(*operands)
        return [results[self.operation.outputs.index(x)] for x in self.outputs]

    def _on_floats(self, arguments: tuple[Array, ...]) -> tuple[Any, list[Array], list[Array]]:
        """The call as a function of its floating inputs, those inputs, and the other arguments."""
        inputs = arguments[: len(self.inputs)]

        def function(floats: list[Array]) -> list[Array]:
            changed = dict(zip(self.float_inputs, floats, strict=True))
            results = self._run(
                self.operation.function, [changed.get(*x) for x in enumerate(inputs)]
            )
            return [results[i] for i in self.float_outputs]

        return function, [inputs[i] for i in self.float_inputs], list(arguments[len(inputs) :])

    def _traced(self, function: Any, further: list[Value]) -> Program:
        for x in self.operation.inputs:
            if not x.varies:
                constant_value(x)  # Computed now, since during tracing it would come out traced.
        values = self.inputs + further
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in values]
        return Program(function, shapes, [x.on_state for x in values], self.operation.place)


def _floats(values: list[Value]) -> list[int]:
    return [i for i, x in enumerate(values) if jnp.issubdtype(x.dtype, jnp.inexact)]


def _on(part: Any, available: Sequence[AnyArray]) -> Any:
    """A slice as a function of inputs that hold more entries than it needs."""
    picks = [
        slice(None) if have.size == need.size else np.searchsorted(have, need)
        for have, need in zip(available, part.needs, strict=True)
    ]
    return lambda *inputs: part(*(x[pick] for x, pick in zip(inputs, picks, strict=True)))


def _spread(values: Array, entries: Array, among: Array) -> Array:
    return jnp.zeros(among.size, values.dtype).at[np.searchsorted(among, entries)].set(values)
