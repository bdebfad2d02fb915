"""A variable in a file, known by its header before any of its data is read."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import IO, Any, NamedTuple

import numpy as np

from .._backend.types import DType, HostArray, Sparse

MAX_BYTES = 8 * 2**30
# Deflate cannot shrink data by more than this.
MAX_COMPRESSION = 1040


class Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    nbytes: int  # once loaded
    load: Callable[[], Any]
    held: float = math.inf  # the most bytes that the file can yield for it
    open: Callable[[], Any] | None = None  # gives a sliceable view, without reading

    def require_complete(self) -> None:
        if self.nbytes > self.held:
            raise ValueError(
                f"the header declares shape {self.shape}, which is more data than the file holds; "
                "it is truncated or was never fully written, so write or copy it again"
            )


def require_within(nbytes: int, max_bytes: int, what: str) -> None:
    if nbytes > max_bytes:
        raise ValueError(
            f"{what} needs {nbytes / 2**30:.3g} GiB, above the limit of "
            f"{max_bytes / 2**30:.3g} GiB; raise max_bytes (--max-gib) if you have the memory"
        )


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], DType]:
    version = np.lib.format.read_magic(stream)
    read = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    return shape, dtype


def zipped_variable(archive: Any, member: str) -> tuple[Variable, DType]:
    """An .npy member of an open zip file."""
    info = archive.getinfo(member)
    with archive.open(info) as stream:
        shape, dtype = npy_header(stream)

    def load() -> HostArray:
        variable.require_complete()
        with archive.open(info) as stream:
            values = np.lib.format.read_array(stream, allow_pickle=False)
            stream.read(1)  # Reaching the end has the checksum verified.
        return values

    stored = min(info.compress_size, os.path.getsize(archive.filename))
    held = min(info.file_size, stored * (MAX_COMPRESSION if info.compress_type else 1))
    variable = Variable(
        member.removesuffix(".npy"), shape, math.prod(shape) * dtype.itemsize, load, held
    )
    return variable, dtype


def checked_sparse(matrix: Sparse) -> Any:
    """Indices from a file are checked before SciPy's compiled code follows them."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def sparse_bytes(shape: tuple[int, ...], entries: int) -> int:
    return 16 * entries + 8 * max(shape)
