"""JAX: compiled loops, arrays that cannot be edited, and ways around XLA's slow spots on a CPU."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..types import Array, Count, DType, HostArray, Namespace
from .standard import Function, Library, State, optional_import


class Jax(Library):
    name = "jax"
    compiles = True

    def __init__(self) -> None:
        self._jit = functools.cache(
            lambda function, **options: self.module.jit(function, **options)
        )

    def array_types(self) -> tuple[type, ...]:
        return self.module.Array, self.module.core.Tracer

    def namespace(self, x: Array) -> Namespace:
        return self.module.numpy

    def is_discrete(self, x: Array) -> bool:
        # Random keys have a type of their own.
        return not isinstance(x.dtype, np.dtype) or x.dtype.kind in "biu"

    def astype(self, x: Array, dtype: DType) -> Array:
        return x.astype(self.module.dtypes.canonicalize_dtype(dtype))

    def allowing_double(self) -> contextlib.AbstractContextManager[object]:
        return self.module.enable_x64(True)

    def beside(self, reference: Any) -> dict[str, object]:
        # An array that is committed to no device follows those that it meets.
        free = self.is_traced(reference) or not reference.committed or len(reference.devices()) > 1
        return {} if free else {"device": reference.device}

    def to_host(self, x: Array) -> HostArray:
        if self.is_traced(x):
            raise TypeError(
                "this step needs concrete values, but got a JAX tracer; "
                "call it outside jax.jit, jax.vmap and jax.grad"
            )
        return np.asarray(x)

    def host_view(self, x: Any) -> HostArray | None:
        """On a CPU, XLA has no symmetric product, and is slow with a transposed left operand."""
        on_cpu = self.can_be_cut(x) and x.device.platform == "cpu"
        return np.asarray(x) if on_cpu else None

    def on_gpu(self, x: Array) -> bool:
        return self.module.default_backend() != "cpu"

    def free_bytes(self, x: Array) -> float:
        # A result may be sharded over all devices.
        reports = [device.memory_stats() or {} for device in self.module.local_devices()]
        free = [r["bytes_limit"] - r["bytes_in_use"] for r in reports if "bytes_limit" in r]
        return sum(free) if free else super().free_bytes(x)

    def can_be_cut(self, x: Any) -> bool:
        # XLA plans the memory of a traced program itself, and shards are blocks already.
        return not (self.is_traced(x) or self.is_tracing()) and len(x.devices()) == 1

    def synchronize(self, x: Any) -> None:
        x.block_until_ready()

    @contextlib.contextmanager
    def scope(self, operands: Callable[[], Sequence[Array]]) -> Iterator[None]:
        # Single-precision products would drop to TF32 on a GPU. And the array API standard, which
        # the kernels are written in, broadcasts across ranks whatever the user has configured.
        jax = self.module
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            yield

    def allowing_nan(self) -> contextlib.AbstractContextManager[object]:
        return self.module.debug_nans(False)

    def adopt(self, x: Array, cast: Callable[[Array], Array]) -> Array:
        jax, x = optional_import("jax", "jax"), cast(x)
        if not self.is_discrete(x) and jax.dtypes.canonicalize_dtype(x.dtype) != x.dtype:
            raise ValueError(
                f"JAX would round this {x.dtype} data to single precision; call "
                "jax.config.update('jax_enable_x64', True) first, or pass precision='single'"
            )
        return jax.numpy.asarray(x)

    def describe(self) -> str:
        jax = optional_import("jax", "jax")
        return f"{jax.__version__} on {', '.join(d.device_kind for d in jax.devices())}"

    def at_once(self) -> contextlib.AbstractContextManager[object]:
        return self.module.ensure_compile_time_eval()

    def is_traced(self, x: object) -> bool:
        return isinstance(x, self.module.core.Tracer)

    def is_tracing(self) -> bool:
        """Whether operations on concrete arrays give tracers too, as under jit."""
        return self.is_traced(-self.module.numpy.asarray(0))

    def constant(self, x: Array) -> Array:
        return self.module.lax.stop_gradient(x) if self.is_traced(x) else x

    def fuse(self, function: Function) -> Function:
        return self._jit(function)

    def while_loop(
        self, keep_going: Callable[[State], object], body: Callable[[State], State], state: State
    ) -> State:
        return self.module.lax.while_loop(keep_going, body, state)

    def for_loop(self, count: int, body: Callable[[Count, State], State], state: State) -> State:
        if count < 2:
            return super().for_loop(count, body, state)
        return self.module.lax.fori_loop(0, count, body, state)

    def scan(
        self,
        body: Callable[[State, tuple[Array, ...]], tuple[State, tuple[Array, ...]]],
        state: State,
        rows: tuple[Array, ...],
    ) -> tuple[State, tuple[Array, ...]]:
        return self.module.lax.scan(body, state, rows)

    def copy(self, x: Array) -> Array:
        return x

    def put(self, x: Any, index: Any, value: Array | float) -> Array:
        if not (isinstance(index, tuple) and index[-1] is ...):
            return x.at[index].set(value)
        xp, leading = self.module.numpy, index[:-1]
        block = xp.full(x.shape[len(leading) :], value, x.dtype)[(None,) * len(leading)]
        if len(leading) > 1:
            return self._put_slice(x, block, [*leading, *[0] * (x.ndim - len(leading))])
        # This is no slower for a few rows, and unlike a slice it is no scatter under `vmap`.
        rows = xp.arange(x.shape[0]).reshape(-1, *[1] * (x.ndim - 1))
        return xp.where(rows == leading[0], block, x)

    def _put_slice(self, x: Array, block: Array, corner: Sequence[Count]) -> Array:
        """XLA turns a gather or scatter of one slice into an operation whose name can collide with
        another's, which crashes its compiler for CPUs (JAX 0.10). So slices are asked for as such.
        """
        xp = self.module.numpy
        starts = [xp.asarray(i, xp.int32) for i in corner]
        return self.module.lax.dynamic_update_slice(x, block.astype(x.dtype), starts)

    def put_block(self, x: Array, block: Array, *corner: int) -> Array:
        write = self._jit(self.module.lax.dynamic_update_slice, donate_argnums=0)
        return write(x, block, (*corner, 0)[: x.ndim])

    def take_along(self, x: Array, indices: Array, axis: int) -> Array:
        if indices.shape == (1,):  # See `_put_slice`.
            return self.module.lax.dynamic_slice_in_dim(x, indices[0], 1, axis)
        return self.module.numpy.take(x, indices, axis=axis, mode="clip")

    def put_along(self, x: Any, indices: Array, values: Array, axis: int) -> Array:
        if indices.shape == (1,):
            corner = [indices[0] if i == axis else 0 for i in range(x.ndim)]
            return self._put_slice(x, values, corner)
        return x.at[(slice(None),) * axis + (indices,)].set(values, mode="promise_in_bounds")

    def squared_lengths(self, x: Array) -> Array:
        return self._fused_reduction(self.module.lax.add, self.abs2(x))

    def largest_entries(self, x: Array) -> Array:
        return self._fused_reduction(self.module.lax.max, abs(x))

    def _fused_reduction(self, operation: Callable[[Array, Array], Array], sizes: Array) -> Array:
        """On a CPU, XLA hands a plain reduction to a thread pool, which costs more than a small
        one. The needless `abs` keeps it in one loop with the operations before it."""
        lax, zero = self.module.lax, np.zeros((), sizes.dtype)
        return lax.reduce(lax.stop_gradient(sizes), zero, lambda x, y: operation(abs(x), y), (0,))

    def largest(self, values: Array, count: int) -> Array:
        return self.module.lax.top_k(values, count)[1]

    def adjoint_times(self, a: Array, b: Array) -> Array:
        return self.module.numpy.tensordot(self.conj(a), b, axes=(0, 0))

    def r_factor(self, a: Array) -> Array:
        return self.module.numpy.linalg.qr(a, mode="r")

    def solve_triangular(self, a: Array, b: Array, lower: bool) -> Array:
        return self.module.scipy.linalg.solve_triangular(a, b, lower=lower)

    def lu_pivots(self, a: Array) -> Array:
        return self.module.lax.linalg.lu(a)[2][: a.shape[1]]
