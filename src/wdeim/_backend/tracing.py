"""Compiling users' functions with JAX, without ever serving a stale result.

`jax.jit` knows a function by its identity, and so misses a change of anything that it reads. Here
a function is traced anew for each call. The arrays that it read become arguments, and the
operations that it performed become the key of the compiled program.
"""

from __future__ import annotations

import collections
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from .arrays import is_array, is_traced, namespace
from .autodiff import compiled, is_operand, split_arrays, with_derivative
from .callbacks import Arguments, Caller, Role, as_result, call_each, varies
from .identity import ByIdentity, state_of
from .libraries import JAX
from .records import Record, static
from .types import Array, Callback

_REMEMBERED = 64
_remembered: collections.OrderedDict[Hashable, tuple[Hashable, Any]] = collections.OrderedDict()


class _TracedFunction:
    """A traced function without the arrays that it read. Equal programs compute the same."""

    def __init__(self, jaxpr: Any, key: Hashable) -> None:
        self.jaxpr, self._key, self._hash = jaxpr, key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _TracedFunction) and self._key == other._key)


class Traced(Record):
    """What a function did when it was traced, as a pytree that can be called in its place."""

    program: _TracedFunction = static()
    # Whether the result depends on the first argument.
    reads_first: bool = static()
    # Whether Python floats among the arguments had to be fixed in the program.
    fixed_floats: bool = static()
    # Whether it holds a `custom_vjp`, which JAX cannot differentiate in forward mode.
    reverse_only: bool = static()
    constants: tuple[Array, ...]

    def __call__(self, *arguments: Any) -> Array:
        from jax.extend import core

        jax, jaxpr = JAX.module, self.program.jaxpr
        operands = filter(is_operand, jax.tree.leaves(arguments))
        typed = (
            x if getattr(x, "dtype", None) == v.aval.dtype else jax.numpy.asarray(x, v.aval.dtype)
            for x, v in zip(operands, jaxpr.invars, strict=True)
        )
        return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, self.constants))(*typed)[0]


class TracedCalls(Record):
    """A `Caller` that runs what `trace_calls` recorded, and not the functions themselves."""

    functions: dict[str, Traced]
    read_time: bool = static()

    def __call__(
        self, name: str, function: Callback, arguments: Arguments, reference: Array
    ) -> Array:
        return call_each(name, self.functions[name], arguments, reference)


def with_forward_derivatives(calls: Caller) -> Caller:
    """`TracedCalls` in which a function with a `custom_vjp` has a forward mode too."""
    assert isinstance(calls, TracedCalls)

    def call(name: str, function: Callback, arguments: Arguments, reference: Array) -> Array:
        traced = calls.functions[name]
        own = functools.partial(_transposed, name, traced) if traced.reverse_only else traced
        return call_each(name, own, arguments, reference)

    return call


def _transposed(name: str, traced: Traced, *arguments: Any) -> Array:
    """`traced(*arguments)`, whose forward derivative is the transpose of its gradient."""
    jax, (arrays, rebuild) = JAX.module, split_arrays((traced, *arguments))

    def flat(*arrays: Array) -> Array:
        function, *arguments = rebuild(list(arrays))
        return function(*arguments)

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        result, pull_back = jax.vjp(flat, *primals)
        zero = jax.numpy.zeros_like(result)
        try:
            return result, jax.vjp(pull_back, zero)[1](tangents)[0]
        except (ValueError, TypeError, NotImplementedError):
            warnings.warn(
                f"JAX cannot transpose the custom_vjp in {name}, so error control does not see its "
                "share of the derivative; give it a custom_jvp, or check against fixed steps",
                stacklevel=1,
            )
            return result, zero

    return with_derivative(flat, rule)(*arrays)


def trace_calls(
    work: Callable[..., Array], tree: object, kind: Hashable
) -> tuple[TracedCalls, Any]:
    """The calls that `work(caller, *tree)` makes for one member, and the type of its result.

    Arrays in `tree` may be given by their shape and type. `kind` tells kinds of work apart.
    """
    jax = JAX.module
    leaves, structure = jax.tree.flatten(tree)
    abstract = [is_array(x) or isinstance(x, jax.ShapeDtypeStruct) for x in leaves]
    types = tuple(
        (x.shape, x.dtype) if a else type(x) for x, a in zip(leaves, abstract, strict=True)
    )
    key: Any = kind, structure, types, jax.config.jax_enable_x64
    functions: dict[str, Traced] = {}
    called: list[Any] = []
    read_time: list[bool] = []

    def record(name: str, function: Callback, arguments: Arguments, reference: Array) -> Array:
        own = [x[..., 0] if varies(x, role) else x for x, role in arguments]
        traced = functions[name] = _trace(lambda *x: as_result(function(*x), reference), own)
        read_time.append(arguments[0][1] is Role.TIME and traced.reads_first)
        called.append(function)
        return call_each(name, traced, arguments, reference)

    def run(arrays: list[Array]) -> Array:
        remaining = iter(arrays)
        given = (next(remaining) if a else x for x, a in zip(leaves, abstract, strict=True))
        return work(record, *structure.unflatten(given))

    # Tracing is skipped only where it is certain that nothing that the functions read has changed.
    others = _static_parts(tree)
    if key in _remembered:
        state, (earlier, result) = _remembered[key]
        if state == state_of((earlier, others)):
            _remembered.move_to_end(key)
            return result
    arrays = [x for x, a in zip(leaves, abstract, strict=True) if a]
    dtype = jax.eval_shape(run, arrays).dtype
    result = TracedCalls(functions, any(read_time)), dtype
    reusable = not any(f.fixed_floats or is_traced(*f.constants) for f in functions.values())
    if reusable and (state := state_of((called, others))) is not None:
        _remembered[key] = state, (called, result)
        while len(_remembered) > _REMEMBERED:
            _remembered.popitem(last=False)
    return result


