"""A sweep of the stiff Allen–Cahn equation u′ = μ₀Δu + μ₁(u − u³), with finite elements."""

from __future__ import annotations

import numpy as np
import scipy.sparse.linalg

from .. import Model, Pointwise, Weight, deim, pod, reduce
from .._backend.arrays import to_host
from .._backend.types import HostArray
from .report import Report, relative_errors
from .square import Square

LOW, HIGH = [0.02, 1.0], [2.0, 4.0]
TIMES, BATCH, RTOL = np.linspace(0, 2, 21), 4096, 1e-4
# Steps of the full model between two output times.
SUBSTEPS = 8


def reaction(u: HostArray, mu: HostArray, area: HostArray) -> HostArray:
    return mu[1] * area * (u - u * u * u)


def solve_full(square: Square, start: HostArray, mu: HostArray) -> HostArray:
    """A semi-implicit scheme of order 2, with one sparse factorization per parameter."""
    gamma, h = 1 - 0.5**0.5, TIMES[1] / SUBSTEPS
    delta, area, diffusion = 1 - 1 / (2 * gamma), square.mass.sum(axis=1), -mu[0] * square.stiffness
    solve = scipy.sparse.linalg.splu(
        (square.mass - gamma * h * diffusion).tocsc(), "MMD_AT_PLUS_A"
    ).solve
    path = [start]
    for _ in range((TIMES.size - 1) * SUBSTEPS):
        known, first = square.mass @ path[-1], reaction(path[-1], mu, area)
        stage = solve(known + gamma * h * first)
        explicit = delta * first + (1 - delta) * reaction(stage, mu, area)
        path.append(solve(known + h * (explicit + (1 - gamma) * (diffusion @ stage))))
    return np.stack(path[::SUBSTEPS], axis=1)


def run(report: Report) -> None:
    square = Square(100)
    area = square.mass.sum(axis=1)
    start = (
        0.1
        + 0.3 * np.cos(2 * np.pi * square.x) * np.cos(np.pi * square.y)
        + 0.2 * (square.y - square.x**2)
    )
    model = Model(
        linear=(lambda mu: -mu[0], square.stiffness),
        nonlinear=Pointwise(reaction, coefficients=[area]),
        mass=square.mass,
        output=area,
    )
    train = np.stack(np.meshgrid(*np.geomspace(LOW, HIGH, 4).T), axis=-1).reshape(-1, 2)
    params = np.exp(np.random.default_rng(0).uniform(np.log(LOW), np.log(HIGH), (BATCH, 2)))
    paths = report.stage(
        "16 full solves, 10,000 unknowns (SciPy sparse LU)",
        lambda: np.stack([solve_full(square, start, mu) for mu in train]),
    )
    full_seconds = report.values["seconds"] / len(train)
    snapshots = report.array(np.hstack(list(paths)))
    terms = report.array(model.nonlinear_snapshots(paths, train))
    mass = Weight(square.mass)
    states = report.stage("POD in the mass matrix, 20 modes", lambda: pod(snapshots, mass, rank=20))
    interp = report.stage(
        "POD and W-DEIM of the reaction, 40 points", lambda: deim(pod(terms, 1 / area, rank=40))
    )
    rom = report.stage("Galerkin projection", lambda: reduce(model, states, interp))
    a0, batch = states.coefficients(start), report.array(params)

    def sweep() -> HostArray:
        return rom.solve(a0, TIMES, batch, rtol=RTOL)

    if report.backend != "numpy":
        report.stage("first call, which compiles", sweep)
    result = report.stage(f"{BATCH:,} reduced solves in one call, rtol={RTOL:g}", sweep)
    speed_up = full_seconds * BATCH / report.values["seconds"]
    exact = report.array(np.stack([solve_full(square, start, mu) for mu in params[:4]]))
    errors = relative_errors(exact, states.expand(result.states[:4, ...]), mass)
    finer = rom.solve(a0, TIMES, batch[:64, :], rtol=RTOL / 1000).states
    time_error = relative_errors(finer, result.states[:64, ...], None).max()
    steps, succeeded = to_host(result.steps), int(to_host(result.success).sum())
    # RK4 is stable for steps up to 2.78 over the fastest rate of decay.
    fastest = HIGH[0] * abs(np.linalg.eigvals(to_host(rom.affine)[0])).max()
    report.values |= {"error": errors.max(), "time error": time_error, "succeeded": succeeded}
    report.say(
        f"\n{succeeded:,} solved in {steps.min()} to {steps.max()} steps; "
        f"RK4 would need up to {fastest * TIMES[-1] / 2.78:,.0f} to be stable"
    )
    report.say(f"largest relative error of the time steps, at 64 parameters: {time_error:.1e}")
    report.say(
        f"largest relative L2 error against the full model, at 4 unseen ones: {errors.max():.1e}"
    )
    report.say(f"speed-up per parameter over the full model: {speed_up:,.0f}x")
    labels = [f"$\\mu$ = ({mu[0]:.3f}, {mu[1]:.2f})" for mu in params[:4]]
    means = to_host(result.outputs[:4, 0, :])
    report.panel(
        "Mean of $u$, reduced model", "$t$", TIMES, dict(zip(labels, means, strict=True)), "linear"
    )
    report.panel("Relative $L^2$ error", "$t$", TIMES, dict(zip(labels, errors, strict=True)))
