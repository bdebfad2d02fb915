"""Models for the fused kernels, and their comparison with the array solvers.

Run as a script, it puts each kind of kernel through its paces, for the sanitizers to watch.
"""

import warnings

import numpy as np
from models import PARAMS, Problem

import wdeim

OPTIONS = {
    "rk4": {"substeps": 5},
    "semi_implicit": {"substeps": 5},
    "sdirk2": {"substeps": 5},
    "auto": {"rtol": 1e-5, "jumps": [0.33]},
    "steady": {},
    "explicit_euler": {"substeps": 20},
    "implicit_euler": {"substeps": 5},
    "midpoint": {"substeps": 5},
    "dopri5": {"rtol": 1e-5, "atol": 1e-7, "max_steps": 300},
    "esdirk5": {"rtol": 1e-5},
}
# One method for each set of C files.
FAMILIES = ["rk4", "sdirk2", "auto", "steady"]
TIMES = np.array([0.0, 0.1, 0.25, 0.5])


def solved(rom, method, a0, params, times=TIMES, **options):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if method == "steady":
            return rom.solve_steady(params, guess=a0, time=times[-1], **options)
        return rom.solve(a0, times, params, method=method, **OPTIONS[method] | options)


def assert_same(found, expected, tolerance=1e-9):
    """Two solutions, each member in its own size."""
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_array_equal(found.success, expected.success)
    np.testing.assert_allclose(found.failed_at, expected.failed_at, atol=1e-4)
    for name in ("states", "outputs", "velocities", "steps"):
        first, second = getattr(found, name), getattr(expected, name)
        assert (first is None) == (second is None)
        if first is not None:
            assert (first.shape, first.dtype) == (second.shape, second.dtype)
        if first is not None and name != "steps":
            axes = tuple(range(np.ndim(expected.success), first.ndim))
            size = np.maximum(abs(second).max(axis=axes, keepdims=True), 1e-30)
            np.testing.assert_allclose(first / size, second / size, rtol=0, atol=tolerance)


def assert_kernel_agrees(rom, method, a0, params, tolerance=1e-9, **options):
    found, expected = (solved(x, method, a0, params, **options) for x in (rom.compile(), rom))
    assert_same(found, expected, tolerance)
    return found


def waves(x, mu, c, *, t):
    return -mu[1] * c * np.sinh(x) + np.sqrt(mu[0] - t) * np.interp(x, [-1, 0, 2], [1, 0, 0.5])


def bent(x, mu):
    return mu[0] * (x[0] - x[2]) * np.tanh(x[1])


def spring(x, mu, stiffness):
    force = stiffness * (x[1] - x[0]) ** 3
    return [force, -force]


def generated(seed, rank, kinds):
    """A model with these kinds of part. Members with mu[0] < 0.5 meet NaN in `waves`."""
    rng, size = np.random.default_rng(seed), rank + 6
    own = np.arange(size)
    terms = {
        "pointwise": wdeim.Pointwise(waves, coefficients=[rng.uniform(1, 2, size)]),
        "stencil": wdeim.Stencil(
            bent, np.column_stack([own - 1, own, (own + 1) % size]), fill=lambda t, mu: mu[1] * t
        ),
        "elements": wdeim.Elements(
            spring, np.column_stack([own - 1, own]), coefficients=[rng.uniform(0, 1, size)]
        ),
        "quadratic": (lambda mu: mu[1], wdeim.Quadratic(lambda x, y: x * (np.roll(y, 1) - y))),
    }
    parts = {
        "source": [(lambda t, mu: [np.sin(9 * t), mu[0] * (t > 0.25)], rng.normal(size=(size, 2)))],
        "output": [rng.normal(size=(2, size)), (lambda mu, *, t: mu[0] + t, np.eye(2, size))],
        "dirichlet": ([0], lambda t, mu: mu[0] * np.cos(t)),
    }
    theta = (lambda mu, *, t: -mu[2] * (1 + t)) if "varying" in kinds else lambda mu: -mu[2]
    model = wdeim.Model(
        linear=[0.3 * rng.normal(size=(size, size)) - np.eye(size), (theta, np.diag(own / size))],
        nonlinear=[term for kind, term in terms.items() if kind in kinds] or None,
        **{kind: part for kind, part in parts.items() if kind in kinds},
    )
    states = wdeim.pod(rng.normal(size=(size, rank + 3)), rank=rank, center="mean" in kinds)
    return wdeim.reduce(model, states), 0.3 * rng.normal(size=rank)


KINDS = "pointwise stencil elements quadratic source output dirichlet varying mean".split()  # noqa: SIM905


def members(count, seed=0):
    """Mild and stiff ones, and some that fail."""
    params = np.random.default_rng(seed).uniform([0.6, 0.1, 0], [1, 1, 1], (count, 3))
    params[1::5, 2], params[2::5, 0], params[3::7, 2] = 3000, 0.3, 150
    return params


if __name__ == "__main__":
    rom, a0 = generated(0, 5, KINDS)
    for method in FAMILIES:
        assert_kernel_agrees(rom, method, a0, members(11), 1e-6)
    # A larger model keeps its vectors in the workspace.
    rom, a0 = generated(0, 33, ["pointwise", "source", "output"])
    for method in FAMILIES:
        assert_kernel_agrees(rom, method, a0, members(3), 1e-6)
    problem = Problem()
    single = problem.rom.to("numpy", precision="single")
    assert_kernel_agrees(single, "semi_implicit", list(problem.a0), PARAMS.astype("f4"), 1e-4)
    print("agreed")
