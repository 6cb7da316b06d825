"""The input of the methods `cod` and `layered`: uncorrelated rows, kept apart from their weights."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..core.system import System
from ..kernels.doubledouble import times
from ..support.precision import EPS, as_csr, residual, with_data


@dataclass(frozen=True, eq=False)
class UnweightedRows:
    """Uncorrelated rows [F, g], with the right-hand side as column n and a root weight each, all in double-double.

    `pattern` holds the high parts of the entries and `low` the rest. The rows beyond the weights are exact.
    """

    pattern: sparse.csr_array
    low: np.ndarray
    root_weights: np.ndarray

    @classmethod
    def of(cls, system: System, g: np.ndarray, jitter: int = 0) -> "UnweightedRows":
        """The whitened rows of a System with the right-hand side g.

        A nonzero seed `jitter` changes the whitening's last bits, so that another run shows the effect of rounding.
        """
        F, m = system.F, system.F.shape[0]
        ends = F.indptr[1:]
        indptr = F.indptr + np.arange(m + 1, dtype=F.indptr.dtype)
        entries = np.insert(F.data, ends, g[0]), np.insert(F.indices, ends, system.n), indptr
        both = as_csr(sparse.csr_array(entries, shape=(m, system.n + 1)))
        low = np.insert(np.zeros(F.nnz), ends, g[1])
        if system.whitener is None:
            return cls(pattern=both, low=low, root_weights=system.root_weights)
        w = np.concatenate([system.root_weights[0], np.ones(system.exact)])
        S = system.whitener
        factors = S.data * (w[S.indices] / np.repeat(w, np.diff(S.indptr)))
        if jitter:
            factors *= 1 + EPS * np.random.default_rng(jitter).integers(-2, 3, len(factors))
        pattern, low = _precise_product(with_data(S, factors), both, low)
        return cls(pattern=pattern, low=low, root_weights=system.root_weights)

    def scaled(self, factors: np.ndarray) -> np.ndarray:
        """The entries, each row times its double-double factor."""
        return times(np.vstack([self.pattern.data, self.low]), np.repeat(factors, np.diff(self.pattern.indptr), axis=1))

    def dense(self) -> np.ndarray:
        return self.pattern.toarray()


def _precise_product(S: sparse.csr_array, F: sparse.csr_array, low: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """S F in double-double, so that rounding does not make dependent rows independent."""
    numbered = sparse.csr_array((np.arange(F.nnz), F.indices, F.indptr), shape=F.shape)[S.indices]
    lengths = np.diff(numbered.indptr)
    rows = np.repeat(np.repeat(np.arange(S.shape[0]), np.diff(S.indptr)), lengths)
    places, target = np.unique(rows * F.shape[1] + numbered.indices, return_inverse=True)
    terms = as_csr(sparse.csr_array((-np.repeat(S.data, lengths), (target, numbered.data)), (len(places), F.nnz)))
    high, low = residual(terms, np.vstack([F.data, low]), np.zeros((2, len(places))))
    indptr = np.searchsorted(places, F.shape[1] * np.arange(F.shape[0] + 1))
    return as_csr(sparse.csr_array((high, places % F.shape[1], indptr), shape=F.shape)), low
