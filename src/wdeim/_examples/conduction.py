"""Heat conduction uₜ = ∇·(k(u)∇u), k = 0.1·(1 + μ₀u²), in a disc with a heated and a cooled arc.

scikit-fem gives the mesh, the matrices and the full solutions.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse.linalg
import scipy.spatial

from .. import Elements, Model, deim, ecsw, pod, reduce
from .._backend.arrays import namespace, to_host
from .._backend.libraries.standard import optional_import
from .._backend.types import Array, HostArray
from .report import Report

LOW, HIGH, TIMES = [0.5, 0.5], [3.0, 1.5], np.linspace(0, 2, 41)
TRAIN = np.stack(np.meshgrid(*np.linspace(LOW, HIGH, 3).T), axis=-1).reshape(-1, 2)
PARAMS, CHECKED, RANK = np.random.default_rng(0).uniform(LOW, HIGH, (64, 2)), 4, 16
# The full model's steps in each interval.
SUBSTEPS = 2


def heated(t: Any, mu: Array) -> Array:
    return mu[1] * 4 * t**3 / (1 + 4 * t**3)


def conduction(u: Array, mu: Array, stiffness: Array) -> Array:
    """For linear triangles: u is (3, p), and their stiffness matrices are (3, 3, p)."""
    xp = namespace(u)
    mean_square = (xp.sum(u * u, axis=0) + xp.sum(u, axis=0) ** 2) / 12
    return -0.1 * (1 + mu[0] * mean_square) * xp.sum(stiffness * u, axis=1)


class Disc:
    """The full model, which knows nothing of wdeim."""

    def __init__(self, nodes: int, substeps: int = SUBSTEPS) -> None:
        skfem = optional_import("skfem", "fem")
        self.substeps = substeps
        number, count = np.arange(nodes), int(3.5 * nodes**0.5)
        inner = np.sqrt(number / nodes) * (1 - nodes**-0.5) * np.exp(2.39996j * number)
        z = np.append(np.exp(2j * np.pi * np.arange(count) / count), inner)
        self.points = np.stack([z.real, z.imag])
        mesh = skfem.MeshTri(self.points, scipy.spatial.Delaunay(self.points.T).simplices.T.copy())
        self.basis = skfem.Basis(mesh, skfem.ElementTriP1())
        self.hot, self.cold = (np.flatnonzero(side * z.real[:count] > 0.7) for side in (-1, 1))
        self._form = skfem.BilinearForm(lambda u, v, w: w.k * (u.grad * v.grad).sum(axis=0))
        self.stiffness = self._form.elemental(self.basis, k=1.0).tolocal()
        self.mass = skfem.BilinearForm(lambda u, v, w: u * v).assemble(self.basis)

    def solve(self, mu: HostArray) -> HostArray:
        """BDF2 with an extrapolated conductivity, from rest."""
        h, free = TIMES[1] / self.substeps, self.basis.complement_dofs(self.hot, self.cold)
        path = [self.basis.zeros()] * 2
        for t in h * np.arange(1, (TIMES.size - 1) * self.substeps + 1):
            guess, u = self.basis.interpolate(2 * path[-1] - path[-2]), self.basis.zeros()
            u[self.hot] = heated(t, mu)
            matrix = 1.5 / h * self.mass + self._form.assemble(
                self.basis, k=0.1 * (1 + mu[0] * guess**2)
            )
            known = self.mass @ (2 * path[-1] - 0.5 * path[-2]) / h - matrix @ u
            u[free] = scipy.sparse.linalg.spsolve(matrix[free][:, free], known[free])
            path.append(u)
        return np.stack(path[1 :: self.substeps], axis=1)


def model_of(disc: Disc) -> Model:
    term = Elements(conduction, disc.basis.element_dofs.T, coefficients=[disc.stiffness])
    return Model(mass=disc.mass, nonlinear=term, dirichlet=[(disc.hot, heated), (disc.cold, 0)])


def run(report: Report) -> None:
    disc = Disc(1500)
    name = f"{len(TRAIN)} full solves, {disc.basis.N:,} nodes and {disc.basis.nelems:,} triangles"
    paths = report.array(report.stage(name, lambda: np.stack([disc.solve(mu) for mu in TRAIN])))
    full_cost, train = 1e3 * report.values["seconds"] / len(TRAIN), report.array(TRAIN)

    model = model_of(disc)
    states = pod(paths, disc.mass, rank=RANK)
    rule = ecsw(model, states, paths, train, tol=1e-4)
    roms = {"ECSW": reduce(model, states, rule)}

    for method, assembled in (("DEIM", True), ("unassembled DEIM", False)):
        terms = model.nonlinear_snapshots(states.project(paths), train, assembled=assembled)
        roms[method] = reduce(model, states, deim(pod(terms, rank=3 * RANK)))
    areas = to_host(disc.mass.sum(axis=1)).reshape(-1, 1)
    residuals = deim(pod(paths * report.array(areas), 1 / areas[:, 0], rank=3 * RANK))
    roms["LSPG"] = reduce(model, states, residuals, projection="lspg")

    exact = np.stack([disc.solve(mu) for mu in PARAMS[:CHECKED]])
    a0, params, rows, errors = report.array(np.zeros(RANK)), report.array(PARAMS), {}, {}
    for method, rom in roms.items():
        result, seconds = report.timed(
            lambda rom=rom: rom.solve(a0, TIMES, params, method="sdirk2", substeps=SUBSTEPS)
        )
        fields = to_host(states.expand(result.states[:CHECKED, ...]))
        misses, sizes = (
            np.array([(x * (disc.mass @ x)).sum(axis=0) for x in y])
            for y in (fields - exact, exact)
        )
        errors[method] = np.sqrt(misses / sizes.max(axis=1, keepdims=True)).max(axis=0)[1:]
        worst = np.sqrt(misses.sum(axis=1) / sizes.sum(axis=1)).max()
        rows[method] = [rom.lift.shape[1] // 3, worst, 1e3 * seconds / len(PARAMS)]
    rows["full model"] = [disc.basis.nelems, "-", full_cost]
    report.table(f"{RANK} modes", ["elements", "largest error", "ms each"], rows)
    report.field(
        "$u$ at $t$ = 2, and the elements of ECSW",
        disc.points,
        disc.basis.mesh.t.T,
        exact[0, :, -1],
        to_host(rule.indices),
    )
    report.panel(f"Largest $L^2$ error at {CHECKED} unseen parameters", "$t$", TIMES[1:], errors)
