"""Delimited text as people save it. What can be read in two ways is refused, with the cause."""

from __future__ import annotations

import codecs
import csv
import re
from typing import NamedTuple

import numpy as np

from .._backend.types import HostArray

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's error value starts like a comment, but stands for a lost number.
_COMMENT = re.compile(r"(^\s*(%|//|!)|(^|\s)#(?!N/A|NV|[A-Z/0]+[!?]|#+[,;\t])).*")
_MISSING = {"na", "n/a", "null", "none", "-", "?", "#n/a"}
_INDEX_NAMES = {"", "#", "i", "id", "idx", "index", "no", "nr", "row", "node", "dof", "unnamed: 0"}
_NEAR_NUMBER = re.compile(r"[^\w\s]* ?\d|#[A-Z]")
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|mean|average)\b")


class TextOptions(NamedTuple):
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    index_column: bool | None = None


class _Row(NamedTuple):
    line: int
    cells: list[str]


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:64]:
        encoding = "utf-16-le" if data[:64:2].count(0) < data[1:64:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers are ASCII in every legacy code page; only titles and headers can suffer.
        text = data.decode("latin-1")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text[:4096]):
        raise ValueError(
            "it is none of .npy, .npz, .mat, HDF5, Matrix Market or text with numbers; "
            "save it as one of these"
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_table(text: str, options: TextOptions) -> HostArray:
    if len(re.findall(r"(?m)^# name: ", text)) > 1 or "# type: sparse" in text:
        raise ValueError("it is an Octave text workspace; save it from Octave with save -v7")
    text = text.replace("\u2212", "-").replace("\xa0", " ").replace("\u202f", " ")
    numbered = list(enumerate(text.split("\n"), 1))[options.skip_rows :]
    lines = [
        (n, _COMMENT.sub("", line) if re.search("[#%/!]", line) else line) for n, line in numbered
    ]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;|"\f')]
    if not lines:
        raise ValueError("it holds no numbers; check that the file was written")
    delimiter = options.delimiter or _delimiter([line for _, line in lines], options)
    rows = [_Row(n, _split(line, delimiter)) for n, line in lines]
    header, rows = _without_header(rows, options)
    fields = len(rows[0].cells)
    rows, margin = _rectangular(rows)
    width = len(rows[0].cells)
    if len(header) == fields > margin + width and header[margin + width]:
        raise ValueError(
            f"line {rows[0].line}, column {margin + width + 1} ({header[margin + width]!r}) is "
            "empty, like all below it; fill the column or delete it"
        )
    header = header[margin:] if len(header) > len(rows[0].cells) else header
    labelled = _has_labels(rows, options)
    if labelled:
        rows = [_Row(row.line, row.cells[1:]) for row in rows]
    comma = _has_decimal_commas(rows, delimiter, options)
    table = np.array([_numbers(row, comma, margin + labelled) for row in rows])
    return table if labelled else _without_index(table, rows, header, options)


def _delimiter(lines: list[str], options: TextOptions) -> str:
    """Judged on the last lines, where there is no title."""
    numeric = [line for line in lines[-20:] if not re.search(r"[^\W\deEdDij_]{2}", line)]
    body = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in numeric or lines[-1:]][-5:]
    for mark in ";\t|":
        if 2 * sum(mark in line.strip(mark) for line in body) > len(body):
            return mark
    if not any("," in line for line in body) or options.decimal == ",":
        return " "
    if all(re.search(r"\d +[-+]?\d", line) and not re.search(r", |\.|,$", line) for line in body):
        return " "
    if options.decimal is None and all(
        re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", x) for x in body
    ):
        raise ValueError(
            f"{body[-1]!r} can be two columns or one number with a decimal comma; "
            "pass delimiter=',' or decimal=',' (--delimiter, --decimal)"
        )
    return ","


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.replace('"', " ").rstrip("; \t").split()
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if '"' in line
        else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def _number(cell: str) -> complex | float | None:
    if "_" in cell:
        return None
    # Fortran writes 1.0D-3, and drops the letter before a three-digit exponent.
    cell = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)|(?<=\.\d)(\d*)(?=[-+]\d{3}$)", r"\1e", cell)
    # Python would read the accountant's negative number (1.5) as the complex number 1.5.
    cell, imaginary = re.subn(r"(?<=[\d.])[ij](?=\)?$)", "j", cell)
    try:
        return complex(cell) if imaginary else float(cell)
    except ValueError:
        return None


def _is_value(cell: str) -> bool:
    ungrouped = re.sub(r"(?<=\d)[,.' ](?=\d)", "", cell)
    return cell.lower() in _MISSING or any(_number(x) is not None for x in (cell, ungrouped))


