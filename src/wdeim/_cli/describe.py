"""The facts that the command line prints about an object."""

from __future__ import annotations

from typing import Any

from .._backend.arrays import numpy_dtype, to_host
from .._checks import warn
from .._interpolation.estimator import Estimator
from .._interpolation.interpolant import Interpolant
from .._pod.basis import Basis, basis_form


def describe(obj: Any) -> dict[str, Any]:
    if isinstance(obj, Basis):
        has_values = obj.singular_values is not None
        return {
            "rows": obj.modes.shape[0],
            "rank": obj.rank,
            "dtype": numpy_dtype(obj.modes).name,
            "weight": "none" if obj.weight is None else basis_form(obj).kind,
            "centered": obj.mean is not None,
            "method": obj.method,
            "singular_values": to_host(obj.singular_values).tolist() if has_values else None,
            "projection_error": float(to_host(obj.discarded_energy)) ** 0.5 if has_values else None,
        }
    if not isinstance(obj, Interpolant | Estimator):
        return {"summary": repr(obj)}
    try:
        constant = float(to_host(obj.error_constant()))
    except ValueError as error:
        constant = None
        warn(f"the error constant is not available: {error}")
    return describe(obj.basis) | {
        "variant": getattr(obj, "variant", None),
        "error_constant": constant,
        "points": obj.indices.shape[0],
        "indices": to_host(obj.indices).tolist(),
        "support": to_host(obj.support).tolist(),
    }
