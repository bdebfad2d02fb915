"""Which library an array is from, and how arrays move between libraries and the host."""

from __future__ import annotations

import sys
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np
import scipy.sparse

Array: TypeAlias = Any

BACKENDS = ("numpy", "jax", "cupy")
_DTYPE_NAMES = (
    *("float64", "float32", "complex128", "complex64", "bool"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (64, 32, 16, 8)),
)


def is_jax(x: object) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(x, jax.Array)


def is_cupy(x: object) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(x, cupy.ndarray)


def is_in_host_memory(x: Array) -> bool:
    """Whether NumPy can view a JAX array without a copy."""
    return is_jax(x) and not is_traced(x) and [d.platform for d in x.devices()] == ["cpu"]


def on_gpu(x: Array) -> bool:
    return is_cupy(x) or (is_jax(x) and sys.modules["jax"].default_backend() != "cpu")


def is_traced(*arrays: object) -> bool:
    """Whether any array is a JAX tracer, whose values Python cannot branch on."""
    jax = sys.modules.get("jax")
    return jax is not None and any(isinstance(x, jax.core.Tracer) for x in arrays)


def is_distributed(x: object) -> bool:
    dask = sys.modules.get("dask.array")
    return dask is not None and isinstance(x, dask.Array)


def is_device_array(x: object) -> bool:
    """Whether `x` is an in-memory array of a library other than NumPy."""
    if x is None or isinstance(x, np.ndarray | np.generic | float | int):
        return False
    return not is_distributed(x) and (is_jax(x) or is_cupy(x) or compat.is_array_api_obj(x))


def is_array(x: object) -> bool:
    return isinstance(x, np.ndarray | np.generic) or is_distributed(x) or is_device_array(x)


def is_stored(x: Any) -> bool:
    """Whether `x` is a matrix in a file: a memory map, or a sliceable dataset (HDF5, Zarr)."""
    if isinstance(x, np.ndarray):
        return isinstance(x, np.memmap) and x.ndim == 2
    sliceable = all(hasattr(x, name) for name in ("shape", "dtype", "__getitem__"))
    return sliceable and len(x.shape) == 2 and not is_array(x) and not is_sparse(x)


def is_sparse(x: object) -> bool:
    device_sparse = sys.modules.get("cupyx.scipy.sparse")
    return scipy.sparse.issparse(x) or (device_sparse is not None and device_sparse.issparse(x))


def host_sparse(matrix: Any) -> Any:
    """A SciPy or CuPy sparse matrix as a SciPy CSR array of floats, sharing nothing with it."""
    if not scipy.sparse.issparse(matrix):
        matrix = matrix.get()
    result = scipy.sparse.csr_array(matrix, dtype=floating(matrix.dtype), copy=True)
    result.sum_duplicates()
    return result


def leader(*arrays: Array) -> Array:
    """The array that decides where mixed operands go: a tracer, else one on a device."""
    on_device = [x for x in arrays if is_device_array(x)]
    if on_device:
        return next((x for x in on_device if is_traced(x)), on_device[0])
    return next(x for x in arrays if x is not None)


def namespace(*arrays: Array) -> Any:
    """The array API namespace of the operands; NumPy for stored and distributed matrices."""
    for x in arrays:
        if type(x) is not np.ndarray and is_device_array(x):
            return sys.modules["jax"].numpy if is_jax(x) else compat.array_namespace(x)
    return np


def numpy_dtype(x: Array) -> np.dtype[Any]:
    if isinstance(x.dtype, np.dtype):
        return x.dtype
    xp = namespace(x)
    return np.dtype(next(name for name in _DTYPE_NAMES if getattr(xp, name) == x.dtype))


def is_complex(x: Array) -> bool:
    return (x.dtype if type(x) is np.ndarray else numpy_dtype(x)).kind == "c"


def is_discrete(x: Array) -> bool:
    """Whether `x` holds integers, Booleans or JAX's random keys, which have no precision."""
    if is_jax(x) and not isinstance(x.dtype, np.dtype):
        return True
    return numpy_dtype(x).kind in "biu"


