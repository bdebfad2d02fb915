"""The map from measurements to an estimated field."""

from __future__ import annotations

from .._backend.arrays import common, eps, like, namespace, small
from .._backend.entrance import entrance
from .._backend.linalg import adjoint, hermitian_part, real
from .._backend.records import Movable
from .._backend.rows import take_rows
from .._backend.types import Array, ArrayLike, MatrixLike
from .._checks import as_vectors, require_finite
from .._pod.basis import Basis, basis_form
from .._weights.factors import Functionals
from .interpolant import root_of_largest_eigenvalue, sample


class Estimator(Movable):
    """Estimates a field from s linear measurements. `geim` and `pbdw` return one.

    Attributes:
        basis: The background space.
        indices: (s,), the rows of `functionals` that are measured.
        support: The entries of a field that the measurements read.

    Examples:
        >>> estimator = wdeim.geim(np.array([1.0, 2.0, 2.0]), [[0.5, 0.5, 0.0]])
        >>> estimator.reconstruct([3.0])
        array([2., 4., 4.])
    """

    basis: Basis
    indices: Array
    support: Array
    _functionals: Array  # (s, len(support))
    _background: Array  # (r, s), from measurements to coefficients
    _representers: Array | None  # (m, s), or None without an update
    _update: Array | None  # (s, s), from measurements to the weights of the representers

    @entrance
    def measure(self, f: MatrixLike) -> Array:
        """The measurements (s,) or (..., s, n) of fields (m,) or (..., m, n).

        Examples:
            >>> wdeim.geim(np.ones(3), [[0.5, 0.5, 0.0]]).measure([1.0, 3.0, 9.0])
            array([2.])
        """
        functionals, samples = common(self._functionals, sample(f, self.support, self.basis))
        require_finite(samples, "f[support]")
        return functionals @ samples

    @entrance
    def coefficients(self, measurements: ArrayLike) -> Array:
        """The background coefficients (r,) or (..., r, n) for measurements (s,) or (..., s, n).

        Examples:
            >>> wdeim.geim(np.array([1.0, 0.0]), [[2.0, 1.0]]).coefficients([6.0])
            array([3.])
        """
        background, misfit = common(self._background, self._centred(measurements))
        return background @ misfit

    @entrance
    def reconstruct(self, measurements: ArrayLike) -> Array:
        """The estimate (m,) or (..., m, n) for measurements (s,) or (..., s, n).

        Examples:
            >>> wdeim.pbdw(np.array([1.0, 0.0, 0.0]), np.eye(2, 3)).reconstruct([4.0, 5.0])
            array([4., 5., 0.])
        """
        estimate = self.basis.expand(self.coefficients(measurements))
        if self._update is None:
            return estimate
        representers, update, misfit = common(
            self._representers, self._update, self._centred(measurements)
        )
        return estimate + representers @ (update @ misfit)

    @entrance
    def project(self, f: MatrixLike) -> Array:
        """The estimate from the exact measurements of f, (m,) or (..., m, n).

        Examples:
            >>> wdeim.geim(np.ones(2), [[0.5, 0.5]]).project([1.0, 3.0])
            array([2., 2.])
        """
        return self.reconstruct(self.measure(f))

    @entrance
    def error_constant(self) -> Array:
        """The W-norm of the linear part of `project`; 1/inf_sup() for unregularized PBDW.

        Examples:
            >>> float(wdeim.geim(np.array([0.8, 0.6]), [[1.0, 0.0]]).error_constant())
            1.25
        """
        root, seen = self._geometry()
        maps = small(self._background) @ root
        products = adjoint(maps) @ maps
        if self._update is not None:
            weights = small(self._update) @ root
            cross = adjoint(weights) @ seen @ maps
            products = products + cross + adjoint(cross)
            products = products + adjoint(weights) @ root @ adjoint(root) @ weights
        return like(root_of_largest_eigenvalue(products), self._background)

    @entrance
    def inf_sup(self) -> Array:
        """β, the cosine of the largest angle between the basis and the measurements' representers.

        It is 1 if the measurements see the whole basis, and 0 if they miss a direction of it.

        Examples:
            >>> float(wdeim.pbdw(np.array([0.8, 0.6]), [[1.0, 0.0]]).inf_sup())
            0.8
        """
        root, seen = self._geometry()
        xp = namespace(root)
        lengths = xp.linalg.norm(root, axis=1, keepdims=True)
        lengths = xp.where(lengths > 0, lengths, 1)
        cosines = xp.linalg.svd(xp.linalg.pinv(root / lengths) @ (seen / lengths), compute_uv=False)
        return like(xp.asarray(cosines[-1] * (seen.shape[0] >= seen.shape[1])), self._background)

    def _geometry(self) -> tuple[Array, Array]:
        """A square root of the representers' Gram matrix, and the measurements of the modes."""
        functionals = Functionals(small(self.support), small(self._functionals))
        products = basis_form(self.basis).dual_gram(functionals, self.basis.modes)
        return square_root(products), measured_modes(functionals, self.basis)

    def _centred(self, measurements: ArrayLike) -> Array:
        count = self.indices.shape[0]
        measurements = as_vectors(measurements, "measurements", count, self._background)
        if self.basis.mean is None:
            return measurements
        measurements, mean = common(measurements, self.measure(self.basis.mean))
        return measurements - (mean if measurements.ndim == 1 else mean[:, None])

    def __repr__(self) -> str:
        return (
            f"Estimator({'GEIM' if self._update is None else 'PBDW'}, "
            f"size={self.basis.modes.shape[0]}, rank={self.basis.rank}, "
            f"measurements={self.indices.shape[0]})"
        )


def measured_modes(functionals: Functionals, basis: Basis) -> Array:
    return functionals.values @ small(take_rows(basis.modes, functionals.support))


def square_root(products: Array) -> Array:
    """R with RRᴴ equal to a semidefinite matrix, accurate whatever the scale of each row."""
    xp = namespace(products)
    lengths = xp.sqrt(real(xp.diagonal(products)))
    safe = xp.where(lengths > 0, lengths, 1)
    balanced = products / safe / safe[:, None]
    values, vectors = xp.linalg.eigh(hermitian_part(balanced))
    return lengths[:, None] * vectors * xp.sqrt(values * (values > 8 * eps(values) * values[-1]))
