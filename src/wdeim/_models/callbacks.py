"""The functions that users write. Their arguments are arrays of the user's library, hence `Any`."""

from collections.abc import Callable
from typing import Any, TypeAlias

from .._backend.types import ArrayLike

# theta(mu)
Theta: TypeAlias = Callable[[Any], ArrayLike]
# u(t, mu)
Input: TypeAlias = Callable[[Any, Any], ArrayLike]
# f(x, mu)
StateFunction: TypeAlias = Callable[[Any, Any], ArrayLike]
# f(x, mu, *coefficients) or b(t, mu, *coefficients), with as many as the term has.
RowFunction: TypeAlias = Callable[..., Any]
# closure(t, a, mu, weights)
Closure: TypeAlias = Callable[[Any, Any, Any, Any], ArrayLike]
