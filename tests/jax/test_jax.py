"""Transformations, gradients, pytrees and several devices."""

import subprocess
import sys

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax_checks import assert_full_precision_without_callbacks, assert_gradients
from models import PARAMS, K, M, Problem, scalar_model
from oracles import (
    assert_close,
    assert_contract,
    definite,
    directional_difference,
    gaussian,
    graded_mass,
    orthonormal,
    with_spectrum,
)
from variants import slow

import wdeim
from wdeim._backend.libraries import JAX
from wdeim._kernels import pivoting

TIMES = np.array([0.0, 0.1, 0.3])


def closure(t, a, mu, weights):
    return weights["layers"][1] @ jnp.tanh(weights["layers"][0] @ a) * weights["gain"]


def decay():
    """A model that compiles quickly."""
    return scalar_model(lambda x, mu: mu[1] - mu[0] * x * x)


@pytest.fixture(scope="module")
def problem():
    return Problem()


@pytest.fixture(scope="module")
def rom(problem):
    rng = np.random.default_rng(1)
    weights = {"layers": [gaussian(rng, 3, K), gaussian(rng, K, 3)], "gain": np.array(0.3)}
    return problem.rom.with_closure(closure, weights).to("jax")


@pytest.mark.parametrize("bits", [64, *slow(32)])
def test_online_calls_under_jit_and_vmap(problem, rng, bits):
    interp, fields = problem.interpolants[0], gaussian(rng, 3, M)
    estimator = wdeim.pbdw(problem.states, gaussian(rng, 6, M))

    def online(objects, f, mu):
        interp, estimator, rom = objects
        a0 = interp.basis.coefficients(f)
        return (
            interp.reconstruct(f[interp.support]),
            interp.split_error(f).total,
            estimator.project(f),
            interp.basis.expand(rom.solve(a0, TIMES, mu).states),
            rom.rhs(0.1, a0, mu),
        )

    objects = interp, estimator, problem.rom
    expected = [online(objects, f, mu) for f, mu in zip(fields, PARAMS, strict=False)]
    with jax.enable_x64(bits == 64):
        moved = [x.to("jax", precision="single" if bits == 32 else None) for x in objects]
        mapped = jax.jit(jax.vmap(online, (None, 0, 0)))
        found = mapped(moved, fields, PARAMS[:3])
        text = mapped.trace(moved, fields, PARAMS[:3]).lower(lowering_platforms=("cuda",)).as_text()
    for mine, theirs in zip(found, zip(*expected, strict=True), strict=True):
        assert mine.dtype == f"float{bits}"
        assert_close(mine, np.array(theirs), 1e-12 if bits == 64 else 1e-4)
    assert_full_precision_without_callbacks(text)


@pytest.mark.parametrize(
    "method",
    [
        "rk4",
        "steady",
        *slow("sdirk2", marks=pytest.mark.matrix),
        *slow("implicit_euler", "semi_implicit"),
    ],
)
def test_gradients_reach_everything(problem, rom, rng, method):
    def loss(arguments):
        rom, params, *start = arguments
        if method == "steady":
            run = rom.solve_steady(params, time=0.4)
        else:
            run = rom.solve(
                start[0], TIMES, params, method=method, substeps=5 if method == "rk4" else 1
            )
        return jnp.sum(jnp.sin(run.states)) + jnp.sum(run.outputs**2)

    arguments = [rom, PARAMS[:2]] + [problem.a0] * (method != "steady")
    assert_gradients(loss, arguments, rng)
    if method in ("rk4", "sdirk2"):
        traced = jax.jit(jax.grad(loss)).trace(arguments)
        assert_full_precision_without_callbacks(
            traced.lower(lowering_platforms=("cuda",)).as_text()
        )


