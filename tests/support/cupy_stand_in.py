"""A strict stand-in for CuPy on two GPUs, which counts launches, waits and memory.

It wraps NumPy arrays, and refuses or garbles what CuPy does: NumPy operands, implicit conversion,
arrays of another GPU, indices out of range, failed factorizations. Where the real CuPy is
installed, each call is also bound to its signature. It says nothing of a GPU's numerics or speed.
"""

import contextlib
import ctypes
import dataclasses
import functools
import gc
import inspect
import operator
import sys
import types
import weakref
from unittest import mock

import numpy as np
import scipy.linalg

from wdeim._solvers.fused.compiler import library_for

try:
    import cupy as real_cupy
except ImportError:
    real_cupy = None

UFUNCS = """absolute abs add arccos arccosh arcsin arcsinh arctan arctan2 arctanh ceil conj
    conjugate cos cosh divide equal exp expm1 floor greater greater_equal hypot invert isfinite
    isinf isnan left_shift less less_equal log log1p logical_and logical_not logical_or maximum
    minimum multiply negative not_equal power right_shift sign sin sinh sqrt square subtract tan
    tanh true_divide trunc"""
FUNCTIONS = """all any argmax argmin argpartition argsort broadcast_arrays broadcast_to clip
    concatenate count_nonzero cumsum diagonal diff dot empty_like expand_dims flip full_like imag
    matmul max mean min moveaxis nonzero ones_like outer prod real reshape roll round searchsorted
    sort squeeze stack sum swapaxes take tensordot tile transpose tril triu where zeros_like"""
FROM_HOST = "arange array asarray empty eye full linspace ones zeros"
LINALG = "cholesky eigh eigvalsh inv lstsq norm pinv qr slogdet solve svd"
METHODS = """all any argmax argmin astype conj copy cumsum dot max mean min ravel reshape round
    squeeze sum swapaxes transpose"""
PLAIN = """bool_ complex128 complex64 complexfloating dtype e finfo float16 float32 float64 floating
    iinfo inf int16 int32 int64 int8 integer intp issubdtype nan newaxis number pi signedinteger
    uint16 uint32 uint64 uint8 unsignedinteger"""
WAITS = {"nonzero": 1, "argpartition": 2, "lstsq": 1, "pinv": 1}


@dataclasses.dataclass
class Counts:
    launches: int = 0
    waits: int = 0
    # Bytes, beyond those in use at the start.
    peak: int = 0
    largest_array: int = 0
    largest_download: int = 0
    # Entries.
    largest_factorization: int = 0


state = types.SimpleNamespace(device=0, linalg="ignore", in_use=0, start=0, counts=Counts())
_buffers = set()


@contextlib.contextmanager
def counting():
    gc.collect()
    state.counts, state.start = Counts(), state.in_use
    try:
        yield state.counts
    finally:
        state.counts = Counts()


@dataclasses.dataclass
class Device:
    id: int = None

    def __post_init__(self):
        self.id = state.device if self.id is None else int(self.id)

    def __int__(self):
        return self.id

    def __enter__(self):
        self.__dict__.setdefault("_outer", []).append(state.device)
        state.device = self.id
        return self

    def __exit__(self, *_):
        state.device = self._outer.pop()

    def synchronize(self):
        state.counts.waits += 1

    @property
    def mem_info(self):
        return 2**33, 2**34


class ndarray:
    __array_priority__ = 100
    __hash__ = None

    def __init__(self, values, device):
        self._values, self._device = values, device

    device = property(lambda self: Device(self._device))
    data = property(lambda self: types.SimpleNamespace(ptr=self._values.ctypes.data))

    def get(self):
        state.counts.waits += 1
        state.counts.largest_download = max(state.counts.largest_download, self.nbytes)
        return self._values.copy()

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        return _dispatched(ufunc, inputs, options) if method == "__call__" else NotImplemented

    def __array_function__(self, function, types, args, options):
        return _dispatched(function, args, options)

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index):
        return _run(lambda x: x[_index(x, index)], (self,), {})

    def __setitem__(self, index, value):
        _run(lambda x, v: x.__setitem__(_index(x, index), v), (self, value), {}, writes=True)


def _index(values, index):
    """Index arrays may be NumPy's, and wrap around. A mask costs a wait."""
    items = list(index) if isinstance(index, tuple) else [index]
    plain = not any(item is None or item is ... for item in items)
    for axis, item in enumerate(items):
        if isinstance(item, ndarray | np.ndarray):
            item = items[axis] = getattr(item, "_values", item)
            state.counts.waits += item.dtype == bool
            if plain and item.dtype != bool:
                items[axis] = item % values.shape[axis]
    # The ellipsis makes a single entry a view, as it is in CuPy.
    return tuple(items) if any(item is ... for item in items) else (*items, ...)


