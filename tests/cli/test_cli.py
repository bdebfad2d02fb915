import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from oracles import assert_close, assert_contract, graded_mass, root, weighted_svd, with_spectrum
from saved_objects import VERSION_1
from writers import write_hdf5, write_v73

import wdeim


@pytest.fixture
def data(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    snapshots, mass = with_spectrum(rng, 60, 20, 0.6 ** np.arange(20)), graded_mass(rng, 60)
    np.save("u.npy", snapshots)
    np.savetxt("rows.txt", snapshots.T)
    scipy.io.mmwrite("mass.mtx", mass)
    return snapshots, mass


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_fit_reports_what_it_saved(data, run, backend):
    snapshots, mass = data
    out, err = run(
        f"fit u.npy --weight mass.mtx --rank 6 --points 9 --backend {backend} -o model --json"
    )
    facts, interp = json.loads(out), wdeim.load("model")
    assert not err and facts["indices"] == interp.indices.tolist() and len(facts["indices"]) == 9
    assert_contract(np.array(facts["singular_values"]), weighted_svd(snapshots, mass)[1])
    upper = root(mass, 60)
    for key, projector in (("projection_error", interp.basis), ("interpolation_error", interp)):
        error = np.linalg.norm(upper @ (snapshots - projector.project(snapshots)))
        assert facts[key] == pytest.approx(error / np.linalg.norm(upper @ snapshots))
    assert json.loads(run("info model --json")[0])["error_constant"] == pytest.approx(
        facts["error_constant"]
    )


def test_the_fitted_selector(data, run):
    snapshots, mass = data
    errors = {
        name: json.loads(
            run(f"fit u.npy --weight mass.mtx --rank 6 --selector {name} -o m --json")[0]
        )
        for name in ("srrqr", "fitted")
    }
    expected = wdeim.deim(
        wdeim.pod(snapshots, mass, rank=6), selector="fitted", snapshots=snapshots
    )
    assert errors["fitted"]["indices"] == expected.indices.tolist()
    assert errors["fitted"]["interpolation_error"] < errors["srrqr"]["interpolation_error"]


def test_the_summary_the_plot_and_joined_files(data, run, tmp_path):
    out = run("fit rows.txt rows.txt --transpose --energy 0.99 --center -o model --plot fit.png")[0]
    assert "60 rows (space) x 40 columns" in out and "error constant" in out
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "numerical rank 20" in run("fit u.npy --rank 30 -o model")[1]
    assert "0-based" in run("fit --help")[0]


@pytest.mark.parametrize("ending", ["npy", "mat", "csv", "txt"])
def test_apply_rebuilds_fields(data, run, ending):
    np.save("complex.npy", data[0] * (1 + 1j))
    run("fit complex.npy --weight mass.mtx --variant generalized -o model")
    np.save("samples.npy", (data[0] * 1j)[wdeim.load("model").support, :3])
    run(f"apply model samples.npy -o fields.{ending}")
    assert_close(wdeim.read_matrix(f"fields.{ending}"), data[0][:, :3] * 1j, 1e-12)
    run(f"apply model u.npy -o fields.{ending}")
    assert_close(wdeim.read_matrix(f"fields.{ending}"), data[0], 1e-12)


@pytest.mark.parametrize("transposed", [False, True])
def test_large_files_of_several_formats_are_joined_without_loading(data, run, transposed):
    parts = [part.T if transposed else part for part in np.split(data[0], [7, 12], axis=1)]
    np.save("a.npy", parts[0])
    write_hdf5("b.h5", parts[1])
    write_v73("c.mat", u=parts[2])
    flags = "--rank 6 -o model --json"
    # With no memory to load anything, the files must be read in blocks.
    found = json.loads(
        run(f"fit a.npy b.h5 c.mat {flags} --max-gib 0" + " --transpose" * transposed)[0]
    )
    expected = json.loads(run(f"fit u.npy {flags}")[0])
    assert found["indices"] == expected["indices"]
    assert found["interpolation_error"] == pytest.approx(expected["interpolation_error"])


def test_the_export_follows_the_documented_matlab_formula(data, run):
    run("fit u.npy --weight mass.mtx --rank 6 --center -o model")
    run("export model -o model.mat")
    found, f = scipy.io.loadmat("model.mat"), data[0][:, :1]
    support = found["support"].ravel().astype(int) - 1
    rebuilt = found["offset"] + found["modes"] @ found["solver"] @ (f - found["offset"])[support]
    assert_close(rebuilt, wdeim.load("model").project(f), 1e-13)


def test_info(run):
    assert {"numpy", "jax", "cupy"} <= json.loads(run("info --json")[0]).keys()
    for path in VERSION_1.glob("*.wdeim"):
        assert "format version        1" in run(f"info {path}")[0]
    assert "theta[0]" in run(f"info {VERSION_1}/rom.wdeim")[0]


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("fit missing.npy -o model", 1, "does not exist"),
        ("fit rows.txt --weight mass.mtx -o model", 1, "add --transpose"),
        ("fit u.npy --weight u.npy -o model", 1, "square"),
        ("fit u.npy -o u.npy", 1, "is an input"),
        ("fit u.npy -o nowhere/model", 1, "folder does not exist"),
        ("fit u.npy --rank 0 -o model", 1, "at least 1"),
        ("fit u.npy --points 99 -o model", 1, "only 60"),
        ("fit u.npy --plot fit.xyz -o model", 1, ".png"),
        ("fit u.npy --rank 3 --rtol 0.1 -o model", 2, "not allowed"),
        ("fit u.npy", 2, "required"),
        ("info u.npy", 1, "not written by wdeim"),
        (f"apply {VERSION_1}/interpolant.wdeim u.npy -o model.npy", 1, "takes 4"),
        (f"apply {VERSION_1}/rom.wdeim u.npy -o model.npy", 1, "ReducedModel"),
        ("example training --backend numpy", 1, "JAX only"),
    ],
)
def test_errors_are_one_line(data, run, tmp_path, line, status, words):
    out, err = run(line, status)
    assert not out and err.startswith("wdeim: error: ") and err.count("\n") == 1 and words in err
    assert not list(tmp_path.glob("model*"))
    assert np.array_equal(np.load("u.npy"), data[0])


