"""Other solvers, each at the settings that a careful user would choose. They map A, b, B and d to x."""

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..gallery import Example

_QR_WEIGHT = 1e8  # balances the bias of weighting, 1 / mu^2, against the rounding errors of sparse QR, mu epsilon
_NORMAL_WEIGHT = 1e4  # the same for methods that square it
_LSMR_STEPS = 20_000


def sparseqr(problem: Example) -> np.ndarray:
    """With weighted constraints, the default rank tolerance would wipe out real columns."""
    import sparseqr

    M, g = _stacked(problem, _QR_WEIGHT)
    x = sparseqr.solve(sparse.coo_matrix(M), g, tolerance=0 if len(problem.d) else None)
    if x is None:
        raise ArithmeticError("sparseqr.solve failed")
    return x


def cholmod(problem: Example) -> np.ndarray:
    """The normal equations."""
    from sksparse.cholmod import cholesky_AAt

    M, g = _stacked(problem, _NORMAL_WEIGHT)
    return cholesky_AAt(sparse.csc_matrix(M.T))(M.T @ g)


def superlu(problem: Example) -> np.ndarray:
    """The normal equations, bordered by the constraints."""
    A, B = problem.A, problem.B
    K = sparse.block_array([[A.T @ A, B.T], [B, None]], format="csc")
    return linalg.splu(K).solve(np.concatenate([A.T @ problem.b, problem.d]))[: A.shape[1]]


def lsmr(problem: Example) -> np.ndarray:
    """With columns of unit length, and tolerances near the working precision."""
    M, g = _stacked(problem, _NORMAL_WEIGHT)
    norms = linalg.norm(M, axis=0)
    norms[norms == 0] = 1
    scaled = sparse.csr_array(M @ sparse.diags_array(1 / norms))
    return linalg.lsmr(scaled, g, atol=1e-14, btol=1e-14, conlim=0, maxiter=_LSMR_STEPS)[0] / norms


def clarabel(problem: Example) -> np.ndarray:
    """As a quadratic program, at the default tolerances."""
    import clarabel

    A, B = problem.A, sparse.csc_matrix(problem.B)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(len(problem.d))] if len(problem.d) else []
    P = sparse.csc_matrix(sparse.triu(A.T @ A))
    return np.array(clarabel.DefaultSolver(P, -(A.T @ problem.b), B, problem.d, cones, settings).solve().x)


PEERS: dict[str, Callable[[Example], np.ndarray]] = {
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
