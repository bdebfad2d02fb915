"""Terms that are assembled from elements, their interpolants, and ECSW."""

import numpy as np
import pytest
import scipy.optimize
from assembled import (
    CELLS,
    LOCAL,
    SIZE,
    TIMES,
    TRAIN,
    UNSEEN,
    conduction,
    conduction_slopes,
    full_conduction,
    plate,
    plate_paths,
    plate_rom,
)
from engineering import integrate, relative_error
from oracles import assert_close, gaussian

import wdeim


def test_the_sum_is_that_of_an_assembler(on, rng):
    x, model = rng.normal(size=SIZE), plate()
    found = on.host(model.rhs(0.0, on(x), on(UNSEEN[0])))
    assert_close(found, full_conduction(x, UNSEEN[0]), 50 * on.eps)
    assert model.check_sampling(x, UNSEEN[0], full=full_conduction) < 1e-14
    parts = on.host(model.nonlinear_snapshots(on(x), on(UNSEEN[0]), assembled=False))
    assert_close(np.bincount(CELLS.ravel(), parts[:, 0]), found, 50 * on.eps)


@pytest.mark.parametrize("kind", ["deim", "unassembled", "ecsw"])
@pytest.mark.parametrize("options", [{"rtol": 1e-5}, {"method": "sdirk2", "substeps": 4}])
@pytest.mark.costly
def test_a_plate_agrees_with_the_full_solve(on, kind, options):
    rom, states, _ = plate_rom(kind, on)
    run = rom.solve(on(np.zeros(8)), TIMES, on(UNSEEN), **options)
    assert relative_error(on.host(states.expand(run.states)), plate_paths(False)) < 3e-3


@pytest.mark.parametrize("assembled", [True, False])
@pytest.mark.parametrize("center", [True, False])
def test_the_reduced_term_is_the_dense_formula(rng, assembled, center):
    """With absent unknowns, time, and a row that no element adds to."""
    cells = rng.integers(-1, 11, (20, 3))
    term = wdeim.Elements(lambda x, mu, *, t: t * x * x[::-1] + mu[0], cells)
    model, states, a = wdeim.Model(nonlinear=term), wdeim.Basis(gaussian(rng, 12, 3)), np.ones(3)
    assembly = 1.0 * (np.arange(12)[:, None] == cells.ravel())
    local = np.append(states.expand(a), 0)[cells]
    values = (0.5 * local * local[:, ::-1] + 2).ravel() * (cells.ravel() >= 0)
    exact = states.coefficients(assembly @ values)
    assert_close(wdeim.reduce(model, states).rhs(0.5, a, [2]), exact, 1e-13)
    interp = wdeim.deim(
        wdeim.pod(gaussian(rng, 12 if assembled else 60, 9), center=center), points=11
    )
    expected = interp.project(assembly @ values) if assembled else assembly @ interp.project(values)
    if not assembled:
        assert len(interp.indices) >= wdeim.reduce(model, states, interp).lift.shape[1] / 3
    rom = wdeim.reduce(model, states, interp)
    assert_close(rom.rhs(0.5, a, [2]), states.coefficients(expected), 1e-13)


def test_as_many_contributions_as_unknowns_are_told_apart(rng):
    model = wdeim.Model(nonlinear=wdeim.Elements(lambda x, mu: x**3, [[3, 1], [1, 0]]))
    states, x = wdeim.Basis(np.eye(4)), gaussian(rng, 4, 9)
    for assembled in (True, False):
        interp = wdeim.deim(wdeim.pod(model.nonlinear_snapshots(x, assembled=assembled)))
        assert_close(
            wdeim.reduce(model, states, interp).rhs(0.0, x), x**3 * [[1], [2], [0], [1]], 1e-12
        )


@pytest.mark.parametrize("derivative", [None, conduction_slopes])
@pytest.mark.parametrize("factor", [1, 1 + 0.3j])
def test_newton_has_the_true_jacobian(rng, derivative, factor):
    """It then converges quadratically, and so within a few iterations."""
    term = wdeim.Elements(conduction, CELLS, coefficients=[LOCAL], derivative=derivative)
    model = wdeim.Model(linear=-np.eye(SIZE), nonlinear=term, source=factor * rng.normal(size=SIZE))
    rom = wdeim.reduce(model, wdeim.Basis(gaussian(rng, SIZE, 30)))
    roots = rom.solve_steady(10 * TRAIN).states.T
    run = rom.solve_steady(10 * TRAIN, guess=1.02 * roots, newton_iterations=3)
    assert run.success.all() and abs(rom.rhs(0.0, run.states.T, 10 * TRAIN)).max() < 1e-12


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
@pytest.mark.parametrize("kind", ["elements", "pointwise", "complex"])
def test_ecsw_meets_its_tolerance_with_positive_weights(on, kind, tol):
    x = np.hstack(list(plate_paths(True))) * (1 + 0.5j if kind == "complex" else 1)
    term = wdeim.Pointwise(lambda x, mu: abs(x) ** 2 * x)
    term = wdeim.Elements(conduction, CELLS, coefficients=[LOCAL]) if kind == "elements" else term
    model, states = wdeim.Model(nonlinear=term), wdeim.pod(on(x), rank=3)
    tol = max(tol, 2000 * on.eps)
    rule, a = wdeim.ecsw(model, states, on(x), on([2.0]), tol=tol), states.coefficients(on(x))
    exact, found = (
        on.host(wdeim.reduce(model, states, r).rhs(0.0, a, on([2.0]))) for r in (None, rule)
    )
    assert (on.host(rule.weights) > 0).all() and rule.indices.shape[0] <= 45
    assert rule.error <= tol and relative_error(found, exact) == pytest.approx(
        rule.error, abs=100 * on.eps
    )


