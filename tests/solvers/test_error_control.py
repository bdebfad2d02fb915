"""Solves to a tolerance."""

import itertools
import math

import numpy as np
import pytest
import scipy.integrate
from models import PARAMS, K, Problem, allen_cahn, dense_model, driven, row, scalar_model
from oracles import assert_close, gaussian
from variants import slow

import wdeim
from wdeim import Status
from wdeim._solvers.tableaux import DOPRI5, ESDIRK5

METHODS = ["dopri5", "esdirk5", "auto"]


def reference(rom, a0, times, mu=None, method="LSODA"):
    options = {"args": (mu,), "rtol": 1e-11, "atol": 1e-13}
    return scipy.integrate.solve_ivp(rom.rhs, times[[0, -1]], a0, method, times, **options).y


def matrix_of(tableau):
    matrix = np.zeros((len(tableau.nodes),) * 2)
    for i, weights in enumerate(tableau.rows, 1):
        matrix[i, : i + 1] = *weights, tableau.diagonal
    return matrix


def trees(order):
    """Rooted trees, each as the tuple of its subtrees."""
    if order == 1:
        return {()}
    pairs = (itertools.product(trees(n), trees(order - n)) for n in range(1, order))
    return {tuple(sorted((*rest, branch))) for branch, rest in itertools.chain(*pairs)}


def condition(tree, matrix):
    """Butcher's elementary weights at the stages, the order and the density."""
    weights, order, density = np.ones(len(matrix)), 1, 1
    for branch in tree:
        below = condition(branch, matrix)
        weights, order, density = (
            weights * (matrix @ below[0]),
            order + below[1],
            density * below[2],
        )
    return weights, order, density * order


@pytest.mark.parametrize("tableau", [DOPRI5, ESDIRK5], ids=["dopri5", "esdirk5"])
def test_the_tableaux_meet_the_conditions_of_their_orders(tableau):
    matrix = matrix_of(tableau)
    assert_close(matrix.sum(axis=1), tableau.nodes, 1e-14)
    for tree in itertools.chain(*map(trees, range(1, 6))):
        weights, order, density = condition(tree, matrix)
        assert matrix[-1] @ weights == pytest.approx(1 / density, abs=1e-14)
        if order < 5:
            assert tableau.embedded @ weights == pytest.approx(1 / density, abs=1e-14)
            assert tableau.dense @ weights == pytest.approx((order == 4) / density, abs=1e-13)


def test_the_stiff_method_is_l_stable():
    def amplification(z):
        return abs(np.linalg.solve(np.eye(7) - z * matrix_of(ESDIRK5), np.ones(7))[-1])

    assert max(amplification(1j * y) for y in np.geomspace(1e-2, 1e6, 500)) <= 1 + 1e-13
    assert amplification(-1e9) < 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_meets_the_tolerance_and_equals_the_loop(on, rng, method):
    problem, starts, times = Problem(on), gaussian(rng, K, 5), np.array([0, 0.01, 0.3, 0.31, 2])
    rtol, host = on.tol(1e-7, 1e-5), problem.rom.to("numpy", precision="double")
    run = problem.rom.solve(on(starts), times, on(PARAMS), rtol=rtol, method=method, tile=3)
    exact = [reference(host, starts[:, i], times, PARAMS[i]) for i in range(5)]
    assert_close(on.host(run.states), np.stack(exact), 3 * rtol)
    assert (
        not on.host(run.status).any() and np.isnan(on.host(run.failed_at, any_precision=True)).all()
    )
    fields = on.host(problem.states.expand(run.states))
    assert_close(on.host(run.outputs), problem.output @ fields, 100 * on.eps)
    alone = host.solve(starts[:, 3], times, PARAMS[3], rtol=rtol, method=method)
    assert_close(on.host(run.states)[3], alone.states, on.tol(1e-11, 1e-4))


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_a_stiff_pde(rtol):
    (rom, a0), times = allen_cahn(), np.linspace(0, 1, 14)
    params = np.array([[2, 1e-3], [12, 0.05], [7, 1], [3, 100]])
    run = rom.solve(a0, times, params, rtol=rtol)
    for states, mu in zip(run.states, params, strict=True):
        assert_close(states, reference(rom, a0, times, mu), 5 * rtol)
    # The explicit pair would need 100,000 steps for the last member.
    assert run.steps.max() < 10 * rtol**-0.2


def test_auto_keeps_a_mild_model_explicit():
    rom, a0 = allen_cahn()
    auto, explicit = (
        rom.solve(a0, [0, 1], [2, 1e-3], rtol=1e-6, method=m) for m in (None, "dopri5")
    )
    assert np.array_equal(auto.states, explicit.states)


def robertson(y, mu):
    first, second, third = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [second - first, first - second - third, third]


