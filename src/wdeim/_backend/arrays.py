"""The types of arrays, and how arrays move between libraries and the host."""

from __future__ import annotations

import functools
import sys
from collections.abc import Sequence
from typing import Any, TypeGuard, overload

import numpy as np
import scipy.sparse

from .libraries import JAX, LIBRARIES, NUMPY, library_named, library_of
from .types import AnyArray, Array, Condition, DType, HostArray, Namespace, Sparse


def is_array(x: object) -> TypeGuard[Array]:
    """Whether `x` is an array in memory, on a device or on Dask."""
    return isinstance(x, np.ndarray | np.generic) or library_of(x) is not NUMPY or is_dask(x)


def is_dask(x: object) -> bool:
    dask = sys.modules.get("dask.array")
    return dask is not None and isinstance(x, dask.Array)


def is_traced(*arrays: object) -> bool:
    """Whether the values of any of them are unknown to Python, as under JAX's transformations."""
    for x in arrays:  # noqa: SIM110  (a generator would take as long as a small product)
        if library_of(x).is_traced(x):
            return True
    return False


def is_sparse(x: object) -> bool:
    return any(sys.modules.get(library.name) and library.is_sparse(x) for library in LIBRARIES)


def host_sparse(matrix: Sparse) -> Sparse:
    """A sparse matrix of any library as a SciPy CSR array of floats, sharing nothing with it."""
    owner = next(x for x in LIBRARIES if sys.modules.get(x.name) and x.is_sparse(matrix))
    matrix = owner.to_scipy(matrix)
    result = scipy.sparse.csr_array(matrix, dtype=floating(matrix.dtype), copy=True)
    result.sum_duplicates()
    return result


def leader(*arrays: Any) -> Array:
    """The array that decides where mixed operands go: a tracer, else one on a device."""
    on_device = [x for x in arrays if library_of(x) is not NUMPY]
    if on_device:
        return next((x for x in on_device if is_traced(x)), on_device[0])
    return next(x for x in arrays if x is not None)


def namespace(*arrays: Any) -> Namespace:
    """The array API namespace of the operands; NumPy for stored and distributed matrices."""
    for x in arrays:
        if type(x) is not np.ndarray and (library := library_of(x)) is not NUMPY:
            return library.namespace(x)
    return np


def numpy_dtype(x: Array) -> DType:
    return library_of(x).dtype(x)


def is_complex(x: Array) -> bool:
    return (x.dtype if type(x) is np.ndarray else numpy_dtype(x)).kind == "c"


def is_discrete(x: Array) -> bool:
    """Whether `x` holds integers, Booleans or JAX's random keys, which have no precision."""
    return library_of(x).is_discrete(x)


@functools.cache
def floating(dtype: DType) -> DType:
    """The type that data is computed in: integers become double, half becomes single."""
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    return np.promote_types(dtype, np.float32).newbyteorder("=")


def precision(x: Array) -> DType:
    """The real type that `x` is computed in."""
    return _limits(numpy_dtype(x))[0]


def eps(x: Array) -> float:
    return _limits(numpy_dtype(x))[1]


@functools.cache
def _limits(dtype: DType) -> tuple[DType, float]:
    limits = np.finfo(floating(dtype))
    return limits.dtype, float(limits.eps)


def astype(x: AnyArray, dtype: DType | type) -> Array:
    """Cast to a NumPy dtype, without a copy if nothing changes."""
    library = library_of(x)
    return x if library.dtype(x) == dtype else library.astype(x, np.dtype(dtype))


@overload
def copied(x: Array) -> Array: ...
@overload
def copied(x: Array | None) -> Array | None: ...
def copied(x: Any) -> Array | None:
    """An array that can be edited without a change to `x`. Anything else stays as it is."""
    return library_of(x).copy(x)


def filled(shape: int | tuple[int, ...], value: bool | float, reference: Array) -> Array:
    """A constant array beside `reference`: Boolean, of integers, or else of the same type."""
    xp, beside = namespace(reference), library_of(reference).beside(reference)
    if isinstance(value, float):
        return xp.full(shape, value, dtype=reference.dtype, **beside)
    return xp.full(shape, value, dtype=xp.bool if isinstance(value, bool) else xp.int32, **beside)


