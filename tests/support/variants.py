"""Cases that repeat a feature in a slower form, and so run only with --matrix."""

import pytest


def slow(*cases):
    values = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*each, marks=pytest.mark.matrix) for each in values]
