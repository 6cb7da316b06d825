"""The null space of a rank-deficient system, and the step from a basic solution to the one of minimum norm.

That step removes the solution's component in the null space, orthogonal in the caller's variables (Golub and
Saunders, §10). A null space that is small in each independent part gets a basis. For a large one, a strongly damped
problem acts as a filter.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import plus, widen
from ...linalg.ordering.graph import independent_parts
from ...problem.goal import EVERY_DIGIT, Goal
from ...support import memory
from ...support.caching import cached_property, once
from ...support.precision import EPS, cancelling_product, column_norms, norm, ratio, residual, unit_rows
from ...support.probing import support
from ...support.rounding import EXACT_DEPENDENCE
from ..answer import Answer
from ..assessment import MINOR_ERROR, NO_DIGIT, TRUSTED_ERROR
from ..full_rank import FullRankSolver
from ..plan import Plan
from .detection import Rank
from .null_basis import NullBasis, Stack, stacks
from .null_filter import NullSpaceFilter

# The null vectors of a part up to which a basis is used. Each takes a solve, while the filter takes a factorization and
# several solves for each right-hand side. The limit between them is a convention, which decides only the cost.
_MAX_DENSE_NULLITY = 12
INEXACT_NULL_SPACE = "inexact null space"


class NullSpace:
    """The null space of a System, and projections onto its orthogonal complement.

    `plan` has all the columns, and `basic` solves the system with the free unknowns fixed at zero.

    Attributes:
        perturbation: An estimate of the angle by which rounding errors in the data can have turned the null space.
        is_exact: Whether the dependences owe nothing to rounding.
        sample: A random null vector z, in double-double. Its `misfit` is -F z.
    """

    def __init__(self, plan: Plan, rank: Rank, basic: FullRankSolver) -> None:
        self._plan = plan
        self._system = plan.system
        self._rank = rank
        self._basic = basic
        system = plan.system
        used = np.bincount(system.F.indices, minlength=system.n) > 0
        self._empty = rank.free_columns[~used[rank.free_columns]]
        self._free = rank.free_columns[used[rank.free_columns]]
        self._smallest_unit = float(system.units[used].min() / system.units[used].max()) if used.any() else 1.0
        # A basic solution can be far larger than the minimum-norm one, so it is refined beyond working precision.
        # This allows for a factor of 1,000 besides the units, and stays as far above the noise of double-double.
        self.tolerance = max(1e-3 * EPS * self._smallest_unit, 1e3 * EPS**2) if len(self._free) else EPS
        self.sample = np.zeros((2, system.n))
        self.misfit = np.zeros(system.F.shape[0])
        self._sample_error = self.perturbation = 0.0
        self.is_exact = True
        if count := len(self._free):
            rng = np.random.default_rng(9)
            values = rng.uniform(1, 2, count) * rng.choice([-1, 1], count)
            self.sample, self._sample_error, self.misfit = self._null_vector(values)
            share = ratio(norm(self.misfit), norm(column_norms(system.F) * self.sample[0]))
            self.perturbation = ratio(share, rank.weakest)
            self.is_exact = share <= EXACT_DEPENDENCE

    def padded(self, g: np.ndarray) -> np.ndarray:
        """The right-hand side for `basic`: g with a zero for the unit row of each free column."""
        return self._system.spliced(g, len(self._rank.free_columns), np.arange(self._system.exact))

    def tolerance_for(self, goal: Goal) -> float:
        """That of a basic solution and its projection. It has the same margin under a loose goal as under any other."""
        if not goal.is_loose:
            return self.tolerance
        # Beside an inexact null space, a larger error is taken for a sign that the rank is in doubt.
        return self.tolerance / EPS * (goal.tolerance if self.is_exact else min(goal.tolerance, TRUSTED_ERROR))

    def remove(self, x: np.ndarray, goal: Goal = EVERY_DIGIT) -> tuple[np.ndarray, float]:
        """x less its component in the null space, and the error that this adds, relative to x as it was given."""
        if not len(self._free):
            return x, 0.0
        if not self._prefers_basis() and (null_filter := self._filter()) is not None:
            return null_filter.remove(x, self.tolerance_for(goal))
        basis = self.basis()
        return basis.remove(x), basis.error

    def orthogonal_part(self, linear_term: np.ndarray) -> np.ndarray:
        """The part of a linear term orthogonal to the null space, with zeros in the free columns for `basic`."""
        squares = np.maximum(self._system.units, 1e-100) ** 2  # the floor keeps the quotient in range
        linear_term = squares * self.remove(linear_term / squares)[0]
        linear_term[:, self._rank.free_columns] = 0
        return linear_term

    def projected(self, answer: Answer, goal: Goal = EVERY_DIGIT) -> Answer:
        """The answer less its component in the null space."""
        x, error = self.remove(answer.x, goal)
        shrinking = max(1.0, self._system.relative(answer.x[0], x[0]))
        assessment = answer.assessment.plus("projection off the null space", error).as_arithmetic().magnified(shrinking)
        return replace(answer, x=x, assessment=assessment)

    def minimum_norm(self, g: np.ndarray, basic: Answer, goal: Goal) -> Answer:
        """The solution of minimum norm, from a basic one."""
        system = self._system
        answer = self.projected(basic, goal)
        suffices = goal.is_stopped or (goal.is_loose and answer.error + self.perturbation <= goal.accepted)
        if suffices or self.perturbation <= MINOR_ERROR or basic.multipliers is None or self._smallest_unit < EPS:
            return answer.plus(INEXACT_NULL_SPACE, self.perturbation)
        # The range of the basic columns is off by the perturbation, which leaves a gradient in the free columns.
        y = np.hstack([system.weighted_residual(residual(system.F, basic.x, g)), widen(basic.multipliers)])
        linear_term = self.orthogonal_part(widen(cancelling_product(system.transposed, y)))
        # The step is only as large as the perturbation, so six digits of it are plenty.
        step = self._basic.solve(self.padded(np.zeros_like(g)), Goal(1e-6), linear_term)
        if not step.error < NO_DIGIT:
            return answer.plus(INEXACT_NULL_SPACE, self.perturbation)
        # The projection removes the part of the step, and so of the error, that is due to the choice of free columns.
        kept = self.remove(step.x)[0]
        # The share that is left is judged from this one step, so it gets a margin of 3.
        left = self.perturbation * min(1.0, 3 * system.relative(kept[0], step.x[0]))
        return replace(answer, x=plus(answer.x, kept)).plus(INEXACT_NULL_SPACE, left)

    @once
    def basis(self) -> NullBasis:
        """It leaves out the unit vectors of the empty columns."""
        first = self.sample, self._sample_error
        return NullBasis(self._stacks(), self._system.units, first, lambda z: self._null_vector(z[self._free])[:2])

    def dense_basis(self) -> np.ndarray:
        """All of it, orthonormal in the caller's variables."""
        n = self._system.n
        memory.require(8.0 * n * len(self._rank.free_columns), "A dense basis of the null space", "Solving needs none.")
        return sparse.hstack([self.basis().matrix(), unit_rows(self._empty, n).T]).toarray()

    def is_invisible_to(self, rows: sparse.csr_array) -> bool:
        """Whether these functions of x are estimable: no null vector changes them."""
        sizes = abs(rows)
        z = np.zeros(self._system.n)
        if len(self._free):
            z = self.sample[0] / abs(self.sample[0]).max()
        # The perturbation is from one random null vector, so it gets a margin of 10.
        limits = max(EPS, 10 * self.perturbation) * sizes.sum(axis=1)
        return not sizes[:, self._empty].count_nonzero() and bool((abs(rows @ z) <= limits).all())

    @cached_property
    def undetermined(self) -> np.ndarray:
        """The unknowns in which some null vector is nonzero."""
        if not len(self._free):
            return self._empty
        z = abs(self.sample[0])
        z[self._rank.free_columns] = z.max()
        return support(z, self.perturbation)

    def _null_vector(self, values: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """The null vector z with the given values in the free columns, its error, and its residual -F z."""
        F = self._system.F
        z = np.zeros((2, self._system.n))
        zeros = np.zeros((2, F.shape[0]))
        z[0, self._free] = values
        answer = self._basic.solve(self.padded(residual(F, z, zeros)), Goal(self.tolerance))
        z = plus(z, answer.x)
        return z, answer.error, residual(F, z, zeros)[0]

    def _prefers_basis(self) -> bool:
        """The error of a basis is that of its worst part, which is large if the sizes of the parts are far apart."""
        if len(self._free) <= _MAX_DENSE_NULLITY:
            return True
        return max(stack.nullity for stack in self._stacks()) <= _MAX_DENSE_NULLITY and self.basis().error <= EPS

    @once
    def _stacks(self) -> list[Stack]:
        """Correlated rows count as joined, as they are in C. A single null vector mixes no parts."""
        system = self._system
        if len(self._free) <= 1:
            return stacks(np.zeros(system.n, int), self._free)
        rows = system.F
        if (correlation := system.correlation) is not None:
            groups = independent_parts(correlation.K)[1]
            rows = sparse.vstack([rows, unit_rows(groups, groups.max() + 1).T @ abs(rows[: len(groups)])], format="csr")
        return stacks(independent_parts(rows)[1], self._free)

    @once
    def _filter(self) -> NullSpaceFilter | None:
        used = np.ones(self._system.n, bool)
        used[self._empty] = False
        units = self._system.units[self._free]
        misfit = self.misfit
        if units.min() < units.max():  # the filter wants a null vector whose free entries are alike to the caller
            misfit = self._null_vector(self.sample[0, self._free] * (units.min() / units))[2]
        return NullSpaceFilter.of(self._plan, used, misfit / units.min(), self._rank.weakest)
