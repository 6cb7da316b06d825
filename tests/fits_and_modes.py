"""Nonlinear fits, modes and buckling, made from the hard random problems: alone, or as the cores of `coupling`.

A fit is a linear problem in z, posed in the unknowns x of z = x + x³ / size². Its exact solution follows from the
linear one. Half of the fits have no Jacobian. The modes are those of a hard Hessian with masses of very different
sizes. It buckles under a geometric stiffness of such sizes and of both signs. A grid that is coupled to it has neither,
so that it can be condensed exactly. Some modes are sought near a shift.
Each eigenvalue is held to its own error estimate.
"""

import warnings
from fractions import Fraction
from functools import partial
from time import process_time

import coupling
import flint
import hardships
import numpy as np
import oracle
import trials
from scipy import sparse
from scipy.optimize import NonlinearConstraint

import sparselsq as sq
from sparselsq import fem

SHARES = {"solve_nonlinear": 4, "fem.modes": 4, "fem.buckling": 4}  # of the random problems, as in `trials.DOORS`
SILENT_ERROR = 1e-8  # the most that an eigenvalue may have without a warning


def examine(door, seed, size=0):
    """The Outcome and the seconds of processor time, with a grid of that size if it is not 0."""
    rng = np.random.default_rng([seed, *door.encode()])
    details, call, exact = _fit(rng, size) if door == "solve_nonlinear" else _eigenproblem(door, rng, size)
    if exact is None:
        return trials.Outcome("unsolvable", details), 0.0
    start = process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = call()
        except sq.SparseLsqError as error:
            return trials.Outcome("refused", f"{details} {error!r}"), process_time() - start
    seconds = process_time() - start

    if door == "solve_nonlinear":
        error, estimate = oracle.relative_error(result.x, exact), result.error_estimate
        is_honest = np.fmin(error, np.inf) <= 10 * max(estimate, 1e-16)
    else:
        is_modes = door == "fem.modes"
        values = result.eigenvalues if is_modes else result.factors
        errors = abs(values - exact) / exact
        estimates = (result.eigenvalue_errors if is_modes else result.factor_errors) / exact
        error, estimate = errors.max(), estimates.max()
        is_honest = (errors <= estimates).all() and (caught or error <= SILENT_ERROR)
    categories = {warning.category for warning in caught}
    details += f" error {error:.0e}, estimate {estimate:.0e} "
    details += " ".join(str(warning.message)[:90] for warning in caught)
    if is_honest:
        verdict = "warned" if categories else "right"
    elif categories:  # the warning of a rank promises no digit
        verdict = "warned" if sq.RankWarning in categories else "hopeful"
    else:
        verdict = "wrong"
    return trials.Outcome(verdict, details, float(error), float(estimate)), seconds


def _described(case):
    return f"{case.A.shape} {case.independent} [{', '.join(case.tags)}]"


def _fit(rng, size):
    case = hardships.draw(rng)
    n, has_jacobian = len(case.x0), rng.random() < 0.5
    offsets = 1 + 0.1 * rng.standard_normal(n)
    details = _described(case) + ("" if has_jacobian else " by differences")
    if size:
        core = trials.Problem("solve", case, {"method": "auto", "damp": 0.0, "backend": "auto"})
        whole = coupling.couple("solve", core, size, rng)
        (A, b, sigma, _), (B, d) = whole.all_rows(), whole.all_equalities(redundant=False)
        z, own = np.empty(A.shape[1]), whole.place[:n]
        z[whole.place] = whole.exact()
        details += f" {whole.kind}, datum {whole.datum}:"
    else:
        A, b, sigma, (B, d) = sparse.csr_array(case.A), case.b, case.sigma, case.constraints
        z, own = oracle.solve(case.A, b, B, d, sigma=sigma), np.arange(n)

    # With the size |z| / 2, the solution is x = z / 2. The grid's unknowns stay linear.
    sizes, exact, start = np.full(len(z), np.inf), z.copy(), np.zeros(len(z))
    sizes[own], exact[own] = np.where(z[own] != 0, abs(z[own]) / 2, np.inf), z[own] / 2
    start[own] = exact[own] * offsets

    def bent(x):
        return x + x * (x / sizes) ** 2

    def jacobian(M, x):
        return sparse.csr_array(M) @ sparse.diags_array(1 + 3 * (x / sizes) ** 2)

    options = {"jac": partial(jacobian, A)} if has_jacobian else {"jac_sparsity": A}
    if len(d):
        options["equality"] = NonlinearConstraint(lambda x: B @ bent(x), d, d, jac=partial(jacobian, B))
    call = partial(sq.solve_nonlinear, lambda x: A @ bent(x) - b, start, sigma=sigma, threads=1, **options)
    return details, call, exact


def _geometric_stiffness(rng, sizes):
    """Symmetric, with rows of about these sizes. Only its zeros make it singular, and rounding keeps them."""
    n, kind = len(sizes), rng.choice(["diagonal", "full", "pairs", "tension"])
    G = np.triu(rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.6))
    if kind == "pairs":  # two halves that are coupled only to each other, as in shear
        half = rng.random(n) < 0.5
        G *= half != half[:, None]
    elif kind == "diagonal":
        G = np.diag(G.diagonal())
    elif kind == "tension":
        G = np.diag(np.where(rng.random(n) < 0.6, 1.0, -(10 ** rng.uniform(-12, 0))))
    roots = np.sqrt(sizes)
    return (G + G.T) * np.outer(roots, roots) * 10 ** rng.uniform(-9, 9), kind


def _eigenproblem(door, rng, size):
    core = trials.Problem("fem.solve", *trials.DOORS["fem.solve"].draw(rng))
    case, K = core.case, core.arguments["P"]
    n, B = len(K), case.constraints[0]
    masses = K.diagonal() * 10 ** (rng.uniform(-1, 1, n) * rng.choice([0.5, 3, 10]))
    count = min(int(rng.integers(1, 4)), n - len(B))
    details = f"{_described(case)} {count} modes"
    if size:
        whole = coupling.couple("fem.solve", core, size, rng)
        condensed, _, rows, _ = whole.condensed()
        K, B, own = whole.whole_hessian()[0], whole.all_equalities(redundant=False)[0], whole.place[:n]
        details += f" {whole.kind}, datum {whole.datum}:"
    else:
        condensed, rows, own = flint.arb_mat(K.tolist()), B, np.arange(n)

    constraints = fem.Constraints(K.shape[0]).relate("rows", B, np.zeros(B.shape[0]))
    if door == "fem.buckling":
        Kg, kind = _geometric_stiffness(rng, masses)
        exact = oracle.buckling_factors(condensed, Kg, rows)[:count]
        placed = sparse.eye_array(K.shape[0], format="csr")[own]
        call = partial(fem.buckling, K, placed.T @ sparse.csr_array(Kg) @ placed, constraints, len(exact), threads=1)
        return f"{details} {kind}", call, exact if len(exact) else None

    diagonal = np.zeros(K.shape[0])
    diagonal[own] = masses
    exact, shift = oracle.lowest_eigenvalues(condensed, masses, rows, n - len(case.constraints[0])), None
    if count and rng.random() < 0.3:  # beside an eigenvalue, or on it
        shift = rng.choice(exact) * (1 + rng.choice([0, 1e-9, 0.3]) * rng.standard_normal())
        exact = sorted(exact, key=lambda value: abs(Fraction(value) - Fraction(shift)))
    call = partial(fem.modes, K, sparse.diags_array(diagonal), constraints, count, shift=shift, threads=1)
    return details + " with a shift" * (shift is not None), call, np.sort(exact[:count]) if count else None
