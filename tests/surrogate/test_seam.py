"""The search works for any way of making models, and skips only designs that are unsuitable."""

import itertools
import math

import numpy as np
import pytest
from solved import FRESH, LOGISTIC, TIMES, TRAIN, each, errors, logistic

import wdeim
from wdeim._checks import Unsuitable
from wdeim._surrogate import entry
from wdeim._surrogate.design import Variant
from wdeim._surrogate.projection import maker
from wdeim._surrogate.space import Space


class Regression:
    """Fits a′ = mu·A a to the snapshots alone. It is its own maker."""

    size, examples, is_linear = None, [], True
    first_variant, snapshot_method = Variant("regression"), None

    def __init__(self, data=None, used=None, basis=None):
        self.data, self.used, self.basis = data, used, basis

    def works_on_host(self, task, state, mu):
        return True

    def lifting(self, size):
        return None

    def space(self, task, snapshots):
        return Space.of(task, snapshots)

    def maker(self, data, used, basis):
        return Regression(data, used, basis)

    def fallbacks(self, best, converged):
        return {}

    def fixed_method(self, variant):
        return None

    def sizes(self, variant, rank, level):
        return ()

    def limited(self, design, max_points):
        return ()

    def make(self, design):
        a = self.basis(design.rank).coefficients(self.data.place.paths[self.used])
        scaled = self.data.params[self.used, :, None] * a
        rates = np.gradient(a, self.data.task.times, axis=2)
        matrix = np.linalg.lstsq(np.hstack(scaled[..., 1:-1]).T, np.hstack(rates[..., 1:-1]).T)[0]
        model = wdeim.Model(linear=(lambda mu: mu[0], matrix.T))
        return wdeim.reduce(model, wdeim.Basis(np.eye(design.rank))), ()

    def label(self, variant):
        return variant.name

    def describe(self, design, points):
        return f"{design.rank} modes, by regression"


def test_a_model_that_is_made_in_another_way_is_searched_and_validated(monkeypatch):
    times, rates = np.linspace(0, 1, 101), np.linspace(0, 2, 40)

    def decay(mu):
        return np.exp(-mu[0] * rates[:, None] * times)

    monkeypatch.setattr(entry, "ProjectionFactory", lambda model: Regression())
    train, fresh = np.linspace(1, 2, 8)[:, None], np.array([[1.1], [1.77]])
    fitted = wdeim.surrogate(wdeim.Model(), each(decay, train), train, times=times, tol=3e-3)
    assert "by regression" in str(fitted) and fitted.error <= 3e-3
    assert errors(fitted.predict(fresh), each(decay, fresh)).max() < 3e-3


@pytest.mark.parametrize("error", [Unsuitable, ValueError])
@pytest.mark.parametrize("call", [2, 5])
def test_only_an_unsuitable_design_is_skipped(monkeypatch, error, call):
    calls = []

    def reduce(*arguments, **options):
        calls.append(None)
        if len(calls) == call:
            raise error("not this one")
        return wdeim.reduce(*arguments, **options)

    def build():
        return wdeim.surrogate(LOGISTIC, each(logistic, TRAIN), TRAIN, times=TIMES, tol=1e-2)

    monkeypatch.setattr(maker, "reduce", reduce)
    if error is Unsuitable:
        assert errors(build().predict(FRESH), each(logistic, FRESH)).max() < 2e-2
    else:
        with pytest.raises(ValueError, match="not this one"):
            build()
    assert len(calls) >= call


def roots(sqrt):
    """From the solutions of μ₀x + μ₁√x = c, which come close to 0."""
    load = np.exp(-5 * np.linspace(0, 1, 21))
    train = np.random.default_rng(1).uniform([0.5, 0.2], [2, 1], (10, 2))
    states = [((np.sqrt(b * b + 4 * a * load) - b) / (2 * a)) ** 2 for a, b in train]
    term = wdeim.Pointwise(lambda x, mu, c: c - mu[1] * sqrt(x), coefficients=[load])
    model = wdeim.Model(linear=(lambda mu: -mu[0], np.eye(21)), nonlinear=term)
    return wdeim.surrogate(model, states, train, tol=2e-3)


def test_a_model_that_leaves_the_domain_of_a_function_is_ruled_out_with_a_warning():
    with pytest.warns(UserWarning, match="left out some models"):
        assert roots(np.vectorize(math.sqrt)).error <= 2e-3


def test_a_function_that_stops_working_ends_the_search():
    calls = itertools.count()

    def sqrt(x):
        if next(calls) > 100:
            raise ValueError("the licence has run out")
        return np.sqrt(abs(x))

    with pytest.raises(ValueError, match="licence"):
        roots(sqrt)
