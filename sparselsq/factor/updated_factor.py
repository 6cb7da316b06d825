"""A triangular factor that is updated as rows and columns change, and then reused to solve the changed problem.

Every change is a replacement of weighted rows. A new column starts as a unit row, which is removed once the rows that
use the column are in. A deleted column gets a unit row, and stays in R uncoupled from the others. The factor only
preconditions refinement on the true data, so the growth of its rounding errors can force a new factorization, but does
not make the solution less accurate.
"""

from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ..linalg import dense_rows
from ..linalg.analysis import analyse
from ..linalg.dense_rows import Correction
from ..linalg.factorization import OrderedFactor
from ..linalg.seminormal import ROUNDING, Seminormal
from ..linalg.updatable import UpdatableFactor, UpdatableTriangle
from ..problem.assembly import Assembly
from ..problem.options import Options
from ..problem.problem import Problem
from ..solver.driver import Failure
from ..solver.methods.deferred_correction import DeferredCorrection
from ..solver.model import Model
from ..solver.plan import Plan
from ..solver.rank.deflation import DeflatedSolver, EarlierWork
from ..solver.rank.presolve import General
from ..solver.short.checks import Root
from ..solver.short.rows import Rows, in_range
from ..solver.short.solver import ShortPath
from ..support.precision import EPS, as_csr, column_norms, norm, scale_rows, unit_rows, with_data

# These choose between an update and a new factorization. Refinement runs on the true data, so a poor value costs time.
# Removing a row magnifies the factor's errors by the inverse of its redundancy, 1 - leverage. This keeps 10 digits.
_LEAST_REDUNDANCY = 1e-6
_MAX_FILL_GROWTH = 2.0  # each solve reads all entries of the factor, so beyond this it would take twice as long
_PROBE_ERROR = 0.05  # of a test solve; refinement at this rate gains 16 digits in 13 steps
_MOST_REGULARISED = 64  # each regularising row adds a dense column of n numbers to the correction, and to every solve
# Predicted costs, in units of the time to rotate one entry of R. benchmarks/factor/updates.py times both sides.
_COST_PER_FLOP = 0.03  # of a factorization
_COST_PER_ENTRY = 40.0  # of a factorization, for each entry of R
_FIXED_COST = 3e6  # of a factorization
_ROW_COST = 300.0  # the fixed cost of adding or removing one row
_FREE_FILL = 2e4  # entries that R may gain whatever its size, since a solve reads them in some microseconds


