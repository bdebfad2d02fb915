"""One fixture runs the suite on every backend."""

import collections
import os
import random
from dataclasses import dataclass

import array_api_strict
import cupy_stand_in
import hypothesis
import jax
import matplotlib
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit below reaches it)
import threadpoolctl

from wdeim._backend.arrays import to_host

# JAX would claim most of a GPU's memory in each test process.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
# The suite compiles thousands of tiny programs and runs each once.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )
matplotlib.use("Agg")
# Test processes run side by side.
threadpoolctl.threadpool_limits(1)
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@dataclass
class Backend:
    name: str
    xp: object
    device: object = None
    real: type = np.float64

    @property
    def eps(self):
        return float(np.finfo(self.real).eps)

    def tol(self, double, single):
        return double if self.real is np.float64 else single

    def __call__(self, x):
        """`x` as an array of this backend."""
        x = np.asarray(x)
        if x.dtype.kind in "fc":
            x = x.astype(np.promote_types(self.real, "c8") if x.dtype.kind == "c" else self.real)
        if self.name.startswith("cupy"):
            with self.device:
                return self.xp.asarray(x)
        x = x.copy() if self.name == "torch" else x
        return self.xp.asarray(x) if self.device is None else self.xp.asarray(x, device=self.device)

    def host(self, x, any_precision=False):
        """A result in double precision on the host, after checking its kind, device and type."""
        probe = self([0.0])
        assert type(x) is type(probe) or (self.xp is np and isinstance(x, np.generic))
        assert x.device == probe.device
        x = to_host(x)
        if x.dtype.kind not in "fc":
            return x
        assert any_precision or x.real.dtype == self.real
        return x.astype(np.promote_types(x.dtype, np.float64))


HAS_GPU = cupy_stand_in.real_cupy is not None and cupy_stand_in.real_cupy.is_available()
# Tests of one JAX precision share a process, and so their compiled operations.
JAX = [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in ("jax64", "jax32")]
# With --matrix, each pair runs one case of a test.
TEAMS = [("jax64", "jax32"), ("cupy64", "cupy32"), ("strict", "torch")]


@pytest.fixture
def cupy():
    """The stand-in. It cannot share a process with arrays of the real CuPy."""
    if HAS_GPU:
        pytest.skip("the real CuPy is in use")
    with cupy_stand_in.installed() as module:
        yield module


@pytest.fixture(params=["numpy", *JAX, "cupy64", "cupy32", "strict", "torch"])
def on(request):
    name = request.param
    real = np.float32 if name.endswith("32") else np.float64
    if name == "numpy":
        yield Backend(name, np)
    elif name == "strict":
        yield Backend(name, array_api_strict, array_api_strict.Device("device1"))
    elif name == "torch":
        yield Backend(name, pytest.importorskip("array_api_compat.torch", exc_type=ImportError))
    elif name.startswith("jax"):
        with jax.enable_x64(name == "jax64"):
            yield Backend(name, jax.numpy, real=real)
    else:
        module = cupy_stand_in.real_cupy if HAS_GPU else request.getfixturevalue("cupy")
        # The stand-in's arrays are on a GPU that is not the current one.
        device = module.cuda.Device(0 if HAS_GPU else 1)
        yield Backend(name, __import__("array_api_compat.cupy").cupy, device, real)


@pytest.fixture(scope="session", autouse=True)
def own_kernel_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WDEIM_CACHE", str(tmp_path_factory.mktemp("kernels")))
        # The suite builds many kernels and runs each once.
        patch.setenv("WDEIM_CFLAGS", "-O0")
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pytest_addoption(parser):
    parser.addoption(
        "--matrix", action="store_true", help="run what the default leaves out: other backends"
    )
    parser.addoption("--exhaustive", action="store_true", help="run every case on every backend")


def pytest_collection_modifyitems(config, items):
    if config.getoption("exhaustive"):
        return
    wanted, cases = set(), collections.defaultdict(list)
    for item in (x for x in items if not x.get_closest_marker("exhaustive")):
        backend = getattr(getattr(item, "callspec", None), "params", {}).get("on", "numpy")
        if backend != "numpy":
            team = next(team for team in TEAMS if backend in team)
            cases[item.originalname, team].append(item)
        elif (item.get_closest_marker("matrix") is not None) == config.getoption("matrix"):
            wanted.add(item)
    for (name, team), own in cases.items() if config.getoption("matrix") else ():
        if not own[0].get_closest_marker("costly") or team == random.Random(name).choice(TEAMS):
            wanted.add(random.Random(name + team[0]).choice(own))
    config.hook.pytest_deselected(items=[item for item in items if item not in wanted])
    items[:] = [item for item in items if item in wanted]
