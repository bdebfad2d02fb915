"""Arguments of the `wdeim` command, and its handling of errors and warnings."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .._backend.libraries import BACKENDS
from .._examples.catalog import EXAMPLES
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
    arguments = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        # A console without Greek letters must not turn a result into a crash.
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        with (
            warnings.catch_warnings(),
            progress() if sys.stderr.isatty() else contextlib.nullcontext(),
        ):
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            arguments.run(arguments)
    except KeyboardInterrupt:
        _report("error", "interrupted")
        return 130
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
        "snapshots", nargs="+", metavar="SNAPSHOTS", help="FILE or FILE:NAME; several are joined"
    )
    sub.add_argument("-o", "--output", required=True, metavar="MODEL", help="the file to write")
    sub.add_argument("--weight", metavar="FILE", help="W, or its diagonal as one row or column")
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
    sub.add_argument(
        "-o", "--output", required=True, metavar="FIELDS", help=".npy, .mat, .csv or .txt"
    )
    _add_reading(sub)

    sub = command(commands.info, "describe a saved file or, without one, the backends found")
    sub.add_argument("file", nargs="?", metavar="FILE")
    sub.add_argument(
        "--json", action="store_true", help="print one JSON object; its indices are 0-based"
    )

    sub = command(
        commands.export, "write a basis or an interpolant for MATLAB, with 1-based indices"
    )
    sub.add_argument("model", metavar="MODEL")
    sub.add_argument("-o", "--output", required=True, metavar="FILE.mat")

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
