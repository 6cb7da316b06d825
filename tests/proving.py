"""`verify` on the hard random problems, judged against the unrounded solution of the data exactly as they are given."""

from itertools import combinations
from typing import NamedTuple

import flint
import numpy as np
import oracle
import trials

import sparselsq as sq

DOORS = ("solve", "sigma=0", "bounds")  # those of `trials` that draw the problems
SHARES = (6, 1, 2)
# "tight" is a bound within ten times the true error, and "false" one that does not hold, or such an enclosure.
VERDICTS = ("tight", "loose", "unproved", "no unique solution", "false")
BITS = 3000


class Outcome(NamedTuple):
    verdict: str
    tags: list
    details: str


def exact_solution(A, b, B, d, weights, damp=0.0, limits=None):
    """A list of narrow balls, or None unless there is one solution. `limits` is as in `oracle.solve_qp`."""
    B, d = _independent(B, d)
    if B is None or (not damp and oracle.rank(np.vstack([A, B])) < A.shape[1]):
        return None
    WA = flint.arb_mat([[weight * value for value in row] for weight, row in zip(weights, A.tolist(), strict=True)])
    damping = _matrix(damp * np.eye(A.shape[1]))
    N, c = _matrix(A.T) * WA + damping * damping, WA.transpose() * _matrix(b[:, None])

    K, lower, upper = limits or (B[:0], d[:0], d[:0])
    signs, edges = np.where(np.isfinite(lower), 1, -1).tolist(), np.where(np.isfinite(lower), lower, upper)
    rows = np.flatnonzero(np.isfinite(edges)).tolist()
    for active in (list(chosen) for size in range(len(rows) + 1) for chosen in combinations(rows, size)):
        C = np.vstack([B, K[active]])
        if oracle.rank(C) < len(C):
            continue
        x, y = _stationary(N, c, C, np.append(d, edges[active]))
        values = (_matrix(K) * flint.arb_mat(len(x), 1, x)).entries() if rows else []
        slacks = [signs[i] * (values[i] - edges[i].item()) for i in rows if i not in active]
        forces = [signs[i] * force for i, force in zip(active, y[len(d) :], strict=True)]
        if not any(value < 0 for value in slacks + forces):
            return x
    return None


def _matrix(M):
    return flint.arb_mat(*M.shape, M.ravel().tolist())


def _independent(B, d):
    """The rows that do not follow exactly from earlier ones. B is None if they contradict each other."""
    if (rank := oracle.rank(B)) == len(B):
        return B, d
    if rank < oracle.rank(np.column_stack([B, d])):
        return None, d
    kept = [i for i in range(len(B)) if oracle.rank(B[: i + 1]) > oracle.rank(B[:i])]
    return B[kept], d[kept]


def _stationary(N, c, C, d):
    n = N.nrows()
    rows = [row + (-C[:, i]).tolist() for i, row in enumerate(N.tolist())]
    rows += [row + [0] * len(C) for row in C.tolist()]
    side = flint.arb_mat(len(rows), 1, c.entries() + d.tolist())
    solution = flint.arb_mat(rows).solve(side, algorithm="precond").entries()
    assert all(value.rad() < flint.arb(2) ** -1200 for value in solution)
    return solution[:n], solution[n:]


def judged(proof, x, exact):
    """The verdict on a proof about x, and the true error."""
    if exact is None:
        return "no unique solution" if proof.error_bound is None else "false", np.nan
    if proof.error_bound is None:
        return "unproved", np.nan
    squared_error = sum((value - given) * (value - given) for value, given in zip(exact, x.tolist(), strict=True))
    squared_length = sum(value * value for value in exact)
    ends = zip(proof.lower.tolist(), exact, proof.upper.tolist(), strict=True)
    is_false = any(value < lower or value > upper for lower, value, upper in ends)
    is_false |= squared_error > flint.arb(proof.error_bound) ** 2 * squared_length
    is_false |= squared_error < flint.arb(proof._least_error) ** 2 * squared_length
    error = float((squared_error.mid() / squared_length.mid()).sqrt()) if squared_length > 0 else np.inf
    if is_false:
        return "false", error
    return "tight" if proof.error_bound <= 10 * max(error, 1e-30) else "loose", error


def examine(door, seed):
    """The x is the exact one, rounded, and most times changed in norm or in each entry by 1e-15 to 1e-3."""
    problem, rng = trials.draw(door, seed), np.random.default_rng(seed)
    case, arguments = problem.case, problem.arguments
    A, b, B, d, damp = case.A, case.b, case.B, case.d, arguments.get("damp", 0.0)
    options, limits = trials.limited(**arguments) if door == "bounds" else ({}, None)
    with flint.ctx.workprec(BITS):
        if door != "sigma=0" and rng.random() < 0.3:
            options["weights"] = case.sigma**-2
            weights = list(map(flint.arb, options["weights"].tolist()))
        else:
            options["sigma"] = case.sigma
            weights = [flint.arb(value) ** -2 for value in case.sigma.tolist()]
        exact = exact_solution(A, b, B, d, weights, damp, limits)

        x = case.x0 if exact is None else np.array([float(value) for value in exact])
        sizes = abs(x) if rng.random() < 0.5 else np.linalg.norm(x)
        x = x + (rng.random() < 0.8) * 10 ** rng.uniform(-15, -3) * sizes * rng.standard_normal(len(x))
        if door == "sigma=0":
            order = arguments["order"]
            A, b = np.vstack([A, B])[order], np.append(b, d)[order]
            options["sigma"] = np.append(case.sigma, 0 * d)[order]
        elif len(B):
            options["equality"] = B, d
        proof = sq.verify(A, b, x, damp=damp, threads=1, **options)
        verdict, error = judged(proof, x, exact)
    details = f"{case.A.shape} {len(B)} [{', '.join(case.tags)}] error {error:.1e}: {proof}"
    return Outcome(verdict, case.tags, details)
