"""HDF5 files, and those of NetCDF 4, MATLAB v7.3 and Octave, which are HDF5 inside."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..._backend.libraries.standard import optional_import
from ..._backend.types import HostArray
from ..layout import Layout
from ..stored import StoredMatrix, as_numbers
from ..variables import NUMERIC, Request, Variable, checked_sparse, range_length, sparse_bytes
from .matlab import NUMERIC_CLASSES
from .packing import unpacked

_DEEPEST = 64


def variables(request: Request) -> list[Variable]:
    h5py = optional_import("h5py", "files")
    file = request.files.enter_context(h5py.File(request.path, "r"))
    # Going straight to a name keeps the time for the steps of one file linear.
    name = request.name or ""
    node = file.get(name) if name and name.count("/") < _DEEPEST else None
    if node is not None and (found := list(_walk(request, name, node))):
        return found
    return list(_walk(request, "", file))


def _walk(request: Request, name: str, node: Any) -> Iterator[Variable]:
    """Each object once, by its own name rather than that of a link."""
    h5py = optional_import("h5py", "files")
    waiting, linked, seen = deque([(name, node)]), deque[tuple[str, Any]](), set()
    while waiting or linked:
        name, node = (waiting or linked).popleft()
        if name.count("/") >= _DEEPEST:
            raise ValueError(f"its groups are nested more than {_DEEPEST} deep; name the dataset")
        if node is None:
            yield Variable.unreadable(
                name, "it is a link to something that is missing; restore that"
            )
        elif node.id not in seen and not name.startswith(("#refs#", "#subsystem#")):
            seen.add(node.id)
            if "OCTAVE_NEW_FORMAT" in node.attrs and "value" in node:
                kind, node = _text(node["type"][()]), node["value"]
                if "struct" not in kind and kind != "cell":
                    yield from _octave(request, name, kind, node)
                    continue
                keys = [key for key in node if kind != "cell" or key != "dims"]
                own = (str(int(key[1:]) + 1) if kind == "cell" else key for key in keys)
                waiting += [(f"{name}/{x}", node[key]) for x, key in zip(own, keys, strict=True)]
            elif "MATLAB_sparse" in node.attrs:
                yield _sparse(request, name, node, int(node.attrs["MATLAB_sparse"]), "ir", "jc")
            elif isinstance(node, h5py.Group):
                for key in node:
                    is_hard = isinstance(node.get(key, getlink=True), h5py.HardLink)
                    (waiting if is_hard else linked).append(
                        (f"{name}/{key}".lstrip("/"), node.get(key))
                    )
            elif isinstance(node, h5py.Dataset) and node.shape:
                if h5py.check_ref_dtype(node.dtype) is h5py.Reference and _is_matlab(node):
                    references = enumerate(node[...].ravel(), 1)
                    waiting += [(f"{name}/{i}", node.file[x]) for i, x in references if x]
                elif _is_numeric(node):
                    yield dense_variable(request, name, node, "MATLAB_class" in node.attrs)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_matlab(dataset: Any) -> bool:
    return any("MATLAB_class" in x.attrs for x in (dataset, dataset.parent))


def _is_numeric(dataset: Any) -> bool:
    attributes = dataset.attrs
    numbers = dataset.dtype.kind in NUMERIC or dataset.dtype.names == ("real", "imag")
    is_empty = "MATLAB_empty" in attributes or "OCTAVE_EMPTY_MATRIX" in attributes
    is_empty |= "not a netCDF variable" in _text(attributes.get("NAME", ""))
    return (
        numbers
        and _text(attributes.get("MATLAB_class", "double")) in NUMERIC_CLASSES
        and not is_empty
    )


def dense_variable(request: Request, name: str, dataset: Any, flipped: bool) -> Variable:
    """MATLAB and Octave store columns first, so HDF5 shows their arrays `flipped`."""
    is_netcdf = "DIMENSION_LIST" in dataset.attrs and not dataset.is_virtual

    def load() -> HostArray:
        values = as_numbers(dataset[...])
        fill = dataset.fillvalue if values.dtype.kind in "iuf" else 0
        if fill and any((x == fill).all() for x in (values[-1], values[..., -1]) if np.ndim(x)):
            request.say(f"it ends in its fill value {fill}, as if it had never been fully written")
        return values.T if flipped else values

    def layout() -> Layout:
        if dataset.attrs.get("timestepping", 0) == 1:  # PETSc's mark
            return Layout(("time", *[""] * (dataset.ndim - 1)))
        names = (x.label or (x[0].name.rpartition("/")[2] if len(x) else "") for x in dataset.dims)
        return (
            Layout(tuple(names))
            if {"DIMENSION_LIST", "DIMENSION_LABELS"} & set(dataset.attrs)
            else Layout()
        )

    shape = dataset.shape[::-1] if flipped else dataset.shape
    nbytes = math.prod(shape) * dataset.dtype.itemsize
    if dataset.is_virtual and (missing := _missing_source(dataset)):
        return Variable.unreadable(name, f"it is virtual, and {missing}; restore that")
    plain = Variable(name, shape, nbytes, load, _held(dataset), layout=layout)
    if len(shape) == 2:
        plain = plain._replace(open=lambda: StoredMatrix([dataset], flipped))
    elif not flipped:
        plain = plain._replace(open=lambda: dataset)
    return plain if flipped else unpacked(plain, dataset, dataset.attrs, is_netcdf)


def _held(dataset: Any) -> float:
    """HDF5 makes up zeros for what was never written, such as the rest of a crashed run."""
    if dataset.is_virtual:
        return math.inf
    if dataset.external:
        found = ((Path(name), start, size) for name, start, size in dataset.external)
        return sum(
            min(x.stat().st_size - start, size) if x.exists() else size for x, start, size in found
        )
    if dataset.chunks is None:
        return dataset.id.get_storage_size()
    expected = math.prod(
        -(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)
    )
    return math.inf if dataset.id.get_num_chunks() >= expected else 0


def _missing_source(dataset: Any) -> str | None:
    """It makes them up for the sources of a virtual dataset too."""
    h5py, own = optional_import("h5py", "files"), Path(dataset.file.filename)
    sources, covered = dataset.virtual_sources(), 0
    if None in dataset.maxshape or any("%" in x.file_name + x.dset_name for x in sources):
        sources, covered = (
            [x for x in sources if "%" not in x.file_name + x.dset_name],
            dataset.size,
        )
    for space, file_name, name, _ in sources:
        places = [own] if file_name == "." else [own.parent / file_name, Path(file_name)]
        path = next((x for x in (*places, own.parent / places[-1].name) if x.is_file()), None)
        if path is None:
            return f"its source {file_name} is missing"
        with h5py.File(path, "r") as file:
            needed = 0 if covered >= dataset.size else space.get_select_npoints()
            if (
                name not in file
                or file[name].size < needed
                or _held(file[name]) < file[name].nbytes
            ):
                return f"its source {file_name}:{name} is missing or incomplete"
        covered += needed
    return None if covered >= dataset.size else "a part of it has no source"


def _sparse(
    request: Request, name: str, group: Any, rows: int, indices: str, starts: str
) -> Variable:
    shape = rows, group[starts].size - 1

    def part(key: str) -> HostArray:
        if key not in group:
            return np.zeros(0)
        variable = dense_variable(request, key, group[key], True)
        variable.require_complete()
        return variable.load().ravel()

    def load() -> Any:
        layout = part("data"), part(indices).astype(np.int64), part(starts).astype(np.int64)
        return checked_sparse(scipy.sparse.csc_array(layout, shape=shape))

    return Variable(
        name, shape, sparse_bytes(shape, group["data"].size if "data" in group else 0), load
    )


def _octave(request: Request, name: str, kind: str, value: Any) -> Iterator[Variable]:
    if kind.startswith("sparse"):
        yield _sparse(request, name, value, int(value["nr"][()]), "ridx", "cidx")
    elif kind.endswith("range"):
        base, limit, step = (float(value[()][key]) for key in ("base", "limit", "increment"))
        count = int(value.attrs.get("OCTAVE_RANGE_NELEM", range_length(base, limit, step)))
        yield Variable(name, (1, count), 8 * count, lambda: base + step * np.arange(count)[None, :])
    elif kind.endswith("matrix") and hasattr(value, "shape") and value.shape and _is_numeric(value):
        yield dense_variable(request, name, value, True)
