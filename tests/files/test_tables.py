"""Text and spreadsheets as solvers write them."""

import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import wdeim
from wdeim._files import reader

pd = pytest.importorskip("pandas")
VALUES = np.array([[5.5, 6.0], [7.0, 8.25], [-1.5, 0.0]])
PLACES = np.array([[0.0, 0.0], [0.5, 1.0], [1.0, 0.25]])
MASS = np.array([[2.0, 0.5, 0.0], [0.5, 2.0, 0.25], [0.0, 0.25, 1.0]])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="data.txt"):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return name


def rows(delimiter, *parts):
    return "".join(delimiter.join(f"{x:g}" for x in row) + "\n" for row in np.column_stack(parts))


COMSOL = "% Model:  a.mph\n% Dimension:  2\n% Nodes:  3\n% Expressions:  2\n"
EXPORTS = {
    "COMSOL": COMSOL + "% X    Y    T (K) @ t=0    T (K) @ t=1\n" + rows("   ", PLACES, VALUES),
    "COMSOL, narrow": COMSOL
    + "% X Y u (m) @ t=0, k=2 u (m) @ t=1, k=2\n"
    + rows(" ", PLACES, VALUES),
    "COMSOL, axisymmetric": COMSOL + "% r,z,u @ t=0,u @ t=1\n" + rows(",", PLACES, VALUES),
    "ParaView": '"Time","a","b","Points:0","Points:1"\n' + rows(",", [2] * 3, VALUES, PLACES),
    "Fluent": "nodenumber,    x-coordinate,    y-coordinate,  a,  b\n"
    + rows(", ", [1, 2, 3], PLACES, VALUES),
    "Ansys": "Node Number\tX Location (m)\tY Location (m)\ta\tb\n"
    + rows("\t", [7, 3, 9], PLACES, VALUES),
    "savetxt": "# x y a b\n" + rows(" ", PLACES, VALUES),
    "units": "x;y;a;b\n[m];[m];[K];[K]\n" + rows(";", PLACES, VALUES),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_coordinates_are_no_snapshots(name):
    with pytest.warns(UserWarning, match="data.txt: left out .*columns="):
        found, layout = reader.read(written(EXPORTS[name]), reader.Options())
    assert np.array_equal(found, VALUES) and np.array_equal(layout.coordinates, PLACES)
    assert wdeim.read_matrix("data.txt", columns=slice(None)).shape[1] >= 4


def test_columns_by_name_number_and_slice():
    path = written(EXPORTS["ParaView"])
    for columns in (["a", "b"], [1, -3], slice(1, 3)):
        assert np.array_equal(wdeim.read_matrix(path, columns=columns), VALUES)
    assert np.array_equal(wdeim.read_matrix(f"{path}:Points"), PLACES)
    with pytest.raises(ValueError, match="no column 'c'.*Points:0"):
        wdeim.read_matrix(f"{path}:c")
    with pytest.warns(UserWarning) as said:
        wdeim.read_matrix([path, path])
    assert len(said) == 2 and "different fields" in str(said[1].message)


@pytest.mark.parametrize("header", ["x,y", "T,u", "X_O2,X_N2"])
def test_data_that_only_looks_like_coordinates(header):
    assert np.array_equal(wdeim.read_matrix(written(f"{header}\n" + rows(",", PLACES))), PLACES)


def test_a_trajectory_and_openfoams_probes():
    with pytest.warns(UserWarning, match="left out t,"):
        path = written("t,x,y\n" + rows(",", [0, 1, 2], VALUES))
        assert np.array_equal(wdeim.read_matrix(path, transpose=True), VALUES.T)
    header = "# Probe 0 (0 1 0)\n# Probe 1 (9 9 9)  # Not Found\n#  Probe  0  1\n#  Time\n"
    with pytest.warns(UserWarning) as said:
        found = wdeim.read_matrix(written(header + "  0.1  3  -1e+300\n  0.2  4  -1e+300\n"))
    np.testing.assert_equal(found, [[3, np.nan], [4, np.nan]])
    assert "time lies along the rows" in str(said[1].message)
    with pytest.warns(UserWarning, match="left out Time"):
        path = written(header + "0.1\t(1 2 3)\t(4 5 6)\n0.2\t(7 8 9)\t(0 1 2)\n")
        found, layout = reader.read(path, reader.Options(transpose=True))
    assert found.T.tolist() == [[1, 2, 3, 4, 5, 6], [7, 8, 9, 0, 1, 2]]
    assert layout.row_coordinates(6)[2:4].tolist() == [[0, 1, 0], [9, 9, 9]]


@pytest.mark.parametrize(
    "first", ["**** ****", "********", "1.5 ****", "#DIV/0! #NUM!", "Err:502 2"]
)
def test_a_damaged_first_row_is_no_header(first):
    with pytest.raises(ValueError, match="line 1"):
        wdeim.read_matrix(written(f"{first}\n1.5 2.5\n3.5 4.5\n"))


def test_a_first_row_of_nan_an_underline_and_the_header_of_pandas():
    found = wdeim.read_matrix(written("-nan(ind) nan(snan)\n1.5 2.5\n"))
    np.testing.assert_equal(found, [[np.nan, np.nan], [1.5, 2.5]])
    assert np.array_equal(
        wdeim.read_matrix(written("Results\n*******\n" + rows(" ", VALUES))), VALUES
    )
    pd.DataFrame(VALUES).to_csv("two.csv", index=False)
    with pytest.raises(ValueError, match="header or data; pass skip_rows=1"):
        wdeim.read_matrix("two.csv")
    assert np.array_equal(wdeim.read_matrix("two.csv", skip_rows=1), VALUES)
    pd.Series(VALUES[:, 0]).to_csv("one.csv", index=False)
    with pytest.warns(UserWarning, match="header or data"):
        wdeim.read_matrix("one.csv")


def triplets(matrix, delimiter=" "):
    i, j = np.nonzero(matrix)
    return rows(delimiter, i + 1, j + 1, matrix[i, j])


def test_triplets_are_matrices():
    i, j = np.nonzero(np.tril(MASS))
    nodes, dofs = np.array([10, 10, 12]), np.array([1, 2, 1])
    for path in (
        written(triplets(MASS), "matlab.dat"),
        written(triplets(np.tril(MASS)), "job_MASS2.mtx"),
        written(rows(",", nodes[i], dofs[i], nodes[j], dofs[j], MASS[i, j]), "five.txt"),
    ):
        assert np.array_equal(wdeim.read_matrix(path).toarray(), MASS)


@pytest.mark.parametrize("matrix", [np.tril(MASS), np.diag([0.5, 2, 3]), MASS[:2] * [1, 2, 3]])
def test_a_table_with_two_readings_needs_an_option(matrix):
    path = written(triplets(matrix))
    with pytest.raises(ValueError, match="can be snapshots, or the triplets"):
        wdeim.read_matrix(path)
    assert np.array_equal(wdeim.read_matrix(path, triplets="general").toarray(), matrix)
    assert wdeim.read_matrix(path, triplets="no", index_column=False).shape[1] == 3


def test_one_triangle_and_tables_of_whole_numbers():
    found = wdeim.read_matrix(written(triplets(np.triu(MASS))), triplets="symmetric")
    assert np.array_equal(found.toarray(), MASS)
    for table in ([[5, 2, 3], [4, 5, 6], [7, 8, 9]], [[1, 2, 4], [1, 3, 4], [2, 5, 3], [2, 6, 5]]):
        assert wdeim.read_matrix(written(rows(" ", table))).tolist() == table


def test_a_range_of_octave():
    text = "# name: t\n# type: double_range\n# base, limit, increment\n0 1 0.25\n"
    assert wdeim.read_matrix(written(text)).tolist() == [[0, 0.25, 0.5, 0.75, 1]]


def test_workbooks():
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"note": ["run of May"]}).to_excel(book, sheet_name="about", index=False)
        pd.DataFrame(VALUES / 3, columns=["a", "b"]).to_excel(book, sheet_name="u", startcol=1)
    np.testing.assert_allclose(wdeim.read_matrix("book.xlsx"), VALUES / 3, 1e-15)
    with pd.ExcelWriter("book.xlsx", mode="a") as book:
        pd.DataFrame([[1.5, "n/a"]]).to_excel(book, sheet_name="v", index=False, header=False)
    with pytest.raises(ValueError, match="several arrays: u, v"):
        wdeim.read_matrix("book.xlsx")
    assert wdeim.read_matrix("book.xlsx:u").shape == (3, 2)
    with pytest.raises(ValueError, match="line 1, column 2 holds 'n/a'"):
        wdeim.read_matrix("book.xlsx:v")


