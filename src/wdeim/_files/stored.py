"""Matrices that stay in their files, transposed or joined without being read."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend.types import HostArray


def as_numbers(values: Any) -> HostArray:
    """An array, with MATLAB's (real, imag) records made complex."""
    values = np.asarray(values)
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


class StoredMatrix:
    """Sliceable matrices, each transposed if `flipped`, side by side."""

    ndim = 2

    def __init__(self, parts: list[Any], flipped: bool = False) -> None:
        self._parts, self._flipped = parts, flipped
        order = slice(None, None, -1 if flipped else 1)
        self._starts = np.cumsum([0] + [part.shape[order][1] for part in parts])
        self.shape = parts[0].shape[order][0], int(self._starts[-1])
        self.dtype = np.result_type(*(as_numbers(np.empty(0, part.dtype)) for part in parts))
        chunks = getattr(parts[0], "chunks", None)
        self.chunks = chunks and chunks[order]

    def __getitem__(self, key: Any) -> HostArray:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        pieces = []
        for part, start, stop in zip(self._parts, self._starts, self._starts[1:], strict=False):
            own = _within(columns, int(start), int(stop), self.shape[1])
            if own is not None:
                pieces.append(
                    as_numbers(part[own, rows]).T if self._flipped else as_numbers(part[rows, own])
                )
        return pieces[0].astype(self.dtype, copy=False) if len(pieces) == 1 else np.hstack(pieces)

    def __array__(self, dtype: Any = None, copy: Any = None) -> HostArray:
        return np.asarray(self[:, :], dtype=dtype)

    def __repr__(self) -> str:
        return f"<stored matrix {self.shape} of {self.dtype}>"


class MaskedNaN(StoredMatrix):
    """NaN is masked."""

    def __getitem__(self, key: Any) -> HostArray:
        values = super().__getitem__(key)
        return np.ma.masked_array(values, np.isnan(values))


def _within(columns: Any, start: int, stop: int, count: int) -> Any:
    """The columns that fall in one part, in its own numbering; None if there are none."""
    if isinstance(columns, slice) and columns.step in (None, 1):
        first, last, _ = columns.indices(count)
        first, last = max(first, start), min(last, stop)
        return slice(first - start, last - start) if first < last else None
    wanted = np.atleast_1d(np.arange(count)[columns])
    if (np.diff(wanted) <= 0).any():
        raise IndexError("the columns of a stored matrix are read in increasing order")
    own = wanted[(wanted >= start) & (wanted < stop)] - start
    return own if own.size else None
