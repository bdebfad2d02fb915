"""MATLAB's files up to version 7. Fields of structs and entries of cells are named like paths."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from ..variables import (
    MAX_COMPRESSION,
    NUMERIC,
    Request,
    Variable,
    checked_sparse,
    require_within,
    sparse_bytes,
)

NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def variables(request: Request) -> list[Variable]:
    path, size = request.path, request.path.stat().st_size

    def load(name: str) -> Any:
        found = scipy.io.loadmat(path, variable_names=[name], appendmat=False, spmatrix=False)
        return checked_sparse(found[name])

    listed = scipy.io.whosmat(path, appendmat=False)
    wanted = re.split(r"[/.({]", request.name or "")[0]
    found = []
    for name, shape, kind in [x for x in listed if x[0] == wanted] or listed:
        own = functools.partial(load, name)
        if kind == "sparse":
            found.append(Variable(name, shape, sparse_bytes(shape, 0), own))
        elif kind in NUMERIC_CLASSES:
            # MATLAB may store a double in one byte, and then compress that.
            found.append(
                Variable(name, shape, 8 * math.prod(shape), own, 8 * MAX_COMPRESSION * size)
            )
        elif kind in ("struct", "cell"):
            require_within(size, request.max_bytes, f"looking into {name}")
            found += _inside(name, own())
    return found


def _inside(name: str, value: Any) -> Iterator[Variable]:
    if scipy.sparse.issparse(value):
        yield Variable.of(name, checked_sparse(value))
    elif type(value) is not np.ndarray:
        return
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _inside(
                f"{name}/{field}", value[field].item() if value.size == 1 else value[field]
            )
    elif value.dtype == object:
        for number, entry in enumerate(value.ravel(order="F"), 1):
            yield from _inside(f"{name}/{number}", entry)
    elif value.dtype.kind in NUMERIC and value.size:
        yield Variable.of(name, value)
