"""The bound of Theorem 2 in docs/proof.md, and the iteration that makes it small.

Any x and multipliers y have the residuals g = A'W (b - A x) + B'y and h = d - B x. These bound the errors of both,
given lower bounds on the least eigenvalues of M = A'W A + penalty B'B and of B B'. The bound is very pessimistic,
so x is refined in as many words as it takes. Only the residuals and the two eigenvalues need to be right. The steps,
which are those of the augmented Lagrangian method, may be as rough as they like.

Where heavy rows have been softened for the factor, the same method makes up for the weight that they lack: each carries
a further force, which the steps accumulate as they do the multipliers.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..support.precision import norm
from .balls import Ball, diagonal, down, up
from .definite import Definite
from .enclosure import Enclosure
from .scaled import Scaled, exactly

# None of these constants bears on the truth of a bound. They decide what it costs, and whether one is found.
# The largest of the data is scaled to 2 to this power. That leaves room for many words below, and the penalty above.
_TOP_EXPONENT = 400
_WORD_BITS = 51  # of the 53 in a word, a few are lost to long sums
_MOST_WORDS = (_TOP_EXPONENT + 1000) // _WORD_BITS
_PATIENCE = 4  # steps; if so many do not each halve the bound on average, a finer arithmetic is quicker


@dataclass(frozen=True, eq=False)
class _Point:
    """Scaled unknowns and multipliers, with their residuals and the bounds on their errors.

    `merit` is about `x_error` times the least eigenvalue. It shows progress also while that bound overflows.
    """

    x: Ball
    y: Ball
    g: Ball
    h: Ball
    forces: Ball  # W (b - A x), for the weights of the factor
    residual: float
    merit: float
    x_error: float
    y_error: float


class Refinement:
    """The iteration for one right-hand side, from the caller's x and y.

    No eigenvalue of B B' may be below `independence`. `is_exhausted` says that no finer factor would help: x is
    exact, or no further word fits in the range of doubles.
    """

    def __init__(
        self, scaled: Scaled, independence: float, b: np.ndarray, d: np.ndarray, x: np.ndarray, y: np.ndarray
    ) -> None:
        self._scaled = scaled
        self._independence = independence
        (m, n), p = scaled.A.shape, scaled.B.shape[0]
        b, d = _padded(b[scaled.observations.rows], m), _padded(d, p)
        if not (b.any() or d.any()):
            x, y = np.zeros(len(x)), np.zeros(p)  # refinement would only approach this solution

        b_exponents, d_exponents = scaled.observations.row_exponents, scaled.equality_exponents
        sizes = [_exponents(b, b_exponents), _exponents(d, d_exponents), _exponents(x, -scaled.column_exponents)]
        shift = _TOP_EXPONENT - max([size.max() for size in sizes if len(size)], default=0)
        self._b = Ball.exact(exactly(b, b_exponents + shift))
        self._d = Ball.exact(exactly(d, d_exponents + shift))
        self._x_exponents = scaled.column_exponents - shift

        y = np.nan_to_num(np.ldexp(_padded(y, p), shift - d_exponents), posinf=0, neginf=0)
        x = scaled.with_group_sums(np.ldexp(x, -self._x_exponents))
        self._start = Ball.exact(np.column_stack([x, np.zeros(n)])), Ball.exact(np.column_stack([y, np.zeros(p)]))
        self._identity = diagonal(np.ones(n))
        self._is_held_at_zero = p == n and not d.any()  # B is then regular, and B x = 0
        self._best: _Point | None = None
        self.is_exhausted = False

    def enclosures(self, definite: Definite, penalty: float) -> Iterator[Enclosure]:
        """Those that improve on all before, until the steps stall. `definite` is for M with this penalty."""
        scaled = self._scaled
        penalties = diagonal(np.full(len(self._d), penalty))
        x, y = self._start if self._best is None else (self._best.x, self._best.y)
        words = x.words.shape[1]
        point = self._point(x, y, self._d.minus(scaled.B, x, words), definite.least, words)
        merits: list[float] = []
        relief = scaled.observations.relief
        carried = Ball.exact(np.zeros(len(self._b)))
        while point.merit < np.inf:
            if point.x_error < (np.inf if self._best is None else self._best.x_error):
                self._best = point
                yield self._enclosure(point)
            merits.append(point.merit)
            if point.residual == 0 or _has_stalled(merits):
                self.is_exhausted = point.residual == 0 or words == _MOST_WORDS
                return

            if relief is None:
                words, gradient = _words_after(point, penalty * definite.gain), point.g
            else:
                words = _words_after(point, np.ldexp(penalty * definite.gain, relief.max()))
                carried, gradient = self._softened_gradient(point, carried, relief, words)
            pull = Ball.product(penalties, point.h, words)
            step = definite.solve(gradient.plus(scaled.B_transposed, pull, words), words)
            x = point.x.plus(self._identity, step, words).centre
            h = self._d.minus(scaled.B, x, words)
            y = point.y.plus(penalties, h, words).centre
            point = self._point(x, y, h, definite.least, words)

    def _softened_gradient(self, point: _Point, carried: Ball, relief: np.ndarray, words: int) -> tuple[Ball, Ball]:
        """The forces that the rows carry from now on, and the gradient under those and the softened weights.

        A row whose weight is c times too small must carry c - 1 times its own force. That is the fixed point of
        carried = (1 - 1 / c) (carried + force).
        """
        scaled, identity = self._scaled, diagonal(np.ones(len(relief)))
        total = carried.plus(identity, point.forces, words)
        carried = total.minus(diagonal(np.ldexp(1.0, -relief)), total, words).centre
        forces = carried.plus(identity, point.forces, words)
        return carried, Ball.product(scaled.B_transposed, point.y, words).plus(scaled.A_transposed, forces, words)

    def _point(self, x: Ball, y: Ball, h: Ball, least: float, words: int) -> _Point:
        """Theorem 2. No eigenvalue of M is below `least`."""
        scaled = self._scaled
        forces = scaled.weights.times(self._b.minus(scaled.A, x, words), words)
        true_forces = forces if scaled.observations.relief is None else forces.scaled(scaled.observations.relief)
        g = Ball.product(scaled.B_transposed, y, words).plus(scaled.A_transposed, true_forces, words)
        gradient, gap = g.norm_bounds()[1], h.norm_bounds()[1]
        if gradient == 0 and gap == 0:
            return _Point(x, y, g, h, forces, 0.0, 0.0, 0.0, 0.0)

        greatest = scaled.greatest_eigenvalue
        singular_value = down(np.sqrt(self._independence))
        across = up(gap / singular_value)  # the part of the error that is orthogonal to the null space of B
        root_of_condition = up(np.sqrt(up(greatest / least)))
        along = up(up(gradient / least) + up(root_of_condition * across))
        x_error = up(along + across)
        y_error = up(up(up(greatest * x_error) + gradient) / singular_value)
        merit = gradient + math.sqrt(greatest * least) * across
        return _Point(x, y, g, h, forces, max(gradient, gap), merit, float(x_error), float(y_error))

    def _enclosure(self, point: _Point) -> Enclosure:
        count = len(self._x_exponents)
        centre, radii = point.x[:count].scaled(self._x_exponents), np.zeros(count)
        if self._is_held_at_zero:
            centre = Ball.exact(np.zeros((count, 2)))
        elif point.x_error:
            radii = up(np.ldexp(point.x_error, self._x_exponents))
        lower, upper = point.y.widened(point.y_error).interval()
        signs = (lower > 0).astype(np.int8) - (upper < 0)
        return Enclosure(centre, float(radii.max(initial=0.0)), radii, signs)


def _has_stalled(merits: list[float]) -> bool:
    """The first is left out, as the first step may well raise it."""
    earlier, recent = merits[1:-_PATIENCE], merits[-_PATIENCE:]
    return bool(earlier) and min(recent) > min(earlier) / 2**_PATIENCE


def _words_after(point: _Point, margin: float) -> int:
    """Enough for rounding errors that are `margin` times smaller than the present residuals."""
    size = max(2.0**_TOP_EXPONENT, norm(point.x.rounded), norm(point.y.rounded))
    bits = np.log2(size) - np.log2(point.residual) + np.log2(margin)
    return int(np.clip(bits / _WORD_BITS + 1, 2, _MOST_WORDS))


def _exponents(values: np.ndarray, added: np.ndarray) -> np.ndarray:
    """The binary exponents that the nonzero values have after scaling."""
    return (np.frexp(values)[1] + added)[values != 0]


def _padded(values: np.ndarray, count: int) -> np.ndarray:
    return np.pad(values, (0, count - len(values)))
