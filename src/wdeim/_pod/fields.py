"""One POD for each of several stacked fields, as one block-diagonal basis."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np

from .._backend.arrays import is_traced, lift, namespace
from .._backend.places.blocks import cut
from .._backend.rows import rows_of, take_rows, times
from .._backend.types import Array, HostArray
from .._checks import Unsuitable
from .._weights.fields import Fields, field_rows, forms_of_fields, per_field, stacked_form
from .._weights.snapshot_input import absent_rows
from .._weights.weight import WeightLike, weight_for, wrap
from .basis import Basis, new_basis
from .fitting import fit
from .routing import Method
from .truncation import Truncation


def pod_of_fields(
    data: Array,
    weight: WeightLike | None,
    fields: Fields,
    criteria: Mapping[str, object],
    center: bool | Array,
    method: Method,
) -> Basis:
    given = field_rows(fields, data.shape[0])
    form, rows = stacked_form(weight, given, data.shape[0]), rows_of(data)
    weight = None if weight is None else weight_for(wrap(form), data, "snapshots")
    members = {name: np.sort(each) for name, each in given.items()}
    absent = None if is_traced(lift(data)) else absent_rows(rows, form)
    columns = [per_field(value, option, list(members)) for option, value in criteria.items()]
    bases: dict[Hashable, Basis] = {}
    for (name, own), part, *values in zip(
        members.items(), forms_of_fields(form, members.values()), *columns, strict=True
    ):
        try:
            bases[name] = fit(
                rows.part(own),
                None if absent is None else take_rows(absent, own),
                wrap(part),
                Truncation.checked(*values),
                center if isinstance(center, bool) else take_rows(center, own),
                method,
                f"the snapshots of field {name!r}",
            )
        except ValueError as error:
            kind = Unsuitable if isinstance(error, Unsuitable) else ValueError
            raise kind(f"in field {name!r}: {error}") from error
    basis = _stacked(list(bases.values()), np.argsort(np.concatenate(list(members.values()))))
    ranks = tuple((name, each.rank) for name, each in bases.items())
    return basis._replace(weight=weight, absent=absent, _field_ranks=ranks)


def _stacked(bases: list[Basis], order: HostArray) -> Basis:
    """Row i of the result is row order[i] of the bases, one above the other."""
    xp = namespace(bases[0].modes)
    edges = np.cumsum([0] + [basis.rank for basis in bases])
    places = (
        np.eye(basis.rank, edges[-1], start) for basis, start in zip(bases, edges, strict=False)
    )
    modes = xp.concat(
        [times(basis.modes, where) for basis, where in zip(bases, places, strict=True)]
    )
    mean = None if bases[0].mean is None else xp.concat([basis.mean for basis in bases])
    if (np.diff(order) < 0).any():
        modes, mean = cut(modes, order), cut(mean, order)
    values = xp.concat([basis.singular_values for basis in bases])
    shares = xp.stack([basis.discarded_energy for basis in bases])
    kept = xp.stack([xp.sum((basis.singular_values / xp.max(values)) ** 2) for basis in bases])
    totals = kept / (1 - shares)
    return new_basis(
        modes=rows_of(modes).whole(),
        mean=mean,
        singular_values=values,
        right_vectors=xp.concat([basis.right_vectors for basis in bases], axis=1),
        discarded_energy=xp.sum(shares * totals) / xp.sum(totals),
        method="fields",
    )
