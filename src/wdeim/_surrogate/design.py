"""What is asked for, and the choices that make one candidate."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._backend.types import Array, HostArray
from .._system.functions import UserFunction
from .._weights.weight import Weight
from .domain import ParameterForm
from .factory import Factory

_LOOSEST_RTOL = 1e-2
_MOST_SUBSTEPS = 16


class Task(NamedTuple):
    """The checked arguments of `surrogate`, without the snapshots."""

    factory: Factory
    form: ParameterForm
    times: HostArray  # one, if the problem is steady
    steady: bool
    weight: Weight | None
    tol: float
    initial: UserFunction | Array | None
    velocity: UserFunction | Array | None
    # The fixed steps that the user has asked for; and the arguments of a solve with error control.
    steps: Stepping | None
    controls: dict[str, Any]
    max_rank: int
    max_points: int


class Stepping(NamedTuple):
    """Error control, or fixed steps, or for a steady problem neither."""

    rtol: float | None = None
    method: str | None = None
    substeps: int = 1
    # Whether these are the full solver's own steps, which finer ones would not improve on.
    as_given: bool = False

    def scaled(self, factor: float, eps: float) -> Stepping:
        """With about `factor` times the error."""
        if self.rtol is not None:
            rtol = min(max(self.rtol * factor, 20 * eps), _LOOSEST_RTOL)
            return self._replace(rtol=float(f"{rtol:.1e}"))
        if self.as_given or self.method is None:
            return self
        substeps = round(self.substeps * 2.0 ** round(-math.log(factor, 8)))
        return self._replace(substeps=min(max(substeps, 1), _MOST_SUBSTEPS))

    def options(self, task: Task) -> dict[str, Any]:
        if self.rtol is not None:
            return task.controls | {"rtol": self.rtol}
        return {} if task.steady else {"method": self.method, "substeps": self.substeps}

    def __str__(self) -> str:
        if self.rtol is not None:
            return f"rtol={self.rtol:g}"
        return f"{self.method}, substeps={self.substeps}" if self.method else "steady"


class Variant(NamedTuple):
    """One way of making a model, such as ("DEIM", "galerkin"). Only its `Maker` interprets it."""

    name: str
    option: str = ""


class Design(NamedTuple):
    """All the choices that make one candidate model."""

    rank: int
    variant: Variant
    # Further sizes, such as the DEIM modes of each term. Larger ones cost more and err less.
    sizes: tuple[int, ...]
    stepping: Stepping

    def scaled(self, factor: float) -> Design:
        return self._replace(sizes=tuple(math.ceil(factor * size) for size in self.sizes))
