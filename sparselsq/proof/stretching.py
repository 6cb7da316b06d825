"""Dense rows as trees of short ones, which is known as matrix stretching.

A dense row would fill the factor. So each group of its terms is replaced by a new unknown, which a new equality ties to
the group's sum. No number is rounded, and the old unknowns keep their solution.
"""

import numpy as np
from scipy import sparse

from ..linalg import dense_rows
from ..linalg.analysis import analyse
from ..support.precision import as_csr

# The terms of a group. Only speed depends on it: a group is a clique in the factor, and smaller ones add unknowns.
_GROUP = 8


def stretched(F: sparse.csr_array) -> sparse.csr_array:
    """F with new columns, and below it a row for each of them that must be exactly zero."""
    dense = dense_rows.detect(F)
    if not dense.any():
        return F
    m, n = F.shape
    # Neighbours in the order of elimination lie close together, so that a group of them adds little fill.
    place = np.argsort(analyse(as_csr(F[~dense]), "auto", "builtin").order)
    entries = F.tocoo()
    kept = ~dense[entries.row]
    parts = [(entries.data[kept], entries.row[kept], entries.col[kept])]
    added = 0
    for i in np.flatnonzero(dense):
        span = slice(F.indptr[i], F.indptr[i + 1])
        order = np.argsort(place[F.indices[span]])
        values, columns = F.data[span][order], F.indices[span][order]
        while len(values) > _GROUP:
            group = np.arange(len(values)) // _GROUP
            new = added + np.arange(group[-1] + 1)
            # A power of two near the group's length makes the new unknown about as large as the old ones.
            lengths = np.hypot.reduceat(abs(values), np.arange(0, len(values), _GROUP))
            sizes = np.ldexp(1.0, np.rint(np.log2(lengths)).astype(int))
            parts += [(values, m + new[group], columns), (-sizes, m + new, n + new)]
            values, columns, added = sizes, n + new, added + len(new)
        parts.append((values, np.full(len(values), i), columns))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return as_csr(sparse.csr_array((values, (rows, columns)), shape=(m + added, n + added)))