def floating(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type that data is computed in: integers become double, half becomes single."""
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    return np.promote_types(dtype, np.float32).newbyteorder("=")


def precision(x: Array) -> np.dtype[Any]:
    """The real type that `x` is computed in."""
    return np.finfo(floating(numpy_dtype(x))).dtype


def eps(x: Array) -> float:
    return float(np.finfo(precision(x)).eps)


def astype(x: Array, dtype: Any) -> Array:
    """Cast to a NumPy dtype, without a copy if nothing changes."""
    if numpy_dtype(x) == dtype:
        return x
    if not is_device_array(x):
        return x.astype(dtype)
    if is_jax(x):
        return x.astype(sys.modules["jax"].dtypes.canonicalize_dtype(dtype))
    xp = namespace(x)
    return xp.astype(x, getattr(xp, np.dtype(dtype).name))


def copied(x: Array) -> Array:
    """An array that can be edited without a change to `x`. Anything else stays as it is."""
    if isinstance(x, (np.ndarray, np.generic)):
        return x.copy()
    return namespace(x).asarray(x, copy=True) if is_device_array(x) and not is_jax(x) else x


def filled(shape: int | tuple[int, ...], value: bool | float, reference: Array) -> Array:
    """A constant array beside `reference`: Boolean, of integers, or else of the same type."""
    xp = namespace(reference)
    options = {} if is_jax(reference) else {"device": reference.device}
    if isinstance(value, float):
        return xp.full(shape, value, dtype=reference.dtype, **options)
    return xp.full(shape, value, dtype=xp.bool if isinstance(value, bool) else xp.int32, **options)


def counting(stop: int, reference: Array) -> Array:
    """0, 1, …, stop − 1, beside `reference`."""
    xp = namespace(reference)
    return xp.arange(
        stop, dtype=xp.int32, **{} if is_jax(reference) else {"device": reference.device}
    )


def with_precision(x: Array, real: np.dtype[Any]) -> Array:
    """Cast floats to the given precision; complex stays complex, and integers are untouched."""
    if is_discrete(x):
        return x
    kind = numpy_dtype(x).kind
    return astype(x, np.promote_types(real, np.complex64) if kind == "c" else real)


def to_host(x: Array) -> Any:
    """Copy to a NumPy array. Every transfer from a device goes through here, and waits for it."""
    if is_cupy(x):
        return x.get()
    if is_traced(x):
        raise TypeError(
            "this step needs concrete values, but got a JAX tracer; "
            "call it outside jax.jit, jax.vmap and jax.grad"
        )
    if is_device_array(x) and not is_jax(x):
        xp = namespace(x)
        x = xp.asarray(x, device=xp.__array_namespace_info__().default_device())
    return np.asarray(x)


def small(x: Array) -> Array:
    """Bring a small array to where small algebra runs: the host, unless it is being traced."""
    return x if type(x) is np.ndarray or is_traced(x) else to_host(x)


def known(condition: Array) -> bool:
    """Whether a scalar condition holds for certain. A traced one never does."""
    return not is_traced(condition) and bool(to_host(condition))


def place(x: Array, reference: Array) -> Array:
    """Put a host array in the library and on the device of `reference`."""
    if not is_device_array(reference):
        if is_device_array(x):
            raise _mixed_libraries(x, reference)
        return x
    xp = namespace(reference)
    if is_device_array(x):
        if namespace(x) is not xp:
            raise _mixed_libraries(x, reference)
        return x
    x = np.asarray(x)
    if not is_jax(reference):
        return xp.asarray(x, device=compat.device(reference))
    if is_traced(reference) or not reference.committed or len(reference.devices()) > 1:
        return xp.asarray(x)
    return xp.asarray(x, device=reference.device)


def like(x: Array, reference: Array) -> Array:
    """Give `x` the library, device and precision of `reference`. None stays None."""
    if x is None:
        return None
    if type(x) is np.ndarray and type(reference) is np.ndarray and x.dtype == reference.dtype:
        return x
    return place(with_precision(x, precision(reference)), reference)


def finest(x: Array, reference: Array) -> Array:
    """`x` beside `reference`, in double precision if that library has it."""
    return astype(place(x if is_device_array(x) else astype(x, np.float64), reference), np.float64)


def plain_vectors(real: Any, *values: Any) -> list[Array] | None:
    """The values, if each is None, a NumPy vector of this precision, or a list of real numbers."""
    vectors = []
    for x in values:
        if type(x) is np.ndarray:
            if x.ndim != 1 or not len(x) or x.real.dtype != real:
                return None
        elif type(x) in (list, tuple) and x and all(isinstance(n, (float, int)) for n in x):
            x = np.array(x, dtype=real)
        elif x is not None:
            return None
        vectors.append(x)
    return vectors


def common(*arrays: Array) -> list[Array]:
    """Bring operands together. Arrays on a device decide the place and the precision."""
    given = [x for x in arrays if x is not None]
    deciding = [x for x in given if is_device_array(x)] or given
    real = np.result_type(*map(precision, deciding))
    reference = leader(*given)
    return [None if x is None else place(with_precision(x, real), reference) for x in arrays]


def location(x: Array) -> tuple[str, ...]:
    """A hashable name of the library, device and precision of a concrete array."""
    return namespace(x).__name__, str(compat.device(x)), precision(x).name


def lift(x: Array) -> Array:
    """Under jit, make a closed-over JAX array a tracer, as all results computed from it will be."""
    if is_jax(x) and not is_traced(x) and is_traced(-namespace(x).asarray(0)):
        return sys.modules["jax"].lax.optimization_barrier(x)
    return x


def convert(x: Array, backend: str, real: np.dtype[Any] | None = None) -> Array:
    """Move an array to the default device of a backend, by way of the host if need be."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {backend!r}")
    stays = (backend == "jax" and is_jax(x)) or (backend == "cupy" and is_cupy(x))
    x = x if stays else to_host(x)
    x = x if real is None else with_precision(x, real)
    if backend == "numpy":
        return x
    if backend == "cupy":
        return _import_cupy().asarray(x)
    jax = optional_import("jax", "jax")
    if not is_discrete(x) and jax.dtypes.canonicalize_dtype(x.dtype) != x.dtype:
        raise ValueError(
            f"JAX would round this {x.dtype} data to single precision; call "
            "jax.config.update('jax_enable_x64', True) first, or pass precision='single'"
        )
    return jax.numpy.asarray(x)


