"""Which files, and which variables in them, a source names."""

from __future__ import annotations

import collections
import fnmatch
import glob
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path

from .variables import Variable

Source = str | os.PathLike[str]
_MAGIC = re.compile(r"[*?[]")
_DECIMAL, _WHOLE = re.compile(r"(\d+(?:\.\d+)?(?:e[-+]\d+)?)"), re.compile(r"(\d+)")
# Fewer numbered vectors than this may be components, and not steps.
_FEWEST_STEPS = 4


def expand(source: Source) -> list[tuple[Path, str | None]]:
    """The files and the variable of "pattern:name". A path that exists is taken as it is."""
    text = os.fspath(source)
    colons = [i for i, character in enumerate(text) if character == ":"]
    splits = [(text, None), *((text[:i], text[i + 1 :].strip("/")) for i in reversed(colons))]
    for path, name in splits:
        if os.path.exists(path):
            return [(Path(path), name)]
    for pattern, name in splits:
        if _MAGIC.search(pattern) and (paths := glob.glob(os.path.expanduser(pattern))):
            return [(Path(path), name) for path in in_natural_order(paths)]
    cause = "matches no file" if _MAGIC.search(text) else "does not exist"
    raise FileNotFoundError(f"{text} {cause}; check the path")


def in_natural_order(names: Iterable[str]) -> list[str]:
    """2 comes before 10, and 0.25 before 0.5."""
    # FEniCSx writes the time 0.5 as 0_5.
    texts = {name: re.sub(r"(?<![^/])(\d+)_(\d+)(?![^/])", r"\1.\2", name) for name in names}
    fractions = {x for text in texts.values() for x in re.findall(r"\d\.(\d+)", text)}
    # Beside case1.9, case1.10 is no decimal number.
    counts = len(set(map(len, fractions))) > 1 and any(
        re.fullmatch(r"[1-9]\d*0", x) for x in fractions
    )

    def key(name: str) -> tuple[list[object], str]:
        parts = (_WHOLE if counts else _DECIMAL).split(texts[name])
        return [float(x) if i % 2 else x for i, x in enumerate(parts)], name

    return sorted(texts, key=key)


def pattern_of(name: str) -> str:
    return re.sub(r"\d+([._]\d+)*(e[-+]\d+)?", "*", name)


def pick(variables: list[Variable], name: str | None) -> list[Variable]:
    """The variable; or the steps, if the name is that of a group or a pattern."""
    by_name = {v.name: v for v in variables}
    if not variables:
        raise ValueError("it holds no numeric array; save the matrix as a plain variable")
    if name is None:
        return _only_candidate(variables)
    for spelling in (name, _from_matlab(name)):
        if spelling in by_name:
            return [by_name[spelling]]
        if matches := fnmatch.filter(by_name, spelling):
            return [by_name[x] for x in in_natural_order(matches)]
        if inside := [v for v in variables if v.name.startswith(f"{spelling}/".lstrip("/"))]:
            return _only_candidate(inside, steps_first=True)
    if not variables[0].name:
        raise ValueError(f"it holds one matrix without a name; leave out ':{name}'")
    if namesakes := [v for v in variables if v.name.endswith(f"/{name}")]:
        raise ValueError(
            f"{name!r} is only the end of a name; give all of it: {_listing(namesakes)}"
        )
    raise ValueError(f"it has no numeric variable {name!r}; it has {_listing(variables)}")


def _from_matlab(name: str) -> str:
    """s(2).u is s/u/2, and c{2} is c/2."""
    name = re.sub(r"\((\d+)\)\.(\w+)", r"/\2/\1", name)
    return re.sub(r"[.{]", "/", name).replace("}", "")


def _series(variables: list[Variable]) -> dict[str, list[Variable]]:
    """By pattern: variables whose names differ in their numbers only."""
    groups: dict[str, dict[str, Variable]] = collections.defaultdict(dict)
    for v in variables:
        if math.prod(v.shape) > 1:
            groups[pattern_of(v.name)][v.name] = v
    return {key: [x[n] for n in in_natural_order(x)] for key, x in groups.items() if len(x) > 1}


def _only_candidate(variables: list[Variable], steps_first: bool = False) -> list[Variable]:
    # Coordinates, times and scalars often sit beside the one matrix.
    def is_matrix(v: Variable) -> bool:
        return v.steps is not None or sum(size > 1 for size in v.shape) >= 2

    series = [
        steps
        for pattern, steps in _series(variables).items()
        if steps_first
        or (
            not any(map(is_matrix, steps))
            and "/" in pattern
            and (len(steps) >= _FEWEST_STEPS or "*" in pattern.split("/"))
        )
    ]
    stepwise = {v.name for steps in series for v in steps}
    plausible = [*series, *([v] for v in variables if is_matrix(v) and v.name not in stepwise)]
    plausible = plausible or [
        [v] for v in [v for v in variables if math.prod(v.shape) > 1] or variables
    ]
    if len(plausible) > 1:
        raise ValueError(
            f"it holds several arrays: {_listing(variables)}; pick one with FILE:NAME"
            + ", or steps with a pattern in the name" * bool(_series(variables))
        )
    return plausible[0]


def _listing(variables: list[Variable]) -> str:
    long = {key: steps for key, steps in _series(variables).items() if len(steps) >= _FEWEST_STEPS}
    shown = [
        f"{v.name} {v.shape or ''}".strip() for v in variables if pattern_of(v.name) not in long
    ]
    shown += [f"{key} ({len(steps)} times {steps[0].shape})" for key, steps in long.items()]
    return ", ".join(shown[:20]) + ", …" * (len(shown) > 20)
