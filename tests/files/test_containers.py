"""NetCDF, Zarr, HDF5, MATLAB, Octave, PETSc and OpenFOAM; grids, and one array for each step."""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from writers import write_netcdf, write_v73

import wdeim
from wdeim._files.names import in_natural_order

U = np.arange(12.0).reshape(4, 3) ** 1.5
GRIDS = np.arange(60.0).reshape(5, 3, 4)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"])
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i2", {"scale_factor": 0.01, "add_offset": 20.0, "_FillValue": -999}),
        ("i1", {"scale_factor": 0.25, "_Unsigned": "true", "_FillValue": -1}),
        ("f4", {"missing_value": np.float32(1e20)}),
        ("f8", {}),
    ],
)
def test_packed_netcdf_as_its_own_library_reads_it(kind, dtype, attributes):
    values = np.ma.masked_array(U, U == 8)
    expected = write_netcdf("a.nc", values, ("x", "time"), dtype, kind, **attributes)
    np.testing.assert_allclose(expected, values.filled(np.nan), atol=0.13)
    for lazy in (False, True):
        np.testing.assert_allclose(wdeim.read_matrix("a.nc", lazy=lazy)[:, :], expected, 1e-7)


@pytest.mark.parametrize("version", [2, 3])
def test_packed_zarr_as_xarray_writes_it(version):
    attributes = {"scale_factor": 0.5, "add_offset": 100}
    if version == 2:
        options = {"fill_value": -9, "attributes": attributes | {"_ARRAY_DIMENSIONS": ["x", "t"]}}
    else:
        options = {
            "dimension_names": ["x", "t"],
            "attributes": attributes | {"_FillValue": "AAAAAAAAIsA="},
        }
    group = zarr.open_group("a.zarr", zarr_format=version)
    group.create_array("u", shape=(2, 2), dtype="f4", **options)[...] = [[0, 1], [-9, 4]]
    np.testing.assert_equal(wdeim.read_matrix("a.zarr"), [[100, 100.5], [np.nan, 102]])


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_the_dimension_named_time(kind):
    write_netcdf("a.nc", GRIDS, ("time", "lat", "lon"), "f8", kind)
    for options in ({}, {"time_axis": "time"}, {"max_bytes": 200, "lazy": True}):
        assert np.array_equal(wdeim.read_matrix("a.nc", **options), GRIDS.reshape(5, 12).T)
    write_netcdf("b.nc", U.T, ("time", "node"), "f8", kind)
    with pytest.warns(UserWarning, match="time lies along the rows.*transpose=True"):
        wdeim.read_matrix("b.nc")
    assert np.array_equal(wdeim.read_matrix("b.nc", transpose=True), U)
    for step in range(5):
        write_netcdf(f"c{step}.nc", GRIDS[step], ("lat", "lon"), "f8", kind)
    assert np.array_equal(wdeim.read_matrix("c*.nc"), GRIDS.reshape(5, 12).T)


def test_petscs_steps_in_hdf5():
    with h5py.File("a.h5", "w") as file:
        for name, values in ("run/u", U.T), ("run/v", GRIDS):
            file.create_dataset(name, data=values).attrs["timestepping"] = np.uint8(1)
    assert np.array_equal(wdeim.read_matrix("a.h5:run/v"), GRIDS.reshape(5, 12).T)
    with pytest.warns(UserWarning, match="time lies along the rows"):
        wdeim.read_matrix("a.h5:run/u")
    with pytest.raises(ValueError, match="only the end of a name.*run/u"):
        wdeim.read_matrix("a.h5:u")


def test_octaves_gzipped_text():
    text = b"# name: U\n# type: matrix\n# rows: 2\n# columns: 2\n 0.5 2\n 3 4\n"
    Path("a.mat").write_bytes(gzip.compress(text))
    assert wdeim.read_matrix("a.mat").tolist() == [[0.5, 2], [3, 4]]


