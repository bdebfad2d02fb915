"""Snapshots in a file, on Dask and in a stream, at the usual size and at ten times it."""

import functools
import tempfile
from pathlib import Path

import dask.array
import h5py
import numpy as np
import scipy.sparse
from pymor.algorithms.hapod import inc_vectorarray_hapod
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

import wdeim
from wdeim._backend.arrays import to_host
from wdeim._examples.square import Square, corner_peaks

from .harness import Entry
from .offline import SIGMA, exact_values

RANK = 20


def write_snapshots(path, rows, columns):
    """Data of rank 80 with σᵢ ~ 0.7ⁱ, its weight, and its exact weighted singular values."""
    rng = np.random.default_rng(0)
    right = 0.7 ** np.arange(80)[:, None] * rng.normal(size=(80, columns))
    left = rng.normal(size=(rows, 80))
    np.matmul(left, right, out=np.lib.format.open_memmap(path, "w+", float, (rows, columns)))
    weight = scipy.sparse.diags_array(
        [1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(rows, rows)
    ).tocsr()
    root = np.linalg.cholesky(left.T @ (weight @ left)).T
    return wdeim.Weight(weight), np.linalg.svd(root @ right, compute_uv=False)[:RANK]


def out_of_core(bench):
    if bench.backend == "numpy":
        rows, columns = bench.size((250_000, 400), (1000, 90))
        for factor in (1, 10):
            with tempfile.TemporaryDirectory() as folder:
                compare_routes(
                    bench, Path(folder) / "snapshots.npy", rows * factor, columns, factor == 1
                )


def compare_routes(bench, path, rows, columns, fits):
    weight, exact = write_snapshots(path, rows, columns)
    mapped = np.load(path, mmap_mode="r")
    chunks = [dask.delayed(read_rows)(path, start, 25_000) for start in range(0, rows, 25_000)]
    lazy = dask.array.concatenate(
        [
            dask.array.from_delayed(c, (min(25_000, rows - 25_000 * i), columns), float)
            for i, c in enumerate(chunks)
        ]
    )

    def entry(name, data):
        def fit():
            return wdeim.deim(wdeim.pod(data, weight, rank=RANK)).basis.singular_values

        return Entry(name, fit, lambda values: abs(values / exact - 1).max())

    others = [entry("Dask, threads", lazy)] + (
        [entry("in memory", np.array(mapped))] if fits else []
    )
    work = f"POD and W-DEIM of {rows:,} × {columns} ({mapped.nbytes / 1e6:,.0f} MB)"
    bench.compare(work, SIGMA, entry("memory map", mapped), *others)


def shuffled(bench):
    """A mesh whose nodes are numbered at random, on the route that applies W to all the data."""
    if bench.backend != "numpy":
        return
    side, samples = bench.size((316, 20), (24, 8))
    rng, mass = np.random.default_rng(0), Square(side).mass
    snapshots = corner_peaks(side, samples)
    snapshots += 1e-3 * rng.normal(size=snapshots.shape)
    exact = exact_values("shuffled", snapshots, mass)[:RANK]
    with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder) / "data.h5", "w") as file:

        def entry(name, order, target=None):
            data = file.create_dataset(name, data=snapshots[order], chunks=True)
            fit = functools.partial(wdeim.pod, data, wdeim.Weight(mass[order][:, order]), rank=RANK)
            return Entry(name, fit, lambda b: abs(b.singular_values / exact - 1).max(), target)

        bench.compare(
            f"POD of noisy {side**2:,} × {samples**2} in HDF5, rows shuffled",
            SIGMA,
            entry("wdeim", rng.permutation(side**2)),
            entry("rows in banded order", np.arange(side**2), 1 / 3),
        )


def read_rows(path, start, count):
    return np.array(np.load(path, mmap_mode="r")[start : start + count])


def streaming(bench):
    side, samples = bench.size((200, 25), (20, 10))
    snapshots, mass, tolerance, batches = corner_peaks(side, samples), Square(side).mass, 1e-5, 25
    weight, data = wdeim.Weight(mass), bench.array(snapshots)
    vectors, product = NumpyVectorSpace.from_numpy(snapshots), NumpyMatrixOperator(mass)
    width = samples**2 // batches

    def ours():
        stream = wdeim.IncrementalPOD(weight, atol=reached)
        for start in range(0, samples**2, width):
            stream = stream.update(data[:, start : start + width])
        return stream.basis().modes

    def error(modes):
        residual = snapshots - wdeim.Basis(to_host(modes), weight).project(snapshots)
        return np.sqrt(np.mean(weight.norm(residual) ** 2))

    def hapod():
        return inc_vectorarray_hapod(batches, vectors, tolerance, 0.75**0.5, product)[0].to_numpy()

    # HAPOD stays below the error that it is asked for, so wdeim is asked for what it reached.
    reached = error(hapod())
    bench.compare(
        f"Streaming POD, {side**2:,} × {samples**2} in {batches} batches",
        "root-mean-square error",
        Entry("wdeim", ours, error),
        Entry("pyMOR incremental HAPOD", hapod, error),
    )
