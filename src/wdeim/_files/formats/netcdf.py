"""NetCDF 3. Version 4 is HDF5."""

from __future__ import annotations

import math
from typing import Any

import scipy.io

from ..._backend.types import HostArray
from ..layout import Layout
from ..variables import NUMERIC, Request, Variable
from .packing import ATTRIBUTES, unpacked


class _Copied:
    """SciPy cannot close the file while a view of its memory lives."""

    def __init__(self, file: Any, name: str) -> None:
        self._file, self._name = file, name
        data = file.variables[name].data
        self.shape, self.dtype = data.shape, data.dtype.newbyteorder("=")

    def __getitem__(self, key: Any) -> HostArray:
        return self._file.variables[self._name].data[key].astype(self.dtype)


def variables(request: Request) -> list[Variable]:
    stream = request.files.enter_context(request.path.open("rb"))
    file = request.files.enter_context(scipy.io.netcdf_file(stream, mmap=True))

    def variable(name: str) -> Variable:
        stored, layout = _Copied(file, name), Layout(file.variables[name].dimensions)
        nbytes = math.prod(stored.shape) * stored.dtype.itemsize
        plain = Variable(name, stored.shape, nbytes, lambda: stored[...], math.inf, lambda: stored)
        attributes = {key: getattr(file.variables[name], key, None) for key in ATTRIBUTES}
        return unpacked(plain._replace(layout=lambda: layout), stored, attributes, netcdf=True)

    return [variable(name) for name, x in file.variables.items() if x.data.dtype.kind in NUMERIC]
