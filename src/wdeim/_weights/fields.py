"""Stacked fields of very different size (Section 1.4 of the paper)."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from .._backend.arrays import common, eps, known, like, namespace, to_host
from .._backend.entrance import entrance
from .._backend.linalg import largest_entries
from .._backend.rows import take_rows
from .._backend.sparse import SparseMatrix
from .._backend.types import Array, ArrayLike, HostArray, Indices, MatrixLike, present
from .._checks import Unsuitable, as_array, as_count, as_indices, require_finite, unmasked
from .forms import DenseForm, DiagonalForm, InnerProduct, SparseForm
from .snapshot_input import as_snapshots, in_memory, zeroed
from .weight import Weight, WeightLike, column_norms, form_of, wrap

_ROUNDINGS = 2
Field: TypeAlias = int | slice | Indices
# Names may be of any kind.
Fields: TypeAlias = Sequence[Field] | Mapping[Any, Field]


@entrance
def balance_fields(
    snapshots: MatrixLike, fields: Fields, weight: WeightLike | None = None, *, center: bool = False
) -> Weight:
    """A weight in which each stacked field has a root-mean-square norm of 1 over the snapshots.

    The result is D W D, with D constant on each field. Without it, POD and DEIM ignore a field
    that is small only because of its units.

    Args:
        snapshots: As in `pod`, in memory.
        fields: A list, or a dict by name, that covers each row once. An item is the size of the
            next field in the stack, or its rows as a slice, indices or a mask.
        weight: None, or a diagonal, dense or sparse W, such as a mass matrix. It is either
            (m, m), or of the size of one field and then used for each.
        center: Balance the fluctuations about the mean, to go with `pod(center=True)`.

    Examples:
        >>> snapshots = np.array([[3e6], [4e6], [0.01]])
        >>> weight = wdeim.balance_fields(snapshots, {"pressure": 2, "species": 1})
        >>> (weight @ snapshots * snapshots).ravel().round(12)
        array([0.36, 0.64, 1.  ])
    """
    data = as_snapshots(snapshots)
    rows = field_rows(fields, data.shape[0])
    form = stacked_form(weight, rows, data.shape[0])
    given = data = in_memory(data, form)[0]
    if center:
        xp, data = namespace(data), data - data[:, :1]
        data = data - xp.mean(data, axis=1, keepdims=True)
        # A row that varies by no more than its rounding errors is constant.
        varies = largest_entries(data.T) > _ROUNDINGS * eps(data) * largest_entries(given.T)
        data = xp.where(varies[:, None], data, 0.0)
    scales = np.empty(data.shape[0])
    for name, members in rows.items():
        norms = to_host(_field_norms(form, data, members))
        size = np.hypot.reduce(norms) / norms.size**0.5
        with np.errstate(over="ignore", divide="ignore"):
            if not 0 < 1 / size / size < np.inf:
                raise ValueError(
                    f"field {name!r} has size {size:.3g}, which no weight can balance; "
                    "leave the field out if it does not vary, or change its units"
                )
        scales[members] = 1 / size
    if isinstance(form, SparseForm):
        matrix = (form.matrix.host * scales * scales[:, None]).tocsr()
        return wrap(SparseForm(form.size, SparseMatrix(matrix)))
    factors = like(scales, data)
    if isinstance(form, DenseForm):
        return wrap(DenseForm(form.size, like(form.matrix, data) * (factors * factors[:, None])))
    return wrap(DiagonalForm(form.size, like(form.diagonal(data), data) * factors**2))


@entrance
def field_errors(
    exact: ArrayLike, approximate: ArrayLike, fields: Fields, weight: WeightLike | None = None
) -> dict[Any, Array]:
    """The relative W-norm error of each field, for each column.

    Args:
        exact: (m,) or (m, n).
        approximate: Of the same shape. Rows that are NaN or masked throughout both are left out.
        fields: As in `balance_fields`.
        weight: As in `balance_fields`.

    Returns:
        A scalar or (n,) array for each field, by name or position. Where a field is exactly zero,
        its error is 0 if the approximation is zero too, and infinite otherwise.

    Examples:
        >>> errors = wdeim.field_errors([1e6, 0.01], [1e6, 0.02], {"pressure": 1, "species": 1})
        >>> {name: float(error) for name, error in errors.items()}
        {'pressure': 0.0, 'species': 1.0}
    """
    exact = as_array(exact, "exact", gaps=True)
    approximate = as_array(approximate, "approximate", gaps=True, fit=exact)
    if approximate.shape != exact.shape or exact.ndim not in (1, 2):
        raise ValueError(
            f"exact has shape {exact.shape} and approximate {approximate.shape}; "
            "both must be (m,), or both (m, n)"
        )
    exact, approximate = common(*(unmasked(x) for x in (exact, approximate)))
    xp = namespace(exact)
    both = xp.reshape(xp.isnan(exact) & xp.isnan(approximate), (exact.shape[0], -1))
    exact, approximate = (zeroed(x, xp.all(both, axis=1)) for x in (exact, approximate))
    require_finite(exact, "exact")
    require_finite(approximate, "approximate")
    rows = field_rows(fields, exact.shape[0])
    form = stacked_form(weight, rows, exact.shape[0])
    errors = {}
    for name, members in rows.items():
        error, size = (_field_norms(form, x, members) for x in (exact - approximate, exact))
        relative = error / xp.where(size > 0, size, 1.0)
        errors[name] = xp.where((size == 0) & (error > 0), xp.inf, relative)
    return errors


def _field_norms(form: InnerProduct, x: Array, members: Array) -> Array:
    mask = np.zeros(form.size)
    mask[members] = 1
    return column_norms(form, x * like(mask if x.ndim == 1 else mask[:, None], x))


def field_rows(fields: Fields, size: int) -> dict[Hashable, HostArray]:
    if not isinstance(fields, Mapping | list | tuple):
        raise TypeError(f"fields must be a list or dict of sizes or rows, got {fields!r}")
    rows, start = {}, 0
    for name, field in fields.items() if isinstance(fields, Mapping) else enumerate(fields):
        if isinstance(field, numbers.Integral):
            rows[name] = start + np.arange(as_count(field, f"the size of field {name!r}"))
        elif isinstance(field, slice):
            rows[name] = np.arange(size)[field]
        else:
            rows[name] = as_indices(field, f"field {name!r}", size)
        start += rows[name].size
    if start != size or not np.array_equal(np.sort(np.concatenate([*rows.values()])), range(size)):
        raise ValueError(
            f"fields lists {start} rows in all, but must cover each of the {size} rows exactly once"
        )
    return rows


def stacked_form(
    weight: WeightLike | None, rows: dict[Hashable, HostArray], size: int
) -> InnerProduct:
    """The weight of the whole stack, repeating that of a single field if need be."""
    form = form_of(None if weight is None else Weight(weight), size)
    if not isinstance(form, DiagonalForm | DenseForm | SparseForm):
        raise Unsuitable(f"fields need a diagonal, dense or sparse weight, not a {form.kind} one")
    if form.size == size:
        return form
    if any(members.size != form.size for members in rows.values()):
        raise ValueError(
            f"weight has size {form.size}; it must have that of all rows ({size}) or of each field"
        )
    position = np.argsort(np.concatenate([*rows.values()]))
    if isinstance(form, SparseForm):
        stacked = scipy.sparse.block_diag([form.matrix.host] * len(rows), format="csr")
        return SparseForm(
            size, SparseMatrix(scipy.sparse.csr_array(stacked[position][:, position]))
        )
    field, local = np.divmod(position, form.size)
    if isinstance(form, DiagonalForm):
        return DiagonalForm(size, take_rows(present(form.values), local))
    tiled = take_rows(take_rows(form.matrix, local).T, local).T
    return DenseForm(size, tiled * like((field[:, None] == field).astype(float), tiled))


def forms_of_fields(form: InnerProduct, rows: Iterable[HostArray]) -> list[InnerProduct]:
    """The diagonal blocks of a stacked weight, which must be all that it has."""
    if isinstance(form, DiagonalForm):
        values = form.values
        return [
            DiagonalForm(r.size, None if values is None else take_rows(values, r)) for r in rows
        ]
    parts: list[InnerProduct]
    if isinstance(form, SparseForm):
        blocks = [form.matrix.host[r][:, r] for r in rows]
        coupled = sum(block.nnz for block in blocks) < form.matrix.host.nnz
        parts = [SparseForm(block.shape[0], SparseMatrix(block)) for block in blocks]
    else:
        assert isinstance(form, DenseForm)
        blocks = [take_rows(take_rows(form.matrix, r).T, r).T for r in rows]
        count = namespace(form.matrix).count_nonzero
        coupled = known(sum(map(count, blocks)) < count(form.matrix))
        parts = [DenseForm(block.shape[0], block) for block in blocks]
    if coupled:
        raise Unsuitable(
            "weight couples the fields, so their modes would not be orthogonal; pass a weight "
            "without entries between fields, or leave out fields="
        )
    return parts


def per_field(value: Any, option: str, names: Sequence[Hashable]) -> list[Any]:
    """An option's value for each field; None where a dict leaves one out."""
    if isinstance(value, Mapping):
        if unknown := [name for name in value if name not in names]:
            raise ValueError(f"{option} names {unknown[0]!r}, but the fields are {list(names)}")
        return [value.get(name) for name in names]
    if not (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0):
        return [value] * len(names)
    if len(value) != len(names):
        raise ValueError(f"{option} has {len(value)} values, but there are {len(names)} fields")
    return list(value)
