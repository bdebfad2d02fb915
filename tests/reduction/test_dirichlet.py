"""Boundary values, and masses and outputs that depend on the parameters."""

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
from engineering import (
    AREAS,
    ENDS,
    LEFT_MASS,
    MASS,
    NODES,
    STIFFNESS,
    TIMES,
    UNSEEN,
    N,
    basis_of,
    first,
    heat_model,
    heat_paths,
    heat_rom,
    heated,
    relative_error,
    with_given_ends,
)
from models import row
from oracles import assert_close

import wdeim


@pytest.mark.parametrize("varying_mass", [False, True])
@pytest.mark.parametrize(
    ("options", "center"),
    [
        ({"rtol": 1e-6}, False),
        ({"method": "sdirk2", "substeps": 6}, True),
        ({"method": "semi_implicit", "substeps": 20}, False),
    ],
)
@pytest.mark.costly
def test_a_heated_end_agrees_with_the_full_solve(on, varying_mass, options, center):
    rom, states = heat_rom(on, varying_mass, center)
    run = rom.solve(states.coefficients(on(0.5 * NODES)), TIMES, on(UNSEEN), **options)
    fields, exact = on.host(states.expand(run.states)), heat_paths(varying_mass, False)
    assert relative_error(fields, exact) < (1e-4 if "rtol" in options else 5e-4)
    assert_close(fields[:, ENDS], exact[:, ENDS], on.tol(1e-11, 1e-4))
    outputs = AREAS @ fields - UNSEEN[:, :1] * (STIFFNESS.toarray()[0] @ fields)
    assert_close(on.host(run.outputs)[:, 0], outputs, on.tol(1e-9, 1e-3))


@pytest.mark.parametrize("varying_mass", [False, True])
@pytest.mark.parametrize("method", [None, "rk4", "midpoint"])
def test_a_complete_basis_gives_the_full_solve_from_any_start(varying_mass, method):
    """The start misses both boundary values, and the mass carries that jump inside."""
    rom = wdeim.reduce(heat_model(varying_mass), states := wdeim.Basis(np.eye(N), MASS))
    mu, start = UNSEEN[0], np.ones(N)
    exact = with_given_ends(
        MASS + varying_mass * mu[1] * LEFT_MASS,
        lambda t, x: -0.1 * mu[0] * (STIFFNESS @ x) - AREAS * x**3,
        lambda t: [heated(t, mu), 0.5],
        start,
    )
    options = {"method": method, "substeps": 300} if method else {"rtol": 1e-9}
    run = rom.solve(states.coefficients(start), TIMES[:4], mu, **options)
    assert_close(states.expand(run.states), exact[:, :4], 1e-6 if method else 1e-8)


def test_outputs_alone_and_in_small_tiles():
    rom, states = heat_rom(varying_mass=True)
    arguments = states.coefficients(0.5 * NODES), TIMES, UNSEEN
    whole = rom.solve(*arguments, rtol=1e-6)
    alone = rom.solve(*arguments, rtol=1e-6, keep_states=False, tile=2)
    assert alone.states is None
    assert_close(alone.outputs, whole.outputs, 1e-9)


def plate(n=12):
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    x, y = (grid.ravel() for grid in np.meshgrid(*[np.linspace(0, 1, n)] * 2))
    return scipy.sparse.kronsum(line, line).tocsr(), x, (x % 1 == 0) | (y % 1 == 0), y == 0


@pytest.mark.costly
def test_a_travelling_profile_is_approximated_by_expand_and_exact_after_impose(on):
    matrix, x, edge, bottom = plate()
    along = on(x[bottom])

    def profile(mu):
        return 1 / (1 + 30 * (along - row(mu, 0)) ** 2)

    def exact(mu):
        field = np.where(bottom, 1 / (1 + 30 * (x - mu) ** 2), 0.2 * edge)
        field[~edge] = np.linalg.solve(matrix.toarray()[~edge][:, ~edge], -(matrix @ field)[~edge])
        return field

    model = wdeim.Model(linear=-matrix, dirichlet=[(edge, 0.2), (bottom, profile)])
    train, params = np.linspace(0, 1, 30), np.array([[0.21], [0.52], [0.83]])
    states = basis_of(np.column_stack([exact(mu) for mu in train]), on, None, rank=9)
    fields = states.expand(wdeim.reduce(model, states).solve_steady(on(params)).states.T)
    expected = np.column_stack([exact(mu) for mu in params[:, 0]])
    assert 1e-4 < relative_error(on.host(fields), expected) < 0.02
    imposed = on.host(model.impose(fields, on(params)))
    assert_close(imposed[edge], expected[edge], 10 * on.eps)
    assert np.array_equal(imposed[~edge], on.host(fields)[~edge])


@pytest.mark.parametrize(
    "dirichlet",
    [
        (ENDS, [2.0, 3.0]),
        ([0, -1], lambda t, mu: [mu[0], 3]),
        (NODES % 1 == 0, lambda mu: np.array([2.0, 3]) * mu[0] / 2),
        (ENDS, (lambda t, mu: mu[0], [1.0, 1.5])),
        (ENDS, (lambda mu, *, t: [1 + t, mu[0]], np.array([[0.0, 1], [3, 0]]))),
        [(ENDS, lambda t, mu: 3.0), (0, 2)],
    ],
)
def test_each_form_of_values(dirichlet):
    model = wdeim.Model(linear=-STIFFNESS, mass=MASS, dirichlet=dirichlet)
    states = wdeim.Basis(np.vander(NODES, 4), MASS)
    run = wdeim.reduce(model, states).solve_steady([[2.0], [2.0]])
    assert_close(states.expand(run.states[1]), 2 + NODES, 1e-12)
    assert_close(model.impose(np.zeros((2, N, 3)), [2.0])[1, ENDS, 2], np.array([2.0, 3]), 1e-15)


