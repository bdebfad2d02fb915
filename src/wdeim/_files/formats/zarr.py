"""Zarr stores, of versions 2 and 3."""

from __future__ import annotations

import base64
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..._backend.libraries.standard import optional_import
from ..layout import Layout
from ..variables import NUMERIC, Request, Variable
from .packing import unpacked

_METADATA = ("zarr.json", ".zarray", ".zgroup")
# A store with less than this share of its chunks is not read in blocks, which might take days.
_LEAST_WRITTEN = 1e-3


def is_store(path: Path) -> bool:
    return any((path / name).exists() for name in _METADATA)


def variables(request: Request) -> list[Variable]:
    zarr = optional_import("zarr", "files")
    root = zarr.open(request.path, mode="r")
    if isinstance(root, zarr.Array):
        members = [("", root)]
    elif request.name and isinstance(named := root.get(request.name), zarr.Array):
        members = [(request.name, named)]
    else:
        members = sorted(root.members(max_depth=None), key=lambda member: member[0])
    return [
        _variable(request, name, array)
        for name, array in members
        if isinstance(array, zarr.Array) and array.dtype.kind in NUMERIC
    ]


def _variable(request: Request, name: str, array: Any) -> Variable:
    attributes = dict(array.attrs)
    dimensions = attributes.get("_ARRAY_DIMENSIONS") or getattr(
        array.metadata, "dimension_names", ()
    )
    # In version 2, xarray's mark is the array's own fill value. In version 3 it is in base 64.
    if "_ARRAY_DIMENSIONS" in attributes:
        attributes.setdefault("_FillValue", array.metadata.fill_value)
    if isinstance(mark := attributes.get("_FillValue"), str) and mark.endswith("="):
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(mark), "<f8")
    elif isinstance(mark, list):
        attributes["_FillValue"] = None

    files = [x for _, _, names in os.walk(request.path / name) for x in names]
    written = sum(not x.startswith(".z") and x not in _METADATA for x in files)
    sizes = zip(array.shape, array.shards or array.chunks, strict=True)
    expected = math.prod(-(-size // max(chunk, 1)) for size, chunk in sizes)
    is_hollow = written < _LEAST_WRITTEN * expected and array.nbytes > request.max_bytes
    is_cut_off = not written or is_hollow or any(x.endswith(".partial") for x in files)

    def layout() -> Layout:
        # Zarr leaves out chunks that hold only the fill value, so it cannot tell for certain.
        if written < expected and array.fill_value == array.fill_value:
            request.say(
                f"{expected - written} of its {expected} chunks are absent, and stand for "
                f"{array.fill_value}; unless they are meant to, it was never fully written"
            )
        return Layout(tuple(x or "" for x in dimensions or ()))

    held = 0 if is_cut_off else math.inf
    plain = Variable(
        name, array.shape, array.nbytes, lambda: array[...], held, lambda: array, layout
    )
    return unpacked(plain, array, attributes, netcdf=False)
