"""The W-DEIM projector D f = mean + modes · solver · (f − mean)[support]."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np

from .._backend.arrays import common, known, like, namespace, place, precision, small
from .._backend.entrance import entrance
from .._backend.linalg import hermitian_part
from .._backend.records import Movable, Record, static
from .._backend.rows import take_rows
from .._backend.types import Array, ArrayLike, MatrixLike
from .._checks import as_vectors, require_finite
from .._pod.basis import Basis, as_fields, basis_form
from .._weights.factors import Functionals
from .._weights.snapshot_input import zeroed
from .._weights.weight import column_norms, columnwise, form_of
from .refitting import checked_missing, refit

Variant: TypeAlias = Literal["scaled", "pointwise", "generalized"]


class ErrorSplit(Record):
    """The W-norm error of an interpolant, one value per vector: total² = best² + interpolation².

    Attributes:
        best: ‖f − Pf‖, where P is the orthogonal projector. More modes lower it.
        interpolation: ‖Pf − Df‖. More or better points lower it.
        total: ‖f − Df‖.
        amplification: The paper's κ′ = total/best, at most the error constant if there are at
            least as many points as modes. It is 1 where best is 0.

    Examples:
        >>> split = wdeim.deim(np.array([0.8, 0.6])).split_error([0.0, 1.0])
        >>> [round(float(e), 2) for e in (split.best, split.interpolation, split.amplification)]
        [0.8, 0.6, 1.25]
    """

    best: Array
    interpolation: Array
    total: Array
    amplification: Array


class Interpolant(Movable):
    """Rebuilds a field from a few of its entries. `deim` and `eim` return one.

    Attributes:
        basis: The `Basis` that fields are rebuilt in.
        indices: (s,), the chosen rows, in the order of selection.
        support: The entries of a field that are read. These are `indices`, except in the
            generalized variant with a weight that is not diagonal.
        variant: "generalized", "pointwise" or "scaled".
        threshold_error: A bound on what `threshold` adds to ‖f − Df‖_W / ‖f‖_W; 0 without one.

    Examples:
        >>> x = np.linspace(0, 1, 9)
        >>> interp = wdeim.deim(wdeim.pod(np.stack([x, x**2], axis=1)))
        >>> f = 3 * x - x**2
        >>> np.allclose(interp.reconstruct(f[interp.support]), f)
        True
    """

    basis: Basis
    indices: Array
    support: Array
    threshold_error: Array
    _solver: Array  # (r, len(support))
    _selection_norm: Array  # ‖(SᵀQ)⁺‖₂ for the orthonormal Q that the rows were chosen from
    variant: Variant = static()

    @entrance
    def coefficients(self, samples: ArrayLike, *, missing: ArrayLike | None = None) -> Array:
        """Coefficients (r,) or (..., r, n) from samples f[support], (p,) or (..., p, n).

        For `missing`, see `reconstruct`.

        Examples:
            >>> wdeim.deim(np.array([0.8, 0.6])).coefficients([4.0])
            array([5.])
        """
        name, size, gaps = "samples (f[support])", self.support.shape[0], missing is not None
        samples = as_vectors(samples, name, size, self._solver, finite=False, gaps=gaps)
        if missing is None:
            require_finite(samples, name, remedy="repair such entries, or mark them with missing=")
        solver, mean, samples = common(self._solver, sampled_mean(self), samples)
        if mean is not None:
            samples = samples - (mean if samples.ndim == 1 else mean[:, None])
        if missing is None:
            return solver @ samples
        mask = checked_missing(missing, samples)
        xp = namespace(mask)
        samples = xp.where(mask, 0.0, place(samples, mask))
        require_finite(samples, f"{name}, where it is not marked as missing,")
        columns = xp.reshape(xp.moveaxis(mask, max(mask.ndim - 2, 0), 0), (size, -1))
        modes = take_rows(self.basis.modes, self.support)
        return columnwise(lambda x: refit(modes, self._weighting(), x, columns), samples)

    def _weighting(self) -> Array:
        """What the variant makes of the samples before it matches them; a vector is a diagonal."""
        form = basis_form(self.basis)
        if self.variant == "generalized" and not form.is_diagonal:
            return self._solver
        scales = None if self.variant == "pointwise" else form.scales(self.basis.modes)
        return (
            np.ones(self.support.shape, precision(self._solver))
            if scales is None
            else take_rows(scales, self.support)
        )

    def reconstruct(self, samples: ArrayLike, *, missing: ArrayLike | None = None) -> Array:
        """Fields (m,) or (..., m, n) from samples f[support], (p,) or (..., p, n).

        Args:
            samples: The measured values.
            missing: A mask of the samples' shape, or (p,) for all columns. These samples may hold
                anything, and each column is fitted to its others. If those are fewer than the
                modes, the fit of least W-norm is taken, which is poor; so choose spare points.

        Examples:
            >>> wdeim.deim(np.array([0.8, 0.6])).reconstruct([4.0])
            array([4., 3.])
            >>> both = wdeim.deim(np.array([0.8, 0.6]), points=2)
            >>> both.reconstruct([np.nan, 3.0], missing=[True, False]).round(12)
            array([4., 3.])
        """
        return self.basis.expand(self.coefficients(samples, missing=missing))

    @entrance
    def project(self, f: MatrixLike) -> Array:
        """D f, for f of shape (m,) or (..., m, n). Only f[support] is read.

        Examples:
            >>> wdeim.deim(np.array([0.8, 0.6])).project([4.0, np.nan])
            array([4., 3.])
        """
        return self.reconstruct(sample(f, self.support, self.basis))

    @entrance
    def error_constant(self) -> Array:
        """The exact ‖D‖_W, so that ‖f − Df‖_W ≤ ‖D‖_W · ‖f − Pf‖_W if points ≥ modes.

        The pointwise variants solve with W once per mode, which needs a definite weight.

        Examples:
            >>> float(wdeim.deim(np.array([0.8, 0.6])).error_constant())
            1.25
        """
        if self.variant == "generalized" and not known(self.threshold_error > 0):
            return self._selection_norm
        products = basis_form(self.basis).dual_gram(functionals_of(self), self.basis.modes)
        return like(root_of_largest_eigenvalue(products), self._solver)

    @entrance
    def error_bound(self) -> Array:
        """The paper's bound on ‖D‖_W: η₁, η₂ or η₃ of its Example 4, by variant.

        These are ‖(SᵀQ)⁺‖₂ times 1, √κ₂(W) and √κ₂(Δ⁻¹WΔ⁻¹), plus `threshold_error`. Above
        2,000 rows, the condition number is a Lanczos estimate good to about four digits.

        Examples:
            >>> basis = wdeim.pod(np.array([0.8, 0.6]), [1.0, 100.0])
            >>> float(wdeim.deim(basis, variant="pointwise").error_bound().round(6))
            12.5
        """
        if self.variant == "generalized":
            return self._selection_norm + self.threshold_error
        equilibrated = self.variant == "scaled"
        condition = basis_form(self.basis).condition(self.basis.modes, equilibrated=equilibrated)
        root = namespace(condition).asarray(condition) ** 0.5
        return self._selection_norm * like(root, self._solver)

    @entrance
    def split_error(self, f: MatrixLike) -> ErrorSplit:
        """Split the error for f, (m,) or (..., m, n), into its two orthogonal parts.

        Examples:
            >>> float(wdeim.deim(np.array([0.8, 0.6])).split_error([0.0, 1.0]).total)
            1.0
        """
        basis = self.basis
        f = zeroed(common(as_fields(f, "f", basis), self._solver)[0], basis.absent)
        require_finite(f, "f")
        optimal = basis.coefficients(f)
        best = column_norms(basis_form(basis), zeroed(f - basis.expand(optimal), basis.absent))
        excess = optimal - self.coefficients(sample(f, self.support, basis))
        interpolation = column_norms(form_of(None, basis.rank), excess)
        xp = namespace(best)
        total = xp.hypot(best, interpolation)
        ratio = xp.where(best > 0, total / xp.where(best > 0, best, 1.0), 1.0)
        return ErrorSplit(best, interpolation, total, ratio)

    def __repr__(self) -> str:
        return (
            f"Interpolant(variant={self.variant!r}, size={self.basis.modes.shape[0]}, "
            f"rank={self.basis.rank}, points={self.indices.shape[0]}, "
            f"support={self.support.shape[0]})"
        )


def functionals_of(interpolant: Interpolant) -> Functionals:
    """The map from a field to its coefficients."""
    return Functionals(small(interpolant.support), small(interpolant._solver))


def misfit_of(interpolant: Interpolant) -> Array | None:
    """The map from samples to what their fit misses of them, in the units of the coefficients.
    It is None without spare points, or if these are not entries of the field."""
    solver, weights = small(interpolant._solver), small(interpolant._weighting())
    (rank, count), xp = solver.shape, namespace(solver, weights)
    if count <= rank or weights.ndim > 1:
        return None
    fit = small(take_rows(interpolant.basis.modes, interpolant.support)) @ solver
    gain = xp.linalg.norm(solver / weights) / rank**0.5
    return gain * weights[:, None] * (xp.eye(count, dtype=fit.dtype) - fit)


def sampled_mean(interpolant: Interpolant) -> Array | None:
    mean = interpolant.basis.mean
    return None if mean is None else take_rows(mean, interpolant.support)


def sample(f: MatrixLike, support: Array, basis: Basis) -> Array:
    """f[support] for user data of shape (m,) or (..., m, n)."""
    f = as_fields(f, "f", basis, lazy=True)
    return columnwise(lambda columns: take_rows(columns, support), f)


def root_of_largest_eigenvalue(products: Array) -> Array:
    xp = namespace(products)
    return xp.sqrt(xp.linalg.eigvalsh(hermitian_part(products))[-1])