def test_a_closure_may_be_any_pytree(problem):
    network = equinox.nn.MLP(K, K, 8, 1, jnp.tanh, key=jax.random.key(0))
    rom = problem.rom.to("jax")

    def apply(t, a, mu, network):
        return network(a)

    @equinox.filter_jit
    def loss(network):
        return rom.with_closure(apply, network).solve(problem.a0, TIMES, PARAMS).states.sum()

    def shifted(bias):
        return loss(equinox.tree_at(lambda n: n.layers[0].bias, network, jnp.asarray(bias)))

    expected = directional_difference(shifted, network.layers[0].bias, 1.0)
    assert_close(equinox.filter_grad(loss)(network).layers[0].bias.sum(), expected, 1e-6)


def test_forward_mode_and_traced_times(problem, rom, rng):
    def final(point):
        return rom.solve(problem.a0, TIMES * point[2], point[:2], method="sdirk2").states[:, -1]

    point, direction = np.array([0.5, 1.0, 1.2]), gaussian(rng, 3)
    found = jax.jvp(final, (point,), (direction,))[1]
    assert_close(found, directional_difference(jax.jit(final), point, direction), 1e-7)


@pytest.mark.matrix
def test_gradients_of_complex_newton_solves(rng):
    model = wdeim.Model(nonlinear=wdeim.Pointwise(lambda x, mu: 1j * mu[0] * x * jnp.conj(x) * x))
    rom = wdeim.reduce(model, wdeim.Basis(orthonormal(rng, 6, 2, complex_=True))).to("jax")

    def loss(arguments):
        return rom.solve(
            arguments[0], TIMES, arguments[1], method="implicit_euler"
        ).states.real.sum()

    assert_gradients(loss, [gaussian(rng, 2, complex_=True), PARAMS[:2]], rng)


def test_a_diverging_member_does_not_spoil_shared_gradients():
    model = wdeim.Model(linear=[[-0.1]], nonlinear=wdeim.Pointwise(lambda x, mu: mu[0] * x**3))
    rom = wdeim.reduce(model, wdeim.Basis(np.eye(1))).to("jax")

    @jax.jit
    @jax.grad
    def gradient(arguments):
        rom, a0, params = arguments
        run = rom.solve(a0, [0.0, 1.0], params, substeps=9)
        return jnp.sum(jnp.where(run.success, run.states[:, 0, -1], 0) ** 2)

    spoiled = gradient((rom, jnp.ones(1), jnp.array([[50.0], [-1.0], [0.2]])))
    clean = gradient((rom, jnp.ones(1), jnp.array([[-1.0], [0.2]])))
    for mine, theirs in zip(jax.tree.leaves(spoiled[:2]), jax.tree.leaves(clean[:2]), strict=True):
        assert_close(mine, theirs, 1e-13)
    assert_close(spoiled[2], np.vstack([[0], clean[2]]), 1e-13)


def test_compilation_happens_once_and_does_not_grow_with_the_steps(problem):
    traces = []
    rom = problem.rom.with_closure(lambda t, a, mu, w: traces.append(1) or 0 * a).to("jax")
    rom.solve(problem.a0, TIMES, PARAMS)
    first = len(traces)
    rom.replace(linear=2 * rom.linear).solve(-problem.a0, 2 * TIMES, PARAMS + 1)
    assert len(traces) == first

    def lines(outputs, substeps):
        times = np.linspace(0, 1, outputs)
        jaxpr = jax.make_jaxpr(lambda p: rom.solve(problem.a0, times, p, substeps=substeps))(PARAMS)
        return str(jaxpr).count(" = ")

    assert lines(5, 400) == lines(500, 40_000)


def test_long_trajectories_are_checkpointed(problem, rom):
    def stored(substeps):
        def solve(params):
            return rom.solve(problem.a0, [0.0, 1.0], params, substeps=substeps).states

        residuals = jax.eval_shape(lambda p: jax.tree.leaves(jax.vjp(solve, p)[1]), PARAMS)
        return sum(x.size for x in residuals)

    assert stored(40_000) - stored(10_000) <= 3 * 100 * K * len(PARAMS)


