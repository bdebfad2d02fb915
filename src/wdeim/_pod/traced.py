"""POD of traced JAX arrays: the SVD route in fixed shapes, with its own derivative."""

from __future__ import annotations

from typing import Any

from .._backend.arrays import like, namespace, small
from .._backend.autodiff import jvp, with_derivative
from .._backend.linalg import adjoint, adjoint_times, real
from .._backend.rows import rows_of, times
from .._backend.types import Array, present
from .._weights.forms import InnerProduct
from .._weights.weighted_qr import polish
from .direct import right_singular_pairs
from .ritz import ritz
from .snapshots import survey


def traced_svd(
    data: Array, form: InnerProduct, rank: int, center: bool
) -> tuple[Array | None, ...]:
    """Modes, singular values, right vectors, discarded share of the energy, and the mean.

    Past the numerical rank, values and modes are zero. JAX's derivative of an SVD divides by the
    gaps between all singular values; this one needs only those that involve a kept value.
    """

    def triplets(data: Array, form: InnerProduct) -> tuple[Array, ...]:
        snapshots = survey(rows_of(data), form, center)[0]
        spectrum, all_right = right_singular_pairs(snapshots)
        svd = ritz(snapshots, small(all_right[:, :rank]), 0.0, "svd").svd
        genuine = svd.values > snapshots.noise(svd.values[0])
        modes = polish(times(present(svd.tall), svd.mixing * genuine), form)
        right = all_right[:, :rank] @ like(svd.right, data)
        factor = 1.0 if snapshots.factor is None else snapshots.factor
        values, spectrum = (like(x / factor, data) for x in (svd.values * genuine, spectrum))
        missing = rank - values.shape[0]
        if missing:
            xp = namespace(data)
            modes, right = (xp.pad(x, ((0, 0), (0, missing))) for x in (modes, right))
            values = xp.pad(values, (0, missing))
        return modes, values, right, _discarded(spectrum, rank), spectrum, all_right

    def derivative(primals: Any, tangents: Any) -> Any:
        *results, spectrum, all_right = triplets(*primals)
        return tuple(results), _tangents(primals, tangents, results, spectrum, all_right, center)

    results = with_derivative(lambda *args: triplets(*args)[:4], derivative)(data, form)
    return (*results, namespace(data).mean(data, axis=1) if center else None)


def _discarded(spectrum: Array, rank: int) -> Array:
    energies = (spectrum / spectrum[0]) ** 2
    return energies[rank:].sum() / energies.sum()


def _tangents(
    primals: Any, tangents: Any, results: Any, spectrum: Array, all_right: Array, center: bool
) -> tuple[Array, ...]:
    """First-order perturbation of the eigenpairs (σ², v) of A = FᴴWF, and of u = Fv/σ."""
    modes, values, right, discarded = results
    xp = namespace(modes)
    unit = spectrum[0]
    values, spectrum = values / unit, spectrum / unit

    def products(data: Array, form: InnerProduct) -> tuple[Array, ...]:
        f = (data - xp.mean(data, axis=1, keepdims=True) if center else data) / unit
        projected = f @ right
        total = xp.sum(real(xp.conj(f) * form.apply(f)))
        return f, projected, adjoint_times(f, form.apply(projected)), total

    (f, _, _, total), (_, d_projected, d_products, d_total) = jvp(products, primals, tangents)
    inverse = xp.where(values > 0, 1 / xp.where(values > 0, values, 1), 0)
    couplings = adjoint(all_right) @ d_products
    gaps = values**2 - spectrum[:, None] ** 2
    separated = xp.abs(values - spectrum[:, None]) > 64 * xp.finfo(values.dtype).eps
    separated &= xp.arange(spectrum.shape[0])[:, None] != xp.arange(values.shape[0])
    d_right = all_right @ (couplings * xp.where(separated, 1 / xp.where(separated, gaps, 1), 0))
    # A wide or rank-deficient F has further right vectors, all with σ = 0.
    if all_right.shape[1] < all_right.shape[0]:
        d_right += (d_products - all_right @ couplings) * inverse**2
    # Within a cluster any rotation is as good as none; only orthonormality has to be kept.
    stretch = all_right @ (couplings * ~separated) * inverse**2 / 2
    d_modes = (d_projected + f @ (d_right - stretch)) * inverse
    d_squares = real(xp.sum(xp.conj(right) * d_products, axis=0))
    d_discarded = (d_total * (1 - discarded) - d_squares.sum()) / total
    return d_modes, d_squares * inverse * unit / 2, d_right, d_discarded
