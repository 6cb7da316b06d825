"""The accuracy of any solver's x, from the data alone."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import norm as sparse_norm

from ... import solve
from ...errors import AccuracyWarning, RankWarning
from ...gallery import Example, distance_network
from ...kernels.doubledouble import widen
from ...problem.problem import validated
from ...proof.enclosure import Enclosure
from ...proof.verification import Claim, enclosures
from ...solution import counted_rank
from ...support import memory, parallel
from ...support.messages import withheld
from ...support.precision import as_csr, cancelling_product, norm, ratio, residual
from . import isolation


class Auditor:
    """Proves the error of each solver's x on one problem, as `verify` would.

    The exact solution is enclosed once, in a process of its own under the limits of a run.
    """

    def __init__(self, problem: Example, seconds: float, memory: float | None, threads: int | None = None) -> None:
        self._problem = problem
        self._seconds = seconds
        self._memory = memory
        self._threads = threads
        self._outcome: isolation.Outcome | None = None

    def error_bound(self, x: np.ndarray) -> float | None:
        """For a finite x. It is None if nothing is proved."""
        if self._outcome is None:
            cap = memory.available() if self._memory is None else self._memory
            prepare = partial(_prepare_proof, self._problem, self._threads)
            self._outcome = isolation.measure(prepare, self._seconds, cap, repeats=1)
        if self._outcome.value is None:
            return None
        with np.errstate(all="ignore"):
            return self._outcome.value.relative_error(x)[1]


def _prepare_proof(problem: Example, threads: int | None) -> isolation.Job:
    _enclosure(distance_network(10), threads)  # to load the code before the clock runs
    return partial(_enclosure, problem, threads)


def _enclosure(p: Example, threads: int | None) -> Enclosure | None:
    """None without numerically full rank. There may then be an exact solution, but no solver aims at it."""
    with withheld(RankWarning, AccuracyWarning):
        start = solve(p.A, p.b, equality=(p.B, p.d), threads=threads)
    if counted_rank(start) != len(start.x):
        return None
    claim = Claim(validated(p.A, p.B, None, None, None, 0.0), p.b[:, None], p.d[:, None], start.x[:, None])
    with parallel.cores(threads), np.errstate(all="ignore"):
        return enclosures(claim, to_the_last_bit=True)[0]


def measures(problem: Example, x: np.ndarray, known: np.ndarray | None) -> dict[str, float | None]:
    """The residual norm, optimality, constraint violation, and relative error against a `known` solution.

    `optimality` is the minimum over y of |A'r + B'y| / |(b, d)|, with the columns of [A; B] scaled to unit length.
    """
    A, B = as_csr(problem.A), as_csr(problem.B)
    r, gap = residual(A, widen(x), widen(problem.b)), residual(B, widen(x), widen(problem.d))[0]
    lengths = np.hypot(sparse_norm(A, axis=0), sparse_norm(B, axis=0))
    lengths[lengths == 0] = 1
    stacked, y = as_csr(sparse.vstack([A, B]).T), np.zeros((2, len(gap)))
    met = np.unique(B.indices)
    normals = B[:, met].T.toarray() / lengths[met, None]
    for part in y if len(gap) else ():  # the second pass removes what rounding left of the first
        part -= np.linalg.lstsq(normals, (cancelling_product(stacked, np.hstack([r, y])) / lengths)[met])[0]
    gradient = cancelling_product(stacked, np.hstack([r, y])) / lengths
    return {
        "residual_norm": norm(r[0]),
        "optimality": ratio(norm(gradient), np.hypot(norm(problem.b), norm(problem.d))),
        "violation": ratio(norm(gap), norm(abs(B) @ abs(x) + abs(problem.d))),
        "error": None if known is None else ratio(norm(x - known), norm(known)),
    }
