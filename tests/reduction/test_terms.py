"""Time, named parameters, several terms, and quadratic ones."""

import functools

import numpy as np
import pytest
from engineering import (
    MASS,
    NODES,
    STIFFNESS,
    TIMES,
    TRAIN,
    UNSEEN,
    N,
    assembled,
    basis_of,
    first,
    heated,
    integrate,
    relative_error,
    with_given_ends,
)
from models import row
from oracles import assert_close, gaussian

import wdeim

CELLS = np.arange(N)
UPWIND = np.stack([CELLS - 1, CELLS], axis=1)
KNOTS = (0.0, 0.5, 1.0)


def inflow(t, mu):
    """The parabola through a series of three values."""
    a, b, c = (row(mu["inflow"], i) for i in range(3))
    return a + t * (4 * b - 3 * a - c) + t * t * (2 * a - 4 * b + 2 * c)


def flux(x, mu):
    return 5 * (row(x, 0) ** 2 - row(x, 1) ** 2)


def decay(x, mu, *, t):
    return -mu["rate"] * t * x**3


def leak(mu, *, t):
    return -mu["rate"] / (1 + t)


def river_model():
    return wdeim.Model(
        linear=(leak, np.eye(N)),
        nonlinear=[wdeim.Stencil(flux, UPWIND, fill=inflow), wdeim.Pointwise(decay)],
        output=(lambda mu, *, t: 1 + t, np.eye(N)[-1]),
    )


def river_params(table):
    return {"rate": table[:, 0], "inflow": 1 + np.outer(table[:, 1], [0, 0.1, 0.05])}


@functools.cache
def river_paths(seen):
    def path(rate, series):
        def rhs(t, x):
            left = np.polyval(np.polyfit(KNOTS, series, 2), t)
            return -5 * np.diff(np.append(left, x) ** 2) - rate * (t * x**3 + x / (1 + t))

        return integrate(rhs, np.ones(N))

    return np.stack(list(map(path, *river_params(TRAIN if seen else UNSEEN).values())))


def river_rom(convert=np.asarray, shared=False):
    model, paths = river_model(), river_paths(True)
    snapshots = functools.partial(
        model.nonlinear_snapshots, paths, river_params(TRAIN), times=TIMES
    )
    interpolants = [
        wdeim.deim(basis_of(snapshots(term=j), convert, None, rank=16, center=True))
        for j in ([None] if shared else [0, 1])
    ]
    states = basis_of(paths, convert, None, rank=12, center=True)
    return wdeim.reduce(model, states, interpolants[0] if shared else interpolants), states


@pytest.mark.parametrize(
    ("options", "shared"),
    [
        ({"rtol": 1e-6}, False),
        ({"rtol": 1e-5, "method": "esdirk5"}, True),
        ({"substeps": 3}, True),
        ({"substeps": 10, "method": "sdirk2"}, False),
        ({"substeps": 20, "method": "semi_implicit"}, False),
    ],
)
@pytest.mark.costly
def test_an_inflow_series_agrees_with_the_full_solve(on, options, shared):
    rom, states = river_rom(on, shared)
    params = {key: on(x) for key, x in river_params(UNSEEN).items()}
    run = rom.solve(states.coefficients(on(np.ones(N))), TIMES, params, **options)
    fields = on.host(states.expand(run.states))
    assert relative_error(fields, river_paths(False)) < 2e-4
    assert_close(on.host(run.outputs)[:, 0], (1 + TIMES) * fields[:, -1], on.tol(1e-12, 1e-5))


def test_the_readings_of_a_dict():
    (rom, states), params = river_rom(), river_params(UNSEEN)
    solve = functools.partial(rom.solve, states.coefficients(np.ones(N)), TIMES[:3])
    batch, one = solve(params).states, {key: x[1] for key, x in params.items()}
    assert_close(solve(one).states, batch[1], 1e-12)
    assert_close(solve(params | {"rate": one["rate"]}).states[1], batch[1], 1e-12)
    assert_close(solve(params | {"inflow": one["inflow"][None]}).states[1], batch[1], 1e-12)
    rates = rom.rhs(0.3, batch[:, :, 2].T, params)
    assert_close(rom.rhs(0.3, batch[1, :, 2], one), rates[:, 1], 1e-12)
    with pytest.raises(ValueError, match=r"(?s)theta\[0\] returned shape \(2,\).*same length"):
        solve(params | {"rate": np.ones(2)})
    with pytest.raises(ValueError, match=r"params\['rate'\] contains NaN"):
        solve(params | {"rate": np.nan})
    with pytest.raises(KeyError, match="inflow"):
        solve({"rate": 1.0})


