"""The public `Solution`, and what is said about the members that failed."""

from __future__ import annotations

import math

import numpy as np

from .._backend.arrays import is_array, known, namespace, place, to_host
from .._backend.libraries import library_of
from .._backend.records import Record, map_arrays
from .._backend.types import Array, UsuallyArray
from .._checks import warn
from .._solvers.methods import STEADY
from .._solvers.plan import Plan
from .._solvers.status import Outcome, Status
from .._system.record import ReducedSystem

_STEADY_ADVICE = {
    Status.NEWTON_FAILED: "Newton found no root; try another guess, or check that there is one",
    Status.SINGULAR: (
        "the Jacobian is singular; try another guess, or check for a missing boundary condition "
        "or a resonant parameter"
    ),
    Status.NOT_FINITE: "a function returns NaN or Inf; check the params, or try another guess",
}
_FIXED_ADVICE = {
    Status.UNSTABLE_STEP: (
        "the step is unstable for this model; pass rtol= to have steps and method chosen, or take "
        "more substeps, or method='sdirk2'"
    ),
    Status.NEWTON_FAILED: "Newton did not converge; take more substeps, or pass rtol=",
    Status.SINGULAR: (
        "the matrix of the implicit step is singular, or the mass is at these parameters; change "
        "substeps, or pass rtol=, or check the mass"
    ),
    Status.NOT_FINITE: (
        "the solution blew up, or a function returned NaN or Inf; pass rtol= to see whether it "
        "also does with accurate steps"
    ),
}
_CONTROLLED_ADVICE = {
    Status.NEWTON_FAILED: (
        "the algebraic equations were not solved; check that they determine their unknowns, and "
        "start nearer to a solution"
    ),
    Status.SINGULAR: "the mass is singular at these parameters; check its thetas",
    Status.NOT_FINITE: (
        "the solution blew up, or a function returned NaN or Inf; check the model, or tighten "
        "rtol or atol if small unknowns may have strayed"
    ),
    Status.STEP_LIMIT: (
        "the limit on steps was reached; raise max_steps, name the jumps and kinks of the inputs "
        "in jumps=, or loosen rtol"
    ),
    Status.STEP_TOO_SMALL: (
        "the steps became too short for the precision; the solution may blow up there. If an "
        "input jumps there, name the time in jumps=. If small unknowns drive the rest, the "
        "tolerance may have let them stray: tighten rtol, or give them a small atol"
    ),
    Status.NO_DERIVATIVE: (
        "the state is fine, but its derivative is not finite, or cannot be resolved; look for a "
        "root, a power or a norm at 0, and keep what is not differentiated out of params"
    ),
}
_LEAST_SQUARES_ADVICE = {
    Status.NEWTON_FAILED: "Gauss–Newton found no minimum; take more substeps",
    Status.SINGULAR: (
        "the residual does not determine the step; take more substeps, or more modes and points "
        "for the residual"
    ),
    Status.NOT_FINITE: "the solution blew up, or a function returned NaN or Inf; check the model",
}


class _FailureTime:
    """`Solution.failed_at`, which gets its NaN when it is read. Were that stored, every compiled
    function that returns a healthy solution would trip `jax_debug_nans`."""

    def __set__(self, solution: Solution, times: Array | None) -> None:
        vars(solution)["failed_at"] = times

    def __get__(self, solution: Solution | None, owner: type | None = None) -> Array | None:
        times = None if solution is None else vars(solution)["failed_at"]
        library = library_of(times)
        # Only JAX leaves the NaN out, but its arrays may have been fetched to the host since.
        if solution is None or not is_array(times) or not (library.compiles or library.on_host):
            return times
        with library.allowing_nan():
            return namespace(times).where(solution.success, math.nan, times)[()]


class Solution(Record):
    """The result of a solve. One parameter vector drops the axis B, and a steady solve the axis T.

    Attributes:
        states: (B, k, T), coefficients in the state basis; None if they were not kept.
        outputs: (B, o, T); None if the model has no output.
        success: (B,). Whether the reduced equations were solved. If not, all states and outputs of
            the member are NaN.
        status: (B,), integers. Why a member failed, as a `Status`; 0 if it did not.
        failed_at: (B,). The time at which the trouble began; NaN if there was none.
        steps: (B,). The steps that error control tried; None without it.
        velocities: (B, k, T), the derivatives of the states of a `SecondOrderModel`. None where
            Dirichlet values depend on time, for their derivative is not known.
        error_estimate: (B,), from a `Surrogate`: about the relative error of the whole trajectory.
            It is no bound. Inf where it could not be had.
        extrapolated: (B,), from a `Surrogate`: whether a parameter, or the last time, lies outside
            the range that it was built for.

    Examples:
        >>> rom = wdeim.reduce(wdeim.Model(linear=-np.eye(3)), wdeim.Basis(np.eye(3, 2)))
        >>> run = rom.solve(np.ones((2, 7)), [0.0, 0.1, 0.2])
        >>> run.states.shape, run.status.tolist()
        ((7, 2, 3), [0, 0, 0, 0, 0, 0, 0])
    """

    states: UsuallyArray
    outputs: UsuallyArray
    success: Array
    status: UsuallyArray = None
    failed_at: UsuallyArray = _FailureTime()
    steps: UsuallyArray = None
    velocities: UsuallyArray = None
    error_estimate: UsuallyArray = None
    extrapolated: UsuallyArray = None


def as_solution(outcome: Outcome, plan: Plan, batched: bool, system: ReducedSystem) -> Solution:
    """Warn of failures, and drop the axes that the call did not have."""
    (states, outputs, status, failed_at, steps), success = outcome, outcome.success
    xp, velocities = namespace(status), None
    if failed_at is None:
        failed_at = xp.broadcast_to(place(np.array(np.nan), status), status.shape)
    elif known(~xp.all(success)):
        warn(_explanation(to_host(status), to_host(failed_at), plan, system), RuntimeWarning)
    if system.order == 2 and states is not None:
        states, velocities = states[:, : system.rank, :], states[:, system.rank :, :]
        velocities = None if system.boundary_moves or plan.method is STEADY else velocities
    if plan.method is STEADY:
        states, outputs = (x if x is None else x[:, :, 0] for x in (states, outputs))
    solution = Solution(states, outputs, success, status, failed_at, steps, velocities)
    return solution if batched else only_member(solution)


def only_member(solution: Solution) -> Solution:
    return map_arrays(lambda x: x[0] if x.ndim == 1 else x[0, ...], solution)


def _explanation(status: Array, failed_at: Array, plan: Plan, system: ReducedSystem) -> str:
    steady, failed = plan.method is STEADY, np.flatnonzero(status)
    controlled = plan.method.is_controlled
    advice = dict(_STEADY_ADVICE if steady else _CONTROLLED_ADVICE if controlled else _FIXED_ADVICE)
    if system.least_squares and not steady:
        advice |= _LEAST_SQUARES_ADVICE
    if plan.newton.iterations is not None:
        advice[Status.NEWTON_FAILED] += "; newton_iterations may also be too low"
    if controlled and not plan.method.forms_jacobians:
        advice[Status.STEP_LIMIT] += "; if the model is stiff, use method='auto'"
    lines = [
        f"{failed.size} of {status.size} members diverged or were not solved (the first is "
        f"{failed[0]}) and are NaN; see .success, .status and .failed_at"
    ]
    for cause in map(Status, np.unique(status[failed])):
        members = np.flatnonzero(status == cause)
        when = "" if steady else f" from t = {failed_at[members].min():.6g}"
        lines.append(f"{members.size} × {cause.name}{when}: {advice[cause]}")
    return "\n".join(lines)
