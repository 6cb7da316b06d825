"""The evidence that a least-squares problem has many solutions: a route's null vector, tested on the caller's rows."""

import numpy as np
from scipy import sparse

from ...certificates import checks
from ...certificates.checks import Certificate
from ...certificates.terms import normalised
from ...problem.assembly import Assembly
from ...problem.problem import Problem
from ...support import rounding
from ...support.precision import as_csr, complement
from ..rank.detection import resolution
from ..rank.presolve import Route


def of_problem(problem: Problem, assembly: Assembly, route: Route, rank_tol: float | None) -> Certificate | None:
    """A change of x that no row of the real problem can see, if the route has found one."""
    if problem.damp:  # its rows see every change
        return None
    A, counted = problem.A, ~problem.ignored
    M = A if counted.all() else A[counted]
    if problem.B.shape[0]:
        M = as_csr(sparse.vstack([M, problem.B], format="csr"))
    if problem.operator is not None:
        return _of_operator(problem, assembly, route)
    if len(empty := complement(M.indices[M.data != 0], M.shape[1])):
        return checks.null_vector(M, _marked(empty, M.shape[1]))
    v = normalised(route.null_vector(), -assembly.column_exponents)
    return checks.null_vector(M, v, max(rank_tol or 0.0, rounding.NULL))


def _of_operator(problem: Problem, assembly: Assembly, route: Route) -> Certificate | None:
    """Its terms are unknown, and its products rounded. So the test is in a norm, with each row of B brought to 1."""
    operator = problem.operator
    assert operator is not None
    exact_rows = assembly.system.exact_rows

    def image(v: np.ndarray) -> np.ndarray:
        return np.append(operator.forward(v[:, None])[assembly.soft_rows, 0] / operator.size, exact_rows @ v)

    v = route.null_vector()
    if not v.any():
        v = _marked(route.undetermined(), len(v))
    return checks.small_image(image, v, resolution(assembly.system.F.shape))


def _marked(columns: np.ndarray, n: int) -> np.ndarray:
    return np.bincount(columns, minlength=n).astype(float)
