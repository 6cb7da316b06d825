"""Each public function on a hard random problem, judged against the exact answer.

A door is one way into the solver. Its `draw` makes a Case and the other arguments, all plain arrays and scalars, and
its `pose` makes the call from them without a random number. So a problem can be stored, and then owes nothing to the
generator: `trials.store("solve/what_is_hard", "solve", 75)` writes it to the folder `hard_problems`.
"""

import inspect
import warnings
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import general_matrices
import hardships
import numpy as np
import oracle
import truncation
from scipy.sparse.linalg import aslinearoperator

import sparselsq as sq
from sparselsq import fem
from sparselsq.api import streamed
from sparselsq.linalg import dense_rows
from sparselsq.solver.methods import multiprecision
from sparselsq.solver.routes import normal
from sparselsq.solver.routes.candidates import OnDualMatrix
from sparselsq.solver.routes.planner import Planner

STORED = Path(__file__).parent / "hard_problems"
FAULTS = ("wrong", "hopeful", "refused")


@dataclass
class Trial:
    """`call` returns a solution, and `exact` the true x, or None if the problem has none.

    `limit` is the error with which this call may decline a problem that the documentation puts beyond its reach.
    `columns` lists, after the call, the columns of A that it chose, if it does not take all.
    """

    case: hardships.Case
    call: object
    exact: object
    limit: type | tuple = ()
    columns: list | None = None


# These five functions are all that reaches into the package. Each gives a context that sends a small problem a way
# that only large ones would take.


def without_multiprecision():
    return mock.patch.object(multiprecision, "MAX_WORK", 0)


def _on_the_dual_route(long_rows):
    plain = Planner.__init__

    def knowing_the_dual(planner, system, options, *_):
        long = _marked(system.F, long_rows)
        plain(planner, system, options, 1, OnDualMatrix(system, options, long) if long.any() else None)

    return mock.patch.object(Planner, "__init__", knowing_the_dual)


def _with_a_damped_factor():
    return mock.patch.object(normal, "_DAMPED_UNKNOWNS", 0)


def _with_summed_rows():
    return mock.patch.object(streamed, "_BATCH", 0)


def _with_dense_rows(long_rows):
    return mock.patch.object(dense_rows, "detect", lambda pattern: _marked(pattern, long_rows))


@contextmanager
def _with_arguments(rtol, x0):
    """Every public function gets this `rtol`, and this `x0` if it takes one."""
    names = [name for name in sq.__all__ if name.startswith("solve") or name in ("factorize", "stepwise")]
    with ExitStack() as stack:
        for module, name in [(fem, "solve"), *((sq, name) for name in names)]:
            function = getattr(module, name)
            given = {"rtol": rtol, "x0": x0} if "x0" in inspect.signature(function).parameters else {"rtol": rtol}
            stack.enter_context(mock.patch.object(module, name, partial(function, **given)))
        yield


def _draw_marks(rng, case, share):
    """Marks on a random share of the rows: those of A and B, and one that the solver may add for each unknown."""
    return np.random.default_rng(rng.integers(99)).random(sum(case.A.shape) + len(case.B)) < share


def _marked(matrix, marks):
    """Which rows of a CSR matrix have a mark and more than one entry."""
    return (np.diff(matrix.indptr) > 1) & marks[: matrix.shape[0]]


def _equality(case):
    return (case.B, case.d) if len(case.B) else None


def _least_squares(case, damp=0.0):
    if "deficient" in case.tags:
        return oracle.minimum_norm(case.A, case.b, *case.constraints, sigma=case.sigma)[0]
    return oracle.solve(case.A, case.b, *case.constraints, sigma=case.sigma, damp=damp)


def _draw_case(rng, **kinds):
    return hardships.draw(rng, **kinds), {}


def _draw_solve(rng, method="auto"):
    case = hardships.draw(rng, deficient=True)
    damp = 10 ** rng.uniform(-12, 1) if rng.random() < 0.1 and "deficient" not in case.tags else 0.0
    return case, {"method": method, "damp": damp, "backend": str(rng.choice(["auto", "builtin"]))}