def test_grids_without_names():
    for axis in (0, 1, -1):
        np.save("a.npy", np.moveaxis(GRIDS, 0, axis))
        write_v73("a.mat", u=np.moveaxis(GRIDS, 0, axis))
        for path in ("a.npy", "a.mat"):
            assert np.array_equal(wdeim.read_matrix(path, time_axis=axis), GRIDS.reshape(5, 12).T)
    with pytest.raises(ValueError, match=r"shape \(3, 4, 5\); pass time_axis="):
        wdeim.read_matrix("a.npy")
    with pytest.raises(ValueError, match="time_axis is 3"):
        wdeim.read_matrix("a.npy", time_axis=3)
    with pytest.warns(UserWarning, match="is read as one snapshot"):
        assert wdeim.read_matrix(["a.npy", "a.npy"]).shape == (60, 2)
    np.save("b.npy", GRIDS)
    with pytest.raises(ValueError, match=r"b.npy: it has shape \(5, 3, 4\), but a.npy"):
        wdeim.read_matrix(["a.npy", "b.npy"], time_axis="none")


@pytest.mark.parametrize(
    "names",
    [
        "u2.npy u10.npy u100.npy",
        "0 5e-05 0.005 0.05 0.25 0.5 1 10",
        "f/0 f/0_05 f/0_10000000000000001 f/1",
        "case1.2.vtu case1.9.vtu case1.10.vtu",
        "a/t9 a/t10 b/t1",
    ],
)
def test_natural_order(names):
    assert in_natural_order(names.split()[::-1]) == names.split()


