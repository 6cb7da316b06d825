"""Small problems that between them call every compiled kernel.

Their order is that of the catalogue in `support/compiling`, so the commonest work comes first.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import product
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from .. import (
    MethodError,
    factorize,
    fem,
    gallery,
    geodesy,
    solve,
    solve_blocked,
    solve_indefinite,
    solve_nonlinear,
    solve_norm_constrained,
    solve_qp,
    solve_streamed,
    solve_total,
    stepwise,
    verify,
)
from ..problem.options import METHODS, Method


def exercises() -> dict[str, Callable[[], object]]:
    small, middle, large = map(gallery.distance_network, (8, 30, 100))
    dissected = gallery.distance_network(130)
    A, b, held = small.A, small.b, (small.B, small.d)
    regular = sparse.vstack([A, sparse.eye_array(A.shape[1])], format="csr")
    sides, stiff = np.ones(regular.shape[0]), np.logspace(0, -40, middle.A.shape[0])
    return {
        "large problems": partial(solve, large.A, large.b, equality=(large.B, large.d)),
        "weights": partial(solve, large.A, large.b, equality=(large.B, large.d), sigma=np.linspace(1, 2, len(large.b))),
        "dissection": partial(solve, dissected.A, dissected.b, equality=(dissected.B, dissected.d)),
        "small problems": lambda: [solve(A, b, equality=held, sigma=sigma) for sigma in (None, 2.0)],
        "dense rows": _dense_rows,
        "many right-hand sides": lambda: solve(large.A, np.tile(large.b, (20, 1)).T, equality=(large.B, large.d)),
        **{name: partial(solve, A, b, equality=held, method=cast(Method, name)) for name in METHODS},
        "large fronts": _large_fronts,
        "SuiteSparse": lambda: _on_suitesparse(regular, sides),
        "orderings": partial(solve, middle.A, middle.b, equality=(middle.B, middle.d), ordering="metis"),
        "stiff weights": lambda: _statistics(middle, stiff),
        "statistics": lambda: _statistics(middle, None),
        "missing rank": lambda: [solve(M, np.ones(M.shape[0])).rank for M in (middle.A, middle.A.T)],
        "operators": lambda: solve(aslinearoperator(regular), sides),
        "multigrid": lambda: solve((p := gallery.levelling_network(100)).A, p.b, damp=1e-3, method="iterative"),
        "updates": lambda: _updates(regular),
        "inequalities": lambda: _inequalities(regular, sides),
        "other objectives": lambda: _other_objectives(regular, sides),
        "blocks": partial(solve_blocked, A, b, equality=held, blocks=2, variances=True),
        "nonlinear": lambda: solve_nonlinear(
            lambda x: regular @ x**3 - sides, sides[: A.shape[1]], jac_sparsity=regular
        ),
        "small finite elements": partial(_structure, 6),
        "large finite elements": partial(_structure, 60),
        "frequency responses": partial(_response, 60),
        "unsymmetric matrices": partial(_unsymmetric, 300),
        "extended precision": partial(_slender, 30_000),
        "inequalities in extended precision": partial(_convex_fit, 3000),
        "proofs": lambda: _proofs(middle),
        "surveys": _survey,
    }


def _dense_rows() -> None:
    A = np.random.default_rng(0).standard_normal((40_000, 8))
    solve(A, A[:, 0] ** 2, sigma=2.0)


def _large_fronts() -> None:
    A = sparse.random_array((4000, 1500), density=0.01, rng=0, format="csr")
    for method in ("cholesky", "weighting"):
        solve(A, np.ones(4000), method=method, threads=2)  # a single thread shares no front


def _on_suitesparse(A: sparse.csr_array, b: np.ndarray) -> None:
    with suppress(MethodError):  # it is not installed
        for method in ("cholesky", "weighting"):
            solve(A, b, method=method, backend="suitesparse")


def _statistics(p: gallery.Example, sigma: np.ndarray | None) -> None:
    factor = factorize(p.A, equality=p.B, sigma=sigma)
    factor.solve(p.b, p.d)
    factor.variances(sparse.csr_array(np.ones((1, p.A.shape[1]))))
    factor.leverages(rtol=1e-14)


def _updates(A: sparse.csr_array) -> None:
    factor = factorize(A)
    factor.add_rows(A[:2])
    factor.remove_rows([0])
    factor.solve(np.ones(factor.shape[0]))
    factor.remove_columns([0])
    factor.add_columns(np.ones((factor.shape[0], 1)))
    factor.solve(np.ones(factor.shape[0]))
    stepwise(A, np.ones(A.shape[0]), max_columns=3)


def _inequalities(A: sparse.csr_array, b: np.ndarray) -> None:
    solve(np.vander(np.linspace(0, 1, 9), 4), np.cos(np.arange(9) / 4), bounds=(0, None))
    for method in ("auto", "lcp", "interior"):
        solve(A, b, bounds=(0, 0.5), method=method)
        solve(A, b, inequality=(A[:9], None, 0), method=method)
        solve_qp(A.T @ A, -b @ A, bounds=(0, 0.5), inequality=(A[:9], None, 0), method=method)


def _other_objectives(A: sparse.csr_array, b: np.ndarray) -> None:
    signs = np.append(-1, b[1:])
    solve_indefinite(A, b, signs, sigma=np.append(10, b[1:]))
    solve_indefinite(A, b, signs, sigma=np.append(10, b[1:]), equality=(A[:2], b[:2]), method="antitriangular")
    solve_norm_constrained(A, b, 1.0)
    solve_total(A, A @ b[: A.shape[1]] + 1e-3)
    solve_streamed([(A, b)] * 2)


def _structure(side: int) -> None:
    n = (A := gallery.levelling_network(side).A).shape[1]
    constraints = fem.Constraints(n).prescribe("support", [0], 0.0)
    fem.factorize(A.T @ A, constraints).refactor(2 * A.T @ A).solve(np.ones((n, 2)))
    fem.modes(A.T @ A, sparse.eye_array(n), constraints, 2)


def _response(side: int) -> None:
    n = (A := gallery.levelling_network(side).A).shape[1]
    K, M = A.T @ A, sparse.eye_array(n)
    for phase in (1, 1j):  # the second makes the constraints complex
        constraints = fem.Constraints(n).relate("wave", np.eye(1, n) - phase * np.eye(1, n, n - 1), 0.0)
        fem.harmonic(K, M, np.ones(n), constraints, [0.1, 0.11], damping=M)


def _unsymmetric(n: int) -> None:
    """One front of several tiles, in which rows are exchanged."""
    K = np.random.default_rng(0).uniform(1, 2, (n, n))
    for factor, columns in product((1, 1j), (1, 2)):
        fem.solve(sparse.csr_array(factor * K), np.ones((n, columns)), fem.Constraints(n))
    skew = sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(2 * n, 2 * n))  # it needs a matching
    fem.solve(skew, np.ones(2 * n), fem.Constraints(2 * n))


def _slender(n: int) -> None:
    """The bending of a long beam, which is too ill-conditioned for doubles."""
    D = sparse.csr_array(sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, -1, -2], shape=(n, n)))
    fem.solve(D.T @ D, np.ones(n), fem.Constraints(n))
    solve_indefinite(sparse.vstack([D, D[:1] / 2]), np.ones(n + 1), np.append(np.ones(n), -1))


def _convex_fit(n: int) -> None:
    curvature = sparse.csr_array(sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n)))
    solve(sparse.eye_array(n), np.sin(np.linspace(0, 7, n)), inequality=(curvature, 0, None), method="interior")


def _proofs(p: gallery.Example) -> None:
    for heaviest in (1.0, 1e16):  # the second needs double-double
        weights = np.resize([heaviest, 1, 1, 1, 1], len(p.b))
        verify(p.A, p.b, np.zeros(p.A.shape[1]), weights=weights, equality=(p.B, p.d))


def _survey() -> None:
    network = geodesy.Network().add_points(["A", "B"], [0, 0], [0, 100], fixed="xy").add_points("P", 80, 50)
    network.add_distances(["A", "B", "A"], "P", [94.341, 94.338, 94.343], cov=1e-6 * (1 + np.eye(3)))
    geodesy.adjust(network)
