import tracemalloc

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from models import PARAMS, K, M, Problem, coupled_stencil, row, scalar_model
from oracles import assert_close, gaussian, orthonormal

import wdeim

ORDERS = {"rk4": 4, "implicit_euler": 1, "sdirk2": 2, "semi_implicit": 2, "explicit_euler": 1}
UNEVEN = np.array([0.0, 0.1, 0.35, 0.5])


def reference(rhs, a0, times, mu):
    options = {"args": (mu,), "rtol": 1e-12, "atol": 1e-13}
    return scipy.integrate.solve_ivp(rhs, times[[0, -1]], a0, "DOP853", times, **options).y


@pytest.mark.parametrize("method", ORDERS)
@pytest.mark.parametrize("times", [UNEVEN, np.linspace(0, 0.5, 3)], ids=["uneven", "even"])
def test_orders_of_convergence(method, times):
    problem = Problem()
    exact = reference(problem.dense_rhs, problem.a0, times, PARAMS[0])
    errors = [
        abs(
            problem.rom.solve(problem.a0, times, PARAMS[0], method=method, substeps=n).states
            - exact
        ).max()
        for n in (7, 14)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(ORDERS[method], abs=0.15)


@pytest.mark.parametrize("method", ORDERS)
def test_the_batch_equals_the_loop(on, rng, method):
    problem, starts = Problem(on), gaussian(rng, K, 5)
    options = {"method": method, "substeps": 2}
    batch = problem.rom.solve(on(starts), UNEVEN, on(PARAMS), tile=3, **options)
    host = problem.rom.to("numpy", precision="double")
    loop = np.stack(
        [host.solve(starts[:, i], UNEVEN, PARAMS[i], **options).states for i in range(5)]
    )
    assert_close(on.host(batch.states), loop, on.tol(1e-12, 1e-5))
    assert on.host(batch.success).all()
    fields = on.host(problem.states.expand(batch.states))
    assert_close(on.host(batch.outputs), problem.output @ fields, 100 * on.eps)


def test_steady_states(on):
    problem = Problem(on, center=False)
    run = problem.rom.solve_steady(on(PARAMS), time=0.5)
    roots = [
        scipy.optimize.fsolve(
            lambda a, mu=mu: problem.dense_rhs(0.5, a, mu), np.zeros(K), xtol=1e-12
        )
        for mu in PARAMS
    ]
    assert_close(on.host(run.states), np.array(roots), on.tol(1e-10, 1e-4))
    assert run.outputs.shape == (5, 3)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_newton_at_the_mean_of_a_centred_basis(rng, size):
    """The root is a = 0 up to rounding, so its own size says nothing about step or tolerance."""
    level = size * rng.uniform(1, 2, M)
    term = wdeim.Pointwise(lambda x, mu, c: c - x * (x / c) * (1 + 1e-15), coefficients=[level])
    rom = wdeim.reduce(wdeim.Model(nonlinear=term), wdeim.Basis(gaussian(rng, M, K), mean=level))
    assert abs(rom.solve_steady().states).max() < 1e-13 * size
    assert abs(rom.solve(np.zeros(K), [0, 100], method="sdirk2").states).max() < 1e-13 * size


def test_newton_is_damped():
    rom = scalar_model(lambda x, mu: np.arctan(x - mu[0]))
    assert_close(rom.solve_steady([[30.0], [0.1], [-7.0]]).states[:, 0], [30, 0.1, -7], 1e-12)
    assert rom.solve_steady([0.0]).states.tolist() == [0]


@pytest.mark.parametrize("method", ["implicit_euler", "sdirk2", "semi_implicit"])
def test_stiff_modes_are_damped_in_one_step(method):
    rom = wdeim.reduce(wdeim.Model(linear=[[-1e9]]), wdeim.Basis(np.eye(1)))
    assert abs(rom.solve([1.0], [0.0, 1.0], method=method).states[0, 1]) < 1e-8


@pytest.mark.parametrize("method", ["rk4", "sdirk2"])
def test_a_diverging_member_leaves_the_others_intact(on, method):
    rom = scalar_model(lambda x, mu: row(mu, 0) * x * x, on)
    with pytest.warns(RuntimeWarning, match="1 of 3 members diverged.*first is 1"):
        run = rom.solve(
            on([1.0]), [0.0, 1.0], on([[-1.0], [30.0], [0.5]]), method=method, substeps=49
        )
    assert on.host(run.success).tolist() == [True, False, True]
    assert np.isnan(on.host(run.states)[1]).all()
    assert_close(on.host(run.states)[[0, 2], 0, 1], [0.5, 2], 1e-3)


def test_failures_of_other_kinds():
    with pytest.warns(RuntimeWarning, match="another guess"):
        run = scalar_model(lambda x, mu: mu[0] * x + mu[1] * x**2 - 1).solve_steady(
            [[0, 0], [2, 0], [1, -1]]
        )
    assert run.success.tolist() == [False, True, False] and run.states[1] == 0.5
    with pytest.warns(RuntimeWarning):
        assert not scalar_model(lambda x, mu: -1e4 * x).solve([1.0], [0, 1], substeps=5).success


def test_a_fixed_number_of_newton_iterations():
    problem = Problem()
    adaptive, fixed = (
        problem.rom.solve(problem.a0, UNEVEN, PARAMS, method="sdirk2", newton_iterations=n)
        for n in (None, 6)
    )
    assert np.array_equal(adaptive.states, fixed.states)
    with pytest.warns(RuntimeWarning):
        problem.rom.solve(problem.a0, UNEVEN, PARAMS, method="sdirk2", newton_iterations=1)
    loose = {"method": "sdirk2", "newton_iterations": 2, "newton_tolerance": 0.1}
    assert_close(problem.rom.solve(problem.a0, UNEVEN, PARAMS, **loose).states, fixed.states, 1e-2)


@pytest.mark.parametrize("method", ["rk4", "sdirk2", "semi_implicit"])
def test_complex_states_with_a_term_that_is_not_holomorphic(on, rng, method):
    hamiltonian, modes = gaussian(rng, M, M) / 10, orthonormal(rng, M, K)
    linear = 1j * (hamiltonian + hamiltonian.T)
    model = wdeim.Model(
        linear=linear, nonlinear=wdeim.Pointwise(lambda x, mu: 9j * row(mu, 0) * abs(x) ** 2 * x)
    )
    run = wdeim.reduce(model, wdeim.Basis(on(modes))).solve(
        on(np.ones(K)), [0, 0.3], on(PARAMS[:2]), method=method, substeps=16
    )
    exact = reference(
        lambda t, a, mu: modes.T @ model.rhs(t, modes @ a, mu),
        np.ones(K, complex),
        np.array([0, 0.3]),
        PARAMS[1],
    )
    assert_close(on.host(run.states)[1], exact, 5e-4)


def test_a_given_derivative_replaces_differences(rng):
    calls = []

    def derivative(x, mu, is_first):
        calls.append(1)
        left, own, right, other = x
        own_slope = mu[0] * (left - right) + is_first * other
        return [mu[0] * own, own_slope, -mu[0] * own, is_first * own - 2 * (1 - is_first) * other]

    basis = wdeim.Basis(orthonormal(rng, M, K))
    given, differenced = (
        wdeim.reduce(wdeim.Model(nonlinear=term), basis).solve(
            np.ones(K), [0, 0.5], PARAMS, method="implicit_euler", newton_iterations=5
        )
        for term in (coupled_stencil(derivative=derivative), coupled_stencil())
    )
    assert calls
    assert_close(given.states, differenced.states, 1e-13)


PROFILE = np.array([1.0, 2.0, 3.0, 4.0])


@pytest.mark.parametrize(
    ("closure", "loops"),
    [
        (lambda t, a, mu, w: w @ a * mu[0], False),
        (lambda t, a, mu, w: PROFILE * t, False),
        (lambda t, a, mu, w: PROFILE * a * mu[0], False),
        (lambda t, a, mu, w: [a[1], t, mu[0], 0], False),
        (lambda t, a, mu, w: a * a.sum(), True),
        (lambda t, a, mu, w: a * t * np.max(mu), True),
        (lambda t, a, mu, w: np.roll(a, 1), True),
        (lambda t, a, mu, w: a if mu[0] > 0.6 else -a, True),
        (lambda t, a, mu, w: np.array([1.0, t, mu[0], a[0]]), True),
    ],
)
def test_any_function_of_one_member_serves_a_batch(rng, closure, loops):
    """The batch is as long as the state, so that a wrong broadcast would raise no error."""
    rom = wdeim.reduce(wdeim.Model(), wdeim.Basis(np.eye(K))).with_closure(
        closure, gaussian(rng, K, K)
    )
    starts = 0.1 * gaussian(rng, K, K)
    loop = np.stack([rom.solve(starts[:, i], UNEVEN, PARAMS[i]).states for i in range(K)])
    with pytest.warns(UserWarning, match="once per member") if loops else np.errstate():
        assert_close(rom.solve(starts, UNEVEN, PARAMS[:K]).states, loop, 1e-14)


def test_a_million_parameters_need_memory_for_their_outputs_only():
    model = wdeim.Model(linear=(lambda mu: -mu[0], np.eye(8)), output=np.eye(8)[0])
    rom, params = wdeim.reduce(model, wdeim.Basis(np.eye(8))), np.linspace(0, 1, 10**6)[:, None]
    tracemalloc.start()
    run = rom.solve(np.ones(8), [0, 0.1], params, keep_states=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert run.states is None and peak < 1.5 * run.outputs.nbytes
    assert_close(run.outputs[:, 0, 1], np.exp(-0.1 * params[:, 0]), 1e-7)


def test_single_precision_stays_single():
    problem = Problem(np.float32)
    run = problem.rom.solve(np.float32(problem.a0), UNEVEN, np.float32(PARAMS), method="sdirk2")
    assert run.states.dtype == run.outputs.dtype == np.float32
    assert_close(
        run.states, Problem().rom.solve(problem.a0, UNEVEN, PARAMS, method="sdirk2").states, 1e-4
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"a0": np.ones((5, K))}, "transpose would fit"),
        ({"a0": np.ones((K, 3))}, "3 columns, but params has 5 rows"),
        ({"a0": np.full(K, np.nan)}, "a0 contains NaN"),
        ({"params": np.full((5, 2), np.inf)}, "params contains Inf"),
        ({"params": np.ones((0, 2))}, "B ≥ 1"),
        ({"times": [0, 1, 1]}, "must increase"),
        ({"times": 1.0}, "vector"),
        ({"method": "euler"}, "'rk4'"),
        ({"substeps": 0}, "at least 1"),
        ({"newton_tolerance": 1e-3}, "no Newton steps"),
    ],
)
def test_bad_arguments(changes, words):
    with pytest.raises(ValueError, match=words):
        Problem().rom.solve(**{"a0": np.ones(K), "times": UNEVEN, "params": PARAMS} | changes)
