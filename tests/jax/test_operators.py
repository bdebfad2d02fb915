"""A reduced model's operators by name: reading, replacing and training them."""

import dataclasses

import numpy as np
import pytest
import scipy.integrate

import wdeim

jax = pytest.importorskip("jax")
TIMES, START = np.linspace(0, 1, 5), np.array([0.3, -0.2, 0.5])


def burgers():
    m = 12
    difference = (np.eye(m, k=1) - np.eye(m, k=-1)) / 2
    model = wdeim.Model(
        linear=[np.eye(m, k=1) - 2 * np.eye(m), (lambda mu: -mu[0], np.eye(m))],
        nonlinear=wdeim.Quadratic(lambda x, y: -x * (difference @ y)),
        output=np.ones(m),
    )
    modes = np.linalg.qr(np.random.default_rng(0).normal(size=(m, 3)))[0]
    return wdeim.reduce(model, wdeim.Basis(modes)), modes, difference


def test_the_quadratic_tensor_is_the_projected_term():
    rom, modes, difference = burgers()
    x = modes @ START
    (tensor,) = rom.quadratic
    assert np.allclose(rom.lift @ (tensor @ START @ START), modes.T @ (-x * (difference @ x)))
    assert wdeim.reduce(wdeim.Model(), wdeim.Basis(modes)).quadratic is None


@pytest.mark.parametrize("engine", ["numpy", "jax", "compiled"])
def test_a_replaced_tensor_need_not_be_symmetric(rng, engine):
    rom, tensor = burgers()[0], rng.normal(size=(3, 3, 3))

    def rhs(t, a):
        return (rom.linear - 0.5 * np.eye(3)) @ a + rom.lift @ (tensor @ a @ a)

    exact = scipy.integrate.solve_ivp(rhs, (0, 1), START, t_eval=TIMES, rtol=1e-11, atol=1e-13).y
    changed = rom.compile() if engine == "compiled" else rom.to(engine)
    run = changed.replace(quadratic=[tensor]).solve(
        START, TIMES, [0.5], rtol=1e-9, method="esdirk5"
    )
    assert abs(np.asarray(run.states) - exact).max() < 1e-8
    with pytest.raises(ValueError, match="a tensor for each"):
        rom.replace(quadratic=tensor)


def test_the_gradient_of_a_model_has_its_attributes_and_their_key_paths(rng):
    rom, direction = burgers()[0].to("jax"), rng.normal(size=(3, 3, 3))

    def loss(rom):
        return (rom.solve(START, TIMES, [0.5], substeps=4).outputs ** 2).sum()

    gradient = jax.grad(loss)(rom)
    up, down = (
        loss(rom.replace(quadratic=[rom.quadratic[0] + h * direction])) for h in (1e-6, -1e-6)
    )
    assert np.isclose((gradient.quadratic[0] * direction).sum(), (up - down) / 2e-6, rtol=1e-6)
    paths = {jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(gradient)}
    assert {".linear", ".affine", ".lift", ".output", ".quadratic[0]"} <= paths


def test_a_model_is_a_dataclass_in_its_operators():
    rom = burgers()[0]
    changed = dataclasses.replace(rom, linear=rom.linear + np.eye(3))
    assert np.allclose(changed.rhs(0.0, START, [0.5]) - rom.rhs(0.0, START, [0.5]), START)
