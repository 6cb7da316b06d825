"""A lower bound on the least eigenvalue of M = F' diag(weights) F, from a Cholesky factorization that runs to its end.

The computed factor of M - S, for a diagonal S, has R'R = M - S + E, where E holds the rounding errors. R'R is positive
semidefinite whatever they are. So if S exceeds a bound on E by `least`, no eigenvalue of M lies below `least`. The idea
is Rump's (Verification of positive definiteness, BIT 46, 2006). Here each column has its own bound, which follows from
the pattern of R alone. It is Lemma 1 of docs/proof.md.
"""

import decimal
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from ..kernels import simplicial
from ..linalg import factorization
from ..linalg.analysis import Analysis
from ..linalg.decimal_ldl import ZERO, DecimalLDL, Upper
from ..support import memory
from ..support.caching import cached_property
from ..support.interruptible import DOUBLE_DOUBLE_FLOPS, interruptibly
from ..support.precision import EPS, column_norms, scale
from .balls import Ball

# Solves approximately, for the centre of a ball. The result is a ball of radius zero, in up to so many words.
Solve = Callable[[Ball, int], Ball]

# Multiplications in one factorization in `decimal`, which take 5 to 15 s. The cap is a convention: a higher one makes
# the caller wait longer for a problem that is singular, and a lower one leaves more problems unproved.
_MAX_DECIMAL_WORK = 1e7
_MAX_DOUBLE_DOUBLE_FLOPS = 3e11  # the same for double-double, where so many take about five minutes
# The residuals get enough words for a step to gain this share of the digits of the factor. With a higher share the
# residuals are dearer than they need be, and with a lower one there are more steps.
_GAIN_SHARE = 1 / 5
# Between these, the spare parts of the shifts cover all underflows. Lemma 1 needs both.
_LEAST_EIGENVALUE = 2.0**-960
_LARGEST_SHIFT = 2.0**800
_DOUBLE_DOUBLE_BYTES = 28  # for an entry of L: its two parts, and three indices


@dataclass(frozen=True, eq=False)
class Gram:
    """M = F' diag(weights) F, and the analysis of F's pattern. The weights are positive."""

    F: sparse.csr_array
    weights: np.ndarray
    analysis: Analysis

    @cached_property
    def rounding(self) -> np.ndarray:
        """For each column, a bound on its share of E, in units of roundoff."""
        F, fronts, order = self.F, self.analysis.fronts, self.analysis.order
        n, widths = F.shape[1], fronts.widths

        def over_fronts(values: np.ndarray) -> np.ndarray:
            """For each column, the sum of the values of the fronts that hold it."""
            return np.bincount(fronts.columns, np.repeat(values, widths), n)

        # The roundings that a term can meet on its way into an entry of this column or row of R'R.
        roundings = np.bincount(F.indices, minlength=n)[order] + over_fronts(fronts.pivots) + 10
        from_above = over_fronts(np.add.reduceat(roundings, fronts.first[:-1]))
        shares = np.empty(n)
        shares[order] = from_above + widths[fronts.owner] * roundings
        return 4 * shares * np.square(column_norms(F, np.sqrt(self.weights)))

    @property
    def decimal_work(self) -> float:
        return (np.square(np.diff(self.F.indptr), dtype=float).sum() + self.analysis.flops) / 2


@dataclass(frozen=True)
class Arithmetic:
    """One way to factor M - diag(shifts).

    Attributes:
        roundoff: A bound on the relative error of one operation; in a sum, on that of each term.
        factor: Returns None if a pivot is not positive.
        is_affordable: Whether the factorization would end in reasonable time.
    """

    name: str
    roundoff: float
    factor: Callable[[Gram, np.ndarray], Solve | None]
    is_affordable: Callable[[Gram], bool] = lambda gram: True


@dataclass(frozen=True, eq=False)
class Definite:
    """The proof that no eigenvalue of M is below `least`.

    Its factor also solves with M, nearly. A step of refinement on it may divide the residual by as much as `gain`.
    """

    least: float
    solve: Solve
    gain: float


def prove(gram: Gram, arithmetic: Arithmetic, least: float | None = None) -> Definite | None:
    """By default `least` is as small as the rounding errors, so that the proof reaches as far as it can."""
    errors = arithmetic.roundoff * gram.rounding
    least = max(float(errors.mean()) if least is None else least, _LEAST_EIGENVALUE)
    if not (errors.max() < _LARGEST_SHIFT and least < _LARGEST_SHIFT):
        return None
    solve = arithmetic.factor(gram, (errors + least) * (1 + 2 * EPS))
    return None if solve is None else Definite(least, solve, arithmetic.roundoff**-_GAIN_SHARE)


