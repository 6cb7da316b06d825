"""Refinement beyond double-double, until the forces have every digit and the small unknowns a measured error.

x and the multipliers are kept in as many words as the spread of the weights asks for, and so are the residuals. Any
Method then serves as the approximate inverse. x itself is not replaced: its distance from the polished x is its error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial

import numpy as np

from ...errors import MemoryLimitError
from ...kernels.convergence import SLOW_RATIO, STALL_STEPS
from ...kernels.doubledouble import widen
from ...problem.goal import Goal
from ...problem.options import STRICT_TOL, Options
from ...support.precision import EPS, ZERO, complement, residual, unit_scale
from ...support.words import WORD_BITS, Words
from ..answer import Answer, Remainder
from ..assessment import TRUSTED_ERROR, Assessment, Outcome
from ..driver import Driver, Failure, Strategy
from ..methods import Method
from ..methods.multiprecision import Multiprecision
from ..methods.penalised import Precision, Sides, Values, decimals
from ..rank.presolve import Presolved
from ..rank.redundancy import ROUNDED_REDUNDANCY
from ..routes.transposed import TransposedSolver
from . import basis as bases
from . import layered_inverse
from .basis import Basis
from .conditions import Conditions
from .estimates import CONSISTENT, FORCE_TOL, Forces, anywhere, estimated, hidden_unknowns

# The least error of an unknown that is sought, beside data of size 1. One of EPS^3 then has all its digits.
_DEEPEST = EPS**4
_SPARE_WORDS = 6  # four for _DEEPEST, and two for a condition of 1 / EPS^2
_MOST_STEPS = 40  # as many as refinement takes by default
# A correction is solved to TRUSTED_ERROR. With a margin of 100, it leaves this share of the error.
_GAIN = 100 * TRUSTED_ERROR
# The root weights are rounded by at most EPS^2 / 4. The effect of that on x is sampled once, and of two normal numbers
# one exceeds the other by 10,000 times once in 16,000 times. An estimate may be 10 times too low, which leaves this.
_WEIGHT_ROUNDING = 1000 * EPS**2 / 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Polished(Outcome):
    """Its assessment is that of the forces."""

    forces: Forces


@dataclass(frozen=True, eq=False)
class _Task:
    """`wanted` marks the unknowns whose errors are to be measured."""

    conditions: Conditions
    answer: Answer
    size: np.ndarray
    options: Options
    wanted: np.ndarray
    basis: Basis

    @property
    def is_thorough(self) -> bool:
        """Whether each force is to get its own digits. Otherwise one more solve does for an ordinary problem."""
        return self.conditions.system.stiff or bool(self.wanted.any())

    @property
    def words(self) -> int:
        return _SPARE_WORDS + math.ceil(2 * self.conditions.system.spread / WORD_BITS)

    def outcome(self, forces: Forces) -> Polished:
        error = forces.error(self.conditions.system, CONSISTENT * self.size)[0]
        return Polished(forces=forces, assessment=Assessment().plus("error of the forces", error, measured=True))

    def is_done(self, forces: Forces, x_error: float) -> bool:
        if not self.is_thorough:
            return self.outcome(forces).error <= FORCE_TOL
        sizes = abs(self.answer.x[0])
        if self.wanted.any() and x_error > max(EPS * sizes[self.wanted].min(), _DEEPEST * sizes.max()):
            return False
        # A light row between two heavy ones has a force that is smaller than the others by the ratio of the weights.
        system = self.conditions.system
        zero = EPS * CONSISTENT * max(4.0**-system.spread, EPS**2) * self.size
        return bool(forces.error(system, zero, each_alone=True)[0] <= EPS)

    def first_multipliers(self) -> np.ndarray:
        """Those of the dropped rows stay as they are here."""
        assert self.answer.multipliers is not None
        y = np.nan_to_num(self.answer.multipliers, posinf=0.0, neginf=0.0)
        if self.basis.shared is not None:
            y[complement(self.basis.kept, len(y))] = 0
        return y

    def reduced_side(self, g: np.ndarray) -> np.ndarray:
        return self.conditions.system.spliced(g, len(self.basis.free), self.basis.kept)


def found(
    conditions: Conditions,
    answer: Answer,
    options: Options,
    basis: Callable[[], Basis] | None,
    soft_residual: np.ndarray | None = None,
    undetermined: Callable[[], np.ndarray] | None = None,
    measures_x: bool = True,
) -> tuple[Forces, float]:
    """The forces at an answer, in a single column, and the relative error that the caller may be warned of.

    They are polished if they need it and there is a `basis`.
    The `undetermined` unknowns are those that a null vector moves.
    """
    system, x = conditions.system, answer.x[0, :, None].copy()
    assert answer.multipliers is not None
    if soft_residual is None:
        soft_residual = (residual(system.F, answer.x, conditions.g) if system.soft else conditions.g)[:, : system.soft]
    assessment, remainder = answer.assessment, answer.remainder
    if answer.method == "multiprecision":
        remainder = Remainder(0.0, 0.0)
    terms = assessment.of_arithmetic()
    forces = estimated(system, x, soft_residual[:, :, None], answer.multipliers[:, None], terms, remainder)
    loose = np.empty(0, int) if undetermined is None else undetermined()
    error = 0.0
    if options.refine and answer.error <= TRUSTED_ERROR:  # otherwise x has its warning, or is not meant to be exact
        wanted = np.zeros(system.n, bool)
        if measures_x:
            wanted = hidden_unknowns(system, conditions.curvature, x, forces.x_errors)[:, 0]
        wanted[loose] = False
        size = conditions.size(x[:, 0])
        error = forces.error(system, CONSISTENT * size)[0]
        is_exact_reading = (options.dependence_tol or 0.0) <= STRICT_TOL
        if basis is not None and is_exact_reading and (error > FORCE_TOL or wanted.any()):
            options.report("polishing")
            forces = _polished(partial(_Task, conditions, answer, size, options, wanted), basis, forces, error)
        if error > FORCE_TOL or forces.is_polished:
            # What x's own error explains in a light row is zero, for all that has been promised.
            largest = size if system.soft else max(size.max(initial=0.0), abs(x).max(), 1.0)
            error = forces.error(system, max(CONSISTENT, 100 * answer.error) * largest)[0]

    # The terms that more digits would not remove, and all terms along a null space, may be in any unknown.
    x_errors = forces.x_errors.copy()
    if rest := sum([term.size for term in assessment.terms if not term.arithmetic]):
        x_errors += anywhere(system, x, rest)
    if len(loose):
        x_errors[loose] = anywhere(system, x, assessment.total + ZERO)[loose]
    if not answer.error < np.inf:
        x_errors[:] = np.inf
    return replace(forces, x_errors=x_errors), error


def on_route(
    route: Presolved, g: np.ndarray, answer: Answer, options: Options, soft_residual: np.ndarray
) -> tuple[Forces, float]:
    """`found` for the answer of a route."""
    system, inner, redundancy = route.system, route.inner, route.redundancy
    if isinstance(inner, TransposedSolver) and inner.meets_all_rows:
        soft_residual = np.zeros_like(soft_residual)
        options = replace(options, refine=False)
    if redundancy is not None and options.on_conflict == "lstsq" and options.refine:
        g = np.hstack([g[:, : system.soft], redundancy.nearest_consistent(g[:, system.soft :])])
    undetermined = None if inner.nullity == 0 else inner.undetermined
    factored = partial(bases.of_route, route) if system.operator is None else None  # its products have no more digits
    return found(Conditions(system, g), answer, options, factored, soft_residual, undetermined)


def _polished(task: Callable[[Basis], _Task], basis: Callable[[], Basis], estimate: Forces, error: float) -> Forces:
    """The `estimate`, which has this error, stands if nothing better can be had."""
    try:
        with np.errstate(all="ignore"):
            chosen = task(basis())
            polished = _run(chosen)
            if any(term.name == ROUNDED_REDUNDANCY for term in chosen.answer.assessment.terms):
                polished = replace(polished, forces=_with_other_rows_kept(chosen, polished.forces))
    except (Failure, MemoryLimitError):
        return estimate
    if not polished.assessment.total <= max(error, FORCE_TOL):
        return estimate
    # An estimate is lowered only by a measurement that has allowed for the rounding of the weights.
    x_errors = polished.forces.x_errors
    if not chosen.wanted.any():
        x_errors = np.maximum(x_errors, estimate.x_errors)
    return replace(polished.forces, x_errors=np.where(np.isfinite(x_errors), x_errors, estimate.x_errors))


def _run(task: _Task) -> Polished:
    return Driver(POLISHERS, task).solve(lambda polish: polish(), Goal(FORCE_TOL))


def _with_other_rows_kept(task: _Task, forces: Forces) -> Forces:
    """Add to the errors what one rounding of the redundant rows does, by which another choice of them would differ."""
    system, shared = task.conditions.system, task.basis.shared
    if shared is None:
        return forces
    sample = np.random.default_rng(25).standard_normal(system.exact)
    is_involved = abs(shared(sample) - sample) > TRUSTED_ERROR
    g = task.conditions.g.copy()
    g[1, system.soft :] += EPS / 2 * is_involved * sample * (abs(system.exact_rows) @ abs(task.answer.x[0]))
    other = _run(replace(task, conditions=replace(task.conditions, g=g), wanted=np.zeros(system.n, bool))).forces
    return replace(
        forces,
        residual_errors=forces.residual_errors + abs(other.residual - forces.residual),
        multiplier_errors=forces.multiplier_errors + abs(other.multipliers - forces.multipliers),
    )


def _refined(task: _Task, method: Method) -> Polished:
    """Correct x and the multipliers until the task is done, or the corrections stall."""
    conditions, system, basis = task.conditions, task.conditions.system, task.basis
    heaviest = system.heaviest
    x = Words.of(task.answer.x, task.words)
    y = Words.of(widen(task.first_multipliers()), task.words)
    x_error = r_error = y_error = least = np.inf
    slow_steps = 0
    for step in range(_MOST_STEPS + 1):
        r = conditions.residual(x)
        whitened = conditions.decorrelated(r[: system.soft].times(system.root_weights))
        forces = Forces(
            x_errors=abs(x.plus(-task.answer.x).rounded[0, :, None]) + x_error,
            residual=r.rounded[0, : system.soft, None],
            residual_errors=np.full((1, 1), r_error),
            whitened=whitened.rounded[0, :, None],
            multipliers=y.rounded[0, :, None],
            multiplier_errors=np.full((1, 1), y_error + heaviest * r_error),
        )
        if step == _MOST_STEPS or slow_steps == STALL_STEPS or (step and task.is_done(forces, x_error)):
            return task.outcome(_completed(task, forces, method))

        imbalance = conditions.imbalance(x, whitened.times(system.root_weights).joined(y))
        imbalance[:, basis.free] = 0
        gaps = task.reduced_side(np.hstack([np.zeros((2, system.soft)), r[system.soft :].rounded]))
        scale = unit_scale(max(abs(imbalance).max(initial=0.0) / heaviest, abs(gaps).max(initial=0.0)))
        correction = method.solve(scale * gaps, Goal(TRUSTED_ERROR), scale * imbalance)
        if correction.multipliers is None and basis.system.exact:
            raise Failure("the method gives no multipliers")
        dx, dy = correction.x / scale, np.zeros(system.exact)
        dx[:, basis.free] = 0
        if basis.system.exact:
            dy[basis.kept] = correction.multipliers / scale
        x, y = x.plus(dx), y.plus(widen(dy))

        x_error, y_error = abs(dx[0]).max(initial=0.0), abs(dy).max(initial=0.0)
        moved = residual(system.F, dx, np.zeros_like(conditions.g))[0]
        r_error = max(abs(moved).max(initial=0.0), EPS * x_error)
        length = max(x_error, y_error / heaviest)
        if not np.isfinite(x_error + y_error) or (not length and (imbalance.any() or gaps.any())):
            raise Failure("the corrections break down")
        slow_steps = 0 if length <= SLOW_RATIO * least else slow_steps + 1
        least = min(least, length)
        share = 1.0
        if slow_steps:  # the steps only sample the noise
            share = 10.0
        elif correction.error <= _GAIN and not task.is_thorough:
            share = _GAIN
        x_error, r_error, y_error = share * x_error, share * r_error, share * y_error
    raise AssertionError("the last step returns")


def _in_decimals(task: _Task, method: Multiprecision) -> Polished:
    """Solve anew. The errors are the differences between the last two precisions."""
    conditions, system, basis = task.conditions, task.conditions.system, task.basis
    held = task.first_multipliers()
    held[basis.kept] = 0
    linear_term = np.zeros((2, system.n)) if conditions.linear_term is None else conditions.linear_term
    if held.any():
        linear_term = residual(system.transposed, -widen(np.append(np.zeros(system.soft), held)), linear_term)
        linear_term[:, basis.free] = 0
    g, targets = np.split(task.reduced_side(conditions.g), [basis.system.soft], axis=1)
    soft_rows = system.F[: system.soft]
    results = []

    def attempt(precision: Precision) -> Values | None:
        values = method.values(precision, np.ones(basis.system.exact, bool), Sides(g, linear_term, targets))
        if values is not None:
            x = np.array(values.x, object)
            products = np.append(
                np.array(list(map(Decimal, soft_rows.data.tolist())), object) * x[soft_rows.indices], 0
            )
            sums = np.add.reduceat(products, soft_rows.indptr)[:-1] * (np.diff(soft_rows.indptr) > 0)
            r = np.array(decimals(conditions.g[:, : system.soft]), object) - sums
            scaled = r * np.array(decimals(system.root_weights), object)
            multipliers = held.copy()
            multipliers[basis.kept] = values.multipliers
            results.append(
                (x - np.array(decimals(task.answer.x), object), r, _in_words(scaled, task.words), multipliers)
            )
        return values

    method.until_agreed(attempt)
    (earlier_x, earlier_r, _, earlier_y), (dx, r, scaled, y) = results[-2:]
    forces = Forces(
        x_errors=(abs(dx) + abs(dx - earlier_x)).astype(float)[:, None],
        residual=r.astype(float)[:, None],
        residual_errors=abs(r - earlier_r).astype(float)[:, None],
        whitened=conditions.decorrelated(scaled).rounded[0, :, None],
        multipliers=y[:, None],
        multiplier_errors=np.where(y == earlier_y, 0.0, abs(y - earlier_y))[:, None],
    )
    return task.outcome(_completed(task, forces, method))


def _in_words(values: np.ndarray, count: int) -> Words:
    balls = np.zeros((len(values), count + 1))
    for word in range(count):
        balls[:, word] = values.astype(float)
        values = values - np.array(list(map(Decimal, np.nan_to_num(balls[:, word]).tolist())), object)
    return Words(balls)


def _completed(task: _Task, forces: Forces, method: Method) -> Forces:
    """Forces that are far below their errors become zero, and the errors of x allow for the rounding of the weights."""
    system = task.conditions.system
    x_errors = forces.x_errors
    if task.wanted.any():
        rounded = forces.residual[:, 0] * (system.root_weights[1] != 0)
        if rounded.any():
            g = np.append(rounded * np.random.default_rng(22).standard_normal(system.soft), np.zeros(system.exact))
            scale = unit_scale(abs(g).max())
            moved = method.solve(task.reduced_side(widen(scale * g)), Goal(TRUSTED_ERROR)).x[0] / scale
            x_errors = x_errors + _WEIGHT_ROUNDING * abs(moved[:, None])
    forces = replace(forces.without_noise(system), x_errors=x_errors, is_polished=True)
    if task.basis.shared is None:
        return forces
    return replace(forces, multipliers=task.basis.shared(forces.multipliers[:, 0])[:, None])


def _has_a_factor(task: _Task) -> bool:
    """`layered` and multiprecision have none that more words would help."""
    method = task.basis.method
    if method is None or method.method in ("layered", "multiprecision"):
        return False
    return task.conditions.system.weights_can_be_squared


def _on_its_factor(task: _Task) -> Callable[[], Polished]:
    assert task.basis.method is not None
    return partial(_refined, task, task.basis.method)


def _is_within_the_layers(task: _Task) -> bool:
    is_in_reach = task.conditions.system.weights_can_be_squared
    return task.basis.plan is not None and is_in_reach and not isinstance(task.basis.method, Multiprecision)


def _on_layers(task: _Task) -> Callable[[], Polished]:
    assert task.basis.plan is not None
    return partial(_refined, task, layered_inverse.LayeredInverse(task.basis.plan))


def _in_multiprecision(task: _Task) -> Callable[[], Polished]:
    method = task.basis.method
    if not isinstance(method, Multiprecision):
        method = Multiprecision(task.basis.system, task.options.inner(), task.conditions.curvature)
    return partial(_in_decimals, task, method)


POLISHERS: tuple[Strategy[_Task, Callable[[], Polished]], ...] = (
    Strategy("present", _on_its_factor, _has_a_factor),
    Strategy("layered", _on_layers, _is_within_the_layers),
    Strategy("multiprecision", _in_multiprecision, lambda task: task.basis.is_definite, backend="decimal"),
)
