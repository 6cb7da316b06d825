"""The steps of refinement, each a run of conjugate gradients on the true gradient.

A run with the remainder s leaves an error of at most 2 reach s in the norm of M. It ends when that bound is below the
tolerance. The next step computes the true gradient, and finds nothing to do if that is near the run's own residual.
An operator's gradients have rounding errors. Where those may matter, short runs measure what they do to x.
"""

from collections.abc import Iterator

import numpy as np

from ...kernels.convergence import norms
from ...kernels.doubledouble import widen
from ...problem.goal import Goal
from ...support.caching import cached_property
from ...support.precision import EPS, ZERO, ratio
from ..answer import Answers
from ..refinement import NO_CONVERGENCE, RESIDUAL_ROUNDING
from .conjugate_gradients import Run
from .noise import MARGIN, ROUNDING, SAMPLE_ERROR, UNSAMPLED_MARGIN, Noise
from .preconditioners import Diagonal
from .probe import Findings, step_limit
from .products import stretched, summed

# The fall of the residual in one run. Its recurrence drifts from the true one by EPS times a factor that grows with the
# condition, and this allows 45,000. A smaller value iterates on that drift, and a larger one takes more runs.
_DROP = 1e-11
_GAIN_MARGIN = 4.0  # a convention, for gains of a Subspace that are power estimates and so too small
# In a singular problem, rounding leaves a part of the gradient in the null space. A run that outreaches the probe by
# this factor has come down to that part, and would go on to magnify it.
_OVERREACH = 2.0
# An operator's gradient may be nothing but that part, and one step along it would ruin x. No step within the range is
# longer than twice the probe's reach, and this has a margin of 8.
_LONGEST_STEP = 16.0
# A run aims at this share of the tolerance, or at all of a loose one, which has left room for other errors already.
# It starts only if the bound exceeds its aim by the second factor, so that the next finds nothing to do.
_AIM, _SLACK = 0.25, 1.5
# An operator's first run goes so far below the rounding errors of a gradient. Its residual does more harm than those,
# since it lies in the weak directions. `benchmarks.solver.operators` shows the effect.
_DEPTH = 1 / 32
# The true gradient replaces the residual while they should agree in this share of the digits. They must agree in half
# as many, since after a sudden fall of the residual the run would diverge.
_REPLACEMENT = 2 / 3
_PROJECTIONS = 3  # each leaves at most 1e-4 of a gap in the exact rows, and the run has closed most of it
_RECORD = np.dtype(  # of each right-hand side; the lengths are in the caller's variables
    [
        ("bound", float),  # on the error that the last run has left
        ("remainder", float),  # of that run
        ("travel", float),  # the sum of the lengths of all steps
        ("reach", float),  # the sum over all runs
        ("lacks_floor", bool),  # whether a run has had none, or has refuted it
        ("done", bool),  # further runs would do no good
    ]
)
_REMAINDER = "remainder of the iteration"


