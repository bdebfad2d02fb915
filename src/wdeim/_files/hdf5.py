"""The variables of HDF5 files, and of MATLAB v7.3 files, which are HDF5 inside."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse

from .._backend.libraries.standard import optional_import
from .._backend.types import HostArray
from .formats import MATLAB_NUMERIC, NUMERIC
from .stored import StoredMatrix, as_numbers
from .variables import Variable, checked_sparse, sparse_bytes


def hdf5_variables(file: Any) -> list[Variable]:
    h5py = optional_import("h5py", "files")
    found: list[Variable] = []
    sparse_groups: list[str] = []

    def visit(name: str, node: Any) -> None:
        if name.startswith(("#refs#", "#subsystem#", *sparse_groups)):
            return
        if "MATLAB_sparse" in node.attrs:
            sparse_groups.append(f"{name}/")
            found.append(_matlab_sparse(name, node))
        elif isinstance(node, h5py.Dataset) and node.shape and _is_numeric(node):
            found.append(_dense(name, node))

    file.visititems(visit)
    return found


def _is_numeric(dataset: Any) -> bool:
    kind = dataset.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    numbers = dataset.dtype.kind in NUMERIC or dataset.dtype.names == ("real", "imag")
    return numbers and kind in MATLAB_NUMERIC and "MATLAB_empty" not in dataset.attrs


def _dense(name: str, dataset: Any) -> Variable:
    # MATLAB stores columns first, so HDF5 shows its matrices transposed.
    flipped = "MATLAB_class" in dataset.attrs

    def load() -> HostArray:
        values = as_numbers(dataset[...])
        return values.T if flipped else values

    shape = dataset.shape[::-1] if flipped else dataset.shape
    nbytes = math.prod(shape) * dataset.dtype.itemsize
    return Variable(
        name, shape, nbytes, load, _held(dataset), lambda: StoredMatrix([dataset], flipped)
    )


def _held(dataset: Any) -> float:
    """HDF5 makes up zeros for what was never written, such as the rest of a crashed run."""
    if dataset.is_virtual or dataset.external:
        return math.inf
    if dataset.chunks is None:
        return dataset.id.get_storage_size()
    expected = math.prod(
        -(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)
    )
    return math.inf if dataset.id.get_num_chunks() >= expected else 0


def _matlab_sparse(name: str, group: Any) -> Variable:
    shape = int(group.attrs["MATLAB_sparse"]), group["jc"].shape[0] - 1

    def part(key: str) -> HostArray:
        if key not in group:
            return np.zeros(0)
        variable = _dense(key, group[key])
        variable.require_complete()
        return variable.load().ravel()

    def load() -> Any:
        layout = part("data"), part("ir").astype(np.int64), part("jc").astype(np.int64)
        return checked_sparse(scipy.sparse.csc_array(layout, shape=shape))

    return Variable(
        name, shape, sparse_bytes(shape, group["data"].size if "data" in group else 0), load
    )