def test_the_right_hand_side_serves_other_integrators_unless_the_boundary_moves():
    model = wdeim.Model(linear=-STIFFNESS, mass=MASS, dirichlet=([0], lambda mu: mu[0]))
    states = wdeim.Basis(np.vander(NODES, 4), MASS)
    rom, start = wdeim.reduce(model, states), states.coefficients(2 + NODES)
    other = scipy.integrate.solve_ivp(rom.rhs, (0, 1), start, args=([2.0],), rtol=1e-10, atol=1e-12)
    assert_close(rom.solve(start, [0, 1], [2.0], rtol=1e-9).states[:, 1], other.y[:, -1], 1e-8)
    with pytest.raises(ValueError, match="depend on time.*use solve"):
        heat_rom()[0].rhs(0.0, np.zeros(12), UNSEEN[0])


def test_a_closure_acts_on_the_coefficients():
    states = wdeim.Basis(np.vander(NODES, 4), MASS)
    parts = {"mass": (first, MASS), "dirichlet": ([0], lambda t, mu: t)}
    plain = wdeim.reduce(wdeim.Model(linear=[-STIFFNESS, (first, -2 * MASS)], **parts), states)
    closed = wdeim.reduce(wdeim.Model(linear=-STIFFNESS, **parts), states)
    closed = closed.with_closure(lambda t, a, mu, w: -2 * a)
    runs = [rom.solve(np.zeros(4), TIMES, UNSEEN, rtol=1e-9).states for rom in (closed, plain)]
    assert_close(*runs, 1e-7)


def replaced_by_hand(diagonal=1.0):
    mass, stiffness = MASS.toarray(), STIFFNESS.toarray()
    mass[0], stiffness[0] = 0, diagonal * np.eye(N)[0]
    return {"mass": mass, "linear": -stiffness, "source": diagonal * np.eye(N)[0]}


@pytest.mark.costly
def test_rows_that_were_replaced_by_hand_are_refused_with_the_remedy(on):
    states = wdeim.Basis(on(np.vander(NODES, 6)), MASS)
    rom, start = wdeim.reduce(wdeim.Model(**replaced_by_hand()), states), on(np.zeros(6))
    for attempt in (lambda: rom.solve(start, TIMES), lambda: rom.rhs(0.0, start)):
        with pytest.raises(ValueError, match="first is 0.*Dirichlet.*dirichlet="):
            attempt()
    mended = wdeim.reduce(wdeim.Model(**replaced_by_hand(), dirichlet=([0], 1.0)), states)
    run = mended.solve(start, [0.0, 10.0], rtol=1e-5)
    assert_close(on.host(states.expand(run.states))[:, -1], np.ones(N), 1e-3)


def test_replaced_rows_that_do_no_harm_are_accepted():
    polynomials = np.vander(NODES, 6)
    for diagonal, modes, mean in ((1e8, polynomials, None), (1, polynomials[:, :5], np.ones(N))):
        states = wdeim.Basis(modes, MASS, mean=mean)
        rom = wdeim.reduce(wdeim.Model(**replaced_by_hand(diagonal)), states)
        run = rom.solve(states.coefficients(1 + NODES), [0, 10], method="sdirk2", substeps=30)
        assert_close(states.expand(run.states)[:, -1], np.ones(N), 1e-5)


def test_a_member_whose_mass_is_singular_fails_alone():
    rom = wdeim.reduce(
        wdeim.Model(mass=(first, [1.0, 2]), linear=-np.eye(2)), wdeim.Basis(np.eye(2))
    )
    for options in ({"rtol": 1e-8}, {"substeps": 50}, {"method": "sdirk2", "substeps": 500}):
        with pytest.warns(RuntimeWarning, match="SINGULAR.*mass"):
            run = rom.solve([1.0, 1.0], [0, 1], [[2.0], [0.0]], **options)
        assert run.status.tolist() == [0, wdeim.Status.SINGULAR]
        assert_close(run.states[0, :, 1], np.exp([-0.5, -0.25]), 1e-7)
    assert rom.solve_steady([[0.0]]).success.all()


@pytest.mark.parametrize(
    ("dirichlet", "words"),
    [
        ([0, 1, 2], "tuple \\(rows, values\\)"),
        (([0.5], 1.0), "integers or a mask"),
        (([N], 1.0), "numbered from 0"),
        (([0, 1], np.ones(N)), "names 2 rows"),
        (([0], np.nan), "NaN"),
        (([0], lambda t: t), "dirichlet\\[0\\] takes \\(t\\), but must take \\(t, mu\\)"),
        (([0, 1], lambda t, mu: [1, 2, 3]), "number or 2 values"),
    ],
)
def test_bad_conditions(dirichlet, words):
    with pytest.raises((TypeError, ValueError), match=words):
        model = wdeim.Model(linear=-STIFFNESS, dirichlet=dirichlet)
        wdeim.reduce(model, wdeim.Basis(np.vander(NODES, 4))).solve_steady()
