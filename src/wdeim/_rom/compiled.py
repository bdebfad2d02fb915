"""Solving a reduced model in a fused kernel, and writing it out as C."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

import numpy as np

from .._backend.arrays import (
    eps,
    is_complex,
    is_traced,
    known,
    like,
    location,
    namespace,
    place,
    precision,
    to_host,
)
from .._backend.libraries import library_of
from .._backend.members import take_along
from .._backend.records import arrays_in
from .._backend.types import Array
from .._expressions.tape import Untraceable
from .._solvers import batch
from .._solvers.fused.compiler import find_compiler
from .._solvers.fused.export import export
from .._solvers.fused.launch import Kernel, options_of
from .._solvers.fused.program import KernelProgram
from .._solvers.methods import STEADY
from .._solvers.plan import PerMember, Plan, Shared
from .._solvers.status import Outcome
from .._system.inertia import Binder
from .._system.lowering import Trace
from .._system.parameters import Params, member_vector
from .._system.record import ReducedSystem
from .options import SolveOptions
from .times import COARSE_TIMES, checked_times, make_clock

# Long before this, the array solver is the faster one.
_MOST_UNKNOWNS = 512
_MOST_GUESSED_PARAMETERS = 64
_KEPT_KERNELS = 16


def require_possible(system: ReducedSystem) -> None:
    require_covered(system)
    if not library_of(system.linear).on_gpu(system.linear):
        find_compiler()


def require_covered(system: ReducedSystem) -> None:
    for part, applies in (
        ("a closure", system.closure is not None),
        ("projection='lspg'", system.least_squares),
        ("algebraic unknowns", system.algebraic),
        ("a mass that depends on the parameters, or is badly conditioned", system.mass is not None),
        ("complex numbers", any(map(is_complex, system.arrays))),
        (f"more than {_MOST_UNKNOWNS} unknowns", system.linear.shape[0] > _MOST_UNKNOWNS),
    ):
        if applies:
            raise ValueError(
                f"the compiled kernels do not cover a model with {part}; solve with the model "
                "itself, without compile()"
            )


class Kernels:
    """Those of one model. For each solve its functions are traced, since they may read variables
    that have changed, and its arrays are compared, since they may have been edited in place."""

    def __init__(self) -> None:
        self._built: dict[object, Kernel] = {}
        self._numbers: Array | None = None

    def __reduce__(self) -> tuple[type[Kernels], tuple[()]]:
        """A copy, or a pickle for another process, finds them again in the cache."""
        return Kernels, ()

    @np.errstate(all="ignore")
    def run(self, plan: Plan, shared: Shared, members: PerMember) -> Outcome:
        system, (a0, mu, _) = shared.system, members
        assert isinstance(system, ReducedSystem) and isinstance(plan.bind, Binder)
        if not self._built:
            require_covered(system)
        _require_plain(plan, shared, members)
        self._forget_if_edited(system)
        try:
            trace = Trace(system, None if mu is None else mu.shape[0], plan.bind.names)
        except (TypeError, ValueError) as error:
            # If a function fails on numbers too, that is the error to see, with these notes.
            batch.try_functions(plan, shared, members)
            error.__notes__ = []
            raise
        key = trace.fingerprint(), None if mu is None else mu.shape[0], plan.method, location(a0)
        if (kernel := self._built.get(key)) is not None:
            return kernel(plan, shared, members, system.typical_size)
        first = mu if mu is None else mu[:, :1]
        trace.require_separate_rows(float(shared.clock.times[0]), first)
        kernel = Kernel(KernelProgram.of(trace.equations(), precision(a0)), plan, a0)
        results = kernel(plan, shared, members, system.typical_size)
        if kernel.on_gpu:
            _compare(results, plan, shared, members)
        self._built = dict([*self._built.items(), (key, kernel)][-_KEPT_KERNELS:])
        return results

    def _forget_if_edited(self, system: ReducedSystem) -> None:
        """As one array, so that a GPU needs few launches and one wait."""
        if not library_of(system.linear).compiles:
            xp = namespace(system.linear)
            arrays = system.arrays
            numbers = xp.concat([place(x, system.linear) for x in arrays], axis=None)
            if self._built and not known(xp.all(numbers == self._numbers)):
                self._built = {}
            self._numbers = numbers


def _require_plain(plan: Plan, shared: Shared, members: PerMember) -> None:
    given = [x for x in (*members, *shared.clock, *(shared.tolerances or ())) if x is not None]
    for cause, applies in (
        ("runs outside jax.jit, jax.vmap and jax.grad only", is_traced(*given)),
        ("takes no devices=, and no sharded arrays", plan.spread),
        ("takes real numbers only", any(x is not None and is_complex(x) for x in members)),
    ):
        if applies:
            raise ValueError(f"a compiled model {cause}; solve without compile()")
    for x in () if library_of(members.a0).on_host else arrays_in([*members, shared.system]):
        library_of(x).refuse_gradient(x, "a compiled kernel")


def _compare(results: Outcome, plan: Plan, shared: Shared, members: PerMember) -> None:
    """No GPU has run the kernel in a test, so its first results are checked for a few members."""
    chosen = np.unique(np.linspace(0, results.status.shape[0] - 1, 3).astype(int))

    def few(x: Array | None, axis: int) -> Array | None:
        return x if x is None or x.shape[axis] == 1 else take_along(x, like(chosen, x), axis)

    expected = batch.run(plan, shared, PerMember._make(few(x, 1) for x in members))[0]
    rtol = max(
        float(shared.tolerances.rtol) if shared.tolerances else 0, plan.newton.tolerance or 0
    )
    allowed, causes = max(eps(members.a0) ** 0.4, 30 * rtol), []
    if (to_host(few(results.success, 0)) != to_host(expected.success)).any():
        causes.append("in which members fail")
    for name, found, wanted in zip(("states", "outputs"), results, expected, strict=False):
        if found is not None and not causes:
            found, wanted = (np.nan_to_num(to_host(x)) for x in (few(found, 0), wanted))
            if not (miss := abs(found - wanted).max()) <= allowed * abs(wanted).max():
                causes.append(f"by {miss:.1e} in {name} of size {abs(wanted).max():.1e}")
    if causes:
        raise RuntimeError(
            f"the CUDA kernel differs from the array solver {causes[0]}, for the members "
            f"{chosen.tolist()}; solve without compile(), and report this. If the model is "
            "chaotic, make the first compiled solve a short one"
        )


@np.errstate(all="ignore")
def write(
    system: ReducedSystem,
    path: str | os.PathLike[str],
    params: Params | None,
    options: SolveOptions,
) -> None:
    tolerances = options.tolerances(system, system.linear)
    if Path(path).suffix != ".c":
        raise ValueError(f"path must name a C file, such as 'model.c'; got {str(path)!r}")
    require_covered(system)
    mu, names = member_vector(params, system.linear)
    if mu is not None and (mu.ndim != 1 or is_complex(mu)):
        raise ValueError(f"params must be one member's real numbers, (d,); got shape {mu.shape}")
    mu = like(np.linspace(0.5, 1, _parameters_read(system)), system.linear) if mu is None else mu
    trace = Trace(system, mu.shape[0], names)
    trace.require_separate_rows(0.5, mu[:, None])
    plan = options.plan(system, names, make_clock(checked_times([0.0]), to_host(0.0))[1])
    export(
        Path(path),
        KernelProgram.of(trace.equations(), precision(system.linear)),
        plan,
        options_of(plan, tolerances, system.typical_size),
        None if tolerances is None or tolerances.atol is None else to_host(tolerances.atol),
        has_rhs=plan.method is not STEADY and not system.boundary_moves,
        coarse_times=COARSE_TIMES,
    )


def _parameters_read(system: ReducedSystem) -> int:
    """The fewest that the functions accept, if one more would make no difference."""

    def recorded(count: int) -> object:
        with contextlib.suppress(TypeError, ValueError):
            return Trace(system, count, None).fingerprint()
        return None

    for count in range(_MOST_GUESSED_PARAMETERS):
        if (found := recorded(count)) is not None:
            if recorded(count + 1) in (None, found):
                return count
            break
    else:
        try:
            Trace(system, _MOST_GUESSED_PARAMETERS, None)
        except Untraceable as error:
            error.add_note("If the functions take named parameters, pass an example as params=.")
            raise
    raise ValueError("the functions do not show how many parameters there are; pass params=")
