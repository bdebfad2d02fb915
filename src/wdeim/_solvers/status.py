"""Why a member failed."""

from __future__ import annotations

import enum
from typing import NamedTuple

from .._backend.arrays import namespace
from .._backend.types import Array, MaybeArray


class Status(enum.IntEnum):
    """The values of `Solution.status`, an array of integers (B,).

    Attributes:
        SUCCESS: The reduced equations were solved.
        UNSTABLE_STEP: A fixed explicit step is too long for the model.
        NEWTON_FAILED: The equation of an implicit step or a steady state was not solved.
        SINGULAR: The matrix of such an equation is singular to working precision.
        NOT_FINITE: The state overflowed, or a function returned NaN or Inf.
        STEP_LIMIT: Error control needed more than `max_steps` steps.
        STEP_TOO_SMALL: Error control needed steps that are lost in the rounding of the time.
        NO_DERIVATIVE: Under error control and differentiation, the state could be computed, but
            its derivative is not finite, or cannot be resolved.

    Examples:
        >>> rom = wdeim.reduce(wdeim.Model(linear=-np.eye(1)), wdeim.Basis(np.eye(1)))
        >>> wdeim.Status(rom.solve([1.0], [0.0, 1.0], rtol=1e-6).status)
        <Status.SUCCESS: 0>
    """

    SUCCESS = 0
    UNSTABLE_STEP = 1
    NEWTON_FAILED = 2
    SINGULAR = 3
    NOT_FINITE = 4
    STEP_LIMIT = 5
    STEP_TOO_SMALL = 6
    NO_DERIVATIVE = 7


class Outcome(NamedTuple):
    """What a solver returns for a tile. The values of members that failed mean nothing."""

    states: MaybeArray  # (B, k, T) or None
    outputs: MaybeArray  # (B, o, T) or None
    status: MaybeArray  # (B,)
    time: MaybeArray  # (B,): the last time that a member reached in good health
    steps: Array | None = None


def flag(status: Array, condition: Array, cause: Status) -> Array:
    """Give the cause to those who meet the condition, and have not failed before."""
    return namespace(status).where(condition & (status == 0), int(cause), status)
