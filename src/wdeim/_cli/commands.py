"""The smaller commands: `apply`, `info`, `export` and `example`."""

from __future__ import annotations

import argparse
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .._atomic import replacing
from .._backend.arrays import describe_backend
from .._backend.libraries import BACKENDS
from .._examples.catalog import EXAMPLES, run_example
from .._files.archive import load, load_layout, read_header
from .._files.layout import Layout, Mesh
from .._files.meshes import numbered, write_fields, write_series
from .._files.reader import blamed_on
from .._files.schema import nodes_of
from .._files.variables import zipped_variable
from .._interpolation.interpolant import Interpolant, functionals_of
from .._pod.basis import Basis
from .._version import __version__
from .describe import describe
from .inputs import loaded, read, show, start_backend, transpose_hint
from .outputs import MESH_ENDINGS, Kind, guard_outputs

_DELIMITERS = {".csv": ",", ".txt": " "}


def apply(arguments: argparse.Namespace) -> None:
    ending = Path(arguments.output).suffix.lower()
    if ending not in (".npy", ".mat", *_DELIMITERS, *MESH_ENDINGS):
        raise ValueError(
            f"cannot tell a format from {arguments.output}; end it in .npy, .mat, .csv, .txt, .vtu "
            "or .xdmf"
        )
    kind: Kind = "mesh" if ending in MESH_ENDINGS else "MAT file" if ending == ".mat" else "array"
    guard_outputs(
        [(arguments.output, kind)], [arguments.model, *arguments.samples], arguments.force
    )
    interpolant, layout = _load(arguments.model, Interpolant), load_layout(arguments.model)
    mesh = _mesh(layout, arguments.model) if kind == "mesh" else None
    samples, own_layout = read(arguments.samples, arguments, layout)
    samples = loaded(samples, arguments)
    needed, size = interpolant.support.size, interpolant.basis.modes.shape[0]
    is_one_grid = samples.shape[1] == 1 and own_layout.time_axis == len(layout.grid) == 2
    if is_one_grid and layout.grid[0] == needed and arguments.time_axis is None:
        raise ValueError(
            f"an array of shape {layout.grid} can be one whole grid, or the samples of "
            "several fields; pass --time-axis none or --time-axis 1"
        )
    if samples.shape[0] not in (needed, size):
        hint = transpose_hint(arguments, samples.shape[1] in (needed, size), "see 'wdeim info'")
        raise ValueError(
            f"the samples have {samples.shape[0]} rows, but the model takes {needed} (or whole "
            f"fields of {size}); {hint}"
        )
    fields = (
        interpolant.reconstruct(samples)
        if samples.shape[0] == needed
        else interpolant.project(samples)
    )
    if mesh is not None:
        write_series(arguments.output, mesh, fields, own_layout.times)
    else:
        with replacing(arguments.output) as stream:
            if ending == ".npy":
                np.save(stream, layout.shaped(fields))
            elif ending == ".mat":
                scipy.io.savemat(stream, {"fields": layout.shaped(fields)})
            else:
                entry = "%.17g%+.17gj" if np.iscomplexobj(fields) else "%.17g"
                np.savetxt(stream, fields, fmt=_DELIMITERS[ending].join([entry] * fields.shape[1]))
    show({"written": arguments.output, "shape": fields.shape}, as_json=False)


def _mesh(layout: Layout, model: str) -> Mesh:
    if layout.mesh is None:
        raise ValueError(f"{model} has no mesh; fit it to VTU, PVD or XDMF files, or write .mat")
    return layout.mesh


def info(arguments: argparse.Namespace) -> None:
    facts: dict[str, Any]
    if arguments.file is None:
        facts = {"wdeim": __version__}
        for backend in BACKENDS:
            try:
                facts[backend] = describe_backend(backend)
            except (ImportError, RuntimeError) as error:
                facts[backend] = f"not available: {error}"
    else:
        header = read_header(arguments.file)
        facts = {"type": header["object"]["type"], "format_version": header["version"]}
        facts["written_by"] = header.get("written_by")
        names = list(dict.fromkeys(x["name"] for x in nodes_of(header["object"], "callable")))
        if names:
            facts["needs_callables"] = names
            facts |= _outline(arguments.file, header)
        else:
            facts |= describe(load(arguments.file))
    show(facts, arguments.json)


def _outline(path: str, header: dict[str, Any]) -> dict[str, Any]:
    """The shapes of the arrays of an object that cannot be loaded without its functions."""
    with blamed_on(path), zipfile.ZipFile(path) as archive:
        names = [node["name"] for node in nodes_of(header["object"], "array")]
        shapes = {name: zipped_variable(archive, f"{name}.npy")[0].shape for name in names}
    return {"arrays": [f"{name}{list(shape)}".replace(" ", "") for name, shape in shapes.items()]}


def export(arguments: argparse.Namespace) -> None:
    kind: Kind = "mesh" if arguments.output.lower().endswith(MESH_ENDINGS) else "MAT file"
    guard_outputs([(arguments.output, kind)], [arguments.model], arguments.force)
    obj = _load(arguments.model, Basis, Interpolant)
    basis = getattr(obj, "basis", obj)
    mean = np.zeros(basis.modes.shape[0]) if basis.mean is None else basis.mean
    mean = mean if basis.absent is None else np.where(basis.absent, np.nan, mean)
    if kind == "mesh":
        fields = numbered("mode", basis.modes) | {"offset": mean}
        if isinstance(obj, Interpolant):
            fields["points"] = np.zeros(len(mean))
            fields["points"][obj.indices] = np.arange(1, obj.indices.size + 1)
        write_fields(arguments.output, _mesh(load_layout(arguments.model), arguments.model), fields)
        return show({"written": arguments.output, "fields": list(fields)}, as_json=False)
    arrays = {"modes": basis.modes, "offset": mean, "singular_values": basis.singular_values}
    if isinstance(obj, Interpolant):
        arrays |= {
            "indices": obj.indices + 1.0,
            "support": obj.support + 1.0,
            "solver": functionals_of(obj).values,
        }
    arrays = {name: array for name, array in arrays.items() if array is not None}
    if basis.modes.nbytes >= 2**31:
        raise ValueError(
            "the modes exceed the 2 GiB of a MATLAB v5 variable; unzip MODEL for .npy files"
        )
    with replacing(arguments.output) as stream:
        scipy.io.savemat(stream, arrays, oned_as="column")
    show({"written": arguments.output, "variables": list(arrays)}, as_json=False)


def example(arguments: argparse.Namespace) -> None:
    needs_jax = EXAMPLES[arguments.name].needs_jax
    backend = arguments.backend or ("jax" if needs_jax else "numpy")
    if needs_jax and backend != "jax":
        raise ValueError(f"the example {arguments.name!r} runs on JAX only; drop --backend")
    start_backend(backend)
    run_example(arguments.name, backend, arguments.figures)


def _load(path: str, *kinds: type) -> Any:
    found = read_header(path)["object"]["type"]
    if found not in [kind.__name__ for kind in kinds]:
        raise ValueError(
            f"{path} holds a {found}, which this command does not take; use a file from 'wdeim fit'"
        )
    return load(path)
