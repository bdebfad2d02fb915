"""Matching the interpolants that `reduce` is given to the terms of the model."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

from .._checks import require_type
from .._interpolation.interpolant import Interpolant
from .._models.parts import Parts

Interpolants: TypeAlias = Interpolant | Sequence[Interpolant | None]


def matched(
    full: Parts, size: int, given: Interpolants | None, source: Interpolant | None
) -> list[Interpolant | None]:
    """One for each nonlinear term."""
    sampled = [term.is_sampled for term in full.terms]
    listed: list[Any] = (
        list(given) if isinstance(given, list | tuple) else [given] * max(sum(sampled), 1)
    )
    parts = (
        ("interpolant", listed, "nonlinear term", any(sampled)),
        ("source_interpolant", [source], "Source", full.source is not None),
    )
    for name, interpolants, part, is_there in parts:
        for interpolant in (x for x in interpolants if x is not None):
            require_type(interpolant, name, Interpolant, "wdeim.deim(basis)")
            if not is_there:
                raise ValueError(
                    f"{name} was given, but the model has no {part} to interpolate; that of a "
                    "nonlinear term is the third argument, that of a Source is source_interpolant="
                    ", and a Quadratic needs none"
                )
            if (rows := interpolant.basis.modes.shape[0]) != size:
                raise ValueError(f"{name} has {rows} rows, but states has {size}")
    if len(listed) == len(sampled) and all(
        s or x is None for s, x in zip(sampled, listed, strict=True)
    ):
        listed = list(itertools.compress(listed, sampled))
    if any(sampled) and len(listed) != sum(sampled):
        raise ValueError(
            f"interpolant lists {len(listed)} items, but the model has {sum(sampled)} terms to "
            "interpolate; pass one for each in their order, and none for a Quadratic"
        )
    for (name, _, part, is_there), own in zip(parts, (listed, [source]), strict=True):
        if is_there and None in own and any(x is not None for x in (*listed, source)):
            raise ValueError(
                f"the model's {part} would be evaluated on all {size} rows; pass {name} too, or "
                "neither interpolant for the plain Galerkin model"
            )
    remaining = iter(listed)
    return [next(remaining) if is_sampled else None for is_sampled in sampled]
