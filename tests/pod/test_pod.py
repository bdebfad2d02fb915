import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    assert_close,
    assert_contract,
    definite,
    dense,
    gaussian,
    graded_mass,
    root,
    tridiagonal,
    weighted_svd,
    with_spectrum,
)

import wdeim
from wdeim._examples.square import Square, corner_peaks

KINDS = ["none", "diagonal", "dense", "sparse", "operator", "function", "factor", "sparse factor"]


def make_weight(kind, on, rng, m):
    """What a user would pass, and the same matrix as a dense array."""
    matrix = graded_mass(rng, m)
    lower = root(matrix, m).T
    weight = {
        "none": lambda: None,
        "diagonal": lambda: on(matrix.diagonal()),
        "dense": lambda: on(matrix.toarray()),
        "sparse": lambda: matrix,
        "operator": lambda: scipy.sparse.linalg.aslinearoperator(matrix),
        "function": lambda: wdeim.Weight.from_operator(on(matrix.toarray()).__matmul__, m),
        "factor": lambda: wdeim.Weight.from_factor(on(lower)),
        "sparse factor": lambda: wdeim.Weight.from_factor(scipy.sparse.csc_matrix(lower)),
    }[kind]()
    return weight, dense({"none": None, "diagonal": matrix.diagonal()}.get(kind, matrix), m)


def assert_is_pod(on, basis, snapshots, weight):
    modes, values, right = map(on.host, (basis.modes, basis.singular_values, basis.right_vectors))
    exact = weighted_svd(snapshots, weight)[1]
    weight = dense(weight, len(snapshots))
    assert_contract(values, exact, on.eps)
    assert_close(modes.conj().T @ weight @ modes, np.eye(basis.rank), 100 * on.eps)
    assert_close(snapshots @ right, modes * values, 200 * on.eps)
    discarded = np.sum(exact[basis.rank :] ** 2) / np.sum(exact**2)
    assert on.host(basis.discarded_energy) == pytest.approx(discarded, rel=1e-2, abs=10 * on.eps)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_weight(on, rng, kind):
    snapshots = with_spectrum(rng, 60, 20, 0.6 ** np.arange(20))
    weight, matrix = make_weight(kind, on, rng, 60)
    basis = wdeim.pod(on(snapshots), weight, rank=6)
    assert_is_pod(on, basis, snapshots, matrix)
    exact = on.host(basis.modes)
    expected = wdeim.deim(wdeim.Basis(exact, matrix))
    interp = wdeim.deim(basis)
    assert on.host(interp.error_constant()) == pytest.approx(
        expected.error_constant(), rel=on.tol(1e-9, 1e-3)
    )
    assert on.host(interp.error_bound()) == pytest.approx(
        expected.error_bound(), rel=on.tol(1e-7, 1e-3)
    )


@pytest.mark.parametrize("method", ["auto", "svd", "gram", "randomized"])
@pytest.mark.parametrize("shape", [(120, 70), (70, 120)])
@pytest.mark.parametrize("complex_", [False, True])
def test_methods_shapes_and_types(on, rng, method, shape, complex_):
    snapshots = with_spectrum(rng, *shape, 0.6 ** np.arange(70), complex_) + 3
    weight = graded_mass(rng, shape[0])
    basis = wdeim.pod(on(snapshots), weight, rank=4, center=True, method=method)
    rounded = on.host(on(snapshots))
    assert_close(on.host(basis.mean), rounded.mean(axis=1), 10 * on.eps)
    assert_is_pod(on, basis, rounded - on.host(basis.mean)[:, None], weight)


