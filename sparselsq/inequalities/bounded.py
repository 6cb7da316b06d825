"""Least squares under inequalities and bounds."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any, cast

import numpy as np
from scipy import sparse

from ..certificates.terms import normalised
from ..errors import InputError, MethodError
from ..kernels.doubledouble import widen
from ..problem.goal import EVERY_DIGIT, Goal
from ..problem.limits import Limits
from ..problem.options import Options
from ..problem.problem import Problem
from ..problem.system import System
from ..solution import Optimality, Solution
from ..solver import parts
from ..solver.assessment import Outcome
from ..solver.driver import Driver, Strategy
from ..solver.fit import Fit, Request, side_by_side
from ..solver.parts import Group
from ..solver.rank.redundancy import Redundancy
from ..support.precision import as_csr, residual
from . import by_parts, forces, uniqueness
from .box import dense, iterative
from .by_parts import gathered
from .diagnosis.examiner import NoMinimum
from .outcome import RowLayout, refuse_crossed
from .search import Search
from .task import Column, Task
from .watching import UNFINISHED, Stopped, Witness, whatever_the_start


def solve(request: Request, single: bool, limits: Limits, start: Solution | None) -> Solution:
    """Solve for each right-hand side in turn. The one with the largest error gives the single numbers."""
    refuse_crossed(limits, int((request.problem.deviations() == 0).sum()) + len(request.d))
    problem, goal = request.problem, request.goal
    p, n = limits.G.shape
    shown = np.clip(np.zeros((n, request.b.shape[1])), limits.lower[p:, None], limits.upper[p:, None])
    columns = []
    for k, (b, d) in enumerate(zip(request.b.T, request.d.T, strict=True)):
        columns.append(
            solve_one(problem, b, d, limits, request.options, start, goal.of_columns(slice(k, k + 1), shown))
        )
        shown[:, k] = columns[-1].fit.x[:, 0]
    worst = max(columns, key=lambda column: column.fit.assessment.total)
    if single:
        return worst.fit.solution(True, goal=goal, optimality=worst.optimality, **worst.active)
    fit = side_by_side([column.fit for column in columns])
    active: dict[str, Any] = {name: np.column_stack([one.active[name] for one in columns]) for name in worst.active}
    return fit.solution(False, goal=goal, optimality=worst.optimality, **active)


def solve_one(
    problem: Problem,
    b: np.ndarray,
    d: np.ndarray,
    limits: Limits,
    options: Options,
    start: Solution | None,
    goal: Goal = EVERY_DIGIT,
) -> Column:
    if problem.is_complex or np.iscomplexobj(b) or np.iscomplexobj(d):
        raise InputError("inequalities and bounds need real data; write real and imaginary parts apart", "bounds")
    if not (options.refine and options.minimum_norm and options.mu is None and isinstance(options.ordering, str)):
        raise MethodError("refine=False, minimum_norm=False, mu and a given ordering do not go with inequalities")
    p = limits.G.shape[0]
    witness = Witness(goal, limits.lower[p:], limits.upper[p:])
    task = Task(problem, b, d, limits, options, witness.goal, limits.warm(start, len(d)))
    if task.must_iterate and not task.has_only_bounds:
        what = "inequality" if p else "bounds together with equality or sigma=0"
        problem.require_entries(f"a problem with {what}")
        raise MethodError(f"the iterative method takes no {what}; drop method and preconditioner")
    if problem.operator is not None and options.method not in ("auto", "iterative"):
        problem.require_entries(f"method={options.method!r}")
    try:
        if goal.is_stopped:
            raise Stopped
        return whatever_the_start(lambda goal: _by_table(replace(task, goal=goal)), task.goal, start is not None)
    except Stopped:
        return _unfinished(task, witness.x)


def _by_table(task: Task) -> Column:
    driver = Driver(SOLVERS, task)
    column = driver.factor()
    return replace(column, fit=replace(column.fit, given_up=driver.given_up + column.fit.given_up))


def _unfinished(task: Task, x: np.ndarray) -> Column:
    """The iterate at which the callback has stopped the search. No limit is known to be active."""
    p, n = task.limits.G.shape
    outcome = Outcome(
        assessment=UNFINISHED.itemised(np.full((n, 1), np.inf), 0.0),
        method="iterative" if task.must_iterate else "pivoting",
        backend="builtin",
    )
    fit = task.fit_at(widen(x[:, None]), np.zeros(1, np.int32), outcome, free=n)
    rows = RowLayout(exact=np.empty(0, int), equalities=0, inequalities=p, bounds=p)
    active = rows.fields(np.zeros(p + n), np.zeros(p + n, np.int8), n)
    del active["multipliers"]
    return Column(fit, active, Optimality(np.inf, np.inf if fit.constraint_violation else 0.0, 0.0))


def _by_search(task: Task) -> Column:
    problem, limits = task.problem, task.limits
    groups = []
    if problem.cov is None:  # correlations join rows in ways that A does not show
        groups = parts.groups(as_csr(sparse.vstack([problem.A, problem.B, limits.G], format="csr")))
    shown = np.zeros(problem.A.shape[1])
    return by_parts.Reduction(
        groups,
        lambda group: _search(task.part(group, shown)),
        lambda columns: _joined(columns, groups, task),
        lambda: _search(task),
    ).solve()


# Each row solves as it factors, so its solver is the result itself.
SOLVERS: tuple[Strategy[Task, Column], ...] = (
    Strategy("pivoting", dense.solve, dense.applies, variant="on the quick dense path"),
    Strategy("iterative", iterative.solve, iterative.applies),
    Strategy("auto", _by_search),  # its attempts are those of `search.SEARCHES`
)


def _joined(columns: Sequence[Column], groups: Sequence[Group], task: Task) -> Column:
    fits = [column.fit for column in columns]
    of_A, of_B, of_G = zip(*map(task.rows_of, groups), strict=True)
    of_x = [group.columns for group in groups]
    x_errors = gathered([fit.assessment.each for fit in fits if fit.assessment.each is not None], of_x)
    fit = replace(
        by_parts.joined(fits, x_errors),
        x=gathered([fit.x for fit in fits], of_x),
        residual=gathered([fit.residual for fit in fits], of_A),
        weighted_residual=gathered([fit.weighted_residual for fit in fits], of_A),
        multipliers=gathered([fit.multipliers for fit in fits], of_B),
        constraint_violation=max(fit.constraint_violation for fit in fits),
        rank=len(x_errors),
        dof=sum(cast(int, fit.dof) for fit in fits),
        sum_of_squares=np.sum([fit.sum_of_squares for fit in fits], axis=0),
    )
    places = {
        "inequality_multipliers": of_G,
        "active_inequalities": of_G,
        "bound_multipliers": of_x,
        "active_bounds": of_x,
    }
    active = {name: gathered([column.active[name] for column in columns], masks) for name, masks in places.items()}
    optimality = Optimality(*np.max([astuple(column.optimality) for column in columns], axis=0).tolist())
    return Column(fit, active, optimality)


def _search(task: Task) -> Column:
    problem, b, d, limits, warm = task.problem, task.b, task.d, task.limits, task.warm
    p, n = limits.G.shape
    assembly, options = task.assembly, task.options
    system = assembly.system
    held = len(assembly.exact_rows) + len(d)
    g, exponent = assembly.right_hand_side(b, np.append(d, np.clip(0, limits.lower[:p], limits.upper[:p])))
    sizes = np.append(assembly.row_exponents[system.soft + held :], -assembly.column_exponents) + exponent
    targets = _targets(system, g, held, options)
    lower, upper = (np.append(targets, np.ldexp(side, -sizes)) for side in (limits.lower, limits.upper))
    squares = uniqueness.Assessed.of(system, g, lower, upper, options)
    program = squares.program
    goal = program.scaled_goal(task.goal.in_scaling(assembly.scaling, np.array([exponent])), n)
    rows = RowLayout(exact=assembly.exact_rows, equalities=len(d), inequalities=p, bounds=program.p)
    # The exponents that take the program's multipliers to the caller's.
    to_caller = np.zeros(len(program.lower), int) + program.z_exponents + exponent + 2 * assembly.weight_exponent
    to_caller[: system.exact] -= assembly.row_exponents[system.soft :]
    to_caller[program.p : program.p + n] += assembly.column_exponents
    guess = None
    if warm is not None:
        x = np.zeros(len(program.c))
        z = np.zeros(len(to_caller))
        side = np.zeros(len(to_caller), np.int8)
        given = np.append(np.arange(len(assembly.exact_rows), system.exact), program.p + np.arange(n))
        x[:n] = np.ldexp(assembly.unknowns_scaled(warm[0], exponent), -program.x_exponents[:n])
        z[given] = np.ldexp(warm[1], -to_caller[given])
        side[given] = warm[2]
        guess = program.point(x, z, side)

    try:
        optimum = Search(program, options, squares, guess, goal).run()
    except NoMinimum as failure:
        y = None if failure.conflict is None else normalised(failure.conflict.vector, to_caller)
        C = sparse.vstack([problem.A[assembly.exact_rows], problem.B], format="csr")
        values = np.ldexp(targets, assembly.row_exponents[system.soft : system.soft + held] + exponent)
        given_values = np.append(b[assembly.exact_rows], d)
        raise rows.error(y, C, values if options.on_conflict == "lstsq" else given_values, limits) from None

    point = optimum.point
    face = point.result
    answer = face.answer
    precise = np.ascontiguousarray(assembly.unknowns(answer.x, exponent))
    x = np.clip(precise[0], limits.lower[p:], limits.upper[p:])
    r = residual(problem.A, precise, widen(b))[0]
    options = forces.options_for(goal, options, system.stiff)
    optimum, found, force_error = forces.of_squares(program, squares.exact, optimum, face.unique, options)
    point = optimum.point
    exponents = np.array([exponent])
    if found.is_polished:
        assembly.put_residual(r[:, None], found.residual, exponents)
    else:
        assembly.clear_noise(r, answer.x[0], exponent, optimum.error)
    x_errors = assembly.errors_of_unknowns(found.x_errors, exponents) + abs(x - precise[0])[:, None]
    optimum = replace(optimum, assessment=optimum.assessment.itemised(x_errors, force_error))
    if (certificate := optimum.certificate) is not None:
        uniqueness.warn_not_unique(certificate)
    point = program.clipped(point)
    active = rows.fields(np.ldexp(point.z, to_caller), point.side, n)
    fit = Fit(
        x=x[:, None],
        residual=r[:, None],
        weighted_residual=assembly.weighted_residual(r[:, None], found.whitened, found.multipliers, exponents),
        multipliers=active.pop("multipliers")[:, None],
        constraint_violation=task.violation(x),
        rank=n - face.nullity if certificate else n,
        dof=assembly.observations - point.result.freedom,
        sum_of_squares=np.array([assembly.sum_of_squares(r, x)]),
        **optimum.record(),
    )
    return Column(fit, active, program.optimality(point, system.exact))


def _targets(system: System, g: np.ndarray, held: int, options: Options) -> np.ndarray:
    """The right-hand sides of the equalities."""
    targets = np.ascontiguousarray(g[:, system.soft : system.soft + held])
    if options.on_conflict == "lstsq" and held:
        targets = Redundancy(system.reduced(np.empty(0, int), np.arange(held)), options).nearest_consistent(targets)
    return targets[0]
