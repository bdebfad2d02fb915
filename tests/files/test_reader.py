import gzip
import io
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from writers import write_hdf5, write_v73, write_zarr

import wdeim

REAL = np.array([[0.5, -2.25, 3e-3], [4.0, 5.5, -6.0], [7.125, 8.0, 9.5], [1e10, 0.0, -1.5]])
COMPLEX = REAL * (1 + 2j)
SYMMETRIC = REAL.T @ REAL


def write_market(path, x, **options):
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, x, **options)
    path.write_bytes(
        gzip.compress(buffer.getvalue()) if path.suffix == ".gz" else buffer.getvalue()
    )


WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda p, x: np.savez_compressed(p, u=x, t=np.arange(3), name="run"),
    "sparse.npz": lambda p, x: scipy.sparse.save_npz(p, scipy.sparse.coo_array(x)),
    "v4.mat": lambda p, x: scipy.io.savemat(p, {"u": x}, format="4"),
    "v5.mat": lambda p, x: scipy.io.savemat(
        p, {"u": x, "t": np.arange(3), "s": "text", "c": {"a": 1}}
    ),
    "v5sparse.mat": lambda p, x: scipy.io.savemat(
        p, {"u": scipy.sparse.csc_array(x)}, do_compression=True
    ),
    "v73.mat": lambda p, x: write_v73(p, u=x, t=np.ones((1, 3)), title=np.ones((2, 5), "u2")),
    "v73sparse.mat": lambda p, x: write_v73(p, u=scipy.sparse.csc_array(x)),
    "a.h5": write_hdf5,
    "a.zarr": write_zarr,
    "array.mtx": write_market,
    "coordinate.mtx.gz": lambda p, x: write_market(p, scipy.sparse.coo_array(x)),
    "a.txt": np.savetxt,
    "a.csv.gz": lambda p, x: np.savetxt(p, x, delimiter=","),
}


def dense(x):
    return x.toarray() if scipy.sparse.issparse(x) else np.asarray(x)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("matrix", [REAL, COMPLEX, SYMMETRIC], ids=["real", "complex", "symmetric"])
def test_every_format(tmp_path, name, matrix):
    path = tmp_path / name
    WRITERS[name](path, matrix)
    found = wdeim.read_matrix(path)
    assert scipy.sparse.issparse(found) == ("sparse" in name or "coordinate" in name)
    assert np.array_equal(dense(found), matrix)
    joined = wdeim.read_matrix([path, path], transpose=True, lazy=True)
    assert np.array_equal(dense(joined), np.hstack([matrix.T, matrix.T]))


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("a.zarr", "a.txt")])
def test_truncated_files(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, np.random.default_rng(0).normal(size=(30, 20)))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=name):
        wdeim.read_matrix(path)


def test_choosing_a_variable(tmp_path):
    path = tmp_path / "run:1.mat"
    write_v73(path, u=REAL, mass=scipy.sparse.csc_array((4, 4)), w=np.ones((1, 4)))
    with pytest.raises(ValueError, match=r"mass \(4, 4\), u \(4, 3\).*FILE:NAME"):
        wdeim.read_matrix(path)
    with pytest.raises(ValueError, match="no numeric variable 'v'"):
        wdeim.read_matrix(f"{path}:v")
    assert np.array_equal(wdeim.read_matrix(f"{path}:u"), REAL)
    assert wdeim.read_matrix(f"{path}:mass").nnz == 0
    assert wdeim.Weight(wdeim.read_matrix(f"{path}:w")).shape == (4, 4)
    write_hdf5(tmp_path / "a.h5", REAL)
    assert wdeim.read_matrix(f"{tmp_path}/a.h5:/run/t").shape == (3, 1)
    with pytest.raises(ValueError, match="same number of rows"):
        wdeim.read_matrix([f"{path}:u", f"{tmp_path}/a.h5:run/t"])
    with pytest.raises(FileNotFoundError):
        wdeim.read_matrix(tmp_path / "missing.npy")


def table(delimiter=",", number="{!r}", start="", end="\n", decimal="."):
    rows = (
        delimiter.join(number.format(x).replace(".", decimal) for x in row) for row in REAL.tolist()
    )
    return "".join(start.format(i) + row + end for i, row in enumerate(rows))


READABLE = {
    "byte-order mark": table().encode("utf-8-sig"),
    "UTF-16": table("\t", end="\r\n").encode("utf-16"),
    "UTF-16 without a mark": table().encode("utf-16-be"),
    "old Mac": table(end="\r"),
    "decimal commas": table(";", decimal=","),
    "decimal commas and tabs": table("\t", decimal=","),
    "decimal commas and spaces": table(" ", decimal=","),
    "quoted decimal commas": table(",", '"{!r}"', decimal=","),
    "separator line": "sep=;\n" + table(";"),
    "header": "u1,u2,u3\n" + table(),
    "units": "a,b,c\n-,m/s,kg\n" + table(),
    "legacy title": ("Température, run 3\n\nt=0.1;t=0.2;t=0.3\n" + table(";")).encode("cp1252"),
    "title with spaces": "Results of run 3 (final)\n" + table(" "),
    "comments": "# a, b; c\n% more\n" + table(end=" # note\n\n"),
    "blank rows": table(end="\n,,\n"),
    "trailing delimiter": table(end=",\n"),
    "margin": table(start=","),
    "MATLAB rows": table(" ", end=";\n"),
    "pandas": ",0,1,2\n" + table(start="{},"),
    "named index": "Index,a,b,c\n" + table(start="{},"),
    "row labels": table(start="node{},"),
    "Fortran": table("   ", "{:.6E}").replace("E", "D"),
    "typeset minus": table().replace("-2", "\u22122"),
}


