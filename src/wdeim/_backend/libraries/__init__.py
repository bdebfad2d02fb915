"""One module for each array library. To add one, subclass `Library` and list it here."""

from __future__ import annotations

import sys
from typing import get_args

import array_api_compat as compat
import numpy as np

from ..types import Backend
from .cupy import CuPy
from .jax import Jax
from .numpy import NumPy
from .standard import Library
from .torch import Torch

NUMPY, JAX = NumPy(), Jax()
LIBRARIES = (NUMPY, JAX, CuPy(), Torch())
BACKENDS = get_args(Backend)
_STANDARD = Library()
_by_type: dict[type, Library] = {np.ndarray: NUMPY}


def library_of(x: object) -> Library:
    """NumPy also stands for all that is no array in memory: numbers, files, Dask arrays."""
    try:
        return _by_type[type(x)]
    except KeyError:
        return _by_type.setdefault(type(x), _identify(x))


def library_named(backend: str) -> Library:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {backend!r}")
    return next(library for library in LIBRARIES if library.name == backend)


def _identify(x: object) -> Library:
    for library in LIBRARIES:
        if sys.modules.get(library.name) and isinstance(x, library.array_types()):
            return library
    return _STANDARD if compat.is_array_api_obj(x) and not compat.is_dask_array(x) else NUMPY
