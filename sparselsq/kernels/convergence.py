"""The rules by which refinement stops and a factor is trusted. The general and the short path share them."""

import numpy as np

from . import kernel, summing_kernel

RUNNING, CONVERGED, STALLED, BROKEN = range(4)
# The rows of a record. The last three carry over from step to step.
CORRECTION, LENGTH, VIOLATION, SIZE, STEP_NORM, FIRST_NORM, SLOW_STEPS = range(7)
STALL_STEPS = 3  # slow steps in a row that make a stall; one or two are usual at the start

_EPS = float(np.finfo(float).eps)
# A ratio of successive corrections above this counts towards a stall. Up to it, all later corrections sum to a third of
# the last, which therefore bounds the error, and 26 steps gain every digit.
SLOW_RATIO = 0.25
_NEGLIGIBLE = 1 / 1024  # a correction this far below the tolerance is noise of the residuals, and need not shrink
# Between these a sum of squares has not overflowed, and the terms that have underflowed are each below 1e-27 of it.
_SAFE_SQUARES = (1e-280, 1e280)


@kernel
def first_record(count: int) -> np.ndarray:
    record = np.zeros((SLOW_STEPS + 1, count))
    record[STEP_NORM] = np.inf
    return record


@kernel
def judge(
    dx: np.ndarray,
    x: np.ndarray,
    gaps: np.ndarray,
    units: np.ndarray,
    gap_scales: np.ndarray,
    tolerance: float,
    is_first: bool,
    record: np.ndarray,
) -> np.ndarray:
    """The verdict on each column after a step dx, which has left the exact rows with the residuals `gaps`.

    `record` is updated. CORRECTION and LENGTH are the step's relative and absolute size in the caller's variables, and
    VIOLATION is Van Loan's (5.1). SIZE also takes the System's variables into account, so that the unknowns that are
    small to the caller get their digits too.
    """
    steps, sizes, violations = norms(dx, units), norms(x, units), norms(gaps, gap_scales)
    verdicts = np.zeros(dx.shape[1], np.int64)
    for c in range(len(verdicts)):
        record[CORRECTION, c] = _ratio(steps[1, c], sizes[1, c])
        record[LENGTH, c] = steps[1, c]
        record[VIOLATION, c] = _ratio(violations[1, c], sizes[1, c])
        record[SIZE, c] = size = max(record[CORRECTION, c], _ratio(steps[0, c], sizes[0, c]))
        shrinking = steps[0, c] <= SLOW_RATIO * record[STEP_NORM, c]
        record[SLOW_STEPS, c] = 0 if shrinking else record[SLOW_STEPS, c] + 1
        record[STEP_NORM, c] = steps[0, c]
        if record[FIRST_NORM, c] == 0:
            record[FIRST_NORM, c] = steps[0, c]
        settled = size <= tolerance and (shrinking or size <= _NEGLIGIBLE * tolerance)
        if not np.isfinite(steps[0, c]):
            verdicts[c] = BROKEN
        elif settled and not is_first and record[VIOLATION, c] <= max(tolerance, _EPS):
            verdicts[c] = CONVERGED
        elif record[SLOW_STEPS, c] >= STALL_STEPS:
            verdicts[c] = STALLED
    return verdicts


@kernel
def largest_eigenvalue_bound(log_growth: float, steps: int, n: int, safety_factor: float) -> float:
    """The bound of Dixon (SIAM J. Numer. Anal. 20, 1983), after so many steps of power iteration from a random start.

    The start has a component of at least 1 / (safety_factor sqrt(n)) along the eigenvector, and that alone has grown
    by the eigenvalue in each step. `log_growth` is the logarithm of what the whole vector has grown by.
    For a symmetric matrix and a normal start, the bound fails with a probability of at most 0.8 / safety_factor.
    """
    return np.exp((log_growth + np.log(safety_factor * np.sqrt(n))) / steps)


@kernel
def residual_rounding(x: np.ndarray, units: np.ndarray, scales: np.ndarray, least: float) -> np.ndarray:
    """For each column of x, an estimate of the relative error from rounding the residuals to double-double.

    `least` is the least singular value of the weighted rows, with their columns multiplied by `scales`.
    The residuals are taken to be off by EPS^2 times the scaled x, which holds unless they are far larger than that x.
    """
    largest_unit = 0.0
    inverse_scales = np.empty(len(scales))
    for j in range(len(scales)):
        largest_unit = max(largest_unit, units[j] * scales[j])
        inverse_scales[j] = 1 / scales[j]
    scaled, sizes = norms(x, inverse_scales), norms(x, units)
    errors = np.empty(x.shape[1])
    for c in range(len(errors)):
        errors[c] = _ratio(_EPS**2 * scaled[1, c] / least * largest_unit, sizes[1, c])
    return errors


@summing_kernel
def norms(X: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The 2-norm of each column, as it is and with the rows times `factors`. It is safe from overflow and underflow."""
    n, count = X.shape
    out = np.zeros((2, count))
    flat = X.reshape(n * count)
    if count == 1:
        plain = weighted = 0.0
        for i in range(n):
            plain += flat[i] * flat[i]
            weighted += (factors[i] * flat[i]) * (factors[i] * flat[i])
        out[0, 0], out[1, 0] = plain, weighted
    for i in range(n if count > 1 else 0):
        for c in range(count):
            out[0, c] += X[i, c] * X[i, c]
            out[1, c] += (factors[i] * X[i, c]) * (factors[i] * X[i, c])
    for side in range(2):
        for c in range(count):
            safe = _SAFE_SQUARES[0] < out[side, c] < _SAFE_SQUARES[1]
            out[side, c] = np.sqrt(out[side, c]) if safe else _careful_norm(X, c, factors, side == 1)
    return out


@kernel
def _careful_norm(X: np.ndarray, c: int, factors: np.ndarray, weighted: bool) -> float:
    largest = total = 0.0
    for i in range(len(X)):
        size = abs(X[i, c] * (factors[i] if weighted else 1.0))
        if not size <= largest:
            total = 1 + total * (largest / size) ** 2
            largest = size
        elif size:
            total += (size / largest) ** 2
    return largest * np.sqrt(total)


@kernel
def _ratio(top: float, bottom: float) -> float:
    if top == 0:
        return 0.0
    return top / bottom if bottom > 0 and np.isfinite(top) and np.isfinite(bottom) else np.inf
