"""Reading a table in two passes: one for its size and its last lines, and one for its numbers."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterator

import numpy as np

from ..._backend.types import HostArray
from ..variables import Request, Variable, range_length, require_within
from .cells import Row, contents, may_have_comments, numbers, split
from .columns import chosen_columns
from .dialect import Dialect, Lines, decimal_mark, dialect_of, ragged
from .source import blocks_of, decoded
from .triplets import as_sparse

_TAIL = 20
_NO_OCTAVE_TABLE = re.compile(r"(?m)^# (ndims:|type: .*(sparse|diagonal|permutation|complex))")
_Blocks = Callable[[], Iterator[tuple[int, str]]]


def text_variables(request: Request) -> list[Variable]:
    return [table_variable(request, functools.partial(decoded, request.path))]


def table_variable(request: Request, opened: Callable[[], io.TextIOBase]) -> Variable:
    with opened() as stream:
        start = stream.read(4096)

    def blocks() -> Iterator[tuple[int, str]]:
        """Each with the number of its first line."""
        stream = request.files.enter_context(opened())
        number = 1 + sum(1 for _ in itertools.islice(stream, request.text.skip_rows or 0))
        for text in blocks_of(stream, request.max_bytes):
            # OpenFOAM puts each vector of a probe in brackets.
            if start.startswith("# Probe"):
                text = re.sub(r"(?m)^[^#].*", lambda x: " ".join(re.split(r"[()\t]", x[0])), text)
            yield number, text
            number += text.count("\n")

    last_line, tail = _survey(blocks, start)
    dialect = dialect_of(contents(_lines(blocks)), tail, request)
    shape = last_line - dialect.first_line + 1, dialect.width - dialect.labelled
    # Blank lines and comments count here, but their memory is never touched.
    require_within(8 * shape[0] * shape[1], request.max_bytes, f"the table of {shape[0]} lines")
    table = _numbers(blocks, dialect, shape, request)
    if re.search(r"(?m)^# type: (double_)?range", start):
        base, limit, step = table[0]
        require_within(
            8 * (count := range_length(base, limit, step)), request.max_bytes, "the range"
        )
        return Variable.of("", base + step * np.arange(count)[None, :])
    if (matrix := as_sparse(table, dialect, request)) is not None:
        return Variable.of("", matrix)
    above = [
        line for _, line in itertools.takewhile(lambda x: x[0] < dialect.first_line, _lines(blocks))
    ]
    return Variable.of(request.name or "", *chosen_columns(table, dialect, above, request))


def _lines(blocks: _Blocks) -> Iterator[tuple[int, str]]:
    return (
        line for number, text in blocks() for line in enumerate(text.split("\n"), number) if line[1]
    )


def _survey(blocks: _Blocks, start: str) -> tuple[int, Lines]:
    """The number of the last line with content, and a few such lines."""
    ending: list[tuple[int, str]] = []
    variables = 0
    for block in blocks():
        text = block[1]
        variables += len(re.findall(r"(?m)^# name: ", text)) if "#" in text else 0
        if (not may_have_comments(text) and text.strip()) or any(
            contents(enumerate(text.split("\n")))
        ):
            ending = [*ending[-1:], block]
    if variables > 1 or _NO_OCTAVE_TABLE.search(start):
        raise ValueError("it is an Octave text workspace; save it from Octave with save -v7")
    backwards = (
        line
        for number, text in ending[::-1]
        for line in reversed([*enumerate(text.split("\n"), number)])
    )
    tail = list(itertools.islice(contents(backwards), _TAIL))[::-1]
    if not tail:
        raise ValueError("it holds no numbers; check that the file was written")
    return tail[-1][0], tail


def _numbers(
    blocks: _Blocks, dialect: Dialect, shape: tuple[int, int], request: Request
) -> HostArray:
    given, delimiter = request.text.decimal, dialect.delimiter
    mark, doubt = (given, None) if given else decimal_mark(dialect.sample, delimiter)
    table, count = np.empty(shape), 0
    for number, text in blocks():
        lines = text.split("\n")
        if number < dialect.first_line:
            lines, number = lines[dialect.first_line - number :], dialect.first_line
            text = "\n".join(lines)
        # A run from rest may begin and end with whole numbers, which show no mark.
        undecided = (mark is None or doubt) and any(
            x in text for x in {".", ",", '"'} - {delimiter}
        )
        values = None if undecided else _plain_numbers(text, lines, dialect, mark == ",")
        if values is None or values.shape[1] != shape[1]:
            rows = [_row(*line, dialect) for line in contents(enumerate(lines, number))]
            if undecided and (verdict := decimal_mark(rows, delimiter))[0]:
                mark, doubt = mark or verdict[0], verdict[1] and (doubt or verdict[1])
            margin = dialect.margin + dialect.labelled
            values = np.array([numbers(row, mark == ",", margin) for row in rows]).reshape(
                -1, shape[1]
            )
        if np.iscomplexobj(values) and not np.iscomplexobj(table):
            require_within(2 * table.nbytes, request.max_bytes, "the complex table")
            earlier, table = table[:count], np.empty(shape, complex)
            table[:count] = earlier
        table[count : (count := count + len(values))] = values
    if doubt:
        raise doubt
    return table[:count]


def _row(number: int, line: str, dialect: Dialect) -> Row:
    cells, margin, stop = (
        split(line, dialect.delimiter),
        dialect.margin,
        dialect.margin + dialect.width,
    )
    if len(cells) < stop or any(cells[stop:]) or any(cells[:margin]):
        raise ragged(number, sum(map(bool, cells)), dialect.width)
    return Row(number, cells[margin + dialect.labelled : stop])


def _plain_numbers(text: str, lines: list[str], dialect: Dialect, comma: bool) -> HostArray | None:
    """By NumPy's fast reader; None if the block needs a closer look."""
    delimiter, original = dialect.delimiter, text
    if may_have_comments(text):
        text = "\n".join(line for _, line in contents(enumerate(lines)))
    if dialect.margin or dialect.labelled:
        margin, rows = delimiter * dialect.margin, (x.lstrip(" ") for x in text.split("\n") if x)
        rows = (x[len(margin) :] if x.startswith(margin) else "?" for x in rows)
        text = "\n".join(
            (x.partition(delimiter)[2] or "?" for x in rows) if dialect.labelled else rows
        )
    if not text.strip() or (comma and ("." in text or delimiter == ",")):
        return None
    for old, new in (*[(",", ".")] * comma, ("D", "E"), ("d", "e")):
        text = text.replace(old, new) if old in text else text
    ending = ";" if delimiter == " " else delimiter
    if text.rstrip("\n").endswith(ending):
        text = (text + "\n").replace(ending + "\n", "\n")
    # Brackets around a real number are an accountant's minus.
    is_complex = "j" in text and text.count("(") <= text.count("j")
    with contextlib.suppress(ValueError):
        return np.loadtxt(
            lines if text is original else text.split("\n"),
            complex if is_complex else float,
            comments=None,
            delimiter=None if delimiter == " " else delimiter,
            quotechar='"',
            ndmin=2,
        )
    return None
