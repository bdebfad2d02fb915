"""A W-orthonormal basis, and the maps between vectors and their coefficients."""

from __future__ import annotations

import dataclasses
import math
import numbers
import operator
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._backend.arrays import common, eps, filled, known, like, namespace, place, to_host
from .._backend.autodiff import constant
from .._backend.entrance import entrance
from .._backend.linalg import adjoint_times
from .._backend.records import Movable, assemble, static
from .._backend.rows import inner, rows_of, take_rows, times
from .._backend.types import Array, ArrayLike, HostArray, MatrixLike, UsuallyArray
from .._checks import as_count, as_matrix, as_vectors, require_finite
from .._kernels.scaling import largest_entry, safe_factor
from .._weights.fields import per_field
from .._weights.forms import InnerProduct
from .._weights.snapshot_input import without, zeroed
from .._weights.weight import Weight, WeightLike, columnwise, form_of, weight_for
from .._weights.weighted_qr import polish, weighted_qr


class Basis(Movable):
    """The space mean + span(modes), with W-orthonormal modes. `pod` returns one.

    Call the class to use modes that you already have. If they are not W-orthonormal to rounding,
    they are orthonormalized in order, so the first j modes keep their span.

    Args:
        modes: (m, r), of full column rank.
        weight: As in `pod`.
        mean: (m,), the origin of the coefficients.

    Attributes:
        modes: (m, r), in physical units; modesᴴ W modes = I.
        weight: A `Weight`, or None for the Euclidean product.
        mean: (m,), or None if not centred.
        singular_values: (r,), decreasing, or so within each field. None for given modes.
        right_vectors: (n, r), so that snapshots ≈ mean + modes diag(σ) right_vectorsᴴ. None for
            given modes and for `IncrementalPOD`.
        discarded_energy: The share of Σσ² that the modes leave out, between 0 and 1. Its square
            root is the relative error of the projected snapshots. None for given modes.
        method: How the modes were found: "svd", "gram", "randomized", "incremental", "fields" or
            "given".
        absent: (m,), true for the rows that the snapshots lacked; None if there were none. Modes
            and mean are zero there. Such rows are ignored in fields that are passed in, are NaN in
            those that come out, and are never chosen as points.

    Examples:
        >>> basis = wdeim.Basis([[2.0, 1.0], [0.0, 1.0], [0.0, 0.0]])
        >>> basis.project([1.0, 2.0, 3.0]).round(12)
        array([1., 2., 0.])
    """

    modes: Array
    weight: Weight | None
    mean: UsuallyArray
    singular_values: UsuallyArray
    right_vectors: UsuallyArray
    discarded_energy: UsuallyArray
    method: str = static()
    absent: UsuallyArray = None
    _field_ranks: tuple[tuple[Hashable, int], ...] | None = static(default=None)

    @entrance
    def __init__(
        self, modes: MatrixLike, weight: WeightLike | None = None, *, mean: ArrayLike | None = None
    ) -> None:
        modes = rows_of(as_matrix(modes, "modes", lazy=True)).whole()
        weight = weight_for(weight, modes, "modes")
        require_finite(modes, "modes")
        if mean is not None:
            mean = like(as_vectors(mean, "mean", modes.shape[0], modes) * 1, modes)
            if mean.ndim != 1:
                raise ValueError(f"mean has shape {mean.shape}, but must be ({modes.shape[0]},)")
        modes = _orthonormalized(modes, form_of(weight, modes.shape[0]))
        unknown = dict.fromkeys(("singular_values", "right_vectors", "discarded_energy"))
        self._fill(modes=modes, weight=weight, mean=mean, method="given", **unknown)

    @property
    def rank(self) -> int:
        """The number of modes, r.

        Examples:
            >>> wdeim.pod(np.ones((5, 3))).rank
            1
        """
        return self.modes.shape[1]

    @property
    def field_ranks(self) -> dict[Any, int] | None:
        """After `pod(fields=)`, the number of modes of each field, in the order of the columns.

        Examples:
            >>> wdeim.pod(np.eye(5, 4), fields={"u": 3, "p": 2}, rank={"u": 2}).field_ranks
            {'u': 2, 'p': 1}
        """
        return None if self._field_ranks is None else dict(self._field_ranks)

    @entrance
    def coefficients(self, x: MatrixLike) -> Array:
        """modesᴴ W (x − mean): (m,) gives (r,), and (..., m, n) gives (..., r, n).

        Examples:
            >>> wdeim.Basis(np.eye(3, 2)).coefficients([4.0, 5.0, 6.0])
            array([4., 5.])
        """
        x, form = as_fields(x, "x", self, lazy=True), basis_form(self)
        if not rows_of(x).passes_are_cheap:
            duals = form.apply(self.modes)
            with np.errstate(invalid="ignore"):
                result = columnwise(
                    lambda f: without(rows_of(f), self.absent).fold(
                        _centred_products, duals, self.mean
                    ),
                    x,
                )
            # NaN and Inf show in the result, which saves a pass over the data.
            if not np.isfinite(result).all():
                require_finite(x if self.absent is None else without(rows_of(x), self.absent), "x")
            return result
        x = zeroed(x, self.absent)
        require_finite(x, "x")
        modes, mean, x = common(self.modes, self.mean, x)

        def products(f: Array) -> Array:
            f = f if mean is None else f - mean[:, None]
            if f.shape[1] < self.rank:
                return inner(modes, form.apply(f))
            return inner(form.apply(modes), f)

        return columnwise(products, x)

    @entrance
    def expand(self, coefficients: ArrayLike) -> Array:
        """mean + modes @ coefficients: (r,) gives (m,), and (..., r, n) gives (..., m, n).

        NaN coefficients, which mark the failed members of a solve, give NaN columns. Absent rows
        are NaN too.

        Examples:
            >>> wdeim.Basis(np.eye(3, 2)).expand([4.0, 5.0])
            array([4., 5., 0.])
        """
        a = as_vectors(coefficients, "coefficients", self.rank, self.modes, finite=False)
        modes, mean, a = common(self.modes, self.mean, a)
        x = modes @ a
        if self.absent is not None:
            origin = filled(1, 0.0, a) if mean is None else mean
            mean = namespace(a).where(place(self.absent, a), math.nan, origin)
        if mean is not None:
            mean = mean if a.ndim == 1 else mean[:, None]
            if namespace(x).result_type(x.dtype, mean.dtype) != x.dtype:
                return x + mean
            x += mean
        return x

    def project(self, x: MatrixLike) -> Array:
        """The best approximation of each column of x, (m,) or (..., m, n), in the W-norm.

        Examples:
            >>> wdeim.Basis(np.eye(3, 2)).project([4.0, 5.0, 6.0])
            array([4., 5., 0.])
        """
        return self.expand(self.coefficients(x))

    @entrance
    def truncate(self, rank: int | Sequence[int] | Mapping[Any, int]) -> Basis:
        """The basis of the first `rank` modes.

        A basis of several fields takes a list or a dict, with a rank for each. Given one number, it
        keeps that many modes in all: those that are largest beside the first of their own field.

        Examples:
            >>> wdeim.pod(np.diag([3.0, 2.0, 1.0])).truncate(2).singular_values
            array([3., 2.])
        """
        kept, counts = self._leading(rank)
        choice = np.eye(self.rank)[:, kept]
        modes = self.modes[:, : kept.size] * 1 if counts is None else times(self.modes, choice)
        changes: dict[str, object] = {"modes": modes, "_field_ranks": counts}
        if self.right_vectors is not None:
            changes["right_vectors"] = take_rows(self.right_vectors.T, kept).T
        if self.singular_values is not None:
            xp = namespace(self.singular_values)
            energies = (self.singular_values / xp.max(self.singular_values)) ** 2
            dropped = xp.sum(energies * like(1 - choice.sum(axis=1), energies)) / xp.sum(energies)
            changes["singular_values"] = take_rows(self.singular_values, kept)
            changes["discarded_energy"] = self.discarded_energy * (1 - dropped) + dropped
        return self._replace(**changes)

    def _leading(self, rank: Any) -> tuple[HostArray, tuple[tuple[Hashable, int], ...] | None]:
        """The columns that `truncate` keeps, and how many of them each field has."""
        if self._field_ranks is None:
            return np.arange(_at_most(rank, self.rank, "the basis")), None
        names, sizes = zip(*self._field_ranks, strict=True)
        starts, owners = np.cumsum([0, *sizes[:-1]]), np.repeat(np.arange(len(sizes)), sizes)
        if isinstance(rank, numbers.Integral):
            values = to_host(self.singular_values)
            order = np.argsort(-values / values[starts[owners]], kind="stable")
            counts = np.bincount(
                owners[order[: _at_most(rank, self.rank, "the basis")]], minlength=len(sizes)
            )
        else:
            wanted = zip(names, sizes, per_field(rank, "rank", names), strict=True)
            counts = np.array(
                [n if r is None else _at_most(r, n, f"field {name!r}") for name, n, r in wanted]
            )
        kept = np.flatnonzero(np.arange(self.rank) - starts[owners] < counts[owners])
        return kept, tuple((name, n) for name, n in zip(names, counts.tolist(), strict=True) if n)

    def __repr__(self) -> str:
        return (
            f"Basis(size={self.modes.shape[0]}, rank={self.rank}, weight={self.weight}, "
            f"centred={self.mean is not None}, method={self.method!r})"
        )


