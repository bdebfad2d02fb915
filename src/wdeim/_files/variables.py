"""A variable in a file, known by its header before any of its data is read."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple, NoReturn

import numpy as np

from .._backend.types import DType, HostArray, Sparse
from .layout import Layout

MAX_BYTES = 8 * 2**30
# Deflate cannot shrink data by more than this.
MAX_COMPRESSION = 1040
NUMERIC = "biufc"


class TextOptions(NamedTuple):
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    index_column: bool | None = None
    columns: Sequence[int | str | slice] | None = None
    triplets: str | None = None


class Request(NamedTuple):
    """What the reader of a format is given. It may list more variables than the one `name`d."""

    path: Path
    name: str | None
    is_one_of_several: bool
    max_bytes: int
    text: TextOptions
    files: ExitStack  # closes them when the data has been read
    say: Callable[[str], None]  # warns, once for all files


class Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    nbytes: int  # once loaded
    load: Callable[[], Any]
    held: float = math.inf  # the most bytes that the file can yield for it
    open: Callable[[], Any] | None = None  # gives a sliceable view, without reading
    layout: Callable[[], Layout] = Layout  # may read the data
    # A field gives its steps in the place of `load`. Its shape is that of one of them.
    steps: Callable[[], Iterator[HostArray]] | None = None

    @classmethod
    def of(cls, name: str, values: Any, layout: Layout | None = None) -> Variable:
        """For what has been read already."""
        return cls(name, values.shape, 0, lambda: values, layout=lambda: layout or Layout())

    @classmethod
    def field(
        cls,
        name: str,
        shape: tuple[int, ...],
        steps: Callable[[], Iterator[HostArray]],
        layout: Callable[[], Layout] = Layout,
    ) -> Variable:
        return cls(name, shape, 8 * math.prod(shape), tuple, layout=layout, steps=steps)

    @classmethod
    def unreadable(cls, name: str, cause: str) -> Variable:
        """It counts as a candidate, so that no other is taken in its place."""

        def refuse() -> NoReturn:
            raise ValueError(f"{name} cannot be read: {cause}")

        return cls.field(name, (), refuse)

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
        # Reading would stop short of the end, where the checksum is verified.
        if (
            not dtype.hasobject
            and math.prod(shape) * dtype.itemsize < info.file_size - stream.tell()
        ):
            raise ValueError(f"it is damaged: {member} holds more than its shape; copy it again")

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


def range_length(base: float, limit: float, step: float) -> int:
    """Of Octave's base:step:limit. Without a step, the limit is the length."""
    return max(math.floor((limit - base) / step + 1e-10) + 1, 0) if step else int(limit)
