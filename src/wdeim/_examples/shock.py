"""Burgers' equation uₜ + (u²/2)ₓ = 0.02·exp(μ₁x), whose inflow μ₀ drives a shock into u = 1."""

from __future__ import annotations

import warnings

import numpy as np

from .. import Basis, Model, ReducedModel, Source, Stencil, deim, ecsw, pod, reduce
from .._backend.arrays import namespace, to_host
from .._backend.types import Array, HostArray
from .report import Report

CELLS, WIDTH, TIMES = 256, 100 / 256, np.linspace(0, 35, 501)
CENTRES, LOW, HIGH = (np.arange(CELLS) + 0.5) * WIDTH, [4.25, 0.015], [5.5, 0.03]
TRAIN = np.stack(np.meshgrid(*np.linspace(LOW, HIGH, 3).T), axis=-1).reshape(-1, 2)
UNSEEN = np.random.default_rng(0).uniform(LOW, HIGH, (19, 2))
# State modes, modes of the term or residual, and points.
SIZES = [(10, 10, 20), (20, 20, 20), (20, 20, 40), (20, 40, 40)]


def godunov(u: Array, mu: Array) -> Array:
    xp = namespace(u)
    flux = xp.maximum(xp.maximum(u[:2], 0.0) ** 2, xp.minimum(u[1:], 0.0) ** 2) / 2
    return (flux[0] - flux[1]) / WIDTH


def production(t: float, mu: Array, x: Array) -> Array:
    return 0.02 * namespace(x).exp(mu[1] * x)


MODEL = Model(
    nonlinear=Stencil(
        godunov,
        np.minimum(np.arange(CELLS)[:, None] + [-1, 0, 1], CELLS - 1),
        fill=lambda mu: mu[0],
    ),
    source=Source(production, coefficients=[CENTRES]),
)


def solve_full(params: HostArray) -> HostArray:
    """Implicit Euler steps, (B, m, T). As u > 0, each is a quadratic in its cell's earlier value
    and its left neighbour's new one; so a whole diagonal of cells and steps is solved at once."""
    ratio, u = TIMES[1] / WIDTH / 2, np.ones((len(params), CELLS + 1, TIMES.size))
    u[:, 0], added = params[:, :1], 0.02 * TIMES[1] * np.exp(params[:, 1:] * CENTRES)
    for diagonal in range(2, CELLS + TIMES.size):
        i = np.arange(max(1, diagonal - TIMES.size + 1), min(CELLS + 1, diagonal))
        n = diagonal - i
        known = u[:, i, n - 1] + added[:, i - 1] + ratio * u[:, i - 1, n] ** 2
        u[:, i, n] = (np.sqrt(1 + 4 * ratio * known) - 1) / (2 * ratio)
    return u[:, 1:]


def run(report: Report) -> None:
    paths, exact = report.array(solve_full(TRAIN)), solve_full(UNSEEN)
    terms = MODEL.nonlinear_snapshots(paths, report.array(TRAIN))
    sources = deim(pod(report.array(MODEL.source_snapshots(TRAIN))))
    rows, fields = {}, {"full model": exact[0]}

    def measure(method: str, sizes: str, rom: ReducedModel, states: Basis) -> None:
        a0, params = states.coefficients(paths[0, :, 0]), report.array(UNSEEN)
        # Failures are counted in the table.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            result, seconds = report.timed(
                lambda: rom.solve(a0, TIMES, params, method="implicit_euler")
            )
        solved, found = to_host(result.success), to_host(states.modes @ result.states)
        errors = np.linalg.norm(found - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
        worst = errors[solved].max() if solved.any() else "-"
        rows[f"{method} {sizes}"] = [int((~solved).sum()), worst, 1e3 * seconds / len(UNSEEN)]
        if sizes == "20/20/40":
            fields[method] = found[0]

    for rank, modes, points in SIZES:
        states, sizes = pod(paths, rank=rank), f"{rank}/{modes}/{points}"
        of_term, of_residual = (deim(pod(x, rank=modes), points=points) for x in (terms, paths))
        measure("DEIM", sizes, reduce(MODEL, states, of_term, source_interpolant=sources), states)
        measure("LSPG", sizes, reduce(MODEL, states, of_residual, projection="lspg"), states)
    rule = ecsw(MODEL, states, paths[:, :, ::10], report.array(TRAIN), tol=1e-2)
    rom = reduce(MODEL, states, rule, source_interpolant=sources)
    measure("ECSW", f"{states.rank}/-/{rule.indices.shape[0]}", rom, states)
    report.say(f"500 implicit Euler steps at {len(UNSEEN)} unseen parameters")
    report.table("state modes/term modes/points", ["failed", "largest error", "ms each"], rows)
    for step in (150, 400):
        curves = {name: field[:, step] for name, field in fields.items()}
        report.panel(
            f"$u$ at $t$ = {TIMES[step]:g}, sizes 20/20/40", "$x$", CENTRES, curves, "linear"
        )
