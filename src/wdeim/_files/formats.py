"""The variables of NumPy, MATLAB v5, Matrix Market and Zarr files."""

from __future__ import annotations

import functools
import io
import math
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .._backend.libraries.standard import optional_import
from .variables import (
    MAX_COMPRESSION,
    Variable,
    checked_sparse,
    npy_header,
    sparse_bytes,
    zipped_variable,
)

NUMERIC = "biufc"
MATLAB_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def npy_variables(path: Path) -> list[Variable]:
    with path.open("rb") as stream:
        shape, dtype = npy_header(stream)
        held = path.stat().st_size - stream.tell()
    if dtype.kind not in NUMERIC:
        raise ValueError(
            f"it holds {dtype}, not numbers (nothing is unpickled); save a float array"
        )
    load = functools.partial(np.load, path, allow_pickle=False)
    nbytes = math.prod(shape) * dtype.itemsize
    return [Variable("", shape, nbytes, load, held, lambda: load(mmap_mode="r"))]


def npz_variables(archive: zipfile.ZipFile) -> list[Variable]:
    names = archive.namelist()
    if "xl/workbook.xml" in names or "content.xml" in names:
        raise ValueError("it is a spreadsheet; save the sheet as CSV")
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


def mat_variables(path: Path) -> list[Variable]:
    def load(name: str) -> Any:
        found = scipy.io.loadmat(path, variable_names=[name], appendmat=False, spmatrix=False)
        return checked_sparse(found[name])

    # MATLAB may store a double in one byte, and then compress that.
    held = 8 * MAX_COMPRESSION * path.stat().st_size
    return [
        Variable(name, shape, sparse_bytes(shape, 0), functools.partial(load, name))
        if kind == "sparse"
        else Variable(name, shape, 8 * math.prod(shape), functools.partial(load, name), held)
        for name, shape, kind in scipy.io.whosmat(path, appendmat=False)
        if kind in MATLAB_NUMERIC or kind == "sparse"
    ]


def matrix_market_variables(text: str) -> list[Variable]:
    banner, *lines = text.strip().splitlines()
    lines = ["" if line.lstrip().startswith("%") else line for line in lines]
    # SciPy would stop at the first odd character of a number, and keep what came before it.
    body = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", "\n".join(lines))
    odd = re.search(r"[^\d\s.eE+-]|[\d.][+-]|\.\d*\.", re.sub(r"(?i)nan|inf(inity)?", "0", body))
    if odd:
        number = odd.string.count("\n", 0, odd.start())
        raise ValueError(
            f"line {number + 2} ({lines[number].strip()[:40]!r}) is not plain numbers; "
            "Matrix Market needs decimal points, and spaces between values"
        )
    data = "\n".join([banner, *filter(str.strip, body.splitlines()), ""]).encode()
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(data))
    shape = rows, columns
    if layout == "array" and symmetry != "general":
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    per_entry = {"pattern": 0, "complex": 2}.get(field, 1) + 2 * (layout == "coordinate")
    found = len(body.split()) - (3 if layout == "coordinate" else 2)
    if found != entries * per_entry:
        raise ValueError(
            f"the header declares {entries * per_entry} numbers for shape {shape}, but the file "
            f"holds {found}; it is truncated or its header is wrong"
        )
    nbytes = sparse_bytes(shape, entries) if layout == "coordinate" else 8 * rows * columns
    return [Variable("", shape, nbytes, lambda: scipy.io.mmread(io.BytesIO(data), spmatrix=False))]


def zarr_variables(path: Path) -> list[Variable]:
    zarr = optional_import("zarr", "files")
    if not any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        raise ValueError("it is a folder, and no Zarr store; name the files in it")
    root = zarr.open(path, mode="r")
    members = [("", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)

    def variable(name: str, array: Any) -> Variable:
        # Zarr leaves out chunks of zeros, so only a store without any is known to be unwritten.
        held = math.inf if array.nchunks_initialized else 0
        return Variable(name, array.shape, array.nbytes, lambda: array[...], held, lambda: array)

    return [
        variable(name, array)
        for name, array in members
        if isinstance(array, zarr.Array) and array.dtype.kind in NUMERIC
    ]
