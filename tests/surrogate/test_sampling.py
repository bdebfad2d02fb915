"""The surrogate chooses its own full solves."""

import itertools
import re
import tempfile

import numpy as np
import pytest
from solved import FRESH, HIGH, LOGISTIC, LOW, TIMES, Blocks, each, errors, logistic

import wdeim

BLOCKS = Blocks()
CANDIDATES, UNSEEN = np.split(np.random.default_rng(0).uniform(-1, 1, (500, 4)), [400])


class Counted:
    def __init__(self, solve, trouble=None, after=None):
        self.solve, self.trouble, self.after, self.calls = solve, trouble, after, []

    def __call__(self, mu):
        if len(self.calls) == self.after:
            raise self.trouble
        self.calls.append(tuple(mu))
        return self.solve(mu)


def greedy(solver, tol=1e-3, **options):
    options |= {"candidates": CANDIDATES, "weight": BLOCKS.weight}
    return wdeim.surrogate(BLOCKS.model, solver=solver, tol=tol, **options)


def test_it_needs_fewer_solves_than_a_grid():
    solver, exact = Counted(BLOCKS.solve), each(BLOCKS.solve, UNSEEN)
    fitted = greedy(solver, 1e-4)
    assert errors(fitted.predict(UNSEEN), exact, BLOCKS.weight).max() < 2e-4
    assert fitted.solves == len(set(solver.calls)) == len(solver.calls) < 45
    # No model from the grid of 16 could do it, so the next, of 81, is needed.
    basis = wdeim.pod(each(BLOCKS.solve, itertools.product([-1, 1], repeat=4)).T, BLOCKS.weight)
    assert errors(basis.project(exact.T).T, exact, BLOCKS.weight).max() > 1e-3


@pytest.mark.matrix
def test_trajectories_are_added_to_those_given():
    candidates = np.random.default_rng(2).uniform(LOW, HIGH, (100, 2))
    solver, given = Counted(logistic), np.array([LOW, HIGH])
    options = {"solver": solver, "candidates": candidates, "times": TIMES, "tol": 1e-4}
    fitted = wdeim.surrogate(LOGISTIC, each(logistic, given), given, **options)
    assert errors(fitted.predict(FRESH), each(logistic, FRESH)).max() < 2e-4
    assert fitted.solves == len(solver.calls) + 2 < 16


@pytest.mark.parametrize("trouble", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("named", [False, True])
def test_no_finished_solve_is_lost(tmp_path, monkeypatch, trouble, named):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    first, second = Counted(BLOCKS.solve, trouble, after=5), Counted(BLOCKS.solve)
    with pytest.raises(trouble) as caught:
        greedy(first, 1e-2, folder=tmp_path / "solves" if named else None)
    folder = re.search("5 full solves.*folder='(.*)'", caught.value.__notes__[-1])[1]
    fitted = greedy(second, 1e-2, folder=folder)
    assert fitted.solves == 5 + len(second.calls) and not set(first.calls) & set(second.calls)


def test_limits_and_bad_solves(tmp_path):
    solver = Counted(BLOCKS.solve)
    with pytest.warns(UserWarning, match="too few snapshots"):
        assert greedy(solver, max_solves=5, folder=tmp_path).solves == len(solver.calls) == 5
    with pytest.raises(ValueError, match="a folder of its own"):
        greedy(solver, folder=tmp_path, times=[0, 1])
    with pytest.raises(ValueError, match="the result of solver at .* contains NaN"):
        greedy(lambda mu: np.nan * BLOCKS.load)


def test_solves_that_cannot_help_are_not_asked_for():
    solver = Counted(lambda mu: 1.1 * BLOCKS.solve(mu))
    with pytest.warns(UserWarning, match="belong to this model"):
        greedy(solver, 1e-2)
    assert len(solver.calls) < 25
