"""What wdeim needs of an array library, written in the array API standard."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import array_api_compat as compat
import numpy as np

from ..memory import free_on_host
from ..types import Array, Count, DType, HostArray, Namespace, Sparse

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., object])
_DTYPE_NAMES = (
    *("float64", "float32", "complex128", "complex64", "bool"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (64, 32, 16, 8)),
)


class Library:
    """Serves any library that follows the standard. Subclasses add shortcuts and avoid pitfalls."""

    name = "array API"
    # Whether values can be read without a wait for a device.
    on_host = False
    # Whether loops are compiled and differentiated, and so cannot depend on values or edit arrays.
    compiles = False

    @property
    def module(self) -> Namespace:
        """The library itself. It is never imported here: whoever has its arrays has done so."""
        return sys.modules[self.name]

    def array_types(self) -> tuple[type, ...]:
        return ()

    def namespace(self, x: Array) -> Namespace:
        return compat.array_namespace(x)

    # Types.

    def dtype(self, x: Array) -> DType:
        if isinstance(x.dtype, np.dtype):
            return x.dtype
        xp = self.namespace(x)
        return np.dtype(next(name for name in _DTYPE_NAMES if getattr(xp, name) == x.dtype))

    def is_discrete(self, x: Array) -> bool:
        return self.dtype(x).kind in "biu"

    def astype(self, x: Array, dtype: DType) -> Array:
        xp = self.namespace(x)
        return xp.astype(x, getattr(xp, dtype.name))

    def allowing_double(self) -> contextlib.AbstractContextManager[object]:
        """Inside it, arrays can be in double precision."""
        return contextlib.nullcontext()

    def allowing_nan(self) -> contextlib.AbstractContextManager[object]:
        """Inside it, a result that holds NaN does not trip the library's debugging aids."""
        return contextlib.nullcontext()

    def is_sparse(self, x: object) -> bool:
        return False

    def to_scipy(self, matrix: Sparse) -> Sparse:
        raise NotImplementedError

    # Devices.

    def beside(self, reference: Array) -> dict[str, object]:
        """The options that make a new array on the device of `reference`."""
        return {"device": reference.device}

    def from_host(self, x: HostArray, reference: Array) -> Array:
        return self.namespace(reference).asarray(x, **self.beside(reference))

    def to_host(self, x: Array) -> HostArray:
        xp = self.namespace(x)
        return np.asarray(xp.asarray(x, device=xp.__array_namespace_info__().default_device()))

    def host_view(self, x: Array) -> HostArray | None:
        """The same memory as a NumPy array, where NumPy is the faster one to work on it."""
        return None

    def numpy_can_read(self, x: Array) -> bool:
        """Whether code that was written for NumPy can take the array as it is."""
        return True

    def on_gpu(self, x: Array) -> bool:
        return False

    def can_be_cut(self, x: Array) -> bool:
        """Whether working on a few rows at a time saves memory."""
        return True

    def free_bytes(self, x: Array) -> float:
        """The memory that is left where `x` lives; Inf if that cannot be told."""
        return math.inf if self.on_gpu(x) else free_on_host()

    def synchronize(self, x: Array) -> None:
        """Wait until `x` has been computed."""

    def scope(
        self, operands: Callable[[], Sequence[Array]]
    ) -> contextlib.AbstractContextManager[object] | None:
        """What has to be in force during a public call with these arrays, of any library."""
        return None

    def adopt(self, x: Array, cast: Callable[[Array], Array]) -> Array:
        """`cast(x)` on the default device, for an x of this library or of NumPy."""
        raise NotImplementedError

    def describe(self) -> str:
        """Version and devices. Raises ImportError if the library cannot be used here."""
        raise NotImplementedError

    # Fused kernels.

    def address(self, x: Any) -> int:
        """Of the first entry."""
        return x.ctypes.data

    def cuda_kernel(self, source: str, name: str) -> Callable[..., None]:
        """`kernel(grid, block, arguments)`, for arrays of this library that are on a GPU."""
        raise ValueError(
            f"a compiled model cannot run on {self.name}'s GPU arrays; move it and its arguments "
            "with .to('cupy') or .to('numpy'), or solve without compile()"
        )

    # Gradients.

    def at_once(self) -> contextlib.AbstractContextManager[object]:
        """Inside it, concrete operands give concrete results, which can be kept."""
        return contextlib.nullcontext()

    def is_traced(self, x: object) -> bool:
        return False

    def constant(self, x: Array) -> Array:
        return x

    def refuse_gradient(self, x: Array, step: str) -> None:
        """Raise if `x` is recording a gradient that `step` would cut off or falsify."""

    # Loops.

    def fuse(self, function: Function) -> Function:
        return function

    def while_loop(
        self, keep_going: Callable[[State], object], body: Callable[[State], State], state: State
    ) -> State:
        while keep_going(state):
            state = body(state)
        return state

    def for_loop(self, count: int, body: Callable[[Count, State], State], state: State) -> State:
        for i in range(count):
            state = body(i, state)
        return state

    def scan(
        self,
        body: Callable[[State, tuple[Array, ...]], tuple[State, tuple[Array, ...]]],
        state: State,
        rows: tuple[Array, ...],
    ) -> tuple[State, tuple[Array, ...]]:
        emitted = []
        for i in range(rows[0].shape[0]):
            state, outputs = body(state, tuple(x[i, ...] for x in rows))
            emitted.append(outputs)
        return state, tuple(self.namespace(x[0]).stack(x) for x in zip(*emitted, strict=True))

    # Indexing. What is written to belongs to the caller, who goes on with the result.

    def copy(self, x: Array) -> Array:
        return self.namespace(x).asarray(x, copy=True)

    def put(self, x: Array, index: Any, value: Array | float) -> Array:
        x[index] = value
        return x

    def put_block(self, x: Array, block: Array, *corner: int) -> Array:
        """Write a block that starts at the given row, or row and column, without a copy of x."""
        ranges = (slice(i, i + size) for i, size in zip(corner, block.shape, strict=False))
        return self.put(x, (*ranges, ...), block)

    def take_along(self, x: Array, indices: Array, axis: int) -> Array:
        return self.namespace(x).take(x, indices, axis=axis)

    def put_along(self, x: Array, indices: Array, values: Array, axis: int) -> Array:
        # The standard cannot assign by index.
        xp = self.namespace(x)
        order, places = xp.argsort(indices), xp.arange(x.shape[axis], device=x.device)
        found = xp.searchsorted(xp.take(indices, order), places)
        source = xp.take(order, xp.where(found < indices.shape[0], found, 0))
        hit = xp.reshape(xp.take(indices, source) == places, (-1, *[1] * (x.ndim - axis - 1)))
        return xp.where(hit, xp.take(values, source, axis=axis), x)

    def row_major(self, x: Array) -> Array:
        return x

    # Linear algebra; see `linalg`.

    def abs2(self, x: Array) -> Array:
        xp = self.namespace(x)
        return xp.real(x) ** 2 + xp.imag(x) ** 2 if self.dtype(x).kind == "c" else x * x

    def conj(self, x: Array) -> Array:
        return self.namespace(x).conj(x) if self.dtype(x).kind == "c" else x

    def squared_row_norms(self, x: Array) -> Array:
        return self.namespace(x).sum(self.abs2(x), axis=1)

    def squared_lengths(self, x: Array) -> Array:
        return self.namespace(x).sum(self.abs2(x), axis=0)

    def largest_entries(self, x: Array) -> Array:
        xp = self.namespace(x)
        return xp.max(xp.abs(x), axis=0)

    def largest(self, values: Array, count: int) -> Array:
        # On CuPy, argpartition sorts too, and waits for the device twice.
        return self.namespace(values).argsort(values)[values.shape[0] - count :]

    def adjoint_times(self, a: Array, b: Array) -> Array:
        return self.conj(a).T @ b

    def thin_product(self, a: Array, b: Array) -> Array:
        return a @ b

    def r_factor(self, a: Array) -> Array:
        return self.namespace(a).linalg.qr(a)[1]

    def cholesky(self, a: Array) -> Array:
        try:
            return self.namespace(a).linalg.cholesky(a)
        except self.linalg_error():
            return a * float("nan")

    def solve_triangular(self, a: Array, b: Array, lower: bool) -> Array:
        return self.namespace(a).linalg.solve(a, b)

    def lu_pivots(self, a: Array) -> Array | None:
        """For a real matrix; None without a shortcut."""
        return None

    def linalg_error(self) -> type[Exception]:
        return np.linalg.LinAlgError


class Indexable(Library):
    """A library that can assign by index, as NumPy does."""

    def put_along(self, x: Array, indices: Array, values: Array, axis: int) -> Array:
        return self.put(x, (slice(None),) * axis + (indices,), values)


def optional_import(module: str, extra: str) -> Namespace:
    try:
        __import__(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, which could not be imported; install wdeim with its "
            f"'{extra}' extra: pip install '.[{extra}]' in a clone"
        ) from error
    return sys.modules[module]
