"""The method "auto": detecting stiffness, and moving a member to the implicit pair if that pays."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from .._backend.arrays import eps, like, namespace
from .._backend.linalg import largest_entries, squared_lengths
from .._backend.members import choose, repeat_while
from .._backend.types import Array, Count
from .control import DECAY_FOLLOWED, Course, LocalError, Members, ones_where
from .dense import Span
from .methods import Embedded
from .tableaux import Tableau

# The explicit pair is stable up to |hλ| = 3.3, and no accurate step comes near that.
_STIFF_STEP = 1.7
_EVIDENCE = 3
# A step beyond this |hλ| can spoil an unknown that is below the tolerance. It is rejected as if it
# had this error; but only so often, for unlike units and jumps give such estimates too.
_UNSTABLE_STEP, _UNSTABLE_ERROR, _MOST_VETOES = 4.0, 30.0, 30
# An implicit step of k unknowns costs as much as first + second·k explicit ones.
_COST, _COST_PER_UNKNOWN = 4.0, 0.06
# An implicit step covers about this many times (tolerance / amplitude)^(1/5) of a motion.
_REACH = 3.0
# At the limit of stability, a mode that is not active changes h·f by up to this many tolerances.
_RINGING = 40
# The explicit steps that remain have to be worth this many implicit ones.
_STEPS_AHEAD = 20
# A member that has used up one in this many of its steps is asked whether it can still finish.
_PATIENCE = 10
# Stability has kept the explicit steps short, so the first implicit one can be longer.
_HANDOVER_GROWTH = 5.0

Rider = TypeVar("Rider")
Buffer = TypeVar("Buffer")


class Stiffness(NamedTuple):
    """What an explicit step shows, for each member."""

    # Whether |hλ| of an active mode was near the limit of stability.
    limited: Array
    # Whether the solution moved so little that implicit steps would cover the time more cheaply.
    slow: Array
    # Whether |hλ| was clearly beyond the limit.
    unstable: Array

    @classmethod
    def of(cls, course: Course, step: Span, before: Array, peak: Array) -> Stiffness:
        """`before` is the last stage but one. It has the same time as the result, so the two
        differ along the fastest active mode."""
        xp, h, size = (
            namespace(before),
            like(step.end - step.start, before),
            largest_entries(step.result),
        )
        unit = peak + size
        cause = (step.result - before) / unit
        effect = (step.slopes[-1, ...] - step.slopes[-2, ...]) * (h / unit)
        size = xp.maximum(size, DECAY_FOLLOWED * peak)
        allowed = course.rtol * size + (0.0 if course.atol is None else xp.max(course.atol))
        # The curvature tells the amplitude, where an offset makes it smaller than the state.
        change = largest_entries(step.result - step.a)
        bend = h * largest_entries(step.slopes[-1, ...] - step.slopes[0, ...]) - _RINGING * allowed
        amplitude = xp.where(bend > 0, xp.minimum(change * (change / bend), size), size)
        cause, effect = squared_lengths(cause), squared_lengths(effect)
        return cls(
            effect > _STIFF_STEP**2 * cause,
            _cost(before) * change <= _REACH * allowed**0.2 * amplitude**0.8,
            effect > _UNSTABLE_STEP**2 * cause + eps(before) ** 1.5,
        )

    def noted(
        self, course: Course, s: Members, error: LocalError, running: Array
    ) -> tuple[Members, LocalError]:
        """The state with this evidence, and the error by which the step is to be judged."""
        xp = namespace(running)
        vetoed = running & self.unstable & (error.norm <= 1) & (s.vetoes < _MOST_VETOES)
        # A tight tolerance can also keep the steps of a stiff model well inside the stable range.
        hopeless = s.attempts > course.max_steps // _PATIENCE
        hopeless = hopeless & (_ahead(course, s) > course.max_steps - s.attempts)
        for_it = (self.limited & self.slow) | hopeless
        change = xp.where(for_it, ones_where(running), -ones_where(running & (s.stiffness > 0)))
        return s._replace(
            stiffness=s.stiffness + change,
            was_limited=s.was_limited | (running & self.limited),
            vetoes=s.vetoes + ones_where(vetoed),
        ), error._replace(norm=xp.where(vetoed, _UNSTABLE_ERROR, error.norm))


# march(tableau, is_running, state, rider, buffer) steps until no member is running, and settles.
March = Callable[
    [Tableau, Callable[[Members], Array], Members, Rider, Buffer], tuple[Members, Rider, Buffer]
]


def integrate(
    method: Embedded,
    course: Course,
    march: March[Rider, Buffer],
    start: Members,
    rider: Rider,
    buffer: Buffer,
) -> tuple[Members, Rider, Buffer]:
    """Run all members to their end or failure. The `rider` has a column for each, like `start`.

    Explicit steps can destabilize an unknown that is below the tolerance, such as a radical in
    chemical kinetics, before stiffness is evident. So a member that fails after stability has
    limited a step starts again, with the implicit method alone.
    """
    xp, is_running = namespace(start.a), functools.partial(Members.is_running, course=course)

    def stays_explicit(s: Members) -> Array:
        pays = (s.stiffness >= _EVIDENCE) & (_ahead(course, s) > _STEPS_AHEAD * _cost(s.a))
        return is_running(s) & ~pays

    def starts_again(s: Members) -> Array:
        return s.was_limited & (s.status != 0) & (s.attempts < course.max_steps)

    def implicitly(
        _: Count, run: tuple[Members, Rider, Buffer, Array, Array]
    ) -> tuple[Members, Rider, Buffer, Array, Array]:
        s, own, buffer, status, t = run
        again = starts_again(s)
        status, t = choose(again, (s.status, s.t), (status, t))
        s, own = choose(again, (start._replace(attempts=s.attempts), rider), (s, own))
        return *march(method.pairs[1], is_running, s, own, buffer), status, t

    if len(method.pairs) == 1:
        return march(method.pairs[0], is_running, start, rider, buffer)
    s, own, buffer = march(method.pairs[0], stays_explicit, start, rider, buffer)
    run = s._replace(h=_HANDOVER_GROWTH * s.h), own, buffer, xp.zeros_like(s.status), s.t
    s, own, buffer, status, t = repeat_while(
        lambda run: is_running(run[0]) | starts_again(run[0]), implicitly, run, 2
    )
    # The second attempt had fewer steps left, so if it fails too, the first says more.
    status, t = choose((status != 0) & (s.status != 0), (status, t), (s.status, s.t))
    return s._replace(status=status, t=t), own, buffer


def _cost(a: Array) -> float:
    return _COST + _COST_PER_UNKNOWN * a.shape[0]


def _ahead(course: Course, s: Members) -> Array:
    """The steps of the present length that remain."""
    return (course.clock.elapsed[-1] - s.t) / s.h
