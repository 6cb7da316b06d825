"""The caller's problem, validated: the matrices and the weighting, without right-hand sides."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError, MethodError
from ..support.precision import without_entries
from . import operators, validation
from .real_unknowns import PairedRows, require_real, split


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise |A x - b|^2 in the given weighting, plus damp^2 |x|^2, subject to B x = d.

    If the caller's A is an `operator`, the matrix A has its shape and type, and no entries.
    """

    A: sparse.csr_array
    B: sparse.csr_array
    sigma: np.ndarray | None = None
    weights: np.ndarray | None = None
    cov: sparse.csr_array | None = None
    damp: float = 0.0
    signs: np.ndarray | None = None  # of the rows' terms, for an indefinite problem
    operator: operators.Operator | None = None

    @property
    def is_complex(self) -> bool:
        return any(part is not None and part.dtype.kind == "c" for part in (self.A, self.B, self.cov))

    @property
    def is_correlated(self) -> bool:
        return self.cov is not None and self.cov.nnz > self.A.shape[0]

    @property
    def ignored(self) -> np.ndarray:
        """Whether each row of A has weight 0."""
        return np.isinf(self.deviations())

    @property
    def has_paired_rows(self) -> bool:
        """Whether the unknowns are real, and each of the caller's complex observations has become two rows."""
        return self.operator is not None and isinstance(self.operator.source, PairedRows)

    def as_given(self) -> "Problem":
        """With the caller's rows in place of any paired ones. It serves to check arguments, not to be solved."""
        if self.operator is None or not self.has_paired_rows:
            return self
        given = self.operator.source.given
        return replace(
            self,
            A=sparse.csr_array(given.shape),
            sigma=None if self.sigma is None else self.sigma[::2],
            weights=None if self.weights is None else self.weights[::2],
            cov=None if self.cov is None else self.cov[::2, ::2] + 1j * self.cov[1::2, ::2],
            operator=replace(self.operator, source=given),
        )

    def require_entries(self, what: str) -> None:
        if self.operator is not None:
            raise MethodError(f"{what} needs the entries of A, which an operator does not give; pass A as a matrix")

    def deviations(self) -> np.ndarray:
        """The standard deviation of each row of A, rounded: 0 for an exact row, infinity for an ignored one."""
        if self.cov is not None:
            return np.sqrt(self.cov.diagonal().real)
        if self.weights is not None:
            with np.errstate(divide="ignore"):
                return 1 / np.sqrt(self.weights)
        return np.ones(self.A.shape[0]) if self.sigma is None else self.sigma


def validated(
    A: Any, B: Any, sigma: Any, weights: Any, cov: Any, damp: Any, name: str = "A", columns: int | None = None
) -> Problem:
    A = validation.matrix(A, name, columns)
    n = A.shape[1]
    B = without_entries(0, n) if B is None else validation.matrix(B, "B", n)
    return _weighted(A, B, sigma, weights, cov, damp)


def validated_weighting(shape: tuple[int, int], sigma: Any, weights: Any, cov: Any) -> Problem:
    """The weighting alone, in a problem whose A has this shape and no entries."""
    return _weighted(without_entries(*shape), without_entries(0, shape[1]), sigma, weights, cov, 0.0)


def _weighted(A: sparse.csr_array, B: sparse.csr_array, sigma: Any, weights: Any, cov: Any, damp: Any) -> Problem:
    m = A.shape[0]
    given = [name for name, value in (("sigma", sigma), ("weights", weights), ("cov", cov)) if value is not None]
    if len(given) > 1:
        raise InputError(f"give only one of sigma, weights and cov, not {' and '.join(given)}", given[1])
    if sigma is not None:
        sigma = validation.per_row(sigma, "sigma", m)
        validation.refuse_where(sigma < 0, sigma, "sigma", "a standard deviation cannot be negative")
    if weights is not None:
        weights = validation.per_row(weights, "weights", m)
        validation.refuse_where(weights < 0, weights, "weights", "a weight cannot be negative")
        validation.refuse_where(np.isinf(weights), weights, "weights", "to make a row exact, use sigma=0 or equality")
    if not (isinstance(damp, Real) and 0 <= float(damp) < np.inf):
        raise InputError(f"damp must be a finite number, 0 or more, not {damp!r}", "damp")
    return Problem(
        A=A, B=B, sigma=sigma, weights=weights, cov=None if cov is None else _covariance(cov, m), damp=float(damp)
    )


def validated_with_operator(A: Any, B: Any, sigma: Any, weights: Any, cov: Any, damp: Any) -> Problem:
    """Like `validated`, but A may be an operator."""
    if not validation.is_operator(A):
        return validated(A, B, sigma, weights, cov, damp)
    operator = operators.of_rows(A)
    empty = sparse.csr_array(A.shape, dtype=complex if operator.is_complex else float)
    problem = validated(empty, B, sigma, weights, cov, damp)
    if operator.source is not A:
        from .complex_to_real import real_problem

        require_real(problem.B, "B")
        problem = replace(real_problem(problem), A=sparse.csr_array(operator.shape), B=problem.B)
    return replace(problem, operator=operator)


def _covariance(value: Any, m: int) -> sparse.csr_array:
    cov = validation.matrix(value, "cov")
    if cov.shape != (m, m):
        raise InputError(f"cov has shape {cov.shape}, but A has {m} rows: give shape ({m}, {m})", "cov")
    variances = cov.diagonal().real
    if (variances <= 0).any():
        i = int(np.argmax(variances <= 0))
        raise InputError(
            f"cov[{i}, {i}] is {variances[i]}; a variance must be positive. Pass exact rows in equality", "cov", (i, i)
        )
    return validation.symmetric(cov, "cov")


def right_hand_sides(problem: Problem, b: Any, d: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """b and d with the same number of columns, and whether both were vectors."""
    if problem.has_paired_rows:
        b, d, single = right_hand_sides(problem.as_given(), b, d)
        require_real(d, "d")
        return split(b), d, single
    p = problem.B.shape[0]
    if d is None and p:
        raise InputError(f"d is missing: the {p} constraints need a right-hand side", "d")
    b = validation.right_hand_side(b, "b", problem.A.shape[0], "A", ignored=problem.ignored)
    d = np.empty(0) if d is None else validation.right_hand_side(d, "d", p, "B")
    if d.ndim == 2 and d.shape[1] == 1:
        d = d[:, 0]
    single = b.ndim == d.ndim == 1
    count = 1
    if not single:
        count = b.shape[1] if b.ndim == 2 else d.shape[1]
    if d.ndim == 2 and d.shape[1] != count:
        raise InputError(f"d has {d.shape[1]} columns, but b has {count}; give as many, or one", "d")
    if not count:
        raise InputError("b has no columns; give at least one right-hand side", "b")
    b, d = (side if side.ndim == 2 else side[:, None] for side in (b, d))
    if count > 1:
        b, d = (side if side.shape[1] == count else np.broadcast_to(side, (len(side), count)) for side in (b, d))
    return b, d, single
