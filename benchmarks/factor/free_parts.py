"""`factorize` and all variances of many free networks of mixed sizes, with weights and in a random order.

python -m benchmarks.factor.free_parts [--parts 100 400 1600]
"""

import warnings
from functools import partial

import numpy as np
from scipy import sparse

import sparselsq as sq
from benchmarks.harness import arguments, heading, race, row


def variances(A, weights):
    with warnings.catch_warnings(action="ignore", category=sq.RankWarning):
        return sq.factorize(A, weights=weights).variances()


def main():
    rng = np.random.default_rng(0)
    kinds = [sq.gallery.levelling_network(side).A for side in range(2, 10)]
    kinds += [sq.gallery.distance_network(side).A for side in range(3, 8)]
    heading("Networks", "Unknowns", "Time", "For each unknown")
    for parts in arguments(__doc__, parts=[100, 400, 1600]).parts:
        A = sparse.csr_array(sparse.block_diag([kinds[k] for k in rng.integers(len(kinds), size=parts)]))
        m, n = A.shape
        (seconds,), _ = race(partial(variances, A[:, rng.permutation(n)], rng.uniform(0.1, 10, m)), repeats=2)
        row(f"{parts:,}", f"{n:,}", f"{seconds:.2f} s", f"{1e6 * seconds / n:.0f} µs")


if __name__ == "__main__":
    main()
