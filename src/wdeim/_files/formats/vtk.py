"""Unstructured grids in VTK's XML formats: VTU, its parallel form, and ParaView's collections.

meshio is not used here. It mixes up the arrays of some files with raw appended data, drops the
cells of all pieces but one, and refuses the version that VTK 9 writes.
"""

from __future__ import annotations

import base64
import functools
import itertools
import lzma
import zlib
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..._backend.types import HostArray
from ..layout import Layout, Mesh
from ..variables import Request, Variable, require_within

# VTK's numbers, and meshio's names.
_CELL_TYPES = {
    1: "vertex",
    3: "line",
    5: "triangle",
    7: "polygon",
    8: "quad",
    9: "quad",
    10: "tetra",
}
_CELL_TYPES |= {11: "hexahedron", 12: "hexahedron", 13: "wedge", 14: "pyramid", 21: "line3"}
_CELL_TYPES |= {22: "triangle6", 23: "quad8", 24: "tetra10", 25: "hexahedron20", 28: "quad9"}
_CELL_TYPES |= {29: "hexahedron27"}
# Where meshio has the nodes in another order: pixels, voxels and wedges.
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6], 13: [0, 2, 1, 3, 5, 4]}
_DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
# Whether a field is on cells, and its name, which both kinds may use.
Key = tuple[bool, str]


def variables(request: Request) -> list[Variable]:
    document, steps, times = _Document(request.path, request.max_bytes), [[request.path]], None
    if document.kind == "Collection":
        entries = document.root.iterfind(".//DataSet")
        listed = sorted(
            ((float(x.get("timestep", 0)), x.attrib["file"]) for x in entries), key=_time
        )
        steps = [
            [request.path.parent / x for _, x in own] for _, own in itertools.groupby(listed, _time)
        ]
        times = np.unique([*map(_time, listed)])
        first = list(_pieces(steps[0] if steps else [], request.max_bytes))
    else:
        first = list(document.pieces())

    def values(key: Key) -> Iterator[HostArray]:
        for paths in steps:
            pieces = first if paths is steps[0] else _pieces(paths, request.max_bytes)
            yield np.concatenate([piece.field(key) for piece in pieces])

    def field(key: Key) -> Variable:
        count, components = sum(x.size(key[0]) for x in first), _components(fields[key])
        return Variable.field(
            field_name(key, fields),
            (count, components)[: 1 + (components > 1)],
            functools.partial(values, key),
            lambda: Layout(mesh=_mesh(first, key[0]), times=times),
        )

    fields = first[0].fields() if first else {}
    return [field(key) for key in fields if not key[1].startswith("vtk")]


def field_name(key: Key, keys: Container[Key]) -> str:
    on_cells, name = key
    return f"{'cell' if on_cells else 'point'}/{name}" if (not on_cells, name) in keys else name


def _time(entry: tuple[float, str]) -> float:
    return entry[0]


def _components(array: Element) -> int:
    return int(array.get("NumberOfComponents") or 1)


def _pieces(paths: list[Path], max_bytes: int) -> Iterator[_Piece]:
    return (piece for path in paths for piece in _Document(path, max_bytes).pieces())