def test_ecsw_has_the_weights_of_scipys_fit(rng):
    x, states = gaussian(rng, 300, 20), wdeim.Basis(gaussian(rng, 300, 6))
    model = wdeim.Model(nonlinear=wdeim.Pointwise(lambda x, mu: np.tanh(9 * x)))
    rule = wdeim.ecsw(model, states, x, tol=1e-3)
    matrix = np.einsum("ik,in->kni", states.modes, np.tanh(9 * states.project(x))).reshape(-1, 300)
    assert_close(
        rule.weights, scipy.optimize.nnls(matrix[:, rule.indices], matrix.sum(axis=1))[0], 1e-8
    )
    with pytest.warns(UserWarning, match="reached an error of.*raise max_elements"):
        assert wdeim.ecsw(model, states, x, max_elements=5).indices.size == 5


def stretched(x, mu, stiffness):
    strain = 60 * (x[1] - x[0])
    force = stiffness * strain**3
    return [force, -force]


def test_ecsw_keeps_the_energy_of_a_string_where_deim_drifts():
    cells = np.stack([np.arange(-1, 59), np.append(np.arange(59), -1)], axis=1)
    grid, stiffness = np.arange(1, 60) / 60, 1 + np.arange(60) / 60
    slope = 60 * (np.eye(60, 59) - np.eye(60, 59, -1))
    linear = slope.T @ slope / 60
    term = wdeim.Elements(stretched, cells, coefficients=[stiffness])
    model = wdeim.SecondOrderModel(mass=np.full(59, 1 / 60), stiffness=linear, nonlinear=term)

    def rhs(t, y):
        strain = slope @ y[:59]
        return np.append(y[59:], -slope.T @ (strain + stiffness * strain**3))

    start = 0.1 * np.sin(np.pi * grid) + 0.03 * np.sin(2 * np.pi * grid)
    q = integrate(rhs, np.append(start, 0 * start), np.linspace(0, 2, 60))[:59]
    states = wdeim.pod(q, np.full(59, 1 / 60), rank=5)
    rule = wdeim.ecsw(model, states, q, tol=1e-2)
    interp = wdeim.deim(wdeim.pod(model.nonlinear_snapshots(q), rank=rule.indices.size // 2))
    drifts = []
    for sampling in (rule, interp):
        rom = wdeim.reduce(model, states, sampling)
        run = rom.solve(
            states.coefficients(start), np.linspace(0, 20, 41), substeps=100, method="rk4"
        )
        strain, kinetic = slope @ states.expand(run.states), (run.velocities**2).sum(axis=0) / 2
        energy = kinetic + (strain**2 / 2 + stiffness[:, None] * strain**4 / 4).sum(axis=0) / 60
        drifts.append(abs(energy / energy[0] - 1).max())
        if sampling is rule:
            sampled = (rule.weights * stiffness[rule.indices]) @ strain[rule.indices] ** 4 / 240
            own = kinetic + (strain**2).sum(axis=0) / 120 + sampled
            assert abs(own / own[0] - 1).max() < 1e-4
            a, steps = np.append(run.states[:, 9], np.zeros(5))[:, None], 1e-5 * np.eye(10, 5)
            jacobian = (rom.rhs(0.0, a + steps) - rom.rhs(0.0, a - steps))[5:]
            assert_close(jacobian, jacobian.T, 1e-7)
    assert drifts[0] < 3e-3 and drifts[1] > 20 * drifts[0], drifts


def test_misuse():
    model, states, paths = plate(), wdeim.Basis(np.eye(SIZE, 2)), plate_paths(True)
    with pytest.raises(ValueError, match="may need a transpose"):
        wdeim.Elements(conduction, CELLS.T, coefficients=[LOCAL])
    with pytest.raises(ValueError, match="table of integers"):
        wdeim.Elements(conduction, CELLS * 1.0)
    with pytest.raises(ValueError, match="count from 0"):
        wdeim.reduce(wdeim.Model(nonlinear=wdeim.Elements(lambda x, mu: x, CELLS + 1)), states)
    with pytest.raises(ValueError, match="the elements come last"):
        wdeim.Elements(lambda x, mu: x.T, CELLS)(np.ones(SIZE), None)
    with pytest.raises(ValueError, match="the unassembled term 384"):
        wdeim.reduce(model, states, wdeim.deim(np.eye(7, 2)))
    cubic = wdeim.Pointwise(lambda x, mu: x**3)
    with pytest.raises(ValueError, match="among 128 elements, but this term has 81"):
        wdeim.reduce(wdeim.Model(nonlinear=cubic), states, plate_rom("ecsw")[2])
    with pytest.raises(ValueError, match="term="):
        wdeim.ecsw(wdeim.Model(nonlinear=[cubic, cubic]), states, paths)
    with pytest.raises(ValueError, match="zero at all snapshots"):
        wdeim.ecsw(model, states, 0 * paths, TRAIN)
    with pytest.raises(TypeError, match="assembled=False"):
        wdeim.Model(nonlinear=cubic).nonlinear_snapshots(paths, assembled=False)
