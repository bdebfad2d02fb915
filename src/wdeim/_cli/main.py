"""Arguments of the `wdeim` command, and its handling of errors and warnings."""

from __future__ import annotations

import argparse
import contextlib
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from .._backend.libraries import BACKENDS
from .._examples.catalog import EXAMPLES
from .._files.reader import TRIPLETS
from .._files.variables import MAX_BYTES
from .._interpolation.deim import DEIM_SELECTORS, VARIANTS
from .._progress import progress
from .._version import __version__
from . import commands
from .fit import fit


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"wdeim: error: {message}; see '{self.prog} --help'\n")


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # A console without Greek letters must not turn a result into a crash.
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        with (
            _unwinding_on_signals(),
            warnings.catch_warnings(),
            progress() if sys.stderr.isatty() else contextlib.nullcontext(),
        ):
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            arguments = _parser().parse_args(argv)
            arguments.run(arguments)
    except KeyboardInterrupt as stop:
        _report("error", "interrupted")
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except MemoryError as error:
        _report(
            "error", f"out of memory ({error}); lower --rank, or store the data as .npy or HDF5"
        )
        return 1
    except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
        _report("error", error)
        return 1
    return 0


@contextlib.contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """An exception, unlike the default end by SIGTERM, removes the temporary files on its way."""

    def stop(number: int, frame: object) -> NoReturn:
        raise KeyboardInterrupt(number)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = [x for x in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(x) != signal.SIG_IGN]
    before = {number: signal.signal(number, stop) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _report(kind: str, message: object) -> None:
    print(f"wdeim: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="wdeim", description="Weighted POD and W-DEIM.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"wdeim {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        run: Callable[[argparse.Namespace], None], summary: str, **options: Any
    ) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(
            run.__name__, help=summary, description=summary, allow_abbrev=False, **options
        )
        sub.set_defaults(run=run)
        return sub

    sub = command(fit, "fit a basis and an interpolant to snapshots")
    sub.add_argument(
        "snapshots",
        nargs="+",
        metavar="SNAPSHOTS",
        help="FILE or FILE:NAME, or a quoted pattern; several are joined",
    )
    _add_output(sub, "MODEL", "the file to write")
    sub.add_argument(
        "--weight",
        metavar="FILE",
        help="W, or its diagonal; or 'mesh' for that of the snapshots' mesh",
    )
    size = sub.add_mutually_exclusive_group()
    size.add_argument(
        "--rank", type=int, metavar="R", help="modes to keep (default: the numerical rank)"
    )
    size.add_argument(
        "--rtol", type=float, metavar="T", help="keep singular values of at least T times the first"
    )
    size.add_argument(
        "--energy", type=float, metavar="E", help="keep this share of the energy, such as 0.9999"
    )
    sub.add_argument("--center", action="store_true", help="subtract the mean snapshot first")
    sub.add_argument("--variant", choices=VARIANTS, default="scaled", help="default: scaled")
    sub.add_argument(
        "--selector",
        choices=DEIM_SELECTORS,
        default="srrqr",
        help="default: srrqr; fitted has the least error on the snapshots",
    )
    sub.add_argument("--points", type=int, metavar="S", help="points to choose (default: the rank)")
    sub.add_argument(
        "--json", action="store_true", help="print one JSON object; its indices are 0-based"
    )
    sub.add_argument("--plot", metavar="PNG", help="draw the singular values and the points")
    _add_backend(sub)
    _add_reading(sub)

    sub = command(commands.apply, "rebuild fields from their sampled values")
    sub.add_argument("model", metavar="MODEL", help="a file written by 'wdeim fit'")
    sub.add_argument(
        "samples",
        nargs="+",
        metavar="SAMPLES",
        help="rows in the order of the support (see 'wdeim info'), or whole fields",
    )
    _add_output(sub, "FIELDS", ".npy, .mat, .csv or .txt; for a mesh also .vtu or .xdmf")
    _add_reading(sub)

    sub = command(commands.info, "describe a saved file or, without one, the backends found")
    sub.add_argument("file", nargs="?", metavar="FILE")
    sub.add_argument(
        "--json", action="store_true", help="print one JSON object; its indices are 0-based"
    )

    sub = command(
        commands.export, "write a basis or an interpolant for MATLAB (1-based indices) or ParaView"
    )
    sub.add_argument("model", metavar="MODEL")
    _add_output(sub, "FILE", ".mat; for a mesh also .vtu or .xdmf")

    listing = "\n".join(f"  {name:<11}{example.summary}" for name, example in EXAMPLES.items())
    sub = command(
        commands.example,
        "run a worked example",
        epilog=f"examples:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    sub.add_argument("name", choices=EXAMPLES, metavar="NAME")
    sub.add_argument(
        "--figures", metavar="FOLDER", help="also write the example's figure there, as PNG"
    )
    _add_backend(sub, default=None)
    return parser


def _add_output(parser: argparse.ArgumentParser, name: str, summary: str) -> None:
    parser.add_argument("-o", "--output", required=True, metavar=name, help=summary)
    parser.add_argument("--force", action="store_true", help="replace a file that is not wdeim's")


def _number_or_name(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?\d+", text) else text


def _columns(text: str) -> list[int | str | slice]:
    def one(item: str) -> int | str | slice:
        if ends := re.fullmatch(r"(-?\d+)?:(-?\d+)?", item):
            return slice(*(x and int(x) for x in ends.groups()))
        return _number_or_name(item)

    return [one(item.strip()) for item in text.split(",")]


def _add_backend(parser: argparse.ArgumentParser, default: str | None = "numpy") -> None:
    parser.add_argument(
        "--backend",
        choices=BACKENDS,
        default=default,
        help="default: numpy, unless only JAX will do",
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading", "Rows are space. Options for text apply to the weight's file too."
    )
    group.add_argument(
        "--transpose", action="store_true", help="the files have one snapshot per row"
    )
    group.add_argument(
        "--time-axis",
        type=_number_or_name,
        metavar="AXIS",
        help="the axis that counts snapshots, from 0 or by name; 'none' for one grid in each file",
    )
    group.add_argument(
        "--max-gib",
        type=float,
        default=MAX_BYTES / 2**30,
        metavar="G",
        help="the most to load into memory (default: 8)",
    )
    group.add_argument("--delimiter", metavar="C", help="of text; ' ' for any white space")
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="C", help="the decimal mark of text"
    )
    group.add_argument(
        "--skip-rows", type=int, metavar="N", help="lines to drop from the top of text"
    )
    group.add_argument(
        "--index-column",
        action=argparse.BooleanOptionalAction,
        help="whether the first column of text is an index",
    )
    group.add_argument(
        "--columns",
        type=_columns,
        metavar="LIST",
        help="those of text that are snapshots: names, numbers from 0, or ranges such as 2:",
    )
    group.add_argument(
        "--triplets", choices=TRIPLETS, help="whether rows 'i j value' of text are a sparse matrix"
    )
