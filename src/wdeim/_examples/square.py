"""Bilinear finite elements on the unit square. Node (i, j) is row i·side + j."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._backend.types import HostArray


class Square:
    def __init__(self, side: int) -> None:
        self.line = np.linspace(0, 1, side)
        self.x, self.y = (c.ravel() for c in np.meshgrid(self.line, self.line, indexing="ij"))
        h = self.line[1]
        mass = _assemble(side, h / 6 * np.array([[2, 1], [1, 2]]))
        stiffness = _assemble(side, np.array([[1, -1], [-1, 1]]) / h)
        slope = _assemble(side, np.array([[-1, 1], [-1, 1]]) / 2)
        self.mass = _kron(mass, mass)
        self.stiffness = _kron(stiffness, mass) + _kron(mass, stiffness)
        self.convection = _kron(slope, mass), _kron(mass, slope)

    def weight(self, name: str) -> Any:
        """The matrix of the inner product "I", "L2" or "H1"."""
        return {"I": None, "L2": self.mass, "H1": self.mass + self.stiffness}[name]


def _assemble(side: int, element: HostArray) -> Any:
    diagonal = np.zeros(side)
    diagonal[:-1] += element[0, 0]
    diagonal[1:] += element[1, 1]
    bands = [np.full(side - 1, element[1, 0]), diagonal, np.full(side - 1, element[0, 1])]
    return scipy.sparse.diags_array(bands, offsets=[-1, 0, 1])


def _kron(first: Any, second: Any) -> Any:
    return scipy.sparse.kron(first, second, format="csr")


def corner_peaks(side: int, samples: int) -> HostArray:
    """The paper's Example 3 on a side × side grid, for samples × samples parameters."""
    line, mu = np.linspace(0, 1, side)[:, None], np.linspace(0, 1, samples)
    squares = [((1 - z) - (0.99 * p - 1)) ** 2 for z, p in ((line, mu), (1 - line, 1 - mu))]
    values = np.zeros((side, side, samples, samples))
    for i in range(side):
        for first in squares:
            for second in squares:
                values[i] += 1 / np.sqrt(first[i, :, None] + second[:, None, :] + 0.1**2)
    return values.reshape(side**2, samples**2)
