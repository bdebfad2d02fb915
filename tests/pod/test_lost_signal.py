"""Nothing is lost without a word, on data as simulations make it."""

import warnings

import jax
import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_close, assert_contract, graded_mass
from simulated import KINDS, h1, pulse, simulations
from variants import slow

import wdeim

SINGLE = float(np.finfo(np.float32).eps)


def smooth(m=2000, n=100):
    x, t = np.linspace(0, 1, m)[:, None], np.linspace(0, 1, n)
    return KINDS["smooth"](x, t, 1.0).astype(np.float32)


def exact_values(snapshots, weight):
    """By QR, since a dense factor of the weight would be slow."""
    q, r = np.linalg.qr(snapshots.astype(float))
    weighted = q if weight is None else weight[:, None] * q if weight.ndim == 1 else weight @ q
    return np.linalg.svdvals(np.linalg.cholesky(q.T @ weighted).T @ r)


@given(simulations(means=(0.0, 30.0)), st.sampled_from([1e-2, 1e-6, 1e-10]), st.integers(1, 9))
def test_a_stream_keeps_its_bound(simulation, rtol, batches):
    snapshots, weight = simulation
    stream = wdeim.IncrementalPOD(weight, rtol=rtol)
    for batch in np.array_split(snapshots, batches, axis=1):
        stream = stream.update(batch)
    basis, norm = (
        stream.basis(),
        wdeim.Weight(np.ones(len(snapshots)) if weight is None else weight).norm,
    )
    error = np.linalg.norm(norm(snapshots - basis.project(snapshots))) / np.linalg.norm(
        norm(snapshots)
    )
    # In H¹, the rounding of the residual itself counts a thousandfold.
    assert (
        error <= basis.discarded_energy**0.5 * (1 + 1e-6) + 5e-12
        and basis.discarded_energy <= rtol**2
    )


def test_the_stream_of_a_localized_oscillation(on):
    x, t = np.linspace(0, 1, 200)[:, None], np.linspace(0, 1, 100)
    snapshots, rtol = KINDS["localized"](x, t, 0.02), on.tol(1e-10, 1e-4)
    stream = wdeim.IncrementalPOD(rtol=rtol)
    for batch in np.split(snapshots, 2 if "jax" in on.name else 4, axis=1):
        stream = stream.update(on(batch))
    error = snapshots - on.host(stream.basis().project(on(snapshots)))
    assert np.linalg.norm(error) <= rtol * np.linalg.norm(snapshots)


@given(simulations(means=(0.0, 30.0)), st.sampled_from([np.float32, np.float64]), st.booleans())
def test_singular_values_are_those_of_the_same_data_in_double(simulation, dtype, center):
    snapshots, weight = simulation[0].astype(dtype), simulation[1]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "rank=12 was asked for")
        basis = wdeim.pod(snapshots, weight, rank=12, center=center)
    data = snapshots.astype(float)
    data = data - data[:, :1] if center else data
    exact = exact_values(data - center * data.mean(axis=1, keepdims=True), weight)
    eps = float(np.finfo(dtype).eps)
    # In double, the oracle's own Gram matrix limits H¹ to this.
    assert_contract(basis.singular_values, exact, max(eps, 1e-13 * scipy.sparse.issparse(weight)))
    assert basis.modes.dtype == dtype
    if basis.rank < 12:
        rounding = exact_values(
            abs(snapshots) * np.random.default_rng(0).normal(size=data.shape), weight
        )
        assert exact[basis.rank] < 20 * eps * max(exact[0], rounding[0])


@pytest.mark.parametrize("method", ["auto", "svd", "gram", "randomized"])
def test_single_precision_with_a_stiff_weight(on, method):
    snapshots, weight = smooth(), h1(2000)
    basis = wdeim.pod(on(snapshots), weight, rank=3, method=method)
    assert_contract(on.host(basis.singular_values), exact_values(snapshots, weight), SINGLE)
    modes = on.host(basis.modes)
    assert_close(modes.T @ (weight @ modes), np.eye(3), 1e-5)


@pytest.mark.parametrize("kind", ["sparse", "dense", "operator"])
def test_all_that_uses_a_stiff_weight_in_single_precision(on, kind):
    snapshots, matrix = smooth(800, 20), h1(800)
    given = {"dense": matrix.toarray(), "operator": scipy.sparse.linalg.aslinearoperator(matrix)}
    weight, data = wdeim.Weight(given.get(kind, matrix)), snapshots.astype(float)
    norms = np.sqrt(np.sum(data * (matrix @ data), axis=0))
    assert_close(on.host(weight.norm(on(snapshots))), norms, 1e-5)
    stream = wdeim.IncrementalPOD(weight, rtol=1e-3).update(on(snapshots[:, :9]))
    for basis in (
        wdeim.Basis(on(snapshots[:, [1, 9, 19]]), weight),
        stream.update(on(snapshots[:, 9:])).basis(),
    ):
        modes = on.host(basis.modes)
        assert_close(modes.T @ (matrix @ modes), np.eye(basis.rank), 1e-5)
        assert_close(on.host(basis.coefficients(on(snapshots))), modes.T @ (matrix @ data), 1e-5)
    assert_close(on.host(basis.singular_values)[:3], exact_values(snapshots, matrix)[:3], 1e-4)


