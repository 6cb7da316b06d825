"""The rows of a problem that is being updated. Adding or removing a few copies none of the others."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..problem.problem import Problem
from ..support.caching import cached_property


@dataclass(frozen=True, eq=False)
class RowStore:
    """The current rows of a problem, as the indices `rows` into `base` stacked on `added`.

    If `rows` is None, they are all the rows of `base`, unchanged. Those of a sliding window stay a range.
    """

    base: Problem
    added: Problem | None = None
    rows: np.ndarray | range | None = None

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.base.A.shape
        return m if self.rows is None else len(self.rows), n

    @cached_property
    def problem(self) -> Problem:
        if self.rows is None:
            return self.base
        return _selected(self.base if self.added is None else _stacked(self.base, self.added), self.rows)

    def plus(self, new: Problem) -> "RowStore":
        if self.base.cov is not None:
            _variances(new)  # raises now if the rows cannot be stacked later
        added = new if self.added is None else _stacked(self.added, new)
        end = self.base.A.shape[0] + added.A.shape[0]
        first, rows = end - new.A.shape[0], self._numbers()
        if isinstance(rows, range) and rows.stop == first:
            rows = range(rows.start, end)
        else:
            rows = np.append(_listed(rows), np.arange(first, end))
        return RowStore(base=self.base, added=added, rows=rows)

    def minus(self, indices: np.ndarray) -> "RowStore":
        """Without these rows, which are ascending and distinct."""
        rows = self._numbers()
        rows = rows[len(indices) :] if indices[-1] < len(indices) else np.delete(_listed(rows), indices)
        return RowStore(base=self.base, added=self.added, rows=rows)

    def part(self, indices: np.ndarray) -> Problem | None:
        """These rows as a problem of their own, or None if they are correlated with any other."""
        own = self._numbers()
        numbers = own.start + indices if isinstance(own, range) else own[indices]
        m = self.base.A.shape[0]
        parts = []
        for source, rows in ((self.base, numbers[numbers < m]), (self.added, numbers[numbers >= m] - m)):
            if source is not None and len(rows):
                if source.cov is not None and source.cov[rows].nnz > len(rows):
                    return None
                parts.append(_selected(source, rows))
        return parts[0] if len(parts) == 1 else _stacked(*parts)

    def _numbers(self) -> np.ndarray | range:
        return range(self.shape[0]) if self.rows is None else self.rows


def _listed(rows: np.ndarray | range) -> np.ndarray:
    return np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows


def _selected(problem: Problem, rows: np.ndarray | range) -> Problem:
    """These ascending rows. If they follow each other, they share the arrays of the problem."""
    is_span = len(rows) > 0 and rows[-1] - rows[0] < len(rows)
    chosen = slice(rows[0], rows[-1] + 1) if is_span else _listed(rows)
    return replace(
        problem,
        A=_span(problem.A, chosen) if isinstance(chosen, slice) else problem.A[chosen],
        sigma=None if problem.sigma is None else problem.sigma[chosen],
        weights=None if problem.weights is None else problem.weights[chosen],
        cov=None if problem.cov is None else problem.cov[chosen][:, chosen],
    )


def _stacked(top: Problem, bottom: Problem) -> Problem:
    """The rows of both problems, with the constraints and damping of the first.

    If they are weighted in different ways (sigma, weights, cov), one is converted to the other, which rounds it.
    """
    parts = top, bottom
    out = Problem(A=_above(top.A, bottom.A), B=top.B, damp=top.damp)
    if any(part.cov is not None for part in parts):
        blocks = [sparse.diags_array(_variances(part)) if part.cov is None else part.cov for part in parts]
        return replace(out, cov=sparse.csr_array(sparse.block_diag(blocks, format="csr")))
    if any(part.sigma is not None for part in parts):
        return replace(out, sigma=np.concatenate([part.deviations() for part in parts]))
    if any(part.weights is not None for part in parts):
        weights = [part.deviations() if part.weights is None else part.weights for part in parts]
        return replace(out, weights=np.concatenate(weights))
    return out


def _span(A: sparse.csr_array, rows: slice) -> sparse.csr_array:
    """Like A[rows], but without a copy of the entries."""
    indptr = A.indptr[rows.start : rows.stop + 1]
    entries = slice(indptr[0], indptr[-1])
    return sparse.csr_array((A.data[entries], A.indices[entries], indptr - indptr[0]), (len(indptr) - 1, A.shape[1]))


def _above(top: sparse.csr_array, bottom: sparse.csr_array) -> sparse.csr_array:
    """Like `sparse.vstack`, which takes longer than a small update, and would keep indices of 64 bits."""
    shape = top.shape[0] + bottom.shape[0], top.shape[1]
    index = np.int32 if max(len(top.data) + len(bottom.data), *shape) < 2**31 else np.int64
    indptr = np.concatenate([top.indptr, bottom.indptr[1:].astype(index) + len(top.data)], dtype=index)
    indices = np.concatenate([top.indices, bottom.indices], dtype=index)
    return sparse.csr_array((np.concatenate([top.data, bottom.data]), indices, indptr), shape)


def _variances(problem: Problem) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore"):
        variances = problem.deviations() ** 2
    if not (np.isfinite(variances).all() and variances.all()):
        raise InputError("exact and ignored rows cannot stand beside cov; use equality, or leave them out", "sigma")
    return variances
