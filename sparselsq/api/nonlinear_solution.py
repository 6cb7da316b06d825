"""The result of `solve_nonlinear`, from the end of its iteration, and the warnings that go with it."""

from collections.abc import Collection
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..errors import AccuracyWarning, RankWarning
from ..factor.robust import covariance_scale
from ..factor.state import Route, State
from ..nonlinear.algebra.dense import Dense
from ..nonlinear.algebra.matrices import entries
from ..nonlinear.algebra.rough import Rough
from ..nonlinear.ending.found import Found
from ..nonlinear.linear import Refined, Solvers, problem_of
from ..nonlinear.linearisation import Linearisation
from ..nonlinear.objective import Objective
from ..nonlinear.run import Run
from ..nonlinear.steps import Step
from ..problem.problem import Problem
from ..solution import NonlinearSolution
from ..solver.assessment import NO_DIGIT, TRUSTED_ERROR, Assessment, Outcome
from ..solver.model import Model, warn_of_rank
from ..support.messages import listing
from ..support.precision import norm, ratio
from .factor import Factor

# An x below so many times its error may well be 0, and its error is then measured against x0. The second factor holds
# if x has shrunk to below half the digits of x0, as it does on a slow way to 0. It covers all x without a sure digit.
_DISTINCT = 2
_DISTINCT_IF_SHRUNK = 2 / NO_DIGIT


class NoMinimumWarning(RankWarning, AccuracyWarning):
    """The unknowns in `columns` were seen to run off, and the others lack digits because of them.

    It reports what the iteration did. No vector can show that a nonlinear cost has no minimum, so it has none.
    """


def solution(run: Run, found: Found, weighting: Problem, x0: np.ndarray, bounded: bool) -> NonlinearSolution:
    point, step, objective = found.point, found.step, found.step.here.objective
    last = step.solver.last if isinstance(step.solver, Refined) else None
    r = point.residuals / objective.sigma
    all_errors = found.errors
    error = norm(all_errors)
    weights, bends = objective.loss.weights(r)
    robust_weights = _of_all_rows(objective, weights, 1.0)
    has_sigmas = not (weighting.sigma is None and weighting.weights is None and weighting.cov is None)
    size = objective.fun.size(point.x)
    if not (size > _DISTINCT_IF_SHRUNK * error or found.escaped):
        first_size = objective.fun.size(x0)
        if not size > max(_DISTINCT * error, TRUSTED_ERROR * first_size):
            size += first_size
    limits: dict[str, Any] = {"active_bounds": step.side, "bound_multipliers": _forces(step)} if bounded else {}
    assessment = Assessment()
    for source, errors in found.terms.items():
        name, advice = source.value
        assessment = assessment.plus(name, ratio(norm(errors), size), advice)
    outcome = Outcome(
        assessment=assessment.itemised(_errors_of_unknowns(all_errors, step.scales), 0.0),
        method=last.method if last else "cholesky",
        backend=last.backend if last else "builtin",
        history=tuple(run.history),
        given_up=last.given_up if last else (),
    )
    return outcome.result(
        NonlinearSolution,
        instead=_no_minimum(found.escaped) if found.escaped else None,
        goal=run.goal,
        x=objective.fun.shown(point.x),
        residual=point.values[0],
        weighted_residual=_weighted_residual(found, weights),
        multipliers=step.y[len(objective.exact) :],
        constraint_violation=point.violation,
        sum_of_squares=float(weights.dot(r * r)),
        dependent_rows=objective.soft[last.dependent_rows[last.dependent_rows < len(r)]] if last else np.empty(0, int),
        cost=point.cost,
        robust_weights=robust_weights,
        _scale=partial(
            covariance_scale, r, weights, None if bends is None else bends.diagonal(), has_sigmas=has_sigmas
        ),
        **_statistics(run.stepper.solvers, found, weighting),
        **limits,
    )


def _forces(step: Step) -> np.ndarray:
    """Differences stay within the bounds, so they cannot tell the force on an unknown between equal ones."""
    objective = step.here.objective
    if any(one.differences for one in objective.functions):
        return np.where(objective.bounds[0] == objective.bounds[1], np.nan, step.forces)
    return step.forces


