"""MATLAB's version 7.3."""

import sys
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io.matlab
from scipy import sparse

from sparselsq.errors import FileFormatError, MemoryLimitError
from sparselsq.io import read_matrix, read_problem, read_vector

A, B = np.array([[1.5, 0], [0, -2], [3, 4], [0, 0]]), np.array([[1.0], [2], [3], [4]])


@contextmanager
def created(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        yield file
    with open(path, "r+b") as file:
        file.write(b"Any text".ljust(124) + b"\0\2IM")


def stored(values):
    if values.dtype.kind == "c":
        return np.ascontiguousarray(values).view([("real", float), ("imag", float)])
    return values.astype(np.uint8) if values.dtype == bool else values


def put(group, name, value, kind="double"):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, part in value.items():
            put(node, field, part)
    elif sparse.issparse(value):
        node = group.create_group(name)
        node.attrs["MATLAB_sparse"], node["jc"] = np.uint64(value.shape[0]), value.indptr.astype(np.uint64)
        if value.nnz:
            node["ir"], node["data"] = value.indices.astype(np.uint64), stored(value.data)
    elif value.size:
        node = group.create_dataset(name, data=stored(value.T), compression="gzip")
    else:
        node = group.create_dataset(name, data=np.array(value.shape, np.uint64))
        node.attrs["MATLAB_empty"] = np.uint8(1)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


@pytest.mark.parametrize("make", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("matrix", [A, A * (1 + 2j), A != 0, 0 * A, A[:, :0]])
def test_a_single_array(tmp_path, make, matrix):
    with created(tmp_path / "A") as file:
        put(file, "M", make(matrix), "logical" if matrix.dtype == bool else "double")
        file.create_group("#refs#")
    assert np.array_equal(read_matrix(tmp_path / "A").toarray(), matrix)


@pytest.mark.parametrize("b", [B, np.empty((0, 0))])
def test_the_struct_problem(tmp_path, b):
    with created(tmp_path / "A") as file:
        problem = put(file, "Problem", {"A": sparse.csc_array(A), "b": b, "aux": {"c": B}})
        put(problem, "name", np.array([[65, 66]], np.uint16), "char")
    matrix, found = read_problem(tmp_path / "A")
    assert np.array_equal(matrix.toarray(), A)
    assert np.array_equal(found, B[:, 0]) if b.size else found is None


def test_a_file_that_matlab_wrote():
    path = Path(scipy.io.matlab.__file__).parent / "tests" / "data" / "testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("SciPy is installed without its test data")
    assert read_vector(path) == pytest.approx(np.arange(9) * np.pi / 4)
    assert read_matrix(path).shape == (1, 9)


def test_text_is_no_matrix(tmp_path):
    with created(tmp_path / "A") as file:
        put(file, "A", np.array([[65, 66]], np.uint16), "char")
    with pytest.raises(FileFormatError, match="not a numeric"):
        read_matrix(tmp_path / "A")


@pytest.mark.parametrize(("part", "value"), [("ir", 4), ("ir", 2**63), ("jc", 1), ("jc", 9)])
def test_damaged_indices(tmp_path, part, value):
    with created(tmp_path / "A") as file:
        put(file, "A", sparse.csc_array(A))[part][-1] = value
    with pytest.raises(FileFormatError, match="damaged"):
        read_matrix(tmp_path / "A")


def test_other_files_are_never_read(tmp_path):
    B.tofile(tmp_path / "other")
    with created(tmp_path / "A") as file:
        node = file.create_dataset("A", (1, 4), float, external=[(str(tmp_path / "other"), 0, 32)])
        node.attrs["MATLAB_class"] = "double"
    with pytest.raises(FileFormatError, match="another file"):
        read_matrix(tmp_path / "A")


def test_sizes_beyond_memory(tmp_path):
    with created(tmp_path / "A") as file:
        file.create_dataset("A", (10**7, 10**7), float, chunks=(8, 8)).attrs["MATLAB_class"] = "double"
    with pytest.raises(MemoryLimitError):
        read_matrix(tmp_path / "A")


def test_without_h5py_the_error_says_how(tmp_path, monkeypatch):
    with created(tmp_path / "A") as file:
        put(file, "A", A)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(FileFormatError, match=r"pip install h5py.*-v7"):
        read_matrix(tmp_path / "A")
