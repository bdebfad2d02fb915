"""A sweep of the stiff Allen–Cahn equation u′ = μ₀Δu + μ₁(u − u³), with finite elements."""

from __future__ import annotations

import numpy as np
import scipy.sparse.linalg

from .. import Model, Pointwise, Surrogate, Weight, plot, surrogate
from .._backend.arrays import to_host
from .._backend.types import Array, HostArray
from .._solvers.fused.compiler import CompilerError
from .report import Report, trajectory_errors
from .square import Square

LOW, HIGH = [0.02, 1.0], [2.0, 4.0]
TIMES, BATCH, CHECKED, TOL = np.linspace(0, 2, 21), 4096, 4, 1e-3
TRAIN = np.stack(np.meshgrid(*np.geomspace(LOW, HIGH, 4).T), axis=-1).reshape(-1, 2)
PARAMS = np.exp(np.random.default_rng(0).uniform(np.log(LOW), np.log(HIGH), (BATCH, 2)))


def reaction(u: HostArray, mu: HostArray, area: HostArray) -> HostArray:
    return mu[1] * area * (u - u * u * u)


class AllenCahn:
    """The full model, with `substeps` steps between two output times."""

    def __init__(self, side: int = 100, substeps: int = 8) -> None:
        square = self.square = Square(side)
        self.area, self.substeps, x, y = square.mass.sum(axis=1), substeps, square.x, square.y
        self.start = 0.1 + 0.3 * np.cos(2 * np.pi * x) * np.cos(np.pi * y) + 0.2 * (y - x**2)
        self.model = Model(
            linear=(lambda mu: -mu[0], square.stiffness),
            nonlinear=Pointwise(reaction, coefficients=[self.area]),
            mass=square.mass,
            output=self.area,
        )

    def solve(self, mu: HostArray) -> HostArray:
        """A semi-implicit scheme of order 2, with one sparse factorization."""
        gamma, h, mass = 1 - 0.5**0.5, TIMES[1] / self.substeps, self.square.mass
        delta, diffusion = 1 - 1 / (2 * gamma), -mu[0] * self.square.stiffness
        matrix = (mass - gamma * h * diffusion).tocsc()
        solve, path = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A").solve, [self.start]
        for _ in range((TIMES.size - 1) * self.substeps):
            known, first = mass @ path[-1], reaction(path[-1], mu, self.area)
            stage = solve(known + gamma * h * first)
            explicit = delta * first + (1 - delta) * reaction(stage, mu, self.area)
            path.append(solve(known + h * (explicit + (1 - gamma) * (diffusion @ stage))))
        return np.stack(path[:: self.substeps], axis=1)


def _prepared(report: Report, fitted: Surrogate, batch: Array) -> Surrogate:
    """In its fastest form on the backend, and compiled by a first call."""
    if report.backend == "jax":
        report.stage("first call, which compiles", lambda: fitted.solve(batch, estimate=False))
        return fitted
    try:
        fast = fitted.compile()
        report.stage("building the fused kernel", lambda: fast.solve(batch[:1, :], estimate=False))
    except CompilerError as error:
        report.say(f"using the slower array solver, because {error}")
        return fitted
    return fast


def run(report: Report) -> None:
    full = AllenCahn()
    paths = report.stage(
        f"{len(TRAIN)} full solves, {full.area.size:,} unknowns (SciPy sparse LU)",
        lambda: report.array(np.stack([full.solve(mu) for mu in TRAIN])),
    )
    full_seconds, mass = report.values["seconds"] / len(TRAIN), Weight(full.square.mass)
    fitted = report.stage(
        f"wdeim.surrogate, tol={TOL:g}",
        lambda: surrogate(full.model, paths, TRAIN, times=TIMES, weight=mass, tol=TOL),
    )
    batch = report.array(PARAMS)
    fitted = _prepared(report, fitted, batch)
    result = report.stage(
        f"{BATCH:,} reduced solves in one call", lambda: fitted.solve(batch, estimate=False)
    )
    speed_up = full_seconds * BATCH / report.values["seconds"]
    report.say(f"\n{fitted}")

    few, exact = batch[:CHECKED, :], np.stack([full.solve(mu) for mu in PARAMS[:CHECKED]])
    errors = trajectory_errors(exact, to_host(fitted.predict(few)), mass)
    labels = [f"({mu[0]:.3f}, {mu[1]:.2f})" for mu in PARAMS[:CHECKED]]
    pairs = zip(errors, to_host(fitted.solve(few).error_estimate), strict=True)
    report.table(
        "fresh parameters", ["L2 error", "estimate"], dict(zip(labels, pairs, strict=True))
    )
    steps, succeeded = to_host(result.steps), int(to_host(result.success).sum())
    # RK4 is stable for steps up to 2.78 over the fastest rate of decay.
    fastest = HIGH[0] * abs(np.linalg.eigvals(to_host(fitted.rom.affine)[0])).max()
    report.values |= {"error": errors.max(), "succeeded": succeeded}
    report.say(
        f"\n{succeeded:,} solved in {steps.min()} to {steps.max()} steps; "
        f"RK4 would need up to {fastest * TIMES[-1] / 2.78:,.0f} to be stable"
    )
    report.say(f"speed-up per parameter over the full model: {speed_up:,.0f}x")
    means = dict(zip(labels, to_host(result.outputs[:CHECKED, 0, :]), strict=True))
    report.panel("Mean of $u$, by $\\mu$", "$t$", TIMES, means, "linear")
    report.draw(lambda ax: plot.trials(fitted, ax=ax).set_title("The models that were tried"))
