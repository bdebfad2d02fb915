"""Runge–Kutta methods as data, and the loop over their stages."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._backend.arrays import Array, filled, like, namespace
from .._backend.control import for_loop, is_compiled, put
from .._backend.linalg import plus_times

Extra = TypeVar("Extra")


class Tableau(NamedTuple):
    """A method whose last stage is its result.

    Stage i solves z = a + h·Σⱼ rows[i][j]·kⱼ + h·diagonal·f(z). The first slope may be carried
    over from the step before, and then has a node but no row.
    """

    nodes: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]
    diagonal: float = 0.0
    # The weights of the embedded method, and the power of h in its local error.
    embedded: tuple[float, ...] = ()
    error_order: int = 0
    # Weights of the term θ²(1 − θ)² that raises the order of Hermite's interpolant.
    bump: tuple[float, ...] = ()

    @property
    def carried(self) -> int:
        return len(self.nodes) - len(self.rows)

    @property
    def error(self) -> tuple[float, ...]:
        weights = (*self.rows[-1], self.diagonal)
        return tuple(b - e for b, e in zip(weights, self.embedded, strict=True))


# The diagonal entry that makes two-stage methods L-stable.
GAMMA = 1 - 0.5**0.5

IMPLICIT_EULER = Tableau(nodes=(1,), rows=((),), diagonal=1)
# Alexander, "Diagonally implicit Runge–Kutta methods for stiff O.D.E.'s".
SDIRK2 = Tableau(nodes=(GAMMA, 1), rows=((), (1 - GAMMA,)), diagonal=GAMMA)

# Dormand and Prince, "A family of embedded Runge–Kutta formulae", with Shampine's interpolant.
DOPRI5 = Tableau(
    nodes=(0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1),
    rows=(
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    ),
    embedded=(5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40),
    error_order=5,
    bump=(
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ),
)

# The implicit half of ARK4(3)6L[2]SA: Kennedy and Carpenter, "Additive Runge–Kutta schemes for
# convection–diffusion–reaction equations". It is L-stable, and its stages have order 2.
ESDIRK4 = Tableau(
    nodes=(0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1),
    rows=(
        (1 / 4,),
        (8611 / 62500, -1743 / 31250),
        (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
        (
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
        ),
        (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
    ),
    diagonal=1 / 4,
    embedded=(
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ),
    error_order=4,
    # These solve the five conditions of order 4, and leave the error of stiff modes as it is.
    bump=(
        -0.8204011261550117,
        4.649659872037539,
        0.8500186741512893,
        -4.6965261107475405,
        -1.917075747418359,
        1.9343244381320825,
    ),
)


class Stage(NamedTuple):
    """What is known of a stage before it is solved."""

    number: Any
    time: Any
    known: Array  # the part of z that earlier slopes give
    guess: Array  # z, predicted from them if a slope is carried over
    previous: Array  # z of the stage before, or the state


def run_stages(
    tableau: Tableau,
    solve: Callable[[Stage, Extra], tuple[Array, Array, Extra]],
    start: tuple[Any, Any],
    a: Array,
    h: Any,
    carried: Array,
    extra: Extra,
) -> tuple[Array, Array, Extra]:
    """The last stage, all slopes (s, k, B), and the `extra` that `solve` hands on.

    `solve` gives a stage's z and slope. `start` is the time and the step in the clock's
    precision, and `h` the step in the state's.
    """
    staged = is_compiled(a)
    weights = like(_weights(tableau), a)
    nodes: Any = [float(c) for c in tableau.nodes[tableau.carried :]]
    nodes = like(np.array(nodes), start[0]) if staged else nodes
    slopes = filled((len(tableau.nodes), *a.shape), 0.0, a)
    slopes = put(slopes, (0, ...), carried) if tableau.carried else slopes

    def stage(i: Any, state: tuple[Array, Array, Extra]) -> tuple[Array, Array, Extra]:
        z, slopes, extra = state
        known = plus_times(a, h, combine(weights[0, i, :], slopes))
        predicts = tableau.diagonal and tableau.carried
        guess = plus_times(a, h, combine(weights[1, i, :], slopes)) if predicts else z
        z, slope, extra = solve(Stage(i, start[0] + nodes[i] * start[1], known, guess, z), extra)
        return z, put(slopes, (tableau.carried + i, ...), slope), extra

    return for_loop(len(tableau.rows), stage, (a, slopes, extra), staged=staged)


def combine(weights: Any, slopes: Array) -> Array:
    """Σⱼ weights[j]·slopes[j]."""
    xp = namespace(slopes)
    if isinstance(weights, tuple):
        weights = like(np.array(weights, dtype=float), slopes)
    return xp.reshape(weights @ xp.reshape(slopes, (slopes.shape[0], -1)), slopes.shape[1:])


@functools.cache
def _weights(tableau: Tableau) -> Array:
    """(2, stages, slopes): for the known part of each stage, and for its prediction."""
    nodes, weights = tableau.nodes, np.zeros((2, len(tableau.rows), len(tableau.nodes)))
    for i, row in enumerate(tableau.rows):
        weights[:, i, : len(row)] = row
        if tableau.diagonal:
            # The stage's own slope is read off the line through the two nearest ones.
            node = nodes[len(row)]
            nearest = sorted(range(len(row)), key=lambda j: abs(nodes[j] - node))[:2]
            for j in nearest:
                others = (nodes[n] for n in nearest if n != j)
                lagrange = math.prod((node - other) / (nodes[j] - other) for other in others)
                weights[1, i, j] += tableau.diagonal * lagrange
    return weights
