"""Tables whose rows are the entries of a sparse matrix, as MATLAB and Abaqus write them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import scipy.sparse

from ..._backend.types import HostArray
from ..variables import Request, require_within, sparse_bytes
from .dialect import Dialect

_INDEX_NAME = re.compile(r"(?i)[ij]|rows?|col(umn)?s?|node.*|dof.*")


def as_sparse(table: HostArray, dialect: Dialect, request: Request) -> Any:
    """None for a plain table. Rows are `i j value`, or Abaqus's `node dof node dof value`."""
    options, (count, width) = request.text, table.shape
    kind, is_named = (
        options.triplets,
        request.path.name.lower().removesuffix(".gz").endswith(".mtx"),
    )
    has_names = len(dialect.header) == width and not all(
        map(_INDEX_NAME.fullmatch, dialect.header[:2])
    )
    wants_columns = request.name or options.columns is not None or options.index_column is not None
    if kind == "no" or width not in (3, 5) or (kind is None and (has_names or wants_columns)):
        return None
    if not _are_indices(table[:100]) or not _are_indices(table):
        return None
    indices, values = table[:, :-1].real.astype(np.int64), table[:, -1]
    if width == 5:
        pairs = indices.reshape(-1, 2)
        keys = pairs[:, 0] * (pairs[:, 1].max() + 1) + pairs[:, 1]
        rows, columns = np.unique(keys, return_inverse=True)[1].reshape(-1, 2).T
    else:
        rows, columns = (indices - min(indices.min(), 1)).T
    if kind is None and not is_named and not _may_be_entries(rows, columns, values):
        return None
    is_triangle = (rows != columns).any() and ((rows >= columns).all() or (rows <= columns).all())
    is_abaqus = is_named or width == 5
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    shape = (max(shape),) * 2 if is_abaqus or kind == "symmetric" else shape  # type: ignore[assignment]
    require_within(
        sparse_bytes(shape, 2 * count), request.max_bytes, f"the matrix of shape {shape}"
    )
    matrix = scipy.sparse.csr_array((values, (rows, columns)), shape)
    if kind is None and not is_named:
        is_regular = shape[0] == shape[1] < count and matrix.diagonal().all()
        is_symmetric = is_regular and ((is_abaqus and is_triangle) or not (matrix != matrix.T).nnz)
        if not is_symmetric or (width == 3 and indices.min() < 1):
            raise ValueError(
                f"its {width} columns can be snapshots, or the triplets of a sparse matrix; pass "
                "triplets='no', 'general', or 'symmetric' if one triangle stands for both "
                "(--triplets)"
            )
    if is_triangle and (kind == "symmetric" or (kind is None and is_abaqus)):
        return matrix + matrix.T - scipy.sparse.diags_array(matrix.diagonal())
    return matrix


def _are_indices(table: HostArray) -> bool:
    indices = table[:, :-1].real
    # Abaqus gives its internal nodes negative numbers.
    positive = indices[:, 1::2] >= 1 if table.shape[1] == 5 else indices >= 0
    return bool(
        positive.all() and (indices == np.floor(indices)).all() and abs(indices).max() < 2**31
    )


def _may_be_entries(rows: HostArray, columns: HostArray, values: HostArray) -> bool:
    """Whether no place comes twice, and the rest is unlike a small table of whole numbers."""
    places = (rows * (columns.max() + 1) + columns)[values != 0]
    if len(places) < 3 or len(np.unique(places)) < len(places):
        return False
    diagonal, has_fractions = np.count_nonzero(rows == columns), (values != np.round(values)).any()
    repeats = min(len(np.unique(rows)), len(np.unique(columns))) < len(rows)
    if diagonal == max(rows.max(), columns.max()) + 1:
        return bool(repeats or has_fractions)
    is_sorted = (np.diff(rows) >= 0).all() or (np.diff(columns) >= 0).all()
    return bool(repeats and is_sorted and (has_fractions or diagonal > 1))
