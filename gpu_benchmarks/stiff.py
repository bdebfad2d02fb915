"""A stiff batch: u′ = 2μ₁u″ + μ₀(u − u³) to t = 1; 4,096 parameters, 20 modes, 30 points."""

import functools
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.integrate

import wdeim
from wdeim._backend.arrays import to_host

from .harness import Entry
from .online import Setup, reaction

WORK, GOAL = "Stiff solves", 3e-6
TOLERANCES = [10 ** (-n / 4) for n in range(12, 37)]
FINAL = "largest relative error of a final state"


class Problem:
    """Errors are taken on the first members, against LSODA at 1e-11."""

    def __init__(self, bench):
        setup, batch = Setup(bench, bench.size(10_000, 200)), bench.size(4096, 4)
        self.params = np.random.default_rng(0).uniform([2, 0.05], [12, 1], (batch, 2))
        model = wdeim.Model(
            linear=(diffusivity, setup.laplacian),
            nonlinear=wdeim.Pointwise(reaction),
            output=setup.start,
        )
        self.host, self.a0 = wdeim.reduce(model, setup.states, setup.interp), setup.a0
        self.rom, self.batch = self.host.to(bench.backend), bench.array(self.params)
        self.matrices = self.host.affine[0], *setup.matrices[1:]
        self.checked = bench.size(32, 4)
        self.exact = self.lsoda(1e-11, self.params[: self.checked])

    def rhs(self, t, a, mu, matrices=None):
        laplacian, lift, gather = matrices or self.matrices
        return 2 * mu[1] * (laplacian @ a) + lift @ reaction(gather @ a, mu)

    def jacobian(self, t, a, mu):
        laplacian, lift, gather = self.matrices
        return 2 * mu[1] * laplacian + (lift * (mu[0] * (1 - 3 * (gather @ a) ** 2))) @ gather

    def lsoda(self, rtol, params):
        options = {"method": "LSODA", "jac": self.jacobian, "rtol": rtol, "atol": rtol}
        runs = (
            scipy.integrate.solve_ivp(self.rhs, (0, 1), self.a0, args=(mu,), **options)
            for mu in params
        )
        return np.stack([run.y[:, -1] for run in runs])

    def ours(self, rom, rtol, params):
        return rom.solve(self.a0, [0.0, 1.0], params, rtol=rtol).states[:, :, 1]

    def error(self, finals):
        errors = abs(to_host(finals[: self.checked]) - self.exact)
        return (errors.max(axis=1) / abs(self.exact).max(axis=1)).max()

    def entry(self, name, solve, goal, members=None, target=None, convert=np.asarray):
        """`solve` at the loosest tolerance that reaches the goal, on all members or on some."""
        sample = convert(self.params[: self.checked])
        rtol = next(
            x for x in TOLERANCES if x < 100 * goal and self.error(solve(x, sample)) <= goal
        )
        params = convert(self.params[:members])
        repeats = len(self.params) / params.shape[0]
        return Entry(
            f"{name}, rtol {rtol:.2g}", lambda: solve(rtol, params), self.error, target, repeats
        )


def diffusivity(mu):
    return 2 * mu[1]


def stiff(bench):
    problem = Problem(bench)
    diffrax, numba = diffrax_solvers(problem), numba_lsoda(problem)
    roms = {} if bench.backend == "jax" else {"wdeim compiled": problem.rom.compile()}
    roms[f"wdeim on {bench.backend}"] = problem.rom
    for goal in bench.size((3e-4, GOAL, 3e-8), (GOAL,)):
        aimed = goal == GOAL and len(roms) > 1
        entries = [
            problem.entry(name, functools.partial(problem.ours, rom), goal, convert=bench.array)
            for name, rom in roms.items()
        ]
        loop = "SciPy LSODA loop", problem.lsoda, goal, problem.checked, 100 if aimed else None
        entries.append(problem.entry(*loop))
        entries += [problem.entry(*each, goal, bench.size(128, 4)) for each in diffrax.items()]
        if numba:
            entries.append(problem.entry("numbalsoda", numba, goal, 1024, 5 if aimed else None))
        bench.compare(f"{WORK} to {goal:g}", FINAL, *entries)
        if goal == GOAL:
            bench.compare_again(
                "The array solver in these", "wdeim on", {"SciPy": 15, "Diffrax": 8}
            )


