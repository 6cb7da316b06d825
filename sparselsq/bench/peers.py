"""Other solvers, each at the settings that a careful user would choose. Each returns x, and a way to count its fill."""

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..gallery import Example

_QR_WEIGHT = 1e8  # balances the bias of weighting, 1 / mu^2, against the rounding errors of sparse QR, mu epsilon
_NORMAL_WEIGHT = 1e4  # the same for methods that square it
_LSMR_STEPS = 20_000

Found = tuple[np.ndarray, Callable[[], int | None]]


def sparseqr(problem: Example) -> Found:
    """SuiteSparseQR, with the constraints as heavily weighted rows.

    With such rows the default rank tolerance would drop independent columns, so it is set to zero.
    """
    import sparseqr

    M, g = _stacked(problem, _QR_WEIGHT)
    x = sparseqr.solve(sparse.coo_matrix(M), g, tolerance=0 if len(problem.d) else None)
    if x is None:
        raise ArithmeticError("sparseqr.solve failed")
    return x, lambda: None


def cholmod(problem: Example) -> Found:
    """CHOLMOD on the normal equations."""
    from sksparse.cholmod import cholesky_AAt

    M, g = _stacked(problem, _NORMAL_WEIGHT)
    factor = cholesky_AAt(sparse.csc_matrix(M.T))
    return factor(M.T @ g), lambda: factor.L().nnz


def superlu(problem: Example) -> Found:
    """SuperLU on the normal equations, bordered by the constraints."""
    A, B = problem.A, problem.B
    K = sparse.block_array([[A.T @ A, B.T], [B, None]], format="csc")
    factor = linalg.splu(K) if len(problem.d) else linalg.splu(K, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return factor.solve(np.concatenate([A.T @ problem.b, problem.d]))[: A.shape[1]], lambda: factor.nnz


def lsmr(problem: Example) -> Found:
    """LSMR with columns of unit length, and tolerances near the working precision."""
    M, g = _stacked(problem, _NORMAL_WEIGHT)
    norms = linalg.norm(M, axis=0)
    norms[norms == 0] = 1
    scaled = sparse.csr_array(M @ sparse.diags_array(1 / norms))
    return linalg.lsmr(scaled, g, atol=1e-14, btol=1e-14, conlim=0, maxiter=_LSMR_STEPS)[0] / norms, lambda: None


def clarabel(problem: Example) -> Found:
    """Clarabel on the equivalent quadratic program, at the default tolerances."""
    import clarabel

    A, B = problem.A, sparse.csc_matrix(problem.B)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(len(problem.d))] if len(problem.d) else []
    P = sparse.csc_matrix(sparse.triu(A.T @ A))
    solver = clarabel.DefaultSolver(P, -(A.T @ problem.b), B, problem.d, cones, settings)
    return np.array(solver.solve().x), lambda: solver.get_info().linsolver.nnzL


PEERS: dict[str, Callable[[Example], Found]] = {
    peer.__name__: peer for peer in (sparseqr, cholmod, superlu, lsmr, clarabel)
}
_MODULES = {"sparseqr": "sparseqr", "cholmod": "sksparse", "clarabel": "clarabel"}


def installed() -> list[str]:
    return [name for name in PEERS if find_spec(_MODULES.get(name, "scipy"))]


def _stacked(problem: Example, weight: float) -> tuple[sparse.csr_array, np.ndarray]:
    if not len(problem.d):
        return problem.A, problem.b
    mu = weight * abs(problem.A).max() / abs(problem.B).max()
    return sparse.vstack([mu * problem.B, problem.A], format="csr"), np.concatenate([mu * problem.d, problem.b])
