"""From the arguments of a solve to the `Plan` and the arrays that either engine takes."""

from __future__ import annotations

import functools
from typing import NamedTuple

from .. import _progress
from .._backend.arrays import (
    common,
    is_discrete,
    is_traced,
    leader,
    like,
    namespace,
    place,
    precision,
)
from .._backend.layouts import Batcher
from .._backend.libraries import library_of
from .._backend.records import arrays_in, map_arrays
from .._backend.tiles import spread_over
from .._backend.types import Array, ArrayLike, Devices
from .._checks import as_array, as_vectors, require_finite, warn
from .._solvers import batch
from .._solvers.plan import PerMember, Plan, Shared
from .._system.parameters import Names, Params, first_that_works, readings
from .._system.record import ReducedSystem
from . import times as checks
from .compiled import Kernels
from .options import SolveOptions
from .solution import Solution, as_solution


class _Call(NamedTuple):
    plan: Plan
    shared: Shared
    members: PerMember
    # Whether the results keep their batch axis.
    batched: bool


def solve(
    system: ReducedSystem,
    kernels: Kernels | None,
    options: SolveOptions,
    start: ArrayLike,
    times: ArrayLike,
    params: Params | None,
    devices: Devices | None,
) -> Solution:
    """In one of the `kernels`, or without these by the array solver."""
    _progress.announce("solving")
    instants = checks.exact_if_meant(checks.checked_times(times), system.linear)
    request_for = functools.partial(_request, system, options, start, instants, devices)
    ways = readings(params, system.linear)

    def tried(mu: Array | None, names: Names | None) -> _Call:
        """A dict is a batch only if the functions take it as one, late in the run too."""
        request = request_for(mu, names)
        if names is not None and kernels is None and library_of(request.members.a0).compiles:
            batch.trace_functions(*request[:3])
        elif names is not None and not is_traced(instants):
            for t in {float(instants[0]), float(instants[-2:].mean())}:
                batch.try_functions(*request[:3], t)
        return request

    plan, shared, members, batched = first_that_works(tried, ways)
    if kernels is not None:
        outcome, reads_time = kernels.run(plan, shared, members), plan.driven or plan.modulated
    else:
        outcome, caller = batch.run(plan, shared, members)
        reads_time = not isinstance(caller, Batcher) and caller.read_time
        if isinstance(caller, Batcher) and members.batch > 1:
            warn_if_looped(caller, plan.method.is_controlled)
    if reads_time:
        checks.warn_if_coarse(instants, shared.clock)
    return as_solution(outcome, plan, batched, system)


def _request(
    system: ReducedSystem,
    options: SolveOptions,
    start: ArrayLike,
    times: Array,
    devices: Devices | None,
    mu: Array | None,
    names: Names | None,
) -> _Call:
    jumps = None if options.jumps is None else as_array(options.jumps, "jumps")
    if spread := spread_over(devices, mu, start):
        start, mu, jumps = map(spread.replicate, (start, mu, jumps))
    system, a0, mu, batched = operands(system, start, options.start_name, mu, times, jumps)
    if spread and not library_of(a0).compiles:
        raise ValueError("devices needs a model on JAX; call rom.to('jax') first")
    clock, resolution = checks.make_clock(times, a0)
    shared = Shared(system, clock, options.tolerances(system, a0))
    jumps = checks.checked_jumps(jumps, times, a0, PerMember(a0, mu, None).batch)
    is_even = not options.method.is_controlled and checks.is_evenly_spaced(times)
    plan = options.plan(system, names, resolution, is_even, spread)
    return _Call(plan, shared, PerMember(a0, mu, jumps), batched)


def operands(
    system: ReducedSystem,
    start: ArrayLike,
    name: str,
    mu: Array | None,
    *times: object,
    finite: bool = True,
) -> tuple[ReducedSystem, Array, Array | None, bool]:
    """The system, states (k, 1 or B) and parameters (d, 1 or B) in one library and precision; and
    whether they were given as a batch."""
    own = system.linear
    a = as_vectors(start, name, system.order * system.rank, own, finite=finite)
    if a.ndim > 2 or (mu is not None and (mu.ndim not in (1, 2) or 0 in mu.shape)) or 0 in a.shape:
        raise ValueError(
            f"{name} must have shape (k,) or (k, B), and params (d,) or (B, d), with B ≥ 1; "
            f"got {a.shape} and {None if mu is None else mu.shape}"
        )
    if mu is not None and a.ndim == mu.ndim == 2 and a.shape[1] != mu.shape[0]:
        raise ValueError(
            f"{name} has {a.shape[1]} columns, but params has {mu.shape[0]} rows; "
            "each member is a column of the first and a row of the second"
        )
    if finite and mu is not None:
        require_finite(mu, "params")
    batched = a.ndim == 2 or (mu is not None and mu.ndim == 2)
    # Closure weights and traced times can move the work to JAX, but cannot set its precision.
    leaves = list(system.arrays)
    a, mu, _ = common(a, mu, next(filter(is_traced, leaves), own))
    leaves += arrays_in(system.closure_weights)
    moved = place(a, leader(a, *leaves, *filter(is_traced, times)))
    if precision(moved) != precision(a):
        warn(
            "the closure weights or times take this solve to JAX, which rounds the model to "
            "single precision; call jax.config.update('jax_enable_x64', True) first, or "
            "rom.to('jax', precision='single')"
        )
    a, mu = moved, like(mu, moved)
    differs = (
        namespace(x) is not namespace(a) or not (is_discrete(x) or precision(x) == precision(a))
        for x in leaves
    )
    system = map_arrays(lambda x: like(x, a), system) if any(differs) else system
    a = a if a.ndim == 2 else a[:, None]
    return system, a, mu if mu is None else mu.T if mu.ndim == 2 else mu[:, None], batched


def warn_if_looped(batcher: Batcher, own_times: bool = False) -> None:
    if batcher.looped:
        warn(
            f"{', '.join(batcher.looped)} does not broadcast over a trailing batch axis, so it ran "
            "once per member, which is slow; use elementwise operations, where() instead of if, "
            "and axis=0 in sums" + "; under error control t is an array too" * own_times
        )
