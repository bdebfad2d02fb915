"""The CUDA form: run on the CPU by the stand-in, and compiled by NVRTC."""

import cupy_stand_in
import numpy as np
import pytest
from kernels import FAMILIES, assert_same, generated, members, solved

from gpu_benchmarks import registers
from wdeim._backend.arrays import to_host
from wdeim._backend.records import map_arrays

# Those whose functions run on CuPy as they are.
KINDS = ["stencil", "elements", "quadratic", "output", "mean"]


@pytest.mark.parametrize("method", FAMILIES)
def test_one_launch_with_a_thread_for_each_member(cupy, method):
    (rom, a0), params = generated(3, 4, KINDS), members(70)
    fast, given = rom.to("cupy").compile(), cupy.asarray(params)
    solved(fast, method, a0, given[:2])
    with cupy_stand_in.counting() as counts:
        # With this tile, one block has to serve the members of two.
        found = solved(fast, method, a0, given, tile=64)
    assert counts.launches < 40 and counts.largest_download <= 8 * len(params)
    assert isinstance(found.states, cupy.ndarray)
    assert_same(map_arrays(to_host, found), solved(rom, method, a0, params), 1e-6)


def test_a_kernel_that_computes_wrongly_is_caught_at_its_first_use(cupy, monkeypatch):
    def faulty(code, name):
        return cupy_stand_in.RawKernel(code.replace("sixth = h / 6", "sixth = h / 6.01"), name)

    monkeypatch.setattr(cupy, "RawKernel", faulty)
    rom, a0 = generated(3, 4, KINDS)
    fast = rom.to("cupy").compile()
    for _ in range(2):
        with pytest.raises(RuntimeError, match="differs from the array solver by .* in states"):
            solved(fast, "rk4", a0, cupy.asarray(np.ones((5, 3))))


@pytest.mark.matrix
@pytest.mark.skipif(not registers.has_nvrtc(), reason="needs CuPy and NVRTC")
@pytest.mark.parametrize(
    ("method", "precision", "architecture"),
    [*zip(FAMILIES, ["double", "single"] * 2, sorted(registers.ARCHITECTURES * 2), strict=True)],
)
def test_nvrtc_compiles_it(method, precision, architecture, record_property):
    rom, _ = generated(3, 4, ["pointwise", "elements", "source", "output"])
    used = registers.usage(rom.to("numpy", precision=precision), 3, method, architecture)
    record_property("usage", used)
    assert 0 < used["registers"] <= 255 and used["spilled bytes"] < 1000
