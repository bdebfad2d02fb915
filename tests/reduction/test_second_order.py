"""Structures and waves."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
from engineering import (
    AREAS,
    BENT,
    MASS,
    NODES,
    STIFFNESS,
    SWUNG,
    TIMES,
    UNSEEN,
    N,
    bar_paths,
    bar_rom,
    basis_of,
    first,
    heat_model,
    integrate,
    relative_error,
)
from oracles import assert_close

import wdeim


@pytest.mark.parametrize(("moving", "varying_mass"), [(0, 0), (1, 0), (1, 1), (0, 1)])
@pytest.mark.parametrize("options", [{"rtol": 1e-6}, {"substeps": 20}])
@pytest.mark.costly
def test_a_bar_agrees_with_the_full_solve(on, moving, varying_mass, options):
    rom, states = bar_rom(on, moving, varying_mass)
    a0, v0 = (states.coefficients(on(x)) for x in (BENT, SWUNG))
    run = rom.solve(a0, TIMES, on(UNSEEN), velocity=v0, **options)
    (positions, velocities), fields = (
        bar_paths(moving, varying_mass, False),
        on.host(states.expand(run.states)),
    )
    assert relative_error(fields, positions) < 2e-4
    assert_close(on.host(run.outputs)[:, 0], fields[:, -1], on.tol(1e-12, 1e-5))
    if moving:
        assert run.velocities is None
        assert_close(fields[:, 0], positions[:, 0], on.tol(1e-11, 1e-4))
    else:
        assert relative_error(on.host(states.expand(run.velocities)), velocities) < 2e-3


def test_the_default_method_keeps_the_energy_with_any_step(on):
    states = basis_of(np.concatenate(bar_paths(0, 0, True)), on, rank=8)
    model = wdeim.SecondOrderModel(mass=MASS, stiffness=(first, STIFFNESS), dirichlet=([0], 0))
    rom, a0 = wdeim.reduce(model, states), on(np.ones(8))
    run = rom.solve(a0, np.linspace(0, 100, 11), on(UNSEEN), velocity=a0, substeps=30)
    q, v = (on.host(states.expand(x)) for x in (run.states, run.velocities))
    energy = np.sum(
        v * (MASS.toarray() @ v) + UNSEEN[:, :1, None] * q * (STIFFNESS.toarray() @ q), axis=1
    )
    assert_close(energy / energy[:, :1], np.ones((3, 11)), on.tol(1e-10, 1e-2))


def test_symmetry_survives_any_basis(rng):
    states = wdeim.Basis(rng.normal(size=(N, 5)), STIFFNESS + MASS)
    rom = wdeim.reduce(wdeim.SecondOrderModel(mass=MASS, stiffness=STIFFNESS), states)
    v = states.modes
    frequencies = np.sqrt(scipy.linalg.eigvalsh(v.T @ STIFFNESS @ v, v.T @ MASS @ v))
    rates = np.linalg.eigvals(rom.linear)
    assert rom.rank == 5 and abs(rates.real).max() < 1e-10
    assert_close(np.sort(rates.imag)[5:], frequencies, 1e-12)


def test_the_midpoint_rule_has_order_two():
    term = wdeim.Pointwise(lambda x, mu: -np.sin(x))
    rom = wdeim.reduce(wdeim.SecondOrderModel(nonlinear=term), wdeim.Basis(np.eye(1)))
    exact = integrate(rom.rhs, [2.0, 0.5])[:, -1]
    assert_close(exact, integrate(lambda t, y: [y[1], -np.sin(y[0])], [2.0, 0.5])[:, -1], 1e-9)
    runs = [rom.solve([2.0], [0, 1], velocity=[0.5], substeps=n) for n in (10, 20)]
    errors = [abs(run.states[0, 1] - exact[0]) for run in runs]
    assert 3.9 < errors[0] / errors[1] < 4.1


def test_static_deflection_tolerances_and_batches_of_velocities():
    model = wdeim.SecondOrderModel(
        mass=MASS, stiffness=STIFFNESS, source=AREAS, dirichlet=([0], 1.0)
    )
    states = wdeim.Basis(np.vander(NODES, 3), MASS)
    rom = wdeim.reduce(model, states)
    rest = rom.solve_steady()
    assert rest.velocities is None
    assert_close(states.expand(rest.states), 1 + NODES - NODES**2 / 2, 1e-12)
    kicks = states.coefficients(NODES[:, None] * [0, 1.0])
    run = rom.solve(rest.states, TIMES, velocity=kicks, rtol=1e-8, atol=np.full(3, 1e-10))
    assert abs(run.velocities[0]).max() < 1e-8
    assert_close(run.velocities[1, :, 0], kicks[:, 1], 1e-12)


def test_limits_are_named():
    one = wdeim.Basis(np.eye(2))
    with pytest.raises(ValueError, match="velocity belongs to a SecondOrderModel"):
        wdeim.reduce(wdeim.Model(), one).solve([1.0, 1], [0, 1], velocity=[0.0, 0])
    rom = wdeim.reduce(
        wdeim.SecondOrderModel(mass=[1.0, 0], stiffness=[1.0, 2], source=[1.0, 1]), one
    )
    assert_close(rom.solve_steady().states, np.array([1, 0.5]), 1e-14)
    with pytest.raises(ValueError, match="mass is singular"):
        rom.solve([1.0, 1], [0, 1])
    timed = wdeim.SecondOrderModel(damping=(lambda mu, *, t: t, np.eye(2)), dirichlet=([0], 1.0))
    with pytest.raises(ValueError, match=r"damping\[0\] depends on time"):
        wdeim.reduce(timed, one)


def first_order_wave(convert):
    """q′ = v and M v′ = −K q − C v, with its energy as the weight."""
    stiffness, eye = STIFFNESS + MASS, scipy.sparse.eye_array(N)
    linear = scipy.sparse.block_array([[None, eye], [-stiffness, -0.1 * MASS]]).tocsr()
    mass = scipy.sparse.block_diag([eye, MASS]).tocsr()
    flow = scipy.linalg.expm(np.linalg.solve(mass.toarray(), linear.toarray()) / 20)
    path = [np.append(np.exp(-40 * (NODES - 0.5) ** 2), np.zeros(N))]
    for _ in range(60):
        path.append(flow @ path[-1])
    path = np.column_stack(path)
    return (
        mass,
        linear,
        path,
        basis_of(path, convert, scipy.sparse.block_diag([stiffness, MASS]), rank=15),
    )


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.costly
def test_the_energy_projection_keeps_a_wave_stable(on, dense):
    mass, linear, path, states = first_order_wave(on)
    model = wdeim.Model(mass=on(mass.toarray()) if dense else mass, linear=linear)
    with pytest.warns(UserWarning, match="unstable.*projection='energy'"):
        galerkin = wdeim.reduce(model, states)
    rom = wdeim.reduce(model, states, projection="energy")
    rates = [np.linalg.eigvals(on.host(x.linear)).real.max() for x in (rom, galerkin)]
    assert rates[0] < 0 < rates[1]
    run = rom.solve(states.coefficients(on(path[:, 0])), np.arange(61) / 20, rtol=1e-5)
    assert relative_error(on.host(states.expand(run.states)), path) < 0.02


def test_the_energy_projection_with_boundary_values_and_its_limits():
    states = wdeim.Basis(np.eye(N), STIFFNESS + MASS)
    runs = [
        wdeim.reduce(heat_model(), states, projection=name).solve(
            states.coefficients(NODES), TIMES[:3], UNSEEN, method="sdirk2"
        )
        for name in ("energy", "galerkin")
    ]
    assert_close(runs[0].states, runs[1].states, 1e-7)
    for mass, words in (([MASS, (first, MASS)], "one matrix"), (NODES, "regular")):
        with pytest.raises(ValueError, match=words):
            wdeim.reduce(wdeim.Model(mass=mass), states, projection="energy")


def test_a_model_that_really_grows_gets_no_warning():
    model = wdeim.Model(mass=MASS, linear=MASS - STIFFNESS)
    rom = wdeim.reduce(model, wdeim.Basis(np.vander(NODES, 3)))
    assert np.linalg.eigvals(rom.linear).real.max() == pytest.approx(1)
