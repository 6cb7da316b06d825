import contextlib
import io

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from sparselsq.errors import FileFormatError, MemoryLimitError
from sparselsq.io import read_matrix, read_problem, read_vector

A, B = np.array([[1.5, 0], [0, -2], [3, 4]]), np.array([1.0, 2, 3])
CSR = {"format": "csr", "shape": (3, 2), "data": [1.5, -2, 3, 4], "indices": [0, 1, 0, 1], "indptr": [0, 1, 2, 4]}


def check(path, b):
    matrix, found = read_problem(path)
    assert isinstance(matrix, sparse.csr_array) and np.array_equal(matrix.toarray(), A)
    assert found is None if b is None else np.array_equal(found, b)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_archives(tmp_path, layout):
    sparse.save_npz(tmp_path / "A.npz", sparse.csr_array(A).asformat(layout))
    check(tmp_path / "A.npz", None)


@pytest.mark.parametrize(("arrays", "b"), [({"A": A, "b": B}, B), ({**CSR, "b": B}, B), ({"anything": A}, None)])
def test_numpy_archives(tmp_path, arrays, b):
    np.savez(tmp_path / "A.npz", **arrays)
    check(tmp_path / "A.npz", b)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({**CSR, "indices": [0, 1, 0, 7]}, "not valid"),
        ({**CSR, "indices": [0, 1, 0, 0.5]}, "integers"),
        ({**CSR, "indptr": [0, 3, 2, 4]}, "decrease"),
        ({**CSR, "indptr": [0, 1, 2, 3]}, "leave entries out"),
        ({"x": A, "y": A}, "holds x, y"),
        ({"A": A, "b": B[:2]}, "3 rows, but b has 2"),
        ({"A": np.array([{}], object)}, "pickled"),
        ({"A": np.array(["1"])}, "not numbers"),
        ({"A": np.ones((2, 2, 2))}, "shape"),
    ],
)
def test_bad_archives(tmp_path, arrays, cause):
    np.savez(tmp_path / "A.npz", **arrays)
    with pytest.raises(FileFormatError, match=cause):
        read_problem(tmp_path / "A.npz")


@pytest.mark.parametrize("array", [B, B.astype(">f4"), B.astype(np.uint8), B * 1j, np.asfortranarray(A)])
def test_arrays(tmp_path, array):
    np.save(tmp_path / "b.npy", array)
    b = read_vector(tmp_path / "b.npy")
    assert np.array_equal(b, array) and b.flags.writeable and b.dtype in (np.float64, np.complex128)


def test_array_beyond_memory(tmp_path):
    with open(tmp_path / "b.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**14,)})
    with pytest.raises(MemoryLimitError):
        read_vector(tmp_path / "b.npy")


@pytest.mark.parametrize(
    ("variables", "options", "b"),
    [
        ({"Problem": {"name": "small", "A": sparse.csc_array(A), "b": B[:, None]}}, {"do_compression": True}, B),
        ({"Problem": {"A": sparse.csc_array(A)}}, {}, None),
        ({"A": A, "b": B.astype(np.uint8)}, {}, B),
        ({"A": sparse.csc_array(A), "b": B}, {"format": "4"}, B),
        ({"anything": A}, {}, None),
    ],
)
def test_matlab(tmp_path, variables, options, b):
    scipy.io.savemat(tmp_path / "A.mat", variables, **options)
    check(tmp_path / "A.mat", b)


@pytest.mark.parametrize(("variables", "cause"), [({"x": A, "y": A}, "holds x, y"), ({"A": "text"}, "not a numeric")])
def test_bad_matlab(tmp_path, variables, cause):
    scipy.io.savemat(tmp_path / "A.mat", variables)
    with pytest.raises(FileFormatError, match=cause):
        read_matrix(tmp_path / "A.mat")


@pytest.mark.parametrize("matrix", [A * (1 + 2j), sparse.csc_array(A * (1 + 2j)), sparse.csc_array(A != 0)])
def test_complex_and_logical_matlab(tmp_path, matrix):
    scipy.io.savemat(tmp_path / "A.mat", {"A": matrix, "notes": {"cells": np.array([1, "a"], object)}})
    assert (read_matrix(tmp_path / "A.mat") != sparse.csr_array(matrix)).nnz == 0


def test_damaged_matlab_does_not_crash(tmp_path):
    scipy.io.savemat(stream := io.BytesIO(), {"Problem": {"A": sparse.csc_array(A), "b": B}})
    for place in range(128, stream.tell(), 4):
        damaged = bytearray(stream.getvalue())
        damaged[place] = 200
        (tmp_path / "A.mat").write_bytes(damaged)
        with contextlib.suppress(FileFormatError):
            read_problem(tmp_path / "A.mat")


@pytest.mark.parametrize("text", [b"Written by another program", b"", b"MATLAB 7.3 MAT-file", b"%%MatrixMarket"])
def test_the_text_of_a_matlab_header_is_free(tmp_path, text):
    scipy.io.savemat(stream := io.BytesIO(), {"A": A, "b": B})
    (tmp_path / "A").write_bytes(text.ljust(116) + stream.getvalue()[116:])
    check(tmp_path / "A", B)


def test_matlab_hdf5(tmp_path):
    (tmp_path / "A.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(512))
    with pytest.raises(FileFormatError, match="-v7"):
        read_matrix(tmp_path / "A.mat")


@pytest.mark.parametrize(
    "save",
    [
        np.save,
        np.savez,
        lambda file, array: scipy.io.savemat(file, {"Problem": {"A": sparse.csc_array(array), "b": B}}),
    ],
)
def test_every_truncation_is_refused(tmp_path, save):
    save(stream := io.BytesIO(), A)
    for length in range(stream.tell()):
        (tmp_path / "A").write_bytes(stream.getvalue()[:length])
        with pytest.raises(FileFormatError):
            read_problem(tmp_path / "A")


def test_collection_files(shared_data):
    matrix, b = read_problem(shared_data / "lsq" / "Maragal_1.mat")
    assert (matrix.shape, b.shape) == ((32, 14), (32,))
    assert read_problem(shared_data / "lsq" / "abb313.mat")[1] is None
    assert read_problem(shared_data / "lp" / "lp_afiro.mat")[1].dtype == np.float64
