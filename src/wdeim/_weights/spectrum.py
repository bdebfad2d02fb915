"""The extreme eigenvalues of a weight, from its products."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg

from .._backend.types import HostArray

# Mass matrices stay above this once they are equilibrated. Below it, products in single precision
# lose more than two of their seven digits on smooth vectors; below the second, more than four.
STIFF, VERY_STIFF = 1e-2, 1e-4
# Conjugate gradients reach down to about one over the square of their steps.
_STEPS, _THOROUGH_STEPS = 30, 300


def least_eigenvalue(
    apply: Callable[[HostArray], HostArray], diagonal: HostArray, thorough: bool
) -> float:
    """An estimate from above for Δ⁻¹WΔ⁻¹, by one inexact step of inverse iteration."""
    roots = np.sqrt(np.where(diagonal > 0, diagonal, np.inf), dtype=np.float64)
    size, random = roots.size, np.random.default_rng(0).normal(size=roots.size)
    # Constants are the softest vectors of most weights.
    start = np.where(diagonal > 0, random + np.sqrt(diagonal / diagonal.mean()), 0)

    def equilibrated(x: HostArray) -> HostArray:
        return apply(x / roots) / roots

    matrix = scipy.sparse.linalg.LinearOperator(
        (size, size), equilibrated, dtype=equilibrated(start).dtype
    )
    with np.errstate(all="ignore"):
        x = scipy.sparse.linalg.cg(matrix, start, maxiter=_THOROUGH_STEPS if thorough else _STEPS)[
            0
        ]
        return float(np.vdot(x, equilibrated(x)).real / np.vdot(x, x).real)


def largest_eigenvalue(apply: Callable[[HostArray], HostArray], size: int) -> float:
    if size <= 64:
        return float(np.linalg.eigvalsh(apply(np.eye(size)))[-1])
    start = apply(np.random.default_rng(0).normal(size=(size, 1)))[:, 0]
    start = start.astype(np.promote_types(start.dtype, np.float64))
    matrix = scipy.sparse.linalg.LinearOperator(
        (size, size), lambda x: apply(x.reshape(-1, 1)), dtype=start.dtype
    )
    # Mesh matrices have clustered extreme eigenvalues, which Lanczos resolves slowly.
    tolerance = 1e-8 if size <= 2000 else 1e-4
    values = scipy.sparse.linalg.eigsh(matrix, 1, v0=start, ncv=40, tol=tolerance)[0]
    return float(values[0])
