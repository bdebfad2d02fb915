"""The public `restrict` and `AutoSampled`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.arrays import convert, is_traced
from .._backend.callbacks import as_result
from .._backend.entrance import entrance
from .._backend.identity import Unchanging
from .._backend.libraries import JAX
from .._backend.records import static
from .._backend.tracing import call_compiled
from .._backend.types import Array, ArrayLike, DType, HostArray, Indices, Scalar
from .._checks import as_array, as_indices
from .._models.terms import PlacedTerm
from .._system.functions import StateFunction, takes_time, user_function
from .._system.parameters import Params, member_vector, of_member
from ._program import Program
from ._slicing import Limits, Slice


def restrict(
    f: Callable[..., Any], rows: Indices, x: ArrayLike, *args: object
) -> tuple[HostArray, Callable[..., jax.Array]]:
    """Derive the sampled form of a JAX function from its traced program.

    The result holds for every x, not just the example: nothing is probed numerically. A global
    coupling, or an operation that cannot be followed, raises a ValueError that shows its line. A
    coupling is global if one value combines more than 128 state entries, or more than 16 and a
    quarter of the state, or all of it.

    Args:
        f: `f(x, *args)`, from (m,) to (m,).
        rows: (p,), the wanted entries of the result.
        x: An example state. Only its shape and type matter.
        args: Examples of the other arguments: arrays, numbers, None or pytrees of these.

    Returns:
        `(inputs, g)`: the increasing NumPy indices of the state entries that the rows depend on,
        and a function with g(x[inputs], *args) = f(x, *args)[rows]. The cost of g does not depend
        on m, and it works under jit, vmap and grad.

    Examples:
        >>> import jax.numpy as jnp
        >>> def burgers(x, speed):
        ...     return -speed * x * (x - jnp.roll(x, 1))
        >>> x = jnp.arange(1000.0)
        >>> inputs, g = wdeim.jax.restrict(burgers, [0, 500], x, 2.0)
        >>> inputs.tolist(), g(x[inputs], 2.0).tolist()
        ([0, 499, 500, 999], [0.0, -1000.0])
    """
    x = as_array(x, "x")
    if x.ndim != 1:
        raise ValueError(f"x must be a vector, got shape {x.shape}; reshape it inside f")
    leaves, structure = jax.tree.flatten(args)
    size = x.shape[0]

    def flat_f(x: Array, *leaves: Array) -> list[Array]:
        result = f(x, *structure.unflatten(leaves))
        if getattr(result, "ndim", None) != 1:
            found = getattr(result, "shape", type(result).__name__)
            raise ValueError(
                f"f must return a vector, but returned {found}; flatten it with .ravel()"
            )
        return [result]

    try:
        program = Program(flat_f, [x, *leaves], [True] + [False] * len(leaves))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "f must be traceable by JAX: use jax.numpy in place of NumPy, jnp.where in place of "
            "`if`, and close over integers that set shapes"
        ) from error
    rows = as_indices(rows, "rows", program.outputs[0].size)
    with JAX.at_once() if JAX.is_tracing() else contextlib.nullcontext():
        part = Slice(program, [(program.outputs[0], rows)], Limits(size))
    # The program is not kept, for it holds arrays of the full size.
    types = [(value.shape, value.dtype) for value in program.inputs]
    inputs = part.needs[0]

    @entrance
    def g(x: Any, *args: object) -> jax.Array:
        leaves, found = jax.tree.flatten(args)
        shapes, expected = (
            [np.shape(y) for y in (x, *leaves)],
            [inputs.shape, *(s for s, _ in types[1:])],
        )
        if found != structure or shapes != expected:
            raise ValueError(
                f"g takes x[inputs] and arguments like the examples, of shapes {expected}; "
                f"got {shapes}"
            )
        operands = [_cast(y, dtype) for y, (_, dtype) in zip((x, *leaves), types, strict=True)]
        cut = (
            y.reshape(-1)[need] if need.size < y.size else y.reshape(-1)
            for y, need in zip(operands[1:], part.needs[1:], strict=True)
        )
        return part(operands[0], *cut)[0]

    return np.array(inputs), g


def _cast(x: Any, dtype: DType) -> Array:
    x = jnp.asarray(x)
    if not np.can_cast(x.dtype, dtype, "same_kind") or (
        x.dtype.kind in "fc" and x.dtype.itemsize > dtype.itemsize and not x.weak_type
    ):
        raise TypeError(
            f"f was traced for {dtype}, but g got {x.dtype}, which would lose digits; "
            "give restrict example arguments of that type"
        )
    return x.astype(dtype)


class _Restricted(Unchanging):
    """Some rows of an `AutoSampled` term. Its program cannot be pickled, so it is derived again."""

    def __init__(self, function: StateFunction, rows: Indices, examples: tuple[Any, ...]) -> None:
        self._recipe = (
            function,
            rows,
            jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), examples),
        )
        whole = function if len(examples) == 2 else lambda x, mu, t: function(x, mu, t=t)
        examples = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), examples)
        self.inputs, self._rows = restrict(whole, rows, *examples)

    def __call__(self, x: Any, mu: Any) -> jax.Array:
        return self._rows(x, mu)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), self._recipe


class _TimedRestricted(_Restricted):
    def __call__(self, x: Any, mu: Any, *, t: Any) -> jax.Array:  # type: ignore[override]
        return self._rows(x, mu, t)


class AutoSampled(PlacedTerm):
    """A full JAX function `f(x, mu)` as the nonlinear term of a `Model`; see `restrict`.

    `reduce` puts a model with this term on JAX, whichever backend the bases are on. As with a
    matrix, it takes the values that the function reads at that moment; what is to vary goes in mu.

    Args:
        function: `f(x, mu)` or `f(x, mu, *, t)`, from (m,) to (m,).
        x: An example state (m,), of the type that the reduced model will have.
        mu: An example parameter vector (d,), one member's dict, or None.

    Examples:
        >>> import jax.numpy as jnp
        >>> def advection(x, mu):
        ...     return mu[0] * (jnp.roll(x, 1) ** 2 - x**2)
        >>> x = jnp.linspace(0, 1, 100)
        >>> model = wdeim.Model(nonlinear=wdeim.jax.AutoSampled(advection, x, [1.0]))
        >>> model.check_sampling(x, [2.0]) < 1e-6
        True
    """

    _function: StateFunction = static()
    _parameters: Array | dict[str, Array] | None

    def __init__(self, function: StateFunction, x: ArrayLike, mu: Params | None = None) -> None:
        x = convert(as_array(x, "x"), "jax")
        self._fill(_function=function, _example=x, _parameters=of_member(*member_vector(mu, x)))

    def restrict(self, rows: Indices) -> tuple[HostArray, Callable[..., jax.Array]]:
        """The needed state entries and a function of them; see `wdeim.NonlinearTerm`.

        Examples:
            >>> import jax.numpy as jnp
            >>> term = wdeim.jax.AutoSampled(lambda x, mu: x * x[::-1], jnp.ones(9))
            >>> term.restrict([1])[0].tolist()
            [1, 7]
        """
        examples = self._example, self._parameters
        if takes_time(self._function):
            part: _Restricted = _TimedRestricted(self._function, rows, (*examples, jnp.zeros(())))
        else:
            part = _Restricted(self._function, rows, examples)
        return part.inputs, part

    @entrance
    def __call__(self, x: Array, mu: Any, *, t: Scalar | None = None) -> Array:
        """f on all rows. A NumPy state gives a NumPy result."""
        if takes_time(self._function):
            result = as_result(
                user_function(self._function, "nonlinear").at(t, x, mu), self._example
            )
        else:
            result = call_compiled(self._function, x, mu)
        return np.asarray(result) if isinstance(x, np.ndarray) and not is_traced(result) else result
