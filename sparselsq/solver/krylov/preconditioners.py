"""Approximate inverses of N. `multigrid` has one more."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import widen
from ...kernels.krylov import dots
from ...problem.operators import Operator
from ...support.precision import as_csr, scale_rows, unit_rows, unit_scale
from ..plan import Plan
from .products import SUBSTITUTION_COST, Products, iteration_cost, summed

# The damping over the largest norm of a column. Its square is 1,600 EPS, well above the rounding errors of a Cholesky
# factor. A smaller one lets the factorization break down, and a larger one leaves more singular values to the
# iteration.
_DAMPING = 6e-7
# The error that may be left in a product with a DampedFactor, relative to the product. With more, the preconditioner is
# no longer the same linear map at each step, and conjugate gradients slow down. Less takes more solves, up to the cap.
_NOISE = 1e-4
_MOST_SOLVES = 8
# Rough figures, like the costs in `products`: seconds for each unknown in a solve, and the iterations that cost as much
# as one product with N in double-double.
_SOLVE_UNKNOWN_COST = 40e-9
_PRECISE_ITERATIONS = 4


class Preconditioner(Protocol):
    """A symmetric operator that is positive definite, at least on the range of N.

    If it `keeps_range`, it maps that range to vectors that have no part in the null space, in the caller's variables.
    Conjugate gradients then lead to the solution of minimum norm. `cost` is the predicted cost of one product.
    """

    @property
    def name(self) -> str: ...

    @property
    def keeps_range(self) -> bool: ...

    @property
    def cost(self) -> float: ...

    def __call__(self, R: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Diagonal:
    """M is diagonal. Its `inverse` is 0 in the empty columns."""

    inverse: np.ndarray
    name: str
    keeps_range: bool
    cost: float = 0.0

    @classmethod
    def jacobi(cls, products: Products) -> "Diagonal":
        """The diagonal of N. A column that only exact rows use gets the weight that is typical of the others.

        If N is a diagonal matrix plus one of low rank, as under damping with few rows, M is the former. Most
        eigenvalues of inverse(M) N are then 1, and the whole diagonal would scatter them.
        """
        system = products.system
        diagonal = products.diagonal
        if system.soft - products.are_single.sum() < system.n and products.damping.all():
            diagonal = products.damping
        known = diagonal > 0
        if not known.all():
            squares = products.norms**2
            typical = np.median(diagonal[known] / squares[known]) if known.any() else 1.0
            diagonal = np.where(known, diagonal, typical * squares)
        return cls(inverse=reciprocal(diagonal), name="the diagonal as preconditioner", keeps_range=False)

    def plain(self, units: np.ndarray) -> tuple["Diagonal", float]:
        """A multiple of U^2, which the caller would call no preconditioner, and the condition of this M beside it."""
        used = self.inverse > 0
        squares = np.maximum(units, 1e-75) ** 2  # the floor keeps fourth powers in range
        ratios = (self.inverse * squares)[used] if used.any() else np.ones(1)
        inverse = used / unit_scale(ratios.min()) / squares
        return Diagonal(inverse=inverse, name="no preconditioner", keeps_range=True), float(ratios.max() / ratios.min())

    def __call__(self, R: np.ndarray) -> np.ndarray:
        return self.inverse[:, None] * R


class Given:
    """The caller's preconditioner, which works in the caller's variables."""

    name = "the given preconditioner"
    keeps_range = False
    cost = 0.0

    def __init__(self, operator: Operator, products: Products) -> None:
        self._operator = operator
        self._scales = ((products.norms > 0) / products.system.units)[:, None]

    def __call__(self, R: np.ndarray) -> np.ndarray:
        return self._scales * self._operator.forward(self._scales * R) / self._operator.size


class DampedFactor:
    """A Cholesky factor of N + delta^2 U^2, for a problem without exact rows whose null space is large.

    With S its inverse, this applies inverse(U^2) N S U^2 S. For a singular value s in the caller's variables, that is
    f^2 / s^2 with f = s^2 / (s^2 + delta^2): the pseudoinverse, except near delta, where conjugate gradients make up
    the difference. Each S magnifies the rounding errors that fall into the null space by 1 / delta^2, and the product
    with N, in double-double, removes them.
    """

    name = "one damped factor"
    keeps_range = True

    def __init__(self, products: Products, plan: Plan) -> None:
        system, n = products.system, products.system.n
        self._products = products
        self._used = (products.norms > 0)[:, None]
        self._squares = system.units[:, None] ** 2
        self._delta = _DAMPING * (np.sqrt(products.diagonal) / system.units).max()
        damping = scale_rows(unit_rows(np.arange(n), n), self._delta * system.units)
        M = as_csr(sparse.vstack([system.weighted(np.empty(0)), damping], format="csr"))
        self.inverse = plan.with_unit_rows().factor(M, "cholesky")
        substitutions = SUBSTITUTION_COST * plan.analysis.entries + _SOLVE_UNKNOWN_COST * n
        self.cost = 2 * substitutions + _PRECISE_ITERATIONS * iteration_cost(system.F)

    def __call__(self, R: np.ndarray) -> np.ndarray:
        """The second solve is refined until what it leaves is small beside the result, as N sees them."""
        solve, squares = self.inverse.solve, self._squares
        R = self._used * R
        left = side = squares * solve(R)
        T = np.zeros((2, *R.shape))
        for _ in range(_MOST_SOLVES):
            T = summed(T, widen(solve(left)))
            Z = self._normal(T) / squares
            left = side - squares * (Z + self._delta**2 * T[0])
            if (dots(left, left / squares) * (self._delta / _DAMPING) ** 2 <= _NOISE**2 * dots(R, Z)).all():
                break
        return Z

    def _normal(self, X: np.ndarray) -> np.ndarray:
        """N X for a double-double X, rounded once."""
        products = self._products
        zeros = np.zeros((2, products.system.soft, X.shape[2]))
        return products.gradient(products.forces(products.residual(-X, zeros), zeros[:, :0]), None)


def reciprocal(values: np.ndarray) -> np.ndarray:
    """1 / values, but 0 for 0."""
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values != 0)
