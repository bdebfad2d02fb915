"""Bringing the JSON tree of an older file up to date. Its arrays stay where they are."""

from __future__ import annotations

from typing import Any, TypeAlias

from .schema import nodes_of

Json: TypeAlias = Any
_ALL = [None, None]


def migrate(tree: Json, version: int) -> None:
    """In place."""
    for step in (_from_version_1, _from_version_2)[max(version, 1) - 1 :]:
        step(tree)


def _from_version_1(tree: Json) -> None:
    for node in nodes_of(tree, "Basis"):
        node.update(absent=None, field_ranks=None)
    for node in nodes_of(tree, "IncrementalPOD"):
        node.update(absent=None)
    for node in nodes_of(tree, "ReducedModel"):
        term = {key: node.pop(key) for key in ("gather", "origin", "sampled")}
        term |= {"type": "nonlinear", "boundary": None, "start": 0, "stop": None}
        node.update(dict.fromkeys(("outputs", "boundary", "mass", "coordinates")))
        node.update(signals=_tuple([]), flaws=_tuple([]), algebraic=0, order=1, least_squares=False)
        node.update(terms=_tuple([term] * (term["sampled"] is not None)))


def _from_version_2(tree: Json) -> None:
    """The loose fields of a reduced model become one system of affine sums."""
    for node in nodes_of(tree, "nonlinear"):
        node["gather"] = _map(node["gather"], node.pop("boundary"), node.pop("origin"))
    for node in nodes_of(tree, "forcing"):
        node["source"] = {"type": "source"} | {x: node.pop(x) for x in ("function", "coefficients")}
    for node in nodes_of(tree, "ReducedModel"):
        old = {key: node.pop(key) for key in list(node) if key != "type"}
        fixed = _map(old["linear"], _part(old["boundary"], 0), old["offset"])
        affine = _map(old["affine"], _part(old["boundary"], [1, None]), old["affine_offsets"])
        same = (
            "lift terms forcings signals mass coordinates closure closure_weights algebraic order"
        )
        node["system"] = {key: old[key] for key in [*same.split(), "least_squares", "flaws"]} | {
            "type": "system",
            "readout": old["output"] and _readout(old),
            "operator": _sum(fixed, affine, old["thetas"]["items"]),
            "typical_size": old["scale"],
        }


def _readout(old: Json) -> Json:
    """`outputs` was a stack on [z; u; 1]: one matrix for each theta, and then one for u alone."""
    values = sum(signal["count"] for signal in old["signals"]["items"])
    stack = old["outputs"] and old["outputs"]["matrices"]
    thetas = [x for x in old["outputs"]["thetas"]["items"] if x] if stack else []

    def on_values(which: Json) -> Json:
        return _part(stack, which, _ALL, [-values - 1, -1]) if values else None

    own = [0, len(thetas)]
    offsets = old["output_offset"] and _part(stack, own, _ALL, -1)
    affine = _map(_part(stack, own, _ALL, [0, -values - 1]), on_values(own), offsets)
    return _sum(_map(old["output"], on_values(-1), old["output_offset"]), affine, thetas)


def _sum(fixed: Json, affine: Json, thetas: list[Json]) -> Json:
    affine = affine if thetas else None
    return {"type": "affine_sum", "fixed": fixed, "affine": affine, "thetas": _tuple(thetas)}


def _map(matrix: Json, boundary: Json, offset: Json) -> Json:
    return {"type": "affine_map", "matrix": matrix, "boundary": boundary, "offset": offset}


def _part(array: Json, *indices: Json) -> Json:
    return array and array | {"part": list(indices)}


def _tuple(items: list[Json]) -> Json:
    return {"type": "tuple", "items": items}
