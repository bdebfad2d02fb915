"""Operators that are not affine in the parameters."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from assembled import (
    CELLS,
    CENTRES,
    LOCAL,
    LUMPED,
    POINTS,
    UNSEEN,
    inclusion,
    inclusion_entry,
    inclusion_matrix,
    local_inclusion,
    matrix,
)
from oracles import assert_close

import wdeim

MODES = np.cos(np.pi * POINTS @ [[0, 1, 0, 2], [0, 0, 1, 1]])


def exact(mu):
    return matrix(inclusion(mu, CENTRES[:, 0]))


@pytest.mark.parametrize("by_elements", [False, True])
def test_it_is_accurate_and_symmetric_at_unseen_parameters(by_elements):
    interpolant = inclusion_matrix(by_elements)
    for mu in UNSEEN:
        found = interpolant(mu)
        assert_close(found.toarray(), exact(mu).toarray(), 1e-4)
        assert abs(found - found.T).max() < 1e-10 and found.nnz <= exact(mu).nnz
        assert all(found[at] == pytest.approx(exact(mu)[at]) for at in interpolant.positions)


@pytest.mark.parametrize("by_elements", [False, True])
def test_it_serves_as_linear_part_and_as_mass(on, by_elements):
    stiffness, lumped = inclusion_matrix(by_elements, 10), sp.diags_array(LUMPED)
    model = wdeim.Model(mass=[lumped, stiffness], linear=[-stiffness, -3 * lumped], source=LUMPED)
    states = wdeim.Basis(on(MODES))
    run = wdeim.reduce(model, states).solve(on(np.ones(4)), [0, 0.2], on(UNSEEN), substeps=4)
    v = on.host(states.modes)
    for mu, found in zip(UNSEEN, on.host(run.states), strict=True):
        mass, linear = (v.T @ (exact(mu) + c * lumped) @ v for c in (1, 3))
        rest = np.linalg.solve(linear, v.T @ LUMPED)
        expected = rest + scipy.linalg.expm(-0.2 * np.linalg.solve(mass, linear)) @ (1 - rest)
        assert_close(found[:, 1], expected, 1e-4)


def test_small_entries_are_as_accurate_as_large_ones():
    x, train = np.linspace(0, 1, 200), np.linspace(0, 1, 30)
    units = np.where(x < 0.5, 1e12, 1.0)

    def entry(mu, i, j, *, t):
        return units[i] / (1 + 9 * (x[i] - mu["place"] * t) ** 2)

    snapshots = [sp.diags_array(entry({"place": p}, np.arange(200), 0, t=1)) for p in train]
    found = wdeim.matrix_deim(snapshots, entry, {"place": train}, rtol=1e-7, times=1.0)
    expected = entry({"place": 0.77}, np.arange(200), 0, t=1)
    assert abs(found({"place": 1.54}, t=0.5).diagonal() / expected - 1).max() < 1e-5
    rom = wdeim.reduce(wdeim.Model(linear=found), wdeim.Basis(np.eye(200)[:, -1:]))
    assert_close(
        rom.rhs(0.5, np.ones((1, 2)), {"place": [1.54, 1.54]})[0], expected[[-1, -1]], 1e-5
    )


def test_nothing_is_densified_and_patterns_may_differ():
    size = 50_000
    snapshots = [sp.eye_array(size), sp.eye_array(size) + 2j * sp.eye_array(size, k=9)]
    tracemalloc.start()
    found = wdeim.matrix_deim(snapshots, lambda mu, i, j: 1.0 if i == j else 1j * mu[0], [[0], [2]])
    rom = wdeim.reduce(wdeim.Model(linear=found), wdeim.Basis(np.ones(size)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * size
    assert_close(rom.rhs(0.0, [1.0], [5.0]), np.array([1 + 5j * (1 - 9 / size)]), 1e-12)


def test_misuse():
    snapshots = [exact(mu) for mu in UNSEEN]
    with pytest.raises(ValueError, match="check the sign"):
        wdeim.matrix_deim([-x for x in snapshots], inclusion_entry, UNSEEN)
    with pytest.raises(ValueError, match="sparse matrices of one shape"):
        wdeim.matrix_deim([x.toarray() for x in snapshots], inclusion_entry)
    with pytest.raises(TypeError, match=r"must take \(mu, i, j\)"):
        wdeim.matrix_deim(snapshots, lambda mu: 1.0)
    with pytest.raises(ValueError, match="pass cells= too"):
        wdeim.matrix_deim(snapshots, local_inclusion, coefficients=[LOCAL])
    with pytest.raises(ValueError, match="with the elements last"):
        wdeim.matrix_deim(snapshots, lambda mu, x: x[0], UNSEEN, cells=CELLS, coefficients=[LOCAL])
    with pytest.raises(TypeError, match="factor beside"):
        wdeim.Model(linear=(lambda mu: 2.0, inclusion_matrix(True)))
