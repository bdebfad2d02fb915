"""What the CUDA kernels use of a GPU, by NVRTC, which needs none."""

import itertools
import re

from wdeim._rom.options import SolveOptions
from wdeim._solvers.fused.program import KernelProgram
from wdeim._solvers.fused.source import source_of
from wdeim._solvers.methods import METHODS, STEADY
from wdeim._solvers.newton import Newton
from wdeim._system.lowering import Trace

from .harness import Bench
from .online import MODES, Setup

ARCHITECTURES = "sm_80", "sm_90"
_REPORT = {
    "registers": r"Used (\d+) registers",
    "local bytes": r"(\d+) bytes stack frame",
    "spilled bytes": r"(\d+) bytes spill stores",
}


def has_nvrtc():
    try:
        from cupy_backends.cuda.libs import nvrtc

        return bool(nvrtc.getVersion())
    except (ImportError, RuntimeError, OSError):
        return False


def usage(rom, parameters, method, architecture):
    from cupy_backends.cuda.libs import nvrtc

    program = KernelProgram.of(Trace(rom._system, parameters, None).equations(), rom.linear.dtype)
    plan = SolveOptions(METHODS.get(method, STEADY), Newton(), True, None).plan(
        rom._system, None, 0.0
    )
    handle = nvrtc.createProgram(source_of(program, plan), "kernel.cu", (), ())
    try:
        nvrtc.compileProgram(handle, [f"-arch={architecture}", "--ptxas-options=-v", "-w"])
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(handle)) from error
    log = nvrtc.getProgramLog(handle)
    nvrtc.destroyProgram(handle)
    return {name: max(map(int, re.findall(pattern, log))) for name, pattern in _REPORT.items()}


def table(tiny):
    """For the model of `online`."""
    if not has_nvrtc():
        return {}
    rom = Setup(Bench("numpy", True, 1), 200, 4 if tiny else MODES).rom()
    cases = itertools.product(("rk4", "auto", "steady"), ("double", "single"), ARCHITECTURES)
    return {
        f"{method}, {precision}, {gpu}": usage(rom.to("numpy", precision=precision), 1, method, gpu)
        for method, precision, gpu in itertools.islice(cases, 1 if tiny else None)
    }
