"""A factored problem, as the caller holds it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import condition, embedding, validation
from .errors import AccuracyWarning, InputError, RankWarning, listing, warn
from .model import Model
from .options import Options
from .problem import Problem
from .solution import Solution, first_column
from .threads import restrained

TRUSTED_ERROR = 1e-8  # a larger error estimate comes with AccuracyWarning


class Factor:
    """A factorization that solves for any number of right-hand sides. `factorize` builds it."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._model = Model(problem, options)
        self._warn_of_rank()

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return self._model.problem.A.shape

    @property
    def rank(self) -> int:
        """The numerical rank of A and B stacked."""
        return self._model.rank

    def __repr__(self) -> str:
        return f"<Factor of {self.shape[0]} x {self.shape[1]}, rank {self.rank}>"

    def solve(self, b: ArrayLike, d: ArrayLike | None = None) -> Solution:
        """Solve for b of shape (m,) or (m, k). d is needed if there are constraints; one column serves for all."""
        return self._solve(*right_hand_sides(self._model.problem, b, d))

    def null_space(self) -> np.ndarray:
        """A dense orthonormal basis, of shape (n, n - rank), of the changes of x that neither A nor B can see."""
        model = self._model
        with restrained():
            Z = model.solver.deflated.null_space.basis()
        if model.width == 1:
            return Z
        return np.linalg.svd(embedding.unpaired(Z), full_matrices=False)[0][:, : self.shape[1] - self.rank]

    def condition(self) -> float:
        """An estimate of the 2-norm condition number of the weighted A, on the null space of B.

        It is the largest singular value over the smallest that counts towards the rank, in the caller's variables.
        """
        with restrained():
            return condition.estimate(self._model.solver)

    def _solve(self, b: np.ndarray, d: np.ndarray, single: bool) -> Solution:
        solution, doubt = self._model.solve(b, d)
        return checked(first_column(solution) if single else solution, doubt)

    def _warn_of_rank(self) -> None:
        n = self.shape[1]
        if self.rank == n:
            return
        with restrained():
            columns = self._model.undetermined()
        which = "minimum-norm" if self._model.options.minimum_norm else "basic"
        message = (
            f"the rank is {self.rank:,} for {n:,} unknowns: the data do not determine columns {listing(columns)}. "
            f"The solution is the {which} one; add observations or constraints to make it unique"
        )
        warn(RankWarning(message, columns))


def checked(solution: Solution, doubt: str) -> Solution:
    """The solution, after a warning if it is inaccurate."""
    if not solution.error_estimate <= TRUSTED_ERROR:
        digits = int(max(0.0, -np.log10(solution.error_estimate)))
        trust = f"only about {digits} digits of x can be trusted" if digits else "no digit of x can be trusted"
        warn(AccuracyWarning(f"{trust}. {doubt or 'The problem is too ill-conditioned; regularise it with damp.'}"))
    return solution


def right_hand_sides(problem: Problem, b: Any, d: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """b and d with the same number of columns, and whether both were vectors."""
    p = problem.B.shape[0]
    if d is None and p:
        raise InputError(f"d is missing: the {p} constraints need a right-hand side", "d")
    b = validation.right_hand_side(b, "b", problem.A.shape[0], "A")
    d = np.empty(0) if d is None else validation.right_hand_side(d, "d", p, "B")
    if d.ndim == 2 and d.shape[1] == 1:
        d = d[:, 0]
    single = b.ndim == d.ndim == 1
    count = (b if b.ndim == 2 else d).shape[1] if not single else 1
    if d.ndim == 2 and d.shape[1] != count:
        raise InputError(f"d has {d.shape[1]} columns, but b has {count}; give as many, or one", "d")
    if not count:
        raise InputError("b has no columns; give at least one right-hand side", "b")
    b, d = (side if side.ndim == 2 else np.broadcast_to(side[:, None], (len(side), count)) for side in (b, d))
    return b, d, single
