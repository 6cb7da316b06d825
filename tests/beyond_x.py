"""`x_errors`, the weighted residuals and the multipliers of a hard random problem, against 3000-bit arithmetic."""

import warnings
from typing import NamedTuple

import flint
import numpy as np
import oracle

import sparselsq as sq

DOORS = (
    "solve", "named method", "sigma=0", "updates", "bounds", "solve_qp", "fem.solve", "solve_indefinite",
    "solve_norm_constrained", "solve_total", "solve_streamed", "long streams", "solve_blocked", "iterative",
    "operator", "dual", "damped factor", "cov",
)  # fmt: skip
# A force is right if it has 12 digits, as x has under stiff weights. Below 8 digits a warning is due.
RIGHT, TRUSTED = 1e-12, 1e-8


class Exact(NamedTuple):
    """x as 3000-bit numbers, and in doubles the residual, the weighted residual and the multipliers."""

    x: list
    residual: np.ndarray
    weighted_residual: np.ndarray
    multipliers: np.ndarray

    def errors_of(self, x):
        """The true error of each unknown. The oracle's own leaves 1e-250 of the largest in an exact zero."""
        errors = np.array([float(abs(exact - value)) for exact, value in zip(self.x, x.tolist(), strict=True)])
        return errors * (errors > 1e-200 * abs(x).max())


def exact(A, b, B=None, d=None, *, sigma=None, weights=None, cov=None, signs=1.0, shift=0.0, P=None, c=None):
    """Minimise r'W r / 2 + x'(P + shift) x / 2 - c'x under B x = d. A trace of damping selects the least norm."""
    A = oracle.dense(A)
    m, n = A.shape
    B, d = (np.empty((0, n)), np.empty(0)) if B is None else (oracle.dense(B), np.asarray(d, float))
    with flint.ctx.workprec(3000):
        matrix = oracle._matrix
        N, side = matrix(np.eye(n)) * (shift + flint.arb(2) ** -1500), matrix(np.zeros((n, 1)))
        if P is not None:
            N, side = N + matrix(P), matrix(c[:, None])
        if m:
            W = matrix(np.diag(signs * np.ones(m))) * oracle._weighted(np.eye(m), sigma, weights, cov)
            N, side = N + matrix(A.T) * W * matrix(A), side + matrix(A.T) * W * matrix(b[:, None])
        K = oracle._saddle(N, B)[0]
        solution = K.solve(flint.arb_mat(K.nrows(), 1, [*side.entries(), *d.tolist()]), algorithm="approx").entries()
        r = y = np.empty(0)
        if m:
            precise = matrix(b[:, None]) - matrix(A) * flint.arb_mat(n, 1, solution[:n])
            r, y = (oracle._floats(part)[:, 0] for part in (precise, W * precise))
        return Exact([value.mid() for value in solution[:n]], r, y, -np.array([float(value) for value in solution[n:]]))


class Outcome(NamedTuple):
    """The verdicts on `x_errors` and on the forces, which are None where there is nothing to judge.

    `x_errors` is "honest", or "hopeful" if an error exceeds 10 times its estimate. `small` counts the unknowns below
    1e-8 of the largest that have 15 digits, and `recognised` those of them that are said to have at least 10.
    The forces are "right" to 12 digits, "fair" to 8, "warned", or "wrong".
    """

    x_errors: str | None = None
    small: int = 0
    recognised: int = 0
    forces: str | None = None
    details: str = ""


def examine(problem):
    """A problem whose x is not right, or whose rank is a decision, is left to `trials.examine`."""
    posed, case, arguments = problem.pose(), problem.case, problem.arguments
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            solution = posed.call()
        except sq.SparseLsqError:
            return Outcome()
    categories = {warning.category for warning in caught}
    if (sq.RankWarning in categories and "deficient" not in case.tags) or (x_rounded := posed.exact()) is None:
        return Outcome()
    x = solution.u if problem.door == "fem.solve" else solution.x
    if not oracle.relative_error(x, x_rounded) <= 10 * max(solution.error_estimate, 1e-16):
        return Outcome()

    rows, sides, multipliers = _held_rows(problem, solution)
    if oracle.rank(rows) < len(rows):
        return Outcome()
    A, b, weighting = _objective(problem, solution)
    truth = exact(A, b, rows, sides, **weighting)
    details = f"{case.A.shape} {len(case.B)} [{', '.join(case.tags)}] {getattr(solution, 'method', '')}"
    outcome = Outcome()
    if problem.door != "fem.solve":
        # The last two doors have no linear conditions, and a wrong active set is only as wrong as x.
        is_linear = problem.door not in ("solve_norm_constrained", "solve_total")
        is_same = oracle.relative_error(np.array([float(value) for value in truth.x]), x_rounded) <= 1e-15
        errors = truth.errors_of(x) if is_linear and is_same else abs(x - x_rounded)
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(errors / solution.x_errors).max()
        small = (abs(x) < 1e-8 * abs(x).max()) & (errors < 1e-15 * abs(x))
        recognised = small & (solution.x_errors <= 1e-10 * abs(x))
        outcome = Outcome("honest" if excess <= 10 else "hopeful", int(small.sum()), int(recognised.sum()))
        details += f", errors up to {excess:.0e} estimates, {recognised.sum()} of {small.sum()} small"

    weighted = getattr(solution, "weighted_residual", np.empty(0))
    if problem.door == "sigma=0":
        weighted = weighted[np.argsort(arguments["order"])][: len(b)]
    error = force_error(A, b, weighting, rows, x_rounded, truth, weighted, multipliers)
    if sq.AccuracyWarning in categories:
        verdict = "warned" if solution.error_estimate <= TRUSTED else None
    else:
        verdict = "right" if error <= RIGHT else "fair" if error <= TRUSTED else "wrong"
    return outcome._replace(forces=verdict, details=f"{details}, forces {error:.0e}, x {solution.error_estimate:.0e}")


