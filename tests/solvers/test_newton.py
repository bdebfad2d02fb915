"""Convergence means that the equation is solved."""

import numpy as np
import pytest
import scipy.optimize
from models import (
    PARAMS,
    K,
    M,
    Problem,
    allen_cahn,
    coupled_stencil,
    dense_model,
    reaction,
    row,
    scalar_model,
)
from oracles import assert_close, gaussian, orthonormal, tridiagonal

import wdeim
from wdeim import Status
from wdeim._backend.callbacks import call_each
from wdeim._solvers import equation
from wdeim._system.dynamics import Dynamics

GAMMA = 1 - 0.5**0.5


@pytest.mark.parametrize("guess", [1e-9, 0.0, 3.0, 1e9, 1e15])
@pytest.mark.filterwarnings("ignore:1 of 2 members")
def test_whatever_the_guess(guess):
    run = scalar_model(lambda x, mu: mu[0] - x * x).solve_steady([[4.0], [-1.0]], guess=[guess])
    assert run.success.tolist() == [True, False]
    assert run.states[0, 0] == pytest.approx(2, rel=1e-14)


@pytest.mark.parametrize(
    ("function", "guess", "root"),
    [
        (lambda x, mu: 8 - x**3, 0.0, 2),
        (lambda x, mu: x**3 - 8, 0.0, 2),
        (lambda x, mu: -(x**3) + 2 * x - 2, 1.0, -1.7692923542386314),
        (lambda x, mu: 0.5 - np.tanh(x), 40.0, np.arctanh(0.5)),
        (lambda x, mu: np.exp(-x) - 1e-3, 800.0, np.log(1e3)),
    ],
    ids=["singular", "singular, unstable root", "local minimum", "flat", "flatter"],
)
def test_pseudo_time_rescues_a_poor_guess(function, guess, root):
    rom = scalar_model(function)
    with pytest.warns(RuntimeWarning, match="another guess"):
        rom.solve_steady(guess=[guess], newton_iterations=50)
    assert rom.solve_steady(guess=[guess]).states[0] == pytest.approx(root, rel=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, mu: -(x**3),
        lambda x, mu: -x - x**3,
        lambda x, mu: np.cos(x + np.pi / 2),
        lambda x, mu: 1 - np.exp(x),
    ],
)
def test_a_root_at_zero(function):
    assert (
        abs(scalar_model(function).solve_steady(guess=[0.5], newton_iterations=50).states[0])
        < 1e-15
    )


@pytest.mark.parametrize("small", [1e-2, 1e-8])
@pytest.mark.parametrize("kind", ["pointwise", "closure"])
def test_fields_of_unlike_size(on, small, kind):
    if kind == "closure":
        rom = dense_model(
            lambda y, mu: [1e6 - row(y, 0), row(mu, 0) * small**2 - row(y, 1) ** 2], 2, on
        )
    else:
        term = wdeim.Pointwise(
            lambda x, mu, s: s * (row(mu, 0) * small**2 - x**2), coefficients=[[0, 1.0]]
        )
        model = wdeim.Model(linear=np.diag([-1.0, 0]), source=np.array([1e6, 0]), nonlinear=term)
        rom = wdeim.reduce(model, wdeim.Basis(on(np.eye(2))))
    start, params = on([1e6, 3 * small]), on([[1.0], [-1.0]])
    steady = rom.solve_steady(params[0, :], guess=start).states
    np.testing.assert_allclose(on.host(steady), [1e6, small], rtol=20 * on.eps)
    # Without a root, an iterate may land where the slope is zero.
    with pytest.warns(RuntimeWarning, match="NEWTON_FAILED|SINGULAR"):
        rom.solve_steady(params[1, :], guess=start, newton_iterations=12)
    step = rom.solve(start, [0, 1 / small], params[0, :], method="implicit_euler").states
    np.testing.assert_allclose(
        on.host(step)[:, 1], [1e6, small * (17**0.5 - 1) / 2], rtol=on.tol(1e-8, 1e-5)
    )


@pytest.mark.parametrize("penalty", [1e8, 1e10, 1e12])
@pytest.mark.parametrize("cubic", [0.0, 1.0], ids=["linear", "nonlinear"])
def test_penalty_boundary_rows(penalty, cubic):
    eye, params = np.eye(41), np.linspace(0.1, 3, 30)[:, None]
    stiffness = tridiagonal(41, 80.0, -40.0).toarray()
    stiffness[0, 0] = stiffness[-1, -1] = penalty

    def full(mu):
        x = np.zeros(41)
        for _ in range(20):
            residual = (stiffness + mu * eye) @ x + cubic * x**3 - penalty * eye[0]
            x = x - np.linalg.solve(stiffness + np.diag(mu + 3 * cubic * x**2), residual)
        return x

    exact = np.stack([full(mu) for mu in params[:, 0]], axis=1)
    model = wdeim.Model(
        linear=[-stiffness, (lambda mu: -mu[0], eye)],
        source=penalty * eye[0],
        nonlinear=wdeim.Pointwise(lambda x, mu: -(x**3)) if cubic else None,
    )
    basis = wdeim.pod(exact, rank=8, method="svd")
    rom = wdeim.reduce(model, basis)
    # The projection adds the penalty to every entry, and so rounds away this much.
    tolerance = 2e-6 + 1e-15 * penalty
    assert_close(basis.modes @ rom.solve_steady(params).states.T, exact, tolerance)
    run = rom.solve(np.zeros(8), [0, 60], params, method="sdirk2", substeps=60)
    assert_close(basis.modes @ run.states[:, :, 1].T, exact, tolerance)