def new_basis(modes: Array, method: str, **known: object) -> Basis:
    """From modes that are W-orthonormal already. What is not given is None."""
    fields = dict.fromkeys(field.name for field in dataclasses.fields(Basis))
    return assemble(Basis, **fields | known | {"modes": modes, "method": method})


def as_fields(x: MatrixLike, name: str, basis: Basis, *, lazy: bool = False) -> Array:
    """User data (m,) or (..., m, n), whose values are yet to be checked."""
    size, gaps = basis.modes.shape[0], basis.absent is not None
    return as_vectors(x, name, size, basis.modes, lazy=lazy, finite=False, gaps=gaps)


def _at_most(rank: object, size: int, owner: str) -> int:
    count = as_count(rank, "rank")
    if count > size:
        raise ValueError(f"rank is {count}, but {owner} has {size} modes; use at most that")
    return count


def basis_form(basis: Basis) -> InnerProduct:
    return form_of(basis.weight, basis.modes.shape[0])


def as_basis(basis: Basis | MatrixLike) -> Basis:
    """A basis as it is; bare modes as a Euclidean one."""
    return basis if isinstance(basis, Basis) else Basis(basis)


def _centred_products(block: Array, dual: Array, mean: Array) -> Array:
    return adjoint_times(dual, block if mean is None else block - mean[:, None])


def _orthonormalized(modes: Array, form: InnerProduct) -> Array:
    """A W-orthonormal copy with the same nested spans."""
    factor = safe_factor(largest_entry(constant(modes), constant(form).rough_scales(modes)))
    modes = rows_of(modes).map(operator.mul, shared=(1.0 if factor is None else factor,))
    _, _, r = weighted_qr(constant(modes), constant(form))
    xp = namespace(r)
    lengths = xp.linalg.norm(r, axis=0)
    values = xp.linalg.svd(r / xp.where(lengths > 0, lengths, 1), compute_uv=False)
    found = xp.sum(values > 32 * eps(modes) * values[0])
    if known(found < modes.shape[1]):
        raise ValueError(
            f"modes has {modes.shape[1]} columns but rank {found}; "
            "drop the dependent ones, or let wdeim.pod(modes, weight) find a basis of their span"
        )
    triangle = xp.linalg.qr(r, mode="r")
    triangle = triangle * xp.conj(xp.sign(xp.diagonal(triangle)))[:, None]
    if not known(xp.max(xp.abs(triangle - xp.eye(r.shape[1]))) < 1e-3):
        modes = times(modes, xp.linalg.inv(triangle), overwrite=True)
    return polish(modes, form)
