"""The list of examples. Each is a module with `run(report)`, imported when it is asked for."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import NamedTuple

from .report import Report


class Example(NamedTuple):
    summary: str
    needs_jax: bool = False


EXAMPLES = {
    "sweep": Example("a stiff 2-D PDE, from snapshots to 4,096 reduced solves"),
    "example1": Example("the paper's Example 1: DEIM, Q-DEIM and strong RRQR"),
    "example2": Example("the paper's Example 2: a nonlinear RC ladder"),
    "example3": Example("the paper's Example 3: corner peaks in three inner products"),
    "example4": Example("the paper's Example 4: the three W-DEIM variants"),
    "example5": Example("the paper's Example 5: convection–diffusion with a moving source"),
    "scaling": Example("a species near 1e-2 stacked with a pressure near 1e6"),
    "conduction": Example("nonlinear heat conduction by scikit-fem, sampled in four ways"),
    "shock": Example("a shock in Burgers' equation, by DEIM and by least squares"),
    "training": Example("recover parameters and learn a closure with Optax", needs_jax=True),
    "automatic": Example("automatic hyper-reduction of four JAX right-hand sides", needs_jax=True),
}


def run_example(name: str, backend: str, figures: str | Path | None = None) -> Report:
    report = Report(backend, None if figures is None else Path(figures) / f"{name}.png")
    report.say(f"{EXAMPLES[name].summary[0].upper()}{EXAMPLES[name].summary[1:]} ({backend})")
    importlib.import_module(f"{__package__}.{name}").run(report)
    report.write_figure()
    return report