def van_der_pol(y, mu):
    return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]


def test_kinetics_over_fifteen_decades_with_a_tolerance_for_each_species():
    rom, times = dense_model(robertson, 3), np.append(0, np.geomspace(1e-5, 1e10, 16))
    run = rom.solve([1, 0, 0], times, rtol=1e-5, atol=[1e-14, 1e-18, 1e-14])
    options = {"t_eval": times, "args": (None,), "rtol": 1e-8, "atol": 1e-22}
    exact = scipy.integrate.solve_ivp(rom.rhs, (0, 1e10), [1, 0, 0], "Radau", **options).y
    assert abs(run.states[:2, 1:] / exact[:2, 1:] - 1).max() < 1e-4 and run.steps < 1000


def test_relaxation_oscillations():
    rom, times = dense_model(van_der_pol, 2), np.linspace(0, 2000, 9)
    run = rom.solve([2, 0], times, rtol=1e-7, atol=1e-9)
    assert_close(run.states, reference(rom, [2, 0], times), 1e-4)
    assert run.steps < 2000


@pytest.mark.parametrize("rate", [1e5, *slow(1e2, 1e12)])
def test_outputs_between_the_long_steps_of_a_very_stiff_model(rate):
    """Prothero and Robinson's problem: the ends of a step are exact however long it is."""
    rom = driven(lambda t, mu: rate * np.sin(t) + np.cos(t), rate=rate)
    times = np.linspace(0, 10, 401)
    assert_close(rom.solve([0.0], times, rtol=1e-6).states[0], np.sin(times), 5e-6)


@pytest.mark.parametrize("size", [1e-30, *slow(1.0, 1e30)])
@pytest.mark.parametrize("method", METHODS[:2])
def test_the_default_atol_follows_the_state(size, method):
    rom, times = driven(lambda t, mu: mu[0] * t**6, rate=0.0), np.linspace(0, 2, 5)
    from_rest = rom.solve([0.0], times, [size], rtol=1e-7, method=method)
    assert_close(from_rest.states[0], size * times**7 / 7, 3e-7)
    decaying = scalar_model(lambda x, mu: -x).solve([size], [0, 6, 1e4], rtol=1e-7, method=method)
    assert decaying.states[0, 1] == pytest.approx(size * math.exp(-6), rel=1e-6)
    assert from_rest.steps < 200 and decaying.success


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_state_that_stays_at_rest(method):
    run = scalar_model(lambda x, mu: -(x**3)).solve([0.0], [0, 1], rtol=1e-6, method=method)
    assert not run.states.any() and run.success and run.steps < 10


@pytest.mark.parametrize("method", METHODS)
def test_output_times_force_no_steps(method):
    rom, a0 = allen_cahn()
    few, many = (
        rom.solve(a0, np.linspace(0, 1, n), [5, 0.1], rtol=1e-6, method=method) for n in (2, 5001)
    )
    assert few.steps == many.steps
    assert_close(many.states[:, -1], few.states[:, -1], 1e-14)
    wave = driven(lambda t, mu: np.sin(3 * t))
    few, many = (
        wave.solve([0.0], np.linspace(0, 5, n), rtol=1e-6, method=method) for n in (2, 5001)
    )
    assert many.steps <= few.steps + 5


def test_a_hard_member_does_not_set_the_pace():
    evaluations = []

    def oscillator(y, mu):
        evaluations.append(np.size(mu[0]))
        return [mu[0] * y[1], -mu[0] * y[0]]

    def cost(fastest):
        evaluations.clear()
        run = dense_model(oscillator, 2).solve(
            [1, 0], [0, 1], [[1.0]] * 499 + [[fastest]], rtol=1e-6
        )
        assert_close(run.states[-1, :, 1], [np.cos(fastest), -np.sin(fastest)], 1e-3)
        return sum(evaluations), run.steps

    (easy, _), (mixed, steps) = cost(1.0), cost(300.0)
    # The others share one round of steps with it, and no more.
    assert steps[-1] > 100 * steps[0] and mixed < 3 * easy