def test_the_full_model_takes_time_and_names():
    model, mu, x = river_model(), {"rate": 2.0, "inflow": [1.0, 3, 1]}, 1 + NODES
    expected = -5 * np.diff(np.append(3, x) ** 2) - x**3
    assert_close(model.rhs(0.5, x, mu), expected - 2 * x / 1.5, 1e-14)
    assert_close(model.nonlinear_snapshots(x, mu, times=0.5)[:, 0], expected, 1e-14)
    assert model.check_sampling(x, mu, t=0.5, full=lambda x, mu: expected) < 1e-14
    with pytest.raises(TypeError, match="depends on time; pass .*times="):
        model.nonlinear_snapshots(x, mu)
    with pytest.raises(ValueError, match=r"times has shape \(3,\)"):
        model.nonlinear_snapshots(np.ones((2, N, 5)), mu, times=KNOTS)


@pytest.mark.parametrize("method", ["auto", "esdirk5"])
@pytest.mark.parametrize("part", ["linear", "nonlinear", "fill", "dirichlet"])
def test_a_short_pulse_is_seen_wherever_it_acts(part, method):
    def pulse(t):
        return np.where((t > 0.5) & (t < 0.51), 100.0, 0.0)

    parts = {
        "linear": {"linear": (lambda mu, *, t: pulse(t), [[0, 1], [0, 0]])},
        "nonlinear": {"nonlinear": wdeim.Stencil(lambda x, mu, *, t: pulse(t) * x[0], [[1], [-1]])},
        "fill": {
            "nonlinear": wdeim.Stencil(
                lambda x, mu: x[0], [[-1], [-1]], fill=lambda t, mu: pulse(t)
            )
        },
        "dirichlet": {"linear": [[0, 1], [0, 0]], "dirichlet": ([1], lambda t, mu: pulse(t))},
    }
    rom = wdeim.reduce(wdeim.Model(**parts[part]), wdeim.Basis(np.eye(2)))
    run = rom.solve([0.0, 1.0], np.linspace(0, 1, 101), rtol=1e-8, method=method)
    assert run.states[0, -1] == pytest.approx(1, 1e-7) and run.steps < 40


@pytest.mark.parametrize("method", ["semi_implicit", "sdirk2", "midpoint"])
def test_a_linear_model_that_varies_in_time_keeps_order_two(method):
    model = wdeim.Model(linear=(lambda mu, *, t: -mu[0] * t * t, np.eye(1)))
    rom = wdeim.reduce(model, wdeim.Basis(np.eye(1)))
    runs = [rom.solve([1.0], [0, 1], [[3.0], [3.0]], method=method, substeps=n) for n in (40, 80)]
    errors = [abs(run.states[1, 0, 1] - np.exp(-1)) for run in runs]
    assert 3.7 < errors[0] / errors[1] < 4.3


def test_ones_own_term_can_depend_on_time():
    class Growth:
        def restrict(self, rows):
            return rows, lambda x, mu, *, t: t * x

    model = wdeim.Model(nonlinear=Growth())
    assert_close(model.nonlinear_snapshots(np.ones((1, 2)), times=[1, 2]), np.array([[1.0, 2]]), 0)
    run = wdeim.reduce(model, wdeim.Basis(np.eye(1))).solve([1.0], [0, 2], rtol=1e-9)
    assert run.states[0, 1] == pytest.approx(np.exp(2), 1e-8)


SLOPE = assembled([-0.5, 0.5, -0.5, 0.5], np.ones(N - 1)).toarray()


@functools.cache
def burgers_paths(seen):
    def path(mu):
        return with_given_ends(
            MASS,
            lambda t, x: -0.1 * (STIFFNESS @ x) - mu[0] * (1 + t) * x * (SLOPE @ x),
            lambda t: [1 + heated(t, mu), 1],
            np.ones(N),
        )

    return np.stack([path(mu) for mu in (TRAIN if seen else UNSEEN)])


def burgers_rom(convert=np.asarray, center=True):
    slope = convert(SLOPE)
    model = wdeim.Model(
        mass=MASS,
        linear=-0.1 * STIFFNESS,
        nonlinear=(
            lambda mu, *, t: -first(mu) * (1 + t),
            wdeim.Quadratic(lambda x, y: x * (slope @ y)),
        ),
        dirichlet=[([0], lambda t, mu: 1 + heated(t, mu)), ([-1], 1.0)],
    )
    states = basis_of(burgers_paths(True), convert, rank=14, center=center)
    return wdeim.reduce(model, states), states


@pytest.mark.parametrize(("center", "method"), [(True, "esdirk5"), (False, "auto")])
@pytest.mark.costly
def test_convection_agrees_with_the_full_solve(on, center, method):
    rom, states = burgers_rom(on, center)
    run = rom.solve(
        states.coefficients(on(np.ones(N))), TIMES, on(UNSEEN), rtol=1e-5, method=method
    )
    assert relative_error(on.host(states.expand(run.states)), burgers_paths(False)) < 1e-4


