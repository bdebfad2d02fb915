"""From a reduced model to the equations of a fused kernel, by tracing the users' functions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import doubled, eps, is_complex, like, namespace, precision, to_host
from .._backend.callbacks import Caller, call_each
from .._backend.records import arrays_in, map_arrays
from .._backend.types import AnyArray, Array, HostArray, MaybeArray, Scalar
from .._models.callbacks import UserFunction, scalar_values
from .._models.parameters import Names, by_name
from .._models.quadratic import ProjectedQuadratic
from .._models.sampled import Forcing, SampledStencil, SampledTerm
from .._solvers.fused.program import Equations, Rows, Sum
from .._solvers.fused.symbols import Symbols, traced_calls
from .._solvers.fused.tape import Tape, Untraceable, Value
from .system import ReducedSystem
from .terms import ReducedTerm

# A tile keeps its vectors on the stack. Long before this, the array solver is the faster one.
_MOST_UNKNOWNS = 512
_ROWS_COMPARED = 6


def require_covered(model: ReducedSystem) -> None:
    for part, applies in (
        ("a closure", model._closure is not None),
        ("projection='lspg'", model._least_squares),
        ("algebraic unknowns", model._algebraic),
        ("a mass that depends on the parameters, or is badly conditioned", model._mass is not None),
        ("complex numbers", any(map(is_complex, arrays_in(model._replace(closure_weights=None))))),
        (f"more than {_MOST_UNKNOWNS} unknowns", model.linear.shape[0] > _MOST_UNKNOWNS),
    ):
        if applies:
            raise ValueError(
                f"the compiled kernels do not cover a model with {part}; solve with the model "
                "itself, without compile()"
            )


class _Traced(NamedTuple):
    """What a term or a forcing gives at one row, and the arrays (..., P) that rows differ in."""

    values: list[Value]
    per_row: Sequence[Array] = ()


class Trace:
    """All functions of a model as expressions. That is quick, and `equations` is not."""

    def __init__(self, model: ReducedSystem, parameters: int | None, names: Names | None) -> None:
        self._model, self._names, self._count, self._tape = model, names, parameters, Tape()
        self._time = self._variables("time", ())
        self._mu = None if parameters is None else self._variables("parameter", (parameters, 1))
        self._call = by_name(traced_calls(self._time), names)
        self._thetas = [1.0, *map(self._factor, model._thetas)]
        self._factors = list(map(self._factor, model._outputs.thetas if model._outputs else ()))
        signals: Any = (
            x.evaluate(self._call, self._time, self._mu, self._time) for x in model._signals
        )
        # [u; 1]
        self._given = [*(x for signal in signals for x in signal.values()), 1.0]
        self._forcings = [self._traced(x, *_shape_of_forcing(x)) for x in model._forcings]
        self._terms = [self._traced_term(term) for term in model._terms]

    def fingerprint(self) -> tuple[object, ...]:
        rows = (x for part in (*self._forcings, *self._terms) for x in part.values)
        return self._tape.fingerprint([*self._thetas, *self._factors, *self._given, *rows])

    def equations(self) -> Equations:
        model = map_arrays(
            lambda x: doubled(to_host(x)), self._model._replace(closure_weights=None)
        )
        size, values = len(model.linear), len(self._given) - 1

        def on_all(first: AnyArray, boundary: MaybeArray, last: MaybeArray) -> HostArray:
            """A matrix on [z; u; 1]."""
            zeros = np.zeros((len(first), values + 1))
            middle = zeros[:, :-1] if boundary is None else boundary
            return np.column_stack([first, middle, zeros[:, -1] if last is None else last])

        parts = [model.linear, *_each(model.affine, 0)]
        boundaries = _each(model._boundary, len(parts))
        offsets = [model.offset, *_each(model._affine_offsets, len(parts) - 1)]
        linear, sources = self._split(
            zip(self._thetas, map(on_all, parts, boundaries, offsets), strict=True)
        )
        forcings = []
        for forcing, traced in zip(model._forcings, self._forcings, strict=True):
            if _shape_of_forcing(forcing)[1] > 1:
                forcings.append(
                    _rows(traced, np.zeros((0, forcing.lift.shape[1]), int), forcing.lift)
                )
            else:
                sources += zip(traced.values, forcing.lift.T, strict=True)

        # Entries that several rows or terms read are gathered once.
        gathers = [on_all(x.gather, x.boundary, x.origin) for x in model._terms]
        empty = np.zeros((0, size + values + 1))
        gather, inputs = _distinct(np.vstack([empty, *gathers]))
        own_inputs = np.split(inputs, np.cumsum([len(x) for x in gathers], dtype=int))
        terms = [
            _term_rows(term, traced, own, term.lift_in(model.lift))
            for term, traced, own in zip(model._terms, self._terms, own_inputs, strict=False)
        ]

        enter, leave = np.eye(size, size + 1), np.eye(size, size + values + 1)
        if model._coordinates is not None:
            enter, leave = model._coordinates.enter, model._coordinates.leave
        outputs = (
            empty if model.output is None else on_all(model.output, None, model._output_offset)
        )
        readouts = [np.vstack([leave, outputs])]
        readouts += (
            [np.vstack([0 * leave, x]) for x in model._outputs.matrices] if model._outputs else []
        )
        return Equations(
            self._tape,
            self._count or 0,
            enter,
            linear,
            sources,
            forcings,
            gather[:, :size],
            self._split([(1.0, gather)])[1],
            terms,
            *self._split(zip([1.0, *self._factors], readouts, strict=True)),
        )

    def require_separate_rows(self, t: float, mu: Array | None) -> None:
        """One row was traced for all, so a row alone must give what it does among them."""
        model, call = self._model, by_name(call_each, self._names)
        parts: list[Any] = [(x, *_shape_of_forcing(x)) for x in model._forcings]
        parts += [(x.sampled, *_shape_of_term(x)) for x in model._terms]
        for part, width, count in (x for x in parts if x[2] > 1):
            x = like(np.random.default_rng(0).uniform(0.1, 0.9, (width, count)), model.linear)
            together = to_host(_evaluated(part, t, 1 * x, mu, call))
            for i in np.unique(np.linspace(0, count - 1, _ROWS_COMPARED).astype(int)).tolist():
                row = map_arrays(lambda c, i=i: c[..., i : i + 1], part)  # type: ignore[misc]
                alone = to_host(_evaluated(row, t, 1 * x[:, i : i + 1], mu, call)).ravel()
                if together.size != alone.size * count or not _agree(alone, together, i):
                    raise Untraceable(
                        f"{part.function.name} cannot be compiled: its value at a row depends on "
                        "the other rows, as with x.sum() or len(x); use axis=0 in sums, and a "
                        "Stencil for neighbours"
                    )

    def _variables(self, kind: str, shape: tuple[int, ...], first: int = 0) -> Any:
        return Symbols.variables(self._tape, kind, shape, precision(self._model.linear), first)

    def _factor(self, theta: UserFunction | None) -> Value:
        if theta is None:
            return 1.0
        values: Any = scalar_values(theta, self._call, self._time, self._mu, self._time)
        return values.values()[0]

    def _traced_term(self, term: ReducedTerm) -> _Traced:
        if isinstance(term.sampled, ProjectedQuadratic):
            first, second = self._variables("input", (2,)).values()
            return _Traced([self._factor(term.sampled.theta) * first * second])
        width, count = _shape_of_term(term)
        traced = self._traced(term.sampled, width, count)
        if len(traced.values) * count != (rows := term.lift_in(self._model.lift).shape[1]):
            raise Untraceable(f"the nonlinear term must return one value for each of {rows} rows")
        return traced

    def _traced(self, part: SampledTerm | Forcing, width: int, count: int) -> _Traced:
        per_row: list[Array] = []

        def one_row(array: Array) -> Array:
            first = sum(math.prod(x.shape[:-1]) for x in per_row)
            per_row.append(array)
            return self._variables("coefficient", (*array.shape[:-1], 1), first)

        if isinstance(part, Forcing):
            part = part._replace(lift=part.lift[:0, :])
        if count > 1 or not isinstance(part, Forcing):
            part = map_arrays(one_row, part)
        x = self._variables("input", (width, 1))
        values: Any = _evaluated(part, self._time, x, self._mu, self._call)
        return _Traced(values.values(), per_row)

    def _split(self, terms: Iterable[tuple[Value, HostArray]]) -> tuple[Sum, Any]:
        """Terms on [z; u; 1], as those on z and those that are given."""
        matrices, columns, size = [], [], self._model.linear.shape[0]
        for factor, x in terms:
            matrices.append((factor, x[:, :size]))
            columns += [(factor * u, x[:, size + i]) for i, u in enumerate(self._given)]
        return matrices, columns


def _shape_of_term(term: ReducedTerm) -> tuple[int, int]:
    """How many entries a row reads, and how many rows there are. A user's own term is one row."""
    entries = term.gather.shape[0]
    width = term.sampled.width or 1 if isinstance(term.sampled, SampledStencil) else entries
    return width, entries // width