@pytest.mark.parametrize("method", METHODS[:2])
def test_named_jumps_cost_no_accuracy(on, method):
    rom = driven(lambda t, mu: on.xp.where(t > row(mu, 0), on.xp.ones_like(row(mu, 0)), 0.0), on)
    when, rtol = np.array([[0.31], [1.37]]), on.tol(1e-8, 1e-5)
    run = rom.solve(on([0.0]), [0, 2], on(when), rtol=rtol, method=method, jumps=on(when))
    assert_close(on.host(run.states)[:, 0, 1], 1 - np.exp(when[:, 0] - 2), 2 * rtol)
    assert on.host(run.steps).max() < 40


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("real", [np.float64, np.float32])
def test_a_jump_from_rest_that_is_not_named(method, real):
    rom = driven(lambda t, mu: 1.0 * (t > 0.777), real)
    run = rom.solve(real([0]), [0, 2], rtol=1e-5, method=method)
    assert run.states[0, 1] == pytest.approx(1 - np.exp(0.777 - 2), rel=1e-4)


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t, mu: 1.0 * (t >= 5) * (t < 5.1), 0.1),
        (lambda t, mu: np.exp(-(((t - 7.03) / 0.05) ** 2)), 0.05 * np.pi**0.5),
    ],
    ids=["square", "smooth"],
)
def test_a_pulse_that_the_output_times_show_is_not_stepped_over(method, pulse, area):
    run = driven(pulse, rate=0.0).solve([0.0], np.linspace(0, 10, 101), rtol=1e-7, method=method)
    assert run.states[0, -1] == pytest.approx(area, rel=1e-6) and run.steps < 300


def test_a_closure_that_drives_a_state_from_rest():
    rom = driven(None).with_closure(lambda t, a, mu, w: a + t**6)
    assert rom.solve([0.0], [0, 1], rtol=1e-6, method="esdirk5").states[0, 1] == pytest.approx(
        1 / 7, rel=1e-5
    )


@pytest.mark.parametrize("method", METHODS[:2])
def test_complex_states(on, method):
    rom = scalar_model(lambda x, mu: 1j * row(mu, 0) * abs(x) ** 2 * x, on, output=np.ones(1))
    times, rtol = np.linspace(0, 1, 4), on.tol(1e-8, 1e-5)
    run = rom.solve(on([2.0]), times, on([[1.0], [-0.5]]), rtol=rtol, atol=rtol, method=method)
    exact = 2 * np.exp(4j * np.outer([1, -0.5], times))
    assert_close(on.host(run.states)[:, 0], exact, 30 * rtol)
    assert_close(on.host(run.outputs)[:, 0], exact, 30 * rtol)


def test_the_limit_on_steps(on):
    rom = scalar_model(lambda x, mu: -row(mu, 0) * x, on)
    with pytest.warns(RuntimeWarning, match="STEP_LIMIT.*max_steps.*'auto'"):
        run = rom.solve(
            on([1.0]), [0, 1], on([[1.0], [1e4]]), rtol=1e-4, method="dopri5", max_steps=40
        )
    assert on.host(run.status).tolist() == [Status.SUCCESS, Status.STEP_LIMIT]
    assert (
        on.host(run.steps)[1] == 40
        and 0 < on.host(run.failed_at, any_precision=True)[1] < 40 * 3.4e-4
    )


@pytest.mark.parametrize("method", METHODS)
def test_no_step_passes_a_singularity(method):
    options = {"rtol": 1e-6, "method": method}
    with pytest.warns(RuntimeWarning, match="blew up|blow up"):
        blow_up = scalar_model(lambda x, mu: x * x).solve([1.0], [0, 2], **options)
    with pytest.warns(RuntimeWarning):
        pole = driven(lambda t, mu: (t - 0.777) ** -2.0).solve([0.0], [0, 2], **options)
    assert not blow_up.success and blow_up.failed_at == pytest.approx(1, abs=1e-4)
    assert not pole.success and pole.failed_at == pytest.approx(0.777, abs=1e-4)


