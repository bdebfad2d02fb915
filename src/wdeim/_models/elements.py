"""Nonlinear terms that are sums over elements."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend.arrays import like, namespace
from .._backend.callbacks import as_result
from .._backend.entrance import entrance
from .._backend.records import Record, static
from .._backend.rows import take_rows
from .._backend.types import Array, ArrayLike, HostArray, Scalar
from .._system.functions import RowFunction, user_function
from .._system.kinds import SampledElements
from .mesh import Connectivity
from .terms import sampled_rows


class Elements(Record):
    """A nonlinear term that is assembled from the contributions of elements, faces or edges.

    It takes an ordinary interpolant, one of its unassembled snapshots, or the result of `ecsw`.

    Args:
        function: `function(x, mu, *coefficients)`. Here x is (w, p): the local unknowns of p
            elements. It returns (w, p), what each adds to the rows of these unknowns. With a
            required keyword-only `t`, it depends on time.
        cells: (E, w) integers, the unknowns of each element. With -1, an unknown reads as 0, and
            what is added to it is dropped.
        coefficients: Arrays (E, ...), such as areas or local matrices. The function gets them with
            the elements last, as (..., p).
        derivative: (w, w, p), with ∂fᵢ/∂xⱼ at [i, j]; see `Pointwise`.

    Examples:
        >>> def spring(x, mu, stiffness):
        ...     force = stiffness * (x[1] - x[0]) ** 3
        ...     return [force, -force]
        >>> term = wdeim.Elements(spring, [[0, 1], [1, 2]], coefficients=[[1.0, 10.0]])
        >>> term(np.array([0.0, 2.0, 3.0]), None)
        array([  8.,   2., -10.])
    """

    function: RowFunction = static()
    derivative: RowFunction | None = static()
    coefficients: tuple[Array, ...]
    _mesh: Connectivity = static()

    @entrance
    def __init__(
        self,
        function: RowFunction,
        cells: ArrayLike,
        *,
        coefficients: Sequence[ArrayLike] | Array = (),
        derivative: RowFunction | None = None,
    ) -> None:
        mesh = Connectivity(cells)
        self._fill(function=function, derivative=derivative, _mesh=mesh)
        self._fill(coefficients=mesh.per_element(coefficients))
        on_elements(self, np.arange(1))

    @entrance
    def __call__(self, x: Any, mu: Any, *, t: Scalar | None = None) -> Array:
        return (self._mesh.assembly(x.shape[0]) @ unassembled(self, t, x, mu)[:, None])[:, 0]

    @functools.cached_property
    def _everywhere(self) -> tuple[HostArray, SampledElements]:
        return on_elements(self, np.arange(len(self._mesh.cells)))


def mesh_of(term: Elements) -> Connectivity:
    return term._mesh


def on_elements(term: Elements, elements: HostArray) -> tuple[HostArray, SampledElements]:
    """The state entries that some elements read, and their contributions as a function of these."""
    table, count = term._mesh.cells[elements].T, len(term.coefficients)
    function = user_function(term.function, "nonlinear", count)
    derivative = term.derivative and user_function(term.derivative, "derivative", count)
    present: HostArray | None = None if table.min() >= 0 else 1.0 * (table >= 0)
    coefficients = sampled_rows(term.coefficients, elements)
    sampled = SampledElements(function, derivative, len(table), 0.0, present, coefficients)
    return np.maximum(table, 0).ravel(), sampled


def unassembled(term: Elements, t: Scalar | None, x: Array, mu: Any) -> Array:
    """The contributions of all elements; see `Connectivity`."""
    term._mesh.require_fit(x.shape[0])
    xp, (inputs, sampled) = namespace(x), term._everywhere
    values = xp.reshape(as_result(sampled(take_rows(x, inputs), mu, t=t), x), (sampled.width, -1))
    values = (
        values if sampled.present is None else xp.where(like(sampled.present, x) > 0, values, 0)
    )
    values = xp.reshape(values.T, (-1,))
    spare = term._mesh.unassembled_size(x.shape[0]) - values.shape[0]
    return xp.concat([values, xp.zeros_like(values[:spare])]) if spare else values
