"""POD of snapshots that arrive in batches."""

from __future__ import annotations

import math

import numpy as np

from .._backend.arrays import common, eps, is_traced, like, namespace, small, to_host
from .._backend.entrance import entrance
from .._backend.linalg import adjoint, hermitian_part
from .._backend.records import Movable, static
from .._backend.rows import inner, times
from .._backend.types import AnyArray, Array, MatrixLike, Scalar, present
from .._checks import as_number, warn
from .._kernels.scaling import largest_entry, safe_factor
from .._weights.forms import InnerProduct
from .._weights.snapshot_input import as_snapshots, in_memory
from .._weights.weight import Weight, WeightLike, form_of, weight_for
from .._weights.weighted_qr import polish, weighted_qr
from .basis import Basis, basis_form, new_basis
from .truncation import CUTOFF, Truncation

# The share of the allowed error that updates may use. The last truncation gets the rest, 87 % in
# quadrature, so the basis is about as small as that of one POD.
_UPDATE_SHARE = 0.5
# Each update lets the modes drift from orthonormality by a few eps; so many snapshots, by 1e-12.
_POLISH_EVERY = 1024
# The batch's remainder is orthogonal to the modes but for rounding. So a direction of it that keeps
# less than this of its squared length outside them was made of rounding errors.
_INDEPENDENT = 0.25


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
    _modes: Array | None
    _values: Array | None
    _lost: float = static()  # √Σσ² of everything truncated so far
    _atol: float = static()
    _rtol: float = static()
    count: int = static()
    _absent: Array | None = None

    @entrance
    def __init__(
        self, weight: WeightLike | None = None, *, atol: float = 0.0, rtol: float = 0.0
    ) -> None:
        atol, rtol = as_number(atol, "atol", 0), as_number(rtol, "rtol", 0, 1)
        if not (atol or rtol):
            raise ValueError("give a positive atol or rtol: the error that the basis may leave")
        weight = None if weight is None else Weight(weight)
        self._fill(_weight=weight, _modes=None, _values=None, _lost=0.0, count=0)
        self._fill(_atol=atol, _rtol=rtol)

    @entrance
    def update(self, snapshots: MatrixLike) -> IncrementalPOD:
        """The stream after one more batch, (m,) or as in `pod`. This one is left as it is.

        Examples:
            >>> wdeim.IncrementalPOD(atol=1e-8).update(np.eye(4, 2)).count
            2
        """
        batch = as_snapshots(snapshots)
        if is_traced(batch):
            raise TypeError("the rank of a stream depends on the data; update it outside jax.jit")
        weight_for(self._weight, batch, "snapshots")
        if self._modes is not None and batch.shape[0] != self._modes.shape[0]:
            raise ValueError(
                f"snapshots has shape {batch.shape}, but the earlier ones had "
                f"{self._modes.shape[0]} rows; pass one snapshot per column"
            )
        form = form_of(self._weight, batch.shape[0])
        batch, absent = in_memory(batch, form)
        if self.count and not _same_rows(absent, self._absent):
            raise ValueError(
                "snapshots lacks other rows than the earlier batches; a row may be absent only "
                "from all snapshots"
            )
        grown = self._replace(count=self.count + batch.shape[1], _absent=absent)
        modes, batch = common(self._modes, batch)
        peak = largest_entry(batch, form.rough_scales(batch))
        if peak == 0:
            return grown
        old_values = np.zeros(0) if modes is None else small(present(self._values))
        frame, mixing, values, dropped = _extended_svd(
            modes, old_values, batch, form, safe_factor(peak)
        )
        if not (values.size and values[0] > 0):
            return grown
        # The energy seen so far is a lower bound on the total, which is all that rtol needs.
        lost = math.hypot(self._lost, dropped)
        norm = math.hypot(lost, *values)
        allowed = _UPDATE_SHARE * grown._allowed_error(norm) / norm
        truncation = Truncation(budget=max(allowed**2 - (lost / norm) ** 2, 0.0))
        rank = truncation.keep(values / norm, 0.0, CUTOFF * eps(batch) * values[0] / norm)
        modes = times(frame, mixing[:, :rank])
        if grown.count // _POLISH_EVERY > self.count // _POLISH_EVERY:
            modes = polish(modes, form)
        return grown._replace(
            _modes=modes, _values=like(values[:rank], modes), _lost=math.hypot(lost, *values[rank:])
        )

    @entrance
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
        rest, values = (self._lost / norm) ** 2, small(present(self._values)) / norm
        truncation = Truncation(budget=(self._allowed_error(norm) / norm) ** 2)
        if self._lost > self._allowed_error(norm):
            warn(
                f"the tolerance cannot be met: modes below {CUTOFF * eps(values):.1g}·σ₁ cannot be "
                "told from rounding errors, and without them the relative error is up to "
                f"{rest**0.5:.2g}; loosen atol or rtol, or use double precision"
            )
        whole = new_basis(
            modes=self._modes,
            weight=self._weight,
            absent=self._absent,
            singular_values=self._values,
            discarded_energy=like(np.asarray(rest), self._modes),
            method="incremental",
        )
        basis = whole.truncate(truncation.keep(values, rest, 0.0))
        return basis._replace(modes=polish(basis.modes, basis_form(basis)))

    def _norm(self) -> float:
        """√Σ‖x‖² of the snapshots so far."""
        return 0.0 if self._values is None else math.hypot(self._lost, *small(self._values))

    def _allowed_error(self, norm: float) -> float:
        return max(self._atol * math.sqrt(self.count), self._rtol * norm)


def _extended_svd(
    modes: Array, values: AnyArray, batch: Array, form: InnerProduct, factor: Scalar | None
) -> tuple[Array, Array, Array, float]:
    """The weighted SVD of [modes·diag(values), batch], with left vectors frame @ mixing; and the
    norm of what it leaves out.

    This is block Gram–Schmidt, done twice. The modes are orthonormal, so W meets the batch alone.
    """
    rank, new = values.size, batch if factor is None else batch * factor
    known_part: AnyArray = np.zeros((0, batch.shape[1]))
    if rank:
        known_part = small(inner(modes, form.apply(new)))
        new = new - times(modes, known_part)
    tall, mixing, new_part = weighted_qr(new, form)
    frame = times(tall, mixing)
    weighted = form.apply(frame)
    frame = namespace(frame).concat([modes, frame], axis=1) if rank else frame
    products = small(inner(frame, weighted))
    overlap = products[:rank]
    squares, vectors = np.linalg.eigh(hermitian_part(products[rank:] - adjoint(overlap) @ overlap))
    kept, roots = squares > _INDEPENDENT, np.sqrt(np.maximum(squares, eps(batch)))
    outside = roots[:, None] * (adjoint(vectors) @ new_part)
    parts = np.concatenate([known_part + overlap @ new_part, outside[kept]]) / (factor or 1.0)
    core = np.concatenate([np.eye(len(parts), rank) * values, parts], axis=1)
    normals = vectors[:, kept] / roots[kept]
    axes = np.block([[np.eye(rank), -overlap @ normals], [np.zeros((len(normals), rank)), normals]])
    left, values, _ = np.linalg.svd(core, full_matrices=False)
    return frame, axes @ left, values, float(np.linalg.norm(outside[~kept]) / (factor or 1.0))


def _same_rows(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(to_host(first), to_host(second))
