"""Trajectories, a given centre, several fields, and rows that are absent."""

import dask.array as da
import h5py
import jax
import netCDF4
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import assert_close, dense, graded_mass, tridiagonal, weighted_svd
from simulated import pulse

import wdeim

LAND = np.isin(np.arange(60), [0, 1, 2, 30, 31, 59])
OCEAN = 2 + pulse(60, 24, 0.2)
GAPPY = np.where(LAND[:, None], np.nan, OCEAN)
MASKED = np.ma.array(np.where(LAND[:, None], 1e36, OCEAN), mask=np.isnan(GAPPY))


def test_trajectories_stand_side_by_side(on):
    paths = OCEAN.reshape(60, 3, 8).transpose(1, 0, 2)
    expected = wdeim.pod(OCEAN, rank=4)
    for given in (on(paths), [on(OCEAN[:, :5]), on(OCEAN[:, 5:])]):
        assert_close(
            on.host(wdeim.pod(given, rank=4).right_vectors),
            expected.right_vectors,
            on.tol(1e-12, 1e-3),
        )


def test_trajectories_go_wherever_snapshots_do():
    paths = OCEAN.reshape(60, 3, 8).transpose(1, 0, 2)
    assert np.array_equal(wdeim.eim(paths, rank=3).indices, wdeim.eim(OCEAN, rank=3).indices)
    assert wdeim.IncrementalPOD(rtol=0.1).update(paths).count == 24
    lazy = wdeim.pod(da.from_array(paths, chunks=(1, 20, -1)), rank=4)
    assert_close(lazy.modes.compute(), wdeim.pod(OCEAN, rank=4).modes, 1e-11)
    with pytest.raises(ValueError, match="unlike rows"):
        wdeim.pod([OCEAN, OCEAN.T])


def test_a_list_of_long_vectors_gets_a_warning():
    with pytest.warns(UserWarning, match="column_stack"):
        assert wdeim.pod(list(OCEAN.T[:5])).modes.shape[0] == 5
    wdeim.pod(list(OCEAN))
    wdeim.pod(OCEAN.T[:5])


def test_a_given_centre(on, rng):
    weight, centre = graded_mass(rng, 60), OCEAN[:, 0]
    basis = wdeim.pod(on(OCEAN), weight, rank=4, center=on(centre))
    assert np.array_equal(on.host(basis.mean), on.host(on(centre)))
    assert_close(
        on.host(basis.singular_values),
        weighted_svd(OCEAN - centre[:, None], weight)[1][:4],
        on.tol(1e-13, 1e-5),
    )
    with pytest.warns(UserWarning, match="counts as True"):
        wdeim.pod(OCEAN, center=101325.0)
    with pytest.raises(ValueError, match="center has shape"):
        wdeim.pod(on(OCEAN), center=np.ones(24))
    with pytest.raises(ValueError, match="center contains NaN"):
        wdeim.pod(on(OCEAN), center=on(GAPPY[:, 0]))


def two_fields():
    return np.vstack([1e6 * pulse(40, 24, 0.5), 1e-2 * pulse(40, 24, 0.1)])