def _draw_named_method(rng):
    methods = ["layered", "layered", "cod", "weighting", "cholesky", "augmented", "svd"]
    return _draw_solve(rng, str(rng.choice(methods)))


def _solve(case, method, damp, backend):
    options = {"method": method, "damp": damp, "backend": backend}
    call = partial(sq.solve, case.A, case.b, sigma=case.sigma, equality=_equality(case), **options)
    return Trial(case, call, partial(_least_squares, case, damp), () if method == "auto" else sq.MethodError)


def _slow_case(rng):
    """Singular values in clusters, or with a few far below the rest: where the residual says least of the error."""
    n = int(rng.integers(5, 60))
    m, decades = n + int(rng.integers(0, 2 * n)), rng.uniform(0.5, 9)
    kind = str(rng.choice(["graded", "outliers", "clusters"]))
    values = 10 ** -(
        decades
        * {
            "graded": rng.random(n),
            "outliers": np.arange(n) < rng.integers(1, 4),
            "clusters": rng.integers(0, 3, n) / 2,
        }[kind]
    )
    left, right = (np.linalg.qr(rng.standard_normal((size, n)))[0] for size in (m, n))
    A, x0 = left * values * rng.uniform(1, 2, n) @ right.T, rng.standard_normal(n)
    b = A @ x0 + rng.choice([0, 1e-9, 1e-3, 1]) * rng.standard_normal(m)
    B = rng.standard_normal((int(rng.integers(4)) * (rng.random() < 0.3), n))
    return hardships.Case(A=A, b=b, sigma=np.ones(m), B=B, d=B @ x0, independent=len(B), x0=x0, tags=[kind])


def _low_rank_case(rng, least=4):
    """Integers of exactly deficient rank, with columns of different sizes and at times a weak direction."""
    n = int(rng.integers(least, 40))
    m, rank = int(rng.integers(2, 2 * n)), int(rng.integers(1, n - least + 2))
    mixing = rng.integers(-2, 3, (rank, n)) * 2.0 ** rng.integers(0, rng.choice([1, 3, 10]), n)
    A = rng.integers(-3, 4, (m, rank)) * 2.0 ** -(rng.integers(0, 30) * (np.arange(rank) < rng.integers(3))) @ mixing
    B, x0 = rng.integers(-1, 2, (int(rng.random() < 0.3), rank)) @ mixing, rng.standard_normal(n)
    B = B[B.any(axis=1)]
    sigma = 10 ** (rng.uniform(-1, 1, m) * rng.integers(2))
    b = rng.standard_normal(m) if rng.random() < 0.6 else A @ x0
    return hardships.Case(A=A, b=b, sigma=sigma, B=B, d=B @ x0, independent=len(B), x0=x0, tags=["deficient"])


def _draw_iterative(rng):
    makers = _slow_case, _low_rank_case, partial(hardships.draw, stiff=False, deficient=True)
    case = makers[rng.integers(3)](rng)
    if rng.random() < 0.2:
        return case, {"preconditioner_diagonal": 10 ** rng.uniform(-1, 1, len(case.x0))}
    return case, {}


def _iterative(case, preconditioner_diagonal=None, form=np.asarray):
    options = {"sigma": case.sigma, "equality": _equality(case), "method": "iterative"}
    if preconditioner_diagonal is not None:
        options["preconditioner"] = np.diag(preconditioner_diagonal)
    call = partial(sq.solve, form(case.A), case.b, **options)
    return Trial(case, call, partial(_least_squares, case), sq.ConvergenceError)


def _draw_dual(rng):
    """Under damping, with a random share of the rows as the long ones."""
    case = _slow_case(rng) if rng.random() < 0.3 else hardships.draw(rng)
    damp = 10 ** rng.uniform(-6, 1) * np.median(abs(case.A).max(axis=0))
    share = rng.random()
    return case, {"damp": damp, "long_rows": _draw_marks(rng, case, share)}


