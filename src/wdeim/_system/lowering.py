"""From the reduced equations to those of a fused kernel, by tracing the users' functions."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._backend.arrays import doubled, eps, like, namespace, precision, to_host
from .._backend.callbacks import Caller, call_each
from .._backend.records import map_arrays
from .._backend.types import Array, HostArray, Scalar
from .._expressions.symbols import Symbols, traced_calls
from .._expressions.tape import Tape, Untraceable, Value
from .._solvers.fused.program import Equations, RowLoop, Sum
from .functions import UserFunction, scalar_values
from .parameters import Names, by_name
from .record import ReducedSystem
from .term import RowExpression, SampledTerm

_ROWS_COMPARED = 6


class Trace:
    """The user's functions as expressions. Tracing is cheap; `equations`, which assembles them,
    is not."""

    def __init__(self, system: ReducedSystem, parameters: int | None, names: Names | None) -> None:
        self._system, self._names, self._count, self._tape = system, names, parameters, Tape()
        self._time = self._variables("time", ())
        self._mu = None if parameters is None else self._variables("parameter", (parameters, 1))
        self._call = by_name(traced_calls(self._time), names)
        self._thetas, self._output_thetas = (
            [1.0, *map(self.factor, x.thetas if x else ())]
            for x in (system.operator, system.readout)
        )
        signals: Any = (
            x.evaluate(self._call, self._time, self._mu, self._time) for x in system.signals
        )
        # [u; 1]
        self._given = [*(x for signal in signals for x in signal.values()), 1.0]
        # The parts that were traced for one row, with the number of entries that each reads.
        self._by_rows: list[tuple[SampledTerm, int]] = []
        self._forcings = [x.source.expression(self, 0) for x in system.forcings]
        self._terms = [x.sampled.expression(self, x.gather.matrix.shape[0]) for x in system.terms]

    def factor(self, theta: UserFunction | None) -> Value:
        if theta is None:
            return 1.0
        values: Any = scalar_values(theta, self._call, self._time, self._mu, self._time)
        return values.values()[0]

    def inputs(self, count: int) -> list[Value]:
        return self._variables("input", (count,)).values()

    def one_row(self, term: SampledTerm, entries: int) -> RowExpression:
        coefficients: list[Array] = []

        def variables_for(array: Array) -> Array:
            first = sum(math.prod(x.shape[:-1]) for x in coefficients)
            coefficients.append(array)
            return self._variables("coefficient", (*array.shape[:-1], 1), first)

        self._by_rows.append((term, entries))
        x = self._variables("input", (term.stencil_shape(entries)[0], 1))
        values: Any = map_arrays(variables_for, term).evaluate(self._time, x, self._mu, self._call)
        return RowExpression(values.values(), coefficients)

    def fingerprint(self) -> tuple[object, ...]:
        rows = (x for part in (*self._forcings, *self._terms) for x in part.values)
        return self._tape.fingerprint([*self._thetas, *self._output_thetas, *self._given, *rows])

    def equations(self) -> Equations:
        system = self._system._replace(closure_weights=None)
        system = map_arrays(lambda x: doubled(to_host(x)), system)
        size, values = len(system.linear), system.boundary_count
        linear, sources = self._split(self._thetas, system.operator.whole(values))
        forcings = []
        for forcing, expression in zip(system.forcings, self._forcings, strict=True):
            loop = _row_loop(forcing.source, expression, np.zeros(0, int), forcing.lift)
            if expression.coefficients:
                forcings.append(loop)
            else:
                sources += zip(loop.values, loop.lift.T, strict=True)

        # Entries that several rows or terms read are gathered once.
        gathers = [x.gather.whole(values) for x in system.terms]
        empty = np.zeros((0, size + values + 1))
        gather, inputs = _distinct(np.vstack([empty, *gathers]))
        own_inputs = np.split(inputs, np.cumsum([len(x) for x in gathers], dtype=int))
        parts = zip(system.lifted_terms, self._terms, own_inputs, strict=False)
        terms = [_row_loop(term.sampled, x, own, lift) for (term, lift), x, own in parts]

        enter, leave = np.eye(size, size + 1), np.eye(size, size + values + 1)
        if system.coordinates is not None:
            enter, leave = system.coordinates.enter, system.coordinates.leave
        outputs = [empty] if system.readout is None else system.readout.whole(values)
        readouts = [np.vstack([leave * (q == 0), x]) for q, x in enumerate(outputs)]
        return Equations(
            self._tape,
            self._count or 0,
            enter,
            linear,
            sources,
            forcings,
            gather[:, :size],
            self._split([1.0], [gather])[1],
            terms,
            *self._split(self._output_thetas, readouts),
        )

    def require_separate_rows(self, t: float, mu: Array | None) -> None:
        """One row was traced to stand for all. So check that no row's value depends on the other
        rows."""
        call = by_name(call_each, self._names)
        for term, entries in self._by_rows:
            if (shape := term.stencil_shape(entries))[1] == 1:
                continue
            x = like(np.random.default_rng(0).uniform(0.1, 0.9, shape), self._system.linear)
            together = _evaluated(term, t, x, mu, call)
            for i in np.unique(np.linspace(0, shape[1] - 1, _ROWS_COMPARED).astype(int)).tolist():
                row = map_arrays(lambda c, i=i: c[..., i : i + 1], term)  # type: ignore[misc]
                alone = _evaluated(row, t, x[:, i : i + 1], mu, call).ravel()
                if together.size != alone.size * shape[1] or not _agree(alone, together, i):
                    raise Untraceable(
                        f"{term.functions[0].name} cannot be compiled: its value at a row depends "
                        "on the other rows, as with x.sum() or len(x); use axis=0 in sums, and a "
                        "Stencil for neighbours"
                    )

    def _variables(self, kind: str, shape: tuple[int, ...], first: int = 0) -> Any:
        return Symbols.variables(self._tape, kind, shape, precision(self._system.linear), first)

    def _split(
        self, factors: list[Value], matrices: Iterable[HostArray]
    ) -> tuple[Sum, list[tuple[Value, HostArray]]]:
        """A sum of matrices on [z; u; 1], as a sum of those on z and one of given columns."""
        on_unknowns, columns, size = [], [], self._system.linear.shape[0]
        for factor, x in zip(factors, matrices, strict=True):
            on_unknowns.append((factor, x[:, :size]))
            columns += [(factor * u, x[:, size + i]) for i, u in enumerate(self._given)]
        return on_unknowns, columns


def _row_loop(
    term: SampledTerm, expression: RowExpression, inputs: HostArray, lift: Any
) -> RowLoop:
    count = term.stencil_shape(inputs.size)[1]
    tables = (doubled(to_host(x)).reshape(-1, count) for x in expression.coefficients)
    loop = term.row_loop(
        expression.values, np.vstack([np.zeros((0, count)), *tables]), inputs, lift
    )
    if len(loop.values) * loop.inputs.shape[1] != loop.lift.shape[1]:
        raise Untraceable(
            f"{term.functions[0].name} must return one value for each of {lift.shape[1]} rows"
        )
    return loop


def _evaluated(term: SampledTerm, t: Scalar, x: Array, mu: Array | None, call: Caller) -> HostArray:
    """For the entries x (W, P) of each row, which the function is free to edit."""
    return to_host(term.evaluate(t, namespace(x).reshape(1 * x, (math.prod(x.shape), 1)), mu, call))


def _agree(alone: HostArray, together: HostArray, row: int) -> bool:
    size = abs(together[np.isfinite(together)]).max(initial=0)
    return np.allclose(
        alone, together.reshape(alone.size, -1)[:, row], 0, eps(alone) ** 0.6 * size, equal_nan=True
    )


def _distinct(rows: HostArray) -> tuple[HostArray, HostArray]:
    """The distinct rows, in the order of their first use; and the place of each among them."""
    places: dict[bytes, int] = {}
    found = np.array([places.setdefault(row.tobytes(), len(places)) for row in rows], dtype=int)
    return rows[np.unique(found, return_index=True)[1]], found
