"""Where a solve starts, as a function of the parameters: initial states, and Newton's guesses."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .._backend.arrays import common, like, namespace, to_host
from .._backend.callbacks import call_each
from .._backend.records import Record, static
from .._backend.tiles import map_tiles
from .._backend.types import Array, HostArray
from .._system.inputs import Forcing
from .._system.parameters import Names, by_name
from .domain import Box

# The indices of the parameters that are multiplied; a repeated index is a power.
Monomial: TypeAlias = tuple[int, ...]
# A tile of whole fields has about this many entries.
_TILE_ENTRIES = 2**23
# The search for terms ends after so many that did not help.
_PATIENCE = 6


class Polynomial(Record):
    """Σ weights[:, j] · monomials[j], in the parameters as the box scales them."""

    weights: Array
    box: Box
    monomials: tuple[Monomial, ...] = static()

    def __call__(self, mu: Array, names: Names | None = None) -> Array:
        """(k, B) for rows (B, d)."""
        weights, mu = common(self.weights, mu)
        xp, terms = namespace(mu), _values(self.monomials, self.box.scaled(mu))
        return weights @ xp.astype(terms.T, weights.dtype)

    @classmethod
    def fitted(cls, rows: HostArray, values: HostArray, most: int, negligible: float) -> Polynomial:
        """Forward selection of monomials, up to the least leave-one-out error in the values (B,
        k)."""
        box = Box.around(rows)
        points = to_host(box.scaled(rows))
        tried: list[Monomial] = [()]
        best: tuple[float, list[Monomial]] = (np.inf, [()])
        while len(tried) < min(len(rows), most, len(best[1]) + _PATIENCE):
            q = np.linalg.qr(_values(tried, points))[0]
            residual, leverage = values - q @ (q.T @ values), (q * q).sum(axis=1)
            left_out = np.linalg.norm(residual / np.maximum(1 - leverage, 1e-8)[:, None])
            exact = abs(residual).max() <= negligible
            if exact or left_out < 0.95 * best[0]:
                best = float(left_out), list(tried)
            if exact or (term := _most_useful(tried, points, q, residual)) is None:
                break
            tried.append(term)
        weights = np.linalg.lstsq(_values(best[1], points), values)[0].T
        return cls(to_host(weights), box, tuple(best[1]))


class Projected(Record):
    """The coefficients of the whole field that a user's function gives."""

    forcing: Forcing

    def __call__(self, mu: Array, names: Names | None) -> Array:
        lift, mu = common(self.forcing.lift, mu)
        forcing, call = self.forcing._replace(lift=lift), by_name(call_each, names)
        tile = max(_TILE_ENTRIES // lift.shape[1], 1)
        return map_tiles(lambda x: (forcing.evaluate(0.0, x[0], call).T,), (mu.T,), tile)[0].T


Start: TypeAlias = Polynomial | Projected


def _values(monomials: Sequence[Monomial], points: Array) -> Array:
    xp = namespace(points)
    one = xp.ones_like(points[:, 0])
    products = (functools.reduce(operator.mul, (points[:, i] for i in x), one) for x in monomials)
    return like(xp.stack(list(products), axis=1), points)


def _most_useful(
    terms: list[Monomial], points: HostArray, q: HostArray, residual: HostArray
) -> Monomial | None:
    """The best next monomial among the present ones times a parameter or its square. Lower
    degrees win a near tie."""
    steps = [(i,) * power for i in range(points.shape[1]) for power in (1, 2)]
    options = sorted({tuple(sorted(x + step)) for x in terms for step in steps})
    columns = to_host(_values(options, points))
    columns = columns - q @ (q.T @ columns)
    lengths = np.linalg.norm(columns, axis=0)
    gains = np.linalg.norm(columns.T @ residual, axis=1) / np.where(lengths > 1e-9, lengths, np.inf)
    gains *= 0.8 ** np.array(list(map(len, options)))
    return options[gains.argmax()] if gains.any() else None
