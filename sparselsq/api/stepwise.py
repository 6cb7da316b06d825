"""Stage-wise regression (Golub and Saunders, §3): each stage takes the column that lowers the residual most.

That column has the largest t^2 / s, where t is its product with the residual and s the squared length of what remains
of it beside the columns already taken. A stays sparse; only the basis of the chosen columns is dense.
"""

from dataclasses import replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..certificates import verdicts
from ..errors import InputError
from ..problem import validation
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.problem import validated
from ..problem.validation import Matrix
from ..selection import Selection
from ..solution import Solution
from ..solver.assessment import warn_of_doubt
from ..solver.model import Model
from ..support import memory
from ..support.messages import listing, warn
from ..support.precision import EPS, as_csr, norm, scale_rows
from ..support.threaded import threaded

# A squared length that downdating has reduced to this share has lost half of its digits, and is recomputed.
_RECOMPUTE_TOL = 1e-8
# Orthogonalisation leaves a few EPS of a dependent column, times the condition of the chosen ones. A column counts as
# dependent if less than this share of its length remains, which allows a condition of about 1e3.
_DEPENDENT = 1e-12
# A residual below this share of |b| is the rounding error of the stages. A lower limit would pick columns to fit it.
_EXPLAINED = 64 * EPS


@threaded
def stepwise(
    A: Matrix,
    b: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    max_columns: int | None = None,
    min_gain: float = 0.0,
    rtol: float | None = None,
    threads: int | None = None,
) -> Selection:
    """Explain b by few columns of A, chosen one at a time.

    It stops after `max_columns`, once b is explained, or when no column removes more than the share `min_gain` of the
    remaining sum of squares. k stages take 8 m k bytes. Chosen columns that are dependent to working precision
    give a RankWarning. `rtol` is that of `solve`, for the x of the chosen columns.
    """
    problem = validated(A, None, sigma, weights, None, 0.0)
    m, n = problem.A.shape
    deviations = problem.deviations()
    b = validation.vector(b, "b", m, "A", problem.ignored)
    min_gain = validation.number(min_gain, "min_gain", 0.0, 1.0)
    validation.refuse_complex("stepwise", A=problem.A, b=b)
    validation.refuse_where(deviations == 0, deviations, "sigma", "no row can be exact here")
    if max_columns is not None and (not isinstance(max_columns, Integral) or max_columns < 0):
        raise InputError(f"max_columns must be 0 or more, not {max_columns!r}", "max_columns")
    goal = Goal.asked(rtol, None, None, (n, 1), single=True)
    limit = min(m, n, n if max_columns is None else max_columns)
    weighted = np.where(problem.ignored, 0.0, b) / deviations
    columns, norms = _stages(scale_rows(problem.A, 1 / deviations), weighted, limit, min_gain)
    chosen = replace(problem, A=problem.A[:, columns].sorted_indices(), B=problem.B[:, columns])
    model = Model(chosen, Options(threads=threads))
    if model.nullity != 0:
        tied = np.sort(columns[model.undetermined()])
        message = f"the chosen columns {listing(tied)} are dependent to working precision, so x is the minimum-norm one"
        remedy = "stop earlier with max_columns or min_gain"
        if (found := model.null_vector()) is None:
            warn_of_doubt(f"the chosen columns {listing(tied)} are too nearly dependent to be told apart; {remedy}")
        else:
            warn(verdicts.not_unique(found.spread(columns, n), f"{message}; {remedy}", tied))
    fit = model.solve(b[:, None], np.empty((0, 1)), goal)
    x = np.zeros((n, 1))
    x[columns] = fit.x
    x_errors = np.zeros((n, 1))
    x_errors[columns] = fit.assessment.each
    fit = replace(fit, assessment=replace(fit.assessment, each=x_errors))
    solution: Solution = replace(fit, x=x).solution(single=True, goal=goal)
    return Selection(columns=columns, residual_norms=norms, solution=solution)


def _stages(A: sparse.csr_array, r: np.ndarray, limit: int, min_gain: float) -> tuple[np.ndarray, np.ndarray]:
    """The chosen columns in order, and the norm of the residual after each, by Gram-Schmidt applied twice."""
    columns = as_csr(A.T)
    if limit:
        largest = abs(columns).max(axis=1).toarray()
        columns = scale_rows(columns, 1 / np.where(largest > 0, largest, 1.0))
    squares = columns.power(2).sum(axis=1)
    floors = _DEPENDENT**2 * squares
    measured = squares.copy()
    total = norm(r)
    basis = np.empty((0, len(r)))
    chosen: list[int] = []
    norms = []

    def remainder(j: int) -> np.ndarray:
        v = columns[[j]].toarray()[0]
        Q = basis[: len(chosen)]
        for _ in range(2):
            v -= (Q @ v) @ Q
        return v

    while len(chosen) < limit and (length := norm(r)) > _EXPLAINED * total:
        for j in np.flatnonzero((squares < _RECOMPUTE_TOL * measured) & (measured > floors)).tolist():
            squares[j] = measured[j] = norm(remainder(j)) ** 2
        gains = (columns @ (r / length)) ** 2 / np.where(measured > floors, squares, np.inf)
        best = int(gains.argmax())
        if gains[best] <= max(min_gain, _EXPLAINED**2):
            break
        if len(chosen) == len(basis):
            room = min(limit, 2 * len(basis) + 16)
            memory.require(8.0 * room * len(r), f"The basis of {room:,} columns", "Set max_columns.")
            basis = np.pad(basis, ((0, room - len(basis)), (0, 0)))
        q = remainder(best)
        q = q / norm(q)
        basis[len(chosen)] = q
        chosen.append(best)
        for _ in range(2):
            r = r - (basis[: len(chosen)] @ r) @ basis[: len(chosen)]
        squares -= (columns @ q) ** 2
        measured[best] = 0
        norms.append(norm(r))
    return np.array(chosen, int), np.array(norms)
