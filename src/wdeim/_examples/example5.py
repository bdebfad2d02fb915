"""The paper's Example 5: steady convection–diffusion with a Gaussian source that moves.

With Neumann conditions all round, the problem is singular. A Lagrange multiplier imposes a zero
mean here. Every mode then has zero mean too, so the multiplier drops out of the reduced model.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

from .. import Model, Source, Weight, deim, pod, reduce
from .._backend.arrays import namespace
from .._backend.types import HostArray
from .report import Report, relative_errors
from .square import Square

LOW, HIGH = [0, 0.2, 0.15], [2 * np.pi, 0.8, 0.35]


def load(t: float, mu: HostArray, x: HostArray, y: HostArray, area: HostArray) -> HostArray:
    return area * namespace(x).exp(-((x - mu[1]) ** 2 + (y - mu[2]) ** 2) / 0.25**2)


def solve_full(square: Square, area: HostArray, params: HostArray) -> HostArray:
    solutions = []
    for mu in params:
        wind = np.cos(mu[0]) * square.convection[0] + np.sin(mu[0]) * square.convection[1]
        system = scipy.sparse.block_array(
            [[square.stiffness + wind, area[:, None]], [area[None], None]]
        )
        right_side = np.append(load(0, mu, square.x, square.y, area), 0)
        solutions.append(
            scipy.sparse.linalg.spsolve(system.tocsc(), right_side, "MMD_AT_PLUS_A")[:-1]
        )
    return np.stack(solutions, axis=1)


def model_of(square: Square, area: HostArray) -> Model:
    return Model(
        linear=[
            -square.stiffness,
            (lambda mu: -namespace(mu).cos(mu[0]), square.convection[0]),
            (lambda mu: -namespace(mu).sin(mu[0]), square.convection[1]),
        ],
        source=Source(load, coefficients=[square.x, square.y, area]),
        mass=square.mass,
    )


def run(report: Report) -> None:
    square = Square(33)
    area = square.mass.sum(axis=1)
    model = model_of(square, area)
    train = scipy.stats.qmc.scale(scipy.stats.qmc.LatinHypercube(3, rng=0).random(1000), LOW, HIGH)
    test = np.random.default_rng(1).uniform(LOW, HIGH, (10, 3))
    solutions = report.array(
        report.stage("1,000 full solves", lambda: solve_full(square, area, train))
    )
    exact = report.array(solve_full(square, area, test))
    loads, test_loads = (report.array(model.source_snapshots(params)) for params in (train, test))
    h1 = Weight(square.weight("H1"))
    # The load is area·s, so these weights measure the source s itself.
    load_h1 = Weight(square.weight("H1") / area / area[:, None])
    ranks, source_errors = range(4, 29, 4), {}
    solution_errors: dict[str, list[float]] = {}
    for name, weight, load_weight in (("POD-DEIM", None, area**-2.0), ("WPOD-WDEIM", h1, load_h1)):
        states, sources = pod(solutions, weight, rank=28), pod(loads, load_weight, rank=28)
        interpolants = {rank: deim(sources.truncate(rank), selector="qdeim") for rank in ranks}
        source_errors[name] = [
            relative_errors(test_loads, interp.project(test_loads), load_h1).mean()
            for interp in interpolants.values()
        ]
        solution_errors[name] = errors = []
        for basis in map(states.truncate, ranks):
            run = reduce(model, basis, source_interpolant=interpolants[24]).solve_steady(test)
            errors.append(relative_errors(exact, basis.expand(run.states.T), h1).mean())
    rows = {name: [source_errors[name][-2], solution_errors[name][-1]] for name in source_errors}
    report.table("mean H1 error", ["source, 24 points", "solution, 28 modes"], rows)
    report.panel("Mean $H^1$ error of the source", "points", ranks, source_errors)
    report.panel("Mean $H^1$ error of the solution, 24 points", "modes", ranks, solution_errors)
