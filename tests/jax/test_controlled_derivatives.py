"""Derivatives under error control, from the first guesses that users make."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from models import driven, scalar_model
from oracles import assert_close
from variants import slow

import wdeim
from wdeim import Status
from wdeim._solvers import tile

K, KNOTS, TIMES = 4, np.linspace(0, 1, 7), np.linspace(0, 1, 5)
# The knots and the output times are among the ends of these steps.
FINE_STEPS = 2400
METHODS = ["dopri5", *slow("auto", "esdirk5", marks=pytest.mark.matrix)]


def relative_error(found, expected):
    return np.linalg.norm(np.ravel(found - expected)) / np.linalg.norm(np.ravel(expected))


def rates(t, a, unknowns, unit):
    """The parameters are a diffusivity in SI units, a reaction, a late load, and an input."""
    matrix, mu, weights = (unknowns[name] for name in ("matrix", "mu", "weights"))
    loads = unit * jnp.interp(t, KNOTS, mu[3:]) + mu[2] * jnp.maximum(t - 0.625, 0) * np.arange(K)
    return 1e7 * mu[0] * matrix @ a - mu[1] * a**3 + loads + jnp.tanh(weights @ jnp.append(a, 1))


@functools.cache
def derivatives(method):
    """The gradients of a solve and of the same equations by hand, and a forward derivative."""
    unit = 1e-4
    model = wdeim.Model(
        linear=(lambda mu: 1e7 * mu[0], np.eye(K)),
        nonlinear=wdeim.Pointwise(lambda x, mu: -mu[1] * x**3),
        source=[
            (lambda t, mu: unit * jnp.interp(t, KNOTS, mu[3:]), np.ones(K)),
            (lambda t, mu: mu[2] * jnp.maximum(t - 0.625, 0), np.arange(1.0 * K)),
        ],
    )
    rom = wdeim.reduce(model, wdeim.Basis(np.eye(K))).to("jax")

    def closure(t, a, mu, weights):
        return jnp.tanh(weights @ jnp.append(a, 1))

    def solved(unknowns, rtol):
        own = rom.replace(affine=unknowns["matrix"][None])
        own = own.with_closure(closure, unknowns["weights"])
        return own.solve(unknowns["a0"], TIMES, unknowns["mu"], rtol=rtol, method=method).states

    def by_hand(unknowns):
        def step(a, t, h=1 / FINE_STEPS):
            k1 = rates(t, a, unknowns, unit)
            k2 = rates(t + h / 2, a + h / 2 * k1, unknowns, unit)
            k3 = rates(t + h / 2, a + h / 2 * k2, unknowns, unit)
            k4 = rates(t + h, a + h * k3, unknowns, unit)
            return a + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), a

        path = jax.lax.scan(step, unknowns["a0"], np.arange(FINE_STEPS + 1) / FINE_STEPS)[1]
        return path[:: FINE_STEPS // (TIMES.size - 1)].T

    def misfit(states):
        return jnp.sum((states - 1 - np.arange(K)[:, None] * TIMES) ** 2)

    def along(function, unknowns, direction):
        return jax.jvp(lambda mu: function(unknowns | {"mu": mu}), (unknowns["mu"],), (direction,))[
            1
        ]

    return (
        jax.jit(jax.grad(lambda x, rtol: misfit(solved(x, rtol))), static_argnums=1),
        jax.jit(jax.grad(lambda x: misfit(by_hand(x)))),
        jax.jit(functools.partial(along, functools.partial(solved, rtol=1e-7))),
        jax.jit(functools.partial(along, by_hand)),
    )


def first_guess(seed, stiffness, start, load):
    rng = np.random.default_rng(seed)
    turn, spin = scipy.linalg.qr(rng.normal(size=(K, K)))[0], rng.normal(size=(K, K))
    matrix = turn @ np.diag(-np.geomspace(1, stiffness, K)) @ turn.T + spin - spin.T
    series = {"zero": 0, "tiny": 1e-9 * rng.normal(size=7), "constant": 1e4}[load] * np.ones(7)
    a0 = {"rest": np.zeros(K), "any": rng.normal(size=K)}.get(start)
    reaction = rng.uniform(0, 2) * (a0 is not None)
    if a0 is None:
        a0 = np.linalg.solve(matrix, -1e-4 * series[0] * np.ones(K)) * (1 + 1e-7)
    mu = np.r_[1e-7, reaction, 0.0, series]
    return {"matrix": matrix, "mu": mu, "weights": np.zeros((K, K + 1)), "a0": a0}


GUESSES = {
    "seed": st.integers(0, 999),
    "stiffness": st.sampled_from([3, 50, 600]),
    "start": st.sampled_from(["rest", "steady", "any"]),
    "load": st.sampled_from(["zero", "constant", "tiny"]),
}


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=25)
@given(**GUESSES)
def test_gradients_of_generated_models(method, **guess):
    unknowns, (gradient, reference, _, _) = first_guess(**guess), derivatives(method)
    found, expected = gradient(unknowns, 1e-7), reference(unknowns)
    pairs = [(found[name], expected[name]) for name in ("matrix", "weights", "a0")]
    pairs += [(found["mu"][part], expected["mu"][part]) for part in (0, 1, 2, np.s_[3:])]
    for own, exact in pairs:
        assert np.linalg.norm(np.ravel(own - exact)) <= 1e-3 * np.linalg.norm(np.ravel(exact))


@pytest.mark.parametrize("method", ["dopri5", *slow("auto", "esdirk5")])
@settings(max_examples=15)
@given(knot=st.integers(0, 6), **GUESSES)
def test_the_forward_derivative_for_one_knot(method, knot, **guess):
    unknowns, (_, _, forward, reference) = first_guess(**guess), derivatives(method)
    direction = np.eye(10)[3 + knot]
    assert relative_error(forward(unknowns, direction), reference(unknowns, direction)) < 1e-3


@pytest.mark.parametrize("method", ["dopri5", *slow("auto", "esdirk5")])
def test_it_converges_near_a_steady_state(method):
    """x′ = μ₀ − μ₁x from just off its rest. The state does not feel the error; its slopes do."""
    rom = scalar_model(lambda x, mu: mu[0] - mu[1] * x, jnp.asarray)
    times, offset = np.linspace(0, 8, 9), 1e-7

    def states(mu, rtol):
        return rom.solve([1 + offset], times, mu, rtol=rtol, method=method).states[0]

    rise = (1 - np.exp(-2 * times)) / 2
    exact = np.column_stack([rise, -rise - offset * times * np.exp(-2 * times)])
    for rtol in (1e-3, 1e-6, 1e-9):
        assert_close(jax.jacfwd(states)(jnp.full(2, 2.0), rtol), exact, 10 * rtol)


def test_a_held_input_that_is_zero_jumps_in_its_derivative():
    times = np.linspace(0, 2, 21)
    rom = driven(lambda t, mu: mu[jnp.floor(10 * t).astype(int)], jnp.asarray, rate=30.0)

    def final(mu, jumps):
        run = rom.solve([0.0], times, mu, rtol=1e-7, method="dopri5", jumps=jumps)
        return run.states[0, -1], run.steps

    (gradient, steps), (_, named) = (
        jax.grad(final, has_aux=True)(jnp.zeros(20), jumps) for jumps in (0 * times, times)
    )
    assert_close(gradient, np.diff(np.exp(30 * (times - 2))) / 30, 1e-6)
    # The jumps are found beforehand. Each would otherwise cost dozens of steps.
    assert steps == named


def test_a_parameter_whose_effect_is_a_rounding_error_costs_no_steps():
    """A uniform state does not diffuse."""
    ring = 1e2 * (np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0) - 2 * np.eye(5))
    turn = scipy.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    model = wdeim.Model(linear=[-np.eye(5), (lambda mu: mu[0], ring)])
    rom = wdeim.reduce(model, wdeim.Basis(turn)).to("jax")

    def total(mu):
        run = rom.solve(turn.sum(axis=0), TIMES, mu, rtol=1e-8, method="dopri5")
        return run.states[0].sum(), run.steps

    gradient, steps = jax.grad(total, has_aux=True)(jnp.ones(1))
    assert abs(gradient[0]) < 1e-10 and steps < 3 * total(jnp.ones(1))[1]


def test_a_member_without_a_derivative_fails_and_says_why():
    rom = scalar_model(lambda x, mu: jnp.sqrt(mu[0]) - x, jnp.asarray)

    def total(params):
        run = rom.solve([1.0], [0, 1], params, rtol=1e-6, method="dopri5")
        return jnp.where(run.success, run.states[:, 0, 1], 0).sum(), run.status

    params = jnp.array([[4.0], [0.0]])
    assert not total(params)[1].any()
    with pytest.warns(RuntimeWarning, match="NO_DERIVATIVE from t = 0: the state is fine"):
        gradient, status = jax.grad(total, has_aux=True)(params)
    assert status.tolist() == [0, Status.NO_DERIVATIVE]
    assert_close(gradient[:, 0], np.array([(1 - np.exp(-1)) / 4, 0]), 1e-6)


def test_fixed_steps_that_are_unstable_for_the_derivative_alone():
    rom = scalar_model(lambda x, mu: mu[1] - mu[0] * x, jnp.asarray)

    def total(params):
        run = rom.solve([0.0], [0, 1], params, substeps=20)
        return jnp.where(run.success, run.states[:, 0, 1], 0).sum(), run.status

    params = jnp.array([[200.0, 0], [2.0, 0]])
    gradient, status = jax.jit(jax.grad(total, has_aux=True))(params)
    assert status.tolist() == [Status.UNSTABLE_STEP, 0] and not total(params)[1].any()
    assert_close(gradient[:, 1], np.array([0, (1 - np.exp(-2)) / 2]), 1e-5)


def test_a_function_with_a_reverse_mode_only():
    @jax.custom_vjp
    def load(x):
        return x

    load.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    rom = driven(lambda t, mu: load(mu[0]), jnp.asarray, rate=200.0)
    final = jax.grad(
        lambda mu: rom.solve([0.0], [0, 1], mu, rtol=1e-6, method="dopri5").states[0, 1]
    )
    assert final(jnp.zeros(1))[0] == pytest.approx(1 / 200, rel=1e-5)


@pytest.mark.matrix
def test_the_time_of_a_small_jump_near_a_steady_state():
    rom = driven(lambda t, mu: 50 + 1e-8 * (t > mu[0]), jnp.asarray, rate=50.0)

    def final(when):
        return rom.solve([1.0], [0, 1], when, rtol=1e-6, method="dopri5", jumps=when).states[0, 1]

    assert jax.grad(final)(jnp.array([0.9]))[0] == pytest.approx(-1e-8 * np.exp(-5), rel=1e-3)


@pytest.mark.matrix
def test_algebraic_unknowns_at_rest_on_a_logarithmic_axis():
    """x′ = 2(y − x) + μ with y = x / 2."""
    model = wdeim.Model(
        mass=[1.0, 0], linear=[[-2, 2], [0.5, -1]], source=(lambda mu: mu[0], [1, 0])
    )
    rom, times = (
        wdeim.reduce(model, wdeim.Basis(np.eye(2))).to("jax"),
        np.r_[0, np.geomspace(1e-3, 1e7, 11)],
    )
    found = jax.jacrev(lambda mu: rom.solve(np.zeros(2), times, mu, rtol=1e-7).states)(jnp.zeros(1))
    assert_close(found[..., 0], -np.expm1(-times) * np.array([[1], [0.5]]), 1e-4)


@pytest.mark.matrix
def test_a_large_batch_finds_its_steps_again(monkeypatch):
    monkeypatch.setattr(tile, "_HELD_STEPS", 0)
    rom = scalar_model(lambda x, mu: mu[1] - mu[0] * x, jnp.asarray)
    params = np.column_stack([np.geomspace(1, 300, 7), np.zeros(7)])
    gradient = jax.grad(
        lambda params: rom.solve(
            [0.0], [0, 1], params, rtol=1e-7, method="dopri5", tile=3
        ).states.sum()
    )(params)
    assert_close(gradient[:, 1], -np.expm1(-params[:, 0]) / params[:, 0], 1e-6)


ONE_STIFF_MEMBER = """
import re, jax, numpy as np, scipy.fft, wdeim
jax.config.update("jax_enable_x64", True)
modes = scipy.fft.idct(np.eye(300, 30), axis=0, norm="ortho")
rise = 300 * np.diff(np.eye(300), axis=0)
growth = wdeim.Pointwise(lambda x, mu: mu[0] * x * (1 - x))
model = wdeim.Model(linear=(lambda mu: mu[1], -2 * rise.T @ rise), nonlinear=growth)
rom = wdeim.reduce(model, wdeim.Basis(modes[:, :20]), wdeim.deim(modes)).to("jax")
a0, times = 0.9 ** np.arange(20), np.linspace(0, 1, 11)
loss = lambda mu: (rom.solve(a0, times, mu, rtol=1e-6).states ** 2).sum()
gradient, mu = jax.jit(jax.grad(loss)), np.array([5.0, 0.3])
compiled = gradient.lower(mu).compile()
assert np.isfinite(compiled(mu)).all()
print(len(re.findall(r"%dynamic-slice[.0-9]* = f64", compiled.as_text())))
"""


@pytest.mark.matrix
def test_one_stiff_member_with_xlas_usual_compiler():
    """XLA confuses a "dynamic-slice" that it made from a scatter with JAX's "dynamic_slice"."""
    environment = os.environ | {"XLA_FLAGS": ""}
    command = [sys.executable, "-c", ONE_STIFF_MEMBER]
    assert subprocess.check_output(command, env=environment, text=True).strip() == "0"


