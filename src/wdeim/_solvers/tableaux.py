"""Runge–Kutta methods as data, and the loop over their stages."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._backend.arrays import filled, like, namespace
from .._backend.control import for_loop, put
from .._backend.libraries import library_of
from .._backend.linalg import plus_times
from .._backend.types import Array, Count, HostArray, Scalar, present

Extra = TypeVar("Extra")


class Tableau(NamedTuple):
    """A Butcher tableau whose last stage is its result (FSAL if explicit, else stiffly accurate).

    Stage i solves z = a + h·Σⱼ rows[i][j]·kⱼ + h·diagonal·f(z). The first slope may be carried
    over from the step before, and then has a node but no row.
    """

    nodes: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]
    diagonal: float = 0.0
    # The weights of the embedded method, and the power of h in its local error.
    embedded: tuple[float, ...] = ()
    error_order: int = 0
    # Dense output: the weights of the term θ²(1 − θ)² that raises the order of Hermite's
    # interpolant.
    dense: tuple[float, ...] = ()
    # Whether the stage lies in the middle of the step, whose end is then extrapolated from it.
    extrapolates: bool = False

    @property
    def carried(self) -> int:
        return len(self.nodes) - len(self.rows)

    @property
    def error(self) -> tuple[float, ...]:
        weights = (*self.rows[-1], self.diagonal)
        return tuple(b - e for b, e in zip(weights, self.embedded, strict=True))

    def kernel_constants(self, prefix: str) -> dict[str, object]:
        known, guess = stage_weights(self)
        parts = {"STAGES": len(self.nodes), "NODES": self.nodes, "KNOWN": known, "GUESS": guess}
        parts |= {"DIAGONAL": float(self.diagonal), "EXTRAPOLATES": self.extrapolates}
        if self.embedded:
            parts |= {"ERROR": self.error, "ORDER": self.error_order, "DENSE": self.dense}
        return {f"{prefix}_{name}": x for name, x in parts.items()}


# The diagonal entry that makes two-stage methods L-stable.
GAMMA = 1 - 0.5**0.5

IMPLICIT_EULER = Tableau(nodes=(1,), rows=((),), diagonal=1)
MIDPOINT = Tableau(nodes=(1 / 2,), rows=((),), diagonal=1 / 2, extrapolates=True)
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
    dense=(
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ),
)

# ESDIRK5(4)7L[2]SA2: Kennedy and Carpenter, "Diagonally implicit Runge–Kutta methods for stiff
# ODEs". It is L-stable, and its stages have order 2.
ESDIRK5 = Tableau(
    nodes=(
        0,
        46 / 125,
        7121331996143 / 11335814405378,
        49 / 353,
        3706679970760 / 5295570149437,
        347 / 382,
        1,
    ),
    rows=(
        (23 / 125,),
        (791020047304 / 3561426431547,) * 2,
        (*[-158159076358 / 11257294102345] * 2, -85517644447 / 5003708988389),
        (
            *[-1653327111580 / 4048416487981] * 2,
            1514767744496 / 9099671765375,
            14283835447591 / 12247432691556,
        ),
        (
            *[-4540011970825 / 8418487046959] * 2,
            -1790937573418 / 7393406387169,
            10819093665085 / 7266595846747,
            4109463131231 / 7386972500302,
        ),
        (
            *[-188593204321 / 4778616380481] * 2,
            2809310203510 / 10304234040467,
            1021729336898 / 2364210264653,
            870612361811 / 2470410392208,
            -1307970675534 / 8059683598661,
        ),
    ),
    diagonal=23 / 125,
    embedded=(
        *[-582099335757 / 7214068459310] * 2,
        615023338567 / 3362626566945,
        3192122436311 / 6174152374399,
        6156034052041 / 14430468657929,
        -1011318518279 / 9693750372484,
        1914490192573 / 13754262428401,
    ),
    error_order=5,
    # The dense-output weights of least norm that have order 4 and add no error to stiff modes.
    dense=(
        -1.908867492927818,
        0.8723065938975653,
        1.9464613903789347,
        2.286301957423894,
        -4.5081169759608395,
        0.1919480662615002,
        1.119966460926764,
    ),
)


class Stage(NamedTuple):
    """What is known of a stage before it is solved."""

    number: Count
    time: Scalar
    known: Array  # the part of z that earlier slopes give
    guess: Array  # z, predicted from them if a slope is carried over
    previous: Array  # z of the stage before, or the state


def run_stages(
    tableau: Tableau,
    solve: Callable[[Stage, Extra], tuple[Array, Array, Extra]],
    start: tuple[Any, Any],
    a: Array,
    h: Scalar,
    carried: Array | None,
    extra: Extra,
) -> tuple[Array, Array, Extra]:
    """The last stage, all slopes (s, k, B), and the `extra` that `solve` hands on.

    `solve` gives a stage's z and slope. `start` is the time and the step in the clock's
    precision, and `h` the step in the state's.
    """
    staged = library_of(a).compiles
    weights = like(stage_weights(tableau), a)
    nodes: Any = [float(c) for c in tableau.nodes[tableau.carried :]]
    nodes = like(np.array(nodes), start[0]) if staged else nodes
    slopes = filled((len(tableau.nodes), *a.shape), 0.0, a)
    slopes = put(slopes, (0, ...), present(carried)) if tableau.carried else slopes

    def stage(i: Count, state: tuple[Array, Array, Extra]) -> tuple[Array, Array, Extra]:
        z, slopes, extra = state
        # A compiled loop has one shape for all stages. The slopes that are still to come are zero.
        count = len(tableau.nodes) if staged else tableau.carried + i
        known = a
        if count:
            known = plus_times(a, h, combine(weights[0, i, :count], slopes[:count, ...]))
        if tableau.diagonal and tableau.carried:
            guess = plus_times(a, h, combine(weights[1, i, :count], slopes[:count, ...]))
        else:
            guess = z
        z, slope, extra = solve(Stage(i, start[0] + nodes[i] * start[1], known, guess, z), extra)
        return z, put(slopes, (tableau.carried + i, ...), slope), extra

    return for_loop(len(tableau.rows), stage, (a, slopes, extra), on=a)


def combine(weights: Array | tuple[float, ...], slopes: Array) -> Array:
    """Σⱼ weights[j]·slopes[j]."""
    xp = namespace(slopes)
    if isinstance(weights, tuple):
        weights = like(np.array(weights, dtype=float), slopes)
    return xp.reshape(weights @ xp.reshape(slopes, (slopes.shape[0], -1)), slopes.shape[1:])


@functools.cache
def stage_weights(tableau: Tableau) -> HostArray:
    """(2, stages, slopes): for the known part of each stage, and for its prediction."""
    nodes, weights = tableau.nodes, np.zeros((2, len(tableau.rows), len(tableau.nodes)))
    for i, row in enumerate(tableau.rows):
        weights[:, i, : len(row)] = row
        if tableau.diagonal:
            # The stage's own slope is read off the parabola through the three nearest ones.
            node = nodes[len(row)]
            nearest = sorted(range(len(row)), key=lambda j: abs(nodes[j] - node))[:3]
            for j in nearest:
                others = (nodes[n] for n in nearest if n != j)
                lagrange = math.prod((node - other) / (nodes[j] - other) for other in others)
                weights[1, i, j] += tableau.diagonal * lagrange
    return weights