def diffrax_solvers(problem):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(
        functools.partial(problem.rhs, matrices=tuple(map(jax.numpy.asarray, problem.matrices)))
    )

    def with_solver(solver):
        def final(rtol, mu):
            control = diffrax.PIDController(rtol=rtol, atol=rtol)
            return diffrax.diffeqsolve(
                term,
                solver,
                0.0,
                1.0,
                None,
                problem.a0,
                mu,
                stepsize_controller=control,
                max_steps=100_000,
            ).ys[0]

        return jax.jit(jax.vmap(final, (None, 0)))

    solvers = diffrax.Tsit5(), diffrax.Kvaerno5()
    return {f"Diffrax {type(s).__name__} under vmap": with_solver(s) for s in solvers}


def numba_lsoda(problem):
    """None unless numbalsoda is installed, which takes a Fortran compiler."""
    try:
        import numba
        import numbalsoda
    except ImportError:
        return None
    laplacian, lift, gather = map(np.ascontiguousarray, problem.matrices)
    start, lsoda, rank = problem.a0, numbalsoda.lsoda, len(problem.a0)

    @numba.cfunc(numbalsoda.lsoda_sig)
    def rhs(t, a, slope, mu):
        a = numba.carray(a, rank)
        x = gather @ a
        numba.carray(slope, rank)[:] = 2 * mu[1] * (laplacian @ a) + lift @ (
            mu[0] * (x - x * x * x)
        )

    address = rhs.address

    @numba.njit(parallel=True)
    def solve(rtol, params):
        finals = np.empty((len(params), rank))
        for i in numba.prange(len(params)):
            finals[i] = lsoda(address, start.copy(), np.array([0.0, 1.0]), params[i], rtol, rtol)[
                0
            ][1]
        return finals

    return solve


def fixed_steps(bench):
    """RK4 does the same operations on parameters for which it is stable."""
    problem, steps = Problem(bench), bench.size(200, 10)
    mild = bench.array(problem.params * [1 / 6, 5e-4])

    def solve(params, method):
        return problem.rom.solve(
            problem.a0, [0.0, 1.0], params, method=method, substeps=steps
        ).states[:, :, 1]

    ours = Entry("wdeim", lambda: solve(problem.batch, "sdirk2"), problem.error)
    bench.compare(
        "200 steps of sdirk2",
        FINAL,
        ours,
        Entry("200 steps of RK4", lambda: solve(mild, "rk4"), None, 1 / 6),
    )


def rhs(bench):
    if bench.backend != "numpy":
        return
    problem = Problem(bench)
    arguments = 0.0, problem.a0, problem.params[0]
    expected = problem.rhs(*arguments)

    def entry(name, function, target=None):
        def error(found):
            return abs(found[-1] - expected).max() / abs(expected).max()

        return Entry(
            name, lambda: np.stack([function(*arguments) for _ in range(1000)]), error, target, 1e-3
        )

    bench.compare(
        "One call of rom.rhs",
        "relative difference",
        entry("wdeim", problem.host.rhs),
        entry("the bare expression", problem.rhs, 1 / 3),
    )


def million(bench):
    """The peak of a whole process, for JAX reports no memory on a CPU."""
    if sys.platform != "linux":
        return
    members = bench.size(1_000_000, 100)
    command = [sys.executable, "-m", __name__, bench.backend, str(members)]
    for method in bench.size(("rk4", "auto"), ("rk4",)):
        seconds, peak = map(float, subprocess.check_output([*command, method]).split())
        bench.record(
            f"A million members, outputs only, {method}", "peak of the process", seconds, peak
        )


def _solve_many(backend, members, method):
    import time

    from wdeim._cli.inputs import start_backend

    from .harness import Bench

    start_backend(backend)
    problem = Problem(Bench(backend, True, 1))
    params = np.random.default_rng(0).uniform([2, 0.05], [12, 1], (int(members), 2))
    # The memory does not depend on the length of the run, so a short one will do.
    options = {"substeps": 4} if method == "rk4" else {"rtol": 1e-3}
    start = time.perf_counter()
    run = problem.rom.solve(
        problem.a0, np.linspace(0, 1e-3, 3), params, keep_states=False, **options
    )
    assert to_host(run.success).all()
    seconds = time.perf_counter() - start
    # Not getrusage, whose peak is inherited from the parent process.
    kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    print(seconds, 1024 * int(kilobytes))


if __name__ == "__main__":
    _solve_many(*sys.argv[1:])
