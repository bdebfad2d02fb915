"""How a table is written, judged by its first and last lines."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..variables import Request, TextOptions
from .cells import MISSING, Row, is_value, split

# So many cells of a line are looked at; and lines, up to these counts of them and their characters.
_CELLS, _LINES, _CHARACTERS = 200, 200, 2**14
_NEAR_NUMBER = re.compile(r"[^\w\s]* ?\d|#[A-Z]")
# Fortran's overflow, and the error values of spreadsheets.
_DAMAGED = re.compile(r"[-+.\d]*\*{3,}[-+.\d*]*$|#[A-Z/0]+[!?]$|#N/A$|Err:\d+$")
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|mean|average)\b")

Lines = list[tuple[int, str]]


class Dialect(NamedTuple):
    delimiter: str
    header: list[str]  # the last line of it, without the margin
    first_line: int
    # The empty columns on the left, the columns with content, and whether the first has labels.
    margin: int
    width: int
    labelled: bool
    sample: list[Row]  # some cells of some rows of numbers


class _Glance(NamedTuple):
    line: int
    cells: list[str]  # the first few
    length: int
    # The first cell that is not empty, and the one after the last.
    start: int
    stop: int

    @classmethod
    def of(cls, number: int, line: str, delimiter: str) -> _Glance:
        cells = split(line, delimiter)
        start, spare = (next((i for i, x in enumerate(y) if x), 0) for y in (cells, cells[::-1]))
        return cls(number, cells[: start + _CELLS], len(cells), start, len(cells) - spare)


def dialect_of(lines: Iterator[tuple[int, str]], tail: Lines, request: Request) -> Dialect:
    """`lines` are those with content, and `tail` the last few of them."""
    options = request.text
    delimiter = options.delimiter or _delimiter([line[: 50 * _CELLS] for _, line in tail], options)
    ending = [_Glance.of(*line, delimiter) for line in tail]
    header_line, first = _first_row(lines, delimiter, ending, request)
    header, rows, characters = split(header_line, delimiter) if header_line else [], [first], 0
    for line in itertools.islice(lines, _LINES):
        rows.append(_Glance.of(*line, delimiter))
        if (characters := characters + len(line[1])) > _CHARACTERS:
            break
    rows += [row for row in ending if row.line > rows[-1].line]
    margin, width = _extent(rows)
    if len(header) == first.length > margin + width and header[margin + width]:
        raise ValueError(
            f"line {first.line}, column {margin + width + 1} ({header[margin + width]!r}) is "
            "empty, like all below it; fill the column or delete it"
        )
    sample = [Row(row.line, row.cells[margin : margin + width]) for row in rows]
    labelled = _has_labels(sample, options)
    sample = [Row(row.line, row.cells[labelled:]) for row in sample]
    header = header[margin:] if len(header) > width else header
    return Dialect(delimiter, header, first.line, margin, width, labelled, sample)


def ragged(line: int, found: int, usual: int, is_first: bool = False) -> ValueError:
    hint = "if it is a title, pass skip_rows (--skip-rows)" if is_first else "repair it"
    return ValueError(f"line {line} has {found} values, but the other rows have {usual}; {hint}")


def decimal_mark(rows: list[Row], delimiter: str) -> tuple[str | None, ValueError | None]:
    """The mark that these rows show; and the error to raise if no other rows remove a doubt."""
    for mark in ",.":
        marked = [(row.line, cell) for row in rows for cell in row.cells if mark in cell]
        if not marked:
            continue
        grouped = all(re.fullmatch(rf"[-+]?[1-9]\d?\d?[{mark}]\d\d\d", cell) for _, cell in marked)
        some_bare = len(marked) < sum(len(row.cells) for row in rows)
        if grouped and (mark == "," or (delimiter == ";" and some_bare)):
            return mark, ValueError(
                f"line {marked[0][0]}: in {marked[0][1]!r}, {mark!r} can be a decimal mark or a "
                f"thousands separator; pass decimal={mark!r} (--decimal), or remove the separators"
            )
        return mark, None
    return None, None


def _delimiter(lines: list[str], options: TextOptions) -> str:
    """Judged on the last lines, where there is no title."""
    numeric = [line for line in lines if not re.search(r"[^\W\deEdDij_]{2}", line)]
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


def _first_row(
    lines: Iterator[tuple[int, str]], delimiter: str, ending: list[_Glance], request: Request
) -> tuple[str, _Glance]:
    """The last header line, and the first row below all titles and headers."""
    width, header = ending[-1].length, ""
    labelled = not is_value(next(filter(None, ending[-1].cells), "0"))
    for number, line in lines:
        row = _Glance.of(number, line, delimiter)
        cells, filled = row.cells, [cell for cell in row.cells if cell]
        values = sum(map(is_value, filled))
        # Dashes among words are a row of units. Near-numbers are more likely damaged data.
        words = {x for x in filled if not (is_value(x) or _NEAR_NUMBER.match(x))}
        only_words = words and all(cell in words or cell.lower() in MISSING for cell in filled)
        is_title = row.length != width and not is_value(filled[0]) and 2 * values <= len(filled) + 1
        counting = [str(i) for i in range(len(cells))]
        counts = cells == ["", *counting[:-1]] and row.length == width > 1
        # With one column, nothing else tells a title from a number with a word beside it.
        doubtful = width == 1 and re.search(r"\d[.,]\d", " ".join(cells))
        # A lone run of stars below a title is its underline.
        damaged = all(_DAMAGED.match(x) or is_value(x) for x in filled) and values < len(filled)
        damaged = damaged and not (header and len(filled) == 1 < width and "*" in filled[0])
        if (only_words or is_title or counts) and not doubtful and not damaged:
            header = line
            continue
        if request.text.skip_rows is not None or number == ending[-1].line:
            return header, row
        mixed = values + labelled < len(filled) and not is_value(filled[0])
        counts = row.length == width and cells in (counting, [*counting[1:], str(len(cells))])
        # pandas heads its columns 0, 1, …, and writes no float without a point.
        is_pandas = counts and cells[0] == "0" and not header and (width == 1 or delimiter != " ")
        floats = all(
            re.search("[.,en]", x) for other in ending if other.line > number for x in other.cells
        )
        doubt = (
            f"line {number} ({cells[0][:20]!r}, …) can be a header or data; pass "
            f"skip_rows={number} to drop it, or skip_rows={number - 1} to keep it (--skip-rows)"
        )
        if (
            (mixed and (width == 1 or not damaged))
            or (counts and width > 2)
            or (is_pandas and width == 2 and floats)
        ):
            raise ValueError(doubt)
        if is_pandas and (floats or width == 2):
            request.say(doubt)
        return header, row
    raise ValueError("no line of it is a row of numbers; check the delimiter (--delimiter)")


def _extent(rows: list[_Glance]) -> tuple[int, int]:
    """The width of the left margin of empty columns, and that of the rows."""
    left, right = min(row.start for row in rows), max(row.stop for row in rows)
    lengths = [min(row.length, right) for row in rows]
    usual = max(set(lengths), key=lambda length: (lengths.count(length), length == lengths[0]))
    for row, length in zip(rows, lengths, strict=True):
        if length != usual and (length < usual or row.stop > usual):
            raise ragged(row.line, length - left, usual - left, row is rows[0])
    return left, usual - left


def _has_labels(rows: list[Row], options: TextOptions) -> bool:
    if options.index_column is not None or len(rows[0].cells) < 2:
        return bool(options.index_column)
    firsts = [row.cells[0] for row in rows]
    if len(rows) < 2 or any(not x or is_value(x) or _DAMAGED.match(x) for x in firsts):
        return False
    # Numbers with a unit or a currency sign are damaged data, not labels.
    if any(re.search(r"^\W*\d+\W*$|\d[.,]\d", x) for x in firsts):
        return False
    if _SUMMARY.match(firsts[-1]):
        raise ValueError(f"line {rows[-1].line} is a summary ({firsts[-1]!r}), not data; delete it")
    return True
