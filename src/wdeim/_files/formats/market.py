"""Matrix Market. SciPy stops at the first odd character of a number, and keeps what came before it;
so the text is checked first."""

from __future__ import annotations

import functools
import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..._backend.types import HostArray
from ..text.source import blocks_of, decoded
from ..variables import Request, Variable, require_within, sparse_bytes

_BLOCK = 2**19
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
    for block, count, is_unchanged in _checked(blocks, length):
        found, size, is_plain = found + count, size + len(block), is_plain and is_unchanged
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
        text.writelines(block for block, _, _ in _checked(blocks, length))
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


def _checked(
    blocks: Callable[[], Iterator[bytes]], skipped: int
) -> Iterator[tuple[bytes, int, bool]]:
    """Each as plain numbers, how many these are, and whether it was like that."""
    for i, block in enumerate(blocks()):
        if (count := _plain_count(block)) is not None:
            yield block, count, True
        elif (count := _plain_count(translated := block.translate(_FORTRAN))) is not None:
            yield translated, count, False
        else:
            before = (x.count(b"\n") for x in itertools.islice(blocks(), i))
            cleaned = _cleaned(block.decode(errors="replace"), itertools.chain([skipped], before))
            yield cleaned, len(cleaned.split()), False


def _plain_count(block: bytes) -> int | None:
    """None unless it has only the characters of numbers, and no sign or second point within one."""
    codes = np.frombuffer(block.ljust(len(block) // 64 * 64 + 64), np.uint8)
    places = codes - ord("+")  # in the sequence + , - . / 0 … 9
    filled, exponents = _bits(codes > 32), _bits(codes | 32 == ord("e"))
    numeric, signs, points = _bits(places < 15), _bits(places < 3), _bits(places == 3)
    # The carry from a point clears the rest of its number, except for another point.
    sums = numeric + points
    sums[1:] += sums[:-1] < numeric[:-1]
    odd = filled & ~(numeric | exponents) | sums & points | signs & _following(numeric)
    if odd.any() or any(x in block for x in b",/\0\x1a"):
        return None
    return int(np.bitwise_count(filled & ~_following(filled)).sum())


def _bits(mask: HostArray) -> HostArray:
    return np.packbits(mask, bitorder="little").view("<u8")


def _following(bits: HostArray) -> HostArray:
    result = bits << 1
    result[1:] |= bits[:-1] >> 63
    return result


def _cleaned(text: str, lines_before: Iterator[int]) -> bytes:
    body = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", re.sub(r"(?m)^[ \t]*%.*|\x1a", "", text))
    odd = re.search(r"[^\d\s.eE+-]|[\d.][+-]|\.\d*\.", re.sub(r"(?i)nan|inf(inity)?", "0", body))
    if odd:
        within = odd.string.count("\n", 0, odd.start())
        raise ValueError(
            f"line {sum(lines_before) + within + 1} ({text.splitlines()[within].strip()[:40]!r}) "
            "is not plain numbers; Matrix Market needs decimal points, and spaces between values"
        )
    return body.encode() + b"\n"
