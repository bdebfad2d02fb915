"""For each kind of operation: which input entries some output entries need, and how to get them.

Entries are flat indices into an array. A rule gives a `Step`, whose `compute` receives each of
its `reads` as an array of the shape of those indices, and returns the wanted entries as a vector.
`compute` must not close over a `Value`, which would keep the full-size program alive.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.types import Array
from ._program import Operation, Value, constant_entries, constant_value

Reads = list[tuple[Value, Array]]


class Step(NamedTuple):
    reads: Reads
    compute: Callable[..., Any] | None  # None: the reads, put end to end, taken in `order`
    order: Array | None = None


class Unsupported(Exception):
    """An operation that has a rule, but not in this form."""


_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp clz complex conj convert_element_type cos cosh digamma div eq erf erf_inv erfc exp
    exp2 expm1 floor ge gt igamma igammac imag integer_pow is_finite le lgamma log log1p log2
    logistic lt max min mul ne neg nextafter not one_minus_square or polygamma population_count
    pow real reduce_precision regularized_incomplete_beta rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan
    tanh xor zeta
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


def elementwise(operation: Operation, output: Value, wanted: Array) -> Step:
    inputs = operation.inputs
    if operation.name == "select_n" and not inputs[0].varies:
        # A constant mask needs only the branch that it takes.
        which = constant_entries(inputs[0], _broadcast(inputs[0].shape, output, wanted))
        return _picked([(case, wanted, which == i) for i, case in enumerate(inputs[1:])])
    reads = [(x, _broadcast(x.shape, output, wanted)) for x in inputs]
    primitive, params = operation.equation.primitive, operation.params
    return Step(reads, lambda *values: primitive.bind(*values, **params))


def identity(operation: Operation, output: Value, wanted: Array) -> Step:
    if operation.params.get("dimensions") is not None and operation.name == "reshape":
        return move(operation, output, wanted)
    return Step([(operation.inputs[0], wanted)], None)


def broadcast(operation: Operation, output: Value, wanted: Array) -> Step:
    shape = np.ones(len(output.shape), dtype=int)
    shape[list(operation.params["broadcast_dimensions"])] = operation.inputs[0].shape
    return Step([(operation.inputs[0], _broadcast(tuple(shape), output, wanted))], None)


def move(operation: Operation, output: Value, wanted: Array) -> Step:
    """Run the operation itself on entry numbers, and see where they end up."""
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


def scatter(operation: Operation, output: Value, wanted: Array) -> Step:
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
        return Step([(operand, wanted)], None)
    if method != "add":
        return Step(
            [(operand, wanted), (updates, hits)],
            lambda old, new: getattr(jnp.asarray(old).at[slots], method)(new),
        )
    # A padded table and a sum fuse with their neighbours, which a scatter does not.
    used = (np.arange(counts.max()) < counts[:, None]).T
    table = np.full(used.shape, hits[0])
    table.T[used.T] = hits[np.argsort(slots, kind="stable")]
    return Step(
        [(operand, wanted), (updates, table)],
        lambda old, new: old + _total(jnp.where(used, new, jnp.zeros((), new.dtype))),
    )


def reduction(operation: Operation, output: Value, wanted: Array) -> Step:
    (operand,), axes = operation.inputs, operation.params["axes"]
    kept = [axis for axis in range(len(operand.shape)) if axis not in axes]
    table = _fibres(operand.shape, kept, _coordinates(output, wanted), axes, wanted.size)
    reduce, dtype = _REDUCTIONS[operation.name], output.dtype
    return Step([(operand, table)], lambda values: reduce(values, axis=0).astype(dtype))


def cumulative(operation: Operation, output: Value, wanted: Array) -> Step:
    axis, coordinates = operation.params["axis"], list(_coordinates(output, wanted))
    position = coordinates.pop(axis)
    kept = [other for other in range(len(output.shape)) if other != axis]
    table = _fibres(output.shape, kept, coordinates, [axis], wanted.size)
    primitive, params = operation.equation.primitive, operation.params | {"axis": 0}
    members = np.arange(wanted.size)
    return Step(
        [(operation.inputs[0], table)], lambda x: primitive.bind(x, **params)[position, members]
    )


def contraction(operation: Operation, output: Value, wanted: Array) -> Step:
    summed, batched = operation.params["dimension_numbers"]
    coordinates = list(_coordinates(output, wanted))
    shared, own = coordinates[: len(batched[0])], coordinates[len(batched[0]) :]
    reads = []
    for operand, axes, batch in zip(operation.inputs, summed, batched, strict=True):
        free = [axis for axis in range(len(operand.shape)) if axis not in (*axes, *batch)]
        mine, own = own[: len(free)], own[len(free) :]
        reads.append(
            (operand, _fibres(operand.shape, [*batch, *free], shared + mine, axes, wanted.size))
        )
    dtype = output.dtype
    return Step(reads, lambda left, right: _total(left * right).astype(dtype))


def convolution(operation: Operation, output: Value, wanted: Array) -> Step:
    params, (image, kernel) = operation.params, operation.inputs
    if params["batch_group_count"] != 1:
        raise Unsupported("with batch groups")
    image_axes, kernel_axes, output_axes = params["dimension_numbers"]
    coordinates = _coordinates(output, wanted)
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
    pixels = _flat(image.shape, image_axes, source) + 0 * inside
    taps = _flat(kernel.shape, kernel_axes, [feature, channel, *offsets]) + 0 * inside
    dtype = output.dtype
    if inside.any():
        pixels = np.where(inside, pixels, pixels[inside][0])
    return Step(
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
    if rule is scatter:
        return operation.inputs[2].size
    return shape[operation.params["axis"]] if rule is cumulative else 1


def _total(terms: Array) -> Array:
    """The sum along axis 0. XLA fuses a few additions better than a reduction."""
    return sum(terms[1:], start=terms[0]) if 0 < len(terms) <= 12 else jnp.sum(terms, axis=0)


def _picked(choices: list[tuple[Value, Array, Array]]) -> Step:
    """Each wanted entry is a copy: for each source, its entries and which of them count."""
    order = np.argsort(np.concatenate([np.flatnonzero(mask) for _, _, mask in choices]))
    return Step(
        [(source, entries[mask]) for source, entries, mask in choices if mask.any()], None, order
    )


def _indices(value: Value) -> Array:
    if value.varies:
        raise Unsupported("with indices that depend on the arguments")
    return jnp.asarray(constant_value(value), dtype=value.dtype)


def _numbered(value: Value) -> Array:
    return np.arange(value.size, dtype=np.int32).reshape(value.shape)


def _coordinates(value: Value, entries: Array) -> tuple[Array, ...]:
    return np.unravel_index(entries, value.shape) if value.shape else ()


def _flat(shape: tuple[int, ...], axes: Any, coordinates: Any) -> Any:
    steps = (math.prod(shape[axis + 1 :]) for axis in axes)
    return sum((step * index for step, index in zip(steps, coordinates, strict=True)), start=0)


def _broadcast(shape: tuple[int, ...], output: Value, wanted: Array) -> Array:
    """The entries of an array of `shape` that broadcasting puts at the wanted ones."""
    if shape == output.shape:
        return wanted
    coordinates = _coordinates(output, wanted)
    axes = [axis for axis, size in enumerate(shape) if size != 1]
    return _flat(shape, axes, [coordinates[axis] for axis in axes]) + 0 * wanted


def _fibres(shape: tuple[int, ...], fixed: Any, coordinates: Any, axes: Any, count: int) -> Array:
    """A (fibre length, count) table: all entries along `axes`, at given other coordinates."""
    sizes = [shape[axis] for axis in axes]
    along = np.indices(sizes).reshape(len(sizes), math.prod(sizes), 1)
    blank = np.zeros((math.prod(sizes), count), dtype=np.int64)
    return blank + _flat(shape, fixed, coordinates) + _flat(shape, axes, along)


RULES: dict[str, Callable[[Operation, Value, Array], Step]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), elementwise),
    **dict.fromkeys(_IDENTITIES, identity),
    **dict.fromkeys(_MOVES, move),
    **dict.fromkeys(_REDUCTIONS, reduction),
    **dict.fromkeys([*_SCATTERS, *(name.replace("-", "_") for name in _SCATTERS)], scatter),
    **dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin"], cumulative),
    "broadcast_in_dim": broadcast,
    "conv_general_dilated": convolution,
    "dot_general": contraction,
}