@pytest.mark.parametrize(
    ("solver", "adjoint"),
    [
        (diffrax.Tsit5(), diffrax.BacksolveAdjoint()),
        *slow((diffrax.Kvaerno3(), diffrax.RecursiveCheckpointAdjoint())),
    ],
    ids=["adaptive", "stiff"],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning:(diffrax|equinox|lineax|optimistix)")
def test_rhs_works_in_diffrax(problem, solver, adjoint):
    rom = problem.rom.to("jax")

    def final(mu):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rom.rhs),
            solver,
            0.0,
            0.5,
            0.01,
            jnp.asarray(problem.a0),
            mu,
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
            adjoint=adjoint,
        )
        return solution.ys[0].sum()

    def expected(mu):
        return problem.rom.solve(problem.a0, [0, 0.5], mu, substeps=100).states[:, 1].sum()

    value, gradient = jax.value_and_grad(final)(jnp.asarray(PARAMS[0]))
    assert value == pytest.approx(expected(PARAMS[0]), rel=1e-6)
    assert_close(
        gradient, [directional_difference(expected, PARAMS[0], e) for e in np.eye(2)], 1e-5
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        *slow(
            {"selector": "deim", "variant": "pointwise", "include": [3]},
            {"selector": "qdeim", "variant": "generalized", "points": 11, "exclude": range(9)},
        ),
    ],
)
def test_pod_and_deim_under_jit_equal_the_eager_ones(rng, options):
    snapshots, weight, f = gaussian(rng, M, 12), graded_mass(rng, M), gaussian(rng, M)

    def fit(snapshots):
        interp = wdeim.deim(wdeim.pod(snapshots, weight, rank=5, center=True), **options)
        return interp, interp.project(f)

    (mine, found), (theirs, expected) = jax.jit(fit)(snapshots), fit(snapshots)
    assert np.array_equal(mine.indices, theirs.indices)
    assert_close(found, expected, 1e-12)
    assert_close(mine.basis.modes, theirs.basis.modes, 1e-12)
    assert mine.basis.discarded_energy == pytest.approx(theirs.basis.discarded_energy)
    assert_full_precision_without_callbacks(
        jax.jit(fit).trace(snapshots).lower(lowering_platforms=("cuda",)).as_text()
    )


def test_selection_under_jit_takes_several_passes_and_swaps(rng):
    modes = np.linalg.qr(np.cumsum(gaussian(rng, 30_000, 20), axis=0))[0]
    closed_over = jnp.asarray(modes)
    found = jax.jit(lambda: wdeim.select(closed_over, eta=1.0))()
    assert np.array_equal(found, wdeim.select(modes, eta=1.0))
    assert not np.array_equal(found, wdeim.select(modes, method="qdeim"))
    assert jax.jit(wdeim.select)(np.full((9, 2), np.nan)).shape == (2,)


@pytest.mark.parametrize(
    ("shape", "values", "kind"),
    [
        ((20, 8), [4, 3, 2, 0, 0, 0, 0, 0], "diagonal"),
        *slow(
            ((20, 8), [4, 3, 2, 1, 1, 1, 0.5, 0.5], "none"), ((8, 20), [4, 3, 2, 1, 0.5], "dense")
        ),
    ],
    ids=["zeros", "repeated", "wide and complex"],
)
def test_gradients_through_pod_and_deim(rng, shape, values, kind):
    size, complex_ = shape[0], kind == "dense"
    snapshots, f = with_spectrum(rng, *shape, values, complex_), gaussian(rng, size)
    roots = {"none": [], "diagonal": [rng.uniform(1, 2, size)], "dense": [definite(rng, size, 3)]}[
        kind
    ]

    def loss(arguments):
        snapshots, *root = arguments
        weight = None if not root else root[0] ** 2 if kind == "diagonal" else root[0] @ root[0].T
        basis = wdeim.pod(snapshots, weight, rank=3, center=complex_)
        parts = basis.modes, basis.singular_values, basis.right_vectors, basis.discarded_energy
        return sum(jnp.sin(x).real.sum() for x in (*parts, wdeim.deim(basis).project(f)))

    assert_gradients(loss, [snapshots, *roots], rng, 1e-5)


