"""The right-hand side for one NumPy state, which an outside integrator asks for very often.

It is `Dynamics.rhs` without the batch axis, whose handling costs four times the arithmetic here.
"""

from __future__ import annotations

from .._backend.callbacks import as_result
from .._backend.types import Array
from .system import ReducedSystem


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
    total = model.linear.dot(a)
    try:
        for q, theta in enumerate(model._thetas):
            part = model.affine[q].dot(a)
            if model._affine_offsets is not None:
                part = part + model._affine_offsets[q]
            total = total + checked(theta.at(t, parameters()), ()) * part
        for term in model._terms:
            x, lift = term.gather.dot(a), term.lift_in(model.lift)
            x = x if term.origin is None else x + term.origin
            total = total + lift.dot(checked(term.sampled(x, mu, t=t), lift.shape[1:]))
        for forcing in model._forcings:
            values = forcing.function.at(t, parameters(), *[c.copy() for c in forcing.coefficients])
            total = total + forcing.lift.dot(checked(values, (), forcing.lift.shape[1:]).ravel())
        if model._closure is not None:
            values = model._closure(t, a.copy(), parameters(), model.closure_weights)
            total = total + checked(values, a.shape)
    except (ValueError, TypeError):
        return None
    return total if model.offset is None else total + model.offset
