"""The problem that a proof speaks of, and its image under powers of two, in which no number has been rounded."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from ..problem.problem import Problem
from ..support.caching import cached_property
from ..support.precision import EPS, as_csr, column_norms, scale, unit_scale
from . import Unproved
from .balls import LEAST_NORMAL, Ball, diagonal, down, up
from .stretching import stretched

# In bits of sigma. It takes 7 of the 12 digits of condition that double-double can prove. A step of refinement gains up
# to twice as many, so a narrower gap costs steps.
_SOFTENED_GAP = 24
_EQUILIBRATION_SWEEPS = 8  # it bears only on whether a proof is attempted
OUT_OF_RANGE = "its numbers span too much of the range of doubles. Choose units in which they are nearer to 1"


@dataclass(frozen=True, eq=False)
class Weights:
    """Row i has the exact weight factors[i] / deviations[i]². Either may be None, which stands for ones."""

    factors: np.ndarray | None = None
    deviations: np.ndarray | None = None

    def rounded_down(self, rows: int) -> np.ndarray:
        if self.deviations is None:
            return np.ones(rows) if self.factors is None else self.factors
        return (1 - 4 * EPS) / np.square(self.deviations)

    def times(self, r: Ball, words: int) -> Ball:
        if self.factors is not None:
            return Ball.product(self._diagonal, r, words)
        if self.deviations is None:
            return r
        # Long division by the square of the deviations. Each word of the quotient is taken off the remainder exactly.
        weights, quotient = self.rounded_down(len(r)), np.empty((len(r), words))
        for t in range(words):
            quotient[:, t] = word = r.rounded * weights
            r = r.minus(self._diagonal, Ball.product(self._diagonal, Ball.exact(word), 2), words + 1)
        return Ball.around(quotient, r.sizes_from(0) * 4)  # a deviation is at least 1/2

    @cached_property
    def _diagonal(self) -> sparse.csr_array:
        values = self.deviations if self.factors is None else self.factors
        assert values is not None
        return diagonal(values)


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows of the sum of squares, with damping as further rows and with weights between 1 and 4.

    Attributes:
        A: The rows, scaled so that no column is longer than 1.
        rows: The rows of the caller's A that these begin with.
        row_exponents, column_exponents: The powers of two by which the caller's rows and columns were multiplied.
        is_observed: Whether a column has an entry. Otherwise its exponent is still to be chosen.
        damping: A number that no eigenvalue of A'W A is below, because of the damping. It is 0 without.
        relief: If the rows are `softened`, the true weight of each is 2 to this power times that in `weights`.
    """

    A: sparse.csr_array
    weights: Weights
    rows: np.ndarray
    row_exponents: np.ndarray
    column_exponents: np.ndarray
    is_observed: np.ndarray
    damping: float
    relief: np.ndarray | None

    @classmethod
    def of(cls, problem: Problem, softened: bool = False) -> "Observations":
        """Those of a real problem without `cov`. Rows with sigma = 0 are left to the equalities.

        If they are `softened`, the widest gap between the weights is narrowed. Lighter weights only lower the
        eigenvalues of A'W A, so what is proved of those holds for the true ones too.
        """
        deviations = problem.deviations()
        rows = np.flatnonzero((deviations > 0) & (deviations < np.inf))
        A = as_csr(problem.A if len(rows) == len(deviations) else problem.A[rows])
        damped = A.shape[1] if problem.damp else 0
        if damped:
            A = as_csr(sparse.vstack([A, diagonal(np.full(damped, problem.damp))], format="csr"))

        weights, row_exponents = Weights(), np.zeros(A.shape[0], np.int32)
        if problem.sigma is not None:
            mantissas, exponents = np.frexp(np.append(problem.sigma[rows], np.ones(damped)))
            weights, row_exponents = Weights(deviations=mantissas), -exponents
        elif problem.weights is not None:
            factors = np.append(problem.weights[rows], np.ones(damped))
            row_exponents = (np.frexp(factors)[1] - 1) // 2
            weights = Weights(factors=np.ldexp(factors, -2 * row_exponents))
        relief = None
        if softened and (excess := _above_the_gap(row_exponents)).any():
            row_exponents, relief = row_exponents - excess, 2 * excess
        A = _times_powers(A, rows=row_exponents)
        lengths = _column_lengths(A)
        column_exponents = -np.frexp(lengths)[1]
        A = _times_powers(A, columns=column_exponents)
        least_entry = np.ldexp(problem.damp, column_exponents.min()) if damped else 0.0
        damping = max(0.0, float(down(least_entry * least_entry)))
        return cls(A, weights, rows, row_exponents, column_exponents, lengths > 0, damping, relief)


