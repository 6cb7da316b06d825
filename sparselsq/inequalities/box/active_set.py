"""Lawson and Hanson's active set method on the normal matrix of dense rows, of which it forms only what it needs.

SciPy's `nnls` transforms the whole matrix at each step, and can neither go on from a face nor take upper bounds.
"""

import numpy as np
from scipy.linalg import lapack

from ...kernels.inequalities import active_set
from ...kernels.inequalities.active_set import FREE_COUNT, STEPS_LEFT
from ...solver.driver import Failure
from ...support.precision import norm
from . import Box

_STEPS_PER_UNKNOWN = 20  # a cap against cycling; SciPy's own is 3, but here each return for a row counts as a step
# These decide only the time. Rows of N are formed in batches for the unknowns that pull hardest, which grow up to this
# size. The whole of N takes about as long as a batch for every so many unknowns, and is formed once those are spent.
_LARGEST_BATCH = 32
_UNKNOWNS_PER_BATCH = 40


class Gram:
    """The rows of N = M'M + damp^2 I that have been asked for. `norms` has the roots of its diagonal."""

    def __init__(self, M: np.ndarray, damp: float) -> None:
        n = M.shape[1]
        self.M = M
        self.damp = damp
        self.norms = np.sqrt(np.einsum("ij,ij->j", M, M) + damp * damp)
        self.places = np.full(n, -1)
        self.rows = np.empty((min(n, 4 * _LARGEST_BATCH), n))
        self._count = 0
        self._batches = 0

    def extend(self, pulls: np.ndarray) -> None:
        """Form the rows of the unknowns with the largest pulls."""
        pulls = pulls * (self.places < 0)
        size = min(1 + self._count // 2, _LARGEST_BATCH, int(np.count_nonzero(pulls)))
        self.require(np.argpartition(-pulls, size - 1)[:size])

    def require(self, unknowns: np.ndarray) -> None:
        M, (m, n) = self.M, self.M.shape
        if not len(unknowns := unknowns[self.places[unknowns] < 0]):
            return
        self._batches += 1
        start, stop = self._count, self._count + len(unknowns)
        if n <= 2 * m and (self._batches * _UNKNOWNS_PER_BATCH >= n or 2 * stop >= n):
            self.rows, self.places, self._count = M.T @ M, np.arange(n), n
            self.rows[self.places, self.places] += self.damp**2
            return
        if stop > len(self.rows):
            earlier, self.rows = self.rows, np.empty((min(n, 2 * stop), n))
            self.rows[:start] = earlier[:start]
        np.matmul(M[:, unknowns].T, M, out=self.rows[start:stop])
        self.places[unknowns] = np.arange(start, stop)
        self.rows[self.places[unknowns], unknowns] += self.damp**2
        self._count = stop


class ActiveSet:
    """The free unknowns, and the Cholesky factor of N + extra extra' on them. Each solve starts from the last face.

    The first face has the unknowns `start`, if their columns are independent.
    """

    def __init__(self, gram: Gram, start: np.ndarray, extra: np.ndarray | None = None) -> None:
        m, n = gram.M.shape
        self._gram = gram
        self._extra = np.zeros(n) if extra is None else extra
        most = n if gram.damp else min(n, m + (extra is not None))
        self._free, self._L, self._counts = np.empty(most, np.int64), np.zeros((most, most)), np.zeros(2, np.int64)
        if 0 < (k := len(start)) <= most:
            gram.require(start)
            H = gram.rows[gram.places[start]][:, start] + np.outer(self._extra[start], self._extra[start])
            L, failed = lapack.dpotrf(H, lower=True)
            if not failed:
                self._free[:k], self._L[:k, :k], self._counts[FREE_COUNT] = start, L, k

    @property
    def free(self) -> np.ndarray:
        return self._free[: self._counts[FREE_COUNT]]

    def solve(self, load: np.ndarray, box: Box, share: float = 0.0) -> np.ndarray:
        """The step within the box that minimises step'(N + extra extra') step / 2 - load'step."""
        gram, face = self._gram, (self._free, self._L, self._counts)
        step, pulls = np.zeros((2, len(load)))
        self._counts[STEPS_LEFT] = _STEPS_PER_UNKNOWN * len(load)
        while True:
            known = gram.rows, gram.places, gram.norms
            status = active_set.descend(known, self._extra, share, load, box.lower, box.upper, face, step, pulls)
            if status == active_set.DONE:
                return step
            if status == active_set.OUT_OF_STEPS:
                raise Failure("the pivots do not come to an end")
            gram.extend(pulls)

    def inverse_norm(self) -> float:
        """A bound on 1 over the least singular value of the free columns, each scaled to the norm 1."""
        if not (k := len(self.free)):
            return 0.0
        inverse = lapack.dtrtri(self._L[:k, :k] / self._gram.norms[self.free, None], lower=True)[0]
        return norm(inverse.ravel("K"))
