"""Many right-hand sides, and one small solve, from A to x beside the refined peers.

python -m benchmarks.api.right_hand_sides [--cases block many small] [--share 1.0]

block  256 right-hand sides on about 12,000 unknowns
many   20,000 right-hand sides on 80 unknowns
small  one right-hand side on 99 unknowns, against CHOLMOD's recipe

--share scales the number of right-hand sides.
"""

import numpy as np

from benchmarks.contest import CHOLMOD, REFINED, Contest, Work
from benchmarks.harness import arguments, reference
from sparselsq import gallery

# The unknowns, the right-hand sides, the solves in one timed run, and the peers.
CASES = {"block": (12_000, 256, 1, REFINED), "many": (80, 20_000, 1, REFINED), "small": (99, 1, 300, CHOLMOD)}


def network(unknowns, count):
    """The least distance network with so many unknowns, with its last ones held at zero and so left out."""
    p, rng = gallery.distance_network(int(np.ceil(np.sqrt(unknowns / 2)))), np.random.default_rng(0)
    A, B = p.A[:, :unknowns], p.B[:, :unknowns]
    A, B = A[np.diff(A.indptr) > 0], B[np.diff(B.indptr) > 0]
    truth = rng.standard_normal((unknowns, count) if count > 1 else unknowns)
    fit = A @ truth
    return gallery.Example(A, fit + 0.01 * rng.standard_normal(fit.shape), B, B @ truth)


def main():
    options = arguments(__doc__, cases=list(CASES), share=1.0, repeats=3)
    for case in options.cases:
        unknowns, count, loops, rivals = CASES[case]
        p = network(unknowns, count := max(1, round(options.share * count)))
        work = Work(f"{count:,} right-hand sides on {unknowns:,} unknowns", p, reference(p), loops=loops)
        Contest(work, options.repeats).compare(case, ["auto"], rivals)


if __name__ == "__main__":
    main()
