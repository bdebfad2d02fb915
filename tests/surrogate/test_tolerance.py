"""A surrogate meets its tolerance at fresh parameters, with every part that a model can have."""

import assembled
import engineering
import numpy as np
import pytest
from engineering import CHANNEL, MASS, SWUNG
from solved import (
    FRESH,
    LOGISTIC,
    RATES,
    TIMES,
    TRAIN,
    VOLUMES,
    Front,
    X,
    each,
    errors,
    logistic,
    logistic_surrogate,
)

import wdeim
from wdeim._surrogate import space
from wdeim._surrogate.projection import maker, sampler

SLOW = {"marks": pytest.mark.matrix}


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-5])
def test_the_error_is_near_the_tolerance_and_the_estimate_near_the_error(tol):
    fitted = logistic_surrogate(tol)
    found = errors(fitted.predict(FRESH), each(logistic, FRESH), VOLUMES)
    assert tol / 20 < found.max() < 2 * tol and fitted.error <= tol
    ratios = fitted.solve(FRESH).error_estimate / found
    assert (abs(np.log10(ratios)) < 0.5).all()
    # Two modes less could not do it, even as the best approximation.
    paths = each(logistic, TRAIN)
    poorer = wdeim.pod(paths, VOLUMES, rank=max(fitted.rom.rank - 2, 1))
    assert errors(poorer.project(paths), paths, VOLUMES).max() > tol


def test_each_pod_is_computed_once(monkeypatch):
    calls = []

    def counted(snapshots, *arguments, **options):
        calls.append(snapshots.shape)
        return wdeim.pod(snapshots, *arguments, **options)

    for module in (space, sampler):
        monkeypatch.setattr(module, "pod", counted)
    paths = each(logistic, TRAIN)
    paths.flags.writeable = False
    wdeim.surrogate(LOGISTIC, paths, TRAIN, times=TIMES)
    assert len(calls) == 2


def rod():
    paths = [engineering.heat_paths(True, seen) for seen in (True, False)]
    return engineering.heat_model(varying_mass=True), *paths, {"weight": MASS}


def bar():
    paths = [engineering.bar_paths(True, False, seen)[0] for seen in (True, False)]
    return engineering.bar_model(), *paths, {"weight": MASS, "velocity": SWUNG}


def channel():
    paths = [engineering.channel_paths(seen) for seen in (True, False)]
    return CHANNEL.model(), *paths, {}


@pytest.mark.parametrize("problem", [rod, pytest.param(bar, **SLOW), pytest.param(channel, **SLOW)])
def test_boundary_values_varying_masses_second_order_and_pressures(problem):
    model, paths, exact, options = problem()
    fitted = wdeim.surrogate(
        model, paths, engineering.TRAIN, times=engineering.TIMES, tol=1e-2, **options
    )
    found = fitted.predict(engineering.UNSEEN)
    assert errors(found, exact, options.get("weight")).max() < 2e-2
    assert problem is channel or abs(found - exact)[:, 0].max() < 1e-14


def test_a_steady_term_of_elements_that_is_zero_at_every_snapshot():
    def flux(u, mu):
        value = (1 + mu[0] * (u[0] ** 2 + u[0] * u[1] + u[1] ** 2) / 3) * (u[1] - u[0])
        return [value, -value]

    def exact(mu):
        total = (1 + mu[0] / 3) * np.linspace(0, 1, 80) * 1.5 * mu[0] ** 0.5
        return 2 * np.sinh(np.arcsinh(total) / 3) / mu[0] ** 0.5

    term = wdeim.Elements(flux, np.arange(79)[:, None] + [0, 1])
    model = wdeim.Model(nonlinear=term, dirichlet=[([0], 0.0), ([-1], 1.0)])
    train, fresh = np.geomspace(1, 30, 12)[:, None], np.geomspace(1.1, 28, 9)[:, None]
    fitted = wdeim.surrogate(model, each(exact, train), train, tol=1e-4)
    assert errors(fitted.predict(fresh), each(exact, fresh)).max() < 2e-4
    assert "DEIM" in str(fitted) and fitted.rom.lift.shape[1] < 40


def test_named_parameters_with_several_terms_and_a_moving_source():
    def bump(t, mu, x):
        return (1 + t) / (1 + 30 * (x - mu["place"]) ** 2)

    def rates(mu):
        return lambda t, x: bump(t, mu, X) - mu["k"][0] * x**3 - mu["k"][1] * t * np.tanh(x)

    def drawn(count):
        params = {"place": rng.uniform(0.3, 0.7, count), "k": rng.uniform(0.5, 1, (count, 2))}
        members = ({key: x[i] for key, x in params.items()} for i in range(count))
        return np.stack([engineering.integrate(rates(mu), 0 * X, TIMES) for mu in members]), params

    terms = [lambda x, mu: -mu["k"][0] * x**3, lambda x, mu, *, t: -mu["k"][1] * t * np.tanh(x)]
    model = wdeim.Model(
        nonlinear=list(map(wdeim.Pointwise, terms)), source=wdeim.Source(bump, coefficients=[X])
    )
    rng = np.random.default_rng(0)
    (paths, train), validation, (exact, fresh) = drawn(20), drawn(8), drawn(8)
    fitted = wdeim.surrogate(model, paths, train, times=TIMES, tol=3e-3, validation=validation)
    assert fitted.solves == 20 and "at 8 held-out" in str(fitted)
    found = fitted.predict(dict(reversed(fresh.items())))
    assert errors(found, exact).max() < 6e-3
    one = fitted.predict({key: x[2] for key, x in fresh.items()})
    assert np.allclose(one, found[2], rtol=0, atol=1e-9)
    with pytest.raises(ValueError, match=r"a dict with the keys \['place', 'k'\]"):
        fitted.predict([[0.5, 1, 1]])


