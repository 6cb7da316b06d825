"""The one assessment: named error terms, their sum, and the advice that goes with the largest.

Every result is built here, and every AccuracyWarning is issued here. So a new path cannot return an inaccurate x in
silence: it has no other way to make a Solution.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from ..errors import AccuracyWarning
from ..problem.goal import EVERY_DIGIT, Goal
from ..solution import Attempt, Minimum, Solution, Step
from ..support import trace
from ..support.messages import warn
from ..support.precision import EPS

# The last correction may be as large as EPS, and so may each of a few other terms, although x has every digit.
ACCEPTED_ERROR = 8 * EPS
TRUSTED_ERROR = 1e-8  # the documented promise: a result without a warning has at least half of its digits
# An error below this costs x under two digits. It is added to the estimate, and no further solve is spent on it.
MINOR_ERROR = 1e-14
# Forces with a larger estimated error are polished. The estimate has a margin of 10, so this is MINOR_ERROR.
FORCE_TOL = 1e-13
# The terms are relative to the computed x. If that has no right digit, the true x may be smaller by any factor.
NO_DIGIT = 0.1

_DEFAULT_ADVICE = "The problem is too ill-conditioned; regularise it with damp."
_FORCES = "weighted residuals or multipliers"
_FORCES_ADVICE = "Give the heaviest rows as constraints, or bring the weights and the scales closer together."

Result = TypeVar("Result", bound=Minimum)


class Term(NamedTuple):
    """One source of error, its size relative to x in the caller's variables, and what the caller can do about it.

    A `measured` term is the distance from a more accurate x, and relative to that one. It holds at any size.
    An `arithmetic` term is what the method has left, which more digits would remove. The others come from how the
    problem was read. An `itemised` term is part of the errors of the single unknowns that the Assessment holds.
    """

    name: str
    size: float
    advice: str = ""
    measured: bool = False
    arithmetic: bool = False
    itemised: bool = False


def of_one_unknown(size: Any) -> Any:
    """The error that a term may cause in any one unknown, relative to the norm of x.

    A term below EPS has only had to be too small to matter beside the rounding of x, so it gets a margin of 100.
    """
    return np.maximum(size, np.minimum(100 * size, EPS))


@dataclass(frozen=True)
class Assessment:
    """The terms of an error estimate. A check that cannot finish adds an infinite term.

    Attributes:
        each: The absolute error of each of the caller's unknowns that is due to the itemised terms.
        forces: The largest relative error of a weighted residual or a multiplier.
    """

    terms: tuple[Term, ...] = ()
    each: np.ndarray | None = field(default=None, compare=False)
    forces: float = 0.0

    @classmethod
    def of(cls, name: str, size: float, advice: str = "") -> "Assessment":
        return cls().plus(name, size, advice)

    def plus(self, name: str, size: float, advice: str = "", measured: bool = False) -> "Assessment":
        if size == 0:
            return self
        term = Term(name, math.inf if math.isnan(size) else float(size), advice, measured)
        return Assessment((*self.terms, term), self.each, self.forces)

    def magnified(self, factor: float) -> "Assessment":
        """The same errors, relative to an x that is so many times smaller."""
        if not factor < math.inf:
            return Assessment(tuple(term._replace(size=math.inf) for term in self.terms))
        return Assessment(tuple(term._replace(size=float(term.size * factor)) for term in self.terms if factor))

    def advised(self, advice: str) -> "Assessment":
        """With this advice for the terms that have none of their own."""
        return replace(self, terms=tuple(term._replace(advice=term.advice or advice) for term in self.terms))

    def as_arithmetic(self) -> "Assessment":
        return replace(self, terms=tuple([term._replace(arithmetic=True) for term in self.terms]))

    def of_arithmetic(self) -> dict[str, float]:
        """The sizes of the arithmetic terms, by name."""
        sizes: dict[str, float] = {}
        for term in self.terms:
            if term.arithmetic:
                sizes[term.name] = sizes.get(term.name, 0.0) + term.size
        return sizes

    def itemised(self, each: np.ndarray, forces: float) -> "Assessment":
        """With the errors that the terms so far cause in the single unknowns, and with the error of the forces."""
        return Assessment(tuple([term._replace(itemised=True) for term in self.terms]), each, float(forces))

    def errors_of(self, x: np.ndarray) -> np.ndarray:
        """The absolute error of each unknown, once rounded. A term that is not itemised may all be in any one."""
        errors = EPS / 2 * abs(x)
        if self.each is not None:
            errors += self.each.reshape(x.shape)
        if rest := sum([term.size for term in self.terms if self.each is None or not term.itemised]):
            with np.errstate(over="ignore", invalid="ignore"):
                size = of_one_unknown(rest) if self.error < math.inf else math.inf
                errors += size * np.hypot.reduce(abs(x), axis=0, initial=0.0)
        return np.fmin(errors, np.inf, out=errors)  # which turns NaN into infinity

    @property
    def total(self) -> float:
        return sum([term.size for term in self.terms], 0.0)

    @property
    def error(self) -> float:
        """The estimate, relative to the true x, which may be smaller than the computed one by the estimated terms."""
        estimated = sum([term.size for term in self.terms if not term.measured], 0.0)
        return self.total / (1 - estimated) if estimated < NO_DIGIT else math.inf

    @property
    def largest(self) -> Term:
        """Of equal terms the latest, since a cause that is found later explains the symptoms before it."""
        return max(reversed(self.terms), key=lambda term: term.size)

    def reported(
        self,
        subject: str,
        advice: str,
        instead: Warning | None = None,
        forces: str = _FORCES,
        goal: Goal = EVERY_DIGIT,
    ) -> "Assessment":
        """The assessment of what the caller gets in doubles, after a warning if that is inaccurate.

        `advice` is given if the largest term has none. A warning that explains the inaccuracy better comes `instead`.
        """
        rounded = self.plus("rounding to doubles", EPS / 2)
        if instead is not None:
            warn(instead)
        elif (error := rounded.error) > (TRUSTED_ERROR if goal.rtol is None else max(goal.rtol, MINOR_ERROR)):
            short = "" if goal.rtol is None else f", which is short of rtol={goal.rtol:g}"
            advice = "The callback has stopped the solve." if goal.is_stopped else rounded.largest.advice or advice
            warn(AccuracyWarning(f"{_digits(error)} of {subject} can be trusted{short}. {advice}"))
        elif self.forces > max(TRUSTED_ERROR, goal.rtol or 0.0):
            message = f"{subject} is accurate, but {_digits(self.forces)} of some {forces} can be trusted"
            warn(AccuracyWarning(f"{message}. {_FORCES_ADVICE}"))
        return rounded


def _digits(error: float) -> str:
    return f"only about {int(-math.log10(error))} digits" if error < NO_DIGIT else "no digit"


def warn_of_doubt(message: str) -> None:
    """Warn of an inaccuracy that is no term of an estimate, such as variances that miss their `rtol`."""
    warn(AccuracyWarning(message))


def audited(solution: Solution, least: float, bound: float | None, unproved: str | None) -> Solution:
    """Give a new solution the proof that its error lies between `least` and `bound`, or the reason why there is none.

    An estimate that is below the proved error is corrected.
    """
    fields = vars(solution)  # `replace` would read the rank, which may take long to count
    fields |= {"error_bound": bound, "_unproved": unproved, "_stages": trace.current().stages()}
    if bound is not None and least > solution.error_estimate:
        measured = Assessment().plus("the error that was proved", bound, measured=True)
        if solution.error_estimate <= TRUSTED_ERROR:  # otherwise there has been a warning
            measured = measured.reported("x", "The proof shows it, and verify encloses the exact solution.")
        fields["x_errors"] = np.maximum(solution.x_errors, measured.errors_of(solution.x))
        fields |= {"error_estimate": measured.error, "_error_terms": tuple(term[:2] for term in measured.terms)}
    return solution


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """What an attempt has found out, apart from the numbers, which its subclasses add.

    Attributes:
        final: Whether no other strategy is wanted, whatever the error.
        given_up: The attempts before this one.
        seconds: The time of this attempt.
    """

    assessment: Assessment = field(default_factory=Assessment)
    method: str = ""
    backend: str = ""
    history: tuple[Step, ...] = ()
    final: bool = False
    given_up: tuple[Attempt, ...] = ()
    seconds: float = 0.0

    @property
    def error(self) -> float:
        return self.assessment.error

    def plus(self, name: str, size: float, advice: str = "") -> Self:
        """With one more error term."""
        return replace(self, assessment=self.assessment.plus(name, size, advice)) if size else self

    def advised(self, advice: str) -> Self:
        return replace(self, assessment=self.assessment.advised(advice))

    def record(self) -> dict[str, Any]:
        """The fields of this class, as keywords for an outcome that stands on this one."""
        return {name: getattr(self, name) for name in Outcome.__dataclass_fields__}

    def objection(self, tolerance: float) -> str | None:
        """Why the next strategy should be tried, or None if this outcome is to be kept."""
        if self.final or self.error <= max(ACCEPTED_ERROR, tolerance):
            return None
        return f"its error estimate is {self.error:.0e}; the largest term is: {self.assessment.largest.name}"

    def attempts(self, seconds: float = 0.0) -> tuple[Attempt, ...]:
        """All attempts, with this one last. It gets what the others leave of a call that took so many `seconds`."""
        rest = seconds - sum([attempt.seconds for attempt in self.given_up])
        return *self.given_up, Attempt(self.method, self.backend, max(self.seconds, rest), None)

    def result(
        self,
        kind: type[Result],
        advice: str = _DEFAULT_ADVICE,
        instead: Warning | None = None,
        goal: Goal = EVERY_DIGIT,
        **fields: Any,
    ) -> Result:
        """The caller's result with these further `fields`, after a warning if it is inaccurate."""
        x = fields["x"]
        goal.conclude(x if x.ndim == 2 else x[:, None])
        assessment = self.assessment.reported("x", advice, instead, goal=goal)
        call = trace.current()
        stages = call.stages()
        return kind(
            error_estimate=assessment.error,
            x_errors=self.assessment.errors_of(x),
            method=self.method,
            backend=self.backend,
            history=self.history,
            attempts=self.attempts(sum([seconds for _, seconds in stages])),
            _error_terms=tuple([(term.name, term.size) for term in assessment.terms]),
            _stages=stages,
            _choices=tuple(call.choices),
            **fields,
        )