@pytest.mark.exhaustive
def test_repeated_kept_values_give_the_gradient_of_the_subspace(rng):
    snapshots, f = np.eye(20, 8) * [2, 2, 2, 1, 1, 0, 0, 0], gaussian(rng, 20)

    def loss(snapshots):
        return jnp.sin(wdeim.pod(snapshots, rank=3).project(f)).sum()

    assert_gradients(loss, snapshots, rng)
    direction = gaussian(rng, 20, 8)
    eager = jax.grad(loss)(jnp.asarray(snapshots))
    assert_close(
        np.sum(eager * direction), directional_difference(loss, snapshots, direction), 1e-6
    )


def test_under_jit_shapes_raise_and_numerical_trouble_is_data(rng):
    basis = jax.jit(lambda x: wdeim.pod(x, rank=3))(with_spectrum(rng, 20, 8, [2, 1]))
    assert_close(basis.singular_values, [2, 1, 0], 1e-14)
    assert not basis.modes[:, 2].any()
    with pytest.raises(ValueError, match="rank= alone"):
        jax.jit(lambda x: wdeim.pod(x, rtol=0.1))(np.eye(3))


def test_the_whole_pipeline_is_differentiable(rng):
    model = wdeim.Model(linear=-np.eye(20), nonlinear=wdeim.Pointwise(lambda x, mu: -(x**3)))

    def loss(snapshots):
        states = wdeim.pod(snapshots, rank=2)
        rom = wdeim.reduce(model, states, wdeim.deim(wdeim.pod(snapshots**3, rank=3)))
        return states.expand(rom.solve(states.coefficients(np.ones(20)), TIMES).states).sum()

    assert_gradients(loss, gaussian(rng, 20, 6), rng, 1e-5)


def test_large_arrays_on_a_cpu_take_the_host_shortcuts(rng):
    snapshots = gaussian(rng, 50_000, 100)
    values = wdeim.pod(jnp.asarray(snapshots), rank=5).singular_values
    assert isinstance(values, jax.Array)
    assert_close(values, np.linalg.svd(snapshots, compute_uv=False)[:5], 1e-13)


@pytest.mark.parametrize("route", ["randomized", *slow("gram")])
def test_the_code_for_accelerators_gives_the_same(rng, monkeypatch, route):
    monkeypatch.setattr(JAX, "host_view", lambda x: None)
    monkeypatch.setattr(pivoting, "_CANDIDATE_ENTRIES", 2**9)
    snapshots = with_spectrum(rng, 1200, 240, 0.5 ** np.arange(240) + 1e-3 * (route == "gram"))
    weight = graded_mass(rng, 1200)
    mine, theirs = (
        wdeim.deim(wdeim.pod(x, weight, rank=10)) for x in (jnp.asarray(snapshots), snapshots)
    )
    assert mine.basis.method == route and np.array_equal(mine.indices, theirs.indices)
    # A device takes a narrower subspace, and so other modes within the accuracy of the route.
    assert_contract(np.asarray(mine.basis.singular_values), theirs.basis.singular_values)
    assert_close(mine.basis.modes, theirs.basis.modes, 1e-6 if route == "randomized" else 1e-10)


def test_moving_between_backends(problem):
    there = problem.rom.to("jax")
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(there))
    back = there.to("numpy")
    assert np.array_equal(*(m.solve(problem.a0, TIMES, PARAMS).states for m in (back, problem.rom)))
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        problem.rom.to("jax")
    with pytest.raises(TypeError, match="hidden transfer"):
        wdeim.pod(np.eye(3), jnp.ones(3))


