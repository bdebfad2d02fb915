"""A new Runge–Kutta method is a tableau and a line in the list, for both engines."""

import numpy as np
import pytest

import wdeim
from wdeim._solvers.methods import METHODS, Embedded, Implicit
from wdeim._solvers.tableaux import Tableau

TIMES = np.array([0, 0.3, 1])


@pytest.fixture(params=["arrays", "kernel"])
def error_of(request):
    """In the solution 1/(1 + t) of x′ = −x²."""
    model = wdeim.Model(nonlinear=wdeim.Pointwise(lambda x, mu: -(x**2)))
    rom = wdeim.reduce(model, wdeim.Basis(np.eye(1)))
    rom = rom.compile() if request.param == "kernel" else rom
    return lambda **options: abs(rom.solve([1.0], TIMES, **options).states - 1 / (1 + TIMES)).max()


def test_a_third_order_sdirk_method(monkeypatch, error_of):
    g = np.sort(np.roots([1, -3, 3 / 2, -1 / 6]))[1].item()
    weights = -(6 * g**2 - 16 * g + 1) / 4, (6 * g**2 - 20 * g + 5) / 4
    tableau = Tableau((g, (1 + g) / 2, 1), ((), ((1 - g) / 2,), weights), diagonal=g)
    monkeypatch.setitem(METHODS, "sdirk3", Implicit("sdirk3", True, tableau))
    coarse, fine = (error_of(method="sdirk3", substeps=n) for n in (20, 40))
    assert 7 < coarse / fine < 9


def test_the_pair_of_bogacki_and_shampine(monkeypatch, error_of):
    rows = (1 / 2,), (0, 3 / 4), (2 / 9, 1 / 3, 4 / 9)
    embedded = 7 / 24, 1 / 4, 1 / 3, 1 / 8
    tableau = Tableau((0, 1 / 2, 3 / 4, 1), rows, 0, embedded, error_order=3, dense=(0, 0, 0, 0))
    monkeypatch.setitem(METHODS, "bs3", Embedded("bs3", False, (tableau,)))
    assert 1e-9 < error_of(method="bs3", rtol=1e-7) < 1e-7
