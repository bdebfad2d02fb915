"""Singular masses: algebraic unknowns, and saddle points."""

import functools

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
from engineering import (
    CHANNEL,
    TIMES,
    TRAIN,
    UNSEEN,
    basis_of,
    channel_paths,
    first,
    integrate,
    relative_error,
)
from oracles import assert_close

import wdeim

U = CHANNEL.velocities


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("options", [{"rtol": 1e-5}, {"substeps": 10}])
@pytest.mark.costly
def test_velocity_and_pressure_agree_with_the_full_flow(on, nonlinear, options):
    states = CHANNEL.basis(channel_paths(True, nonlinear), on, (14, 10 if nonlinear else 6))
    rom = wdeim.reduce(CHANNEL.model(on, nonlinear), states)
    run = rom.solve(on(np.zeros(states.rank)), TIMES, on(UNSEEN), **options)
    fields, exact = on.host(states.expand(run.states)), channel_paths(False, nonlinear)
    assert relative_error(fields[:, :U], exact[:, :U]) < 2e-3
    assert relative_error(fields[:, U:], exact[:, U:]) < 5e-3


def test_error_control_reaches_the_pressure_too():
    size = U + CHANNEL.pressures
    rom = wdeim.reduce(CHANNEL.model(nonlinear=False), wdeim.Basis(np.eye(size)))
    for rtol in (1e-4, 1e-7):
        run = rom.solve(np.zeros(size), TIMES, UNSEEN[0], rtol=rtol)
        assert run.steps < 150
        for field in (np.s_[:U], np.s_[U:]):
            assert (
                relative_error(run.states[field], channel_paths(False, False)[0, field]) < 5 * rtol
            )


def robertson(x, mu, number):
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return np.where(number == 0, -slow, np.where(number == 1, slow - fast, x[0] + x[1] + x[2] - 1))


@pytest.mark.parametrize("mixed", [False, True])
def test_a_nonlinear_constraint_from_an_inconsistent_start(mixed):
    term = wdeim.Stencil(robertson, np.tile([0, 1, 2], (3, 1)), coefficients=[[0, 1, 2]])
    states = wdeim.Basis([[1, 0, 1], [0, 1, 0], [-1, 0, 1]] if mixed else np.eye(3))
    rom = wdeim.reduce(wdeim.Model(mass=[1.0, 1, 0], nonlinear=term), states)
    times = np.array([0, 0.4, 4, 40])

    def reduced_by_hand(t, y):
        return robertson([*y, 1 - sum(y)], None, np.arange(2))

    exact = integrate(reduced_by_hand, [1.0, 0], times)
    run = rom.solve(states.coefficients([1.0, 0, 0.3]), times, rtol=1e-8)
    assert_close(states.expand(run.states), np.vstack([exact, 1 - exact.sum(axis=0)]), 1e-6)


@pytest.mark.parametrize("jumps", [None, [0.33]])
@pytest.mark.costly
def test_a_constraint_that_jumps(on, jumps):
    """x′ = −x − p and y′ = −y − p, with x + y switched from 0 to 2."""
    when = 0.5 if jumps is None else 0.33
    switch = (lambda t, mu: t > when, [0, 0, -2.0])
    model = wdeim.Model(
        mass=[1.0, 1, 0], linear=[[-1, 0, -1], [0, -1, -1], [1, 1, 0]], source=switch
    )
    rom = wdeim.reduce(model, wdeim.Basis(on(np.eye(3))))
    run = rom.solve(on([1.0, -1, 0]), [0, 0.25, 0.5, 1], rtol=1e-5, jumps=jumps)
    expected = [1 + np.exp(-1), 1 - np.exp(-1), -1]
    assert_close(on.host(run.states)[:, -1], np.array(expected), on.tol(1e-4, 2e-3))
    assert int(on.host(run.steps)) < 30


@pytest.mark.parametrize("unit", [1e-18, 1.0, 1e18])
def test_singularity_does_not_depend_on_units(unit):
    model = wdeim.Model(mass=[1, unit], linear=-np.diag([1, 2 * unit]))
    run = wdeim.reduce(model, wdeim.Basis(np.eye(2))).solve([1.0, 1.0], [0, 1], substeps=100)
    assert_close(run.states[:, 1], np.exp([-1, -2]), 1e-8)
    # A capacitor between two nodes: singular, though no row is zero.
    capacitor = unit * np.array([[1.0, -1], [-1, 1]])
    states = wdeim.Basis([[0.6, 0.8], [-0.8, 0.6]])
    rom = wdeim.reduce(wdeim.Model(mass=capacitor, linear=-unit * np.eye(2)), states)
    run = rom.solve(states.coefficients([1.0, -1]), [0, 1], rtol=1e-8)
    assert_close(states.expand(run.states)[:, 1], np.exp(-0.5) * np.array([1, -1]), 1e-7)


