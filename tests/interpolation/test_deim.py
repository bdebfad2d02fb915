"""Section 4 of the paper against dense formulas."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import (
    assert_close,
    definite,
    dense,
    gaussian,
    graded_mass,
    operator_norm,
    root,
    with_spectrum,
)

import wdeim
from wdeim._examples.square import Square, corner_peaks

VARIANTS = ["generalized", "pointwise", "scaled"]
M, R = 60, 6


def dense_projector(variant, modes, weight, rows):
    """Definitions 4.5 and 4.9, and Algorithm 3."""
    weight = dense(weight, len(modes))
    sampler = {
        "generalized": root(weight, len(modes)),
        "pointwise": np.eye(len(modes)),
        "scaled": np.diag(np.sqrt(weight.diagonal().real)),
    }[variant][rows]
    return modes @ np.linalg.pinv(sampler @ modes) @ sampler


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("points", [4, R, 11])
@pytest.mark.parametrize("complex_", [False, True])
def test_projector_and_constant(on, rng, variant, points, complex_):
    weight = definite(rng, M, 30, complex_)
    basis = wdeim.pod(on(gaussian(rng, M, 20, complex_=complex_)), on(weight), rank=R)
    interp = wdeim.deim(basis, variant=variant, points=points)
    expected = dense_projector(variant, on.host(basis.modes), weight, on.host(interp.indices))
    tolerance = 1000 * on.eps
    assert_close(on.host(interp.project(on(np.eye(M)))), expected, tolerance)
    assert_close(expected @ expected, expected, tolerance)
    constant = on.host(interp.error_constant())
    assert constant == pytest.approx(operator_norm(expected, weight), rel=tolerance)
    assert constant <= on.host(interp.error_bound()) * (1 + tolerance)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("condition", [1.0, 1e6, 1e12])
@pytest.mark.parametrize("kind", ["rotated", "graded", "sparse", "diagonal"])
def test_theorems(rng, variant, condition, kind):
    scales = rng.permutation(np.geomspace(1, condition**0.5, M))
    weight = {
        "rotated": definite(rng, M, condition * 1.001),
        "graded": definite(rng, M, 5) * np.outer(scales, scales),
        "sparse": scipy.sparse.csr_array(graded_mass(rng, M) * np.outer(scales, scales)),
        "diagonal": scales**2,
    }[kind]
    basis = wdeim.pod(gaussian(rng, M, 20), weight, rank=R)
    interp = wdeim.deim(basis, variant=variant)
    modes, rows, matrix, upper = basis.modes, interp.indices, dense(weight, M), root(weight, M)
    projector = interp.project(np.eye(M))
    # A rotated W determines its small eigenvalues only to eps·κ, for the oracle as for us.
    slack = 1e-9 + (1e-15 * condition if kind == "rotated" else 0)
    assert_close(upper @ projector @ modes, upper @ modes, 1e-8)
    constant = interp.error_constant()
    assert constant == pytest.approx(operator_norm(projector, weight), rel=slack)

    f = gaussian(rng, M, 50)
    best = np.linalg.norm(upper @ (f - modes @ modes.T @ matrix @ f), axis=0)
    assert (np.linalg.norm(upper @ (f - projector @ f), axis=0) <= constant * best).all()

    delta = np.sqrt(matrix.diagonal())[:, None]
    if variant == "generalized":
        kappa, eta = 1, constant
    else:
        scaling = delta if variant == "scaled" else np.ones((M, 1))
        balanced = upper / scaling.T
        kappa = (np.linalg.norm(balanced, 2) * np.linalg.norm(np.linalg.inv(balanced), 2)) ** 2
        eta = kappa**0.5 * np.linalg.norm(np.linalg.inv(np.linalg.qr(scaling * modes)[0][rows]), 2)
        assert_close((delta * projector @ f)[rows], (delta * f)[rows], 1e-9)
    assert interp.error_bound() == pytest.approx(eta, rel=slack + 1e-7)
    assert constant <= eta * (1 + slack) <= np.sqrt((1 + 1.05**2 * R * (M - R)) * kappa)
    if variant == "generalized" and kind != "sparse":
        assert constant == pytest.approx(
            np.linalg.norm(np.linalg.inv((upper @ modes)[rows]), 2), rel=slack
        )
        assert_close((upper @ projector @ f)[rows], (upper @ f)[rows], 1e-9)


def test_the_condition_number_of_a_large_weight():
    square = Square(50)
    interp = wdeim.deim(wdeim.pod(corner_peaks(50, 5), square.mass, rank=5), variant="pointwise")
    line = scipy.linalg.eigvalsh_tridiagonal([2] + [4] * 48 + [2], np.ones(49))
    q = np.linalg.qr(interp.basis.modes)[0]
    expected = line[-1] / line[0] * np.linalg.norm(np.linalg.inv(q[interp.indices]), 2)
    assert interp.error_bound() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("points", [4, R, 11])
@pytest.mark.parametrize("selector", ["srrqr", "qdeim", "deim"])
def test_the_scaled_variant_ignores_units(rng, points, selector):
    weight, snapshots, f = definite(rng, M, 30), gaussian(rng, M, 20), gaussian(rng, M, 3)
    units = 10.0 ** rng.uniform(-6, 6, (M, 1))
    first, second = (
        wdeim.deim(
            wdeim.pod(d * snapshots, weight / (d * d.T), rank=R), points=points, selector=selector
        )
        for d in (np.ones((M, 1)), units)
    )
    assert np.array_equal(first.indices, second.indices)
    assert_close(second.project(units * f) / units, first.project(f), 1e-11)
    assert second.error_constant() == pytest.approx(first.error_constant(), rel=1e-10)
    assert second.error_bound() == pytest.approx(first.error_bound(), rel=1e-10)


@pytest.mark.parametrize("variant", VARIANTS)
def test_batches_read_only_the_support(on, rng, variant):
    weight = graded_mass(rng, M)
    basis = wdeim.pod(on(gaussian(rng, M, 20)), weight, rank=R, center=True)
    interp = wdeim.deim(basis, variant=variant)
    support = on.host(interp.support)
    assert len(support) <= 3 * R if variant == "generalized" else len(support) == R
    a = gaussian(rng, 2, R, 5)
    fields = on.host(basis.mean)[:, None] + on.host(basis.modes) @ a
    assert_close(on.host(interp.coefficients(on(fields[:, support]))), a, 1000 * on.eps)
    assert_close(
        on.host(interp.reconstruct(on(fields[0, support, 0]))), fields[0, :, 0], 1000 * on.eps
    )
    holed = np.full_like(fields, np.nan)
    holed[:, support] = fields[:, support]
    assert_close(on.host(interp.project(on(holed))), fields, 1000 * on.eps)
    with pytest.raises(ValueError, match="transpose would fit"):
        interp.reconstruct(on(fields[0, support].T))


@pytest.mark.parametrize("variant", VARIANTS)
def test_indices_that_the_user_has(on, rng, variant):
    weight, rows = definite(rng, M, 30), [9, 3, 50, 21, 4, 33, 17]
    basis = wdeim.pod(on(gaussian(rng, M, 20)), on(weight), rank=R)
    interp = wdeim.deim(basis, variant=variant, indices=rows)
    assert on.host(interp.indices).tolist() == rows
    expected = dense_projector(variant, on.host(basis.modes), weight, rows)
    assert_close(on.host(interp.project(on(np.eye(M)))), expected, 1e4 * on.eps)
    with pytest.raises(ValueError, match="include="):
        wdeim.deim(basis, indices=rows, points=9)


def test_given_indices_must_be_usable():
    with pytest.raises(ValueError, match="independent rows"):
        wdeim.deim(np.eye(5, 2), indices=[0, 4])
    with pytest.raises(ValueError, match="weight zero"):
        wdeim.deim(wdeim.pod(np.ones(3), [0.0, 1.0, 1.0]), indices=[0])


def test_sparse_selection_shrinks_the_support(on):
    square = Square(20)
    basis = wdeim.pod(on(corner_peaks(20, 6)), square.weight("H1"), rank=R)
    plain = wdeim.deim(basis, variant="generalized")
    for options, largest in (({"max_support": 9}, 9 * R), ({"support_penalty": 1.0}, 12 * R)):
        interp = wdeim.deim(basis, variant="generalized", **options)
        assert interp.support.shape[0] <= min(largest, plain.support.shape[0] - 1)
        projector = on.host(interp.project(on(np.eye(400))))
        exact = operator_norm(projector, square.weight("H1"))
        assert on.host(interp.error_constant()) == pytest.approx(exact, rel=on.tol(1e-9, 1e-3))
    with pytest.raises(ValueError, match="raise it to"):
        wdeim.deim(basis, variant="generalized", max_support=1)
    with pytest.raises(ValueError, match="variant='generalized'"):
        wdeim.deim(basis, max_support=9)


def test_a_thresholded_factor_keeps_the_papers_bound(on, rng):
    weight = scipy.linalg.toeplitz(1 / (1 + np.arange(M)) ** 3)
    basis = wdeim.pod(on(gaussian(rng, M, 20)), on(weight), rank=R)
    exact = wdeim.deim(basis, variant="generalized")
    sparse = wdeim.deim(basis, variant="generalized", threshold=0.01)
    assert sparse.support.shape[0] <= 4 * R < exact.support.shape[0]
    first, second = (on.host(interp.project(on(np.eye(M)))) for interp in (exact, sparse))
    lower, rows = root(weight, M).T, on.host(sparse.indices)
    dropped = np.linalg.solve(lower, lower * (abs(lower) <= 0.01))[:, rows]
    bound = on.host(exact.error_constant()) * np.linalg.norm(dropped, 2)
    assert on.host(sparse.threshold_error) == pytest.approx(bound, rel=1e4 * on.eps)
    assert 0 < operator_norm(first - second, weight) <= bound
    assert on.host(sparse.error_constant()) == pytest.approx(
        operator_norm(second, weight), rel=1e4 * on.eps
    )


def textbook_eim(snapshots, steps):
    rows, columns = [], []
    for _ in range(steps):
        chosen = snapshots[:, columns]
        errors = snapshots - chosen @ np.linalg.solve(chosen[rows], snapshots[rows])
        row, column = np.unravel_index(abs(errors).argmax(), errors.shape)
        rows, columns = [*rows, row], [*columns, column]
    return rows, columns


def test_greedy_eim(on, rng):
    snapshots = with_spectrum(rng, M, 20, 0.6 ** np.arange(20), complex_=True)
    rows, columns = textbook_eim(snapshots, 10)
    interp = wdeim.eim(on(snapshots), graded_mass(rng, M), rank=10)
    assert on.host(interp.indices).tolist() == rows
    assert_close(
        on.host(interp.project(on(snapshots[:, columns]))), snapshots[:, columns], 1000 * on.eps
    )
    loose = wdeim.eim(on(snapshots), rtol=1e-2)
    assert_close(on.host(loose.project(on(snapshots))), snapshots, 1e-2)
    assert loose.basis.rank < 14
    steered = on.host(wdeim.eim(on(snapshots), rank=5, points=8, include=[1], exclude=rows).indices)
    assert steered[0] == 1 and len(set(steered) - set(rows)) == 8
    with pytest.warns(UserWarning, match="numerical rank 2"):
        wdeim.eim(on(with_spectrum(rng, M, 20, [1, 1])), rank=5)
