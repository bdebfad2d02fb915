"""NumPy's elementwise functions, in the few operations that a kernel has. Truth is 1 or 0."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable

from .tape import Node, Value, apply, where

_LARGEST_MULTIPLIED_POWER = 8


def _operation(name: str) -> Callable[..., Value]:
    return functools.partial(apply, name)


_less, _equal, _abs, _floor = map(_operation, ("less", "equal", "fabs", "floor"))


def _not(a: Value) -> Value:
    return _equal(a, 0.0)


def _truth(a: Value) -> Value:
    return _not(_not(a))


def _or_nan(a: Value, value: Value) -> Value:
    return where(_equal(a, a), value, a)


def _maximum(a: Value, b: Value) -> Value:
    return where(_less(a, b), b, _or_nan(b, a))


def _minimum(a: Value, b: Value) -> Value:
    return where(_less(b, a), b, _or_nan(b, a))


def _power(a: Value, b: Value) -> Value:
    if isinstance(b, Node) or not isinstance(a, Node):
        return apply("pow", a, b)
    if abs(b) == 0.5:
        root = apply("sqrt", a)
    elif abs(b) <= _LARGEST_MULTIPLIED_POWER and b == int(b):
        root = functools.reduce(operator.mul, [a] * int(abs(b)), 1.0)
    else:
        return apply("pow", a, b)
    return root if b >= 0 else 1 / root


def _remainder(a: Value, b: Value) -> Value:
    rest = apply("fmod", a, b)
    return where(_less(rest * apply("copysign", 1.0, b), 0.0), rest + b, rest)


def _logaddexp(a: Value, b: Value) -> Value:
    # Written by branch, so that the slope is right where the two are equal.
    return _maximum(a, b) + apply("log1p", apply("exp", where(_less(a, b), a - b, b - a)))


_SAME_NAME = """add subtract multiply divide negative sqrt cbrt hypot exp expm1 log log1p erf erfc
    sin cos tan sinh cosh tanh floor rint fabs fmod copysign"""
_INVERSES = ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")

PREDICATES: dict[str, Callable[..., Value]] = {
    "less": _less,
    "less_equal": _operation("less_equal"),
    "greater": lambda a, b: _less(b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "equal": _equal,
    "not_equal": lambda a, b: _not(_equal(a, b)),
    "logical_not": _not,
    "logical_and": lambda a, b: where(a, _truth(b), 0.0),
    "logical_or": lambda a, b: where(a, 1.0, _truth(b)),
    "logical_xor": lambda a, b: where(a, _not(b), _truth(b)),
    "isnan": lambda a: _not(_equal(a, a)),
    "isinf": lambda a: _equal(_abs(a), math.inf),
    "isfinite": lambda a: _less(_abs(a), math.inf),
}
# What these mean if all their arguments are truths.
ON_TRUTHS = {
    **dict.fromkeys(("bitwise_and", "multiply", "minimum"), "logical_and"),
    **dict.fromkeys(("bitwise_or", "add", "maximum"), "logical_or"),
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
UFUNCS: dict[str, Callable[..., Value]] = {
    **{name: _operation(name) for name in _SAME_NAME.split()},
    **{f"arc{name}": _operation(f"a{name}") for name in _INVERSES},
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("power", "float_power"), _power),
    **PREDICATES,
    "absolute": _abs,
    "square": lambda a: a * a,
    "reciprocal": lambda a: apply("divide", 1.0, a),
    "maximum": _maximum,
    "minimum": _minimum,
    "fmax": lambda a, b: where(_equal(a, a), where(_less(a, b), b, a), b),
    "fmin": lambda a, b: where(_equal(a, a), where(_less(b, a), b, a), b),
    "sign": lambda a: _or_nan(a, _less(0.0, a) - _less(a, 0.0)),
    "heaviside": lambda a, b: _or_nan(a, where(_not(a), b, _less(0.0, a))),
    "ceil": lambda a: -_floor(-a),
    "trunc": lambda a: apply("copysign", _floor(_abs(a)), a),
    "remainder": _remainder,
    "floor_divide": lambda a, b: apply("rint", apply("divide", a - _remainder(a, b), b)),
    "exp2": lambda a: apply("pow", 2.0, a),
    "log2": lambda a: apply("log", a) / math.log(2),
    "log10": lambda a: apply("log", a) / math.log(10),
    "logaddexp": _logaddexp,
    "expit": lambda a: 1 / (1 + apply("exp", -a)),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
}
