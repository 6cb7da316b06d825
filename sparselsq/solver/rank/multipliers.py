"""Lagrange multipliers from the stationarity condition, for the methods that do not compute them.

At the solution F'y = 0, where y holds the weighted residuals W r of the soft rows and the multipliers of the exact
rows. In a heavily weighted row, W r is a huge weight times a tiny residual, and is lost if that residual is below the
error of x. Such entries of y are treated as unknowns too.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...kernels.doubledouble import widen
from ...problem.goal import Goal
from ...problem.options import Options
from ...problem.system import System
from ...support.precision import EPS, as_csr, cancelling_product, residual
from ..answer import Answer
from ..full_rank import FullRankSolver
from ..plan import Plan
from .deflation import DeflatedSolver

# The acceptable error of a weighted residual, relative to the smallest weight times |x|. It is 45 EPS: a smaller one
# makes more rows unknowns, and a larger one costs the multipliers digits.
_TOLERANCE = 1e-14
# Root weights, relative to the largest. Lighter rows are raised to the first, where their weight is 1e-8. The
# regularising rows weigh 1e-10 of that, so two solves leave 1e-20. They keep the condition near 1e9, which QR resolves.
_MIN_ROOT_WEIGHT = 1e-4
_REGULARISING_WEIGHT = 1e-9


def multipliers(
    system: System, g: np.ndarray, answer: Answer, options: Options, linear_term: np.ndarray | None = None
) -> np.ndarray:
    """The multipliers of the exact rows at `answer`, or NaN if the weighted residuals overflow."""
    if not system.exact or not np.isfinite(answer.assessment.total):
        return np.zeros(system.exact)
    r = residual(system.F, answer.x, g)
    noise = min(answer.assessment.total, 1.0) + 100 * EPS**2
    size = abs(answer.x[0]).max(initial=0.0)
    w = system.root_weights[0]
    gaps = abs(r[0, : system.soft])
    heavy = w * np.sqrt(noise / _TOLERANCE) > w.min(initial=np.inf)
    # A residual within ten times the error of x is all noise. One with under half of the digits of x is solved for.
    r[:, : system.soft][:, heavy & (gaps <= 10 * noise * size)] = 0
    unknown = np.flatnonzero(np.append(heavy & (gaps <= np.sqrt(noise) * size), np.ones(system.exact, bool)))
    rows = system.F[unknown]
    if len(unknown) > system.exact:  # only heavy rows that are connected to an exact row through shared unknowns matter
        labels = connected_components(sparse.block_array([[None, rows], [rows.T, None]]), directed=False)[1]
        unknown = unknown[np.isin(labels[: len(unknown)], labels[len(unknown) - system.exact : len(unknown)])]
        rows = system.F[unknown]
    columns = np.flatnonzero(np.bincount(rows.indices))
    with np.errstate(over="ignore", invalid="ignore"):
        y = np.hstack([system.weighted_residual(r), np.zeros((2, system.exact))])
        gradient = -cancelling_product(
            system.transposed[columns], y, None if linear_term is None else linear_term[:, columns]
        )
    if not np.isfinite(gradient).all():
        return np.full(system.exact, np.nan)
    scale = abs(gradient).max(initial=0.0) or 1.0
    submatrix = as_csr(rows[:, columns])
    if len(unknown) == system.exact:
        dual = DeflatedSolver(Plan.of(System.plain(as_csr(submatrix.T)), options.auxiliary()))
        return scale * dual.solve(widen(gradient / scale)).x[0]
    return scale * _multipliers_with_heavy_rows(submatrix, w[unknown[: -system.exact]], -gradient / scale, options)


def _multipliers_with_heavy_rows(
    rows: sparse.csr_array, weights: np.ndarray, linear_term: np.ndarray, options: Options
) -> np.ndarray:
    """The multipliers of the exact rows, in the problem that has only them, the heavy rows and a linear term.

    The exact rows stand last in `rows`. These rows leave many unknowns undetermined, so regularising rows of tiny
    weight are added. A second solve corrects for the part of the linear term that they absorb.
    """
    n = rows.shape[1]
    soft = len(weights)
    weights = np.append(np.maximum(weights / weights.max(), _MIN_ROOT_WEIGHT), np.full(n, _REGULARISING_WEIGHT))
    F = as_csr(sparse.vstack([rows[:soft], sparse.eye_array(n), rows[soft:]], format="csr"))
    system = System(F=F, root_weights=widen(weights), units=np.ones(n), exact_scales=np.ones(rows.shape[0] - soft))
    solver = FullRankSolver(Plan.of(system, Options(method="weighting", backend=options.backend, is_traced=False)))
    total = np.zeros(system.exact)
    for _ in range(2):
        answer = solver.solve(np.zeros((2, F.shape[0])), Goal(_TOLERANCE), widen(linear_term))
        assert answer.multipliers is not None
        total += answer.multipliers
        linear_term = _REGULARISING_WEIGHT**2 * answer.x[0]
        if abs(linear_term).max() <= _TOLERANCE:
            break
    return total
