"""Refinement beyond double-double, until the forces have every digit and the small unknowns a measured error.

x and the multipliers are kept in as many words as the spread of the weights asks for, and so are the residuals. Any
Method then serves as the approximate inverse. x itself is not replaced: its distance from the polished x is its error.
"""

from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from functools import partial

import numpy as np

from ...errors import MemoryLimitError
from ...kernels.convergence import SLOW_RATIO, STALL_STEPS
from ...kernels.doubledouble import widen
from ...problem.goal import Goal
from ...problem.options import STRICT_TOL, Options
from ...support.precision import EPS, ZERO, residual, unit_scale
from ...support.words import Words
from ..answer import Answer, Remainder
from ..assessment import TRUSTED_ERROR
from ..driver import Driver, Failure, Strategy
from ..methods import Method
from ..methods.layered_refinement import WEIGHT_ROUNDING
from ..methods.multiprecision import Multiprecision
from ..methods.penalised import Precision, Sides, Values, decimals
from ..rank.presolve import Presolved
from ..rank.redundancy import ROUNDED_REDUNDANCY
from ..routes.transposed import TransposedSolver
from . import basis as bases
from . import on_layers
from .basis import Basis
from .conditions import Conditions
from .estimates import CONSISTENT, FORCE_TOL, Forces, anywhere, estimated, hidden_unknowns
from .task import Polished, Steps, Task

_MOST_STEPS = 40  # as many as refinement takes by default
# A correction is solved to TRUSTED_ERROR. With a margin of 100, it leaves this share of the error.
_GAIN = 100 * TRUSTED_ERROR


def found(
    conditions: Conditions,
    answer: Answer,
    options: Options,
    basis: Callable[[], Basis] | None,
    soft_residual: np.ndarray | None = None,
    undetermined: Callable[[], np.ndarray] | None = None,
    measures_x: bool = True,
    tolerance: float = FORCE_TOL,
) -> tuple[Forces, float]:
    """The forces at an answer, in a single column, and the relative error that the caller may be warned of.

    They are polished if their error exceeds the `tolerance` and there is a `basis`.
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
        if measures_x and tolerance <= FORCE_TOL:
            wanted = hidden_unknowns(system, conditions.curvature, x, forces.x_errors)[:, 0]
        wanted[loose] = False
        size = conditions.size(x[:, 0])
        error = forces.error(system, CONSISTENT * size)[0]
        is_exact_reading = (options.dependence_tol or 0.0) <= STRICT_TOL
        if basis is not None and is_exact_reading and (error > tolerance or wanted.any()):
            options.report("polishing")
            forces = _polished(
                partial(Task, conditions, answer, size, options, wanted, tolerance), basis, forces, error
            )
        if error > tolerance or forces.is_polished:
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
    route: Presolved, g: np.ndarray, answer: Answer, options: Options, soft_residual: np.ndarray, tolerance: float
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
    return found(Conditions(system, g), answer, options, factored, soft_residual, undetermined, tolerance=tolerance)


def _polished(task: Callable[[Basis], Task], basis: Callable[[], Basis], estimate: Forces, error: float) -> Forces:
    """The `estimate`, which has this error, stands if nothing better can be had."""
    try:
        with np.errstate(all="ignore"):
            chosen = task(basis())
            polished = _run(chosen)
            if any(term.name == ROUNDED_REDUNDANCY for term in chosen.answer.assessment.terms):
                polished = replace(polished, forces=_with_other_rows_kept(chosen, polished.forces))
    except (Failure, MemoryLimitError):
        return estimate
    if not polished.assessment.total <= max(error, chosen.tolerance):
        return estimate
    # An estimate is lowered only by a measurement that has allowed for the rounding of the weights.
    x_errors = polished.forces.x_errors
    if not chosen.wanted.any():
        x_errors = np.maximum(x_errors, estimate.x_errors)
    return replace(polished.forces, x_errors=np.where(np.isfinite(x_errors), x_errors, estimate.x_errors))


def _run(task: Task) -> Polished:
    return Driver(POLISHERS, task).solve(lambda polish: polish(), Goal(task.tolerance))


def _with_other_rows_kept(task: Task, forces: Forces) -> Forces:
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


def _refined(task: Task, method: Method) -> Polished:
    return task.outcome(_with_rounded_weights(task, task.until_done(_corrected(task, method)), method))


def _corrected(task: Task, method: Method) -> Steps:
    """Correct x and the multipliers until the corrections stall."""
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
        if step:
            yield forces, x_error
        if step == _MOST_STEPS or slow_steps == STALL_STEPS:
            return

        imbalance = conditions.imbalance(x, whitened.times(system.root_weights).joined(y)).rounded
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


def _in_decimals(task: Task, method: Multiprecision) -> Polished:
    """Solve anew. The errors are the differences between the last two precisions."""
    conditions, system, basis = task.conditions, task.conditions.system, task.basis
    held = task.held_multipliers()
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
    return task.outcome(_with_rounded_weights(task, forces, method))


def _in_words(values: np.ndarray, count: int) -> Words:
    parts = np.zeros((count, len(values)))
    for word in range(count):
        parts[word] = values.astype(float)
        values = values - np.array(list(map(Decimal, np.nan_to_num(parts[word]).tolist())), object)
    return Words(parts)


def _with_rounded_weights(task: Task, forces: Forces, method: Method) -> Forces:
    """If the errors of x are wanted, they must allow for the rounding of the root weights."""
    system = task.conditions.system
    rounded = forces.residual[:, 0] * (system.root_weights[1] != 0)
    if not (task.wanted.any() and rounded.any()):
        return forces
    g = np.append(rounded * np.random.default_rng(22).standard_normal(system.soft), np.zeros(system.exact))
    scale = unit_scale(abs(g).max())
    moved = method.solve(task.reduced_side(widen(scale * g)), Goal(TRUSTED_ERROR)).x[0] / scale
    return replace(forces, x_errors=forces.x_errors + WEIGHT_ROUNDING * abs(moved[:, None]))


def _has_a_factor(task: Task) -> bool:
    """`layered` and multiprecision have their own rows."""
    method = task.basis.method
    if method is None or method.method in ("layered", "multiprecision"):
        return False
    return task.conditions.system.weights_can_be_squared


def _on_its_factor(task: Task) -> Callable[[], Polished]:
    assert task.basis.method is not None
    return partial(_refined, task, task.basis.method)


def _is_within_the_layers(task: Task) -> bool:
    is_in_reach = task.conditions.system.weights_can_be_squared
    return task.basis.layered is not None and is_in_reach and not isinstance(task.basis.method, Multiprecision)


def _on_layers(task: Task) -> Callable[[], Polished]:
    assert task.basis.layered is not None
    return partial(on_layers.polish, task, task.basis.layered())


def _in_multiprecision(task: Task) -> Callable[[], Polished]:
    method = task.basis.method
    if not isinstance(method, Multiprecision):
        method = Multiprecision(task.basis.system, task.options.inner(), task.conditions.curvature)
    return partial(_in_decimals, task, method)


POLISHERS: tuple[Strategy[Task, Callable[[], Polished]], ...] = (
    Strategy("present", _on_its_factor, _has_a_factor),
    Strategy("layered", _on_layers, _is_within_the_layers),
    Strategy("multiprecision", _in_multiprecision, lambda task: task.basis.is_definite, backend="decimal"),
)
