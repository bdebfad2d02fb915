"""What a GPU asks for, checked on the stand-in: devices, memory, launches, waits, pitfalls."""

import operator
import re

import cupy_stand_in
import dask.array as da
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
from cupy_stand_in import counting
from models import PARAMS, Problem, allen_cahn
from oracles import assert_close, assert_contract, definite, gaussian, graded_mass, tridiagonal
from variants import slow

import wdeim
from wdeim._backend import linalg, rows, tiles
from wdeim._backend.records import arrays_in

ROWS, COLUMNS = 5000, 120


@pytest.fixture(autouse=True)
def small_scale(monkeypatch):
    """These matrices are small, so the size below which nothing is cut must be small too."""
    monkeypatch.setattr(rows, "_BLOCK_ENTRIES", 2**18)


def pulses(width, rows=ROWS, columns=COLUMNS):
    x = np.linspace(0, 1, rows)[:, None]
    return 0.1 + np.exp(-(((x - np.linspace(0, 1, columns)) / width) ** 2))


def test_the_stand_in_has_nothing_that_cupy_lacks():
    real = cupy_stand_in.real_cupy or pytest.skip("CuPy is not installed")
    for module in (cupy_stand_in.cupy, cupy_stand_in.linalg, cupy_stand_in.cupy.cuda.runtime):
        for name in module.__all__:
            operator.attrgetter(f"{module.__name__}.{name}".removeprefix("cupy."))(real)
    own = {name for name in dir(cupy_stand_in.ndarray) if not re.match("_[a-z]", name)}
    assert own - set(dir(real.ndarray)) <= {"__dict__", "__module__", "__weakref__"}
    if not real.is_available():
        with pytest.raises(ImportError, match="no CUDA device"):
            wdeim.Basis(np.eye(2)).to("cupy")


def test_the_stand_in_is_strict(cupy):
    x = cupy.arange(3.0)
    for mistake in (
        np.asarray,
        operator.index,
        lambda x: x * np.array(2.0),
        lambda x: np.ones(3) * x,
    ):
        with pytest.raises(TypeError):
            mistake(x.astype(int).sum())
    assert cupy.take(x, cupy.asarray([4])).tolist() == x[np.array([4])].tolist() == [1.0]
    assert np.isfinite(cupy.linalg.cholesky(-cupy.eye(2)).get()).all()
    with counting() as counts:
        assert float((x * x)[1:].sum()) == 5
    assert (counts.launches, counts.waits, counts.peak) == (2, 1, 32)


def test_the_pitfalls_of_factorizations_are_avoided(cupy, rng):
    assert np.isnan(linalg.cholesky(-cupy.eye(3)).get()).all()
    lower = np.linalg.cholesky(definite(rng, 5, 9)).astype(np.float32)
    b = gaussian(rng, 5, 2, complex_=True)
    solution = linalg.solve_triangular(cupy.asarray(lower), cupy.asarray(b), lower=True).get()
    assert_close(lower @ solution, b, 1e-14)


def test_every_call_works_on_the_gpu_of_its_arguments(cupy, rng, tmp_path):
    with cupy.cuda.Device(1):
        f, w = cupy.asarray(pulses(0.3, 40, 9)), cupy.asarray(definite(rng, 40, 9))
        x, mu = f[:, 0] * 1, cupy.ones(1)
    weight = wdeim.Weight(w)
    basis = wdeim.pod(f, weight, rank=4, center=True)
    interp, estimator = wdeim.deim(basis), wdeim.pbdw(basis, w[:6])
    term = wdeim.Stencil(lambda x, mu, c: c * x[0], np.arange(40)[:, None], coefficients=[x])
    source = wdeim.Source(lambda t, mu, c: c * mu[0], coefficients=[x])
    model = wdeim.Model(linear=w, nonlinear=term, source=source, mass=w, output=x)
    rom = wdeim.reduce(model, basis)
    results = [
        *(basis.truncate(2), basis.project(f), wdeim.Basis(f[:, :2], w), weight @ f),
        *(wdeim.Weight.from_factor(w), wdeim.Weight.from_operator(abs, 40, diagonal=x)),
        *(interp.project(f), interp.split_error(f), interp.error_bound(), estimator.project(f)),
        *(wdeim.eim(f), wdeim.geim(basis, w), wdeim.canonical_form(interp), wdeim.select(f)),
        *(wdeim.strong_rrqr(f, rank=2), wdeim.IncrementalPOD(w, rtol=0.1).update(f).basis()),
        *(wdeim.balance_fields(f, [30, 10]), wdeim.field_errors(f, f, [30, 10])),
        *(term(x, mu), source(0.0, mu), model.rhs(0.0, x, mu), model.source_snapshots([1.0])),
        *(rom.replace(linear=rom.linear).rhs(0.0, [0.0] * 4, [1.0]), rom.solve_steady(mu)),
        rom.solve([0.0] * 4, [0, 0.1], [[1.0], [2.0]], rtol=1e-3),
    ]
    assert {x.device.id for x in arrays_in(results)} == {1} and cupy.cuda.Device().id == 0
    assert basis.to("cupy", precision="single").modes.device.id == 0
    wdeim.save(tmp_path / "basis", basis)
    assert np.array_equal(wdeim.load(tmp_path / "basis").modes, basis.modes.get())
    with pytest.raises(ValueError, match="GPUs 0 and 1"):
        basis.project(cupy.ones(40))


