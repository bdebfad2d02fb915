"""The paper's Example 1: a damped oscillation, interpolated at the points of three selectors."""

from __future__ import annotations

import numpy as np

from .. import deim, pod
from .._backend.arrays import to_host
from .._backend.types import HostArray
from .report import Report, number, relative_errors


def oscillations(count: int) -> HostArray:
    phase = np.linspace(1, 6, 10_000)[:, None] * np.linspace(0, np.pi, count)
    return 10 * np.exp(-phase) * (np.cos(4 * phase) + np.sin(4 * phase))


def run(report: Report) -> None:
    snapshots, unseen = report.array(oscillations(40)), report.array(oscillations(200))
    basis = report.stage("POD of 10,000 x 40, rank 34", lambda: pod(snapshots, rank=34))
    interpolants = {
        "DEIM": deim(basis, selector="deim"),
        "Q-DEIM": deim(basis, selector="qdeim"),
        "sRRQR": deim(basis),
        "sRRQR, eta = 1": deim(basis, eta=1.0),
    }
    errors = {
        name: relative_errors(unseen, i.project(unseen), None) for name, i in interpolants.items()
    }
    pivots = set(to_host(interpolants["Q-DEIM"].indices))
    rows = {
        name: [
            number(i.error_constant()),
            errors[name].max(),
            len(set(to_host(i.indices)) - pivots),
        ]
        for name, i in interpolants.items()
    }
    report.table("selector", ["error constant", "largest error", "points unlike Q-DEIM's"], rows)
    # At μ = 0 and π the test functions are snapshots, and their errors say nothing.
    mu, inner = np.linspace(0, np.pi, 200)[1:-1], {name: e[1:-1] for name, e in errors.items()}
    report.panel("Relative error", r"$\mu$", mu, inner)
    ratios = {f"{name} / sRRQR": inner[name] / inner["sRRQR"] for name in ("DEIM", "Q-DEIM")}
    report.panel("Ratio of errors", r"$\mu$", mu, ratios)
