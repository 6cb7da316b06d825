"""What conjugate gradients can verify about a problem, found by letting them remove a random error.

A small residual does not show a small error, since the iteration may not yet have met the weak directions. A random
error has a part in each of them. If all of it goes, the rank is full, and the run's reach bounds the least eigenvalue.
What stays must pass as a null vector, by `rounding.is_null` and in norm. Anything else is a stall.
Damping bounds the least eigenvalue without any of that, so a probe ends as soon as it could not do much better.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...kernels.convergence import norms
from ...kernels.doubledouble import widen
from ...support import rounding
from ...support.precision import EPS, magnitudes, norm, ratio
from ...support.probing import PROBE_TOL
from ..driver import Failure
from . import Stalled
from .budget import NULL_DIGITS, SOLVE_DIGITS, Budget, Census, probing_digits, solving_digits
from .conjugate_gradients import Run
from .preconditioners import reciprocal
from .products import summed
from .subspace import Subspace

# The fall of the residual in one run. It stops a digit short of that in `iteration`, since the probe's verdict needs
# the recurrence for the residual to be true.
_DROP = 1e-10
_ROUNDS = 6  # a cap on the runs after the first; four of them can gain all 32 digits of double-double
# An error e looks like a null vector if |F e| / |C e| is below this. That only chooses the next step. A larger value
# drops a preconditioner for directions that are merely weak, and a smaller one spends more runs before dropping it.
_LOOKS_NULL = 1e-6
# Once |F e| is within the rank tolerance, a round must shrink it by this factor for another to follow. Nearer to 1,
# chance in the rounding errors would pass for progress.
_GAIN = 4
# In the test of a null vector, each unknown counts with at least this share of its random start, since the iteration
# leaves noise where the vector should be zero. A direction that is k times `rounding.NULL` from null can hide below
# that only if it starts smaller than this over k.
_LEAST_COMPONENT = 1 / 64
# A probe ends once the floor of the damping is at most so many times below any that it could show. Each factor of 10
# costs a solve up to one digit, and the rest of the probe has about six. Reaching this point takes about a tenth of the
# steps for one digit.
_FLOOR_GAP = 30
# What stays of k + p random errors in a null space of dimension k is a Gaussian block, whose least singular value is
# near sqrt(k + p) - sqrt(k), or p / (2 sqrt(k)). With p = 8 that is over 10 _COUNTED for any k up to 100,000. What is
# left outside the null space is iterated down to _COUNTED / 100.
_SPARE_PROBES = 8
_COUNTED = 1e-3
_BLOCK_WIDTH = 32  # random errors that are iterated side by side; more take more memory, and fewer more passes over F


@dataclass(frozen=True, eq=False)
class Findings:
    """What the probes have shown about a Subspace.

    Attributes:
        reach: No eigenvalue of inverse(M) N lies between zero and 1 / (2 reach).
        steps_per_digit: The iterations in which the residual fell by a factor of 10.
        null_vector: A random null vector within the subspace, if it has any.
        perturbation: The angle by which rounding errors in the data can have turned the null space.
    """

    space: Subspace
    reach: float
    steps_per_digit: float
    null_vector: np.ndarray | None = None
    perturbation: float = 0.0

    @property
    def deficient(self) -> bool:
        """Whether there are null vectors, other than those of empty columns."""
        return self.null_vector is not None or self.space.null_vectors.size > 0

    def steps(self, count: int, rtol: float | None = None) -> float:
        """The predicted work of solving for so many right-hand sides, in the steps of a single one."""
        return solving_digits(count, rtol) * self.steps_per_digit

    def cost(self, count: int, rtol: float | None = None) -> float:
        return self.steps(count, rtol) * self.space.cost


def certify(space: Subspace, budget: Budget, most_null_vectors: int) -> Findings:
    """Probe the subspace, or raise Stalled.

    Unless the preconditioner keeps the range, the null vectors are found one by one and taken out of the subspace.
    The preconditioner fails if there are more than `most_null_vectors`.
    """
    perturbation = 0.0
    while True:
        found = space.null_vectors.shape[1]
        probe = _Probe(space, budget, seed=found)
        if not probe.settle(may_be_null=space.preconditioner.keeps_range or found < most_null_vectors):
            raise Failure("the null space is too large for this preconditioner")
        perturbation = max(perturbation, probe.perturbation)
        if probe.is_spared:
            return Findings(space, 0.5 / space.floor, probe.steps_per_digit)
        if probe.vanished or space.preconditioner.keeps_range:
            null_vector = None if probe.vanished else probe.error[0, :, 0]
            reach = min(probe.reach, 0.5 / space.floor) if probe.vanished and space.floor else probe.reach
            return Findings(space, reach, probe.steps_per_digit, null_vector, perturbation)
        space = space.without(probe.error[0])


def count_null_vectors(findings: Findings, affordable: Callable[[float, float], bool]) -> int | None:
    """The dimension of the null space within the subspace, as the rank of what stays of many random errors.

    `affordable` gets the predicted cost and the bytes of each doubling of their number. None if it declines, or if the
    count is in doubt.
    """
    space = findings.space
    n = space.products.system.n
    rng = np.random.default_rng(28)
    left = np.empty((n, 0))
    count = _BLOCK_WIDTH
    while affordable(findings.cost(count) / 2, 16.0 * n * count):
        # A residual of size s leaves an error of at most 2 reach s in the norm of M. The aim is _COUNTED / 100.
        goal = _COUNTED / (200 * findings.reach * space.gains[2] * math.sqrt(count))
        blocks = [left]
        for _ in range(left.shape[1], count, _BLOCK_WIDTH):
            E = _null_parts(findings, _random_errors(space, rng, _BLOCK_WIDTH), goal)
            if E is None:
                return None
            blocks.append(space.products.norms[:, None] * E)
        left = np.hstack(blocks)
        singular_values = np.sqrt(abs(np.linalg.eigvalsh(left.T @ left)))
        rank = int((singular_values > _COUNTED).sum())
        if rank <= count - _SPARE_PROBES:
            in_doubt = (singular_values > _COUNTED / 10) & (singular_values < 10 * _COUNTED)
            return None if in_doubt.any() else rank
        count *= 2
    return None


def _null_parts(findings: Findings, E: np.ndarray, goal: float) -> np.ndarray | None:
    """What stays of the errors E when their residuals have fallen to `goal`. None if one run cannot get there."""
    run = Run(findings.space, -findings.space.products.normal(E), start=E)
    if (goal < _DROP**1.5 * run.first).any():
        return None
    while (active := (run.size > goal) & ~run.broken).any():
        if run.steps > step_limit(findings):
            return None
        run.step(active)
    return run.X


def step_limit(findings: Findings) -> float:
    """A later run is given up after this many steps, five times what the probe predicts for a whole solve."""
    return 50 + 5 * SOLVE_DIGITS * findings.steps_per_digit


class _Probe:
    """Refinement of a problem whose solution is zero, from a random `error` in double-double.

    It `is_spared` if it has ended early, because the floor of the damping serves as well.
    """

    def __init__(self, space: Subspace, budget: Budget, seed: int) -> None:
        self._space = space
        self._products = space.products
        self._system = space.products.system
        self._budget = budget
        self._census = Census(self._system, space.floor)
        self._digits = [0.0]  # those gained after each iteration
        self.error = widen(_random_errors(space, np.random.default_rng([27, seed]), 1))
        self.reach = 0.0
        self.vanished = self.is_spared = False
        self.perturbation = 0.0
        self._largest = 0.0  # about the largest eigenvalue

    @property
    def steps_per_digit(self) -> float:
        return self._chebyshev_steps if self.is_spared else len(self._digits) / max(self._digits[-1], 1.0)

    @property
    def _chebyshev_steps(self) -> float:
        """The most steps for a digit, if the eigenvalues may be anywhere above the floor."""
        return max(1.0, math.log(10) / 2 * math.sqrt(self._largest / self._space.floor))

    def settle(self, may_be_null: bool) -> bool:
        """Go on until the error has vanished or is a null vector. False if it looks like one, but may not be."""
        products = self._products
        system = self._system
        start = self.error[0]
        zeros = np.zeros((2, system.F.shape[0], 1))
        previous = np.inf
        self._descend(Run(self._space, -products.normal(start), start=start), _DROP, watch_error=True)
        if self.is_spared:
            return True
        for _ in range(_ROUNDS):
            size = self._size(self.error[0])
            if size <= PROBE_TOL:
                self.vanished = True
                self.perturbation = 0.0
                return True
            r = products.residual(self.error, zeros)
            misfit = norm(r[0, :, 0])
            weighted = norm(system.root_weights[0] * r[0, : system.soft, 0])
            if misfit <= _LOOKS_NULL * size and not may_be_null:
                return False
            # A tenth of the rank tolerance, for a component of size 1, and what rounding the data leaves in the others.
            limit = EPS * (math.sqrt(sum(system.F.shape)) + 2 * size)
            self.perturbation = weighted * math.sqrt(self.reach) * self._sensitivity(size)
            excess = max(misfit / limit, 2 * self.perturbation / EPS if products.are_exact else 0.0)
            has_settled = excess <= 1 or (misfit <= limit and _GAIN * misfit > previous)
            if has_settled and (not products.are_exact or self._is_null(r[0, :, 0])):
                return True
            previous = misfit
            R = products.gradient(products.forces(r, zeros[:, system.soft :]), None)
            step = self._space.feasible(r[0, system.soft :])
            run = Run(self._space, R - products.normal(step) if system.exact else R, start=step)
            # Near the end, a run aims 30 times below the limit, so that one more round is likely to do.
            self._descend(run, _DROP if misfit > _LOOKS_NULL * size else max(_DROP, 0.03 / excess))
            self.error = summed(self.error, widen(run.X))
        raise Stalled("some directions are too weak to resolve, and yet not null")

    def _is_null(self, r: np.ndarray) -> bool:
        """Whether rounding of the entries explains the residual of the soft rows. The exact rows have none."""
        system = self._system
        sizes = np.maximum(abs(self.error[0, :, 0]), _LEAST_COMPONENT * reciprocal(self._products.norms))
        terms = (magnitudes(system.F) @ sizes)[: system.soft]
        w = system.root_weights[0]
        return bool(rounding.is_null(w * r[: system.soft], w * terms, np.zeros(1), np.zeros(system.soft, int))[0])

    def _descend(self, run: Run, drop: float, watch_error: bool = False) -> None:
        """Iterate until the residual has fallen by `drop`, or, with `watch_error`, until the error has vanished."""
        digits = self._digits
        before = digits[-1]
        cost = self._space.cost
        full_rank = probing_digits(self._system.n)
        while not run.broken[0] and (fall := ratio(run.size[0], run.first[0])) > drop:
            # The size of the error takes a pass over it, so it is looked at only once the residual is near the goal.
            if watch_error and fall < 100 * PROBE_TOL and self._size(run.X) <= PROBE_TOL:
                break
            if run.steps:
                self._budget.charge(cost, digits, full_rank if digits[-1] < full_rank + 2 else NULL_DIGITS)
            run.step()
            digits.append(max(digits[-1], before - math.log10(max(run.size[0] / run.first[0], EPS))))
            # The first 1 / alpha is a mean of the eigenvalues, weighted with their squares. If they are spread evenly,
            # it is three quarters of the largest.
            if run.alpha[0] > 0:
                self._largest = max(self._largest, 4 / 3 / run.alpha[0])
            if watch_error and self._is_spared_by(run):
                break
            if self._census.is_due(len(digits) - 1):
                error = run.X if watch_error else self.error[0] + run.X
                self._census.take(len(digits) - 1, self._size(error) ** 2, self.reach + run.reach[0], self._largest)
        if not np.isfinite(run.size[0]):
            raise Stalled("the iteration overflowed")
        self.reach += float(run.reach[0])

    def _is_spared_by(self, run: Run) -> bool:
        """Whether the floor is nearly as high as the run could show, and the solves are affordable at their slowest."""
        if 2 * run.reach[0] * self._space.floor * _FLOOR_GAP >= 1:
            self.is_spared = self._budget.allows(self._chebyshev_steps * self._space.cost)
        return self.is_spared

    def _sensitivity(self, size: float) -> float:
        """The angle of a change of size 1 in the norm of M. A vector to project on must be right to the caller, too."""
        gains = self._space.gains
        if self._space.preconditioner.keeps_range:
            return gains[2] / size
        return max(gains[2] / size, gains[1] / norm(self._system.units * self.error[0, :, 0]))

    def _size(self, error: np.ndarray) -> float:
        return float(norms(error, self._products.norms)[1, 0])


def _random_errors(space: Subspace, rng: np.random.Generator, count: int) -> np.ndarray:
    """Columns e of the subspace, for which C e was standard normal before it was projected there."""
    errors = reciprocal(space.products.norms)[:, None] * rng.standard_normal((space.products.system.n, count))
    return space.confined(space.confined(errors))
