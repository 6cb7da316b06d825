"""Every form of input gives the same answer, and bad input an error that says where."""

import copy
import pickle

import numpy as np
import oracle
import pytest
from problems import random_sparse
from scipy import sparse

import sparselsq as sq
from sparselsq.problem import validation

A = np.array([[1, 2, 0], [0, 3, 1], [0, 0, 0], [4, 0, 1], [1, 1, 1]])
b, B, d = np.array([1, 2, 3, 4, 5]), np.array([[1, -1, 2]]), np.array([3])
EXACT = oracle.solve(A, b, B, d)
FORMATS = [
    f"{name}_{kind}" for name in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia") for kind in ("array", "matrix")
]


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.float32, np.float64])
@pytest.mark.parametrize("form", FORMATS)
def test_sparse_formats(form, dtype):
    make = getattr(sparse, form)
    oracle.check(sq.solve(make(A.astype(dtype)), b.astype(dtype), equality=(make(B.astype(dtype)), d)), EXACT)


@pytest.mark.parametrize("make", [np.asfortranarray, np.ndarray.tolist, lambda M: np.repeat(M, 2, axis=0)[::2]])
def test_dense_forms(make):
    oracle.check(sq.solve(make(A), make(b), equality=(make(B), make(d))), EXACT)


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_untidy_entries_are_taken_and_left_as_they_are(index):
    data = np.array([2.0, 0.5, 0.5, 1, 0, 3, 1, 4, 1, 1, 1])
    M = sparse.csr_array((data, [1, 0, 0, 2, 0, 1, 2, 0, 2, 1, 0], [0, 3, 6, 6, 8, 11]), shape=(5, 3))
    M.indices, M.indptr = M.indices.astype(index), M.indptr.astype(index)
    before, side = copy.deepcopy(M), b.astype(float)
    for array in (M.data, M.indices, M.indptr, side):
        array.flags.writeable = False
    oracle.check(sq.solve(M, side, equality=(B, d)), EXACT)
    assert (M.indices == before.indices).all()
    assert (M.data == before.data).all()


@pytest.mark.parametrize("method", ["auto", "weighting", "layered", "cod", "augmented"])
@pytest.mark.parametrize("sizes", [(150, 150, 150), (-150, -150, -150), (150, 0, -150), (-150, 0, 150), (0, 150, 0)])
def test_extreme_scales(sizes, method, backend):
    A, b, B, d = random_sparse(30, 12, 3, seed=0)
    of_A, of_b, of_B = 10.0 ** np.array(sizes)
    A, b, B, d = A * of_A, b * of_b, B * of_B, d * (of_b / of_A * of_B)
    oracle.check(sq.solve(A, b, equality=(B, d), method=method, backend=backend), oracle.solve(A, b, B, d))


def spoilt(array, index, value):
    array = np.array(array, float)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "name", "index"),
    [
        ({"A": spoilt(A, (3, 2), np.nan)}, "A", (3, 2)),
        ({"A": sparse.coo_array(spoilt(A, (1, 0), np.inf))}, "A", (1, 0)),
        ({"A": [1, 2, 3]}, "A", None),
        ({"A": [[1, 2], [3]]}, "A", None),
        ({"A": "matrix.mtx"}, "A", None),
        ({"b": spoilt(b, 4, -np.inf)}, "b", 4),
        ({"b": b[:4]}, "b", None),
        ({"b": None}, "b", None),
        ({"equality": (spoilt(B, (0, 1), np.nan), d)}, "B", (0, 1)),
        ({"equality": (B[:, :2], d)}, "B", None),
        ({"equality": (B, [np.nan])}, "d", 0),
        ({"equality": (B, [1, 2])}, "d", None),
        ({"equality": B}, "equality", None),
        ({"sigma": spoilt(b, 2, -1)}, "sigma", 2),
        ({"sigma": spoilt(b, 1, np.nan)}, "sigma", 1),
        ({"sigma": b * 1j}, "sigma", None),
        ({"weights": spoilt(b, 3, -1)}, "weights", 3),
        ({"weights": spoilt(b, 3, np.inf)}, "weights", 3),
        ({"weights": b[:2]}, "weights", None),
        ({"sigma": b, "weights": b}, "weights", None),
        ({"cov": spoilt(np.eye(5), (2, 2), 0)}, "cov", (2, 2)),
        ({"cov": spoilt(np.eye(5), (1, 2), 0.5)}, "cov", (1, 2)),
        ({"cov": spoilt(np.eye(5), ([3, 4], [4, 3]), 2)}, "cov", 3),
        ({"damp": -1}, "damp", None),
        ({"method": "qr"}, "method", None),
        ({"ordering": [0, 1, 1]}, "ordering", None),
        ({"mu": 0}, "mu", None),
        ({"mu": 10, "method": "cod"}, "mu", None),
        ({"max_iterations": 0}, "max_iterations", None),
    ],
)
def test_bad_input_is_named(arguments, name, index):
    with pytest.raises(sq.InputError, match=name) as caught:
        sq.solve(**({"A": A, "b": b} | arguments))
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert (error.argument, error.index) == (name, index)


def test_a_factor_keeps_its_own_copy():
    M = sparse.csr_array(A.astype(float))
    factor = sq.factorize(M, equality=B)
    M.data[:] = 0
    oracle.check(factor.solve(b, d), EXACT)
    with pytest.raises(sq.InputError, match="d is missing"):
        factor.solve(b)


def test_empty_shapes():
    assert sq.solve(np.empty((3, 0)), [1, 2, 3]).residual.tolist() == [1, 2, 3]
    with pytest.warns(sq.RankWarning):
        assert sq.solve(np.empty((0, 2)), []).x.tolist() == [0, 0]
    assert sq.solve(np.empty((0, 2)), [], equality=(np.eye(2), [1, 2])).x.tolist() == [1, 2]


def test_progress_is_reported_and_nothing_printed(capfd):
    stages = []
    sq.solve(A, b, progress=stages.append)
    assert "refining" in stages
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["auto", "weighting", "layered"])
@pytest.mark.parametrize("flaw", [None, "stored zero", "unsorted", "read-only", "strided"])
def test_sharing_the_entries_changes_neither_them_nor_the_answer(monkeypatch, method, flaw):
    p = sq.gallery.distance_network(6)
    M = sparse.csr_array(p.A, copy=True)
    if flaw == "stored zero":
        M.data[0] = 0
    elif flaw == "unsorted":
        M.data[:2], M.indices[:2] = M.data[1::-1].copy(), M.indices[1::-1].copy()
    elif flaw == "read-only":
        M.data.flags.writeable = False
    elif flaw == "strided":
        M.data = np.repeat(M.data, 2)[::2]
    before = M.copy()
    copied = sq.solve(M, p.b, equality=(p.B, p.d), method=method)
    monkeypatch.setattr(validation, "_SHARED_BYTES", 0)
    shared = sq.solve(M, p.b, equality=(p.B, p.d), method=method)
    assert np.array_equal(M.data, before.data) and np.array_equal(M.indices, before.indices)
    assert np.array_equal(shared.x, copied.x) and np.array_equal(shared.residual, copied.residual)
