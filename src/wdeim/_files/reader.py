"""The one reader of users' matrices."""

from __future__ import annotations

import contextlib
import math
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

from .._checks import as_count, require_choice, warn
from .formats import variables_in
from .joining import Joined
from .layout import Layout
from .names import Source, expand, pick
from .stored import StoredMatrix
from .variables import MAX_BYTES, Request, TextOptions, Variable, require_within

TRIPLETS = ("general", "symmetric", "no")
# Of more files than this, none stays open.
_MOST_OPEN_FILES = 64
_TIME = re.compile(r"t|(?i:(.*_)?times?(_.*)?)")
_SPACE = re.compile(r"(?i)[xyz]|n[xyz]|lat(itude)?|lon(gitude)?|depth|lev(el)?|height")


class Options(NamedTuple):
    transpose: bool = False
    lazy: bool = False
    max_bytes: int = MAX_BYTES
    time_axis: int | str | None = None
    text: TextOptions = TextOptions()
    # That of other data. An array that fits its grid is read alike.
    expected: Layout = Layout()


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
    columns: Sequence[int | str | slice] | int | str | slice | None = None,
    triplets: Literal["general", "symmetric", "no"] | None = None,
    time_axis: int | str | None = None,
) -> Any:
    """Read snapshots or a weight from the files of NumPy, MATLAB, a solver or a spreadsheet.

    The formats are .npy, .npz, .mat, HDF5, NetCDF, Zarr, Matrix Market, PETSc, delimited text,
    xlsx, VTU, PVD, XDMF and OpenFOAM. They are told from the content. What can be read in two ways
    raises a ValueError that names the cause and the option that settles it.

    Args:
        source: A path, or "path:name" to pick a variable, a field, a sheet or a group of steps. The
            name can be left out if the file has one plausible matrix. Both may be patterns, whose
            matches come in natural order. A list of sources is joined column after column.
        transpose: Transpose each file, before joining.
        lazy: Leave dense .npy, HDF5, NetCDF, v7.3 and Zarr matrices in the file, for `pod` to read
            in blocks. Grids and series that pass `max_bytes` are copied to a temporary file.
        max_bytes: Refuse, before allocating, to load more than this. The default is 8 GiB.
        delimiter: For text; " " stands for any white space.
        decimal: For text: "." or ",".
        skip_rows: For text: lines to drop from the top.
        index_column: For text: whether the first column is to be dropped.
        columns: For text: those to keep, by name, by number from 0, or as slices. By default all
            but those that the header names as coordinates, time or node numbers.
        triplets: For text: whether rows `i j value` are a sparse matrix, "general" or with one
            triangle of a "symmetric" one; or "no".
        time_axis: The axis that counts the snapshots, by number or name; or "none" if each array is
            one snapshot. The other axes become the rows, in C order. With more than two axes it is
            by default the dimension named time.

    Returns:
        An (m, n) NumPy array, a SciPy CSR array, or with `lazy` a sliceable view. A stored vector
        comes back as one column. Missing values are NaN.

    Examples:
        >>> _ = pathlib.Path("data.csv").write_text("a;b\\n1,5;2\\n-3;4,25\\n")
        >>> wdeim.read_matrix("data.csv")
        array([[ 1.5 ,  2.  ],
               [-3.  ,  4.25]])
    """
    chosen = [columns] if isinstance(columns, int | str | slice) else columns
    text = TextOptions(delimiter, decimal, skip_rows, index_column, chosen, triplets)
    return read(source, Options(transpose, lazy, max_bytes, time_axis, text))[0]


def read(source: Source | Sequence[Source], options: Options) -> tuple[Any, Layout]:
    """The matrix, and the layout of its first part."""
    _check(options)
    sources = [source] if isinstance(source, str | os.PathLike) else list(source)
    places = [place for item in sources for place in expand(item)]
    if not places:
        raise ValueError("source is an empty list; name at least one file")
    reading = _Reading(options, len(places))
    for path, name in places:
        with blamed_on(path), contextlib.ExitStack() as files:
            reading.add(
                Request(
                    path,
                    name,
                    len(places) > 1,
                    reading.joined.room,
                    options.text,
                    files,
                    reading.say,
                )
            )
    for note, first in reading.notes.items():
        warn(f"{first}: {note}")
    return reading.joined.matrix(), reading.layout or Layout()