def read_text(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return wdeim.read_matrix(path, **options)


@pytest.mark.parametrize("name", READABLE)
def test_text_as_people_save_it(tmp_path, name):
    assert np.array_equal(read_text(tmp_path, READABLE[name]), REAL)


def test_fortran_and_matlab_spellings(tmp_path):
    assert read_text(tmp_path, "1.5-100 2d3\n-.5D+1 1+2i\n").tolist() == [
        [1.5e-100, 2e3],
        [-5, 1 + 2j],
    ]
    market = "%%MatrixMarket matrix array real general\r\n2 1\r\n1.0D-3\r\n2\r\n"
    assert read_text(tmp_path, market.encode("utf-16")).tolist() == [[1e-3], [2]]


@pytest.mark.parametrize(
    ("content", "words", "options", "expected"),
    [
        (table(start="{},"), "index or data", {"index_column": True}, REAL),
        ("1,5.5\n2,3\n3,9\n", "index or data", {"index_column": False}, [[1, 5.5], [2, 3], [3, 9]]),
        ("0,1,2\n" + table(), "line 1 .* can be a header", {"skip_rows": 1}, REAL),
        ("x,0.1,0.2\n" + table(), "line 1 .* can be a header", {"skip_rows": 1}, REAL),
        ("4,3\n" + table(), "line 1 has 2 values.*skip_rows", {"skip_rows": 1}, REAL),
        ("7,5\n2,25\n", "decimal comma", {"decimal": ","}, [[7.5], [2.25]]),
        ("7,5\n2,25\n", "two columns", {"delimiter": ","}, [[7, 5], [2, 25]]),
        ("1,234;5\n7;2,500\n", "thousands", {"decimal": ","}, [[1.234, 5], [7, 2.5]]),
    ],
)
def test_ambiguous_text_is_refused_until_an_option_settles_it(
    tmp_path, content, words, options, expected
):
    with pytest.raises(ValueError, match=words):
        read_text(tmp_path, content)
    assert np.array_equal(read_text(tmp_path, content, **options), expected)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("5,2,3\n# note\n4,5\n7,8,9\n", "line 3 has 2 values"),
        ("5,2,3\n4,5,6,7\n7,8,9\n", "line 2 has 4 values"),
        ("5,2,3\n4,,6\n", "line 2, column 2 is empty"),
        ("5\t2\t3\n4\t5\t\n", "line 2, column 3 is empty"),
        (",2,3\n4,5,6\n", "line 1, column 1 is empty"),
        ("5,2,3\n#N/A,5,6\n", "line 2, column 1 holds '#N/A'"),
        ("NA,NA\n4.5,5\n", "line 1, column 1 holds 'NA'"),
        ("5,2,3\n4,1_0,6\n", "'1_0'"),
        ("5,2,3\n4,(1.5),6\n", r"line 2, column 2 holds '\(1.5\)'"),
        ("a,b,c\n5.5,2,\n4,5,\n", r"column 3 \('c'\) is empty"),
        ("about 0.5\n4.5\n7\n", "line 1 .* can be a header"),
        ("$1.5,2\n$4.5,5\n", r"line 1.*\$1.5"),
        ("~0.5\n4.5\n7\n", "line 1 .* can be a header"),
        ("#DIV/0!\n4.5\n7\n", "line 1 .* can be a header"),
        ("5.5;2\n1,5;6\n", "mixes decimal marks"),
        ("a,1.5\nb,2\nTotal,3.5\n", "summary"),
        ("# name: a\n5 2\n# name: b\n3 4\n", "Octave"),
        ("# name: z\n# type: complex matrix\n (1,2) (3,4)\n", "Octave"),
        ("%%MatrixMarket matrix array real general\n2 1\n1,5\n2\n", "line 3"),
        ("", "no numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "none of"),
    ],
)
def test_broken_text_is_reported_with_its_line(tmp_path, content, words):
    with pytest.raises(ValueError, match=words):
        read_text(tmp_path, content)


def test_headers_that_promise_too_much(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**8, 10**4)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**8, 10**4), "f8", chunks=(10, 10))[0, 0] = 1
    (tmp_path / "a.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n9 9 99999999999\n1 1 1\n"
    )
    for name in ("a.npy", "a.npz", "a.h5", "a.mtx"):
        for lazy in (False, True):
            with pytest.raises(ValueError, match="header declares"):
                wdeim.read_matrix(tmp_path / name, lazy=lazy)
    (tmp_path / "a.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n99999999999 9 1\n1 1 1\n"
    )
    with pytest.raises(ValueError, match="limit of 8 GiB"):
        wdeim.read_matrix(tmp_path / "a.mtx")
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0 " * 10**6))
    with pytest.raises(ValueError, match="max_bytes"):
        wdeim.read_matrix(tmp_path / "a.gz", max_bytes=10**5)


def test_nothing_is_unpickled_and_no_bad_index_is_followed(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match="nothing is unpickled"):
        wdeim.read_matrix(tmp_path / "a.npy")
    np.savez(
        tmp_path / "a.npz", format="csr", shape=[2, 2], data=[1.0], indices=[99], indptr=[0, 1, 1]
    )
    with pytest.raises(ValueError, match="indices must be < 2"):
        wdeim.read_matrix(tmp_path / "a.npz")
