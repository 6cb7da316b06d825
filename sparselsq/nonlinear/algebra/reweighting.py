"""The curvature of a robust loss in the normal matrix, by the primal-dual Newton method.

Plain reweighting makes an outlier too stiff along its residual, and so converges slowly. Its true curvature is 0 under
Huber's loss, with which Newton's steps overshoot. The primal-dual method (Chan, Golub and Mulet, 1999) keeps the force
that the last step expected of each block. The true curvature is included as far as that force has come true.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...support.precision import EPS, norm, with_data
from ..linearisation import Linearisation
from ..losses import Bends
from .matrices import product

ATTEMPTS = 2  # at a step with the curvature, before plain weights are taken; each costs a factorization
# The least share of its weight that a block keeps along its residual. It bounds the growth of the condition number. A
# larger share slows the last steps, which leave about so much of the error where the outliers outweigh nothing else.
_LEAST_STIFFNESS = 1e-4
# A step is found again with stiffer weights if the loss takes away more than this share of its gain, beyond so many
# roundings. A lower share costs factorizations, and a higher one spends Jacobians on steps that gain little.
_MOST_MISSED = 0.75
_ROUNDINGS = 20
_SEARCH_TOL = 1e-3  # a search along a line then finds the inner zone of a loss from 1000 times its scale away


class Duals:
    """The expected gradient of the cost with respect to the standardised residuals."""

    def __init__(self) -> None:
        self._forces: np.ndarray | None = None

    def follow(self, here: Linearisation, pulls: np.ndarray) -> None:
        """Note a step that expects the gradient with respect to `here.r` to change by `pulls`."""
        self._forces = np.sqrt(here.robust_weights) * (here.r + pulls)

    def forget(self, here: Linearisation, blocks: np.ndarray) -> None:
        """Give the marked blocks their plain weights."""
        assert self._forces is not None
        self._forces = self._forces * ~here.objective.loss.spread(blocks)

    def bends(self, here: Linearisation) -> Bends | None:
        """Those to include. A negative curvature counts by its size, so that the matrix stays definite."""
        if (bends := here.bends) is None or self._forces is None:
            return None
        summed, expected, actual = bends.loss.summed, self._forces, np.sqrt(here.robust_weights) * here.r
        squares = summed(actual**2)
        sizes = np.sqrt(squares * np.maximum(squares, summed(expected**2)))
        agreement = np.divide(summed(expected * actual), sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        changes = np.clip(agreement, 0.0, 1.0) * (_stiffness(bends) - 1)
        if not (is_bent := changes < 0).any():
            return None
        return replace(bends, shares=np.divide(changes, bends.squares, out=np.zeros(len(sizes)), where=is_bent))


def _stiffness(bends: Bends) -> np.ndarray:
    """For each block, the share of its weight that the matrix comes to have along its residual."""
    return np.clip(abs(1 + bends.shares * bends.squares), _LEAST_STIFFNESS, 1.0)


def left_out(bends: Bends, change: np.ndarray) -> float:
    """The part of the cost's change that is due to a curvature which the matrix will never include."""
    shares = bends.shares - np.divide(
        _stiffness(bends) - 1, bends.squares, out=np.zeros(len(bends.shares)), where=bends.squares > 0
    )
    return float(shares @ bends.loss.summed(bends.u * change) ** 2) / 2


def outcome(
    here: Linearisation, p: np.ndarray, change: np.ndarray, pulls: np.ndarray, restraint: float
) -> tuple[float, np.ndarray | None]:
    """The gain of a step if the functions are linear. If that is too little, also the blocks that have overshot."""
    objective, point = here.objective, here.point
    costs = objective.loss.costs(objective.standardised(point.residuals + product(here.rows, p)))
    gains, energies = point.costs - costs, change * pulls / 2
    predicted = -change * here.r - energies
    excess = predicted - gains - _MOST_MISSED * energies
    if excess.sum() <= _MOST_MISSED * restraint**2 / 2 + _ROUNDINGS * EPS * norm(costs):
        return float(gains.sum()), None
    return float(gains.sum()), objective.loss.summed(excess) > 0


def best_share(here: Linearisation, p: np.ndarray, d: np.ndarray, diagonal: np.ndarray) -> float:
    """The t from 0 to 1 at which p + t d has the least damped cost, if the functions are linear.

    Along a direction that only outliers resist, that is where one of them stops being an outlier.
    """
    objective = here.objective
    r, along = map(objective.standardised, (here.point.residuals + product(here.rows, p), product(here.rows, d)))

    def slope(t: float) -> float:
        return float(objective.loss.psi(r + t * along) @ along + (diagonal**2 * (p + t * d)) @ d)

    if not slope(0.0) < 0 < slope(1.0):
        return 0.0
    from scipy.optimize import brentq  # it is slow to import, and seldom needed

    return float(brentq(slope, 0.0, 1.0, rtol=_SEARCH_TOL, disp=False))


def softened(A: sparse.csr_array, bends: Bends) -> sparse.csr_array | None:
    """T A, where T is the root of I + bends (Triggs and others, 2000). None if a block's rows differ in pattern."""
    rows = np.flatnonzero(bends.loss.spread(bends.shares))
    blocks = rows if bends.loss.blocks is None else bends.loss.blocks[rows]
    leaders = np.searchsorted(blocks, blocks)  # the first row of each one's block, as a place in `rows`
    lengths = A.indptr[rows + 1] - A.indptr[rows]
    if not np.array_equal(lengths, lengths[leaders]):
        return None
    # The entries of these rows, and for each the place among them of the entry above it in its block's first row.
    starts, owners = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(rows)), lengths)
    within = np.arange(len(owners)) - starts[owners]
    places, tops = A.indptr[rows][owners] + within, starts[leaders][owners] + within
    if not np.array_equal(A.indices[places], A.indices[places[tops]]):
        return None
    shares, u = bends.shares[blocks], bends.u[rows]
    factors = shares / (1 + np.sqrt(1 + shares * bends.squares[blocks]))  # T = I + factor u u'
    data = A.data.copy()
    data[places] += (factors * u)[owners] * np.bincount(tops, u[owners] * data[places])[tops]
    return with_data(A, data)