def test_a_stiff_weight_on_stored_data(tmp_path):
    np.save(tmp_path / "data.npy", smooth())
    basis = wdeim.pod(np.load(tmp_path / "data.npy", mmap_mode="r"), h1(2000), rank=3, center=True)
    data = smooth().astype(float)
    assert_contract(
        basis.singular_values, exact_values(data - data.mean(1)[:, None], h1(2000)), SINGLE
    )


def test_where_double_precision_cannot_be_had_there_is_a_warning(rng):
    snapshots, matrix = smooth(800, 20), h1(800)
    function = wdeim.Weight.from_operator(lambda x: matrix.astype(np.float32) @ x, 800)
    with pytest.warns(UserWarning, match="too stiff for single precision"):
        wdeim.pod(snapshots, function, rtol=0.1)
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="too stiff for single precision"):
            jax.eval_shape(lambda x: wdeim.pod(x, matrix, rank=2), snapshots)
        jax.eval_shape(lambda x: wdeim.pod(x, graded_mass(rng, 800), rank=2), snapshots)
        # Products do have it, under transformations too.
        weight, x = wdeim.Weight(matrix), snapshots[:, -1].astype(float)
        norm, gradient = jax.jit(jax.value_and_grad(weight.norm))(snapshots[:, -1])
    assert norm == pytest.approx((x @ matrix @ x) ** 0.5, rel=1e-5)
    assert_close(gradient, matrix @ x / float(norm), 1e-3)


@pytest.mark.parametrize("method", ["auto", *slow("svd")])
def test_a_small_signal_on_a_large_mean(on, method):
    pressure = (101325 + 2 * pulse(2000, 200, 0.01)).astype(np.float32)
    data = pressure.astype(float) - 101325
    energies = np.linalg.svdvals(data - data.mean(axis=1, keepdims=True)) ** 2
    basis = wdeim.pod(on(pressure), center=True, energy=0.99, method=method)
    assert basis.rank == np.searchsorted(np.cumsum(energies), 0.99 * energies.sum()) + 1 == 82


def test_a_constant_field_does_not_raise_the_noise_floor():
    species = 1e-6 * pulse(100, 30, 0.2)
    basis = wdeim.pod(
        np.vstack([np.full((100, 30), 1e5), species]).astype("f4"), center=True, rank=8
    )
    assert_contract(
        basis.singular_values, np.linalg.svdvals(species - species.mean(1)[:, None]), SINGLE
    )


@pytest.mark.parametrize(
    ("mean", "options"),
    [(101325, {"energy": 1 - 1e-6}), (101325, {"rtol": 1e-3}), (0, {"rtol": 1e-9})],
)
def test_a_criterion_that_the_cutoff_overrules_is_reported(mean, options):
    pressure = (mean + 2 * pulse(500, 100, 0.05)).astype(np.float32)
    with pytest.warns(UserWarning, match=f"{next(iter(options))}=.* cannot be met"):
        basis = wdeim.pod(pressure, center=True, **options)
    assert wdeim.pod(pressure, center=True, rank=basis.rank - 1, **options).rank == basis.rank - 1
    assert wdeim.pod(pressure, center=True).rank == basis.rank


def test_so_is_the_tolerance_of_a_stream():
    stream = wdeim.IncrementalPOD(rtol=1e-9).update(pulse(200, 50, 0.2).astype(np.float32))
    with pytest.warns(UserWarning, match="tolerance cannot be met"):
        stream.basis()


@pytest.mark.parametrize("level", [0.1, 1e5 / 3])
@pytest.mark.parametrize("jitter", [0, 1])
def test_a_constant_field_cannot_be_balanced(rng, level, jitter):
    constant = level + jitter * np.spacing(level) * rng.integers(2, size=(2, 7))
    with pytest.raises(ValueError, match="field 'p'.*does not vary"):
        wdeim.balance_fields(
            np.vstack([rng.normal(size=(9, 7)), constant]), {"u": 9, "p": 2}, center=True
        )


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200, np.nan])
def test_the_gram_matrix_of_a_small_problem_is_checked_for_its_range(scale):
    snapshots = pulse(1000, 50, 0.1)
    if np.isnan(scale):
        with pytest.raises(ValueError, match="NaN at row 0"):
            wdeim.pod(scale * snapshots, rank=9)
    else:
        basis = wdeim.pod(scale * snapshots, rank=9)
        assert_contract(basis.singular_values / scale, np.linalg.svdvals(snapshots))
        assert basis.method == ("gram" if scale == 1 else "svd")
