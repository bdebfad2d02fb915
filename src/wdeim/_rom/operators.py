"""The arrays of a reduced model that have public names, and their places in its system."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from .._system.kinds import ProjectedQuadratic
from .._system.record import ReducedSystem

Value = TypeVar("Value")
# The attributes that lead to each. Those of the quadratic terms are gathered from all of them.
OPERATORS = {
    "linear": ("operator", "fixed", "matrix"),
    "offset": ("operator", "fixed", "offset"),
    "affine": ("operator", "affine", "matrix"),
    "lift": ("lift",),
    "output": ("readout", "fixed", "matrix"),
    "closure_weights": ("closure_weights",),
    "quadratic": (),
}


class OperatorView(Generic[Value]):
    """An attribute of `ReducedModel`, which is None if the model lacks that part."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._path = OPERATORS[name]

    def __get__(self, model: Any, owner: type | None = None) -> Value:
        if model is None:
            raise AttributeError("only a model has operators, not its class")
        found = model._system
        if not self._path:
            terms = (x.sampled for x in found.terms)
            found = tuple(x.tensor for x in terms if isinstance(x, ProjectedQuadratic)) or None
        for name in self._path:
            found = None if found is None else getattr(found, name)
        return found


def with_operators(system: ReducedSystem, values: Mapping[str, Any]) -> ReducedSystem:
    """The values are not checked, for JAX fills a pytree with all sorts of things."""

    def put(record: Any, path: tuple[str, ...], value: object) -> Any:
        if not path or record is None:
            return None if path else value
        return record._replace(**{path[0]: put(getattr(record, path[0]), path[1:], value)})

    for name, value in values.items():
        if path := OPERATORS[name]:
            system = put(system, path, value)
        else:
            tensors = iter(value or ())
            terms = (
                put(x, ("sampled", "tensor"), next(tensors, None))
                if isinstance(x.sampled, ProjectedQuadratic)
                else x
                for x in system.terms
            )
            system = system._replace(terms=tuple(terms))
    return system
