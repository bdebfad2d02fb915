"""The paper's Example 3: a peak that moves among the corners, in three inner products."""

from __future__ import annotations

import math
from typing import Any

from .. import Basis, Weight, deim, pod
from .._backend.arrays import to_host
from .._backend.types import Array
from .._interpolation.interpolant import Variant
from .report import Report, number, relative_errors
from .square import Square, corner_peaks

RANKS = range(5, 41, 5)


def curves(basis: Basis, unseen: Array, variant: Variant) -> dict[str, list[float]]:
    """The largest error, the error constant and its bound, for each of the ranks."""
    found: dict[str, list[float]] = {"largest error": [], "error constant": [], "bound": []}
    for rank in RANKS:
        interp = deim(basis.truncate(rank), variant=variant)
        found["largest error"].append(
            relative_errors(unseen, interp.project(unseen), basis.weight).max()
        )
        found["error constant"].append(number(interp.error_constant()))
        found["bound"].append(number(interp.error_bound()))
    return found


def compare_selectors(
    report: Report, bases: dict[str, Basis], snapshots: Array, unseen: Array
) -> None:
    """The error on all unseen fields over that of the best approximation, and the constant."""
    rows = {}
    for name, basis in bases.items():
        for leading in map(basis.truncate, (10, 20, 39)):
            fitted = deim(leading, selector="fitted", snapshots=snapshots)
            found = deim(leading, selector="deim"), deim(leading), fitted
            splits = (interp.split_error(unseen) for interp in found)
            excess = [math.hypot(*to_host(s.total)) / math.hypot(*to_host(s.best)) for s in splits]
            constants = [number(interp.error_constant()) for interp in found[1:]]
            rows[f"{name}, rank {leading.rank}"] = excess + constants
    columns = ["deim", "srrqr", "fitted", "srrqr's constant", "fitted constant"]
    report.table("error over the best", columns, rows)


def run(report: Report) -> None:
    square = Square(100)
    snapshots, unseen = report.array(corner_peaks(100, 25)), report.array(corner_peaks(100, 11))
    weight = Weight(square.weight("H1"))
    report.say("10,000 unknowns, 625 snapshots, H1 weight, rank 40:")
    basis = report.stage("weighted POD", lambda: pod(snapshots, weight, rank=40))
    interp = report.stage("strong-RRQR points and projector", lambda: deim(basis))
    rebuilt = report.stage("121 test fields from 40 entries each", lambda: interp.project(unseen))
    constant = report.stage("exact error constant", interp.error_constant)
    error = relative_errors(unseen, rebuilt, weight).max()
    report.say(f"  largest relative error {error:.2e}, error constant {number(constant):.2f}")

    bases = {name: pod(snapshots, square.weight(name), rank=40) for name in ("I", "L2")} | {
        "H1": basis
    }
    results = {name: curves(each, unseen, "generalized") for name, each in bases.items()}
    rows: dict[str, Any] = {
        name: [
            number(each.singular_values[-1] / each.singular_values[0]),
            relative_errors(unseen, each.project(unseen), each.weight).max(),
            results[name]["largest error"][-1],
            results[name]["error constant"][-1],
        ]
        for name, each in bases.items()
    }
    report.table(
        "generalized, rank 40", ["s40/s1", "best error", "largest error", "error constant"], rows
    )
    compare_selectors(report, {name: bases[name] for name in ("L2", "H1")}, snapshots, unseen)
    for key in ("largest error", "error constant"):
        report.panel(key.capitalize(), "rank", RANKS, {name: r[key] for name, r in results.items()})
