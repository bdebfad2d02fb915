"""The solve of one tile by its method, and on JAX the rule for its derivative."""

from __future__ import annotations

from collections.abc import Callable

from .._backend.arrays import known, namespace
from .._backend.autodiff import (
    checkpoint,
    constant,
    split_arrays,
    with_member_derivatives,
    without_failures,
)
from .._backend.callbacks import Caller
from .._backend.layouts import Batcher
from .._backend.libraries import library_of
from .._backend.tiles import Columns, map_tiles
from . import adaptive, fixed, replay, steady, tangents, translation
from .methods import Embedded, Explicit, Implicit
from .plan import PerMember, Plan, Shared
from .probes import Moving
from .replay import StepSequence
from .status import Outcome

# A gradient stores up to this many step times, counting `max_steps` for each member. Beyond that,
# it computes them again for one group at a time.
_HELD_STEPS = 2**26


def solve_tile(
    plan: Plan, width: int, batch: int, call: Caller, shared: Shared, members: PerMember
) -> Outcome:
    """Groups have `width` members, and `batch` counts those of all tiles."""
    if not library_of(members.a0).compiles:
        outcome = _outcome(plan, width, call, shared, members)
        if isinstance(call, Batcher):
            call.confirm()
        for x in () if isinstance(plan.method, Explicit) else outcome[:2]:
            if x is not None:
                library_of(x).refuse_gradient(x, "Newton's iteration or error control")
        return _masked(outcome)

    def solve(common: tuple[Caller, Shared], members: PerMember, differentiated: bool) -> Outcome:
        return _masked(_outcome(plan, width, *common, members, differentiated=differentiated))

    def retrace(
        common: tuple[Caller, Shared], members: PerMember, moves: Callable[[object], bool]
    ) -> Outcome:
        moving = Moving(
            tuple(map(moves, split_arrays((common[0], common[1].system))[0])),
            any(map(moves, (members.a0, members.jumps, *common[1].clock))),
            moves(members.mu),
            moves(members.jumps),
        )

        def group(part: Columns) -> Outcome:
            return _retraced(plan, width, moving, common, PerMember._make(part))

        recomputed = plan.method.is_controlled and batch * plan.max_steps > _HELD_STEPS
        groups = checkpoint(group, on=members.a0) if recomputed else group
        return _masked(Outcome._make(map_tiles(groups, members, width)))

    smooth = isinstance(plan.method, Explicit)
    return with_member_derivatives(solve, retrace, (call, shared), members, smooth=smooth)


def _masked(outcome: Outcome) -> Outcome:
    """With NaN for the values of failed members, and a time of failure for these alone."""
    xp, success = namespace(outcome.status), outcome.success
    outcome = outcome._replace(status=xp.astype(outcome.status, xp.int8))
    is_jax = library_of(success).compiles
    if not is_jax and known(xp.all(success)):
        return outcome._replace(time=None)
    states, outputs = (
        x if x is None else xp.where(success[:, None, None], x, xp.nan) for x in outcome[:2]
    )
    # `Solution.failed_at` says why JAX gets no NaN here.
    time = xp.where(success, 0.0 if is_jax else xp.nan, outcome.time)
    return outcome._replace(states=states, outputs=outputs, time=time)


def _retraced(
    plan: Plan, width: int, moving: Moving, common: tuple[Caller, Shared], members: PerMember
) -> Outcome:
    """The solve under differentiation. A first pass finds the failures, and under error control
    the steps. A second one, without those decisions, gives the values and their derivatives."""
    xp, constants = namespace(members.a0), (*constant(common), constant(members))
    if isinstance(plan.method, Embedded) and common[1].clock.gaps.shape[0]:
        sequence, first = tangents.plan_steps(plan, plan.method, moving, *constants)
    else:
        sequence, first = None, _outcome(plan, width, *constants, differentiated=True)
    common, (members, sequence) = without_failures(first.success, common, (members, sequence))
    states, outputs = _outcome(plan, width, *common, members, smooth=True, sequence=sequence)[:2]
    status = translation.with_finite_values(first.status, states, outputs)
    return Outcome(states, outputs, status, xp.broadcast_to(first.time, status.shape), first.steps)


def _outcome(
    plan: Plan,
    width: int,
    call: Caller,
    shared: Shared,
    members: PerMember,
    *,
    differentiated: bool = False,
    smooth: bool = False,
    sequence: StepSequence | None = None,
) -> Outcome:
    """If `differentiated`, the steps have to be stable for derivatives too. If `smooth`, only the
    values count, and JAX can differentiate them."""
    (system, clock, _), (a0, mu, jumps), method = shared, members, plan.method
    exact = library_of(a0).compiles and (smooth or not method.is_controlled)
    problem = frozen = plan.bind(system, mu, call, exact)
    if exact:
        frozen = plan.bind(constant(system), constant(mu), constant(call), False)
    a0 = translation.entered(plan, problem, clock, a0)
    if isinstance(method, Explicit):
        outcome = fixed.explicit(plan, method, problem, frozen, clock, a0, smooth, differentiated)
    elif isinstance(method, Implicit):
        outcome = fixed.implicit(plan, method, problem, clock, a0, smooth)
    elif not isinstance(method, Embedded):
        outcome = steady.solve(problem, clock, a0, plan.newton, plan.stores_states, smooth=smooth)
    elif smooth:
        outcome = replay.solve(plan, method, problem, frozen, shared, a0, jumps, sequence)
    else:
        outcome = adaptive.solve(plan, method, problem, shared, a0, jumps, width)
    return translation.left(plan, problem, clock, a0, outcome)
