"""Files read in blocks, streams, and Dask."""

import threading
import tracemalloc

import dask.array as da
import dask.callbacks
import h5py
import numpy as np
import pytest
import zarr
from oracles import (
    assert_close,
    assert_contract,
    gaussian,
    graded_mass,
    root,
    tridiagonal,
    weighted_svd,
    with_spectrum,
)

import wdeim
from wdeim._backend import rows
from wdeim._kernels import pivoting


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(rows, "_BLOCK_ENTRIES", 2**15)


class Counted:
    """A dataset that counts how much is read from it."""

    def __init__(self, data):
        self.data, self.shape, self.dtype, self.reads = data, data.shape, data.dtype, []

    def __getitem__(self, key):
        block = self.data[key]
        self.reads.append(block.size / self.data.size)
        return block


@pytest.fixture(params=["memmap", "fortran", "hdf5", "zarr"])
def store(request, tmp_path):
    def write(data):
        if request.param == "hdf5":
            file = h5py.File(tmp_path / "data.h5", "w")
            request.addfinalizer(file.close)
            return file.create_dataset("x", data=data, chunks=(100, 50))
        if request.param == "zarr":
            return zarr.create_array(tmp_path / "data.zarr", data=data, chunks=(500, 100))
        np.save(
            tmp_path / "data.npy",
            np.asarray(data, order="F" if request.param == "fortran" else "C"),
        )
        return np.load(tmp_path / "data.npy", mmap_mode="r")

    return write


@pytest.mark.parametrize("method", ["auto", "svd", "gram"])
@pytest.mark.parametrize("shape", [(2000, 200), (200, 2000)])
def test_stored_snapshots_give_the_result_in_memory(store, small_blocks, rng, method, shape):
    snapshots = with_spectrum(rng, *shape, 0.4 ** np.arange(200)) + 0.01
    order = rng.permutation(shape[0])
    weight = (
        graded_mass(rng, shape[0])[order][:, order]
        if method != "gram"
        else rng.uniform(1, 2, shape[0])
    )
    stored = store(snapshots)
    basis = wdeim.pod(stored, weight, rank=6, center=True, method=method)
    expected = wdeim.pod(snapshots, weight, rank=6, center=True, method="svd")
    assert type(basis.modes) is np.ndarray
    assert_contract(basis.singular_values, expected.singular_values)
    assert_close(basis.modes, expected.modes, 1e-6)
    assert_close(basis.coefficients(stored), basis.coefficients(snapshots), 1e-13)
    assert_close(wdeim.deim(basis).project(stored), wdeim.deim(basis).project(snapshots), 1e-13)


@pytest.mark.parametrize(
    ("values", "route", "passes"),
    [
        (0.4 ** np.arange(200), "randomized", 2),
        (np.linspace(1, 0.5, 200), "gram", 3),
        (0.01 ** np.arange(200) + 1e-10, "svd", 4),
    ],
)
def test_the_documented_number_of_passes(small_blocks, rng, values, route, passes):
    data = Counted(with_spectrum(rng, 20_000, 200, values))
    assert wdeim.pod(data, tridiagonal(20_000), rank=8).method == route
    assert sum(data.reads) == pytest.approx(passes, abs=0.05)
    assert max(data.reads) < 0.03


def test_working_memory_does_not_grow_with_the_snapshots(small_blocks, rng):
    peaks = []
    for columns in (200, 800):
        data = Counted(with_spectrum(rng, 20_000, columns, 0.4 ** np.arange(40)))
        tracemalloc.start()
        wdeim.pod(data, rank=8)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0] < 0.2 * data.data.nbytes


def test_stored_snapshots_with_problems(store, small_blocks, rng):
    snapshots = gaussian(rng, 2000, 200)
    snapshots[1500, 7] = np.nan
    stored = store(snapshots)
    with pytest.raises(ValueError, match="NaN at row 1500, column 7"):
        wdeim.pod(stored, rank=3)
    with pytest.raises(ValueError, match="NaN at row 1500, column 7"):
        wdeim.Basis(np.eye(2000, 3)).coefficients(stored)
    with pytest.raises(ValueError, match="diagonal or sparse"):
        wdeim.pod(stored, wdeim.Weight.from_operator(lambda x: x, 2000))


def test_chunks_of_whole_snapshots_are_pointed_out(small_blocks, rng):
    data = Counted(gaussian(rng, 4000, 100))
    data.chunks = 4000, 1
    with pytest.warns(UserWarning, match="opens each chunk many times"):
        wdeim.pod(data, rank=2)


def stream(batches, *arguments, **options):
    result = wdeim.IncrementalPOD(*arguments, **options)
    for batch in batches:
        result = result.update(batch)
    return result


@pytest.mark.parametrize("tolerance", [{"rtol": 1e-2}, {"rtol": 1e-9}, {"atol": 1e-5}])
@pytest.mark.parametrize("batches", [1, 7, 150])
def test_a_stream_keeps_its_bound_with_few_modes(rng, tolerance, batches):
    snapshots, weight = (
        with_spectrum(rng, 200, 150, 0.7 ** np.arange(150), True),
        graded_mass(rng, 200),
    )
    basis = stream(np.array_split(snapshots, batches, axis=1), weight, **tolerance).basis()
    values = weighted_svd(snapshots, weight)[1]
    total = np.linalg.norm(values)
    allowed = tolerance.get("rtol", 0) * total + tolerance.get("atol", 0) * 150**0.5
    error = np.linalg.norm(root(weight, 200) @ (snapshots - basis.project(snapshots)))
    assert error <= basis.discarded_energy**0.5 * total * (1 + 1e-5) <= allowed * (1 + 1e-5)
    assert basis.rank <= np.count_nonzero(np.cumsum(values[::-1] ** 2) > allowed**2) + 1