def _in_doubles(gram: Gram, shifts: np.ndarray) -> Solve | None:
    weighted = scale(gram.F, np.sqrt(gram.weights))
    R = factorization.shifted_cholesky(weighted, gram.analysis, -shifts)
    # Some builds of LAPACK let a pivot pass that is NaN. An overflow anywhere in R reaches its diagonal.
    if R is None or not np.isfinite(R.triangle.diagonal()).all():
        return None
    return lambda side, words: Ball.exact(R.backward(R.forward(side.rounded)))


def _in_double_double(gram: Gram, shifts: np.ndarray) -> Solve | None:
    order, entries = gram.analysis.order, gram.analysis.entries
    memory.require(_DOUBLE_DOUBLE_BYTES * entries, "The factor in double-double", "Rescale or damp the problem.")

    def work() -> Solve | None:
        high, low = factorization.gram(gram.F, np.array([gram.weights, np.zeros(len(gram.weights))]))
        parts = np.column_stack([high.data, low.data]).ravel()  # as duplicates, which the factorization adds up
        lower, pattern = simplicial.analyse(2 * high.indptr, np.repeat(high.indices, 2), parts, order, entries)
        L, inverses = np.empty((len(pattern[1]), 2)), np.empty((len(order), 2))
        if simplicial.factor_precisely(lower, pattern, order, -shifts, np.ones(len(order)), L, inverses) >= 0:
            return None
        solve = partial(simplicial.solve_precisely, pattern, order, L, inverses)
        return lambda side, words: Ball.exact(np.column_stack([solve(word.copy()) for word in side.words.T[:2]]))

    return interruptibly(work, DOUBLE_DOUBLE_FLOPS * gram.analysis.flops)


def _in_decimals(context: decimal.Context, gram: Gram, shifts: np.ndarray) -> Solve | None:
    order, F = gram.analysis.order, gram.analysis.permuted(gram.F)
    with decimal.localcontext(context):
        upper: Upper = [{j: -Decimal(shift)} for j, shift in enumerate(shifts[order].tolist())]
        entries = list(zip(F.indices.tolist(), map(Decimal, F.data.tolist()), strict=True))
        for weight, (start, stop) in zip(gram.weights.tolist(), pairwise(F.indptr.tolist()), strict=True):
            row = sorted(entries[start:stop])
            for first, (i, a) in enumerate(row):
                weighted = Decimal(weight) * a
                upper[i] |= {j: upper[i].get(j, ZERO) + weighted * value for j, value in row[first:]}
        if (factor := DecimalLDL.of(upper, 0)) is None:
            return None

    def solve(side: Ball, words: int) -> Ball:
        out = np.empty((len(order), words))
        with decimal.localcontext(context):
            rest = factor.solve([sum(map(Decimal, row), ZERO) for row in side.words[order].tolist()])
            for t in range(words):
                out[order, t] = word = [float(value) for value in rest]
                rest = [value - Decimal(part) for value, part in zip(rest, word, strict=True)]
        return Ball.exact(out)

    return solve


def _decimals(digits: int) -> Arithmetic:
    context = decimal.Context(digits, decimal.ROUND_HALF_EVEN, decimal.MIN_EMIN, decimal.MAX_EMAX, clamp=0, traps=[])
    return Arithmetic(
        f"{digits} digits",
        10.0 ** (1 - digits),
        partial(_in_decimals, context),
        lambda gram: gram.decimal_work <= _MAX_DECIMAL_WORK,
    )


DOUBLES = Arithmetic("doubles", EPS / 2, _in_doubles)
# With u = EPS / 2, a sum in `kernels.doubledouble` errs by 3 u² of its terms, a product by 6 u², and a reciprocal by
# 10 u², each up to terms in u³.
DOUBLE_DOUBLE = Arithmetic(
    "double-double",
    16 * (EPS / 2) ** 2,
    _in_double_double,
    lambda gram: gram.analysis.flops <= _MAX_DOUBLE_DOUBLE_FLOPS,
)
# The most digits are those for which `least` is still a double.
ARITHMETICS = (DOUBLES, DOUBLE_DOUBLE, _decimals(100), _decimals(290))
