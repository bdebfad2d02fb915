"""POD of snapshots that arrive in batches."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend.arrays import Array, common, is_traced, known, like, namespace, small
from .._backend.control import full_precision
from .._backend.records import Movable, assemble, static
from .._checks import as_matrix, as_number, require_finite
from .._kernels.scaling import largest_entry
from .._weights.weight import Weight, form_of, weight_for
from .basis import Basis
from .direct import by_gram, by_svd
from .pod import finish
from .snapshots import survey
from .truncation import Truncation, tail_energies

# The share of the allowed error that updates may use; the last truncation gets the rest.
_UPDATE_SHARE = 0.5


class IncrementalPOD(Movable):
    """A weighted POD that takes snapshots in batches, with a guaranteed bound on the total error.

    After n snapshots, the W-orthogonal projector P of `basis()` has Σ‖x − Px‖²_W ≤ E², up to
    rounding, where E² = max(n·atol², rtol²·Σ‖x‖²_W). The squared errors of successive truncations
    add up, as in the incremental HAPOD of Himpe, Leibner and Rave, and their sum is kept. The
    number of snapshots need not be known in advance. `wdeim.save` stores a stream for resuming.

    Args:
        weight: As in `pod`.
        atol: The allowed root-mean-square error per snapshot, in the W-norm.
        rtol: The allowed error relative to the norm of all snapshots.

    Attributes:
        count: The number of snapshots so far.

    Examples:
        >>> stream = wdeim.IncrementalPOD(rtol=1e-6)
        >>> x = np.linspace(0, 1, 50)[:, None]
        >>> for speeds in np.linspace(1, 2, 40).reshape(4, 10):
        ...     stream = stream.update(np.sin(speeds * x))
        >>> stream.count, stream.basis().rank
        (40, 4)
    """

    _weight: Weight | None
    _modes: Array
    _values: Array
    _lost: float = static()  # √Σσ² of everything truncated so far
    _atol: float = static()
    _rtol: float = static()
    count: int = static()

    def __init__(self, weight: Any = None, *, atol: float = 0.0, rtol: float = 0.0) -> None:
        atol, rtol = as_number(atol, "atol", 0), as_number(rtol, "rtol", 0, 1)
        if not (atol or rtol):
            raise ValueError("give a positive atol or rtol: the error that the basis may leave")
        weight = None if weight is None else Weight(weight)
        self._fill(_weight=weight, _modes=None, _values=None, _lost=0.0, count=0)
        self._fill(_atol=atol, _rtol=rtol)

    @full_precision
    def update(self, snapshots: Any) -> IncrementalPOD:
        """The stream after one more batch, (m, b) or (m,). This one is left as it is.

        Examples:
            >>> wdeim.IncrementalPOD(atol=1e-8).update(np.eye(4, 2)).count
            2
        """
        batch = as_matrix(snapshots, "snapshots")
        if is_traced(batch):
            raise TypeError("the rank of a stream depends on the data; update it outside jax.jit")
        weight_for(self._weight, batch, "snapshots")
        require_finite(batch, "snapshots")
        grown = self._replace(count=self.count + batch.shape[1])
        form = form_of(self._weight, batch.shape[0])
        if self._modes is not None:
            if batch.shape[0] != self._modes.shape[0]:
                raise ValueError(
                    f"snapshots has shape {batch.shape}, but the earlier ones had "
                    f"{self._modes.shape[0]} rows; pass one snapshot per column"
                )
            modes, values, batch = common(self._modes, self._values, batch)
            batch = namespace(batch).concat([modes * values, batch], axis=1)
        elif known(largest_entry(batch, form.rough_scales(batch)) == 0):
            return grown
        source = survey(batch, form, center=False)[0]
        factor = source.factor or 1.0
        lost = self._lost * factor
        # The energy seen so far is a lower bound on the total, which is all that rtol needs.
        allowed = _UPDATE_SHARE * grown._allowed_error(self._norm()) * factor
        truncation = Truncation(budget=max(allowed - lost, 0.0) * (allowed + lost))
        result = by_gram(source, truncation, insist=False) or by_svd(source, truncation)
        basis = finish(source, result, truncation, self._weight)
        dropped = math.sqrt(tail_energies(result.svd.values, result.rest)[basis.rank]) / factor
        return grown._replace(
            _modes=basis.modes, _values=basis.singular_values, _lost=math.hypot(self._lost, dropped)
        )

    def basis(self) -> Basis:
        """The fewest modes that meet the tolerance. `discarded_energy` is an upper bound here.

        Examples:
            >>> wdeim.IncrementalPOD(atol=0.1).update(np.diag([1.0, 0.01])).basis().rank
            1
        """
        if self._modes is None:
            raise ValueError(
                "the stream holds no nonzero snapshot; update returns a new stream, "
                "so write stream = stream.update(batch)"
            )
        norm = self._norm()
        rest, values = (self._lost / norm) ** 2, small(self._values) / norm
        truncation = Truncation(budget=(self._allowed_error(norm) / norm) ** 2)
        whole = assemble(
            Basis,
            modes=self._modes,
            weight=self._weight,
            mean=None,
            singular_values=self._values,
            right_vectors=None,
            discarded_energy=like(np.asarray(rest), self._modes),
            method="incremental",
        )
        return whole.truncate(truncation.count(values, rest, 0.0))

    def _norm(self) -> float:
        """√Σ‖x‖² of the snapshots so far."""
        return 0.0 if self._values is None else math.hypot(self._lost, *small(self._values))

    def _allowed_error(self, norm: float) -> float:
        return max(self._atol * math.sqrt(self.count), self._rtol * norm)
