"""A few covariances from solves, on the routes that have no factor to invert, or none that needs no null basis."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..errors import MethodError
from ..kernels.doubledouble import widen
from ..solver.krylov.solver import KrylovSolver
from ..solver.routes.router import Router
from ..support.precision import EPS, norm, with_data

# A cap on the pairs among which a Python loop looks for equal rows. It admits the full covariance matrix of 140
# unknowns. A larger request goes to the general route, although solves might have been cheaper.
_MOST_PAIRS = 10_000
# An operator has no other way. It is refused a request that takes more solves than the first and more products than the
# second, which last a quarter of an hour if each takes a millisecond. Both are conventions.
_FEW_SOLVES, _MOST_PRODUCTS = 100, 1e6
# The error of a form is bounded by that of the solve, times |u| |C v| / |u C v|. A first solve allows for this factor,
# which suffices for the variances up to a condition number of about twice as much.
_GROWTH = 30


def is_cheaper(router: Router, V: sparse.csr_array) -> bool:
    """Whether a solve for each distinct row of V is predicted to cost less than the general route."""
    if not isinstance(router.route.inner, KrylovSolver) or V.shape[0] > _MOST_PAIRS:
        return False
    return router.is_cheaper_by_solves(len(_equal_rows(V)))


def require_affordable(router: Router, solves: int, rtol: float) -> None:
    """Raise MethodError if A is an operator, and so many solves would take too many of its products."""
    inner = router.route.inner
    if router.system.operator is None or not isinstance(inner, KrylovSolver):
        return
    products = 2 * solves * inner.findings.steps(1, rtol / _GROWTH)
    if solves > _FEW_SOLVES and products > _MOST_PRODUCTS:
        raise MethodError(
            f"these statistics of an operator take {solves:,} solves, or about {products:.0e} products. Ask for up to "
            f"{_FEW_SOLVES} at a time, by covariance(columns), covariance_blocks(groups) or variances(functions), "
            "loosen rtol, or pass A as a matrix"
        )


def forms(
    router: Router, U: sparse.csr_array, V: sparse.csr_array, rtol: float, scale: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """u C v' for each pair of rows, and their errors. These should be within `rtol` of the `scale` of the values."""
    units, varies = router.system.units, ~router.system.is_prescribed
    U, V = (with_data(M, M.data * varies[M.indices]) for M in (U, V))  # a solve would leave noise in place of 0
    lengths = np.sqrt(with_data(U, (U.data / units[U.indices]) ** 2).sum(axis=1))
    values, errors = np.empty(U.shape[0]), np.empty(U.shape[0])
    groups = _equal_rows(V)
    require_affordable(router, len(groups), rtol)

    def solve(rows: list[int], tolerance: float) -> None:
        answer = router.cofactor_product(widen(V[rows[:1]].toarray()[0]), max(EPS, tolerance))
        values[rows] = U[rows] @ answer.x[0]
        errors[rows] = (answer.error + EPS) * norm(units * answer.x[0]) * lengths[rows]

    for rows in groups:
        solve(rows, rtol / _GROWTH)
    is_inexact = ~(errors <= rtol * scale(values))
    for rows in groups:
        if is_inexact[rows].any():
            solve(rows, EPS)
    return values, errors


def _equal_rows(V: sparse.csr_array) -> list[list[int]]:
    """The numbers of the rows, in groups of equal ones."""
    groups: dict[bytes, list[int]] = {}
    for row in range(V.shape[0]):
        entries = slice(V.indptr[row], V.indptr[row + 1])
        groups.setdefault(V.indices[entries].tobytes() + V.data[entries].tobytes(), []).append(row)
    return list(groups.values())
