"""Running a kernel on a batch: in threads on all cores, or as one launch on a GPU."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from ... import _progress
from ..._backend.arrays import astype, copied, namespace, place, to_host
from ..._backend.libraries import library_of
from ..._backend.tiles import GPU_TILE_BYTES
from ..._backend.types import Array, HostArray
from ..plan import PerMember, Plan, Shared, Tolerances
from ..status import Outcome
from .compiler import library_for
from .program import KernelProgram
from .source import THREADS, job_type, source_of

# The matrices of a member, as in tile.c; and a grid that fills any GPU.
_MATRICES, _MOST_BLOCKS = 3, 4096
# Steps times the entries that each works on.
_BRIEF = 2e8


class Kernel:
    """A program that is built for one method, and for the place of `reference`."""

    def __init__(self, program: KernelProgram, plan: Plan, reference: Array) -> None:
        self.program, self.source = program, source_of(program, plan)
        self.on_gpu = library_of(reference).on_gpu(reference)
        self._beside: Any = copied(reference[:0, :0]) if self.on_gpu else program.numbers
        self._data = {
            name: self._flat(getattr(program, name)) for name in ("numbers", "indices", "tables")
        }
        self._run = self._on_gpu(reference) if self.on_gpu else self._on_cores()

    def __call__(self, plan: Plan, shared: Shared, members: PerMember, typical: float) -> Outcome:
        xp, sizes, real = namespace(self._beside), self.program.sizes, self.program.numbers.dtype
        count, length = (members.batch, shared.clock.times.shape[0])
        numbers = options_of(plan, shared.tolerances, typical) | {
            "members": count,
            "time_count": length,
        }
        arrays = self._data | {"times": self._flat(shared.clock.times, np.float64)}
        for name, x in zip(("start", "params", "jumps"), members, strict=True):
            if x is not None:
                arrays[name] = self._flat(x.T, np.float64 if name == "jumps" else real)
                numbers[f"{name}_stride"] = x.shape[0] * (x.shape[1] > 1)
        numbers["jump_count"] = 0 if members.jumps is None else members.jumps.shape[0]
        if shared.tolerances and shared.tolerances.atol is not None:
            arrays["atol"] = self._flat(shared.tolerances.atol, real)
        for name, width in (("states", sizes["K"] * plan.keep_states), ("outputs", sizes["O"])):
            if width:
                arrays[name] = xp.empty((count, length, width), dtype=real)
        for name, dtype in (("status", np.int32), ("steps", np.int32), ("failed_at", np.float64)):
            arrays[name] = xp.empty(count, dtype=dtype)

        job = np.zeros(1, job_type())
        for name, value in numbers.items():
            job[name] = value
        for name, x in arrays.items():
            job[name] = library_of(x).address(x)
        self._run(job, plan.tile)

        states, outputs = (
            arrays[name].mT if name in arrays else None for name in ("states", "outputs")
        )
        status, steps = (arrays["status"], arrays["steps"] if plan.method.is_controlled else None)
        results = states, outputs, astype(status, np.int8), arrays["failed_at"], steps
        return Outcome._make(x if x is None else place(x, members.a0) for x in results)

    def _flat(self, x: Any, dtype: Any = None) -> Array:
        """A contiguous copy where the kernel runs."""
        x = place(x if self.on_gpu else to_host(x), self._beside)
        return namespace(x).astype(x.reshape(-1), dtype or x.dtype, copy=True)

    def _is_brief(self, job: HostArray) -> bool:
        """Whether a tile ends too soon for an interrupt to matter, or for a thread to pay."""
        steps = job["max_steps"] if job["rtol"] else job["substeps"] * job["time_count"]
        return steps.item() * (self.program.numbers.size + self.program.sizes["N"] ** 3) < _BRIEF

    def _on_gpu(self, reference: Array) -> Callable[[HostArray, int | None], None]:
        launch = library_of(reference).cuda_kernel(self.source, "wdeim_kernel")
        numbers, entries = self._data["numbers"], THREADS * _MATRICES * self.program.sizes["N"] ** 2
        fitting = min(4 * GPU_TILE_BYTES // (entries * numbers.dtype.itemsize), _MOST_BLOCKS)

        def run(job: HostArray, tile: int | None) -> None:
            blocks = max(min(-(-min(job["members"].item(), tile or 2**62) // THREADS), fitting), 1)
            workspace = namespace(numbers).empty(blocks * entries, dtype=numbers.dtype)
            launch((blocks,), (THREADS,), (job, workspace))

        return run

    def _on_cores(self) -> Callable[[HostArray, int | None], None]:
        library = library_for(self.source)
        library.wdeim_workspace_bytes.restype = ctypes.c_longlong
        library.wdeim_work.argtypes = [ctypes.c_void_p] * 3
        lanes, size = library.wdeim_lanes(), library.wdeim_workspace_bytes()

        def run(job: HostArray, tile: int | None) -> None:
            count, stop, taken = job["members"].item(), np.zeros(1, np.int32), np.zeros(1, np.int64)
            job["stop"], threads = stop.ctypes.data, min(core_count(), -(-count // lanes))

            def work() -> None:
                memory = np.empty(size, np.uint8)
                library.wdeim_work(job.ctypes.data, taken.ctypes.data, memory.ctypes.data)

            if count <= lanes and self._is_brief(job):
                return work()
            # The work is left to other threads, so that this one can hear an interrupt.
            with ThreadPoolExecutor(threads) as pool:
                try:
                    workers = [pool.submit(work) for _ in range(threads)]
                    while wait(workers, timeout=0.1).not_done:
                        _progress.show_share(max(int(taken[0]) - threads * lanes, 0), count)
                    for worker in workers:
                        worker.result()
                finally:
                    stop[0] = 1

        return run


def options_of(plan: Plan, tolerances: Tolerances | None, typical_size: float) -> dict[str, float]:
    """The fields of `Job` that depend neither on the members nor on the number of times."""
    return {
        "evenly_spaced": plan.evenly_spaced,
        "substeps": plan.substeps,
        "max_steps": plan.max_steps,
        "newton_iterations": plan.newton.iterations or 0,
        "newton_tolerance": plan.newton.tolerance or 0,
        "rtol": float(tolerances.rtol) if tolerances else 0,
        "resolution": plan.resolution,
        "typical_size": typical_size,
    }


def core_count() -> int:
    """Those that this process may use, or fewer if OMP_NUM_THREADS says so."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    return max(min(int(asked) if asked.isdecimal() else 2**31, usable or 1), 1)
