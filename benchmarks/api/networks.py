"""Time, peak memory and error on large problems, beside the fastest peer that is right.

python -m benchmarks.api.networks [--sides 300 450 707] [--cases auto no-extra weighting threads cube stiff others]

Side 300 gives 180,000 unknowns, and side 707 a million.

auto       the constrained network, with every digit and at rtol=1e-8, against the refined peers
no-extra   the same on the built-in backend alone, against CHOLMOD's recipe
weighting  the same by QR, against sparseqr
threads    the same on two threads, against one
others     the same, against the peers that do not refine
cube       gradients on a cube of --cube points a side, by cholesky, against the refined peers
stiff      a levelling network of --stiff points a side with stiff weights, by layered, against sparseqr, right or not
"""

import numpy as np
from scipy import sparse

from benchmarks.contest import CHOLMOD, REFINED, RIGHT, Contest, Work
from benchmarks.harness import arguments, reference
from benchmarks.solver.stiff import SPREADS, planted
from sparselsq import gallery

NETWORK_CASES = {
    "auto": (["auto", "auto~1e-8"], REFINED),
    "no-extra": (["auto/builtin"], CHOLMOD),
    "weighting": (["weighting"], ["sparseqr"]),
    "threads": (["auto@2"], ["auto@1"]),
    "others": (["auto"], ["sparseqr", "cholmod", "superlu", "lsmr", "clarabel"]),
}


def gradient_cube(side):
    """Random differences between neighbours in a cube. B fixes one value."""
    step, same = sparse.eye_array(side - 1, side, k=1) - sparse.eye_array(side - 1, side), sparse.eye_array(side)
    axes = (step, same, same), (same, step, same), (same, same, step)
    A = sparse.vstack([sparse.kron(sparse.kron(a, b, "csr"), c, "csr") for a, b, c in axes], format="csr")
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    return gallery.Example(A, b, sparse.eye_array(1, side**3, format="csr"), np.ones(1))


def main():
    options = arguments(__doc__, sides=[300], cases=list(NETWORK_CASES)[:4], cube=60, stiff=300, repeats=3)
    if unknown := set(options.cases) - {*NETWORK_CASES, "cube", "stiff"}:
        raise SystemExit(f"there is no case {min(unknown)}; see --help")
    cases = [case for case in options.cases if case in NETWORK_CASES]
    for side in options.sides if cases else ():
        p = gallery.distance_network(side)
        contest = Contest(Work(f"Network of {p.A.shape[1]:,} unknowns", p, reference(p)), options.repeats)
        for case in cases:
            # sparseqr's heavy rows cost it digits, and it is the peer of weighting all the same.
            contest.compare(case, *NETWORK_CASES[case], memory=True, tolerance=np.inf if case == "weighting" else RIGHT)
    if "cube" in options.cases:
        p = gradient_cube(options.cube)
        contest = Contest(Work(f"Cube of {p.A.shape[1]:,} unknowns", p, reference(p)), options.repeats)
        contest.compare("gradients", ["cholesky"], REFINED, memory=True)
    for name, spread in SPREADS.items() if "stiff" in options.cases else ():
        p, sigma, x = planted(gallery.levelling_network, options.stiff, spread)
        contest = Contest(Work(f"Levelling of {len(x):,} unknowns", p, x, sigma), options.repeats)
        contest.compare(name, ["layered"], ["sparseqr"], memory=True, tolerance=np.inf)


if __name__ == "__main__":
    main()