def test_a_single_time():
    assert driven(None).solve([2.0], [3.0], rtol=1e-3).states.tolist() == [[2]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "auto"}, "pass rtol"),
        ({"atol": 1e-3}, "atol belongs to error control"),
        ({"jumps": [0.5]}, "jumps belongs to error control"),
        ({"rtol": 1e-3, "method": "sdirk2"}, "fixed steps.*'esdirk5'"),
        ({"rtol": 1e-3, "substeps": 4}, "drop substeps"),
        ({"rtol": 1e-17}, "below what float64"),
        ({"rtol": 1e-3, "atol": [1, 2]}, r"shape \(1,\)"),
        ({"rtol": 1e-3, "atol": -1}, "negative"),
        ({"rtol": 1e-3, "jumps": np.ones((3, 2))}, r"\(1, J\)"),
        ({"rtol": 1e-3, "jumps": [np.nan]}, "jumps contains NaN"),
        ({"rtol": 1e-3, "max_steps": 0}, "at least 1"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        wdeim.reduce(wdeim.Model(), wdeim.Basis(np.eye(1))).solve([1.0], [0, 1], **options)


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("compiled", [False, True])
def test_kinetics_whose_radical_is_below_the_tolerance(rtol, compiled):
    """Explicit steps drive the radical negative, from where the true solution blows up."""

    def species(y, mu, number):
        return np.select([number == 0, number == 1], robertson(y, mu)[:2], robertson(y, mu)[2])

    term = wdeim.Stencil(species, np.tile([0, 1, 2], (3, 1)), coefficients=[[0, 1, 2]])
    rom = wdeim.reduce(wdeim.Model(nonlinear=term), wdeim.Basis(np.eye(3)))
    times = np.array([0, 1e-3, 1, 1e5])
    run = (rom.compile() if compiled else rom).solve([1.0, 0, 0], times, rtol=rtol)
    assert_close(run.states, reference(rom, [1.0, 0, 0], times), 5 * rtol)
    if rtol == 1e-4 and not compiled:
        with pytest.warns(RuntimeWarning, match="tighten rtol"):
            rom.solve([1.0, 0, 0], [0, 1e5], rtol=rtol, method="dopri5")


@pytest.mark.parametrize("compiled", [False, True])
def test_auto_keeps_convection_explicit_where_implicit_steps_would_hardly_be_longer(compiled):
    """A front circles in 120 cells of an upwind scheme, so stability limits many steps."""
    cells = np.arange(120)
    upwind = wdeim.Stencil(
        lambda u, mu: 60 * (u[0] ** 2 - u[1] ** 2), np.column_stack([cells - 1, cells]) % 120
    )
    rom = wdeim.reduce(wdeim.Model(nonlinear=upwind), wdeim.Basis(np.eye(120)))
    auto, explicit, implicit = (
        (rom.compile() if compiled else rom).solve(
            1 + 3.0 * (cells < 40), [0, 2], rtol=1e-2, method=method
        )
        for method in (None, "dopri5", "esdirk5")
    )
    assert explicit.steps < 3 * implicit.steps
    assert np.array_equal(auto.states, explicit.states)


@pytest.mark.parametrize("options", [{"rtol": 1e-9}, {"substeps": 20}])
@pytest.mark.parametrize(
    "times", [1e6 + np.arange(5.0), 1e3 + np.arange(5.0), 1e6 + np.arange(5) ** 2 / 4]
)
def test_single_precision_times_that_are_exact(times, options):
    rom = driven(lambda t, mu: np.cos(t - times[0]))
    single, double = (rom.solve([1.0], times.astype(x), **options) for x in ("f4", "f8"))
    assert np.array_equal(single.states, double.states)


def test_single_precision_times_that_are_rounded_still_find_a_jump():
    rom, times = driven(lambda t, mu: 1.0 * (t > 0.3), rate=0.0), np.float32([0, 0.3, 1])
    assert_close(rom.solve([0.0], times).states[0], np.array([0, 0, 0.7]), 1e-7)


@pytest.mark.parametrize(
    "options", [{"rtol": 1e-8}, {"rtol": 1e-8, "method": "esdirk5"}, {"method": "sdirk2"}, {}]
)
def test_an_input_that_turns_complex(options):
    rom = driven(lambda t, mu: np.real_if_close(np.where(t > 1, 2j, 0.0)), rate=0.0)
    assert_close(rom.solve([1.0], [0, 1, 2], **options).states[0], np.array([1, 1, 1 + 2j]), 1e-12)


def test_a_function_that_is_complex_for_a_later_member():
    rom = scalar_model(lambda x, mu: -np.emath.sqrt(mu[0]) * x)
    run = rom.solve([1.0], [0, 1], [[4.0], [-4.0]], rtol=1e-9)
    assert_close(run.states[:, 0, 1], np.exp([-2, -2j]), 1e-8)


@pytest.mark.parametrize("compiled", [False, True])
def test_many_jumps_in_any_order_and_with_repeats(rng, compiled):
    edges = np.sort(rng.uniform(0, 1, (2, 40)), axis=1)
    rom = driven(lambda t, mu: sum((-1) ** i * (t > mu[i]) for i in range(40)), rate=0.0)
    jumps = rng.permuted(np.hstack([edges, edges[:, :5], [[-1, 0, 1, 7]] * 2]), axis=1)
    run = (rom.compile() if compiled else rom).solve([0.0], [0, 1], edges, rtol=1e-6, jumps=jumps)
    assert_close(run.states[:, 0, 1], (edges[:, 1::2] - edges[:, ::2]).sum(axis=1), 1e-12)
    assert run.steps.max() < 100


@pytest.mark.parametrize("end", [0.3, 5.36, 17.8, 178.0])
def test_an_unstable_step_is_not_accepted_for_being_within_the_tolerance(end):
    """The radical would turn negative, and the run end during the blow-up that follows."""
    rom, times = dense_model(robertson, 3), np.array([0, end])
    run = rom.solve([1.0, 0, 0], times, rtol=3e-3)
    assert_close(run.states, reference(rom, [1.0, 0, 0], times), 3e-3)
