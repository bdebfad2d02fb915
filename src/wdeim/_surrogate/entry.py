"""The public `surrogate`: it checks its arguments, and hands them to the search."""

from __future__ import annotations

import os
from typing import Any

from .._backend.arrays import to_host
from .._backend.entrance import entrance
from .._backend.types import Array, ArrayLike, HostArray
from .._checks import as_array, as_count, as_number, require_choice, require_type, warn
from .._models.model import Model, parts_of
from .._progress import on_a_terminal
from .._rom.options import MAX_STEPS
from .._rom.times import checked_times
from .._solvers.methods import METHODS, ControlledMethod, FixedMethod
from .._system.functions import Theta, UserFunction, user_function
from .._system.parameters import Params
from .._weights.weight import Weight, WeightLike
from .builder import Builder
from .data import Runs, checked_paths
from .design import Stepping, Task
from .domain import ParameterForm
from .greedy import sampled
from .projection.factory import ProjectionFactory
from .store import Solver, Store
from .surrogate import Surrogate


@entrance
def surrogate(
    model: Model,
    paths: ArrayLike | None = None,
    train: Params | None = None,
    *,
    times: ArrayLike | None = None,
    weight: WeightLike | None = None,
    tol: float = 1e-3,
    validation: tuple[ArrayLike, Params] | None = None,
    initial: Theta | ArrayLike | None = None,
    velocity: Theta | ArrayLike | None = None,
    solver: Solver | None = None,
    candidates: Params | None = None,
    max_solves: int = 100,
    folder: str | os.PathLike[str] | None = None,
    max_rank: int = 100,
    max_points: int = 1000,
    method: FixedMethod | ControlledMethod | None = None,
    substeps: int | None = None,
    jumps: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Surrogate:
    """From full solves and a tolerance to a validated reduced model.

    It chooses the rank, the hyper-reduction and its sizes, and the tolerance of the time steps, for
    a small cost at an error of `tol`. That error is √(Σₜ‖x − x̃‖²_W / Σₜ‖x‖²_W), at its largest over
    parameters that the model was not fitted to. If `tol` is out of reach, the result is the best
    model found, and a warning says what limits it.

    Args:
        model: The full model, of first or second order.
        paths: The full solves: trajectories (B, m, T), or steady states (B, m).
        train: Their parameters, (B, d); or a dict of arrays with B first.
        times: (T,), from the initial state on. Without them the problem is steady; one number is
            the time at which its functions are evaluated.
        weight: W, as in `pod`.
        tol: The relative error to meet.
        validation: Other solves and their parameters. By default a quarter of `train` is held out,
            and the sizes that pass are then fitted to all of it.
        initial: The initial state (m,), or a function of mu that gives it. By default it is a
            polynomial in mu that is fitted to the snapshots, and validated with the rest.
        velocity: Likewise for a `SecondOrderModel`; by default zero.
        solver: `solver(mu)`, your full solver, which gives (m, T), or (m,). It is called for one
            of the `candidates` after the other, where the error estimate is largest, until the
            validation and all estimates meet `tol`. `paths` and `train` are then optional.
        candidates: Parameters for `solver`, like `train`; some hundreds that fill their range.
        max_solves: `solver` is not called once there are this many solves in all.
        folder: Each result of `solver` is saved here at once, and read again by a later call.
            Without it they are saved only after an error or an interrupt, whose note says where.
        max_rank: The most modes.
        max_points: The most points or elements of a term.
        method: As in `ReducedModel.solve`. A method with fixed steps is taken as it is, which suits
            that of the full solver. Snapshots that are single implicit Euler steps get that one.
        substeps: For a method with fixed steps.
        jumps: (J,), as in `ReducedModel.solve`.
        max_steps: As in `ReducedModel.solve`.

    Examples:
        >>> load = np.linspace(0, 1, 200)
        >>> cubic = wdeim.Pointwise(lambda x, mu, b: mu[0] * b - x**3, coefficients=[load])
        >>> model, train = wdeim.Model(linear=-np.eye(200), nonlinear=cubic), np.linspace(1, 4, 12)
        >>> def exact(mu):
        ...     return np.sinh(np.arcsinh(6.75**0.5 * mu * load) / 3) / 0.75**0.5
        >>> fitted = wdeim.surrogate(model, [exact(mu) for mu in train], train, tol=1e-4)
        >>> bool(abs(fitted.predict([2.5]) - exact(2.5)).max() < 1e-3)
        True
    """
    require_type(model, "model", Model, "wdeim.Model(...)")
    if (solver is None) != (candidates is None) or (solver is None and folder is not None):
        raise ValueError("solver= and candidates= go together, and folder= belongs to them")
    if (paths is None) != (train is None) or (paths is None and solver is None):
        raise ValueError("pass paths and their parameters train, or solver= and candidates=")
    if not 0 < as_number(tol, "tol", 0, 1) < 1:
        raise ValueError(f"tol is a relative error, and must lie between 0 and 1; got {tol}")
    steady = times is None or not as_array(times, "times").ndim
    form = (
        ParameterForm.of(candidates, "candidates")
        if train is None
        else ParameterForm.of(train, "train")
    )
    if steady and any(
        x is not None for x in (initial, velocity, method, substeps, jumps, max_steps)
    ):
        raise ValueError("initial, velocity and the options of time steps need times=; pass them")
    if velocity is not None and parts_of(model).damping is None:
        raise ValueError("velocity belongs to a SecondOrderModel; leave it out")
    task = Task(
        ProjectionFactory(model),
        form,
        to_host(checked_times([0.0 if times is None else times] if steady else times)),  # type: ignore[arg-type]
        steady,
        weight if weight is None or isinstance(weight, Weight) else Weight(weight),
        float(tol),
        _field(initial, "initial"),
        _field(velocity, "velocity"),
        *_steps(method, substeps, jumps, max_steps),
        as_count(max_rank, "max_rank"),
        as_count(max_points, "max_points"),
    )
    runs = None if paths is None else _runs(task, paths, train, "paths", "train")
    if validation is not None and (not isinstance(validation, tuple) or len(validation) != 2):
        raise TypeError("validation must be a tuple (paths, params)")
    checks = validation and _runs(task, *validation, "validation[0]", "validation[1]", runs)
    with on_a_terminal():
        if solver is None:
            fitted, message = Builder(task, runs, checks).finished(task.tol)  # type: ignore[arg-type]
        else:
            if not callable(solver):
                raise TypeError("solver must be a function of one member's parameters")
            rows, limit = _rows(form, candidates, "candidates"), as_count(max_solves, "max_solves")
            store = Store(task, solver, runs, folder)
            with store.guarding():
                fitted, message = sampled(store, rows, checks, limit)
    if message:
        warn(message)
    return fitted


def _runs(
    task: Task, paths: Any, params: Any, name: str, params_name: str, like: Runs | None = None
) -> Runs:
    checked = checked_paths(paths, name, task, None if like is None else like.paths.shape[1])
    rows = _rows(task.form, params, params_name)
    if len(rows) != checked.shape[0]:
        raise ValueError(
            f"{name} has {checked.shape[0]} solves, but {params_name} has {len(rows)} rows; the "
            "first axis of both counts the solves"
        )
    return Runs(checked, rows)


def _rows(form: ParameterForm, params: Any, name: str) -> HostArray:
    if form.names is None and form.size == 1 and not isinstance(params, dict):
        params = to_host(as_array(params, name))
        params = params[:, None] if params.ndim == 1 else params
    return to_host(form.read(params, name, to_host(0.0))[0])


def _field(given: Any, name: str) -> UserFunction | Array | None:
    if callable(given):
        function = user_function(given, name)
        function.require_fit()
        return function
    if given is not None and (given := as_array(given, name)).ndim != 1:
        raise ValueError(f"{name} has shape {given.shape}; pass a field (m,), or a function of mu")
    return given


def _steps(
    method: str | None, substeps: int | None, jumps: ArrayLike | None, max_steps: int | None
) -> tuple[Stepping | None, dict[str, Any]]:
    """The `steps` and `controls` of a task."""
    if method is not None:
        require_choice(method, "method", tuple(METHODS))
    limit = as_count(MAX_STEPS if max_steps is None else max_steps, "max_steps")
    if method is not None and not METHODS[method].is_controlled:
        if jumps is not None or max_steps is not None:
            raise ValueError(f"method={method!r} takes fixed steps; drop jumps and max_steps")
        count = as_count(1 if substeps is None else substeps, "substeps")
        return Stepping(None, method, count, as_given=True), {"max_steps": limit}
    if substeps is not None:
        raise ValueError("substeps needs a method with fixed steps; pass one, or leave it out")
    instants = to_host(as_array([] if jumps is None else jumps, "jumps"))
    if instants.ndim > 1:
        raise ValueError(f"jumps has shape {instants.shape}; pass (J,), the same for all members")
    listed = tuple(instants.ravel().tolist()) or None
    return None, {"max_steps": limit, "method": method, "jumps": listed}
