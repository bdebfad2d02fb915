"""Data assimilation, the canonical form and the scaling of variables."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import (
    assert_close,
    definite,
    gaussian,
    graded_mass,
    operator_norm,
    orthonormal,
    root,
    textbook_deim,
    tridiagonal,
)

import wdeim

M, R = 60, 6


def local_averages(count):
    return scipy.sparse.csr_array(np.kron(np.eye(count), np.full(M // count, count / M)))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("points", [R, 10])
def test_geim(on, rng, sparse, points):
    weight, dictionary = (
        graded_mass(rng, M),
        local_averages(20).toarray() * rng.uniform(1, 99, (20, 1)),
    )
    basis = wdeim.pod(on(gaussian(rng, M, 20)), weight, rank=R, center=True)
    estimator = wdeim.geim(
        basis, scipy.sparse.csr_array(dictionary) if sparse else on(dictionary), points=points
    )
    modes, mean, rows = (
        on.host(basis.modes),
        on.host(basis.mean)[:, None],
        on.host(estimator.indices),
    )
    sizes = np.linalg.norm(dictionary / np.sqrt(weight.diagonal()), axis=1)[:, None]
    assert rows[:R].tolist() == textbook_deim(dictionary @ modes / sizes)
    projector = modes @ np.linalg.pinv(dictionary[rows] @ modes) @ dictionary[rows]
    f = gaussian(rng, 2, M, 3)
    tolerance = 1e4 * on.eps
    assert_close(on.host(estimator.measure(on(f))), dictionary[rows] @ f, tolerance)
    assert_close(on.host(estimator.project(on(f))), mean + projector @ (f - mean), tolerance)
    assert on.host(estimator.error_constant()) == pytest.approx(
        operator_norm(projector, weight), rel=tolerance
    )


def test_the_general_selection_operator(on, rng):
    weight, selection = definite(rng, M, 30, True), gaussian(rng, M, 9, complex_=True)
    basis = wdeim.pod(on(gaussian(rng, M, 20)), on(weight), rank=R)
    modes, functionals = on.host(basis.modes), selection.conj().T @ weight
    estimator = wdeim.geim(basis, representers=on(selection))
    expected = modes @ np.linalg.pinv(functionals @ modes) @ functionals
    assert_close(on.host(estimator.project(on(np.eye(M)))), expected, 1000 * on.eps)
    assert sorted(on.host(estimator.indices)) == list(range(9))


@pytest.mark.parametrize("regularization", [0.0, 0.05])
@pytest.mark.parametrize("complex_", [False, True])
def test_pbdw_solves_the_saddle_point_system(on, rng, regularization, complex_):
    weight, functionals = graded_mass(rng, M), local_averages(12)
    basis = wdeim.pod(on(gaussian(rng, M, 20, complex_=complex_)), weight, rank=R)
    estimator = wdeim.pbdw(basis, functionals, regularization=regularization)
    modes, phi = on.host(basis.modes), functionals.toarray()
    representers, seen = np.linalg.solve(weight.toarray(), phi.T), phi @ modes
    saddle = np.block(
        [
            [phi @ representers + regularization * np.eye(12), seen],
            [seen.conj().T, np.zeros((R, R))],
        ]
    )
    expected = np.hstack([representers, modes]) @ np.linalg.inv(saddle)[:, :12]
    y, tolerance = gaussian(rng, 2, 12, 3), 1e4 * on.eps
    assert_close(on.host(estimator.reconstruct(on(y))), expected @ y, tolerance)
    upper = root(weight, M)
    beta = np.cos(scipy.linalg.subspace_angles(upper @ modes, upper @ representers).max())
    assert on.host(estimator.inf_sup()) == pytest.approx(beta, rel=tolerance)
    constant = on.host(estimator.error_constant())
    assert constant == pytest.approx(operator_norm(expected @ phi, weight), rel=tolerance)
    if not regularization:
        assert constant == pytest.approx(1 / beta, rel=tolerance)
        assert_close(phi @ on.host(estimator.reconstruct(on(y))), y, tolerance)


def test_measurements_that_cannot_work(rng):
    modes, functionals = orthonormal(rng, M, R), local_averages(12).toarray()
    with pytest.raises(ValueError, match="inf-sup"):
        wdeim.pbdw(modes, functionals[:4])
    with pytest.raises(ValueError, match="dependent rows"):
        wdeim.pbdw(modes, np.vstack([functionals, functionals[0] + functionals[1]]))
    with pytest.raises(ValueError, match="transpose would fit"):
        wdeim.geim(modes, functionals.T)
    with pytest.raises(ValueError, match="only 4 of the 4"):
        wdeim.geim(modes, functionals[:4])


@pytest.mark.parametrize("variant", ["generalized", "scaled"])
@pytest.mark.parametrize("points", [4, R, 11])
def test_the_canonical_form_rebuilds_the_projector(on, rng, variant, points):
    weight = graded_mass(rng, M)
    basis = wdeim.pod(on(gaussian(rng, M, 20, complex_=True)), weight, rank=R)
    interp = wdeim.deim(basis, variant=variant, points=points)
    form = wdeim.canonical_form(interp)
    z, tolerance = on.host(form.vectors), 1e4 * on.eps
    assert (form.shared, form.oblique) == (0, min(points, R))
    assert_close(z.conj().T @ weight @ z, np.eye(z.shape[1]), tolerance)
    rebuilt = z @ scipy.linalg.block_diag(*on.host(form.blocks)) @ z.conj().T @ weight
    assert_close(rebuilt, on.host(interp.project(on(np.eye(M)))), tolerance)
    assert 1 / np.cos(on.host(form.angles)[-1]) == pytest.approx(
        on.host(interp.error_constant()), rel=tolerance
    )


def test_shared_directions_and_tiny_angles(rng):
    modes = np.column_stack(
        [np.eye(M, 2), np.eye(M)[2] + 1e-10 * np.eye(M)[3], gaussian(rng, M, 2)]
    )
    modes[:4, 3:] = 0
    interp = wdeim.deim(modes @ orthonormal(rng, 5, 5))
    form = wdeim.canonical_form(interp)
    assert (form.shared, form.oblique, form.vectors.shape) == (2, 3, (M, 8))
    assert form.angles[2] == pytest.approx(1e-10, rel=1e-4)
    angles = scipy.linalg.subspace_angles(modes, np.eye(M)[:, interp.indices])
    assert_close(form.angles[3:], np.sort(angles)[3:], 1e-12)
    middle = scipy.linalg.block_diag(np.eye(2), *form.blocks)
    assert_close(form.vectors @ middle @ form.vectors.T, interp.project(np.eye(M)), 1e-12)
    assert wdeim.canonical_form(wdeim.deim(np.eye(M, 3))).vectors.shape == (M, 3)


def test_the_error_splits_into_orthogonal_parts(on, rng):
    weight, f = graded_mass(rng, M), gaussian(rng, M, 9)
    basis = wdeim.pod(on(gaussian(rng, M, 20)), weight, rank=R, center=True)
    interp = wdeim.deim(basis)
    split = interp.split_error(on(f))
    best, interpolated = on.host(basis.project(on(f))), on.host(interp.project(on(f)))
    parts = {"best": f - best, "interpolation": best - interpolated, "total": f - interpolated}
    for name, part in parts.items():
        norms = np.linalg.norm(root(weight, M) @ part, axis=0)
        assert_close(on.host(getattr(split, name)), norms, 1000 * on.eps)
    sharper = on.host(split.amplification)
    assert (sharper >= 1).all() and (sharper <= on.host(interp.error_constant())).all()


def stacked(mu):
    x = np.linspace(0, 1, 100)[:, None]
    pressure = 1e6 * (1 + 0.3 / (1 + 20 * (x - mu[0]) ** 2))
    return np.vstack([pressure, 1e-2 * np.exp(-4 * (x - mu[1]) ** 2)])


@pytest.mark.parametrize("kind", ["none", "diagonal", "dense", "sparse", "whole"])
def test_balancing_recovers_the_small_field(on, rng, kind):
    train, unseen = stacked(rng.uniform(size=(2, 80))), stacked(rng.uniform(size=(2, 9)))
    mass, fields = tridiagonal(100), {"pressure": 100, "species": slice(100, None)}
    base = {
        "none": None,
        "diagonal": on(np.linspace(1, 2, 100)),
        "dense": on(mass.toarray()),
        "sparse": mass,
        "whole": scipy.sparse.block_diag([mass, mass]),
    }[kind]
    weight = wdeim.balance_fields(on(train), fields, base)
    energies = (train * on.host(weight @ on(train))).mean(axis=1)
    assert_close([energies[:100].sum(), energies[100:].sum()], [1, 1], 100 * on.eps)

    def species_error(weight):
        rebuilt = wdeim.deim(wdeim.pod(on(train), weight, rank=12)).project(on(unseen))
        return on.host(wdeim.field_errors(on(unseen), rebuilt, fields, base)["species"]).max()

    assert species_error(None) > 0.3
    assert species_error(weight) < 0.02


def test_field_errors_of_interleaved_fields(rng):
    exact, approximate, mass = gaussian(rng, M, 3), gaussian(rng, M, 3), tridiagonal(30)
    errors = wdeim.field_errors(
        exact, approximate, [slice(0, None, 2), np.arange(M) % 2 == 1], mass
    )
    upper = root(mass, 30)
    expected = np.linalg.norm(upper @ (exact - approximate)[1::2], axis=0) / np.linalg.norm(
        upper @ exact[1::2], axis=0
    )
    assert_close(errors[1], expected, 1e-14)
    with pytest.raises(ValueError, match="exactly once"):
        wdeim.balance_fields(exact, [30, 20])
    with pytest.raises(ValueError, match="'b' has size 0"):
        wdeim.balance_fields([[1.0], [0.0]], {"a": 1, "b": 1})
