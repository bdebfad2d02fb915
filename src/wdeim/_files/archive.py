"""The public `save` and `load`."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Mapping
from typing import Any, TypeAlias, get_args

import numpy as np
import scipy.sparse.linalg

from .._atomic import replacing
from .._backend.identity import ByIdentity
from .._backend.types import HostArray
from .._checks import require_type
from .._interpolation.estimator import Estimator
from .._interpolation.interpolant import Interpolant
from .._models.elements import Elements
from .._models.entries import MatrixInterpolant
from .._models.model import Model, parts_of
from .._models.terms import NonlinearTerm, Pointwise, Source, Stencil, sample_term
from .._pod.basis import Basis
from .._pod.incremental import IncrementalPOD
from .._reduction.projection import beside_terms
from .._reduction.quadrature import Quadrature
from .._rom.model import ReducedModel
from .._surrogate.surrogate import Surrogate
from .._system.functions import UserFunction, user_function
from .._version import __version__
from .._weights.operators import OnHost
from .._weights.weight import Weight
from .layout import Layout
from .migration import migrate
from .reader import blamed_on
from .schema import TYPES, decode, encode, nodes_of, require_keys
from .variables import zipped_variable

FORMAT_VERSION = 3
_HEADER = "wdeim.json"


Saved: TypeAlias = (
    Basis
    | Interpolant
    | MatrixInterpolant
    | Estimator
    | IncrementalPOD
    | Quadrature
    | ReducedModel
    | Surrogate
    | Weight
)


def save(path: str | os.PathLike[str], obj: Saved) -> None:
    """Write a result to one file, atomically and without pickle.

    Arrays are copied to the host, so the file does not depend on the backend. Functions are not
    saved; `load` asks for them again.

    Args:
        path: The file, used as it is. The usual ending is ".wdeim".
        obj: A `Basis`, `Interpolant`, `MatrixInterpolant`, `Quadrature`, `Estimator`,
            `ReducedModel`, `Surrogate`, `IncrementalPOD` or `Weight`.

    Examples:
        >>> wdeim.save("basis.wdeim", wdeim.pod(np.eye(4, 2)))
        >>> wdeim.load("basis.wdeim").rank
        2
    """
    if not isinstance(obj, Saved):
        raise TypeError(
            f"cannot save a {type(obj).__name__}; call save(path, obj) with one of "
            + ", ".join(kind.__name__ for kind in get_args(Saved))
        )
    write(path, obj, Layout())


def write(path: str | os.PathLike[str], obj: Saved, layout: Layout) -> None:
    arrays: dict[str, HostArray] = {}
    header = {"version": FORMAT_VERSION, "written_by": f"wdeim {__version__}"}
    header["object"] = encode(obj, "", arrays)
    if layout.grid or layout.coordinates is not None:
        header["layout"] = encode(layout.to_saved(), "layout", arrays)
    text = json.dumps(header, indent=1)
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        # ZipInfo has a fixed date, so that equal objects give equal files.
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(
    path: str | os.PathLike[str],
    *,
    model: Model | None = None,
    callables: Mapping[str, object] | None = None,
) -> Any:
    """Open what `save` or `wdeim fit` wrote, on NumPy; use `.to(backend)` to move it.

    Args:
        path: The file.
        model: For a reduced model or a surrogate: the full `Model`, to take the functions from.
        callables: Or the functions by name, which needs nothing of the full size: "nonlinear",
            "theta[0]", "u[0]", "closure", "initial" and so on, and "weight" for a weight that only
            multiplies. For your own or an automatic nonlinear term, "nonlinear" is the term
            itself. An error lists the names that are missing.

    Examples:
        >>> def cubic(x, mu):
        ...     return -(x**3)
        >>> model = wdeim.Model(nonlinear=wdeim.Pointwise(cubic))
        >>> wdeim.save("rom.wdeim", wdeim.reduce(model, wdeim.Basis(np.eye(2))))
        >>> wdeim.load("rom.wdeim", callables={"nonlinear": cubic}).rhs(0.0, [1.0, 2.0])
        array([-1., -8.])
    """
    tree = read_header(path)["object"]
    needed = list(dict.fromkeys(node["name"] for node in nodes_of(tree, "callable")))
    offered = ({} if model is None else _callables_of(model)) | dict(callables or {})
    missing = [name for name in needed if offered.get(name) is None]
    if missing:
        raise ValueError(
            f"{path} needs functions, which are never saved: {', '.join(missing)}; pass "
            f"callables={{{missing[0]!r}: ...}}, or model= with the Model that it was reduced from"
        )
    unused = [name for name in callables or {} if name not in needed]
    if unused:
        raise ValueError(f"{path} has no use for callables {unused}; it takes {needed or 'none'}")
    functions = {name: _prepared(name, offered[name], tree) for name in needed}
    obj = _decoded(path, tree, functions)
    terms = [offered[name] for name in needed if name.startswith("nonlinear")]
    return beside_terms(obj, terms) if terms else obj


def load_layout(path: str | os.PathLike[str]) -> Layout:
    """That of the snapshots which `wdeim fit` read."""
    tree = read_header(path).get("layout")
    saved = tree and _decoded(path, tree, {})
    with blamed_on(path):
        return Layout.from_saved(saved) if saved else Layout()


def is_archive(path: str | os.PathLike[str]) -> bool:
    """Whether wdeim wrote the file, or began to."""
    with open(path, "rb") as stream:
        return stream.read(30 + len(_HEADER)).endswith(_HEADER.encode())


def _decoded(path: str | os.PathLike[str], tree: Any, functions: dict[str, Any]) -> Any:
    with blamed_on(path), zipfile.ZipFile(path) as archive:
        return decode(
            tree, lambda name: zipped_variable(archive, f"{name}.npy")[0].load(), functions
        )


def read_header(path: str | os.PathLike[str]) -> dict[str, Any]:
    with blamed_on(path):
        if is_archive(path) and not zipfile.is_zipfile(path):
            raise ValueError("it is truncated; copy or save it again")
        if not zipfile.is_zipfile(path):
            raise _foreign()
        with zipfile.ZipFile(path) as archive:
            if _HEADER not in archive.namelist():
                raise _foreign()
            with archive.open(_HEADER) as member:
                header = json.loads(member.read(2**28))
        if header["version"] > FORMAT_VERSION:
            raise ValueError(
                f"it has format version {header['version']} (from {header.get('written_by')}), but "
                f"this release reads up to {FORMAT_VERSION}; upgrade wdeim"
            )
        if header["object"]["type"] not in TYPES:
            raise _foreign()
        migrate(header["object"], header["version"])
        require_keys(header["object"])
    return header


def _foreign() -> ValueError:
    return ValueError("it was not written by wdeim.save; for plain arrays, use wdeim.read_matrix")


def _callables_of(model: Model) -> dict[str, object]:
    require_type(model, "model", Model, "wdeim.Model(...)")
    return parts_of(model).functions()


def _prepared(name: str, given: Any, tree: Any) -> Any:
    """A user's function or term, in the form that the saved object held."""
    if terms := [x for x in nodes_of(tree, "term") if x["function"]["name"] == name]:
        if not isinstance(given, NonlinearTerm):
            raise TypeError(
                f"this model needs the term itself as {name!r}, with its restrict method"
            )
        return {tuple(x["rows"]["items"]): _restricted(name, given, x) for x in terms}
    if isinstance(given, scipy.sparse.linalg.LinearOperator):
        return OnHost(given)
    function = (
        given.function if isinstance(given, Pointwise | Stencil | Elements | Source) else given
    )
    if not callable(function):
        raise TypeError(f"callables[{name!r}] must be a function, got {type(given).__name__}")
    return (
        ByIdentity(function)
        if name in ("closure", "weight")
        else user_function(function, name, None)
    )


def _restricted(name: str, term: NonlinearTerm, node: Any) -> UserFunction:
    inputs, sampled = sample_term(term, np.array(node["rows"]["items"]), None)
    if inputs.tolist() != node["inputs"]["items"]:
        raise ValueError(
            "the nonlinear term reads other state entries than the one that the model was "
            "reduced with; pass that term, or reduce again"
        )
    return sampled.function.renamed(name)
