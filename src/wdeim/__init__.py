"""Nonlinear model reduction in a weighted inner product, on NumPy, CuPy and JAX.

`wdeim.jax` and `wdeim.plot` need optional packages, and are imported when first used.
"""

import importlib as _importlib
import typing as _typing

from . import _early_interrupt as _early_interrupt
from ._files.archive import load, save
from ._files.reader import read_matrix
from ._interpolation.assimilation import geim, pbdw
from ._interpolation.canonical import CanonicalForm, canonical_form
from ._interpolation.deim import deim
from ._interpolation.eim import eim
from ._interpolation.estimator import Estimator
from ._interpolation.interpolant import ErrorSplit, Interpolant
from ._kernels.rank_revealing import PivotedQR, pivoted_qr, strong_rrqr
from ._models.elements import Elements
from ._models.entries import MatrixInterpolant
from ._models.matrix_deim import matrix_deim
from ._models.model import Model
from ._models.quadratic import Quadratic
from ._models.second_order import SecondOrderModel
from ._models.terms import NonlinearTerm, Pointwise, Source, Stencil
from ._pod.basis import Basis
from ._pod.incremental import IncrementalPOD
from ._pod.pod import pod
from ._progress import progress
from ._reduction.projection import reduce
from ._reduction.quadrature import Quadrature, ecsw
from ._rom.model import ReducedModel
from ._rom.solution import Solution
from ._selection.select import select
from ._solvers.status import Status
from ._surrogate.entry import surrogate
from ._surrogate.surrogate import Surrogate
from ._version import __version__
from ._weights.fields import balance_fields, field_errors
from ._weights.weight import Weight

if _typing.TYPE_CHECKING:
    from . import jax as jax
    from . import plot as plot

__all__ = [
    "Basis",
    "CanonicalForm",
    "Elements",
    "ErrorSplit",
    "Estimator",
    "IncrementalPOD",
    "Interpolant",
    "MatrixInterpolant",
    "Model",
    "NonlinearTerm",
    "PivotedQR",
    "Pointwise",
    "Quadratic",
    "Quadrature",
    "ReducedModel",
    "SecondOrderModel",
    "Solution",
    "Source",
    "Status",
    "Stencil",
    "Surrogate",
    "Weight",
    "__version__",
    "balance_fields",
    "canonical_form",
    "deim",
    "ecsw",
    "eim",
    "field_errors",
    "geim",
    "load",
    "matrix_deim",
    "pbdw",
    "pivoted_qr",
    "pod",
    "progress",
    "read_matrix",
    "reduce",
    "save",
    "select",
    "strong_rrqr",
    "surrogate",
]


# Hidden from type checkers, for which it would make any misspelled name exist.
if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("jax", "plot"):
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
