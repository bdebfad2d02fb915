"""Checks of the output times and the jumps, and the clock that is made of them."""

from __future__ import annotations

import numpy as np

from .._backend.arrays import eps, finest, is_complex, is_single, is_traced, namespace, small
from .._backend.libraries import library_of
from .._backend.types import Array, ArrayLike
from .._checks import as_array, require_finite, warn
from .._solvers.clock import Clock

# Times that are rounded by more than this share of the run distort an input.
COARSE_TIMES = 1e-4
# A single-precision time with no more than this many binary digits has hardly been rounded.
_SHORT_FRACTION = 16


def checked_times(times: ArrayLike) -> Array:
    """The times, on the host unless traced."""
    times = small(as_array(times, "times"))
    if times.ndim != 1 or not times.shape[0] or is_complex(times):
        raise ValueError(f"times must be a real vector that starts at t₀, got shape {times.shape}")
    if not is_traced(times):
        require_finite(times, "times")
        gaps = np.diff(times)
        if (gaps <= 0).any():
            raise ValueError(
                f"times must increase, but does not after entry {np.argmax(gaps <= 0)}"
            )
    return times


def exact_if_meant(times: Array, reference: Array) -> Array:
    """The times in double precision, unless they are to be taken as rounded.

    Inputs are read a few roundings inside each interval, so that single-precision 0.3 finds a jump
    at 0.3. That margin is not needed for short binary fractions, and at late times it is so wide
    that it distorts the inputs.
    """
    if not is_single(times):
        return times
    if is_traced(times):
        return times if is_single(reference) else finest(times, times)
    digits = np.ldexp(np.frexp(times)[0], _SHORT_FRACTION)
    distorts = eps(times) * abs(times).max() > COARSE_TIMES * (times[-1] - times[0])
    return finest(times, times) if distorts or (digits == np.rint(digits)).all() else times


def is_evenly_spaced(times: Array) -> bool:
    if is_traced(times):
        return False
    even = np.linspace(times[0], times[-1], times.size)
    return bool(abs(times - even).max() <= 4 * eps(times) * abs(times).max())


def make_clock(times: Array, a: Array) -> tuple[Clock, float]:
    """The clock for states like `a`, and the relative rounding error of its times."""
    fine = finest(times, times)
    clock = Clock(fine, fine - fine[0], fine[1:] - fine[:-1])
    if library_of(a).compiles:
        clock = Clock(*(finest(x, a) for x in clock))
    rounding = max(eps(times), eps(clock.times))
    # Times that were computed, as by linspace, are off by a few roundings. In single precision,
    # so wide a margin would distort smooth inputs.
    resolution = (8 if rounding < 1e-10 else 2) * rounding
    if eps(a) > rounding and not is_traced(times) and times.size > 1:
        # A function may round t to the precision of mu, as when it compares the two.
        harmless = COARSE_TIMES * float(np.diff(times).min() / abs(times).max())
        resolution = 2 * eps(a) if 2 * eps(a) < harmless else resolution
    return clock, resolution


def warn_if_coarse(times: Array, clock: Clock) -> None:
    if not is_traced(times) and times.size > 1 and eps(clock.times) > eps(times):
        rounding = eps(clock.times) * abs(times).max()
        if rounding > COARSE_TIMES * (times[-1] - times[0]):
            warn(
                f"functions get t in single precision, rounded by up to {rounding:.1g}; "
                "count time from the start of the run, or turn on jax_enable_x64"
            )


def checked_jumps(jumps: Array | None, times: Array, a: Array, batch: int) -> Array | None:
    """The times since the start in increasing order, (J, B or 1); None if there are none."""
    if jumps is None:
        return None
    if jumps.ndim > 2 or is_complex(jumps) or (jumps.ndim == 2 and jumps.shape[0] != batch):
        raise ValueError(
            f"jumps must be real times of shape (J,), or ({batch}, J) for each member its own; "
            f"got {jumps.shape}"
        )
    require_finite(jumps, "jumps")
    jumps = finest(jumps, jumps)
    jumps = jumps.T if jumps.ndim == 2 else namespace(jumps).reshape(jumps, (-1, 1))
    start = times[0] if is_traced(times) else float(times[0])
    return finest(namespace(jumps).sort(jumps, axis=0) - start, a) if jumps.shape[0] else None