@pytest.mark.parametrize("complex_", [False, True])
def test_a_quadratic_term_is_projected_exactly(rng, complex_):
    tensor, mean = gaussian(rng, 9, 9, 9), gaussian(rng, 9, complex_=complex_)
    states = wdeim.Basis(gaussian(rng, 9, 4, complex_=complex_), mean=mean)
    terms = [
        (first, wdeim.Quadratic(lambda x, y: tensor @ y @ x)),
        wdeim.Pointwise(lambda x, mu: -x),
    ]
    rom, a = wdeim.reduce(wdeim.Model(nonlinear=terms), states), gaussian(rng, 4, complex_=complex_)
    x = states.expand(a)
    expected = states.modes.conj().T @ (0.1 * tensor @ x @ x - x)
    assert_close(rom.rhs(0.0, a, [0.1]), expected, 1e-13)
    assert_close(rom.rhs(0.0, a, [[0.1], [1]])[:, 0], expected, 1e-13)
    # With the exact Jacobian, Newton converges in a few iterations.
    root = rom.solve_steady([0.01], newton_iterations=5).states
    assert abs(rom.rhs(0.0, root, [0.01])).max() < 1e-12
    assert repr(rom) == "ReducedModel(rank=4, samples=9, outputs=0)"


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: abs(x) * y,
        lambda x, y: x * y + x,
        lambda x, y: x * x,
        lambda x, y: x * y * np.nan,
    ],
)
def test_a_function_that_is_not_bilinear_is_refused(rng, function):
    with pytest.raises(ValueError, match="not linear in each"):
        wdeim.reduce(
            wdeim.Model(nonlinear=wdeim.Quadratic(function)), wdeim.Basis(gaussian(rng, 30, 3))
        )


SQUARE = wdeim.Pointwise(lambda x, mu: x * x)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"mass": lambda mu: np.eye(2)}, "mass has a function in the place of a matrix"),
        ({"output": lambda mu: np.eye(2)}, "output has a function in the place of a matrix"),
        ({"mass": (lambda mu, *, t: t, np.eye(2))}, "mass cannot depend on time"),
        ({"mass": (2.0, np.eye(2))}, "multiply a constant factor"),
        (
            {"mass": (lambda t, mu: t, np.eye(2))},
            r"mass\[0\] takes \(t, mu\), but must take \(mu\)$",
        ),
        ({"linear": (lambda t, mu: t, np.eye(2))}, r"or \(mu, \*, t\) to depend on time"),
        (
            {"nonlinear": wdeim.Pointwise(lambda x, mu, t: x)},
            r"or \(x, mu, \*, t\) to depend on time",
        ),
        (
            {"nonlinear": wdeim.Pointwise(lambda x, mu: x, coefficients=[[1, 2]])},
            "has 1 coefficients",
        ),
        ({"nonlinear": (first, SQUARE)}, "goes with a Quadratic only"),
        ({"nonlinear": [SQUARE, SQUARE, abs]}, "must say which entries"),
        ({"source": (lambda t: t, np.ones(2))}, r"u\[0\] takes \(t\), but must take \(t, mu\)"),
        ({"output": [np.ones((1, 2)), (first, np.eye(2))]}, "pad each matrix"),
    ],
)
def test_a_form_that_is_not_supported_names_the_limit(parts, words):
    with pytest.raises((TypeError, ValueError), match=words):
        wdeim.reduce(wdeim.Model(**parts), wdeim.Basis(np.eye(2))).solve([1.0, 1], [0, 0.1], UNSEEN)


def test_interpolants_have_to_match_the_terms():
    states, product = wdeim.Basis(np.eye(3)), wdeim.Quadratic(lambda x, y: x * y)
    interp, model = wdeim.deim(states), wdeim.Model(nonlinear=[SQUARE, product, SQUARE])
    for given in (interp, [interp, interp], [interp, None, interp]):
        assert_close(
            wdeim.reduce(model, states, given).rhs(0.0, [1.0, 2, 3]), np.array([3.0, 12, 27]), 1e-15
        )
    for given, words in (
        ([interp], "lists 1 items"),
        ([interp] * 3, "none for a Quadratic"),
        ([interp, None], "all 3 rows"),
    ):
        with pytest.raises(ValueError, match=words):
            wdeim.reduce(model, states, given)
    with pytest.raises(ValueError, match="Quadratic needs none"):
        wdeim.reduce(wdeim.Model(nonlinear=product), states, interp)
    with pytest.raises(TypeError, match="goes beside it"):
        wdeim.Quadratic(lambda x, y, mu: x * y)
