"""Matching the interpolants that `reduce` is given to the terms of the model."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

from .._checks import require_type
from .._interpolation.interpolant import Interpolant
from .._models.elements import Elements, mesh_of
from .._models.parts import Parts
from .quadrature import Quadrature

Rule: TypeAlias = Interpolant | Quadrature
Interpolants: TypeAlias = Rule | Sequence[Rule | None]


def matched(
    full: Parts,
    size: int,
    given: Interpolants | None,
    source: Interpolant | None,
    of_residual: bool,
) -> list[Rule | None]:
    """The interpolant or quadrature of each nonlinear term. With one `of_residual` (LSPG), the
    terms have none of their own."""
    sampled = [term.is_sampled for term in full.terms]
    if source is not None:
        _require_use("source_interpolant", "Source", full.source is not None)
        _require_fit("source_interpolant", source, full.source, size)
    if of_residual:
        return [None] * len(sampled)
    listed: list[Any] = list(given) if isinstance(given, list | tuple) else [given] * sum(sampled)
    if given is not None and not isinstance(given, list | tuple | Quadrature):
        require_type(given, "interpolant", Interpolant, "wdeim.deim(basis)")
    if any(x is not None for x in (given if isinstance(given, list | tuple) else [given])):
        _require_use("interpolant", "nonlinear term", any(sampled))
    if len(listed) == len(sampled) and all(
        s or x is None for s, x in zip(sampled, listed, strict=True)
    ):
        listed = list(itertools.compress(listed, sampled))
    if isinstance(given, Quadrature) and len(listed) > 1:
        raise ValueError("the result of ecsw serves one term; pass a list with an item for each")
    if any(sampled) and len(listed) != sum(sampled):
        raise ValueError(
            f"interpolant lists {len(listed)} items, but the model has {sum(sampled)} terms to "
            "interpolate; pass one for each in their order, and none for a Quadratic"
        )
    for rule, term in zip(listed, itertools.compress(full.terms, sampled), strict=False):
        if rule is not None:
            _require_fit("interpolant", rule, term.term, size)
    for name, part, lacks_one in (
        ("interpolant", "nonlinear term", any(sampled) and None in listed),
        ("source_interpolant", "Source", full.source is not None and source is None),
    ):
        if lacks_one and any(x is not None for x in (*listed, source)):
            raise ValueError(
                f"the model's {part} would be evaluated on all {size} rows; pass {name} too, or "
                "neither interpolant for the plain Galerkin model"
            )
    remaining = iter(listed)
    return [next(remaining) if is_sampled else None for is_sampled in sampled]


def _require_use(name: str, part: str, is_there: bool) -> None:
    if not is_there:
        raise ValueError(
            f"{name} was given, but the model has no {part} to interpolate; that of a nonlinear "
            "term is the third argument, that of a Source is source_interpolant=, and a Quadratic "
            "needs none"
        )


def _require_fit(name: str, rule: Any, term: object, size: int) -> None:
    mesh = mesh_of(term) if isinstance(term, Elements) else None
    if isinstance(rule, Quadrature) and name == "interpolant":
        if rule.size != (count := size if mesh is None else len(mesh.cells)):
            raise ValueError(
                f"ecsw chose among {rule.size} elements, but this term has {count}; run it for "
                "this term"
            )
        return
    require_type(rule, name, Interpolant, "wdeim.deim(basis)")
    rows, unassembled = rule.basis.modes.shape[0], mesh and mesh.unassembled_size(size)
    if rows not in (size, unassembled):
        other = f", and the unassembled term {unassembled}" * bool(mesh)
        raise ValueError(f"{name} has {rows} rows, but states has {size}{other}")
