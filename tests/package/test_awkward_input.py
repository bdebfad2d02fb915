"""Each awkward input works, or gets an error that names the cause."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from oracles import (
    assert_close,
    assert_contract,
    definite,
    gaussian,
    orthonormal,
    tridiagonal,
    weighted_svd,
    with_spectrum,
)

import wdeim

METHODS = ["auto", "svd", "gram", "randomized"]


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "Inf")])
def test_non_finite_entries_are_located(on, rng, value, word):
    data = gaussian(rng, 60, 20)
    data[7, 3] = value
    calls = [wdeim.select, wdeim.pivoted_qr, wdeim.Basis, wdeim.eim]
    calls += [lambda x, method=method: wdeim.pod(x, method=method) for method in METHODS]
    calls.append(lambda x: wdeim.pod(x, on(np.arange(60.0) != 7) if on.name == "numpy" else None))
    for call in calls:
        with pytest.raises(ValueError, match=f"{word} at row 7, column 3"):
            call(on(data))
    with pytest.raises(ValueError, match=f"samples.* {word} at index"):
        wdeim.deim(on(np.eye(9, 8))).reconstruct(on(data[:8, 3]))
    weight = tridiagonal(60)
    weight[7, 8] = value
    for matrix in (weight, on(weight.toarray())):
        with pytest.raises(ValueError, match=f"weight contains {word} at row 7, column 8"):
            wdeim.Weight(matrix)


@pytest.mark.parametrize("method", METHODS)
def test_snapshots_without_content(on, method):
    with pytest.raises(ValueError, match="all zero"):
        wdeim.pod(on(np.zeros((60, 20))), method=method)
    with pytest.raises(ValueError, match="all equal"):
        wdeim.pod(on(np.full((60, 20), 0.1)), center=True, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_single_snapshot(on, method):
    basis = wdeim.pod(on([3.0, -4.0, 0.0]), method=method)
    assert_close(on.host(basis.modes), [[0.6], [-0.8], [0]], 10 * on.eps)
    assert on.host(wdeim.deim(basis).indices).tolist() == [1]


@pytest.mark.parametrize("selector", ["srrqr", "qdeim", "deim"])
def test_repeated_snapshots_and_rows(on, rng, selector):
    snapshots = np.tile(gaussian(rng, 4, 5), (15, 4))
    with pytest.warns(UserWarning, match="numerical rank 4"):
        basis = wdeim.pod(on(snapshots), tridiagonal(60), rank=6)
    assert sorted(on.host(wdeim.deim(basis, selector=selector).indices) % 4) == [0, 1, 2, 3]
    assert len(set(on.host(wdeim.select(basis.modes, method=selector, points=60)))) == 60


def test_large_repetitive_data_has_its_exact_rank(rng):
    snapshots = np.tile(gaussian(rng, 3, 4), (20_000, 60))
    for options in ({}, {"center": True}, {"method": "svd"}):
        assert wdeim.pod(snapshots, **options).rank == 3


@pytest.mark.parametrize("outlier", [np.nan, 1e100, 1e200])
def test_an_outlier_in_a_row_that_the_first_look_skips(rng, outlier):
    snapshots = gaussian(rng, 3000, 200)
    snapshots[1, 3] = outlier
    if np.isnan(outlier):
        with pytest.raises(ValueError, match="NaN at row 1, column 3"):
            wdeim.pod(snapshots, rank=5)
    else:
        with pytest.warns(UserWarning, match="numerical rank 1"):
            assert_close(wdeim.pod(snapshots, rank=5).singular_values, [outlier], 1e-14)


def read_only(x):
    x.flags.writeable = False
    return x


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(np.int32),
        lambda x: x.astype(np.uint8),
        lambda x: x.astype(">f8"),
        read_only,
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        np.ma.masked_array,
        np.ndarray.tolist,
        lambda x: x.view(np.matrix),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_containers_and_layouts(rng, convert, method):
    snapshots = rng.integers(0, 200, (40, 12)).astype(float)
    given = convert(snapshots.copy())
    basis = wdeim.pod(given, list(range(1, 41)), method=method)
    assert_contract(basis.singular_values, weighted_svd(snapshots, np.arange(1.0, 41))[1])
    assert np.array_equal(wdeim.select(given), wdeim.select(snapshots))
    assert np.array_equal(given, snapshots)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("family", ["array", "matrix"])
def test_every_sparse_format(rng, layout, family):
    weight = getattr(scipy.sparse, f"{layout}_{family}")(tridiagonal(30).astype(int))
    snapshots = gaussian(rng, 30, 5)
    assert_contract(
        wdeim.pod(snapshots, weight).singular_values, weighted_svd(snapshots, weight)[1]
    )


@pytest.mark.parametrize(
    ("data", "error", "words"),
    [
        (np.ma.masked_equal([[1, 2], [3, 4]], 3), ValueError, r"masked entries.*\(1, 0\)"),
        ([[1, 2], [3]], ValueError, "ragged"),
        ([["a", "b"]], TypeError, "numbers"),
        (np.ones((2, 2, 2, 2)), ValueError, "reshape"),
        (np.ones((3, 0)), ValueError, "empty"),
        (scipy.sparse.eye_array(3), TypeError, "toarray"),
    ],
)
def test_what_is_no_matrix(data, error, words):
    with pytest.raises(error, match=words):
        wdeim.pod(data)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sign", [1, -1])
def test_extreme_scales(on, rng, method, sign):
    scale = 10.0 ** (sign * on.tol(200, 25))
    snapshots, weight = with_spectrum(rng, 60, 20, 0.6 ** np.arange(20)), tridiagonal(60)
    plain = wdeim.pod(snapshots, weight, rank=4, center=True)
    basis = wdeim.pod(on(snapshots * scale), weight, rank=4, center=True, method=method)
    assert_contract(on.host(basis.singular_values) / scale, plain.singular_values, on.eps)
    assert_close(on.host(basis.modes), plain.modes, on.tol(1e-10, 1e-4))
    assert np.array_equal(on.host(wdeim.select(on(plain.modes * scale))), wdeim.select(plain.modes))
    heavy = wdeim.pod(on(snapshots), weight * scale, rank=4, center=True, method=method)
    assert_contract(on.host(heavy.singular_values) / scale**0.5, plain.singular_values, on.eps)
    constant = on.host(wdeim.deim(heavy).error_constant())
    assert constant == pytest.approx(wdeim.deim(plain).error_constant(), rel=on.tol(1e-9, 1e-3))


@pytest.mark.parametrize("sparse", [False, True])
def test_real_data_with_a_hermitian_weight(on, rng, sparse):
    weight, snapshots = definite(rng, 60, 10, complex_=True), gaussian(rng, 60, 20)
    basis = wdeim.pod(
        on(snapshots), scipy.sparse.csr_array(weight) if sparse else on(weight), rank=6
    )
    modes = on.host(basis.modes)
    assert_contract(on.host(basis.singular_values), weighted_svd(snapshots, weight)[1], on.eps)
    assert_close(modes.conj().T @ weight @ modes, np.eye(6), 100 * on.eps)
    for variant in ("scaled", "generalized"):
        interp = wdeim.deim(basis, variant=variant)
        assert_close(on.host(interp.project(basis.modes)), modes, 1000 * on.eps)


def cleared(matrix):
    matrix = matrix.toarray()
    matrix[0] = np.eye(len(matrix))[0]
    return matrix


@pytest.mark.parametrize(
    ("weight", "words"),
    [
        (tridiagonal(20).toarray(), r"transpose would fit"),
        (tridiagonal(21).toarray(), r"size 21.*\(60, 20\)"),
        (np.ones((60, 20)), "square"),
        (-tridiagonal(60).toarray(), "negative diagonal entry"),
        (tridiagonal(60, 1.0, 2.0).toarray(), "indefinite"),
        (np.full((60, 60), -0.5) + 1.5 * np.eye(60), "indefinite"),
        (cleared(tridiagonal(60)), "Dirichlet"),
        (np.triu(tridiagonal(60).toarray()), "not one triangle"),
        (np.zeros((60, 60)), "all-zero"),
    ],
)
@pytest.mark.parametrize("sparse", [False, True])
def test_bad_weights(on, rng, weight, words, sparse):
    with pytest.raises(ValueError, match=words):
        wdeim.pod(
            on(gaussian(rng, 60, 20) + 1), scipy.sparse.coo_array(weight) if sparse else on(weight)
        )


def test_bad_operators(rng):
    snapshots = gaussian(rng, 60, 20)
    with pytest.raises(ValueError, match="Dirichlet"):
        wdeim.pod(snapshots, scipy.sparse.linalg.aslinearoperator(cleared(tridiagonal(60))))
    with pytest.raises(TypeError, match="from_operator"):
        wdeim.pod(snapshots, lambda x: x)
    with pytest.raises(ValueError, match="needs a factor"):
        wdeim.deim(
            wdeim.pod(snapshots, wdeim.Weight.from_operator(lambda x: x, 60)), variant="generalized"
        )
    large = wdeim.pod(gaussian(rng, 30_000, 2), wdeim.Weight.from_operator(lambda x: x, 30_000))
    with pytest.raises(ValueError, match="diagonal=d"):
        wdeim.deim(large)
    assert wdeim.deim(large, variant="pointwise").error_constant() >= 1


@pytest.mark.parametrize("sparse", [False, True])
def test_indefiniteness_that_the_snapshots_miss_shows_when_factoring(on, sparse):
    weight = tridiagonal(60, 1.0, 0.6)
    basis = wdeim.pod(on(np.ones(60)), weight if sparse else on(weight.toarray()))
    with pytest.raises(ValueError, match="indefinite"):
        wdeim.deim(basis, variant="generalized")


def test_a_weight_that_is_symmetric_only_to_rounding(on, rng):
    weight, snapshots = definite(rng, 60, 100), gaussian(rng, 60, 20)
    rounded = weight * (1 + 4 * on.eps * gaussian(rng, 60, 60))
    basis = wdeim.pod(on(snapshots), on(rounded), rank=6)
    assert_contract(on.host(basis.singular_values), weighted_svd(snapshots, weight)[1], on.eps)


@pytest.mark.parametrize("defect", [1e-4, 1.0])
def test_given_modes_are_orthonormalized_in_order(on, rng, defect):
    weight = tridiagonal(60)
    given = weighted_svd(gaussian(rng, 60, 6), weight)[0] + defect * gaussian(rng, 60, 6)
    modes = on.host(wdeim.Basis(on(given), weight).modes)
    expected = given @ np.linalg.inv(np.linalg.cholesky(given.T @ weight @ given).T)
    assert_close(modes, expected, 100 * on.eps)


@pytest.mark.parametrize("method", ["srrqr", "qdeim", "deim"])
def test_rank_deficient_modes(on, rng, method):
    modes = orthonormal(rng, 60, 6)
    for column in (modes[:, 0] - 2 * modes[:, 1], np.zeros(60)):
        modes[:, 5] = column
        with pytest.raises(ValueError, match="rank-deficient"):
            wdeim.select(on(modes), method=method)
        with pytest.raises(ValueError, match="6 columns but rank 5"):
            wdeim.deim(on(modes), selector=method)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"rank": 0}, ValueError),
        ({"rank": 2.5}, TypeError),
        ({"rank": True}, TypeError),
        ({"rtol": -1}, ValueError),
        ({"rtol": np.nan}, ValueError),
        ({"energy": 99}, ValueError),
        ({"energy": 0}, ValueError),
        ({"method": "qr"}, ValueError),
    ],
)
def test_bad_options(options, error):
    with pytest.raises(error, match=next(iter(options))):
        wdeim.pod(np.eye(3), **options)


def test_results_do_not_share_memory_with_inputs():
    modes, weight, mean = np.eye(4, 2), np.ones(4), np.ones(4)
    basis = wdeim.Basis(modes, weight, mean=mean)
    modes[:], weight[:], mean[:] = 7, 7, 7
    assert_close(basis.project([2.0, 3.0, 4.0, 5.0]), [2, 3, 1, 1], 1e-15)
