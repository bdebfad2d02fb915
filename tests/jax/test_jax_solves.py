"""Compiled solves: never stale, never compiled in vain, and differentiable under error control."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from jax_checks import assert_full_precision_without_callbacks, assert_gradients
from models import PARAMS, K, Problem, allen_cahn, driven, scalar_model
from oracles import assert_close, directional_difference, gaussian
from variants import slow

import wdeim
from wdeim._solvers import batch

RATE = 1.0
TIMES = np.array([0.0, 0.1, 0.45, 0.5])


@pytest.fixture
def compilations(monkeypatch):
    traces, solve = [], batch._solve
    monkeypatch.setattr(batch, "_solve", lambda *args: traces.append(1) or solve(*args))
    return traces


def rate_of(rom):
    return -np.log(rom.solve([1.0], [0, 1.0], substeps=60).states[0, -1])


def closed(function, weights=None):
    return driven(None, jnp.asarray, rate=0.0).with_closure(function, weights)


def through_a_helper():
    return RATE


class Material:
    rate = 1.0

    def decay(self, x, mu):
        return -self.rate * x


def test_a_changed_global(monkeypatch, compilations):
    rom = scalar_model(lambda x, mu: -through_a_helper() * x, jnp.asarray)
    for rate in (1.0, 1.0, 3.0, 1.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        assert rate_of(rom) == pytest.approx(rate)
    assert len(compilations) == 2


def test_changed_attributes_and_arrays(compilations):
    material, table = Material(), np.ones(1)
    by_method = scalar_model(material.decay, jnp.asarray)
    by_table = scalar_model(lambda x, mu: -table * x, jnp.asarray)
    for material.rate in (1.0, 2.0, 2.0):
        table[0] = material.rate + 1
        assert [rate_of(by_method), rate_of(by_table)] == pytest.approx([material.rate, table[0]])
    # An array is an argument of the program, and a number a part of it.
    assert len(compilations) == 3


@pytest.mark.matrix
def test_changes_inside_branches_rules_and_plain_objects():
    setting = types.SimpleNamespace(rate=1.0, slope=1.0)

    class Weights:
        rate = 1.0

    @jax.custom_jvp
    def through(x):
        return x

    through.defjvp(lambda primals, tangents: (primals[0], setting.slope * tangents[0]))

    def closure(t, a, mu, weights):
        return jax.lax.cond(
            t >= 0, lambda: -setting.rate * weights.rate * through(mu[0]) * a, lambda: a
        )

    rom = closed(closure, Weights())
    loss = jax.value_and_grad(
        lambda mu: -jnp.log(rom.solve([1.0], [0, 1], mu, substeps=60).states[0, 1])
    )
    for setting.rate, rom.closure_weights.rate, setting.slope in (
        (1, 1, 1),
        (2, 1, 1),
        (2, 1.5, 1),
        (2, 1.5, 5),
    ):
        value, slope = loss(jnp.ones(1))
        rate = setting.rate * rom.closure_weights.rate
        assert [value, slope[0]] == pytest.approx([rate, rate * setting.slope], rel=1e-5)


@pytest.mark.parametrize("as_weights", [False, True])
def test_a_mutable_network(as_weights, compilations):
    network = nnx.Linear(1, 1, use_bias=False, rngs=nnx.Rngs(0))
    rom = closed(lambda t, a, mu, w: -(w or network)(a), network if as_weights else None)
    for rate in (1.0, 2.0, 0.5):
        network.kernel[...] = jnp.full((1, 1), rate, jnp.float32)
        assert rate_of(rom) == pytest.approx(rate)
    assert len(compilations) == 1


def test_an_automatic_term_follows_a_changed_global(monkeypatch):
    model = wdeim.Model(nonlinear=wdeim.jax.AutoSampled(lambda x, mu: -RATE * x, np.ones(1)))
    for rate in (1.0, 3.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        assert model.rhs(0.0, np.ones(1)) == -rate
        assert rate_of(wdeim.reduce(model, wdeim.Basis(np.eye(1)))) == pytest.approx(rate)


def test_floats_and_keys_among_the_weights(compilations):
    def closure(t, a, mu, weights):
        return -(weights["rate"] + 0 * jax.random.normal(weights["key"])) * a ** weights["power"]

    for rate in (1.0, 2.0):
        rom = closed(closure, {"rate": rate, "key": jax.random.key(int(rate)), "power": 1})
        assert rate_of(rom.to("jax", precision="double")) == pytest.approx(rate)
    assert len(compilations) == 1


def test_a_float_that_python_has_to_read():
    def closure(t, a, mu, rate):
        return -rate * a if rate > 0 else 0 * a

    assert [rate_of(closed(closure, rate)) for rate in (2.0, -1.0)] == pytest.approx([2, 0])


def test_tolerances_are_no_part_of_the_program(compilations):
    rom = driven(None, jnp.asarray)
    runs = [
        rom.solve([1.0], [0, 1], rtol=rtol, atol=rtol, method="dopri5") for rtol in (1e-3, 1e-9)
    ]
    assert runs[0].steps < runs[1].steps and len(compilations) == 1


def test_single_precision_weights_leave_the_state_double():
    def closure(t, a, mu, weights):
        return -weights * a

    def final(weights, rom):
        return rom.with_closure(closure, weights).solve([1.0], [0, 1], substeps=200).states[0, 1]

    for rom in (driven(None, rate=0.0), driven(None, jnp.asarray, rate=0.0)):
        for solve in (final, jax.jit(final)):
            assert float(solve(jnp.float32(0.5), rom)) == pytest.approx(np.exp(-0.5), rel=1e-12)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="single precision"):
        final(jnp.float32(0.5), driven(None))


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("method", ["rk4", *slow("dopri5")])
def test_late_times_in_single_precision(bits, method):
    times, options = (
        1.7e9 + np.array([0, 0.1, 0.4, 1]),
        {"rk4": {"substeps": 9}}.get(method, {"rtol": 1e-6}),
    )
    with jax.enable_x64(bits == 64):
        plain = driven(lambda t, mu: 0.0).to("jax", precision="single")
        run = plain.solve([1.0], times, method=method, **options)
        assert run.states.dtype == np.float32
        assert_close(run.states[0], np.exp(times[0] - times), 1e-5)
        ramp = driven(lambda t, mu: t - 1.7e9, rate=0.0).to("jax", precision="single")
        if bits == 64:
            assert ramp.solve([0.0], times, method=method, **options).states[
                0, -1
            ] == pytest.approx(0.5, 1e-5)
        else:
            with pytest.warns(UserWarning, match="t in single precision"):
                ramp.solve([0.0], times, method=method, **options)


def test_a_solution_can_be_exported():
    rom = scalar_model(lambda x, mu: -mu[0] * x, jnp.asarray)
    solve = jax.jit(lambda params: rom.solve([1.0], [0, 1], params, rtol=1e-8, method="dopri5"))
    run = jax.export.deserialize(jax.export.export(solve)(PARAMS).serialize()).call(PARAMS)
    assert isinstance(run, wdeim.Solution) and (run.status == wdeim.Status.SUCCESS).all()
    assert_close(run.states[:, 0, 1], np.exp(-PARAMS[:, 0]), 1e-8)


@pytest.mark.parametrize("method", ["rk4", "sdirk2", *slow("dopri5", "steady")])
def test_a_masked_failure_leaves_all_gradients_finite(method):
    """x′ = μx³ + c has no rest for μ = 0, and blows up for μ = 300."""
    rom = scalar_model(lambda x, mu: mu[0] * x**3, jnp.asarray, source=np.full(1, 0.5))
    bad, options = (
        300.0 * (method != "steady"),
        {"rtol": 1e-8} if method == "dopri5" else {"substeps": 9},
    )

    def final(scale, start, offset, params):
        model = rom if offset is None else rom.replace(offset=offset)
        if method == "steady":
            run = model.solve_steady(scale * params, guess=start)
        else:
            run = model.solve(start, [0.0, 1.0], scale * params, method=method, **options)
        return jnp.sum(jnp.where(run.success, jnp.sin(run.states.T[-1]), 0))

    params = jnp.array([[bad], [-1.0]])
    healthy = jax.jit(lambda scale: final(scale, jnp.ones(1), None, params[1:]))
    expected = float(directional_difference(healthy, 1.0, 1.0))
    for offset in (None, rom.offset) if method == "rk4" else (rom.offset,):
        gradient = jax.grad(final, (0, 1, 2))
        spoiled = jax.jit(gradient)(1.0, jnp.ones(1), offset, params)
        assert spoiled[0] == pytest.approx(expected, rel=1e-5)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(spoiled))


def test_a_failure_under_vmap_leaves_shared_gradients_finite():
    def loss(gain, params):
        rom = scalar_model(lambda x, mu: gain * mu[0] * x**3, jnp.asarray)
        run = jax.vmap(lambda mu: rom.solve([1.0], [0, 1], mu, substeps=20))(params)
        return jnp.where(run.success, run.states[:, 0, 1], 0).sum()

    assert jax.grad(loss)(1.0, jnp.array([[-1.0], [300.0]])) == pytest.approx(-(3**-1.5), rel=1e-4)


@pytest.mark.parametrize("method", ["dopri5", *slow("esdirk5", marks=pytest.mark.matrix)])
def test_gradients_under_error_control_reach_everything(rng, method):
    problem = Problem()
    rom = problem.rom.with_closure(lambda t, a, mu, w: jnp.tanh(w @ a), gaussian(rng, K, K)).to(
        "jax"
    )

    def loss(arguments):
        rom, params, a0, shift = arguments
        run = rom.solve(a0, TIMES + shift / 100, params, rtol=1e-11, method=method)
        return jnp.sum(jnp.sin(run.states)) + jnp.sum(run.outputs**2)

    arguments = [rom, PARAMS[:2], problem.a0, np.zeros(4)]
    assert_gradients(loss, arguments, rng, 1e-5)
    lowered = jax.jit(jax.grad(loss)).trace(arguments).lower(lowering_platforms=("cuda",))
    assert_full_precision_without_callbacks(lowered.as_text())


@pytest.mark.exhaustive
def test_members_that_change_their_method_under_vmap_and_both_modes():
    (rom, a0), params = allen_cahn(), np.array([[3, 1e-3], [8, 0.5], [5, 20.0]])

    def loss(mu, rom=rom.to("jax")):  # noqa: B008
        return jnp.sum(rom.solve(a0, TIMES, mu, rtol=1e-8).states ** 2)

    def exact(params):
        return np.sum(rom.solve(a0, TIMES, params, rtol=1e-12).states ** 2, axis=(1, 2))

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(params)
    shifts = 1e-4 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])[:, None]
    losses = exact((params * (1 + shifts)).reshape(-1, 2)).reshape(5, -1)
    expected = (losses[1:3] - losses[3:]).T / 2e-4
    assert_close(values, losses[0], 1e-7)
    assert_close(gradients * params, expected, 1e-6)
    forward = jax.jit(lambda mu: jax.jvp(loss, (mu,), (mu,))[1])(params[1])
    assert forward == pytest.approx(sum(expected[1]), rel=1e-6)


@pytest.mark.matrix
def test_the_gradient_with_respect_to_the_time_of_a_jump():
    rom = driven(lambda t, mu: 1.0 * (t > mu[0]), jnp.asarray)

    def final(when):
        return rom.solve([0.0], [0, 1, 2], when, rtol=1e-9, method="dopri5", jumps=when).states[
            0, 2
        ]

    for when in (0.7, 1.0):
        assert jax.grad(final)(jnp.array([when]))[0] == pytest.approx(-np.exp(when - 2), rel=1e-7)


@pytest.mark.exhaustive
def test_second_derivatives():
    rom = scalar_model(lambda x, mu: -mu[0] * x * x, jnp.asarray)
    for options in ({"substeps": 60}, {"rtol": 1e-9, "method": "dopri5"}):
        second = jax.hessian(lambda mu: rom.solve([1.0], [0, 1], mu, **options).states[0, 1])  # noqa: B023
        assert second(jnp.ones(1))[0, 0] == pytest.approx(2 / 8, rel=1e-6)


def test_error_control_over_several_devices_and_many_groups(rng):
    rom, params = (
        scalar_model(lambda x, mu: -mu[0] * x, jnp.asarray),
        10 ** rng.uniform(-1, 5, (203, 1)),
    )
    run = rom.solve(
        [1.0], TIMES, jnp.asarray(params), rtol=1e-7, tile=20, devices=jax.devices("cpu")
    )
    assert_close(run.states[:, 0], np.exp(-params * TIMES), 1e-7)


def test_a_closure_without_a_derivative_needs_none_under_error_control():
    def closure(t, a, mu, weights):
        return jax.pure_callback(lambda x: -1e5 * x**3, a, a, vmap_method="expand_dims")

    run = closed(closure).solve([1.0], [0, 1], rtol=1e-6)
    assert run.states[0, 1] == pytest.approx((1 + 2e5) ** -0.5, rel=1e-5)


def test_a_root_that_is_not_active_leaves_newton_the_rest_of_the_slope():
    rom = scalar_model(lambda x, mu: mu[0] * (1 - x) - jnp.sqrt(jnp.maximum(x - 2, 0)), jnp.asarray)
    assert rom.solve_steady([1e6]).states[0] == pytest.approx(1, rel=1e-12)
