"""The form and the range of the parameters that a surrogate was built for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._backend.arrays import common, eps, is_complex, like, namespace, to_host
from .._backend.autodiff import constant
from .._backend.records import Record, static
from .._backend.types import Array, HostArray
from .._checks import as_array, require_finite
from .._solvers.system import as_real
from .._system.parameters import Named, Names, Params, joined_rows, readings


class ParameterForm(Record):
    """Parameters as rows of d numbers, or by name."""

    size: int = static()
    entries: tuple[Named, ...] | None = static()

    @classmethod
    def of(cls, params: Any, name: str) -> ParameterForm:
        """The form of a batch of parameters."""
        rows, names = readings(params, to_host(0.0))[0]
        if rows is None or (rows.ndim != 2 and (rows.ndim != 1 or names is not None)):
            raise ValueError(
                f"{name} must have a row of parameters for each solve, or be a dict of arrays "
                "whose first axes count the solves"
            )
        return cls(rows.shape[1] if rows.ndim == 2 else 1, names and names.entries)

    @property
    def names(self) -> Names | None:
        return None if self.entries is None else Names(self.entries)

    def read(self, params: Params, name: str, fit: Array) -> tuple[Array, bool]:
        """Rows (B, d), and whether the parameters were a batch."""
        keys = [key for key, _, _ in self.entries or ()]
        if set(params if isinstance(params, Mapping) else ()) != set(keys) or params is None:
            form = f"a dict with the keys {keys}" if keys else f"an array (B, {self.size})"
            raise ValueError(f"{name} must be {form}, like those that the surrogate is built from")
        given: Any = params
        listed = [(f"{name}[{key!r}]", given[key], shape) for key, shape, _ in self.entries or ()]
        labels, values, shapes = zip(*listed or [(name, params, (self.size,))], strict=True)
        arrays = common(*map(lambda x, label: as_array(x, label, fit=fit), values, labels))
        batch, parts = set(), []
        for label, x, shape in zip(labels, arrays, shapes, strict=True):
            if tuple(x.shape) != shape:
                batch.add(x.shape[0] if x.ndim and x.shape[1:] == shape else 0)
            if 0 in batch or len(batch - {1}) > 1:
                raise ValueError(
                    f"{label} has shape {tuple(x.shape)}; pass {shape} for one member, or "
                    f"({', '.join(map(str, ('B', *shape)))}) for a batch, with one B for all"
                )
            require_finite(x, label)
            parts.append((x, tuple(x.shape) != shape))
        return joined_rows(parts, max(batch, default=1)), bool(batch)

    def given(self, rows: Array) -> Params:
        """The rows as the other functions take a batch."""
        if self.names is None:
            return rows
        xp = namespace(rows)
        return {key: xp.moveaxis(x, -1, 0) for key, x in self.names.unpack(rows.T).items()}


class Box(Record):
    """The bounding box of some parameter rows. A complex parameter counts as two."""

    low: Array
    high: Array
    is_complex: bool = static()

    @classmethod
    def around(cls, rows: Array) -> Box:
        xp, parts = namespace(rows), as_real(rows, axis=1)
        return cls(xp.min(parts, axis=0), xp.max(parts, axis=0), is_complex(rows))

    def scaled(self, rows: Array) -> Array:
        """In [-1, 1] inside the box. A side of no width is measured in its own size."""
        xp, low, high = namespace(rows), *(like(x, rows) for x in constant((self.low, self.high)))
        if self.is_complex:
            rows = as_real(rows + 0j, axis=1)
        elif is_complex(rows):
            raise ValueError("params is complex, but the surrogate was built from real ones")
        size = xp.where(low == 0, 1.0, xp.abs(low))
        return (rows - (low + high) / 2) / xp.where(high > low, (high - low) / 2, size)

    def excess(self, rows: Array) -> Array:
        """How far outside each row is, as a share of the side; 0 within rounding."""
        xp, low, high = namespace(rows), like(self.low, rows), like(self.high, rows)
        widths = high - low
        rounding = 4 * eps(rows) * (1 + xp.abs(low) / xp.where(widths > 0, widths, xp.inf))
        beyond = (xp.abs(self.scaled(rows)) - xp.astype(widths > 0, widths.dtype)) / 2
        return xp.max(xp.where(beyond > rounding, beyond, 0.0), axis=1)


def spread_out(rows: HostArray, count: int, among: HostArray | None = None) -> list[int]:
    """Farthest-point sampling: the indices of `count` rows, starting far from the centre."""
    points = to_host(Box.around(rows).scaled(rows))
    among = np.arange(len(rows)) if among is None else among
    chosen, distances = [], np.linalg.norm(points[among], axis=1)
    for i in range(min(count, len(among))):
        chosen.append(int(among[distances.argmax()]))
        new = np.linalg.norm(points[among] - points[chosen[-1]], axis=1)
        distances = np.minimum(distances, new) if i else new
    return chosen