def counting(stop: int, reference: Array) -> Array:
    """0, 1, …, stop − 1, beside `reference`."""
    xp = namespace(reference)
    return xp.arange(stop, dtype=xp.int32, **library_of(reference).beside(reference))


def with_precision(x: AnyArray, real: DType) -> Array:
    """Cast floats to the given precision; complex stays complex, and integers are untouched."""
    if is_discrete(x):
        return x
    return astype(x, np.promote_types(real, np.complex64) if is_complex(x) else real)


def is_single(x: Array) -> bool:
    return precision(x) == np.float32


def doubled(x: Array) -> Array:
    """In double precision. On JAX, that takes `allowing_double`."""
    return with_precision(x, np.dtype(np.float64))


def to_host(x: Any) -> HostArray:
    """Copy to a NumPy array. Every transfer from a device goes through here, and waits for it."""
    return library_of(x).to_host(x)


def small(x: Array) -> Array:
    """Bring a small array to where small algebra runs: the host, unless it is being traced."""
    return x if type(x) is np.ndarray or is_traced(x) else to_host(x)


def known(condition: Condition | np.bool) -> bool:
    """Whether a scalar condition holds for certain. A traced one never does."""
    return not is_traced(condition) and bool(to_host(condition))


def place(x: AnyArray, reference: Array) -> Array:
    """Put a host array in the library and on the device of `reference`."""
    own, wanted = library_of(x), library_of(reference)
    if own is NUMPY:
        return x if wanted is NUMPY else wanted.from_host(np.asarray(x), reference)
    if own is not wanted:
        first, second = (type(y).__module__.partition(".")[0] for y in (x, reference))
        raise TypeError(
            f"arrays from {first} and {second} cannot be combined without a hidden transfer; "
            "convert one of them first (wdeim's objects have a .to(backend) method)"
        )
    return x


@overload
def like(x: AnyArray, reference: Array) -> Array: ...
@overload
def like(x: AnyArray | None, reference: Array) -> Array | None: ...
def like(x: AnyArray | None, reference: Array) -> Array | None:
    """Give `x` the library, device and precision of `reference`. None stays None."""
    if x is None:
        return None
    if type(x) is np.ndarray and type(reference) is np.ndarray and x.dtype == reference.dtype:
        return x
    return place(with_precision(x, precision(reference)), reference)


def finest(x: Array, reference: Array) -> Array:
    """`x` beside `reference`, in double precision if that library has it."""
    return astype(place(astype(x, np.float64), reference), np.float64)


def plain_vectors(real: DType, *values: Any) -> list[Any] | None:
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


def common(*arrays: Array | None) -> list[Any]:
    """Bring operands together; None stays None. Those on a device decide place and precision."""
    given = [x for x in arrays if x is not None]
    deciding = [x for x in given if library_of(x) is not NUMPY] or given
    real = np.result_type(*map(precision, deciding))
    reference = leader(*given)
    return [None if x is None else place(with_precision(x, real), reference) for x in arrays]


def operator_and(matrix: Array, x: Array) -> Sequence[Array]:
    """`common`, except that a matrix on the host follows x."""
    return (like(matrix, x), x) if library_of(matrix).on_host else common(matrix, x)


def location(x: Array) -> tuple[str, ...]:
    """A hashable name of the library, device and precision of an array."""
    return library_of(x).name, "traced" if is_traced(x) else str(x.device), precision(x).name


def lift(x: Array) -> Array:
    """Under jit, make a closed-over JAX array a tracer, as all results computed from it will be."""
    if library_of(x) is JAX and not is_traced(x) and JAX.is_tracing():
        return JAX.module.lax.optimization_barrier(x)
    return x


def convert(x: AnyArray, backend: str, real: DType | None = None) -> Array:
    """Move an array to the default device of a backend, by way of the host if need be."""
    library = library_named(backend)
    x = x if library_of(x) is library else to_host(x)
    return library.adopt(x, lambda y: y if real is None else with_precision(y, real))


def synchronize(x: Array) -> Array:
    """Wait until `x` has been computed, so that it can be timed."""
    library_of(x).synchronize(x)
    return x


def describe_backend(backend: str) -> str:
    """Version and devices of a backend. Raises ImportError if it cannot be used here."""
    return library_named(backend).describe()