SPECTRA = {
    "fast decay": (0.6 ** np.arange(300), 30, "randomized"),
    "slow decay": (1 / np.arange(1, 301), 30, "gram"),
    "flat": (np.linspace(1, 0.9, 300), 30, "gram"),
    "noise under a signal": (0.5 ** np.arange(300) + 1e-4, 30, "gram"),
    "tiny plateau": (0.1 ** np.arange(300) + 1e-10, 30, "svd"),
    "cluster across the cut": (np.repeat([1, 1e-7, 1e-14], [20, 20, 260]), 30, "randomized"),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("weighted", [False, True])
def test_auto_takes_a_route_that_keeps_the_contract(rng, name, weighted):
    values, rank, route = SPECTRA[name]
    snapshots = with_spectrum(rng, 1500, 300, values)
    weight = graded_mass(rng, 1500) if weighted else None
    basis = wdeim.pod(snapshots, weight, rank=rank)
    assert basis.method == route
    assert_contract(basis.singular_values, weighted_svd(snapshots, weight)[1])
    assert_close(basis.modes.T @ dense(weight, 1500) @ basis.modes, np.eye(rank), 1e-14)


def test_auto_on_a_large_problem(on, rng):
    snapshots = with_spectrum(rng, 1200, 240, 0.5 ** np.arange(240))
    weight = graded_mass(rng, 1200)
    basis = wdeim.pod(on(snapshots), weight, rank=10)
    assert basis.method == "randomized"
    assert_is_pod(on, basis, on.host(on(snapshots)), weight)


@given(
    seed=st.integers(0, 10**6),
    decay=st.floats(0.3, 0.99),
    plateau=st.sampled_from([0, 1e-12, 1e-8, 1e-6, 1e-3]),
    criterion=st.sampled_from([{"rank": 5}, {"rank": 20}, {"rtol": 3e-7}, {"energy": 1 - 1e-9}]),
    wide=st.booleans(),
    single=st.booleans(),
    stiff=st.booleans(),
)
def test_auto_agrees_with_lapack(seed, decay, plateau, criterion, wide, single, stiff):
    shape = (250, 600) if wide else (600, 250)
    snapshots = with_spectrum(
        np.random.default_rng(seed), *shape, decay ** np.arange(250) + plateau
    )
    if single:
        snapshots, criterion = snapshots.astype(np.float32), {"rank": 5}
    weight = tridiagonal(shape[0], 2.01, -1.0) if stiff else None
    exact = weighted_svd(snapshots.astype(float), weight)[1]
    basis = wdeim.pod(snapshots, weight, **criterion)
    assert_contract(basis.singular_values, exact, np.finfo(snapshots.dtype).eps)
    if "rtol" in criterion:
        assert basis.rank == np.count_nonzero(exact >= 3e-7 * exact[0])
    if "energy" in criterion:
        tails = np.cumsum(exact[::-1] ** 2)[::-1]
        assert basis.rank == np.count_nonzero(tails > 1e-9 * tails[0])


def test_a_weight_that_hides_the_important_rows_from_the_sketch(rng):
    """The diagonal says nothing about this weight, so the first subspace must be rejected."""
    smooth = np.cos(np.linspace(0, 1, 2000)[:, None] * rng.uniform(0, 20, 300))
    snapshots = smooth + 1e-7 * with_spectrum(rng, 2000, 300, 0.93 ** np.arange(300))
    weight = tridiagonal(2000, 2 + 1e-6, -1.0)
    basis = wdeim.pod(snapshots, weight, rank=25)
    assert_contract(basis.singular_values, weighted_svd(snapshots, weight)[1])


@pytest.mark.parametrize(
    ("product", "ratio", "error"),
    [("I", 6.357e-6, 4.33e-5), ("L2", 5.526e-6, 3.59e-5), ("H1", 3.354e-4, 1.16e-3)],
)
def test_example_3_matches_an_independent_computation(product, ratio, error):
    matrix = Square(100).weight(product)
    basis = wdeim.pod(corner_peaks(100, 25), matrix, rank=41)
    values = basis.singular_values
    assert values[39] / values[0] == pytest.approx(ratio, rel=2e-4)
    unseen = corner_peaks(100, 11)
    norm = wdeim.Weight(np.ones(10_000) if matrix is None else matrix).norm
    errors = [
        (norm(unseen - basis.truncate(rank).project(unseen)) / norm(unseen)).max()
        for rank in (39, 40, 41)
    ]
    if values[39] - values[40] > 1e-6 * values[39]:
        assert errors[1] == pytest.approx(error, rel=5e-3)
    else:
        # By symmetry σ₄₀ = σ₄₁, so mode 40 is any direction in a plane.
        assert errors[2] <= error <= errors[0] * 1.005


def test_the_strictest_criterion_wins(on):
    snapshots = on(np.diag([4.0, 2.0, 1.0, 0.1]))
    assert wdeim.pod(snapshots, rtol=0.3).rank == 2
    assert wdeim.pod(snapshots, energy=0.96).rank == 3
    assert wdeim.pod(snapshots, energy=1.0).rank == 4
    assert wdeim.pod(snapshots, rank=3, rtol=0.01, energy=0.7).rank == 1


@pytest.mark.parametrize("method", ["auto", "svd", "gram", "randomized"])
@pytest.mark.parametrize("rows", [50, 200_000])
def test_the_cutoff_does_not_grow_with_the_size(rng, method, rows):
    tiny = 1e-2 if method == "gram" else 1e-13
    snapshots = with_spectrum(rng, rows, 12, [1, 1e-1, tiny])
    with pytest.warns(UserWarning, match="rank 3"):
        assert wdeim.pod(snapshots, rank=8, method=method).rank == 3


def test_forced_routes_warn_when_they_cannot_vouch(rng):
    with pytest.warns(UserWarning, match="cannot show"):
        wdeim.pod(with_spectrum(rng, 200, 99, 0.3 ** np.arange(99)), rtol=1e-12, method="gram")
    with pytest.warns(UserWarning, match="cannot show"):
        wdeim.pod(gaussian(rng, 600, 400), rank=5, method="randomized")


def test_signs_are_the_same_on_every_backend_and_route(on, rng):
    snapshots = with_spectrum(rng, 60, 20, 0.6 ** np.arange(20), complex_=True)
    left, _, right = np.linalg.svd(snapshots, full_matrices=False)
    leading = np.array([v[np.argmax(abs(v) >= 0.9 * abs(v).max())] for v in right[:3]])
    for method in ("svd", "gram", "randomized"):
        modes = on.host(wdeim.pod(on(snapshots), rank=3, method=method).modes)
        assert_close(modes, left[:, :3] * leading / abs(leading), 1000 * on.eps)


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("complex_", [False, True])
def test_ill_conditioned_weights(rng, condition, complex_):
    weight = definite(rng, 50, condition, complex_)
    snapshots = with_spectrum(rng, 50, 15, 0.3 ** np.arange(15))
    basis = wdeim.pod(snapshots, weight, rank=8)
    assert_contract(basis.singular_values, weighted_svd(snapshots, weight)[1])
    assert_close(basis.modes.conj().T @ weight @ basis.modes, np.eye(8), 1e-12)


def test_a_given_factor_is_not_squared(rng):
    lower = definite(rng, 30, 1e10)
    snapshots = gaussian(rng, 30, 30)
    basis = wdeim.pod(snapshots, wdeim.Weight.from_factor(lower), rank=24)
    assert_contract(basis.singular_values, np.linalg.svd(lower.T @ snapshots, compute_uv=False))


def test_semidefinite_weights(on, rng):
    snapshots = gaussian(rng, 60, 20)
    differences = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(59, 60))
    basis = wdeim.pod(on(snapshots), differences.T @ differences, rank=6)
    assert_contract(
        on.host(basis.singular_values), np.linalg.svd(differences @ snapshots)[1], on.eps
    )
    interp = wdeim.deim(basis)
    assert_close(on.host(interp.project(basis.modes)), on.host(basis.modes), 1000 * on.eps)
    with pytest.raises(ValueError, match="singular"):
        interp.error_constant()

    quadrature = np.tile([0.0, 1.0, 2.0], 20)
    snapshots[::3] *= 1000
    basis = wdeim.pod(on(snapshots), on(quadrature), rank=6)
    for variant in ("scaled", "pointwise", "generalized"):
        interp = wdeim.deim(basis, variant=variant, points=9)
        assert quadrature[on.host(interp.indices)].all()
        assert 1 <= on.host(interp.error_constant()) <= on.host(interp.error_bound()) * 1.001


