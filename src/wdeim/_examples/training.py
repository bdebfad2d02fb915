"""Gradient descent through a reduced model: first for unknown parameters, then for a closure."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.sparse

from .. import Model, Pointwise, deim, pod, reduce
from .._backend.libraries.standard import optional_import
from .._backend.types import AnyArray, Array
from .report import Report

SIZE, TIMES = 100, np.linspace(0, 1, 11)


def network(t: Any, a: Array, mu: Array, weights: dict[str, Array]) -> Array:
    return weights["out"] @ jnp.tanh(weights["in"] @ jnp.concatenate([a, mu]) + weights["bias"])


def minimize(loss: Any, start: Any, rate: float, steps: int) -> tuple[Any, Array]:
    optax = optional_import("optax", "jax")
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        value, gradient = jax.value_and_grad(loss)(carry[0])
        updates, state = optimizer.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), value

    (best, _), losses = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)
    return best, losses


def run(report: Report) -> None:
    x = np.linspace(0, 1, SIZE + 2)[1:-1]
    laplacian = (
        scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
        / x[0] ** 2
    )
    diffusion = (lambda mu: 0.01 * mu[0], laplacian)
    model = Model(
        linear=diffusion,
        nonlinear=Pointwise(lambda u, mu: 5 * mu[1] * (u - u**3)),
    )
    start = 0.4 * np.sin(np.pi * x) + 0.5 * np.sin(3 * np.pi * x) * x

    def solve_full(params: AnyArray) -> Array:
        options = {
            "t_eval": TIMES,
            "method": "LSODA",
            "lband": 1,
            "uband": 1,
            "rtol": 1e-8,
            "atol": 1e-10,
        }
        runs = (
            scipy.integrate.solve_ivp(model.rhs, (0, 1), start, args=(mu,), **options)
            for mu in params
        )
        return np.stack([run.y for run in runs])

    train, test = np.split(np.random.default_rng(0).uniform(0.5, 1.5, (20, 2)), [16])
    paths, unseen = report.stage("20 full solves", lambda: (solve_full(train), solve_full(test)))
    states = pod(np.hstack(list(paths)), np.full(SIZE, x[0]), rank=10)
    interp = deim(pod(model.nonlinear_snapshots(paths, train), rank=16))

    rom, a0 = reduce(model, states, interp).to("jax"), states.coefficients(start)
    observed = states.coefficients(unseen[0])

    def misfit(mu: Array) -> Array:
        return jnp.mean((rom.solve(a0, TIMES, mu, substeps=4).states - observed) ** 2)

    found, misfits = report.stage(
        "recover two parameters, 300 steps", lambda: minimize(misfit, jnp.ones(2), 0.05, 300)
    )

    # This model knows the diffusion only. The network has to supply the whole reaction.
    coarse = states.truncate(4)
    crude = reduce(Model(linear=diffusion), coarse).to("jax")
    hidden = jax.random.normal(jax.random.key(0), (24, 6))
    weights = {"in": hidden, "bias": jnp.zeros(24), "out": jnp.zeros((4, 24))}

    def loss(weights: Any, params: AnyArray = train, fields: Array = paths) -> Array:
        run = crude.with_closure(network, weights).solve(a0[:4], TIMES, params, substeps=2)
        return jnp.mean((run.states - coarse.coefficients(fields)) ** 2)

    learned, losses = report.stage(
        "learn the reaction as a closure, 300 steps", lambda: minimize(loss, weights, 0.02, 300)
    )
    rows = {"true": test[0].tolist(), "recovered": found.tolist()}
    report.table("parameters", ["diffusion", "reaction"], rows)
    errors = [float(loss(w, test, unseen)) ** 0.5 for w in (weights, learned)]
    report.table("closure", ["without", "with"], {"error at unseen parameters": errors})
    report.panel("Recovering the parameters", "step", range(300), {"mean squared misfit": misfits})
    report.panel("Learning the closure", "step", range(300), {"mean squared error": losses})
