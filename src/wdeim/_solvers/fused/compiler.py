"""Finding a C compiler, and keeping what it has built in the user's cache folder."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from ... import _progress
from ..._atomic import replacing

# No fast mathematics: the kernels find failures by NaN.
_FLAGS = "-O2 -std=gnu11 -shared -fPIC -ffp-contract=fast -fno-math-errno -fno-trapping-math -w"
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"
_REMEDY = (
    "install gcc or clang, or name one in CC; or install wdeim's 'compiler' extra, which brings "
    "one from PyPI: pip install '.[compiler]' in a clone"
)


class CompilerError(RuntimeError):
    """There is no C compiler, or it does not work."""


def find_compiler() -> list[str]:
    """The one named in CC, else the system's, else that of the `ziglang` package."""
    if named := shlex.split(os.environ.get("CC", ""), posix=os.name == "posix"):
        if not shutil.which(named[0]):
            raise CompilerError(
                f"CC names {named[0]!r}, which was not found; unset it, or {_REMEDY}"
            )
        return named
    if found := next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None):
        return [found]
    if importlib.util.find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "cc"]
    raise CompilerError(f"no C compiler was found; {_REMEDY}")


def library_for(source: str) -> ctypes.CDLL:
    """Built now, unless this process or an earlier one has done so."""
    command = [*find_compiler(), *_FLAGS.split(), *_host_flags()]
    command += shlex.split(os.environ.get("WDEIM_CFLAGS", ""))
    key = hashlib.sha256("\0".join([source, _processor(), *command]).encode()).hexdigest()
    path = _cache_folder() / f"{key[:40]}{_SUFFIX}"
    if not _is_whole(path):
        _build(command, source, path)
    return ctypes.CDLL(str(path))


def _build(command: list[str], source: str, path: Path) -> None:
    """Processes that build the same kernel at once each replace the file with a whole one."""
    _progress.announce("compiling")
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        code, built = Path(folder, "kernel.c"), Path(folder, f"kernel{_SUFFIX}")
        code.write_text(source, encoding="ascii")
        arguments = [*command, str(code), "-o", str(built), "-lm"]
        done = subprocess.run(arguments, capture_output=True, text=True, errors="replace")
        if done.returncode or not built.exists():
            raise CompilerError(
                f"{shlex.join(command)} failed:\n{done.stderr[-2000:]}\nCheck WDEIM_CFLAGS, if "
                f"set. The kernels need the vector types of gcc or clang; {_REMEDY}"
            )
        binary = built.read_bytes()
    # Windows cannot replace a library that another process has loaded; that one will do.
    with contextlib.suppress(PermissionError), replacing(path) as stream:
        stream.write(binary + hashlib.sha256(binary).digest())
    _progress.announce("solving")


def _is_whole(path: Path) -> bool:
    """Loading a damaged library would crash the process, so each ends with its checksum."""
    content = path.read_bytes() if path.is_file() else b""
    return hashlib.sha256(content[:-32]).digest() == content[-32:]


def _cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    remedy = "set WDEIM_CACHE to a folder that only you can write to"
    try:
        own = os.environ.get("WDEIM_CACHE") or Path(base or Path.home() / ".cache", "wdeim")
        folder = Path(own).absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        raise CompilerError(
            f"cannot make a folder for compiled kernels: {error}; {remedy}"
        ) from error
    info = folder.stat()
    if hasattr(os, "geteuid") and (info.st_uid != os.geteuid() or info.st_mode & 0o022):
        raise CompilerError(f"others can write to {folder}, so no code is loaded from it; {remedy}")
    return folder


@functools.cache
def _host_flags() -> tuple[str, ...]:
    machine = platform.machine().lower()
    if machine not in ("x86_64", "amd64"):
        return ("-mcpu=native",) if machine in ("aarch64", "arm64") else ()
    flags = "-march=native", "-mprefer-vector-width=512"
    # From version 2.35 on, glibc has vector forms of all the functions. Kernels find them here.
    with contextlib.suppress(OSError):
        if hasattr(ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL), "_ZGVdN4v_tanh"):
            return (*flags, "-DGLIBC_VECTORS")
    return flags


@functools.cache
def _processor() -> str:
    """Machines with different processors can share a home folder."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        if lines := re.findall(r"^(?:model name|flags|Features|CPU part).*", first, re.MULTILINE):
            return "\n".join([*lines, *platform.libc_ver()])
    return " ".join(platform.uname())
