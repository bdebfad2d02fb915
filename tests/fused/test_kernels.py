"""The fused kernels give what the array solvers give."""

import _thread
import copy
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from kernels import (
    FAMILIES,
    KINDS,
    OPTIONS,
    assert_kernel_agrees,
    assert_same,
    generated,
    members,
    solved,
)
from models import PARAMS, Problem, allen_cahn, driven, scalar_model
from oracles import assert_close, tridiagonal
from solved import FRESH, logistic_surrogate
from variants import slow

import wdeim
from wdeim import Status


@pytest.mark.parametrize("method", OPTIONS)
@settings(max_examples=3)
@given(
    seed=st.integers(0, 99),
    rank=st.sampled_from([3, 1, 7, 33]),
    absent=st.sets(st.sampled_from(KINDS)),
    count=st.sampled_from([11, 1, 5, 19]),
)
def test_generated_models(method, seed, rank, absent, count):
    rom, a0 = generated(seed, rank, set(KINDS) - absent)
    assert_kernel_agrees(rom, method, a0, members(count, seed), 1e-6)


@pytest.mark.parametrize("method", FAMILIES)
def test_an_optimized_build_and_a_batch_that_equals_a_loop(method, monkeypatch):
    monkeypatch.delenv("WDEIM_CFLAGS")
    (rom, a0), params = generated(1, 5, ["pointwise", "source", "output"]), members(19)
    together = assert_kernel_agrees(rom, method, a0, params, 1e-7)
    assert 0 < together.success.sum() < 19
    fast = rom.compile()
    for i in (0, 1, 2, 18):
        alone = solved(fast, method, a0, params[i])
        np.testing.assert_array_equal(alone.states, together.states[i])


def test_against_scipy_on_the_dense_equations():
    problem, times = Problem(), np.linspace(0, 1, 6)
    run = problem.rom.compile().solve(problem.a0, times, PARAMS, rtol=1e-10)
    options = {"args": (PARAMS[4],), "t_eval": times, "rtol": 1e-11, "atol": 1e-12}
    exact = scipy.integrate.solve_ivp(problem.dense_rhs, (0, 1), problem.a0, **options).y
    assert_close(run.states[4], exact, 1e-8)
    assert_close(run.outputs[4], problem.output @ problem.states.expand(exact), 1e-8)


@pytest.mark.costly
@pytest.mark.parametrize("method", ["rk4", *slow("auto")])
def test_results_are_arrays_of_the_given_kind(on, method):
    problem = Problem(on)
    arguments = method, on(problem.a0), on(PARAMS)
    found, expected = (solved(x, *arguments) for x in (problem.rom.compile(), problem.rom))
    assert on.host(found.success).all()
    assert_close(on.host(found.states), on.host(expected.states), on.tol(1e-10, 1e-4))
    assert_close(on.host(found.outputs), on.host(expected.outputs), on.tol(1e-10, 1e-4))


@pytest.mark.parametrize("method", FAMILIES)
def test_single_precision(method):
    rom, a0 = allen_cahn(lambda x: x.astype(np.float32))
    params = np.array([[3, 0.002], [1, 0.01], [2, 30]], np.float32)
    assert assert_kernel_agrees(rom, method, a0, params, 1e-4).states.dtype == np.float32


def test_late_times_lose_nothing_in_single_precision():
    rom = driven(lambda t, mu: np.cos(t), lambda x: x.astype(np.float32), rate=0.0).compile()
    times = 1e6 + np.arange(4.0)
    run = rom.solve(np.zeros(1, np.float32), times, substeps=20)
    assert_close(run.states[0], np.sin(times) - np.sin(1e6), 1e-5)


def test_a_stiff_batch_takes_the_same_steps():
    (rom, a0), params = allen_cahn(), np.geomspace([2, 1e-3], [12, 30], 13)
    times = np.linspace(0, 1, 41)
    found, expected = (x.solve(a0, times, params, rtol=1e-6) for x in (rom.compile(), rom))
    assert_same(found, expected)
    assert found.steps.tolist() == expected.steps.tolist()


def test_pulses_that_are_found_and_pulses_that_are_named():
    rom = driven(lambda t, mu: 100.0 * ((t >= mu[0]) & (t < mu[0] + mu[1])), rate=0.0)
    times, params = np.linspace(0, 10, 101), np.array([[3.0, 0.1], [7.5, 0.2], [4.321, 1e-4]])
    jumps = [[0, 0], [0, 0], [4.321, 4.3211]]
    run = assert_kernel_agrees(rom, "auto", [0.0], params, times=times, jumps=jumps)
    assert_close(run.states[:, 0, -1], 100 * params[:, 1], 1e-9)


