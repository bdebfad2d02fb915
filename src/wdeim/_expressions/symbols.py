"""Arrays of expressions, which a function that is written for NumPy takes for numbers."""

from __future__ import annotations

import functools
import math
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from .._backend.arrays import is_array, to_host
from .._backend.callbacks import Arguments, Caller, varies
from .._backend.types import Callback, DType, HostArray, Namespace
from .tape import Node, Tape, Untraceable, Value, where
from .ufuncs import ON_TRUTHS, PREDICATES, UFUNCS

# NumPy's own code for these only moves entries; and for the second kind, adds and multiplies them.
_MOVING, _ARITHMETIC, _METHODS = map(
    str.split,
    (
        """append array_split atleast_1d atleast_2d broadcast_arrays broadcast_to column_stack
        concatenate copy delete diag diagonal expand_dims flip hstack matrix_transpose moveaxis ndim
        pad ravel real repeat reshape roll shape size split squeeze stack swapaxes take tile
        transpose unstack vstack""",
        "cross cumprod cumsum diff dot einsum inner mean outer prod sum tensordot trace",
        "all any astype clip cumsum dot max mean min prod ravel round squeeze sum swapaxes take",
    ),
)


class Symbols(np.lib.mixins.NDArrayOperatorsMixin):
    """`entries` is an array of `Value`s. The type is Boolean, or the model's precision."""

    device = "cpu"

    def __init__(self, entries: Any, dtype: DType, real: DType | None = None) -> None:
        self.entries: HostArray = np.asarray(entries, dtype=object)
        self.dtype, self._real = dtype, real or dtype

    @classmethod
    def variables(
        cls, tape: Tape, kind: str, shape: tuple[int, ...], dtype: DType, first: int = 0
    ) -> Symbols:
        nodes = [tape.node(kind, index=first + i) for i in range(math.prod(shape))]
        return cls(np.array(nodes, dtype=object).reshape(shape), dtype)

    def values(self) -> list[Value]:
        return self.entries.ravel().tolist()

    def alike(self, entries: Any, is_truth: bool | None = None) -> Symbols:
        dtype = self.dtype if is_truth is None else np.dtype(bool) if is_truth else self._real
        return Symbols(entries, dtype, self._real)

    shape = property(lambda self: self.entries.shape)
    ndim = property(lambda self: self.entries.ndim)
    size = property(lambda self: self.entries.size)
    T = property(np.transpose)
    mT = property(np.matrix_transpose)
    real = property(np.real)

    def reshape(self, *shape: Any) -> Symbols:
        return self.alike(self.entries.reshape(*shape))

    def transpose(self, *axes: Any) -> Symbols:
        return self.alike(self.entries.transpose(*axes))

    def copy(self) -> Symbols:
        return self.alike(self.entries.copy())

    def flatten(self) -> Symbols:
        return self.alike(self.entries.flatten())

    def __getattr__(self, name: str) -> Any:
        # NumPy applies a function to an array of objects by calling the method of that name.
        if name in _METHODS or (name in UFUNCS and not self.ndim):
            return functools.partial(getattr(np, name), self)
        raise AttributeError(f"traced arrays have no attribute {name!r}")

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Symbols]:
        return map(self.alike, self.entries)

    def __getitem__(self, index: Any) -> Symbols:
        return self.alike(self.entries[_fixed(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.entries[_fixed(index)] = _entries(value)[()]

    def __bool__(self) -> bool:
        return bool(self.entries)

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "it needs a plain number; use NumPy's functions in place of those of math, and build "
            "arrays with np.stack, or fill one from np.zeros_like"
        )

    __int__ = __index__ = __float__

    def __array__(self, dtype: DType | None = None, copy: bool | None = None) -> HostArray:
        if dtype is not None and np.dtype(dtype).kind != "O":
            self.__float__()
        return np.fromiter(map(self.alike, self.values()), object).reshape(self.shape)

    def __array_namespace__(self, *, api_version: str | None = None) -> Namespace:
        return np

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any
    ) -> Symbols:
        name, entries = ufunc.__name__, map(_entries, inputs)
        if method == "__call__" and all(map(_is_truth, inputs)):
            name = ON_TRUTHS.get(name, name)
        if name == "matmul" and not options:
            function: Any = ufunc
        elif name in UFUNCS and method != "at" and set(options) <= {"axis", "keepdims"}:
            identity: Any = {"identity": None} if method == "reduce" else {}
            function = getattr(np.frompyfunc(UFUNCS[name], ufunc.nin, 1, **identity), method)
        else:
            call = name if method == "__call__" else f"{name}.{method}"
            raise _unknown(call + "".join(f" with {option}=" for option in options))
        result = self.alike(function(*entries, **options), name in PREDICATES)
        # A single number is not changed in place.
        if out is None or not np.ndim(out[0]):
            return result
        if not isinstance(out[0], Symbols):
            self.__float__()
        out[0][...] = result
        return out[0]

    def __array_function__(
        self, function: Callback, types: object, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        name = function.__name__
        if name in _REWRITTEN:
            return _REWRITTEN[name](self, *arguments, **options)
        if name not in _MOVING and name not in _ARITHMETIC:
            raise _unknown(name)
        result: Any = function(*map(_unwrapped, arguments), **options)
        if name in ("ndim", "shape", "size"):
            return result
        if name == "broadcast_arrays":
            return [*map(self.alike, result, map(_is_truth, arguments))]
        is_truth = name in _MOVING and _is_truth(arguments[0]) and name != "append"
        if isinstance(result, list | tuple):
            return [self.alike(x, is_truth) for x in result]
        return self.alike(result, is_truth)


def traced_calls(time: Symbols) -> Caller:
    """A `Caller` for a batch of one member, whose arguments are `Symbols` like the time."""

    def call(name: str, function: Callback, arguments: Arguments, reference: object) -> Any:
        own = (x[..., 0] if varies(x, role) else x for x, role in arguments)
        try:
            result = _entries(function(*(x if x is None else x.copy() for x in own)))
        except Exception as error:
            raise Untraceable(
                f"{name} cannot be compiled{_place(error)}: {_cause(error)}"
            ) from error
        return time.alike(result[..., None])

    return call


def _place(error: Exception) -> str:
    frames = traceback.walk_tb(error.__traceback__)
    for frame, line in reversed(list(frames)):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("numpy", "scipy", "jax", "cupy", "torch", "wdeim"):
            return f" at {frame.f_code.co_filename}:{line}"
    return ""


def _cause(error: BaseException) -> str:
    for found in (error, error.__cause__):
        if isinstance(found, Untraceable):
            return str(found)
    first_line = str(error).partition("\n")[0].rstrip(".")
    return (
        f"{type(error).__name__}: {first_line}. Only NumPy's functions can be traced, and not "
        "those of JAX, CuPy or PyTorch"
    )


def _unknown(name: str) -> Untraceable:
    return Untraceable(f"the kernels have no {name}; write it out in elementary functions")


def _entries(x: Any) -> HostArray:
    """The `Value`s in an array, a number, or a nested list of these."""
    if isinstance(x, Symbols):
        return x.entries
    if isinstance(x, list | tuple):
        return np.stack(np.broadcast_arrays(*map(_entries, x)))
    x = to_host(x) if is_array(x) else np.asarray(x)
    if x.dtype == object and x.ndim:
        return _entries(x.tolist())
    if x.dtype.kind not in "biuf":
        found = "complex numbers" if x.dtype.kind == "c" else repr(x.ravel().tolist()[0])
        raise Untraceable(f"the kernels are for real numbers, but it uses {found}")
    return x.astype(float).astype(object)


def _unwrapped(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return type(x)(map(_unwrapped, x))
    holds_symbols = isinstance(x, Symbols) or (isinstance(x, np.ndarray) and x.dtype == object)
    return _entries(x) if holds_symbols else x


def _is_truth(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return all(map(_is_truth, x))
    return isinstance(x, bool) or getattr(x, "dtype", None) == np.dtype(bool)


def _fixed(index: Any) -> Any:
    if any(isinstance(x, Symbols) for x in (index if isinstance(index, tuple) else [index])):
        raise Untraceable("it indexes by a value that differs between members; use np.where")
    return index


def _where(own: Symbols, condition: Any, *both: Any) -> Symbols:
    if len(both) != 2:
        raise _unknown("where with one argument")
    entries = np.frompyfunc(where, 3, 1)(*map(_entries, (condition, *both)))
    return own.alike(entries, _is_truth(both))


def _select(own: Symbols, conditions: Any, choices: Any, default: Any = 0) -> Symbols:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = _where(own, condition, choice, default)
    return default


def _clip(own: Symbols, x: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Symbols:
    low, high = named.get("min", a_min), named.get("max", a_max)
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _interp(own: Symbols, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Symbols:
    positions, values = _entries(xp), _entries(fp)
    if any(isinstance(y, Node) for y in positions):
        raise _unknown("interp between positions that differ between members")
    if any(isinstance(y, Node) for y in values):
        hats = (_interp(own, x, xp, unit) for unit in np.eye(len(values)))
        result: Any = sum(hat * y for hat, y in zip(hats, own.alike(values, False), strict=True))
    else:
        table = np.array([positions, values], dtype=float)
        if (np.diff(table[0]) < 0).any():
            raise Untraceable("the positions of np.interp must increase; sort them")

        def one(y: Value) -> Value:
            if isinstance(y, Node):
                return y.tape.node("interp", y, index=y.tape.table_index(table))
            return float(np.interp(y, *table))

        result = own.alike(np.frompyfunc(one, 1, 1)(_entries(x)), False)
    result = result if left is None else _where(own, np.less(x, positions[0]), left, result)
    return result if right is None else _where(own, np.greater(x, positions[-1]), right, result)


def _astype(own: Symbols, x: Symbols, dtype: Any, copy: bool = True) -> Any:
    kind = np.dtype(dtype).kind
    if kind == "c":
        raise _unknown("complex numbers")
    whole: Any = np.trunc(x) if kind in "iu" else x
    return x != 0 if kind == "b" else x.alike(whole.entries.copy(), False)


def _norm(own: Symbols, x: Any, ord: int | None = None, axis: Any = None, **options: Any) -> Any:
    if ord is not None and (ord != 2 or (axis is None and x.ndim > 1)):
        raise _unknown("norm other than the Euclidean one")
    return np.sqrt(np.sum(x * x, axis=axis, **options))


def _full(own: Symbols, x: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Symbols:
    entries = np.broadcast_to(_entries(fill_value), x.shape if shape is None else shape).copy()
    return own.alike(entries, np.dtype(dtype or x.dtype).kind == "b")


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda own, x, axis=None, keepdims=False: ufunc.reduce(x, axis=axis, keepdims=keepdims)


_REWRITTEN: dict[str, Callable[..., Any]] = {
    "where": _where,
    "select": _select,
    "clip": _clip,
    "interp": _interp,
    "astype": _astype,
    "norm": _norm,
    "vector_norm": _norm,
    "full_like": _full,
    "ones_like": lambda own, x, **options: _full(own, x, 1, **options),
    "zeros_like": lambda own, x, **options: _full(own, x, 0, **options),
    "empty_like": lambda own, x, **options: _full(own, x, math.nan, **options),
    "round": lambda own, x, decimals=0: np.rint(x * 10.0**decimals) / 10.0**decimals,
    "polyval": lambda own, p, x: functools.reduce(lambda y, c: y * x + c, p, 0 * x),
    **dict.fromkeys(("max", "amax"), _reduction(np.maximum)),
    **dict.fromkeys(("min", "amin"), _reduction(np.minimum)),
    "any": _reduction(np.logical_or),
    "all": _reduction(np.logical_and),
}
