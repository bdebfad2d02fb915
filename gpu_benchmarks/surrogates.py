"""`python -m gpu_benchmarks.surrogates`: what `wdeim.surrogate` reaches at fresh parameters."""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import wdeim
from wdeim._examples import conduction, example2, example5, shock, sweep
from wdeim._examples.report import trajectory_errors
from wdeim._examples.square import Square

FRESH = 20


class Problem(NamedTuple):
    model: wdeim.Model
    solve: Callable
    train: np.ndarray
    fresh: np.ndarray
    times: np.ndarray | None
    weight: object
    tols: tuple = (1e-2, 1e-3, 1e-4)


def grid(low, high, count, spacing=np.linspace):
    return np.stack(np.meshgrid(*spacing(low, high, count).T), axis=-1).reshape(-1, len(low))


def drawn(low, high, count=FRESH, seed=1):
    return np.random.default_rng(seed).uniform(low, high, (count, len(low)))


def allen_cahn():
    full = sweep.AllenCahn(substeps=32)
    fresh = sweep.PARAMS[:FRESH]
    return Problem(full.model, full.solve, sweep.TRAIN, fresh, sweep.TIMES, full.square.mass)


def ladder():
    model = example2.ladder(lambda t, mu: mu[0] * np.exp(-mu[1] * t))
    box, times, mass = ([0.5, 0.5], [1.5, 2.0]), np.linspace(0, 7, 141), example2.CAPACITANCE

    def solve(mu):
        def rhs(t, x):
            return model.rhs(t, x, mu) / mass

        return example2.integrate(rhs, mass.size, times, lband=1, uband=1)

    return Problem(model, solve, grid(*box, 4), drawn(*box), times, mass)


def moving_source():
    square, box = Square(33), (example5.LOW, example5.HIGH)
    area = square.mass.sum(axis=1)
    return Problem(
        example5.model_of(square, area),
        lambda mu: example5.solve_full(square, area, [mu])[:, 0],
        drawn(*box, 500, seed=0),
        drawn(*box, 200),
        None,
        square.weight("H1"),
    )


def heat():
    disc, box = conduction.Disc(500, substeps=16), (conduction.LOW, conduction.HIGH)
    model = conduction.model_of(disc)
    return Problem(model, disc.solve, grid(*box, 4), drawn(*box), conduction.TIMES, disc.mass)


def burgers():
    box = shock.LOW, shock.HIGH

    def solve(mu):
        return shock.solve_full(mu[None])[0]

    return Problem(shock.MODEL, solve, shock.TRAIN, drawn(*box), shock.TIMES, None, (3e-2,))


PROBLEMS = {x.__name__: x for x in (allen_cahn, ladder, moving_source, heat, burgers)}


def solved(problem, params):
    return np.stack([problem.solve(mu) for mu in params])


def measure(name, problem, paths, exact):
    weight = None if problem.weight is None else wdeim.Weight(problem.weight)
    for tol in problem.tols:
        start = time.perf_counter()
        fitted = wdeim.surrogate(
            problem.model, paths, problem.train, times=problem.times, weight=weight, tol=tol
        )
        seconds, found = time.perf_counter() - start, fitted.predict(problem.fresh)
        errors = trajectory_errors(np.atleast_3d(exact), np.atleast_3d(found), weight)
        ratios = fitted.solve(problem.fresh).error_estimate / errors
        print(f"{name}, built in {seconds:.1f} s: {fitted}")
        print(
            f"  at {len(errors)} fresh parameters: {errors.max():.1e}; estimate over error "
            f"{ratios.min():.2f} to {ratios.max():.2f}, "
            f"within a factor of 10 for {np.mean(abs(np.log10(ratios)) <= 1):.0%}",
            flush=True,
        )


def sampling(tol=1e-3):
    """Allen–Cahn with five parameters, three of them in the initial state."""
    full = sweep.AllenCahn(side=30, substeps=32)
    x, y = full.square.x, full.square.y
    low, high = [0.02, 1.0, -0.2, 0.0, 0.0], [0.2, 4.0, 0.2, 0.4, 0.3]
    patterns = np.stack([1 + 0 * x, np.cos(2 * np.pi * x) * np.cos(np.pi * y), y - x**2], axis=1)

    def solve(mu):
        full.start = patterns @ mu[2:]
        return full.solve(mu)

    problem = Problem(full.model, solve, None, drawn(low, high, 100), sweep.TIMES, full.square.mass)
    exact, options = solved(problem, problem.fresh), {"times": sweep.TIMES, "tol": tol}
    options["weight"] = weight = wdeim.Weight(problem.weight)

    def show(name, fitted):
        errors = trajectory_errors(exact, fitted.predict(problem.fresh), weight)
        print(f"{name}: {fitted.solves} full solves, {errors.max():.1e} at 100 fresh parameters")

    candidates = drawn(low, high, 300, seed=0)
    show("chosen", wdeim.surrogate(full.model, solver=solve, candidates=candidates, **options))
    for train in (grid(low, high, 2), grid(low, high, 3)):
        show("a grid", wdeim.surrogate(full.model, solved(problem, train), train, **options))


def main():
    parser = argparse.ArgumentParser("python -m gpu_benchmarks.surrogates", description=__doc__)
    names = [*PROBLEMS, "sampling"]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    for name in parser.parse_args().only:
        if name == "sampling":
            sampling()
            continue
        problem, start = PROBLEMS[name](), time.perf_counter()
        paths = solved(problem, problem.train)
        print(f"\n{name}: {len(paths)} full solves in {time.perf_counter() - start:.1f} s")
        measure(name, problem, paths, solved(problem, problem.fresh))


if __name__ == "__main__":
    main()