def _errors_of_unknowns(errors: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The errors are a few random samples, so each is raised to their norm in the scaled unknowns."""
    return np.fmax(errors, norm(scales * errors) / scales)


def _weighted_residual(found: Found, weights: np.ndarray) -> np.ndarray:
    """From the residuals after the last step to first order, which the rounding of x has not blurred."""
    step = found.step
    here, objective = step.here, step.here.objective
    residuals = (here.r + step.change) / here.roots
    if not objective.loss.is_linear:
        residuals = weights * np.where(here.roots > 0, residuals, found.point.residuals)
    soft = objective.standardised(objective.standardised(residuals))
    weighted = _of_all_rows(objective, soft if objective.decorrelation is None else soft @ objective.decorrelation, 0.0)
    weighted[objective.exact] = -step.y[: len(objective.exact)]
    return weighted


def _of_all_rows(objective: Objective, of_soft_rows: np.ndarray, of_others: float) -> np.ndarray:
    """A new array."""
    if (m := len(objective.fun.start)) == len(of_soft_rows):
        return of_soft_rows.copy()
    values = np.full(m, of_others)
    values[objective.soft] = of_soft_rows
    return values


def _no_minimum(escaped: Collection[int]) -> NoMinimumWarning:
    message = (
        f"the cost has settled, but has no minimum: unknowns {listing(escaped)} run off to where they "
        "have no effect. x is where the iteration ended. To get every digit, give them bounds or more observations"
    )
    return NoMinimumWarning(message, escaped)


def _statistics(solvers: Solvers, found: Found, weighting: Problem) -> dict[str, Any]:
    """The rank, the degrees of freedom and the factor of the undamped problem. Warns if the rank is deficient."""
    here = found.step.here
    solver = found.step.solver
    n = len(found.step.p)
    is_minimum = not found.escaped and bool(np.count_nonzero(np.isfinite(found.errors)))
    full_rank = {"rank": n, "dof": int(np.count_nonzero(here.roots) + np.count_nonzero(solver.held)) - n}
    if isinstance(solver, Dense) and solver.proves_full_rank and is_minimum:
        return {**full_rank, "factor": partial(_factor_on_demand, solvers, here, solver.held, weighting)}
    model = solvers.model_behind(solver)
    problem = model.problem if model else problem_of(here, np.zeros(n), solver.held)
    counted = cache(lambda: model or solvers.model(here, problem))
    counts: dict[str, Any] = {"rank": lambda: counted().count_rank(), "dof": lambda: counted().count_dof()}
    if (model or isinstance(solver, Refined)) and is_minimum:
        model = counted()
        if model.nullity != 0:
            warn_of_rank(model, "one of many")
        if model.nullity is not None:
            counts = {"rank": model.count_rank(), "dof": model.count_dof()}
    elif is_minimum and isinstance(solver, Rough) and not len(solver.pinned):  # it has proved that the rank is full
        counts = full_rank
    own = _with_the_callers_rows(here, problem, weighting)
    start: Model | Route | None = model if own is problem else None
    if start is None and (own is problem or own.cov is not None):
        start = solvers.route(here, problem)
    return {**counts, "factor": Factor(State.around(own, solvers.options_at(here), start))}


def _factor_on_demand(solvers: Solvers, here: Linearisation, held: np.ndarray, weighting: Problem) -> Factor:
    """The sparse problem behind it takes as long to build as a small dense fit does. No function is called for it."""
    with np.errstate(all="ignore"):
        problem = _with_the_callers_rows(here, problem_of(here, np.zeros(len(held)), held), weighting)
    return Factor(State.around(problem, solvers.options_at(here), None))


def _with_the_callers_rows(here: Linearisation, problem: Problem, weighting: Problem) -> Problem:
    """The problem of a step has only the soft rows, without their correlation. Robust weights belong to these."""
    objective = here.objective
    correlated = objective.decorrelation is not None and objective.loss.is_linear
    if len(objective.soft) == weighting.A.shape[0] and not correlated:
        return problem
    J, B, operator = here.jacobians[0], problem.B[len(objective.exact) :], None
    if problem.operator is None:
        A = entries(J).copy()
        A.data[~np.isfinite(A.data)] = 0  # in ignored rows
        A.eliminate_zeros()
    else:
        A, operator = weighting.A, J.above_unit_rows(np.empty(0, int), problem.operator)
    if correlated:
        return replace(weighting, A=A, B=B, operator=operator)
    sigma = weighting.deviations().copy()
    sigma[objective.soft] = problem.deviations()
    return Problem(A=A, B=B, sigma=sigma, operator=operator)