@pytest.mark.parametrize("kind", ["none", "diagonal", "sparse", "dense"])
@pytest.mark.parametrize("interleaved", [False, True])
def test_one_basis_for_each_field(on, rng, kind, interleaved):
    mass = graded_mass(rng, 40)
    weight = {"none": None, "diagonal": mass.diagonal(), "sparse": mass, "dense": mass.toarray()}[
        kind
    ]
    order = np.arange(80).reshape(2, 40).T.ravel() if interleaved else np.arange(80)
    fields = {"p": slice(0, 80, 2), "c": slice(1, 80, 2)} if interleaved else {"p": 40, "c": 40}
    data = two_fields()
    basis = wdeim.pod(
        on(data[order]), weight, fields=fields, rank={"p": 2}, rtol=[None, 0.3], center=True
    )
    parts = [
        wdeim.pod(data[:40], weight, rank=2, center=True),
        wdeim.pod(data[40:], weight, rtol=0.3, center=True),
    ]
    assert basis.field_ranks == {"p": 2, "c": parts[1].rank}
    modes, tolerance = scipy.linalg.block_diag(*(part.modes for part in parts)), on.tol(1e-11, 1e-3)
    assert_close(on.host(basis.modes), modes[order], tolerance)
    expected = np.vstack(
        [part.project(x) for part, x in zip(parts, np.split(data, 2), strict=True)]
    )
    errors = wdeim.field_errors(expected[order], on.host(basis.project(on(data[order]))), fields)
    assert max(map(np.max, errors.values())) < tolerance
    full = np.kron(np.eye(2), dense(weight, 40))
    lost, total = (np.sum(x * (full @ x)) for x in (data - expected, data - data.mean(1)[:, None]))
    assert on.host(basis.discarded_energy) == pytest.approx(lost / total, rel=on.tol(1e-9, 1e-3))


def test_fields_in_a_file_on_dask_and_under_jit(tmp_path):
    data, fields = two_fields(), [np.arange(0, 80, 2), np.arange(1, 80, 2)]
    expected = wdeim.pod(data, tridiagonal(40), fields=fields, rank=[2, 3]).modes
    with h5py.File(tmp_path / "data.h5", "w") as file:
        for given in (file.create_dataset("x", data=data), da.from_array(data, chunks=(30, -1))):
            assert_close(
                np.asarray(wdeim.pod(given, tridiagonal(40), fields=fields, rank=[2, 3]).modes),
                expected,
                1e-10,
            )
    shapes = jax.eval_shape(lambda x: wdeim.pod(x, fields=fields, rank=[2, 3]), data)
    assert shapes.modes.shape == (80, 5)


def test_truncating_a_basis_of_fields():
    data, fields = two_fields(), {"p": 40, "c": 40}
    basis = wdeim.pod(data, fields=fields, rank=6)
    cut, direct = basis.truncate({"p": 2}), wdeim.pod(data, fields=fields, rank=[2, 6])
    assert cut.field_ranks == direct.field_ranks
    assert_close(cut.modes, direct.modes, 1e-9)
    assert cut.discarded_energy == pytest.approx(direct.discarded_energy, rel=1e-9)
    relative = [values[:6] / values[0] for values in map(np.linalg.svdvals, np.split(data, 2))]
    least = np.sort(relative, axis=None)[-8]
    assert list(basis.truncate(8).field_ranks.values()) == [sum(x >= least) for x in relative]


def test_mistakes_with_fields():
    data, fields = two_fields(), {"p": 40, "c": 40}
    for options, message in (
        ({"weight": tridiagonal(80)}, "couples the fields"),
        ({"weight": tridiagonal(80).toarray()}, "couples the fields"),
        ({"rank": {"u": 2}}, "rank names 'u'"),
        ({"rtol": [0.1]}, "1 values, but there are 2 fields"),
    ):
        with pytest.raises(ValueError, match=message):
            wdeim.pod(data, fields=fields, **options)
    with pytest.raises(ValueError, match="in field 'c'.*all zero"):
        wdeim.pod(data * (np.arange(80) < 40)[:, None], fields=fields)
    with pytest.warns(UserWarning, match="field 'p' have numerical rank"):
        wdeim.pod(data, fields=fields, rank=23)
    with pytest.raises(TypeError, match="rank"):
        wdeim.pod(data, rank=[2, 3])


@pytest.fixture(params=["masked", "list", "netcdf", "dask", "trajectories"])
def masked(request, tmp_path):
    def make(data):
        if request.param == "netcdf":
            file = netCDF4.Dataset(tmp_path / "data.nc", "w")
            request.addfinalizer(file.close)
            axes = file.createDimension("cell", 60), file.createDimension("time", 24)
            file.createVariable("x", "f8", axes, fill_value=-999.0)[:] = data
            return file["x"]
        if request.param == "dask":
            return da.from_array(data, chunks=(25, -1), asarray=False)
        return {"masked": data, "list": list(data), "trajectories": [data[:, :9], data[:, 9:]]}[
            request.param
        ]

    return make


