"""A healthy solve on JAX: from rest, for one member, and with JAX's debugging options on."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from variants import slow

import wdeim

TIMES, AT_REST = np.array([0, 0.05, 0.1]), np.array([1.0, 1.0, 0.0])
CONTROLLED = ["auto", "dopri5", "esdirk5"]


def solver(case, precision="double"):
    basis, rates = wdeim.Basis(np.eye(3)), np.array([1.0, 2, 3])
    model = wdeim.Model(
        linear=(lambda mu: -mu[0], np.diag(rates)),
        nonlinear=wdeim.Pointwise(lambda x, mu: -mu[1] * x**3),
        source=(lambda t, mu: mu[2], np.ones(3)),
        mass=[1.0, 1, 0] if case.startswith("algebraic") else None,
    )
    options = {"interpolant": wdeim.deim(basis), "projection": "lspg"} if case == "lspg" else {}
    rom = wdeim.reduce(model, basis, **options).to("jax", precision=precision)
    if case == "steady":
        return rom.solve_steady
    options = {} if case in ("lspg", "algebraic", "algebraic, fixed") else {"method": case}
    options |= {"rtol": 1e-4} if case in (*CONTROLLED, "algebraic") else {}
    return lambda mu: rom.solve([0.0] * 3, TIMES, mu, **options)


@contextlib.contextmanager
def strict():
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        yield


OTHERS = "explicit_euler semi_implicit sdirk2 implicit_euler midpoint dopri5 auto steady lspg"


@pytest.mark.parametrize(
    ("case", "precision"),
    [
        ("rk4", "double"),
        ("esdirk5", "double"),
        *slow(("esdirk5", "single"), ("algebraic", "double"), marks=pytest.mark.matrix),
        *slow(*((x, "double") for x in OTHERS.split()), marks=pytest.mark.matrix),
        *slow(*((x, "single") for x in [*OTHERS.split(), "algebraic", "algebraic, fixed"])),
    ],
)
def test_one_member_at_rest(case, precision):
    with jax.enable_x64(precision == "double"), strict():
        run = jax.jit(solver(case, precision))(AT_REST)
        assert run.success and not np.asarray(run.states).any() and np.isnan(run.failed_at)


@pytest.mark.parametrize("case", ["rk4", *slow("dopri5", "sdirk2", "esdirk5", "steady")])
def test_values_and_gradients_outside_jit(case, request):
    solve = solver(case)
    # The check for leaks collects all garbage after each trace.
    gc.freeze()
    request.addfinalizer(gc.unfreeze)
    with strict(), jax.check_tracer_leaks(True):
        assert solve(AT_REST).success
        gradient = jax.grad(lambda mu: solve(mu).states.sum())(AT_REST)
    rise = -np.expm1(-np.outer([1, 2, 3], [np.inf] if case == "steady" else TIMES))
    assert gradient[2] == pytest.approx((rise.T / [1, 2, 3]).sum(), rel=1e-2)


def test_the_time_of_a_failure_is_nan_for_the_others_on_the_host_too():
    solve, params = jax.jit(solver("rk4")), jnp.array([[1.0, 1, 1], [1e3, 1, 1]])
    for run in (solve(params), jax.device_get(solve(params))):
        np.testing.assert_array_equal(run.failed_at > -1, [False, True])
        assert np.isnan(run.failed_at[0])
