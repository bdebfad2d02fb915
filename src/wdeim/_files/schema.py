"""The format of saved objects: a JSON tree whose arrays are stored beside it. See docs/files.md."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._backend.arrays import is_array, to_host
from .._backend.records import assemble
from .._backend.sparse import SparseMatrix
from .._backend.types import Array, HostArray
from .._interpolation.estimator import Estimator
from .._interpolation.interpolant import Interpolant
from .._models.entries import Entry, MatrixInterpolant
from .._models.lifting import DirichletLifting
from .._pod.basis import Basis
from .._pod.incremental import IncrementalPOD
from .._reduction.quadrature import Quadrature
from .._rom.model import ReducedModel
from .._surrogate.domain import Box, ParameterForm
from .._surrogate.report import ValidationReport
from .._surrogate.runner import Runner
from .._surrogate.start import Polynomial, Projected
from .._surrogate.surrogate import Surrogate
from .._system.affine import AffineMap, AffineSum, MatrixSum
from .._system.functions import UserFunction
from .._system.inputs import Forcing, Signal
from .._system.kinds import (
    ProjectedQuadratic,
    SampledElements,
    SampledFunction,
    SampledSource,
    SampledStencil,
)
from .._system.record import Coordinates, ReducedSystem
from .._system.term import ReducedTerm
from .._weights import forms
from .._weights.operators import OperatorForm
from .._weights.weight import Weight
from .variables import checked_sparse

# Each type's class and fields. A field is saved under its name without the leading underscore.
# Released files use these names: a change here needs a new version and a migration.
TYPES: dict[str, tuple[type, str]] = {
    "Basis": (
        Basis,
        "modes weight mean singular_values right_vectors discarded_energy method "
        "absent _field_ranks",
    ),
    "Interpolant": (
        Interpolant,
        "basis indices support threshold_error _solver _selection_norm variant",
    ),
    "Estimator": (
        Estimator,
        "basis indices support _functionals _background _representers _update",
    ),
    "IncrementalPOD": (IncrementalPOD, "_weight _modes _values _lost _atol _rtol count _absent"),
    "ReducedModel": (ReducedModel, "_system"),
    "system": (
        ReducedSystem,
        "lift terms forcings readout signals mass coordinates operator closure closure_weights "
        "typical_size algebraic order least_squares flaws",
    ),
    "affine_sum": (AffineSum, "fixed affine thetas"),
    "affine_map": (AffineMap, "matrix boundary offset"),
    "nonlinear": (ReducedTerm, "gather sampled start stop"),
    "quadratic": (ProjectedQuadratic, "tensor theta"),
    "sum": (MatrixSum, "matrices thetas"),
    "signal": (Signal, "function count"),
    "coordinates": (Coordinates, "enter leave"),
    "Weight": (Weight, "_form"),
    "diagonal": (forms.DiagonalForm, "size values"),
    "dense": (forms.DenseForm, "size matrix"),
    "sparse": (forms.SparseForm, "size matrix"),
    "dense_factor": (forms.DenseFactorForm, "size matrix"),
    "sparse_factor": (forms.SparseFactorForm, "size matrix"),
    "operator": (OperatorForm, "size multiply given_diagonal"),
    "stencil": (SampledStencil, "function derivative width fill present coefficients"),
    "elements": (SampledElements, "function derivative width fill present coefficients"),
    "Quadrature": (Quadrature, "indices weights error size"),
    "MatrixInterpolant": (MatrixInterpolant, "_matrices _entries"),
    "Surrogate": (
        Surrogate,
        "states _runner _companion _box _pins _form _times _gain _floor _report",
    ),
    "runner": (Runner, "rom start velocity steady options"),
    "polynomial": (Polynomial, "weights box monomials"),
    "projected": (Projected, "forcing"),
    "box": (Box, "low high is_complex"),
    "pins": (DirichletLifting, "rows profiles signals"),
    "parameters": (ParameterForm, "size entries"),
    "report": (ValidationReport, "tol solves held_out errors split limit recipe trials"),
    "term": (SampledFunction, "function rows inputs"),
    "forcing": (Forcing, "lift source"),
    "source": (SampledSource, "function coefficients"),
}
_ENTRY = ("source", "position", "coefficients", "weights")
_NAMES = {cls: name for name, (cls, _) in TYPES.items()}
_CALLABLE_NAMES = {"multiply": "weight"}


def encode(value: Any, path: str, arrays: dict[str, HostArray]) -> Any:
    """The JSON form of a value. Its arrays go into `arrays`, under their path in the tree."""

    def below(key: Any, item: Any) -> Any:
        return encode(item, f"{path}/{key}".lstrip("/"), arrays)

    if is_array(value):
        arrays[path] = to_host(value)
        return {"type": "array", "name": path}
    if isinstance(value, float) and value == math.inf:
        return {"type": "inf"}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (tuple, list):
        return {"type": type(value).__name__, "items": [below(*item) for item in enumerate(value)]}
    if type(value) is dict and all(isinstance(key, str) for key in value):
        items = [below(*item) for item in enumerate(value.values())]
        return {"type": "dict", "keys": list(value), "items": items}
    if isinstance(value, SparseMatrix):
        parts = {key: below(key, getattr(value.host, key)) for key in ("data", "indices", "indptr")}
        return {"type": "csr", "shape": list(map(int, value.host.shape)), **parts}
    if type(value) in _NAMES:
        node = {"type": _NAMES[type(value)]}
        for attribute in TYPES[node["type"]][1].split():
            node[attribute.lstrip("_")] = below(attribute.lstrip("_"), getattr(value, attribute))
        return node
    if isinstance(value, Entry):
        return {"type": "entry", **{key: below(key, getattr(value, key)) for key in _ENTRY}}
    if callable(value) and "closure_weights" not in path:
        key = path.rpartition("/")[2]
        name = value.name if isinstance(value, UserFunction) else _CALLABLE_NAMES.get(key, key)
        return {"type": "callable", "name": name}
    raise TypeError(
        f"cannot save {path}, a {type(value).__name__}; closure weights must be arrays in nested "
        "lists, tuples and dicts with string keys, such as the result of jax.tree.leaves"
    )


def require_keys(node: Any) -> None:
    for child in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    ):
        require_keys(child)
    if isinstance(node, dict):
        plain = {"array": "name", "callable": "name", "tuple": "items", "list": "items"}
        keys = TYPES.get(node["type"], (None, plain.get(node["type"], "")))[1]
        if lacking := [key.lstrip("_") for key in keys.split() if key.lstrip("_") not in node]:
            raise ValueError(f"it is damaged: a {node['type']} lacks {lacking[0]!r}; save it again")


def decode(node: Any, array: Callable[[str], Array], callables: dict[str, Any]) -> Any:
    def below(item: Any) -> Any:
        return decode(item, array, callables)

    if not isinstance(node, dict):
        return node
    kind = node["type"]
    if kind == "array":
        # Only a migration asks for a part, as an index or a pair of bounds for each axis.
        part = [slice(*x) if isinstance(x, list) else x for x in node.get("part", ())]
        return array(node["name"])[tuple(part)].copy() if part else array(node["name"])
    if kind == "inf":
        return math.inf
    if kind == "term":
        # Each use of a user's own term has its own restriction of it.
        name, rows = node["function"]["name"], below(node["rows"])
        callables = callables | {name: callables[name][rows]}
    if kind == "callable":
        return callables[node["name"]]
    if kind in ("tuple", "list"):
        return (tuple if kind == "tuple" else list)(map(below, node["items"]))
    if kind == "dict":
        return dict(zip(node["keys"], map(below, node["items"]), strict=True))
    if kind == "csr":
        layout = tuple(below(node[key]) for key in ("data", "indices", "indptr"))
        return SparseMatrix(checked_sparse(scipy.sparse.csr_array(layout, tuple(node["shape"]))))
    if kind == "entry":
        return Entry(*(below(node[key]) for key in _ENTRY))
    cls, attributes = TYPES[kind]
    record: Any = assemble(
        cls, **{name: below(node[name.lstrip("_")]) for name in attributes.split()}
    )
    if cls in (Interpolant, Estimator):
        # On a device, an index out of range would wrap around without an error.
        rows = record.basis.modes.shape[0]
        if not np.all((record.support >= 0) & (record.support < rows)):
            raise ValueError("its support lies outside its basis, so it is damaged; save it again")
    return record


def nodes_of(node: Any, kind: str) -> list[dict[str, Any]]:
    """All nodes of one type in a JSON tree."""
    if isinstance(node, list):
        return [found for item in node for found in nodes_of(item, kind)]
    if not isinstance(node, dict):
        return []
    return [node] if node.get("type") == kind else nodes_of(list(node.values()), kind)
