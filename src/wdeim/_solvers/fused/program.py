"""A system as the kernels take it: its sizes and expressions as C, and its numbers as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._backend.types import DType, HostArray
from ..._expressions.tape import TIME, Node, Tape, Value, reads, slopes
from .printing import KernelData, Printer

# Pairs of a factor and the matrix or column that it multiplies.
Sum: TypeAlias = Sequence[tuple[Value, HostArray]]


class RowLoop(NamedTuple):
    """V expressions that are evaluated at each of P rows."""

    values: list[Value]
    coefficients: HostArray  # (C, P)
    inputs: HostArray  # (W, P): which of the gathered numbers each row reads
    lift: HostArray  # (N, V·P)


class Equations(NamedTuple):
    """z′ = linear z + terms(gather z + origin) + sources + forcings, from z = enter [a; 1].

    The states a, and below them the outputs, are readout z + offsets.
    """

    tape: Tape
    parameters: int
    enter: HostArray
    linear: Sum
    sources: Sum
    forcings: list[RowLoop]
    gather: HostArray
    origin: Sum
    terms: list[RowLoop]
    readout: Sum
    offsets: Sum


class KernelProgram(NamedTuple):
    sizes: dict[str, int]
    expressions: str
    numbers: HostArray
    indices: HostArray
    tables: HostArray

    @classmethod
    def of(cls, system: Equations, real: DType) -> KernelProgram:
        (size, width), data = system.enter.shape, KernelData()
        names = "linear", "sources", "origin", "readout", "offsets"
        sums = {name.upper(): _merged(getattr(system, name)) for name in names}
        printer, sizes = Printer(system.tape, data), {}
        for name, terms in sums.items():
            sizes[f"{name}_FACTORS"] = first = printer.assign(list(terms))
            for rows in system.forcings if name == "SOURCES" else ():
                printer.assign_rows(rows.values, rows.coefficients)
            sizes[f"{name}_COUNT"] = printer.slots - first
        matrices = {
            "ENTER": [system.enter],
            "GATHER": [system.gather],
            "LINEAR": [*sums["LINEAR"].values(), *(rows.lift for rows in system.terms)],
            "SOURCES": [*sums["SOURCES"].values(), *(rows.lift for rows in system.forcings)],
            "ORIGIN": [*sums["ORIGIN"].values()],
            "READOUT": [*sums["READOUT"].values(), *sums["OFFSETS"].values()],
        }
        for name, parts in matrices.items():
            sizes[f"{name}_AT"] = data.numbers.add(*(x.T for x in parts))
        samples, partial_rows, partial_inputs = _print_terms(printer, system.terms)
        timed = {name: any(reads(x) & TIME for x in terms) for name, terms in sums.items()}
        sizes |= {
            "N": size,
            "K": width - 1,
            "O": len(system.readout[0][1]) - width + 1,
            "D": system.parameters,
            "Q": sizes["LINEAR_COUNT"],
            "X": len(system.gather),
            "S": samples,
            "PARTIALS": sum(map(len, partial_rows)),
            "PARTIAL_ROWS_AT": data.indices.add(*partial_rows),
            "PARTIAL_INPUTS_AT": data.indices.add(*partial_inputs),
            "SINGLE": real == np.float32,
            "VARIES": timed["LINEAR"],
            "TIMED_READOUT": timed["READOUT"] or timed["OFFSETS"],
            "TIMED": any(timed[name] for name in ("LINEAR", "SOURCES", "ORIGIN"))
            or any(reads(x) & TIME for r in (*system.forcings, *system.terms) for x in r.values),
        }
        expressions = printer.text()
        return cls(
            sizes | {"VALUES": printer.slots},
            expressions,
            data.numbers.joined(real),
            data.indices.joined(np.dtype(np.int32)),
            data.tables.joined(np.dtype(np.float64)),
        )


def _merged(terms: Sum) -> dict[Value, HostArray]:
    """One term for each factor, and none that is zero."""
    merged: dict[Value, HostArray] = {}
    for factor, x in terms:
        factor, x = (factor, x) if isinstance(factor, Node) else (1.0, factor * x)
        merged[factor] = merged.get(factor, 0) + x
    return {factor: x for factor, x in merged.items() if x.any()}


def _print_terms(
    printer: Printer, terms: list[RowLoop]
) -> tuple[int, list[HostArray], list[HostArray]]:
    """The number of samples; and for each partial derivative, the sample and the input that it
    links."""
    samples, first_partial, partial_rows, partial_inputs = 0, 0, [], []
    for values, coefficients, inputs, _ in terms:
        count, derivatives = inputs.shape[1], slopes(values)
        found = [x for own in derivatives for x in own.values()]
        for i, own in enumerate(derivatives):
            partial_rows += [samples + i * count + np.arange(count)] * len(own)
            partial_inputs += [inputs[j] for j in own]
        printer.over_rows("terms", "samples", samples, values, coefficients, inputs)
        printer.over_rows("slopes", "m->partial", first_partial, found, coefficients, inputs)
        samples, first_partial = samples + len(values) * count, first_partial + len(found) * count
    return samples, partial_rows, partial_inputs
