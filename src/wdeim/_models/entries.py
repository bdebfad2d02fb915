"""A matrix as an affine sum whose factors are a few of its own entries."""

from __future__ import annotations

from typing import Any

from .._backend.arrays import copied, leader, like, namespace, to_host
from .._backend.callbacks import Arguments, Caller, Role, as_result
from .._backend.records import Record, arrays_in, static
from .._backend.sparse import SparseMatrix
from .._backend.types import Array, HostArray, Scalar, Sparse
from .._checks import as_array
from .._system.functions import UserFunction, user_function
from .._system.parameters import Params, member_vector, of_member


class Entry(UserFunction):
    """The theta A(mu)[position]. With `weights` (w, w, p), it adds up local matrices."""

    def __init__(
        self,
        source: UserFunction,
        position: tuple[int, int],
        coefficients: tuple[HostArray, ...],
        weights: HostArray | None,
    ) -> None:
        self.__dict__.update(source.__dict__)
        self.source, self.position = source, position
        self.coefficients, self.weights = coefficients, weights

    def __call__(self, *arguments: Any) -> Any:
        return self.source(*arguments, *(self.position if self.weights is None else ()))

    def at(self, t: Scalar | None, *arguments: Any) -> Any:
        if self.weights is None:
            return self.source.at(t, *arguments, *self.position)
        reference = leader(*arrays_in(arguments), self.weights)
        local = self.source.at(
            t, *arguments, *(copied(like(c, reference)) for c in self.coefficients)
        )
        return self._summed(as_result(local, reference)[..., None])[0]

    def evaluate(self, call: Caller, t: Scalar, arguments: Arguments, reference: Array) -> Array:
        arguments += tuple((like(c, reference), Role.PER_ROW) for c in self.coefficients)
        arguments = ((t, Role.TIME), *arguments) if self.timed else arguments
        values = call(f"{self.name} at {self.position}", self, arguments, reference)
        return values if self.weights is None else self._summed(values)

    def renamed(self, name: str) -> Entry:
        source = user_function(self.function, name, None)
        return Entry(source, self.position, self.coefficients, self.weights)

    def _summed(self, local: Array) -> Array:
        assert self.weights is not None
        if tuple(local.shape[:-1]) != self.weights.shape:
            raise ValueError(
                f"{self.name} returned shape {tuple(local.shape[:-1])}, but must return the local "
                f"matrices as {self.weights.shape}, with the elements last"
            )
        return namespace(local).sum(like(self.weights[..., None], local) * local, axis=(0, 1, 2))

    def _data(self) -> object:
        arrays = () if self.weights is None else (self.weights, *self.coefficients)
        return self.position, [(x.shape, x.tobytes()) for x in arrays]

    def __hash__(self) -> int:
        return hash(self.position)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Entry)
            and self.source == other.source
            and self._data() == other._data()
        )


class MatrixInterpolant(Record):
    """A(μ) ≈ Σ A(μ)[positions[q]] · A_q, with sparse A_q. `matrix_deim` returns one.

    It stands where a `Model` takes a matrix of a sum, and can be negated. Called with one member's
    parameters, it gives the approximation as a SciPy sparse array.

    Examples:
        >>> snapshots = [scipy.sparse.diags_array([1.0, s]) for s in (2.0, 3.0)]
        >>> matrix = wdeim.matrix_deim(snapshots, lambda mu, i, j: mu[0] ** (2 * i))
        >>> (-matrix)([3.0]).diagonal().round(12)
        array([-1., -9.])
    """

    _matrices: tuple[SparseMatrix, ...] = static()
    _entries: tuple[Entry, ...] = static()

    @property
    def positions(self) -> list[tuple[int, int]]:
        """The row and column of each entry that is read; there is one for each term.

        Examples:
            >>> wdeim.matrix_deim([scipy.sparse.eye_array(1)], lambda mu, i, j: 1.0).positions
            [(0, 0)]
        """
        return [entry.position for entry in self._entries]

    def __call__(self, mu: Params | None, *, t: Scalar | None = None) -> Sparse:
        vector, names = member_vector(mu, as_array(0.0, "mu"))
        vector = None if vector is None else to_host(vector)
        first, *others = (to_host(f.at(t, of_member(vector, names))) * x for f, x in terms_of(self))
        return sum(others, start=first)

    def __neg__(self) -> MatrixInterpolant:
        return self._replace(_matrices=tuple(SparseMatrix(-x.host) for x in self._matrices))

    def __repr__(self) -> str:
        shape = self._matrices[0].host.shape
        return f"MatrixInterpolant(shape={shape}, terms={len(self._entries)})"


def terms_of(matrix: MatrixInterpolant) -> list[tuple[Entry, Sparse]]:
    return [(f, x.host) for f, x in zip(matrix._entries, matrix._matrices, strict=True)]
