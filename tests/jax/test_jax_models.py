"""Every part of a model under jit and grad."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assembled import (
    CELLS,
    LEFT,
    LOCAL,
    LUMPED,
    SIZE,
    TRAIN,
    UNSEEN,
    conduction,
    inclusion_matrix,
    plate_paths,
    warmed,
)
from engineering import AREAS, LEFT_MASS, MASS, NODES, STIFFNESS, N
from oracles import assert_close, directional_difference

import wdeim


def small_models():
    """Each has a few unknowns, for the time that compiling takes."""
    states, line = wdeim.Basis(np.vander(NODES, 4), MASS), np.array([-1, 0, 1])
    drive = [([0], lambda t, mu: mu["gain"] * t * t), ([-1], 0.5)]
    inflow = wdeim.Stencil(
        lambda x, mu, *, t: -0.05 * t * x[0] * x[1],
        np.stack([np.arange(N) - 1, np.arange(N)], axis=1),
        fill=lambda t, mu: jnp.interp(t, line * 1.0, mu["series"]),
    )

    def rate(mu):
        return mu["rate"]

    first_order = wdeim.Model(
        mass=[MASS, (rate, LEFT_MASS)],
        linear=(lambda mu, *, t: -0.01 * mu["rate"] * (1 + t), STIFFNESS),
        nonlinear=[inflow, (rate, wdeim.Quadratic(lambda x, y: -0.02 * x * y))],
        output=(rate, AREAS),
        dirichlet=drive,
    )
    second_order = wdeim.SecondOrderModel(
        mass=MASS, damping=(rate, MASS), stiffness=STIFFNESS, output=AREAS, dirichlet=drive
    )
    algebraic = wdeim.Model(
        mass=[1.0, 2, 0],
        linear=[[[0, 0, -1], [0, 0, -1], [1, 1, 0]], (rate, -np.diag([1.0, 0, 0]))],
        nonlinear=wdeim.Quadratic(lambda x, y: -np.array([1.0, 0, 0]) * x * y),
        source=(lambda t, mu: mu["gain"] * (t + (t > 0.3)), [0, 0, -1.0]),
        output=[1, 0, 1.0],
    )
    return {
        "first_order": wdeim.reduce(first_order, states),
        "second_order": wdeim.reduce(second_order, states),
        "algebraic": wdeim.reduce(algebraic, wdeim.Basis(np.eye(3))),
    }


MODELS = small_models()
SLOW = {"marks": pytest.mark.exhaustive}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("first_order", {"substeps": 10}),
        ("second_order", {"substeps": 10}),
        pytest.param("first_order", {"rtol": 1e-8, "method": "dopri5", "max_steps": 400}, **SLOW),
        pytest.param("algebraic", {"rtol": 1e-8, "max_steps": 400}, **SLOW),
    ],
)
def test_gradients_agree_with_differences(name, options):
    rom = MODELS[name].to("jax")

    def loss(x):
        params = {"rate": x[:2], "gain": x[2], "series": x[3:6][None]}
        run = rom.solve(x[6] * jnp.ones(rom.rank), [0, 0.3, 0.5], params, **options)
        return jnp.sum(run.outputs**2) + jnp.sum(run.states)

    x, direction = np.array([1.0, 20, 0.7, 0.1, 0.5, 0.9, 0.2]), np.cos(np.arange(7))
    slope = float(jax.jit(jax.grad(loss))(x) @ direction)
    assert slope == pytest.approx(float(directional_difference(loss, x, direction, 1e-3)), rel=1e-4)


def sampled_plate(kind):
    paths = plate_paths(True)
    term = wdeim.Elements(conduction, CELLS, coefficients=[LOCAL])
    linear = [-inclusion_matrix(True, 3), -np.eye(SIZE)]
    model = wdeim.Model(mass=LUMPED, linear=linear, nonlinear=term, dirichlet=(LEFT, warmed))
    states = wdeim.pod(paths, LUMPED, rank=3)
    if kind == "ecsw":
        return wdeim.reduce(model, states, wdeim.ecsw(model, states, paths, TRAIN, tol=1e-2))
    residuals = wdeim.deim(wdeim.pod(paths, rank=5), points=9, exclude=np.flatnonzero(LEFT))
    return wdeim.reduce(model, states, residuals, projection="lspg")


@pytest.mark.parametrize(
    ("kind", "steady"),
    [("lspg", True), pytest.param("lspg", False, **SLOW), pytest.param("ecsw", False, **SLOW)],
)
def test_sampled_elements_and_least_squares_have_gradients(kind, steady):
    rom = sampled_plate(kind)

    def loss(mu, rom):
        if steady:
            return rom.solve_steady(mu, time=1.0).states.sum()
        return rom.solve(np.zeros(3), [0, 0.3, 0.5], mu, method="implicit_euler").states.sum()

    direction = np.cos(np.arange(6)).reshape(3, 2)
    value, slopes = jax.jit(jax.value_and_grad(loss))(UNSEEN, rom.to("jax"))
    expected = directional_difference(lambda mu: loss(mu, rom), UNSEEN, direction, 1e-3)
    assert float(value) == pytest.approx(loss(UNSEEN, rom), rel=1e-7)
    assert float(np.sum(slopes * direction)) == pytest.approx(expected, rel=1e-4)


def test_one_members_dict_under_vmap():
    rom = MODELS["first_order"].to("jax")
    params = {"rate": jnp.array([1.0, 2]), "gain": jnp.array([0.5, 1]), "series": jnp.eye(2, 3)}
    each = jax.vmap(lambda mu: rom.solve(np.zeros(4), [0, 0.1], mu).outputs)(params)
    assert_close(each, rom.solve(np.zeros(4), [0, 0.1], params).outputs, 1e-12)


def test_a_basis_with_boundary_values_can_be_trained():
    model = wdeim.Model(
        mass=MASS,
        linear=-STIFFNESS,
        nonlinear=wdeim.Quadratic(lambda x, y: -AREAS * x * y),
        dirichlet=([0], lambda t, mu: t),
    )

    def loss(modes):
        states = wdeim.Basis(modes, MASS)
        run = wdeim.reduce(model, states).solve(jnp.zeros(3), [0, 1e-3])
        return jnp.sum(model.impose(states.expand(run.states), times=[0, 1e-3]))

    modes, direction = np.vander(NODES, 3), np.cos(np.arange(3 * N)).reshape(N, 3)
    value_and_slope = jax.jit(jax.value_and_grad(loss))
    expected = directional_difference(lambda x: value_and_slope(x)[0], modes, direction)
    assert_close(np.sum(value_and_slope(modes)[1] * direction), expected, 1e-6)


def advection(x, mu, *, t):
    return -mu["speed"] * t * x * (x - jnp.roll(x, 1))


def test_an_automatic_term_takes_time_and_names_and_pickles(rng):
    x, mu, modes = rng.normal(size=12), {"speed": 2.0}, rng.normal(size=(12, 3))
    model = wdeim.Model(nonlinear=wdeim.jax.AutoSampled(advection, x, mu))
    assert model.check_sampling(x, mu, t=0.5) < 1e-14
    states, interp = wdeim.Basis(modes), wdeim.deim(modes)
    rom = pickle.loads(
        pickle.dumps(wdeim.reduce(pickle.loads(pickle.dumps(model)), states, interp))
    )
    field = states.expand(x[:3])
    expected = states.coefficients(interp.project(-field * (field - np.roll(field, 1))))
    assert_close(rom.rhs(0.5, x[:3], mu), expected, 1e-13)
    assert rom.solve(x[:3], [0, 0.1], {"speed": [1.0, 2.0]}).success.all()


def test_an_interpolation_basis_is_trained_in_a_compiled_loop(rng):
    x, modes = rng.normal(size=12), rng.normal(size=(12, 3))
    model = wdeim.Model(nonlinear=wdeim.jax.AutoSampled(advection, x, {"speed": 1.0}))
    states, arguments = wdeim.Basis(modes), (1.0, x[:3], {"speed": 1.0})
    exact = wdeim.reduce(model, states).rhs(*arguments)

    def loss(u):
        rom = wdeim.reduce(model, states, wdeim.deim(u, indices=[0, 4, 8]))
        return jnp.sum((rom.rhs(*arguments) - exact) ** 2)

    def step(u, _):
        value, slope = jax.value_and_grad(loss)(u)
        return u - 0.2 * value * slope / jnp.sum(slope**2), value

    losses = jax.lax.scan(step, jnp.asarray(modes), length=30)[1]
    assert np.isclose(losses[0], loss(modes)) and losses[-1] < 0.01 * losses[0]
