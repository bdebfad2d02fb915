"""Problems that are sums over elements, with assemblers that share no code with the package."""

import functools

import numpy as np
import scipy.integrate
import scipy.sparse as sp
import scipy.spatial
from engineering import basis_of
from models import row

import wdeim

_SIDE = np.linspace(0, 1, 9)
POINTS = np.stack(np.meshgrid(_SIDE, _SIDE), axis=-1).reshape(-1, 2)
_INNER = ((POINTS > 0) & (POINTS < 1)).all(axis=1)
POINTS[_INNER] += np.random.default_rng(0).uniform(-0.04, 0.04, (_INNER.sum(), 2))
CELLS, SIZE = scipy.spatial.Delaunay(POINTS).simplices, len(POINTS)
_EDGES = POINTS[CELLS[:, [2, 0, 1]]] - POINTS[CELLS[:, [1, 2, 0]]]
AREAS = abs(np.linalg.det(_EDGES[:, :2])) / 2
LOCAL = _EDGES @ _EDGES.mT / (4 * AREAS[:, None, None])
CENTRES, LEFT = POINTS[CELLS].mean(axis=1), POINTS[:, 0] == 0
LUMPED = np.bincount(CELLS.ravel(), np.repeat(AREAS / 3, 3))
TIMES = np.linspace(0, 1, 11)
TRAIN = np.array([[a, b] for a in (0.5, 1.5, 3.0) for b in (0.6, 1.0, 1.5)])
UNSEEN = np.array([[0.9, 1.3], [2.4, 0.8], [1.2, 1.1]])


def matrix(factors):
    places = np.repeat(CELLS, 3, axis=1).ravel(), np.tile(CELLS, 3).ravel()
    return sp.csr_array(((LOCAL * factors[:, None, None]).ravel(), places))


def conduction(x, mu, local):
    a, b, c = (row(x, j) for j in range(3))
    flux = local[:, 0, ...] * a + local[:, 1, ...] * b + local[:, 2, ...] * c
    return -0.1 * (1 + row(mu, 0) * ((a + b + c) / 3) ** 2) * flux


def conduction_slopes(x, mu, local):
    mean, flux = x.mean(axis=0), (local * x).sum(axis=1)
    return -0.1 * ((1 + mu[0] * mean**2) * local + 2 / 3 * mu[0] * mean * flux[:, None])


def full_conduction(x, mu):
    return -matrix(0.1 * (1 + mu[0] * x[CELLS].mean(axis=1) ** 2)) @ x


def warmed(t, mu):
    return row(mu, 1) * 2 * t / (1 + t)


def plate(**options):
    term = wdeim.Elements(conduction, CELLS, coefficients=[LOCAL], **options)
    return wdeim.Model(mass=LUMPED, nonlinear=term, dirichlet=(LEFT, warmed))


@functools.cache
def plate_paths(seen):
    def path(mu):
        def rhs(t, x):
            return np.where(LEFT, 2 * mu[1] / (1 + t) ** 2, full_conduction(x, mu) / LUMPED)

        options = {"t_eval": TIMES, "rtol": 1e-7, "atol": 1e-9}
        return scipy.integrate.solve_ivp(rhs, (0, 1), np.zeros(SIZE), **options).y

    return np.stack([path(mu) for mu in (TRAIN if seen else UNSEEN)])


def plate_rom(kind, convert=np.asarray, **options):
    """The reduced model, its basis, and what samples its term."""
    model, paths = plate(**options), plate_paths(True)
    states = basis_of(paths, convert, LUMPED, rank=8)
    if kind == "ecsw":
        rule = wdeim.ecsw(model, states, convert(paths), convert(TRAIN), tol=1e-3)
    else:
        terms = model.nonlinear_snapshots(paths, TRAIN, assembled=kind == "deim")
        rule = wdeim.deim(basis_of(terms, convert, None, rank=24), points=30)
    return wdeim.reduce(model, states, rule), states, rule


def inclusion(mu, x):
    return 1 + 5 / (1 + 20 * (x - row(mu, 0) / 3) ** 2)


def local_inclusion(mu, local, x):
    return inclusion(mu, x) * local


def inclusion_entry(mu, i, j):
    pairs = (CELLS[:, :, None] == i) & (CELLS[:, None, :] == j)
    elements = np.flatnonzero(pairs.any(axis=(1, 2)))
    parts = zip(LOCAL[pairs].tolist(), CENTRES[elements, 0].tolist(), strict=True)
    return sum(local * inclusion(mu, x) for local, x in parts)


def inclusion_matrix(by_elements, rank=14):
    train = np.linspace(0.5, 3, 20)[:, None]
    snapshots = [matrix(inclusion(mu, CENTRES[:, 0])) for mu in train]
    if not by_elements:
        return wdeim.matrix_deim(snapshots, inclusion_entry, train, rank=rank)
    per_element = {"cells": CELLS, "coefficients": [LOCAL, CENTRES[:, 0]]}
    return wdeim.matrix_deim(snapshots, local_inclusion, train, rank=rank, **per_element)