@pytest.fixture
def from_rest(rng):
    """Long enough for many blocks. It begins and ends with zeros, which show no decimal mark."""
    return np.pad(rng.normal(size=(4000, 6)), ((900, 900), (0, 0)))


@pytest.mark.parametrize(
    ("start", "delimiter", "end", "change"),
    [
        ("", ";", "\r\n", (".", ",")),
        ("", "  ", "\n", ("e", "D")),
        ("n{},", ",", ",\n", ("", "")),
        (",", ",", " # note\n\n", ("-", "\u2212")),
    ],
)
def test_long_files_in_each_dialect(from_rest, start, delimiter, end, change):
    lines = (delimiter.join(f"{x:.17e}" if x else "0" for x in row) for row in from_rest)
    text = "".join(start.format(i) + x.replace(*change) + end for i, x in enumerate(lines))
    assert np.array_equal(wdeim.read_matrix(written("A title\n" * 300 + text)), from_rest)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("1 2 3", "line 3000 has 3 values"),
        ("1 2 3 4 5 6 7", "line 3000 has 7 values"),
        ("1 2 3 4 5 1_0", "line 3000, column 6"),
        ("1 2 3 4 5 1,5", "line 3000, column 6.*mixes"),
    ],
)
def test_damage_in_the_middle_of_a_long_file(from_rest, line, words):
    lines = rows(" ", from_rest).splitlines()
    lines[2999] = line
    with pytest.raises(ValueError, match=words):
        wdeim.read_matrix(written("\n".join(lines)))


