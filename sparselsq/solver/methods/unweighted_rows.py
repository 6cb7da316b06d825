"""The input of the methods `cod` and `layered`: uncorrelated rows, kept apart from their weights."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import times, widen
from ...kernels.extended import modular
from ...problem.system import System
from ...support.precision import EPS, as_csr, residual, with_data

# Entries of a dense row that go into one link of its chain. It is a convention: each link adds an unknown, and fills
# the factor with the square of its length.
_LINK_ENTRIES = 24


@dataclass(frozen=True, eq=False)
class UnweightedRows:
    """Uncorrelated rows with a root weight each, all in double-double.

    `pattern` holds the high parts of the entries and `low` the rest. The rows beyond the weights are exact.
    """

    pattern: sparse.csr_array
    low: np.ndarray
    root_weights: np.ndarray

    @classmethod
    def of(cls, system: System, modulo: bool = False) -> "UnweightedRows":
        """The whitened rows of a System.

        With `modulo`, the entries are right only modulo the prime of `kernels.extended.modular`, but then exactly.
        """
        F, low = as_csr(system.F), np.zeros(system.F.nnz)
        if system.whitener is None:
            return cls(pattern=F, low=low, root_weights=system.root_weights)
        S, factors = system.whitener, _whitening_factors(system)
        if not modulo:
            pattern, low = _precise_product(S, factors, F, low)
        else:  # the products of residues are integers that double-double holds without rounding
            F = with_data(F, modular.residues(F.data))
            pattern, low = _precise_product(S, widen(modular.residues(factors[0])), F, 0 * low)
            pattern.data = modular.residues(pattern.data) + modular.residues(low)
            low = 0 * low
        return cls(pattern=pattern, low=low, root_weights=system.root_weights)

    def scaled(self, factors: np.ndarray) -> np.ndarray:
        """The entries, each row times its double-double factor."""
        return times(np.vstack([self.pattern.data, self.low]), np.repeat(factors, np.diff(self.pattern.indptr), axis=1))

    def perturbed(self) -> "UnweightedRows":
        """The rows with each entry changed at random by about one rounding error."""
        noise = EPS * np.random.default_rng(18).standard_normal(self.pattern.nnz)
        return replace(self, low=self.low + noise * self.pattern.data)

    def dense(self) -> np.ndarray:
        return self.pattern.toarray()


class Whitening:
    """The matrix by which the rows of a System with correlations become its UnweightedRows."""

    def __init__(self, system: System) -> None:
        assert system.whitener is not None
        self._parts = [with_data(system.whitener, part) for part in _whitening_factors(system)]
        self._transposed = [as_csr(part.T) for part in self._parts]

    def times(self, v: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The product with a double-double vector."""
        high, low = self._transposed if transposed else self._parts
        return residual(high, -v, widen(low @ v[0]))


def _whitening_factors(system: System) -> np.ndarray:
    """The entries of the whitener for rows without their weights, which are powers of two."""
    S = system.whitener
    assert S is not None
    w = np.concatenate([system.root_weights[0], np.ones(system.exact)])
    return system.precise_whitener * (w[S.indices] / np.repeat(w, np.diff(S.indptr)))


def _precise_product(
    S: sparse.csr_array, factors: np.ndarray, F: sparse.csr_array, low: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """S F in double-double, so that rounding does not make dependent rows independent. S has the entries `factors`."""
    numbered = sparse.csr_array((np.arange(F.nnz), F.indices, F.indptr), shape=F.shape)[S.indices]
    lengths = np.diff(numbered.indptr)
    rows = np.repeat(np.repeat(np.arange(S.shape[0]), np.diff(S.indptr)), lengths)
    places, target = np.unique(rows * F.shape[1] + numbered.indices, return_inverse=True)
    terms = as_csr(sparse.csr_array((-np.repeat(factors[0], lengths), (target, numbered.data)), (len(places), F.nnz)))
    rest = np.bincount(target, np.repeat(factors[1], lengths) * F.data[numbered.data], len(places))
    high, low = residual(terms, np.vstack([F.data, low]), widen(rest))
    indptr = np.searchsorted(places, F.shape[1] * np.arange(F.shape[0] + 1))
    return as_csr(sparse.csr_array((high, places % F.shape[1], indptr), shape=F.shape)), low


def chained(rows: UnweightedRows, dense: np.ndarray, order: np.ndarray) -> UnweightedRows:
    """Each dense row as a chain of short exact rows, whose new unknowns are its partial sums in the given order."""
    entries = rows.pattern.tocoo()
    m, n = (rows.pattern.shape[0], len(order))
    place = np.argsort(order)
    moved = np.flatnonzero(dense[entries.row])
    moved = moved[np.lexsort((place[entries.col[moved]], entries.row[moved]))]
    owner = entries.row[moved]
    opens = (np.arange(len(moved)) - np.searchsorted(owner, owner)) % _LINK_ENTRIES == 0
    owners = owner[opens]
    count = int(opens.sum())
    links = np.arange(count)
    # Link i says: its entries + the sum before it = sum i. The last sum stands in the row itself.
    takers = np.where(np.append(owners[1:] == owners[:-1], False)[:count], m + links + 1, owners)
    row = entries.row.astype(int)
    row[moved] = m + np.cumsum(opens) - 1
    row = np.concatenate([row, m + links, takers])
    column = np.concatenate([entries.col, n + links, n + links])
    high = np.concatenate([entries.data, -np.ones(count), np.ones(count)])
    by_row = np.argsort(row, kind="stable")
    indptr = np.searchsorted(row[by_row], np.arange(m + count + 1))
    pattern = sparse.csr_array((high[by_row], column[by_row], indptr), shape=(m + count, n + count))
    return UnweightedRows(
        pattern=as_csr(pattern), low=np.append(rows.low, np.zeros(2 * count))[by_row], root_weights=rows.root_weights
    )
