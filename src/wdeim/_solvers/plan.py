"""The options of a solve that are fixed at compile time."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, get_args

from .._backend.callbacks import Caller
from .._backend.tiles import Spread
from .._backend.types import Array
from .newton import Newton
from .system import Problem

FixedMethod: TypeAlias = Literal[
    "rk4", "implicit_euler", "sdirk2", "semi_implicit", "explicit_euler", "midpoint"
]
ControlledMethod: TypeAlias = Literal["auto", "dopri5", "esdirk5"]
FIXED_METHODS, CONTROLLED_METHODS = get_args(FixedMethod), get_args(ControlledMethod)
NEWTON_METHODS = ("implicit_euler", "sdirk2", "midpoint", "steady")


class Bind(Protocol):
    def __call__(self, model: Any, mu: Array | None, call: Caller, exact: bool, /) -> Problem:
        """The problem of the members mu (d, B). Unless `exact`, it takes its Jacobians by
        differences even on JAX, and so accepts functions that have no derivative."""

    def __hash__(self) -> int: ...


class Plan(NamedTuple):
    bind: Bind
    # The height of the tallest array in a right-hand side.
    entries_per_member: int
    # The entries of the slopes from which a Jacobian is formed.
    slopes_per_member: int
    method: str  # one of the above, or "steady"
    keep_states: bool
    newton: Newton = Newton()
    substeps: int = 1
    max_steps: int = 0
    evenly_spaced: bool = False
    # The relative rounding error of the times.
    resolution: float = 0.0
    # Whether the sources depend on time, and whether A or f do.
    driven: bool = False
    modulated: bool = False
    # Whether the results have to go through `Problem.leave`.
    translated: bool = False
    # Whether a derivative is being taken, for which the steps have to be stable too.
    differentiated: bool = False
    tile: int | None = None
    spread: Spread | None = None
