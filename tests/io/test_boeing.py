import numpy as np
import pytest
import scipy.io
from scipy import sparse

from sparselsq.errors import FileFormatError, MemoryLimitError
from sparselsq.io import read_matrix, read_problem, read_vector

# Fields that touch, a blank for the exponent's sign, and leftovers after the last entry of a section.
PROBLEM = """\
A small least-squares problem                                           SMALL
             6             1             1             2             2
RRA                        3             2             3             0
(4I3)           (6I1)           (1P,2D10.3)         (1P,2D10.3)
F                          1             0
  1  3  4
132  9
 1.500D 00-2.500D-01
 4.000D+02     7D 01
 1.000D+00-2.000D+00
 3.125D+00
"""
A, B = [[1.5, 0], [0, 400], [-0.25, 0]], [1, -2, 3.125]


def save(folder, text):
    path = folder / "problem.rra"
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return path


@pytest.mark.parametrize(
    "text",
    [
        PROBLEM,
        PROBLEM[:-1],
        PROBLEM.lower(),
        PROBLEM.encode("utf-16"),
        PROBLEM.replace("\n", "\r\n"),
        PROBLEM.replace("\n", "  \n\n% a comment\n"),
        PROBLEM.replace(" 1.500D 00", "+1.500D 00"),
        PROBLEM.replace("-2.500D-01", "-2.500-001"),
        PROBLEM.replace(".", ",").replace("10,3", "10.3"),
        "\n" + PROBLEM.split("\n", 1)[1],
    ],
)
def test_matrix_and_right_hand_side(tmp_path, text):
    matrix, b = read_problem(save(tmp_path, text))
    assert matrix.toarray().tolist() == A and b.tolist() == B
    assert read_vector(save(tmp_path, text)).tolist() == B


def test_several_right_hand_sides(tmp_path):
    text = PROBLEM.replace("F                          1", "F  2")[:-1] + " 4.000D+00\n 5.000D+00 6.000D+00\n"
    assert read_problem(save(tmp_path, text))[1].T.tolist() == [B, [4, 5, 6]]


def test_sparse_right_hand_side(tmp_path):
    lines = PROBLEM.splitlines()
    lines[4], lines[9:] = "M  1  1", ["  1  2", "2", " 7.000D+00"]
    assert read_problem(save(tmp_path, "\n".join(lines) + "\n"))[1].tolist() == [0, 7, 0]


@pytest.mark.parametrize(
    ("kind", "values", "expected"),
    [
        ("psa", "\n1 2 2\n2", [[0, 1], [1, 0]]),
        ("iza", " (5I4)\n1 2 2\n2\n  -3", [[0, 3], [-3, 0]]),
        ("cha", " (3(1X,E12.4))\n1 2 2\n2\n 1.5 2.0", [[0, 1.5 - 2j], [1.5 + 2j, 0]]),
    ],
)
def test_rutherford_boeing_types(tmp_path, kind, values, expected):
    matrix, b = read_problem(save(tmp_path, f"title\n 3 1 1 1\n{kind} 2 2 1 0\n(40I2) (40I2){values}\n"))
    assert matrix.toarray().tolist() == expected and b is None


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("rhsrd case     r 3 1 3\n(2E10.2)\n 1.0 2.0\n 3.0", [1, 2, 3]),
        ("rhsrs case     r 3 1 1\n(9I2) (9I2) (2E10.2)\n 1 2\n 3\n 5.0", [0, 0, 5]),
    ],
)
def test_rutherford_boeing_right_hand_side_files(tmp_path, rest, expected):
    assert read_vector(save(tmp_path, f"title\n{rest}\n")).tolist() == expected


def vector(folder, layout, lines, count=5):
    return read_vector(save(folder, "\n".join(["title", f"rhsrd case     r {count} 1 {count}", layout, *lines, ""])))