def synchronize(x: Array) -> Array:
    """Wait until `x` has been computed, so that it can be timed."""
    if is_jax(x):
        x.block_until_ready()
    elif is_cupy(x):
        x.device.synchronize()
    return x


def optional_import(module: str, extra: str) -> Any:
    try:
        __import__(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, which could not be imported; install wdeim with its "
            f"'{extra}' extra: pip install '.[{extra}]' in a clone"
        ) from error
    return sys.modules[module]


def describe_backend(backend: str) -> str:
    """Version and devices of a backend. Raises ImportError if it cannot be used here."""
    if backend == "jax":
        jax = optional_import("jax", "jax")
        return f"{jax.__version__} on {', '.join(d.device_kind for d in jax.devices())}"
    if backend == "cupy":
        cupy = _import_cupy()
        return f"{cupy.__version__} on {cupy.cuda.runtime.getDeviceProperties(0)['name'].decode()}"
    return f"{np.__version__} on cpu"


def _import_cupy() -> Any:
    cupy = optional_import("cupy", "cuda12")
    if not cupy.is_available():
        raise ImportError("CuPy is installed but finds no CUDA device; use numpy or jax")
    return cupy


def _mixed_libraries(x: Array, reference: Array) -> TypeError:
    first, second = (type(y).__module__.partition(".")[0] for y in (x, reference))
    return TypeError(
        f"arrays from {first} and {second} cannot be combined without a hidden transfer; "
        "convert one of them first (wdeim's objects have a .to(backend) method)"
    )
