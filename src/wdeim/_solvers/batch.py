"""A solve of a whole batch: compiled or not, over devices and tiles, with its derivatives."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import astype, is_complex, known, namespace, numpy_dtype
from .._backend.autodiff import (
    checkpoint,
    compiled,
    constant,
    split_arrays,
    with_member_derivatives,
    without_failures,
)
from .._backend.callbacks import Arguments, Caller
from .._backend.entrance import entrance
from .._backend.layouts import Batcher
from .._backend.libraries import library_of
from .._backend.tiles import Footprint, default_tile, map_tiles, pool_size
from .._backend.tracing import TracedCalls, one_member, trace_calls
from .._backend.types import Array, Callback, MaybeArray, Scalar
from . import adaptive, fixed, replay, steady, tangents, translation
from .adaptive import Tolerances
from .clock import Clock
from .plan import CONTROLLED_METHODS, NEWTON_METHODS, Plan
from .probes import Moving, probes_for
from .replay import Itinerary
from .status import Outcome
from .system import Problem, real_view

# How many arrays of each kind a member has at once, in the method that has the most.
_TALL_ARRAYS, _STATES, _MATRICES, _SLOPES = 6, 40, 10, 8
# Error control first reads the inputs at 64 times or more, in a dozen arrays.
_INPUT_READINGS = 800
# A tile holds all its states until they are translated, but no more entries than these.
_HELD_STATES = 2**23
# A gradient keeps up to this many ends of steps, counting `max_steps` for each member. Beyond that,
# it finds them again for one group at a time.
_HELD_STEPS = 2**26


class Shared(NamedTuple):
    model: Any
    clock: Clock
    tolerances: Tolerances | None


class Columns(NamedTuple):
    """What each member has for itself, (n, B or 1). The last two may be None."""

    a0: Array
    mu: Array | None
    jumps: Array | None


class Results(NamedTuple):
    states: MaybeArray
    outputs: MaybeArray
    success: Array
    status: Array
    # None if it is known that all have succeeded. For those that have, it is NaN, but 0 on JAX.
    failed_at: MaybeArray
    steps: MaybeArray


@entrance
def run(plan: Plan, shared: Shared, columns: Columns) -> tuple[Results, Batcher | TracedCalls]:
    """The results, and the `Caller` that has served the users' functions."""
    a0, mu, _ = columns
    with np.errstate(all="ignore"):
        if library_of(a0).compiles:
            calls, a0 = _traced(plan, shared, a0, mu)
            return compiled(_Compiled(plan), (calls, shared, columns._replace(a0=a0))), calls
        # A complex operator, parameter or function makes the state complex, even if a function is
        # complex only at some times or for some members.
        if not (is_complex(a0) or is_complex(try_functions(plan, shared, columns))):
            with contextlib.suppress(_TurnedComplex):
                return _verified(plan, _RealBatcher(), shared, columns)
        return _verified(plan, Batcher(), shared, columns._replace(a0=_complex(a0)))


def _verified(
    plan: Plan, batcher: Batcher, shared: Shared, columns: Columns
) -> tuple[Results, Batcher]:
    return batcher.verified(lambda: _solve(plan, batcher, shared, columns)), batcher


class _TurnedComplex(Exception):
    """The solve has to start again, with a complex state."""


class _RealBatcher(Batcher):
    def __call__(
        self, name: str, function: Callback, arguments: Arguments, reference: Array
    ) -> Array:
        if is_complex(result := super().__call__(name, function, arguments, reference)):
            raise _TurnedComplex
        return result


def try_functions(plan: Plan, shared: Shared, columns: Columns) -> Array:
    """The right-hand side of the first member at the start. Faults of the functions show in it."""
    mu = columns.mu if columns.mu is None else columns.mu[:, :1]
    first = plan.bind(shared.model, mu, Batcher(), False)
    return _probe(plan, first, float(shared.clock.times[0]), columns.a0[:, :1])


