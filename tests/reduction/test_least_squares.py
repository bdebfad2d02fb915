"""The least-squares projection."""

import numpy as np
import pytest
import scipy.optimize
from assembled import LUMPED, TIMES, UNSEEN, plate, plate_paths
from engineering import (
    MASS,
    NODES,
    STIFFNESS,
    N,
    basis_of,
    first,
    heat_model,
    heat_paths,
    relative_error,
)
from engineering import TIMES as HEAT_TIMES
from engineering import UNSEEN as HEAT_UNSEEN
from models import PARAMS, M, Problem, bump, cubic, inputs
from oracles import assert_close, gaussian

import wdeim
from wdeim._examples import shock


def least(residual, guess):
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(residual, guess, jac="3-point", **tight).x


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.costly
def test_each_solve_is_the_minimum_that_scipy_finds(on, rng, steady):
    """With a mass, a mean, affine parts, inputs and a source that is not affine."""
    problem, weight = Problem(on), rng.uniform(0.5, 2, M)
    host = problem.states.to("numpy", precision="double")
    modes = np.hstack([problem.mass @ host.modes, gaussian(rng, M, 26)])
    interp = wdeim.deim(wdeim.Basis(on(modes), weight))
    rom = wdeim.reduce(problem.model, problem.states, interp, projection="lspg")
    if steady:
        found = rom.solve_steady(on(PARAMS), time=0.1).states
    else:
        found = rom.solve(on(problem.a0), [0, 0.1], on(PARAMS)).states[..., 1]
    interp = interp.to("numpy", precision="double")

    def residual(a, mu):
        x = host.expand(a)
        force = problem.fixed @ x + mu[0] * problem.varying @ x + cubic(x, mu, problem.c)
        force += problem.b + problem.columns @ inputs(0.1, mu) + bump(0.1, mu, problem.x)
        inertia = 0 if steady else problem.mass @ (x - host.expand(problem.a0))
        return np.sqrt(weight) * interp.project(inertia - 0.1 * force)

    for mu, a in zip(PARAMS, on.host(found), strict=True):
        assert_close(a, least(lambda a, mu=mu: residual(a, mu), 1.01 * a), on.tol(1e-6, 1e-2))


def test_rounding_does_not_decide_where_the_iteration_stops(rng):
    states = Problem().states
    term = wdeim.Pointwise(lambda x, mu: -(x**3), derivative=lambda x, mu: -3 * x**2)
    interp = wdeim.deim(np.hstack([states.modes, gaussian(rng, M, 6)]), points=14)
    model = wdeim.Model(linear=-np.diag(np.arange(M) / 4), nonlinear=term)
    rom = wdeim.reduce(model, states, interp, projection="lspg")
    starts = 1 + np.finfo(float).eps * np.tile(np.arange(30), (4, 1))
    assert np.ptp(rom.solve(starts, np.linspace(0, 1, 6)).states, axis=0).max() < 1e-13


@pytest.mark.parametrize("mass", [None, MASS])
@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_a_linear_model_has_the_least_residual_without_an_interpolant(mass, factor):
    transport = factor * (np.eye(N, k=-1) - np.eye(N))
    model = wdeim.Model(mass=mass, linear=[transport, (first, -1e-3 * STIFFNESS)], source=NODES)
    states = wdeim.Basis(np.vander(NODES, 5), MASS)
    found = wdeim.reduce(model, states, projection="lspg").solve_steady(PARAMS).states
    root = np.linalg.cholesky(MASS.toarray())
    root = root.T if mass is None else np.linalg.inv(root)
    for mu, a in zip(PARAMS, found, strict=True):
        columns = root @ (transport - 1e-3 * mu[0] * STIFFNESS) @ states.modes
        assert_close(a, np.linalg.lstsq(columns, -root @ NODES)[0], 1e-9)


