"""Two solvers of the linear problem of a step: min |r + A p|^2 + |diagonal p|^2, with gaps + B p = 0 and p[held] = 0.

`Rough` is a bare Cholesky factor, which serves the early steps. `Refined` is the whole of `solve`. Both take residuals
without their weights, and return p with the multipliers of the exact rows.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..kernels.doubledouble import widen
from ..linalg.seminormal import Seminormal
from ..problem.assembly import Assembly
from ..problem.options import Options
from ..problem.problem import Problem
from ..problem.system import System
from ..solver.methods.cholesky import MU
from ..solver.model import Model
from ..solver.plan import Plan
from ..solver.routes.candidates import Primal
from ..solver.routes.planner import Planner
from ..solver.routes.router import Router
from ..support.precision import EPS, as_csr, narrow, norm, scale, unit_rows, with_data
from .algebra.dense import Dense
from .algebra.matrices import entries, product, transposed_product
from .linearisation import Linearisation

# The least damping of a rough factor, relative to the columns. Errors in J could otherwise move x along a gauge. It is
# 4500 times the rounding error of the normal matrix. More would slow the steps along weak directions.
_LEAST_DAMPING = 1e-12
# The weight of the unit row that holds an unknown at its bound, relative to its column. The unknown then moves by 2^-80
# of its free step, which is far below EPS. A heavy diagonal entry does not harm a Cholesky factor.
_HOLDING = 2.0**40
_PASSES = 8  # a cap on the method of multipliers, which stops by itself once a pass does not halve the gaps
_COFACTOR_TOL = 1e-8  # these solves serve estimates and corrections of a step, for which half of the digits do
# A singular value within this factor of the error of the Jacobian counts as zero. With less, the noise of finite
# differences passes for rank. With more, or without the cap, weakly determined unknowns count as undetermined.
_RANK_MARGIN = 30
_MOST_RANK_TOL = 1e-6
# A factor is kept while the matrix has changed by less than _NEAR, and while it misses the energy of a step by less
# than _STALE. Tighter limits cost factorizations, and looser ones cost steps.
_NEAR = 1e-3
_STALE = 1e-2


class Solvers:
    """Builds both kinds on one analysis. That is repeated only if a Jacobian leaves the pattern of those before it."""

    def __init__(self, options: Options) -> None:
        self.options = options.inner()
        self._patterns: list[sparse.csr_array] = []
        self._plan: Plan | None = None
        self._last: Model | None = None
        self._rough: Rough | None = None
        self._dense: Dense | None = None

    def at(
        self, here: Linearisation, diagonal: np.ndarray, held: np.ndarray, units: np.ndarray, refined: bool
    ) -> "Solver":
        """`units` are the sizes of the columns. None of them is 0."""
        if isinstance(here.A, np.ndarray) and not refined:
            # What the refined solver would call full rank, with a margin, and what A'A still resolves.
            clear = max(_LEAST_DAMPING**0.5, _RANK_MARGIN**2 * here.error)
            self._dense = Dense(here, diagonal, held, units, _least_damping(here), clear, self._dense)
            return self._dense if self._dense.is_factored else Refined(self, here, diagonal, held)
        plan = None if refined else self._planned(here)
        if plan is None:
            return Refined(self, here, diagonal, held)
        self._rough = Rough(plan, here, diagonal, held, units, self._rough)
        return self._rough

    def _planned(self, here: Linearisation) -> Plan | None:
        """That of A above B. None if the normal matrix is too costly, so that the planner must look for a route."""
        parts = [entries(here.correlated_rows), here.B]
        if self._patterns and (self._plan is None or all(map(_lies_within, parts, self._patterns))):
            return self._plan
        ones = [with_data(part, np.ones(len(part.data))) for part in parts]
        if self._patterns:
            ones = [as_csr(new + old) for new, old in zip(ones, self._patterns, strict=True)]
        self._patterns = ones
        A, B = self._patterns
        S = here.objective.decorrelation
        system = System.plain(_stacked([A if S is None else _merged(A, S), B]))
        self._plan = self._plan.renewed(system) if self._plan else Planner(system, self.options).cheap_plan()
        return self._plan

    def options_at(self, here: Linearisation) -> Options:
        """Singular values within the error of finite differences count as zero."""
        tolerance = min(_RANK_MARGIN * here.error, _MOST_RANK_TOL)
        return replace(self.options, rank_tol=tolerance) if here.error > EPS else self.options

    def route(self, here: Linearisation, problem: Problem) -> Callable[[Assembly, Options], Router] | None:
        """The route for a `problem_of` the linearisation, or for its correlated rows, with the analysis at hand."""
        if (plan := self._planned(here)) is None:
            return None
        parts = zip(np.split(plan.dense, [len(here.r)]), (problem.A, problem.B), strict=True)
        soft, exact = (np.pad(dense, (0, matrix.shape[0] - len(dense))) for dense, matrix in parts)

        def route(assembly: Assembly, options: Options) -> Router:
            system = assembly.system
            dense = np.append(soft[assembly.soft_rows], exact)
            own = Plan(system=system, options=options, dense=dense, analysis=plan.analysis, whitened=True)
            return Router(system, options, known=Primal(system, options, own))

        return route

    def model(self, here: Linearisation, problem: Problem) -> Model:
        route = self.route(here, problem)
        options = self.options_at(here)
        self._rough = None
        if route is not None:
            return Model(problem, options, route)
        self._last = self._last.renewed(problem, options) if self._last else Model(problem, options)
        return self._last


class Rough:
    """The exact rows get a large weight. The factor of the solver `before` is kept if the matrix has hardly changed."""

    def __init__(
        self,
        plan: Plan,
        here: Linearisation,
        diagonal: np.ndarray,
        held: np.ndarray,
        units: np.ndarray,
        before: "Rough | None",
    ) -> None:
        self._least = _least_damping(here)
        self.here = here
        self.held = held
        self.diagonal = np.maximum(diagonal, self._least * units)
        self.is_undamped = bool((diagonal <= 2 * self._least * units).all())  # but for the least damping
        units = np.maximum(units, diagonal)
        self._weights = MU / row_lengths(here.B, units)
        self._plan = plan
        self._unit_weights = np.where(held, _HOLDING * units, self.diagonal)
        self._inverse: Seminormal
        self._factored: tuple[sparse.csr_array, np.ndarray, sparse.csr_array]
        if before is not None and self._is_near(*before._factored):
            self._inverse = before._inverse
            self._factored = before._factored
            self._weights = before._weights
        else:
            self._factor()

    @property
    def proves_full_rank(self) -> bool:
        """Whether the refined solver would trust this factor too. Exact rows need it: they may be redundant."""
        if len(self._weights) or self.held.any() or not (self.is_undamped and self.here.column_norms.all()):
            return False
        return self._inverse.trusted and self._inverse.weakest.of_matrix > _RANK_MARGIN * self._least

    def solve(self, residuals: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        B, w = self.here.B, self._weights
        gradient = transposed_product(self.here.A, self.here.roots * residuals)
        y = np.zeros(len(gaps))
        before = np.inf
        if not len(gaps):
            return -self._checked(gradient), y
        for _ in range(_PASSES):
            p = -self._checked(gradient + transposed_product(B, w**2 * gaps - y))
            left = w * (gaps + product(B, p))
            y -= w * left
            rounding = EPS * (norm(w * gaps) + norm(y[w > 0] / w[w > 0]))
            if not rounding < norm(left) < before / 2:
                break
            before = norm(left)
        return p, y

    def closes(self, gaps: np.ndarray, p: np.ndarray) -> bool:
        """Whether the step halves the gaps. Under nearly dependent constraints, the weight is too light for that."""
        B, w = self.here.B, self._weights
        rounding = self.here.rounding(abs(self.here.x) + abs(p))[1]
        return not len(gaps) or norm(w * (gaps + product(B, p))) <= norm(w * gaps) / 2 + norm(w * rounding)

    def forces(self, p: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The multipliers of the held unknowns, after the last solve."""
        if not self.held.any():
            return np.zeros(len(p))
        A, B = self.here.A, self.here.B
        return (transposed_product(A, self.here.r + product(A, p)) + self.diagonal**2 * p - y @ B) * self.held

    def cofactor(self, v: np.ndarray) -> np.ndarray:
        """The step that the force v causes."""
        return self._inverse.solve(v) * ~self.held

    def length(self, p: np.ndarray) -> float:
        """The norm in which `cofactor` is the identity."""
        parts = product(self.here.A, p), self._weights * product(self.here.B, p), self._unit_weights * p
        return math.hypot(*map(norm, parts))

    def _factor(self) -> None:
        here = self.here
        n = len(self.held)
        M = _stacked(
            [entries(here.A), scale(here.B, self._weights), with_data(unit_rows(np.arange(n), n), self._unit_weights)]
        )
        self._inverse = self._plan.with_unit_rows().factor(M, "cholesky")
        self._factored = entries(here.A), self._unit_weights, here.B

    def _is_near(self, soft: sparse.csr_array, unit_weights: np.ndarray, exact: sparse.csr_array) -> bool:
        pairs = (entries(self.here.A), soft, _NEAR), (self.here.B, exact, _NEAR / MU)
        if (abs(self._unit_weights - unit_weights) > unit_weights / 2).any():
            return False
        return all(_distance(new, old) <= share * norm(old.data) for new, old, share in pairs)

    def _checked(self, v: np.ndarray) -> np.ndarray:
        """The `cofactor`, from a new factor if the old one misses the step's energy."""
        p = self.cofactor(v)
        is_own_factor = self._factored[1] is self._unit_weights
        if is_own_factor or abs(self.length(p) ** 2 - v @ p) <= _STALE * (v @ p):
            return p
        self._factor()
        return self.cofactor(v)


