"""The paper's Example 2: a ladder of 1,000 nonlinear resistors, reduced in its own D-norm."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import scipy.integrate

from .. import Model, Stencil, Weight, deim, pod, reduce
from .._backend.arrays import to_host
from .._backend.types import HostArray
from .._system.functions import Input
from .report import Report, relative_errors

SIZE = 1000
NODES = np.arange(SIZE)
CAPACITANCE = np.where((NODES >= 250) & (NODES < 750), 1.0, 0.5)


def currents(x: HostArray, mu: HostArray, first: HostArray, has_next: HostArray) -> HostArray:
    """x holds the voltages to the left, at the node, and to the right."""

    def g(drop: HostArray) -> HostArray:
        return np.expm1(40 * drop) + drop

    return np.where(first > 0, -g(x[1]), g(x[0] - x[1])) - has_next * g(x[1] - x[2])


def integrate(rhs: Any, size: int, times: HostArray, **options: Any) -> HostArray:
    span, start = (times[0], times[-1]), np.zeros(size)
    return scipy.integrate.solve_ivp(
        rhs, span, start, "LSODA", times, rtol=1e-11, atol=1e-15, **options
    ).y


def ladder(current: Input) -> Model:
    neighbors = np.stack([NODES - 1, NODES, np.where(NODES + 1 < SIZE, NODES + 1, -1)], axis=1)
    return Model(
        nonlinear=Stencil(currents, neighbors, coefficients=[NODES == 0, NODES + 1 < SIZE]),
        source=(current, NODES == 0),
        mass=CAPACITANCE,
    )


def run(report: Report) -> None:
    model = ladder(lambda t, mu: np.exp(-t))
    times, weight = np.linspace(0, 7, 2000), Weight(CAPACITANCE)
    exact = report.stage(
        "full model, 2,000 snapshots (LSODA)",
        lambda: integrate(
            lambda t, x: model.rhs(t, x) / CAPACITANCE, SIZE, times, lband=1, uband=1
        ),
    )
    snapshots = [report.array(x) for x in (exact, model.nonlinear_snapshots(exact))]
    states, terms = report.stage(
        "two PODs, rank 40", lambda: [pod(x, weight, rank=40) for x in snapshots]
    )
    errors = {}
    for rank in (5, 10, 20, 30, 40):
        basis = states.truncate(rank)
        # SciPy's adaptive integrator runs on the host, whichever backend made the bases.
        rom = reduce(model, basis, deim(terms.truncate(rank), selector="qdeim")).to("numpy")
        solve = functools.partial(integrate, rom.rhs, rank, times)
        reduced = report.stage(f"reduced model, k = {rank}", solve)
        approximate = to_host(basis.expand(reduced))
        errors[f"k = {rank}"] = relative_errors(exact[:, 1:], approximate[:, 1:], weight)
    report.table(
        "modes and points", ["largest D-norm error"], {k: [e.max()] for k, e in errors.items()}
    )
    report.panel("Relative error in the D-norm", "$t$", times[1:], errors)
    report.panel(
        "$x_1(t)$", "$t$", times, {"full": exact[0], "reduced, k = 40": approximate[0]}, "linear"
    )
