import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg
from models import PARAMS, K, M, Problem, coupled_stencil
from oracles import assert_close, gaussian, orthonormal, tridiagonal

import wdeim
from wdeim._backend.records import arrays_in


@pytest.mark.parametrize(
    ("variant", "points", "mass", "center"),
    [("scaled", None, True, True), ("pointwise", 7, False, True), ("generalized", 3, True, False)],
)
def test_the_reduced_equation_is_the_dense_projection(on, variant, points, mass, center):
    problem = Problem(on, variant, points, mass, center)
    expected = np.stack([problem.dense_rhs(0.3, problem.a0, mu) for mu in PARAMS], axis=1)
    assert_close(on.host(problem.rom.rhs(0.3, on(problem.a0), on(PARAMS))), expected, 500 * on.eps)
    assert_close(
        on.host(problem.rom.rhs(0.3, on(problem.a0), on(PARAMS[2]))), expected[:, 2], 500 * on.eps
    )
    galerkin = wdeim.reduce(problem.model, problem.states).rhs(0.3, on(problem.a0), on(PARAMS[0]))
    assert_close(
        on.host(galerkin), problem.dense_rhs(0.3, problem.a0, PARAMS[0], False), 500 * on.eps
    )


def test_a_full_basis_gives_the_full_model(rng):
    problem = Problem()
    basis = wdeim.Basis(gaussian(rng, M, M), problem.mass, mean=gaussian(rng, M))
    x = gaussian(rng, M)
    slope = wdeim.reduce(problem.model, basis).rhs(0.3, basis.coefficients(x), PARAMS[0])
    assert_close(problem.mass @ basis.modes @ slope, problem.model.rhs(0.3, x, PARAMS[0]), 1e-12)


def test_nothing_of_the_full_size_is_kept(rng):
    size = 50_000
    neighbors = (np.arange(size)[:, None] + [0, 1]) % size
    model = wdeim.Model(
        linear=scipy.sparse.linalg.aslinearoperator(tridiagonal(size)),
        nonlinear=wdeim.Stencil(
            lambda x, mu, c: c * x[0] * x[1], neighbors, coefficients=[np.ones(size)]
        ),
        source=np.ones(size),
        output=scipy.sparse.eye_array(2, size),
    )
    basis = wdeim.pod(gaussian(rng, size, 4), center=True)
    rom = wdeim.reduce(model, basis, wdeim.deim(basis))
    assert max((x if x.base is None else x.base).size for x in arrays_in(rom)) < 50


def coupled_fields_in_full(x, mu):
    u, v = np.pad(x.reshape(2, -1), ((0, 0), (1, 1)), constant_values=0.5)
    first = mu[0] * (u[:-2] - u[2:]) * u[1:-1] + u[1:-1] * v[1:-1]
    return np.concatenate([first, mu[0] * (v[:-2] - v[2:]) * v[1:-1] - u[1:-1] ** 2])


class Assembler:
    """A user's own term, through the protocol."""

    def restrict(self, rows):
        inputs, sampled = coupled_stencil().restrict(rows)
        return inputs.tolist(), lambda x, mu: sampled(x, mu)


@pytest.mark.filterwarnings("ignore:nonlinear does not broadcast")
@pytest.mark.parametrize("term", [coupled_stencil(), Assembler()], ids=["stencil", "protocol"])
def test_boundaries_and_coupled_fields(on, rng, term):
    modes, model = orthonormal(rng, M, K), wdeim.Model(nonlinear=term)
    x, a = gaussian(rng, M), gaussian(rng, K, 5)
    assert model.check_sampling(on(x), on(PARAMS[0])) < 10 * on.eps
    assert model.check_sampling(x, PARAMS[0], full=coupled_fields_in_full) < 1e-15
    interp = wdeim.deim(on(orthonormal(rng, M, 6)), include=[0, 19, 39])
    full = np.stack([coupled_fields_in_full(modes @ a[:, i], PARAMS[i]) for i in range(5)], axis=1)
    assert_close(on.host(model.nonlinear_snapshots(on(modes @ a), on(PARAMS))), full, 50 * on.eps)
    found = wdeim.reduce(model, wdeim.Basis(on(modes)), interp).rhs(0.0, on(a), on(PARAMS))
    assert_close(on.host(found), modes.T @ on.host(interp.project(on(full))), 500 * on.eps)


