"""What the rows of a matrix stood for in its file: a grid, places, or a mesh."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._backend.types import HostArray


class Mesh(NamedTuple):
    points: HostArray  # (n, 2 or 3)
    cells: list[tuple[str, HostArray]]  # blocks of one type, by meshio's names
    # Whether the field has its values on the cells, and not on the points.
    on_cells: bool

    def places(self) -> HostArray:
        if not self.on_cells:
            return self.points
        return np.vstack([self.points[nodes].mean(axis=1) for _, nodes in self.cells])


class Layout(NamedTuple):
    # The names of the array's axes in its file.
    dimensions: tuple[str, ...] = ()
    # The shape of one snapshot, which a column holds in C order; and the place of the time axis.
    grid: tuple[int, ...] = ()
    time_axis: int | None = None
    # (places, 1 to 3). If there are more rows, each place has as many consecutive ones.
    coordinates: HostArray | None = None
    mesh: Mesh | None = None
    # The places of the columns, as of probes. They serve the transpose.
    across: HostArray | None = None
    # Of the snapshots.
    times: HostArray | None = None

    def row_coordinates(self, rows: int) -> HostArray | None:
        """(rows, 1 to 3). A bare grid has its indices."""
        places = self.coordinates if self.mesh is None else self.mesh.places()
        if places is None:
            is_grid = self.time_axis is not None and 1 < len(self.grid) <= 3
            return np.indices(self.grid).reshape(-1, rows).T if is_grid else None
        return None if rows % len(places) else np.repeat(places, rows // len(places), axis=0)

    def shaped(self, columns: HostArray) -> HostArray:
        """Snapshots (m, n) in the shape that the file had."""
        if self.time_axis is None:
            return columns
        return np.moveaxis(columns.reshape(*self.grid, -1), -1, self.time_axis)

    def to_saved(self) -> dict[str, Any]:
        saved = {key: getattr(self, key) for key in ("grid", "time_axis", "coordinates")}
        return saved | {"mesh": self.mesh and self.mesh._asdict()}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Layout:
        return cls(**saved)._replace(mesh=saved["mesh"] and Mesh(**saved["mesh"]))
