"""Opt-in progress lines on standard error."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
_stage: ContextVar[str | None] = ContextVar("wdeim_progress_stage", default=None)
_prefix: ContextVar[str] = ContextVar("wdeim_progress_prefix", default="")


@contextlib.contextmanager
def progress() -> Iterator[None]:
    """Show the stage and the progress of long work on standard error, inside a `with` block.

    Examples:
        >>> with wdeim.progress():
        ...     basis = wdeim.pod(np.eye(3))
    """
    token = _stage.set("")
    try:
        yield
    finally:
        _stage.reset(token)
        _show("")


def announce(stage: str) -> None:
    """Name the work that follows."""
    if _stage.get() is not None:
        _stage.set(_prefix.get() + stage)
        _show(_prefix.get() + stage)


@contextlib.contextmanager
def within(work: str) -> Iterator[None]:
    """Name longer work, whose stages are announced behind that name."""
    announce(work)
    token = _prefix.set(f"{_prefix.get()}{work}: ")
    try:
        yield
    finally:
        _prefix.reset(token)


def on_a_terminal() -> contextlib.AbstractContextManager[None]:
    """Progress for work that is always long, where someone is watching."""
    watched = _stage.get() is None and sys.stderr is not None and sys.stderr.isatty()
    return progress() if watched else contextlib.nullcontext()


def track(items: Sequence[Item]) -> Iterator[Item]:
    """Yield the items, showing how many are done."""
    shown = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - shown > 0.1:
            shown = time.monotonic()
            show_share(done, len(items))
        yield item


def show_share(done: int, total: int) -> None:
    if (stage := _stage.get()) is not None:
        _show(f"{stage} {100 * done // total}%")


def _show(line: str) -> None:
    print(f"\r{line:<79.79}\r", end="", file=sys.stderr, flush=True)