@pytest.mark.parametrize(
    ("layout", "lines"),
    [
        ("(1X,2E8.1)", [" -1.0E+00-2.0E+00", " -3.0E+00-4.0E+00", " -5.0E+00"]),
        ("(2(E8.1,1X))", ["-1.0E+00 -2.0E+00", "-3.0E+00 -4.0E+00", "-5.0E+00"]),
        ("(2(2X,2(1PD8.1)))", ["  -1.0D+00-2.0D+00  -3.0D+00-4.0D+00", "  -5.0D+00"]),
        ("(SP, T3, F4.1, TR1, 2ES7.1E1, :)", ["  -1.0 -2.0E+0-3.0E+0", "  -4.0 -5.0E+0"]),
        ("(3X,2(F4.1))", ["   -1.0-2.0", "-3.0-4.0", "-5.0"]),  # a new line starts at the last group
        ("(F5.2,2(F4.1))", ["-1.00-2.0-3.0", "-4.0-5.0"]),
        ("(2P,3F6.1)", ["-100.0-200.0-3.E+0", "-400.0-500.0"]),
        ("(F5.1,-1PF4.1)", [" -1.0-0.2", " -0.3-0.4", " -0.5"]),  # the scale factor lasts
        ("(0P,E5.1,1P,E7.1,0P)", [" -1.0-2.0E+0", " -3.0-4.0E+0", " -5.0"]),
        ("(2(1X,F3.1))", ["-1.0-2.0", "-3.0-4.0", "-5.0"]),
    ],
)
def test_fortran_formats(tmp_path, layout, lines):
    assert vector(tmp_path, layout, lines).tolist() == [-1, -2, -3, -4, -5]


@pytest.mark.parametrize(
    "layout", ["(2(E8.1)", "(3X)", "(E8.1,2(1X))", "(E8.1,T2,E8.1)", "(BZ,E8.1)", "(9999(9999(9999E8.1)))", "(" * 9999]
)
def test_formats_that_cannot_be_followed(tmp_path, layout):
    with pytest.raises(FileFormatError, match="Fortran format"):
        vector(tmp_path, layout, ["1.0"], 1)


def test_a_digit_in_a_skipped_column_is_not_dropped(tmp_path):
    with pytest.raises(FileFormatError, match="columns 9 to 9 hold '1', but the format skips") as caught:
        vector(tmp_path, "(2(E8.1,1X))", [" -1.0E+01-2.0E+00"], 2)
    assert caught.value.line == 4


def test_files_written_by_scipy(tmp_path):
    matrix = sparse.csc_array(np.random.default_rng(0).standard_normal((11, 11)))
    scipy.io.hb_write(tmp_path / "A.rua", matrix)
    assert np.array_equal(read_matrix(tmp_path / "A.rua").toarray(), matrix.toarray())


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("RRA", "RRE", 3, "finite elements"),
        ("RRA", "RSA", 3, "square"),
        ("(4I3)", "(4A3)", 4, "Fortran format"),
        ("  1  3  4", "  1  5  4", 6, "pointers"),
        ("  1  3  4", "  0  2  3", 6, "pointers"),
        ("132", "142", 7, "outside"),
        ("-2.500D-01", "-2.5O0D-01", 8, "columns 11 to 20"),
        ("-2.500D-01", "", 8, "columns 11 to 20"),
        (" 1.500D 00-2.500D-01", "  1.500D 00-2.500D-01", 8, "past column 20"),
        (" 4.000D+02", "       400", 9, "decimal point"),
        (" 4.000D+02", "     400.0", 9, "exponent"),
        (" 4.000D+02", " 4.00D+999", 9, "too large"),
        ("2             2\nRRA", "2             0\nRRA", 5, "pointers"),
    ],
)
def test_faults_are_refused_with_line_and_cause(tmp_path, old, new, line, cause):
    with pytest.raises(FileFormatError, match=cause) as caught:
        read_problem(save(tmp_path, PROBLEM.replace(old, new)))
    assert caught.value.line == line


def test_every_truncation_is_refused(tmp_path):
    for length in range(len(PROBLEM) - 1):
        with pytest.raises(FileFormatError):
            read_problem(save(tmp_path, PROBLEM[:length]))


def test_sizes_beyond_memory(tmp_path):
    with pytest.raises(MemoryLimitError):
        read_matrix(save(tmp_path, PROBLEM.replace("2             3", f"2 {10**13}")))


@pytest.mark.parametrize("name", ["illc1033", "well1850"])
def test_collection_files_equal_their_matrix_market_copies(shared_data, name):
    matrix, b = read_problem(shared_data / "lsq" / f"{name}.rra")
    assert np.array_equal(matrix.toarray(), read_matrix(shared_data / "lsq" / f"{name}.mtx.gz").toarray())
    assert np.array_equal(b, read_vector(shared_data / "lsq" / f"{name}_rhs1.mtx.gz"))


def test_collection_file_without_right_hand_side(shared_data):
    matrix, b = read_problem(shared_data / "lsq" / "gemat1.rra")
    assert (matrix.shape, matrix.nnz, b) == ((4929, 10595), 47369, None)
