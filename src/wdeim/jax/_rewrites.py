"""Operations that are followed by writing them in terms of plainer ones."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

from .._backend.types import Array

# The name on the results of an unrolled loop, which may have coupled the whole state.
LOOP = "wdeim loop"
LONGEST_LOOP = 1000


def rewritten(equation: Any) -> Callable[..., Sequence[Array]] | None:
    """A function that does the same; None if there is none for this form of the operation."""
    name, params = equation.primitive.name, equation.params
    if name == "scan" and _scan_counts(params)[1] == 0:
        return functools.partial(_mapped, params)
    if name == "scan" and 0 < params["length"] <= LONGEST_LOOP:
        return functools.partial(_unrolled, params)
    # Sparse matrices, without dense or batch axes.
    shapes = [v.aval.shape for v in equation.invars]
    if name == "bcoo_transpose" and len(shapes[0]) == 1:
        return lambda data, indices: [data, indices[:, list(params["permutation"])]]
    if name in ("bcoo_dot_general", "bcsr_dot_general") and len(shapes[0]) == 1:
        summed, batched = params["dimension_numbers"]
        if len(params["lhs_spinfo"].shape) == 2 and len(summed[0]) == 1 and not batched[0]:
            return functools.partial(_sparse_product, params, equation.outvars[0].aval)
    return None


def _scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many operands are constants, and how many are carried."""
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()  # JAX 0.12 has a tree of them
    return len(constants), len(carry)


def _mapped(params: dict[str, Any], *operands: Array) -> Sequence[Array]:
    count = _scan_counts(params)[0]
    body = functools.partial(core.jaxpr_as_fun(params["jaxpr"]), *operands[:count])
    return jax.vmap(lambda row: body(*row), axis_size=params["length"])(operands[count:])


def _unrolled(params: dict[str, Any], *operands: Array) -> Sequence[Array]:
    first, count = _scan_counts(params)
    body = functools.partial(core.jaxpr_as_fun(params["jaxpr"]), *operands[:first])
    carry, rows, emitted = operands[first : first + count], operands[first + count :], {}
    for i in range(params["length"])[:: -1 if params["reverse"] else 1]:
        results = body(*carry, *(row[i] for row in rows))
        carry, emitted[i] = results[:count], results[count:]
    stacks = map(jnp.stack, zip(*(emitted[i] for i in sorted(emitted)), strict=True))
    return [checkpoint_name(x, LOOP) for x in (*carry, *stacks)]


def _sparse_product(params: dict[str, Any], result: Any, *operands: Any) -> Sequence[Array]:
    data, *layout, dense = operands
    (inner,), (axis,) = params["dimension_numbers"][0]
    if len(layout) == 1:
        places = layout[0].T
    else:
        places = jnp.searchsorted(layout[1], jnp.arange(data.size), side="right") - 1, layout[0]
    # Padding has indices out of range.
    terms = jnp.moveaxis(dense, axis, 0).at[places[inner]].get(mode="fill", fill_value=0)
    terms = (terms * data.reshape(-1, *[1] * (dense.ndim - 1))).astype(result.dtype)
    return [jnp.zeros(result.shape, result.dtype).at[places[1 - inner]].add(terms, mode="drop")]
