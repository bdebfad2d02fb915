"""A reduced model with all that a solve needs but the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._backend.records import Record, static
from .._backend.types import Array, ArrayLike
from .._rom.model import ReducedModel
from .._rom.solution import Solution
from .domain import ParameterForm
from .start import Start


class Runner(Record):
    rom: ReducedModel
    start: Start
    velocity: Start | None
    steady: bool = static()
    options: tuple[tuple[str, Any], ...] = static()

    def solve(
        self,
        mu: Array,
        form: ParameterForm,
        times: Any,
        options: Mapping[str, Any],
        a0: Array | None = None,
    ) -> Solution:
        """For rows (B, d)."""
        first: ArrayLike = self.start(mu, form.names) if a0 is None else a0
        params, options = form.given(mu), {**dict(self.options), **options}
        if self.steady:
            return self.rom.solve_steady(params, guess=first, time=times[0], **options)
        velocity = None if self.velocity is None else self.velocity(mu, form.names)
        return self.rom.solve(first, times, params, velocity=velocity, **options)
