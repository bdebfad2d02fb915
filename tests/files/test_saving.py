import json
import pickle
import zipfile

import numpy as np
import pytest
from assembled import CELLS, LOCAL, LUMPED, conduction, inclusion_matrix, plate_rom
from engineering import bar_model, bar_rom, heat_model, heat_rom
from models import PARAMS, Problem
from oracles import assert_close, gaussian, tridiagonal
from saved_objects import CALLABLES, VERSION_1, VERSION_2, VERSION_3, build, results

import wdeim
from wdeim._files.schema import TYPES

OBJECTS = build()


@pytest.mark.parametrize("name", OBJECTS)
def test_a_round_trip_is_bit_identical(tmp_path, name):
    wdeim.save(tmp_path / "first", OBJECTS[name])
    loaded = wdeim.load(tmp_path / "first", callables=CALLABLES.get(name))
    assert np.array_equal(results(loaded), results(OBJECTS[name]))
    wdeim.save(tmp_path / "second", loaded)
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()


@pytest.mark.parametrize(
    "path",
    [
        *sorted(VERSION_1.glob("*.wdeim")),
        *(x / f"{name}.wdeim" for x in (VERSION_2, VERSION_3) for name in OBJECTS),
    ],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_the_files_of_each_version_keep_opening(path):
    name = path.stem
    loaded = wdeim.load(path, callables=CALLABLES.get(name))
    # Unlike a root, a minimum moves with the rounding in differenced slopes, which CPUs differ in.
    tolerance = np.finfo(float).eps ** 0.5 if name == "least_squares_rom" else 1e-10
    with np.load(path.with_name("results.npz")) as saved:
        expected = saved[name]
    if (path.parent.name, name) == ("v2", "algebraic_rom"):
        # That release moved a consistent initial value by 4e-10.
        expected[3] = 0.2
    assert_close(results(loaded), expected, tolerance)


def test_the_format_covers_every_field():
    for cls, names in TYPES.values():
        assert set(names.split()) == set(cls._dynamic + cls._static) - {"_compiled"}


def test_files_do_not_depend_on_the_backend(on, rng, tmp_path):
    interp = wdeim.deim(wdeim.pod(on(gaussian(rng, 60, 20)), tridiagonal(60), rank=6))
    wdeim.save(tmp_path / "model", interp)
    loaded = wdeim.load(tmp_path / "model")
    assert type(loaded.basis.modes) is np.ndarray and loaded.basis.modes.dtype == on.real
    assert np.array_equal(loaded.basis.modes, on.host(interp.basis.modes))
    assert np.array_equal(loaded.indices, on.host(interp.indices))


def test_sparse_weights_stay_sparse(rng, tmp_path):
    wdeim.save(tmp_path / "model", wdeim.pod(gaussian(rng, 10_000, 1), tridiagonal(10_000)))
    assert (tmp_path / "model").stat().st_size < 600_000
    with np.load(tmp_path / "model", allow_pickle=False) as archive:
        assert archive["modes"].shape == (10_000, 1)


def test_functions_are_supplied_again(tmp_path):
    problem, path = Problem(), tmp_path / "rom"
    wdeim.save(path, problem.rom)
    with pytest.raises(ValueError, match=r"nonlinear, u\[0\], source, theta\[0\]; pass"):
        wdeim.load(path)
    with pytest.raises(ValueError, match="no use for"):
        wdeim.load(path, model=problem.model, callables={"nonlinaer": abs})
    loaded = wdeim.load(path, model=problem.model)
    assert np.array_equal(
        *(rom.solve(problem.a0, [0, 1], PARAMS).states for rom in (loaded, problem.rom))
    )
    with pytest.raises(ValueError, match="other state entries"):
        wdeim.load(VERSION_1 / "protocol_rom.wdeim", callables={"nonlinear": wdeim.Pointwise(abs)})


@pytest.mark.parametrize(
    ("model", "rom"), [(heat_model(True), heat_rom(varying_mass=True)), (bar_model(), bar_rom())]
)
def test_the_full_model_supplies_every_kind_of_function(tmp_path, model, rom):
    wdeim.save(tmp_path / "rom", rom[0])
    loaded, arguments = wdeim.load(tmp_path / "rom", model=model), (np.zeros(12), [0, 0.1], PARAMS)
    copies = rom[0], loaded, pickle.loads(pickle.dumps(loaded))
    first, *others = (x.solve(*arguments, method="sdirk2").outputs for x in copies)
    assert all(np.array_equal(first, other) for other in others)


def test_the_full_model_supplies_the_functions_of_elements_and_entries(tmp_path):
    term = wdeim.Elements(conduction, CELLS, coefficients=[LOCAL])
    model = wdeim.Model(mass=LUMPED, linear=-inclusion_matrix(True), nonlinear=term)
    rom = wdeim.reduce(model, *plate_rom("ecsw")[1:])
    wdeim.save(tmp_path / "rom", rom)
    for other in (wdeim.load(tmp_path / "rom", model=model), pickle.loads(pickle.dumps(rom))):
        assert np.array_equal(*(x.rhs(0.0, np.ones(8), PARAMS[0]) for x in (rom, other)))


def test_damaged_foreign_and_newer_files(tmp_path):
    whole, path = (VERSION_1 / "interpolant.wdeim").read_bytes(), tmp_path / "model"
    inside_modes = whole.index(b"\x93NUMPY") + 200
    flipped = whole[:inside_modes] + bytes([whole[inside_modes] ^ 1]) + whole[inside_modes + 1 :]
    for content, words in (
        (whole[:-30], "truncated"),
        (flipped, "damaged"),
        (b"", "not written by wdeim"),
        ((VERSION_1 / "results.npz").read_bytes(), "not written by wdeim"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=words):
            wdeim.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("wdeim.json", json.dumps({"version": 99}))
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        wdeim.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def disk_full(*arguments, **options):
        raise OSError("No space left on device")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        wdeim.save(tmp_path / "model", OBJECTS["basis"])
    with pytest.raises(TypeError, match="closure weights"):
        wdeim.save(tmp_path / "model", OBJECTS["rom"].replace(closure_weights=[abs]))
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("model", "old")]
