"""Failures say why and when, and nothing else is called a failure."""

import numpy as np
import pytest
from models import allen_cahn, dense_model, driven, row, scalar_model
from oracles import assert_close

import wdeim
from wdeim import Status

FIXED = ["rk4", "explicit_euler", "semi_implicit", "sdirk2", "implicit_euler"]
EXPLICIT = FIXED[:3]


def linear(matrix):
    return wdeim.reduce(wdeim.Model(linear=matrix), wdeim.Basis(np.eye(len(matrix))))


@pytest.mark.parametrize("method", EXPLICIT)
def test_an_unstable_step_is_flagged_and_growth_is_not(on, method):
    rom = scalar_model(lambda x, mu: row(mu, 0) * x, on)
    with pytest.warns(RuntimeWarning, match="3 × UNSTABLE_STEP from t = 0: .*more substeps"):
        run = rom.solve(
            on([1.0]),
            [0, 1],
            on([[-1e6], [-200], [-59], [-39], [0], [9]]),
            method=method,
            substeps=20,
        )
    assert on.host(run.status).tolist() == [Status.UNSTABLE_STEP] * 3 + [Status.SUCCESS] * 3
    assert (on.host(run.failed_at, any_precision=True)[:3] < 0.05).all() and np.isnan(
        on.host(run.failed_at, any_precision=True)[3:]
    ).all()
    assert np.isnan(on.host(run.states)[:3]).all()


@pytest.mark.parametrize("method", ["rk4", "sdirk2", "semi_implicit"])
def test_growth_by_any_factor_is_a_success(method):
    run = linear([[100.0]]).solve([1.0], [0, 1], method=method, substeps=5000)
    assert run.states[0, 1] == pytest.approx(np.exp(100), rel=1e-2)


@pytest.mark.parametrize("units", [1.0, 1e6])
def test_the_stability_limit_of_an_oscillator_in_any_units(units):
    """RK4 is stable up to ωh = √8 = 2.83."""
    rom = linear([[0, units], [-1 / units, 0]])
    assert rom.solve([1.0, 0.0], [0, 2.8 * 50], substeps=50).success
    with pytest.warns(RuntimeWarning, match="UNSTABLE_STEP"):
        rom.solve([1.0, 0.0], [0, 2.9 * 50], substeps=50)


def test_eulers_slow_instability_is_flagged_once_it_matters():
    rom = linear([[0, 1], [-1, 0]])
    assert rom.solve([1.0, 0.0], [0, 10], method="explicit_euler", substeps=1000).success
    with pytest.warns(RuntimeWarning, match="UNSTABLE_STEP"):
        rom.solve([1.0, 0.0], [0, 1000], method="explicit_euler", substeps=10_000)


def test_transient_growth_and_a_mode_that_is_never_excited_are_no_instability():
    run = linear([[-1, 1e8], [0, -2]]).solve([0.0, 1.0], [0, 1], substeps=20)
    assert run.states[0, 1] == pytest.approx(1e8 * (np.exp(-1) - np.exp(-2)), rel=1e-5)
    assert linear(np.diag([-1.0, -1e3])).solve([1.0, 0.0], [0, 1], substeps=20).success


def test_an_instability_that_begins_late_and_passes():
    rom = dense_model(None, 1).with_closure(
        lambda t, a, mu, w: -a * np.where(abs(t - 5.5) < 0.5, 80, 0.1)
    )
    with pytest.warns(RuntimeWarning, match="UNSTABLE_STEP"):
        assert 5 <= rom.solve([1.0], [0, 10], substeps=200).failed_at < 5.5


def test_a_first_step_that_overshoots_and_leaves_no_trace():
    run = scalar_model(lambda x, mu: 1 - x**3).solve(
        [1.9], [0, 20], method="semi_implicit", substeps=100
    )
    assert run.states[0, 1] == pytest.approx(1, rel=1e-12)