def call_compiled(function: Callback, x: Array, *others: object) -> Array:
    """`jax.jit(function)(x, *others)`, for a function whose result has the precision of x."""

    def work(call: Caller, *values: Any) -> Array:
        return call("", function, tuple((value, Role.SHARED) for value in values), values[0])

    calls, _ = trace_calls(work, (x, *others), ByIdentity(function))
    return compiled(Traced.__call__, (calls.functions[""], x, *others))


def one_member(x: Array | None) -> Any:
    """The shape and type of the first member of a batch; None stays None."""
    return None if x is None else JAX.module.ShapeDtypeStruct((*x.shape[:-1], 1), x.dtype)


def _static_parts(tree: Any) -> list[object]:
    """All that a function could read from its arguments, apart from the operands."""
    jax = JAX.module
    if isinstance(tree, Record):
        tree = [getattr(tree, name) for name in tree._dynamic]
    if type(tree) in (tuple, list, dict):
        return [_static_parts(x) for x in (tree.values() if type(tree) is dict else tree)]
    return [] if is_operand(tree) or isinstance(tree, jax.ShapeDtypeStruct) else [tree]


def _trace(function: Callable[..., Array], arguments: list[Any]) -> Traced:
    jax = JAX.module
    operands, rebuild = split_arrays(arguments)

    def traced(fixed: Callable[[Any], bool]) -> tuple[Any, Callable[..., Array]]:
        def flat(*values: Array) -> Array:
            pairs = zip(operands, values, strict=True)
            return function(*rebuild([x if fixed(x) else y for x, y in pairs]))

        return jax.make_jaxpr(flat)(*operands), flat

    fixed_floats = False
    try:
        closed, flat = traced(lambda x: False)
    except (TypeError, ValueError):
        # Python code may need the value of a float, as in `if weights["rate"] > 0`.
        fixed_floats = not all(map(is_array, operands))
        if not fixed_floats:
            raise
        closed, flat = traced(lambda x: not is_array(x))
    jaxpr, rules = closed.jaxpr, []  # type: ignore[var-annotated]
    key: Hashable = _operations(jaxpr, (), rules)
    if rules:
        key = key, _derivative(flat, operands)
    used = [*jaxpr.outvars, *(v for equation in jaxpr.eqns for v in equation.invars)]
    reads_first = any(v is first for v in used for first in jaxpr.invars[:1])
    reverse_only = any(name.startswith("custom_vjp") for name in rules)
    return Traced(
        _TracedFunction(jaxpr, key), reads_first, fixed_floats, reverse_only, tuple(closed.consts)
    )


def _derivative(function: Callable[..., Array], operands: list[Any]) -> Hashable:
    """The operations of the gradient, for a custom rule can read what its function does not."""
    jax = JAX.module

    def pulled_back(*values: Array) -> Any:
        result, pull_back = jax.vjp(function, *values)
        return pull_back(namespace(result).ones_like(result))

    try:
        return _operations(jax.make_jaxpr(pulled_back)(*operands).jaxpr, (), [])
    except (TypeError, ValueError, NotImplementedError):
        return None  # There is no gradient that could be stale.


def _operations(jaxpr: Any, constants: Any, rules: list[str]) -> Hashable:
    """A jaxpr as a value that can be compared. Custom derivatives are noted in `rules`."""
    from jax.extend import core

    numbers: dict[Any, int] = {}

    def variable(v: Any) -> Hashable:
        if isinstance(v, core.Literal):
            return v.aval, parameter(np.asarray(v.val))
        return v.aval, numbers.setdefault(v, len(numbers))

    def parameter(x: Any) -> Hashable:
        if isinstance(x, core.ClosedJaxpr | core.Jaxpr):
            return _operations(getattr(x, "jaxpr", x), getattr(x, "consts", ()), rules)
        if isinstance(x, list | tuple):
            return tuple(map(parameter, x))
        if is_array(x) and (state := state_of(x)) is not None:
            return state
        # What cannot be compared is never equal, which costs a compilation and no more.
        return x if isinstance(x, Hashable) else object()

    def operation(equation: Any) -> Hashable:
        name, parameters = equation.primitive.name, equation.params
        if name.startswith(("custom_jvp", "custom_vjp", "custom_vmap")):
            # The rules are functions that are new in each trace.
            rules.append(name)
            parameters = {"body": list(core.jaxprs_in_params(parameters))}
        variables = map(variable, (*equation.invars, *equation.outvars))
        return name, *variables, *((key, parameter(x)) for key, x in sorted(parameters.items()))

    inputs = tuple(map(variable, (*jaxpr.constvars, *jaxpr.invars)))
    body = tuple(map(operation, jaxpr.eqns))
    return inputs, parameter(tuple(constants)), body, tuple(map(variable, jaxpr.outvars))
