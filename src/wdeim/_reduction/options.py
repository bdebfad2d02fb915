"""Checks of the arguments of a solve that concern times, tolerances and the method."""

from __future__ import annotations

import numpy as np

from .._backend.arrays import eps, finest, is_complex, is_single, is_traced, like, namespace, small
from .._backend.autodiff import constant
from .._backend.libraries import library_of
from .._backend.types import Array, ArrayLike
from .._checks import as_array, as_count, as_number, require_choice, require_finite, warn
from .._solvers.adaptive import Tolerances
from .._solvers.clock import Clock
from .._solvers.newton import Newton
from .._solvers.plan import CONTROLLED_METHODS, FIXED_METHODS, NEWTON_METHODS
from .system import ReducedSystem

MAX_STEPS = 10_000
_IMPLICIT = ("implicit_euler", "sdirk2", "midpoint")
_L_STABLE = ("implicit_euler", "sdirk2", "esdirk5")
# Below this many eps, the error estimate is made of rounding errors.
_FINEST_RTOL = 4
# Times that are rounded by more than this share of the run distort an input.
COARSE_TIMES = 1e-4
# A single-precision time with no more than this many binary digits has hardly been rounded.
_SHORT_FRACTION = 16


def suited_method(method: str | None, rtol: float | None, model: ReducedSystem) -> str:
    """The given method if it suits the kind of model, or else the default for that kind."""
    if model._least_squares:
        if rtol is not None or method not in (None, *_IMPLICIT):
            raise ValueError(
                "projection='lspg' minimizes the residual of an implicit step, so its result "
                "depends on the step and has no error control; leave rtol out, and take the full "
                f"model's steps, with substeps= and one of {', '.join(map(repr, _IMPLICIT))}"
            )
        return method or _IMPLICIT[0]
    if not model._algebraic:
        default = "auto" if rtol is not None else "rk4" if model._order == 1 else "midpoint"
        return default if method is None else method
    if method is None or (method == "auto" and rtol is not None):
        return "sdirk2" if rtol is None else "esdirk5"
    if method in (*FIXED_METHODS, "dopri5") and method not in _L_STABLE:
        raise ValueError(
            f"the mass is singular, and method={method!r} cannot solve for algebraic unknowns; "
            f"leave the method out, or choose one of {', '.join(map(repr, _L_STABLE))}"
        )
    return method


def check_method(
    method: str, rtol: float | None, substeps: int, newton: Newton, **controls: object
) -> None:
    """Raise unless the other options belong to the method."""
    require_choice(method, "method", (*FIXED_METHODS, *CONTROLLED_METHODS))
    given = [name for name, value in controls.items() if value is not None]
    if rtol is None and (given or method in CONTROLLED_METHODS):
        what = given[0] if given else f"method={method!r}"
        raise ValueError(f"{what} belongs to error control; pass rtol= to turn that on")
    if rtol is not None and method in FIXED_METHODS:
        raise ValueError(
            f"method={method!r} takes fixed steps, so it cannot meet rtol; leave the method out, "
            f"or choose one of {', '.join(map(repr, CONTROLLED_METHODS))}"
        )
    if rtol is not None and (substeps != 1 or newton != Newton()):
        raise ValueError(
            "rtol decides the steps and Newton's tolerance; drop substeps and the newton_ options"
        )
    if method not in NEWTON_METHODS and newton != Newton():
        raise ValueError(f"method={method!r} takes no Newton steps; drop the newton_ options")


def checked_newton(tolerance: object, iterations: object) -> Newton:
    return Newton(
        None if tolerance is None else as_number(tolerance, "newton_tolerance", 1e-16, 1),
        None if iterations is None else as_count(iterations, "newton_iterations"),
    )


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


def exact_if_meant(times: Array, model: ReducedSystem) -> Array:
    """The times in double precision, unless they are to be taken as rounded.

    Inputs are read a few roundings inside each interval, so that single-precision 0.3 finds a jump
    at 0.3. That margin is not needed for short binary fractions, and at late times it is so wide
    that it distorts the inputs.
    """
    if not is_single(times):
        return times
    if is_traced(times):
        return times if is_single(model.linear) else finest(times, times)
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


def warn_if_times_are_coarse(times: Array, clock: Clock) -> None:
    if not is_traced(times) and times.size > 1 and eps(clock.times) > eps(times):
        rounding = eps(clock.times) * abs(times).max()
        if rounding > COARSE_TIMES * (times[-1] - times[0]):
            warn(
                f"functions get t in single precision, rounded by up to {rounding:.1g}; "
                "count time from the start of the run, or turn on jax_enable_x64"
            )


def checked_tolerances(
    rtol: float, atol: ArrayLike | None, a: Array, model: ReducedSystem
) -> Tolerances:
    rtol = as_number(rtol, "rtol", 0, 1)
    if rtol < _FINEST_RTOL * eps(a):
        raise ValueError(
            f"rtol={rtol:g} is below what {a.dtype} can hold; pass at least "
            f"{_FINEST_RTOL * eps(a):.1g}" + ", or use double precision" * (eps(a) > 1e-10)
        )
    if atol is None:
        return Tolerances(rtol, None)
    atol = small(as_array(atol, "atol"))
    xp, rank = namespace(atol), a.shape[0] // model._order
    if atol.shape not in ((), (rank,)) or is_complex(atol):
        raise ValueError(f"atol must be a real number or have shape ({rank},), got {atol.shape}")
    require_finite(atol, "atol")
    if not is_traced(atol) and (atol < 0).any():
        raise ValueError(f"atol must not be negative, got {atol.min():g}")
    atol = like(xp.tile(xp.broadcast_to(atol, (rank,)), model._order)[:, None], a)
    if model._coordinates is not None:
        shares = abs(constant(model._coordinates.enter[:, :-1]))
        atol = shares @ atol / namespace(a).sum(shares, axis=1, keepdims=True)
    return Tolerances(rtol, atol)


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