def test_an_infinite_jacobian(on):
    rom = scalar_model(lambda x, mu: 2 - x**0.5, on)
    assert_close(on.host(rom.solve_steady().states), [4], 10 * on.eps)
    step = rom.solve(on([0.0]), [0, 1], method="implicit_euler").states
    assert_close(on.host(step), [[0, 1]], on.tol(1e-10, 1e-6))


def test_a_jacobian_that_is_far_too_large_is_no_convergence():
    term = wdeim.Pointwise(lambda x, mu: 2 - x, derivative=lambda x, mu: -1e11 + 0 * x)
    rom = wdeim.reduce(wdeim.Model(nonlinear=term), wdeim.Basis(np.eye(1)))
    with pytest.warns(RuntimeWarning, match="NEWTON_FAILED"):
        assert not rom.solve_steady(guess=[1.0]).success
    with pytest.warns(RuntimeWarning, match="NEWTON_FAILED"):
        assert not rom.solve([1.0], [0, 1], method="sdirk2", substeps=4).success


@pytest.mark.parametrize(
    "options", [{"method": "sdirk2", "substeps": 200}, {"method": "esdirk5", "rtol": 1e-6}]
)
def test_a_kept_jacobian_does_not_hold_a_contact_that_has_opened(options):
    rom = dense_model(None, 1).with_closure(lambda t, a, mu, w: np.where(t < 1, 1e13 * (1 - a), 1))
    assert_close(rom.solve([1.0], [0, 1, 2], **options).states[0], [1, 1, 2], 1e-5)


@pytest.mark.parametrize("method", ["steady", "implicit_euler"])
def test_a_small_update_across_a_kink_is_no_convergence(method):
    term = wdeim.Pointwise(
        lambda x, mu: 1e12 * np.maximum(1 - x, 0) + 3 - x,
        derivative=lambda x, mu: -1e12 * (x < 1) - 1,
    )
    rom, start = wdeim.reduce(wdeim.Model(nonlinear=term), wdeim.Basis(np.eye(1))), [1 - 1e-9]
    if method == "steady":
        assert rom.solve_steady(guess=start).states[0] == pytest.approx(3)
    else:
        assert rom.solve(start, [0, 1], method=method).states[0, 1] == pytest.approx(2)


def test_a_step_that_leaves_a_very_stiff_state_in_single_precision():
    single, double = (
        scalar_model(lambda x, mu: 1 - np.exp(x) - 14 * x, real).solve(
            real([25]), [0, 0.1], method="sdirk2", substeps=4
        )
        for real in (np.float32, np.float64)
    )
    assert_close(single.states, double.states, 1e-5)


def test_a_decay_into_the_rounding_of_the_function():
    run = scalar_model(lambda x, mu: 1 - np.exp(9 * x)).solve(
        [0.1], [0, 30], method="sdirk2", substeps=60
    )
    assert abs(run.states[0, 1]) < 1e-16


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_numerically_singular_system_fails(rng, nonlinear):
    """Insulated all round, a rod has no steady state, unless μ cools it."""
    laplacian = tridiagonal(12, -2.0, 1.0).toarray() / 3
    laplacian[[0, -1], [0, -1]] /= 2
    model = wdeim.Model(
        linear=[laplacian, (lambda mu: -mu[0], np.eye(12))],
        source=np.ones(12),
        nonlinear=wdeim.Pointwise(lambda x, mu: 0 * x) if nonlinear else None,
    )
    rom = wdeim.reduce(model, wdeim.Basis(orthonormal(rng, 12, 12)))
    with pytest.warns(RuntimeWarning, match="SINGULAR.*boundary condition"):
        run = rom.solve_steady([[0.0], [1e-9]])
    assert run.status.tolist() == [Status.SINGULAR, Status.SUCCESS]
    assert np.linalg.norm(run.states[1]) == pytest.approx(1e9 * 12**0.5, rel=1e-5)


def test_singularity_is_a_matter_of_cancellation_and_not_of_units():
    units = np.array([1e-20, 1.0, 1e15])
    matrix = tridiagonal(3).toarray() * units[:, None] / units[::-1]
    rom = wdeim.reduce(wdeim.Model(linear=-matrix, source=units), wdeim.Basis(np.eye(3)))
    expected = np.linalg.solve(tridiagonal(3).toarray(), np.ones(3)) * units[::-1]
    np.testing.assert_allclose(rom.solve_steady().states, expected, rtol=1e-13)
    model = wdeim.Model(linear=[[[-0.3]], (lambda mu: mu[0], [[0.1]])], source=[1.0])
    with pytest.warns(RuntimeWarning, match="SINGULAR"):
        assert not wdeim.reduce(model, wdeim.Basis(np.eye(1))).solve_steady([3.0]).success


