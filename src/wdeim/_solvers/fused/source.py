"""The whole source of a kernel, with the tableaux and constants of the array solvers."""

from __future__ import annotations

import functools
import importlib
import re
from importlib import resources

import numpy as np

from ..._backend.types import DType, HostArray
from ..plan import Plan
from ..status import Status
from .printing import literal
from .program import KernelProgram

# The threads of a CUDA block.
THREADS = 64


@functools.cache
def text_of(name: str) -> str:
    return (resources.files(__package__) / "c" / name).read_text(encoding="ascii")


def source_of(program: KernelProgram, plan: Plan, ending: str = "") -> str:
    """It serves every target. Macros that the compiler sets, or is given, choose among them."""
    solver = f"system equation {plan.method.kernel_files} entry".split()
    files = [text_of("tile.c"), text_of("algebra.c"), program.expressions]
    body = "\n".join([*files, *(text_of(f"{name}.c") for name in solver), ending])
    limits = np.finfo(program.numbers.dtype)
    constants: dict[str, object] = {
        **program.sizes,
        **{"EPS": limits.eps, "TINY": limits.tiny, "TIME_EPS": np.finfo(float).eps},
        **{"DRIVEN": plan.driven, "MODULATED": plan.modulated},
        **Status.__members__,
        **plan.method.kernel_constants(),
    }
    used = set(re.findall(r"\b[A-Z][A-Z_0-9]*\b", body))
    definitions = [_definition(name, x) for name, x in constants.items() if name in used]
    for module, name in dict.fromkeys(re.findall(r"TUNED\((\w+), (\w+)\)", body)):
        own = vars(importlib.import_module(f"..{module}", __package__))
        definitions.append(
            _definition(f"{module}_{name}", own[name if name in own else f"_{name}"])
        )
    head = _definition("SINGLE", constants["SINGLE"]) + _definition("THREADS", THREADS)
    return "\n".join([head, text_of("lanes.c"), "".join(definitions), body])


@functools.cache
def job_type() -> DType:
    """The C structure `Job`."""
    fields = re.findall(r"^ +([a-z ]+?) (\*?)(\w+);", text_of("tile.c").partition("} Job")[0], re.M)
    kinds = {"double": np.float64, "long long": np.int64}
    return np.dtype([(name, np.uint64 if star else kinds[kind]) for kind, star, name in fields])


def _definition(name: str, value: object) -> str:
    array = np.asarray(value)
    if not array.ndim:
        return f"#define {name} {initializer(array)}\n"
    kind, shape = "double" if name.endswith("NODES") else "real", list(array.shape)
    return f"TABLE {kind} {name}{''.join(f'[{n}]' for n in shape)} = {initializer(array)};\n"


def initializer(array: HostArray) -> str:
    if not array.ndim:
        return literal(float(array)) if array.dtype.kind == "f" else str(int(array))
    items = [initializer(np.asarray(x)) for x in array]
    step = 4 if array.ndim == 1 else 1
    lines = (", ".join(items[i : i + step]) for i in range(0, len(items), step))
    return "{" + ",\n    ".join(lines) + "}"
