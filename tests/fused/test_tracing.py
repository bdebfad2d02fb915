"""Users' functions become expressions with exact slopes, or get an error that says why not."""

import math

import jax
import numpy as np
import pytest
import scipy.special
from models import dense_model, scalar_model
from oracles import assert_close

import wdeim
from wdeim._expressions.symbols import Symbols
from wdeim._expressions.tape import Node, Tape, evaluate, slopes
from wdeim._expressions.ufuncs import UFUNCS

POINTS = np.array(
    [[0.3, -0.7, 1.6, -2.3, 0.0, np.nan, 1.0], [0.8, 0.4, -1.3, -0.9, 2.0, 1.0, np.nan]]
)
MATRIX = np.array([[1.0, 2.0], [-3.0, 0.5]])


def edited(x):
    out = np.zeros_like(x)
    out[0] = x[1]
    out[1] += 2 * x[0]
    view, first = out[:1], x[0]
    view *= 3
    second = first
    second += 1
    return out[0] + out[1] * first


def elementwise(name):
    ufunc = getattr(np, name, None) or getattr(scipy.special, name)
    return lambda x: ufunc(*x[: ufunc.nin])


# Each takes a vector of two numbers, and gives one.
FUNCTIONS = {name: elementwise(name) for name in UFUNCS} | {
    "powers": lambda x: x[0] ** 3 + x[1] ** -2 + abs(x[0]) ** 0.5 + 2 ** x[1] + abs(x[1]) ** 2.5,
    "where": lambda x: np.where(x[0] > 0, np.sqrt(x[0]), x[1]),
    "truths": lambda x: ((x[0] > 0) + (x[1] > 0)) * x[0] + (~(x[0] > 0) | (x[1] < 0)) * x[1],
    "clip": lambda x: np.clip(x[0], -1, 1) * x.clip(min=0.5)[1],
    "select": lambda x: np.select([x[0] < -1, x[0] < 1], [x[1], x[0] * x[1]], 3.0),
    "reductions": lambda x: x.sum() + x.max() * np.min(x, axis=0) + x.mean() + np.prod(x),
    "any": lambda x: np.any(x > 1) * x[0] + (x > 0).all() * x[1] + (x > 0).sum(),
    "products": lambda x: (
        x @ MATRIX @ x + np.einsum("ij,j->i", MATRIX, x)[0] + np.outer(x, x)[0, 1]
    ),
    "norm": lambda x: np.linalg.norm(x),
    "moving": lambda x: np.diff(np.concatenate([np.roll(x, 1), [1.0], x[::-1]]) ** 2).cumsum()[-2],
    "array": lambda x: np.exp(np.array([x[0], 2 * x[1]])).sum() + (np.asarray(x) * x)[1],
    "stack": lambda x: np.stack([x, x * x], axis=-1).T.reshape(-1)[3],
    "polyval": lambda x: np.polyval([1.0, -2.0, 3.0], x[0]) + np.round(x[1] * 1.01, 1),
    "astype": lambda x: (x[0] > 0).astype(float) + (x[1] > 0).astype(float) + x[0],
    "edited": edited,
}
TABLES = {
    "interp": lambda x: np.interp(x[0], [-1, 0, 0.5, 1], [2, 0, 1, 4], right=7),
    "interp of values": lambda x: np.interp(x[0], [-1, 0, 1], [x[1], 0, 2 * x[1]]),
}


@pytest.mark.parametrize("place", ["term", "input"])
def test_values_in_vector_lanes_and_in_scalar_code(place):
    functions = FUNCTIONS | TABLES

    def everything(x):
        values = np.stack([1.0 * f(x) for f in functions.values()])
        return np.where(np.isfinite(values), values, np.where(np.isnan(values), 77.0, 88.0))

    def with_nan(mu):
        return np.where(mu == 99, np.nan, mu)

    class Term:
        def restrict(self, rows):
            return [0], lambda x, mu: everything(with_nan(mu) + 0 * x)

    identity = np.eye(len(functions))
    source = lambda t, mu: everything(with_nan(mu)), identity
    model = wdeim.Model(nonlinear=Term()) if place == "term" else wdeim.Model(source=source)
    fast = wdeim.reduce(model, wdeim.Basis(identity)).compile()
    params = np.nan_to_num(POINTS.T, nan=99)
    run = fast.solve(0 * identity[0], [0, 1], params, method="explicit_euler")
    with np.errstate(all="ignore"):
        expected = np.stack([everything(1 * x) for x in POINTS.T])
    for name, found, wanted in zip(functions, run.states[:, :, 1].T, expected.T, strict=True):
        np.testing.assert_allclose(found, wanted, 1e-13, 1e-15, err_msg=name)


