"""What the commands share: reading with the user's options, guarding outputs, and printing."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from .._atomic import require_writable
from .._backend.arrays import describe_backend
from .._backend.libraries.standard import optional_import
from .._checks import as_number
from .._files.reader import read_matrix, split_source
from .._files.variables import require_within
from .._progress import announce


def max_bytes(arguments: argparse.Namespace) -> int:
    return int(as_number(arguments.max_gib, "--max-gib", 0) * 2**30)


def read(sources: Any, arguments: argparse.Namespace, **options: Any) -> Any:
    announce("reading")
    return read_matrix(
        sources,
        max_bytes=max_bytes(arguments),
        delimiter="\t" if arguments.delimiter == r"\t" else arguments.delimiter,
        decimal=arguments.decimal,
        skip_rows=arguments.skip_rows,
        index_column=arguments.index_column,
        **options,
    )


def loaded(matrix: Any, arguments: argparse.Namespace) -> Any:
    """A dense array in memory, within the user's limit."""
    nbytes = math.prod(matrix.shape) * matrix.dtype.itemsize
    require_within(nbytes, max_bytes(arguments), f"the matrix of shape {matrix.shape}")
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix[:, :].view(np.ndarray)


def transpose_hint(arguments: argparse.Namespace, transpose_fits: bool, otherwise: str) -> str:
    change = "drop" if arguments.transpose else "add"
    return f"only the transpose fits, so {change} --transpose" if transpose_fits else otherwise


def guard_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Fail before the work is done, and never write over an input."""
    taken = [split_source(source)[0].resolve() for source in inputs if source]
    for output in filter(None, outputs):
        target = require_writable(output)
        if any(
            target == path or (target.exists() and path.exists() and target.samefile(path))
            for path in taken
        ):
            raise ValueError(
                f"{output} is an input or another output of this command; choose another name"
            )
        taken.append(target)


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
    if isinstance(value, list):
        return " ".join(map(str, value[:200])) + " ... (all with --json)" * (len(value) > 200)
    return f"{value:.4g}" if isinstance(value, float) else str(value)