@pytest.mark.parametrize(
    ("method", "options", "statuses"),
    [
        ("rk4", {"substeps": 200}, "SUCCESS UNSTABLE_STEP UNSTABLE_STEP NOT_FINITE SUCCESS"),
        ("implicit_euler", {}, "SUCCESS SUCCESS SUCCESS NEWTON_FAILED SUCCESS"),
        ("dopri5", {"max_steps": 2000}, "SUCCESS SUCCESS STEP_LIMIT NOT_FINITE SUCCESS"),
    ],
)
def test_each_failure_has_its_status_and_its_warning(method, options, statuses):
    rom = scalar_model(lambda x, mu: mu[0] * x + mu[1] * x * x)
    params = [[-1, 0], [-300, 0], [-1e6, 0], [0, 1], [1, 0]]
    run = assert_kernel_agrees(rom, method, [1.0], params, times=[0.0, 2.0], **options)
    assert [Status(x).name for x in run.status] == statuses.split()
    with pytest.warns(RuntimeWarning, match=statuses.split()[3]):
        rom.compile().solve([1.0], [0.0, 2.0], params, method=method, **OPTIONS[method] | options)


def test_steps_that_are_lost_in_the_rounding_of_the_time():
    rom = driven(lambda t, mu: 1e20 * (t > mu[0]), rate=1e20)
    run = assert_kernel_agrees(rom, "esdirk5", [0.0], [[0.123], [9.0]], jumps=None)
    assert run.status.tolist() == [Status.STEP_TOO_SMALL, 0]


def test_steady_states_that_are_singular_or_need_a_walk():
    model = wdeim.Model(
        linear=[np.fliplr(np.eye(3)), (lambda mu: mu[0], np.eye(3))], source=[1, 2, 3]
    )
    rom = wdeim.reduce(model, wdeim.Basis(np.eye(3)))
    run = assert_kernel_agrees(rom, "steady", None, [[0.0], [1.0], [3.0]])
    assert run.status.tolist() == [0, Status.SINGULAR, 0]
    assert_close(run.states[0], [-3, -2, -1], 1e-14)
    # At the guess the slope is zero.
    rom = scalar_model(lambda x, mu: mu[0] - x**3)
    assert_close(rom.compile().solve_steady([[8.0], [-27.0]]).states[:, 0], [2, -3], 1e-12)


def test_second_order_named_parameters_and_matrix_entries():
    stiffness = wdeim.matrix_deim(
        [scipy.sparse.diags_array(1 + s * np.arange(6.0) ** s) for s in (1.0, 1.5, 2.0)],
        lambda mu, i, j: 1 + mu["s"] * i ** mu["s"],
    )
    model = wdeim.SecondOrderModel(
        mass=tridiagonal(6) / 4,
        stiffness=stiffness,
        nonlinear=wdeim.Pointwise(lambda x, mu: -mu["c"][0] * x**3 - mu["c"][1] * x),
    )
    rom, params = wdeim.reduce(model, wdeim.Basis(np.eye(6, 4))), {"s": [1.1, 1.9], "c": np.eye(2)}
    run = assert_kernel_agrees(
        rom, "midpoint", np.ones(4), params, velocity=np.arange(8.0).reshape(4, 2)
    )
    assert run.velocities.shape == (2, 4, 4)


def test_a_users_own_term_outputs_only_and_a_single_time():
    class Upwind:
        def restrict(self, rows):
            inputs, p = np.concatenate([rows - 1, rows]) % 5, len(rows)
            return inputs, lambda x, mu: x[:p] ** 2 - x[p:] ** 2

    rom = wdeim.reduce(
        wdeim.Model(nonlinear=Upwind(), output=np.arange(5.0)), wdeim.Basis(np.eye(5))
    )
    starts = np.random.default_rng(0).uniform(size=(5, 3))
    assert assert_kernel_agrees(rom, "esdirk5", starts, None, keep_states=False).states is None
    assert_kernel_agrees(rom, "esdirk5", starts, None, times=[1.0])


def test_a_variable_that_changes_and_operators_that_are_replaced():
    rate = 1.0
    fast = scalar_model(lambda x, mu: -rate * x).compile()
    for rate in (1.0, 2.0):
        assert fast.solve([1.0], [0, 1], substeps=50).states[0, 1] == pytest.approx(np.exp(-rate))
    run = copy.deepcopy(fast).replace(lift=[[2.0]]).solve([1.0], [0, 1], substeps=99)
    assert run.states[0, 1] == pytest.approx(np.exp(-4))


