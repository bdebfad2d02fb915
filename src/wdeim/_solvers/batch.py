"""The array solver for a whole batch: compiled or not, and divided over devices and tiles."""

from __future__ import annotations

import contextlib
import functools
from typing import NamedTuple

import numpy as np

from .._backend.arrays import astype, is_complex, namespace, numpy_dtype
from .._backend.autodiff import compiled
from .._backend.callbacks import Caller
from .._backend.layouts import Batcher, TurnedComplex
from .._backend.libraries import library_of
from .._backend.tiles import Columns, Footprint, default_tile, map_tiles, pool_size
from .._backend.tracing import TracedCalls, one_member, trace_calls
from .._backend.types import Array, Scalar
from .methods import Explicit
from .plan import PerMember, Plan, Shared
from .status import Outcome
from .system import Problem
from .tile import solve_tile

# For the size of a tile: how many arrays of each kind a member needs, in the costliest method.
_TALL_ARRAYS, _STATES, _MATRICES, _PARTIALS = 6, 40, 10, 8
# Error control first reads the inputs at 64 times or more, in a dozen arrays.
_INPUT_READINGS = 800
# A tile holds its unknowns at all times until they become states, but no more entries than this.
_HELD_STATES = 2**23


def run(plan: Plan, shared: Shared, members: PerMember) -> tuple[Outcome, Batcher | TracedCalls]:
    """The outcome, and the `Caller` through which the user's functions were evaluated."""
    with np.errstate(all="ignore"):
        if library_of(members.a0).compiles:
            calls, members = trace_functions(plan, shared, members)
            return compiled(_Jitted(plan), (calls, shared, members)), calls
        # A complex operator, parameter or function makes the state complex, even if a function is
        # complex only at some times or for some members.
        if not (is_complex(members.a0) or is_complex(try_functions(plan, shared, members))):
            with contextlib.suppress(TurnedComplex):
                batcher = Batcher(real=True)
                return batcher.verified(_solve, plan, batcher, shared, members), batcher
        batcher = Batcher()
        return batcher.verified(_solve, plan, batcher, shared, _as_complex(members)), batcher


@np.errstate(all="ignore")
def try_functions(plan: Plan, shared: Shared, members: PerMember, t: float | None = None) -> Array:
    """Evaluate the right-hand side for the first member, so that a faulty function raises early."""
    mu = members.mu if members.mu is None else members.mu[:, :1]
    first = plan.bind(shared.system, mu, Batcher(), False)
    return _call_all(
        plan, first, float(shared.clock.times[0]) if t is None else t, members.a0[:, :1]
    )


def trace_functions(
    plan: Plan, shared: Shared, members: PerMember
) -> tuple[TracedCalls, PerMember]:
    """`try_functions` on JAX. The start is made complex if the right-hand side is."""

    def rhs(call: Caller, system: object, times: Array, a: Array, mu: Array) -> Array:
        return _call_all(plan, plan.bind(system, mu, call, False), times[0], a)

    arguments = shared.system, *map(one_member, (shared.clock.times, members.a0, members.mu))
    calls, dtype = trace_calls(rhs, arguments, plan.bind)
    if dtype.kind == "c" and not is_complex(members.a0):
        return trace_functions(plan, shared, _as_complex(members))
    return calls, members


def _call_all(plan: Plan, problem: Problem, t: Scalar, a: Array) -> Array:
    a = problem.enter(a)
    if plan.translated:
        problem.leave(t, a)
    return problem.rhs(t, a)


def _as_complex(members: PerMember) -> PerMember:
    dtype = np.promote_types(numpy_dtype(members.a0), np.complex64)
    return members._replace(a0=astype(members.a0, dtype))


class _Jitted(NamedTuple):
    """The function given to `jit`. Unlike a closure it is equal for equal plans, and so hits the
    cache."""

    plan: Plan

    def __call__(self, calls: Caller, shared: Shared, members: PerMember) -> Outcome:
        return _solve(self.plan, calls, shared, members)


def _solve(plan: Plan, call: Caller, shared: Shared, members: PerMember) -> Outcome:
    xp, a0, batch = namespace(members.a0), members.a0, members.batch
    # What all members have alike is repeated for one tile at a time.
    alike = [x if x is not None and x.shape[1] < batch else None for x in members]
    own = tuple(x if y is None else None for x, y in zip(members, alike, strict=True))
    # Under error control, a tile is a pool from which groups of this width are drawn.
    width = plan.tile or default_tile(_footprint(plan, a0), a0)
    tile = pool_size(width, a0) if plan.method.is_controlled else width
    if plan.translated and not plan.tile:
        held = max(_HELD_STATES // (a0.shape[0] * shared.clock.times.shape[0]), 8)
        width, tile = min(width, held), min(tile, held)

    def solve_part(common: tuple[Caller, Shared, Columns], part: Columns) -> Outcome:
        count = next(x.shape[1] for x in part if x is not None)
        whole = (
            x if y is None else xp.broadcast_to(y, (y.shape[0], count))
            for x, y in zip(part, common[2], strict=True)
        )
        return solve_tile(plan, width, batch, *common[:2], PerMember._make(whole))

    common = call, shared, tuple(alike)
    if plan.spread:
        return Outcome._make(plan.spread.map(solve_part, common, own, tile))
    return Outcome._make(map_tiles(functools.partial(solve_part, common), own, tile))


def _footprint(plan: Plan, a0: Array) -> Footprint:
    rank, (height, partials), method = a0.shape[0], plan.footprint, plan.method
    total = _TALL_ARRAYS * height + _STATES * rank
    total += _INPUT_READINGS * (plan.driven + plan.modulated) * method.is_controlled
    if method.forms_jacobians or (isinstance(method, Explicit) and method.is_imex):
        total += (1 + is_complex(a0)) * (_MATRICES * rank**2 + _PARTIALS * partials)
    return Footprint(height, method.forms_jacobians * rank**2, total)