class UpdatedFactor:
    """The factor R'R = T M'M T, where M holds the caller's weighted rows that are not dense, and T = 2^exponents.

    The methods that change it return False where a new factorization is needed or is cheaper. The factor may then be
    partly changed, and must be discarded.
    """

    def __init__(self, model: Model, deflated: DeflatedSolver, factor: DeferredCorrection) -> None:
        assembly, plan, inverse = model.assembly, deflated.plan, factor.inverse
        self.factor = factor
        self._kind = inverse.kind
        self._shift = inverse.root.shift
        self._mu = factor.mu
        self._backend = factor.backend
        self._least_redundancy = max(_LEAST_REDUNDANCY, 10 * inverse.rate)
        self._triangle = UpdatableTriangle(inverse.root.triangle.matrix())
        self._place = np.argsort(inverse.root.order)
        self._exponents = np.frexp(inverse.scales)[1] - 1 - assembly.column_exponents - assembly.weight_exponent
        # The sum of squares of all entries ever added to each column. Its rounding errors are proportional to this.
        self._squares = np.ones(len(self._place))
        self._is_free, self._is_regularised = np.zeros((2, len(self._place)), bool)
        self._is_free[deflated.rank.free_columns] = True
        self._is_regularised[list(inverse.regularised)] = True
        self._exact = np.ldexp(factor.weights, assembly.weight_exponent - assembly.row_exponents[plan.system.soft :])
        self._longest = _longest_sparse_row(plan)
        self._error_growth = 0.0
        self._entries = int(self._triangle.lengths.sum())
        self._budget = float(_COST_PER_FLOP * plan.analysis.flops + _COST_PER_ENTRY * self._entries + _FIXED_COST)

    @classmethod
    def of(cls, model: Model, general: General) -> "UpdatedFactor | None":
        """The model's factor in updatable form.

        None unless the problem is real, has independent constraints, and was factored by Cholesky or QR.
        """
        if model.width > 1 or general.redundancy is not None or not model.problem.A.shape[1]:
            return None
        factor = general.inner.basic().trusted_factor
        return None if factor is None else cls(model, general.inner, factor)

    def copy(self) -> "UpdatedFactor":
        other = copy(self)
        other._triangle, other._squares = self._triangle.copy(), self._squares.copy()
        return other

    def add_rows(self, rows: Problem) -> bool:
        return bool(rows.deviations().all()) and self._replace(None, _weighted(rows))

    def remove_rows(self, rows: Problem) -> bool:
        return bool(rows.deviations().all()) and self._replace(_weighted(rows), None)

    def add_columns(self, wider: Problem) -> bool:
        n = len(self._place)
        total = wider.A.shape[1]
        new = np.arange(total) >= n
        rows = self._touching(wider, new)
        if wider.damp:
            rows = as_csr(sparse.vstack([rows, wider.damp * unit_rows(np.arange(n, total), total)], format="csr"))
        sizes = abs(rows[:, n:]).max(axis=0).toarray() if rows.nnz else np.zeros(1)
        if not sizes.all():
            return False
        self._place = np.append(self._place, [self._triangle.append_unit() for _ in sizes])
        self._exponents = np.append(self._exponents, -np.frexp(sizes)[1])
        self._squares = np.append(self._squares, np.zeros(total - n))
        self._is_free = np.pad(self._is_free, (0, total - n))
        self._is_regularised = np.pad(self._is_regularised, (0, total - n))
        return self._replace(sparse.vstack([_without(rows, new), self._units(new)], format="csr"), rows)

    def remove_columns(self, problem: Problem, gone: np.ndarray) -> bool:
        """Remove the columns that are marked in the boolean mask `gone`."""
        rows = self._touching(problem, gone)
        if not self._replace(rows, sparse.vstack([self._units(gone), _without(rows, gone)], format="csr")):
            return False
        self._place = self._place[~gone]
        self._exponents = self._exponents[~gone]
        self._squares = self._squares[~gone]
        self._is_free = self._is_free[~gone]
        self._is_regularised = self._is_regularised[~gone]
        return bool(len(self._place))

    def constrain(self, problem: Problem, B: sparse.csr_array, mu: float | None) -> bool:
        """Rotate the weighted rows of B into the factor of a problem without constraints (Van Loan, §5).

        B may determine the free columns, which a basic solution sets to zero. So they become ordinary columns, each
        with a regularising unit row that keeps R nonsingular.
        """
        is_free = self._is_free
        self._is_free = np.zeros_like(is_free)
        if is_free.sum() > _MOST_REGULARISED or (is_free.any() and problem.is_correlated):
            return False
        rows = self._touching(problem, is_free)
        pivots = self._triangle.starts[self._place[is_free]]
        self._triangle.values[pivots] = np.sign(self._triangle.values[pivots])
        self._is_regularised = self._is_regularised | is_free
        lengths = np.sqrt(self._scaled(B).power(2).sum(axis=1))
        weights = np.full(len(lengths), mu) if mu else np.ldexp(self._mu, -np.frexp(lengths)[1])
        self._exact = np.append(self._exact, weights)
        short = rows[np.diff(rows.indptr) <= self._longest]
        return self._replace(_without(short, is_free), sparse.vstack([short, scale_rows(B, weights)], format="csr"))

    def fits_short_path(self, problem: Problem) -> bool:
        """Whether R alone is the factor of all the rows of this problem, with no column set aside."""
        if self._is_free.any() or self._is_regularised.any() or len(self._exact) != problem.B.shape[0]:
            return False
        if problem.A.shape[1] <= self._longest:
            return True
        return all((M.indptr[1:] - M.indptr[:-1]).max(initial=0) <= self._longest for M in (problem.A, problem.B))

    def short_path(self, problem: Problem, options: Options) -> ShortPath:
        """The solver of the changed problem on this factor as it is. Raises Failure unless that can be trusted."""
        rows = Rows(problem)
        if rows.exact:
            if (np.frexp(self._exact)[0] != 0.5).any():  # the steps would round their squares
                raise Failure("the weights of the constraints are not powers of two")
            rows.weigh_exact_rows(self._exact)
        factors = self._factors()
        scales = in_range(np.ldexp(factors, self._exponents))
        root = Root(
            solve=partial(self._triangle.solve, self._place, factors),
            scales=scales,
            units=scales,
            noise=self._shift + ROUNDING + EPS * self._error_growth**0.5,
            mu=self._mu,
            method=self.factor.method,
            backend=self._backend,
        )
        return ShortPath(rows, root, options, "solving with the updated factor: it is still accurate")

    def start(self, assembly: Assembly, options: Options) -> EarlierWork | None:
        """Offer this factor as the factorization of the changed problem.

        Returns None if a solve with a random vector shows that its rounding errors have grown too large.
        """
        system = assembly.system
        free = np.flatnonzero(self._is_free)
        pattern = system.whitened_pattern
        order = np.argsort(self._place)
        dense = np.diff(pattern.indptr) > self._longest
        plan = Plan(
            system=system,
            options=options,
            dense=dense,
            analysis=analyse(pattern[~dense], order, options.backend),
            whitened=True,
        )
        reduced = plan.reduced(free)
        weights = np.ldexp(self._exact, assembly.row_exponents[system.soft :] - assembly.weight_exponent)
        M = reduced.system.weighted(weights)
        factors = self._factors()
        scales = np.ldexp(factors, self._exponents + assembly.column_exponents + assembly.weight_exponent)
        scales[free] = 1 / column_norms(M)[free]
        factors[free] = 1 / self._triangle.values[self._triangle.starts[self._place[free]]]
        M = with_data(M, M.data * scales[M.indices])
        noise = EPS * np.sqrt(self._error_growth) if self._kind == "cholesky" else EPS**2 * self._error_growth
        root = OrderedFactor(
            triangle=UpdatableFactor(
                pool=self._triangle, columns=self._place[order], factors=factors[order], backend=self._backend
            ),
            order=order,
            shift=self._shift + noise,
        )
        regularised = np.flatnonzero(self._is_regularised)
        correction = None
        if not np.isfinite(M.data).all():
            return None
        if dense.any() or len(regularised):
            correction = Correction.of(root, M[reduced.dense], regularised, factors[regularised])
        inverse = Seminormal(
            M=M, scales=scales, kind=self._kind, root=root, correction=correction, regularised=tuple(regularised)
        )
        self.factor = DeferredCorrection(reduced, self._kind, self._mu, (weights, inverse))
        if not (self._passes_probe(inverse, M) and self.factor.trusted):
            return None
        return EarlierWork(plan=plan, free_columns=free, first=self.factor)

    def _factors(self) -> np.ndarray:
        """Powers of two that bring the columns of R to norms of about 1 at most."""
        return np.ldexp(1.0, -(np.frexp(self._squares)[1] // 2))

    def _passes_probe(self, inverse: Seminormal, M: sparse.csr_array) -> bool:
        """Whether the factor recovers a random v from M'M v."""
        v = np.random.default_rng(13).standard_normal(M.shape[1])
        misfit = inverse.solve_scaled((M @ v) @ M) - v
        if self._kind == "cholesky":
            return norm(misfit) <= _PROBE_ERROR * norm(v)
        # M'M v has larger rounding errors than a QR factor, but they hardly show in the norm that M defines.
        return norm(M @ misfit) <= _PROBE_ERROR * norm(M @ v)

    def _replace(self, old: sparse.csr_array | None, new: sparse.csr_array | None) -> bool:
        """Add the rows `new`, then remove the rows `old`. False if that is unstable or costs more than refactoring."""
        given = [rows for rows in (new, old) if rows is not None]
        rows = given[0] if len(given) == 1 else sparse.vstack(given, format="csr")
        added = 0 if new is None else new.shape[0]
        budget = self._budget - _ROW_COST * rows.shape[0]
        indptr, columns, entries = self._parts_in_triangle(rows)
        squares = entries**2
        if budget < 0 or not np.isfinite(squares.sum()):
            return False
        growth = self._triangle.change((indptr, self._place[columns], entries), added, self._least_redundancy, budget)
        if growth is None:
            return False
        np.add.at(self._squares, columns[: indptr[added]], squares[: indptr[added]])
        self._error_growth += growth
        return self._triangle.lengths.sum() <= _MAX_FILL_GROWTH * self._entries + _FREE_FILL

    def _parts_in_triangle(self, rows: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The CSR arrays of the scaled entries that change R. Those of dense rows and free columns do not."""
        indptr, columns, entries = rows.indptr, rows.indices, rows.data
        lengths = indptr[1:] - indptr[:-1]
        if not (is_used := (lengths <= self._longest).repeat(lengths) & ~self._is_free[columns]).all():
            indptr, columns, entries = np.append(0, np.cumsum(is_used))[indptr], columns[is_used], entries[is_used]
        return indptr, columns, np.ldexp(entries, self._exponents[columns])

    def _scaled(self, rows: sparse.csr_array) -> sparse.csr_array:
        return with_data(rows, np.ldexp(rows.data, self._exponents[rows.indices]))

    def _units(self, marks: np.ndarray) -> sparse.csr_array:
        """The rows that are unit rows in R's scaling."""
        return scale_rows(unit_rows(np.flatnonzero(marks), len(marks)), np.ldexp(1.0, -self._exponents[marks]))

    def _touching(self, problem: Problem, marks: np.ndarray) -> sparse.csr_array:
        """The weighted rows, soft and exact, that use the marked columns."""
        exact = sparse.vstack([problem.A[problem.deviations() == 0], problem.B], format="csr")
        rows = sparse.vstack([_weighted(problem), scale_rows(exact, self._exact)], format="csr")
        return as_csr(rows[abs(rows) @ marks.astype(float) > 0])


def _longest_sparse_row(plan: Plan) -> float:
    """The length up to which a row goes into R. The rows of the plan keep their kind, sparse or dense."""
    lengths = np.diff(plan.system.whitened_pattern.indptr)
    limit = dense_rows.limit(plan.system.n)
    if plan.dense.any():
        limit = min(limit, lengths[plan.dense].min() - 1)
    return max(limit, lengths[~plan.dense].max(initial=0))


def _weighted(problem: Problem) -> sparse.csr_array:
    """The soft rows of an uncorrelated problem, each divided by its standard deviation."""
    if problem.sigma is None and problem.weights is None and problem.cov is None:
        return problem.A
    deviations = problem.deviations()
    soft = (deviations > 0) & np.isfinite(deviations)
    return scale_rows(problem.A if soft.all() else problem.A[soft], 1 / deviations[soft])


def _without(rows: sparse.csr_array, marks: np.ndarray) -> sparse.csr_array:
    """The rows with their entries in the marked columns dropped."""
    out = with_data(rows, rows.data * ~marks[rows.indices]).copy()
    out.eliminate_zeros()
    return out


def for_other_columns(options: Options) -> Options:
    """The options for a problem with other columns, which a given permutation or preconditioner no longer fits."""
    return replace(
        options, ordering=options.ordering if isinstance(options.ordering, str) else "auto", preconditioner=None
    )