def _dual(case, damp, long_rows):
    def call():
        with _on_the_dual_route(long_rows):
            return sq.factorize(case.A, sigma=case.sigma, equality=case.B, damp=damp).solve(case.b, case.d)

    return Trial(case, call, partial(_least_squares, case, damp))


def _draw_damped_factor(rng):
    case = _low_rank_case(rng, least=12)
    return replace(case, B=case.B[:0], d=case.d[:0], independent=0), {}


def _damped_factor(case):
    def call():
        with _with_a_damped_factor():
            return sq.solve(case.A, case.b, sigma=case.sigma)

    return Trial(case, call, partial(_least_squares, case))


def _draw_exact_rows(rng):
    case = hardships.draw(rng)
    return case, {"order": rng.permutation(len(case.b) + len(case.d))}


def _exact_rows(case, order):
    A, b, sigma = np.vstack([case.A, case.B]), np.append(case.b, case.d), np.append(case.sigma, 0 * case.d)
    return Trial(case, partial(sq.solve, A[order], b[order], sigma=sigma[order]), partial(_least_squares, case))


def _draw_correlated(rng):
    """Pairs of rows are correlated, some almost fully, whatever their weights."""
    case = hardships.draw(rng)
    K, scales = np.eye(len(case.b)), 2.0 ** np.rint(np.log2(case.sigma))
    for i in range(0, len(K) - 1, 2):
        K[i, i + 1] = K[i + 1, i] = rng.choice([-1, 1]) * (1 - 10 ** -rng.uniform(0, 6))
    return case, {"cov": K * scales * scales[:, None]}


def _correlated(case, cov):
    call = partial(sq.solve, case.A, case.b, cov=cov, equality=_equality(case))
    return Trial(case, call, partial(oracle.solve, case.A, case.b, *case.constraints, cov=cov))


