"""One fixture runs the suite on every backend."""

import collections
import contextlib
import os
from dataclasses import dataclass

import array_api_strict
import hypothesis
import jax
import matplotlib
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit below reaches it)
import threadpoolctl

from wdeim._backend.arrays import to_host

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
        return self.xp.asarray(x) if self.device is None else self.xp.asarray(x, device=self.device)

    def host(self, x):
        """A result in double precision on the host, after checking its kind, device and type."""
        probe = self([0.0])
        assert type(x) is type(probe) or (self.xp is np and isinstance(x, np.generic))
        assert x.device == probe.device
        x = to_host(x)
        if x.dtype.kind not in "fc":
            return x
        assert x.real.dtype == self.real
        return x.astype(np.promote_types(x.dtype, np.float64))


def gpu_is_present():
    with contextlib.suppress(ImportError):
        import cupy

        return cupy.is_available()
    return False


# Tests of one JAX precision share a process, and so their compiled operations.
JAX = [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in ("jax64", "jax32")]


@pytest.fixture(params=["numpy", *JAX, "strict"] + ["cupy"] * gpu_is_present())
def on(request):
    name = request.param
    if name == "numpy":
        yield Backend(name, np)
    elif name == "strict":
        yield Backend(name, array_api_strict, array_api_strict.Device("device1"))
    elif name == "cupy":
        yield Backend(name, __import__("cupy"))
    else:
        with jax.enable_x64(name == "jax64"):
            yield Backend(name, jax.numpy, real=np.float64 if name == "jax64" else np.float32)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pytest_addoption(parser):
    parser.addoption(
        "--exhaustive", action="store_true", help="run every case in both JAX precisions"
    )


def pytest_collection_modifyitems(config, items):
    """JAX compiles each operation anew for each case, so its two precisions take turns."""
    if config.getoption("exhaustive"):
        return
    kept, dropped, cases = [], [], collections.Counter()
    for item in items:
        spec = getattr(item, "callspec", None)
        backend = spec.params.get("on") if spec else None
        if backend in ("jax64", "jax32") and len(spec.params) > 1:
            cases[item.originalname, backend] += 1
            # The parity of the bits does not follow any one parameter, as that of the count would.
            turn = (cases[item.originalname, backend] - 1).bit_count() % 2
            if turn != (backend == "jax32"):
                dropped.append(item)
                continue
        kept.append(item)
    items[:] = kept
    config.hook.pytest_deselected(items=dropped)
