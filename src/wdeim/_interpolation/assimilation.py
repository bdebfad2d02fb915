"""State estimation from general measurements: GEIM and PBDW."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend.arrays import (
    eps,
    host_sparse,
    is_sparse,
    known,
    lift,
    like,
    namespace,
    place,
    small,
    to_host,
)
from .._backend.entrance import entrance
from .._backend.linalg import abs2, adjoint
from .._backend.rows import take_rows
from .._backend.sparse import SparseMatrix
from .._backend.types import Array, ArrayLike, Indices, MatrixLike
from .._checks import (
    as_array,
    as_matrix,
    as_number,
    as_vectors,
    require_choice,
    require_finite,
    require_finite_entries,
)
from .._pod.basis import Basis, as_basis, basis_form
from .._selection.constraints import Constraints
from .._selection.groups import GroupsLike
from .._selection.select import SELECTORS, Selector, choose_rows
from .._weights.factors import Functionals
from .deim import pseudoinverse
from .estimator import Estimator, measured_modes, square_root


@entrance
def geim(
    basis: Basis | MatrixLike,
    functionals: MatrixLike | None = None,
    *,
    representers: MatrixLike | None = None,
    selector: Selector = "deim",
    points: int | None = None,
    include: Indices | None = None,
    exclude: Indices | None = None,
    costs: ArrayLike | None = None,
    groups: GroupsLike | None = None,
) -> Estimator:
    """Generalized empirical interpolation (Maday and Mula), with functionals from a dictionary.

    For the choice, each functional φ is divided by ‖φ/√diag(W)‖₂, so that its units do not matter.
    With more points than modes, the measurements are fitted by least squares as they are.

    Args:
        basis: A `Basis`, or bare modes (m, r).
        functionals: (q, m), dense or sparse; each row is a measurement that could be made.
        representers: In place of `functionals`, the general selection operator S (m, s) of the
            paper's Definition 4.3. The functionals are then SᴴW, and by default all are used.
        selector: The `method` of `select`; "deim" is the greedy choice of GEIM.
        points: How many functionals to choose; by default r.
        include: As in `select`, for the rows of the dictionary.
        exclude: Likewise.
        costs: Likewise.
        groups: Likewise.

    Examples:
        >>> x = np.linspace(0, 1, 12)
        >>> averages = np.kron(np.eye(4), np.full(3, 1 / 3))
        >>> estimator = wdeim.geim(np.stack([x**0, x], axis=1), averages)
        >>> np.allclose(estimator.reconstruct(averages[estimator.indices] @ (2 - x)), 2 - x)
        True
    """
    require_choice(selector, "selector", SELECTORS)
    basis = as_basis(basis)
    modes, form = lift(basis.modes), basis_form(basis)
    if (functionals is None) == (representers is None):
        raise ValueError("give either functionals, as rows, or representers, as columns")
    if representers is not None:
        dense = host_sparse(representers).toarray() if is_sparse(representers) else representers
        columns = as_vectors(as_matrix(dense, "representers"), "representers", form.size, modes)
        functionals = adjoint(form.apply(like(columns, modes)))
        points = columns.shape[1] if points is None else points
    dictionary = _as_functionals(functionals, basis)
    constraints = Constraints.checked(dictionary.shape[0], include, exclude, costs, groups)
    seen = _normalized_measurements(dictionary, modes, form.rough_scales(modes))
    indices = choose_rows(seen, selector, points, 1.05, constraints)
    chosen = Functionals.from_rows(
        dictionary[to_host(indices)] if is_sparse(dictionary) else take_rows(dictionary, indices)
    )
    return _estimator(basis, indices, chosen, pseudoinverse(measured_modes(chosen, basis)))


@entrance
def pbdw(
    basis: Basis | MatrixLike, functionals: MatrixLike, *, regularization: float = 0.0
) -> Estimator:
    """The parametrized-background data-weak estimate (Maday, Patera, Penn and Yano).

    The estimate is u = z + η, with z in the basis and an update η that minimizes
    regularization·‖η‖²_W + ‖Φu − y‖₂². Without regularization, it is the smallest update that makes
    u match the measurements y. To choose good functionals, use the indices of `geim`.

    Args:
        basis: The background space: a `Basis`, or bare modes (m, r).
        functionals: Φ, (s, m) with s ≥ r, dense or sparse. All rows are used.
        regularization: At least 0. Larger values trust the basis more, and noisy data less.

    Examples:
        >>> estimator = wdeim.pbdw(np.ones(3), np.eye(2, 3))
        >>> estimator.reconstruct([1.0, 3.0]).round(12)
        array([1., 3., 2.])
    """
    regularization = as_number(regularization, "regularization", 0)
    basis = as_basis(basis)
    chosen = Functionals.from_rows(_as_functionals(functionals, basis))
    seen = measured_modes(chosen, basis)
    count = seen.shape[0]
    representers = basis_form(basis).representers(chosen, basis.modes)
    products = chosen.values @ small(take_rows(representers, chosen.support))
    xp = namespace(products, seen)
    root = square_root(products + regularization * xp.eye(count, dtype=products.dtype))
    lengths = xp.linalg.norm(root, axis=1, keepdims=True)
    spread = xp.linalg.svd(root / xp.where(lengths > 0, lengths, 1), compute_uv=False)
    if known(spread[-1] <= 4 * eps(root) ** 0.5):
        raise ValueError(
            "functionals has linearly dependent rows; drop the redundant ones, "
            "or pass a positive regularization"
        )
    whitener = xp.linalg.inv(root)
    cosines = xp.linalg.svd(whitener @ seen, compute_uv=False)
    if count < basis.rank or known(cosines[-1] <= 32 * eps(seen) * cosines[0]):
        raise ValueError(
            f"the {count} functionals cannot tell the {basis.rank} modes apart (the inf-sup "
            "constant is 0); add measurements, or use fewer modes"
        )
    background = pseudoinverse(whitener @ seen) @ whitener
    update = adjoint(whitener) @ (whitener - whitener @ seen @ background)
    return _estimator(basis, np.arange(count), chosen, background, representers, update)


def _estimator(
    basis: Basis,
    indices: Array,
    chosen: Functionals,
    background: Array,
    representers: Array | None = None,
    update: Array | None = None,
) -> Estimator:
    modes = lift(basis.modes)
    return Estimator(
        basis,
        place(indices, modes),
        place(chosen.support, modes),
        like(chosen.values, modes),
        like(background, modes),
        like(representers, modes),
        like(update, modes),
    )


def _as_functionals(functionals: Any, basis: Basis) -> Any:
    if is_sparse(functionals):
        functionals = host_sparse(functionals)
        require_finite_entries(functionals, "functionals")
    else:
        functionals = as_array(functionals, "functionals")
        require_finite(functionals, "functionals")
    shape, size = tuple(functionals.shape), basis.modes.shape[0]
    if len(shape) != 2 or shape[1] != size or not shape[0]:
        hint = "its transpose would fit" if shape[:1] == (size,) else "check the argument"
        raise ValueError(f"functionals has shape {shape}, but must be (count, {size}); {hint}")
    return functionals


def _normalized_measurements(dictionary: Any, modes: Array, scales: Array | None) -> Array:
    """What every functional of the dictionary, scaled to unit size, makes of the modes."""
    xp = namespace(modes)
    weights = like(np.ones(modes.shape[0]), modes) if scales is None else scales
    weights = xp.where(weights > 0, xp.max(weights) / xp.where(weights > 0, weights, 1.0), 0.0) ** 2
    matrix: SparseMatrix | Array
    squares: SparseMatrix | Array
    if is_sparse(dictionary):
        matrix, squares = SparseMatrix(dictionary), SparseMatrix(abs(dictionary).power(2))
    else:
        matrix = like(dictionary, modes)
        squares = abs2(matrix)
    sizes = xp.sqrt(squares @ weights[:, None])
    return (matrix @ modes) / xp.where(sizes > 0, sizes, 1.0)
