"""Exact rows that depend on each other: which can go, whether they agree, and what dropping them may cost.

Independence is a property of B alone, so it is decided with B's columns scaled for B's own sake. Rows that depend on
each other to within the rounding of their entries do so under every scaling. So rows are dropped only if their
dependence holds in each column relative to that column's own terms, and any scaling that shows more rank is right.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...kernels.doubledouble import plus, widen
from ...kernels.scaling import row_maxima
from ...problem.options import Options
from ...problem.scaling import Scaling
from ...problem.system import System
from ...support import rounding
from ...support.caching import cached_property, once
from ...support.precision import (
    EPS,
    as_csr,
    cancelling_product,
    complement,
    magnitudes,
    norm,
    ratio,
    residual,
    with_data,
)
from ...support.probing import support
from ...support.rounding import EXACT_DEPENDENCE
from ..answer import Answer
from ..assessment import NO_DIGIT
from ..plan import Plan
from ..sensitivity import Inverse, sensitivity
from .deflation import DeflatedSolver
from .pairs import in_pairs

_ROUNDED = 4 * EPS  # in norm, the most that forming a row from others in floating point leaves of their dependence
_RESCALINGS = 2  # a cap, since each takes a search for the rank; a dependence that stays in doubt brings a warning
# A cap on the passes that add rows to a dependence, each of which reads B. A column that the last leaves open has a
# misfit, which leads to a rescaling.
_WIDENINGS = 4
# The sizes, relative to its row, of an entry that was meant to be zero. The sine of a rounded angle k pi is up to k pi
# EPS / 2, so the upper limit covers five turns. A rounding error is rarely below the lower one, and such an entry is
# taken as meant. Wider limits would drop constraints that are real.
_ROUNDED_ZERO = (EPS / 256, 16 * EPS)
# Such an entry may be this much larger in the System's scaling. If it is larger still, its whole column is tiny, and
# the entry tells of a unit and not of rounding. The limit is a convention.
_HARMLESS_SCALE = 2.0**10
_MAX_TRACED_ROWS = 6  # a cap on the dropped rows whose own dependence is computed, since each takes a solve
# An x with a larger error misses the dropped rows as it misses the others, and cannot test them. This is a sixth of the
# `rounding.ROUNDING` that the test allows.
_ACCURATE = 1e-14
_SAFETY_FACTOR = 2  # a row that had been dropped instead would carry its own rounding, and that of the others
# Exact rows with a twentieth of the entries count as cheap to check. It is a convention, like `presolve`'s limit on the
# entries, and decides only whether the check or the factorization comes first.
_CHEAP_RATIO = 20
_UNCLEAR_ADVICE = "Some constraints are nearly, but not exactly, combinations of others. Remove them, or set rank_tol."
_AMBIGUOUS_ADVICE = (
    "Some constraints differ only by entries of about 1e-16, such as cos(pi / 2), and were taken as redundant. "
    "Round these entries to zero, or set rank_tol=0 if they are meant."
)
ROUNDED_REDUNDANCY = "rounding of redundant constraints"
_ROUNDING_ADVICE = "Redundant constraints agree only to rounding, and x is sensitive to that. Remove those that repeat."


class Conflict(Exception):
    """The exact `rows` seem to contradict each other. The `vector` combines all exact rows of the System to zero."""

    def __init__(self, rows: np.ndarray, vector: np.ndarray) -> None:
        super().__init__()
        self.rows = rows
        self.vector = vector


def dropped_rows(system: System, options: Options, paired: bool = False) -> "Redundancy | None":
    """The redundancy of the exact rows, or None if they are independent."""
    redundancy = Redundancy(system, options, paired) if system.exact else None
    return redundancy if redundancy is not None and len(redundancy.dropped) else None


class Redundancy:
    """Splits the exact rows B into independent (`kept`) and redundant (`dropped`) ones.

    All arguments and results are in the System's scaling. If the rows are the `paired` real form of complex ones, it
    tries to keep or drop both parts of each.
    """

    def __init__(self, system: System, options: Options, paired: bool = False) -> None:
        if options.has_exact_constraints:
            options = replace(options, rank_tol=None)
        self._system = system
        self._options = options.auxiliary()
        self._rank_tol = options.rank_tol
        self._on_conflict = options.on_conflict
        options.report("checking the constraints for redundancy")
        rows = _ScaledRows(system, _own_exponents(system), options)
        for _ in range(_RESCALINGS if options.rank_tol is None else 0):
            if (y := rows.misfitting_dependence()) is None:
                break
            other = _ScaledRows(system, rows.exponents_of(y), options)
            if len(other.dropped) > len(rows.dropped):
                break
            if len(other.dropped) == len(rows.dropped) and rows.cancel_to(rounding.NULL):
                break
            rows = other
        self._ambiguous = False
        if options.rank_tol is None and (cleaned := _without_rounded_zeros(system)) is not None:
            other = _ScaledRows(cleaned, _own_exponents(cleaned), options)
            if len(other.dropped) > len(rows.dropped):
                rows = other
                self._ambiguous = True
        if (
            paired
            and not self._ambiguous
            and (guess := in_pairs(rows.dropped, lambda row: rows.dependence(row)[0])) is not None
        ):
            other = _ScaledRows(system, rows.column_exponents, options, guess)
            if len(other.dropped) == len(rows.dropped) and other.clear:
                rows = other
        self._rows = rows
        self.dropped = rows.dropped
        self.kept = complement(rows.dropped, system.exact)

    @staticmethod
    def is_cheap(system: System, entries: int) -> bool:
        """Whether the check costs little beside the factorization of a matrix with so many entries."""
        return _CHEAP_RATIO * system.exact_rows.nnz <= entries

    @property
    def doubt(self) -> str:
        """Why the dropped rows may not be redundant after all, as advice to the caller. Empty if they surely are."""
        if self._ambiguous:
            return _AMBIGUOUS_ADVICE
        return _UNCLEAR_ADVICE if self._rank_tol is None and len(self.dropped) and not self._rows.clear else ""

    def restored(self, answer: Answer, d: np.ndarray, inverse: Inverse, check: bool = True) -> Answer:
        """The answer for all exact rows and their right-hand sides d, from that for the kept ones.

        `inverse` is that of the problem with the kept rows. With `check`, Conflict is raised if the dropped rows are
        missed by more than rounding.
        """
        assert answer.multipliers is not None
        system = self._system
        y = np.zeros(system.exact)
        y[self.kept] = answer.multipliers
        answer = replace(answer, multipliers=self._rows.least_multipliers(y))
        x = answer.x if answer.error < NO_DIGIT else np.zeros_like(answer.x)
        if not answer.error <= _ACCURATE:  # stay near x, whose size decides what the rounding of B can do
            x = plus(np.ascontiguousarray(x), self._satisfying(residual(system.exact_rows, x, d)))
        gaps = abs(residual(system.exact_rows, x, d)[0])
        if check:
            self._refuse_conflicts(gaps, x[0])
        if self.doubt:
            return answer.plus("constraints that may not be redundant", np.inf, self.doubt)
        if answer.error == np.inf:
            return answer
        of_rows = np.append(np.zeros(system.soft), self._rounding_of_d(gaps, x[0])[self.kept])
        of_gradient = self._rounding_of_forces(y)
        if not (of_rows.any() or of_gradient.any()):
            return answer
        kept = system.with_kept_rows(self.kept)
        effect = sensitivity(kept, inverse, answer.x[0, :, None].copy(), of_rows[:, None], of_gradient[:, None])[0]
        return answer.plus(ROUNDED_REDUNDANCY, _SAFETY_FACTOR * effect, _ROUNDING_ADVICE)

    def restored_or_nearest(
        self, answer: Answer, d: np.ndarray, inverse: Inverse, solve_kept: Callable[[np.ndarray], Answer]
    ) -> Answer:
        """The same, but under on_conflict="lstsq" rows that conflict are met as closely as they can be.

        `solve_kept` then solves the problem again, for other right-hand sides of the kept rows.
        """
        try:
            return self.restored(answer, d, inverse)
        except Conflict:
            if self._on_conflict == "raise":
                raise
        d = self.nearest_consistent(d)
        return self.restored(solve_kept(d[:, self.kept]), d, inverse, check=False)

    def nearest_consistent(self, d: np.ndarray) -> np.ndarray:
        """B x for an x that minimises |B x - d| in the caller's scaling: Van Loan's (2.12')."""
        rows = self._rows
        x = self._all_rows().solve(np.ldexp(d, -rows.row_exponents), minimum_norm=False).x
        return np.ldexp(-residual(rows.B, x, np.zeros_like(d)), rows.row_exponents)

    def correction(self, x: np.ndarray, d: np.ndarray) -> np.ndarray:
        """A change of x with which it meets the kept rows exactly."""
        return self._satisfying(residual(self._system.exact_rows, x, d))[0]

    def shared(self, multipliers: np.ndarray) -> np.ndarray:
        """The multipliers of least norm that exert the same forces."""
        return self._rows.least_multipliers(multipliers)

    def redundant_part(self, multipliers: np.ndarray) -> np.ndarray:
        """The component of the multipliers of all exact rows in the null space of B'."""
        return multipliers - self._rows.least_multipliers(multipliers)

    def _refuse_conflicts(self, gaps: np.ndarray, x: np.ndarray) -> None:
        """`gaps` are the residuals of all rows, for an x that meets the kept ones."""
        rows = self._rows
        allowed = abs(self._system.exact_rows) @ rounding.slack(x, self._system.units)
        excess = (gaps / (allowed + np.finfo(float).tiny))[self.dropped]
        conflicts = []
        for row in self.dropped[np.argsort(-excess)[: min(_MAX_TRACED_ROWS, int((excess > 1).sum()))]]:
            y, exact = rows.dependence(int(row))
            # Where the rank is in doubt, only an exact dependence proves a conflict.
            proved = exact or rows.clear or self._rank_tol is not None
            if proved and gaps[row] > np.ldexp(abs(y), rows.row_exponents[row] - rows.row_exponents) @ allowed:
                conflicts.append(Conflict(support(y), np.ldexp(y, -rows.row_exponents)))
        if conflicts:
            raise min(conflicts, key=lambda conflict: len(conflict.rows))

    def _rounding_of_d(self, gaps: np.ndarray, x: np.ndarray) -> np.ndarray:
        """By how much each right-hand side could differ, if other rows had been dropped. They are missed by `gaps`."""
        rows, system = self._rows, self._system
        scaled_gaps = np.ldexp(gaps, -rows.row_exponents)
        missed = scaled_gaps[self.dropped].max()
        # A dropped row sums the gaps of several kept ones, and the factor 8 allows for that.
        explained = 8 * (scaled_gaps * rows.involved)[self.kept].max(initial=0.0)
        if not missed or (rows.exact_in_each_row and missed <= explained):
            return np.zeros(system.exact)  # the dropped rows hold as well as those on which they depend
        sizes = magnitudes(system.exact_rows)
        own = x * (rows.involved @ sizes > 0)  # an unknown outside these rows has had no part in their rounding
        terms = sizes @ rounding.slack(own, system.units) / rounding.ROUNDING
        share = (gaps / (terms + np.finfo(float).tiny))[self.dropped].max()
        # The gaps are one sample of the rounding, which may be small by chance. The floor is an eighth of one rounding.
        return max(share, EPS / 16) * terms * rows.involved

    def _rounding_of_forces(self, y: np.ndarray) -> np.ndarray:
        """The rounding of B turns the forces B'y of the constraints by up to this. Stiff rows make them huge."""
        rows = self._rows
        if rows.exact_in_each_row:
            return np.zeros(self._system.n)
        return rows.misfit_share * (abs(y) * rows.involved) @ magnitudes(self._system.exact_rows)

    def _satisfying(self, d: np.ndarray) -> np.ndarray:
        """An x that meets the kept rows."""
        d = np.ascontiguousarray(np.ldexp(d, -self._rows.row_exponents)[:, self.kept])
        return np.ldexp(self._kept_rows().solve(d, minimum_norm=False).x, -self._rows.column_exponents)

    @once
    def _all_rows(self) -> DeflatedSolver:
        return DeflatedSolver(Plan.of(System.plain(self._rows.B, self._rows.weights), self._options))

    @once
    def _kept_rows(self) -> DeflatedSolver:
        return DeflatedSolver(Plan.of(System.plain(self._rows.B[self.kept]), self._options))


class _ScaledRows:
    """The exact rows under one scaling of their columns, and their rank, found as that of the transpose.

    `B` is the System's rows divided by 2^(row_exponents[i] + column_exponents[j]). The search for the rows to
    drop starts from the `guess`.
    """

    def __init__(
        self, system: System, column_exponents: np.ndarray, options: Options, guess: np.ndarray | None = None
    ) -> None:
        scaling = Scaling.of_rows(system.exact_rows, column_exponents)
        self.row_exponents = scaling.rows
        self.column_exponents = scaling.columns
        self.B = scaling.matrix(system.exact_rows)
        exponents = np.frexp(system.exact_scales)[1] + self.row_exponents
        self.weights = np.ldexp(1.0, np.maximum(exponents - exponents.max(), -1000))  # back to the caller's rows
        transposed = as_csr(self.B.T)
        self._columns = np.flatnonzero(np.diff(transposed.indptr))
        dual = System.plain(transposed[self._columns], units=1 / self.weights)
        self._dual = DeflatedSolver(Plan.of(dual, replace(options.auxiliary(), rank_tol=options.rank_tol)), guess)
        self.dropped = self._dual.rank.free_columns
        if len(self.dropped):  # all else that this class offers is about the dependences
            self._null_space = self._dual.null_space()

    def cancel_to(self, share: float) -> bool:
        """Whether the dependences hold in each column to this share of that column's terms."""
        if not len(self.dropped):
            return True
        misfit, terms = self._misfit
        return bool((misfit <= share * terms).all())

    @cached_property
    def clear(self) -> bool:
        """Whether the rank is beyond doubt: the dependences are exact, or hold to rounding and the others do not."""
        misfit, terms = self._misfit
        if not self.cancel_to(rounding.ROUNDING):
            return False
        return self.exact or (self._dual.rank.clear and norm(misfit) <= _ROUNDED * norm(terms))

    @property
    def exact(self) -> bool:
        """Whether the dependences owe nothing to rounding."""
        return self._null_space.perturbation <= EXACT_DEPENDENCE

    @cached_property
    def exact_in_each_row(self) -> bool:
        """The same against the least coefficient, since a row with a tiny one shows little of its own rounding."""
        y = abs(self._null_space.sample[0])
        share = ratio(y[self.involved & (y > 0)].min(initial=y.max()), y.max())
        return self._null_space.perturbation <= EXACT_DEPENDENCE * share

    @property
    def misfit_share(self) -> float:
        """The largest share of its terms by which a column misses the dependences, but no more than one rounding."""
        misfit, terms = self._misfit
        return min(float((misfit[terms > 0] / terms[terms > 0]).max(initial=0.0)), EPS)

    @cached_property
    def involved(self) -> np.ndarray:
        """Which rows take part in a dependence."""
        return np.bincount(self._null_space.undetermined, minlength=self.B.shape[0]) > 0

    def misfitting_dependence(self) -> np.ndarray | None:
        """A dependence that misses some column by more than the rounding of its terms there, if one is found.

        In a random one, the terms of one row's dependence can hide the misfit of another's. So the rows that
        contribute most to its misfit are also tried alone.
        """
        if not len(self.dropped):
            return None
        if not self.cancel_to(rounding.NULL):
            return self._null_space.sample
        if len(self.dropped) == 1 or self.exact:
            return None
        shares = abs(self._null_space.misfit @ self._dual.system.F)[self.dropped]
        for row in self.dropped[np.argsort(-shares)[:_MAX_TRACED_ROWS]]:
            y = self._dependence(int(row))
            misfit, terms = self._misfit_of(y)
            if (misfit > rounding.NULL * terms).any():
                return y
        return None

    def exponents_of(self, y: np.ndarray) -> np.ndarray:
        """Column exponents under which the terms of the dependence y are alike in all columns."""
        terms = self._misfit_of(y)[1]
        return (self.column_exponents + np.frexp(terms / terms.max())[1]).astype(np.int32)

    def least_multipliers(self, y: np.ndarray) -> np.ndarray:
        """The multipliers with the same B'y and the least norm in the caller's scaling."""
        if not len(self.dropped):
            return y
        least = self._null_space.remove(widen(np.ldexp(y, self.row_exponents)))[0][0]
        return np.ldexp(least, -self.row_exponents) * (np.diff(self.B.indptr) > 0)

    def dependence(self, row: int) -> tuple[np.ndarray, bool]:
        """The coefficients that combine a dropped row and kept rows to zero, and if they do so exactly."""
        y = self._dependence(row)
        left = residual(self._dual.plan.system.F, y, np.zeros((2, len(self._columns))))[0]
        return y[0], norm(left) <= EXACT_DEPENDENCE * norm(y[0])

    def _dependence(self, row: int) -> np.ndarray:
        y = self._dual.solve(widen(self.B[[row]].toarray()[0, self._columns]), minimum_norm=False).x
        y[0, row] = -1
        return y

    @cached_property
    def _misfit(self) -> tuple[np.ndarray, np.ndarray]:
        """That of a random dependence."""
        return self._misfit_of(self._null_space.sample)

    def _misfit_of(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """|y'B| and |y|'|B| for a dependence y in double-double, in the columns of the rows that take part in it."""
        terms = (abs(y[0]) * self._needed_rows(y)) @ abs(self.B)
        return self._left_of(y) * (terms > 0), terms

    def _left_of(self, y: np.ndarray) -> np.ndarray:
        left = np.zeros(self.B.shape[1])
        left[self._columns] = abs(cancelling_product(self._dual.system.F, y))
        return left

    def _needed_rows(self, y: np.ndarray) -> np.ndarray:
        """The rows that stand out in y, and those without which it would not cancel in some column.

        Such a row has a coefficient as small as noise, but it makes up for a real difference between small entries.
        """
        B = self.B
        rows = np.bincount(support(y[0], self._null_space.perturbation), minlength=B.shape[0]) > 0
        rows[self.dropped] = y[0, self.dropped] != 0
        entry_rows = np.repeat(np.arange(B.shape[0]), np.diff(B.indptr))
        entry_terms = abs(y[0, entry_rows] * B.data)
        for _ in range(_WIDENINGS):
            left = self._left_of(y * rows)
            allowed = rounding.NULL * np.bincount(B.indices, entry_terms * rows[entry_rows], B.shape[1])
            is_needed = ~rows[entry_rows] & (left > allowed)[B.indices] & (entry_terms > allowed[B.indices])
            if not is_needed.any():
                break
            rows[entry_rows[is_needed]] = True
        return rows


def _own_exponents(system: System) -> np.ndarray:
    """Column exponents that equilibrate the exact rows alone. They start from the caller's scaling."""
    B = system.exact_rows
    caller = (np.frexp(np.maximum(system.units, np.finfo(float).tiny))[1] - 1).astype(np.int32)
    unscaled = Scaling.of_rows(B, caller).matrix(B)
    return caller + Scaling.of_rows(unscaled).columns


def _without_rounded_zeros(system: System) -> System | None:
    """The exact rows alone, without the entries that look like a rounded zero. None if there are no such entries."""
    B = system.exact_rows

    def shares(sizes: np.ndarray) -> np.ndarray:
        return sizes / np.repeat(
            row_maxima(B.indptr, np.arange(B.nnz, dtype=B.indices.dtype), sizes), np.diff(B.indptr)
        )

    given = shares(abs(B.data) / system.units[B.indices])
    low, high = _ROUNDED_ZERO
    zeros = (low <= given) & (given <= high) & (shares(abs(B.data)) <= _HARMLESS_SCALE * high)
    if not zeros.any():
        return None
    cleaned = with_data(B, B.data * ~zeros).copy()
    cleaned.eliminate_zeros()
    return System.exact_only(cleaned, system.units, system.exact_scales)
