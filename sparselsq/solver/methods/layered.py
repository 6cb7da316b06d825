"""The method for stiff weights, on the factors of `layered_qr`, which it keeps.

Mostly each row of one factor is plainly independent of those before it or plainly not, and `layered_refinement` then
converges and measures the error. Otherwise two runs with other roundings, layer bounds and tolerances are compared.
Both could drop a row that is small but real, so the rank of the rows down to each layer is then also found exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ...kernels.doubledouble import plus, times, widen
from ...kernels.extended import layered
from ...problem.goal import Goal
from ...problem.options import DEPENDENCE_TOL, STRICT_TOL
from ...solution import Step
from ...support.caching import once
from ...support.precision import EPS, ZERO, complement, norm, ratio, residual
from ...support.words import Words
from ..answer import Answer, Remainder
from ..assessment import MINOR_ERROR, TRUSTED_ERROR, Assessment
from ..plan import Plan
from ..refinement import LAST_CORRECTION
from . import Task
from .layered_qr import WIDE, LayeredQR, Triangle, Variant
from .layered_refinement import AugmentedSystem, Iterate, words_for

_MIDDLE_TOL = EPS / 100  # a dependence tolerance between the lenient and the strict, below any rounding of the data
FINE_TOL = 1e-28  # the least tolerance; it is 100 times what the kernel takes for its own rounding error
# On the difference of two runs, whose errors may happen to be alike. Of two independent normal errors, the first
# exceeds 4 times their difference once in 12 times, and 40 times it once in 125. In several directions it is rarer.
_SAFETY_FACTOR = 4
# x hangs on the last bits of the data if one rounding error in them changes it by this share. It is a convention: a
# smaller one overrules data that were meant, and a larger one returns an x that is made of their rounding errors.
_SENSITIVE = 0.01
# An entry that is taken for zero perturbs its row by some share e. With a least relative pivot p, the condition is
# about 1 / p, so x moves by e / p if the rows are consistent, and by up to e / p^2 if they leave a residual (Wedin, BIT
# 13, 1973). The power between these is a convention, and gives no bound. With it, the kernel's rounding brings a
# warning from p = 4e-14 down. With 2 it would from 2e-11, where even the lenient run takes the rows as independent.
_GROWTH_POWER = 1.6
_UNRESOLVED_ADVICE = "The heavy rows or constraints are too nearly dependent for 32 digits. Give them less weight."
_ADVICE = (
    "Heavy rows are nearly, but not exactly, dependent. They were taken as dependent; set dependence_tol to choose."
)


@dataclass(frozen=True, eq=False)
class _Run:
    """The answer of one Triangle, without refinement."""

    triangle: Triangle
    answer: Answer
    leak: float
    is_finite: bool


def factor(task: Task) -> "Layered":
    method = Layered(task.plan)
    method.is_refinable()  # which makes the first factor
    return method


class Layered:
    """The layered QR method for one System. Its `factors` are made when they are first needed."""

    method, backend = "layered", "builtin"

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.factors = LayeredQR(plan)

    @once
    def augmented(self) -> AugmentedSystem:
        """The equations for refinement, on a factor that takes the data as they stand."""
        return AugmentedSystem(self._plan.system, self.factors.kept(Variant(WIDE, STRICT_TOL)))

    def is_refinable(self) -> bool:
        """Whether all pivots are there, and no tolerance in question would change them."""
        system, given = self._plan.system, self._plan.options.dependence_tol
        if not (system.n and system.weights_can_be_squared) or (given or 0.0) > STRICT_TOL:
            return False
        return self.augmented().is_complete and self.augmented().triangle.holds_for(DEPENDENCE_TOL)

    def solve(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None = None) -> Answer:
        with np.errstate(all="ignore"):
            answer = self._refined(g, goal, linear_term) if self.is_refinable() else None
        return answer or self._of_several_runs(g, linear_term)

    def _refined(self, g: np.ndarray, goal: Goal, linear_term: np.ndarray | None) -> Answer | None:
        """None if the steps do not converge. Without an rtol, they go on to the digits of double-double."""
        system, equations = self._plan.system, self.augmented()
        words = words_for(system)
        c = np.zeros((2, system.n)) if linear_term is None else linear_term
        start = goal.first_x(system.n, g[0, :, None])[:, :, 0]
        iterate = Iterate(equations, Words.of(g, words), Words.of(c, words), start)
        aim = goal.tolerance if goal.rtol is not None else min(goal.tolerance, ZERO)
        history: list[Step] = []
        while True:
            iterate.improve()
            x = iterate.x.rounded
            if not np.isfinite(iterate.x_error + iterate.y_error):
                return None
            error = system.relative(iterate.step + iterate.hidden, x[0])
            history.append(Step(system.relative(iterate.step, x[0]), _violation(iterate, x[0])))
            goal.show(x[0, :, None])
            if error <= aim or goal.is_stopped:
                break
            if iterate.has_stalled:
                return None

        terms = Assessment.of(LAST_CORRECTION, error)
        terms = terms.plus("rounding to double-double", _SAFETY_FACTOR * layered.ROUNDING)
        terms = terms.plus("rounding of the weights", system.relative(equations.rounding_errors(iterate.y), x[0]))
        return Answer(
            x=x,
            multipliers=iterate.y[system.soft :].copy(),
            dependent=complement(equations.triangle.sources, equations.rows),
            remainder=Remainder(iterate.x_error, iterate.y_error),
            iterate=iterate,
            assessment=terms.advised(_UNRESOLVED_ADVICE),
            history=tuple(history),
        )

    def _of_several_runs(self, g: np.ndarray, linear_term: np.ndarray | None) -> Answer:
        """A strict run takes the data as they stand. A lenient one takes nearly dependent rows as dependent."""
        given = self._plan.options.dependence_tol
        tolerances = (DEPENDENCE_TOL, STRICT_TOL) if given is None else (given, given)
        run = partial(self._run, g, linear_term)
        lenient, strict = run(0, tolerances[0]), run(1, tolerances[1])
        compared = partial(self._compared, fine=cache(partial(run, 2, FINE_TOL)))

        answer = compared(strict, lenient)
        if given is not None and given > STRICT_TOL:
            return answer
        verified = self._has_exact_ranks(strict)
        if verified and (answer.error <= EPS or given is not None):
            return answer
        if given is None and not (verified and answer.error <= TRUSTED_ERROR) and lenient.is_finite:
            if self._has_exact_ranks(lenient):
                if not verified:  # the strict run has taken its own rounding errors for data
                    return compared(lenient, run(2, _MIDDLE_TOL))
            elif not self._distance(strict, run(1, STRICT_TOL, perturb=True)) <= _SENSITIVE:
                # x hangs on the last bits of the data, so the rows were most likely meant to be dependent.
                error = compared(lenient, strict).assessment.total if verified else np.inf
                return replace(lenient.answer.plus("heavy rows taken as dependent", error, _ADVICE), final=True)
        if not verified:
            return lenient.answer.plus("heavy rows of doubtful rank", np.inf, _UNRESOLVED_ADVICE)
        if 2 * _SAFETY_FACTOR * self._distance(strict, lenient) <= answer.error < np.inf:
            return answer  # most of the error would remain beside a third run
        return min(answer, compared(strict, run(2, STRICT_TOL)), key=lambda candidate: candidate.assessment.total)

    def _distance(self, one: _Run, other: _Run) -> float:
        if not (one.is_finite and other.is_finite):
            return np.inf
        return self._plan.system.relative(plus(one.answer.x, -other.answer.x)[0], one.answer.x[0])

    def _compared(self, one: _Run, other: _Run, fine: Callable[[], _Run]) -> Answer:
        """The first run's answer, with its distance from the second as its error, and what both may have missed.

        `fine` makes a run with the finest tolerance.
        """
        x = one.answer.x[0]
        magnification = ratio(abs(x).max(), norm(self._plan.system.units * x))  # into the caller's variables
        pivot = one.triangle.least_pivot**_GROWTH_POWER
        terms = Assessment.of("difference of two runs", self._distance(one, other))
        terms = terms.plus("rounding to double-double", EPS**2 * magnification + ratio(layered.ROUNDING, pivot))
        terms = terms.plus("entries taken for rounding errors", one.leak)
        # Both may have dropped the same small but real remainder of a row, which its small pivot then magnifies.
        dropped = STRICT_TOL * max(magnification, 1.0)
        bound = ratio(dropped, pivot)
        if self._plan.options.dependence_tol is None and bound > max(terms.total, MINOR_ERROR):
            if self._has_exact_ranks(fine()):
                dropped = min(bound, self._distance(one, fine()))
            terms = terms.plus("dropped remainders of rows", dropped)
        return replace(one.answer, assessment=terms.magnified(_SAFETY_FACTOR).advised(_UNRESOLVED_ADVICE))

    def _has_exact_ranks(self, run: _Run) -> bool:
        return self.factors.has_exact_ranks(run.triangle)

    def _run(
        self, g: np.ndarray, linear_term: np.ndarray | None, variant: int, tolerance: float, perturb: bool = False
    ) -> _Run:
        triangle = self.factors.kept(Variant(variant, tolerance, perturb))
        x = triangle.solve(g, linear_term)
        answer = Answer(x=x, multipliers=None, dependent=complement(triangle.sources, g.shape[1]))
        is_finite = bool(np.isfinite(x).all())
        if not is_finite:
            answer = Answer(x=np.zeros_like(x), multipliers=None).plus("a column without a pivot", np.inf)
        return _Run(triangle, answer, self._leak(triangle, answer.x, g), is_finite)

    def _leak(self, triangle: Triangle, x: np.ndarray, g: np.ndarray) -> float:
        """Wedin's e r / p^2, for an entry e that is real but passes for a rounding error in every run.

        The residual r of its row acts on a pivot p of the same layer, and on a heavier one as far as its weight allows.
        The inverse of R stands for 1 / p. Its diagonal alone would miss that small pivots magnify one another.
        """
        system = self._plan.system
        w = system.root_weights[0]
        r = residual(system.F, x, g)
        if triangle.whitening is not None and system.whitener is not None:
            r = triangle.whitening.times(r) * system.whitener.diagonal()  # whitening enlarges both r and e
        r = abs(r[0, : system.soft])
        forces = np.zeros(len(triangle.scales))
        for scale in np.unique(triangle.scales[(triangle.scales > 0) & (triangle.scales < np.inf)]):
            inside = w < scale
            forces[triangle.scales == scale] = ((w[inside] / scale) ** 2 * r[inside]).max(initial=0.0)
        entries = triangle.forward_substituted(widen(system.random_sides[: system.n]))
        moved = triangle.back_substituted(times(widen(forces), entries))
        return layered.ROUNDING * system.relative(moved[0], x[0])


def _violation(iterate: Iterate, x: np.ndarray) -> float:
    """Van Loan's |d - B x| / (|B|_inf |x|)."""
    system = iterate.equations.system
    gaps = iterate.gaps[system.soft :]
    return ratio(norm(gaps), abs(system.exact_rows).sum(axis=1).max() * norm(x)) if system.exact else 0.0
