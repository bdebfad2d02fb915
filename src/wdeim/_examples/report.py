"""What an example prints, measures and draws."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import replacing
from .._backend.arrays import convert, synchronize, to_host
from .._backend.libraries.standard import optional_import
from .._backend.records import arrays_in
from .._backend.types import AnyArray, Array, ArrayLike, HostArray
from .._progress import announce
from .._weights.weight import Weight, column_norms, form_of


class Report:
    def __init__(self, backend: str, figure: Path | None) -> None:
        self.backend, self._figure = backend, figure
        self.values: dict[Any, Any] = {}
        self._panels: list[Callable[[Any], object]] = []
        if figure is not None:
            optional_import("matplotlib.figure", "plots")
            figure.parent.mkdir(parents=True, exist_ok=True)

    def array(self, x: AnyArray) -> Array:
        return convert(x, self.backend)

    def say(self, line: str = "") -> None:
        announce("")
        print(line, flush=True)

    def stage(self, name: str, work: Callable[[], Any]) -> Any:
        """Do some work, and print how long it took."""
        announce(name)
        result, self.values["seconds"] = _clocked(work)
        self.say(f"  {name:<58}{self.values['seconds']:8.3f} s")
        return result

    def timed(self, work: Callable[..., Any]) -> tuple[Any, float]:
        """The result and the seconds, without those that compiling takes."""
        if self.backend != "numpy":
            _clocked(work)
        return _clocked(work)

    def table(
        self, heading: str, columns: Sequence[Any], rows: Mapping[Any, Sequence[Any]]
    ) -> None:
        """Print a table, and keep its cells as values[heading, row, column]."""
        first = max(len(str(name)) for name in (heading, *rows)) + 2
        widths = [max(len(str(column)), 9) + 2 for column in columns]
        self.say()
        for name, cells in {heading: columns, **rows}.items():
            texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
            self.say(f"{name!s:<{first}}" + "".join(map(str.rjust, texts, widths)))
        for name, cells in rows.items():
            self.values |= {
                (heading, name, c): cell for c, cell in zip(columns, cells, strict=True)
            }

    def panel(
        self, title: str, xlabel: str, x: ArrayLike, curves: dict[str, Any], scale: str = "log"
    ) -> None:
        def draw(ax: Any) -> None:
            for i, (label, values) in enumerate(curves.items()):
                # Dashes keep curves visible where they coincide.
                ax.plot(x, values, ["-", "--", ":", "-."][i % 4], label=label, linewidth=1.8)
            ax.set(title=title, xlabel=xlabel, yscale=scale)
            ax.grid(alpha=0.3)
            ax.legend(fontsize="small")

        self._panels.append(draw)

    def field(
        self, title: str, points: HostArray, cells: HostArray, values: HostArray, marked: HostArray
    ) -> None:
        """Values on a triangle mesh with points (2, m), some of whose cells are outlined."""

        def draw(ax: Any) -> None:
            ax.figure.colorbar(ax.tripcolor(*points, cells, values, shading="gouraud"))
            ax.triplot(*points, cells[marked], color="white", linewidth=0.8)
            ax.set(title=title, aspect="equal")

        self._panels.append(draw)

    def draw(self, panel: Callable[[Any], object]) -> None:
        self._panels.append(panel)

    def write_figure(self) -> None:
        if self._figure is None:
            return
        rows = -(-len(self._panels) // 2)
        figure = optional_import("matplotlib.figure", "plots").Figure(
            (10, 3.6 * rows), layout="constrained"
        )
        for ax, draw in zip(figure.subplots(rows, 2).flat, self._panels, strict=True):
            draw(ax)
        with replacing(self._figure) as stream:
            figure.savefig(stream, format="png", dpi=90)
        self.say(f"\nwrote {self._figure}")


def _clocked(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work()
    for array in arrays_in(result):
        synchronize(array)
    return result, time.perf_counter() - start


def relative_errors(exact: AnyArray, approximate: AnyArray, weight: Weight | None) -> HostArray:
    """One W-norm error per column, on the host."""
    form = form_of(weight, exact.shape[-2])
    return to_host(column_norms(form, exact - approximate) / column_norms(form, exact))


def trajectory_errors(exact: AnyArray, approximate: AnyArray, weight: Weight | None) -> HostArray:
    """The error that `surrogate` measures, for each of (B, m, T)."""
    form = form_of(weight, exact.shape[1])
    misses, sizes = (to_host(column_norms(form, x)) for x in (exact - approximate, exact))
    return np.linalg.norm(misses, axis=1) / np.linalg.norm(sizes, axis=1)


def number(x: Array) -> float:
    return float(to_host(x))
