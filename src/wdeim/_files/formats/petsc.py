"""PETSc's binary files: vectors and matrices, one after the other and big-endian."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..._backend.types import DType, HostArray
from ..variables import Request, Variable, checked_sparse, sparse_bytes

_VECTOR, _MATRIX, _INDEX_SET = 1211214, 1211216, 1211218
# A matrix with this count of entries is stored densely, row by row.
_DENSE = -1


def is_petsc(start: bytes) -> bool:
    return any(int.from_bytes(start[:size]) in (_VECTOR, _MATRIX) for size in (4, 8))


def variables(request: Request) -> list[Variable]:
    """A file does not say how PETSc was configured. The right types lead to its end, and meet the
    most markers on the way."""
    readings = []
    for index, scalar in itertools.product((">i4", ">i8"), (">f8", ">c16", ">f4")):
        with contextlib.suppress(EOFError):
            readings.append(_records(request.path, np.dtype(index), np.dtype(scalar)))
    if found := max(readings, key=len, default=[]):
        if len({x.shape for x in found}) == 1 and len(found[0].shape) == 1:
            return [Variable.field("", found[0].shape, lambda: (x.load() for x in found))]
        return found if len(found) > 1 else [found[0]._replace(name="")]
    raise ValueError(
        "it is a PETSc file that is truncated, or has other objects than vectors and matrices; "
        "write it again with these alone"
    )


def _read(path: Path, dtype: DType, offset: int, *shape: int) -> HostArray:
    values = np.fromfile(path, dtype, math.prod(shape), offset=offset)
    return values.byteswap(inplace=True).view(dtype.newbyteorder("=")).reshape(shape)


def _records(path: Path, index: DType, scalar: DType) -> list[Variable]:
    found, offset, size = list[Variable](), 0, path.stat().st_size
    while offset < size:
        kind, rows, columns, entries = [
            *np.fromfile(path, index, 4, offset=offset).tolist(),
            0,
            0,
            0,
            0,
        ][:4]
        name, shape = str(len(found) + 1), (rows, columns) if kind == _MATRIX else (rows,)
        offset += 2 * len(shape) * index.itemsize
        if kind not in (_VECTOR, _MATRIX, _INDEX_SET) or min(shape) < 0:
            raise EOFError
        if kind == _INDEX_SET:
            offset += rows * index.itemsize
        elif kind == _VECTOR or entries == _DENSE:
            nbytes = math.prod(shape) * scalar.itemsize
            found.append(
                Variable(
                    name, shape, nbytes, functools.partial(_read, path, scalar, offset, *shape)
                )
            )
            offset += nbytes
        else:
            load = functools.partial(_sparse, path, index, scalar, offset, shape, entries)
            found.append(Variable(name, shape, sparse_bytes(shape, entries), load))
            offset += (rows + abs(entries)) * index.itemsize + abs(entries) * scalar.itemsize
    if offset != size:
        raise EOFError
    return found


def _sparse(
    path: Path, index: DType, scalar: DType, offset: int, shape: tuple[int, ...], entries: int
) -> Any:
    """The length of each row, then all columns, then all values."""
    lengths, columns = np.split(_read(path, index, offset, shape[0] + entries), [shape[0]])
    values = _read(path, scalar, offset + (shape[0] + entries) * index.itemsize, entries)
    return checked_sparse(
        scipy.sparse.csr_array((values, columns, np.append(0, lengths.cumsum())), shape)
    )
