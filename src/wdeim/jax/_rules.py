"""For each kind of operation: which input entries some output entries need, and how to get them.

A rule gives a `EntryStep`, whose `compute` receives each of
its `reads` as an array of the shape of those indices, and returns the wanted entries as a vector.
`compute` must not close over a `Value`, which would keep the full-size program alive.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.types import Array, DType
from ._blocks import BLOCKWISE, block_axes, blockwise, look_up, unknown_axes
from ._entries import (
    EntryStep,
    Reads,
    Unsupported,
    broadcast_entries,
    coordinates_of,
    fibres,
    flat_index,
)
from ._program import Operation, Value, constant_entries, constant_value
from ._rewrites import LOOP

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp clz complex conj convert_element_type cos cosh digamma div eq erf erf_inv erfc exp
    exp2 expm1 floor ge gt igamma igammac imag integer_pow is_finite le lgamma log log1p log2
    logistic lt max min mul ne neg nextafter not one_minus_square or polygamma population_count
    pow real reduce_precision regularized_incomplete_beta rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan
    tanh xor zeta eq_to le_to lt_to acospi asinpi atan2pi atanpi bitcast_convert_type cospi exp2m1
    fma fmuladd log2p1 polynomial sinpi tanpi
"""
_IDENTITIES = ["copy", "copy_p", "name", "reshape", "squeeze", "sharding_constraint"]
# Operations that only move entries, and the inputs that hold data; the others hold indices.
_MOVES = {
    **dict.fromkeys(["concatenate", "pad", "stack"], slice(None)),
    **dict.fromkeys(["rev", "slice", "split", "tile", "transpose", "unstack"], slice(1)),
    **dict.fromkeys(["dynamic_slice", "gather"], slice(1)),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
_REDUCTIONS: dict[str, Any] = {
    "reduce_sum": jnp.sum,
    "reduce_prod": jnp.prod,
    "reduce_max": jnp.max,
    "reduce_min": jnp.min,
    "reduce_and": jnp.all,
    "reduce_or": jnp.any,
    "argmax": jnp.argmax,
    "argmin": jnp.argmin,
}
_SCATTERS = {
    "scatter-add": "add",
    "scatter-sub": "subtract",
    "scatter-mul": "multiply",
    "scatter-min": "min",
    "scatter-max": "max",
}


def elementwise(operation: Operation, output: Value, wanted: Array) -> EntryStep:
    inputs = operation.inputs
    if operation.name == "bitcast_convert_type" and inputs[0].shape != output.shape:
        raise Unsupported("between types of different widths")
    if operation.name == "select_n" and not inputs[0].varies:
        # A constant mask needs only the branch that it takes.
        which = constant_entries(inputs[0], broadcast_entries(inputs[0].shape, output, wanted))
        return _picked([(case, wanted, which == i) for i, case in enumerate(inputs[1:])])
    reads = [(x, broadcast_entries(x.shape, output, wanted)) for x in inputs]
    primitive, params = operation.equation.primitive, operation.params
    return EntryStep(reads, lambda *values: primitive.bind(*values, **params))


def identity(operation: Operation, output: Value, wanted: Array) -> EntryStep:
    if operation.params.get("dimensions") is not None and operation.name == "reshape":
        return move(operation, output, wanted)
    return EntryStep([(operation.inputs[0], wanted)], None)


def broadcast(operation: Operation, output: Value, wanted: Array) -> EntryStep:
    shape = np.ones(len(output.shape), dtype=int)
    shape[list(operation.params["broadcast_dimensions"])] = operation.inputs[0].shape
    return EntryStep([(operation.inputs[0], broadcast_entries(tuple(shape), output, wanted))], None)


def move(operation: Operation, output: Value, wanted: Array) -> EntryStep:
    """Run the operation itself on entry numbers, and see where they end up."""
    if operation.name == "gather" and operation.inputs[1].varies:
        return look_up(operation, output, wanted)
    data = range(len(operation.inputs))[_MOVES.get(operation.name, slice(1))]
    sources = [operation.inputs[i] for i in data]
    starts = np.cumsum([0] + [x.size for x in sources])
    if not operation.tables:
        operands = [None if i in data else _indices(x) for i, x in enumerate(operation.inputs)]
        for i, source, start in zip(data, sources, starts, strict=False):
            operands[i] = jnp.asarray(_numbered(source) + np.int32(start))
        params = operation.params | ({"fill_value": -1} if operation.name == "gather" else {})
        results = operation.equation.primitive.bind(*operands, **params)
        results = results if operation.equation.primitive.multiple_results else [results]
        operation.tables |= zip(operation.outputs, results, strict=True)
    origin = np.asarray(operation.tables[output]).reshape(-1)[wanted]
    choices = [
        (source, origin - start, (origin >= start) & (origin < start + source.size))
        for source, start in zip(sources, starts, strict=False)
    ]
    if (origin < 0).any():
        fill = np.asarray(operation.params["fill_value"], output.dtype)
        choices.append((Value((), output.dtype, False, False, known=fill), 0 * origin, origin < 0))
    return _picked(choices)


def scatter(operation: Operation, output: Value, wanted: Array) -> EntryStep:
    """`.at[].add` and its kin: find the target of each update with the matching gather."""
    operand, indices, updates = operation.inputs
    if not operation.tables:
        numbers = operation.params["dimension_numbers"]
        batching = numbers.operand_batching_dims
        windows = (updates.shape[axis] for axis in numbers.update_window_dims)
        single = (*numbers.inserted_window_dims, *batching)
        clips = operation.params["mode"] == lax.GatherScatterMode.CLIP
        operation.tables["targets"] = lax.gather(
            _numbered(operand),
            _indices(indices),
            lax.GatherDimensionNumbers(
                numbers.update_window_dims,
                numbers.inserted_window_dims,
                numbers.scatter_dims_to_operand_dims,
                batching,
                numbers.scatter_indices_batching_dims,
            ),
            [1 if axis in single else next(windows) for axis in range(len(operand.shape))],
            mode="clip" if clips else "fill",
            fill_value=-1,
        )
    targets = np.asarray(operation.tables["targets"]).reshape(-1)
    hits = np.flatnonzero(np.isin(targets, wanted))
    slots, method = (
        np.searchsorted(wanted, targets[hits]),
        _SCATTERS[operation.name.replace("_", "-")],
    )
    counts = np.bincount(slots, minlength=wanted.size)
    if not hits.size:
        return EntryStep([(operand, wanted)], None)
    if method != "add":
        return EntryStep(
            [(operand, wanted), (updates, hits)],
            lambda old, new: getattr(jnp.asarray(old).at[slots], method)(new),
        )
    # A padded table and a sum fuse with their neighbours, which a scatter does not.
    used = (np.arange(counts.max()) < counts[:, None]).T
    table = np.full(used.shape, hits[0])
    table.T[used.T] = hits[np.argsort(slots, kind="stable")]
    return EntryStep(
        [(operand, wanted), (updates, table)],
        lambda old, new: old + _total(jnp.where(used, new, jnp.zeros((), new.dtype))),
    )


def reduction(operation: Operation, output: Value, wanted: Array) -> EntryStep:
    (operand,), axes = operation.inputs, operation.params["axes"]
    kept = [axis for axis in range(len(operand.shape)) if axis not in axes]
    table = fibres(operand.shape, kept, coordinates_of(output, wanted), axes, wanted.size)
    reduce, dtype = _REDUCTIONS[operation.name], output.dtype
    return EntryStep([(operand, table)], lambda values: reduce(values, axis=0).astype(dtype))


def cumulative(operation: Operation, output: Value, wanted: Array) -> EntryStep:
    axis, coordinates = operation.params["axis"], list(coordinates_of(output, wanted))
    position = coordinates.pop(axis)
    kept = [other for other in range(len(output.shape)) if other != axis]
    table = fibres(output.shape, kept, coordinates, [axis], wanted.size)
    primitive, params = operation.equation.primitive, operation.params | {"axis": 0}
    members = np.arange(wanted.size)
    return EntryStep(
        [(operation.inputs[0], table)], lambda x: primitive.bind(x, **params)[position, members]
    )


def contraction(operation: Operation, output: Value, wanted: Array) -> EntryStep:
    summed, batched = operation.params["dimension_numbers"]
    coordinates = list(coordinates_of(output, wanted))
    shared, own = coordinates[: len(batched[0])], coordinates[len(batched[0]) :]
    reads = []
    for operand, axes, batch in zip(operation.inputs, summed, batched, strict=True):
        free = [axis for axis in range(len(operand.shape)) if axis not in (*axes, *batch)]
        mine, own = own[: len(free)], own[len(free) :]
        reads.append(
            (operand, fibres(operand.shape, [*batch, *free], shared + mine, axes, wanted.size))
        )
    dtype = output.dtype
    for operand, table in reads:
        if not operand.varies and not (used := constant_entries(operand, table) != 0).all():
            return _sparse_contraction(reads, used, dtype)
    return EntryStep(reads, lambda left, right: _total(left * right).astype(dtype))


def _sparse_contraction(reads: Reads, used: Any, dtype: DType) -> EntryStep:
    """Read only what the entries of a constant that are not zero multiply, as in a band."""
    order = np.argsort(~used, axis=0, kind="stable")[: used.sum(axis=0).max()]
    columns = np.arange(used.shape[1])
    used, tables = used[order, columns], [table[order, columns] for _, table in reads]
    if used.size:
        tables = [np.where(used, table, table[used][0]) for table in tables]

    def compute(*factors: Array) -> Array:
        left, right = (jnp.where(used, x, jnp.zeros((), x.dtype)) for x in factors)
        return _total(left * right).astype(dtype)

    return EntryStep([(x, table) for (x, _), table in zip(reads, tables, strict=True)], compute)


def convolution(operation: Operation, output: Value, wanted: Array) -> EntryStep:
    params, (image, kernel) = operation.params, operation.inputs
    if params["batch_group_count"] != 1:
        raise Unsupported("with batch groups")
    image_axes, kernel_axes, output_axes = params["dimension_numbers"]
    coordinates = coordinates_of(output, wanted)
    batch, feature, *position = (coordinates[axis] for axis in output_axes)
    window = [kernel.shape[axis] for axis in kernel_axes[1:]]
    channel, *offsets = np.indices(window).reshape(len(window), -1, 1)
    group = feature // (output.shape[output_axes[1]] // params["feature_group_count"])
    source, inside = (
        [batch, group * window[0] + channel],
        np.ones((len(channel), wanted.size), bool),
    )
    for i, axis in enumerate(image_axes[2:]):
        dilated = position[i] * params["window_strides"][i] - params["padding"][i][0]
        index, gap = np.divmod(
            dilated + offsets[i] * params["rhs_dilation"][i], params["lhs_dilation"][i]
        )
        inside &= (gap == 0) & (index >= 0) & (index < image.shape[axis])
        source.append(np.clip(index, 0, image.shape[axis] - 1))
    pixels = flat_index(image.shape, image_axes, source) + 0 * inside
    taps = flat_index(kernel.shape, kernel_axes, [feature, channel, *offsets]) + 0 * inside
    dtype = output.dtype
    if inside.any():
        pixels = np.where(inside, pixels, pixels[inside][0])
    return EntryStep(
        [(image, pixels), (kernel, taps)],
        lambda x, w: _total(jnp.where(inside, x, jnp.zeros((), x.dtype)) * w).astype(dtype),
    )


def fan_in(operation: Operation) -> int:
    """How many entries an operation combines into one, known before any table is built."""
    shape = operation.inputs[0].shape
    rule = RULES.get(operation.name)
    if rule is reduction:
        return math.prod(shape[axis] for axis in operation.params["axes"])
    if rule is contraction:
        return math.prod(shape[axis] for axis in operation.params["dimension_numbers"][0][0])
    if rule is convolution:
        kernel = operation.inputs[1]
        return kernel.size // kernel.shape[operation.params["dimension_numbers"][1][0]]
    if rule is blockwise:
        return math.prod(shape[axis] for axis in block_axes(operation, operation.inputs[0], True))
    if operation.name == "gather" and operation.inputs[0].on_state and operation.inputs[1].varies:
        return math.prod(shape[a] for a in unknown_axes(operation))
    if operation.name == "name" and operation.params["name"] == LOOP:
        return sys.maxsize
    if rule is scatter:
        return operation.inputs[2].size
    return shape[operation.params["axis"]] if rule is cumulative else 1


def _total(terms: Array) -> Array:
    """The sum along axis 0. XLA fuses a few additions better than a reduction."""
    return sum(terms[1:], start=terms[0]) if 0 < len(terms) <= 12 else jnp.sum(terms, axis=0)


def _picked(choices: list[tuple[Value, Array, Array]]) -> EntryStep:
    """Each wanted entry is a copy: for each source, its entries and which of them count."""
    order = np.argsort(np.concatenate([np.flatnonzero(mask) for _, _, mask in choices]))
    return EntryStep(
        [(source, entries[mask]) for source, entries, mask in choices if mask.any()], None, order
    )


def _indices(value: Value) -> Array:
    if value.varies:
        raise Unsupported("with indices that depend on the arguments")
    return jnp.asarray(constant_value(value), dtype=value.dtype)


def _numbered(value: Value) -> Array:
    return np.arange(value.size, dtype=np.int32).reshape(value.shape)


RULES: dict[str, Callable[[Operation, Value, Array], EntryStep]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), elementwise),
    **dict.fromkeys(_IDENTITIES, identity),
    **dict.fromkeys(_MOVES, move),
    **dict.fromkeys(_REDUCTIONS, reduction),
    **dict.fromkeys([*_SCATTERS, *(name.replace("-", "_") for name in _SCATTERS)], scatter),
    **dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin"], cumulative),
    **dict.fromkeys(BLOCKWISE, blockwise),
    "broadcast_in_dim": broadcast,
    "conv_general_dilated": convolution,
    "dot_general": contraction,
}
