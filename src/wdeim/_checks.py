"""Checks of user input, with errors that name the argument, the cause and the remedy."""

from __future__ import annotations

import numbers
import operator
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from ._backend.arrays import (
    astype,
    floating,
    is_sparse,
    known,
    leader,
    lift,
    like,
    namespace,
    numpy_dtype,
    to_host,
)
from ._backend.autodiff import constant
from ._backend.control import fused
from ._backend.libraries import library_of
from ._backend.places.blocks import Rows
from ._backend.rows import find_rows, rows_of
from ._backend.types import AnyArray, Array, HostArray, Indices, Sparse

_REPAIR = "remove or repair such entries"


def as_array(
    x: Any, name: str, *, lazy: bool = False, gaps: bool = False, fit: Array | None = None
) -> Array:
    """User data as a floating-point array of its own library, never modified.

    With `lazy`, stored and Dask matrices stay where they are. Lists and integers, which have no
    precision of their own, take that of `fit`. With `gaps`, an array may stay masked.
    """
    if is_sparse(x):
        dense = "toarray" if hasattr(x, "toarray") else "to_dense"
        raise TypeError(f"{name} is a sparse matrix; pass a dense array, such as {name}.{dense}()")
    untyped, rows = not hasattr(x, "dtype"), find_rows(x)
    if rows and rows.is_remote and not lazy:
        raise TypeError(f"{name} cannot be a Dask array here; pass {name}.compute()")
    stays = lazy and rows is not None and not rows.passes_are_cheap
    if library_of(x).on_host and not stays:
        x = _from_sequence(x, name)
        if np.ma.is_masked(x) and not gaps:
            raise masked_entries(name, np.argwhere(np.ma.getmaskarray(x))[0])
        x = np.asarray(x) if isinstance(x, np.ndarray) and not np.ma.is_masked(x) else x
    dtype = numpy_dtype(x)
    if dtype.kind not in "biufc" and dtype.name != "bfloat16":
        raise TypeError(f"{name} must hold numbers, got dtype {dtype}; convert it to floats")
    if np.finfo(floating(dtype)).bits > 64:
        raise TypeError(f"{name} has dtype {dtype}, which LAPACK lacks; cast it to double")
    if rows and stays:
        # Masks are looked for again later, so Dask keeps them.
        return x if gaps else rows.array
    x = lift(astype(x, floating(dtype)))
    adopts = (untyped or dtype.kind in "biu") and library_of(x).on_host
    return like(x, fit) if adopts and fit is not None else x


def _from_sequence(x: Any, name: str) -> Array:
    if isinstance(x, list | tuple) and namespace(*x) is not np:
        return namespace(*x).stack([like(as_array(item, name), leader(*x)) for item in x])
    if hasattr(x, "iloc"):
        # pandas gives objects for its nullable types. A missing value is then reported as NaN.
        dtypes = [x.dtypes] if x.ndim == 1 else list(x.dtypes)
        plain = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
        if all(d.kind in "biuf" for d in plain) and not all(
            isinstance(d, np.dtype) for d in dtypes
        ):
            return x.to_numpy(floating(np.result_type(*plain)), na_value=np.nan)
    try:
        if isinstance(x, list | tuple) and _may_have_masks(x):
            return np.ma.stack([_from_sequence(item, name) for item in x])
        # Unlike asarray, this keeps the mask of a netCDF4 variable.
        return np.asanyarray(x)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give every row the same length") from error


def _may_have_masks(items: Sequence[object]) -> bool:
    kinds = set(map(type, items))
    if kinds <= {list, tuple}:
        return any(map(_may_have_masks, items))  # type: ignore[arg-type]
    plain = (np.generic, int, float, complex, list, tuple)
    return any(kind is not np.ndarray and not issubclass(kind, plain) for kind in kinds)


def unmasked(x: Array) -> Array:
    return np.ma.filled(x, np.nan) if isinstance(x, np.ma.MaskedArray) else x


def masked_entries(name: str, first: Iterable[int]) -> ValueError:
    return ValueError(
        f"{name} has masked entries, the first at {tuple(map(int, first))}; "
        f"drop those rows, or fill them with {name}.filled(value)"
    )


def as_matrix(x: object, name: str, *, lazy: bool = False, gaps: bool = False) -> Array:
    """User data as a non-empty matrix; a vector becomes one column."""
    x = as_array(x, name, lazy=lazy, gaps=gaps)
    if len(x.shape) == 1:
        x = x[:, None]
    if len(x.shape) != 2:
        raise ValueError(
            f"{name} must be a matrix with one vector per column, got shape {tuple(x.shape)}; "
            "reshape it to (rows, columns)"
        )
    if 0 in x.shape:
        raise ValueError(f"{name} is empty, with shape {tuple(x.shape)}; pass at least one value")
    return x


