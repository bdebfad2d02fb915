"""The public `pod`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar, get_args

from .._backend.entrance import entrance
from .._backend.rows import rows_of
from .._backend.types import Array, ArrayLike, MatrixLike
from .._checks import NotFinite, as_vectors, require_choice, warn
from .._weights.fields import Fields
from .._weights.snapshot_input import absent_rows, as_snapshots
from .._weights.weight import WeightLike, form_of, weight_for
from .basis import Basis
from .fields import pod_of_fields
from .fitting import fit
from .routing import Method
from .truncation import Truncation

Value = TypeVar("Value")
# One for all fields, or one for each: in their order, or by name.
PerField: TypeAlias = Value | Sequence[Value | None] | Mapping[Any, Value | None] | None


@entrance
def pod(
    snapshots: MatrixLike,
    weight: WeightLike | None = None,
    *,
    rank: PerField[int] = None,
    rtol: PerField[float] = None,
    energy: PerField[float] = None,
    center: bool | ArrayLike = False,
    fields: Fields | None = None,
    method: Method = "auto",
) -> Basis:
    """The proper orthogonal decomposition in the W-inner product.

    This is Algorithm 1 of Drmač and Saibaba, computed without factoring W. Of `rank`, `rtol` and
    `energy`, the one that keeps the fewest modes wins. Singular values below 10·eps·σ₁, or below
    the rounding errors of a large mean, are never returned. A criterion that asks for them gives a
    warning.

    Signs follow one rule on all backends: in each right vector, the first entry that reaches 90 %
    of the largest modulus is real and positive.

    Under JAX transformations, give `rank` alone. The SVD route is taken, and modes beyond the
    numerical rank come back as zeros.

    Args:
        snapshots: (m, n), one per column; real or complex. A memory map, an HDF5 or Zarr array or
            a Dask array is read in blocks. Trajectories (B, m, T), or a list of (m, T), are put
            side by side in memory. Rows that are masked in every snapshot, or NaN there and of
            weight zero, are left out; see `Basis.absent`.
        weight: None, the diagonal of W as (m,), a dense or sparse (m, m) matrix, a SciPy
            `LinearOperator`, or a `Weight`. It need only be definite on the snapshots.
        rank: Keep at most this many modes.
        rtol: Keep the modes with σᵢ ≥ rtol·σ₁.
        energy: Keep the fewest modes whose Σσᵢ² is at least this share of the total.
        center: Subtract the mean snapshot first; or, given a vector (m,), that.
        fields: Make one basis for each of these, and stack them block-diagonally. They and the
            weight are given as to `balance_fields`. `rank`, `rtol` and `energy` then hold for each
            field, and may be lists or dicts with a value for each.
        method: "auto" takes the fastest route that it can show keeps each returned σᵢ within
            1e-6·σᵢ + 100·eps·σ₁ (1e-3·σᵢ in single precision). "svd" is backward stable. "gram" and
            "randomized" (seeded) force those routes, and warn if they cannot show that accuracy.

    Examples:
        >>> snapshots = np.array([[3.0, 0.0], [0.0, 1.0], [0.0, 0.0]])
        >>> basis = wdeim.pod(snapshots, [1.0, 16.0, 1.0])
        >>> basis.singular_values, basis.modes[:, 0]
        (array([4., 3.]), array([0.  , 0.25, 0.  ]))
    """
    require_choice(method, "method", get_args(Method))
    data = as_snapshots(snapshots, lazy=True)
    center = _checked_center(center, data)
    if fields is not None:
        criteria = {"rank": rank, "rtol": rtol, "energy": energy}
        return pod_of_fields(data, weight, fields, criteria, center, method)
    truncation = Truncation.checked(rank, rtol, energy)
    weight = weight_for(weight, data, "snapshots")
    try:
        return fit(data, None, weight, truncation, center, method)
    except NotFinite:
        # Looking for gaps takes a pass of its own, so it waits until the first pass has met one.
        absent = absent_rows(rows_of(data), form_of(weight, data.shape[0]))
        if absent is None:
            raise
    return fit(data, absent, weight, truncation, center, method)


def _checked_center(center: Any, data: Array) -> bool | Array:
    if not isinstance(center, list | tuple) and not getattr(center, "shape", ()):
        if center and center != 1:
            warn(f"center={center!r} counts as True; to subtract a value, pass a vector of it")
        return bool(center)
    center = as_vectors(center, "center", data.shape[0], data, finite=False, gaps=True)
    if center.ndim != 1:
        raise ValueError(
            f"center has shape {center.shape}; pass True, or a vector ({data.shape[0]},)"
        )
    return center