@pytest.mark.parametrize("method", ["implicit_euler", "sdirk2", "midpoint"])
def test_with_all_modes_it_is_the_full_method(method):
    """With a varying mass that couples to a moving boundary."""
    model, everything = heat_model(varying_mass=True), wdeim.Basis(np.eye(N))
    rom = wdeim.reduce(model, everything, wdeim.deim(everything), projection="lspg")
    errors = [
        relative_error(
            rom.solve(0.5 * NODES, HEAT_TIMES, HEAT_UNSEEN, method=method, substeps=n).states,
            heat_paths(True, False),
        )
        for n in (2, 4)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(
        1 + (method != "implicit_euler"), abs=0.15
    )


def test_a_plate_of_elements_agrees_with_the_full_solve():
    paths = plate_paths(True)
    states, interp = (
        basis_of(paths, weight=LUMPED, rank=8),
        wdeim.deim(wdeim.pod(LUMPED[:, None] * paths, 1 / LUMPED, rank=16), points=24),
    )
    rom = wdeim.reduce(plate(), states, interp, projection="lspg")
    run = rom.solve(np.zeros(8), TIMES, UNSEEN, method="sdirk2", substeps=4)
    assert relative_error(states.expand(run.states), plate_paths(False)) < 3e-3


@pytest.mark.matrix
def test_a_shock_is_followed_with_few_modes():
    paths = shock.solve_full(shock.TRAIN)
    unseen = np.array([[4.3, 0.016], [5.4, 0.029], [4.3, 0.029], [5.4, 0.016]])
    states = wdeim.pod(paths, rank=10)
    interp = wdeim.deim(states, points=20)
    rom = wdeim.reduce(shock.MODEL, states, interp, projection="lspg")
    run = rom.solve(states.coefficients(paths[0, :, 0]), shock.TIMES, unseen)
    assert max(map(relative_error, states.expand(run.states), shock.solve_full(unseen))) < 0.1


def test_an_input_that_no_point_reads_is_reported():
    states = wdeim.Basis(np.vander(shock.CENTRES / 100, 3))
    interp = wdeim.deim(states, points=6, exclude=[0])
    for model in (shock.MODEL, wdeim.Model(source=np.eye(256)[0])):
        with pytest.warns(UserWarning, match=r"does not feel it.*include=\[0\]"):
            wdeim.reduce(model, states, interp, projection="lspg")


def by_least_squares(function, size=1):
    basis = wdeim.Basis(np.eye(size))
    model = wdeim.Model(nonlinear=wdeim.Pointwise(function))
    return wdeim.reduce(model, basis, wdeim.deim(basis), projection="lspg")


@pytest.mark.parametrize("guess", [1e-9, 3.0, 1e9, 1e15])
def test_only_solutions_are_successes(guess):
    with pytest.warns(RuntimeWarning):
        run = by_least_squares(lambda x, mu: mu[0] - x * x).solve_steady(
            [[4.0], [-1.0]], guess=[guess]
        )
    assert run.success.tolist() == [True, False] and run.states[0, 0] == pytest.approx(2)
    assert by_least_squares(lambda x, mu: 2 - abs(x) ** 0.5).solve_steady(
        guess=[guess]
    ).states == pytest.approx(4)
    assert abs(by_least_squares(lambda x, mu: -x - x**3).solve_steady(guess=[guess]).states) < 1e-9


def test_failures_have_their_causes():
    singular = wdeim.Model(linear=[[1.0, 2], [2, 4]], source=[1.0, 0])
    with pytest.warns(RuntimeWarning, match="SINGULAR"):
        wdeim.reduce(singular, wdeim.Basis(np.eye(2)), projection="lspg").solve_steady()
    with pytest.warns(RuntimeWarning, match="from t = 0.7.*take more substeps"):
        run = by_least_squares(lambda x, mu: mu[0] * x * x).solve(
            [1.0], np.arange(21) / 20, [[1.0], [-1]]
        )
    assert run.success.tolist() == [False, True]


def test_what_it_cannot_do_is_refused():
    rom, states = by_least_squares(lambda x, mu: -x), wdeim.Basis(np.eye(N, 3))
    for options in ({"rtol": 1e-3}, {"method": "rk4"}):
        with pytest.raises(ValueError, match="no error control"):
            rom.solve([1.0], [0, 1], **options)
    with pytest.raises(ValueError, match="lspg.*use solve"):
        rom.rhs(0.0, [1.0])
    for model, interp, words in (
        (heat_model(), None, "needs an interpolant of the residual"),
        (wdeim.Model(), wdeim.deim(np.eye(N, 2)), "too few for 3 unknowns"),
        (wdeim.SecondOrderModel(), None, "ecsw"),
    ):
        with pytest.raises(ValueError, match=words):
            wdeim.reduce(model, states, interp, projection="lspg")
