"""The three W-DEIM variants of Drmač and Saibaba."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from .._backend.arrays import filled, is_traced, lift, like, namespace, place, small, to_host
from .._backend.autodiff import constant
from .._backend.entrance import entrance
from .._backend.libraries import library_of
from .._backend.linalg import adjoint, real
from .._backend.rows import scale_rows, take_rows, times
from .._backend.types import Array, ArrayLike, Indices, MatrixLike, present
from .._checks import as_count, as_indices, as_number, require_choice
from .._kernels.rank_revealing import in_safe_range
from .._kernels.tall_qr import orthogonalize
from .._pod.basis import Basis, as_basis, basis_form
from .._selection.constraints import Constraints
from .._selection.groups import GroupsLike
from .._selection.select import Selector, choose_rows
from .._weights.factors import Functionals
from .._weights.forms import InnerProduct
from .._weights.snapshot_input import zeroed
from .fitted import fitted_rows
from .interpolant import Interpolant, Variant, root_of_largest_eigenvalue

DeimSelector: TypeAlias = Literal[Selector, "fitted"]
VARIANTS, DEIM_SELECTORS = get_args(Variant), get_args(DeimSelector)


@entrance
def deim(
    basis: Basis | MatrixLike,
    *,
    variant: Variant = "scaled",
    selector: DeimSelector = "srrqr",
    snapshots: MatrixLike | None = None,
    points: int | None = None,
    eta: float = 1.05,
    include: Indices | None = None,
    exclude: Indices | None = None,
    costs: ArrayLike | None = None,
    groups: GroupsLike | None = None,
    indices: Indices | None = None,
    max_support: int | None = None,
    support_penalty: float = 0.0,
    threshold: float = 0.0,
) -> Interpolant:
    """The W-DEIM projector onto a basis.

    With more points than modes it fits by least squares. With fewer, it takes the interpolant of
    least W-norm. Rows of weight zero are never chosen. Under JAX transformations the indices count
    as constants, and gradients reach the basis.

    Args:
        basis: A `Basis`, or bare modes (m, r) for the Euclidean product.
        variant: "scaled" (Algorithm 3) and "pointwise" (Algorithm 2) match entries of f, and need
            no factor of W; "scaled" is indifferent to the units of the rows. "generalized" matches
            entries of Lᴴf, where W = LLᴴ, and reads every entry of f that these depend on.
        selector: The `method` of `select`; or "fitted", which starts from "srrqr" and exchanges
            points to minimize the W-norm error of interpolating `snapshots`. It needs concrete
            values, and at least as many rows as modes.
        snapshots: For "fitted": (m, n), or whatever else `pod` takes. They should be many more than
            the modes; those that the basis was made from will do.
        points: As in `select`.
        eta: As in `select`.
        include: As in `select`.
        exclude: As in `select`.
        costs: As in `select`.
        groups: As in `select`. `points` then counts groups, and `indices` lists all their rows.
        indices: Rows that you have chosen already; no selection is made.
        max_support: Generalized only: never choose a functional that reads more entries than this.
        support_penalty: Generalized only: multiply each row's cost by the number of entries that
            its functional reads, to this power.
        threshold: Generalized only: drop the entries of L with |Lᵢⱼ| ≤ threshold·√Wᵢᵢ. The result's
            `threshold_error` bounds the added error.

    Examples:
        >>> x = np.linspace(0, 1, 101)[:, None]
        >>> basis = wdeim.pod(np.exp(-x * np.linspace(1, 5, 20)), np.full(101, 0.01), rank=6)
        >>> interp = wdeim.deim(basis)
        >>> f = np.exp(-2.5 * x)
        >>> bool(abs(interp.reconstruct(f[interp.support]) - f).max() < 1e-6)
        True
    """
    require_choice(variant, "variant", VARIANTS)
    require_choice(selector, "selector", DEIM_SELECTORS)
    if (selector == "fitted") != (snapshots is not None):
        raise ValueError("selector='fitted' and snapshots= go together; pass both, or neither")
    basis = as_basis(basis)
    modes, form = lift(basis.modes), basis_form(basis)
    size = modes.shape[0]
    threshold = as_number(threshold, "threshold", 0, 1)
    penalty = as_number(support_penalty, "support_penalty", 0)
    sparsified = max_support is not None or penalty > 0
    if (sparsified or threshold) and variant != "generalized":
        raise ValueError(
            "max_support, support_penalty and threshold act on the functionals of "
            f"variant='generalized'; variant={variant!r} reads one entry per point already"
        )
    if indices is not None:
        if sparsified or any(
            x is not None for x in (points, include, exclude, costs, groups, snapshots)
        ):
            raise ValueError(
                "indices fixes every point, so options that steer the selection cannot go with "
                "it; to have more points chosen, pass yours as include="
            )
        if not is_traced(indices):
            include = as_indices(indices, "indices", size, distinct=True)
            points = as_count(include.size, "the number of indices")
    constraints = Constraints.checked(size, include, exclude, costs, groups)
    constraints = constraints if indices is None else constraints._replace(options=("indices",))
    constraints = without_weightless_rows(constraints, form, modes, basis.absent)
    factored = variant == "generalized" and not form.is_diagonal
    if factored and sparsified:
        constraints = _with_support_limits(
            constraints, form, modes, max_support, penalty, threshold
        )
    scales = None if factored or variant == "pointwise" else form.scales(modes)

    def measure(fields: Array, overwrite: bool = False) -> Array:
        if factored:
            return form.factor().adjoint_times(fields)
        return scale_rows(fields, scales, overwrite=overwrite)

    weighted = measure(modes)
    orthonormal = factored or basis.weight is None or (form.is_diagonal and variant != "pointwise")
    q = constant(weighted) if orthonormal else _orthonormal_in_order(constant(weighted))
    rows: Any = indices
    if indices is not None and not is_traced(indices) and is_traced(q):
        rows = include
    elif not is_traced(indices):
        rows = choose_rows(
            q, "srrqr" if selector == "fitted" else selector, points, eta, constraints
        )
    if snapshots is not None:
        rows = fitted_rows(basis, snapshots, measure, weighted, rows, constraints)
    sampled = small(take_rows(q, rows))
    xp = namespace(sampled)
    selection_norm = 1 / xp.linalg.svd(sampled, compute_uv=False)[-1]
    solver = pseudoinverse(small(take_rows(weighted, rows)))
    support, added_error = rows, xp.zeros(())
    if factored:
        support, values = form.factor().functionals(rows)
        if basis.absent is not None and not is_traced(support):
            present = ~to_host(take_rows(basis.absent, support))
            support, values = support[present], values[:, present]
        if threshold:
            kept, dropped = _thresholded(Functionals(support, values), form, modes, threshold)
            support, values = kept
            added_error = selection_norm * root_of_largest_eigenvalue(
                form.dual_gram(dropped, modes)
            )
        solver = solver @ values
    elif scales is not None:
        solver = solver * small(take_rows(scales, rows))
    # Rows that are known stay so under jit, for some nonlinear terms need them.
    with library_of(modes).at_once():
        rows, support = place(rows, modes), place(support, modes)
    return Interpolant(
        basis,
        rows,
        support,
        like(xp.asarray(added_error, dtype=float), modes),
        like(solver, modes),
        like(xp.asarray(selection_norm), modes),
        variant,
    )


def pseudoinverse(matrix: Array) -> Array:
    """Of a small matrix of full rank. No singular value is cut, and QR has a safe derivative."""
    xp = namespace(matrix)
    if matrix.shape[0] < matrix.shape[1]:
        return adjoint(pseudoinverse(adjoint(matrix)))
    if matrix.shape[0] == matrix.shape[1]:
        return xp.linalg.inv(matrix)
    q, r = xp.linalg.qr(matrix)
    return xp.linalg.solve(r, adjoint(q))


def _orthonormal_in_order(modes: Array) -> Array:
    """Q of a thin QR. The order of the columns matters to greedy DEIM."""
    tall, mixing, r = orthogonalize(in_safe_range(modes, "modes"))
    return times(tall, mixing @ namespace(r).linalg.qr(r)[0])


def without_weightless_rows(
    constraints: Constraints, form: InnerProduct, modes: Array, absent: Array | None
) -> Constraints:
    scales = constant(form.rough_scales(modes))
    if absent is not None and is_traced(absent, scales):
        scales = zeroed(filled(form.size, 1.0, real(modes)) if scales is None else scales, absent)
    elif absent is not None:
        rows = np.flatnonzero(to_host(absent))
        constraints = constraints.without(rows, form.size, "is absent from the snapshots")
    if scales is None:
        return constraints
    if is_traced(scales):
        allowed = 1.0 if constraints.priorities is None else constraints.priorities
        return constraints._replace(priorities=namespace(scales).where(scales > 0, allowed, 0.0))
    xp = namespace(scales)
    rows = to_host(xp.nonzero(scales == 0)[0])
    return constraints.without(rows, form.size, "has weight zero")


def _with_support_limits(
    constraints: Constraints,
    form: InnerProduct,
    modes: Array,
    max_support: int | None,
    penalty: float,
    threshold: float,
) -> Constraints:
    sizes = np.maximum(form.factor().support_sizes(threshold * to_host(form.scales(modes))), 1)
    priorities = (sizes / sizes.min()) ** -penalty
    if constraints.priorities is not None:
        priorities *= to_host(constraints.priorities)
    limit = form.size if max_support is None else as_count(max_support, "max_support")
    too_wide = np.flatnonzero(sizes > limit)
    if too_wide.size > form.size - modes.shape[1]:
        raise ValueError(
            f"only {form.size - too_wide.size} functionals read at most max_support={limit} "
            f"entries, too few; raise it to {np.sort(sizes)[modes.shape[1] - 1]} or more"
        )
    reason = "its functional reads more than max_support entries"
    options = (*constraints.options, "limit on the support")
    return constraints._replace(priorities=priorities, options=options).without(
        too_wide, form.size, reason
    )


def _thresholded(
    functionals: Functionals, form: InnerProduct, modes: Array, threshold: float
) -> tuple[Functionals, Functionals]:
    """The entries that are kept, and those that are dropped."""
    support, values = map(to_host, functionals)
    kept = abs(values) > threshold * to_host(take_rows(present(form.scales(modes)), support))
    if not kept.any(axis=1).all():
        raise ValueError(f"threshold={threshold} drops every entry of a functional; lower it")
    used = kept.any(axis=0)
    return Functionals(support[used], (values * kept)[:, used]), Functionals(
        support, values * ~kept
    )