def weights(kind, rng):
    """A weight for the device, and the same one for the host."""
    if kind in ("none", "diagonal"):
        return (None if kind == "none" else rng.uniform(1, 2, ROWS),) * 2
    mass, order = graded_mass(rng, ROWS), rng.permutation(ROWS)
    if kind == "factor":
        lower = scipy.sparse.tril(mass)
        return wdeim.Weight.from_factor(lower), lower @ lower.T
    if kind == "operator":
        weight = wdeim.Weight(mass)
        return wdeim.Weight.from_operator(lambda x: weight @ x, ROWS), mass
    return (mass[order][:, order] if kind == "shuffled" else mass,) * 2


@pytest.mark.parametrize(
    "kind", ["diagonal", "shuffled", *slow("none", "sparse", "factor", "operator")]
)
@pytest.mark.parametrize(
    ("method", "width", "options"),
    [
        ("auto", 0.5, {"rank": 6, "center": True}),
        ("auto", 0.01, {"rank": 70}),
        ("auto", 0.1, {"rtol": 1e-11}),
        ("svd", 0.01, {"rank": 5, "center": True}),
        ("gram", 0.01, {"energy": 0.999}),
        ("randomized", 0.3, {"rank": 8}),
    ],
)
def test_a_pod_needs_less_than_half_the_data_besides(cupy, rng, kind, method, width, options):
    data, (weight, on_host) = pulses(width), weights(kind, rng)
    snapshots = cupy.asarray(data)
    with counting() as counts:
        basis = wdeim.pod(snapshots, weight, method=method, **options)
    assert counts.peak - sum(x.nbytes for x in arrays_in(basis)) < 0.5 * data.nbytes
    assert counts.largest_factorization < 0.1 * data.size
    assert counts.largest_download < 0.03 * data.nbytes
    expected = wdeim.pod(data, on_host, method="svd", **options)
    assert basis.rank == expected.rank
    assert_contract(basis.singular_values.get(), expected.singular_values)
    modes, gram = basis.modes.get(), wdeim.Weight(np.ones(ROWS) if on_host is None else on_host)
    assert_close(modes.T @ (gram @ modes), np.eye(basis.rank), 1e-12)
    assert np.array_equal(snapshots.get(), data)


@pytest.mark.parametrize("method", ["auto", "svd", "gram", "randomized"])
def test_so_does_that_of_a_wide_matrix(cupy, method):
    data = pulses(0.2).T
    snapshots = cupy.asarray(data)
    with counting() as counts:
        basis = wdeim.pod(snapshots, tridiagonal(COLUMNS), rank=8, center=True, method=method)
    assert counts.peak - sum(x.nbytes for x in arrays_in(basis)) < 0.5 * data.nbytes
    expected = wdeim.pod(data, tridiagonal(COLUMNS), rank=8, center=True, method="svd")
    assert_contract(basis.singular_values.get(), expected.singular_values)


def test_and_so_do_a_sparse_product_and_a_pivoted_qr(cupy, rng):
    data = gaussian(rng, ROWS, COLUMNS)
    coupling = scipy.sparse.random_array((ROWS, ROWS), density=1e-3, rng=rng)
    matrix, x = coupling + coupling.T + 30 * scipy.sparse.eye_array(ROWS), cupy.asarray(data)
    weight = wdeim.Weight(matrix)
    with counting() as counts:
        product = weight @ x
    assert counts.peak - product.nbytes < 0.5 * data.nbytes
    assert_close(product.get(), matrix @ data, 1e-14)
    with counting() as counts:
        wdeim.pivoted_qr(x, rank=5)
    assert counts.peak < 0.5 * data.nbytes and counts.largest_factorization < 0.1 * data.size


