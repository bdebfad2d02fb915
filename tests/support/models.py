"""A small model with every kind of term, and its dense Galerkin projection."""

import numpy as np
from oracles import gaussian, graded_mass, tridiagonal

import wdeim

M, K = 40, 4
PARAMS = np.array([[0.5, 1.0], [0.7, 0.2], [1.0, 0.6], [0.2, 0.9], [0.9, 0.4]])


def row(x, i):
    """x[i], as array-api-strict wants it written."""
    return x[i, ...]


def cubic(x, mu, c):
    return -row(mu, 1) * c * x**3


def theta(mu):
    return row(mu, 0)


def inputs(t, mu):
    return [t * t, row(mu, 1)]


def bump(t, mu, x):
    return (1 + t) / (1 + (x - row(mu, 0)) ** 2)


class Problem:
    def __init__(self, convert=np.asarray, variant="scaled", points=None, mass=True, center=True):
        rng = np.random.default_rng(5)
        self.weight, self.mass = graded_mass(rng, M), tridiagonal(M) / 4 if mass else None
        self.fixed, self.varying = tridiagonal(M, -1.0, 0.3), 0.05 * gaussian(rng, M, M)
        self.c, self.x = rng.uniform(1, 2, M), np.linspace(0, 1, M)
        self.b, self.columns, self.output = (0.2 * gaussian(rng, *s) for s in ([M], [M, 2], [3, M]))
        self.model = wdeim.Model(
            linear=[self.fixed, (theta, convert(self.varying))],
            nonlinear=wdeim.Pointwise(cubic, coefficients=[self.c]),
            source=[self.b, (inputs, self.columns), wdeim.Source(bump, coefficients=[self.x])],
            mass=self.mass,
            output=self.output,
        )
        self.states, *bases = (
            wdeim.pod(convert(gaussian(rng, M, 12)), self.weight, rank=K, center=center)
            for _ in range(3)
        )
        self.interpolants = [wdeim.deim(basis, variant=variant, points=points) for basis in bases]
        self.rom = wdeim.reduce(
            self.model, self.states, self.interpolants[0], source_interpolant=self.interpolants[1]
        )
        self.a0 = np.linspace(-1, 1, K)

    def dense_rhs(self, t, a, mu, interpolate=True):
        states = self.states.to("numpy", precision="double")
        x = states.modes @ a + (0 if states.mean is None else states.mean)
        terms = [cubic(x, mu, self.c), bump(t, mu, self.x)]
        if interpolate:
            terms = [
                i.to("numpy").project(f) for i, f in zip(self.interpolants, terms, strict=True)
            ]
        total = (
            self.fixed @ x
            + mu[0] * self.varying @ x
            + self.b
            + self.columns @ inputs(t, mu)
            + sum(terms)
        )
        if self.mass is None:
            return states.modes.T @ self.weight @ total
        return np.linalg.solve(states.modes.T @ self.mass @ states.modes, states.modes.T @ total)


def scalar_model(function, convert=np.asarray, **parts):
    model = wdeim.Model(nonlinear=wdeim.Pointwise(function), **parts)
    return wdeim.reduce(model, wdeim.Basis(convert(np.eye(1))))


def driven(u, convert=np.asarray, rate=1.0):
    """x′ = u(t, mu) − rate·x."""
    model = wdeim.Model(linear=[[-rate]], source=u and (u, np.ones(1)))
    return wdeim.reduce(model, wdeim.Basis(convert(np.eye(1))))


def dense_model(function, size, convert=np.asarray):
    """y′ = function(y, mu), as a closure."""
    rom = wdeim.reduce(wdeim.Model(), wdeim.Basis(convert(np.eye(size))))
    return rom.with_closure(lambda t, y, mu, weights: function(y, mu))


def reaction(x, mu):
    return row(mu, 0) * (x - x * x * x)


def allen_cahn(convert=np.asarray, function=reaction):
    """u′ = μ₁u″ + μ₀(u − u³) in 10 cosines, and a start."""
    cosines = np.cos(np.pi * np.outer((np.arange(100) + 0.5) / 100, np.arange(16)))
    laplacian = 1e4 * tridiagonal(100, -2.0, 1.0).toarray()
    laplacian[[0, -1], [0, -1]] /= 2
    model = wdeim.Model(
        linear=(lambda mu: row(mu, 1), laplacian), nonlinear=wdeim.Pointwise(function)
    )
    states, interp = (
        wdeim.Basis(convert(cosines[:, :10])),
        wdeim.deim(wdeim.Basis(convert(cosines))),
    )
    start = states.coefficients(convert(cosines[:, :4] @ [0.1, 0.3, 0.1, 0.2]))
    return wdeim.reduce(model, states, interp), start


def coupled_fields(x, mu, is_first):
    left, own, right, other = (row(x, i) for i in range(4))
    return row(mu, 0) * (left - right) * own + is_first * own * other - (1 - is_first) * other**2


def coupled_stencil(fill=0.5, **options):
    own = np.arange(M)
    left, right = np.where(own % 20 == 0, -1, own - 1), np.where(own % 20 == 19, -1, own + 1)
    neighbors = np.stack([left, own, right, (own + 20) % M], axis=1)
    return wdeim.Stencil(coupled_fields, neighbors, coefficients=[own < 20], fill=fill, **options)
