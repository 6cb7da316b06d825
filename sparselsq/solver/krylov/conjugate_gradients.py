"""A run of conjugate gradients for N X = R in a Subspace, and what it shows about the eigenvalues.

After any step, the error has been multiplied by a polynomial p in inverse(M) N, with p(0) = 1. The `reach` of the run
is -p'(0), the sum of the reciprocals of the Ritz values. Below the least of these, p(t) >= 1 - reach t. So a run has
hardly touched the eigenvalues far under 1 / reach, and one that has removed all of an error has shown there are none.

If no eigenvalue lies below a `floor`, a residual of size s leaves an error of at most s / floor in the norm of M. The
Gauss-Radau rule with a node at the floor lowers that bound, by what the steps so far have shown of the spectrum
(Golub and Meurant's CGQL, in the form of Meurant and Tichy, Numer. Algorithms 82, 2019).
"""

from functools import partial

import numpy as np

from ...kernels.krylov import combine, dots, follow
from ...linalg.conjugate_gradients import ConjugateGradients
from .subspace import Subspace


class Run(ConjugateGradients):
    """It overwrites R, and adds its steps to `start`.

    Attributes:
        multipliers: Those of the exact rows. They take up the part of R that lies outside the subspace.
        reach: -p'(0) for each column.
        floors: The `floor` for each column, or 0 once a Ritz value has refuted it.
        S: With `track`, the block for which X = inverse(M) (reach R - N S), for the R that was given.
    """

    def __init__(
        self, space: Subspace, R: np.ndarray, start: np.ndarray | None = None, track: bool = False, floor: float = 0.0
    ) -> None:
        n, count = R.shape
        self.multipliers = np.zeros((space.products.system.exact, count))
        if space.projection is not None:  # at the start, nearly all of R may belong to the multipliers
            space.projection.balance(R, self.multipliers)
        super().__init__(space.products.normal, partial(space.direction, multipliers=self.multipliers), R, start)
        # The direction is inverse(M) (slope R - N T), just as X is inverse(M) (reach R - N S).
        self.reach = np.zeros(count)
        self._slopes, self._shares, self._ones = np.ones((3, count))
        self.floors = np.full(count, floor)
        self.S, self._T = np.zeros((2, n if track else 0, count))

    @property
    def remainder(self) -> np.ndarray:
        """The error is at most this over the floor. With a floor of 0, any true one may be put in its place."""
        return np.sqrt(self._shares) * self.size

    def refuse_steps_beyond(self, longest: float) -> None:
        """A column whose next step would be longer counts as `broken`, and stays where it is."""
        product, squares = self._product, self._squares  # the squares change in place

        def guarded(P: np.ndarray) -> np.ndarray:
            Q = product(P)
            Q[:, longest * dots(P, Q) < squares] = 0
            return Q

        self._product = guarded

    def step(self, active: np.ndarray | None = None) -> None:
        super().step(active)
        follow(self.alpha, self.beta, self.floors, self.reach, self._slopes, self._shares)
        if self.S.size:
            combine(self._ones, self.S, self.alpha, self._T)  # S += alpha T
            combine(self.beta, self._T, self._ones, self.X)  # T = beta T + X
