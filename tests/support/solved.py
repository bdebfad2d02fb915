"""Problems for surrogates, whose full solutions are cheap."""

import functools

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from models import row

import wdeim

X, TIMES = np.linspace(0, 1, 120) ** 2, np.linspace(0, 2, 9)
VOLUMES, RATES = np.gradient(X), 0.5 + 2 * np.exp(-8 * X)
LOW, HIGH = [0.5, 0.1], [2.0, 0.4]
TRAIN = np.stack(np.meshgrid(*np.linspace(LOW, HIGH, 4).T), axis=-1).reshape(-1, 2)
FRESH = np.random.default_rng(1).uniform(LOW, HIGH, (20, 2))


def growth(x, mu, rate):
    return row(mu, 0) * rate * x * (1 - x)


LOGISTIC = wdeim.Model(nonlinear=wdeim.Pointwise(growth, coefficients=[RATES]), output=VOLUMES)


def seeded(mu):
    return mu[1] * (1 + X)


def logistic(mu, start=seeded, times=TIMES):
    return 1 / (1 + (1 / start(mu)[:, None] - 1) * np.exp(-mu[0] * RATES[:, None] * times))


def each(solver, params, **options):
    return np.stack([solver(mu, **options) for mu in params])


@functools.cache
def logistic_surrogate(tol=1e-3):
    paths = each(logistic, TRAIN)
    return wdeim.surrogate(LOGISTIC, paths, TRAIN, times=TIMES, weight=VOLUMES, tol=tol)


def errors(found, exact, weight=None):
    """Relative, over each whole trajectory."""
    weight = sp.eye_array(exact.shape[1]) if weight is None else weight
    weight = sp.diags_array(weight) if weight.ndim == 1 else weight
    found, exact = np.atleast_3d(found), np.atleast_3d(exact)
    misses, sizes = ([np.vdot(x, weight @ x).real for x in y] for y in (found - exact, exact))
    return np.sqrt(np.divide(misses, sizes))


class Blocks:
    """Steady conduction in a square of 2 × 2 blocks, each with a conductivity of its own."""

    def __init__(self, n=19):
        eye, slope = sp.eye_array(n), sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1)
        nodes, edges = np.arange(1, n + 1) / (n + 1), (np.arange(n + 1) + 0.5) / (n + 1)
        gradient = sp.vstack([sp.kron(slope, eye), sp.kron(eye, slope)])
        pairs = ((edges, nodes), (nodes, edges))
        blocks = np.concatenate([(2 * (x[:, None] > 0.5) + (y > 0.5)).ravel() for x, y in pairs])
        self.parts = [gradient.T @ sp.diags_array(1.0 * (blocks == i)) @ gradient for i in range(4)]
        self.load, self.weight = np.ones(n * n), sum(self.parts)
        linear = [(lambda mu, i=i: -(10 ** row(mu, i)), x) for i, x in enumerate(self.parts)]
        self.model = wdeim.Model(mass=self.load, linear=linear, source=self.load)

    def solve(self, mu):
        matrix = sum(10**x * part for x, part in zip(mu, self.parts, strict=True))
        return scipy.sparse.linalg.spsolve(matrix.tocsc(), self.load)


class Front:
    """A shock in Burgers' equation on 60 cells, by upwind fluxes and implicit Euler steps."""

    times = np.linspace(0, 12, 25)
    model = wdeim.Model(
        nonlinear=wdeim.Stencil(
            lambda u, mu: (u[0] ** 2 - u[1] ** 2) / 2,
            np.arange(60)[:, None] + [-1, 0],
            fill=lambda mu: mu[0],
        )
    )

    def solve(self, mu):
        u, ratio = np.ones((61, self.times.size)), self.times[1] / 2
        u[0] = mu[0]
        for n, i in np.ndindex(self.times.size - 1, 60):
            known = u[i + 1, n] + ratio * u[i, n + 1] ** 2
            u[i + 1, n + 1] = (np.sqrt(1 + 4 * ratio * known) - 1) / (2 * ratio)
        return u[1:]