def _draw_updates(rng):
    case = hardships.draw(rng)
    m, n = case.A.shape
    kept = int(rng.integers(m // 2, m + 1))
    return case, {"kept": kept, "extra": rng.standard_normal((2, n)) * abs(case.A).max(axis=0)}


def _updates(case, kept, extra):
    """The factor starts from two `extra` rows and the first `kept` of A. The others are added, and those two go."""

    def call():
        with warnings.catch_warnings(action="ignore", category=sq.RankWarning):
            factor = sq.factorize(np.vstack([extra, case.A[:kept]]), sigma=[1, 1, *case.sigma[:kept]], equality=case.B)
            factor.add_rows(case.A[kept:], sigma=case.sigma[kept:])
            factor.remove_rows([0, 1])
            solution = factor.solve(case.b, case.d)
        if solution.rank < len(solution.x):
            warnings.warn(sq.RankWarning("the rank is not full"), stacklevel=1)
        return solution

    return Trial(case, call, partial(_least_squares, case))


def _draw_limits(rng, case, free):
    """Up to five limited rows, some bounds and some rows of G, which cut off `free` but leave a feasible point."""
    n, (B, d) = len(free), case.constraints
    inside = oracle.solve(np.diag(1 / abs(case.x0)), np.sign(case.x0), B, d)
    columns = rng.choice(n, int(rng.integers(1, min(n, 3) + 1)), replace=False)
    G = rng.standard_normal((int(rng.integers(3)), n)) * (rng.random(n) < 0.7) / abs(case.x0)
    K = np.vstack([G, np.eye(n)[columns]])
    start, end = K @ inside, K @ free
    edge = start + (end - start) * rng.uniform(0.05, 1.5, len(K)) + 1e-3 * np.sign(end - start) * (abs(K) @ abs(inside))
    lower, upper = np.where(end < start, edge, -np.inf), np.where(end > start, edge, np.inf)
    return {"G": G, "columns": columns, "lower": lower, "upper": upper}


def limited(G, columns, lower, upper):
    """The options of the call, and the limits as the oracle takes them. Those of G come before those of `columns`."""
    n = G.shape[1]
    K = np.vstack([G, np.eye(n)[columns]])
    bounds = np.full((2, n), [[-np.inf], [np.inf]])
    bounds[:, columns] = lower[len(G) :], upper[len(G) :]
    return {"inequality": (G, lower[: len(G)], upper[: len(G)]), "bounds": tuple(bounds)}, (K, lower, upper)


def _draw_bounded(rng):
    case = hardships.draw(rng, largest=9)
    return case, _draw_limits(rng, case, _least_squares(case))


def _bounded(case, **given):
    options, limits = limited(**given)
    call = partial(sq.solve, case.A, case.b, sigma=case.sigma, equality=_equality(case), **options)
    return Trial(
        case, call, lambda: oracle.solve_qp(*oracle.normal(case.A, case.b, case.sigma), *case.constraints, limits)
    )


def _draw_hessian(rng):
    """A case, and a Hessian from it that stays definite when it is rounded."""
    case = hardships.draw(rng, stiff=False, largest=9)
    M = case.A / case.sigma[:, None]
    P = np.triu(M.T @ M) + np.triu(M.T @ M, 1).T
    P += np.diag(1e-12 * np.where(P.diagonal() > 0, P.diagonal(), case.x0**-2))
    return case, {"P": P, "c": (case.b / case.sigma) @ M}


def _draw_qp(rng):
    case, arguments = _draw_hessian(rng)
    if rng.random() < 0.6:
        arguments |= _draw_limits(rng, case, oracle.solve_qp(arguments["P"], arguments["c"], *case.constraints))
    return case, arguments


def _qp(case, P, c, **given):
    options, limits = limited(**given) if given else ({}, None)
    call = partial(sq.solve_qp, P, -c, equality=_equality(case), **options)
    return Trial(case, call, partial(oracle.solve_qp, P, c, *case.constraints, limits))


def _fem(case, P, c):
    def call():
        return fem.solve(P, c, fem.Constraints(len(c)).relate("rows", case.B, case.d))

    return Trial(case, call, partial(oracle.solve_qp, P, c, *case.constraints))


def _draw_any_matrix(rng):
    return general_matrices.draw(rng), {}


def _any_matrix(case):
    """K is unsymmetric or complex."""

    def call():
        return fem.solve(case.A, case.b, fem.Constraints(len(case.b)).relate("rows", case.B, case.d))

    exact = general_matrices.exact(case.A, case.b, case.B, case.d)
    is_beyond_reach = exact is not None and general_matrices.is_singular_to_rounding(case.A, case.B)
    return Trial(case, call, lambda: exact, (sq.UnboundedError, sq.ConvergenceError) if is_beyond_reach else ())


def _draw_indefinite(rng):
    """Some rows come again with a negative sign and less weight, so that there is still a minimum."""
    case = hardships.draw(rng)
    again = np.flatnonzero(rng.random(len(case.b)) < 0.3)
    b_again = case.b[again] * rng.uniform(0.5, 2, len(again))
    sigma_again = case.sigma[again] * (1 + 10 ** rng.uniform(-3, 1, len(again)))
    return case, {"again": again, "b_again": b_again, "sigma_again": sigma_again}


def _indefinite(case, again, b_again, sigma_again):
    A, b, sigma = np.vstack([case.A, case.A[again]]), np.append(case.b, b_again), np.append(case.sigma, sigma_again)
    signs, (B, d) = np.where(np.arange(len(b)) < len(case.b), 1.0, -1.0), case.constraints
    call = partial(sq.solve_indefinite, A, b, signs, sigma=sigma, equality=(B, d))
    return Trial(case, call, lambda: oracle.solve_qp(*oracle.normal(A, b, sigma, signs), B, d))


def _draw_norm_constrained(rng):
    case = hardships.draw(rng, constraints=False, largest=8)
    stretch = bool(rng.random() < 0.25)
    radius = np.linalg.norm(_least_squares(case)) * (rng.uniform(1.1, 3) if stretch else 10 ** rng.uniform(-3, 0.2))
    return case, {"radius": radius, "stretch": stretch}


def _norm_constrained(case, radius, stretch):
    call = partial(sq.solve_norm_constrained, case.A, case.b, radius, stretch, sigma=case.sigma)
    return Trial(case, call, lambda: oracle.on_sphere(*oracle.normal(case.A, case.b, case.sigma), radius, stretch))


def _total(case):
    return Trial(case, partial(sq.solve_total, case.A, case.b), partial(oracle.total, case.A, case.b))


def _streamed(case):
    blocks = [(case.A[rows], case.b[rows], case.sigma[rows]) for rows in np.array_split(np.arange(len(case.b)), 3)]
    return Trial(case, partial(sq.solve_streamed, blocks, equality=_equality(case)), partial(_least_squares, case))


def _long_stream(case):
    """The rows are summed, as those of a long stream are. A condition beyond 1e15 does not survive that."""
    short = _streamed(case)

    def call():
        with _with_summed_rows():
            return short.call()

    return Trial(case, call, short.exact, (sq.UnboundedError, sq.ConvergenceError))


def _draw_blocked(rng):
    case = hardships.draw(rng, stiff=rng.random() < 0.3)
    return case, {"blocks": int(rng.integers(1, 4))}


def _blocked(case, blocks):
    call = partial(sq.solve_blocked, case.A, case.b, sigma=case.sigma, equality=_equality(case), blocks=blocks)
    return Trial(case, call, partial(_least_squares, case), sq.MethodError)


def _stepwise(case):
    chosen = []

    def call():
        selection = sq.stepwise(case.A, case.b, sigma=case.sigma)
        chosen[:] = selection.columns
        return selection.solution

    def exact():
        x = np.zeros(len(case.x0))
        x[chosen] = oracle.solve(case.A[:, chosen], case.b, sigma=case.sigma) if chosen else 0
        return x

    return Trial(case, call, exact, columns=chosen)


def _draw_statistics(rng):
    case = hardships.draw(rng)
    rtol = rng.choice([1e-10, 1e-10, 1e-6, 1e-3])
    share = rng.choice([0, 0.1, 0.4])
    return case, {"rtol": rtol, "long_rows": _draw_marks(rng, case, share)}


def _statistics(case, rtol, long_rows):
    """The answer is 1 plus the worst error of a variance or a leverage. The `long_rows` count as dense."""
    B = case.constraints[0]

    @_with_dense_rows(long_rows)
    def call():
        factor = sq.factorize(case.A, sigma=case.sigma, equality=B if len(B) else None)
        C, leverages, _ = oracle.statistics(case.A, B, sigma=case.sigma)
        varying = C.diagonal() > 1e-200 * C.max()  # the others are zero, but for the oracle's rounding
        ratios = factor.variances(rtol=rtol)[varying] / C.diagonal()[varying]
        worst = abs(np.append(ratios - 1, factor.leverages(rtol=rtol) - leverages)).max()
        return SimpleNamespace(x=np.array([1 + worst]), error_estimate=rtol)

    return Trial(case, call, lambda: np.ones(1))


class Door(NamedTuple):
    """`draw(rng)` gives a Case and a dictionary of arguments, and `pose(case, **arguments)` their Trial."""

    draw: Callable
    share: int  # of the random problems
    pose: Callable


DOORS = {
    "solve": Door(_draw_solve, 30, _solve),
    "named method": Door(_draw_named_method, 12, _solve),
    "sigma=0": Door(_draw_exact_rows, 4, _exact_rows),
    "updates": Door(_draw_updates, 6, _updates),
    "bounds": Door(_draw_bounded, 12, _bounded),
    "solve_qp": Door(_draw_qp, 6, _qp),
    "fem.solve": Door(_draw_hessian, 2, _fem),
    "fem.solve by LU": Door(_draw_any_matrix, 4, _any_matrix),
    "solve_indefinite": Door(_draw_indefinite, 6, _indefinite),
    "solve_norm_constrained": Door(_draw_norm_constrained, 5, _norm_constrained),
    "solve_total": Door(partial(_draw_case, constraints=False, stiff=False, largest=8), 3, _total),
    "solve_streamed": Door(_draw_case, 2, _streamed),
    "long streams": Door(_draw_case, 4, _long_stream),
    "solve_blocked": Door(_draw_blocked, 6, _blocked),
    "stepwise": Door(partial(_draw_case, constraints=False), 2, _stepwise),
    "iterative": Door(_draw_iterative, 10, _iterative),
    "operator": Door(_draw_iterative, 5, partial(_iterative, form=aslinearoperator)),
    "dual": Door(_draw_dual, 6, _dual),
    "damped factor": Door(_draw_damped_factor, 4, _damped_factor),
    "statistics": Door(_draw_statistics, 8, _statistics),
    "cov": Door(_draw_correlated, 6, _correlated),
}


@dataclass
class Problem:
    """All that fixes a trial."""

    door: str
    case: hardships.Case
    arguments: dict

    def pose(self):
        return DOORS[self.door].pose(self.case, **self.arguments)


def draw(door, seed):
    return Problem(door, *DOORS[door].draw(np.random.default_rng([seed, *door.encode()])))


def trial(door, seed):
    return draw(door, seed).pose()


def store(name, door, seed):
    """Keep a random problem as named arrays. Its seed only records where it came from."""
    problem, path = draw(door, seed), STORED / f"{name}.npz"
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(path, door=door, seed=seed, **asdict(problem.case), **problem.arguments)


def load(name):
    with np.load(STORED / f"{name}.npz", allow_pickle=False) as file:
        values = {key: array if array.ndim else array.item() for key, array in file.items() if key != "seed"}
    values["tags"] = values["tags"].tolist()
    case = hardships.Case(**{field.name: values.pop(field.name) for field in fields(hardships.Case)})
    return Problem(values.pop("door"), case, values)


class Outcome(NamedTuple):
    """The verdict on a problem, a line of details, and the true and the estimated error if there is an answer.

    The verdict is "right", "warned", "declined" (beyond a documented limit), "unsolvable", or one of the FAULTS:
    "wrong" for an error above 10 times the estimate with no warning, "hopeful" for one with a warning and for a
    RankWarning that is not true, and "refused" for an error raised on a problem that has a solution.
    """

    verdict: str
    details: str
    error: float | None = None
    estimate: float | None = None


def is_worse(verdict, other):
    """Whether a verdict is further from "right" than another."""
    order = ["right", "unsolvable", "warned", "declined", "refused", "hopeful", "wrong"]
    return order.index(verdict) > order.index(other)


def judge(door, seed):
    """The verdict on a random problem, and a line of details."""
    outcome = examine(draw(door, seed))
    return outcome.verdict, f"{door} {seed} {outcome.details}"


def examine(problem):
    posed, case = problem.pose(), problem.case
    details = f"{case.A.shape} {len(case.B)} [{', '.join(case.tags)}]"
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            solution = posed.call()
        except posed.limit:
            return Outcome("declined", details)
        except sq.SparseLsqError as error:
            return Outcome("unsolvable" if posed.exact() is None else "refused", f"{details} {error!r}")
    if (exact := posed.exact()) is None:
        return Outcome("unsolvable", details)

    x = solution.u if problem.door.startswith("fem.solve") else solution.x
    error, estimate = oracle.relative_error(x, exact), solution.error_estimate
    # A warning that speaks only of the forces is judged by `beyond_x`.
    categories = {warning.category for warning in caught if "is accurate, but" not in str(warning.message)}
    if "deficient" in case.tags:  # the warning is due, and `exact` is the solution of least norm
        categories.discard(sq.RankWarning)
    false_rank = False
    if sq.RankWarning in categories:
        errors = errors_after_truncation(problem, x, posed.columns)
        false_rank = not errors
        error = min([error, *errors])
    details += f" error {error:.0e}, estimate {estimate:.0e}, {getattr(solution, 'method', '')} "
    details += " ".join(str(warning.message)[:90] for warning in caught)

    if false_rank:
        verdict, details = "hopeful", f"{details}; but no singular value is near the rank tolerance"
    elif problem.door == "statistics" and categories:  # the warning says that rtol is missed, and gives no estimate
        verdict = "warned"
    elif np.fmin(error, np.inf) <= 10 * max(estimate, 1e-16):  # an error of NaN counts as infinite
        verdict = "warned" if categories else "right"
    else:
        verdict = "hopeful" if categories else "wrong"
    return Outcome(verdict, details, float(error), float(estimate))


def examine_loosely(problem, seed):
    """The same with a random `rtol`, and every other time a start. A silent error above that `rtol` is wrong too."""
    rng = np.random.default_rng([seed, 29])
    rtol = 10 ** -rng.uniform(1, 13)
    exact, x0 = problem.pose().exact(), None
    if exact is not None and rng.random() < 0.5:
        sizes = abs(exact) if rng.random() < 0.5 else abs(exact).max()
        x0 = exact + 10 ** rng.uniform(-14, 3) * sizes * rng.standard_normal(len(exact))
    with _with_arguments(rtol, x0):
        outcome = examine(problem)
    outcome = outcome._replace(details=f"{outcome.details} rtol {rtol:.0e}, {'no' if x0 is None else 'with'} start")
    if outcome.verdict == "right" and problem.door != "statistics" and outcome.error > rtol:
        return outcome._replace(verdict="wrong")
    return outcome


def errors_after_truncation(problem, x, columns=None):
    """The error of x if the weakest direction is null, if the two weakest are, and so on while that is defensible.

    After a RankWarning the estimate speaks of the solution that is orthogonal to the null directions. That is the exact
    solution of the same problem with those directions as further constraints. Any matrix within the rank tolerance
    may be the one that is truncated, so only the error beyond the spread of a few such solutions counts.
    """
    if columns is not None:
        case = problem.case
        case = replace(case, A=case.A[:, columns], B=case.B[:, columns], x0=case.x0[columns])
        problem, x = Problem("solve", case, {"method": "auto", "damp": 0.0, "backend": "auto"}), x[columns]
    case = problem.case
    (B, d), n = case.constraints, len(case.x0)
    damping = problem.arguments["damp"] * np.eye(n) if problem.arguments.get("damp") else np.empty((0, n))
    M = np.vstack([case.A, damping, B])
    if problem.door == "operator":  # its entries are unknown, so it can only be scaled as a whole
        sizes = np.append(np.full(len(case.A), np.linalg.norm(case.A, 2)), np.linalg.norm(B, axis=1))
        scales = [(truncation.reciprocal(sizes), np.ones(n))]
    else:
        scales = truncation.equilibrations(M)

    rng = np.random.default_rng(0)

    def exact_without(directions, change=0.0):
        A, rows = (part * (1 + change * rng.standard_normal(part.shape)) for part in (case.A, B))
        rows = np.vstack([rows, directions])
        # Under inequalities any minimum will do, so x keeps the part that it has along the null directions.
        parts = directions @ x if "lower" in problem.arguments else np.zeros(len(directions))
        truncated = replace(case, A=A, B=rows, d=np.append(d, parts), independent=len(rows))
        return replace(problem, case=truncated).pose().exact()

    errors = []
    for bases in truncation.null_spaces(M, scales):
        if len(B) + len(bases[0]) > n:
            break
        exact = exact_without(bases[0])
        others = [exact_without(basis, truncation.tolerance(M)) for basis in bases[1:]]
        if exact is None:
            errors.append(np.inf)
            continue
        doubt = max((oracle.relative_error(other, exact) for other in others if other is not None), default=0.0)
        errors.append(max(oracle.relative_error(x, exact) - doubt, 0.0))
    return errors
