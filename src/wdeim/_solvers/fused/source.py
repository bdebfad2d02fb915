"""The whole source of a kernel, with the tableaux and constants of the array solvers."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from importlib import resources

import numpy as np

from ..._backend.types import DType, HostArray
from .. import (
    adaptive,
    chord,
    control,
    embedded,
    equation,
    implicit,
    newton,
    stability,
    steady,
    stops,
    switching,
    tableaux,
)
from ..explicit import METHODS
from ..fixed import IMPLICIT_TABLEAUX
from ..plan import CONTROLLED_METHODS, FIXED_METHODS, Plan
from ..status import Status
from .printing import literal
from .program import Program

# A constant _NAME of one of these modules is MODULE_NAME in C.
_MODULES = (
    adaptive,
    chord,
    control,
    embedded,
    equation,
    implicit,
    newton,
    stability,
    steady,
    stops,
    switching,
    tableaux,
)
# The threads of a CUDA block.
THREADS = 64


@functools.cache
def text_of(name: str) -> str:
    return (resources.files(__package__) / "c" / name).read_text(encoding="ascii")


def source_of(program: Program, plan: Plan, ending: str = "") -> str:
    """It serves every target. Macros that the compiler sets, or is given, choose among them."""
    if plan.method in METHODS:
        parts = "explicit stability fixed"
    elif plan.method in IMPLICIT_TABLEAUX:
        parts = "chord newton implicit fixed"
    else:
        parts = "newton steady" if plan.method == "steady" else "chord stops adaptive"
    solver = (text_of(f"{name}.c") for name in f"system equation {parts} entry".split())
    body = "\n".join(
        [text_of("tile.c"), text_of("algebra.c"), program.expressions, *solver, ending]
    )
    used = set(re.findall(r"\b[A-Z][A-Z_0-9]*\b", body))
    constants = dict(_constants(program, plan))
    definitions = (_definition(name, x) for name, x in constants.items() if name in used)
    head = _definition("SINGLE", constants["SINGLE"]) + _definition("THREADS", THREADS)
    return "\n".join([head, text_of("lanes.c"), "".join(definitions), body])


@functools.cache
def job_type() -> DType:
    """The C structure `Job`."""
    fields = re.findall(r"^ +([a-z ]+?) (\*?)(\w+);", text_of("tile.c").partition("} Job")[0], re.M)
    kinds = {"double": np.float64, "long long": np.int64}
    return np.dtype([(name, np.uint64 if star else kinds[kind]) for kind, star, name in fields])


def _constants(program: Program, plan: Plan) -> Iterator[tuple[str, object]]:
    limits = np.finfo(program.numbers.dtype)
    yield from program.sizes.items()
    yield from {"EPS": limits.eps, "TINY": limits.tiny, "TIME_EPS": np.finfo(float).eps}.items()
    yield from {"DRIVEN": plan.driven, "MODULATED": plan.modulated}.items()
    yield from Status.__members__.items()
    for method in (*FIXED_METHODS, *CONTROLLED_METHODS, "steady"):
        yield method.upper(), method == plan.method
    for module in _MODULES:
        prefix = module.__name__.rpartition(".")[2].upper()
        yield from ((f"{prefix}_{name.lstrip('_')}", x) for name, x in vars(module).items())
    if explicit := METHODS.get(plan.method):
        yield from {"HARMLESS": explicit.bound, "HARMLESS_DECAY": explicit.decay}.items()
    if plan.method in IMPLICIT_TABLEAUX:
        yield from _tableau("TABLEAU", IMPLICIT_TABLEAUX[plan.method])
    yield from _tableau("EXPLICIT", tableaux.DOPRI5)
    yield from _tableau("IMPLICIT", tableaux.ESDIRK5)


def _tableau(prefix: str, tableau: tableaux.Tableau) -> Iterator[tuple[str, object]]:
    known, guess = tableaux.stage_weights(tableau)
    parts = {"NODES": tableau.nodes, "KNOWN": known, "DIAGONAL": float(tableau.diagonal)}
    if tableau.embedded:
        parts |= {"GUESS": guess, "ERROR": tableau.error, "BUMP": tableau.bump}
        parts["ORDER"] = tableau.error_order
    return ((f"{prefix}_{name}", x) for name, x in parts.items())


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
