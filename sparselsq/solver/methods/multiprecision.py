"""The last resort: the method of weighting on the normal equations, with some hundred digits.

With enough digits nothing has to be decided, and the exact rows B get a weight mu so large that it leaves no trace:

    (A'W A + P + mu^2 B'B) x = A'W b + c + mu^2 B'd,    y = mu^2 (d - B x).

The precision and mu are raised together until two solutions agree. The arithmetic is Python's `decimal`, one number
at a time, so only a small factor is affordable. A large problem is therefore condensed onto its hard core.
"""

import decimal
from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import plus
from ...problem.goal import EVERY_DIGIT, Goal
from ...problem.options import STRICT_TOL, Options
from ...problem.system import System
from ...support.precision import EPS, norm, ratio
from ..answer import Answer
from ..assessment import Assessment
from ..driver import Failure
from . import Task, hard_core
from .condensation import Condensed
from .hard_core import TOO_LARGE, Split
from .penalised import Elimination, PenalisedEquations, Precision, Sides, Values

# The cap on the work of one factorization, in multiplications of 300 digits. It is a convention: a higher one makes the
# caller wait, and a lower one leaves more problems with a warning.
MAX_WORK = 3e6
# A problem with a larger share of that work is condensed if it can be. This decides only the time: the search for the
# core and the refinement of a rest of a few hundred unknowns take about as long as such a factorization.
_QUICK_SHARE = 1 / 30
# Condensing may take ten times MAX_WORK, which pays for an interface of a hundred unknowns in a plane network of 5,000.
# For each 50,000 entries it may take MAX_WORK once more, which pays for a few unknowns at any size.
_CONDENSING, _ENTRIES_PER_WORK = 10, 50_000
# Spare digits, at each precision in turn. The first two agree if `digits` is at most 10 too low. The others are for
# exact rows that are nearly dependent, which `digits` does not foresee.
_MARGINS = (40, 80, 200, 600)
_CONDITION_DIGITS = 32  # those of A'A, for the condition 1 / EPS of A, the worst that can count as full rank
_AGREEMENT_TOL = 1e-30  # a few roundings of the answers to double-double: 20 EPS^2
_NEEDLESS = "the problem is large, and has no hard part on which the active set is known to depend"
_METHOD, _BACKEND = "multiprecision", "decimal"


def applies(task: Task) -> bool:
    """It takes the data as they stand, which a caller who gives a tolerance has chosen not to."""
    return not task.is_split and (task.plan.options.dependence_tol or 0.0) <= STRICT_TOL


def factor(task: Task) -> "Multiprecision":
    return Multiprecision(task.system, task.plan.options)


