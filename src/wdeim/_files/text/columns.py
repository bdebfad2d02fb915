"""Which columns of a table are snapshots, and which say where or when they were taken."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..._backend.types import HostArray
from ..layout import Layout
from ..variables import Request
from .cells import split
from .dialect import Dialect

_INDEX_NAMES = {"", "#", "i", "id", "idx", "index", "no", "nr", "row", "node", "dof", "unnamed: 0"}
# Without their units. A capital T is a temperature.
_TIME = re.compile(r"t|(?i:time|time ?step|flow-time)")
_NUMBER = re.compile(
    r"(?i)(node|cell|element|point|vertex)[ _-]?(number|id|label|no|nr)|vtkOriginal\w+"
)
_AXIS = re.compile(r"(?i)[xyz]|lat(itude)?|lon(gitude)?")
_COORDINATE = re.compile(
    r"(?i)(points?|coordinates|cellcenters)[:_ ][0-2xyz]"
    r"|[xyz][ _-]?(coord(inate)?|location)|coord(inate)?[ _-]?[xyz]"
)
# COMSOL's `u (K) @ t=0`, where only single spaces part the names.
_COMSOL_NAME = re.compile(r"\S+(?: \([^)]*\))?(?: @ (?:\d+: )?\S+(?:(?<=,) \S+)*)?")
# What OpenFOAM writes for a probe outside the mesh.
_NOT_FOUND = -1e300


def chosen_columns(
    table: HostArray, dialect: Dialect, above: list[str], request: Request
) -> tuple[HostArray, Layout]:
    """`above` are the lines before the numbers. The table is overwritten."""
    width, wanted = table.shape[1], request.text.columns or (request.name and [request.name])
    preamble = "\n".join(above)
    probes = [x.split() for x in re.findall(r"(?m)^# Probe \d+ \(([^)]*)\)", preamble)]
    names = ["Time", *[""] * (width - 1)] if probes else _names(dialect, above, width)
    bare = [re.sub(r"\s*[(\[].*", "", name) for name in names]

    times = [
        i
        for i, x in enumerate(bare)
        if _TIME.fullmatch(x) and (np.diff(table[:, i].real) >= 0).all()
    ]
    is_series = any(table[0, i] != table[-1, i] for i in times)
    places = [i for i, x in enumerate(bare) if _COORDINATE.fullmatch(x)]
    if declared := re.search(r"(?m)^% Dimension:,?\s*([123])\b", preamble):
        places = list(range(min(int(declared[1]), width)))
    elif not places and not is_series:
        places = [i for i, x in enumerate(bare) if _AXIS.fullmatch(x)]
    numbers = [i for i, x in enumerate(bare) if _NUMBER.fullmatch(x)]
    aside = sorted({*times, *places, *numbers})
    # A table of nothing else is data.
    aside = aside if len(aside) < width else times if len(times) < width else []
    places = [i for i in places if i in aside][:3]

    if wanted:
        kept = _selected(wanted, names, bare, dialect.labelled)
    else:
        index = [0] * (0 not in aside and _has_index(table, dialect, request, bool(aside)))
        kept = [i for i in range(width) if i not in (*aside, *index)] or [*range(width)]
        if aside:
            listed = ", ".join(names[i] or f"column {i}" for i in aside)
            request.say(f"left out {listed}, as no snapshots; columns= (--columns) overrides that")
        quantities = {x.partition(" ")[0] for x in (names[i] for i in kept) if "@" in x}
        if len(quantities) > 1 or (places and len(kept) > 1 and request.is_one_of_several):
            request.say(
                "its columns seem to be different fields; choose one with columns= (--columns)"
            )
    layout = Layout(
        ("time", "") if is_series else (),
        coordinates=table[:, places].real if places else None,
        across=np.array(probes, float) if probes and not wanted else None,
    )
    if probes:
        table[table.real <= _NOT_FOUND] = np.nan
    return _packed(table, kept), layout


def _names(dialect: Dialect, above: list[str], width: int) -> list[str]:
    """From the header, or from a comment right above the numbers. Unknown ones are empty."""
    lines = [x.lstrip("#%!/ \t") for x in above if x.strip()][::-1]
    # A row of units may stand below the names.
    for line in lines[: 2 if dialect.header else 1]:
        candidates = split(line, dialect.delimiter), re.split(r"\s{2,}|\t", line.strip())
        for cells in (*candidates, _COMSOL_NAME.findall(line)):
            cells = cells[dialect.margin :] if len(cells) > dialect.width else cells
            cells = cells[: dialect.width] if not any(cells[dialect.width :]) else cells
            is_units = all(re.fullmatch(r"[(\[].*[)\]]|-|", x) for x in cells)
            if len(cells) in (width, dialect.width) and not is_units:
                return [x.strip('"') for x in cells[-width:]]
    return [""] * width


def _selected(
    wanted: Sequence[int | str | slice], names: list[str], bare: list[str], labelled: bool
) -> list[int]:
    """Numbers count the file's columns, a first one of labels included."""
    places, kept = range(-labelled, len(names)), []
    for item in wanted:
        if isinstance(item, slice):
            found = list(places[item])
        elif isinstance(item, str):
            found = [i for i, x in enumerate(names) if x == item]
            found = found or [i for i, x in enumerate(bare) if item in (x, re.split("[ :]", x)[0])]
        else:
            found = [places[item]] if -len(places) <= item < len(places) else []
        if not (found := [i for i in found if i >= 0]):
            listed = ", ".join(names[:20]) if any(names) else f"{len(places)} without names"
            raise ValueError(f"it has no column {item!r} of numbers; it has {listed}")
        kept += found
    return kept


def _has_index(table: HostArray, dialect: Dialect, request: Request, is_export: bool) -> bool:
    (count, width), header = table.shape, dialect.header
    if request.text.index_column is not None or dialect.labelled or width < 2:
        return False
    named = len(header) >= width and header[0].lower().rstrip(".") in _INDEX_NAMES
    counts = table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all()
    if (counts and (named or (count > 1 and len(header) == width - 1 > 1))) or (
        named and is_export
    ):
        return True
    if named or (counts and count > 2):
        listed = ", ".join(row.cells[0] for row in dialect.sample[:3])
        raise ValueError(
            f"the first column ({listed}, …) can be an index or data; pass index_column=True or "
            "False (--index-column, --no-index-column)"
        )
    return False


def _packed(table: HostArray, kept: list[int]) -> HostArray:
    """table[:, kept], in the table's own memory where that saves much."""
    if kept == list(range(table.shape[1])):
        return table
    if not table.shape[1] / 2 < len(kept) <= table.shape[1]:
        return table[:, kept]
    result = table.reshape(-1)[: len(table) * len(kept)].reshape(-1, len(kept))
    step = max(2**14 // len(kept), 1)
    for start in range(0, len(table), step):
        result[start : start + step] = table[start : start + step, kept]
    return result
