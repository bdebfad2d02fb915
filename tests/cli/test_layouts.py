"""Grids, meshes and coordinates, from the files through `fit` to `apply` and `export`."""

import base64
import json
import zlib
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import skfem
from oracles import assert_close
from saved_objects import VERSION_2
from writers import write_netcdf

import wdeim
from wdeim._files.layout import Mesh
from wdeim._files.meshes import weight_of

TIMES = np.linspace(0, 1, 12)
PLATE = skfem.MeshTri.init_circle(2)
POINTS, CELLS = np.pad(PLATE.p.T, ((0, 0), (0, 1))), [("triangle", PLATE.t.T)]


def wave(places, t):
    return np.sin(3 * t + places[:, 0]) + t * places[:, 1] ** 2


def mass_of(mesh):
    return skfem.BilinearForm(lambda u, v, w: u * v).assemble(
        skfem.Basis(mesh, mesh.elem(), intorder=4)
    )


@pytest.fixture
def series(run):
    """A point field, a vector field and a cell field, as PVD and as XDMF; and their matrices."""
    centres, listed = POINTS[PLATE.t.T].mean(axis=1), ""
    steps = [
        {"T": wave(POINTS, t), "v": wave(POINTS, t)[:, None] * [1, t, 0], "p": wave(centres, t)}
        for t in TIMES
    ]
    with meshio.xdmf.TimeSeriesWriter("run.xdmf") as writer:
        writer.write_points_cells(POINTS, CELLS)
        for i, (t, step) in enumerate(zip(TIMES, steps, strict=True)):
            data = {"point_data": {x: step[x] for x in "Tv"}, "cell_data": {"p": [step["p"]]}}
            writer.write_data(t, **data)
            meshio.write(f"run{i}.vtu", meshio.Mesh(POINTS, CELLS, **data))
            listed = f'<DataSet timestep="{t}" file="run{i}.vtu"/>' + listed
    Path("run.pvd").write_text(
        f'<VTKFile type="Collection"><Collection>{listed}</Collection></VTKFile>'
    )
    return {name: np.column_stack([x[name].ravel() for x in steps]) for name in "Tvp"}


def test_series_with_a_named_field(series):
    for source in ("run.pvd", "run.xdmf", "run*.vtu"):
        for name, expected in series.items():
            assert np.array_equal(wdeim.read_matrix(f"{source}:{name}"), expected)
        with pytest.raises(ValueError, match="several arrays: T .*v .*p "):
            wdeim.read_matrix(source)


@pytest.mark.parametrize("encoding", ["raw", "base64"])
@pytest.mark.parametrize("compressor", ["", "vtkZLibDataCompressor"])
def test_appended_data_in_several_pieces(run, encoding, compressor):
    appended = bytearray()

    def array(name, values):
        data, offset = values.astype(values.dtype.newbyteorder(">")).tobytes(), len(appended)
        parts = [[len(data)], data]
        if compressor:
            blocks = [zlib.compress(data[i : i + 64]) for i in range(0, len(data), 64)]
            parts = [[len(blocks), 64, len(data) % 64, *map(len, blocks)], b"".join(blocks)]
        for part in (np.array(parts[0], ">u8").tobytes(), parts[1]):
            appended.extend(part if encoding == "raw" else base64.b64encode(part))
        return (
            f'<DataArray Name="{name}" type="{values.dtype.name.capitalize()}" format="appended" '
            f'offset="{offset}" NumberOfComponents="{values[0].size}"/>'
        )

    def piece(t):
        count = PLATE.t.shape[1]
        cells = {"connectivity": PLATE.t.T.ravel(), "offsets": 3 * np.arange(1, count + 1)}
        return (
            f'<Piece NumberOfPoints="{len(POINTS)}" NumberOfCells="{count}"><PointData>'
            f"{array('u', wave(POINTS, t))}</PointData><Points>{array('', POINTS)}</Points><Cells>"
            f"{''.join(map(array, cells, cells.values()))}{array('types', np.full(count, 5))}"
            "</Cells></Piece>"
        )

    head = (
        '<VTKFile type="UnstructuredGrid" version="2.2" byte_order="BigEndian" '
        f'header_type="UInt64" compressor="{compressor}">'
        f"<UnstructuredGrid>{piece(0)}{piece(1)}</UnstructuredGrid>"
        f'<AppendedData encoding="{encoding}">\n _'
    )
    Path("a.vtu").write_bytes(head.encode() + appended + b"\n</AppendedData></VTKFile>")
    Path("a.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="a.vtu"/>'
        "</PUnstructuredGrid></VTKFile>"
    )
    assert np.array_equal(
        wdeim.read_matrix("a.pvtu")[:, 0], np.append(wave(POINTS, 0), wave(POINTS, 1))
    )
    run("fit a.vtu --weight mesh -o model")
    weight = wdeim.load("model").basis.weight
    assert_close(
        weight @ np.eye(2 * len(POINTS)), np.kron(np.eye(2), mass_of(PLATE).toarray()), 1e-13
    )
    Path("a.vtu").write_bytes(head.encode() + appended[:100])
    assert "truncated" in run("fit a.vtu -o model", 1)[1]