def test_a_mode_whose_mass_is_a_rounding_error_is_algebraic():
    modes = np.array([[1, 1], [1, -1], [1, 0]]) / np.sqrt([3, 2])
    ring = 0.1 * (3 * np.eye(3) - np.ones((3, 3))) / 0.7
    rom = wdeim.reduce(wdeim.Model(mass=ring, linear=-np.eye(3)), wdeim.Basis(modes))
    assert_close(
        rom.solve([1.0, 1], [0, 0.3], rtol=1e-8).states[:, 1], np.array([0, np.exp(-0.7)]), 1e-7
    )


def test_a_steady_solve_does_not_invert_a_poor_mass():
    mass, matrix = scipy.linalg.hilbert(10), -np.diag(np.arange(1.0, 11))
    rom = wdeim.reduce(
        wdeim.Model(mass=mass, linear=matrix, source=np.ones(10)), wdeim.Basis(np.eye(10))
    )
    assert_close(rom.solve_steady().states, 1 / np.arange(1.0, 11), 1e-14)


def test_a_varying_mass_beside_algebraic_unknowns():
    model = wdeim.Model(mass=(first, [1.0, 0]), linear=[[0, -1], [3, -1]])
    run = wdeim.reduce(model, wdeim.Basis(np.eye(2))).solve([1.0, 0], [0, 1], UNSEEN, rtol=1e-8)
    assert_close(run.states[:, :, 1], np.exp(-3 / UNSEEN[:, :1]) * [1, 3], 1e-7)


def steady_flows(params):
    matrix = scipy.sparse.block_array(
        [[None, -CHANNEL.gradient], [CHANNEL.gradient.T, None]]
    ).toarray()
    flows = []
    for mu in params:
        matrix[:U, :U] = -0.05 * mu[0] * CHANNEL.viscous.toarray()
        flows.append(np.linalg.solve(matrix, -mu[1] * CHANNEL.padded(CHANNEL.force)))
    return np.array(flows)[:, :, None]


@pytest.mark.parametrize("mass", [False, True])
def test_a_basis_without_supremizers_is_reported(on, mass):
    model, snapshots = CHANNEL.model(nonlinear=False, mass=mass), steady_flows(TRAIN)
    with pytest.raises(ValueError, match="inf-sup.*supremizers"):
        states = CHANNEL.basis(snapshots, on, (1, 1), supremizers=False)
        wdeim.reduce(model, states).solve_steady(on(UNSEEN))
    with pytest.warns(UserWarning, match="inf-sup.*its own modes"):
        wdeim.reduce(model, basis_of(snapshots, on, None, rank=1)).solve_steady(on(UNSEEN))
    states = CHANNEL.basis(snapshots, on, (1, 1))
    run = wdeim.reduce(model, states).solve_steady(on(UNSEEN))
    assert_close(
        on.host(states.expand(run.states.T)), steady_flows(UNSEEN)[:, :, 0].T, on.tol(1e-10, 1e-3)
    )


def test_too_few_velocity_modes_feel_the_pressure():
    states = CHANNEL.basis(channel_paths(True), ranks=(8, 4), supremizers=False)
    with pytest.raises(ValueError, match="inf-sup"):
        wdeim.reduce(CHANNEL.model(), states)


def test_methods_that_cannot_serve_are_refused():
    model = wdeim.Model(mass=[1.0, 0], linear=[[0, -1], [3, -1]])
    rom = wdeim.reduce(model, wdeim.Basis(np.eye(2)))
    for options in ({"method": "rk4"}, {"method": "midpoint"}, {"method": "dopri5", "rtol": 1e-3}):
        with pytest.raises(ValueError, match="algebraic unknowns; leave the method out"):
            rom.solve([1.0, 3], [0, 1], **options)
    with pytest.raises(ValueError, match="algebraic unknowns.*use solve"):
        rom.rhs(0.0, [1.0, 3])


