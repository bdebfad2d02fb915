"""Cases that repeat a feature in a slower form, and so run only with --exhaustive."""

import pytest


def slow(*cases, marks=pytest.mark.exhaustive):
    values = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*each, marks=marks) for each in values]