def _run(function, args, options, *, from_host=False, writes=False):
    given = []

    def unwrap(x):
        if isinstance(x, ndarray):
            given.append(x)
            return x._values
        if isinstance(x, np.ndarray) and not from_host:
            raise TypeError(f"Unsupported type {type(x)}")
        if isinstance(x, list | tuple):
            return (list if isinstance(x, list) else tuple)(map(unwrap, x))
        return x

    def wrap(x):
        if isinstance(x, list | tuple):
            return tuple(map(wrap, x))
        if x is None:
            return None
        x = np.asarray(x)
        owner = _owner(x)
        for source in given:
            if _owner(source._values) is owner:
                return ndarray(x, source._device)
        if from_host and id(owner) not in _buffers:
            owner = x = x.copy()
        _allocate(owner)
        return ndarray(x, state.device if from_host else _launch(given))

    with np.errstate(all="ignore"):
        result = function(*unwrap(args), **{key: unwrap(x) for key, x in options.items()})
    if writes:
        _launch(given)
    result = wrap(result)
    # The recursive functions above would keep the operands alive until a garbage collection.
    given.clear()
    return result


def _owner(x):
    while getattr(x, "base", None) is not None:
        x = x.base
    return x


def _allocate(owner):
    if id(owner) not in _buffers:
        _buffers.add(id(owner))
        weakref.finalize(owner, _free, id(owner), owner.nbytes)
        state.in_use += owner.nbytes
        state.counts.largest_array = max(state.counts.largest_array, owner.nbytes)
        _note_peak()


def _free(key, nbytes):
    _buffers.remove(key)
    state.in_use -= nbytes


def _note_peak(workspace=0):
    state.counts.peak = max(state.counts.peak, state.in_use + workspace - state.start)


def _launch(given):
    """The GPU of the result. A test's own arithmetic need not choose the device first."""
    state.counts.launches += 1
    for x in given:
        if x._device != state.device:
            frame = sys._getframe()
            while frame and not frame.f_globals["__name__"].startswith("wdeim."):
                frame = frame.f_back
            if frame:
                raise ValueError(f"the array is on GPU {x._device}, but {state.device} is current")
            return x._device
    return state.device


def _dispatched(function, args, options):
    module = linalg if "linalg" in (getattr(function, "__module__", "") or "") else cupy
    own = getattr(module, function.__name__, None)
    return NotImplemented if own is None else own(*args, **options)


@functools.cache
def _bind(path, count, keywords):
    if real_cupy is not None:
        with contextlib.suppress(ValueError):  # Compiled functions may have no signature.
            inspect.signature(operator.attrgetter(path)(real_cupy)).bind(
                *range(count), **dict.fromkeys(keywords)
            )


def _function(path, implementation, kind):
    name = path.rpartition(".")[2]

    def function(*args, **options):
        _bind(path, len(args), tuple(options))
        first = args[0][0] if name in ("stack", "concatenate") else args[0]
        if kind in ("function", "linalg") and not isinstance(first, ndarray | np.ndarray):
            raise AttributeError(f"{type(first).__name__!r} object is no array of CuPy")
        state.counts.waits += WAITS.get(name, 0)
        result = _run(implementation, args, options, from_host=kind == "from host")
        if kind == "linalg":
            # cuSOLVER works in a copy.
            _note_peak(first.nbytes)
            counts, entries = state.counts, np.prod(first.shape[-2:])
            counts.largest_factorization = max(counts.largest_factorization, entries)
        return result

    return function


def _asarray(x, dtype=None):
    if isinstance(x, ndarray) and x._device != state.device:
        x = x._values
    return _run(np.asarray, (x, dtype), {}, from_host=True)


def _empty(shape, dtype=float):
    return np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 99, dtype)


def _silently(routine, garbage):
    def run(a, *others):
        if routine is np.linalg.solve and a.shape[:-2] != others[0].shape[:-2]:
            raise ValueError("the batches of a and b must match")
        state.counts.waits += state.linalg == "raise"
        try:
            return routine(a, *others)
        except np.linalg.LinAlgError:
            if state.linalg == "raise":
                raise
            if a.ndim == 2:
                return garbage(*(others or (a,)))
            return np.stack([run(*each) for each in zip(a, *others, strict=True)])

    return run


def _of_finite(routine):
    """LAPACK raises for NaN, which a GPU passes on."""

    def run(a, *args, **options):
        finite = np.isfinite(a).all()
        result = routine(a if finite else np.zeros_like(a), *args, **options)
        return result if finite else tuple(np.nan * x for x in result)

    return run


def _solve_triangular(a, b, lower=False):
    def solve(a, b):
        cast = (b if np.iscomplexobj(a) else b.real).astype(a.dtype)
        return scipy.linalg.solve_triangular(a, cast, lower=lower, check_finite=False)

    return _run(solve, (a, b), {})


