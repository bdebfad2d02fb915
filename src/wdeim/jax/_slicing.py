"""Follow the wanted entries of a program backward, and build a program for just those."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backend.types import Array
from ._custom import CUSTOM_CALLS, CustomCall
from ._entries import EntryStep, Reads, Unsupported
from ._program import FEW, Operation, Program, Value, constant_entries
from ._refusal import refusal
from ._rewrites import LONGEST_LOOP
from ._rules import RULES, fan_in

# Custom derivatives are followed to this order.
_MAX_ORDER = 2
# One entry may combine this many state entries; beyond that, the coupling counts as global.
_MAX_COUPLING = 128
# How a global coupling reads in JAX's terms.
_IF_GLOBAL = {
    "gather": "with indices that depend on the arguments may read any entry",
    "sort": "is not supported along so long an axis",
}
_CAUSES = {
    "fft": "a Fourier transform couples all entries of its input",
    "while": "a loop has no fixed length; use fori_loop with constant bounds",
    "scan": f"a loop carries values through more than {LONGEST_LOOP} steps",
}


class Limits(NamedTuple):
    state_size: int
    order: int = 0  # how many custom derivatives deep this program is
    checks_coupling: bool = True


class _SlicingTask(NamedTuple):
    """Compute the wanted entries of some values from `step.reads`, as a list of vectors."""

    values: list[Value]
    step: EntryStep


class Slice:
    """The part of a program that some entries of its outputs need.

    `needs[i]` are the increasing entries of input i. Calling it takes them as vectors.
    """

    def __init__(self, program: Program, targets: Reads, limits: Limits) -> None:
        needed, tasks = _trace_back(program, targets, limits)
        self.needs = [needed.get(x, np.zeros(0, dtype=np.int64)) for x in program.inputs]
        # Where each value's needed entries are: in which slot, and at which positions of it.
        homes = {x: (i, np.arange(self.needs[i].size)) for i, x in enumerate(program.inputs)}
        self._instructions: list[tuple[Callable[..., Sequence[Array]], list[Any]]] = []
        slots = len(program.inputs)

        def fetcher(value: Value, entries: Array) -> Any:
            if not value.varies or not entries.size:
                data = (
                    constant_entries(value, entries)
                    if entries.size
                    else np.zeros(entries.shape, value.dtype)
                )
                return lambda _: data
            slot, positions = homes[value]
            return _fetcher(slot, positions[np.searchsorted(needed[value], entries)])

        for values, (reads, compute, order) in reversed(tasks):
            if compute is None and len(reads) == 1 and reads[0][0].varies:
                # Entries that are only moved stay where they are.
                (source, entries), (value,) = reads[0], values
                slot, positions = homes[source]
                homes[value] = slot, positions[np.searchsorted(needed[source], entries)]
                continue
            self._instructions.append((compute or _joined, [fetcher(*read) for read in reads]))
            for value in values:
                homes[value] = slots, np.arange(needed[value].size) if order is None else order
                slots += 1
        self._results = [fetcher(*target) for target in targets]

    def __call__(self, *inputs: Array) -> list[Array]:
        slots = [jnp.asarray(x) for x in inputs]
        for compute, fetchers in self._instructions:
            slots += compute(*(fetch(slots) for fetch in fetchers))
        return [jnp.asarray(fetch(slots)) for fetch in self._results]


def _joined(*pieces: Array) -> list[Array]:
    return [jnp.concatenate(pieces)]


def _fetcher(slot: int, positions: Array) -> Callable[[list[Array]], Array]:
    """Read positions of a slot, as a broadcast or a slice where that will do."""
    flat, shape = positions.reshape(-1), positions.shape
    first = int(flat[0])
    if (flat == first).all():
        return lambda slots: jnp.broadcast_to(slots[slot][first], shape)
    if np.array_equal(flat, np.arange(first, first + flat.size)):
        return lambda slots: slots[slot][first : first + flat.size].reshape(shape)
    return lambda slots: jnp.asarray(slots[slot]).at[positions].get(mode="promise_in_bounds")


def _trace_back(
    program: Program, targets: Reads, limits: Limits
) -> tuple[dict[Value, Array], list[_SlicingTask]]:
    needed: dict[Value, Array] = {}

    def request(reads: Reads) -> None:
        for value, entries in reads:
            if value.varies and entries.size:
                earlier: Array = needed.get(value, entries)
                needed[value] = np.union1d(earlier, entries).astype(np.int64)

    request(targets)
    tasks = []
    for operation in reversed(program.operations):
        wanted = [(x, needed[x]) for x in operation.outputs if x in needed]
        if wanted:
            for task in _tasks(program, operation, wanted, limits):
                request(task.step.reads)
                tasks.append(task)
    return needed, tasks


def _tasks(
    program: Program, operation: Operation, wanted: Reads, limits: Limits
) -> list[_SlicingTask]:
    outputs = [value for value, _ in wanted]
    if operation.name in CUSTOM_CALLS:
        return [_SlicingTask(outputs, _custom_step(operation, wanted, limits))]
    if operation.name == "cond":
        call, entries = CustomCall(operation, outputs), [entries for _, entries in wanted]
        branches = (
            Slice(x, list(zip(x.outputs, entries, strict=True)), limits)
            for x in call.branch_programs()
        )
        return [_SlicingTask(outputs, call.switched(list(branches)))]
    on_state = any(x.on_state for x in operation.inputs)
    try:
        if operation.name not in RULES:
            raise Unsupported("")
        if on_state and limits.checks_coupling and fan_in(operation) > 1:
            _require_local(program, operation, wanted[0], limits)
        steps = [RULES[operation.name](operation, *item) for item in wanted]
    except Unsupported as reason:
        # Small work can be done whole. On the parameters alone, that is up to half the state.
        largest = max(x.size for x in (*operation.inputs, *operation.outputs) if x.varies)
        size = limits.state_size
        if largest < (min(size, FEW) if on_state else max(size // 2, FEW)):
            return [_SlicingTask(outputs, _whole_step(operation, wanted))]
        name = f"'{operation.name}' {reason}".strip()
        kind = "couples all entries of its input" if operation.name == "fft" else "is not supported"
        cause = f"an operation {str(reason) or 'of this kind'} cannot be cut down to a few rows"
        raise refusal(
            operation.place, _CAUSES.get(operation.name, cause), f"{name} {kind}"
        ) from None
    return [
        _SlicingTask([value], _listed(step)) for value, step in zip(outputs, steps, strict=True)
    ]


def _listed(step: EntryStep) -> EntryStep:
    compute = step.compute
    return step if compute is None else step._replace(compute=lambda *values: [compute(*values)])


def _require_local(program: Program, operation: Operation, wanted: Any, limits: Limits) -> None:
    """Refuse an operation that combines much of the state into one entry."""
    size, (output, entries) = limits.state_size, wanted
    if fan_in(operation) <= FEW < output.size:
        return
    unchecked = limits._replace(checks_coupling=False)
    # What a loop carries along is largest at one of the ends.
    for entry in np.unique(entries[[0, -1]])[:, None]:
        needed = _trace_back(program, [(output, entry)], unchecked)[0]
        count = max(
            (needed[x].size for x in program.inputs if x.on_state and x in needed), default=0
        )
        if count > _MAX_COUPLING or (count > FEW and 4 * count > size) or 2 < count == size:
            name = "scan" if operation.name == "name" else operation.name
            raise refusal(
                operation.place,
                f"one value depends on {count} of the {size} state entries, a global coupling",
                f"'{name}' {_IF_GLOBAL.get(name, 'is a global coupling')}",
            )


def _whole_step(operation: Operation, wanted: Reads) -> EntryStep:
    function = operation.function
    picks = [(operation.outputs.index(value), entries) for value, entries in wanted]

    def compute(*values: Array) -> list[Array]:
        results = function(*values)
        return [results[i].reshape(-1)[entries] for i, entries in picks]

    return EntryStep([(x, np.arange(x.size).reshape(x.shape)) for x in operation.inputs], compute)


def _custom_step(operation: Operation, wanted: Reads, limits: Limits) -> EntryStep:
    """Restrict a function with a custom derivative, and that derivative, and pair them again."""
    call = CustomCall(operation, [value for value, _ in wanted])
    entries = [entries for _, entries in wanted]

    def restricted(program: Program, entries: list[Array], order: int) -> Slice:
        targets = list(zip(program.outputs, entries, strict=True))
        return Slice(program, targets, limits._replace(order=order))

    value = restricted(call.value_program(), entries, limits.order)
    floats = [entries[i] for i in call.float_outputs]
    derivative = None
    if limits.order < _MAX_ORDER:
        program = call.tangent_program()
        if program is None:
            program, needs = call.cotangent_program(), [value.needs[i] for i in call.float_inputs]
            return call.with_cotangents(value, restricted(program, needs, _MAX_ORDER), floats)
        derivative = restricted(program, floats, limits.order + 1)
    return call.with_tangents(value, derivative)
