"""The internal fields in OpenFOAM's time folders, as text or binary, also gzipped."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._backend.types import HostArray
from ..layout import Layout
from ..text.source import unpacked
from ..variables import Request, Variable, require_within

_TIME = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?")
_COMPONENTS = {b"scalar": 1, b"sphericalTensor": 1, b"vector": 3, b"symmTensor": 6, b"tensor": 9}
_FIELD = re.compile(
    rb"(?m)^\s*(?:internalField|value)\s+(?:uniform\s+([^;]*);|nonuniform\s+List<(\w+)>\s*(\d+)\s*([({]))"
)


def case_variables(request: Request) -> list[Variable]:
    case = request.path if request.path.is_dir() else request.path.parent
    folders = _time_folders(case)
    if (case / "processor0").is_dir() and len(_time_folders(case / "processor0")) > len(folders):
        raise ValueError("it is a decomposed OpenFOAM case; run reconstructPar first")
    if not folders:
        raise ValueError(
            "it is a folder, but neither a Zarr store nor an OpenFOAM case; name the files in it, "
            "as with 'FOLDER/*.npy'"
        )
    files: dict[str, list[Path]] = {}
    for path in (x for folder in folders for x in sorted(folder.iterdir()) if x.is_file()):
        files.setdefault(path.name.removesuffix(".gz"), []).append(path)

    def steps(paths: list[Path]) -> Iterator[HostArray]:
        if len(paths) < len(folders):
            request.say(f"only {len(paths)} of its {len(folders)} time folders have this field")
        return (_values(path, request.max_bytes) for path in paths)

    def field(name: str, paths: list[Path]) -> Variable:
        layout = Layout(times=np.array([float(x.parent.name) for x in paths]))
        return Variable.field(name, (), functools.partial(steps, paths), lambda: layout)

    return [field(name, paths) for name, paths in files.items()]


def file_variables(request: Request) -> list[Variable]:
    return [Variable.field("", (), lambda: iter([_values(request.path, request.max_bytes)]))]


def _time_folders(case: Path) -> list[Path]:
    folders = (x for x in case.iterdir() if x.is_dir() and _TIME.fullmatch(x.name))
    return sorted(folders, key=lambda x: float(x.name))


def _values(path: Path, max_bytes: int) -> HostArray:
    values, is_uniform = _parsed(path, max_bytes)
    values = np.tile(values, (_cell_count(path, max_bytes), 1)) if is_uniform else values
    return values[:, 0] if values.shape[1] == 1 else values


def _parsed(path: Path, max_bytes: int) -> tuple[HostArray, bool]:
    """(cells, components), or one row and True for a uniform field."""
    with unpacked(path) as stream:
        data = b""
        while chunk := stream.read(2**26):
            require_within(3 * len(data := data + chunk), max_bytes, path.name)
    found, damage = _FIELD.search(data), f"{path} has no complete internalField of numbers"
    if found is None or b"boundaryField" in data[: found.start()]:
        raise ValueError(f"{damage}; run foamFormatConvert, or leave that time out")
    uniform, kind, count, bracket = found.groups()
    header, start = data[: found.start()], found.end()
    shape = (1, -1) if uniform else (1 if bracket == b"{" else int(count), _COMPONENTS[kind])
    try:
        if bracket == b"(" and re.search(rb"\bformat\s+binary", header):
            dtype = (">" if b"MSB" in header else "<") + ("f4" if b"scalar=32" in header else "f8")
            values = np.frombuffer(data, dtype, shape[0] * shape[1], start).astype(dtype[1:])
        else:
            text = uniform or data[start : data.index(b";", start)]
            values = np.loadtxt([text.translate(bytes.maketrans(b"(){}\r\n", b" " * 6))])
        values = values.reshape(shape)
    except ValueError as error:
        raise ValueError(f"{damage}; it is truncated, or has a macro in their place") from error
    return np.tile(values, (int(count), 1)) if bracket == b"{" else values, bool(uniform)


def _cell_count(path: Path, max_bytes: int) -> int:
    """From the same field at the last time, or else from the note in the mesh."""
    case, name = path.absolute().parent.parent, path.name.removesuffix(".gz")
    for other in (x for folder in _time_folders(case)[-1:] for x in folder.glob(f"{name}*")):
        if other.name.removesuffix(".gz") == name and not (last := _parsed(other, max_bytes))[1]:
            return len(last[0])
    for owner in (case / "constant" / "polyMesh").glob("owner*"):
        with unpacked(owner) as stream, contextlib.suppress(IndexError):
            return int(re.findall(rb"nCells: *(\d+)", stream.read(4096))[0])
    raise ValueError(f"{path} is uniform, and no mesh gives the number of cells; leave it out")
