"""Every public name has a docstring with an example, and the examples run."""

import doctest
import inspect
import pathlib

import matplotlib.pyplot
import numpy as np
import pytest
import scipy.sparse

import wdeim


def public_objects():
    for module in (wdeim, wdeim.jax, wdeim.plot):
        for name in module.__all__:
            item = getattr(module, name)
            if not callable(item):
                continue
            yield f"{module.__name__}.{name}", item
            if inspect.isclass(item) and not issubclass(item, int):
                for member, value in inspect.getmembers(item):
                    if not member.startswith("_") and (
                        callable(value) or isinstance(value, property)
                    ):
                        yield f"{module.__name__}.{name}.{member}", value


@pytest.mark.parametrize(
    ("name", "item"), list(public_objects()), ids=lambda x: x if isinstance(x, str) else ""
)
def test_example_runs(name, item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np, "pathlib": pathlib, "scipy": scipy, "wdeim": wdeim}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(item), names, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    matplotlib.pyplot.close("all")
    assert result.attempted and not result.failed
