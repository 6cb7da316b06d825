"""The steps of refinement, each a run of conjugate gradients on the true gradient.

A gradient of size s in the norm of inverse(M) leaves an error of at most 2 reach s in the norm of M. A run ends when
that bound is below the tolerance, so the last step only computes the gradient and finds nothing to do.
"""

import numpy as np

from ...kernels.convergence import norms
from ...kernels.doubledouble import widen
from ...problem.goal import Goal
from ...support.precision import EPS, ZERO
from ..answer import Answers
from ..assessment import MINOR_ERROR
from ..refinement import NO_CONVERGENCE, RESIDUAL_ROUNDING
from .conjugate_gradients import Run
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
# A normal error exceeds 10 times the larger of two samples of it once in 160 times.
_NOISE_STEPS, _NOISE_MARGIN = 2, 10.0
_SAMPLE_ERROR = 0.03  # the relative error of such a sample, which is small beside that margin
_PROJECTIONS = 3  # each leaves at most 1e-4 of a gap in the exact rows, and the run has closed most of it
_RECORD = np.dtype(  # of each right-hand side; the lengths are in the caller's variables
    [
        ("bound", float),  # on the error that the last run has left
        ("length", float),  # of the last step
        ("travel", float),  # the sum of the lengths of all steps
        ("reach", float),  # the sum over all runs
        ("noise", float),  # the longest of the steps that an operator's rounding errors have caused
        ("worst", float),  # the step that they could cause in the weakest direction
        ("leak", float),  # what those errors can have put into the null space
        ("noise_steps", int),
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
        # An error far below that of the null space would not show in their sum.
        self._tolerance = max(goal.tolerance, findings.perturbation / 16)
        self._y, self.x = (np.zeros((2, size, count)) for size in (self._system.exact, self._system.n))
        diagonal = isinstance(self._space.preconditioner, Diagonal)
        self._gains = self._space.gains[:2, None] * (1.0 if diagonal else _GAIN_MARGIN)
        self._singular = diagonal and findings.null_vector is not None
        self._record = np.zeros(count, _RECORD)

    def step(self) -> np.ndarray:
        products, space, record = self._products, self._space, self._record
        track = self._singular and products.are_exact
        resting = record["done"].copy()
        run, r, feasible = self._run(track)
        dx = self._in_range(run, r, feasible) if track and run.steps else space.deflated(feasible + run.X)
        self.x = summed(self.x, widen(dx))
        self._y = summed(self._y, widen(run.multipliers))
        lengths = norms(dx, self._system.units)[1]
        if not products.are_exact:
            self._note_noise(lengths)
            rounding = self._rounding_for_each_reach(run, r)
            record["worst"] = rounding * self._findings.reach
            if self._singular:  # the run has magnified the null part of these errors
                record["leak"] += rounding * run.reach
        record["length"] = lengths
        record["travel"] += lengths
        record["reach"] += run.reach
        weights = 2 * np.maximum(self._findings.reach, run.reach)
        if self._singular:  # each run has also magnified the null part of the gradient by its reach
            weights += record["reach"]
        measured = ~resting | self._singular  # otherwise the gradient is noise, whose effect has been sampled
        left = np.maximum(run.size, EPS * run.first)  # the recurrence cannot see what rounding the gradient has lost
        record["bound"][measured] = (self._gains[1] * weights * left)[measured]
        return dx

    def accelerate(self) -> bool:
        return False

    def keep(self, columns: np.ndarray) -> None:
        self._g, self._y, self.x = (block.take(columns, 2) for block in (self._g, self._y, self.x))
        self._record = self._record[columns]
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
        noise = record["noise"] if self._products.are_exact else self._noise(columns, sizes)
        rounding = EPS**2 * terms * self._gains[1] * np.sqrt(2 * findings.reach)
        if findings.deficient:  # what rounding a step puts into the null space, no later step takes out
            rounding += EPS * record["travel"]
        lengths = {
            _REMAINDER: record["bound"],
            "rounding in the operator": _NOISE_MARGIN * noise + record["leak"],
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

    def _run(self, track: bool = False) -> tuple[Run, np.ndarray, np.ndarray]:
        """A run from the present x, the residual there, and the step to the exact rows that comes before the run's."""
        products = self._products
        r = products.residual(self.x, self._g)
        R = products.gradient(products.forces(r, self._y), self._linear_term)
        feasible = self._space.feasible(r[0, self._system.soft :])
        run = Run(self._space, R - products.normal(feasible) if self._system.exact else R, track=track)
        self._descend(run, self.x[0] + feasible)
        return run, r, feasible

    def _noise(self, columns: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The longest step that an operator's rounding errors have caused in these columns, whose x has these `sizes`.

        Refinement ends with the first step below the working precision, which may be that small only by chance. So one
        more is sampled where there are too few, unless the rounding errors are too small to matter at their worst.
        """
        record = self._record[columns]
        noise = np.maximum(record["noise"], np.minimum(record["length"], EPS * sizes))
        lacking = (record["noise_steps"] < _NOISE_STEPS) & (record["worst"] > MINOR_ERROR * sizes)
        if not lacking.any():
            return noise
        run, _, feasible = self._run()
        lengths = norms(self._space.deflated(feasible + run.X), self._system.units)[1, columns]
        return np.where(lacking, np.maximum(noise, lengths), noise)

    def _descend(self, run: Run, x: np.ndarray) -> None:
        """Iterate until each column has reached the tolerance, or what a single run can reach."""
        findings, units, record = self._findings, self._system.units, self._record
        # The bound in the module's docstring, with four times the room where the null part adds to it. A run starts if
        # that exceeds half of the tolerance, and goes on to a quarter, so that the next finds nothing to do.
        weights = np.maximum((8 if self._singular else 2) * findings.reach * self._gains, 1e-300)
        goal = self._tolerance / 4 * (norms(x, units) / weights).min(axis=0)
        sampling = (record["travel"] > 0) & (not self._products.are_exact)
        goal[sampling] = 0
        active = ~record["done"] & (run.size > 2 * goal)
        goal = np.maximum(goal, max(_DROP, self._tolerance / 1e3) * run.first)
        limit = step_limit(findings)
        while run.steps < limit:
            active = active & ~run.broken & (run.size > goal)
            if not active.any():
                break
            run.step(active)
            if self._singular:
                record["done"] |= run.reach > _OVERREACH * findings.reach
                active &= ~record["done"]
            if sampling.any():  # the step may be all noise, and then a digit of it is enough
                active &= ~sampling | (weights[1] * run.size > _SAMPLE_ERROR * norms(run.X, units)[1])

    def _note_noise(self, lengths: np.ndarray) -> None:
        """A step is due to an operator's rounding errors if it is longer than the error that should have been left."""
        record = self._record
        noise = (record["travel"] > 0) & ~record["done"] & (lengths > np.minimum(record["bound"], record["length"] / 4))
        record["noise"][noise] = np.maximum(record["noise"], lengths)[noise]
        record["noise_steps"] += noise
        record["done"] |= record["noise_steps"] >= _NOISE_STEPS

    def _rounding_for_each_reach(self, run: Run, r: np.ndarray) -> np.ndarray:
        """How far the rounding errors in an operator's gradient move x, in a run with a reach of 1."""
        system, preconditioner = self._system, self._space.preconditioner
        largest = np.sqrt(preconditioner(self._products.diagonal[:, None]).max())
        terms = run.first + largest * norms(r[0, : system.soft], system.root_weights[0])[1]
        return 2 * EPS * terms * self._gains[1]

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