def assert_leaves_land_out(basis, snapshots, host=np.asarray, tolerance=1e-9):
    wet = wdeim.pod(OCEAN[~LAND], rank=basis.rank, center=basis.mean is not None)
    interp, expected = wdeim.deim(basis, points=54), wet.project(OCEAN[~LAND])
    assert np.array_equal(host(basis.absent), LAND) and not LAND[host(interp.indices)].any()
    for found in map(host, (basis.project(snapshots), interp.project(snapshots))):
        assert np.isnan(found[LAND]).all()
        assert_close(found[~LAND], expected, tolerance)


def test_masked_land_is_left_out(masked):
    basis = wdeim.pod(masked(MASKED), rank=5, center=True)
    assert_leaves_land_out(basis, MASKED)
    assert_leaves_land_out(basis, GAPPY)


def test_other_masked_entries_are_refused_with_their_place(masked):
    data = MASKED.copy()
    data[7, 3] = np.ma.masked
    with pytest.raises(ValueError, match=r"\(7, 3\)|row 7, column 3"):
        wdeim.pod(masked(data))


def test_land_of_weight_zero(on):
    basis = wdeim.pod(on(GAPPY), on(1.0 * ~LAND), rank=5)
    assert_leaves_land_out(basis, on(GAPPY), on.host, on.tol(1e-9, 1e-4))
    with pytest.raises(ValueError, match="NaN at row 0.*weight zero"):
        wdeim.pod(on(GAPPY))
    with pytest.raises(ValueError, match="row 30 .* absent"):
        wdeim.deim(basis, include=[30])
    with pytest.raises(ValueError, match="NaN at row 5, column 2"):
        basis.coefficients(on(np.where(OCEAN[5, 2] == OCEAN, np.nan, GAPPY)[:, :3]))


def test_land_in_every_other_call(tmp_path):
    stream = wdeim.IncrementalPOD(rtol=1e-12).update(MASKED[:, :9]).update(MASKED[:, 9:])
    assert_leaves_land_out(stream.basis().truncate(5), MASKED)
    with pytest.raises(ValueError, match="lacks other rows"):
        stream.update(OCEAN)
    basis = wdeim.pod(MASKED, tridiagonal(60), rank=8, center=MASKED[:, 0])
    for interp in (
        wdeim.eim(MASKED, rank=9),
        wdeim.deim(basis, variant="generalized"),
        wdeim.deim(basis, selector="fitted", snapshots=MASKED),
        wdeim.deim(
            wdeim.pod(MASKED, wdeim.balance_fields(MASKED, [20, 40]), fields=[20, 40], rank=7)
        ),
    ):
        rebuilt = interp.reconstruct(GAPPY[interp.support])
        assert np.array_equal(np.isnan(rebuilt), np.isnan(GAPPY))
        assert max(map(np.max, wdeim.field_errors(MASKED, rebuilt, [20, 40]).values())) < 0.01
        assert np.isfinite(interp.split_error(MASKED).total).all()
    wdeim.save(tmp_path / "basis", basis)
    assert np.array_equal(wdeim.load(tmp_path / "basis").absent, LAND)
    assert np.array_equal(np.isnan(jax.jit(wdeim.Basis.project)(basis, GAPPY)), np.isnan(GAPPY))


@pytest.mark.parametrize("masked", ["masked", "list", "netcdf", "dask"], indirect=True)
def test_a_mask_is_never_dropped(masked):
    given = masked(MASKED)
    for call in (wdeim.Basis, wdeim.select, wdeim.pod(OCEAN, rank=2).coefficients):
        with pytest.raises(ValueError, match="masked|NaN"):
            call(given)
