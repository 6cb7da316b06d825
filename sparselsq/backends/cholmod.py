"""CHOLMOD, through scikit-sparse: fill-reducing orderings, and the Cholesky factor of M'M."""

import numpy as np
from scipy import sparse
from sksparse import cholmod

from ..errors import MemoryLimitError

_LONG_INDICES = 2**30  # entries of the factor from which its supernodes, zeros included, may outgrow 32 bits


def order_graph(graph: sparse.csr_array, name: str) -> np.ndarray:
    """The "amd" or "metis" order of a symmetric pattern."""
    return _order(cholmod.analyze, graph, name)


def order_columns(pattern: sparse.csr_array) -> np.ndarray:
    """The COLAMD order of the columns of a matrix."""
    return _order(cholmod.analyze_AAt, pattern, "colamd")


class CholmodFactor:
    """The triangular factor R = L', for CHOLMOD's Cholesky factor L."""

    backend = "suitesparse"

    def __init__(self, factor: cholmod.Factor) -> None:
        self._factor = factor

    def forward(self, g: np.ndarray) -> np.ndarray:
        return self._factor.solve_L(g, use_LDLt_decomposition=False)

    def backward(self, z: np.ndarray) -> np.ndarray:
        return self._factor.solve_Lt(z, use_LDLt_decomposition=False)

    def diagonal(self) -> np.ndarray:
        return np.sqrt(self._factor.D())

    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array(self._factor.copy().L().T)  # L() would make the original simplicial, and slower


def cholesky(N: sparse.csr_array, shift: float, entries: int) -> CholmodFactor | None:
    """The factor of N + shift I in the given order, or None if that is not positive definite."""
    long = entries >= _LONG_INDICES
    try:
        factor = cholmod.cholesky(_transposed(N, long), beta=shift, ordering_method="natural", use_long=long)
    except cholmod.CholmodNotPositiveDefiniteError:
        return None
    except (cholmod.CholmodOutOfMemoryError, cholmod.CholmodTooLargeError) as error:
        raise MemoryLimitError("CHOLMOD ran out of memory. Free some, or try ordering='metis'") from error
    return CholmodFactor(factor) if (factor.D() > 0).all() else None


def self_test() -> None:
    N = sparse.csr_array([[9.0, 3.0, 3.0], [3.0, 5.0, 1.0], [3.0, 1.0, 2.0]])
    order_graph(N, "amd")
    factor = cholesky(N, 0.0, N.nnz)
    if factor is None or not np.allclose(N @ factor.backward(factor.forward(np.ones(3))), 1):
        raise ArithmeticError("it gives a wrong factor")


def _order(analyze: object, matrix: sparse.csr_array, name: str) -> np.ndarray:
    assert callable(analyze)
    long = matrix.indices.dtype == np.int64
    return analyze(_transposed(matrix, long), mode="simplicial", ordering_method=name, use_long=long).P()


def _transposed(A: sparse.csr_array, long: bool) -> sparse.csc_matrix:
    """A' in the one form that scikit-sparse takes without a warning. It sorts in place, so it gets sorted indices."""
    A = A if A.has_sorted_indices else A.sorted_indices()
    out = sparse.csc_matrix((A.data, A.indices, A.indptr), shape=A.shape[::-1])
    index = np.int64 if long else np.int32
    out.indices, out.indptr = out.indices.astype(index, copy=False), out.indptr.astype(index, copy=False)
    return out
