"""What an operator's rounding errors do to x. Once a gradient is all noise, the step that it causes is a sample."""

from collections.abc import Iterator

import numpy as np

from ...kernels.convergence import SLOW_RATIO, norms
from ...problem.goal import Goal
from ..assessment import MINOR_ERROR
from .conjugate_gradients import Run
from .probe import Findings

ROUNDING = "rounding in the operator"
# A normal error exceeds 10 times the larger of two samples of it once in 160 times.
_SAMPLES, MARGIN = 2, 10.0
# No samples are taken if the rounding errors of a gradient would be harmless at so many times their level. That level
# rests on one difference of two gradients, which is so many times too small by chance once in 1,250 times.
UNSAMPLED_MARGIN = 1000.0
# The bound on the relative error of a sample, which is small beside MARGIN. The bound itself is too large by
# a factor of 5 or more, so that a step which is no noise is followed by one that is shorter by SLOW_RATIO.
SAMPLE_ERROR = 0.5
_RECORD = np.dtype(  # of each right-hand side; the lengths are in the caller's variables
    [
        ("noise", float),  # the longest of the samples
        ("count", int),  # of the samples
        ("length", float),  # of the last step
        ("is_sample", bool),  # whether the present step may be one
        ("was_sample", bool),  # whether the last step may have been one
        ("is_bounded", bool),  # whether the bound of the iteration covers the noise, so that no sample is needed
        ("worst", float),  # the step that the rounding errors could cause in the weakest direction
        ("leak", float),  # what they can have put into the null space
    ]
)


class Noise:
    """The samples for a block of `count` right-hand sides. `gain` leads from the norm of M to the caller's."""

    def __init__(self, findings: Findings, goal: Goal, gain: float, count: int) -> None:
        self._goal = goal
        # A step of this relative length does no harm if it is taken for a sample.
        self._harmless = max(MINOR_ERROR, goal.tolerance / MARGIN)
        self._findings = findings
        self._products = findings.space.products
        self._gain = gain
        self._record = np.zeros(count, _RECORD)
        self._column_norm = np.sqrt(findings.space.preconditioner(self._products.diagonal[:, None]).max(initial=0.0))

    def level(self, g: np.ndarray, r: np.ndarray) -> np.ndarray:
        """About the size of the rounding errors in a gradient, for the data g and their residual r."""
        return self._products.precision * (self._terms(g) + self._terms(r))

    def expect(self, samples: np.ndarray, is_bounded: np.ndarray) -> None:
        """Before a run, say which of its steps may be samples."""
        self._record["is_sample"] = samples
        self._record["is_bounded"] = is_bounded

    def note(self, lengths: np.ndarray, sizes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Take in the steps to an x of these `sizes`, whose errors had these `bounds`. Returns who has enough samples.

        The first short step also corrects the drift of the long run before it. So it counts only if that is harmless,
        or the next is as long.
        """
        record = self._record
        follows = record["is_sample"] & record["was_sample"]
        is_level = follows & ((lengths > SLOW_RATIO * record["length"]) | (record["length"] <= self._harmless * sizes))
        counts_both = is_level & (record["count"] == 0)
        counts = is_level | (follows & (lengths > bounds))
        record["noise"] = np.maximum.reduce([record["noise"], counts * lengths, counts_both * record["length"]])
        record["count"] += counts.astype(int) + counts_both
        record["length"], record["was_sample"] = lengths, record["is_sample"]
        return record["count"] >= _SAMPLES

    def note_worst(self, run: Run, r: np.ndarray, is_singular: bool) -> None:
        """Take in what the rounding errors can do at most, in this run from the residual r."""
        record = self._record
        for_each_reach = 2 * self._products.precision * (run.first + self._terms(r)) * self._gain
        record["worst"] = for_each_reach * self._findings.reach
        if is_singular:  # the run has magnified the null part of these errors
            record["leak"] += for_each_reach * run.reach

    def keep(self, columns: np.ndarray) -> None:
        self._record = self._record[columns]

    def error(self, columns: np.ndarray, sizes: np.ndarray, samples: Iterator[np.ndarray]) -> np.ndarray:
        """The absolute error of these columns, whose x has these `sizes`.

        Refinement ends with the first step below the tolerance, which may be that small only by chance. So more
        `samples` are taken where there are too few, unless the rounding errors are too small to matter at their worst.
        """
        record = self._record[columns]
        counts_last = record["was_sample"] & (record["count"] == 0) & (record["length"] <= self._harmless * sizes)
        noise = np.maximum(record["noise"], counts_last * record["length"])
        matters = ~record["is_bounded"] & (record["worst"] > MINOR_ERROR * sizes) & (not self._goal.is_stopped)
        lacking = matters * (_SAMPLES - record["count"] - counts_last)
        for taken in range(lacking.max(initial=0)):
            noise = np.where(lacking > taken, np.maximum(noise, next(samples)[columns]), noise)
        # No sample shows an error that every product repeats, as when the two products belong to different matrices.
        rows = self._products.system.operator
        repeated = record["worst"] if rows is not None and rows.operator.mismatch else 0.0
        return MARGIN * (noise + repeated) + record["leak"]

    def _terms(self, r: np.ndarray) -> np.ndarray:
        """The size of a gradient whose terms for the residual r do not cancel."""
        system = self._products.system
        return self._column_norm * norms(np.ascontiguousarray(r[: system.soft]), system.root_weights[0])[1]
