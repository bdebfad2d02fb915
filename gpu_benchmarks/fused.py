"""The fused kernels, on the model of `online`: beside the array solvers, alone, and being built."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from unittest import mock

from wdeim._backend.arrays import convert
from wdeim._cli.inputs import start_backend

from .harness import Bench, Entry
from .online import FINAL, MODES, Setup

METHODS = {"rk4": {}, "semi_implicit": {}, "sdirk2": {}, "auto": {"rtol": 1e-4}, "steady": {}}


def kernels(bench):
    if bench.backend == "jax":
        return
    start_backend("jax")
    for modes in bench.size((10, MODES, 50, 100), (10,)):
        setup = Setup(bench, bench.size(10_000, 200), modes)
        rom, aimed, members = setup.rom(), modes == MODES, 4096 if modes <= MODES else 512
        params = setup.batch[:members]

        def entry(name, rom, params=params, target=None, setup=setup):
            return Entry(name, lambda: setup.finals(rom, params), setup.error, target)

        rivals = [
            setup.products(params.shape[0], 0.7 if aimed else None),
            entry("the array solver", rom),
            entry(
                "the array solver on JAX",
                rom.to("jax"),
                convert(params, "jax"),
                2 if aimed else None,
            ),
        ]
        if bench.backend == "numpy" and platform.machine() == "x86_64":
            rivals.append(entry("an AVX2 build", rom.compile()))
            with mock.patch.dict(os.environ, WDEIM_CFLAGS="-mno-avx512f"):
                rivals[-1].run()
        work = f"Compiled RK4, {modes} modes, {params.shape[0]:,} members"
        bench.compare(work, FINAL, entry("wdeim compiled", rom.compile()), *rivals)


def single(bench):
    if bench.backend != "numpy":
        return
    setup = Setup(bench, bench.size(10_000, 200))

    def entry(name, rom, target=None):
        def error(found):
            return abs(found - setup.expected[0]).max() / abs(setup.expected[0]).max()

        return Entry(name, lambda: setup.finals(rom, setup.params[0]), error, target)

    bench.compare(
        "One trajectory",
        FINAL,
        entry("wdeim compiled", setup.rom().compile()),
        entry("the array solver", setup.rom(), 10),
        Entry("NumPy loop", lambda: setup.loop(setup.params[:1])),
    )


def compilation(bench):
    """The first solve of a process, with an empty cache and then with the same one."""
    if bench.backend != "numpy":
        return
    for modes in bench.size((MODES, 100), (10,)):
        command = [sys.executable, "-m", __name__, str(modes), *bench.size(METHODS, ["rk4"])]
        with tempfile.TemporaryDirectory() as folder:
            for cache, limit in (("an empty", 5), ("a filled", 0.2)):
                printed = subprocess.check_output(command, env=os.environ | {"WDEIM_CACHE": folder})
                for method, seconds in zip(METHODS, map(float, printed.split()), strict=False):
                    work = f"First solve, {method}, {modes} modes"
                    bench.record(work, f"with {cache} cache", seconds, None, limit)


def _time_first_solves(modes, *methods):
    setup = Setup(Bench("numpy", True, 1), 200, int(modes))
    for method in methods:
        start, fast = time.perf_counter(), setup.rom().compile()
        if method == "steady":
            fast.solve_steady([1.0], guess=0 * setup.a0)
        else:
            fast.solve(setup.a0, [0, 1e-3], [1.0], method=method, **METHODS[method])
        print(time.perf_counter() - start)


if __name__ == "__main__":
    _time_first_solves(*sys.argv[1:])
