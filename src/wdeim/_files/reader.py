"""The one reader of users' matrices."""

from __future__ import annotations

import contextlib
import gzip
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.sparse

from .._backend.libraries.standard import optional_import
from .._checks import as_count, require_choice
from . import formats
from .hdf5 import hdf5_variables
from .stored import StoredMatrix
from .text import TextOptions, decode, parse_table
from .variables import MAX_BYTES, Variable, require_within

Source = str | os.PathLike[str]
_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_matrix(
    source: Source | Sequence[Source],
    *,
    transpose: bool = False,
    lazy: bool = False,
    max_bytes: int = MAX_BYTES,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    skip_rows: int | None = None,
    index_column: bool | None = None,
) -> Any:
    """Read a matrix from .npy, .npz, .mat, HDF5, Zarr, Matrix Market or delimited text.

    The format is told from the content. Text that can be read in two ways raises a ValueError that
    names the cause and the option that settles it.

    Args:
        source: A path, or "path:name" to pick a variable. The name can be left out if the file has
            one plausible matrix. A list of sources is joined column after column.
        transpose: Transpose each file, before joining.
        lazy: Leave dense .npy, HDF5, v7.3 and Zarr data in the file, for `pod` to read in blocks.
        max_bytes: Refuse, before allocating, to load more than this. The default is 8 GiB.
        delimiter: For text; " " stands for any white space.
        decimal: For text: "." or ",".
        skip_rows: For text: lines to drop from the top.
        index_column: For text: whether the first column is to be dropped.

    Returns:
        An (m, n) NumPy array, a SciPy CSR array, or with `lazy` a sliceable view. A stored vector
        comes back as one column.

    Examples:
        >>> _ = pathlib.Path("data.csv").write_text("a;b\\n1,5;2\\n-3;4,25\\n")
        >>> wdeim.read_matrix("data.csv")
        array([[ 1.5 ,  2.  ],
               [-3.  ,  4.25]])
    """
    sources = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not sources:
        raise ValueError("source is an empty list; name at least one file")
    if decimal is not None:
        require_choice(decimal, "decimal", (".", ","))
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, got {delimiter!r}")
    skip_rows = None if skip_rows is None else as_count(skip_rows, "skip_rows", least=0)
    options = TextOptions(delimiter, decimal, skip_rows, index_column)
    parts: list[Any] = []
    for item in sources:
        loaded = sum(part.nbytes for part in parts if type(part) is np.ndarray)
        parts.append(_read_one(item, transpose, lazy, max_bytes - loaded, options))
        if parts[-1].shape[0] != parts[0].shape[0]:
            hint = "as the transposes do (--transpose)" * (parts[-1].shape[1] == parts[0].shape[1])
            raise ValueError(
                f"{item} has shape {parts[-1].shape}, but {sources[0]} has {parts[0].shape}; "
                f"files that are joined must have the same number of rows {hint}".strip()
            )
    if len(parts) == 1:
        return parts[0]
    if any(map(scipy.sparse.issparse, parts)):
        blocks = [p if scipy.sparse.issparse(p) else np.asarray(p) for p in parts]
        return scipy.sparse.hstack(
            [scipy.sparse.csr_array(block) for block in blocks], format="csr"
        )
    return np.hstack(parts) if all(type(p) is np.ndarray for p in parts) else StoredMatrix(parts)


def split_source(source: Source) -> tuple[Path, str | None]:
    """The file and the variable of "path:name". A path that exists is never split."""
    text = os.fspath(source)
    if os.path.exists(text):
        return Path(text), None
    for colon in reversed([i for i, character in enumerate(text) if character == ":"]):
        if os.path.exists(text[:colon]):
            return Path(text[:colon]), text[colon + 1 :].strip("/")
    raise FileNotFoundError(f"{text} does not exist; check the path")


@contextlib.contextmanager
def blamed_on(path: Source) -> Iterator[None]:
    """Name the file in errors, and turn whatever a parser raises on damage into a ValueError."""
    try:
        yield
    except (ImportError, MemoryError, FileNotFoundError, PermissionError, Warning):
        raise
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:
        raise ValueError(
            f"{path}: it is damaged or truncated ({type(error).__name__}: {error}); "
            "write or copy it again"
        ) from error


def _read_one(
    source: Source, transpose: bool, lazy: bool, max_bytes: int, options: TextOptions
) -> Any:
    path, name = split_source(source)
    with blamed_on(path), contextlib.ExitStack() as files:
        variable = _pick(_variables(path, files, max_bytes, options), name)
        variable.require_complete()
        shape = variable.shape
        if sum(size != 1 for size in shape) > 2 or 0 in shape or not shape:
            raise ValueError(
                f"the data has shape {shape}; save it as one (space, snapshots) matrix"
            )
        if lazy and variable.open is not None and len(shape) == 2:
            files.pop_all()  # The view keeps its file open for as long as it lives.
            view = variable.open()
            return (
                view
                if not transpose
                else view.T
                if isinstance(view, np.ndarray)
                else StoredMatrix([view], True)
            )
        require_within(variable.nbytes, max_bytes, f"the matrix of shape {shape}")
        matrix = variable.load()
    if len(matrix.shape) != 2:
        sizes = [size for size in shape if size != 1]
        matrix = matrix.reshape(sizes[0] if sizes else 1, -1)
    matrix = matrix.T if transpose and len(shape) > 1 else matrix
    return scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else matrix


def _variables(
    path: Path, files: contextlib.ExitStack, max_bytes: int, options: TextOptions
) -> list[Variable]:
    if path.is_dir():
        return formats.zarr_variables(path)
    with path.open("rb") as stream:
        start = stream.read(4104)
    if start.startswith(b"\x93NUMPY"):
        return formats.npy_variables(path)
    if start.startswith(b"PK"):
        return formats.npz_variables(files.enter_context(zipfile.ZipFile(path)))
    if any(start[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048, 4096)):
        return hdf5_variables(files.enter_context(optional_import("h5py", "files").File(path, "r")))
    if start.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in start[:4]):
        return formats.mat_variables(path)
    opener: Any = gzip.open if start.startswith(b"\x1f\x8b") else open
    require_within(path.stat().st_size, max_bytes, "the text")
    data = bytearray()
    with opener(path, "rb") as stream:
        while chunk := stream.read(2**24):
            data += chunk
            require_within(len(data), max_bytes, "the unpacked text")
    text = decode(bytes(data))
    if text.lstrip()[:14].lower() == "%%matrixmarket":
        return formats.matrix_market_variables(text)
    table = parse_table(text, options)
    return [Variable("", table.shape, table.nbytes, lambda: table)]


def _pick(variables: list[Variable], name: str | None) -> Variable:
    listing = ", ".join(f"{v.name} {v.shape}" for v in variables[:20]) + ", …" * (
        len(variables) > 20
    )
    if not variables:
        raise ValueError("it holds no numeric array; save the matrix as a plain variable")
    if name is not None:
        for variable in variables:
            if variable.name == name:
                return variable
        if not variables[0].name:
            raise ValueError(f"it holds one matrix without a name; leave out ':{name}'")
        raise ValueError(f"it has no numeric variable {name!r}; it has {listing}")
    # Coordinates, times and scalars often sit beside the one matrix.
    matrices = [v for v in variables if sum(size > 1 for size in v.shape) >= 2]
    plausible = matrices or [v for v in variables if math.prod(v.shape) > 1] or variables
    if len(plausible) > 1:
        raise ValueError(f"it holds several arrays: {listing}; pick one with FILE:NAME")
    return plausible[0]