def test_a_constraint_without_a_solution_is_a_failure():
    term = wdeim.Pointwise(lambda x, mu, c: c * (x * x - mu[0]), coefficients=[[0, 1.0]])
    rom = wdeim.reduce(wdeim.Model(mass=[1.0, 0], nonlinear=term), wdeim.Basis(np.eye(2)))
    for options in ({}, {"rtol": 1e-6}):
        with pytest.warns(RuntimeWarning, match="NEWTON_FAILED"):
            run = rom.solve([1.0, 1.0], [0, 1], [[4.0], [-1.0]], **options)
        assert run.success.tolist() == [True, False]
        assert_close(run.states[0], np.array([[1.0, 1], [2, 2]]), 1e-9)


def test_a_tolerance_below_the_accuracy_of_the_start_is_met_from_rest():
    single = functools.partial(np.asarray, dtype=np.float32)
    states = CHANNEL.basis(channel_paths(True), single)
    rom = wdeim.reduce(CHANNEL.model(single), states)
    run = rom.solve(single(np.zeros(states.rank)), TIMES, single(UNSEEN), rtol=1e-5)
    assert relative_error(states.expand(run.states), channel_paths(False)) < 5e-3


LOGARITHMIC = np.r_[0, np.geomspace(1e-3, 1e7, 31)]


@pytest.mark.parametrize("times", [LOGARITHMIC, np.array([0, 1, 1e7])])
@pytest.mark.parametrize(("start", "load"), [([1, 0.5], 0), ([1, 0], 0), ([0, 0], 1)])
def test_a_run_that_is_far_longer_than_the_time_scale(times, start, load):
    """x′ = load − 2y with y = x / 2: from a consistent start, from a guess, and from rest."""
    model = wdeim.Model(mass=[1.0, 0], linear=[[0, -2], [0.5, -1]], source=[load, 0])
    run = wdeim.reduce(model, wdeim.Basis(np.eye(2))).solve(start, times, rtol=1e-8)
    exact = load + (start[0] - load) * np.exp(-times)
    assert_close(run.states, exact * np.array([[1], [0.5]]), 1e-7)


def test_fixed_steps_on_a_logarithmic_axis_keep_the_start():
    model = wdeim.Model(mass=[1.0, 0], linear=[[0, -2], [0.5, -1]])
    run = wdeim.reduce(model, wdeim.Basis(np.eye(2))).solve([1, 0.5], LOGARITHMIC, substeps=100)
    assert_close(run.states, np.exp(-LOGARITHMIC) * np.array([[1], [0.5]]), 1e-5)


def test_kinetics_with_a_conservation_law_over_ten_decades():
    term = wdeim.Stencil(robertson, np.tile([0, 1, 2], (3, 1)), coefficients=[[0, 1, 2]])
    rom = wdeim.reduce(wdeim.Model(mass=[1.0, 1, 0], nonlinear=term), wdeim.Basis(np.eye(3)))
    exact = scipy.integrate.solve_ivp(
        lambda t, y: robertson([*y, 1 - sum(y)], None, np.arange(2)),
        (0, 1e7),
        [1.0, 0],
        "Radau",
        LOGARITHMIC,
        rtol=1e-10,
        atol=1e-16,
    ).y
    run = rom.solve([1.0, 0, 0], LOGARITHMIC, rtol=1e-7, atol=1e-12)
    assert abs(run.states[0] / exact[0] - 1).max() < 1e-5
    assert_close(run.states[2], 1 - exact.sum(axis=0), 1e-6)


@pytest.mark.parametrize("times", [np.linspace(0, 10, 41), np.geomspace(1e-9, 10, 12)])
def test_unknowns_that_a_constraint_prescribes_meet_it_between_the_steps(times):
    """Two equal pipes carry a given total flow. Nothing is left to integrate, so steps are long."""
    model = wdeim.Model(
        mass=[1.0, 1, 0],
        linear=[[-1, 0, -1], [0, -1, -1], [1, 1, 0]],
        source=(lambda t, mu: -np.sin(3 * t), [0, 0, 1.0]),
    )
    run = wdeim.reduce(model, wdeim.Basis(np.eye(3))).solve(np.zeros(3), times, rtol=1e-8)
    flow, rate = np.sin(3 * times) / 2, 1.5 * np.cos(3 * times)
    assert_close(run.states[:2], np.stack([flow, flow]), 1e-9)
    assert_close(run.states[2], -flow - rate, 2e-7)
