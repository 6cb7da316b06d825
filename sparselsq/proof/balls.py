"""Vectors that are known to lie within a radius of a sum of doubles, and bounds that are rounded the safe way.

No rounding mode is switched. A bound is computed in the usual arithmetic, and then raised by more than that can lose.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..kernels import balls as kernels
from ..support import parallel
from ..support.precision import EPS, as_csr
from . import Unproved

SMALLEST = math.ulp(0.0)
LEAST_NORMAL = float(np.finfo(float).tiny)
_NO_ADDEND = np.empty((0, 2))


def require_standard_arithmetic() -> None:
    """Every bound assumes rounding to nearest, and gradual underflow. Some compiled libraries switch those off."""
    one, quarter_ulp, least_normal = np.float64(1), np.float64(EPS / 4), np.float64(LEAST_NORMAL)
    with np.errstate(all="ignore"):
        is_nearest = one + quarter_ulp == one and one + 3 * quarter_ulp > one
        is_gradual = least_normal / 4 * 4 == least_normal
    if not (is_nearest and is_gradual):
        raise Unproved(
            "a library in this process has changed the rounding of floating-point numbers, or flushes the smallest "
            "to zero. Verify in a process that does not load it"
        )


def up(value: Any) -> Any:
    """An upper bound on the exact result of the one operation that was rounded to `value`."""
    return np.nextafter(value, np.inf)


def down(value: Any) -> Any:
    return np.nextafter(value, -np.inf)


def norm_bounds(values: np.ndarray) -> tuple[float, float]:
    """Numbers below and above the 2-norm. They are 0 and infinity if the values are not finite."""
    largest = float(abs(values).max(initial=0.0))
    if largest == 0:
        return 0.0, 0.0
    if not largest < np.inf:
        return 0.0, np.inf
    # The squares add up to at least 1, so those that underflow lose less than one more rounding.
    shares = values / largest
    root, slack = math.sqrt(np.square(shares, out=shares).sum()), (len(values) + 8) * EPS
    return max(0.0, float(down(root * (1 - slack) * largest))), float(up(root * (1 + slack) * largest))


def diagonal(values: np.ndarray) -> sparse.csr_array:
    n = len(values)
    steps = np.arange(n + 1, dtype=np.int32)
    return as_csr(sparse.csr_array((values, steps[:-1], steps), shape=(n, n)))


@dataclass(frozen=True, eq=False)
class Ball:
    """A vector whose entry i lies within radius[i] of the exact sum of words[i]. The first word is about that sum."""

    array: np.ndarray  # the words, and then the radius

    @classmethod
    def exact(cls, words: np.ndarray) -> "Ball":
        """The ball of radius zero around a vector, or around the sums of the rows of a matrix."""
        return cls.around(words, 0.0)

    @classmethod
    def around(cls, words: np.ndarray, radius: np.ndarray | float) -> "Ball":
        words = words[:, None] if words.ndim == 1 else words
        array = np.empty((len(words), words.shape[1] + 1))
        array[:, :-1] = words
        array[:, -1] = radius
        return cls(array)

    @classmethod
    def product(cls, A: sparse.csr_array, x: "Ball", words: int) -> "Ball":
        """A x, in so many words."""
        return cls(_add_product(_NO_ADDEND, 1.0, A, x, words))

    def plus(self, A: sparse.csr_array, x: "Ball", words: int) -> "Ball":
        """self + A x."""
        return Ball(_add_product(self.array, 1.0, A, x, words))

    def minus(self, A: sparse.csr_array, x: "Ball", words: int) -> "Ball":
        """self - A x."""
        return Ball(_add_product(self.array, -1.0, A, x, words))

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, rows: slice | np.ndarray) -> "Ball":
        return Ball(self.array[rows])

    @property
    def words(self) -> np.ndarray:
        return self.array[:, :-1]

    @property
    def radius(self) -> np.ndarray:
        return self.array[:, -1]

    @property
    def rounded(self) -> np.ndarray:
        return self.array[:, 0]

    @property
    def centre(self) -> "Ball":
        return Ball.exact(self.words)

    def widened(self, by: np.ndarray | float) -> "Ball":
        total = self.radius + by
        return Ball.around(self.words, np.where(total == 0, 0.0, up(total)))

    def scaled(self, exponents: np.ndarray) -> "Ball":
        """Each entry times 2 to its exponent. That is exact, except below the range of normal numbers."""
        array = np.ldexp(self.array, exponents[:, None])
        is_rounded = (abs(array) <= LEAST_NORMAL) & (self.array != 0)
        return Ball(array).widened(SMALLEST * is_rounded.sum(axis=1)) if is_rounded.any() else Ball(array)

    def norm_bounds(self) -> tuple[float, float]:
        """Numbers below and above the 2-norm of every vector in the ball."""
        least, most = norm_bounds(self.rounded)
        tail = norm_bounds(self.sizes_from(1))[1]
        return (max(0.0, float(down(least - tail))), float(up(most + tail))) if tail else (least, most)

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """Doubles below and above each entry. The ball must have two words or more."""
        first, second, tail = self.array[:, 0], self.array[:, 1], self.sizes_from(2)
        lower = np.where(second >= tail, first, down(first + down(second - tail)))
        upper = np.where(-second >= tail, first, up(first + up(second + tail)))
        return lower, upper

    def sizes_from(self, word: int) -> np.ndarray:
        """Upper bounds on the radius plus the sizes of the words from this one on."""
        total = self.radius.copy()
        for column in self.words.T[word:]:
            total += abs(column)
        return total * (1 + self.array.shape[1] * EPS)


def _add_product(c: np.ndarray, sign: float, A: sparse.csr_array, x: Ball, words: int) -> np.ndarray:
    out = np.empty((A.shape[0], max(words, 2) + 1))
    arrays = A.indptr, A.indices, A.data, sign, np.ascontiguousarray(x.array), np.ascontiguousarray(c), out
    parallel.chunks(lambda start, stop: kernels.add_product(start, stop, *arrays), A.shape[0], A.nnz * words)
    return out