def test_a_row_vector_in_each_file_with_a_name():
    for step in range(12):
        scipy.io.savemat(f"r{step}.mat", {"u": step + np.arange(3.0), "v": np.ones(3)})
    for transpose in (False, True):
        found = wdeim.read_matrix("r*.mat:u", transpose=transpose)
        assert np.array_equal(found, np.arange(3.0)[:, None] + np.arange(12))
    with pytest.raises(FileNotFoundError, match="matches no file"):
        wdeim.read_matrix("s*.mat:u")


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on open files")
def test_more_files_than_may_be_open():
    for step in range(300):
        np.save(f"u{step}.npy", np.full((4, 2), step, "f4" if step < 100 else "f8"))
    script = """
import resource, numpy as np, wdeim
resource.setrlimit(resource.RLIMIT_NOFILE, (100, 100))
for limit in (10**6, 1000):
    found = wdeim.read_matrix("u*.npy", lazy=True, max_bytes=limit)
    assert (found == np.arange(600) // 2).all() and isinstance(found, np.memmap) == (limit == 1000)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    with pytest.raises(ValueError, match="max_bytes"):
        wdeim.read_matrix("u*.npy", max_bytes=1000)


def test_a_group_of_steps(monkeypatch):
    with h5py.File("a.h5", "w") as file:
        file["steps/time"] = np.arange(12.0)
        for step in range(12):
            file[f"steps/u{step}"], file[f"t{step}/v"] = U[:, 0] + step, U + step
    expected = U[:, :1] + np.arange(12)
    assert np.array_equal(wdeim.read_matrix("a.h5:steps"), expected)
    assert np.array_equal(wdeim.read_matrix("a.h5:t*/v"), U.reshape(-1, 1) + np.arange(12))
    assert wdeim.read_matrix("a.h5:t*/v", time_axis=1).shape == (4, 36)
    with pytest.raises(ValueError, match=r"steps/u\* \(12 times \(4,\)\).*pattern"):
        wdeim.read_matrix("a.h5")
    # A name is looked up without a walk through the file.
    monkeypatch.setattr(h5py.Group, "__iter__", None)
    assert np.array_equal(wdeim.read_matrix([f"a.h5:steps/u{i}" for i in range(12)]), expected)


def test_structs_and_cells_are_candidates():
    cell = np.fromiter(U.T, object)
    runs = np.array([(U,), (2 * U,)], [("u", object)])
    scipy.io.savemat("a.mat", {"p": np.eye(3, 2), "sol": {"U": U, "n": 3}, "c": cell, "runs": runs})
    with pytest.raises(ValueError, match="several arrays: p .*sol/U"):
        wdeim.read_matrix("a.mat")
    for name in ("sol.U", "sol/U", "sol", "c", "runs(1).u"):
        assert np.array_equal(wdeim.read_matrix(f"a.mat:{name}"), U)
    assert np.array_equal(wdeim.read_matrix("a.mat:c{2}"), U[:, 1:2].T)
    assert np.array_equal(wdeim.read_matrix("a.mat:runs", time_axis=1), np.hstack([U, 2 * U]))

    write_v73("b.mat", p=np.eye(3, 2))
    with h5py.File("b.mat", "r+") as file:
        entries = [
            file.create_dataset(f"#refs#/{x}", data=[y]) for x, y in zip("abc", U.T, strict=True)
        ]
        for entry in entries:
            entry.attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("c", data=[[x.ref] for x in entries], dtype=h5py.ref_dtype)
        file["c"].attrs["MATLAB_class"] = np.bytes_("cell")
    with pytest.raises(ValueError, match="several arrays"):
        wdeim.read_matrix("b.mat")
    assert np.array_equal(wdeim.read_matrix("b.mat:c"), U)


def test_links_are_candidates():
    with h5py.File("a.h5", "w") as file, h5py.File("b.h5", "w") as other:
        file["xy"], other["u"] = np.eye(3, 2), U
        file["alias"], file["loop"] = h5py.SoftLink("/xy"), file["/"]
    assert wdeim.read_matrix("a.h5").shape == (3, 2)
    with h5py.File("a.h5", "r+") as file:
        file["u"] = h5py.ExternalLink("b.h5", "u")
    assert np.array_equal(wdeim.read_matrix("a.h5:u"), U)
    for _ in range(2):
        with pytest.raises(ValueError, match="several arrays: xy .*, u"):
            wdeim.read_matrix("a.h5")
        Path("b.h5").unlink(missing_ok=True)
    with pytest.raises(ValueError, match="link to something that is missing"):
        wdeim.read_matrix("a.h5:u")


def test_octaves_hdf5():
    def put(parent, name, kind, value=None):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"], group["type"] = 1, np.bytes_(kind)
        return (
            group.create_group("value")
            if value is None
            else group.create_dataset("value", data=value)
        )

    with h5py.File("a.h5", "w") as file:
        put(put(file, "sol", "scalar struct"), "U", "matrix", U.T)
        put(file, "title", "string", np.ones((5, 2), "i1"))
        steps = np.array((0, 1, 0.5), [(key, "f8") for key in ("base", "limit", "increment")])
        put(file, "t", "double_range", steps).attrs["OCTAVE_RANGE_NELEM"] = 3
    assert np.array_equal(wdeim.read_matrix("a.h5"), U)
    assert wdeim.read_matrix("a.h5:t").tolist() == [[0, 0.5, 1]]
    with h5py.File("a.h5", "r+") as file:
        sparse = scipy.sparse.csc_array(U)
        parts = {
            "nr": 4,
            "nc": 3,
            "cidx": [sparse.indptr],
            "ridx": [sparse.indices],
            "data": [sparse.data],
        }
        put(file, "M", "sparse matrix").update(parts)
    assert np.array_equal(wdeim.read_matrix("a.h5:M").toarray(), U)


def test_a_virtual_dataset_needs_all_its_sources():
    layout = h5py.VirtualLayout(U.shape, "f8")
    for i in range(3):
        with h5py.File(f"part{i}.h5", "w") as file:
            file["u"] = U[:, i]
        if i == 2:
            with h5py.File("holed.h5", "w") as file:
                file.create_virtual_dataset("u", layout)
        layout[:, i] = h5py.VirtualSource(f"part{i}.h5", "u", (4,))
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("u", layout)
    assert np.array_equal(wdeim.read_matrix("a.h5"), U)
    with pytest.raises(ValueError, match="a part of it has no source"):
        wdeim.read_matrix("holed.h5")
    Path("part1.h5").unlink()
    with pytest.raises(ValueError, match="source part1.h5 is missing"):
        wdeim.read_matrix("a.h5")


def test_half_written_files():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", U.shape, "f8", fillvalue=-1)[:, :2] = U[:, :2]
    with pytest.warns(UserWarning, match="ends in its fill value"):
        wdeim.read_matrix("a.h5")
    zarr.create_array("a.zarr", shape=U.shape, chunks=(4, 1), dtype="f8")[:, :2] = U[:, :2]
    with pytest.warns(UserWarning, match="1 of its 3 chunks are absent"):
        wdeim.read_matrix("a.zarr")
    with open("a.npy", "wb") as file:
        np.save(file, U)
        np.save(file, U)
    with pytest.warns(UserWarning, match="more than the array"):
        wdeim.read_matrix("a.npy")


def test_a_huge_empty_store_and_deep_nesting_are_refused():
    array = zarr.create_array("a.zarr", shape=(10**9, 10**6), chunks=(10, 10), dtype="f8")
    for _ in range(2):
        with pytest.raises(ValueError, match="never fully written"):
            wdeim.read_matrix("a.zarr", lazy=True)
        array[0, 0] = 1
    with h5py.File("a.h5", "w") as file:
        file["g/" * 500 + "u"] = U
    with pytest.raises(ValueError, match="nested more than"):
        wdeim.read_matrix("a.h5")


@pytest.mark.parametrize(("index", "scalar"), [(">i4", ">f8"), (">i8", ">c16"), (">i4", ">f4")])
def test_petsc(index, scalar):
    def record(integers, values):
        return np.array(integers, index).tobytes() + np.array(values, scalar).tobytes()

    sparse = scipy.sparse.csr_array(np.round(U))
    contents = {
        "vectors": b"".join(record([1211214, 4], x) for x in np.round(U).T),
        "dense": record([1211216, 4, 3, -1], np.round(U)),
        "sparse": record(
            [1211216, 4, 3, sparse.nnz, *np.diff(sparse.indptr), *sparse.indices], sparse.data
        ),
    }
    for name, content in contents.items():
        Path(name).write_bytes(content)
        assert np.array_equal(
            scipy.sparse.csr_array(wdeim.read_matrix(name)).toarray(), np.round(U)
        )
        Path(name).write_bytes(content[:-3])
        with pytest.raises(ValueError, match="truncated"):
            wdeim.read_matrix(name)
    Path("system").write_bytes(contents["sparse"] + record([1211214, 4], np.ones(4)))
    assert wdeim.read_matrix("system").nnz == sparse.nnz
    assert wdeim.read_matrix("system:2").shape == (4, 1)


def test_openfoams_time_folders():
    def put(path, field, form=b"ascii"):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        header = b'FoamFile\n{\n  format %s;\n  arch "LSB;label=32;scalar=64";\n}\n' % form
        content = (
            header + b"internalField   " + field + b";\nboundaryField\n{\n value uniform 9;\n}\n"
        )
        Path(path).write_bytes(gzip.compress(content) if path.endswith(".gz") else content)

    listed = b"".join(b"(%r %r %r)\n" % tuple(x) for x in U.tolist())
    put("case/0/U", b"uniform (1 0 0)")
    put("case/0.05/U.gz", b"nonuniform List<vector> \n4\n(\n" + listed + b")\n")
    put("case/0.1/U", b"nonuniform List<vector> 4(" + (2 * U).tobytes() + b")", b"binary")
    put("case/0.05/p", b"nonuniform List<scalar> 4{2}")
    put("case/0.1/p", b"nonuniform List<scalar> 4(1 2 3 4)")
    expected = np.column_stack([[1, 0, 0] * 4, U.ravel(), 2 * U.ravel()])
    assert np.array_equal(wdeim.read_matrix("case:U"), expected)
    assert np.array_equal(wdeim.read_matrix("case/*/U*"), expected)
    with pytest.warns(UserWarning, match="only 2 of its 3 time folders"):
        assert wdeim.read_matrix("case:p").T.tolist() == [[2] * 4, [1, 2, 3, 4]]
    with pytest.raises(ValueError, match="several arrays: U, p"):
        wdeim.read_matrix("case")
    put("case/0.1/p", b"nonuniform List<scalar> 4(1 2 3)")
    with pytest.raises(ValueError, match="truncated"):
        wdeim.read_matrix("case/0.1/p")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.xls", b"\xd0\xcf\x11\xe0", "old Excel"),
        ("a", b"PAR1\x15", "Parquet"),
        ("a.pkl", b"\x80\x04\x95", "pickle"),
        ("a.msh", b"$MeshFormat\n4.1 0 8\n", "Gmsh"),
        ("a.mat", b"Octave-1-L\0\1", "binary Octave"),
        ("a.vtu.series", b'{"file-series-version": "1.0"}', "list of a series"),
        ("a.odb", b"\0\1", "Abaqus"),
        ("a.vti", b'<VTKFile type="ImageData"/>', "VTK's ImageData"),
    ],
)
def test_a_known_format_that_is_not_read_is_named(name, content, words):
    Path(name).write_bytes(content)
    with pytest.raises(ValueError, match=f"it is .*{words}.*does not read that"):
        wdeim.read_matrix(name)
