"""Packed and missing values, by the CF conventions that NetCDF and Zarr files follow."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._backend.types import HostArray
from ..variables import Variable

ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
# What NetCDF leaves where nothing was written, unless the variable names its own value.
_DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "f4": 9.969209968386869e36}
_DEFAULT_FILLS["f8"] = _DEFAULT_FILLS["f4"]


class _Unpacked:
    """A sliceable array in its true values, with NaN for those that are missing."""

    def __init__(self, stored: Any, attributes: Mapping[str, Any]) -> None:
        self._stored, self.shape = stored, stored.shape
        self.chunks, raw = getattr(stored, "chunks", None), np.dtype(stored.dtype).newbyteorder("=")
        given = {key: np.ravel(x) for key, x in attributes.items()}
        marks = [x for key in ("_FillValue", "missing_value") for x in given.get(key, ())]
        # A mark in double precision stands for the nearest single one.
        self._marks = np.array(marks, raw if raw.kind != "i" and raw.kind != "u" else float)
        is_unsigned = raw.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower()
        self._reading = np.dtype(f"u{raw.itemsize}") if is_unsigned else raw
        factors = [given[key][0] for key in ("scale_factor", "add_offset") if key in given]
        self._scale, self._offset = (
            given.get("scale_factor", [1])[0],
            given.get("add_offset", [0])[0],
        )
        self.dtype = np.result_type(
            raw, *factors, np.float32 if factors or raw.kind == "f" else float
        )

    def __getitem__(self, key: Any) -> HostArray:
        raw = np.asarray(self._stored[key])
        values = raw.astype(self._reading, copy=False).astype(self.dtype)
        if self._scale != 1 or self._offset != 0:
            values *= self._scale
            values += self._offset
        for mark in self._marks:
            values[raw == mark] = np.nan
        return values


def unpacked(
    variable: Variable, stored: Any, attributes: Mapping[str, Any], netcdf: bool
) -> Variable:
    """The variable, with what its attributes say applied."""
    given = {key: attributes[key] for key in attributes if key in ATTRIBUTES}
    given = {key: x for key, x in given.items() if x is not None}
    raw = np.dtype(stored.dtype)
    if netcdf and (given or raw.kind == "f") and raw.str[1:] in _DEFAULT_FILLS:
        given.setdefault("_FillValue", _DEFAULT_FILLS[raw.str[1:]])
    if not given:
        return variable
    view = _Unpacked(stored, given)
    growth = view.dtype.itemsize / raw.itemsize
    return variable._replace(
        nbytes=math.prod(view.shape) * view.dtype.itemsize,
        held=variable.held * growth,
        load=lambda: view[...],
        open=lambda: view,
    )
