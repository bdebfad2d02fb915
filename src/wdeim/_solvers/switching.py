"""The method "auto": stiffness detection, and a switch to the implicit pair if that pays.

|hλ| is estimated from the last two stages of DOPRI5, as in Hairer, Nørsett and Wanner's code of
that name. Unlike LSODA, a member switches once, and never back.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from .._backend.arrays import eps, like, namespace
from .._backend.linalg import largest_entries, squared_lengths
from .._backend.members import choose, repeat_while
from .._backend.types import Array, Count
from .control import DECAY_FOLLOWED, IntegratorState, LocalError, StepSettings, ones_where
from .dense import Span
from .methods import Embedded
from .tableaux import Tableau

# The explicit pair is stable up to |hλ| = 3.3, and no accurate step comes near that.
_STIFF_STEP = 1.7
_EVIDENCE = 3
# A step beyond this |hλ| can destabilize an unknown that is below the tolerance, so it is rejected
# as if it had this error. The number of such rejections is limited, for unlike units and jumps give
# large estimates too.
_UNSTABLE_STEP, _UNSTABLE_ERROR, _MOST_VETOES = 4.0, 30.0, 30
# An implicit step of k unknowns costs as much as c₀ + c₁·k explicit ones.
_COST, _COST_PER_UNKNOWN = 4.0, 0.06
# An implicit step is about this many times (tolerance / amplitude)^(1/5) the solution's time scale.
_REACH = 3.0
# At the stability limit, a mode that has decayed changes h·f by up to this many tolerances.
_RINGING = 40
# The explicit steps that remain have to be worth this many implicit ones.
_STEPS_AHEAD = 20
# After 1/n of `max_steps`, a member also switches if explicit steps would not reach the end.
_PATIENCE = 10
# Stability has kept the explicit steps short, so the first implicit one can be longer.
_HANDOVER_GROWTH = 5.0

Augmented = TypeVar("Augmented")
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
    def of(cls, settings: StepSettings, step: Span, before: Array, peak: Array) -> Stiffness:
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
        allowed = settings.largest_tolerance(size)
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
        self, settings: StepSettings, s: IntegratorState, error: LocalError, running: Array
    ) -> tuple[IntegratorState, LocalError]:
        """The state with this evidence of stiffness, and the error by which the step is to be
        judged."""
        xp = namespace(running)
        vetoed = running & self.unstable & (error.norm <= 1) & (s.vetoes < _MOST_VETOES)
        # A tight tolerance can also keep the steps of a stiff model well inside the stable range.
        hopeless = s.attempts > settings.max_steps // _PATIENCE
        left = xp.astype(settings.max_steps - s.attempts, s.t.dtype)
        hopeless = hopeless & (_ahead(settings, s) > left)
        for_it = (self.limited & self.slow) | hopeless
        change = xp.where(for_it, ones_where(running), -ones_where(running & (s.stiffness > 0)))
        return s._replace(
            stiffness=s.stiffness + change,
            was_limited=s.was_limited | (running & self.limited),
            vetoes=s.vetoes + ones_where(vetoed),
        ), error._replace(norm=xp.where(vetoed, _UNSTABLE_ERROR, error.norm))


# march(tableau, is_running, state, augmented, buffer) takes steps until no member is running.
March = Callable[
    [Tableau, Callable[[IntegratorState], Array], IntegratorState, Augmented, Buffer],
    tuple[IntegratorState, Augmented, Buffer],
]


def integrate(
    method: Embedded,
    settings: StepSettings,
    march: March[Augmented, Buffer],
    start: IntegratorState,
    augmented: Augmented,
    buffer: Buffer,
) -> tuple[IntegratorState, Augmented, Buffer]:
    """Run all members to their end or failure. `augmented` has a column for each, like `start`.

    Explicit steps can destabilize an unknown that is below the tolerance, such as a radical in
    chemical kinetics, before stiffness is evident. So a member that fails after stability has
    limited a step starts again, with the implicit method alone.
    """
    xp = namespace(start.a)
    is_running = functools.partial(IntegratorState.is_running, settings=settings)

    def stays_explicit(s: IntegratorState) -> Array:
        pays = (s.stiffness >= _EVIDENCE) & (_ahead(settings, s) > _STEPS_AHEAD * _cost(s.a))
        return is_running(s) & ~pays

    def starts_again(s: IntegratorState) -> Array:
        return s.was_limited & (s.status != 0) & (s.attempts < settings.max_steps)

    def implicitly(
        _: Count, run: tuple[IntegratorState, Augmented, Buffer, Array, Array]
    ) -> tuple[IntegratorState, Augmented, Buffer, Array, Array]:
        s, own, buffer, status, t = run
        again = starts_again(s)
        status, t = choose(again, (s.status, s.t), (status, t))
        s, own = choose(again, (start._replace(attempts=s.attempts), augmented), (s, own))
        return *march(method.pairs[1], is_running, s, own, buffer), status, t

    if len(method.pairs) == 1:
        return march(method.pairs[0], is_running, start, augmented, buffer)
    s, own, buffer = march(method.pairs[0], stays_explicit, start, augmented, buffer)
    run = s._replace(h=_HANDOVER_GROWTH * s.h), own, buffer, xp.zeros_like(s.status), s.t
    s, own, buffer, status, t = repeat_while(
        lambda run: is_running(run[0]) | starts_again(run[0]), implicitly, run, 2
    )
    # The second attempt had fewer steps left, so if it fails too, the first says more.
    status, t = choose((status != 0) & (s.status != 0), (status, t), (s.status, s.t))
    return s._replace(status=status, t=t), own, buffer


def _cost(a: Array) -> float:
    return _COST + _COST_PER_UNKNOWN * a.shape[0]


def _ahead(settings: StepSettings, s: IntegratorState) -> Array:
    """The steps of the present length that remain."""
    return (settings.clock.elapsed[-1] - s.t) / s.h
