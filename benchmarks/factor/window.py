"""A sliding window, with 10 rows in and out for each solve, beside CHOLMOD's update, downdate and solve.

python -m benchmarks.factor.window [--unknowns 2000] [--rows 20000] [--slides 200]
"""

from functools import partial

import numpy as np
from scipy import sparse
from sksparse.cholmod import cholesky

import sparselsq as sq
from benchmarks.harness import arguments, error, heading, race, row

STEP = 10


def band_rows(rng, count, n):
    columns = np.sort((rng.integers(0, n, count)[:, None] + np.arange(4)) % n, axis=1)
    return sparse.csr_array((rng.standard_normal(4 * count), columns.ravel(), 4 * np.arange(count + 1)), (count, n))


def ours(A, b, pieces, rtol):
    factor = sq.factorize(A, rtol=rtol)
    for k, (new, _) in enumerate(pieces, start=1):
        factor.add_rows(new)
        factor.remove_rows(np.arange(STEP))
        x = factor.solve(b[STEP * k :][: A.shape[0]]).x
    return x


def peer(A, b, pieces):
    m = A.shape[0]
    factor, side = cholesky(sparse.csc_matrix(A.T @ A)), A.T @ b[:m]
    for k, (new, old) in enumerate(pieces):
        factor.update_inplace(sparse.csc_matrix(new.T))
        factor.update_inplace(sparse.csc_matrix(old.T), subtract=True)
        side = side + new.T @ b[m + STEP * k :][:STEP] - old.T @ b[STEP * k :][:STEP]
        x = factor(side)
    return x


def main():
    options = arguments(__doc__, unknowns=2000, rows=20000, slides=200)
    rng, m = np.random.default_rng(0), options.rows
    rows = band_rows(rng, m + STEP * options.slides, options.unknowns)
    A, b = rows[:m], rng.standard_normal(rows.shape[0])
    pieces = [(rows[m + k : m + k + STEP], rows[k : k + STEP]) for k in range(0, STEP * options.slides, STEP)]
    jobs = {"`rtol=1e-8`": partial(ours, A, b, pieces, 1e-8), "every digit": partial(ours, A, b, pieces, None)}
    jobs["CHOLMOD"] = partial(peer, A, b, pieces)
    times, results = race(*jobs.values())
    exact = sq.solve(rows[-m:], b[-m:]).x
    heading("Solver", "One slide", "Ratio", "Error at the end")
    for name, seconds, x in zip(jobs, times, results, strict=True):
        row(name, f"{1000 * seconds / options.slides:.2f} ms", f"{seconds / times[-1]:.2f}", f"{error(x, exact):.0e}")


if __name__ == "__main__":
    main()