def test_snapshots_in_the_null_space_give_no_spurious_mode(rng):
    differences = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(59, 60))
    snapshots = np.column_stack([np.ones(60), gaussian(rng, 60, 2)]) @ gaussian(rng, 3, 3)
    assert wdeim.pod(snapshots, differences.T @ differences).rank == 2


def test_sparse_weights_are_factored_once_and_only_when_needed(rng, monkeypatch):
    calls = []
    splu = scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k)
    )
    basis = wdeim.pod(gaussian(rng, 300_000, 3), tridiagonal(300_000))
    interp = wdeim.deim(basis)
    assert not calls
    interp.error_constant()
    assert wdeim.deim(basis, variant="generalized").support.size <= 9
    assert len(calls) == 1


def test_a_scattered_sparse_weight_in_several_blocks(rng):
    order = rng.permutation(30_000)
    snapshots, weight = gaussian(rng, 30_000, 100), tridiagonal(30_000)
    expected = np.sqrt(np.linalg.eigvalsh(snapshots.T @ (weight @ snapshots))[::-1])
    basis = wdeim.pod(snapshots[order], weight[order][:, order], rank=5)
    assert_contract(basis.singular_values, expected)


def test_coefficients_expand_and_project(on, rng):
    weight, snapshots = graded_mass(rng, 60), gaussian(rng, 60, 20)
    basis = wdeim.pod(on(snapshots), weight, rank=6, center=True)
    modes, mean = on.host(basis.modes), on.host(basis.mean)[:, None]
    x = gaussian(rng, 2, 3, 60, 4)
    expected = modes.T @ weight.toarray() @ (x - mean)
    assert_close(on.host(basis.coefficients(on(x))), expected, 100 * on.eps)
    assert_close(on.host(basis.project(on(x))), mean + modes @ expected, 100 * on.eps)
    assert_close(on.host(basis.coefficients(on(x[0, 0, :, 0]))), expected[0, 0, :, 0], 100 * on.eps)
    norms = np.sqrt((x * (weight.toarray() @ x)).sum(axis=-2))
    assert_close(on.host(basis.weight.norm(on(x))), norms, 100 * on.eps)
    shorter = basis.truncate(3)
    assert_is_pod(on, shorter, on.host(on(snapshots)) - mean, weight)


def test_results_are_immutable_and_brief(rng):
    basis = wdeim.pod(gaussian(rng, 60, 20), graded_mass(rng, 60), rank=6)
    for result in (basis, wdeim.deim(basis), wdeim.pivoted_qr(basis.modes)):
        assert "\n" not in repr(result) and len(repr(result)) < 120
        with pytest.raises(AttributeError):
            result.modes = None
