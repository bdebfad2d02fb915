"""Section 1.4 of the paper: a small field is lost beside a large one, unless the weight sees it."""

from __future__ import annotations

import numpy as np

from .. import balance_fields, deim, field_errors, pod
from .._backend.arrays import to_host
from .._backend.types import HostArray
from .report import Report

FIELDS = {"pressure": 500, "species": 500}


def stacked(mu: HostArray) -> HostArray:
    x = np.linspace(0, 1, 500)[:, None]
    pressure = 1e6 * (1 + 0.3 / (1 + 20 * (x - mu[0]) ** 2))
    return np.vstack([pressure, 1e-2 * np.exp(-10 * (x - mu[1]) ** 2)])


def run(report: Report) -> None:
    rng = np.random.default_rng(0)
    snapshots, unseen = (report.array(stacked(rng.uniform(size=(2, n)))) for n in (300, 50))
    ranks = range(4, 25, 4)
    errors = {}
    for name, weight in (("unweighted", None), ("balanced", balance_fields(snapshots, FIELDS))):
        basis = pod(snapshots, weight, rank=ranks[-1])
        each = [
            field_errors(unseen, deim(basis.truncate(r)).project(unseen), FIELDS) for r in ranks
        ]
        errors[name] = {field: [to_host(e[field]).max() for e in each] for field in FIELDS}
    rows = {name: [curve[-1] for curve in curves.values()] for name, curves in errors.items()}
    report.table("largest error, rank 24", list(FIELDS), rows)
    for field in FIELDS:
        report.panel(
            f"Largest error of the {field}", "rank", ranks, {n: e[field] for n, e in errors.items()}
        )
