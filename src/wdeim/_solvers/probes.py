"""The directions of the tangents that error control carries under differentiation.

In one tangent a small sensitivity is hidden by a large one, and their sizes are not known
beforehand. So the start, the parameters and the shared arrays get separate directions. The last two
get them in three scalings: each entry relative to itself, all entries by 1, and only the entries
that are zero by 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._backend.arrays import counting, filled, is_complex, like, namespace
from .._backend.autodiff import pulled_back, split_arrays
from .._backend.callbacks import Caller
from .._backend.linalg import identity, largest_entries, real
from .._backend.tracing import with_forward_derivatives
from .._backend.types import Array, present
from .adaptive import rates_near
from .breakpoints import Grid
from .clock import Clock
from .plan import Plan
from .system import Problem, System, as_real, real_view
from .translation import entered

_SCALES = 3
_GOLDEN = (5**0.5 - 1) / 2
# The effect of a parameter on the right-hand side is the largest of this many random projections.
_PROJECTIONS = 4


class Moving(NamedTuple):
    """What a derivative is taken with respect to."""

    shared: tuple[bool, ...]  # for each array of the functions and the system
    start: bool  # the state, or any time
    parameters: bool
    jumps: bool


class Probes(NamedTuple):
    """The arrays that are differentiated, and n directions in their space."""

    point: list[Array]
    directions: list[Array]  # each with a first axis of length n
    # The real system at a point, and its unknowns at the start.
    system: Callable[[list[Array]], System]
    start: Callable[[list[Array]], Array]
    # (n,): whether a direction also moves the named jumps; None if none does.
    moves_jumps: Array | None


def probes_for(
    plan: Plan,
    moving: Moving,
    call: Caller,
    system: object,
    clock: Clock,
    a0: Array,
    mu: Array | None,
) -> Probes:
    """Arrays that are not differentiated are left out, for their derivative need not be finite."""
    shared, rebuild = split_arrays((call, system))
    arrays: list[Array | None] = [*shared, mu, a0]
    chosen = [i for i, moves in enumerate(moving.shared) if moves]
    groups = [_along_shared([shared[i] for i in chosen])] if chosen else []
    if moving.parameters and mu is not None:
        chosen.append(len(shared))
        groups.append([_along_parameters(plan, call, system, clock, a0, mu)])
    if moving.start or not groups:
        chosen.append(len(shared) + 1)
        groups.append([_scattered(a0[:, :1], 1) + namespace(a0).zeros_like(a0)])

    def bound(point: list[Array]) -> tuple[Problem, Array]:
        changed = dict(zip(chosen, point, strict=True))
        *own, mu, a0 = (changed.get(*x) for x in enumerate(arrays))
        call, system = rebuild(list(map(present, own)))
        return plan.bind(system, mu, with_forward_derivatives(call), True), present(a0)

    def start(point: list[Array]) -> Array:
        problem, a0 = bound(point)
        return as_real(entered(plan, problem, clock, a0))

    directions = _apart(groups)
    count = directions[0].shape[0]
    return Probes(
        [present(arrays[i]) for i in chosen],
        directions,
        lambda point: real_view(bound(point)[0], a0),
        start,
        counting(count, a0) == count - 1 if moving.jumps else None,
    )


def _along_parameters(
    plan: Plan, call: Caller, system: object, clock: Clock, a0: Array, mu: Array
) -> Array:
    """(n, d, B). If they are few, each has a direction of its own."""
    xp, count = namespace(mu), mu.shape[0]
    if count <= _SCALES:
        return identity(count, mu)[:, :, None] * _scattered(mu[:, :1], 1) + xp.zeros_like(mu)
    if not (plan.driven or plan.modulated):
        return _in_scales(mu, 1.0)

    # Each knot of an input series brings a kink of its own, which a parameter in other units would
    # hide. So what moves the right-hand side more than the lower quartile does is scaled down.
    def readings(mu: Array) -> Array:
        problem = plan.bind(system, mu, call, False)
        a = as_real(xp.astype(problem.enter(a0), a0.dtype))
        size = largest_entries(a) + problem.typical_size
        signal = rates_near(real_view(problem, a0), a, size, share=1.0)
        return Grid.of(clock, plan.resolution).read(signal, a)

    def projections(x: Array) -> Array:
        return _scattered(x[..., :1], _PROJECTIONS) + xp.zeros_like(x)

    if (pulled := pulled_back(readings, mu, projections)) is None:
        return _in_scales(mu, 1.0)
    effects = xp.max(xp.abs(pulled), axis=0)
    seen = (effects > 0) & xp.isfinite(effects)
    quartile = xp.sum(seen, axis=0, keepdims=True) // 4
    usual = xp.take_along_axis(xp.sort(xp.where(seen, effects, xp.inf), axis=0), quartile, axis=0)
    units = xp.where(effects <= usual, 1.0, xp.where(seen, usual / effects, 0.0))
    return _in_scales(mu, units)


def _along_shared(arrays: list[Array]) -> list[Array]:
    """Directions for the shared arrays. Those of unit size go to few arrays each, for units
    differ."""
    turns, directions = min(len(arrays), _SCALES), []
    for i, x in enumerate(arrays):
        xp = namespace(x)
        scales = [
            x,
            xp.astype(x == 0, x.dtype),
            *(xp.ones_like(x) * (i % turns == j) for j in range(turns)),
        ]
        directions.append(xp.stack(scales) * _scattered(x, len(scales), seed=i))
    return directions


def _in_scales(mu: Array, units: Array | float) -> Array:
    xp = namespace(mu)
    scales = xp.stack([mu, xp.ones_like(mu) * units, xp.astype(mu == 0, mu.dtype)])
    return scales * _scattered(mu[:, :1], _SCALES)


def _apart(groups: Sequence[Sequence[Array]]) -> list[Array]:
    """The directions of all groups in one list. Each is zero outside its own group."""
    counts, joined = [group[0].shape[0] for group in groups], []
    for i, group in enumerate(groups):
        for x in group:
            others = sum(counts[:i]), sum(counts[i + 1 :])
            before, after = (filled((n, *x.shape[1:]), 0.0, x) for n in others)
            joined.append(namespace(x).concat([before, x, after]))
    return joined


def _scattered(x: Array, count: int, seed: int = 0) -> Array:
    """(count, *x.shape) pseudo-random numbers of either sign, between 1/2 and 1 in size.

    The sizes follow the golden ratio, so that no neighbours are nearly equal: as the values of an
    input series, they would hide the jump or the kink between them.
    """
    xp = namespace(x)
    places = like(1.0 * counting(count * math.prod(x.shape), x), real(x)) + seed
    values = xp.sign(xp.cos(places * (places + 1))) * 0.5 ** (places * _GOLDEN % 1)
    values = xp.reshape(values, (count, *x.shape))
    return xp.astype(values * (0.8 + 0.6j) if is_complex(x) else values, x.dtype)