class Iteration:
    """The state of refinement for a block of right-hand sides."""

    mu: float | None = None
    accelerated = False

    def __init__(self, findings: Findings, g: np.ndarray, linear_term: np.ndarray | None, goal: Goal):
        self._findings = findings
        self._space = findings.space
        self._products = findings.space.products
        self._system = self._products.system
        count = g.shape[2]
        self._g = np.ascontiguousarray(g)
        self._linear_term = linear_term
        self._goal = goal
        # An error far below that of the null space would not show in their sum.
        self._aim = max(goal.tolerance * (1 if goal.is_loose else _AIM), _AIM * findings.perturbation / 16)
        diagonal = isinstance(self._space.preconditioner, Diagonal)
        self._gains = self._space.gains[:2, None] * (1.0 if diagonal else _GAIN_MARGIN)
        self._singular = diagonal and findings.null_vector is not None
        self._y, self.x = np.zeros((2, self._system.exact, count)), self._first_x()
        self._record = np.zeros(count, _RECORD)
        self._noise = None if self._products.are_exact else Noise(findings, goal, self._gains[1, 0], count)
        # Taking the null part out of the start leaves rounding errors, as a step of that length would.
        self._record["travel"] = norms(self.x[0], self._system.units)[1]
        self._residual: np.ndarray | None = None  # of the last run, by its recurrence
        self._columns = np.arange(count)  # the places of the present columns in the block that a callback sees
        self._shown = self.x[0].copy() if goal.is_watched else None

    def step(self) -> np.ndarray:
        products, space, record = self._products, self._space, self._record
        track = self._singular and products.are_exact
        resting = record["done"].copy()
        run, r, feasible, left = self._run(self.x, track)
        dx = self._in_range(run, r, feasible) if track and run.steps else space.deflated(feasible + run.X)
        self.x = summed(self.x, widen(dx))
        self._y = summed(self._y, widen(run.multipliers))
        self._residual = run.R
        lengths = norms(dx, self._system.units)[1]
        if self._noise is not None:
            record["done"] |= self._noise.note(lengths, norms(self.x[0], self._system.units)[1], record["bound"])
            self._noise.note_worst(run, r[0], self._singular)
        record["travel"] += lengths
        record["reach"] += run.reach
        # A run that has refuted its floor has met weaker directions than the probe. In a singular problem there is no
        # floor, and each run has also magnified the null part of the gradient by its reach.
        record["lacks_floor"] |= run.floors == 0
        weights = 2 * np.maximum(self._findings.reach, run.reach * record["lacks_floor"])
        weights += record["reach"] * record["lacks_floor"]
        measured = ~resting | self._singular  # otherwise the gradient is noise, whose effect has been sampled
        # The recurrence cannot see what rounding the gradient has lost. For an operator, that is part of the noise.
        record["remainder"] = np.maximum(left, EPS * run.first) if products.are_exact else left
        record["bound"][measured] = (self._gains[1] * weights * record["remainder"])[measured]
        return dx

    def accelerate(self) -> bool:
        return False

    def keep(self, columns: np.ndarray) -> None:
        if self._shown is not None:
            self._shown[:, self._columns] = self.x[0]
        self._g, self._y, self.x = (block.take(columns, 2) for block in (self._g, self._y, self.x))
        self._record = self._record[columns]
        self._columns = self._columns[columns]
        if self._residual is not None:
            self._residual = self._residual.take(columns, 1)
        if self._noise is not None:
            self._noise.keep(columns)
        if self._linear_term is not None:
            self._linear_term = self._linear_term.take(columns, 2)

    def multipliers(self) -> np.ndarray:
        return self._y[0]

    def unseen_errors(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        findings = self._findings
        system = self._system
        record = self._record[columns]
        x, g = self.x[0].take(columns, 1), self._g[0].take(columns, 1)
        terms = norms(x, np.sqrt(self._products.diagonal))[1] + norms(g[: system.soft], system.root_weights[0])[1]
        sizes = norms(x, system.units)[1]
        noise = np.zeros(len(columns))
        if self._noise is not None:
            noise = self._noise.error(columns, sizes, self._samples())
        rounding = EPS**2 * terms * self._gains[1] * np.sqrt(2 * findings.reach)
        if findings.deficient:  # what rounding a step puts into the null space, no later step takes out
            rounding += EPS * record["travel"]
        lengths = {
            _REMAINDER: record["bound"],
            ROUNDING: noise,
            RESIDUAL_ROUNDING: rounding,
        }
        zero = np.maximum(sizes, record["bound"]) <= ZERO * system.units.min(initial=1.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = {name: np.where(zero, 0.0, length / sizes) for name, length in lengths.items()}
        return errors | {"inexact null space": np.where(zero, 0.0, findings.perturbation)}

    def residual_errors(self, answers: Answers) -> np.ndarray:
        """The typical error of the heaviest row's residual. The bound on x is that on all of them, magnified."""
        system = self._system
        relative = answers.terms.get(_REMAINDER, 0.0) + answers.terms.get(NO_CONVERGENCE, 0.0)
        magnification = self._gains[1] * np.sqrt(2 * self._findings.reach * max(1, system.soft) * system.heaviest)
        with np.errstate(all="ignore"):
            return relative * norms(np.ascontiguousarray(answers.x[0]), system.units)[1] / magnification

    def _first_x(self) -> np.ndarray:
        """The start, less its part in the null space. Finding that part would take a solve, if it has no basis."""
        n, sides = self._system.n, self._g[0]
        if self._findings.null_vector is not None:
            return np.zeros((2, n, sides.shape[1]))
        x = self._goal.first_x(n, sides)
        if self._goal.start is not None:
            x[0] = self._space.deflated(self._space.deflated(x[0] * (self._products.norms > 0)[:, None]))
        return x

    def _run(self, start: np.ndarray, track: bool = False) -> tuple[Run, np.ndarray, np.ndarray, np.ndarray]:
        """A run from this x, the residual there, the step to the exact rows before it, and its remainder."""
        products, noise, record = self._products, self._noise, self._record
        r, R = self._gradient(start, self._y)
        feasible = self._space.feasible(r[0, self._system.soft :])
        floor = 0.0 if self._singular else ratio(0.5, self._findings.reach)
        run = Run(self._space, R - products.normal(feasible) if self._system.exact else R, track=track, floor=floor)
        if self._singular and noise is not None:
            run.refuse_steps_beyond(_LONGEST_STEP * self._findings.reach)
        x = start[0] + feasible

        # The error is that of the last run, plus what the difference of the two residuals causes.
        is_first = self._residual is None
        drift = np.zeros(len(record)) if is_first else self._space.size(run.R - self._residual)
        level = np.zeros(len(record)) if noise is None else np.maximum(drift, noise.level(self._g[0], r[0]))
        # An operator's gradient has rounding errors, too. They need a margin unless samples follow, or have been taken.
        rounding = level * np.where(record["done"] | is_first, 1.0, UNSAMPLED_MARGIN)
        known = np.maximum(run.first, rounding)
        if not is_first:
            known = np.minimum(known, record["remainder"] + drift + rounding)
        active = ~record["done"] & (known > _SLACK * self._wanted(x))
        samples = active & (noise is not None and not is_first)
        if noise is not None:
            noise.expect(samples, is_bounded=~active & ~record["done"])

        if noise is None or self._singular or not is_first:
            self._descend(run, x, active, np.maximum(_DROP * run.first, level), samples)
        else:
            self._descend_to_noise(run, x, active, level)
        return run, r, feasible, np.where(active, run.remainder, known)

    def _gradient(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual at x, and the gradient there with the multipliers y."""
        products = self._products
        r = products.residual(x, self._g)
        return r, products.gradient(products.forces(r, y), self._linear_term)

    def _descend_to_noise(self, run: Run, x: np.ndarray, active: np.ndarray, level: np.ndarray) -> None:
        """An operator's first run, which may go all the way to the `level` of its rounding errors.

        The large early steps leave errors in the recurrence, which the weak directions magnify. So the true gradient
        takes its place once, while the difference is still too small to disturb the run (van der Vorst and Ye, SIAM J.
        Sci. Comput. 22, 2000). That is not worth two products if half of the operator's digits are enough.
        The run has one column, since those of a block could not wait for each other.
        """
        precision, none = self._products.precision, np.zeros(len(active), bool)
        if self._aim < np.sqrt(precision):
            self._descend(run, x, active, level / precision**_REPLACEMENT, none)
            if run.steps and not self._goal.is_stopped:
                gradient = self._gradient(widen(x + run.X), self._y + widen(run.multipliers))[1]
                agrees = self._space.size(gradient - run.R) <= precision ** (_REPLACEMENT / 2) * run.size
                run.R[:, agrees] = gradient[:, agrees]
        self._descend(run, x, active, _DEPTH * level, none)
        # If the noise must be sampled, the next step should hold little else.
        if (UNSAMPLED_MARGIN * level > (_SLACK - 1) * self._wanted(x + run.X)).any():
            self._descend(run, x, active, _DEPTH * level, none, 1 / MARGIN)

    def _samples(self) -> Iterator[np.ndarray]:
        """The lengths of further steps, which x does not take."""
        x = self.x
        while True:
            run, _, feasible, _ = self._run(x)
            dx = self._space.deflated(feasible + run.X)
            yield norms(dx, self._system.units)[1]
            x = summed(x, widen(dx))

    @cached_property
    def _weights(self) -> np.ndarray:
        """The error for a remainder of 1, in the System's variables and the caller's. A null part adds to it."""
        return np.maximum((8 if self._singular else 2) * self._findings.reach * self._gains, 1e-300)

    def _wanted(self, x: np.ndarray, remainder: np.ndarray | float = 0.0) -> np.ndarray:
        """The remainder at which x is accurate enough. If x still has a `remainder`, the most that this can become."""
        allowed = norms(x, self._system.units) / self._weights + remainder
        return self._aim * (allowed[1] if self._goal.is_loose else allowed.min(axis=0))

    def _descend(
        self, run: Run, x: np.ndarray, active: np.ndarray, least: np.ndarray, samples: np.ndarray, share: float = 1.0
    ) -> None:
        """Iterate until each column has this `share` of the aim, or the `least` remainder that is worth having.

        The `samples` may be all noise. They go on until their own length is known, whatever the tolerance.
        """
        findings, record = self._findings, self._record
        enough = np.where(samples, least, np.inf)
        limit = step_limit(findings)
        while run.steps < limit and not self._goal.is_stopped:
            remainder = run.remainder
            if np.count_nonzero((remainder <= enough) & active):  # only then is it worth a pass to measure x
                enough = np.maximum(least, share * self._wanted(x + run.X, remainder))
                is_done = remainder <= np.maximum(least, enough - share * self._aim * remainder)
                if samples.any():
                    is_known = self._weights[1] * remainder <= SAMPLE_ERROR * norms(run.X, self._system.units)[1]
                    is_done = np.where(samples, is_known & (remainder <= least), is_done)
                    is_done |= samples & (remainder <= _DROP * run.first)
                    enough[samples] = least[samples]
                active = active & ~is_done
            active = active & ~run.broken
            if not np.count_nonzero(active):
                break
            run.step(active)
            if self._singular:
                record["done"] |= run.reach > _OVERREACH * findings.reach
                active &= ~record["done"]
            if self._shown is not None:
                self._shown[:, self._columns] = x + run.X
                self._goal.show(self._shown)

    def _in_range(self, run: Run, r: np.ndarray, feasible: np.ndarray) -> np.ndarray:
        """The step of a singular problem, computed anew as inverse(M) F'y.

        The run's own sum has rounding errors in the null space, which it has magnified by its reach.
        """
        products, soft, projection = self._products, self._system.soft, self._space.projection
        inner = products.residual(widen(run.S + run.reach * feasible), stretched(r, run.reach))
        forces = products.forces(inner, stretched(self._y, run.reach))
        linear_term = None if self._linear_term is None else stretched(self._linear_term, run.reach)
        dx = self._space.preconditioner(products.gradient(forces, linear_term))
        if projection is None:
            return dx
        for _ in range(_PROJECTIONS):
            forces[:, soft:] = summed(forces[:, soft:], widen(projection.forces_for(r[0, soft:] + projection.gaps(dx))))
            dx = self._space.preconditioner(products.gradient(forces, linear_term))
        return dx