def test_results_stay_on_a_device_that_is_not_the_default(problem, rng):
    device = jax.devices("cpu")[2]
    basis = wdeim.pod(jax.device_put(gaussian(rng, M, 12), device), problem.weight, rank=K)
    interp = wdeim.deim(basis)
    rom = wdeim.reduce(wdeim.Model(linear=problem.fixed), basis)
    for x in jax.tree.leaves((interp, rom, rom.solve(problem.a0, TIMES), interp.error_constant())):
        assert x.devices() == {device}


@pytest.mark.parametrize("order", ["import wdeim\n{}\nimport jax", *slow("import jax, wdeim\n{}")])
def test_pytrees_whichever_is_imported_first(order):
    script = (
        order.format("interp = wdeim.deim([[3.0], [4.0]])")
        + "\nprint(jax.jit(lambda i: i.reconstruct([4.0]))(interp))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[3. 4.]"


@pytest.mark.parametrize("batch", [5, *slow(8)])
def test_a_batch_over_several_devices(rng, batch):
    rom, params = decay().to("jax"), jnp.asarray(rng.uniform(size=(batch, 2)))

    @jax.value_and_grad
    def loss(arguments, devices):
        run = arguments[0].solve([1.0], TIMES, arguments[1], devices=devices)
        return jnp.sum(jnp.sin(run.states))

    spread, single = (loss((rom, params), devices) for devices in (jax.devices("cpu"), None))
    for mine, theirs in zip(jax.tree.leaves(spread), jax.tree.leaves(single), strict=True):
        assert_close(mine, theirs, 1e-12)


@pytest.mark.parametrize("axis_type", ["Explicit", *slow("Auto")])
def test_sharded_parameters_are_solved_where_they_are(rng, axis_type):
    params, rom = rng.uniform(size=(8, 2)), decay().to("jax")
    mesh = jax.make_mesh(
        (4,), ("members",), (getattr(jax.sharding.AxisType, axis_type),), devices=jax.devices("cpu")
    )
    sharded = jax.device_put(params, jax.NamedSharding(mesh, jax.P("members")))
    expected = decay().solve([1.0], TIMES, params, method="implicit_euler").states

    def totals(params):
        return (
            decay()
            .solve([1.0], TIMES, params, method="implicit_euler", newton_tolerance=1e-14)
            .states.sum((1, 2))
        )

    def solve(params):
        return rom.solve([1.0], TIMES, params, method="implicit_euler").states

    found = solve(sharded)
    assert [shard.data.shape[0] for shard in found.addressable_shards] == [2] * 4
    assert_close(found, expected, 1e-12)
    assert_close(jax.jit(solve)(sharded), expected, 1e-12)
    expected_gradient = np.stack([directional_difference(totals, params, e) for e in np.eye(2)], 1)
    gradient = jax.grad(lambda p: solve(p).sum())
    with jax.set_mesh(mesh):
        found = gradient(sharded)
    assert_close(found, expected_gradient, 1e-7)


def test_an_automatic_term_in_a_model(rng, tmp_path):
    def f(x, mu):
        return mu[0] * jnp.diff(x, append=0.0) * x

    modes, interp = wdeim.Basis(orthonormal(rng, M, K)), wdeim.deim(orthonormal(rng, M, 6))
    neighbors = np.stack([np.arange(M), np.append(np.arange(1, M), -1)], axis=1)
    by_hand = wdeim.Model(
        nonlinear=wdeim.Stencil(lambda x, mu: mu[0] * (x[1] - x[0]) * x[0], neighbors)
    )
    model = wdeim.Model(nonlinear=wdeim.jax.AutoSampled(f, np.zeros(M), PARAMS[0]))
    wdeim.save(tmp_path / "rom", wdeim.reduce(model, modes, interp))
    found, expected = (
        rom.solve(np.ones(K), TIMES, PARAMS, method="sdirk2").states
        for rom in (wdeim.load(tmp_path / "rom", model=model), wdeim.reduce(by_hand, modes, interp))
    )
    assert_close(found, expected, 1e-12)