def test_a_tank_that_fills_from_empty():
    """The slope of √x is infinite at the start, but the start is no unknown."""
    rom = scalar_model(lambda x, mu: mu[0] - mu[1] * jnp.sqrt(x), jnp.asarray)

    def level(mu):
        return rom.solve([0.0], [0, 1], mu, rtol=1e-8, method="dopri5").states[0, 1]

    # t = −2√x − 2 log(1 − √x), and x(t; μ₀, μ₁) = (μ₀/μ₁)² x(μ₁²t/μ₀; 1, 1).
    root = scipy.optimize.brentq(lambda y: -2 * y - 2 * np.log1p(-y) - 1, 0, 0.99, xtol=1e-14)
    exact = np.array([2 * root**2 - (1 - root), 2 * (1 - root) - 2 * root**2])
    assert_close(jax.grad(level)(jnp.ones(2)), exact, 1e-6)
    assert_close(jax.jacfwd(level)(jnp.ones(2)), exact, 1e-6)


@pytest.mark.matrix
def test_a_small_field_with_its_own_atol_at_rest():
    matrix, load = scipy.linalg.block_diag(-0.1, [[0, 60], [-60, -0.1]]), np.array([1e5, 0, 1e-5])
    model = wdeim.Model(linear=matrix, source=(lambda mu: mu[0], load))
    rom = wdeim.reduce(model, wdeim.Basis(np.eye(3))).to("jax")
    options = {"rtol": 1e-7, "atol": [1e-2, 1e-14, 1e-14], "method": "dopri5"}
    slope = jax.grad(lambda mu: rom.solve([1e5, 0, 0], [0, 1], mu, **options).states[1, 1])
    exact = np.linalg.solve(matrix, (scipy.linalg.expm(matrix) - np.eye(3)) @ load)
    assert slope(jnp.zeros(1))[0] == pytest.approx(exact[1], rel=1e-5)


@pytest.mark.matrix
def test_closure_weights_in_unlike_units():
    def closure(t, a, mu, weights):
        return weights["gain"] * a + weights["load"] * jnp.sin(40 * t)

    def final(weights):
        rom = driven(None, jnp.asarray).with_closure(closure, weights)
        return rom.solve([1e5], [0, 1], rtol=1e-6, method="dopri5").states[0, 1]

    gradient = jax.grad(final)({"gain": 0.0, "load": 0.0})
    exact = (np.sin(40) - 40 * np.cos(40) + 40 / np.e) / 1601
    assert [gradient["gain"], gradient["load"]] == pytest.approx([1e5 / np.e, exact], rel=1e-4)


@pytest.mark.matrix
def test_a_long_series_of_held_values_beside_a_gain():
    rom = driven(lambda t, mu: mu[-1] * mu[(200 * t).astype(int)], jnp.asarray)
    final = jax.grad(
        lambda mu: rom.solve([0.0], TIMES, mu, rtol=1e-7, method="dopri5").states[0, -1]
    )
    assert (
        relative_error(final(jnp.ones(201))[:-1], np.diff(np.exp(np.linspace(-1, 0, 201)))) < 1e-3
    )