def _check(options: Options) -> None:
    delimiter, decimal, skip_rows, _, _, triplets = options.text
    if decimal is not None:
        require_choice(decimal, "decimal", (".", ","))
    if triplets is not None:
        require_choice(triplets, "triplets", TRIPLETS)
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, got {delimiter!r}")
    if skip_rows is not None:
        as_count(skip_rows, "skip_rows", least=0)
    if not isinstance(options.time_axis, int | np.integer | str | None):
        raise TypeError(f"time_axis must be a number, a name or 'none', got {options.time_axis!r}")
    if options.transpose and options.time_axis is not None:
        raise ValueError("time_axis already says where the snapshots are; drop transpose")


class _Reading:
    def __init__(self, options: Options, files: int) -> None:
        self._options, self._files = options, files
        self.joined, self.notes = Joined(options.max_bytes, options.lazy), dict[str, Source]()
        self.layout: Layout | None = None
        self._paths: list[Source] = []

    def say(self, note: str) -> None:
        self.notes.setdefault(note, self._paths[-1])

    def add(self, request: Request) -> None:
        self._paths.append(request.path)
        variables = pick(variables_in(request), request.name)
        for variable in variables:
            variable.require_complete()
            if variable.steps is not None:
                self._add_field(variable, variable.steps())
            elif 0 in variable.shape or not variable.shape:
                raise ValueError(f"the data has shape {variable.shape}; save a matrix in it")
            elif (axis := self._time_axis(variable, len(variables) > 1)) is None:
                self._add_matrix(variable, request)
            else:
                self._add_grids(variable, axis)

    def _time_axis(self, variable: Variable, is_step: bool) -> int | None:
        """The number of axes if the array is one snapshot. None for a plain matrix."""
        given, expected, shape = self._options.time_axis, self._options.expected, variable.shape
        long = [size for size in shape if size > 1]
        if given == "none" or (given is None and is_step and len(long) < 2):
            return len(shape)
        names = variable.layout().dimensions
        if isinstance(given, str):
            if given not in names:
                raise ValueError(f"it has no dimension {given!r}, but {names}; pass its number")
            return names.index(given)
        if given is not None:
            if not -len(shape) <= given < len(shape):
                raise ValueError(f"time_axis is {given}, but the data has shape {shape}")
            return int(given) % len(shape)
        if self._options.transpose and len(long) <= 2:
            return None
        timed = [i for i, name in enumerate(names) if _TIME.fullmatch(name)]
        if len(shape) > 2 and len(timed) == 1 and not self._options.transpose:
            return timed[0]
        if expected.time_axis is not None and len(expected.grid) > 1:
            if shape == expected.grid:
                return len(shape)
            if shape[: expected.time_axis] + shape[expected.time_axis + 1 :] == expected.grid:
                return expected.time_axis
        several = is_step or self._files > 1
        if several and names and all(map(_SPACE.fullmatch, names)):
            return len(shape)
        if not is_step and len(long) <= 2:
            return None
        if not several or self._options.transpose:
            raise ValueError(
                f"the data has shape {shape}; pass time_axis= (--time-axis) with the axis that "
                "counts the snapshots, or 'none' if it is one snapshot"
                + ", and drop transpose"
                * self._options.transpose
            )
        if not is_step or shape[-1] > 3:
            self.say(
                f"each array of shape {shape} is read as one snapshot; pass time_axis= "
                "(--time-axis) if one of its axes counts snapshots, or else 'none'"
            )
        return len(shape)

    def _add_matrix(self, variable: Variable, request: Request) -> None:
        shape, transpose = variable.shape, self._options.transpose and len(variable.shape) > 1
        stays = self._options.lazy and self._files <= _MOST_OPEN_FILES and len(shape) == 2
        if stays and variable.open is not None and (self._files == 1 or min(shape) > 1):
            request.files.pop_all()  # The view keeps its file open for as long as it lives.
            matrix = variable.open()
            if transpose:
                matrix = (
                    matrix.T if isinstance(matrix, np.ndarray) else StoredMatrix([matrix], True)
                )
        else:
            matrix = self._loaded(variable)
            if len(matrix.shape) != 2:
                matrix = matrix.reshape(next((size for size in shape if size != 1), 1), -1)
            matrix = matrix.T if transpose else matrix
            matrix = scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else matrix
        layout = variable.layout()
        if transpose:
            layout = Layout(layout.dimensions[::-1], coordinates=layout.across)
        # A row vector in each file is a snapshot in each.
        earlier = (self.joined.shape or matrix.shape[::-1])[0]
        if self._files > 1 and matrix.shape == (1, earlier) and isinstance(matrix, np.ndarray):
            matrix, layout = matrix.T, Layout()
        elif len(shape) == len(layout.dimensions) == 2 and _TIME.fullmatch(layout.dimensions[0]):
            change = "drop transpose" if transpose else "pass transpose=True (--transpose)"
            self.say(f"its time lies along the rows, which stand for space; {change}")
        self._join(matrix, layout)

    def _add_grids(self, variable: Variable, axis: int) -> None:
        shape = variable.shape
        grid = shape[:axis] + shape[axis + 1 :]
        layout = variable.layout()
        if axis == len(shape):
            # A vector has no shape to keep.
            layout = Layout(grid=grid, time_axis=axis) if max(grid) < math.prod(grid) else Layout()
        else:
            places = (layout.across, layout.coordinates)[min(axis, 1)]
            layout = Layout(grid=grid, time_axis=axis, coordinates=places)
        if axis == len(shape) or variable.open is None or not self._is_large(variable):
            values = self._loaded(variable)
            values = values.toarray() if scipy.sparse.issparse(values) else values
            values = values[..., None] if axis == len(shape) else values
            return self._join(np.moveaxis(values, axis, 0).reshape(-1, math.prod(grid)).T, layout)
        if not self._options.lazy:
            require_within(variable.nbytes, self.joined.room, f"the data of shape {shape}")
        view, width = variable.open(), max(2**23 // math.prod(grid), 1)
        width = min(width, max(self.joined.room * shape[axis] // variable.nbytes, 1))
        for start in range(0, shape[axis], width):
            block = np.array(view[(slice(None),) * axis + (slice(start, start + width),)])
            self._join(np.moveaxis(block, axis, 0).reshape(-1, math.prod(grid)).T, layout)

    def _add_field(self, variable: Variable, steps: Iterator[Any]) -> None:
        if self._options.transpose:
            raise ValueError("each of its steps is a snapshot already; drop transpose")
        require_within(variable.nbytes, self.joined.room, f"a step of shape {variable.shape}")
        for step in steps:
            layout = self.layout or variable.layout()._replace(grid=step.shape)
            self._join(np.asarray(step).reshape(-1, 1), layout)

    def _is_large(self, variable: Variable) -> bool:
        """Whether it cannot be loaded and then rearranged."""
        return 2 * variable.nbytes > self.joined.room

    def _loaded(self, variable: Variable) -> Any:
        require_within(variable.nbytes, self.joined.room, f"the matrix of shape {variable.shape}")
        return variable.load()

    def _join(self, part: Any, layout: Layout) -> None:
        self.layout = self.layout or layout
        first = self.joined.shape or part.shape
        if part.shape[0] != first[0] or (layout.grid or self.layout.grid) != (
            self.layout.grid or layout.grid
        ):
            hint = ", as the transposes do (--transpose)" * (part.shape[1] == first[1] > 1)
            raise ValueError(
                f"it has shape {layout.grid or part.shape}, but {self._paths[0]} begins with "
                f"{self.layout.grid or first}; all need the same number of rows{hint}"
            )
        self.joined.add(part)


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
