"""The rows of all blocks as one problem: soft rows stay with the workers, and exact rows come to this process."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..kernels.doubledouble import widen
from ..problem.assembly import Assembly
from ..problem.problem import Problem
from ..support.precision import as_csr, cancelling_product, residual, unit_rows
from .rows import ABSENT, BlockResidual, BlockRows, BlockSummary, Equations, Sizes, load
from .workers import Workers


class Summation(NamedTuple):
    """The `columns` of a gradient that have several terms. `matrix` adds up the multipliers and the blocks' terms."""

    columns: np.ndarray
    matrix: sparse.csr_array


class DistributedRows:
    """The rows of all blocks, with one scaling of the columns. It sums gradients and residuals over the workers.

    Attributes:
        assembly: The part kept in this process: B, and the rows of A with a sigma of 0 or infinity.
        apart: The numbers of those rows of A, counted block after block.
        exact_rows, exact_sides: The rows of A with sigma = 0 and those of B, as they were given.
        count: The number of right-hand sides.
        rows: The handle of each block's BlockRows, and `columns` its unknowns.
        squares: The squared column norms of the weighted sparse rows, and `dense` the weighted dense ones.
        has_data: Whether the current right-hand side is other than zero.
        supports: For each block, the columns of its sparse rows.
    """

    def __init__(self, workers: Workers, sources: Iterable[object], equality: Equations | None) -> None:
        self.workers = workers
        loading = (workers.keep(load, source, k, block=k) for k, source in enumerate(sources))
        loaded, handles = zip(*loading, strict=True)
        summaries: list[BlockSummary] = workers.fetch(list(handles))
        self.n, self.count = n, count = _common_shape(summaries, equality)
        self.single = count == 1 and all(summary.single for summary in summaries)
        self.columns = [summary.columns for summary in summaries]
        starts = np.cumsum([0, *(summary.shape[0] for summary in summaries)])
        self.apart = np.concatenate([start + summary.apart for start, summary in zip(starts, summaries, strict=False)])
        self._of_A = _stacked([summary.of_A for summary in summaries], count)
        self._of_B = _stacked(([] if equality is None else [equality]) + [summary.of_B for summary in summaries], count)
        problem = Problem(
            A=self._of_A.rows, B=self._of_B.rows, sigma=np.concatenate([summary.sigma for summary in summaries])
        )
        exact = as_csr(sparse.vstack([problem.A[problem.deviations() == 0], problem.B], format="csr"))
        self.exact_rows = exact
        self.exact_sides = np.vstack([self._of_A.sides[problem.deviations() == 0], self._of_B.sides])
        exponents = _column_exponents(summaries, exact)
        self.assembly = Assembly(problem, columns=exponents)

        holders = np.bincount(np.concatenate([*self.columns, exact.indices]), minlength=n)
        self._shared = [np.flatnonzero(holders[columns] > 1) for columns in self.columns]
        jobs = zip(loaded, self.columns, self._shared, strict=True)
        scaling = (workers.keep(BlockRows.of, block, exponents[columns], shared) for block, columns, shared in jobs)
        self.rows, handles = zip(*scaling, strict=True)
        sizes: list[Sizes] = workers.fetch(list(handles))
        self.observations = sum(size.observations for size in sizes)
        self._sides = np.max([size.sides for size in sizes], axis=0)
        self.squares = np.bincount(np.concatenate(self.columns), np.concatenate([size.squares for size in sizes]), n)
        self.supports = [columns[size.support] for columns, size in zip(self.columns, sizes, strict=True)]
        dense = [size.dense @ unit_rows(columns, n) for columns, size in zip(self.columns, sizes, strict=True)]
        self.dense = as_csr(sparse.vstack(dense, format="csr"))
        self._side, self._exponent, self.has_data = 0, 0, False

    def select(self, side: int) -> tuple[np.ndarray, int]:
        """Make a right-hand side the current one. Returns its part for the exact rows, and its scaling exponent."""
        b, d = self._of_A.sides[:, side], self._of_B.sides[:, side]
        g, own = self.assembly.right_hand_side(b, d)
        exponent = max(int(self._sides[side]), own if g.any() else ABSENT)
        self._side = side
        self.has_data = exponent != ABSENT
        self._exponent = exponent if self.has_data else 0
        return self.assembly.right_hand_side(b, d, self._exponent)

    def summation(self, transposed: sparse.csr_array) -> Summation:
        """For `gradient`, given the transposed exact rows."""
        shared = np.concatenate([np.tile(mine[at], 2) for mine, at in zip(self.columns, self._shared, strict=True)])
        terms = sparse.hstack([transposed, unit_rows(shared, self.n).T], format="csr")
        columns = np.flatnonzero(np.diff(terms.indptr))
        return Summation(columns, as_csr(terms[columns]))

    def gradient(self, x: np.ndarray, summation: Summation, multipliers: np.ndarray) -> np.ndarray:
        """A'W (b - A x) + B' multipliers, rounded once."""
        started = x[0].any()
        jobs = (
            (rows, x.take(mine, 1) if started else None, self._side, self._exponent) for rows, mine in self._blocks()
        )
        total = np.zeros(self.n)
        terms = [multipliers]
        results = self.workers.map(BlockRows.gradient, jobs)
        for mine, shared, (first, rest) in zip(self.columns, self._shared, results, strict=True):
            total[mine] = first
            terms += [widen(first[shared]), rest]
        total[summation.columns] = cancelling_product(summation.matrix, np.hstack(terms))
        return total

    def image(self, V: np.ndarray) -> np.ndarray:
        """A matrix of few rows with the same Gram matrix as the weighted sparse rows times V."""
        return np.vstack(self.workers.map(BlockRows.image, ((rows, V[mine]) for rows, mine in self._blocks())))

    def gathered(self, marked: np.ndarray, limit: float) -> sparse.csr_array | None:
        """All rows as the caller gave them, in the `marked` columns alone. None if they have over `limit` entries."""
        jobs = [(rows, marked[mine]) for rows, mine in self._blocks()]
        if sum(self.workers.map(BlockRows.entries, jobs)) > limit:
            return None
        parts = zip(self.workers.map(BlockRows.part, jobs), self.columns, strict=True)
        whole = [part @ unit_rows(mine[marked[mine]], self.n) for part, mine in parts]
        return as_csr(sparse.vstack([*whole, self.exact_rows], format="csr")[:, marked])

    def residuals(self, x: np.ndarray) -> tuple[BlockResidual, float]:
        """For the caller's x in double-double: the residuals of all blocks, and the largest of |d - B x|."""
        jobs = ((rows, x.take(mine, 1), self._side, self._exponent) for rows, mine in self._blocks())
        *parts, squares = zip(*self.workers.map(BlockRows.residual, jobs), strict=True)
        r, weighted, soft, root_weights = map(np.concatenate, parts)
        b = self._of_A.sides[:, self._side]
        d = self._of_B.sides[:, self._side]
        r[self.apart] = residual(self._of_A.rows, x, widen(np.array(b)))[0]
        gaps = residual(self._of_B.rows, widen(x[0]), widen(np.array(d)))[0]
        return BlockResidual(r, weighted, soft, root_weights, sum(squares)), float(abs(gaps).max(initial=0.0))

    def _blocks(self) -> Iterable[tuple[object, np.ndarray]]:
        return zip(self.rows, self.columns, strict=True)


