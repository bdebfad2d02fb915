"""What a solve is given: a plan that is fixed at compile time, and arrays that are not."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from .._backend.callbacks import Caller
from .._backend.tiles import Spread
from .._backend.types import Array, Scalar
from .clock import Clock
from .methods import Method
from .newton import Newton
from .system import Problem


class Bind(Protocol):
    def __call__(self, system: Any, mu: Array | None, call: Caller, exact: bool, /) -> Problem:
        """The problem of the members mu (d, B). Unless `exact`, it takes its Jacobians by
        differences even on JAX, and so accepts functions that have no derivative."""

    def __hash__(self) -> int: ...


class Plan(NamedTuple):
    method: Method
    keep_states: bool
    newton: Newton
    substeps: int
    max_steps: int
    bind: Bind
    # For each member: the entries of the tallest array in a right-hand side, and the partial
    # derivatives that a Jacobian is formed from.
    footprint: tuple[int, int]
    # Whether the sources depend on time, and whether A or f do.
    driven: bool
    modulated: bool
    # Whether the unknowns differ from the states, so that results go through `Problem.leave`.
    translated: bool
    evenly_spaced: bool
    # The relative rounding error of the times.
    resolution: float
    tile: int | None
    spread: Spread | None

    @property
    def stores_states(self) -> bool:
        return self.keep_states or self.translated


class Tolerances(NamedTuple):
    rtol: Scalar
    atol: Array | None  # (k, 1) or None


class Shared(NamedTuple):
    """What all members have in common."""

    system: object  # for `Plan.bind`
    clock: Clock
    tolerances: Tolerances | None


class PerMember(NamedTuple):
    """Arrays (n, B), or (n, 1) for all members alike."""

    a0: Array
    mu: Array | None
    jumps: Array | None  # increasing times since the start

    @property
    def batch(self) -> int:
        return max(x.shape[1] for x in self if x is not None)
