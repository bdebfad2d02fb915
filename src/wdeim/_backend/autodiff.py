"""Derivatives: JAX's own where the arrays are JAX's, differences or nothing elsewhere."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Array, eps, is_array, is_jax, is_traced, like, namespace
from .control import full_precision
from .linalg import solve_each


def constant(tree: Any) -> Any:
    """The same values, through which no derivative flows."""
    if "jax" not in sys.modules:
        return tree
    jax = sys.modules["jax"]
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def jvp(function: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    return sys.modules["jax"].jvp(function, primals, tangents)


def with_derivative(function: Any, rule: Any) -> Any:
    """`function` with `rule(primals, tangents) -> (result, tangent)` as its derivative."""
    wrapped = sys.modules["jax"].custom_jvp(function)
    wrapped.defjvp(full_precision(rule))
    return wrapped


def only_when_differentiated(function: Any, tree: Any, others: Any, default: Array) -> Array:
    """`function(tree, others)` while a derivative with respect to `tree` is taken, else `default`.

    The result is a floating-point array that counts as a constant.
    """
    if not is_jax(default):
        return default
    arrays, rebuild = split_arrays((tree, constant(others)))

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        result = function(*rebuild(constant(primals[0])))
        return result, namespace(result).zeros_like(result)

    return with_derivative(lambda arrays, default: default, rule)(arrays, default)


def multiplier(matrix: Array) -> Callable[[Array], Array]:
    """x ↦ matrix @ x, for use inside a loop.

    XLA's CPU product is several times slower with a transposed left operand, which is what a
    gradient asks for. So the transpose is made once, here, and the derivative is written in it.
    """
    if not is_jax(matrix):
        return matrix.__matmul__
    transposed = sys.modules["jax"].lax.optimization_barrier(matrix.T)
    return lambda x: _product()(matrix, transposed, x)


@functools.cache
def _product() -> Any:
    jax = sys.modules["jax"]
    product = jax.custom_jvp(lambda matrix, transposed, x: matrix @ x)

    @full_precision
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (_, transposed, x), (d_matrix, _, d_x) = primals, tangents
        result, terms = product(*primals), []
        if not isinstance(d_matrix, jax.custom_derivatives.SymbolicZero):
            terms.append(d_matrix @ x)
        if not isinstance(d_x, jax.custom_derivatives.SymbolicZero):
            terms.append(jax.numpy.tensordot(transposed, d_x, (0, 0)))
        return result, sum(terms[1:], start=terms[0]) if terms else jax.numpy.zeros_like(result)

    product.defjvp(rule, symbolic_zeros=True)
    return product


def checkpoint(function: Any, *, staged: bool) -> Any:
    """Recompute the function's intermediates on the way back, instead of storing them."""
    return sys.modules["jax"].checkpoint(function, prevent_cse=False) if staged else function


def batched_jacobian(
    function: Callable[[Array, int], Array], x: Array, scale: float = 0.0
) -> Array:
    """Jacobians (B, n, n) of a function that acts on each column of a real (n, B) matrix.

    `function(columns, copies)` is given `copies` batches side by side. Differences take steps
    in proportion to each column, or to `scale` if that is larger.
    """
    xp = namespace(x)
    size, batch = x.shape
    if is_jax(x):
        jax = sys.modules["jax"]
        linear = jax.linearize(lambda y: function(y, 1), x)[1]
        directions = xp.broadcast_to(xp.eye(size, dtype=x.dtype)[:, :, None], (size, size, batch))
        return xp.permute_dims(jax.vmap(linear)(directions), (2, 1, 0))
    norm = xp.max(xp.abs(x), axis=0)
    step = eps(x) ** 0.5 * xp.where(norm > scale, norm, scale or 1.0)
    shifted = x[:, None, :] + _unit_shifts(size, x) * step
    values = xp.reshape(function(xp.reshape(shifted, (size, -1)), size + 1), (size, -1, batch))
    return xp.permute_dims((values[:, 1:, :] - values[:, :1, :]) / step, (2, 0, 1))


def _unit_shifts(size: int, reference: Array) -> Array:
    return like(np.eye(size, size + 1, k=1)[:, :, None], reference)


def implicit_root(
    residual: Callable[[Array], Array], guess: Array, solve: Callable[[Array], Array]
) -> Array:
    """`solve(guess)`, differentiated through residual = 0 and not through the iterations."""
    if not is_jax(guess):
        return solve(guess)

    @full_precision
    def solve_linearized(linear: Any, right_side: Array) -> Array:
        jacobians = batched_jacobian(lambda y, _: linear(y), namespace(guess).zeros_like(guess))
        return solve_each(jacobians, right_side.T[:, :, None])[:, :, 0].T

    custom_root = sys.modules["jax"].lax.custom_root
    return custom_root(residual, guess, lambda _, start: solve(start), solve_linearized)


def compiled(function: Any, tree: Any, *, staged: bool) -> Any:
    """`function(*tree)`, jit-compiled if staged. Leaves that are not arrays count as static."""
    if not staged:
        return function(*tree)
    arrays, rebuild = split_arrays(tree)
    return _compiler()(function, rebuild, arrays)


@functools.cache
def _compiler() -> Any:
    def run(function: Any, rebuild: _Rebuild, arrays: list[Array]) -> Any:
        return function(*rebuild(arrays))

    return sys.modules["jax"].jit(run, static_argnums=(0, 1))


class _Rebuild(tuple[Any, tuple[Any, ...]]):
    """A tree without its arrays; hashable, so that it can key the compilation cache."""

    def __call__(self, arrays: list[Array]) -> Any:
        structure, others = self
        remaining = iter(arrays)
        return structure.unflatten([next(remaining) if x is None else x for x in others])


def split_arrays(tree: Any) -> tuple[list[Array], _Rebuild]:
    leaves, structure = sys.modules["jax"].tree.flatten(tree)
    others = tuple(None if is_array(x) else x for x in leaves)
    return [x for x in leaves if is_array(x)], _Rebuild((structure, others))