def _without_header(rows: list[_Row], options: TextOptions) -> tuple[list[str], list[_Row]]:
    """The last header line, and the rows below all titles and headers."""
    width = len(rows[-1].cells)
    labelled = not _is_value(next(filter(None, rows[-1].cells), "0"))
    header: list[str] = []
    for start, (line, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        values = sum(map(_is_value, filled))
        # Dashes among words are a row of units. Near-numbers are more likely damaged data.
        words = [cell for cell in filled if not _is_value(cell) and not _NEAR_NUMBER.match(cell)]
        only_words = words and all(cell in words or cell.lower() in _MISSING for cell in filled)
        is_title = (
            len(cells) != width and not _is_value(filled[0]) and 2 * values <= len(filled) + 1
        )
        counts = cells[1:] == [str(i) for i in range(width - 1)] and not cells[0] and width > 1
        # With one column, nothing else tells a title from a number with a word beside it.
        doubtful = width == 1 and re.search(r"\d[.,]\d", " ".join(cells))
        if (only_words or is_title or counts) and not doubtful:
            header = cells
            continue
        counts = cells in ([str(i + first) for i in range(width)] for first in (0, 1))
        mixed = values + labelled < len(filled) and not _is_value(filled[0])
        if (
            options.skip_rows is None
            and start + 1 < len(rows)
            and (mixed or (counts and width > 2))
        ):
            raise ValueError(
                f"line {line} ({cells[0][:20]!r}, …) can be a header or data; pass "
                f"skip_rows={line} to drop it, or skip_rows={line - 1} to keep it (--skip-rows)"
            )
        return header, rows[start:]
    raise ValueError("no line of it is a row of numbers; check the delimiter (--delimiter)")


def _rectangular(rows: list[_Row]) -> tuple[list[_Row], int]:
    """Rows of one length without margins of empty columns, and the width of the left margin."""
    spans = [[i for i, cell in enumerate(row.cells) if cell] for row in rows]
    left, right = min(span[0] for span in spans), max(span[-1] for span in spans) + 1
    lengths = [min(len(row.cells), right) for row in rows]
    usual = max(set(lengths), key=lambda length: (lengths.count(length), length == lengths[0]))
    for row, length, span in zip(rows, lengths, spans, strict=True):
        if length != usual and (length < usual or span[-1] >= usual):
            hint = (
                "if it is a title, pass skip_rows (--skip-rows)" if row is rows[0] else "repair it"
            )
            raise ValueError(
                f"line {row.line} has {length - left} values, but the other rows have "
                f"{usual - left}; {hint}"
            )
    return [_Row(row.line, row.cells[left:usual]) for row in rows], left


def _has_labels(rows: list[_Row], options: TextOptions) -> bool:
    if options.index_column is not None or len(rows[0].cells) < 2:
        return bool(options.index_column)
    if len(rows) < 2 or any(not row.cells[0] or _is_value(row.cells[0]) for row in rows):
        return False
    # Numbers with a unit or a currency sign are damaged data, not labels.
    if any(re.search(r"^\W*\d+\W*$|\d[.,]\d", row.cells[0]) for row in rows):
        return False
    if _SUMMARY.match(rows[-1].cells[0]):
        raise ValueError(
            f"line {rows[-1].line} is a summary ({rows[-1].cells[0]!r}), not data; delete it"
        )
    return True


def _has_decimal_commas(rows: list[_Row], delimiter: str, options: TextOptions) -> bool:
    if options.decimal is not None:
        return options.decimal == ","
    for mark in ",." if delimiter == ";" else ",":
        marked = [(row.line, cell) for row in rows for cell in row.cells if mark in cell]
        if not marked:
            continue
        grouped = all(re.fullmatch(rf"[-+]?[1-9]\d?\d?[{mark}]\d\d\d", cell) for _, cell in marked)
        if grouped and (mark == "," or len(marked) < len(rows) * len(rows[0].cells)):
            raise ValueError(
                f"line {marked[0][0]}: in {marked[0][1]!r}, {mark!r} can be a decimal mark or a "
                f"thousands separator; pass decimal={mark!r} (--decimal), or remove the separators"
            )
        return mark == ","
    return False


def _numbers(row: _Row, comma: bool, margin: int) -> HostArray:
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
            if re.search(r"\d[,.' ]\d", original) and _is_value(original):
                cause += " (the file mixes decimal marks, or has thousands separators)"
            remedy = "put a plain number there" + ", or pass --index-column" * (column == 1)
            raise ValueError(f"line {row.line}, column {column} {cause}; {remedy}")
        values.append(value)
    return np.array(values)


def _without_index(
    table: HostArray, rows: list[_Row], header: list[str], options: TextOptions
) -> HostArray:
    count, width = table.shape
    if options.index_column is not None or width < 2:
        return table
    named = len(header) >= width and header[0].lower().rstrip(".") in _INDEX_NAMES
    counts = table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all()
    if counts and (named or (count > 1 and len(header) == width - 1 > 1)):
        return table[:, 1:]
    if named or (counts and count > 2):
        raise ValueError(
            f"the first column ({', '.join(row.cells[0] for row in rows[:3])}, …) can be an index "
            "or data; pass index_column=True or False (--index-column, --no-index-column)"
        )
    return table
