"""MKL's PARDISO for every type of matrix, with its analysis kept. pypardiso offers only real matrices."""

import ctypes

import numpy as np
from scipy import sparse

DEFINITE, INDEFINITE, COMPLEX_SYMMETRIC, UNSYMMETRIC, COMPLEX_UNSYMMETRIC = 2, -2, 6, 11, 13
_ANALYSE_AND_FACTOR, _FACTOR, _SOLVE, _RELEASE = 12, 22, 33, -1


def stored(K, kind):
    """K as PARDISO takes it: with its whole diagonal, and only the upper triangle if it is symmetric."""
    entries = sparse.coo_array(K if kind in (UNSYMMETRIC, COMPLEX_UNSYMMETRIC) else sparse.triu(K))
    diagonal = np.arange(K.shape[0])
    places = np.append(entries.row, diagonal).astype(np.int32), np.append(entries.col, diagonal).astype(np.int32)
    return sparse.csr_array((np.append(entries.data, np.zeros(len(diagonal))), places), K.shape)


class Pardiso:
    """The factor of a `stored` matrix, with MKL's defaults for its kind and the parallel nested dissection."""

    def __init__(self, matrix, kind):
        from pypardiso import ps

        self._library, self._kind, self._matrix = ps.libmkl, kind, matrix
        self._handle, self._settings = np.zeros(64, np.int64), np.zeros(64, np.int32)
        self._library["pardisoinit"](_address(self._handle), _integer(kind), _address(self._settings))
        self._settings[1] = 3  # the parallel nested dissection
        self._settings[34] = 1  # indices count from 0
        if kind == INDEFINITE:
            self._settings[[10, 12]] = 1  # scaling and matching, as MKL advises for saddle points
        self._call(_ANALYSE_AND_FACTOR)

    def refactor(self, matrix):
        """For a matrix with the same pattern."""
        self._matrix = matrix
        self._call(_FACTOR)
        return self

    def solve(self, b):
        return self._call(_SOLVE, b)

    def __del__(self):
        self._call(_RELEASE)

    def _call(self, phase, b=None):
        matrix, one, status = self._matrix, _integer(1), ctypes.c_int32()
        n = matrix.shape[0]
        b = np.asfortranarray(np.zeros(n) if b is None else b, matrix.dtype)
        x, order = np.zeros_like(b), np.zeros(n, np.int32)
        task = _address(self._handle), one, one, _integer(self._kind), _integer(phase), _integer(n)
        arrays = map(_address, (matrix.data, matrix.indptr, matrix.indices, order))
        settings = _integer(b.size // n), _address(self._settings), _integer(0)
        self._library["pardiso"](*task, *arrays, *settings, _address(b), _address(x), ctypes.byref(status))
        if status.value:
            raise ArithmeticError(f"PARDISO failed with error {status.value}")
        return x


def _address(array):
    return array.ctypes.data_as(ctypes.c_void_p)


def _integer(value):
    return ctypes.byref(ctypes.c_int32(value))
