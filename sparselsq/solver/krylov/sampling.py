"""The norms of an operator's columns, from its products with random vectors.

The mean of k squared products is off by a factor that is chi-squared over its k degrees of freedom.
"""

import numpy as np

from ...problem.system import OperatorRows

# With 16 samples that factor falls under 1/8 once in 100,000 times, and exceeds 8 far more rarely. So an estimate
# within that factor of the median is taken to differ from it only by chance.
_SAMPLES = 16
_SAMPLING_RANGE = 8.0
# Most operators have columns of one size. Two samples show that, if there are so many columns that their deciles are
# known to within a fifth. The factor is then exponential, with the median log(2) and deciles in a ratio of 22. If half
# of the columns are larger by _SAMPLING_RANGE, that ratio is 68.
_MANY_COLUMNS = 256
_EVEN_DECILES = 40.0
_RARE = 0.01  # the chance that the least or the largest of even columns is taken for an outlier, which costs 14 samples


def column_squares(operator: OperatorRows, roots: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The squared norms of the columns, with each row times its entry of `roots`. They are 0 only for empty columns."""
    rng = np.random.default_rng(24)
    scales = units**2

    def sum_of_samples(count: int) -> np.ndarray:
        total = np.zeros(len(units))
        for _ in range(count):
            total += operator.backward((roots * rng.standard_normal(len(roots)))[:, None])[:, 0] ** 2
        return total

    first = sum_of_samples(2)
    if (common := _common_square((first / 2 / scales)[first > 0])) is not None:
        return common * scales * (first > 0)
    squares = (first + sum_of_samples(_SAMPLES - 2)) / _SAMPLES
    if not squares.any():
        return squares
    typical = np.median((squares / scales)[squares > 0]) * scales
    return np.where((typical / _SAMPLING_RANGE < squares) & (squares < typical * _SAMPLING_RANGE), typical, squares)


def _common_square(means: np.ndarray) -> float | None:
    """The square that all columns may share, given the means of two samples. None if they seem to differ."""
    n = len(means)
    if n < _MANY_COLUMNS:
        return None
    low, median, high = np.quantile(means, [0.1, 0.5, 0.9])
    common = float(median / np.log(2))
    # The upper limit is doubled, for the columns of an even operator that are twice as large as the others.
    has_outliers = means.min() < _RARE / n * common or means.max() > 2 * np.log(n / _RARE) * common
    return None if has_outliers or high > _EVEN_DECILES * low else common