@pytest.mark.parametrize(
    "options",
    [
        {"method": "rk4"},
        {"method": "semi_implicit"},
        {"method": "sdirk2"},
        {"method": "dopri5", "rtol": 0.1},
        {"method": "esdirk5", "rtol": 0.1},
    ],
    ids=operator.itemgetter("method"),
)
@pytest.mark.parametrize("kind", ["pointwise", *slow("closure", "complex")])
def test_a_default_tile_keeps_to_its_memory(cupy, monkeypatch, options, kind):
    monkeypatch.setattr(tiles, "GPU_TILE_BYTES", 2**21)
    term = wdeim.Pointwise(lambda x, mu: -mu[0] * x * x * x)
    model = wdeim.Model(linear=(lambda mu: -mu[0], np.eye(40)), nonlinear=term, output=np.ones(40))
    rom = wdeim.reduce(model, wdeim.pod(pulses(0.05, 40, 30), rank=12)).to("cupy")
    rom = rom.with_closure(lambda t, a, mu, w: -a * a) if kind == "closure" else rom
    a0, params = [0.1j if kind == "complex" else 0.1] * 12, cupy.linspace(1, 2, 800)[:, None]
    with counting() as counts:
        run = rom.solve(a0, [0, 1e-3], params, keep_states=False, **options)
    assert run.success.all() and 2**17 < counts.peak < 2**21


def test_launches_and_waits_do_not_grow_with_the_batch_nor_waits_with_the_steps(cupy):
    rom, a0 = allen_cahn()[:2]

    def cost(batch, steps):
        with counting() as counts:
            rom.to("cupy").solve(a0, [0, 1e-4], cupy.ones((batch, 2)), substeps=steps)
        return counts.launches, counts.waits

    (launches, waits), (more_launches, more_waits) = cost(50, 20), cost(50, 120)
    assert cost(500, 20) == (launches, waits) and more_waits == waits
    assert more_launches - launches < 100 * 80


def test_the_best_rows_are_found_without_a_wait(cupy, rng):
    values = gaussian(rng, 1000)
    with counting() as counts:
        best = linalg.largest(cupy.asarray(values), 10)
    assert counts.waits == 0 and set(best.tolist()) == set(np.argsort(values)[-10:])


@pytest.mark.parametrize(
    "function",
    [
        lambda t, mu: mu[0] * np.ones(2),
        lambda t, mu: np.where(t < 1, mu[:2], 0.0),
        lambda t, mu: np.where(t < 1, 1.0, 0.0) * mu[:2],
    ],
)
def test_a_function_that_mixes_in_numpy_is_told_what_to_do(cupy, function):
    model = wdeim.Model(source=(function, np.eye(2)))
    rom = wdeim.reduce(model, wdeim.Basis(np.eye(2))).to("cupy")
    for call in (
        lambda: rom.solve([0.0, 0.0], [0, 1], PARAMS),
        lambda: rom.rhs(0.0, [0.0, 0.0], PARAMS[0]),
        lambda: model.rhs(0.0, cupy.zeros(2), PARAMS[0]),
    ):
        with pytest.raises(TypeError, match=r"test_cupy.py:\d+ failed on CuPy.*cupy.asarray"):
            call()


def test_the_remedies_work(cupy):
    profile = cupy.asarray([1.0, 2.0])
    model = wdeim.Model(source=(lambda t, mu: (t < 1) * mu[0] * profile, np.eye(2)))
    rom = wdeim.reduce(model, wdeim.Basis(np.eye(2))).to("cupy")
    for options in ({}, {"rtol": 1e-6}):
        run = rom.solve([0.0, 0.0], [0, 1, 2], [[1.0], [2.0], [3.0]], **options)
        assert_close(run.states.get()[:, :, -1], [[1, 2], [2, 4], [3, 6]], 1e-12)


def test_scipy_integrates_a_model_on_a_gpu(cupy):
    problem = Problem()
    found, expected = (
        scipy.integrate.solve_ivp(rom.rhs, (0, 0.1), problem.a0, args=(PARAMS[0],)).y
        for rom in (problem.rom.to("cupy"), problem.rom)
    )
    assert_close(found, expected, 1e-10)


def test_dask_chunks_on_a_gpu_are_refused_with_the_remedy(cupy):
    chunks = da.ones((40, 4), chunks=(10, 4)).map_blocks(cupy.asarray, meta=cupy.zeros((0, 0)))
    with pytest.raises(TypeError, match="chunks of cupy.*asnumpy"):
        wdeim.pod(chunks)
