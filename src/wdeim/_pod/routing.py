"""The choice among the POD routes."""

from __future__ import annotations

from typing import Literal, TypeAlias

from .._backend.rows import Rows
from .._backend.types import Array, present
from .._weights.forms import InnerProduct
from .direct import by_gram, by_svd
from .randomized import PROBES, Forecast, by_sketch, decays_slowly, forecast, random_subspace
from .ritz import Decomposition
from .snapshots import Snapshots, survey
from .truncation import Truncation

Method: TypeAlias = Literal["auto", "svd", "gram", "randomized"]
# Below this m·n·min(m, n), a sketch does not pay off. The Gram matrix is still worth a try for a
# given rank, down to the second number, where the SVD takes a millisecond.
_SMALL_WORK, _TINY_WORK = 2e7, 2e6
# The error of the sketch's subspace falls as one over its rows. With so many, one round is usually
# enough, and the sketch's own SVD costs little beside a pass.
_SKETCH_ROWS = 2048
# Fewer rows than this, or than twice the vectors, show too little of the spectrum.
_FEWEST_SKETCH_ROWS = 16
# The forecast makes a few copies of the sketch. So it is this many times smaller than F·V.
_SKETCH_COPIES = 4
# Subspace iterations before a direct route takes over: two cost about as much as the Gram matrix.
# It takes more to make up for a square matrix that outgrows the modes.
_REFINEMENTS, _CRAMPED_REFINEMENTS = 2, 6
# Without a rank, this many vectors cover the usual bases.
_DEFAULT_WIDTH = 240
# Vectors beyond twice the rank, which widen the gap that the check needs; fewer to save memory.
_OVERSAMPLING, _LEAN_OVERSAMPLING = 24, 12
# F·V and its orthogonalization cost as much as the Gram matrix when V has a third of the columns.
_COLUMNS_PER_VECTOR = 3


def decompose(
    data: Rows, form: InnerProduct, truncation: Truncation, center: bool | Array, method: Method
) -> tuple[Snapshots, Decomposition]:
    rows, columns = data.shape
    work, insist = rows * columns * min(rows, columns), method == "randomized"
    if method in ("svd", "gram"):
        snapshots = survey(data, form, center)[0]
        result = by_gram(snapshots, truncation, insist=True) if method == "gram" else None
        return snapshots, result or by_svd(snapshots, truncation)

    width, tried_gram = _widest_subspace(data, truncation, insist), False
    if (
        data.passes_are_cheap
        and form.is_diagonal
        and rows >= columns
        and center is False
        and not insist
    ):
        # The Gram matrix shows NaN and overflow by itself, so it needs no pass before it.
        unread = Snapshots(data, form, form.scales(data.reference))
        if work < _SMALL_WORK:
            tried_gram = work > _TINY_WORK and truncation.rank is not None
        else:
            tried_gram = decays_slowly(unread, truncation, width, _SKETCH_ROWS)
        if tried_gram and (result := by_gram(unread, truncation, insist=False)):
            return unread, result
    if work < _SMALL_WORK and not insist:
        snapshots = survey(data, form, center)[0]
        return snapshots, by_svd(snapshots, truncation)

    sketch_rows = min(_SKETCH_ROWS, rows // 2, rows * width // (_SKETCH_COPIES * columns))
    sketch_rows = max(sketch_rows, 2 * width, _FEWEST_SKETCH_ROWS)
    if _SKETCH_COPIES * sketch_rows <= data.work_share * rows or (insist and rows >= columns):
        snapshots, sketch = survey(data, form, center, sketch_rows)
        guess = forecast(present(sketch), width)
        del sketch
        snapshots = snapshots._replace(scaled_norm=float(guess.values[0]))
        if result := _by_forecast(snapshots, truncation, guess, insist):
            return snapshots, result
        # Squaring leaves nothing of singular values below √eps·σ₁.
        within_reach = (
            guess.needed(snapshots, truncation)[-1] > snapshots.eps**0.5 * guess.values[0]
        )
    else:
        snapshots = survey(data, form, center)[0]
        if insist:
            start = random_subspace(snapshots, width)
            result = by_sketch(snapshots, truncation, start, refinements=_REFINEMENTS, insist=True)
            return snapshots, result or by_svd(snapshots, truncation)
        # Without a sketch, the rounding errors of a stiff weight are unknown.
        within_reach = form.is_diagonal or rows < columns
    # Only rescaled data could give another Gram matrix than the one that has failed.
    if within_reach and not (tried_gram and snapshots.factor is None):
        result = by_gram(snapshots, truncation, insist=False)
        return snapshots, result or by_svd(snapshots, truncation)
    return snapshots, by_svd(snapshots, truncation)


def _by_forecast(
    snapshots: Snapshots, truncation: Truncation, guess: Forecast, insist: bool
) -> Decomposition | None:
    """The randomized route, if it promises to be the cheapest."""
    data, enough = snapshots.data, guess.width(snapshots, truncation)
    outgrown = min(data.shape) ** 2 > data.shape[0] * guess.values.size
    cramped = outgrown and data.memory_is_short and not data.passes_are_cheap
    if enough is None and not (insist or cramped):
        return None
    refinements = _CRAMPED_REFINEMENTS if cramped else _REFINEMENTS
    subspace = present(guess.vectors)[:, :enough]
    return by_sketch(snapshots, truncation, subspace, refinements=refinements, insist=insist)


def _widest_subspace(data: Rows, truncation: Truncation, insist: bool) -> int:
    """The most vectors for which the randomized route is cheaper than the Gram matrix."""
    oversampling = _LEAN_OVERSAMPLING if data.memory_is_short else _OVERSAMPLING
    wanted = _DEFAULT_WIDTH if truncation.rank is None else 2 * truncation.rank + oversampling
    if insist:
        return min(wanted, *data.shape)
    affordable = min(min(data.shape) / _COLUMNS_PER_VECTOR, data.work_share * data.shape[1])
    return max(min(wanted, int(affordable) - PROBES), 1)
