"""The right-hand side for one NumPy state, which an outside integrator asks for very often.

It is `Dynamics.rhs` without the batch axis, whose handling costs four times the arithmetic here.
"""

from __future__ import annotations

from .._backend.callbacks import as_result
from .._backend.types import Array
from .._models.sampled import SampledStencil
from .dynamics import ReducedSystem


class _Unusual(ValueError):
    pass


def single_rhs(model: ReducedSystem, t: float, a: Array, mu: Array | None) -> Array | None:
    """(k,). It is None if a function does anything unusual, for `Dynamics` to handle or explain."""

    def checked(value: object, *shapes: tuple[int, ...]) -> Array:
        value = as_result(value, a)
        if value.shape not in shapes:
            raise _Unusual
        return value

    # Functions may edit their arguments.
    parameters = (lambda: None) if mu is None else mu.copy
    total, term = model.linear.dot(a), model._sampled
    try:
        for q, theta in enumerate(model._thetas):
            part = model.affine[q].dot(a)
            if model._affine_offsets is not None:
                part = part + model._affine_offsets[q]
            total = total + checked(theta.function(parameters()), ()) * part
        if term is not None:
            x = model._gather.dot(a)
            x = x if model._origin is None else x + model._origin
            values = (
                term(x, mu) if isinstance(term, SampledStencil) else term.function(x, parameters())
            )
            total = total + model.lift.dot(checked(values, model.lift.shape[1:]))
        for forcing in model._forcings:
            values = forcing.function(t, parameters(), *[c.copy() for c in forcing.coefficients])
            total = total + forcing.lift.dot(checked(values, (), forcing.lift.shape[1:]).ravel())
        if model._closure is not None:
            values = model._closure(t, a.copy(), parameters(), model.closure_weights)
            total = total + checked(values, a.shape)
    except (ValueError, TypeError):
        return None
    return total if model.offset is None else total + model.offset
