"""How many modes to keep, and how accurate their singular values must be."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._backend.types import Array, Scalar
from .._checks import as_count, as_number

# Singular values below this many eps·σ₁ cannot be told from rounding errors.
CUTOFF = 10


class Truncation(NamedTuple):
    """The strictest criterion wins. `budget` bounds the discarded Σσ², in absolute terms."""

    rank: int | None = None
    rtol: float | None = None
    energy: float | None = None
    budget: float | None = None

    @classmethod
    def checked(cls, rank: object, rtol: object, energy: object) -> Truncation:
        energy = None if energy is None else as_number(energy, "energy", 0, 1)
        if energy == 0:
            raise ValueError("energy is the share to keep and must be above 0; try 0.9999")
        return cls(
            None if rank is None else as_count(rank, "rank"),
            None if rtol is None else as_number(rtol, "rtol", 0, 1),
            energy,
        )

    def keep(self, values: Array, rest: Scalar, floor: Scalar) -> int:
        """Modes to keep, given leading singular values, the Σσ² of all others, and the noise."""
        counts: list[Any] = [np.count_nonzero(values > floor), self.rank or values.size]
        if self.rtol is not None:
            counts.append(np.count_nonzero(values >= self.rtol * values[0]))
        tails = tail_energies(values, rest)
        if self.energy is not None:
            counts.append(np.count_nonzero(tails[:-1] > (1 - self.energy) * tails[0]))
        if self.budget is not None:
            counts.append(np.count_nonzero(tails[:-1] > self.budget))
        return max(int(min(counts)), 1)

    def unmet(
        self, count: int, first: float, lost: float, share: float, cutoff: float
    ) -> str | None:
        """The criterion that would keep more than `count` modes, if no other stops there.

        `first` is σ₁. `lost` is the discarded Σσ², and `share` its share, or 0 if that is noise.
        """
        # What lies below the cut-off is unknown, but for its sum.
        least = (self.rtol or 0.0) * first
        rtol_stops = least >= cutoff or least**2 > lost
        energy_stops = self.energy is not None and share <= 1 - self.energy
        if count == self.rank or rtol_stops or energy_stops:
            return None
        return (
            f"energy={self.energy}" if self.energy else f"rtol={self.rtol}" if self.rtol else None
        )

    def settled(self, count: int) -> int:
        """How many leading values must be accurate for `count` to be the right rank."""
        return count if count == self.rank else count + 1

    @property
    def is_fixed_rank(self) -> bool:
        return self.rank is not None and not self.rtol and self.energy in (None, 1)


def tail_energies(values: Array, rest: Scalar) -> Array:
    """Entry k is the Σσ² that is discarded at rank k, summed from the small end."""
    return np.cumsum(np.append(values.astype(np.float64) ** 2, rest)[::-1])[::-1]


def allowed_errors(values: Array, eps: float) -> Array:
    """The accuracy contract, with half of its rounding term left for rounding."""
    values = values.astype(np.float64)
    return relative_tolerance(eps) * values + 50 * eps * values[0]


def relative_tolerance(eps: float) -> float:
    return 1e-6 if eps < 1e-10 else 1e-3
