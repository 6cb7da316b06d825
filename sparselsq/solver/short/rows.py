"""The stacked rows of a problem as the caller gave them, and their products, on all cores."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import plus, root_weights, widen
from ...kernels.short import dense_normal, rows
from ...problem.problem import Problem
from ...problem.system import System
from ...support import parallel
from ..driver import Failure

# Sizes from 1 / this to this need no scaling: a product of four, and its low part, stays in range.
RANGE = 1e50
NEEDS_SCALING = "the rows, the columns or the right-hand side would need scaling"
# These decide only the time, which `benchmarks.solver.dense` shows. Vector instructions treat about five entries in the
# time of one that is read by its index, so from this share of nonzero entries the zeros are treated too.
_DENSE_SHARE = 0.2
_LEAST_DENSE_ENTRIES = 4000  # fewer do not pay for setting up the tiles
_TILE_HEIGHT = 64  # the rows of a tile; the vector loops that the compiler writes take up to 32 in one round
_PANEL_ENTRIES = 2**16  # of the rows that go into one call of the BLAS, so that they stay in the cache
_PANEL_HEIGHT = 1024  # and the rows that make it worth adding to a large normal matrix
# The rows are cut into spans, each with sums of its own. The cuts depend on the problem alone, and so do the bits.
_MOST_SPANS = 16
_ENTRIES_PER_SUM = 2  # the least that a span has for each of its sums, so that these take less memory than the rows
_UNWEIGHTED = np.empty((2, 0))
_NO_STEP = np.empty(0)


class Survey(NamedTuple):
    """Of the weighted rows M with scaled columns: |M v|, and the ratio of the longest soft row to the shortest."""

    image: float
    spread: float


def can_hold(problem: Problem) -> bool:
    """Whether the rows are real, uncorrelated and at hand, and 32 bits can count their entries."""
    if problem.operator is not None or problem.cov is not None or problem.is_complex:
        return False
    m, n = problem.A.shape
    return m > 0 and n > 0 and len(problem.A.data) + len(problem.B.data) + m + n < 2**31


def are_dense(entries: int, m: int, n: int) -> bool:
    """Whether a matrix with so many entries is quicker to treat as a dense one."""
    return entries >= max(_LEAST_DENSE_ENTRIES, _DENSE_SHARE * m * n)


class Rows:
    """The rows F of A, of the damping and of B. The first two kinds are `soft`, and the last is `exact`.

    Attributes:
        roots: The root weights in double-double, or no columns if all are 1. Whoever factors F sets the last, by
            `weigh_exact_rows`.
    """

    def __init__(self, problem: Problem) -> None:
        A, B, damp = problem.A, problem.B, problem.damp
        self.m, self.n = A.shape
        self.soft = self.m + (self.n if damp else 0)
        self.exact = B.shape[0]
        self.count = self.soft + self.exact
        parts = [(A.indptr, A.indices, A.data)]
        entries = len(A.data)
        if damp:
            parts.append((entries + np.arange(1, self.n + 1), np.arange(self.n), np.full(self.n, damp)))
            entries += self.n
        if self.exact:
            parts.append((entries + B.indptr[1:], B.indices, B.data))
        self._arrays = tuple(map(_joined, zip(*parts, strict=True), (np.int32, np.int32, float)))
        self.entries = len(self._arrays[2])
        self.roots = self._root_weights(problem)
        self._are_dense = are_dense(len(A.data), self.m, self.n)
        self._spans = self._cut(self.n)

    def weigh_exact_rows(self, weights: np.ndarray) -> None:
        self.roots[0, self.soft :] = in_range(weights)

    def stacked(self, b: np.ndarray, d: np.ndarray) -> np.ndarray:
        """The right-hand side of all rows."""
        if self.count == self.m:
            return np.require(b, requirements=["C", "W"])
        return np.concatenate([b, np.zeros(self.soft - self.m), d])

    def exact_lengths(self, scales: np.ndarray) -> np.ndarray:
        """Those of the exact rows, with scaled columns."""
        lengths = np.empty(self.count)
        rows.survey(self.soft, self.count, *self._arrays, _UNWEIGHTED, scales, scales, lengths)
        return lengths[self.soft :]

    def exact_norm(self) -> float:
        """The infinity norm of B, none of whose rows is empty."""
        indptr, _, data = self._arrays
        first = indptr[self.soft]
        return float(np.add.reduceat(abs(data[first:]), indptr[self.soft : -1] - first).max())

    def survey(self, scales: np.ndarray, v: np.ndarray, lengths: np.ndarray) -> Survey:
        """It also fills in the `lengths` of the unweighted rows with these `scales`. v is in the caller's variables."""
        arguments = *self._arrays, self.roots, scales, v, lengths
        images, least, most = zip(*self._each(lambda span: rows.survey(*span, *arguments)), strict=True)
        of_exact = rows.survey(self.soft, self.count, *arguments)[0] if self.exact else 0.0
        return Survey((sum(images) + of_exact) ** 0.5, max(most) / min(least) if min(least) else np.inf)

    def soft_normal_matrix(self) -> np.ndarray:
        """The upper triangle of F'W F for the soft rows, as a dense array."""

        def of_span(span: tuple[int, int]) -> np.ndarray:
            N = np.zeros((self.n, self.n))
            self._add_products(*span, N)
            return N

        N, *others = parallel.each(of_span, self._cut(self.n**2), self.entries)
        for other in others:
            N += other
        return N

    def add_exact_products(self, N: np.ndarray) -> None:
        self._add_products(self.soft, self.count, N)

    def subtract_soft_product(self, x: np.ndarray, r: np.ndarray) -> None:
        """r -= F x in the soft rows, in doubles."""
        self._each(lambda span: rows.subtract_product(*span, *self._arrays, x, r))

    def subtract_exact_product(self, x: np.ndarray, r: np.ndarray) -> None:
        rows.subtract_product(self.soft, self.count, *self._arrays, x, r)

    def rough_exact_gradient(self, r: np.ndarray) -> np.ndarray:
        """F'W r for the exact rows alone, in doubles."""
        sums = np.zeros(self.n)
        rows.rough_gradient(self.soft, self.count, *self._arrays, self.roots, _NO_STEP, r, sums)
        return sums

    def rough_gradient(self, r: np.ndarray, dx: np.ndarray = _NO_STEP) -> tuple[np.ndarray, float]:
        """F'W r in doubles, and the weighted norm of r. First r -= F dx, if there is such a step."""

        def of_span(span: tuple[int, int]) -> tuple[np.ndarray, float]:
            sums = np.zeros(self.n)
            return sums, rows.rough_gradient(*span, *self._arrays, self.roots, dx, r, sums)

        (total, squares), *others = self._each(of_span)
        for sums, more in others:
            total += sums
            squares += more
        if self.exact:
            squares += rows.rough_gradient(self.soft, self.count, *self._arrays, self.roots, dx, r, total)
        return total, squares**0.5

    def gradient(self, g: np.ndarray, shifts: np.ndarray, x: np.ndarray, r: np.ndarray) -> np.ndarray:
        """F'W (r + shifts), summed in double-double, for the r = g - F x that it fills in. Only exact rows shift."""

        def of_span(span: tuple[int, int]) -> np.ndarray:
            sums = np.zeros((2, self.n))
            if self._is_dense(*span):
                rows.gradient_by_tiles(*span, *self._arrays, self.roots, g, _TILE_HEIGHT, x, r, sums)
            else:
                rows.gradient(*span, *self._arrays, self.roots, g, shifts, x, r, sums)
            return sums

        total, *others = self._each(of_span)
        for sums in others:
            total = plus(total, sums)
        if self.exact:
            rows.gradient(self.soft, self.count, *self._arrays, self.roots, g, shifts, x, r, total)
        return total[0]

    def most_terms(self) -> int:
        """A bound on the roundings in one sum of the gradient: the rows of a span, the spans, and the exact rows."""
        return max(stop - start for start, stop in self._spans) + len(self._spans) + self.exact

    def longest_column(self) -> int:
        """Another such bound, which takes a pass over the indices."""
        return int(np.bincount(self._arrays[1]).max())

    def system(self) -> System:
        indptr, indices, data = self._arrays
        roots = self.roots[:, : self.soft] if self.roots.size else widen(np.ones(self.soft))
        return System(sparse.csr_array((data, indices, indptr), (self.count, self.n)), roots, np.ones(self.n))

    def _root_weights(self, problem: Problem) -> np.ndarray:
        given = problem.weights if problem.sigma is None else problem.sigma
        if given is None:
            return widen(np.ones(self.count)) if self.exact else _UNWEIGHTED
        roots = root_weights(given, problem.sigma is not None)
        in_range(roots[0])
        return roots if self.count == self.m else np.hstack([roots, widen(np.ones(self.count - self.m))])

    def _cut(self, sums: int) -> list[tuple[int, int]]:
        """Spans of the soft rows, for so many sums in each. A power of two of them shares well among the cores."""
        wanted = self.entries // max(parallel.TASK_ENTRIES, _ENTRIES_PER_SUM * sums)
        count = min(_MOST_SPANS, 1 << max(wanted.bit_length() - 1, 0))
        end = self.m if self._are_dense else self.soft
        spans = list(pairwise([end * k // count for k in range(count + 1)]))
        return spans if end == self.soft else [*spans, (end, self.soft)]

    def _each(self, function: Callable[[tuple[int, int]], Any]) -> list[Any]:
        return parallel.each(function, self._spans, self.entries)

    def _is_dense(self, start: int, stop: int) -> bool:
        indptr = self._arrays[0]
        return self._are_dense and are_dense(int(indptr[stop] - indptr[start]), stop - start, self.n)

    def _add_products(self, start: int, stop: int, N: np.ndarray) -> None:
        if not self._is_dense(start, stop):
            dense_normal.add_products(start, stop, *self._arrays, self.roots, N)
            return
        indptr, _, data = self._arrays
        height = max(_PANEL_ENTRIES // self.n, min(4 * self.n, _PANEL_HEIGHT))
        for top in range(start, stop, height):
            bottom = min(top + height, stop)
            panel = data[indptr[top] : indptr[bottom]]
            if len(panel) == (bottom - top) * self.n and not self.roots.size:
                panel = panel.reshape(-1, self.n)
            else:
                panel = np.zeros((bottom - top, self.n))
                dense_normal.weighted_rows(top, bottom, *self._arrays, self.roots, panel)
            N += panel.T @ panel


def _joined(parts: tuple[np.ndarray, ...], dtype: type) -> np.ndarray:
    return np.ascontiguousarray(parts[0], dtype) if len(parts) == 1 else np.concatenate(parts, dtype=dtype)


def in_range(sizes: np.ndarray) -> np.ndarray:
    if not 1 / RANGE < sizes.min() <= sizes.max() < RANGE:
        raise Failure(NEEDS_SCALING)
    return sizes
