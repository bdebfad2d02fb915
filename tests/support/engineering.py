"""Small engineering problems, with full solvers that share no code with the package."""

import functools

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse as sp
from models import row

import wdeim
from wdeim._backend.arrays import to_host

N = 41
NODES = np.linspace(0, 1, N) ** 1.3
TIMES = np.linspace(0, 1, 21)
TRAIN = np.array([[a, b] for a in (0.5, 1.0, 2.0) for b in (0.5, 1.2, 2.0)])
UNSEEN = np.array([[0.7, 1.7], [1.6, 0.8], [1.2, 1.0]])


def assembled(local, factors):
    ends = np.stack([np.arange(N - 1), np.arange(1, N)], axis=1)
    rows, columns = np.repeat(ends, 2, axis=1).ravel(), np.tile(ends, 2).ravel()
    return sp.csr_array((np.outer(factors, local).ravel(), (rows, columns)))


LENGTHS, LEFT_HALF = np.diff(NODES), NODES[1:] < 0.5
MASS = assembled([1 / 3, 1 / 6, 1 / 6, 1 / 3], LENGTHS)
LEFT_MASS = assembled([1 / 3, 1 / 6, 1 / 6, 1 / 3], LENGTHS * LEFT_HALF)
STIFFNESS = assembled([1, -1, -1, 1], 1 / LENGTHS)
AREAS, ENDS, INSIDE = MASS.sum(axis=1), [0, N - 1], np.arange(1, N - 1)


def integrate(rhs, start, times=TIMES):
    options = {"t_eval": times, "method": "LSODA", "rtol": 1e-10, "atol": 1e-12}
    return scipy.integrate.solve_ivp(rhs, times[[0, -1]], start, **options).y


def with_given_ends(mass, force, ends, start):
    """mass x′ = force(t, x) inside, and x = ends(t) at the ends. The momentum is integrated."""
    mass = mass.toarray()[INSIDE]
    inverse = np.linalg.inv(mass[:, INSIDE])

    def field(t, momentum):
        x = np.zeros(N)
        x[ENDS] = ends(t)
        x[INSIDE] = inverse @ (momentum - mass @ x)
        return x

    path = integrate(lambda t, p: force(t, field(t, p))[INSIDE], mass @ start)
    return np.column_stack([field(t, p) for t, p in zip(TIMES, path.T, strict=True)])


def relative_error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def basis_of(paths, convert=np.asarray, weight=MASS, **options):
    """Found in double precision, so that all backends get the same."""
    basis = wdeim.pod(paths, weight, **options)
    mean = None if basis.mean is None else convert(basis.mean)
    return wdeim.Basis(convert(basis.modes), weight, mean=mean)


def first(mu):
    return row(mu, 0)


def second(mu):
    return row(mu, 1)


def heated(t, mu):
    return second(mu) * 4 * t * t / (1 + 3 * t * t)


def cooling(x, mu, area):
    return -area * x**3


def heat_model(varying_mass=False):
    """A rod whose left end is heated, and whose right end is held at 0.5."""
    return wdeim.Model(
        mass=[MASS, (second, LEFT_MASS)] if varying_mass else MASS,
        linear=(first, -0.1 * STIFFNESS),
        nonlinear=wdeim.Pointwise(cooling, coefficients=[AREAS]),
        dirichlet=[([0], heated), ([-1], 0.5)],
        output=[AREAS, (first, -STIFFNESS.toarray()[0])],
    )


@functools.cache
def heat_paths(varying_mass, seen):
    def path(mu):
        return with_given_ends(
            MASS + varying_mass * mu[1] * LEFT_MASS,
            lambda t, x: -0.1 * mu[0] * (STIFFNESS @ x) - AREAS * x**3,
            lambda t: [heated(t, mu), 0.5],
            0.5 * NODES,
        )

    return np.stack([path(mu) for mu in (TRAIN if seen else UNSEEN)])


def heat_rom(convert=np.asarray, varying_mass=False, center=False):
    model, paths = heat_model(varying_mass), heat_paths(varying_mass, True)
    states = basis_of(paths, convert, rank=12, center=center)
    terms = basis_of(model.nonlinear_snapshots(paths), convert, None, rank=16)
    return wdeim.reduce(model, states, wdeim.deim(terms)), states


