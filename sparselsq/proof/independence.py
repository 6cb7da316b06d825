"""Whether the rows of B are independent, and by how much. Exact dependence is found in rational arithmetic."""

from fractions import Fraction

import numpy as np
from scipy import sparse

from ..linalg import dense_rows
from ..linalg.analysis import analyse
from ..support.precision import as_csr, norm
from . import Unproved, definite
from .balls import Ball
from .definite import DOUBLE_DOUBLE, DOUBLES, Arithmetic, Definite, Gram
from .scaled import equilibrated

# Products of rationals, weighted by their length in units of 64 bits. So many take a few seconds. The cap is a
# convention. Rows that it leaves unexamined count as independent, which is then proved, or else nothing is.
_MAX_WORK = 3e6

NOT_INDEPENDENT = (
    "the constraints could not be proved independent, nor exactly redundant. If rows follow from others only to within "
    "rounding, the exact solution hangs on their last bits; leave such rows out"
)
_CONFLICT = (
    "in exact arithmetic the equalities contradict each other, if only by a rounding error, so there is no exact "
    "solution. Leave out the redundant rows"
)

Row = dict[int, Fraction]


def least_eigenvalue(B: sparse.csr_array, arithmetics: tuple[Arithmetic, ...]) -> float:
    """A lower bound for B B', which is usually within a factor of 4. It is 0 if none is found."""
    p, n = B.shape
    if not p:
        return 1.0
    if p > n:
        return 0.0
    columns = as_csr(B.T)
    dense = dense_rows.detect(columns)
    # Without its dense columns, B B' is no larger, and far cheaper to factor.
    candidates = [as_csr(columns[~dense]), columns] if dense.any() else [columns]
    for F in candidates:
        gram = Gram(F, np.ones(F.shape[0]), analyse(F, "auto", "builtin"))
        for arithmetic in arithmetics:
            if arithmetic.is_affordable(gram) and (rough := definite.prove(gram, arithmetic)) is not None:
                better = definite.prove(gram, arithmetic, max(rough.least, _inverse_iteration(rough, p) / 3))
                return (better or rough).least
    return 0.0


def require_well_posed(B: sparse.csr_array, conflicts: np.ndarray) -> None:
    """For the caller's equalities, without those that depend exactly on others.

    A row that is a rounded sum of others is meant to be redundant, and the solvers take it so. With enough digits it
    could be proved independent, but the bound would then speak of a solution that nobody wants. Double-double cannot
    prove that, so it draws the line.
    """
    if conflicts.any():
        raise Unproved(_CONFLICT)
    if not least_eigenvalue(equilibrated(B), (DOUBLES, DOUBLE_DOUBLE)):
        raise Unproved(NOT_INDEPENDENT)


def exact_dependence(B: sparse.csr_array, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of B that are combinations of earlier rows: with the same right-hand sides, and with others.

    They are found by Gaussian elimination on [B d], a row at a time. d has a column for each right-hand side.
    """
    n = B.shape[1]
    implied: list[int] = []
    conflicting: list[int] = []
    pivot_rows: dict[int, Row] = {}  # by their first column
    work = 0.0
    for i in _entangled(B).tolist():
        span = slice(B.indptr[i], B.indptr[i + 1])
        entries = [*zip(B.indices[span].tolist(), B.data[span].tolist(), strict=True), *enumerate(d[i].tolist(), n)]
        row = {j: Fraction(value) for j, value in entries if value}
        while row and (first := min(row)) in pivot_rows:
            pivot_row = pivot_rows[first]
            multiple = row[first] / pivot_row[first]
            row |= {j: row.get(j, 0) - multiple * value for j, value in pivot_row.items()}
            row = {j: value for j, value in row.items() if value}
            work += len(row) * (1 + multiple.denominator.bit_length() / 64)
            if work > _MAX_WORK:
                return np.array(implied, int), np.array(conflicting, int)
        if not row:
            implied.append(i)
        elif first >= n:
            conflicting.append(i)
        else:
            pivot_rows[first] = row
    return np.array(implied, int), np.array(conflicting, int)


def _inverse_iteration(proof: Definite, n: int) -> float:
    """An estimate of the least eigenvalue. After k steps from a random start, it is too large by about n^(1/2k)."""
    v, growth = np.random.default_rng(0).standard_normal(n), 1.0
    for _ in range(2 + n.bit_length() // 2):
        v = proof.solve(Ball.exact(v / norm(v)), 1).rounded
        growth = norm(v)
    return 1 / growth if growth else 0.0


def _entangled(B: sparse.csr_array) -> np.ndarray:
    """The rows that have no column to themselves. No other can take part in a dependence."""
    is_private = np.bincount(B.indices, minlength=B.shape[1]) == 1
    return np.flatnonzero(abs(B) @ is_private == 0)