@pytest.fixture
def inversions(monkeypatch):
    """The number of matrices in each batch that is inverted."""
    counts, invert = [], equation.invert_each
    monkeypatch.setattr(equation, "invert_each", lambda x: counts.append(len(x)) or invert(x))
    return counts


def test_a_linear_problem_costs_one_solve(inversions):
    model = wdeim.Model(linear=(lambda mu: -mu[0], tridiagonal(6)), source=np.ones(6))
    rom = wdeim.reduce(model, wdeim.Basis(np.eye(6)))
    steady = rom.solve_steady(PARAMS, guess=np.full(6, 1e20)).states
    assert_close(
        steady, np.linalg.solve(tridiagonal(6).toarray(), np.ones(6)) / PARAMS[:, :1], 1e-14
    )
    run = rom.solve(np.zeros(6), np.linspace(0, 200, 5), PARAMS, method="sdirk2", substeps=20)
    assert_close(run.states[:, :, -1], steady, 1e-12)
    assert inversions == [5, 5]


def test_kept_inverses_give_the_steps_of_exact_solves(inversions):
    (rom, a0), mu, h = allen_cahn(), np.array([12, 0.3]), 1 / 100

    def stage(known):
        return scipy.optimize.fsolve(
            lambda z: z - known - GAMMA * h * rom.rhs(0, z, mu), known, xtol=1e-13, full_output=True
        )[0]

    a = a0
    for _ in range(100):
        a = stage(a + (1 - GAMMA) / GAMMA * (stage(a) - a))
    assert_close(rom.solve(a0, [0, 1], mu, method="sdirk2", substeps=100).states[:, 1], a, 1e-8)
    assert sum(inversions) <= 8


def test_long_steps_stay_on_their_branch():
    run = scalar_model(lambda x, mu: x - x**3).solve(
        [3.0], np.arange(12) * 1e3, method="implicit_euler"
    )
    assert (run.states >= 1).all()


def test_converged_members_are_dropped(inversions):
    guesses = np.array([[2.1] * 99 + [1e9]])
    assert_close(
        scalar_model(lambda x, mu: 4 - x * x).solve_steady(guess=guesses).states,
        np.full((100, 1), 2),
        1e-14,
    )
    assert len(inversions) > 30 and sum(inversions) < 500


def test_slopes_cost_an_evaluation_per_neighbour_and_not_per_mode():
    calls = []
    rom, a0 = allen_cahn(function=lambda x, mu: calls.append(1) or reaction(x, mu))
    Dynamics(rom._system, np.ones((2, 1)), call_each).nonlinear_jacobian(0.0, a0[:, None])
    # One at the point, one a step away, and two more if some entry is far smaller than the rest.
    assert len(calls) <= 4 < rom.rank


@pytest.mark.parametrize("batch", [1, 9])
@pytest.mark.parametrize("complex_", [False, True])
def test_jacobians_from_the_structure(rng, batch, complex_):
    stencil = coupled_stencil()
    term = wdeim.Stencil(
        lambda x, *rest: stencil.function(x, *rest) * abs(x[0]),
        stencil.neighbors,
        coefficients=stencil.coefficients,
        fill=0.5,
    )
    rom = wdeim.reduce(
        wdeim.Model(nonlinear=term),
        wdeim.Basis(orthonormal(rng, M, K, complex_=complex_), mean=gaussian(rng, M)),
    )
    rom = rom.with_closure(lambda t, a, mu, w: a * abs(a))
    a, mu = gaussian(rng, K, batch, complex_=complex_), rng.uniform(size=(batch, 2))
    directions = np.vstack([np.eye(K), 1j * np.eye(K)]) if complex_ else np.eye(K)
    slopes = np.stack(
        [
            (rom.rhs(0, a + 1e-6 * d[:, None], mu) - rom.rhs(0, a - 1e-6 * d[:, None], mu)).T / 2e-6
            for d in directions
        ],
        axis=2,
    )
    expected = np.concatenate([slopes.real, slopes.imag], axis=1) if complex_ else slopes
    assert_close(Dynamics(rom._system, mu.T, call_each).nonlinear_jacobian(0.0, a), expected, 1e-6)


@pytest.mark.parametrize("method", ["implicit_euler", "sdirk2"])
def test_as_many_iterations_as_plain_newton_takes_are_enough(on, method):
    """From 4, plain Newton's sixth update is the first below √eps, in the hardest of the stages."""
    rom = scalar_model(lambda x, mu: -(x**3), on)
    limited = rom.solve(on([4.0]), [0, 0.1, 0.2], method=method, newton_iterations=6)
    exact = rom.to("numpy", precision="double").solve([4.0], [0, 0.1, 0.2], method=method)
    assert_close(on.host(limited.states), exact.states, on.tol(1e-10, 1e-5))
    assert Problem().rom.solve_steady(PARAMS, newton_iterations=6).success.all()