def _held_rows(problem, solution):
    """The independent constraints and the active limits, their right-hand sides, and the solution's multipliers.

    Those of equalities that share theirs with a redundant row are NaN.
    """
    case, arguments = problem.case, problem.arguments
    rows, sides = case.constraints
    if problem.door == "fem.solve":
        multipliers = solution.reactions.get("rows", np.empty(0))
    elif problem.door == "sigma=0":
        multipliers = solution.weighted_residual[np.argsort(arguments["order"])][len(case.b) :]
    else:
        multipliers = solution.multipliers[: len(case.d)]
    multipliers = multipliers if len(multipliers) == len(rows) else np.full(len(rows), np.nan)
    if "lower" in arguments:
        columns = arguments["columns"]
        K = np.vstack([arguments["G"], np.eye(len(case.x0))[columns]])
        side = np.append(solution.active_inequalities, solution.active_bounds[columns])
        of_limits = np.append(solution.inequality_multipliers, solution.bound_multipliers[columns])
        rows = np.vstack([rows, K[side != 0]])
        sides = np.append(sides, np.where(side < 0, arguments["lower"], arguments["upper"])[side != 0])
        multipliers = np.append(multipliers, of_limits[side != 0])
    return rows, sides, multipliers


def _objective(problem, solution):
    """A, b, and the further arguments of `exact`."""
    case, arguments = problem.case, problem.arguments
    A, b = case.A, case.b
    if "P" in arguments:
        return A[:0], b[:0], {"P": arguments["P"], "c": arguments["c"]}
    if "cov" in arguments:
        return A, b, {"cov": arguments["cov"]}
    if "again" in arguments:
        sigma = np.append(case.sigma, arguments["sigma_again"])
        signs = np.where(np.arange(len(sigma)) < len(b), 1.0, -1.0)
        A, b = np.vstack([A, A[arguments["again"]]]), np.append(b, arguments["b_again"])
        return A, b, {"sigma": sigma, "signs": signs}
    if problem.door == "solve_total":
        with flint.ctx.workprec(1200):
            M = oracle._matrix(np.column_stack([A, b]))
            return A, b, {"shift": -oracle._lowest_eigenvector(M.transpose() * M)[0]}
    if problem.door == "solve_norm_constrained":
        return A, b, {"sigma": case.sigma, "shift": flint.arb(solution.multipliers[0].item())}
    return A, b, {"sigma": case.sigma, "shift": flint.arb(float(arguments.get("damp", 0.0))) ** 2}


@np.errstate(over="ignore")
def force_error(A, b, weighting, rows, x, truth, weighted, multipliers):
    """The largest error of a force, relative to itself or to a typical force of the lightest row.

    Forces are compared by their work: each is multiplied by the terms of its row. If all residuals, or a multiplier of
    a quadratic program, are within the rounding of these terms, they count as zero and need only be that small.
    """
    sizes = np.append(abs(A) @ abs(x) + abs(b), abs(rows) @ abs(x))
    found = np.append(weighted if len(weighted) else np.full(len(b), np.nan), multipliers)
    true = np.append(truth.weighted_residual, truth.multipliers)
    judged = ~np.isnan(found) & (sizes > 0)
    errors, works = (abs(found - true) * sizes)[judged], (abs(true) * sizes)[judged]
    if not len(b):
        terms = abs(weighting["P"]) @ abs(x) + abs(weighting["c"])
        level = ((rows != 0) @ (terms * abs(x)))[judged]
        is_zero = works + errors <= 1e-14 * level
        return (errors / np.maximum(works, 1e-300))[~is_zero].max(initial=0.0)
    variances = np.diag(weighting["cov"]) if "cov" in weighting else weighting.get("sigma", 1.0) ** 2
    present = A.any(axis=1) & (sizes[: len(b)] > 0)
    stiffnesses = (sizes[: len(b)] ** 2 / variances)[present]
    if not len(stiffnesses):
        return 0.0
    strains = abs(truth.residual[present]) / sizes[: len(b)][present]
    is_stiff = stiffnesses.max() > 1e10 * stiffnesses.min()
    is_zero = works + errors <= 1e-14 * (stiffnesses.min() if is_stiff else stiffnesses.max())
    return (errors / np.maximum(works, stiffnesses.min() * strains.mean() + 1e-300))[~is_zero].max(initial=0.0)