def test_a_long_solve_shows_progress_and_can_be_interrupted(monkeypatch, request):
    # A background job starts with interrupts ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    fast, lines, threads = scalar_model(lambda x, mu: -x).compile(), [], threading.active_count()

    def show(line):
        lines.append(line)
        if "%" in line:
            _thread.interrupt_main()

    monkeypatch.setattr("wdeim._progress._show", show)
    with pytest.raises(KeyboardInterrupt), wdeim.progress():
        fast.solve(np.ones((1, 100)), [0, 1], substeps=10**12)
    assert "solving 0%" in lines and threading.active_count() == threads
    assert fast.solve([1.0], [0, 0.1]).success


def test_a_compiled_surrogate_saves_as_the_plain_one(tmp_path):
    fitted = logistic_surrogate()
    fast = fitted.compile()
    found, expected = fast.solve(FRESH), fitted.solve(FRESH)
    assert_same(found, expected)
    assert_close(found.error_estimate, expected.error_estimate, 1e-6)
    assert_close(fast.predict(FRESH), fitted.predict(FRESH), 1e-9)
    assert "compiled" in repr(fast.rom) and "compiled" not in repr(fitted.rom)
    for name, each in (("fast", fast), ("plain", fitted)):
        wdeim.save(tmp_path / name, each)
    with np.load(tmp_path / "fast") as first, np.load(tmp_path / "plain") as second:
        np.testing.assert_equal(dict(first), dict(second))


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: np.sqrt(np.maximum(x - 2, 0)),
        lambda x: 1 / (1 + np.exp(-1e3 * (x - 2))),
        lambda x: np.hypot(0 * x, np.maximum(x - 2, 0)) + np.cbrt(np.maximum(x - 2, 0)),
    ],
    ids=["root", "sigmoid", "norm"],
)
def test_a_part_without_a_finite_slope_leaves_the_rest_of_the_term(loss):
    fast = scalar_model(lambda x, mu: mu[0] * (1 - x) - loss(x)).compile()
    run = fast.solve([0.0], [0, 1], [1e6], rtol=1e-6)
    assert run.states[0, 1] == pytest.approx(1, rel=1e-6) and run.steps < 100


@pytest.mark.parametrize("place", ["term", "input"])
def test_a_users_products_are_rounded_as_in_numpy(place, monkeypatch):
    """With a fused multiply-add, R² − h² is negative at h = R for half of all R."""
    monkeypatch.delenv("WDEIM_CFLAGS")
    rom = scalar_model(lambda h, mu: np.sqrt(mu[0] ** 2 - h**2))
    rom = rom if place == "term" else driven(lambda t, mu: np.sqrt(mu[0] ** 2 - mu[1] ** 2), rate=0)
    radii = np.linspace(0.1, 1, 40)
    run = rom.compile().solve(radii[None], [0, 1], np.column_stack([radii, radii]))
    assert np.array_equal(run.states[:, 0, 1], radii)


def test_arrays_that_are_edited_in_place():
    rom = driven(None)
    fast = rom.compile()
    for rom.linear[0, 0] in (-1.0, -3.0):
        final = fast.solve([1.0], [0, 1], substeps=200).states[0, 1]
        assert final == pytest.approx(np.exp(rom.linear[0, 0]))


SMALL_STACK = """
import sys, threading, numpy as np, scipy.sparse, wdeim
rates = np.linspace(1, 2, 300)
outputs = scipy.sparse.random_array((50_000, 300), density=0.01, rng=0)
cubic = wdeim.Pointwise(lambda x, mu: -(x**3))
model = wdeim.Model(linear=-np.diag(rates), nonlinear=cubic, output=outputs)
fast = wdeim.reduce(model, wdeim.Basis(np.eye(300))).compile()
threading.stack_size(2**17)
options = {"rtol": 1e-6} if sys.argv[1] == "auto" else {"substeps": 20}
run = fast.solve(np.ones((300, 17)), [0, 0.1], method=sys.argv[1], **options)
exact = np.sqrt(rates / ((rates + 1) * np.exp(0.2 * rates) - 1))
print(abs(run.outputs[:, :, 1] - outputs @ exact).max())
"""


@pytest.mark.parametrize("method", ["auto", *slow("rk4", "sdirk2", marks=pytest.mark.matrix)])
def test_many_unknowns_and_outputs_fit_a_small_stack(method):
    assert float(subprocess.check_output([sys.executable, "-c", SMALL_STACK, method])) < 1e-4