def as_vectors(
    x: object,
    name: str,
    rows: int,
    fit: Array | None,
    *,
    lazy: bool = False,
    finite: bool = True,
    gaps: bool = False,
) -> Array:
    """User data of shape (rows,), (rows, n) or (..., rows, n). With `gaps`, masks become NaN."""
    x = unmasked(as_array(x, name, lazy=lazy, gaps=gaps, fit=fit))
    shape = tuple(x.shape)
    if not shape or shape[max(len(shape) - 2, 0)] != rows:
        hint = "its transpose would fit" if shape[-1:] == (rows,) else "check the argument"
        raise ValueError(
            f"{name} has shape {shape}, but must have {rows} rows (vectors are columns); {hint}"
        )
    if finite:
        require_finite(x, name)
    return x


class NotFinite(ValueError):
    """Told apart so that `pod` can look for absent rows."""


def require_finite(x: Array | Rows, name: str, *, remedy: str = _REPAIR) -> None:
    """Raise if an entry is NaN or infinite, and say where the first one is."""
    if isinstance(x, Rows) or not rows_of(x).passes_are_cheap:
        rows = rows_of(x if len(x.shape) == 2 else x.reshape(-1, 1))  # type: ignore[union-attr]
        bad_rows = np.flatnonzero(~to_host(rows.map(_finite_rows)))
        if not bad_rows.size:
            return
        row = to_host(constant(rows.take(bad_rows[:1])))[0]
        where = int(bad_rows[0]), int(np.argmin(np.isfinite(row)))
        raise _not_finite(name, row[where[1]], where, remedy)
    if not known(_has_non_finite(x)):
        return
    xp = namespace(x)
    flat = xp.reshape(constant(x), (-1,))
    first = int(to_host(xp.argmin(xp.astype(xp.isfinite(flat), xp.int8))))
    raise _not_finite(name, to_host(flat[first]), np.unravel_index(first, x.shape), remedy)


def require_finite_entries(matrix: Sparse, name: str) -> None:
    """`require_finite` for a SciPy CSR matrix."""
    finite = np.isfinite(matrix.data)
    if not finite.all():
        first = np.argmin(finite)
        row = np.searchsorted(matrix.indptr, first, side="right") - 1
        raise _not_finite(name, matrix.data[first], (row, matrix.indices[first]))


@fused
def _has_non_finite(x: Array) -> Array:
    xp = namespace(x)
    return ~xp.all(xp.isfinite(x))


def _finite_rows(block: Array) -> Array:
    xp = namespace(block)
    return xp.all(xp.isfinite(block), axis=1)


def _not_finite(
    name: str, value: AnyArray, where: Iterable[int | np.integer], remedy: str = _REPAIR
) -> ValueError:
    kind = "NaN" if np.isnan(value) else "Inf"
    index = tuple(map(int, where))
    position = "row {}, column {}".format(*index) if len(index) == 2 else f"index {list(index)}"
    return NotFinite(f"{name} contains {kind} at {position} (counting from 0); {remedy}")


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, got {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    return count


def as_number(value: object, name: str, low: float, high: float = np.inf) -> float:
    """A finite real number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real Python number, got {value!r}")
    if not (low <= float(value) <= high and np.isfinite(float(value))):
        limits = f"at least {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be finite and {limits}, got {value!r}")
    return float(value)


def as_indices(value: Indices | None, name: str, size: int, *, distinct: bool = False) -> HostArray:
    """Row numbers or a Boolean mask, as row numbers on the host."""
    if value is None:
        return np.zeros(0, dtype=np.int64)
    rows = np.atleast_1d(to_host(sorted(value) if isinstance(value, set) else value))
    if rows.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {rows.shape}; flatten it")
    if rows.dtype == bool:
        if rows.size != size:
            raise ValueError(f"{name} is a mask of {rows.size} entries, but there are {size} rows")
        return np.flatnonzero(rows)
    if rows.size and rows.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers or be a Boolean mask, got dtype {rows.dtype}")
    outside = rows[(rows < 0) | (rows >= size)]
    if outside.size:
        raise ValueError(
            f"{name} contains {outside[0]}, but rows are numbered from 0 to {size - 1}"
        )
    if distinct:
        values, counts = np.unique(rows, return_counts=True)
        if (counts > 1).any():
            raise ValueError(f"{name} lists row {values[counts > 1][0]} twice; list each row once")
    return rows.astype(np.int64)


def require_choice(value: object, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def require_type(value: object, name: str, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be a wdeim.{kind.__name__}, got {type(value).__name__}; "
            f"make one with {source}"
        )


class Unsuitable(ValueError):
    """A basis, a hyper-reduction or a method does not suit the model. Another choice might."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside the package."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
