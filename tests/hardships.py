"""Small random problems that mix the hardships on which solvers lose digits. A seed fixes each."""

from dataclasses import dataclass, field, replace

import numpy as np
import oracle


@dataclass
class Case:
    """Minimise |(A x - b) / sigma| subject to B x = d.

    The first `independent` rows of B are independent. The others are combinations of them, exact or rounded. `x0` is a
    point that meets the constraints to rounding, and `tags` names the hardships.
    """

    A: np.ndarray
    b: np.ndarray
    sigma: np.ndarray
    B: np.ndarray
    d: np.ndarray
    independent: int
    x0: np.ndarray
    tags: list = field(default_factory=list)

    @property
    def constraints(self):
        """The independent rows of B, and their right-hand sides."""
        return self.B[: self.independent], self.d[: self.independent]


def draw(rng, constraints=True, stiff=True, deficient=False, largest=14):
    """A problem of full rank in exact arithmetic, or if `deficient` perhaps one whose rank is exactly lower.

    Constraints that one rounding error could make dependent are redundant by definition, so none are drawn.
    """
    while True:
        case = _attempt(rng, constraints, stiff, deficient, largest)
        B = case.constraints[0]
        full = "deficient" in case.tags or oracle.rank(np.vstack([case.A, B])) == len(case.x0)
        if full and oracle.rank(B) == len(B) and not oracle.dependent_to_rounding(B):
            return case


def _attempt(rng, constraints, stiff, deficient, largest):
    tags = []

    def chance(share, tag):
        tags.extend([tag] * (hit := bool(rng.random() < share)))
        return hit

    n = int(rng.integers(2, 3 * largest if rng.random() < 0.1 else largest))
    p = int(rng.integers(1, max(2, min(n, 7)))) if constraints and rng.random() < 0.65 else 0
    m = n + int(rng.integers(-p // 2, 2 * n + 2))
    exactly = deficient and chance(0.15, "deficient")
    A, B = (_matrix(rng, rows, n, tags, exactly) for rows in (m, p))
    if exactly:
        A, B = (M @ np.random.default_rng(n + m).integers(-1, 2, (n, n - 1)) @ np.eye(n - 1, n) for M in (A, B))
        A, B = (M + np.outer(M[:, 0], np.eye(n)[-1]) for M in (A, B))
    else:
        if chance(0.2, "near columns"):
            A = _nearly_dependent(rng, A.T).T
        if chance(0.25, "near rows"):
            A = _nearly_dependent(rng, A)
        if p > 1 and chance(0.35, "near constraints"):
            B = _nearly_dependent(rng, B)

    def scales(count, decades=(3, 8, 15)):
        exponents = rng.uniform(-1, 1, count) * rng.choice(decades)
        return 2.0 ** np.rint(3.3 * exponents) if exactly or rng.random() < 0.3 else 10**exponents

    x0 = rng.standard_normal(n)
    if not exactly and chance(0.35, "columns of A"):
        A = A * (columns := scales(n))
        x0 = x0 / columns if rng.random() < 0.5 else x0
    if p and not exactly and chance(0.15, "columns of B"):
        B = B * scales(n, (3, 8))
    if chance(0.25, "units"):
        columns = scales(n, (2, 4) if exactly else (3, 8, 15))
        A, B, x0 = A * columns, B * columns, x0 / columns
    if chance(0.15, "rows"):
        A, B = A * scales(m, (3, 8) if stiff else (2,))[:, None], B * scales(p)[:, None]

    b = A @ x0 + rng.choice([0, 1e-8, 1]) * rng.standard_normal(m) * (abs(A) @ abs(x0))
    b = rng.standard_normal(m) if rng.random() < 0.3 else b
    d = B @ x0
    if p and chance(0.3, "any d"):
        d = rng.standard_normal(p) * (abs(B) @ abs(x0))
    sigma = np.ones(m)
    if stiff and chance(0.25, "stiff"):
        sigma = 10 ** (rng.uniform(-1, 1, m) * rng.choice([8, 15, 30]))
    elif stiff and chance(0.25, "layers"):
        sigma = 10.0 ** rng.choice(rng.integers(-25, 10, 3), m)
    elif chance(0.4, "weights"):
        sigma = 10 ** rng.uniform(-2, 2, m)
    case = Case(A=A, b=b, sigma=sigma, B=B, d=d, independent=p, x0=x0, tags=tags)
    return _with_redundant_row(rng, case) if p and chance(0.2, "redundant") else case


def _matrix(rng, m, n, tags, exactly):
    kind = rng.choice(["integers", "graph"] if exactly else ["integers", "graph", "normal", "sparse", "band", "powers"])
    tags.extend([str(kind)] * bool(m))
    if kind == "integers":
        return 1.0 * rng.integers(-2, 3, (m, n))
    if kind == "graph":
        unit = np.eye(n)
        return unit[rng.integers(n, size=m)] - unit[rng.integers(n, size=m)] * (rng.random((m, 1)) < 0.8)
    if kind == "powers":
        return np.vander(rng.uniform(0, 10 ** rng.uniform(0, 3), m), min(n, 7), True) @ np.eye(min(n, 7), n) + (
            rng.standard_normal((m, n)) * (np.arange(n) >= 7)
        )
    M = rng.standard_normal((m, n))
    if kind == "band":
        return M * (abs(np.arange(m)[:, None] % n - np.arange(n) + 1) <= 1)
    return M if kind == "normal" else M * (rng.random((m, n)) < max(0.3, 2.5 / n))


def _nearly_dependent(rng, M):
    """Some rows become combinations of one or two others, but for a relative change of 1e-13 to 1e-3."""
    M = M.copy()
    for _ in range(int(rng.integers(1, 3)) if len(M) > 1 else 0):
        row, *others = rng.choice(len(M), min(len(M), int(rng.integers(2, 4))), replace=False)
        combination = rng.choice([1.0, -2.0, 0.3], len(others)) @ M[others]
        sizes = abs(combination).max() if rng.random() < 0.5 else abs(combination) + abs(M[row])
        M[row] = combination + 10 ** rng.uniform(-13, -3) * rng.standard_normal(M.shape[1]) * sizes
    return M


def _with_redundant_row(rng, case):
    rows = rng.choice(case.independent, min(case.independent, int(rng.integers(1, 4))), replace=False)
    y = rng.choice([1.0, -1.0, 2.0] if "deficient" in case.tags or rng.random() < 0.5 else [0.1, -0.7, 3.0], len(rows))
    y = y / 2.0 ** np.frexp(abs(case.B[rows]).max(axis=1))[1]
    if "deficient" in case.tags:  # a rounded sum would change the rank of the stack
        y[1:] = 0
    row = oracle.product(y, np.column_stack([case.B, case.d])[rows])
    return replace(case, B=np.vstack([case.B, row[:-1]]), d=np.append(case.d, row[-1]))
