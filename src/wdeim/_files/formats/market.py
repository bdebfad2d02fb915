"""Matrix Market. SciPy stops at the first odd character of a number, and keeps what came before it;
so the text is checked first."""

from __future__ import annotations

import functools
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..text.source import blocks_of, decoded
from ..variables import Request, Variable, require_within, sparse_bytes

_BLOCK = 2**18
_FORTRAN = bytes.maketrans(b"dD", b"ee")


def variables(request: Request) -> list[Variable]:
    path = request.path
    with decoded(path) as lines:
        header, length = _header(lines)
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(header))
    shape = rows, columns
    if layout == "array" and symmetry != "general":
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    per_entry = {"pattern": 0, "complex": 2}.get(field, 1) + 2 * (layout == "coordinate")
    with path.open("rb") as stream:
        start, _, end = stream.readline(200), stream.seek(-1, io.SEEK_END), stream.read()
    is_plain = start.startswith(b"%%MatrixMarket") and end == b"\n" and b"\r" not in start[:-2]
    blocks = functools.partial(_blocks, path, length, is_plain, request.max_bytes)
    # SciPy goes by the ending.
    is_plain = is_plain and path.suffix not in (".gz", ".bz2")
    found = size = 0
    for block, is_unchanged in _checked(blocks(), length):
        filled = np.frombuffer(block, np.uint8) > 32
        found += int(np.count_nonzero(filled[:-1] > filled[1:]))
        size, is_plain = size + len(block), is_plain and is_unchanged
    if found != entries * per_entry:
        raise ValueError(
            f"the header declares {entries * per_entry} numbers for shape {shape}, but the file "
            f"holds {found}; it is truncated or its header is wrong"
        )

    def load() -> Any:
        if is_plain:
            return scipy.io.mmread(path, spmatrix=False)
        require_within(size + nbytes, request.max_bytes, "the matrix with its unpacked text")
        text = io.BytesIO()
        text.write(header)
        text.writelines(block for block, _ in _checked(blocks(), length))
        text.seek(0)
        return scipy.io.mmread(text, spmatrix=False)

    # Coordinates are held beside the result for a moment.
    stored = 2 * entries * (1 if symmetry == "general" else 2)
    nbytes = sparse_bytes(shape, stored) if layout == "coordinate" else 8 * rows * columns
    return [Variable("", shape, nbytes, load)]


def _header(lines: io.TextIOBase) -> tuple[bytes, int]:
    """The banner and the sizes, and the number of lines up to these."""
    kept: list[str] = []
    for number, line in enumerate(iter(lambda: lines.readline(2**20), ""), 1):
        line = line.strip("\ufeff \t\n")
        if line and (not kept or not line.startswith("%")):
            kept.append(line + "\n")
        if len(kept) == 2:
            return "".join(kept).encode(), number
    raise ValueError("it has a Matrix Market banner and no sizes; it is truncated")


def _blocks(path: Path, skipped: int, is_plain: bool, max_bytes: int) -> Iterator[bytes]:
    """Whole lines. Decoding a plain file would take as long as checking it."""
    stream: Any
    with path.open("rb") if is_plain else decoded(path) as stream:
        for _ in range(skipped):
            stream.readline()
        if is_plain:
            yield from iter(lambda: stream.read(_BLOCK) + stream.readline(_BLOCK), b"")
        else:
            yield from (
                text.encode() + b"\n" * (text[-1:] != "\n") for text in blocks_of(stream, max_bytes)
            )


def _checked(blocks: Iterator[bytes], lines_before: int) -> Iterator[tuple[bytes, bool]]:
    """Each as plain numbers, and whether it was like that."""
    for block in blocks:
        # Without their digits, numbers are short and quick to check.
        codes = np.frombuffer(block, np.uint8)
        marks = codes.take(np.flatnonzero(codes - ord("0") > 9))
        odd = marks.tobytes().translate(None, b" \t\r\n.eE+-")
        # The codes of + , - and . follow each other.
        after_point = (marks[:-1] == ord(".")) & (marks[1:] - ord("+") < 4)
        if odd.strip(b"dD") or after_point.any():
            yield _cleaned(block.decode(errors="replace"), lines_before), False
        else:
            yield block.translate(_FORTRAN) if odd else block, not odd
        lines_before += int(np.count_nonzero(marks == ord("\n")))


def _cleaned(text: str, lines_before: int) -> bytes:
    body = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", re.sub(r"(?m)^[ \t]*%.*|\x1a", "", text))
    odd = re.search(r"[^\d\s.eE+-]|[\d.][+-]|\.\d*\.", re.sub(r"(?i)nan|inf(inity)?", "0", body))
    if odd:
        within = odd.string.count("\n", 0, odd.start())
        raise ValueError(
            f"line {lines_before + within + 1} ({text.splitlines()[within].strip()[:40]!r}) is "
            "not plain numbers; Matrix Market needs decimal points, and spaces between values"
        )
    return body.encode() + b"\n"
