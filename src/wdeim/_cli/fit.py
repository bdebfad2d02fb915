"""`wdeim fit`."""

from __future__ import annotations

import argparse
import math
from typing import Any

import numpy as np

from .. import plot
from .._atomic import replacing
from .._backend.arrays import convert, small
from .._backend.libraries.standard import optional_import
from .._backend.linalg import abs2
from .._backend.rows import find_rows, take_rows
from .._backend.types import Array
from .._checks import as_array
from .._files.archive import save
from .._interpolation.deim import deim
from .._interpolation.interpolant import Interpolant
from .._pod.pod import pod
from .._progress import announce
from .._weights.weight import Weight, form_of
from .describe import describe
from .inputs import guard_outputs, loaded, max_bytes, read, show, start_backend, transpose_hint

# Files larger than this are read in blocks, where their format, the weight and the backend allow.
_LARGE = 2**27


def fit(arguments: argparse.Namespace) -> None:
    guard_outputs([arguments.output, arguments.plot], [*arguments.snapshots, arguments.weight])
    start_backend(arguments.backend)
    if arguments.plot and not arguments.plot.lower().endswith(".png"):
        raise ValueError(f"--plot writes a PNG picture; end {arguments.plot} in .png")
    figures = optional_import("matplotlib.figure", "plots") if arguments.plot else None
    data = read(arguments.snapshots, arguments, transpose=arguments.transpose, lazy=True)
    weight = Weight(read(arguments.weight, arguments)) if arguments.weight else None
    if weight is not None and weight.shape[0] != data.shape[0]:
        hint = transpose_hint(arguments, weight.shape[0] == data.shape[1], "check both files")
        raise ValueError(
            f"the weight has size {weight.shape[0]}, but the snapshots have {data.shape[0]} rows "
            f"and {data.shape[1]} columns; {hint}"
        )
    large = math.prod(data.shape) * data.dtype.itemsize > min(_LARGE, max_bytes(arguments))
    by_blocks = arguments.backend == "numpy" and form_of(weight, data.shape[0]).works_by_blocks
    rows = find_rows(data)
    if not (large and by_blocks and rows and not rows.passes_are_cheap):
        data = convert(as_array(loaded(data, arguments), "snapshots"), arguments.backend)
    criteria = {name: getattr(arguments, name) for name in ("rank", "rtol", "energy", "center")}
    basis = pod(data, weight, **criteria)
    interpolant = deim(
        basis,
        variant=arguments.variant,
        selector=arguments.selector,
        snapshots=data if arguments.selector == "fitted" else None,
        points=arguments.points,
    )
    announce("measuring errors")
    facts = describe(interpolant)
    del facts["rows"]
    best = facts["projection_error"]
    errors = {
        "projection_error": best,
        "interpolation_error": _interpolation_error(interpolant, data, best),
    }
    facts = {"shape": list(data.shape), "rank": basis.rank} | errors | facts
    save(arguments.output, interpolant)
    if figures is not None:
        _draw(figures.Figure(figsize=(9, 3.6), layout="constrained"), interpolant, arguments.plot)
    show(facts, arguments.json)


def _interpolation_error(interpolant: Interpolant, data: Array, projection_error: float) -> float:
    """‖F − DF‖/‖F‖ in the Frobenius W-norm, from its two orthogonal parts."""
    basis = interpolant.basis
    values = small(basis.singular_values)
    best = basis.coefficients(data)
    found = interpolant.coefficients(take_rows(data, interpolant.support))
    excess = abs2(small(found - best) / values[0]).sum()
    total = ((values / values[0]) ** 2).sum() / (1 - projection_error**2)
    return math.hypot(projection_error, math.sqrt(excess / total))


def _draw(figure: Any, interpolant: Interpolant, path: str) -> None:
    left, right = figure.subplots(1, 2)
    plot.singular_values(interpolant.basis, ax=left)
    plot.points(interpolant, np.arange(interpolant.basis.modes.shape[0]), ax=right).set_xlabel(
        "row"
    )
    with replacing(path) as stream:
        figure.savefig(stream, format="png", dpi=120)
