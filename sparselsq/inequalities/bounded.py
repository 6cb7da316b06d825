"""Least squares under inequalities and bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..certificates.terms import normalised
from ..errors import InputError, MethodError, RankWarning
from ..kernels.doubledouble import widen
from ..linalg import dense_rows
from ..linalg.factorization import normal_matrix
from ..problem.assembly import Assembly
from ..problem.limits import Limits
from ..problem.options import SEARCHES, Options
from ..problem.problem import Problem
from ..problem.stiffness import STIFF
from ..problem.system import System
from ..solution import Optimality, Solution
from ..solver.fit import Fit, Request
from ..solver.rank.redundancy import Redundancy
from ..support.messages import listing, warn
from ..support.precision import as_csr, residual, scale_rows
from .diagnosis.examiner import NoMinimum
from .exact_faces import ExactFaces
from .guesses import lawson_hanson
from .outcome import RowLayout, refuse_crossed
from .program import Point, Program
from .search import Search
from .squares import Squares

Guess = Callable[[], Point | None]

# A problem is left to the dense methods of Lawson and Hanson up to this m n^2, if this share of its entries is nonzero.
# Both are conventions. Wider limits make that guess slow, and narrower ones leave more ill-conditioned problems to
# searches on the normal matrix.
_DENSE_FLOPS = 2e9
_DENSE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Column:
    """The solution for one right-hand side. `active` has the fields that tell of the inequalities."""

    fit: Fit
    active: dict[str, Any]
    optimality: Optimality


def solve(request: Request, single: bool, limits: Limits, start: Solution | None) -> Solution:
    """Solve for each right-hand side in turn. The one with the largest error gives the single numbers."""
    refuse_crossed(limits, int((request.problem.deviations() == 0).sum()) + len(request.d))
    sides = zip(request.b.T, request.d.T, strict=True)
    columns = [solve_one(request.problem, b, d, limits, request.options, start) for b, d in sides]
    worst = max(columns, key=lambda column: column.fit.assessment.total)
    if single:
        return worst.fit.solution(True, optimality=worst.optimality, **worst.active)
    fits = [column.fit for column in columns]
    fit = replace(
        worst.fit,
        x=np.hstack([fit.x for fit in fits]),
        residual=np.hstack([fit.residual for fit in fits]),
        multipliers=np.hstack([fit.multipliers for fit in fits]),
        sum_of_squares=np.hstack([fit.sum_of_squares for fit in fits]),
        constraint_violation=max(fit.constraint_violation for fit in fits),
    )
    active: dict[str, Any] = {name: np.column_stack([one.active[name] for one in columns]) for name in worst.active}
    return fit.solution(False, optimality=worst.optimality, **active)


def solve_one(
    problem: Problem, b: np.ndarray, d: np.ndarray, limits: Limits, options: Options, start: Solution | None
) -> Column:
    if problem.is_complex or np.iscomplexobj(b) or np.iscomplexobj(d):
        raise InputError("inequalities and bounds need real data; write real and imaginary parts apart", "bounds")
    if not (options.refine and options.minimum_norm and options.mu is None and isinstance(options.ordering, str)):
        raise MethodError("refine=False, minimum_norm=False, mu and a given ordering do not go with inequalities")
    p, n = limits.G.shape
    warm = limits.warm(start, len(d))
    assembly = Assembly(replace(problem, B=sparse.vstack([problem.B, limits.G], format="csr")))
    system = assembly.system
    held = len(assembly.exact_rows) + len(d)
    g, exponent = assembly.right_hand_side(b, np.append(d, np.clip(0, limits.lower[:p], limits.upper[:p])))
    sizes = np.append(assembly.row_exponents[system.soft + held :], -assembly.column_exponents) + exponent
    targets = _targets(system, g, held, options)
    lower, upper = (np.append(targets, np.ldexp(side, -sizes)) for side in (limits.lower, limits.upper))
    program, own_guess = _program(system, g, lower, upper)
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

    inner = replace(options.inner(), method="auto" if options.method in SEARCHES else options.method)
    exact = ExactFaces(system, g, program, inner)
    squares = Squares(program, exact, own_guess, starts_in_multiprecision=system.stiff and options.method == "auto")
    try:
        optimum = Search(program, options, squares, guess).run()
    except NoMinimum as failure:
        y = None if failure.conflict is None else normalised(failure.conflict.vector, to_caller)
        C = sparse.vstack([problem.A[assembly.exact_rows], problem.B], format="csr")
        values = np.ldexp(targets, assembly.row_exponents[system.soft : system.soft + held] + exponent)
        given_values = np.append(b[assembly.exact_rows], d)
        raise rows.error(y, C, values if options.on_conflict == "lstsq" else given_values, limits) from None

    point = optimum.point
    answer, nullity = point.result.answer, point.result.nullity
    precise = np.ascontiguousarray(assembly.unknowns(answer.x, exponent))
    x = np.clip(precise[0], limits.lower[p:], limits.upper[p:])
    r = residual(problem.A, precise, widen(b))[0]
    assembly.clear_noise(r, answer.x[0], exponent, optimum.error)
    if nullity:
        columns = point.result.undetermined()
        warn(RankWarning(f"the solution is not unique: the data do not determine columns {listing(columns)}", columns))
    point = program.clipped(point)
    values = limits.G @ x
    gaps = abs(residual(problem.B, widen(x), widen(d))[0]), limits.lower[:p] - values, values - limits.upper[:p]
    active = rows.fields(np.ldexp(point.z, to_caller), point.side, n)
    fit = Fit(
        x=x[:, None],
        residual=r[:, None],
        multipliers=active.pop("multipliers")[:, None],
        constraint_violation=float(np.concatenate(gaps).max(initial=0.0)),
        rank=n - nullity,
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


def _program(system: System, g: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[Program, Guess]:
    """The quadratic program of the normal equations, which serves only to find the optimal face, and a guess of that.

    Stiff weights are clipped. A dense row would fill H, so its residual becomes an unknown of its own.
    """
    w = system.root_weights[0]
    soft = system.soft
    if system.stiff:
        w = np.clip(w, np.median(w) / 2.0**STIFF, np.median(w) * 2.0**STIFF)
    M = scale_rows(system.F[:soft], w)
    target = w * g[0, :soft]
    if system.whitener is not None:
        M, target = (system.whitener[:soft, :soft] @ part for part in (M, target))
    dense = dense_rows.detect(M)
    C = system.exact_rows
    H = normal_matrix(as_csr(M[~dense]))
    c = (target * ~dense) @ M
    if k := int(dense.sum()):
        H = sparse.block_diag([H, sparse.eye_array(k)], format="csr")
        c = np.pad(c, (0, k))
        C = sparse.block_array([[C, None], [M[dense], sparse.eye_array(k)]], format="csr")
        lower, upper = (
            np.concatenate([side[: system.exact], target[dense], side[system.exact :], np.full(k, free)])
            for side, free in ((lower, -np.inf), (upper, np.inf))
        )
    program = replace(Program.of(as_csr(H), c, C, lower, upper), outer_units=np.pad(system.units, (0, k)), squares=True)

    def on_dense_rows() -> Point | None:
        size = M.shape[0] * system.n
        if k or not program.held[: program.p].all() or M.nnz < _DENSE_SHARE * size or size * system.n > _DENSE_FLOPS:
            return None
        unit = (program.x_exponents + program.z_exponents[program.p :])[0] // 2
        return lawson_hanson.guess(program, np.ldexp(M.toarray(), program.x_exponents - unit), np.ldexp(target, -unit))

    return program, on_dense_rows