def test_xdmf_with_a_collection_for_each_field(run):
    def item(name, *shape):
        sizes = " ".join(map(str, shape))
        return f'<DataItem Format="HDF" Dimensions="{sizes}">a.h5:/{name}</DataItem>'

    def collection(name):
        steps = (
            f'<Grid><xi:include xpointer="x"/><Time Value="{t}"/><Attribute Name="{name}" '
            f'Center="Node">{item(f"{name}/{t}", len(POINTS), 1)}</Attribute></Grid>'
            for t in range(3)
        )
        return f'<Grid GridType="Collection" CollectionType="Temporal">{"".join(steps)}</Grid>'

    with h5py.File("a.h5", "w") as file:
        file["xy"], file["cells"] = PLATE.p.T, PLATE.t.T
        file.update(
            {f"{x}/{t}": wave(POINTS, t)[:, None] + (x == "v") for x in "uv" for t in range(3)}
        )
    Path("a.xdmf").write_text(
        '<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain><Grid>'
        f'<Topology TopologyType="Triangle">{item("cells", *PLATE.t.T.shape)}</Topology>'
        f'<Geometry GeometryType="XY">{item("xy", *PLATE.p.T.shape)}</Geometry></Grid>'
        f"{collection('u')}{collection('v')}</Domain></Xdmf>"
    )
    assert np.array_equal(wdeim.read_matrix("a.xdmf:u")[:, 2], wave(POINTS, 2))
    run("fit a.xdmf:u --weight mesh -o model")
    assert_close(
        wdeim.load("model").basis.weight @ np.ones(len(POINTS)),
        mass_of(PLATE).sum(axis=1).A1,
        1e-13,
    )


@pytest.mark.parametrize(
    ("kind", "mesh", "order"),
    [
        ("line", skfem.MeshLine().refined(2), [0, 1]),
        ("triangle", PLATE, [0, 1, 2]),
        ("quad", skfem.MeshQuad().refined(1), [0, 1, 2, 3]),
        ("tetra", skfem.MeshTet().refined(1), [0, 1, 2, 3]),
        ("hexahedron", skfem.MeshHex().refined(1), [0, 3, 6, 2, 1, 5, 7, 4]),
    ],
)
def test_the_weight_of_a_bent_mesh_against_scikit_fem(kind, mesh, order):
    mesh = type(mesh)(mesh.p + 0.1 * np.sin(3 * mesh.p[::-1] * mesh.p), mesh.t)
    cells, expected = [("vertex", np.zeros((1, 1), int)), (kind, mesh.t[order].T)], mass_of(mesh)
    assert_close(weight_of(Mesh(mesh.p.T, cells, False)).toarray(), expected.toarray(), 1e-13)
    volumes = weight_of(Mesh(mesh.p.T, cells, True))
    assert_close(
        volumes, np.append(0, skfem.Basis(mesh, mesh.elem(), intorder=4).dx.sum(axis=1)), 1e-13
    )


