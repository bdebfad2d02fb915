"""The options of a solve that are fixed at compile time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend.callbacks import Caller
from .._backend.tiles import Spread
from .._backend.types import Array
from .newton import Newton
from .system import System

FIXED_METHODS = ("rk4", "implicit_euler", "sdirk2", "semi_implicit", "explicit_euler")
CONTROLLED_METHODS = ("auto", "dopri5", "esdirk5")
NEWTON_METHODS = ("implicit_euler", "sdirk2", "steady")


class Plan(NamedTuple):
    # bind(model, mu, call, exact) is the system of the members mu (d, B). Unless `exact`, it takes
    # its Jacobians by differences even on JAX, and so accepts functions that have no derivative.
    bind: Callable[[Any, Array, Caller, bool], System]
    # The height of the tallest array in a right-hand side.
    entries_per_member: int
    method: str  # one of the above, or "steady"
    keep_states: bool
    newton: Newton = Newton()
    substeps: int = 1
    max_steps: int = 0
    evenly_spaced: bool = False
    # The relative rounding error of the times.
    resolution: float = 0.0
    # Whether the sources depend on time.
    driven: bool = False
    tile: int | None = None
    spread: Spread | None = None
