"""The functions that users write. Their arguments are arrays of the user's library, hence `Any`."""

from __future__ import annotations

import copy
import inspect
import traceback
from collections.abc import Callable
from typing import Any, Literal, Protocol, TypeAlias

from .._backend.arrays import copied
from .._backend.callbacks import Arguments, Caller, Role
from .._backend.identity import ByIdentity
from .._backend.types import Array, ArrayLike, Callback, Scalar


class TimedTheta(Protocol):
    def __call__(self, mu: Any, /, *, t: Any) -> ArrayLike: ...


# theta(mu), or theta(mu, *, t)
Theta: TypeAlias = Callable[[Any], ArrayLike] | TimedTheta
# u(t, mu), or as a theta
Input: TypeAlias = Callable[[Any, Any], ArrayLike] | Theta
# f(x, mu), or f(x, mu, *, t)
StateFunction: TypeAlias = Callable[..., ArrayLike]
# f(x, mu, *coefficients) or b(t, mu, *coefficients), with as many as the term has.
RowFunction: TypeAlias = Callable[..., Any]
# closure(t, a, mu, weights)
Closure: TypeAlias = Callable[[Any, Any, Any, Any], ArrayLike]

# What each kind of function takes, apart from coefficients. Any other kind is a theta.
_ARGUMENTS = {
    **dict.fromkeys(("nonlinear", "derivative"), ("x", "mu")),
    **dict.fromkeys(("u", "source", "dirichlet", "fill"), ("t", "mu")),
    "entries": ("mu", "i", "j"),
}


class UserFunction(ByIdentity):
    """A function with the name that errors and `load` know it by. If it is `timed`, wdeim passes
    the time first, however the function takes it."""

    def __init__(
        self,
        function: Callback,
        name: str,
        time: Literal["first", "keyword"] | None = None,
        complaint: str = "",
    ) -> None:
        super().__init__(function)
        self._complaint = complaint
        self.name, self.timed, self._by_keyword = name, time is not None, time == "keyword"

    def __call__(self, *arguments: Any) -> Any:
        self.require_fit()
        if self._by_keyword:
            return self.function(*arguments[1:], t=arguments[0])
        return self.function(*arguments)

    def require_fit(self) -> None:
        if self._complaint:
            raise TypeError(self._complaint)

    def at(self, t: Scalar | None, *arguments: Any) -> Any:
        """The result for one member."""
        if not self.timed:
            return (self if self._complaint else self.function)(*arguments)
        if t is None:
            raise TypeError(
                f"{self.name} depends on time; pass t= for one state, or times= for snapshots"
            )
        return self(t, *arguments)

    def evaluate(self, call: Caller, t: Scalar, arguments: Arguments, reference: Array) -> Array:
        """The results for a batch."""
        arguments = ((t, Role.TIME), *arguments) if self.timed else arguments
        return call(self.name, self, arguments, reference)

    def renamed(self, name: str) -> UserFunction:
        renamed = copy.copy(self)
        renamed.name = name
        return renamed

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        same_use = isinstance(other, UserFunction) and other.name == self.name
        return same_use and super().__eq__(other)


def user_function(function: Any, name: str, coefficients: int | None = 0) -> UserFunction:
    """The name tells the expected signature. A function without it raises an error when it is
    called."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    kind = name.partition("[")[0]
    arguments, by_keyword = _ARGUMENTS.get(kind, ("mu",)), takes_time(function)
    if by_keyword and kind == "mass":
        raise TypeError(
            f"{name} takes t, but the mass cannot depend on time; divide the equation by that "
            "factor, so that it moves into linear, nonlinear and source"
        )
    leading = arguments[0] == "t"
    if leading and not by_keyword and list(_parameters(function)) == ["mu"]:
        return UserFunction(function, name)
    count, complaint = len(arguments) - (leading and by_keyword) + (coefficients or 0), ""
    if coefficients is not None and not _accepts(function, count, by_keyword):
        listed = ", ".join([*arguments, *(f"c{i}" for i in range(coefficients))])
        timed = "" if leading else f", or ({listed}, *, t) to depend on time"
        complaint = (
            f"{name} takes {inspect.signature(function)}, but must take ({listed})"
            + timed * (kind != "mass")
            + f"; the term has {coefficients} coefficients" * bool(coefficients)
        )
    time: Any = "keyword" if by_keyword else "first" if leading else None
    return UserFunction(function, name, time, complaint)


def raised_by_user(error: BaseException) -> bool:
    """Whether the exception has come out of one of the user's functions."""
    callers = UserFunction.__call__.__code__, UserFunction.at.__code__
    return any(frame.f_code in callers for frame, _ in traceback.walk_tb(error.__traceback__))


def takes_time(function: Callback) -> bool:
    """Whether it has a keyword-only `t` without a default."""
    t = _parameters(function).get("t")
    return t is not None and t.kind is t.KEYWORD_ONLY and t.default is t.empty


def _parameters(function: Callback) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return {}


def _accepts(function: Callback, count: int, time: bool) -> bool:
    try:
        # A decorator may take other arguments than the function inside it.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count), **({"t": 0.0} if time else {}))
    except TypeError:
        return False
    return True


def require_arguments(function: Callback, count: int, message: str) -> None:
    if not callable(function) or not _accepts(function, count, False):
        raise TypeError(message)


def editable(mu: Any) -> Any:
    """A copy of the parameters, if a function could otherwise edit the caller's."""
    return {key: copied(x) for key, x in mu.items()} if type(mu) is dict else copied(mu)


def scalar_values(
    theta: UserFunction, call: Caller, t: Scalar, mu: Array | None, reference: Array
) -> Array:
    """A theta for a batch, (B or 1,)."""
    values = theta.evaluate(call, t, ((mu, Role.PARAMETERS),), reference)
    if values.ndim != 1:
        raise ValueError(
            f"{theta.name} returned shape {values.shape[:-1]}, but must return a scalar"
        )
    return values
