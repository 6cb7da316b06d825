"""Products with the rows of a System: in doubles for the iteration, and as exact as they can be for the residuals."""

import numpy as np
from scipy import sparse

from ...kernels import krylov
from ...kernels.doubledouble import plus, times, widen
from ...problem.system import System
from ...support import parallel
from ...support.caching import cached_property
from ...support.precision import EPS, cancelling_product, column_norms, residual
from .sampling import column_squares

_NO_FACTORS, _NO_ADDEND = np.empty(0), np.empty((0, 0))
# The predicted costs in this package are rough seconds, like those in `routes.costs`, and only their ratios to those
# matter. If they are too low, iterations are spent on problems that are better factored, and if too high, the other way
# round. `benchmarks.solver.cliffs` shows the effect. These are for one iteration: its calls, and each entry, row and
# unknown.
_CALL_COST = 30e-6
_ENTRY_COST = 1.4e-9
_ROW_COST = 1.5e-9
_UNKNOWN_COST = 4e-9
SUBSTITUTION_COST = 1.5e-9  # for each entry of a triangular factor, in the two substitutions of a solve
_HALF_SPACING = 3 / 8 * EPS  # the mean of half the distance between two doubles, relative to their size


def multiplied(
    A: sparse.csr_array, X: np.ndarray, factors: np.ndarray = _NO_FACTORS, addend: np.ndarray = _NO_ADDEND
) -> np.ndarray:
    """addend + diag(factors) A X, on all cores."""
    out = np.empty((A.shape[0], X.shape[1]))
    arrays = A.indptr, A.indices, A.data, np.ascontiguousarray(X), factors, addend, out
    parallel.chunks(lambda start, stop: krylov.product(start, stop, *arrays), len(out), A.nnz * (1 + X.shape[1] // 4))
    return out


def iteration_cost(F: sparse.csr_array) -> float:
    """The predicted cost of one step of conjugate gradients with a diagonal preconditioner."""
    return _CALL_COST + _ENTRY_COST * F.nnz + _ROW_COST * F.shape[0] + _UNKNOWN_COST * F.shape[1]


class Products:
    """For a System whose rows are all in F.

    `are_exact` says that the residuals have double-double accuracy. `precision` is that of the other products.
    """

    are_exact = True
    precision = EPS

    def __init__(self, system: System) -> None:
        self.system = system
        self._roots = np.append(system.root_weights[0], np.zeros(system.exact))
        self._squares = self._roots**2

    @staticmethod
    def of(system: System) -> "Products":
        return Products(system) if system.operator is None else OperatorProducts(system)

    @cached_property
    def norms(self) -> np.ndarray:
        """C, which is 0 for an empty column."""
        return column_norms(self.system.F)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of N, without any correlations."""
        system = self.system
        if not (system.exact or system.spread):
            return self._squares[:1].sum() * self.norms**2
        return column_norms(system.F, system.root_weights[0]) ** 2

    @cached_property
    def are_single(self) -> np.ndarray:
        """Which soft rows have one entry and no correlation, as those of `damp` have."""
        system = self.system
        single = np.diff(system.F.indptr[: system.soft + 1]) == 1
        if system.correlation is not None:
            single[: system.correlation.K.shape[0]] = False
        return single

    @cached_property
    def damping(self) -> np.ndarray:
        """The diagonal that those rows add to N. What is left of N without it is positive semidefinite."""
        F, rows = self.system.F, np.flatnonzero(self.are_single)
        entries = F.indptr[rows]
        return np.bincount(F.indices[entries], (self._roots[rows] * F.data[entries]) ** 2, F.shape[1]).astype(float)

    @cached_property
    def _multiplies_exactly(self) -> bool:
        """Whether W is diagonal with powers of two, as it is when the caller gave no weights."""
        high, low = self.system.root_weights
        return self.system.correlation is None and not low.any() and bool((np.frexp(high)[0] == 0.5).all())

    def image(self, X: np.ndarray, factors: np.ndarray = _NO_FACTORS) -> np.ndarray:
        """diag(factors) F X."""
        return multiplied(self.system.F, X, factors)

    def back(self, Y: np.ndarray) -> np.ndarray:
        """F'Y."""
        return multiplied(self.system.transposed, Y)

    def normal(self, X: np.ndarray) -> np.ndarray:
        """N X."""
        if (correlation := self.system.correlation) is None:
            return self.back(self.image(X, self._squares))
        Y = self.image(X, self._roots)
        size = correlation.K.shape[0]
        Y[:size] = correlation.factor.solve(Y[:size])
        return self.back(self._roots[:, None] * Y)

    def residual(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """g - F x, in double-double."""
        return residual(self.system.F, x, g)

    def forces(self, r: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """W r in the soft rows, above the multipliers of the exact rows. All are double-double."""
        system = self.system
        out = np.empty(r.shape)
        if self._multiplies_exactly:
            np.multiply(r, self._squares[:, None], out=out)
        else:
            for c in range(r.shape[2]):
                out[:, : system.soft, c] = system.weighted_residual(r[:, :, c])
        out[:, system.soft :] = multipliers
        return out

    def gradient(self, forces: np.ndarray, linear_term: np.ndarray | None) -> np.ndarray:
        """F' forces + linear_term, rounded only once."""
        return cancelling_product(self.system.transposed, forces, linear_term)


class OperatorProducts(Products):
    """For a System whose first rows are an operator, which computes in doubles at best."""

    are_exact = False

    def __init__(self, system: System) -> None:
        super().__init__(system)
        assert system.operator is not None
        self._operator = system.operator
        self._count = len(system.operator.rows)
        self.precision = system.operator.operator.precision
        self._is_only_damped = system.correlation is None and system.F.indptr[system.soft] == self.are_single.sum()
        self._weights = system.operator.spread(self._squares[: self._count, None])[:, 0]

    @cached_property
    def norms(self) -> np.ndarray:
        return np.sqrt(self._unweighted_squares + column_norms(self.system.F) ** 2)

    @cached_property
    def diagonal(self) -> np.ndarray:
        w = self.system.root_weights[0]
        roots = w[: self._count]
        is_uniform = (roots == roots[:1]).all()
        squares = self._squares[:1].sum() * self._unweighted_squares if is_uniform else self._sampled(roots)
        return squares + column_norms(self.system.F, w) ** 2

    @cached_property
    def _unweighted_squares(self) -> np.ndarray:
        return self._sampled(np.ones(self._count))

    def normal(self, X: np.ndarray) -> np.ndarray:
        if not self._is_only_damped:
            return super().normal(X)
        return self._operator.operator.normal(X, self._weights, self._operator.scale, self.damping)

    def image(self, X: np.ndarray, factors: np.ndarray = _NO_FACTORS) -> np.ndarray:
        Y = super().image(X, factors)
        rows = self._operator.forward(X)
        Y[: self._count] = factors[: self._count, None] * rows if len(factors) else rows
        return Y

    def back(self, Y: np.ndarray) -> np.ndarray:
        return super().back(Y) + self._operator.backward(Y[: self._count])

    def residual(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        r = super().residual(x, g)
        rng = _dither(x)
        factor = rng.uniform(1, 2)
        image = self._operator.forward(factor * x[0]) / factor
        # What rounding has cut off is unknown. Were it taken as zero, a few rows could all seem to be met exactly.
        cut_off = rng.uniform(-_HALF_SPACING, _HALF_SPACING, image.shape)
        cut_off *= image
        r[0, : self._count] -= image
        r[0, : self._count] += cut_off
        return r

    def gradient(self, forces: np.ndarray, linear_term: np.ndarray | None) -> np.ndarray:
        factor = _dither(forces).uniform(1, 2)
        addend = widen(self._operator.backward(factor * forces[0, : self._count]) / factor)
        return super().gradient(forces, addend if linear_term is None else summed(addend, linear_term))

    def _sampled(self, roots: np.ndarray) -> np.ndarray:
        """The squared norms of the operator's columns, with each row times its entry of `roots`."""
        return column_squares(self._operator, roots, self.system.units)


def summed(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The sum of two double-double blocks."""
    return plus(*(np.ascontiguousarray(v).reshape(2, -1) for v in (x, y))).reshape(x.shape)


def stretched(x: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """A double-double block with each column times its factor."""
    others = widen(np.broadcast_to(factors, x.shape[1:]))
    return times(np.ascontiguousarray(x).reshape(2, -1), others.reshape(2, -1)).reshape(x.shape)


def _dither(v: np.ndarray) -> np.random.Generator:
    """Random numbers that change with any bit of v.

    An operator makes the same rounding errors for nearly the same argument, and refinement would settle where they
    balance. With the argument scaled by such a number they are new at each step, and so show in the corrections.
    """
    return np.random.default_rng(int(np.ascontiguousarray(v).view(np.uint64).sum()))
