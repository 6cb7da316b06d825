"""Refinement on the short path, and the errors of what it returns."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...kernels import convergence
from ...kernels.doubledouble import accumulate
from ...linalg.seminormal import TRUSTED_RATE, TRUSTED_STEPS
from ...problem.goal import Goal
from ...problem.options import Options
from ...problem.stiffness import STIFF
from ...support.precision import DOUBLE_DOUBLE_ROUNDING, EPS, ZERO, norm, ratio
from ..assessment import TRUSTED_ERROR, Assessment, of_one_unknown
from ..driver import Failure
from ..fit import Fit, Request, side_by_side
from ..forces.estimates import CONSISTENT, FORCE_TOL, hidden_unknowns
from ..refinement import LAST_CORRECTION, RESIDUAL_ROUNDING, left_by, steps
from . import checks
from .checks import Root
from .rows import NEEDS_SCALING, RANGE, Rows, in_range

# A trusted factor has no singular value below 3.6e-7. Rows whose sizes are this close can shrink that to 3.5e-13 once
# their weights are taken off. That is above the tolerance of the rank, 10 EPS sqrt(m + n) times the norm, for up to
# 25,000 rows at a norm of 1, and far above what `rounding.is_null` takes for a dependence.
_SPREAD = 2.0**20
# The share of a loose tolerance that the rounding of plain doubles may take. With more, the corrections would hardly
# show that they shrink.
_NOISE_SHARE = 0.1


class _Refined(NamedTuple):
    """What the steps have left.

    Attributes:
        x: In double-double. Its last correction was `dx`.
        r: The residuals. Those of the soft rows are from before that correction.
        shifts: The multipliers over the weights of the exact rows.
        records: Those of `convergence.judge`, one for each step.
        noise: That of the scaled x, if the residuals were in plain doubles.
    """

    x: np.ndarray
    dx: np.ndarray
    r: np.ndarray
    shifts: np.ndarray
    records: list[list[float]]
    noise: float | None


class ShortPath:
    """Solves with a factor of the `rows`, once it has passed the checks. Threads may share it.

    `choice` tells the caller why this path was taken.
    """

    def __init__(self, rows: Rows, root: Root, options: Options, choice: str) -> None:
        self._rows, self._root, self._options, self._choice = rows, root, options, choice
        self._least, weakest = checks.weakest_pair(root)
        lengths = np.empty(rows.count)
        image, self._spread = rows.survey(root.units, root.scales * weakest, lengths)
        if not self._spread < _SPREAD:
            raise Failure(NEEDS_SCALING)
        # Long sums and updates may have left larger errors in the factor than its `noise` allows for.
        if not abs(1 - (image / self._least) ** 2) <= TRUSTED_RATE:
            raise Failure(checks.ILL_CONDITIONED)
        self._lengths = lengths[: rows.soft]
        # The scales of the columns can hide how far apart the weights are, so these count as they are given, too.
        roots = rows.roots[0, : rows.soft]
        self._is_stiff = self._spread > 2**STIFF or (len(roots) > 0 and roots.max() > 2**STIFF * roots.min())
        self._gap_scales = np.empty(0)
        if rows.exact:
            in_range(lengths[rows.soft :])
            checks.require_contraction(rows, root)
            self._gap_scales = np.full(rows.exact, 1 / rows.exact_norm())

    @staticmethod
    def takes(request: Request) -> bool:
        """Whether the right-hand sides are real. A callback could not be shown several that are solved in turn."""
        return request.b.dtype == request.d.dtype == float and not (request.goal.is_watched and request.b.shape[1] > 1)

    def solve(self, b: np.ndarray, d: np.ndarray, goal: Goal) -> Fit:
        """The solution for the columns of b and d. A start would save nothing, since the first step is cheap."""
        self._options.report("refining")
        if self._is_stiff:  # the weights would magnify the error of x until the forces meant nothing
            goal = goal.tightened()
        fits = [self._solve_one(self._rows.stacked(b[:, c], d[:, c]), goal) for c in range(b.shape[1])]
        self._options.explain(self._choice)
        return fits[0] if len(fits) == 1 else side_by_side(fits)

    def _solve_one(self, g: np.ndarray, goal: Goal) -> Fit:
        """If x has converged but the forces or a small unknown need more digits, one more step mostly gives them."""
        converged = self._converged(g, goal)
        refined = next(converged)
        try:
            return self._fit(refined, goal)
        except Failure:
            return self._fit(next(converged), goal)

    def _converged(self, g: np.ndarray, goal: Goal) -> Iterator[_Refined]:
        """The state after each step that meets the goal. It ends by failing."""
        rows, solve, scales, units = self._rows, self._root.solve, self._root.scales, self._root.units
        x, shifts, r = np.zeros((2, rows.n)), np.zeros((2, rows.exact)), g.copy()
        gaps = r[rows.soft :]
        gradient, load = rows.rough_gradient(r)
        if not 1 / RANGE < load < RANGE:
            raise Failure(NEEDS_SCALING)
        record, records = convergence.first_record(1), []
        rough_noise = None
        for step in range(min(self._options.max_iterations, TRUSTED_STEPS)):
            dx = scales * solve(scales * gradient)
            accumulate(x, dx)
            if rows.exact:
                rows.subtract_exact_product(dx, r)
                accumulate(shifts, gaps)
            scaled = (dx / units)[:, None], (x[0] / units)[:, None], gaps[:, None]
            verdict = convergence.judge(*scaled, units, self._gap_scales, goal.tolerance, not step, record)[0]
            records.append(record[:, 0].tolist())
            goal.show(x[0, :, None])
            if verdict == convergence.CONVERGED or (goal.is_stopped and verdict == convergence.RUNNING):
                yield _Refined(x, dx, r, shifts[0], records, rough_noise)
            elif verdict != convergence.RUNNING:
                break
            if not step:
                rough_noise = self._noise_of_doubles(x[0], load, goal)
            gradient = rows.gradient(g, shifts, x, r) if rough_noise is None else rows.rough_gradient(r, dx)[0]
        raise Failure("refinement has stalled")

    def _fit(self, refined: _Refined, goal: Goal) -> Fit:
        rows, root = self._rows, self._root
        m, soft = rows.m, rows.soft
        (x, low), dx, r, shifts, records, noise = refined
        last = records[-1][convergence.STEP_NORM]
        least_residual = 0.0
        if noise is None or last > noise:  # otherwise the residuals are no better than x was before that correction
            least_residual = self._finish_residuals(r, dx, last)
        whitened = rows.roots[0, :soft] * r[:soft] if rows.roots.size else r[:soft]
        weighted = rows.roots[0, :m] * whitened[:m] if rows.roots.size else r[:m].copy()
        squares = float(whitened @ whitened)
        exact_roots = rows.roots[0, soft:]
        if rows.exact:  # these rows are measured on x as the caller gets it
            rows.subtract_exact_product(-low, r)

        remainder = last if goal.is_stopped else left_by(last, records[-2][convergence.STEP_NORM])
        if noise is None:
            misfit = squares**0.5 + norm(exact_roots * shifts)
            noise = self._noise(x, misfit, DOUBLE_DOUBLE_ROUNDING, rows.most_terms())
        largest = float(abs(x / root.units).max())
        of_noise = float(of_one_unknown(noise / largest)) * largest if largest else noise
        x_errors = ((remainder + ZERO * largest) * root.units + of_noise * root.scales)[:, None]
        if not (goal.is_loose or goal.is_stopped):
            self._require_small_unknowns(x, x_errors)
            self._require_forces(r[:soft], least_residual, remainder + DOUBLE_DOUBLE_ROUNDING * largest, largest)
        history = steps(records, root.mu if rows.exact else None, [False] * len(records))
        assessment = Assessment.of(LAST_CORRECTION, history[-1].correction)
        assessment = assessment.plus(RESIDUAL_ROUNDING, ratio(noise * float(root.scales.max()), norm(x)))
        return Fit(
            x=x[:, None].copy(),
            residual=r[:m, None],
            weighted_residual=weighted[:, None],
            multipliers=(exact_roots * exact_roots * shifts)[:, None],
            constraint_violation=float(abs(r[soft:]).max()) if rows.exact else 0.0,
            rank=rows.n,
            dof=rows.count - rows.n,
            sum_of_squares=np.array([squares]),
            assessment=assessment.itemised(x_errors, 0.0),
            method=root.method,
            backend=root.backend,
            history=history,
        )

    def _finish_residuals(self, r: np.ndarray, dx: np.ndarray, last: float) -> float:
        """Apply the correction dx of the size `last`, unless it is below their rounding. Returns the least."""
        soft = r[: self._rows.soft]
        least = float(abs(soft).min())
        if last * self._lengths.max() <= EPS / 2 * least:
            return least
        self._rows.subtract_soft_product(dx, r)
        return float(abs(soft).min())

    def _noise(self, x: np.ndarray, misfit: float, rounding: float, terms: int) -> float:
        """How far that `rounding` moves the scaled x, if the weighted residuals have the norm `misfit`.

        In the residuals it is magnified by the condition, and in the gradient by its square. There it also grows with
        the `terms` of a sum, since equal ones are all rounded the same way, and with the root of the length of a row.
        """
        of_residuals = 2 * norm(x / self._root.scales)
        of_gradient = terms * max(1.0, self._rows.entries / self._rows.count) ** 0.5 * misfit / self._least
        return rounding * (of_residuals + of_gradient) / self._least

    def _noise_of_doubles(self, x: np.ndarray, load: float, goal: Goal) -> float | None:
        """That of residuals in plain doubles, if the goal allows them. `load` is the weighted norm of the data."""
        if not goal.is_loose or self._rows.exact:
            return None
        scales = self._root.scales
        allowed = _NOISE_SHARE * goal.tolerance * min(norm(x / scales), norm(x) / scales.max())
        for terms in (self._rows.most_terms, self._rows.longest_column):
            if (noise := self._noise(x, load, EPS, terms())) <= allowed:
                return noise
        return None

    def _require_small_unknowns(self, x: np.ndarray, errors: np.ndarray) -> None:
        """Fail if some would have to be polished."""
        sizes = abs(x)
        has_small = sizes.min() < TRUSTED_ERROR * sizes.max()
        if has_small and hidden_unknowns(self._rows.system(), (), x[:, None], errors).any():
            raise Failure("some unknowns are far smaller than the others")

    def _require_forces(self, r: np.ndarray, least_residual: float, moved: float, largest: float) -> None:
        """The tests of `Forces.error` on rows that are not scaled, for a scaled x that is off by `moved`."""
        lengths, spread = self._lengths, self._spread
        if moved * float(lengths @ lengths) ** 0.5 <= FORCE_TOL * len(r) * least_residual:
            return
        residuals = abs(r) / lengths if lengths.all() else abs(r[lengths > 0]) / lengths[lengths > 0]
        is_consistent = residuals.max() + moved <= CONSISTENT * largest and not self._is_stiff
        if not (is_consistent or moved * spread**2 <= FORCE_TOL * residuals.mean()):
            raise Failure("the weighted residuals need more digits than x")
