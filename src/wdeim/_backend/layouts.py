"""Serving a batch with one call of a function that is written for one member, without JAX.

That is right for elementwise code, and wrong for code that mixes members (`x.sum()`) or branches
on them (`max(1, norm(a))`), perhaps only late in a run. So a layout is never trusted: it is tried
on made-up arguments, and compared with single members for as long as it is used. When it fails,
the work starts again with the next layout, and in the end with a loop over the members.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .arrays import copied, eps, is_array, is_complex, like, namespace, to_host
from .autodiff import constant
from .callbacks import (
    Arguments,
    Role,
    batch_first,
    batch_last,
    call_each,
    call_member,
    map_varying,
    varies,
    width_of,
)
from .libraries import JAX, library_of
from .types import Array, Callback

Result = TypeVar("Result")
# Checking all members costs several calls, so it is done for one call in this many.
_CALLS_PER_SURVEY = 127
# One member is checked in every call of a function of time, which can do anything for a moment.
# For other functions, and on a device, where a small call costs as much as a large one, it is this.
_CALLS_PER_CHECK = 11
_DEVICE_CHECKS_PER_WAIT = 2048


class _WrongLayout(Exception):
    """The results so far cannot be trusted."""


class TurnedComplex(Exception):
    """A function has given a complex result where the work is real."""


class Batcher:
    """A `Caller` that finds and verifies a layout for each function. See `verified`."""

    def __init__(self, *, real: bool = False) -> None:
        self._functions: dict[str, _Batched] = {}
        self._real = real

    def __call__(
        self, name: str, function: Callback, arguments: Arguments, reference: Array
    ) -> Array:
        batched = None
        if width_of(arguments) > 1 and library_of(reference) is not JAX:
            batched = self._functions.get(name) or self._functions.setdefault(
                name, _Batched(function)
            )
        if batched and batched.layouts:
            result = batched(arguments, reference)
        else:
            result = call_each(name, function, arguments, reference)
        if self._real and is_complex(result):
            raise TurnedComplex
        return result

    @property
    def looped(self) -> list[str]:
        """The names of the functions that run once per member."""
        return [name for name, batched in self._functions.items() if not batched.layouts]

    def confirm(self) -> None:
        """Check the latest call of each function on all members, and settle the open checks."""
        for batched in self._functions.values():
            batched.confirm()

    def verified(self, work: Callable[..., Result], *arguments: object) -> Result:
        """The result of the first run of `work(*arguments)` in which no check fails."""
        while True:
            with contextlib.suppress(_WrongLayout):
                result = work(*arguments)
                self.confirm()
                return result


class _Check(NamedTuple):
    arguments: Arguments  # of one member
    alone: Array
    together: Array


class _Batched:
    def __init__(self, function: Callback) -> None:
        self.function, self.layouts = function, [batch_last, batch_first]
        self._restart()

    def _restart(self) -> None:
        self._calls, self._dimensions = 0, 0
        self._open: list[_Check] = []
        self._latest: tuple[Arguments, Array] | None = None

    def __call__(self, arguments: Arguments, reference: Array) -> Array:
        self._calls += 1
        on_device = not library_of(reference).on_host
        if self._calls == 2:
            # A single call is checked as it is. Only a run needs to know about other arguments.
            self._try_out(arguments, reference)
        self._latest = arguments, reference
        if self._calls % _CALLS_PER_SURVEY == 1:
            result = self._survey(arguments, reference)
        elif self._calls % _CALLS_PER_CHECK and (on_device or arguments[0][1] is not Role.TIME):
            result = self._together(arguments, reference)
        else:
            # A stride that is prime visits all members.
            member = self._calls * 7919 % width_of(arguments)
            result = self._checked(arguments, reference, [member])
        if self._calls == 1 or len(self._open) >= (_DEVICE_CHECKS_PER_WAIT if on_device else 1):
            self._settle()
        return result

    def confirm(self) -> None:
        if self._latest is not None:
            self._survey(*self._latest)
        self._settle()

    def _reject(self) -> _WrongLayout:
        del self.layouts[0]
        self._restart()
        return _WrongLayout()

    def _together(self, arguments: Arguments, reference: Array) -> Array:
        try:
            result = self.layouts[0](self.function, arguments, reference)
        except Exception as error:  # If it is the function's own, the loop will meet it again.
            raise self._reject() from error
        if result.ndim == self._dimensions:
            return result[..., None]
        if result.ndim != self._dimensions + 1 or result.shape[-1] not in (1, width_of(arguments)):
            raise self._reject()
        return result

    def _checked(self, arguments: Arguments, reference: Array, members: list[int]) -> Array:
        alone = [copied(call_member(self.function, arguments, i, reference)) for i in members]
        self._dimensions = alone[0].ndim
        result = self._together(map_varying(copied, arguments), reference)
        for i, expected in zip(members, alone, strict=True):
            own = _members(arguments, slice(i, i + 1))
            self._note(own, expected, result[..., i % result.shape[-1]])
        return result

    def _note(self, arguments: Arguments, alone: Array, together: Array) -> None:
        if alone.shape != together.shape:
            raise self._reject()
        self._open.append(_Check(arguments, constant(alone), copied(constant(together))))

    def _survey(self, arguments: Arguments, reference: Array) -> Array:
        """The result, checked for the member that changes most when the batch is halved."""
        xp, width = namespace(reference), width_of(arguments)
        self._latest = None
        result = copied(self._checked(arguments, reference, [0, width - 1]))
        if width <= 3:
            return result if width == 2 else self._checked(arguments, reference, [1])
        full, changes = xp.broadcast_to(result, (*result.shape[:-1], width)), []
        for half in (slice(0, width // 2), slice(width // 2, width)):
            part = self._together(_members(arguments, half), reference)
            if part.shape[:-1] != full.shape[:-1]:
                raise self._reject()
            changes.append(_relative_change(full[..., half], part))
        worst = xp.reshape(xp.argmax(xp.concat(changes)), (1,))

        def of_worst(x: Array) -> Array:
            return xp.take(x, worst, axis=x.ndim - 1)

        own = map_varying(of_worst, arguments)
        alone = copied(call_member(self.function, own, 0, reference))
        self._note(own, alone, of_worst(full)[..., 0])
        return result

    def _try_out(self, arguments: Arguments, reference: Array) -> None:
        shapes = [check.shape for check, _ in arguments if is_array(check)]
        shapes.append(call_member(self.function, arguments, 0, reference).shape)
        for trial, members in _trials(arguments, reference, {n for s in shapes for n in s}):
            try:
                self._checked(trial, reference, members)
            except _WrongLayout:
                raise
            except Exception:  # The function need not accept arguments that were made up.
                continue
        self._settle()

    def _settle(self) -> None:
        checks, self._open = self._open, []
        if len(checks) > 1 and len({check.alone.shape for check in checks}) == 1:
            xp = namespace(checks[0].alone)
            equal = xp.stack([c.alone for c in checks]) == xp.stack([c.together for c in checks])
            same = to_host(xp.all(xp.reshape(equal, (len(checks), -1)), axis=1))
        else:
            same = np.array([to_host(check.alone == check.together).all() for check in checks])
        if not all(ok or self._is_rounding(check) for ok, check in zip(same, checks, strict=True)):
            raise self._reject()

    def _is_rounding(self, check: _Check) -> bool:
        """Whether the two results differ by no more than another order of operations explains."""
        alone, together = to_host(check.alone), to_host(check.together)
        finite, relative = np.isfinite(alone), eps(alone) ** 0.75
        if (finite != np.isfinite(together)).any():
            return False
        difference = abs(alone[finite] - together[finite]).max(initial=0)
        if difference <= relative * abs(alone)[finite].max(initial=0):
            return True
        # Where terms cancel, the rounding error is that of the terms. Shaking them reveals it.
        rng = np.random.default_rng(0)
        shaken = map_varying(
            lambda x: x * like(1 + relative * rng.uniform(-1, 1, x.shape), x), check.arguments
        )
        moved = to_host(constant(call_member(self.function, shaken, 0, check.alone)))
        return bool(difference <= abs(moved[finite] - alone[finite]).max(initial=0))


def _members(arguments: Arguments, members: slice) -> Arguments:
    return map_varying(lambda x: copied(x[..., members]), arguments)


def _relative_change(first: Array, second: Array) -> Array:
    """(B,), between 0 and 1."""
    xp = namespace(first)
    with np.errstate(all="ignore"):
        change = xp.abs(first - second) / (xp.abs(first) + xp.abs(second))
    change = xp.where(xp.isnan(change), 0.0, change)
    change = xp.where(xp.isfinite(first) != xp.isfinite(second), 1.0, change)
    return xp.max(xp.reshape(change, (-1, change.shape[-1])), axis=0)


def _trials(
    arguments: Arguments, reference: Array, sizes: set[int]
) -> Iterator[tuple[Arguments, list[int]]]:
    """Batches of distinct members that are not zero, and which of the members to check."""
    xp, rng = namespace(reference), np.random.default_rng(0)
    # A width that equals another size would let a wrong broadcast through.
    width = next(size for size in (3, 5, 7, 11, 13, 17, 19, 23, 29, 31) if size not in sizes)
    picks = like(np.linspace(0, width_of(arguments) - 1, width).astype(int), reference)
    given = map_varying(lambda x: xp.take(x, picks, axis=x.ndim - 1), arguments)

    def scattered(x: Array, role: Role, size: Any) -> Array:
        if not varies(x, role) or role is Role.TIME:
            return x
        unit = xp.max(xp.abs(x)) if role is Role.STATE else xp.abs(x)
        shift = xp.where(unit > 0, unit, 1.0) * like(rng.uniform(0.05, 0.5, x.shape), x)
        return (x + shift) * like(size * np.ones(width), x) if role is Role.STATE else x + shift

    # Limiters act at other sizes and signs than the present ones.
    for size in (1.0, -1.0, np.geomspace(1e-3, 1e3, width)):
        yield tuple((scattered(x, role, size), role) for x, role in given), [0, 1, width - 1]
    # NaN in the other members shows any leak between them, even one that is multiplied by zero.
    poison = np.array([0.0] + [np.nan] * (width - 1))
    yield map_varying(lambda x: x + like(poison, x), given), [0]
