"""XDMF series. meshio's reader sees only the last collection of a file, and FEniCS writes one for
each field; so the light data is read here."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..._backend.libraries.standard import optional_import
from ..._backend.types import HostArray
from ..layout import Layout, Mesh
from ..variables import Request, Variable, require_within
from .hdf5 import dense_variable
from .vtk import field_name


def variables(request: Request) -> list[Variable]:
    root, items = ElementTree.parse(request.path).getroot(), _Items(request)
    grids = list(root.iter("Grid"))
    if any(
        x.get("CollectionType", "").lower() == "spatial" and len(x.findall("Grid")) > 1
        for x in grids
    ):
        raise ValueError("it has several pieces for each time; save it from ParaView as one")
    steps: dict[tuple[bool, str], list[tuple[Element, Element]]] = {}
    for grid in grids:
        for attribute in grid.findall("Attribute"):
            key = attribute.get("Center", "Node") == "Cell", attribute.get("Name", "")
            steps.setdefault(key, []).append((grid, attribute))

    def values(found: list[tuple[Element, Element]]) -> Iterator[HostArray]:
        return (items.read(attribute) for _, attribute in found)

    def layout(on_cells: bool, found: list[tuple[Element, Element]]) -> Layout:
        # A step usually includes the mesh of another grid.
        meshes = [x for x in (found[0][0], *grids) if x.find("Topology") is not None]
        own = meshes[0] is found[0][0] or len({_size(x) for x in meshes}) == 1
        times = [time.get("Value") for grid, _ in found for time in grid.findall("Time")]
        return Layout(
            mesh=_mesh(meshes[0], items, on_cells) if meshes and own else None,
            times=np.array(times, float) if len(times) == len(found) and all(times) else None,
        )

    def field(key: tuple[bool, str], found: list[tuple[Element, Element]]) -> Variable:
        name, attribute = field_name(key, steps), found[0][1]
        if attribute.get("ItemType") == "FiniteElementFunction":
            return Variable.unreadable(name, "it is a checkpoint of FEniCS; write it with write()")
        own = functools.partial(values, found), functools.partial(layout, key[0], found)
        return Variable.field(name, _shape(attribute.find("DataItem")), *own)

    return [field(key, found) for key, found in steps.items()]


class _Items:
    def __init__(self, request: Request) -> None:
        self._request = request
        self._file: Any = None
        request.files.callback(self._close)

    def _close(self) -> None:
        if self._file is not None:
            self._file.close()

    def read(self, parent: Element | None) -> HostArray:
        item = None if parent is None else parent.find("DataItem")
        if item is None or len(item) or item.get("Reference") or item.get("Format") == "Binary":
            raise ValueError("its data is not plain XML or HDF items; save it again from ParaView")
        shape, text = _shape(item), (item.text or "").strip()
        require_within(8 * math.prod(shape), self._request.max_bytes, f"an item of shape {shape}")
        if item.get("Format", "XML") == "XML":
            return np.array(text.split(), float).reshape(shape)
        file_name, _, name = text.rpartition(":")
        path = self._request.path.parent / file_name
        if self._file is None or self._file.filename != str(path):
            self._close()
            self._file = optional_import("h5py", "files").File(path, "r")
        variable = dense_variable(self._request, name, self._file[name], False)
        variable.require_complete()
        return variable.load().reshape(shape)


def _shape(item: Element | None) -> tuple[int, ...]:
    return () if item is None else tuple(map(int, item.get("Dimensions", "").split()))


def _size(grid: Element) -> tuple[int, ...]:
    return _shape(grid.find("Topology/DataItem"))


def _mesh(grid: Element, items: _Items, on_cells: bool) -> Mesh | None:
    """None for a structured one."""
    common, topology = optional_import("meshio.xdmf.common", "files"), grid.findall("Topology")[0]
    kinds = {name.lower(): kind for name, kind in common.xdmf_to_meshio_type.items()}
    kind, geometry = (
        (topology.get("TopologyType") or topology.get("Type", "")).lower(),
        grid.find("Geometry"),
    )
    if kind not in (*kinds, "mixed") or geometry is None or len(geometry) != 1:
        return None
    points, nodes = items.read(geometry), items.read(topology).astype(np.int64)
    if kind == "mixed":
        cells = [(x.type, x.data) for x in common.translate_mixed_cells(nodes.ravel())]
    else:
        count = int(
            topology.get("NumberOfElements")
            or topology.get("Dimensions", "").partition(" ")[0]
            or len(nodes)
        )
        cells = [(kinds[kind], nodes.reshape(count, -1))]
    width = len(geometry.get("GeometryType") or geometry.get("Type", "XYZ"))
    return Mesh(points.reshape(-1, width), cells, on_cells)