class Channel:
    """Navier–Stokes on a staggered grid of n × n cells, periodic along x and between two walls.

    A force stirs the fluid, and the walls blow and suck at a rate that grows with time.
    """

    def __init__(self, n=8):
        eye, h = sp.eye_array(n), 1 / n
        back = (eye - sp.eye_array(n, k=-1) - sp.eye_array(n, k=n - 1)) / h
        across = (sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)) / h
        walls = sp.diags_array(np.r_[2, np.zeros(n - 2), 2] / h**2)
        # The pressure of the first cell is 0.
        self.gradient = sp.vstack([sp.kron(back, eye), sp.kron(eye, across)]).tocsr()[:, 1:]
        self.viscous = sp.block_diag(
            [
                sp.kronsum(across.T @ across + walls, back.T @ back),
                sp.kronsum(across @ across.T, back.T @ back),
            ]
        ).tocsr()
        self.along = sp.block_diag(
            [sp.kron(back - back.T, sp.eye_array(size)) / 2 for size in (n, n - 1)]
        ).tocsr()
        own = sp.eye_array(n * n, 2 * n * n - n)
        self.carrier = sp.vstack([own, sp.kron(eye, abs(across) * h / 2) @ own]).tocsr()
        self.velocities, self.pressures = self.gradient.shape
        x, y = (np.arange(n)[:, None] + 0.5) * h, (np.arange(n) + 0.5) * h
        stirring = np.sin(2 * np.pi * y) + np.cos(2 * np.pi * x) * y, np.sin(2 * np.pi * x) * y[1:]
        self.force = np.concatenate([part.ravel() for part in stirring])
        self.blowing = (0.2 * np.sin(2 * np.pi * x) * (y < h) / h).ravel()[1:]
        self.fields = {"u": self.velocities, "p": self.pressures}

    def convection(self, x, y):
        u, v = x[: self.velocities], y[: self.velocities]
        return self.padded(-(self.carrier @ u) * (self.along @ v))

    def padded(self, u):
        return np.concatenate([u, np.zeros(self.pressures)])

    def model(self, convert=np.asarray, nonlinear=True, mass=True):
        nothing = sp.csr_array((self.pressures, self.pressures))
        convection = wdeim.Quadratic(lambda x, y: convert(self.convection(to_host(x), to_host(y))))
        return wdeim.Model(
            mass=self.padded(np.ones(self.velocities)) if mass else None,
            linear=[
                (first, sp.block_diag([-0.05 * self.viscous, nothing])),
                sp.block_array([[None, -self.gradient], [self.gradient.T, None]]),
            ],
            nonlinear=convection if nonlinear else None,
            source=[
                (lambda t, mu: second(mu), self.padded(self.force)),
                (lambda t, mu: t * t, np.append(np.zeros(self.velocities), self.blowing)),
            ],
        )

    def path(self, mu, nonlinear=True):
        """From rest, with the pressure from its Poisson equation."""
        poisson = np.linalg.inv((self.gradient.T @ self.gradient).toarray())

        def rates(t, u):
            force = mu[1] * self.force - 0.05 * mu[0] * (self.viscous @ u)
            force += nonlinear * self.convection(u, u)[: self.velocities]
            pressure = poisson @ (self.gradient.T @ force + 2 * t * self.blowing)
            return force - self.gradient @ pressure, pressure

        path = integrate(lambda t, u: rates(t, u)[0], np.zeros(self.velocities))
        return np.vstack(
            [path, np.column_stack([rates(*x)[1] for x in zip(TIMES, path.T, strict=True)])]
        )

    def basis(self, paths, convert=np.asarray, ranks=(14, 10), supremizers=True):
        u, p = np.split(np.hstack(list(paths)), [self.velocities])
        u, p = (wdeim.pod(x, rank=rank).modes for x, rank in zip((u, p), ranks, strict=True))
        if supremizers:
            u = np.hstack([u, self.gradient @ p])
        return wdeim.Basis(convert(scipy.linalg.block_diag(scipy.linalg.orth(u), p)))


CHANNEL = Channel()


@functools.cache
def channel_paths(seen, nonlinear=True):
    return np.stack([CHANNEL.path(mu, nonlinear) for mu in (TRAIN if seen else UNSEEN)])


def shaken(t, mu):
    return 0.1 * second(mu) * t**3 / (0.2 + t**3)


def ramp(t, mu):
    return t


def hardening(x, mu, area):
    return -50 * area * x**3


def bar_model(moving=True, varying_mass=False):
    """A damped bar on hardening springs, with its left end shaken or held."""
    return wdeim.SecondOrderModel(
        mass=[MASS, (second, LEFT_MASS)] if varying_mass else MASS,
        damping=[0.3 * MASS, (first, 0.02 * STIFFNESS)],
        stiffness=(first, STIFFNESS),
        nonlinear=wdeim.Pointwise(hardening, coefficients=[AREAS]),
        source=(ramp, AREAS),
        dirichlet=([0], shaken if moving else 0.0),
        output=np.eye(N)[-1],
    )


BENT, SWUNG = 0.1 * np.sin(np.pi * NODES / 2), 0.3 * NODES**2


@functools.cache
def bar_paths(moving, varying_mass, seen):
    """Positions and velocities, (2, B, m, T). The end's motion is differentiated by hand."""

    def path(mu):
        mass = (MASS + varying_mass * mu[1] * LEFT_MASS).toarray()[1:]
        damping, inverse = (
            (0.3 * MASS + 0.02 * mu[0] * STIFFNESS).toarray(),
            np.linalg.inv(mass[:, 1:]),
        )

        def end(t):
            d = 0.2 + t**3
            return (
                moving
                * 0.1
                * mu[1]
                * np.array([t**3 / d, 0.6 * t**2 / d**2, 1.2 * t * (0.2 - 2 * t**3) / d**3])
            )

        def rhs(t, y):
            g = end(t)
            q, v = np.append(g[0], y[: N - 1]), np.append(g[1], y[N - 1 :])
            force = t * AREAS - 50 * AREAS * q**3 - mu[0] * (STIFFNESS @ q) - damping @ v
            return np.append(v[1:], inverse @ (force[1:] - mass[:, 0] * g[2]))

        y, g = integrate(rhs, np.append(BENT[1:], SWUNG[1:])), end(TIMES)
        return np.vstack([g[0], y[: N - 1]]), np.vstack([g[1], y[N - 1 :]])

    return np.stack([path(mu) for mu in (TRAIN if seen else UNSEEN)], axis=1)


def bar_rom(convert=np.asarray, moving=True, varying_mass=False):
    model, paths = bar_model(moving, varying_mass), bar_paths(moving, varying_mass, True)
    states = basis_of(np.concatenate(paths), convert, rank=12)
    terms = basis_of(model.nonlinear_snapshots(paths[0]), convert, None, rank=14)
    return wdeim.reduce(model, states, wdeim.deim(terms)), states
