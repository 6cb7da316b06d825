"""The one refinement loop: convergence, stalls and the error estimate.

A method supplies an Iteration, which corrects its x from residuals of the original data in double-double. Each
correction measures the error that was there before it, so long as the iteration contracts. The loop therefore stops
on a correction below the working precision only when it has seen the corrections shrink. It works on a block of
right-hand sides, each of which leaves the block when it is done. `kernels.convergence` has the rule for that.
A method that can bound what its step has left is spared the correction that would only measure this.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from ..kernels import convergence
from ..kernels.convergence import BROKEN, CONVERGED, CORRECTION, LENGTH, RUNNING, STALL_STEPS, STALLED, VIOLATION
from ..problem.goal import EVERY_DIGIT, Goal
from ..problem.system import System
from ..solution import Step
from ..support.precision import EPS, ZERO, magnitudes, norm, ratio, residual
from .answer import Answers, Remainder

LAST_CORRECTION = "last correction"
RESIDUAL_ROUNDING = "rounding of the residuals"
NO_CONVERGENCE = "refinement that does not converge"
# Right-hand sides that are refined side by side. Fewer take more passes over the factor, and more take more memory.
BLOCK_WIDTH = 32
# The tolerance for a result that later cancels. It leaves 8 digits for that, and 8 for the noise of double-double.
FINE_TOLERANCE = EPS**1.5
# The last correction is taken to leave the share of itself that it was of the one before, times a margin. Two steps can
# shrink by chance far more than a third would, so the share has a floor. Both were set on the hard random problems.
_RATE_MARGIN, _LEAST_RATE = 10, 1e-10
# Where every digit is wanted, a bound ends refinement only if it is so much smaller than the tolerance. The forces and
# the small unknowns need the digits that a further step would have added. This leaves an error of 5e-23.
_SPARE_DIGITS = 2.0**-22

_log = logging.getLogger("sparselsq")


class Iteration(Protocol):
    """The state of a method's iteration. Its arrays have a last axis for the right-hand sides."""

    mu: float | None
    accelerated: bool

    @property
    def x(self) -> np.ndarray:
        """In double-double."""

    def step(self) -> np.ndarray:
        """Correct x and the multipliers, and return the correction of x."""

    def accelerate(self) -> bool:
        """Switch to stronger steps, if there are any."""

    def keep(self, columns: np.ndarray) -> None:
        """Go on with these right-hand sides alone."""

    def multipliers(self) -> np.ndarray: ...

    def unseen_errors(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        """The relative errors of x that the corrections cannot reveal, by name; infinite if they prove nothing."""


def refine(
    system: System,
    g: np.ndarray,
    iteration: Iteration,
    limit: int,
    goal: Goal = EVERY_DIGIT,
    bound: Callable[[], np.ndarray] | None = None,
    spare: float = _SPARE_DIGITS,
    suffices: Callable[[], np.ndarray] | None = None,
) -> Answers:
    """Refine until the error is below the tolerance and the exact rows hold, or a stall, or `limit` steps.

    `bound` returns the norms of the errors that the last step has left, in the form of `convergence.norms`. Where
    every digit is wanted, they must be below the share `spare` of the tolerance. `suffices` tells for each
    column whether x serves its forces too. If not, it goes on while its steps shrink, down to FINE_TOLERANCE.
    """
    progress = _Progress(system, g, iteration.mu, goal)
    d = np.ascontiguousarray(g[:, system.soft :])
    tolerance = goal.tolerance
    enough = tolerance if goal.is_loose else spare * tolerance
    gap_scales = van_loan_scales(system)
    record = convergence.first_record(g.shape[2])
    for step in range(limit):
        dx = iteration.step()
        gaps = residual(system.exact_rows, iteration.x, d)[0] if system.exact else d[0]
        verdicts = convergence.judge(dx, iteration.x[0], gaps, system.units, gap_scales, tolerance, not step, record)
        progress.note(record, iteration)
        if bound is not None and (goal.is_loose or _may_end(verdicts, record, enough)):
            verdicts[progress.are_bounded(bound(), enough, iteration.x[0], verdicts, record)] = CONVERGED
        if suffices is not None and step < limit - 1:
            is_coarse = (verdicts == CONVERGED) & (record[convergence.SIZE] > FINE_TOLERANCE)
            is_coarse &= record[convergence.SLOW_STEPS] == 0
            if is_coarse.any():
                progress.resume(is_coarse & ~suffices(), verdicts)
        if ((verdicts == STALLED) & (record[convergence.SIZE] > EPS)).any() and iteration.accelerate():
            _log.info("refinement stalled at a correction of %.1e; accelerating", record[convergence.SIZE].max())
            record[convergence.SLOW_STEPS] = 0
            record[convergence.STEP_NORM] = np.inf
            verdicts[verdicts == STALLED] = RUNNING
        if goal.is_watched:
            goal.show(progress.present(iteration))
        if (done := (verdicts != RUNNING) | (step == limit - 1 or goal.is_stopped)).any():
            progress.finish(iteration, np.flatnonzero(done), verdicts, record)
            if not len(rest := np.flatnonzero(~done)):
                break
            iteration.keep(rest)
            d = d.take(rest, 2)
            record = record.take(rest, 1)
            progress.active = progress.active[rest]
    return Answers(
        x=progress.x,
        multipliers=progress.multipliers,
        terms=progress.terms,
        remainder=progress.remainder(),
        history=progress.history,
    )


def _may_end(verdicts: np.ndarray, record: np.ndarray, enough: float) -> bool:
    """Whether a running column is so near that a bound could give it every digit. Asking for one takes time."""
    return bool(((verdicts == RUNNING) & (_LEAST_RATE * record[convergence.SIZE] <= enough)).any())


def left_by(last: Any, before: Any) -> Any:
    """The error that a correction of the size `last` has left, if the one `before` it had that size."""
    return last * (_RATE_MARGIN * last / (before + last + 1e-300) + _LEAST_RATE)


def steps(records: Sequence[Sequence[float]], mu: float | None, accelerated: Sequence[bool]) -> tuple[Step, ...]:
    """The history of one right-hand side, from the record of each of its steps."""
    history = []
    for k, record in enumerate(records):
        # Successive corrections shrink by mu_p^2 / (mu_p^2 + mu^2) (Van Loan, §5), which gives an estimate of mu_p.
        rate = np.inf if mu is None or accelerated[k] or k < 2 else ratio(record[LENGTH], records[k - 1][LENGTH])
        history.append(
            Step(
                correction=record[CORRECTION],
                constraint_residual=record[VIOLATION],
                mu=mu,
                mu_p=mu * (rate / (1 - rate)) ** 0.5 if mu is not None and rate < 1 else None,
                accelerated=accelerated[k],
            )
        )
    return tuple(history)


def van_loan_scales(system: System) -> np.ndarray:
    """The factors that turn the residuals of the exact rows into the caller's (d - B x) / |B|_inf."""
    if not system.exact:
        return np.empty(0)
    scales = system.exact_scales / system.exact_scales.max()
    return scales / (scales * (magnitudes(system.exact_rows) @ (1 / np.maximum(system.units, 1e-300)))).max()


class _Progress:
    """The records of all steps, and the results of the right-hand sides that are done. The others are `active`."""

    def __init__(self, system: System, g: np.ndarray, mu: float | None, goal: Goal) -> None:
        count = g.shape[2]
        self._units = system.units
        self._goal = goal
        self._g = g
        self._mu = mu
        self.active = np.arange(count)
        self._records: list[np.ndarray] = []
        self._accelerated: list[bool] = []
        self._steps = np.zeros(count, int)
        self.terms: dict[str, np.ndarray] = {}
        self.x = np.empty((2, system.n, count))
        self.multipliers = np.zeros((system.exact, count))
        # The sizes of the last two corrections of x, and of the multipliers.
        self._corrections = np.zeros((2, 2, count))
        # Of the columns that a bound has ended: the relative error, and the share of the last correction that is left.
        # A loose goal ends the others so early that their steps have shown no rate, and the whole of it may be left.
        self._bounds, self._shares = np.full(count, np.inf), np.full(count, 1.0 if goal.is_loose else 0.0)

    def note(self, record: np.ndarray, iteration: Iteration) -> None:
        self._records.append(np.empty((len(record), len(self._steps))))
        self._records[-1][:, self.active] = record
        self._accelerated.append(iteration.accelerated)
        change = np.zeros(len(self.active))
        if len(self.multipliers):
            change = abs(iteration.multipliers() - self.multipliers[:, self.active]).max(axis=0)
            self.multipliers[:, self.active] = iteration.multipliers()
        self._corrections[1] = np.where(self._steps > 0, self._corrections[1], self._corrections[0])
        self._corrections[0][:, self.active] = record[convergence.STEP_NORM], change

    def are_bounded(
        self, left: np.ndarray, enough: float, x: np.ndarray, verdicts: np.ndarray, record: np.ndarray
    ) -> np.ndarray:
        """Which columns have a relative error below `enough` if these errors are `left`. Their bounds are kept."""
        goal = self._goal
        last, before = self._corrections[:, 0, self.active]
        is_first = len(self._records) == 1
        with np.errstate(all="ignore"):
            errors = (left / convergence.norms(x, self._units)).max(axis=0)
            if not is_first:  # a rate that has been seen overrules the bound
                errors = np.maximum(errors, record[convergence.SIZE] * left_by(last, before) / last)
            shares = np.where(last > 0, left[0] / last, 0.0)
        ended = (verdicts == RUNNING) | (goal.is_loose & (verdicts == CONVERGED) & (errors < record[CORRECTION]))
        ended &= errors <= enough
        ended &= record[VIOLATION] <= max(goal.tolerance, EPS)
        columns = self.active[ended]
        self._bounds[columns], self._shares[columns] = errors[ended], shares[ended]
        if is_first:
            self._corrections[1][:, columns] = np.inf
        return ended

    def resume(self, marked: np.ndarray, verdicts: np.ndarray) -> None:
        """Take back the end of the `marked` columns, and the bounds that may have brought it."""
        verdicts[marked] = RUNNING
        self._bounds[self.active[marked]], self._shares[self.active[marked]] = np.inf, 0.0

    def present(self, iteration: Iteration) -> np.ndarray:
        """The x of all right-hand sides so far, in doubles."""
        x = self.x[0].copy()
        x[:, self.active] = iteration.x[0]
        return x

    def remainder(self) -> Remainder:
        with np.errstate(all="ignore"):
            of_x, of_multipliers = np.maximum(left_by(*self._corrections), self._shares * self._corrections[0])
        return Remainder(of_x, of_multipliers, self._mu or 0.0)

    def finish(self, iteration: Iteration, done: np.ndarray, verdicts: np.ndarray, record: np.ndarray) -> None:
        """Take over the columns `done` of the iteration."""
        columns = self.active[done]
        unseen = iteration.unseen_errors(done)
        if len(done) == len(self._steps):
            self.x = iteration.x
        else:
            self.x[:, :, columns] = iteration.x[:, :, done]
        self._steps[columns] = len(self._records)
        converged = verdicts[done] == CONVERGED
        errors = np.where(self._bounds[columns] < np.inf, self._bounds[columns], record[CORRECTION, done])
        terms = {LAST_CORRECTION: np.where(converged, errors, 0.0), **unseen}
        for name, sizes in terms.items():
            self._term(name)[columns] = np.where(np.isnan(sizes), np.inf, sizes)
        for k in np.flatnonzero(~converged):
            self._assess_unconverged(columns[k], verdicts[done[k]])

    def _term(self, name: str) -> np.ndarray:
        return self.terms.setdefault(name, np.zeros(len(self._steps)))

    def history(self, column: int) -> tuple[Step, ...]:
        return steps(self._records_of(column), self._mu, self._accelerated)

    def _records_of(self, column: int) -> list[list[float]]:
        return [record[:, column].tolist() for record in self._records[: self._steps[column]]]

    def _assess_unconverged(self, column: int, verdict: int) -> None:
        """Add the error of a column that has not converged. Its x is set to zero if it is all noise."""
        records = self._records_of(column)
        if verdict == BROKEN:
            self.x[:, :, column] = self.multipliers[:, column] = 0
            self._term(NO_CONVERGENCE)[column] = np.inf
            return
        size = max(norm(self.x[0, :, column]), records[-1][convergence.STEP_NORM])
        data = max(norm(self._g[0, :, column]), records[-1][convergence.FIRST_NORM])
        if size <= ZERO * data and all(sizes[column] < np.inf for sizes in self.terms.values()):
            self.x[:, :, column] = 0
            for sizes in self.terms.values():
                sizes[column] = 0
            return
        remaining = _remaining_error([r[CORRECTION] for r in records], [r[LENGTH] for r in records])
        self._term(LAST_CORRECTION if remaining <= EPS else NO_CONVERGENCE)[column] += remaining


def _remaining_error(corrections: list[float], lengths: list[float]) -> float:
    """The error of an iteration that was cut short or stalled: the tail of a geometric series, if there is one."""
    recent = max(corrections[-STALL_STEPS:])
    if recent <= EPS:
        return recent
    if len(corrections) < STALL_STEPS:
        return max(recent, 1.0)
    rate = max(ratio(lengths[-1], lengths[-2]), ratio(lengths[-2], lengths[-3]))
    # The factor 2 allows for a rate that is still rising. Corrections that do not shrink only sample the noise, and the
    # error exceeds 10 times the largest of three normal samples once in 1,300 times.
    return 2 * corrections[-1] / (1 - rate) if rate < 1 else 10 * recent
