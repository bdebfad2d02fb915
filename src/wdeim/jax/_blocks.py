"""Rules for operations that need a whole small block of their input: look-ups, sorts, factors."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.types import Array
from ._entries import EntryStep, coordinates_of, fibres, flat_index
from ._program import Operation, Value, constant_entries

# The axes of a block of the first input: so many last ones, or the one that a parameter names.
BLOCKWISE: dict[str, int | str] = {
    **dict.fromkeys(["cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"], 2),
    "lu_pivots_to_permutation": 1,
    "sort": "dimension",
    "top_k": "axis",
}


def block_axes(operation: Operation, value: Value, is_first: bool = False) -> list[int]:
    """Those of one of its inputs or outputs."""
    kind, dimensions = BLOCKWISE[operation.name], len(operation.inputs[0].shape)
    if isinstance(kind, str):
        return [operation.params.get(kind, dimensions - 1)]
    if operation.name == "triangular_solve" and not is_first:
        # Each right side is a block of its own.
        return [dimensions - 1 - operation.params["left_side"]]
    return list(range(dimensions - kind, len(value.shape)))


def blockwise(operation: Operation, output: Value, wanted: Array) -> EntryStep:
    """Run the operation itself on the blocks that hold a wanted entry."""
    inner, position = block_axes(operation, output), coordinates_of(output, wanted)
    outer = [axis for axis in range(len(output.shape)) if axis not in inner]
    block, within = (
        flat_index([output.shape[a] for a in axes], range(len(axes)), [position[a] for a in axes])
        + 0 * wanted
        for axes in (outer, inner)
    )
    _, first, which = np.unique(block, return_index=True, return_inverse=True)
    reads, fixed = [], [position[axis][first] for axis in outer]
    for i, x in enumerate(operation.inputs):
        axes = block_axes(operation, x, i == 0)
        count, shape = len(x.shape) - len(axes), [x.shape[axis] for axis in axes]
        if operation.name == "triangular_solve" and i:
            shape.insert(operation.params["left_side"], 1)
        table = fibres(x.shape, outer[:count], fixed[:count], axes, first.size)
        reads.append((x, table.T.reshape(first.size, *shape)))
    primitive, number = operation.equation.primitive, operation.outputs.index(output)
    params = {k: 1 if k == BLOCKWISE[operation.name] else x for k, x in operation.params.items()}

    def compute(*blocks: Array) -> Array:
        results = primitive.bind(*blocks, **params)
        result = results[number] if primitive.multiple_results else results
        return result.reshape(first.size, -1)[which, within]

    return EntryStep(reads, compute)


def unknown_axes(gather: Operation) -> list[int]:
    """Those along which the index varies. In `x[arange(n), choice]`, the first does not."""
    axes = gather.params["dimension_numbers"].start_index_map
    return [a for a, part in zip(axes, _components(gather.inputs[1]), strict=True) if part.varies]


def _components(indices: Value) -> list[Value]:
    source, count = indices.producer, indices.shape[-1]
    is_stack = (
        source
        and source.name == "concatenate"
        and source.inputs[0].shape == (*indices.shape[:-1], 1)
    )
    return source.inputs if source and is_stack else [indices] * count


def look_up(operation: Operation, output: Value, wanted: Array) -> EntryStep:
    """A gather at indices that are not known. It reads all that they could point at."""
    (table, indices), params = operation.inputs, operation.params
    numbers, position = params["dimension_numbers"], coordinates_of(output, wanted)
    batch = [x for axis, x in enumerate(position) if axis not in numbers.offset_dims]
    single = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = iter(position[axis] for axis in numbers.offset_dims)
    base = [0 * wanted if axis in single else next(windows) for axis in range(len(table.shape))]
    for axis, own in zip(
        numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
    ):
        base[axis] = batch[own]
    axes, indexed = list(numbers.start_index_map), unknown_axes(operation)
    last = np.array([[table.shape[a] - params["slice_sizes"][a]] for a in axes])
    for axis, part, most in zip(axes, _components(indices), last, strict=True):
        if axis not in indexed:
            own = flat_index(part.shape, range(len(batch)), batch) + 0 * wanted
            base[axis] = base[axis] + np.clip(constant_entries(part, own), 0, most)
    fixed = [axis for axis in range(len(table.shape)) if axis not in indexed]
    starts = flat_index(table.shape, fixed, [base[axis] for axis in fixed]) + 0 * wanted
    starts, which = np.unique(starts, return_inverse=True)
    sizes, offsets = [table.shape[a] for a in indexed], np.array([base[a] for a in indexed])
    unknown = np.flatnonzero(np.isin(axes, indexed))
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def compute(values: Array, given: Array) -> Array:
        inside = jnp.clip(given, 0, last.astype(given.dtype))
        entry = flat_index(sizes, range(len(sizes)), inside[unknown].astype(int) + offsets)
        found = jnp.asarray(values)[entry, which]
        if not fills:
            return found
        fill = jnp.asarray(params["fill_value"], found.dtype)
        return jnp.where((inside == given).all(axis=0), found, fill)

    return EntryStep(
        [
            (table, fibres(table.shape, [], [], indexed, 1) + starts),
            (indices, fibres(indices.shape, range(len(batch)), batch, [len(batch)], wanted.size)),
        ],
        compute,
    )
