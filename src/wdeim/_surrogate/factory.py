"""The seam between making a model for a design, and validating, searching and reporting.

The rest of this package sees the full model only through these two protocols. To add a kind of
surrogate, implement both; `projection` does so for projection with hyper-reduction.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from .._backend.types import Array, HostArray
from .._models.lifting import DirichletLifting
from .._pod.basis import Basis
from .._rom.model import ReducedModel

if TYPE_CHECKING:
    from .data import TrainingData
    from .design import Design, Task, Variant
    from .space import Space


class Factory(Protocol):
    """What a kind of surrogate knows before it has seen the snapshots."""

    # The number m of full unknowns, if that is known.
    size: int | None
    # Arrays that the user's functions hold. The result goes to their library and precision.
    examples: list[Array]
    # A linear steady problem needs no initial guess.
    is_linear: bool

    def works_on_host(self, task: Task, state: HostArray, mu: HostArray) -> bool:
        """Whether models can be made from NumPy snapshots, such as `state` (m,) at `mu` (d,)."""

    def lifting(self, size: int) -> DirichletLifting | None:
        """The Dirichlet values, which `predict` writes into the fields."""

    def space(self, task: Task, snapshots: Array) -> Space:
        """The space that contains every basis, from scaled snapshots (m, n)."""

    def maker(self, data: TrainingData, used: HostArray, basis: Callable[[int], Basis]) -> Maker:
        """For the full solves in the mask `used`, whose POD of a given rank is `basis(rank)`."""


class Maker(Protocol):
    """Makes reduced models from one training set."""

    # The search starts with this variant.
    first_variant: Variant
    # The method that made the snapshots by one step for each output, if that can be told.
    snapshot_method: str | None

    def fallbacks(self, best: Variant, converged: bool) -> dict[str, Variant]:
        """What to try if `best` misses the goal, in order. Each key is tried once.

        `converged` says that ever larger models agreed with each other, but not with the data.
        """

    def fixed_method(self, variant: Variant) -> str | None:
        """The method to use for a variant that cannot run under error control."""

    def sizes(self, variant: Variant, rank: int, level: int) -> tuple[int, ...]:
        """A guess at `Design.sizes`, which grows with the level 0, 1, …"""

    def limited(self, design: Design, max_points: int) -> tuple[int, ...]:
        """The sizes of the design, cut to what the data and `max_points` allow."""

    def make(self, design: Design) -> tuple[ReducedModel, tuple[int, ...]]:
        """The model in `basis(design.rank)`, and the sample points that each size became.

        It raises `Unsuitable` if there is no such model. Any other error ends the search.
        """

    def label(self, variant: Variant) -> str:
        """A word or two for the legend of a plot."""

    def describe(self, design: Design, points: tuple[int, ...]) -> str:
        """The line of the report that says how the model was made."""
