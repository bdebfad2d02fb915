"""Dense output: interpolation within a step, so that output times force no steps."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._backend.arrays import counting, like, namespace, to_host
from .._backend.libraries import library_of
from .._backend.members import put_along, repeat_while, take_along
from .._backend.types import Array, Count, DType, present
from .system import System, observed
from .tableaux import Tableau, combine

# Members times output times that are interpolated at once.
_BLOCK = 2048


# Of the states and of the outputs; None for what is not kept.
Buffers = tuple[Array | None, Array | None]


class Span(NamedTuple):
    """The interpolant of each member's last step, which has no length if it took none."""

    start: Array
    end: Array
    a: Array
    result: Array
    slopes: Array

    def polynomial(self, tableau: Tableau) -> tuple[Array, ...]:
        h, change = like(self.end - self.start, self.a), self.result - self.a
        early = h * self.slopes[0, ...] - change
        late = change - h * self.slopes[-1, ...] - early
        return self.a, change, early, late, h * combine(tableau.dense, self.slopes)

    def at(self, polynomial: tuple[Array, ...], times: Array) -> Array:
        """The states (k, n, B) at times (n, B or 1). Those outside the step mean nothing."""
        xp, length = namespace(times), self.end - self.start
        inside = (times > self.start) & (times <= self.end)
        x = like(
            xp.where(inside, times - self.start, 0.0) / xp.where(length > 0, length, 1.0), self.a
        )
        a, change, early, late, quartic = (c[:, None, :] for c in polynomial)
        return a + x * (change + (1 - x) * (early + x * (late + (1 - x) * quartic)))


class Outputs(NamedTuple):
    """Writes states and outputs into buffers with a row for each member and time. A spare row
    takes the writes that are masked out."""

    elapsed: Array
    keep_states: bool
    dtype: DType

    def start(self, system: System, a0: Array) -> Buffers:
        xp, count = namespace(a0), self.elapsed.shape[0]

        def rows(x: Array) -> Array:
            repeated = xp.broadcast_to(x.T[:, None, :], (x.shape[1], count, x.shape[0]))
            return xp.concat([xp.reshape(repeated, (-1, x.shape[0])), x.T[:1, :]])

        first, second = (x if x is None else rows(x) for x in self._observed(system, a0))
        return first, second

    def write(
        self, buffers: Any, tableau: Tableau, system: System, members: Array, span: Span
    ) -> Any:
        xp, count = namespace(span.a), self.elapsed.shape[0]
        first, stop = (
            xp.astype(xp.searchsorted(self.elapsed, t, side="right"), xp.int32)
            for t in (span.start, span.end)
        )
        block = max(min(_BLOCK // members.shape[0], count // 16), 1)
        if not library_of(span.a).compiles:
            block = min(max(_BLOCK // members.shape[0], 1), int(to_host(xp.max(stop - first))))
            if not block:
                return buffers
        polynomial = span.polynomial(tableau)

        def write_block(_: Count, state: tuple[Array, Any]) -> tuple[Array, Any]:
            index = state[0] + counting(block, members)[:, None]
            due = xp.reshape(index < stop, (-1,))
            times = take_along(self.elapsed, xp.where(due, xp.reshape(index, (-1,)), 0), 0)
            states = span.at(polynomial, xp.reshape(times, index.shape))
            rows = xp.where(due, xp.reshape(members * count + index, (-1,)), -1)
            values = self._observed(system, xp.reshape(states, (states.shape[0], -1)))
            written = (
                x if x is None else put_along(x, rows % x.shape[0], present(y).T, 0)
                for x, y in zip(state[1], values, strict=True)
            )
            return state[0] + block, tuple(written)

        return repeat_while(lambda state: state[0] < stop, write_block, (first, buffers), count)[1]

    def finish(self, buffer: Array | None) -> Array | None:
        """(B, n, T)."""
        if buffer is None:
            return None
        shape = -1, self.elapsed.shape[0], buffer.shape[1]
        return namespace(buffer).reshape(buffer[:-1, :], shape).mT

    def _observed(self, system: System, a: Array) -> tuple[Array | None, Array | None]:
        return observed(system, a, self.keep_states, self.dtype)
