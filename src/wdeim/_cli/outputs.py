"""Checking, before the work is done, that an output can be written and destroys nothing."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, TypeAlias

import scipy.io

from .._atomic import require_writable
from .._checks import warn
from .._files.archive import is_archive
from .._files.formats.zarr import is_store
from .._files.meshes import SIGNATURE
from .._files.names import expand, pattern_of

Kind: TypeAlias = Literal["model", "picture", "MAT file", "mesh", "array"]
MESH_ENDINGS = (".vtu", ".xdmf")
_OTHER_FORMATS = ".npy .mat .csv .txt .dat .h5 .hdf5 .nc .zarr .mtx .xlsx .png .json .pkl .pvd .vtk"
_MAT_VARIABLES = {"fields", "modes", "offset", "singular_values", "indices", "support", "solver"}


def guard_outputs(
    outputs: Iterable[tuple[str | None, Kind]], inputs: Iterable[str | None], force: bool
) -> None:
    """Not even `force` writes over an input."""
    taken = [path.resolve() for source in inputs if source for path, _ in expand(source)]
    for output, kind in outputs:
        if output is None:
            continue
        target = require_writable(output)
        if target in taken or (
            target.exists() and any(x.exists() and target.samefile(x) for x in taken)
        ):
            raise ValueError(
                f"{output} is an input or another output of this command; choose another name"
            )
        for store in filter(is_store, target.parents):
            if any(x.is_relative_to(store) for x in taken):
                raise ValueError(
                    f"{output} lies inside the input store {store}; write it elsewhere"
                )
        if (
            not force
            and target.exists()
            and target.stat().st_size
            and _is_foreign(target, kind, taken)
        ):
            raise FileExistsError(
                f"{output} exists, and does not seem to be an earlier result; if the output's name "
                "is missing after -o, add it, or else pass --force to replace the file"
            )
        try:
            tempfile.TemporaryFile(dir=target.parent).close()
        except OSError as error:
            raise OSError(
                f"cannot write {output}: {error.strerror}; choose another folder"
            ) from error
        promised = target.suffix.lower() in (*_OTHER_FORMATS.split(), *MESH_ENDINGS)
        if promised and (
            kind == "model" or (kind == "MAT file" and target.suffix.lower() != ".mat")
        ):
            warn(f"{output} will be a {'wdeim ' * (kind == 'model')}{kind}, despite its ending")
        taken.append(target)


def _is_foreign(path: Path, kind: Kind, inputs: list[Path]) -> bool:
    if kind == "array":
        # Plain arrays bear no mark. But one of a numbered series of inputs is an input.
        return pattern_of(str(path)) in {pattern_of(str(x)) for x in inputs}
    if kind == "MAT file":
        with contextlib.suppress(Exception):
            return not {x[0] for x in scipy.io.whosmat(path, appendmat=False)} <= _MAT_VARIABLES
    with path.open("rb") as stream:
        if kind == "mesh":
            stream.seek(max(path.stat().st_size - len(SIGNATURE), 0))
            return stream.read() != SIGNATURE
        return stream.read(4) != b"\x89PNG" if kind == "picture" else not is_archive(path)
