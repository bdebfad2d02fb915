import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_close, gaussian, with_spectrum

import wdeim
from wdeim._backend.entrance import entrance
from wdeim._backend.linalg import lu_pivots, portable_lu_pivots
from wdeim._kernels.tall_qr import orthogonalize


def lapack_pivots(a):
    return scipy.linalg.qr(a, pivoting=True, mode="r")[1][: min(a.shape)]


def kahan(n, cosine=0.285):
    sines = np.sqrt(1 - cosine**2) ** np.arange(n)
    triangle = np.eye(n) - cosine * np.triu(np.ones((n, n)), 1)
    return sines[:, None] * triangle * (1 - 1e-10) ** np.arange(n)


def assert_strong(a, q, r, permutation, eta, slack):
    k, n = r.shape
    assert sorted(permutation) == list(range(n))
    assert abs(scipy.linalg.solve_triangular(r[:, :k], r[:, k:])).max(initial=0) <= eta * (
        1 + slack
    )
    factor = np.sqrt(1 + eta**2 * k * (n - k)) * (1 + slack)
    values = scipy.linalg.svdvals(a)
    assert (scipy.linalg.svdvals(r[:, :k]) >= values[:k] / factor).all()
    rest = scipy.linalg.svdvals(a[:, permutation] - q @ r)[: values.size - k]
    assert (rest <= factor * values[k:] + 1e-14 * values[0]).all()


@pytest.mark.parametrize("shape", [(90, 12), (30, 30), (12, 90)])
@pytest.mark.parametrize("complex_", [False, True])
def test_pivoted_qr_has_lapacks_pivots(on, rng, shape, complex_):
    a = gaussian(rng, *shape, complex_=complex_)
    qr = wdeim.pivoted_qr(on(a))
    q, r, permutation = map(on.host, (qr.q, qr.r, qr.permutation))
    assert np.array_equal(permutation[: min(shape)], lapack_pivots(a))
    assert_close(q @ r, a[:, permutation], 50 * on.eps)
    assert_close(q.conj().T @ q, np.eye(min(shape)), 50 * on.eps)
    assert not np.tril(r, -1).any()


def test_many_passes_over_a_long_matrix(on, rng):
    a = np.cumsum(gaussian(rng, 30, 40_000), axis=1)
    a = on.host(on(np.linalg.qr(a.T)[0].T))
    found = on.host(wdeim.pivoted_qr(on(a)).permutation)[:30]
    if on.eps < 1e-10:
        assert np.array_equal(found, lapack_pivots(a))
    # In single precision near-ties may go either way, but each pivot must be as good as the best.
    r = np.linalg.qr(a[:, found])[0].T @ a
    residuals = np.sqrt(np.cumsum(r[::-1] ** 2, axis=0)[::-1])
    assert (residuals[range(30), found] >= residuals.max(axis=1) * (1 - on.eps**0.5)).all()


@pytest.mark.parametrize("grading", ["rows", "columns", "spectrum"])
def test_graded_matrices_need_recomputed_norms(rng, grading):
    a = {
        "rows": gaussian(rng, 25, 20_000) * 0.3 ** np.arange(25)[:, None],
        "columns": gaussian(rng, 25, 20_000)
        * np.append(0.3 ** np.arange(25), np.full(19_975, 1e-15)),
        "spectrum": with_spectrum(rng, 25, 20_000, 0.4 ** np.arange(25)),
    }[grading]
    assert np.array_equal(wdeim.pivoted_qr(a).permutation[:25], lapack_pivots(a))


def test_ties_zeros_and_low_rank(on, rng):
    for a in (
        np.zeros((5, 9)),
        np.ones((5, 9)),
        np.tile(np.eye(5), 9000),
        with_spectrum(rng, 5, 9, [1, 1]),
    ):
        qr = wdeim.pivoted_qr(on(a))
        permutation = on.host(qr.permutation)
        assert sorted(permutation) == list(range(a.shape[1]))
        assert abs(on.host(qr.q) @ on.host(qr.r) - a[:, permutation]).max() <= 50 * on.eps


