"""The paper's Example 4: the three variants on the data of Example 3."""

from __future__ import annotations

from .. import pod
from .example3 import RANKS, curves
from .report import Report
from .square import Square, corner_peaks


def run(report: Report) -> None:
    square = Square(100)
    snapshots, unseen = report.array(corner_peaks(100, 25)), report.array(corner_peaks(100, 11))
    for name in ("L2", "H1"):
        basis = pod(snapshots, square.weight(name), rank=40)
        results = {v: curves(basis, unseen, v) for v in ("generalized", "pointwise", "scaled")}
        rows = {
            variant: [curve[-1] for curve in found.values()] for variant, found in results.items()
        }
        report.table(f"{name}, rank 40", list(results["scaled"]), rows)
        errors = {variant: found["largest error"] for variant, found in results.items()}
        bounds = {f"{variant}, bound": found["bound"] for variant, found in results.items()}
        report.panel(f"Largest error, {name}", "rank", RANKS, errors)
        exact = {"scaled, exact": results["scaled"]["error constant"]}
        report.panel(f"Error constants, {name}", "rank", RANKS, bounds | exact)
