"""`wdeim fit`."""

from __future__ import annotations

import argparse
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .. import plot
from .._atomic import replacing
from .._backend.arrays import convert, small, to_host
from .._backend.libraries.standard import optional_import
from .._backend.linalg import abs2
from .._backend.rows import find_rows, take_rows
from .._backend.types import Array, HostArray
from .._checks import as_array
from .._files.archive import write
from .._files.layout import Layout
from .._files.meshes import weight_of
from .._files.stored import MaskedNaN
from .._interpolation.deim import deim
from .._interpolation.interpolant import Interpolant
from .._pod.pod import pod
from .._progress import announce
from .._weights.weight import Weight, form_of
from .describe import describe
from .inputs import loaded, max_bytes, read, read_weight, show, start_backend, transpose_hint
from .outputs import guard_outputs

# Files larger than this are read in blocks, where their format, the weight and the backend allow.
_LARGE = 2**27


def fit(arguments: argparse.Namespace) -> None:
    # A file of that name wins.
    of_mesh = arguments.weight == "mesh" and not os.path.isfile("mesh")
    guard_outputs(
        [(arguments.output, "model"), (arguments.plot, "picture")],
        [*arguments.snapshots, None if of_mesh else arguments.weight],
        arguments.force,
    )
    start_backend(arguments.backend)
    if arguments.plot and not arguments.plot.lower().endswith(".png"):
        raise ValueError(f"--plot writes a PNG picture; end {arguments.plot} in .png")
    figures = optional_import("matplotlib.figure", "plots") if arguments.plot else None
    data, layout = read(arguments.snapshots, arguments, Layout(), lazy=True)
    data = loaded(data, arguments) if scipy.sparse.issparse(data) else data
    # Looking costs a pass over a file, so it waits for a reason. `pod` checks the other snapshots.
    missing = functools.cache(lambda: np.isnan(to_host(data[:, :1])[:, 0]))
    weight = _weight(arguments, data.shape, layout, of_mesh, missing)
    large = math.prod(data.shape) * data.dtype.itemsize > min(_LARGE, max_bytes(arguments))
    by_blocks = arguments.backend == "numpy" and form_of(weight, data.shape[0]).works_by_blocks
    rows = find_rows(data)
    stays = large and by_blocks and rows and not rows.passes_are_cheap
    if not stays:
        data = convert(as_array(loaded(data, arguments), "snapshots"), arguments.backend)
    criteria = {name: getattr(arguments, name) for name in ("rank", "rtol", "energy", "center")}
    try:
        basis = pod(data, weight, **criteria)
    except ValueError:
        if arguments.backend != "numpy" or not missing().any():
            raise
        data = MaskedNaN([data]) if stays else np.ma.masked_invalid(data, copy=False)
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
    places = layout.row_coordinates(data.shape[0])
    for key, value in {
        "missing_cells": basis.absent is not None and int(to_host(basis.absent).sum()),
        "grid": layout.time_axis is not None and list(layout.grid),
        "coordinates": places is not None and places[to_host(interpolant.indices)].tolist(),
    }.items():
        facts |= {key: value} if value else {}
    write(arguments.output, interpolant, layout)
    if figures is not None:
        figure = figures.Figure(figsize=(9, 3.6), layout="constrained")
        _draw(figure, interpolant, places, arguments.plot)
    show(facts, arguments.json)


def _weight(
    arguments: argparse.Namespace,
    shape: tuple[int, ...],
    layout: Layout,
    of_mesh: bool,
    missing: Callable[[], HostArray],
) -> Weight | None:
    if of_mesh and layout.mesh is None:
        raise ValueError(
            "--weight mesh needs snapshots on an unstructured mesh without polyhedra, from VTU, "
            "PVD or XDMF; otherwise name a file, such as the V of OpenFOAM's writeCellVolumes"
        )
    values: Any = None
    if arguments.weight:
        values = (
            weight_of(layout.mesh)
            if of_mesh and layout.mesh
            else read_weight(arguments.weight, arguments, layout)
        )
        values = values.ravel() if isinstance(values, np.ndarray) and 1 in values.shape else values
        # The components of a vector field follow each other, and share the weight of their place.
        components = layout.grid[-1] if len(layout.grid) == 2 and layout.time_axis is None else 1
        components = shape[0] // len(layout.mesh.places()) if layout.mesh else components
        if components > 1 and values.shape[0] * components == shape[0]:
            values = (
                np.repeat(values, components)
                if values.ndim == 1
                else scipy.sparse.kron(values, np.eye(components), "csr")
            )
        if values.shape == shape[:1] and np.isnan(values).any():
            values = np.where(missing(), 0, values)
    # Only NumPy has masks. Elsewhere a weight of zero leaves the cells out.
    is_elsewhere = arguments.backend != "numpy"
    values = np.ones(shape[0]) if values is None and is_elsewhere and missing().any() else values
    if is_elsewhere and missing().any() and values.shape[0] == shape[0]:
        kept = scipy.sparse.diags_array(1.0 * ~missing())
        values = kept @ values @ kept
    weight = None if values is None else Weight(values)
    if weight is not None and weight.shape[0] != shape[0]:
        hint = transpose_hint(arguments, weight.shape[0] == shape[1], "check both files")
        raise ValueError(
            f"the weight has size {weight.shape[0]}, but the snapshots have {shape[0]} rows and "
            f"{shape[1]} columns; {hint}"
        )
    return weight


def _interpolation_error(interpolant: Interpolant, data: Array, projection_error: float) -> float:
    """‖F − DF‖/‖F‖ in the Frobenius W-norm, from its two orthogonal parts."""
    basis = interpolant.basis
    values = small(basis.singular_values)
    best = basis.coefficients(data)
    found = interpolant.coefficients(take_rows(data, interpolant.support))
    excess = abs2(small(found - best) / values[0]).sum()
    total = ((values / values[0]) ** 2).sum() / (1 - projection_error**2)
    return math.hypot(projection_error, math.sqrt(excess / total))


def _draw(figure: Any, interpolant: Interpolant, places: HostArray | None, path: str) -> None:
    plot.singular_values(interpolant.basis, ax=figure.add_subplot(121))
    if places is None or not np.ptp(places, axis=0).any():
        rows = np.arange(interpolant.basis.modes.shape[0])
        plot.points(interpolant, rows, ax=figure.add_subplot(122)).set_xlabel("row")
    else:
        # A flat mesh often has three coordinates.
        places = places[:, np.ptp(places, axis=0) > 0]
        projection = "3d" if places.shape[1] == 3 else None
        plot.points(interpolant, places, ax=figure.add_subplot(122, projection=projection))
    with replacing(path) as stream:
        figure.savefig(stream, format="png", dpi=120)
