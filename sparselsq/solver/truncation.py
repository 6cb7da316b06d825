"""The rank that a noise level leaves (Golub and Saunders, §12D), and the solution without the other directions."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from ..certificates import checks, verdicts
from ..support import memory
from ..support.messages import listing, warn
from ..support.precision import EPS
from .fit import Fit, Request
from .model import Model
from .textbook.noise_level import rank_at

_DENSE_COPIES = 6  # copies of the dense matrix in memory at the peak
# An unknown is undetermined if its entries in the discarded unit vectors exceed this in norm. It decides only which
# columns the warning names. Rounding turns those vectors by less, unless the gap is below 1e-9 of the largest value.
_NONZERO_NORM = 1e-6


def solve(request: Request, noise: float) -> Fit:
    """The truncated SVD solution.

    The discarded singular vectors become constraints, so that the rest is refined against the original data.
    """
    problem, d = request.problem, request.d
    m, n = problem.A.shape
    p = len(d)
    deviations = problem.deviations()
    size = max(m, n) * (max(m, n) if problem.is_correlated else n)
    memory.require(
        8.0 * _DENSE_COPIES * size, f"method='svd' is dense, and a {m:,} x {n:,} matrix", "Use damp instead."
    )
    A = problem.A.toarray()
    soft = deviations > 0
    exact = np.vstack([A[~soft], problem.B.toarray()])
    lengths = np.linalg.norm(exact, axis=1, keepdims=True)
    free = linalg.null_space(exact / np.where(lengths > 0, lengths, 1)) if len(exact) else np.eye(n)
    if problem.cov is not None and problem.is_correlated:
        A = linalg.solve_triangular(linalg.cholesky(problem.cov.toarray(), lower=True), A, lower=True)
    else:
        A = A[soft] / deviations[soft, None]
    _, values, Vh = linalg.svd(np.pad(A @ free, ((0, max(0, n - len(A))), (0, 0))), full_matrices=False)
    kept = rank_at(values, noise, n)
    discarded = Vh[kept:] @ free.conj().T
    cut = replace(problem, B=sparse.vstack([problem.B, sparse.csr_array(discarded)], format="csr"))
    fit = Model(cut, request.options).solve(request.b, np.pad(d, ((0, len(discarded)), (0, 0))), request.goal)
    if not len(discarded):
        return fit
    rank = n - len(discarded)
    columns = np.flatnonzero(np.linalg.norm(discarded, axis=0) > _NONZERO_NORM)
    message = f"at this noise the rank is {rank:,} for {n:,} unknowns, which leaves columns {listing(columns)} open"
    # The decomposition is that of a matrix within n roundings of A, in norm.
    level = values[kept] + 4 * n * EPS * np.linalg.norm(A)
    if (found := checks.small_image(lambda v: A @ v, discarded.sum(axis=0).conj(), level)) is None:
        raise verdicts.unsolved("the singular value decomposition is not accurate", "Use damp in place of noise")
    warn(verdicts.not_unique(found, f"{message}. The solution is the minimum-norm one", columns))
    if kept:  # rounding turns the singular vectors by this angle, which lets in some of x and of the residual
        # Wedin's theorem, for a backward error of 4 EPS times the norm.
        angle = 4 * EPS * values[0] / (values[kept - 1] - values[kept])
        lengths = np.maximum(np.linalg.norm(fit.x, axis=0), np.finfo(float).tiny)
        leak = (values[kept] / values[kept - 1]) * np.sqrt(fit.sum_of_squares) / (values[kept - 1] * lengths)
        advice = "The noise level falls between close singular values."
        fit = fit.plus("rounding of the singular vectors", angle * (1 + leak.max()), advice)
    return replace(fit, rank=rank, multipliers=fit.multipliers[:p])
