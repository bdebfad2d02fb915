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
from .._files.archive import load, read_header
from .._files.reader import blamed_on
from .._files.schema import nodes_of
from .._files.variables import zipped_variable
from .._interpolation.interpolant import Interpolant, functionals_of
from .._pod.basis import Basis
from .._version import __version__
from .describe import describe
from .inputs import guard_outputs, loaded, read, show, start_backend, transpose_hint

_DELIMITERS = {".csv": ",", ".txt": " "}


def apply(arguments: argparse.Namespace) -> None:
    guard_outputs([arguments.output], [arguments.model, *arguments.samples])
    ending = Path(arguments.output).suffix.lower()
    if ending not in (".npy", ".mat", *_DELIMITERS):
        raise ValueError(
            f"cannot tell a format from {arguments.output}; end it in .npy, .mat, .csv or .txt"
        )
    interpolant = _load(arguments.model, Interpolant)
    samples = loaded(read(arguments.samples, arguments, transpose=arguments.transpose), arguments)
    needed, size = interpolant.support.size, interpolant.basis.modes.shape[0]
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
    with replacing(arguments.output) as stream:
        if ending == ".npy":
            np.save(stream, fields)
        elif ending == ".mat":
            scipy.io.savemat(stream, {"fields": fields})
        else:
            entry = "%.17g%+.17gj" if np.iscomplexobj(fields) else "%.17g"
            np.savetxt(stream, fields, fmt=_DELIMITERS[ending].join([entry] * fields.shape[1]))
    show({"written": arguments.output, "shape": fields.shape}, as_json=False)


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
        facts["written_by"] = header["written_by"]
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
    guard_outputs([arguments.output], [arguments.model])
    obj = _load(arguments.model, Basis, Interpolant)
    basis = getattr(obj, "basis", obj)
    mean = np.zeros(basis.modes.shape[0]) if basis.mean is None else basis.mean
    mean = mean if basis.absent is None else np.where(basis.absent, np.nan, mean)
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
