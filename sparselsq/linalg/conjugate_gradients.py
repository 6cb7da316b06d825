"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952) for N X = R, on the columns of a block side by side.

N and the preconditioner M are symmetric and positive definite, and are known only by their products. The caller takes
the steps and decides when to stop. SciPy's `cg` hides the step lengths, which the iterative method's error bound needs.
"""

from collections.abc import Callable

import numpy as np

from ..kernels.krylov import advance, dots, turn
from ..support.precision import norm

Product = Callable[[np.ndarray], np.ndarray]


class ConjugateGradients:
    """The state of the iteration. Blocks have shape (n, k) in C order. R is overwritten, and so is `start`.

    `product` multiplies a block by N, and `preconditioner` by inverse(M). Each returns a new array. The preconditioner
    may change the residual in place, for example to project it.

    Attributes:
        X: `start` plus the steps so far.
        R: The residual, by its recurrence.
        size: For each column, the norm sqrt(r' inverse(M) r) of the residual. `first` is what it was at the start.
        alpha: For each column, the length of the last step along its direction.
        beta: For each column, the share of the last direction in the next one.
        broken: The columns in which N or M has looked indefinite, or the residual is zero. They no longer move.
    """

    def __init__(
        self, product: Product, preconditioner: Product, R: np.ndarray, start: np.ndarray | None = None
    ) -> None:
        self._product = product
        self._preconditioner = preconditioner
        self._all = np.ones(R.shape[1], bool)
        self.X = np.zeros(R.shape) if start is None else start
        self.R = R
        self._P = preconditioner(R)
        self._squares = dots(R, self._P)
        self.first = self.size = np.sqrt(abs(self._squares))
        self.alpha = self.beta = np.zeros(R.shape[1])
        self.broken = ~(self._squares > 0)
        self.steps = 0

    def step(self, active: np.ndarray | None = None) -> None:
        """Advance the `active` columns, or all. A column that has been left out once must stay out."""
        P, state = self._P, (self._squares, self._all if active is None else active, self.broken)
        self.alpha = advance(P, self._product(P), self.X, self.R, *state)
        self.beta, self.size = turn(P, self.R, self._preconditioner(self.R), *state)
        self.steps += 1


def solve(product: Product, r: np.ndarray, tolerance: float, most_steps: int) -> np.ndarray:
    """An x with |r - N x| <= tolerance |r|, or the last iterate. `product` takes a vector, and M is the identity."""
    size = norm(r) or 1.0  # the iteration squares the residual, which could overflow
    run = ConjugateGradients(lambda P: product(P[:, 0]).reshape(-1, 1), np.copy, (r / size).reshape(-1, 1))
    while run.size[0] > tolerance and run.steps < most_steps and not run.broken[0]:
        run.step()
    return size * run.X[:, 0]