def test_a_stencil_from_a_sparsity_pattern(rng):
    matrix, x = scipy.sparse.random_array((M, M), density=0.1, rng=0), gaussian(rng, M)
    term = wdeim.Stencil.from_pattern(
        lambda x, mu, entries: x[0] * (entries * np.exp(x)).sum(axis=0), matrix
    )
    assert (
        wdeim.Model(nonlinear=term).check_sampling(x, full=lambda x, mu: x * (matrix @ np.exp(x)))
        < 1e-15
    )


def test_the_check_finds_wrong_terms(rng):
    x = gaussian(rng, M)
    with pytest.raises(ValueError, match="at row (0|19|20|39) the sampled"):
        wdeim.Model(nonlinear=coupled_stencil(0.0)).check_sampling(
            x, [1.0], full=coupled_fields_in_full
        )
    with pytest.raises(ValueError, match="does not declare"):
        wdeim.Model(nonlinear=wdeim.Pointwise(lambda x, mu: x * np.roll(x, 1))).check_sampling(x)


def test_snapshots_of_trajectories_stand_side_by_side(rng):
    paths, problem = gaussian(rng, 5, M, 3), Problem()
    expected = np.hstack(
        [-mu[1] * problem.c[:, None] * x**3 for x, mu in zip(paths, PARAMS, strict=True)]
    )
    assert_close(problem.model.nonlinear_snapshots(paths, PARAMS), expected, 1e-15)
    with pytest.raises(ValueError, match="needs 5 rows"):
        problem.model.nonlinear_snapshots(paths, PARAMS[:3])
    sources = problem.model.source_snapshots(PARAMS, times=[0.0, 1.0])
    assert_close(sources[:, 3], 2 / (1 + (problem.x - PARAMS[1, 0]) ** 2), 1e-15)


@pytest.mark.parametrize("method", ["RK45", "Radau"])
def test_rhs_works_in_solve_ivp(method):
    problem = Problem()
    options = {"args": (PARAMS[0],), "rtol": 1e-9, "atol": 1e-11, "vectorized": method == "Radau"}
    found = scipy.integrate.solve_ivp(problem.rom.rhs, (0, 1), problem.a0, method, **options).y[
        :, -1
    ]
    assert_close(
        found, problem.rom.solve(problem.a0, [0, 1], PARAMS[0], substeps=200).states[:, 1], 1e-7
    )


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: wdeim.Model(nonlinear=lambda x, mu: x), TypeError, "Pointwise"),
        (lambda: wdeim.Model(source=lambda t, mu: np.ones(3)), TypeError, r"O\(m\)"),
        (lambda: wdeim.Model(linear=np.eye(3), mass=np.eye(4)), ValueError, "mass has 4"),
        (lambda: wdeim.Model(linear=np.ones((3, 4))), ValueError, r"\(m, m\)"),
        (lambda: wdeim.Model(linear=np.full((3, 3), np.nan)), ValueError, "linear contains NaN"),
        (lambda: wdeim.Stencil(abs, [[0, 2], [0, 1]]), ValueError, "rows 0 to 1"),
        (
            lambda: wdeim.reduce(wdeim.Model(linear=np.eye(4)), wdeim.Basis(np.eye(3))),
            ValueError,
            "4 unknowns",
        ),
        (lambda: wdeim.reduce(wdeim.Model(), np.eye(3)), TypeError, "wdeim.Basis"),
        (
            lambda: wdeim.reduce(wdeim.Model(mass=[1, 0]), wdeim.Basis(np.eye(2))),
            ValueError,
            "singular",
        ),
        (
            lambda: wdeim.reduce((p := Problem()).model, p.states, p.interpolants[0]),
            ValueError,
            "source_interpolant",
        ),
    ],
)
def test_bad_models(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_a_diagonal_mass_may_be_on_the_backend(on):
    model = wdeim.Model(mass=on([2.0, 4.0]), linear=on(-np.eye(2)))
    rom = wdeim.reduce(model, wdeim.Basis(on(np.eye(2))))
    assert_close(on.host(rom.rhs(0.0, on([1.0, 1.0]))), np.array([-0.5, -0.25]), 10 * on.eps)