class _Document:
    def __init__(self, path: Path, max_bytes: int) -> None:
        require_within(3 * path.stat().st_size, max_bytes, path.name)
        self.path, self._max_bytes = path, max_bytes
        # Raw appended data is no XML.
        head, marker, rest = path.read_bytes().partition(b"<AppendedData")
        self.root = ElementTree.fromstring(head + b"</VTKFile>" * bool(marker))
        self.kind, start = self.root.get("type"), rest.find(b"_")
        self._is_raw = b"base64" not in rest[:start]
        if marker and b"</AppendedData" not in rest[-200:]:
            raise ValueError(f"{path.name} is truncated; write it again")
        self._appended = memoryview(rest)[start + 1 : rest.rfind(b"</AppendedData")]
        self._offsets = sorted(int(x.get("offset", 0)) for x in self.root.iter("DataArray"))

    def pieces(self) -> Iterator[_Piece]:
        elements = self.root.findall("*/Piece")
        if self.kind == "PUnstructuredGrid":
            paths = [self.path.parent / x.attrib["Source"] for x in elements]
            return _pieces(paths, self._max_bytes)
        if self.kind != "UnstructuredGrid":
            raise ValueError(
                f"it is VTK's {self.kind}; wdeim does not read that, so open it in ParaView, and "
                "save it as VTU after Merge Blocks"
            )
        return (_Piece(self, x) for x in elements if int(x.attrib["NumberOfPoints"]))

    def read(self, array: Element) -> HostArray:
        """Its values in one row."""
        order: Any = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        dtype, text = np.dtype(array.attrib["type"].lower()), array.text or ""
        if array.get("format", "ascii") == "ascii":
            return np.loadtxt([text.replace("\n", " ")], dtype, ndmin=1)
        data: Any = text.encode()
        if is_appended := array.get("format") == "appended":
            start = int(array.attrib["offset"])
            data = self._appended[start : next((x for x in self._offsets if x > start), None)]
        if not (is_appended and self._is_raw):
            # The header may be encoded by itself.
            data = b"".join(base64.b64decode(x + b"==") for x in bytes(data).split(b"=") if x)
        size = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(order)
        values = np.frombuffer(self._unpacked(data, size), dtype.newbyteorder(order))
        return values.astype(dtype)

    def _unpacked(self, data: bytes, size: np.dtype[Any]) -> bytes:
        count, compressor = int(np.frombuffer(data, size, 1)[0]), self.root.get("compressor")
        if not compressor:
            return data[size.itemsize : size.itemsize + count]
        if compressor not in _DECOMPRESSORS:
            raise ValueError(f"wdeim does not read {compressor}; save it with zlib compression")
        _, block, _, *lengths = np.frombuffer(data, size, 3 + count).tolist()
        require_within(count * block, self._max_bytes, f"an array in {self.path.name}")
        ends = np.cumsum([(3 + count) * size.itemsize, *lengths]).tolist()
        parts = (data[slice(*pair)] for pair in itertools.pairwise(ends))
        return b"".join(_DECOMPRESSORS[compressor]().decompress(x, block) for x in parts)


class _Piece(NamedTuple):
    document: _Document
    element: Element

    def size(self, on_cells: bool) -> int:
        return int(self.element.attrib["NumberOfCells" if on_cells else "NumberOfPoints"])

    def fields(self) -> dict[Key, Element]:
        return {
            (kind == "Cell", x.get("Name", "")): x
            for kind in ("Point", "Cell")
            for x in self.element.iterfind(f"{kind}Data/DataArray")
            if x.get("type") != "String"
        }

    def field(self, key: Key) -> HostArray:
        if (array := self.fields().get(key)) is None:
            raise ValueError(f"{self.document.path.name} has no field {key[1]!r}; leave it out")
        values = self.document.read(array)
        if values.size != self.size(key[0]) * _components(array):
            raise ValueError(f"{key[1]} in {self.document.path.name} is truncated; write it again")
        return values.reshape(-1, _components(array)) if _components(array) > 1 else values

    def array(self, path: str) -> HostArray:
        return self.document.read(self.element.findall(path)[0])


def _mesh(pieces: list[_Piece], on_cells: bool) -> Mesh | None:
    """None if it has polyhedra, or other cells that have no name here."""
    points, cells = list[HostArray](), []
    for piece in pieces:
        nodes, ends, types = (
            piece.array(f"Cells/DataArray[@Name='{name}']").astype(np.int64)
            for name in ("connectivity", "offsets", "types")
        )
        if not set(np.unique(types).tolist()) <= _CELL_TYPES.keys():
            return None
        widths, nodes = np.diff(ends, prepend=0), nodes + sum(map(len, points))
        changes = np.flatnonzero(np.diff(types) | np.diff(widths)) + 1
        for start, stop in itertools.pairwise([0, *changes.tolist(), len(types)]):
            block = nodes[ends[start] - widths[start] : ends[stop - 1]].reshape(stop - start, -1)
            cells.append(
                (_CELL_TYPES[types[start]], block[:, _ORDERS.get(types[start], slice(None))])
            )
        points.append(piece.array("Points/DataArray").reshape(piece.size(False), -1))
    return Mesh(np.vstack(points), cells, on_cells)
