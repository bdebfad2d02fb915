"""Plots. Each takes Matplotlib axes, or makes new ones, and returns them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ._backend.arrays import to_host
from ._backend.entrance import entrance
from ._backend.libraries.standard import optional_import
from ._backend.types import ArrayLike, Indices, MatrixLike
from ._checks import as_indices, as_matrix, require_type, unmasked
from ._interpolation.deim import deim
from ._interpolation.interpolant import Interpolant
from ._pod.basis import Basis, basis_form
from ._surrogate.surrogate import Surrogate, report_of
from ._weights.snapshot_input import as_snapshots, zeroed
from ._weights.weight import column_norms

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection

__all__ = ["error_constants", "errors", "points", "singular_values", "trials"]


def __dir__() -> list[str]:
    return __all__


def singular_values(basis: Basis, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """σᵢ/σ₁ against i, on a logarithmic scale.

    Examples:
        >>> wdeim.plot.singular_values(wdeim.pod(np.diag([4.0, 1.0]))).lines[0].get_ydata()
        array([1.  , 0.25])
    """
    require_type(basis, "basis", Basis, "wdeim.pod")
    if basis.singular_values is None:
        raise ValueError("a basis of given modes has no singular values; use one from wdeim.pod")
    values = to_host(basis.singular_values)
    curves = {label: values / values.max()}
    return _against_rank(ax, range(1, basis.rank + 1), curves, "mode $i$", r"$\sigma_i/\sigma_1$")


@entrance
def points(
    chosen: Interpolant | Indices, coordinates: ArrayLike, *, ax: Axes | None = None
) -> Axes:
    """The chosen points over all nodes, coloured by the order of selection.

    Args:
        chosen: An `Interpolant`, or indices (s,).
        coordinates: (m,), (m, 2) or (m, 3). Three dimensions need 3-D axes, if you pass any.
        ax: Where to draw.

    Examples:
        >>> ax = wdeim.plot.points([2, 0], [[0, 0], [1, 0], [1, 1]])
        >>> ax.collections[-1].get_offsets().tolist()
        [[1.0, 1.0], [0.0, 0.0]]
    """
    nodes = to_host(as_matrix(coordinates, "coordinates"))
    size = chosen.basis.modes.shape[0] if isinstance(chosen, Interpolant) else len(nodes)
    if len(nodes) != size or nodes.shape[1] > 3:
        raise ValueError(
            f"coordinates has shape {nodes.shape}; give 1 to 3 for each of the {size} rows"
        )
    rows = as_indices(chosen.indices if isinstance(chosen, Interpolant) else chosen, "chosen", size)
    order = np.arange(1, rows.size + 1)
    ax = ax or _new_axes(projection="3d" if nodes.shape[1] == 3 else None)
    if nodes.shape[1] == 1:
        ax.scatter(nodes[rows, 0], order, c=order, zorder=2)
        ax.set(xlabel="$x$", ylabel="order of selection")
        ax.update_datalim([(nodes.min(), 1), (nodes.max(), 1)])
        ax.autoscale_view()
        return ax
    scatter: Callable[..., PathCollection] = ax.scatter
    scatter(*nodes.T, s=2, color="0.85", linewidths=0, rasterized=True)
    marks = scatter(*nodes[rows].T, c=order, edgecolors="black", linewidths=0.4, zorder=2)
    ax.figure.colorbar(marks, ax=ax, label="order of selection")
    ax.set(xlabel="$x$", ylabel="$y$", aspect="equal")
    return ax


@entrance
def errors(
    basis: Basis,
    snapshots: MatrixLike,
    *,
    ranks: Iterable[int] | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """The largest relative W-norm error of interpolation and of projection, against the rank.

    Args:
        basis: Its leading modes are used for each rank.
        snapshots: (m, n), the fields to approximate; unseen ones tell the most.
        ranks: By default up to 12 from 1 to the rank of the basis.
        ax: Where to draw.
        options: For `wdeim.deim`. The selector "fitted" is fitted to these snapshots.

    Examples:
        >>> snapshots = np.vander(np.linspace(0, 1, 30), 5)
        >>> len(wdeim.plot.errors(wdeim.pod(snapshots, rank=4), snapshots).lines)
        2
    """
    require_type(basis, "basis", Basis, "wdeim.pod")
    snapshots = zeroed(unmasked(as_snapshots(snapshots)), basis.absent)
    options |= {"snapshots": snapshots} if options.get("selector") == "fitted" else {}
    splits = {i.basis.rank: i.split_error(snapshots) for i in _interpolants(basis, ranks, options)}
    norms = to_host(column_norms(basis_form(basis), snapshots))
    norms = np.where(norms > 0, norms, np.inf)
    curves = {
        "interpolation": [(to_host(split.total) / norms).max() for split in splits.values()],
        "best approximation": [(to_host(split.best) / norms).max() for split in splits.values()],
    }
    return _against_rank(ax, splits, curves, "rank", "largest relative error")


def error_constants(
    basis: Basis, *, ranks: Iterable[int] | None = None, ax: Axes | None = None, **options: Any
) -> Axes:
    """The exact error constant and the paper's bound, against the rank; see `errors`.

    Examples:
        >>> basis = wdeim.pod(np.vander(np.linspace(0, 1, 30), 5))
        >>> wdeim.plot.error_constants(basis, ranks=[2, 4]).lines[0].get_xdata().tolist()
        [2, 4]
    """
    found = {
        i.basis.rank: (to_host(i.error_constant()), to_host(i.error_bound()))
        for i in _interpolants(basis, ranks, options)
    }
    exact, bound = zip(*found.values(), strict=True)
    return _against_rank(ax, found, {"exact": exact, "bound": bound}, "rank", "error constant")


def trials(fitted: Surrogate, *, ax: Axes | None = None) -> Axes:
    """The validation error against the cost, for each model that `surrogate` tried and solved.

    The cost is the count of numbers in the reduced model, times its steps.

    Examples:
        >>> model = wdeim.Model(linear=-np.eye(2), source=(lambda mu: mu[0], [1.0, 2.0]))
        >>> fitted = wdeim.surrogate(model, [[1.0, 2.0], [2.0, 4.0]], [1.0, 2.0])
        >>> wdeim.plot.trials(fitted).get_xlabel()
        'cost of a solve'
    """
    require_type(fitted, "fitted", Surrogate, "wdeim.surrogate")
    report, ax = report_of(fitted), ax or _new_axes()
    solved = [x for x in report.trials if x[2] < np.inf]
    for kind in dict.fromkeys(x[0] for x in solved):
        ax.plot(*np.transpose([x[1:] for x in solved if x[0] == kind]), "o", label=kind)
    ax.plot(*report.trials[-1][1:], "k*", markersize=14, label="chosen")
    ax.axhline(report.tol, color="0.4", linestyle="--", label="tol")
    ax.set(xlabel="cost of a solve", ylabel="largest relative error", xscale="log", yscale="log")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _interpolants(basis: Basis, ranks: Iterable[int] | None, options: Any) -> Iterator[Interpolant]:
    require_type(basis, "basis", Basis, "wdeim.pod")
    if ranks is None:
        ranks = np.unique(np.linspace(1, basis.rank, 12).round().astype(int))
    return (deim(basis.truncate(rank), **options) for rank in ranks)


def _against_rank(
    ax: Axes | None, ranks: Iterable[int], curves: Mapping[Any, ArrayLike], x: str, y: str
) -> Axes:
    ax = ax or _new_axes()
    for label, values in curves.items():
        ax.semilogy(np.array(list(ranks)), np.array(values), marker=".", label=label)
    ax.set(xlabel=x, ylabel=y)
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    if any(curves):
        ax.legend()
    return ax


def _new_axes(projection: str | None = None) -> Axes:
    figure = optional_import("matplotlib.pyplot", "plots").figure(layout="constrained")
    return figure.add_subplot(projection=projection)
