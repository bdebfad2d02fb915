"""The choice among the POD routes."""

from __future__ import annotations

from .._backend.arrays import Array, is_distributed, is_stored
from .._weights.forms import Form
from .direct import by_gram, by_svd
from .randomized import PROBES, by_sketch, decays_slowly, forecast
from .ritz import Decomposition
from .snapshots import Snapshots, survey
from .truncation import Truncation

METHODS = ("auto", "svd", "gram", "randomized")
# Below this m·n·min(m, n), the SVD is over before anything else has paid off.
_SMALL_WORK = 2e7
_SKETCH_ROWS = 2048


def decompose(
    data: Array, form: Form, truncation: Truncation, center: bool, method: str
) -> tuple[Snapshots, Decomposition]:
    rows, columns = data.shape
    if method == "auto" and rows * columns * min(rows, columns) < _SMALL_WORK:
        method = "svd"
    if method in ("svd", "gram"):
        snapshots = survey(data, form, center)[0]
        result = by_gram(snapshots, truncation, insist=True) if method == "gram" else None
        return snapshots, result or by_svd(snapshots, truncation)

    insist = method == "randomized"
    width = _widest_subspace(data, truncation, insist)
    if not (insist or center or is_stored(data) or is_distributed(data)) and form.is_diagonal:
        # The Gram matrix shows NaN and overflow by itself, so it needs no pass before it.
        unread = Snapshots(data, form, form.scales(data))
        if rows >= columns and decays_slowly(unread, truncation, width, _SKETCH_ROWS):
            result = by_gram(unread, truncation, insist=False)
            if result is not None:
                return unread, result
    # The sketch has n columns, so it must be short if there are very many snapshots.
    sketch_rows = max(min(_SKETCH_ROWS, rows // 2, rows * width // (4 * columns)), 2 * width, 16)
    snapshots, sketch = survey(data, form, center, sketch_rows)
    guess = forecast(sketch, max(width, 1))
    del sketch
    snapshots = snapshots._replace(scaled_norm=float(guess.values[0]))
    enough = guess.width(snapshots, truncation)
    # Several passes are better than a square matrix that outgrows the modes.
    cramped = is_stored(data) and min(rows, columns) ** 2 > rows * width
    if enough is not None or insist or cramped:
        subspace = guess.vectors[:, :enough]
        refinements = 6 if cramped else 2
        result = by_sketch(snapshots, truncation, subspace, refinements=refinements, insist=insist)
        if result is not None:
            return snapshots, result
    within_reach = guess.needed(snapshots, truncation)[-1] > snapshots.eps**0.5 * guess.values[0]
    result = by_gram(snapshots, truncation, insist=False) if within_reach else None
    return snapshots, result or by_svd(snapshots, truncation)


def _widest_subspace(data: Array, truncation: Truncation, insist: bool) -> int:
    """The most vectors for which the randomized route is cheaper than the Gram matrix."""
    rank = truncation.rank
    wanted = 240 if rank is None else 2 * rank + 24
    if rank is not None and is_stored(data):
        wanted = 2 * rank + 12
    if insist:
        return min(wanted, *data.shape)
    return max(min(wanted, min(data.shape) // 3 - PROBES), 1)