def test_swaps_rescue_the_kahan_matrix(on):
    n = on.tol(90, 30)
    a = kahan(n) * on.tol(1, (1 - 1e-4) ** np.arange(n))
    plain = on.host(wdeim.pivoted_qr(on(a), rank=n - 1).r)
    assert abs(np.linalg.solve(plain[:, :-1], plain[:, -1])).max() > on.tol(1e8, 100)
    qr = wdeim.strong_rrqr(on(a), rank=n - 1)
    q, r, permutation = map(on.host, (qr.q, qr.r, qr.permutation))
    assert_strong(a, q, r, permutation, 1.05, on.tol(1e-10, 1e-3))


@given(
    seed=st.integers(0, 10**6),
    m=st.integers(1, 25),
    n=st.integers(1, 60),
    share=st.floats(0, 1),
    eta=st.sampled_from([1.0, 1.05, 2.0]),
    complex_=st.booleans(),
)
def test_strong_bounds_hold(seed, m, n, share, eta, complex_):
    size = min(m, n)
    a = with_spectrum(np.random.default_rng(seed), m, n, 0.8 ** np.arange(size), complex_)
    k = max(round(share * size), 1)
    qr = wdeim.strong_rrqr(a, rank=k, eta=eta)
    assert_strong(a, qr.q, qr.r, qr.permutation, eta, 1e-10)
    # Gu and Eisenstat's own criterion, which also weighs the remainder.
    inverse = np.linalg.inv(qr.r[:, :k])
    lengths = np.linalg.norm(a[:, qr.permutation] - qr.q @ qr.r, axis=0)[k:]
    gains = np.hypot(abs(inverse @ qr.r[:, k:]), np.outer(np.linalg.norm(inverse, axis=1), lengths))
    assert gains.max(initial=0) <= eta * (1 + 1e-10)


@pytest.mark.parametrize("rank", [7, 12])
def test_eta_1_ends_on_a_long_matrix_full_of_ties(on, rng, rank):
    a = np.tile(gaussian(rng, 12, 5000), 3)
    qr = wdeim.strong_rrqr(on(a), rank=rank, eta=1.0)
    r = on.host(qr.r)
    assert abs(np.linalg.solve(r[:, :rank], r[:, rank:])).max() <= 1 + 1000 * on.eps


def test_impossible_requests(rng):
    with pytest.raises(ValueError, match="numerical rank 2"):
        wdeim.strong_rrqr(with_spectrum(rng, 6, 9, [1, 1]), rank=4)
    with pytest.raises(ValueError, match="at most 3"):
        wdeim.pivoted_qr(np.eye(3, 5), rank=4)
    with pytest.raises(ValueError, match="eta"):
        wdeim.strong_rrqr(np.eye(3), rank=2, eta=0.9)


def test_native_lu_pivots_match_the_portable_form(on, rng):
    a = on(gaussian(rng, 60, 6))
    assert np.array_equal(*(on.host(entrance(f)(a)) for f in (lu_pivots, portable_lu_pivots)))


@given(st.integers(60, 300), st.integers(20, 70), st.floats(0.005, 0.05), st.floats(20, 300))
def test_orthogonalization_loses_nothing_of_localized_columns(m, n, width, speed):
    """Their rounding errors lie in the same few rows, and so never become independent."""
    x = np.linspace(0, 1, m)[:, None]
    columns = np.exp(-(((x - 0.5) / width) ** 2)) * np.sin(speed * x * np.linspace(0, 0.5, n))
    tall, mixing, r = orthogonalize(columns)
    q = tall @ mixing
    promised = np.finfo(float).eps ** 0.75
    assert_close(q @ r, columns, promised)
    assert_close(q.T @ q, np.diag(1.0 * q.any(axis=0)), promised)