def test_a_stiff_pde_under_the_default_method():
    rom, a0 = allen_cahn()
    with pytest.warns(RuntimeWarning, match="pass rtol="):
        run = rom.solve(a0, np.linspace(0, 1, 101), [[3, 0.3], [3, 0.4], [3, 1], [3, 30]])
    assert run.status.tolist() == [0] + [Status.UNSTABLE_STEP] * 3


def test_growth_that_the_step_cannot_follow():
    with pytest.warns(RuntimeWarning, match="UNSTABLE_STEP"):
        scalar_model(lambda x, mu: x * x).solve([1.0], [0, 1.1], substeps=11)
    with pytest.warns(RuntimeWarning, match="NOT_FINITE from t = 1.0"):
        scalar_model(lambda x, mu: x * x).solve([1.0], [0, 2], substeps=200)


@pytest.mark.parametrize("method", [*FIXED, "dopri5", "esdirk5"])
def test_a_function_that_returns_nan(on, method):
    options = {"substeps": 50} if method in FIXED else {"rtol": 1e-4}
    rom = scalar_model(
        lambda x, mu: -x, on, source=(lambda t, mu: (row(mu, 0) - t) ** 0.5, np.ones(1))
    )
    with pytest.warns(RuntimeWarning, match="NOT_FINITE.*NaN or Inf"):
        run = rom.solve(on([1.0]), [1, 2], on([[3.0], [1.61]]), method=method, **options)
    assert on.host(run.status).tolist() == [Status.SUCCESS, Status.NOT_FINITE]
    assert on.host(run.failed_at, any_precision=True)[1] == pytest.approx(1.61, abs=0.02)


def test_an_implicit_step_without_a_solution():
    with pytest.warns(RuntimeWarning, match="NEWTON_FAILED from t = 0.5: .*more substeps"):
        run = scalar_model(lambda x, mu: x * x).solve(
            [1.0], [0, 1], method="implicit_euler", substeps=10
        )
    assert run.status == Status.NEWTON_FAILED
    with pytest.warns(RuntimeWarning, match="SINGULAR from t = 0: "):
        linear([[10.0]]).solve([1.0], [0, 1], method="implicit_euler", substeps=10)


def test_failures_in_a_late_tile_only():
    rom = scalar_model(lambda x, mu: mu[0] * x)
    with pytest.warns(RuntimeWarning, match="first is 9"):
        run = rom.solve([1.0], [2, 3], [[-1.0]] * 9 + [[-100.0]], substeps=4, tile=2)
    assert np.isnan(run.failed_at[:9]).all() and run.failed_at[9] == pytest.approx(2)


@pytest.mark.parametrize("method", [*FIXED, "dopri5", "esdirk5"])
def test_a_jump_at_an_output_time_is_read_on_its_proper_side(on, method):
    def switch(t, mu):
        time = t + 0 * row(mu, 0)
        has_passed = (time > 0.3) | ((time >= 0.3) & (row(mu, 0) > 0))
        return on.xp.where(has_passed, on.xp.ones_like(time), 0.0)

    # The first grid misses 0.3 by one rounding error, and the second hits it.
    for times in (np.linspace(0, 0.5, 6), np.array([0, 0.1, 0.3, 0.4, 0.45, 0.5]))[
        : 1 + (on.xp is np)
    ]:
        options = {} if method in FIXED else {"rtol": 1e-3}
        run = driven(switch, on, rate=0.0).solve(
            on([0.0]), times, on([[0.0], [1.0]]), method=method, **options
        )
        for states in on.host(run.states):
            assert_close(states[0], np.maximum(times - 0.3, 0), 50 * on.eps)


@pytest.mark.parametrize("compiled", [False, True])
def test_an_instability_that_saturates(compiled):
    """At x = 0, RK4 amplifies by 7 % a step. It settles at a state that is no solution."""
    rom = scalar_model(lambda x, mu: -mu[0] * x / (1 + x * x))
    with pytest.warns(RuntimeWarning, match="1 × UNSTABLE_STEP"):
        run = (rom.compile() if compiled else rom).solve(
            [1e-4], np.linspace(0, 400, 41), [[2.83], [2.75]], substeps=10
        )
    assert run.status.tolist() == [Status.UNSTABLE_STEP, 0]
