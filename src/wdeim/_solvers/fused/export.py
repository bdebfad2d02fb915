"""A kernel with its numbers, as a C file and a header that stand alone."""

from __future__ import annotations

import re
import string
from pathlib import Path

import numpy as np

from ..._atomic import replacing
from ..._backend.types import HostArray
from ..methods import STEADY
from ..plan import Plan
from ..status import Status
from .program import KernelProgram
from .source import initializer, source_of, text_of

# No method has more vectors of the state's length on the stack than this.
_VECTORS = 64


def export(
    path: Path,
    program: KernelProgram,
    plan: Plan,
    options: dict[str, float],
    atol: HostArray | None,
    *,
    has_rhs: bool,
    coarse_times: float,
) -> None:
    """`options` are fields of the `Job`."""
    name, sizes = re.sub(r"\W|^(?=\d)", "_", path.stem, flags=re.ASCII), program.sizes
    options = options | {"members": 1}
    listed = [f".{key} = {initializer(np.asarray(x))}" for key, x in options.items()]
    arrays = {
        "real MODEL_NUMBERS": program.numbers,
        "int MODEL_INDICES": program.indices,
        "double MODEL_TABLES": program.tables,
    }
    if atol is not None:
        arrays["real MODEL_ATOL"] = atol.ravel()
        listed.append(".atol = MODEL_ATOL")
    entries = sum(sizes[x] for x in ("VALUES", "X", "X", "S", "PARTIALS", "K", "OFFSETS_COUNT"))
    entries += sizes["N"] * (3 * sizes["N"] + sizes["Q"] + sizes["READOUT_COUNT"] + _VECTORS)
    how = f"rtol {options['rtol']:g}" if options["rtol"] else f"{plan.substeps} steps between times"
    words = {
        "name": name,
        "NAME": name.upper(),
        "real": "float" if sizes["SINGLE"] else "double",
        "method": plan.method.name + f", {how}" * (plan.method is not STEADY),
        "stack": entries * program.numbers.itemsize // 1000 + 4,
        "states": sizes["K"],
        "parameters": sizes["D"],
        "outputs": sizes["O"],
        "statuses": "".join(f"\n    {name.upper()}_{x.name} = {x.value}," for x in Status),
        "options": "".join(f"\n        {x}," for x in listed) + "\n    ",
        "steady": int(plan.method is STEADY),
        "has_rhs": int(has_rhs),
        "coarse": coarse_times,
    }
    header, ending = (string.Template(text_of(f"export.{x}")).substitute(words) for x in "hc")
    data = "".join(f"TABLE {kind}[] = {initializer(x)};\n" for kind, x in arrays.items())
    # The header is repeated, so that the two files can be renamed.
    code = (
        f"{header}\n#define EXPORTED\n#define ONE_LANE\n{source_of(program, plan, data + ending)}"
    )
    files = {path: code, path.with_suffix(".h"): header}
    first_line = header.partition(".")[0].encode()
    for file in files:
        if file.is_file() and file.stat().st_size and not file.read_bytes().startswith(first_line):
            raise FileExistsError(f"{file} exists, and wdeim did not write it; choose another name")
    with replacing(path) as first, replacing(path.with_suffix(".h")) as second:
        first.write(code.encode("ascii"))
        second.write(header.encode("ascii"))
