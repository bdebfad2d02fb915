"""Putting the columns of many files side by side, without holding them twice."""

from __future__ import annotations

import io
import tempfile
from typing import IO, Any

import numpy as np
import scipy.sparse

from .._backend.types import HostArray
from .stored import StoredMatrix
from .variables import require_within


class Joined:
    """If it is `lazy`, what passes the limit goes to a temporary file."""

    def __init__(self, max_bytes: int, lazy: bool) -> None:
        self._parts: list[Any] = []
        self._max_bytes, self._lazy, self._loaded = max_bytes, lazy, 0
        self.shape: tuple[int, ...] | None = None  # of the first part

    @property
    def room(self) -> int:
        """The bytes that the next part may take."""
        return self._max_bytes - (0 if self._lazy else self._loaded)

    def add(self, part: Any) -> None:
        self.shape = self.shape or part.shape
        last = self._parts[-1] if self._parts else None
        if type(part) is not np.ndarray:
            return self._parts.append(part)
        require_within(part.nbytes, self.room, "with its earlier columns, the matrix")
        self._loaded += part.nbytes
        if type(last) is np.ndarray:
            last = self._parts[-1] = _Columns(last)
        if not isinstance(last, _Columns):
            return self._parts.append(part)
        last.add(part, spill=self._loaded > self._max_bytes)

    def matrix(self) -> Any:
        parts = [x.matrix() if isinstance(x, _Columns) else x for x in self._parts]
        if len(parts) == 1:
            return parts[0]
        if not any(map(scipy.sparse.issparse, parts)):
            return StoredMatrix(parts)
        blocks = (x if scipy.sparse.issparse(x) else np.asarray(x) for x in parts)
        return scipy.sparse.hstack(list(map(scipy.sparse.csr_array, blocks)), format="csr")


class _Columns:
    def __init__(self, first: HostArray) -> None:
        self._rows, self._dtype = len(first), first.dtype.newbyteorder("=")
        self._store: IO[bytes] = io.BytesIO()
        self.add(first, spill=False)

    def add(self, part: HostArray, spill: bool) -> None:
        dtype, in_memory = (
            np.result_type(self._dtype, part.dtype),
            isinstance(self._store, io.BytesIO),
        )
        if dtype != self._dtype or (spill and in_memory):
            earlier, self._dtype = self.matrix(), dtype
            # The file has no name, and lives as long as the map that is made of it.
            self._store = tempfile.TemporaryFile() if spill else io.BytesIO()  # noqa: SIM115
            self._write(earlier)
        self._write(part)

    def _write(self, part: HostArray) -> None:
        step = max(2**20 // self._rows, 1)
        for start in range(0, part.shape[1], step):
            self._store.write(
                np.ascontiguousarray(part[:, start : start + step].T, self._dtype).data
            )

    def matrix(self) -> HostArray:
        if isinstance(self._store, io.BytesIO):
            return np.frombuffer(self._store.getbuffer(), self._dtype).reshape(-1, self._rows).T
        with self._store:
            self._store.flush()
            return np.memmap(self._store, self._dtype, "r").reshape(-1, self._rows).T
