"""Test data, and dense formulas that share no code with the package."""

import numpy as np
import scipy.linalg
import scipy.sparse


def gaussian(rng, *shape, complex_=False):
    values = rng.normal(size=shape)
    return values + 1j * rng.normal(size=shape) if complex_ else values


def orthonormal(rng, m, r, complex_=False):
    return np.linalg.qr(gaussian(rng, m, r, complex_=complex_))[0]


def with_spectrum(rng, m, n, values, complex_=False):
    left, right = (orthonormal(rng, size, len(values), complex_) for size in (m, n))
    return (left * values) @ right.conj().T


def definite(rng, m, condition, complex_=False):
    q = orthonormal(rng, m, m, complex_)
    return (q * np.geomspace(1, condition, m)) @ q.conj().T


def tridiagonal(m, diagonal=4.0, beside=1.0):
    return scipy.sparse.diags_array(
        [beside, diagonal, beside], offsets=[-1, 0, 1], shape=(m, m)
    ).tocsr()


def graded_mass(rng, m):
    scales = scipy.sparse.diags_array(rng.uniform(0.3, 3, m))
    return (scales @ tridiagonal(m) @ scales).tocsr()


def dense(weight, m):
    if weight is None:
        return np.eye(m)
    weight = weight.toarray() if scipy.sparse.issparse(weight) else np.asarray(weight)
    return np.diag(weight) if weight.ndim == 1 else weight


def root(weight, m):
    """Lᴴ with W = L Lᴴ."""
    return scipy.linalg.cholesky(dense(weight, m))


def weighted_svd(snapshots, weight):
    upper = root(weight, len(snapshots))
    left, values, _ = scipy.linalg.svd(upper @ snapshots, full_matrices=False)
    return scipy.linalg.solve_triangular(upper, left), values


def operator_norm(matrix, weight):
    upper = root(weight, len(matrix))
    return np.linalg.norm(upper @ matrix @ np.linalg.inv(upper), 2)


def assert_close(actual, desired, tolerance):
    """Equal to a tolerance that is relative to the largest desired entry."""
    actual, desired = np.asarray(actual), np.asarray(desired)
    assert actual.shape == desired.shape
    np.testing.assert_allclose(
        actual, desired, rtol=0, atol=tolerance * abs(desired).max(), equal_nan=False
    )


def assert_contract(found, exact, eps=2.0**-52):
    exact = exact[: len(found)]
    allowed = (1e-6 if eps < 1e-10 else 1e-3) * exact + 100 * eps * exact[0]
    assert (abs(found - exact) <= allowed).all(), abs(found - exact) / allowed


def directional_difference(function, x, direction, step=1e-6):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def textbook_deim(modes):
    rows = []
    for j in range(modes.shape[1]):
        weights = np.linalg.solve(modes[rows, :j], modes[rows, j])
        rows.append(np.argmax(abs(modes[:, j] - modes[:, :j] @ weights)))
    return rows