def test_a_stream_on_every_backend(on, rng):
    snapshots = with_spectrum(rng, 60, 20, [1, 0.5, 0.2, 1e-5])
    batches = [np.zeros(60), snapshots[:, :10], snapshots[:, 10:]]
    result = stream(map(on, batches), rtol=1e-3)
    assert result.count == 21
    assert_close(on.host(result.basis().singular_values), [1, 0.5, 0.2], 1e-5)


def test_a_stream_resumes_from_a_file(rng, tmp_path):
    batches = np.split(with_spectrum(rng, 200, 60, 0.7 ** np.arange(60)), 3, axis=1)
    wdeim.save(tmp_path / "stream", stream(batches[:2], tridiagonal(200), rtol=1e-3))
    resumed = wdeim.load(tmp_path / "stream").update(batches[2]).basis()
    assert np.array_equal(resumed.modes, stream(batches, tridiagonal(200), rtol=1e-3).basis().modes)
    with pytest.raises(ValueError, match="stream = stream.update"):
        wdeim.IncrementalPOD(rtol=0.1).basis()
    with pytest.raises(ValueError, match="earlier ones had 200"):
        stream([batches[0], batches[1].T], rtol=0.1)


def test_the_input_is_computed_once_per_pass_and_never_gathered(rng, monkeypatch):
    snapshots, computed, lock = (
        with_spectrum(rng, 40_000, 200, 0.4 ** np.arange(60)),
        [],
        threading.Lock(),
    )

    monkeypatch.setattr(pivoting, "_CANDIDATE_ENTRIES", 2**15)

    def count(block):
        with lock:
            computed.append(block.shape[0])
        return block

    def watch(key, result, *_):
        sizes.append(result.shape[0] if getattr(result, "ndim", 0) == 2 else 0)

    lazy, sizes = (
        da.from_array(snapshots, chunks=(5000, -1)).map_blocks(count, meta=snapshots[:0]),
        [],
    )
    with dask.callbacks.Callback(posttask=watch):
        wdeim.deim(wdeim.pod(lazy, tridiagonal(40_000), rank=20))
        assert sum(computed) == 2 * 40_000
        computed.clear()
        assert np.array_equal(
            wdeim.select(lazy[:, :20], method="qdeim"),
            wdeim.select(snapshots[:, :20], method="qdeim"),
        )
    assert sum(computed) == 40_000
    assert max(sizes) < 10_000


def test_other_chunkings(rng):
    snapshots = gaussian(rng, 300, 40)
    for data, chunks in ((snapshots, (100, 10)), (snapshots, (-1, 5)), (snapshots.T, (10, 50))):
        basis = wdeim.pod(da.from_array(data, chunks=chunks), rank=5)
        assert_close(basis.modes.compute(), wdeim.pod(data, rank=5).modes, 1e-11)
    lazy = da.from_array(snapshots, chunks=(100, -1))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        wdeim.pod(lazy[lazy[:, 0] > 0])
    with pytest.raises(ValueError, match="use 'qdeim'"):
        wdeim.select(lazy, method="deim")


def test_a_model_is_reduced_on_distributed_bases(rng):
    snapshots, matrix = gaussian(rng, 300, 40), tridiagonal(300)
    model = wdeim.Model(
        linear=matrix,
        mass=np.arange(1, 301),
        nonlinear=wdeim.Pointwise(lambda x, mu: x**2),
        source=np.ones(300),
        output=np.ones(300),
    )
    runs = []
    for data in (snapshots, da.from_array(snapshots, chunks=(100, -1))):
        basis = wdeim.pod(data, matrix, rank=4, center=True)
        rom = wdeim.reduce(model, basis, wdeim.deim(basis))
        runs.append(rom.solve(basis.coefficients(snapshots[:, 0]), [0, 0.1]).outputs)
    assert_close(*runs, 1e-11)


@pytest.mark.parametrize("method", ["gram", "svd"])
@pytest.mark.parametrize("order", ["shuffled", "periodic"])
def test_a_file_is_read_in_ranges_whatever_the_order_of_the_weight(
    small_blocks, rng, method, order
):
    class InRanges(Counted):
        def __getitem__(self, key):
            assert isinstance(key[0], slice)
            return super().__getitem__(key)

    snapshots = with_spectrum(rng, 5000, 50, 0.9 ** np.arange(50), complex_=True)
    rows = rng.permutation(5000) if order == "shuffled" else np.roll(np.arange(5000), 100)
    data, weight = InRanges(snapshots), graded_mass(rng, 5000)[rows][:, rows]
    found, expected = (
        wdeim.pod(x, weight, rank=5, center=True, method=method) for x in (data, snapshots)
    )
    assert_close(found.modes, expected.modes, 1e-10)
    assert sum(data.reads) < (15 if order == "shuffled" else 5.1)
