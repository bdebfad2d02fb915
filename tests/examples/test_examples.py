"""The examples run, draw their figures, and give the values of an independent SciPy computation."""

import matplotlib.figure
import matplotlib.image
import numpy as np
import pytest
from solved import FRESH, logistic_surrogate
from variants import slow

import wdeim
from wdeim._cli.main import main
from wdeim._examples.catalog import run_example
from wdeim._examples.report import Report
from wdeim._examples.sweep import _prepared


@pytest.fixture
def values(tmp_path):
    def run(name, backend="numpy"):
        found = run_example(name, backend, tmp_path).values
        assert matplotlib.image.imread(tmp_path / f"{name}.png").std() > 0.05
        return found

    return run


@pytest.mark.parametrize("backend", ["numpy", *slow("jax")])
def test_example_1(values, backend):
    found = values("example1", backend)
    for name, constant, error in (("DEIM", 79.1, 2.7e-8), ("Q-DEIM", 20.9, 1.0e-8)):
        assert found["selector", name, "error constant"] == pytest.approx(constant, rel=5e-3)
        assert found["selector", name, "largest error"] == pytest.approx(error, rel=5e-2)


def test_example_2(values):
    found = values("example2")
    errors = {
        k: found["modes and points", f"k = {k}", "largest D-norm error"] for k in (10, 20, 40)
    }
    assert errors[10] == pytest.approx(2.8e-2, rel=0.03) and errors[20] == pytest.approx(
        1.0e-5, rel=0.05
    )
    assert errors[40] < 7.6e-9


@pytest.mark.exhaustive
def test_examples_3_and_4(values):
    """Symmetry ties the pivots, so the errors agree to a factor of about 2."""
    found = values("example3")
    for name, error in (("I", 1.1e-4), ("L2", 7.6e-5), ("H1", 6.6e-3)):
        assert 0.5 < found["generalized, rank 40", name, "largest error"] / error < 2
    assert found["error over the best", "L2, rank 10", "fitted"] < 1.4
    assert found["error over the best", "L2, rank 10", "srrqr"] > 3
    found = values("example4")
    for name, error in (("L2", 1.1e-4), ("H1", 2.5e-3)):
        assert 0.5 < found[f"{name}, rank 40", "pointwise", "largest error"] / error < 2
    assert found["H1, rank 40", "pointwise", "error constant"] < 10
    assert found["H1, rank 40", "pointwise", "bound"] > 10_000


@pytest.mark.matrix
def test_example_5(values):
    found = values("example5")
    assert found["mean H1 error", "WPOD-WDEIM", "source, 24 points"] < 2e-3
    assert found["mean H1 error", "WPOD-WDEIM", "solution, 28 modes"] < 5e-4


@pytest.mark.matrix
def test_sweep(values):
    found = values("sweep")
    assert found["error"] < 2e-3 and found["succeeded"] == 4096


def test_the_sweep_says_when_it_finds_no_compiler(monkeypatch, capsys):
    fitted = logistic_surrogate()
    monkeypatch.setenv("CC", "no-such-compiler")
    assert _prepared(Report("numpy", None), fitted, FRESH) is fitted
    assert "slower array solver, because CC names 'no-such-compiler'" in capsys.readouterr().out


@pytest.mark.exhaustive
def test_conduction(values):
    found = values("conduction")
    for method in ("ECSW", "DEIM", "unassembled DEIM", "LSPG"):
        assert found["16 modes", method, "largest error"] < 1e-3


@pytest.mark.exhaustive
def test_shock(values):
    found = {key[1:]: value for key, value in values("shock").items()}
    for sizes in ("10/10/20", "20/20/20", "20/20/40", "20/40/40"):
        assert found[f"LSPG {sizes}", "failed"] == 0
        assert found[f"LSPG {sizes}", "largest error"] < 0.1
    assert found["DEIM 20/20/20", "largest error"] > 0.3


def test_scaling(values):
    found = values("scaling")
    assert found["largest error, rank 24", "unweighted", "species"] > 0.5
    assert found["largest error, rank 24", "balanced", "species"] < 1e-4


@pytest.mark.matrix
def test_training(values):
    found = values("training", "jax")
    for name in ("diffusion", "reaction"):
        assert found["parameters", "recovered", name] == pytest.approx(
            found["parameters", "true", name], rel=2e-3
        )
    without, learned = (
        found["closure", "error at unseen parameters", key] for key in ("without", "with")
    )
    assert learned < without / 10


@pytest.mark.exhaustive
def test_automatic_restriction(values):
    errors = [
        value for key, value in values("automatic", "jax").items() if key[-1] == "largest error"
    ]
    assert len(errors) == 4 and max(errors) < 1e-3


def test_the_command_runs_an_example(capsys):
    assert main(["example", "scaling"]) == 0
    assert "balanced" in capsys.readouterr().out


def test_plots_draw_the_right_numbers_on_the_given_axes(on, rng):
    snapshots = rng.normal(size=(60, 20))
    basis = wdeim.pod(on(snapshots), rank=6)
    interp, axes = wdeim.deim(basis), matplotlib.figure.Figure().subplots(4)
    assert wdeim.plot.singular_values(basis, ax=axes[0]) is axes[0]
    values = np.linalg.svd(snapshots, compute_uv=False)
    np.testing.assert_allclose(axes[0].lines[0].get_ydata(), values[:6] / values[0], rtol=1e-5)
    assert wdeim.plot.points(interp, snapshots[:, :2], ax=axes[1]) is axes[1]
    assert np.array_equal(
        axes[1].collections[-1].get_offsets(), snapshots[on.host(interp.indices), :2]
    )
    assert wdeim.plot.errors(basis, on(snapshots), ranks=[6], ax=axes[2]) is axes[2]
    errors = np.linalg.norm(snapshots - on.host(interp.project(on(snapshots))), axis=0)
    assert axes[2].lines[0].get_ydata()[0] == pytest.approx(
        max(errors / np.linalg.norm(snapshots, axis=0)), rel=1e-4
    )
    assert wdeim.plot.error_constants(basis, ranks=[6], ax=axes[3]) is axes[3]
    assert axes[3].lines[0].get_ydata()[0] == on.host(interp.error_constant())
