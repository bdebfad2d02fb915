"""QR and SVD of a tall matrix in the W-inner product, with W only multiplied."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backend.arrays import (
    doubled,
    eps,
    is_traced,
    known,
    lift,
    namespace,
    precision,
    small,
    with_precision,
)
from .._backend.libraries import library_of
from .._backend.linalg import adjoint
from .._backend.rows import rows_of, times
from .._backend.types import Array
from .._checks import warn
from .._kernels.tall_qr import ImplicitQR, orthogonalize
from .forms import InnerProduct
from .spectrum import VERY_STIFF
from .validation import single_precision_warning


class ImplicitSVD(NamedTuple):
    """y = (tall @ mixing) diag(values) rightᴴ, with W-orthonormal tall @ mixing."""

    tall: Array | None
    mixing: Array
    values: Array
    right: Array


def weighted_qr(y: Array, form: InnerProduct, *, overwrite: bool = False) -> ImplicitQR:
    """Orthonormalize in the diagonal of W first, so that κ(y) and κ(W) never multiply."""
    if _takes_double(y, form):
        with library_of(y).allowing_double():
            tall, mixing, r = weighted_qr(doubled(y), form, overwrite=True)
            q = with_precision(times(tall, mixing, overwrite=True), precision(y))
        r = with_precision(r, precision(y))
        return ImplicitQR(q, np.diag(np.any(mixing, axis=0)).astype(r.dtype), r)
    tall, mixing, r = orthogonalize(y, form.rough_scales(y), overwrite=overwrite)
    if form.is_diagonal:
        return ImplicitQR(tall, mixing, r)
    roots, vectors = form.root_of_gram(rows_of(tall), mixing)
    inverse = (roots > 0) / namespace(roots).where(roots > 0, roots, 1)
    return ImplicitQR(tall, mixing @ (vectors * inverse), roots[:, None] * (adjoint(vectors) @ r))


def weighted_svd(y: Array, form: InnerProduct, *, overwrite: bool = False) -> ImplicitSVD:
    tall, mixing, r = weighted_qr(y, form, overwrite=overwrite)
    left, values, right = namespace(r).linalg.svd(r)
    return ImplicitSVD(tall, mixing @ left, values, adjoint(right))


def polish(u: Array, form: InnerProduct) -> Array:
    """Make nearly W-orthonormal columns so to rounding, in place where that is possible.

    The correction is triangular: leading columns keep their span. Zero columns stay zero.
    """
    if _takes_double(u, form):
        with library_of(u).allowing_double():
            return with_precision(polish(doubled(u), form), precision(u))
    for _ in range(2 if is_traced(u) else 4):
        products = small(form.gram(rows_of(u)))
        xp = namespace(products)
        identity = xp.eye(u.shape[1], dtype=products.dtype)
        error = products - identity * (xp.diagonal(products) != 0)
        size = xp.max(xp.abs(error))
        # The products themselves are no better than a random walk of their rounding errors.
        if known(size <= max(32, u.shape[0] ** 0.5 / 4) * eps(u)):
            break
        if known(size > 0.1):
            raise ValueError(
                "weight vanishes, to working precision, on a combination of these vectors; "
                "lower the rank, work in double precision, or add a mass matrix to the weight"
            )
        u = times(u, identity - xp.triu(error) + identity * error / 2, overwrite=True)
        # The correction converges quadratically.
        if known(size**2 <= eps(u)):
            break
    return u


def _takes_double(x: Array, form: InnerProduct) -> bool:
    """JAX cannot take a gradient in double precision unless that is on for the whole program."""
    if not (form.needs_double(x) and is_traced(lift(x))):
        return form.needs_double(x)
    if not form.softest(x, thorough=True) > VERY_STIFF:
        warn(
            single_precision_warning("under a JAX transformation, double precision is not at hand")
        )
    return False
