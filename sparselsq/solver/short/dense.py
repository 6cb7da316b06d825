"""The short path on a dense Cholesky factor, for few unknowns or for rows with few zeros."""

from functools import partial

import numpy as np

from ...kernels.short import dense_normal
from ...linalg.seminormal import CHOLESKY_SHIFT, ROUNDING
from ...support import memory
from ...support.interruptible import interruptibly
from ...support.precision import unit_scale
from ..driver import Failure
from ..fit import Request
from ..methods.cholesky import MU
from .checks import ILL_CONDITIONED, Root
from .rows import Rows, are_dense, can_hold, in_range
from .solver import ShortPath

# These limits are conventions, which decide only the time. `benchmarks.solver.dense` shows their effect.
# The dense factor of sparse rows takes up to 2e7 flops. More would outgrow the set-up of the general path.
_MOST_UNKNOWNS = 400
# For dense rows the general path would fill a dense factor too. But beyond this, a few dozen steps of conjugate
# gradients may be cheaper, and its planner has to decide.
_MOST_DENSE_UNKNOWNS = 4000
# Right-hand sides are solved one by one. The general path takes them in blocks, which repay its set-up from so many on.
# Under dense rows they never do.
MOST_SIDES = 8


def applies(request: Request) -> bool:
    problem, options = request.problem, request.options
    m, n = problem.A.shape
    p = problem.B.shape[0]
    asks_for_more = options.backend != "auto" or options.preconditioner is not None or options.for_factorization
    if asks_for_more or options.method not in ("auto", "cholesky"):
        return False
    if not (can_hold(problem) and ShortPath.takes(request) and p <= n):
        return False
    if are_dense(len(problem.A.data), m, n) and m >= n:
        needed = 16 * n * n + 8 * len(problem.A.data)
        return n <= _MOST_DENSE_UNKNOWNS and (needed <= memory.ALWAYS_FITS or needed <= memory.available())
    return n <= _MOST_UNKNOWNS and request.b.shape[1] <= MOST_SIDES


def factor(request: Request) -> ShortPath:
    options = request.options
    options.report("factoring by Cholesky")
    rows = Rows(request.problem)
    N = rows.soft_normal_matrix()
    norms = np.sqrt(N.diagonal())
    if rows.exact and norms.any() and not norms.all():  # a column that only B has gets a typical size
        norms[norms == 0] = np.median(norms[norms != 0])
    units = scales = unit_scale(in_range(norms))
    if rows.exact:
        rows.weigh_exact_rows(2 * MU * unit_scale(in_range(rows.exact_lengths(units))))
        rows.add_exact_products(N)
        scales = unit_scale(in_range(np.sqrt(N.diagonal())))
    if not interruptibly(partial(dense_normal.factor, N, scales, CHOLESKY_SHIFT), rows.n**3 / 3):
        raise Failure(ILL_CONDITIONED)
    root = Root(partial(dense_normal.solve, N), scales, units, CHOLESKY_SHIFT + ROUNDING, MU)
    return ShortPath(rows, root, options, "factoring the normal matrix: it is small or full, so no route is quicker")
