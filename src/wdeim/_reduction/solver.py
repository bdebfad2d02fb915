"""The loops of a batched solve: over devices, tiles, output times and steps."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, astype, is_complex, namespace, numpy_dtype
from .._backend.autodiff import checkpoint, compiled, constant, only_when_differentiated
from .._backend.callbacks import Batcher
from .._backend.control import for_loop, full_precision, is_compiled, scan
from .._backend.tiles import Spread, default_tile, map_tiles
from .._checks import warn
from .._solvers.newton import Newton
from .dynamics import Dynamics, ReducedSystem
from .steppers import STEPPERS, USES_NEWTON, Step

# A state that has grown by this factor has diverged, even if it is still finite.
_BLOW_UP = 1e30
_STORED_STEPS = 256


class Plan(NamedTuple):
    """Everything about a solve that is fixed at compile time. `method` is None if steady."""

    method: str | None
    substeps: int
    evenly_spaced: bool
    newton: Newton
    keep_states: bool
    tile: int | None
    spread: Spread | None = None

    def __call__(self, system: ReducedSystem, a0: Array, times: Array, mu: Array) -> Any:
        return _run(self, system, a0, times, mu)


def run(plan: Plan, system: ReducedSystem, a0: Array, times: Array, mu: Array) -> tuple[Array, ...]:
    """States (B, k, T), outputs (B, o, T) and success (B,), from a0 (k, 1 or B) and mu (d, B)."""
    with np.errstate(all="ignore"):
        return compiled(plan, (system, a0, times, mu), staged=is_compiled(a0))


def warn_if_looped(batcher: Batcher) -> None:
    if batcher.looped:
        warn(
            f"{', '.join(batcher.looped)} does not broadcast over a trailing batch axis, so it ran "
            "once per member, which is slow; use elementwise operations, where() instead of if, "
            "and axis=0 in sums"
        )


@full_precision
def _run(plan: Plan, system: ReducedSystem, a0: Array, times: Array, mu: Array) -> Any:
    xp = namespace(a0)
    batch = max(a0.shape[1], 1 if mu is None else mu.shape[1])
    batcher = Batcher()
    plan = plan._replace(newton=plan.newton._replace(scale=system._scale))
    # A complex operator, parameter or callback makes the state complex.
    first = Dynamics(system, None if mu is None else mu[:, :1], batcher)
    if is_complex(first.rhs(_time(times, 0), a0[:, :1])):
        a0 = astype(a0, np.promote_types(numpy_dtype(a0), np.complex64))
    tile = plan.tile or default_tile(_entries_per_member(plan, system), a0)

    def solve_share(shared: Any, columns: tuple[Array, ...]) -> tuple[Array, ...]:
        def solve_tile(columns: tuple[Array, ...]) -> tuple[Array, ...]:
            return _solve_tile(plan, shared[0], shared[1], columns[0], columns[1], batcher)

        return map_tiles(solve_tile, columns, tile)

    solve = functools.partial(plan.spread.map, solve_share) if plan.spread else solve_share
    columns = tuple(x if x is None else xp.broadcast_to(x, (x.shape[0], batch)) for x in (a0, mu))
    shared = system, times, [x for x in (a0, mu) if x is not None and x.shape[1] < batch]
    if is_compiled(a0) and batch > 1:
        # A diverging member would put NaN into the gradient of all that the members share. So
        # when such a gradient is taken, a first pass finds it, and a healthy one stands in.
        ones = xp.ones(batch, dtype=times.dtype)
        trial = only_when_differentiated(
            lambda *args: solve(*args)[2].astype(ones.dtype), shared, columns, ones
        )
        healthy, stand_in = trial > 0, xp.argmax(trial)
        columns = tuple(
            x if x is None else xp.where(healthy, x, constant(x[:, stand_in, None]))
            for x in columns
        )
        *results, success = solve(shared, columns)
        return (*(_blanked(x, healthy) for x in results), success & healthy)
    solution = solve(shared, columns)
    warn_if_looped(batcher)
    return solution


def _solve_tile(
    plan: Plan, system: ReducedSystem, times: Array, a0: Array, mu: Array, batcher: Batcher
) -> tuple[Array, ...]:
    xp = namespace(a0)
    dynamics = Dynamics(system, mu, batcher)

    def observe(a: Array) -> tuple[Array, ...]:
        kept = (a if plan.keep_states else None, dynamics.outputs(a))
        return tuple(x for x in kept if x is not None)

    if plan.method is None:
        t = _time(times, 0)
        final = plan.newton.solve(
            lambda a: dynamics.rhs(t, a), lambda a: dynamics.jacobian(t, a), a0
        )
        history = [x[None, ...] for x in observe(final)]
    else:
        final, history = a0, [x[None, ...] for x in observe(a0)]
        if times.shape[0] > 1:
            final, later = _integrate(plan, dynamics, times, a0, observe)
            history = [xp.concat(pair) for pair in zip(history, later, strict=True)]
    start, end = (xp.max(xp.abs(a), axis=0) for a in (a0, final))
    success = xp.isfinite(end) & (end / _BLOW_UP <= xp.where(start > 1, start, 1.0))
    results = [_blanked(xp.permute_dims(x, (2, 1, 0)), success) for x in history]
    states = results.pop(0) if plan.keep_states else None
    return states, results[0] if results else None, success


def _integrate(plan: Plan, dynamics: Dynamics, times: Array, a0: Array, observe: Any) -> Any:
    staged = is_compiled(a0)
    make_step = STEPPERS[plan.method or ""]
    even_size = (_time(times, -1) - _time(times, 0)) / ((times.shape[0] - 1) * plan.substeps)
    even_step = make_step(dynamics, even_size, plan.newton) if plan.evenly_spaced else None

    def interval(a: Array, bounds: Array) -> tuple[Array, tuple[Array, ...]]:
        start = _time(bounds, 0)
        size = even_size if even_step else (_time(bounds, 1) - start) / plan.substeps
        step = even_step or make_step(dynamics, size, plan.newton)
        a = _advance(step, start, size, a, plan.substeps, staged)
        return a, observe(a)

    bounds = namespace(times).stack([times[:-1], times[1:]], axis=1)
    return scan(interval, a0, bounds, staged=staged)


def _advance(step: Step, start: Any, size: Any, a: Array, steps: int, staged: bool) -> Array:
    """Take equal steps. A gradient stores a state per step or, if they are many, O(√steps)."""
    one = checkpoint(lambda i, a: step(start + i * size, a), staged=staged)
    if steps <= _STORED_STEPS:
        return for_loop(steps, one, a, staged=staged)
    length = math.isqrt(steps)
    runs, left = divmod(steps, length)

    def run_of_steps(first: Any, a: Array, count: int = length) -> Array:
        return for_loop(count, lambda i, a: one(first + i, a), a, staged=staged)

    full_run = checkpoint(lambda run, a: run_of_steps(run * length, a), staged=staged)
    return run_of_steps(runs * length, for_loop(runs, full_run, a, staged=staged), left)


def _time(times: Array, index: int) -> Any:
    """A traced scalar on JAX; elsewhere a Python float, which needs no device and no cast."""
    return times[index] if is_compiled(times) else float(times[index])


def _blanked(results: Array, success: Array) -> Array:
    if results is None:
        return None
    return namespace(results).where(success[:, None, None], results, float("nan"))


def _entries_per_member(plan: Plan, system: ReducedSystem) -> int:
    rank = system.linear.shape[0]
    tallest = [system._gather, *(forcing.lift.T for forcing in system._forcings)]
    entries = max([rank] + [x.shape[0] for x in tallest if x is not None])
    # Jacobians are k times as large, but their cost is not bound by the cache.
    return entries * max(rank // 8, 1) if plan.method in (None, *USES_NEWTON) else entries