def wavy(mu):
    return 0.3 + 0.2 * np.cos(8 * np.abs(mu[1] - 0.23) * X + 50 * mu[1])


def test_initial_states_that_no_polynomial_gives():
    train = np.column_stack([np.tile([0.5, 2, 1], 6), np.linspace(0.1, 0.4, 18)])
    arguments = LOGISTIC, each(logistic, train, start=wavy), train
    with pytest.warns(UserWarning, match="the initial states.*initial="):
        wdeim.surrogate(*arguments, times=TIMES, tol=1e-3)
    fitted = wdeim.surrogate(*arguments, times=TIMES, tol=1e-3, initial=wavy)
    assert errors(fitted.predict(FRESH), each(logistic, FRESH, start=wavy)).max() < 2e-3


@pytest.mark.parametrize("unit", [1e-30, 1e30 + 1e30j])
def test_units_complex_states_and_solutions_of_unlike_size(unit):
    def exact(mu):
        return unit * mu[1] * (1 - np.exp(-mu[0] * RATES[:, None] * TIMES)) / mu[0]

    linear, source = (lambda mu: -mu[0], np.diag(RATES)), (lambda t, mu: unit * mu[1], RATES)
    train = np.column_stack([np.linspace(0.5, 5, 12), [1e-6, 0, 1, 1e-3] * 3])
    fitted = wdeim.surrogate(
        wdeim.Model(linear=linear, source=source), each(exact, train), train, times=TIMES, tol=1e-4
    )
    fresh = np.array([[0.7, 1e-6], [4.4, 0.5]])
    assert errors(fitted.predict(fresh), each(exact, fresh)).max() < 2e-4
    assert fitted.solve([1.0, 0.0]).error_estimate < 1e-4


def test_a_wave_gets_the_projection_that_keeps_it_stable():
    n, times, train = 60, np.linspace(0, 2, 41), np.linspace(0.8, 1.2, 6)[:, None]
    slope, grid = (np.eye(n) - np.eye(n, k=-1)) * n, np.arange(1, n + 1) / n
    stiffness = slope.T @ slope
    matrix = np.block([[0 * slope, np.eye(n)], [-stiffness, 0 * slope]])
    values, vectors = np.linalg.eigh(stiffness)
    amounts = (vectors.T @ (np.exp(-30 * (grid - 0.6) ** 2) * grid))[:, None]

    def exact(mu):
        rates = np.sqrt(values)[:, None]
        phases = mu[0] * rates * times
        return np.vstack(
            [vectors @ (amounts * x) for x in (np.cos(phases), -rates * np.sin(phases))]
        )

    model = wdeim.Model(mass=np.ones(2 * n), linear=(lambda mu: mu[0], matrix))
    weight = np.block([[stiffness, 0 * slope], [0 * slope, np.eye(n)]])
    fitted = wdeim.surrogate(model, each(exact, train), train, times=times, weight=weight, tol=0.1)
    assert errors(fitted.predict([[0.93]]), exact([0.93])[None], weight) < 0.2
    assert "energy projection" in str(fitted)


@pytest.mark.exhaustive
def test_a_plate_of_elements():
    paths, train, weight = assembled.plate_paths(True), assembled.TRAIN, assembled.LUMPED
    fitted = wdeim.surrogate(assembled.plate(), paths, train, times=assembled.TIMES, weight=weight)
    found = fitted.predict(assembled.UNSEEN)
    assert errors(found, assembled.plate_paths(False), weight).max() < 2e-3


@pytest.mark.parametrize(
    ("spoiled", "words"),
    [
        ({"Interpolant"}, "ECSW"),
        pytest.param({"Interpolant", "Quadrature"}, "least squares", **SLOW),
        pytest.param({"Interpolant", "Quadrature", "lspg"}, "modes, implicit_euler", **SLOW),
    ],
)
def test_a_sampling_that_fails_gives_way_to_the_next(monkeypatch, spoiled, words):
    def reduce(model, states, rules, **options):
        rom = wdeim.reduce(model, states, rules, **options)
        kind = type(rules[0]).__name__ if isinstance(rules, list) else options["projection"]
        return (
            rom._replace(_system=rom._system._replace(lift=np.nan * rom.lift))
            if kind in spoiled
            else rom
        )

    monkeypatch.setattr(maker, "reduce", reduce)
    front, train, fresh = Front(), np.linspace(4, 6, 5)[:, None], np.array([[4.3], [5.7]])
    fitted = wdeim.surrogate(
        front.model, each(front.solve, train), train, times=front.times, tol=0.05
    )
    assert words in str(fitted)
    assert errors(fitted.predict(fresh), each(front.solve, fresh)).max() < 0.1
