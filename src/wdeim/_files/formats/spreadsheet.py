"""Excel workbooks. A sheet is read as text, so that headers and labels mean the same."""

from __future__ import annotations

import functools
import io
import re
from collections.abc import Iterable
from typing import Any

from ..._backend.libraries.standard import optional_import
from ..text.table import table_variable
from ..variables import Request, Variable, require_within


def variables(request: Request) -> list[Variable]:
    stream = request.files.enter_context(request.path.open("rb"))
    book = optional_import("openpyxl", "files").load_workbook(
        stream, read_only=True, data_only=True
    )
    request.files.callback(book.close)
    sheets = [x for x in book.worksheets if x.title == request.name] or book.worksheets
    # Sheets of notes have no numbers.
    texts = {x.title: _text(x, request.max_bytes) for x in sheets}
    texts = {
        name: text
        for name, text in texts.items()
        if re.search(r"(?m)(^|\t)-?\d[\d.e+-]*(\t|$)", text)
    }
    if len(texts) != 1:
        return [Variable.unreadable(name, "name one sheet at a time") for name in texts]
    ((name, text),) = texts.items()
    own = request._replace(name=None, text=request.text._replace(delimiter="\t"))
    return [table_variable(own, functools.partial(io.StringIO, text))._replace(name=name)]


def _text(sheet: Any, max_bytes: int) -> str:
    # The size that a file declares may be wrong.
    sheet.reset_dimensions()
    lines, size = [], 0
    for row in sheet.iter_rows(values_only=True):
        lines.append(_line(row))
        require_within(size := size + 4 * len(lines[-1]), max_bytes, f"the sheet {sheet.title}")
    return "".join(lines)


def _line(row: Iterable[object]) -> str:
    cells = (
        "" if x is None else re.sub(r'[\s"]+', " ", x) if isinstance(x, str) else str(x)
        for x in row
    )
    return "\t".join(cells) + "\n"