class Refined:
    """Constraints that conflict are met as closely as they can be. `model` is the factored problem."""

    def __init__(self, solvers: Solvers, here: Linearisation, diagonal: np.ndarray, held: np.ndarray) -> None:
        self.here = here
        self.held = held
        self.diagonal = diagonal
        self.is_undamped = not diagonal.any()
        self.model = solvers.model(here, problem_of(here, diagonal, held))

    def solve(self, residuals: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        b, d = sides(self.model.problem, residuals, gaps)
        self.last = self.model.solve(b[:, None], d[:, None], polish=False)
        return self.last.x[:, 0] * ~self.held, self.last.multipliers[: len(gaps), 0]

    def forces(self, p: np.ndarray, y: np.ndarray) -> np.ndarray:
        forces = np.zeros(len(p))
        forces[self.held] = self.last.multipliers[len(y) :, 0]
        return forces

    def cofactor(self, v: np.ndarray) -> np.ndarray:
        assembly = self.model.assembly
        force = np.ldexp(v, -assembly.column_exponents)
        size = np.frexp(abs(force).max())[1]
        x = self.model.router.cofactor_product(widen(np.ldexp(force, -size)), _COFACTOR_TOL).x[0]
        return assembly.unknowns(x, size - 2 * assembly.weight_exponent) * ~self.held

    def length(self, p: np.ndarray) -> float:
        return float(np.hypot(norm(product(self.here.A, p)), norm(self.diagonal * p)))


Solver = Dense | Rough | Refined


def _least_damping(here: Linearisation) -> float:
    return math.sqrt(max(_LEAST_DAMPING, _RANK_MARGIN * here.error))


def row_lengths(B: sparse.csr_array, units: np.ndarray) -> np.ndarray:
    """Those of B with its columns divided by the `units`. That of an empty row is infinite."""
    lengths = np.sqrt(product(with_data(B, (B.data / units[B.indices]) ** 2), np.ones(len(units))))
    return np.where(lengths > 0, lengths, np.inf)


def problem_of(here: Linearisation, diagonal: np.ndarray, held: np.ndarray) -> Problem:
    n = len(held)
    damped = np.flatnonzero(diagonal)
    A, B = _stacked([entries(here.rows), unit_rows(damped, n)]), _stacked([here.B, unit_rows(np.flatnonzero(held), n)])
    for matrix in (A, B):
        matrix.sort_indices()
        matrix.eliminate_zeros()
    sigma = here.objective.sigma / np.sqrt(here.robust_weights)
    return Problem(A=A, B=B, sigma=np.append(sigma, 1 / diagonal[damped]))


def sides(problem: Problem, residuals: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The b and d of a `problem_of`."""
    b = np.pad(-residuals, (0, problem.A.shape[0] - len(residuals)))
    d = np.pad(-gaps, (0, problem.B.shape[0] - len(gaps)))
    return b, d


def _distance(new: sparse.csr_array, old: sparse.csr_array) -> float:
    """A product of matrices drops the entries that cancel, so the patterns may differ."""
    return norm(new.data - old.data if len(new.data) == len(old.data) else (new - old).data)


def _merged(pattern: sparse.csr_array, S: sparse.csr_array) -> sparse.csr_array:
    """Each row with the entries of all that are correlated with it, which covers any way to whiten them."""
    count, labels = connected_components(S, directed=False)
    return as_csr((unit_rows(labels, count).T.tocsr() @ pattern)[labels])


def _lies_within(part: sparse.csr_array, pattern: sparse.csr_array) -> bool:
    if np.array_equal(part.indptr, pattern.indptr) and np.array_equal(part.indices, pattern.indices):
        return True
    return (with_data(part, np.ones(len(part.data))) + pattern).nnz == pattern.nnz


def _stacked(parts: list[sparse.csr_array]) -> sparse.csr_array:
    """A new matrix with the rows of all parts. It takes a fraction of the time of SciPy's vstack."""
    offsets = np.cumsum([0, *(len(part.data) for part in parts)])
    ends = np.concatenate([[0], *(part.indptr[1:] + offset for part, offset in zip(parts, offsets, strict=False))])
    data, indices = (np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "indices"))
    return as_csr(sparse.csr_array((data, indices, narrow(ends)), (len(ends) - 1, parts[0].shape[1])))
