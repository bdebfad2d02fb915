"""Saying where in the user's code `restrict` had to stop."""

from __future__ import annotations

import linecache
import os
import sysconfig
from typing import Any, TypeAlias

import jax

# A file and a line.
Place: TypeAlias = tuple[str, int] | None
_NOT_THE_USERS = tuple(os.path.dirname(file) + os.sep for file in (jax.__file__, __file__))
_WAY_OUT = (
    "Move a linear term into Model(linear=...), carry a global quantity as an extra unknown or a "
    "parameter, or write the sampled form yourself with wdeim.Stencil or a wdeim.NonlinearTerm."
)


def place_of(equation: Any) -> Place:
    """The innermost line outside of JAX. Inside JAX's own compiled functions there is none."""
    traceback = equation.source_info.traceback
    for frame in traceback.frames if traceback else ():
        is_python = os.path.dirname(frame.file_name) == sysconfig.get_path("stdlib")
        if not (is_python or frame.file_name.startswith(_NOT_THE_USERS)):
            return frame.file_name, frame.line_num
    return None


def refusal(place: Place, cause: str, traced: str) -> ValueError:
    """`traced` says the same in JAX's terms, which the user need not know."""
    where = "."
    if place is not None:
        where = f' at "{place[0]}", line {place[1]}:\n    {linecache.getline(*place).strip()}'
    error = ValueError(f"restrict cannot follow f{where.rstrip()}\nThere, {cause}. {_WAY_OUT}")
    error.add_note(f"In JAX's terms, the operation {traced}; a Stencil is not traced in this way.")
    return error
