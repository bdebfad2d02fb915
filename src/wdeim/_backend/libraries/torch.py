"""PyTorch: types that NumPy lacks, sparse tensors, and gradients that must not be cut silently."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..types import Array, DType, HostArray, Namespace, Sparse
from .standard import Indexable


class Torch(Indexable):
    name = "torch"

    def array_types(self) -> tuple[type, ...]:
        return (self.module.Tensor,)

    def dtype(self, x: Array) -> DType:
        # Like half precision, bfloat16 is computed in single.
        name = str(x.dtype).removeprefix("torch.").replace("bfloat16", "float16")
        if name not in np.sctypeDict or name == "complex32":
            raise TypeError(f"{x.dtype} is not supported; convert it with .float() or .cfloat()")
        return np.dtype(name)

    def is_sparse(self, x: Any) -> bool:
        return isinstance(x, self.module.Tensor) and x.layout != self.module.strided

    def to_scipy(self, matrix: Sparse) -> Sparse:
        entries = matrix.to_sparse_coo().coalesce()
        if entries.dense_dim():
            entries = entries.to_dense().to_sparse_coo()
        values, places = self.to_host(entries.values()), self.to_host(entries.indices())
        values = values.astype(np.promote_types(values.dtype, np.float32))
        return scipy.sparse.coo_array((values, tuple(places)), tuple(matrix.shape))

    def from_host(self, x: HostArray, reference: Array) -> Array:
        # A tensor cannot share memory that is read-only or runs backwards.
        return self.module.from_numpy(np.array(x)).to(reference.device)

    def to_host(self, x: Any) -> HostArray:
        self.refuse_gradient(x, "this step, which computes in NumPy")
        return (x.float() if x.dtype == self.module.bfloat16 else x).numpy(force=True)

    def numpy_can_read(self, x: Array) -> bool:
        return not self.on_gpu(x)

    def on_gpu(self, x: Any) -> bool:
        return x.device.type != "cpu"

    def scope(
        self, operands: Callable[[], Sequence[Array]]
    ) -> contextlib.AbstractContextManager[object] | None:
        tensors = (x for x in operands() if isinstance(x, self.module.Tensor))
        return None if next(tensors, None) is None else _promoting(self.module)()

    def constant(self, x: Any) -> Array:
        return x.detach()

    def refuse_gradient(self, x: Any, step: str) -> None:
        if x.requires_grad and self.module.is_grad_enabled():
            raise TypeError(
                f"a tensor has requires_grad=True, but PyTorch's gradient cannot flow through "
                f"{step}; pass tensor.detach(), call it under torch.no_grad(), or use JAX"
            )

    def copy(self, x: Any) -> Array:
        return x.clone()

    def put_along(self, x: Any, indices: Any, values: Any, axis: int) -> Array:
        # It refuses to write a tensor into itself.
        values = values.clone() if values.data_ptr() == x.data_ptr() else values
        return super().put_along(x, indices.long(), values.to(x.dtype), axis)

    def conj(self, x: Any) -> Array:
        return x.conj_physical()

    def largest(self, values: Any, count: int) -> Array:
        return values.topk(count, sorted=False).indices

    def r_factor(self, a: Array) -> Array:
        return self.module.linalg.qr(a, mode="r").R

    def solve_triangular(self, a: Array, b: Array, lower: bool) -> Array:
        return self.module.linalg.solve_triangular(a, b, upper=not lower)

    def linalg_error(self) -> type[Exception]:
        return self.module.linalg.LinAlgError


@functools.cache
def _promoting(torch: Namespace) -> Callable[[], contextlib.AbstractContextManager[object]]:
    """A mode in which `@` takes a real and a complex operand, as the standard asks."""

    def intercept(
        _: object, function: Any, types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is torch.Tensor.matmul and args[0].dtype != args[1].dtype:
            dtype = torch.promote_types(args[0].dtype, args[1].dtype)
            args = args[0].to(dtype), args[1].to(dtype)
        return function(*args, **kwargs or {})

    return type(
        "Promoting", (torch.overrides.TorchFunctionMode,), {"__torch_function__": intercept}
    )
