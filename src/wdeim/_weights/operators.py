"""A weight that is known only through its products."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import scipy.sparse.linalg

from .._backend.arrays import eps, is_single, is_traced, known, like, namespace, small, to_host
from .._backend.linalg import adjoint, real
from .._backend.places.blocks import Rows
from .._backend.records import static
from .._backend.types import Array, HostArray, present
from .._checks import require_finite, warn
from .forms import InnerProduct
from .spectrum import VERY_STIFF
from .validation import checked_diagonal, indefinite, single_precision_warning, singular

# Up to this size, the diagonal is read from products with all unit vectors.
_PROBED_SIZE = 20_000


class OperatorForm(InnerProduct):
    multiply: Callable[[Array], Any] = static()
    given_diagonal: Array | None = None

    kind = "operator"

    def _times(self, x: Array) -> Array:
        product = self.multiply(x)
        if tuple(getattr(product, "shape", ())) != tuple(x.shape):
            raise ValueError(
                f"the weight operator turned shape {tuple(x.shape)} into "
                f"{getattr(product, 'shape', type(product))}; it must map (m, k) arrays to (m, k)"
            )
        require_finite(product, "the product of the weight operator")
        return like(product, x)

    def softest(self, reference: Array, *, thorough: bool = False) -> float:
        # SciPy's operators take any precision. A function is promised that of the snapshots.
        return 0.0 if isinstance(self.multiply, OnHost) else 1.0

    def root_of_gram(self, tall: Rows, mixing: Array) -> tuple[Array, Array]:
        roots, vectors = super().root_of_gram(tall, mixing)
        xp = namespace(roots)
        columns = xp.sum(xp.any(mixing != 0, axis=0))
        if is_single(tall.reference) and known(xp.sum(roots**2 > VERY_STIFF) < columns):
            warn(single_precision_warning("the weight's function is called in single precision"))
        return roots, vectors

    def diagonal(self, reference: Array) -> Array:
        if self.given_diagonal is not None:
            return self.given_diagonal
        if self.size > _PROBED_SIZE:
            raise ValueError(
                "this step needs the diagonal of the weight, which an operator of this size does "
                "not reveal; pass Weight.from_operator(..., diagonal=d), or variant='pointwise'"
            )
        return self._remembered("diagonal", lambda: self._probed_diagonal(reference))

    def _probed_diagonal(self, reference: Array) -> Array:
        pieces = []
        for start in range(0, self.size, 256):
            units = like(np.eye(self.size, min(256, self.size - start), k=-start), reference)
            pieces.append(small(namespace(units).sum(units * self.apply(units), axis=0)))
        return checked_diagonal(namespace(*pieces).concat(pieces))

    def rough_scales(self, reference: Array) -> Array:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size=(self.size, 4))
        probes = like(signs / self.size**0.5, reference)
        products = small(probes.T @ self.apply(probes))
        xp = namespace(products)
        mean_diagonal = xp.mean(real(xp.diagonal(products)))
        if known(
            abs(products - adjoint(products)).max() > eps(probes) ** 0.5 * abs(products).max()
        ):
            raise ValueError(
                "the weight operator is not symmetric; if Dirichlet rows were cleared, "
                "apply it without boundary conditions"
            )
        if known(mean_diagonal <= 0):
            raise indefinite("random vectors have no positive squared norm")
        if self.given_diagonal is not None:
            return present(self.scales(reference))
        return like(xp.full(self.size, xp.sqrt(mean_diagonal)), reference)

    def factor(self) -> NoReturn:
        raise ValueError(
            "the generalized variant needs a factor of the weight, which an operator does not "
            "have; pass the matrix or Weight.from_factor(L), or use variant='scaled'"
        )

    def solve(self, x: Array, reference: Array) -> Array:
        x = to_host(x)
        scales = to_host(self.rough_scales(reference))

        def equilibrated(y: HostArray) -> HostArray:
            return to_host(self.apply(like((y / scales)[:, None], reference)))[:, 0] / scales

        dtype = np.result_type(x.dtype, equilibrated(scales).dtype)
        operator = scipy.sparse.linalg.LinearOperator((self.size,) * 2, equilibrated, dtype=dtype)
        columns = []
        for column in x.T:
            with np.errstate(all="ignore"):
                solution, failed = scipy.sparse.linalg.cg(
                    operator, column / scales, rtol=eps(reference) ** 0.75
                )
            if failed:
                raise singular()
            columns.append(solution / scales)
        return np.stack(columns, axis=1)


class OnHost:
    """A SciPy linear operator as a function of arrays of any backend."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator

    def __call__(self, x: Array) -> Array:
        if is_traced(x):
            raise TypeError(
                "a SciPy LinearOperator cannot be traced by JAX; pass a sparse matrix, or a JAX "
                "function to Weight.from_operator"
            )
        return like(np.asarray(self.operator.matmat(to_host(x))), x)
