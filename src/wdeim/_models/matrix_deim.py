"""The public `matrix_deim`."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from .._backend.arrays import eps, host_sparse, is_sparse, to_host
from .._backend.sparse import SparseMatrix
from .._backend.types import Array, ArrayLike, HostArray, Sparse
from .._checks import require_finite_entries
from .._interpolation.deim import deim
from .._interpolation.interpolant import functionals_of
from .._pod.pod import pod
from .._system.functions import RowFunction, UserFunction, user_function
from .._system.parameters import Names, Params, first_that_works
from .entries import Entry, MatrixInterpolant
from .mesh import Connectivity
from .snapshots import Trajectories
from .terms import sampled_rows

_CHECKED_SNAPSHOTS = 3


def matrix_deim(
    snapshots: Iterable[Sparse],
    function: RowFunction,
    params: Params | None = None,
    *,
    rank: int | None = None,
    rtol: float | None = None,
    cells: ArrayLike | None = None,
    coefficients: Sequence[ArrayLike] | Array = (),
    times: ArrayLike | None = None,
) -> MatrixInterpolant:
    """An affine form of a sparse matrix A(μ), by DEIM on its stored entries.

    Each entry is measured against the largest ones of its row and column, so a graded mesh or a
    contrast of materials does no harm. The terms are combinations of the snapshots: they are
    symmetric if those are, but their sum is definite only as far as it is accurate. The work is
    done on the host, in a table of the stored entries of all snapshots.

    Args:
        snapshots: n sparse matrices of one shape. Their patterns may differ.
        function: `function(mu, i, j)`, the entry at the integers i and j. Or, with `cells`,
            `function(mu, *coefficients)`, the local matrices (w, w, p) of p elements. With a
            required keyword-only `t`, it depends on time.
        params: Those of the snapshots, (n, d) or a dict. If given, the function is checked on them.
        rank: At most this many terms.
        rtol: As in `pod`.
        cells: (E, w), as in `Elements`.
        coefficients: As in `Elements`.
        times: Those of the snapshots (n,), for the check.

    Examples:
        >>> x, train = np.linspace(0, 1, 500), np.linspace(1, 5, 20)[:, None]
        >>> snapshots = [scipy.sparse.diags_array(np.exp(-mu * x)) for mu in train]
        >>> rates = wdeim.matrix_deim(snapshots, lambda mu, i, j: np.exp(-mu[0] * x[i]), rank=8)
        >>> bool(abs(rates([2.5]).diagonal() - np.exp(-2.5 * x)).max() < 1e-6)
        True
        >>> wdeim.reduce(wdeim.Model(linear=-rates), wdeim.Basis(np.ones(500))).affine.shape
        (8, 1, 1)
    """
    pattern, values = _stored_entries(snapshots)
    mesh = None if cells is None else Connectivity(cells)
    if mesh is None and len(coefficients):
        raise ValueError("coefficients belong to elements; pass cells= too, or leave them out")
    per_element = () if mesh is None else mesh.per_element(coefficients)
    if mesh is not None:
        mesh.require_fit(min(pattern.shape))
    source = user_function(function, "entries" if mesh is None else "elements", len(per_element))
    source.require_fit()
    units = _units(pattern, abs(values).max(axis=1))
    values /= units[:, None]
    interpolant = deim(pod(values, rank=rank, rtol=rtol))
    chosen, solver = functionals_of(interpolant)
    # In this form, each factor is one entry.
    terms = (solver.T / units[chosen, None]) @ interpolant.basis.modes.T * units
    positions = zip(pattern.row[chosen].tolist(), pattern.col[chosen].tolist(), strict=True)
    entries = tuple(_entry(source.renamed("entries"), x, mesh, per_element) for x in positions)
    if params is not None:
        _require_agreement(
            entries, values[chosen] * units[chosen, None], units[chosen], params, times
        )
    matrices = (scipy.sparse.csr_array((x, pattern.coords), pattern.shape) for x in terms)
    return MatrixInterpolant(tuple(map(SparseMatrix, matrices)), entries)


def _stored_entries(snapshots: Iterable[Sparse]) -> tuple[Sparse, HostArray]:
    """The places where any snapshot is not zero, and the values there, (places, n)."""
    listed: list[Sparse] = [snapshots] if is_sparse(snapshots) else list(snapshots)
    if not listed or not all(is_sparse(x) and x.shape == listed[0].shape for x in listed):
        raise ValueError(
            "snapshots must be a list of sparse matrices of one shape; use scipy.sparse.csr_array"
        )
    union: Sparse = 0
    dtype = np.dtype(np.float32)
    for i, matrix in enumerate(map(host_sparse, listed)):
        require_finite_entries(matrix, f"snapshots[{i}]")
        union, dtype = union + (matrix != 0), np.promote_types(dtype, matrix.dtype)
    pattern = union.tocoo()
    if not pattern.nnz:
        raise ValueError("all snapshots are zero; pass the assembled matrices")
    values = np.empty((pattern.nnz, len(listed)), dtype, "F")
    for i, matrix in enumerate(map(host_sparse, listed)):
        values[:, i] = matrix[pattern.row, pattern.col]
    return pattern, values


def _units(pattern: Sparse, sizes: HostArray) -> HostArray:
    """For each entry, the geometric mean of the largest in its row and in its column."""
    largest = [np.zeros(length, sizes.dtype) for length in pattern.shape]
    for table, places in zip(largest, pattern.coords, strict=True):
        np.maximum.at(table, places, sizes)
    return np.sqrt(largest[0][pattern.row]) * np.sqrt(largest[1][pattern.col])


def _entry(
    source: UserFunction,
    position: tuple[int, int],
    mesh: Connectivity | None,
    coefficients: tuple[Array, ...],
) -> Entry:
    if mesh is None:
        return Entry(source, position, (), None)
    in_row, in_column = (mesh.cells == index for index in position)
    elements = np.flatnonzero(in_row.any(axis=1) & in_column.any(axis=1))
    if not elements.size:
        raise ValueError(
            f"the snapshots have an entry at {position}, but no row of cells has both unknowns; "
            "pass the matrices as they were assembled, and name boundary rows in Model(dirichlet=)"
        )
    weights = 1.0 * (in_row[elements].T[:, None] & in_column[elements].T)
    return Entry(
        source, position, tuple(map(to_host, sampled_rows(coefficients, elements))), weights
    )


def _require_agreement(
    entries: Sequence[Entry],
    values: HostArray,
    units: HostArray,
    params: Params,
    times: ArrayLike | None,
) -> None:
    snapshots = Trajectories.checked(values, "snapshots", times)

    def compare(vectors: Array | None, names: Names | None) -> None:
        for t, stored, mu in itertools.islice(snapshots.each(vectors, names), _CHECKED_SNAPSHOTS):
            for entry, expected, unit in zip(entries, to_host(stored), units, strict=True):
                found = to_host(entry.at(t, mu))
                if found.shape or not abs(found - expected) <= eps(values) ** 0.5 * unit:
                    raise ValueError(
                        f"at {entry.position} the function gives {found}, but a snapshot has "
                        f"{expected}; check the sign, the order of params, and boundary rows"
                    )

    first_that_works(compare, snapshots.readings(params))
