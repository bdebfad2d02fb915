"""What the commands share: reading with the user's options, and printing."""

from __future__ import annotations

import argparse
import json
import math
from typing import Any

import numpy as np
import scipy.sparse

from .._backend.arrays import describe_backend
from .._backend.libraries.standard import optional_import
from .._checks import as_number, warn
from .._files import reader
from .._files.layout import Layout
from .._files.names import in_natural_order, pattern_of
from .._files.variables import TextOptions, require_within
from .._progress import announce


def max_bytes(arguments: argparse.Namespace) -> int:
    return int(as_number(arguments.max_gib, "--max-gib", 0) * 2**30)


def read(
    sources: Any, arguments: argparse.Namespace, expected: Layout, lazy: bool = False
) -> tuple[Any, Layout]:
    """Snapshots, or samples of them."""
    is_series = len(set(map(pattern_of, sources))) == 1 and len(set(sources)) == len(sources)
    if is_series and sources == sorted(sources) != in_natural_order(sources):
        warn("the files are in the shell's order, with 10 before 2; quote the pattern to mend that")
    options = _options(arguments, expected)._replace(lazy=lazy, transpose=arguments.transpose)
    text = options.text._replace(columns=arguments.columns)
    return reader.read(sources, options._replace(time_axis=arguments.time_axis, text=text))


def read_weight(source: str, arguments: argparse.Namespace, expected: Layout) -> Any:
    return reader.read(source, _options(arguments, expected))[0]


def _options(arguments: argparse.Namespace, expected: Layout) -> reader.Options:
    announce("reading")
    text = TextOptions(
        "\t" if arguments.delimiter == r"\t" else arguments.delimiter,
        arguments.decimal,
        arguments.skip_rows,
        arguments.index_column,
        triplets=arguments.triplets,
    )
    return reader.Options(max_bytes=max_bytes(arguments), text=text, expected=expected)


def loaded(matrix: Any, arguments: argparse.Namespace) -> Any:
    """A dense array in memory, within the user's limit."""
    nbytes = math.prod(matrix.shape) * matrix.dtype.itemsize
    require_within(nbytes, max_bytes(arguments), f"the matrix of shape {matrix.shape}")
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix[:, :].view(np.ndarray)


def transpose_hint(arguments: argparse.Namespace, transpose_fits: bool, otherwise: str) -> str:
    change = "drop" if arguments.transpose else "add"
    return f"only the transpose fits, so {change} --transpose" if transpose_fits else otherwise


def start_backend(backend: str) -> None:
    """Check that a backend works. The command owns its process, so it turns on JAX's 64 bits."""
    describe_backend(backend)
    if backend == "jax":
        optional_import("jax", "jax").config.update("jax_enable_x64", True)


def show(facts: dict[str, Any], as_json: bool) -> None:
    announce("")
    if as_json:
        print(json.dumps(facts, allow_nan=False))
        return
    for key, value in facts.items():
        if value is not None and not (key == "support" and value == facts.get("indices")):
            label = key.replace("_", " ") + " (from 0)" * (key in ("indices", "support"))
            print(f"{label:<22}{_brief(key, value)}")


def _brief(key: str, value: Any) -> str:
    if key == "shape":
        return f"{value[0]} rows (space) x {value[1]} columns"
    if key == "singular_values":
        return f"{value[0]:.6g} down to {value[-1]:.6g}"
    if key == "coordinates":
        value = [f"({', '.join(f'{x:.6g}' for x in place)})" for place in value]
    if isinstance(value, list):
        return " ".join(map(str, value[:200])) + " ... (all with --json)" * (len(value) > 200)
    return f"{value:.4g}" if isinstance(value, float) else str(value)