def _common_shape(summaries: list[BlockSummary], equality: Equations | None) -> tuple[int, int]:
    """The numbers of unknowns and of right-hand sides, on which all blocks must agree."""
    shapes = [(summary.shape[1], summary.of_A.sides.shape[1]) for summary in summaries]
    n, count = shapes[0]
    for k, shape in enumerate(shapes):
        if shape != shapes[0]:
            message = f"blocks[{k}] has {shape[0]} columns and {shape[1]} right-hand sides, but blocks[0] has {n}"
            raise InputError(f"{message} and {count}. Every block needs a column for every unknown", "blocks", k)
    if equality is not None and (equality.rows.shape[1] != n or equality.sides.shape[1] not in (1, count)):
        raise InputError(f"equality must fit the blocks' {n} unknowns and {count} right-hand sides", "equality")
    return n, count


def _stacked(parts: list[Equations], count: int) -> Equations:
    sides = [np.broadcast_to(part.sides, (len(part.sides), count)) for part in parts]
    return Equations(as_csr(sparse.vstack([part.rows for part in parts], format="csr")), np.vstack(sides))


def _column_exponents(summaries: list[BlockSummary], exact: sparse.csr_array) -> np.ndarray:
    """The binary exponent of each column's largest weighted entry.

    A column that occurs only in exact rows is scaled to match the other entries of those rows.
    """
    exponents = np.full(exact.shape[1], ABSENT, np.int32)
    for summary in summaries:
        exponents[summary.columns] = np.maximum(exponents[summary.columns], summary.exponents)
    entries = exact.tocoo()
    known = exponents > ABSENT
    sizes = np.frexp(entries.data)[1]
    rows = np.full(exact.shape[0], ABSENT, np.int32)
    seen = known[entries.col]
    np.maximum.at(rows, entries.row[seen], sizes[seen] - exponents[entries.col[seen]])
    tied = ~seen & (rows[entries.row] > ABSENT)
    np.maximum.at(exponents, entries.col[tied], sizes[tied] - rows[entries.row[tied]])
    exponents[exponents == ABSENT] = np.median(exponents[known]) if known.any() else 0
    return exponents
