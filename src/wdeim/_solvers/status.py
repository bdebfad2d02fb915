"""Why a member failed."""

from __future__ import annotations

import enum
from typing import NamedTuple

from .._backend.arrays import filled, namespace
from .._backend.types import Array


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
    """The result of a solve, from a single method up to a whole batch in either engine."""

    states: Array | None  # (B, k, T)
    outputs: Array | None  # (B, o, T)
    status: Array  # (B,)
    # (B,): the last time that a member reached in good health. It may be None if none has failed.
    time: Array | None
    steps: Array | None = None

    @property
    def success(self) -> Array:
        return self.status == 0

    @classmethod
    def of_values(cls, states: Array | None, outputs: Array | None, a: Array) -> Outcome:
        """An outcome without failures, for states (k, B) whose status is found by another pass."""
        return cls(states, outputs, filled(a.shape[1], 0, a), None)


def flag(status: Array, condition: Array, cause: Status) -> Array:
    """Set the status of the members that meet the condition, unless they have failed before."""
    return namespace(status).where(condition & (status == 0), int(cause), status)
