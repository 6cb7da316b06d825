"""The signed Cholesky factorization K = R' S R of a symmetric K, where S is diagonal with entries 1 and -1.

No rows are exchanged. Either the sign of every pivot is known, or the pivoting is static: a pivot that is too small is
replaced, and the caller makes up for that. This module has what `simplicial` and `frontal` have in common.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse

from ...kernels.multifrontal.panel import STRICT
from ...support.precision import with_data
from ..multifrontal.cholesky import Pivoting


class WrongSign(ArithmeticError):
    """The factorization broke down: the pivot of `column` is zero, is not finite, or has a sign that it must not have.

    If it is not known which pivot failed, `column` is the order of the matrix.
    """

    def __init__(self, column: int) -> None:
        super().__init__(f"the pivot of column {column} has the wrong sign")
        self.column = column


class PivotRule(NamedTuple):
    """What becomes of a pivot that has the wrong sign, or is no larger than `tiny`.

    With the `kind` STRICT it raises WrongSign. With FORCED it is replaced by `bump` times the expected sign. With FREE
    only a tiny pivot is replaced, and a larger one keeps its sign.
    """

    kind: int
    tiny: float
    bump: float


_STRICT_RULE = PivotRule(STRICT, tiny=0.0, bump=0.0)


@dataclass(frozen=True, eq=False)
class SignedFactor(ABC):
    """The factor of K + diag(added). `signs` is the diagonal of S. Both are in the order of the pivots."""

    signs: np.ndarray
    added: np.ndarray
    precise: bool

    def solve(self, g: np.ndarray) -> np.ndarray:
        """The solution of R' S R x = g, for a vector or the columns of a matrix, in the order of K."""
        if g.ndim == 1 or self._takes_blocks:
            return self._substitute(g)
        return np.column_stack([self._substitute(column) for column in g.T])

    @property
    def _takes_blocks(self) -> bool:
        return False

    @abstractmethod
    def _substitute(self, g: np.ndarray) -> np.ndarray: ...


F = TypeVar("F", bound=SignedFactor, covariant=True)


@dataclass(frozen=True, eq=False)
class Layout(ABC, Generic[F]):
    """K, ready to be factored with any shifts. `order` lists the pivots, and `signs` has those expected of them.

    `sources` has the place in K.data of each entry that the layout holds. It is found when it is first needed.
    """

    order: np.ndarray
    signs: np.ndarray
    flops: float
    sources: np.ndarray | None = field(default=None, kw_only=True)

    def factor(self, shifts: np.ndarray, precise: bool = False, rule: PivotRule = _STRICT_RULE) -> F:
        """Factor K + diag(shifts), or raise WrongSign. `precise` works in double-double, and is always strict."""
        pivoting = Pivoting(*rule, signs=self.signs.copy(), added=np.zeros(len(shifts)))
        factor, failed = self._eliminate(shifts, precise, pivoting)
        if failed >= 0:
            raise WrongSign(int(self.order[failed]))
        return factor

    def refilled(self, K: sparse.csr_array) -> Self:
        """The same layout for another matrix, which has the same pattern."""
        sources = self.sources
        if sources is None:
            sources = self._entries_of(with_data(K, np.arange(K.nnz, dtype=float))).astype(np.intp)
        return self._holding(K.data.take(sources), sources)

    @abstractmethod
    def _entries_of(self, K: sparse.csr_array) -> np.ndarray:
        """Those of one triangle, in the order in which the layout holds them."""

    @abstractmethod
    def _holding(self, entries: np.ndarray, sources: np.ndarray) -> Self: ...

    @abstractmethod
    def _eliminate(self, shifts: np.ndarray, precise: bool, pivoting: Pivoting) -> tuple[F, int]:
        """The factor, and the place in the `order` at which the kernel stopped, or -1 if it finished."""
