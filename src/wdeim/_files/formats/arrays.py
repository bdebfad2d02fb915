"""NumPy's files."""

from __future__ import annotations

import functools
import math
import zipfile

import numpy as np
import scipy.sparse

from ..variables import (
    NUMERIC,
    Request,
    Variable,
    checked_sparse,
    npy_header,
    sparse_bytes,
    zipped_variable,
)


def npy_variables(request: Request) -> list[Variable]:
    path = request.path
    with path.open("rb") as stream:
        shape, dtype = npy_header(stream)
        held = path.stat().st_size - stream.tell()
    if dtype.kind not in NUMERIC:
        raise ValueError(
            f"it holds {dtype}, not numbers (nothing is unpickled); save a float array"
        )
    load = functools.partial(np.load, path, allow_pickle=False)
    nbytes = math.prod(shape) * dtype.itemsize
    if held > nbytes:
        request.say(f"it holds more than the array of shape {shape}, which alone is read")
    return [Variable("", shape, nbytes, load, held, lambda: load(mmap_mode="r"))]


def npz_variables(archive: zipfile.ZipFile) -> list[Variable]:
    names = archive.namelist()
    members = [zipped_variable(archive, name) for name in names if name.endswith(".npy")]
    by_name = {variable.name: variable for variable, _ in members}
    if not {"format", "shape", "data"} <= by_name.keys():
        return [variable for variable, dtype in members if dtype.kind in NUMERIC]
    for variable in by_name.values():
        variable.require_complete()
    shape = tuple(int(size) for size in by_name["shape"].load())
    nbytes = sum(variable.nbytes for variable in by_name.values()) + sparse_bytes(shape, 0)
    return [
        Variable("", shape, nbytes, lambda: checked_sparse(scipy.sparse.load_npz(archive.filename)))
    ]
