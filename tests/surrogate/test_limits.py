"""What a surrogate says when it cannot meet the tolerance, or is asked for the wrong thing."""

import numpy as np
import pytest
from solved import FRESH, LOGISTIC, RATES, TIMES, TRAIN, Blocks, each, errors, logistic, seeded

import wdeim

PATHS = each(logistic, TRAIN)
NOISE = np.random.default_rng(0).normal(size=PATHS.shape)


def stepped(mu, implicit):
    """One Euler step between two outputs."""
    path, rates = [seeded(mu)], TIMES[1] * mu[0] * RATES
    for _ in TIMES[1:]:
        x, b = path[-1], 1 - rates
        root = 2 * x / (b + np.sqrt(b * b + 4 * rates * x))
        path.append(root if implicit else x + rates * x * (1 - x))
    return np.stack(path, axis=1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_rank": 2}, "limited by the basis"),
        ({"paths": PATHS + 1e-2 * (TIMES > 0) * NOISE, "max_rank": 20}, "noise"),
        ({"max_points": 3}, "limited by the interpolation"),
        ({"initial": seeded([0, 0.3])}, "initial= does not give"),
        ({"paths": each(stepped, TRAIN, implicit=False)}, "limited by the snapshots' own time"),
        ({"max_steps": 1, "method": "dopri5"}, "fails at 16 parameters .STEP_LIMIT.*max_steps"),
    ],
)
def test_the_warning_names_the_limit(options, words):
    with pytest.warns(UserWarning, match=f"tol=0.0001 is out of reach.*{words}"):
        fitted = wdeim.surrogate(
            LOGISTIC, **{"paths": PATHS} | options, train=TRAIN, times=TIMES, tol=1e-4
        )
    assert fitted.error > 1e-4 and "limited by" in str(fitted)


def test_single_precision_stays_single_and_says_what_it_cannot_reach():
    with pytest.warns(UserWarning, match="limited by rounding"):
        fitted = wdeim.surrogate(LOGISTIC, PATHS.astype("f4"), TRAIN, times=TIMES, tol=1e-7)
    assert fitted.predict([1, 0.2]).dtype == np.float32 and fitted.error < 1e-5


def test_too_few_snapshots_give_the_best_model_and_an_honest_estimate(rng):
    blocks, (train, fresh) = Blocks(), (rng.uniform(-1, 1, (n, 4)) for n in (8, 100))
    paths, exact = each(blocks.solve, train), each(blocks.solve, fresh)
    with pytest.warns(UserWarning, match="too few snapshots"):
        fitted = wdeim.surrogate(blocks.model, paths, train, weight=blocks.weight, tol=1e-4)
    run = fitted.solve(fresh)
    found = errors(fitted.states.expand(run.states.T).T, exact, blocks.weight)
    assert fitted.rom.rank == 8 and np.median(found) < fitted.error
    assert np.mean(run.error_estimate > found / 10) >= 0.95


def test_the_full_solvers_own_steps_are_repeated():
    with pytest.warns(UserWarning, match="only because it repeats the snapshots' own time error"):
        fitted = wdeim.surrogate(LOGISTIC, each(stepped, TRAIN, implicit=True), TRAIN, times=TIMES)
    assert errors(fitted.predict(FRESH), each(stepped, FRESH, implicit=True)).max() < 2e-3
    with pytest.raises(ValueError, match="validated with fixed steps"):
        fitted.predict(FRESH, times=[0, 1])
    paths = each(stepped, TRAIN, implicit=False)
    fitted = wdeim.surrogate(LOGISTIC, paths, TRAIN, times=TIMES, method="explicit_euler")
    assert errors(fitted.predict(FRESH), each(stepped, FRESH, implicit=False)).max() < 2e-3


def test_steady_snapshots_of_another_model(rng):
    blocks, train = Blocks(9), rng.uniform(-1, 1, (40, 4))
    with pytest.warns(UserWarning, match="check that they belong to this model"):
        wdeim.surrogate(blocks.model, 1.1 * each(blocks.solve, train), train)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"times": None}, "for trajectories, pass times="),
        ({"paths": PATHS.transpose(0, 2, 1)}, r"must be \(B, 120, 9\)"),
        ({"train": TRAIN.T}, "16 solves, but train has 2 rows"),
        ({"train": None}, "pass paths and their parameters"),
        ({"train": np.ones((16, 2))}, "none can be held out"),
        ({"paths": np.where(TIMES > 1, np.nan, PATHS)}, "paths contains NaN"),
        ({"paths": 0 * PATHS}, "zero everywhere"),
        ({"tol": 0}, "between 0 and 1"),
        ({"weight": np.ones(5)}, "weight has size 5"),
        ({"validation": (PATHS[:, :5], TRAIN)}, r"validation\[0\] has shape"),
        ({"initial": np.ones(7)}, "initial has shape"),
        ({"initial": lambda mu: np.ones(7)}, "initial returned shape"),
        ({"velocity": np.ones(120)}, "belongs to a SecondOrderModel"),
        ({"substeps": 2}, "needs a method with fixed steps"),
        ({"solver": logistic}, "go together"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        wdeim.surrogate(LOGISTIC, **{"paths": PATHS, "train": TRAIN, "times": TIMES} | options)
