"""Choosing elements by ECSW."""

import numpy as np
import scipy.optimize

import wdeim

from .harness import Entry


def conduction(u, mu):
    """Right triangles of equal size, with the right angle at the first node."""
    along, across, k = u[1] - u[0], u[2] - u[0], 1 + (u[0] + u[1] + u[2]) ** 2 / 9
    return [k * (along + across), -k * along, -k * across]


def problem(side, count):
    """2·side² triangles, and snapshots of a hot spot that wanders."""
    nodes = np.arange((side + 1) ** 2).reshape(side + 1, -1)
    corners = [nodes[:-1, :-1], nodes[1:, :-1], nodes[:-1, 1:]]
    lower = np.stack(corners, axis=-1).reshape(-1, 3)
    cells = np.vstack([lower, nodes.size - 1 - lower])
    x, y = (axis.reshape(-1, 1) / side for axis in np.indices(nodes.shape))
    spots = np.random.default_rng(0).uniform(0.3, 0.7, (2, count))
    snapshots = np.exp(-((x - spots[0]) ** 2 + (y - spots[1]) ** 2) / 0.1)
    return wdeim.Model(nonlinear=wdeim.Elements(conduction, cells)), cells, snapshots


def ecsw(bench):
    if bench.backend != "numpy":
        return
    for side in bench.size((32, 224), (6,)):
        _compare(bench, *problem(side, bench.size(200, 10)))


def _compare(bench, model, cells, snapshots):
    states = wdeim.pod(snapshots, rank=bench.size(20, 4))

    def with_scipy():
        parts = model.nonlinear_snapshots(states.project(snapshots), assembled=False)
        matrix = (states.modes[cells].mT @ parts.reshape(*cells.shape, -1)).reshape(len(cells), -1)
        target = matrix.sum(axis=0)
        return np.count_nonzero(scipy.optimize.nnls(matrix.T, target, maxiter=10**6)[0])

    # SciPy cannot stop at a tolerance, and needs the whole matrix: 3.2 GB at the larger size.
    rivals = [Entry("scipy.optimize.nnls", with_scipy, int)] * (len(cells) < 10_000)
    bench.compare(
        f"ECSW, {len(cells):,} elements",
        "elements chosen",
        Entry("wdeim", lambda: wdeim.ecsw(model, states, snapshots), lambda x: x.indices.size),
        *rivals,
    )
