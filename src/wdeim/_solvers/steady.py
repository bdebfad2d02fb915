"""Steady states: Newton, and where that fails, pseudo-transient continuation to a better guess."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from .._backend.arrays import filled, namespace, place
from .._backend.autodiff import implicit_root
from .._backend.linalg import largest_entries, times_each
from .._backend.members import repeat_while, update_where
from .._backend.types import Array, Condition, Count, Scalar
from .clock import Clock, instant
from .equation import Equation, invert_shifted
from .least_squares import Residual, minimize
from .newton import Newton
from .status import Outcome, Status, flag
from .system import System, as_real, observed, real_view

_ATTEMPTS = 48
# The limit of attempts. The first is Newton on the steady equation; the others are pseudo-time
# steps.
_ATTEMPTS_PER_NEWTON = 6
_STEP_FACTOR = 4.0


class _Continuation(NamedTuple):
    z: Array
    inertia: Array  # one over the step in pseudo-time
    status: Array
    searching: Array


def solve(
    system: System, clock: Clock, guess: Array, newton: Newton, keep_states: bool, *, smooth: bool
) -> Outcome:
    """With `smooth`, the roots are differentiated implicitly, and taken to exist."""
    xp, dtype, t = namespace(guess), guess.dtype, instant(clock.times, 0)
    system, guess = real_view(system, guess), as_real(guess)
    if system.is_linear and system.tall_mass is None:
        z, status = _solve_linear(system, t, guess)
    elif smooth:
        status = filled(guess.shape[1], 0, guess)
        vanishing: Callable[[Array], Array] = functools.partial(system.rhs, t)
        if system.tall_mass is not None:
            vanishing = Residual(_at_rest(system, t, guess)).gradient
        z = implicit_root(vanishing, guess, lambda z: _search(system, t, z, newton)[0])
    else:
        z, status = _search(system, t, guess, newton)
    values = observed(system, z, keep_states, dtype)
    states, outputs = (x if x is None else xp.permute_dims(x, (1, 0))[:, :, None] for x in values)
    return Outcome(states, outputs, status, place(clock.times, guess))


def _solve_linear(system: System, t: Scalar, guess: Array) -> tuple[Array, Array]:
    xp, sources = namespace(guess), system.sources(t)
    inverse, singular = invert_shifted(system, t, 1.0, filled((1, 1), 0.0, guess))
    z = times_each(inverse, xp.zeros_like(guess) + (0.0 if sources is None else sources))
    status = flag(filled(guess.shape[1], 0, guess), singular, Status.SINGULAR)
    return z, flag(status, ~xp.isfinite(largest_entries(z)), Status.NOT_FINITE)


def _at_rest(system: System, t: Scalar, guess: Array) -> Equation:
    return Equation(system, t, guess, 1.0, filled(guess.shape[1], 0.0, guess))


def _solved(newton: Newton, equation: Equation, hurried: Condition) -> tuple[Array, Array]:
    if equation.system.tall_mass is None:
        return newton.solve(equation, equation.known, hurried=hurried)
    return minimize(newton, Residual(equation), equation.known)


def _search(system: System, t: Scalar, guess: Array, newton: Newton) -> tuple[Array, Array]:
    """Implicit Euler steps, which grow as long as they succeed, follow the model to its steady
    state."""
    xp, batch = namespace(guess), guess.shape[1]
    if newton.iterations is not None:
        return _solved(newton, _at_rest(system, t, guess), False)

    def attempt(count: Count, continuation: _Continuation, system: System) -> _Continuation:
        steady = continuation.searching & (count % _ATTEMPTS_PER_NEWTON == 0)
        equation = Equation(
            system, t, continuation.z, 1.0, xp.where(steady, 0.0, continuation.inertia)
        )
        z, status = _solved(newton, equation, count > 0)
        solved = status == 0
        factor = xp.where(
            solved, 1 / _STEP_FACTOR, xp.full_like(continuation.inertia, _STEP_FACTOR)
        )
        # If all fails, the cause is that of the first attempt.
        status = xp.where((steady & solved) | (count == 0), status, continuation.status)
        return _Continuation(
            xp.where(solved, z, continuation.z),
            xp.where(steady, continuation.inertia, factor * continuation.inertia),
            status,
            (status != 0) & (status != int(Status.NOT_FINITE)),
        )

    def for_the_searching(count: Count, continuation: _Continuation) -> _Continuation:
        return update_where(
            continuation.searching, lambda *x: attempt(count, *x), continuation, system
        )

    # The first step would change the state by its own size, at the present speed.
    size = largest_entries(guess) + system.typical_size
    inertia = largest_entries(system.rhs(t, guess)) / xp.where(size > 0, size, 1.0)
    continuation = _Continuation(
        guess, inertia, filled(batch, 0, guess), filled(batch, True, guess)
    )
    continuation = repeat_while(
        lambda continuation: continuation.searching, for_the_searching, continuation, _ATTEMPTS + 1
    )
    return continuation.z, continuation.status