@pytest.mark.parametrize("damage", ["1.5.5", "1.5-100", "15-3", "1,5", "1/2", "1.\0\0", "1.5 7"])
def test_damage_in_the_middle_of_a_matrix_market_file(from_rest, damage):
    scipy.io.mmwrite("a.mtx", scipy.sparse.coo_array(from_rest))
    assert np.array_equal(wdeim.read_matrix("a.mtx").toarray(), from_rest[:, :])
    with open("a.mtx") as file:
        lines = file.read().splitlines()
    for change in (("\n", "\r\n"), ("E", "D"), ("\n7", "\n\n% note\n7")):
        text = "\n".join([*lines[:3], "\n".join(lines[3:]).replace(*change), ""])
        assert np.array_equal(wdeim.read_matrix(written(text, "b.mtx")).toarray(), from_rest)
    lines[20000] = f"1 1 {damage}"
    with pytest.raises(ValueError, match="header declares" if " " in damage else "line 20001"):
        wdeim.read_matrix(written("\n".join(lines), "a.mtx"))


def test_text_takes_little_more_memory_than_its_numbers(rng):
    np.savetxt("a.csv", rng.normal(size=(30_000, 12)), delimiter=",", header="x" + ",u" * 11)
    tracemalloc.start()
    with pytest.warns(UserWarning, match="left out x"):
        found = wdeim.read_matrix("a.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.7 * found.nbytes
    with pytest.raises(ValueError, match="max_bytes"):
        wdeim.read_matrix("a.csv", max_bytes=found.nbytes // 2)


def test_a_second_point_is_found_at_any_place_in_a_matrix_market_file():
    for indent in range(64):
        start = "%%MatrixMarket matrix array real general\n2 1\n" + " " * indent
        assert wdeim.read_matrix(written(start + "1.2345678901234567\n.5\n", "a.mtx"))[1] == 0.5
        with pytest.raises(ValueError, match="line 3"):
            wdeim.read_matrix(written(start + "1.234567890123456.7\n.5\n", "a.mtx"))
