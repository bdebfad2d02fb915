"""Ctrl-C while the `wdeim` command is still importing ends it without a traceback.

The package is imported before any code of the command runs, so this has to happen on import. In any
other program it does nothing.
"""

import os
import signal
import sys


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:
        return sys.orig_argv[-len(sys.argv)] in ("wdeim", "-mwdeim")
    return bool(sys.argv) and os.path.basename(sys.argv[0]).removesuffix(".exe") == "wdeim"


def _stop(number: int, frame: object) -> None:
    os.write(2, b"wdeim: error: interrupted\n")
    os._exit(128 + number)


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _stop)
