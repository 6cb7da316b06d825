"""Minimise a quadratic under exact rows that may be redundant, at the precision that its condition asks for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..backends import dense_rows
from ..backends.signed import WrongSign
from ..core.system import Answer, NotDefinite, System
from ..inputs.options import Options
from ..methods.saddle_point import RowAnalysis, SaddleOptions, SaddlePoint
from ..rank.redundancy import Redundancy
from ..support.precision import EPS, norm, ratio
from ..support.threads import serial_blas

_ENTRY_RATIO = 20  # exact rows with under 1/20 of all entries are cheap to check for redundancy before factoring
_PIVOT_TOL = 1e-5  # a row of unit length whose pivot is smaller may depend on the others
_LARGER_MU = (2.0**5, 2.0**11, 2.0**22)  # weights of the exact rows to try when the Hessian may be indefinite
_TEST_SHIFT = 1e-10  # a Hessian that this shift does not make definite is not worth factoring in double-double
_DENSE_LIMIT = 3000  # unknowns up to which dense rows may go into the factor
_SUPPORT_TOL = 1e-3  # an unknown is undetermined if it has this share of a null vector's largest entry


class EqualityQP:
    """A factored quadratic program with equality constraints. Raises NotDefinite if it has no unique minimum.

    Eigenvalues under `noise`, relative to a diagonal near 1, count as zero. Unless `semidefinite`, the Hessian may have
    negative directions that the exact rows forbid.
    """

    def __init__(
        self, system: System, options: Options, curvature: Sequence[sparse.csr_array], noise: float,
        semidefinite: bool, known: RowAnalysis | None = None,
    ) -> None:  # fmt: skip
        """Factor the problem. `known` is `point.known` of an earlier one with the same pattern and no exact rows."""
        self.system, self._options, self._curvature = system, options, curvature
        entries = system.F.nnz + sum(P.nnz for P in curvature)
        self.kept = np.arange(system.exact)
        with serial_blas():
            point = self._factor_all_rows() if _ENTRY_RATIO * system.exact_rows.nnz > entries else None
            if point is None and system.exact:
                self.kept = self._redundancy.kept
            self.point = point or self._factor_kept_rows(noise, semidefinite, known)

    def solve(self, g: np.ndarray, linear_term: np.ndarray | None = None) -> Answer:
        """The minimiser for the right-hand side g. Raises Conflict if the exact rows contradict each other."""
        system, zeros = self.system, (np.zeros(self.system.n), np.zeros(len(self.kept)))
        self._options.report("refining")
        with serial_blas():
            answer = self.point.refinement.iterate(system.spliced(g, 0, self.kept), linear_term, zeros)
            answer = replace(answer, method="saddle", backend="builtin")
            if len(self.kept) == system.exact:
                return answer
            assert answer.multipliers is not None
            misfit = ratio(self._redundancy.misfit(answer.x, g[:, system.soft :]), norm(answer.x[0]))
            error = answer.error + misfit if self._redundancy.clear else np.inf
            return replace(
                answer, multipliers=self._redundancy.minimum_norm_multipliers(answer.multipliers), error=error
            )

    @cached_property
    def _redundancy(self) -> Redundancy:
        return Redundancy(self.system, self._options)

    def _factor_all_rows(self) -> SaddlePoint | None:
        """The factorization of all rows, if it works and shows them to be independent."""
        self._options.report("factoring the optimality conditions")
        try:
            point = SaddlePoint(self.system, self._options, self._curvature)
        except WrongSign:
            return None
        independent = point.saddle.factor.pivots()[self.system.n :].min(initial=1.0) > _PIVOT_TOL
        return point if independent and point.refinement.converges else None

    def _factor_kept_rows(self, noise: float, semidefinite: bool, known: RowAnalysis | None) -> SaddlePoint:
        """The first factorization of the independent rows with which refinement converges."""
        system, failure = self.system.reduced(np.empty(0, int), self.kept), None
        heavier = () if semidefinite or not system.exact else _LARGER_MU
        unsplit = not semidefinite and system.n <= _DENSE_LIMIT and bool(dense_rows.detect(system.F).any())
        for setting in _settings(noise, heavier, unsplit):
            self._options.report(f"factoring the optimality conditions{' in double-double' * setting.precise}")
            try:
                point = SaddlePoint(system, self._options, self._curvature, setting, known if setting.split else None)
            except WrongSign as wrong:
                failure = NotDefinite(np.array([wrong.column] * (wrong.column < system.n), int), False)
                if setting.shift == _TEST_SHIFT and not heavier and not unsplit and wrong.column < system.n:
                    break
                continue
            known = point.known
            if point.refinement.converges:
                return point
            if setting.precise:
                left = abs(point.refinement.remaining_probe_error) / point.scales
                raise NotDefinite(np.flatnonzero(left > _SUPPORT_TOL * left.max()), True)
        assert failure is not None
        raise failure


def _settings(noise: float, heavier: tuple[float, ...], unsplit: bool) -> Iterator[SaddleOptions]:
    """The ways to factor, cheapest first: in double, in double-double, and then with dense rows in the factor."""
    yield from (SaddleOptions(mu=mu, shift=noise) for mu in (1.0, *heavier[:2]))
    if not heavier:
        yield SaddleOptions(shift=_TEST_SHIFT)
    for mu in (1.0, *heavier[1:]):
        yield SaddleOptions(precise=True, mu=mu, shift=noise + 64 * (EPS * mu) ** 2)
    if unsplit:
        yield SaddleOptions(precise=True, mu=mu, shift=noise + 64 * (EPS * mu) ** 2, split=False)
