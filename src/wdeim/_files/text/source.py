"""A file as text, in blocks of whole lines."""

from __future__ import annotations

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..variables import require_within

GZIP_MARK = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 2**16
# Parsing a line takes up to so many bytes for each of its characters.
_BYTES_PER_CHARACTER = 12


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    """Numbers are ASCII in every legacy code page; only titles and headers can suffer."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


def unpacked(path: Path) -> Any:
    """An open binary stream."""
    with path.open("rb") as stream:
        is_gzipped = stream.read(2) == GZIP_MARK
    return gzip.open(path) if is_gzipped else path.open("rb")


def decoded(path: Path) -> io.TextIOBase:
    with unpacked(path) as stream:
        start = stream.read(4096)
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in start[:64]:
        encoding = "utf-16-le" if start[:64:2].count(0) < start[1:64:2].count(0) else "utf-16-be"
    codecs.register_error("wdeim.latin-1", _as_latin_1)
    text = start.decode(encoding, "replace").rstrip("\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text) or (
        encoding != "utf-8" and not re.search(r"[\s\d]", text)
    ):
        raise ValueError(
            "it is none of the formats that wdeim reads, nor text with numbers; save it as .npy, "
            ".mat, HDF5 or CSV"
        )
    return io.TextIOWrapper(unpacked(path), encoding, "wdeim.latin-1")


def blocks_of(lines: io.TextIOBase, max_bytes: int) -> Iterator[str]:
    longest = max(max_bytes // _BYTES_PER_CHARACTER, _BLOCK)
    while text := lines.read(_BLOCK):
        rest = "" if text.endswith("\n") else lines.readline(longest)
        if len(rest) == longest:
            require_within(max_bytes + 1, max_bytes, "one of its lines")
        text += rest
        if not text.isascii():
            text = text.replace("\ufeff", "").replace("\u2212", "-")
            text = text.replace("\xa0", " ").replace("\u202f", " ")
        yield text.rstrip("\x1a")
