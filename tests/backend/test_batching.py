"""A batch equals the loop, for any function that is right for one member."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import PARAMS, Problem, dense_model, driven, row, scalar_model
from oracles import assert_close, gaussian

import wdeim

RANK = 3
BUFFER = np.zeros(RANK)


def edited(a, mu):
    a -= 0.1
    mu *= 0.5
    return -a * mu[0]


def buffered(a, mu):
    BUFFER[:] = -a
    return BUFFER


TERMS = [
    lambda a, mu: -mu[0] * a,
    lambda a, mu: np.sin(a[::-1]),
    lambda a, mu: np.arange(RANK) * mu[1],
    lambda a, mu: -a / max(1.0, np.linalg.norm(a)),
    lambda a, mu: np.cos(a.sum()) - a,
    lambda a, mu: -a * a.mean() ** 2,
    lambda a, mu: np.ones(RANK) * mu.sum(),
    lambda a, mu: np.roll(a, 1),
    lambda a, mu: np.sort(a) * 0.1,
    lambda a, mu: a if a[0] > 0.2 else -a,
    lambda a, mu: np.minimum(a, np.median(a)),
    lambda a, mu: a - a.T + a[-1],
    edited,
    buffered,
]
GATES = [
    lambda t, a, mu: True,
    lambda t, a, mu: t > 0.9,
    lambda t, a, mu: (t > 0.49) & (t < 0.51),
    lambda t, a, mu: abs(a[0]) > 0.4,
    lambda t, a, mu: mu[0] > 0.8,
]


@st.composite
def closures(draw):
    """A sum of terms, each of which acts when a condition holds, by `where` or by `if`."""
    parts = draw(
        st.lists(
            st.tuples(st.sampled_from(TERMS), st.sampled_from(GATES), st.booleans()),
            min_size=1,
            max_size=2,
        )
    )

    def closure(t, a, mu, weights):
        total = 0 * a
        for term, gate, branches in parts:
            if not branches:
                total = total + np.where(gate(t, a, mu), term(a, mu), 0)
            elif gate(t, a, mu):
                total = total + term(a, mu)
        return total

    return closure


@settings(max_examples=150)
@given(
    closure=closures(),
    batch=st.sampled_from([2, RANK, 7]),
    from_rest=st.booleans(),
    alike=st.booleans(),
    options=st.sampled_from(
        [
            {"substeps": 5},
            {"substeps": 5, "tile": 4},
            {"method": "semi_implicit", "substeps": 5},
            {"rtol": 1e-3, "max_steps": 100},
        ]
    ),
)
def test_generated_closures(closure, batch, from_rest, alike, options):
    rng = np.random.default_rng(batch)
    model = wdeim.Model(source=np.array([1.0, 0.5, -2.0]))
    rom = wdeim.reduce(model, wdeim.Basis(np.eye(RANK))).with_closure(closure)
    starts = np.zeros((RANK, batch)) if from_rest else 0.1 * gaussian(rng, RANK, batch)
    params = np.full((batch, 2), 0.9) if alike else rng.uniform(size=(batch, 2))
    originals, times = (starts.copy(), params.copy()), [0, 0.5, 1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        together = rom.solve(starts, times, params, **options).states
        loop = [rom.solve(starts[:, i], times, params[i], **options).states for i in range(batch)]
    np.testing.assert_allclose(together, loop, atol=1e-9)
    assert np.array_equal(starts, originals[0]) and np.array_equal(params, originals[1])


def test_a_start_from_rest_hides_no_wrong_broadcast():
    rom = wdeim.reduce(wdeim.Model(source=np.ones(4)), wdeim.Basis(np.eye(4)))
    rom = rom.with_closure(lambda t, a, mu, w: -w * a[0], np.arange(1.0, 5))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        both, alone = (rom.solve(np.zeros(4), [0, 1], p, substeps=20) for p in ([[1.0]] * 4, [1.0]))
    assert_close(both.states[0], alone.states, 1e-14)


def test_a_late_input_that_mixes_the_members(on):
    def u(t, mu):
        return on.xp.sum(mu) if t >= 1 else 0.0

    if "jax" in on.name:
        u = lambda t, mu: (t >= 1) * mu.sum()  # noqa: E731
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        run = driven(u, on, rate=0.0).solve(
            on([0.0]), [0, 1, 2], on([[1.0, 1], [2, 2]]), method="semi_implicit"
        )
    assert_close(on.host(run.states)[:, 0, -1], [2, 4], 10 * on.eps)


def test_a_leak_into_one_member_of_many_at_one_size_of_the_state():
    rom = scalar_model(lambda x, mu: np.where(abs(x - 7.3) < 0.1, 1 + 0.01 * x.sum(), mu[0]))
    params = np.full((300, 1), 0.1)
    params[123] = 1
    with pytest.warns(UserWarning, match="once per member"):
        run = rom.solve([0.0], [0, 7.22], params, substeps=40)
    assert_close(run.states[123], rom.solve([0.0], [0, 7.22], [1.0], substeps=40).states, 1e-14)


def test_cancellation_is_not_taken_for_a_leak(rng):
    """At rest the closure is all rounding, which differs between a vector and a matrix product."""
    matrix = gaussian(rng, 30, 30) / 10 - 2 * np.eye(30)
    rom = dense_model(lambda y, mu: matrix @ y + mu[0], 30)
    run = rom.solve(np.zeros(30), [0, 40], PARAMS, substeps=200)
    assert_close(
        run.states[:, :, 1], -np.outer(PARAMS[:, 0], np.linalg.inv(matrix).sum(axis=1)), 1e-13
    )


@pytest.mark.parametrize(
    "options", [{"substeps": 9}, {"method": "sdirk2", "substeps": 9}, {"rtol": 1e-6}]
)
def test_functions_that_edit_their_arguments(options):
    def editing(x, mu, c):
        x -= 1
        mu += 1
        c *= 2
        return -mu[0] * c * x**3

    def careful(x, mu, c):
        return -(mu[0] + 1) * 2 * c * (x - 1) ** 3

    models = [
        wdeim.Model(nonlinear=wdeim.Pointwise(f, coefficients=[np.ones(2)]))
        for f in (editing, careful)
    ]
    x, params = np.array([1.5, 0.2]), PARAMS.copy()
    for work in (
        lambda model, rom: rom.solve(x, [0, 1], params, **options).states,
        lambda model, rom: rom.solve(x, [0, 1], params[0], **options).states,
        lambda model, rom: rom.rhs(0.0, x, params),
        lambda model, rom: rom.rhs(0.0, x, params[0]),
        lambda model, rom: model.rhs(0.0, x, params[0]),
        lambda model, rom: model.nonlinear_snapshots(np.outer(x, [1, 2]), params[0]),
    ):
        found, expected = (work(m, wdeim.reduce(m, wdeim.Basis(np.eye(2)))) for m in models)
        assert_close(found, expected, 1e-12)
        assert np.array_equal(params, PARAMS) and x.tolist() == [1.5, 0.2]


def test_a_function_that_refuses_made_up_arguments_stays_fast():
    def guarded(x, mu):
        if (x < 0).any():
            raise ValueError("a negative density")
        return -row(mu, 0) * x

    run = scalar_model(guarded).solve([1.0], [0, 1], PARAMS, substeps=20)
    assert_close(run.states[:, 0, 1], np.exp(-PARAMS[:, 0]), 1e-7)


def test_an_error_of_the_function_itself_comes_through():
    def u(t, mu):
        if t > 0.5:
            raise KeyError("no data")
        return mu[0]

    with pytest.raises(KeyError, match="no data"):
        driven(u).solve([0.0], [0, 1], PARAMS, substeps=20)


@pytest.mark.parametrize("center", [False, True])
def test_one_state_without_the_batch_axis(center):
    problem = Problem(center=center)
    rom = problem.rom.with_closure(lambda t, a, mu, w: t * w * a, 0.5)
    for a in (problem.a0, problem.a0.tolist(), 1j * problem.a0):
        expected = problem.dense_rhs(0.3, np.array(a).real, PARAMS[0]) + 0.15 * np.array(a)
        if np.iscomplexobj(a):
            expected = rom.rhs(0.3, a[:, None], PARAMS[0])[:, 0]
        assert_close(rom.rhs(0.3, a, PARAMS[0]), expected, 1e-13)
    with pytest.raises(ValueError, match=r"closure returned shape \(\)"):
        rom.with_closure(lambda t, a, mu, w: 1.0).rhs(0.0, problem.a0, PARAMS[0])
