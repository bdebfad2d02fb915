"""Right-hand sides written once, for the whole state, in JAX. `restrict` samples them."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial

from .._backend.types import HostArray


class StencilProblem(NamedTuple):
    """x′ = f(x, mu) from `start`, for mu in [low, high]², with RK4 steps that are stable."""

    f: Any
    start: HostArray
    low: float
    high: float
    duration: float
    steps: int


def rc_ladder(size: int) -> StencilProblem:
    def f(x: HostArray, mu: HostArray) -> HostArray:
        drops = jnp.concatenate([-x[:1], -jnp.diff(x)])
        currents = jnp.exp(40 * mu[0] * drops) + drops - 1
        return (currents - jnp.pad(currents[1:], (0, 1))).at[0].add(mu[1])

    return StencilProblem(f, np.zeros(size), 0.5, 1.0, 1.0, 400)


def burgers(side: int) -> StencilProblem:
    """Finite volumes with Rusanov fluxes on a periodic square."""

    def f(x: HostArray, mu: HostArray) -> HostArray:
        u = x.reshape(side, side)
        change = jnp.zeros_like(u)
        for axis in (0, 1):
            right = jnp.roll(u, -1, axis)
            speed = jnp.maximum(jnp.abs(u), jnp.abs(right))
            flux = mu[axis] * ((u**2 + right**2) / 4 - speed * (right - u) / 2)
            change += side * (jnp.roll(flux, 1, axis) - flux)
        return change.ravel()

    wave = np.sin(2 * np.pi * (np.arange(side) + 0.5) / side)
    return StencilProblem(f, (1 + 0.3 * np.outer(wave, wave)).ravel(), 0.8, 1.0, 0.2, 2 * side)


def reaction_diffusion(side: int) -> StencilProblem:
    """The Brusselator, with no-flux walls."""
    kernel = np.array([[0.0, 1.0, 0.0], [1.0, -4.0, 1.0], [0.0, 1.0, 0.0]])

    def laplacian(u: HostArray) -> HostArray:
        return jax.scipy.signal.convolve2d(jnp.pad(u, 1, mode="edge"), kernel, mode="valid")

    def f(x: HostArray, mu: HostArray) -> HostArray:
        u, v = x.reshape(2, side, side)
        reaction = u**2 * v - 2 * mu[1] * u
        return jnp.stack([laplacian(u) + mu[0] - u + reaction, 2 * laplacian(v) - reaction]).ravel()

    wave = np.cos(np.pi * (np.arange(side) + 0.5) / side)
    bump = 0.3 * np.outer(wave, wave).ravel()
    return StencilProblem(f, np.concatenate([1 + bump, 1.5 - bump]), 0.8, 1.2, 2.0, 60)


def finite_elements(side: int) -> StencilProblem:
    """Nonlinear diffusion with linear elements on an unstructured triangle mesh."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)
    interior = ((points > 0) & (points < 1)).all(axis=1)
    points[interior] += np.random.default_rng(0).uniform(-0.25, 0.25, (interior.sum(), 2)) / side
    cells = scipy.spatial.Delaunay(points).simplices
    corners = np.concatenate([np.ones((len(cells), 3, 1)), points[cells]], axis=2)
    areas, gradients = abs(np.linalg.det(corners)) / 2, np.linalg.inv(corners)[:, 1:]
    lumped = np.bincount(cells.ravel(), np.repeat(areas / 3, 3))

    def f(x: HostArray, mu: HostArray) -> HostArray:
        local = x[cells]
        conductivity = 0.01 * (mu[0] + mu[1] * local.mean(axis=1) ** 2)
        flux = (conductivity * areas)[:, None] * jnp.einsum("edi,ei->ed", gradients, local)
        residual = jnp.einsum("edi,ed->ei", gradients, flux)
        return -jax.ops.segment_sum(residual.ravel(), cells.ravel(), len(points)) / lumped

    start = np.exp(-10 * ((points - 0.4) ** 2).sum(axis=1))
    return StencilProblem(f, start, 0.5, 1.0, 0.5, max(side**2 // 10, 20))


PROBLEMS = {
    "RC ladder": (rc_ladder, 1000),
    "finite-volume Burgers": (burgers, 48),
    "reaction–diffusion": (reaction_diffusion, 32),
    "finite elements": (finite_elements, 32),
}