class Multiprecision:
    """The Method for a System, with the `curvature` terms P added to its Hessian. It fails if it would take too long.

    It is ready for the exact rows that are marked `active`, by default all, and can change to any others. If it is
    only a precaution, a System that is too large to take whole must have one of the unknowns `at_stake` in its core.
    """

    method, backend = _METHOD, _BACKEND

    def __init__(
        self,
        system: System,
        options: Options,
        curvature: Sequence[sparse.csr_array] = (),
        active: np.ndarray | None = None,
        at_stake: np.ndarray | None = None,
    ) -> None:
        if not (system.n and MAX_WORK):
            raise Failure(TOO_LARGE)
        self.system = system
        self._options = options
        self._curvature = curvature
        sizes = np.concatenate([system.root_weights[0], *(np.sqrt(abs(P.diagonal())) for P in curvature[:1])])
        digits = _CONDITION_DIGITS + 2 * (_decades(sizes) + _decades(system.F.data))
        self._precisions = [Precision(float(sizes.max(initial=0.0)) or 1.0, digits, margin) for margin in _MARGINS]
        self._usual = self._precisions[1]
        self._equations: dict[Precision, PenalisedEquations] = {}
        self._condensed: Condensed | None = None
        self._work = 0.0
        self._whole = Elimination.of(system, options, curvature, MAX_WORK / self._usual.multiplication)
        if self._whole is None or self._whole_work > _QUICK_SHARE * MAX_WORK:
            options.report("finding the hard part")
            active = np.ones(system.exact, bool) if active is None else active
            self._prepare(active, at_stake if self._whole is None else None)
        options.report("solving in multiprecision")

    @property
    def work(self) -> float:
        """All that has been spent so far."""
        return self._work + (0.0 if self._condensed is None else self._condensed.work)

    @property
    def allowance(self) -> float:
        """The work that one solution may take."""
        return MAX_WORK if self._condensed is None else self._condensing_allowance

    @property
    def _condensing_allowance(self) -> float:
        entries = self.system.F.nnz + sum(P.nnz for P in self._curvature)
        return MAX_WORK * (_CONDENSING + entries / _ENTRIES_PER_WORK)

    def is_definite(self) -> bool:
        """Whether the Hessian is positive definite where the exact rows leave x free."""
        g = np.zeros((2, self.system.F.shape[0]))
        try:
            self.solve(g, EVERY_DIGIT, np.random.default_rng(17).standard_normal((2, self.system.n)))
        except Failure:
            return False
        return True

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer:
        soft, targets = np.split(g, [self.system.soft], axis=1)
        sides = Sides(soft, linear_term, targets)
        return self.until_agreed(lambda precision: self.values(precision, np.ones(self.system.exact, bool), sides))

    def values(self, precision: Precision, active: np.ndarray, sides: Sides) -> Values | None:
        """The solution under the exact rows that are marked `active`, or None if the matrix is not definite."""
        condensed = self._condensed
        if condensed is not None and not condensed.covers(active):
            condensed = self._prepare(active)
        if condensed is not None:
            return condensed.solve(precision, active, sides)
        assert self._whole is not None
        if precision not in self._equations:
            self._equations[precision] = PenalisedEquations(self.system, self._curvature, self._whole.order, precision)
        self._work += self._whole_work
        return self._equations[precision].solve(active, sides)

    def until_agreed(self, attempt: Callable[[Precision], Values | None]) -> Answer:
        """Raise the precision until two answers agree. It fails if they never do."""
        system = self.system
        previous = None
        for precision in self._precisions:
            with decimal.localcontext(decimal.Context(prec=precision.working_digits)):
                values = attempt(precision)
                answer = None if values is None else _answer(values)
            if answer is not None and previous is not None:
                if norm(answer.x[0]) <= _AGREEMENT_TOL * norm(previous.x[0]) <= _AGREEMENT_TOL**2:  # only mu's trace
                    return replace(answer, x=np.zeros_like(answer.x))
                change = plus(answer.x, -previous.x)[0]
                x = answer.x[0]
                error = system.relative(change, x)
                if max(error, ratio(norm(change), norm(x))) <= _AGREEMENT_TOL:
                    assessment = Assessment.of("difference of two precisions", error + EPS**2)
                    return replace(answer, assessment=assessment.as_arithmetic())
            if answer is None and previous is None and precision.margin > _MARGINS[0]:
                break
            previous = answer
        raise Failure("its solutions do not settle as the precision rises, so there is no single one")

    def _prepare(self, active: np.ndarray, at_stake: np.ndarray | None = None) -> Condensed | None:
        """Condense the System under these exact rows. If that fails, the whole may still be small enough."""
        system, earlier = self.system, self._condensed
        start = Split(system, self._curvature, np.zeros(system.n, bool)) if earlier is None else earlier.split
        self._work, self._condensed = self.work, None
        try:
            if system.correlation is not None or not system.weights_can_be_squared:
                raise Failure(TOO_LARGE)
            if at_stake is not None and not at_stake.any():
                raise Failure(_NEEDLESS)
            split, point = hard_core.find(start, active, self._options)
            if at_stake is not None and not at_stake[split.in_core].any():
                raise Failure(_NEEDLESS)
            # Condensing is of no use if it takes longer than two factorizations of the whole.
            limit = self._condensing_allowance if self._whole is None else 2 * self._whole_work
            self._condensed = Condensed(split, active, point, self._options, self._usual, (MAX_WORK, limit))
        except Failure:
            if self._whole is None:
                raise
        return self._condensed

    @property
    def _whole_work(self) -> float:
        assert self._whole is not None
        return self._whole.multiplications * self._usual.multiplication


def _answer(values: Values) -> Answer:
    """The solution rounded to double-double."""
    high = [float(value) for value in values.x]
    low = [float(value - Decimal(part)) for value, part in zip(values.x, high, strict=True)]
    return Answer(x=np.array([high, low]), multipliers=values.multipliers, method=_METHOD, backend=_BACKEND)


def _decades(values: np.ndarray) -> int:
    """The powers of ten between the largest and the smallest size that is not zero."""
    sizes = abs(values[values != 0])
    return int(np.log10(sizes.max()) - np.log10(sizes.min())) + 1 if len(sizes) else 0