def _shape_of_forcing(forcing: Forcing) -> tuple[int, int]:
    return 0, forcing.lift.shape[1] if forcing.coefficients else 1


def _evaluated(
    part: SampledTerm | Forcing, t: Scalar, x: Array, mu: Array | None, call: Caller
) -> Array:
    """For inputs x (W, P)."""
    if isinstance(part, Forcing):
        return part.values(t, mu, call)
    return part.evaluate(t, namespace(x).reshape(x, (-1, 1)), mu, call)


def _agree(alone: HostArray, together: HostArray, row: int) -> bool:
    size = abs(together[np.isfinite(together)]).max(initial=0)
    return np.allclose(
        alone, together.reshape(alone.size, -1)[:, row], 0, eps(alone) ** 0.6 * size, equal_nan=True
    )


def _each(stack: MaybeArray, count: int) -> Iterator[MaybeArray]:
    return itertools.repeat(None, count) if stack is None else iter(stack)


def _distinct(rows: HostArray) -> tuple[HostArray, HostArray]:
    """In the order in which they first come; and the place of each row among them."""
    places: dict[bytes, int] = {}
    found = np.array([places.setdefault(row.tobytes(), len(places)) for row in rows], dtype=int)
    return rows[np.unique(found, return_index=True)[1]], found


def _rows(traced: _Traced, inputs: HostArray, lift: HostArray) -> Rows:
    count = inputs.shape[1]
    tables = (doubled(to_host(x)).reshape(-1, count) for x in traced.per_row)
    return Rows(traced.values, np.vstack([np.zeros((0, count)), *tables]), inputs, lift)


def _term_rows(term: ReducedTerm, traced: _Traced, inputs: HostArray, lift: HostArray) -> Rows:
    if not isinstance(term.sampled, ProjectedQuadratic):
        return _rows(traced, inputs.reshape(_shape_of_term(term)), lift)
    # A row for each pair of inputs; the tensor is symmetric.
    first, second = np.triu_indices(len(inputs))
    columns = to_host(term.sampled.tensor)[:, first, second] * (2 - (first == second))
    return _rows(traced, np.stack([inputs[first], inputs[second]]), lift @ columns)
