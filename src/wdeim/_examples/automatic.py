"""Automatic hyper-reduction: each model below is given its full right-hand side, and no stencil."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import Model, deim, pod, reduce
from .._backend.types import HostArray
from ..jax import AutoSampled
from .report import Report, relative_errors
from .stencils import PROBLEMS, StencilProblem

OUTPUTS = 20


def solve_full(problem: StencilProblem, params: HostArray) -> HostArray:
    """RK4 with the steps of the reduced solve; (B, m, OUTPUTS + 1)."""
    substeps = -(-problem.steps // OUTPUTS)
    h = problem.duration / (OUTPUTS * substeps)

    def trajectory(mu: HostArray) -> HostArray:
        def step(x: HostArray, _: None) -> tuple[HostArray, HostArray]:
            slope = change = jnp.zeros_like(x)
            for reach, share in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
                slope = problem.f(x + reach * h * slope, mu)
                change += share * h / 6 * slope
            return x + change, x

        return jax.lax.scan(step, problem.start, length=OUTPUTS * substeps + 1)[1][::substeps].T

    return np.asarray(jax.jit(jax.vmap(trajectory))(params))


def run(report: Report) -> None:
    rows: dict[str, Any] = {}
    errors, decay = {}, {}
    for name, (make, size) in PROBLEMS.items():
        problem = make(size)
        corners = np.linspace([problem.low] * 2, [problem.high] * 2, 3).T
        train = np.stack(np.meshgrid(*corners), axis=-1).reshape(-1, 2)
        test = np.random.default_rng(0).uniform(problem.low, problem.high, (3, 2))
        paths, exact = np.split(solve_full(problem, np.vstack([train, test])), [len(train)])

        model = Model(nonlinear=(term := AutoSampled(problem.f, problem.start, train[0])))

        states = pod(np.hstack(list(paths)), rank=12)
        interp = deim(pod(model.nonlinear_snapshots(paths, train), rank=24), points=48)
        times = np.linspace(0, problem.duration, OUTPUTS + 1)
        substeps = -(-problem.steps // OUTPUTS)
        run = reduce(model, states, interp).solve(
            states.coefficients(problem.start), times, test, substeps=substeps
        )
        found = states.expand(np.asarray(run.states))
        errors[name] = relative_errors(exact[..., 1:], found[..., 1:], None).max(axis=0)
        decay[name] = states.singular_values / states.singular_values[0]
        rows[name] = [problem.start.size, term.restrict(interp.support)[0].size, errors[name].max()]
    report.table("12 modes, 48 points", ["unknowns", "entries read", "largest error"], rows)
    report.panel("Singular values of the state", "mode", range(1, 13), decay)
    report.panel(
        "Largest relative error",
        "share of the time span",
        np.linspace(0, 1, OUTPUTS + 1)[1:],
        errors,
    )
