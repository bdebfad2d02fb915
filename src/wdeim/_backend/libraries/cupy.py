"""CuPy: a current device, no mixing with NumPy, and factorizations that fail in silence."""

from __future__ import annotations

import contextlib
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..types import Array, HostArray, Namespace, Sparse
from .standard import Indexable, optional_import


class CuPy(Indexable):
    name = "cupy"

    def array_types(self) -> tuple[type, ...]:
        return (self.module.ndarray,)

    def is_sparse(self, x: object) -> bool:
        sparse = sys.modules.get("cupyx.scipy.sparse")
        return sparse is not None and sparse.issparse(x)

    def to_scipy(self, matrix: Sparse) -> Sparse:
        return matrix.get()

    def to_host(self, x: Any) -> HostArray:
        return x.get()

    def numpy_can_read(self, x: Array) -> bool:
        return False

    def on_gpu(self, x: Array) -> bool:
        return True

    def free_bytes(self, x: Any) -> float:
        with x.device:
            return x.device.mem_info[0] + self.module.get_default_memory_pool().free_bytes()

    def synchronize(self, x: Any) -> None:
        x.device.synchronize()

    def scope(
        self, operands: Callable[[], Sequence[Any]]
    ) -> contextlib.AbstractContextManager[object] | None:
        """CuPy computes on the current GPU, wherever the arrays are."""
        ids = sorted({x.device.id for x in operands() if isinstance(x, self.module.ndarray)})
        if len(ids) > 1:
            raise ValueError(
                f"the arrays are on GPUs {ids[0]} and {ids[1]}; move them to one, by calling "
                f"cupy.asarray(x) or .to('cupy') inside `with cupy.cuda.Device({ids[0]}):`"
            )
        return self._on_device(ids[0]) if ids else None

    @contextlib.contextmanager
    def _on_device(self, device: int) -> Iterator[None]:
        try:
            with self.module.cuda.Device(device):
                yield
        except (TypeError, AttributeError) as error:
            if error.__cause__ is None and (line := _failing_line_of_user(error)):
                raise TypeError(
                    f"{line} failed on CuPy arrays ({error}). CuPy does not mix with NumPy: move "
                    "the arrays that the function uses with cupy.asarray, or pass them as "
                    "coefficients=; and write `(t < 1) * value` in place of np.where(t < 1, ...)"
                ) from error
            raise

    def adopt(self, x: Array, cast: Callable[[Array], Array]) -> Array:
        cupy = self._usable()
        # The cast has to run where the array is.
        return cast(cupy.asarray(x)) if isinstance(x, cupy.ndarray) else cupy.asarray(cast(x))

    def describe(self) -> str:
        cupy = self._usable()
        properties = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)
        return f"{cupy.__version__} on {properties['name'].decode()}"

    def _usable(self) -> Namespace:
        cupy = optional_import("cupy", "cuda12")
        if not cupy.is_available():
            raise ImportError("CuPy is installed but finds no CUDA device; use numpy or jax")
        return cupy

    def address(self, x: Any) -> int:
        return x.data.ptr

    def cuda_kernel(self, source: str, name: str) -> Callable[..., None]:
        return self.module.RawKernel(source, name)

    def r_factor(self, a: Array) -> Array:
        return self.module.linalg.qr(a, mode="r")

    def cholesky(self, a: Array) -> Array:
        # CuPy reports a failure only inside errstate.
        with optional_import("cupyx", "cuda12").errstate(linalg="raise"):
            return super().cholesky(a)

    def solve_triangular(self, a: Array, b: Array, lower: bool) -> Array:
        return optional_import("cupyx.scipy.linalg", "cuda12").solve_triangular(a, b, lower=lower)


def _failing_line_of_user(error: Exception) -> str | None:
    """Where the error came from, if that is a function which wdeim called back."""
    found = None
    for frame, line in traceback.walk_tb(error.__traceback__):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package == "wdeim":
            found = None
        elif package not in ("array_api_compat", "contextlib", "cupy", "cupyx", "numpy", "scipy"):
            found = found or f"your function at {frame.f_code.co_filename}:{line}"
    return found
