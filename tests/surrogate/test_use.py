"""What a finished surrogate does."""

import functools
import pickle

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest
from oracles import assert_close, directional_difference
from solved import (
    FRESH,
    LOGISTIC,
    RATES,
    TIMES,
    TRAIN,
    VOLUMES,
    Blocks,
    each,
    errors,
    logistic,
    logistic_surrogate,
    seeded,
)
from variants import slow

import wdeim


@pytest.mark.costly
def test_it_is_built_where_the_snapshots_are(on):
    options = {"times": TIMES, "weight": VOLUMES, "tol": 1e-2, "method": "dopri5"}
    fitted = wdeim.surrogate(LOGISTIC, on(each(logistic, TRAIN)), on(TRAIN), **options)
    found = errors(on.host(fitted.predict(on(FRESH))), each(logistic, FRESH), VOLUMES)
    run = fitted.solve(on(FRESH))
    assert found.max() < 2e-2 and not on.host(run.extrapolated).any()
    assert (abs(np.log10(on.host(run.error_estimate) / found)) < 1).all()


@pytest.mark.matrix
@pytest.mark.parametrize("kind", ["functions", *slow("updates", "automatic")])
def test_models_written_in_jax(kind):
    def growth(x, mu, rate=RATES):
        logistic = mu[0] * rate * jnp.multiply(x, 1 - x)
        return x.at[:].set(logistic) if kind == "updates" else logistic

    term = wdeim.Pointwise(growth, coefficients=[jnp.asarray(RATES)])
    term = wdeim.jax.AutoSampled(growth, RATES, TRAIN[0]) if kind == "automatic" else term
    model = wdeim.Model(mass=jnp.ones(120), linear=jnp.zeros((120, 120)), nonlinear=term)
    paths = each(logistic, TRAIN)
    paths = paths if kind == "automatic" else jnp.asarray(paths)
    fitted = wdeim.surrogate(model, paths, TRAIN, times=TIMES, tol=3e-2, method="rk4")
    found = fitted.predict(FRESH)
    assert isinstance(found, jax.Array) and errors(found, each(logistic, FRESH)).max() < 6e-2


def test_solutions_other_times_and_the_range():
    fitted = logistic_surrogate()
    run = fitted.solve([[1.0, 0.2], [2.0, 0.1], [2.01, 0.2], [1.0, 0.09]], keep_states=False)
    assert run.extrapolated.tolist() == [False, False, True, True] and run.states is None
    assert_close(run.outputs[0, 0], VOLUMES @ logistic([1.0, 0.2]), 2e-3)
    one = fitted.solve([1.0, 0.2], times=[0, 0.1, 2.1], estimate=False)
    assert one.extrapolated and one.error_estimate is None
    assert_close(fitted.states.expand(one.states), logistic([1, 0.2], times=[0, 0.1, 2.1]), 1e-2)
    with pytest.warns(UserWarning, match="far outside"):
        far = errors(fitted.predict([[9.0, 0.2]]), logistic([9.0, 0.2])[None], VOLUMES)
    assert far > 2e-3 and 0.1 < fitted.solve([9.0, 0.2]).error_estimate / far < 10
    with pytest.raises(ValueError, match="must start at 0"):
        fitted.predict(FRESH, times=[1, 2])
    with pytest.raises(ValueError, match=r"pass \(2,\) for one member"):
        fitted.predict(FRESH.T)


def test_fields_that_cannot_fit_are_refused_at_once():
    times, params = np.linspace(0, 2, 10**6), np.tile(FRESH, (1000, 1))
    with pytest.raises(MemoryError, match="take 19,200.0 GB.*predict at most .* call solve"):
        logistic_surrogate().predict(params, times=times)


def test_it_tells_what_it_did(capsys):
    with wdeim.progress():
        fitted = wdeim.surrogate(LOGISTIC, each(logistic, TRAIN), TRAIN, times=TIMES, tol=1e-2)
    assert "model 2, of" in capsys.readouterr().err
    for words in (f"{fitted.rom.rank} modes, DEIM at", "rtol=", "4 held-out", "interpolation"):
        assert words in str(fitted)
    ax = wdeim.plot.trials(fitted, ax=matplotlib.figure.Figure().subplots())
    assert ax.lines[-2].get_ydata()[0] == fitted.error and len(ax.lines[0].get_xdata()) > 3


class Growth:
    def restrict(self, rows):
        return rows, functools.partial(self.at, RATES[rows])

    def at(self, rates, x, mu):
        return mu[0] * (rates * (x * (1 - x)).T).T


@pytest.mark.parametrize("model", [LOGISTIC, wdeim.Model(nonlinear=Growth())])
def test_it_is_one_file(tmp_path, model):
    fitted = wdeim.surrogate(model, each(logistic, TRAIN), TRAIN, times=TIMES, tol=1e-2)
    wdeim.save(tmp_path / "fitted", fitted)
    for other in (wdeim.load(tmp_path / "fitted", model=model), pickle.loads(pickle.dumps(fitted))):
        assert str(other) == str(fitted)
        assert np.array_equal(other.predict(FRESH), fitted.predict(FRESH))
        assert np.array_equal(other.solve(FRESH).error_estimate, fitted.solve(FRESH).error_estimate)


@pytest.mark.parametrize("steady", [True, pytest.param(False, marks=pytest.mark.matrix)])
def test_predict_is_differentiable_and_the_surrogate_a_pytree(rng, steady):
    if steady:
        blocks, train = Blocks(7), rng.uniform(-1, 1, (30, 4))
        fitted = wdeim.surrogate(blocks.model, each(blocks.solve, train), train, tol=1e-2)
        params = train[:2] / 2
    else:
        options = {"times": TIMES, "method": "rk4", "substeps": 2, "initial": seeded}
        fitted = wdeim.surrogate(LOGISTIC, each(logistic, TRAIN), TRAIN, tol=1e-2, **options)
        params = FRESH[:2]

    def loss(mu, fitted):
        return (fitted.predict(mu) ** 2).sum()

    direction = rng.normal(size=params.shape)
    slopes, by_leaf = jax.jit(jax.grad(loss, (0, 1)))(params, fitted.to("jax"))
    expected = directional_difference(lambda mu: loss(mu, fitted), params, direction)
    assert float(jnp.sum(slopes * direction)) == pytest.approx(expected, rel=1e-5)
    assert abs(by_leaf.states.modes).max() > 0
    estimates = jax.vmap(lambda mu: fitted.solve(mu).error_estimate)(params)
    assert_close(estimates, fitted.solve(params).error_estimate, 1e-6)