def test_wedges_pyramids_and_cells_without_a_linear_weight():
    corners = np.array(
        [[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [0, 0, 3], [2, 0, 3], [0, 1, 3]]
    )
    cells = [("wedge", np.array([[0, 1, 3, 4, 5, 6]])), ("pyramid", np.array([[0, 1, 2, 3, 4]]))]
    assert_close(weight_of(Mesh(corners, cells, True)), [3, 2], 1e-14)
    with pytest.raises(ValueError, match="type triangle6"):
        weight_of(Mesh(corners, [("triangle6", cells[0][1])], False))


@pytest.mark.parametrize("name", "Tvp")
def test_from_a_series_to_paraview(series, run, name):
    facts = json.loads(run(f"fit run.pvd:{name} --weight mesh --rank 6 -o model --json")[0])
    interp, mass = wdeim.load("model"), mass_of(PLATE).toarray()
    areas = skfem.Basis(PLATE, PLATE.elem()).dx.sum(axis=1)
    weight = {"T": mass, "v": np.kron(mass, np.eye(3)), "p": np.diag(areas)}[name]
    assert_close(
        interp.basis.modes.T @ weight @ interp.basis.modes, np.eye(interp.basis.rank), 1e-9
    )
    places = {"T": POINTS, "v": np.repeat(POINTS, 3, axis=0), "p": POINTS[PLATE.t.T].mean(axis=1)}[
        name
    ]
    assert_close(np.array(facts["coordinates"]), places[facts["indices"]], 1e-15)

    for ending in ("vtu", "xdmf"):
        run(f"export model -o modes.{ending}")
        assert np.array_equal(wdeim.read_matrix(f"modes.{ending}:mode_*"), interp.basis.modes)
        order = wdeim.read_matrix(f"modes.{ending}:points")[:, 0]
        assert order[interp.indices].tolist() == list(range(1, interp.basis.rank + 1))
    np.save("samples.npy", series[name][interp.support])
    for source, output in (("samples.npy", "out.vtu"), (f"run.xdmf:{name}", "out.xdmf")) * 2:
        run(f"apply model {source} -o {output}")
        assert_close(wdeim.read_matrix(f"{output}:field*"), interp.project(series[name]), 1e-12)
    assert f'Value="{TIMES[1]}"' in Path("out.xdmf").read_text()
    assert "earlier result" in run("export model -o run3.vtu", 1)[1]


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--max-gib 1e-6",
        pytest.param("--backend jax", marks=pytest.mark.matrix),
        "--weight area.npy",
    ],
)
def test_an_ocean_with_land(run, flags):
    grid = np.indices((5, 6)).reshape(2, -1).T
    land = (grid.sum(axis=1) < 2).reshape(5, 6)
    ocean = np.stack([np.where(land, np.nan, wave(grid, t).reshape(5, 6)) for t in TIMES])
    write_netcdf(
        "sst.nc", np.ma.masked_invalid(ocean), ("time", "lat", "lon"), "f8", _FillValue=-9.0
    )
    np.save("area.npy", np.where(land, np.nan, 2.0))
    facts = json.loads(run(f"fit sst.nc --rank 3 -o model --json {flags}")[0])
    assert (facts["missing_cells"], facts["grid"], facts["shape"]) == (3, [5, 6], [30, 12])
    assert (
        facts["coordinates"] == grid[facts["indices"]].tolist()
        and facts["interpolation_error"] < 1e-9
    )
    np.save("samples.npy", ocean.reshape(12, 30).T[facts["support"]])
    np.save("whole.npy", ocean)
    for source in ("samples.npy", "sst.nc", "whole.npy"):
        run(f"apply model {source} -o out.npy")
        np.testing.assert_allclose(np.load("out.npy"), ocean, atol=1e-9)


def test_a_cell_that_is_missing_only_once_is_refused(run):
    np.save("u.npy", np.where(np.eye(5, 3) * [1, 0, 0], np.nan, np.vander(np.arange(5.0), 3)))
    assert "(0, 0)" in run("fit u.npy -o model", 1)[1]


def test_the_coordinates_of_a_table(run):
    np.savetxt(
        "u.csv",
        np.column_stack([POINTS, *(wave(POINTS, t) for t in TIMES)]),
        delimiter=",",
        header="x,y,z" + ",u" * 12,
    )
    out, err = run("fit u.csv --rank 2 -o model --plot fit.png")
    x, y, _ = POINTS[wdeim.load("model").indices[0]]
    assert "left out x, y, z" in err and f"coordinates           ({x:.6g}, {y:.6g}, 0)" in out
    out, err = run("fit u.csv --columns 2,4: --rank 2 -o model")
    assert not err and "x 12 columns" in out
    assert "unstructured mesh" in run("fit u.csv --weight mesh -o model", 1)[1]
    assert "has no mesh" in run("export model -o modes.vtu", 1)[1]


def test_saved_layouts_of_version_2(run):
    np.save("samples.npy", np.ones((2, 7)))
    run(f"apply {VERSION_2}/layouts/grid.wdeim samples.npy -o out.npy")
    assert np.load("out.npy").shape == (7, 2, 3)
    run(f"export {VERSION_2}/layouts/mesh.wdeim -o modes.vtu")
    assert meshio.read("modes.vtu").cells_dict["triangle"].tolist() == [[0, 1, 2], [0, 2, 3]]
