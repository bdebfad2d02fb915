"""One class for each place where a tall matrix can live. To add one, list it here."""

from __future__ import annotations

from .blocks import Rows
from .dask import OnDask
from .device import OnDevice
from .host_view import InHostMemory
from .masked import Masked
from .memory import InMemory
from .stored import Stored

# The first that holds a matrix serves it.
PLACES: tuple[type[Rows], ...] = (Masked, Stored, InMemory, OnDask, InHostMemory, OnDevice)
