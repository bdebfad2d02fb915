"""From lines to cells, and from cells to numbers."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._backend.types import HostArray

# A spreadsheet's error value starts like a comment, but stands for a lost number.
COMMENT = re.compile(r"(^\s*(%|//|!)|(^|\s)#(?!N/A|NV|[A-Z/0]+[!?]|#+[,;\t])).*")
MISSING = {"na", "n/a", "null", "none", "-", "?", "#n/a"}
_COMMENT_MARKS = "#%/!"
_WINDOWS_NAN = re.compile(r"(?i)[-+]?nan\(\w*\)")


class Row(NamedTuple):
    line: int
    cells: list[str]


def may_have_comments(text: str) -> bool:
    return any(mark in text for mark in _COMMENT_MARKS)


def contents(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Numbered lines without their comments, unless nothing is left of them."""
    for number, line in lines:
        line = COMMENT.sub("", line) if may_have_comments(line) else line
        if line.strip(' \t,;|"\f'):
            yield number, line


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.replace('"', " ").rstrip("; \t").split()
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if '"' in line
        else line.split(delimiter)
    )
    return list(map(str.strip, cells))


def is_value(cell: str) -> bool:
    if _number(cell) is not None or cell.lower() in MISSING:
        return True
    return _number(re.sub(r"(?<=\d)[,.' ](?=\d)", "", cell)) is not None


def numbers(row: Row, comma: bool, margin: int) -> HostArray:
    """`margin` is the count of the file's columns before these cells."""
    joined = "".join(row.cells)
    cells = [cell.replace(",", ".") for cell in row.cells] if comma else row.cells
    if "_" not in joined and not (comma and "." in joined):
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    values = []
    for column, (cell, original) in enumerate(zip(cells, row.cells, strict=True), margin + 1):
        value = None if comma and "." in original else _number(cell)
        if value is None:
            cause = f"holds {original[:30]!r}, which is not a number" if original else "is empty"
            if re.search(r"\d[,.' ]\d", original) and is_value(original):
                cause += " (the file mixes decimal marks, or has thousands separators)"
            remedy = "put a plain number there" + ", or pass --index-column" * (column == 1)
            raise ValueError(f"line {row.line}, column {column} {cause}; {remedy}")
        values.append(value)
    return np.array(values)


def _number(cell: str) -> complex | float | None:
    if "_" in cell:
        return None
    try:
        return float(cell)
    except ValueError:
        if _WINDOWS_NAN.fullmatch(cell):
            return np.nan
    # Fortran writes 1.0D-3, and drops the letter before a three-digit exponent.
    cell = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)|(?<=\.\d)(\d*)(?=[-+]\d{3}$)", r"\1e", cell)
    # Python would read the accountant's negative number (1.5) as the complex number 1.5.
    cell, imaginary = re.subn(r"(?<=[\d.])[ij](?=\)?$)", "j", cell)
    try:
        return complex(cell) if imaginary else float(cell)
    except ValueError:
        return None
