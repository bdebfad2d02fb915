"""Nothing is lost."""

import json
import os
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from writers import write_zarr

import wdeim

U = np.vander(np.linspace(0, 1, 3000), 3)


def contents():
    return {x: x.read_bytes() for x in Path().rglob("*") if x.is_file()}


def test_a_forgotten_output_name_overwrites_nothing(run):
    for number in range(3):
        np.save(f"run{number}.npy", U)
    scipy.io.savemat("data.mat", {"u": U})
    Path("empty").touch()
    run("fit run1.npy -o empty")
    run("fit run1.npy -o empty")
    before = contents()
    for line in (
        "fit -o run0.npy run1.npy run2.npy",
        "fit run1.npy -o model --plot run0.npy",
        "apply empty -o run0.npy run1.npy run2.npy",
        "export empty -o data.mat",
    ):
        assert "--force" in run(line, 1)[1]
    assert "is an input" in run("fit run*.npy -o run0.npy --force", 1)[1]
    assert contents() == before
    assert "despite its ending" in run("fit -o run0.npy run1.npy --force")[1]
    assert wdeim.load("run0.npy").basis.rank == 3


def test_nothing_is_written_inside_an_input_store(run):
    write_zarr(Path("a.zarr"), U)
    before = contents()
    for source in ("a.zarr", "a.zarr/run/u"):
        assert "inside the input store" in run(f"fit {source} -o a.zarr/model --force", 1)[1]
    assert contents() == before


def test_the_output_is_checked_before_the_input_is_read(run, monkeypatch):
    def refuse(dir):
        raise PermissionError(13, "Permission denied")

    Path("damaged.npy").write_bytes(b"\x93NUMPY")
    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    assert "cannot write model: Permission denied" in run("fit damaged.npy -o model", 1)[1]


def test_the_shells_order_gets_a_warning(run):
    for number in (2, 10):
        np.save(f"u{number}.npy", U)
    assert "quote the pattern" in run("fit u10.npy u2.npy -o model")[1]
    assert not run("fit u*.npy -o model")[1]


@pytest.mark.parametrize("shape", [b"(2000, 3)", b"(4000, 3)", b"(3, 3000)"])
def test_a_changed_shape_in_a_saved_model(run, shape):
    wdeim.save("model", wdeim.pod(U))
    Path("model").write_bytes(Path("model").read_bytes().replace(b"(3000, 3)", shape, 1))
    with pytest.raises(ValueError, match="damaged|truncated"):
        wdeim.load("model")


def test_each_missing_key_is_one_line(run):
    model = wdeim.Model(linear=(lambda mu: mu[0], np.eye(2)))
    wdeim.save("model", wdeim.reduce(model, wdeim.Basis(np.eye(2))))
    with zipfile.ZipFile("model") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    text = members["wdeim.json"].decode()
    for key in ("version", "object", "type", "name", "items", "affine"):
        for position in (text.index(f'"{key}"'), text.rindex(f'"{key}"')):
            with zipfile.ZipFile("damaged", "w") as archive:
                changed = {"wdeim.json": f'{text[:position]}"_{text[position + 1 :]}'}
                for name, content in (members | changed).items():
                    archive.writestr(name, content)
            assert "damaged: it is damaged" in run("info damaged", 1)[1]
    assert json.loads(run("info model --json")[0])["needs_callables"] == ["theta[0]"]


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize(
    ("number", "hook"),
    [
        (signal.SIGTERM, "os.fsync = lambda _: signal.raise_signal(signal.SIGTERM)"),
        (
            signal.SIGINT,
            "sys.addaudithook(lambda event, given: event == 'import' and given[0] == 'scipy' and "
            "signal.raise_signal(signal.SIGINT))",
        ),
    ],
    ids=["while writing", "while importing"],
)
def test_a_signal_leaves_no_traceback_and_no_file(tmp_path, number, hook):
    np.save(tmp_path / "u.npy", U)
    (tmp_path / "sitecustomize.py").write_text(
        f"import os, signal, sys\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n{hook}"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-m", "wdeim", "fit", "u.npy", "-o", "model"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (128 + number, "wdeim: error: interrupted\n")
    assert not list(tmp_path.glob("*model*"))