@contextlib.contextmanager
def _errstate(*, linalg):
    with mock.patch.object(state, "linalg", linalg):
        yield


_GRID = """
#include <math.h>
#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(threads)
static _Thread_local struct { int x; } blockIdx, threadIdx, gridDim;
static double __longlong_as_double(long long x) { return (union { long long a; double b; }){x}.b; }
%s
void run_grid(int blocks, int threads, const Job *job, real *workspace) {
    gridDim.x = blocks;
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++)
        for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) %s(*job, workspace);
}
"""


class RawKernel:
    """Builds wdeim's CUDA source for the CPU, and runs its threads one after the other."""

    def __init__(self, code, name):
        _bind("RawKernel", 2, ())
        self._library = library_for(_GRID % (code.replace('extern "C"', ""), name))

    def __call__(self, grid, block, arguments):
        job, workspace = arguments
        # CuPy passes a NumPy array by value, if it has one entry.
        assert type(job) is np.ndarray and job.size == 1 and type(workspace) is ndarray
        _launch([workspace])
        pointers = map(ctypes.c_void_p, (job.ctypes.data, workspace.data.ptr))
        self._library.run_grid(*grid, *block, *pointers)


def _module(name, **members):
    module = types.ModuleType(name)
    module.__dict__.update(members, __all__=list(members))
    return module


def _functions(names, kind, source=np, prefix="", **special):
    return {
        name: _function(prefix + name, special.get(name) or getattr(source, name), kind)
        for name in names.split()
    }


def _operator(name):
    method, writes = getattr(np.ndarray, name), name.startswith("__i") and name != "__invert__"

    def apply(self, *others):
        result = _run(method, (self, *others), {}, writes=writes)
        return self if writes else result

    return apply


for _name in "add sub mul truediv floordiv mod pow matmul and or xor".split():  # noqa: SIM905
    for _prefix in ("", "r") if _name == "matmul" else ("", "r", "i"):
        setattr(ndarray, f"__{_prefix}{_name}__", _operator(f"__{_prefix}{_name}__"))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
for _kind in (bool, int, float, complex):
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.get()))
for _name in ("shape", "ndim", "size", "dtype", "nbytes"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_values.{_name}")))
for _name in ("T", "mT", "real", "imag"):
    setattr(ndarray, _name, property(lambda x, n=_name: _run(operator.attrgetter(n), (x,), {})))
for _name, _method in _functions(METHODS, "function", np.ndarray, "ndarray.").items():
    setattr(ndarray, _name, _method)

linalg = _module(
    "cupy.linalg",
    **_functions(
        LINALG,
        "linalg",
        np.linalg,
        "linalg.",
        solve=_silently(np.linalg.solve, lambda b: b * np.nan),
        inv=_silently(np.linalg.inv, lambda a: a * np.nan),
        cholesky=_silently(np.linalg.cholesky, np.tril),  # Finite, and wrong.
        svd=_of_finite(np.linalg.svd),
        eigh=_of_finite(np.linalg.eigh),
    ),
)
_runtime = _module("cupy.cuda.runtime", getDeviceProperties=lambda _: {"name": b"stand-in"})
_cuda = _module("cupy.cuda", Device=Device, runtime=_runtime)
cupy = _module(
    "cupy",
    **{name: getattr(np, name) for name in PLAIN.split()},
    **_functions(UFUNCS, "ufunc"),
    **_functions(FUNCTIONS, "function", take=functools.partial(np.take, mode="wrap")),
    **_functions(FROM_HOST, "from host", empty=_empty) | {"asarray": _asarray},
    result_type=lambda *xs: np.result_type(*(getattr(x, "_values", x) for x in xs)),
    shape=operator.attrgetter("shape"),
    ndarray=ndarray,
    RawKernel=RawKernel,
    asnumpy=ndarray.get,
    is_available=lambda: True,
    get_default_memory_pool=lambda: types.SimpleNamespace(free_bytes=lambda: 0),
    linalg=linalg,
    cuda=_cuda,
    __version__="14",
)
ndarray.__module__ = "cupy"
_MODULES = (
    *(cupy, linalg, _cuda, _module("cupy.cuda.device", Device=Device), _module("cupy.fft")),
    _module("cupyx", errstate=_errstate),
    _module("cupyx.scipy.linalg", solve_triangular=_solve_triangular),
)


@contextlib.contextmanager
def installed():
    """Inside it, `import cupy` gives the stand-in."""
    before = {module.__name__: sys.modules.get(module.__name__) for module in _MODULES}
    sys.modules.update({module.__name__: module for module in _MODULES})
    try:
        yield cupy
    finally:
        for name, module in before.items():
            del sys.modules[name]
            sys.modules.update({name: module} if module else {})
