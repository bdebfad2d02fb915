"""A masked NumPy array. Its blocks have NaN where it has a mask."""

from __future__ import annotations

import numpy as np

from .blocks import Rows


class Masked(Rows):
    @staticmethod
    def holds(x: object, block_entries: int) -> bool:
        return isinstance(x, np.ma.MaskedArray)
