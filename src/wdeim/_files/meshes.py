"""The weight of a mesh, and fields on it for ParaView."""

from __future__ import annotations

import itertools
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .._atomic import replacing
from .._backend.libraries.standard import optional_import
from .._backend.types import HostArray
from .layout import Mesh

# It ends each file that is written here.
SIGNATURE = b"\n<!-- written by wdeim -->\n"
# Each cell as a line, square or cube with merged corners, whose shape functions add up to its own.
_CORNERS = {
    "line": (0, 1),
    "triangle": (0, 1, 2, 2),
    "quad": (0, 1, 3, 2),
    "tetra": (0, 1, 2, 2, 3, 3, 3, 3),
    "pyramid": (0, 1, 3, 2, 4, 4, 4, 4),
    "wedge": (0, 1, 2, 2, 3, 4, 5, 5),
    "hexahedron": (0, 1, 3, 2, 4, 5, 7, 6),
}


def weight_of(mesh: Mesh) -> Any:
    """The volumes of the cells, or the linear mass matrix of the points.

    Cells of lower dimension, such as boundary faces, count as nothing.
    """
    kinds = [re.sub(r"\d+$", "", kind) if mesh.on_cells else kind for kind, _ in mesh.cells]
    if unknown := set(kinds) - {*_CORNERS, "vertex"} or (set(kinds) == {"vertex"} and {"vertex"}):
        raise ValueError(
            f"the mesh has cells of the type {min(unknown)}, for which wdeim has no linear weight; "
            "assemble it in your solver, and pass that file as --weight"
        )
    largest = max(len(_CORNERS.get(kind, ())) for kind in kinds)
    size, volumes, entries = len(mesh.points), [], []
    for kind, (_, nodes) in zip(kinds, mesh.cells, strict=True):
        if len(_CORNERS.get(kind, ())) < largest:
            volumes.append(np.zeros(len(nodes)))
            continue
        nodes = nodes[:, : max(_CORNERS[kind]) + 1]
        shapes, measures = zip(*_quadrature(kind, mesh.points[nodes].astype(float)), strict=True)
        volumes.append(np.sum(measures, axis=0))
        if not mesh.on_cells:
            local = np.column_stack(measures) @ np.array([np.outer(x, x).ravel() for x in shapes])
            places = np.repeat(nodes, nodes.shape[1], axis=1), np.tile(nodes, nodes.shape[1])
            entries.append((local.ravel(), *(x.ravel() for x in places)))
    if mesh.on_cells:
        return np.concatenate(volumes)
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), (size, size))


def _quadrature(kind: str, corners: HostArray) -> Iterator[tuple[HostArray, HostArray]]:
    """For each Gauss point, the shape functions (w,) and its share of each cell's volume (E,)."""
    merge = np.eye(corners.shape[1])[list(_CORNERS[kind])]
    dimension, (nodes, weights) = len(merge).bit_length() - 1, np.polynomial.legendre.leggauss(3)
    signs = 2 * ((np.arange(len(merge))[:, None] >> np.arange(dimension)) & 1) - 1
    for point in map(list, itertools.product(range(3), repeat=dimension)):
        factors = (1 + signs * nodes[point]) / 2
        shapes = factors.prod(axis=1)
        tangents = (shapes[:, None] / factors * signs / 2).T @ merge @ (corners - corners[:, :1])
        stretch = np.sqrt(abs(np.linalg.det(tangents @ tangents.mT)))
        yield shapes @ merge, weights[point].prod() * stretch


def write_fields(path: str, mesh: Mesh, fields: Mapping[str, HostArray]) -> None:
    """Columns (m,) by name, as VTU or XDMF."""
    meshio = optional_import("meshio", "files")
    whole = meshio.Mesh(_in_space(mesh.points), mesh.cells, **_data(mesh, fields))
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "draft")
        if path.lower().endswith(".vtu"):
            meshio.vtu.write(draft, whole)
        else:
            meshio.xdmf.write(draft, whole, data_format="XML")
        _publish(draft, path)


def write_series(path: str, mesh: Mesh, columns: HostArray, times: HostArray | None) -> None:
    """As the steps of one XDMF file. A VTU file has no time, and gets an array for each."""
    count = columns.shape[1]
    if path.lower().endswith(".vtu"):
        return write_fields(path, mesh, numbered("field", columns))
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "draft")
        with optional_import("meshio", "files").xdmf.TimeSeriesWriter(draft, "XML") as writer:
            writer.write_points_cells(_in_space(mesh.points), mesh.cells)
            instants = times if times is not None and len(times) == count else range(count)
            for time, column in zip(instants, columns.T, strict=True):
                writer.write_data(float(time), **_data(mesh, {"field": column}))
        _publish(draft, path)


def numbered(name: str, columns: HostArray) -> dict[str, HostArray]:
    digits = len(str(columns.shape[1]))
    return {f"{name}_{i:0{digits}}": column for i, column in enumerate(columns.T, 1)}


def _in_space(points: HostArray) -> HostArray:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _data(mesh: Mesh, fields: Mapping[str, HostArray]) -> dict[str, Any]:
    ends = np.cumsum([len(nodes) for _, nodes in mesh.cells])
    data: dict[str, HostArray] = {}
    for name, column in fields.items():
        values = column.reshape(ends[-1] if mesh.on_cells else len(mesh.points), -1)
        values = values[:, 0] if values.shape[1] == 1 else values
        parts = {f"{name}_real": values.real, f"{name}_imag": values.imag}
        data |= parts if np.iscomplexobj(values) else {name: values}
    if mesh.on_cells:
        return {"cell_data": {name: np.split(x, ends[:-1]) for name, x in data.items()}}
    return {"point_data": data}


def _publish(draft: Path, path: str) -> None:
    with replacing(path) as stream:
        stream.write(draft.read_bytes() + SIGNATURE)
