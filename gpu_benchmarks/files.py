"""Reading text and Matrix Market beside NumPy and SciPy, and series of many steps."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse

import wdeim

from .harness import Entry

DIFFERENCE = "largest difference"


def reading(bench):
    if bench.backend != "numpy":
        return
    rng = np.random.default_rng(0)
    for megabytes in bench.size((10, 100), (0.1,)):
        count = int(megabytes * 1e6 / 25.5)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data.mtx")
            for columns, delimiter in ((1, " "), (50, ","), (count // 40, " ")):
                values = rng.normal(size=(count // columns, columns))
                np.savetxt(path.with_suffix(".txt"), values, delimiter=delimiter)
                _compare(
                    bench,
                    f"Text, {megabytes} MB, {columns:,} columns",
                    path.with_suffix(".txt"),
                    values,
                    "numpy.loadtxt",
                    lambda x, mark=delimiter: np.loadtxt(
                        x, delimiter=mark.strip() or None, ndmin=2
                    ),
                )
            size = int(count / 9.5)
            bands = [rng.normal(size=size - abs(i)) for i in range(-3, 4)]
            matrix = scipy.sparse.diags_array(bands, offsets=range(-3, 4), format="csr")
            scipy.io.mmwrite(path, matrix)
            _compare(
                bench,
                f"Matrix Market, {megabytes} MB",
                path,
                matrix,
                "scipy.io.mmread",
                lambda x: scipy.io.mmread(x, spmatrix=False).tocsr(),
            )


def _compare(bench, work, path, expected, peer, read):
    def error(found):
        return abs(found - expected).max()

    ours = Entry("wdeim", lambda: wdeim.read_matrix(path), error)
    bench.compare(work, DIFFERENCE, ours, Entry(peer, lambda: read(path), error, 0.5))


def series(bench):
    """The time for each step should not grow with their number."""
    if bench.backend != "numpy":
        return
    many, step = bench.size(5000, 20), np.ones(1000)
    with tempfile.TemporaryDirectory() as folder:
        for count in (many, many // 5):
            with h5py.File(f"{folder}/{count}.h5", "w") as file:
                for i in range(count):
                    file[f"u/{i}"] = step
                    np.save(f"{folder}/{count}-{i}.npy", step)
        for work, sources in {
            "files": lambda n: f"{folder}/{n}-*.npy",
            "datasets of one HDF5 group": lambda n: f"{folder}/{n}.h5:u",
            "datasets, named one by one": lambda n: [f"{folder}/{n}.h5:u/{i}" for i in range(n)],
        }.items():

            def entry(name, count, target=None, sources=sources):
                return Entry(
                    name, lambda: wdeim.read_matrix(sources(count)), None, target, many / count
                )

            fewer = entry("wdeim on a fifth of them, times five", many // 5, 0.7)
            bench.compare(f"{many:,} steps as {work}", "time", entry("wdeim", many), fewer)