@np.errstate(all="ignore")
def test_slopes_against_differences():
    for name, function in FUNCTIONS.items():
        result = function(Symbols.variables(Tape(), "input", (2,), np.dtype(float))).values()
        for i, step in enumerate(1e-6 * np.eye(2)):
            slope = slopes(result)[0].get(i, 0.0)
            found = evaluate(slope, POINTS[:, :4]) if isinstance(slope, Node) else np.full(4, slope)
            ahead, behind = ([1.0 * function(x + d) for x in POINTS.T[:4]] for d in (step, -step))
            expected = np.subtract(ahead, behind) / 2e-6
            defined = np.isfinite(expected)
            np.testing.assert_allclose(found[defined], expected[defined], 1e-6, 1e-8, err_msg=name)


def test_the_slope_of_a_table_makes_newton_exact():
    fast = scalar_model(lambda x, mu: mu[0] - np.interp(x, [0, 1, 3], [0, 5, 6])).compile()
    run = fast.solve_steady([[2.0], [5.5]], guess=[[0.9, 1.1]], newton_iterations=1)
    assert_close(run.states[:, 0], [0.4, 2.0], 1e-14)


def filling(x, mu):
    out = np.zeros(len(x))
    out += x
    return out


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, mu: x if mu[0] > 0 else -x, r"test_tracing.py:\d+: it branches.*np.where"),
        (lambda x, mu: max(mu[0], 1) * x, "it branches"),
        (lambda x, mu: math.exp(mu[0]) * x, "plain number.*math"),
        (filling, "np.zeros_like"),
        (lambda x, mu: scipy.special.j0(x), "have no j0"),
        (lambda x, mu: np.sort(x), "have no sort"),
        (lambda x, mu: x[x > -9], "indexes by a value"),
        (lambda x, mu: 1j * x, "complex"),
        (lambda x, mu: jax.numpy.exp(x), "not those of JAX"),
        (lambda x, mu: x - x.mean(), "depends on the other rows"),
        (lambda x, mu: x / len(x), "depends on the other rows"),
    ],
)
def test_what_cannot_be_traced_is_named(function, message):
    rom = wdeim.reduce(wdeim.Model(nonlinear=wdeim.Pointwise(function)), wdeim.Basis(np.eye(3)))
    with pytest.raises(TypeError, match=f"^nonlinear cannot be compiled.*{message}"):
        rom.to("jax" if "JAX" in message else "numpy").compile().solve(np.ones(3), [0, 0.1], [1.0])


def test_a_functions_own_error_stays_its_own():
    with pytest.raises(IndexError, match="out of bounds"):
        scalar_model(lambda x, mu: mu[3] * x).compile().solve([1.0], [0, 1], [1.0])


def test_what_is_not_covered_is_named():
    def linear(**parts):
        return wdeim.reduce(wdeim.Model(**{"linear": -np.eye(2)} | parts), wdeim.Basis(np.eye(2)))

    for rom, part in [
        (dense_model(lambda y, mu: y, 2), "a closure"),
        (linear(mass=(lambda mu: mu[0], np.eye(2))), "a mass that depends"),
        (linear(mass=np.diag([1.0, 0.0])), "algebraic unknowns"),
        (linear(linear=1j * np.eye(2)), "complex numbers"),
        (
            wdeim.reduce(wdeim.Model(linear=-np.eye(2)), wdeim.Basis(np.eye(2)), projection="lspg"),
            "lspg",
        ),
    ]:
        with pytest.raises(ValueError, match=f"do not cover.*{part}.*without compile"):
            rom.compile()
    fast = linear().compile()
    with pytest.raises(ValueError, match="a closure"):
        fast.with_closure(lambda t, a, mu, weights: a).solve([1.0, 1.0], [0, 1])
    with pytest.raises(ValueError, match="real numbers only"):
        fast.solve([1j, 1.0], [0, 1])
    with pytest.raises(ValueError, match="outside jax.jit"):
        jax.grad(lambda a: fast.solve(a, [0, 1]).states.sum())(np.ones(2))
    with pytest.raises(ValueError, match="no devices"):
        fast.to("jax").solve(np.ones((2, 4)), [0, 1], devices=jax.devices())