class Scaled:
    """Minimise the weighted |A x - b| subject to B x = d, where the rows of B are between 1/2 and 1 long.

    The caller's unknown j is x[j] times 2 to the power `column_exponents[j]`. Any further unknowns and equalities come
    from the stretching of dense rows.
    """

    def __init__(self, observations: Observations, B: sparse.csr_array) -> None:
        self.observations, self.weights = observations, observations.weights
        self.column_exponents = observations.column_exponents
        if not observations.is_observed.all():
            # Such a column is given the size of the others in its rows.
            observed_part = scale(B, columns=np.ldexp(1.0 * observations.is_observed, self.column_exponents))
            own = -np.frexp(_column_lengths(scale(B, _row_scales(observed_part))))[1]
            self.column_exponents = np.where(observations.is_observed, self.column_exponents, own)

        m = observations.A.shape[0]
        B = _times_powers(B, columns=self.column_exponents)
        F = stretched(as_csr(sparse.vstack([observations.A, B], format="csr")))
        self.A = observations.A if F.shape[1] == B.shape[1] else as_csr(F[:m])
        B = as_csr(F[m:])
        self.equality_exponents = np.frexp(_row_scales(B))[1] - 1
        self.B = _times_powers(B, rows=self.equality_exponents)
        self.F = F  # A above B; stacking has made it a copy
        self.F.data[F.indptr[m] :] = self.B.data

    @cached_property
    def A_transposed(self) -> sparse.csr_array:
        return as_csr(self.A.T)

    @cached_property
    def B_transposed(self) -> sparse.csr_array:
        return as_csr(self.B.T)

    def with_group_sums(self, x: np.ndarray) -> np.ndarray:
        """The scaled x, followed by the values that the unknowns from stretching then have, to rounding."""
        count = self.B.shape[1] - len(x)
        if not count:
            return x
        ties = self.B[self.B.shape[0] - count :]
        return np.append(x, spsolve_triangular(ties[:, len(x) :], -(ties[:, : len(x)] @ x)))

    @cached_property
    def greatest_eigenvalue(self) -> float:
        """An upper bound for A'W A. For a row a with k entries, (a'x)² is at most k times the sum of (a[j] x[j])²."""
        longest_row = float(np.diff(self.A.indptr).max(initial=0))
        longest_column = float(column_norms(self.A).max(initial=0.0))
        bound = up(5 * longest_row * max(longest_column, 1.0) ** 2)  # 4 for the weights, and more for rounding
        relief = self.observations.relief
        return float(bound if relief is None else np.ldexp(bound, relief.max()))


def equilibrated(B: sparse.csr_array) -> sparse.csr_array:
    """B with rows and columns of about equal length, whatever A is."""
    for _ in range(_EQUILIBRATION_SWEEPS):
        B = scale(B, columns=unit_scale(_column_lengths(B)))
        B = scale(B, _row_scales(B))
    return B


def exactly(values: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """The values times these powers of two."""
    out = np.ldexp(values, exponents)
    _require_normal(out, values)
    return out


def _above_the_gap(exponents: np.ndarray) -> np.ndarray:
    """What to take off each exponent, so that their widest gap is at most _SOFTENED_GAP."""
    levels = np.unique(exponents)
    if len(levels) < 2:
        return np.zeros_like(exponents)
    widest = np.diff(levels).argmax()
    excess = max(0, levels[widest + 1] - levels[widest] - _SOFTENED_GAP)
    return np.where(exponents > levels[widest], excess, 0).astype(exponents.dtype)


def _times_powers(
    M: sparse.csr_array, rows: np.ndarray | None = None, columns: np.ndarray | None = None
) -> sparse.csr_array:
    """M with its rows or else its columns times these powers of two."""
    if not any(exponents is not None and exponents.any() for exponents in (rows, columns)):
        return M
    out = scale(M, *(None if exponents is None else np.ldexp(1.0, exponents) for exponents in (rows, columns)))
    _require_normal(out.data, M.data)
    return out


def _require_normal(scaled: np.ndarray, given: np.ndarray) -> None:
    """A product with a power of two is exact unless it leaves the range of normal numbers."""
    sizes = abs(scaled)
    if not sizes.max(initial=0.0) < np.inf:
        raise Unproved(OUT_OF_RANGE)
    if sizes.min(initial=1.0) <= LEAST_NORMAL and given[sizes <= LEAST_NORMAL].any():
        raise Unproved(OUT_OF_RANGE)


def _column_lengths(M: sparse.csr_array) -> np.ndarray:
    lengths = column_norms(M)
    if not ((lengths > 1e-150) & (lengths < 1e150)).all():  # squares may have left the range of doubles
        lengths = np.zeros(M.shape[1])
        np.hypot.at(lengths, M.indices, M.data)
    return lengths


def _row_scales(M: sparse.csr_array) -> np.ndarray:
    lengths = np.zeros(M.shape[0])
    np.hypot.at(lengths, np.repeat(np.arange(M.shape[0]), np.diff(M.indptr)), M.data)
    return unit_scale(lengths)