def test_progress_is_shown_on_a_terminal_or_on_request(data, run, monkeypatch, capsys):
    wdeim.pod(data[0])
    assert not capsys.readouterr().err
    with wdeim.progress():
        wdeim.pod(data[0])
    assert "forming the modes" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "selecting points" in run("fit u.npy -o model")[1]


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's RLIMIT_DATA")
def test_fit_on_a_file_four_times_the_memory_cap(tmp_path, monkeypatch):
    cap, rows, columns = 300 * 2**20, 80_000, 2000
    x, speeds = np.linspace(0, 1, rows)[:, None], np.linspace(1, 9, columns)
    left, right = x ** np.arange(8), np.cos(np.arange(8)[:, None] * speeds)
    data = np.lib.format.open_memmap(tmp_path / "large.npy", "w+", float, (rows, columns))
    np.matmul(left, right, out=data)
    assert data.nbytes > 4 * cap
    del data
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    script = (
        f"import resource, sys; resource.setrlimit(resource.RLIMIT_DATA, ({cap}, {cap}))\n"
        "from wdeim._cli.main import main; sys.exit(main())"
    )
    command = [
        sys.executable,
        "-c",
        script,
        "fit",
        "large.npy",
        "--rank",
        "6",
        "-o",
        "model",
        "--json",
    ]
    try:
        facts = json.loads(subprocess.check_output(command, cwd=tmp_path))
    finally:
        (tmp_path / "large.npy").unlink()
    exact = np.linalg.svd(np.linalg.qr(left)[1] @ right, compute_uv=False)
    assert_contract(np.array(facts["singular_values"]), exact)