def _traced(plan: Plan, shared: Shared, a0: Array, mu: Array | None) -> tuple[TracedCalls, Array]:
    def rhs(call: Caller, model: Any, times: Array, a: Array, mu: Array) -> Array:
        return _probe(plan, plan.bind(model, mu, call, False), times[0], a)

    arguments = shared.model, *map(one_member, (shared.clock.times, a0, mu))
    calls, dtype = trace_calls(rhs, arguments, plan.bind)
    if dtype.kind == "c" and not is_complex(a0):
        return _traced(plan, shared, _complex(a0), mu)
    return calls, a0


def _probe(plan: Plan, problem: Problem, t: Scalar, a: Array) -> Array:
    """A right-hand side. On the way to it, each of the users' functions is called."""
    a = problem.enter(a)
    if plan.translated:
        problem.leave(t, a)
    return problem.rhs(t, a)


def _complex(a: Array) -> Array:
    return astype(a, np.promote_types(numpy_dtype(a), np.complex64))


class _Compiled(NamedTuple):
    """Unlike a closure, it is equal for equal plans, and so finds its compiled program again."""

    plan: Plan

    def __call__(self, calls: Caller, shared: Shared, columns: Columns) -> Results:
        return _solve(self.plan, calls, shared, columns)


def _solve(plan: Plan, call: Caller, shared: Shared, columns: Columns) -> Results:
    xp, a0 = namespace(columns.a0), columns.a0
    batch = max(x.shape[1] for x in columns if x is not None)
    # What all members have alike is repeated for one tile at a time.
    alike = [x if x is not None and x.shape[1] < batch else None for x in columns]
    own = tuple(x if y is None else None for x, y in zip(columns, alike, strict=True))
    width = plan.tile or default_tile(_footprint(plan, a0), a0)
    tile = pool_size(width, a0) if plan.method in CONTROLLED_METHODS else width
    if plan.translated and not plan.tile:
        held = max(_HELD_STATES // (a0.shape[0] * shared.clock.times.shape[0]), 8)
        width, tile = min(width, held), min(tile, held)

    def solve_share(common: Any, own: tuple[MaybeArray, ...]) -> tuple[Array, ...]:
        def solve_part(part: tuple[Array, ...]) -> Results:
            count = next(x.shape[1] for x in part if x is not None)
            whole = (
                x if y is None else xp.broadcast_to(y, (y.shape[0], count))
                for x, y in zip(part, common[1], strict=True)
            )
            return _solve_tile(plan, width, batch, common[0], Columns(*whole))

        return map_tiles(solve_part, own, tile)

    solve = functools.partial(plan.spread.map, solve_share) if plan.spread else solve_share
    return Results(*solve(((call, shared), alike), own))


def _footprint(plan: Plan, a0: Array) -> Footprint:
    rank, height = a0.shape[0], plan.entries_per_member
    newton = plan.method in (*NEWTON_METHODS, "auto", "esdirk5")
    total = _TALL_ARRAYS * height + _STATES * rank
    total += _INPUT_READINGS * (plan.driven + plan.modulated) * (plan.method in CONTROLLED_METHODS)
    if newton or plan.method == "semi_implicit":
        total += (1 + is_complex(a0)) * (_MATRICES * rank**2 + _SLOPES * plan.slopes_per_member)
    return Footprint(height, newton * rank**2, total)


def _solve_tile(
    plan: Plan, width: int, batch: int, common: tuple[Caller, Shared], columns: Columns
) -> Results:
    """`batch` counts the members of all tiles."""
    controlled = plan.method in CONTROLLED_METHODS
    smooth = not controlled and plan.method not in NEWTON_METHODS

    def solve(common: tuple[Caller, Shared], columns: Columns, differentiated: bool) -> Any:
        outcome = _outcome(plan._replace(differentiated=differentiated), width, *common, columns)
        if isinstance(common[0], Batcher):
            common[0].confirm()
        for x in () if smooth else outcome[:2]:
            library_of(x).refuse_gradient(x, "Newton's iteration or error control")
        return _reported(outcome)

    def retrace(
        common: tuple[Caller, Shared], columns: Columns, moves: Callable[[object], bool]
    ) -> Any:
        moving = Moving(
            tuple(map(moves, split_arrays((common[0], common[1].model))[0])),
            any(map(moves, (columns.a0, columns.jumps, *common[1].clock))),
            moves(columns.mu),
            moves(columns.jumps),
        )

        def group(part: tuple[Array, ...]) -> tuple[MaybeArray, ...]:
            differentiated = plan._replace(differentiated=True)
            return _retraced(differentiated, width, moving, common, Columns(*part))

        recomputed = controlled and batch * plan.max_steps > _HELD_STEPS
        groups = checkpoint(group, on=columns.a0) if recomputed else group
        return _reported(Outcome(*map_tiles(groups, columns, width)))

    values, report = with_member_derivatives(solve, retrace, common, columns, smooth=smooth)
    return Results(*values, *report)


def _reported(outcome: Outcome) -> tuple[tuple[MaybeArray, ...], tuple[MaybeArray, ...]]:
    states, outputs, status, time, steps = outcome
    xp, success = namespace(status), status == 0
    if library_of(success).compiles or not known(xp.all(success)):
        states, outputs = (
            x if x is None else xp.where(success[:, None, None], x, xp.nan)
            for x in (states, outputs)
        )
        time = xp.where(success, 0.0 if library_of(success).compiles else xp.nan, time)
    else:
        time = None
    return (states, outputs), (success, xp.astype(status, xp.int8), time, steps)


def _retraced(
    plan: Plan, width: int, moving: Moving, common: tuple[Caller, Shared], columns: Columns
) -> Outcome:
    """One pass finds who fails, and under error control the steps. A plainer one gives values."""
    xp, fixed_common, fixed_columns = namespace(columns.a0), constant(common), constant(columns)
    if plan.method in CONTROLLED_METHODS and common[1].clock.gaps.shape[0]:
        itinerary, outcome = _planned(plan, moving, *fixed_common, fixed_columns)
    else:
        itinerary, outcome = None, _outcome(plan, width, *fixed_common, fixed_columns)
    common, (columns, itinerary) = without_failures(
        outcome.status == 0, common, (columns, itinerary)
    )
    states, outputs = _outcome(plan, width, *common, columns, smooth=True, itinerary=itinerary)[:2]
    status = translation.with_finite_values(outcome.status, states, outputs)
    return Outcome(
        states, outputs, status, xp.broadcast_to(outcome.time, status.shape), outcome.steps
    )


def _planned(
    plan: Plan, moving: Moving, call: Caller, shared: Shared, columns: Columns
) -> tuple[Itinerary, Outcome]:
    (model, clock, tolerances), (a0, mu, jumps) = shared, columns
    assert tolerances is not None
    probes = probes_for(plan, moving, call, model, clock, a0, mu)
    frozen = plan.bind(model, mu, call, False)
    itinerary, outcome, first = tangents.plan_steps(
        plan, real_view(frozen, a0), probes, clock, tolerances, jumps
    )
    status = translation.with_first_failures(plan, frozen, first, outcome.status)
    return itinerary, outcome._replace(status=status)


def _outcome(
    plan: Plan,
    width: int,
    call: Caller,
    shared: Shared,
    columns: Columns,
    *,
    smooth: bool = False,
    itinerary: Itinerary | None = None,
) -> Outcome:
    (model, clock, tolerances), (a0, mu, jumps) = shared, columns
    exact = library_of(a0).compiles and (smooth or plan.method not in CONTROLLED_METHODS)
    system = plan.bind(model, mu, call, exact)
    frozen = plan.bind(constant(model), constant(mu), constant(call), False) if exact else system
    inner = plan._replace(keep_states=True) if plan.translated else plan
    a0 = translation.entered(plan, system, clock, a0)
    if plan.method == "steady":
        outcome = steady.solve(system, clock, a0, plan.newton, inner.keep_states, smooth=smooth)
    elif tolerances is None:
        outcome = fixed.solve(inner, system, frozen, clock, a0, smooth=smooth)
    elif smooth:
        outcome = replay.solve(inner, system, frozen, clock, tolerances, a0, jumps, itinerary)
    else:
        outcome = adaptive.solve(inner, system, clock, tolerances, a0, jumps, width)
    return translation.left(plan, system, clock, a0, outcome)
