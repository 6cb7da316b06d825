"""Work in a loop on one network, beside peers that keep what they can.

python -m benchmarks.api.kept_factor [--sides 300] [--cases reweighting one-more]

reweighting  `refactor(weights=)` and `solve`, against PARDISO with a kept analysis and plain refinement
one-more     a further right-hand side, against one substitution by CHOLMOD, which is no solve to any tolerance
"""

import time

import numpy as np
from scipy import sparse

import sparselsq as sq
from benchmarks.harness import arguments, error, heading, race, reference, row
from sparselsq import gallery
from sparselsq.cli.benchmark import peers

MU = 512.0
REFACTOR_PHASE, SOLVE_PHASE = 22, 33
SPINNING = 0.3  # seconds for which the idle threads of a peer may still hold a core


def compare(title, peer, ours, rtols, exact, repeats):
    print(f"\n{title}\n")
    heading("Solver", "Time", "Ratio", "Error", "Steps")
    (theirs,), (x,) = race(peer, repeats=repeats)
    row("peer", f"{theirs:.3g} s", "", f"{error(x, exact):.0e}", "")
    time.sleep(SPINNING)
    for rtol, seconds, found in zip(rtols, *race(*(ours(rtol) for rtol in rtols), repeats=repeats), strict=True):
        row(
            f"rtol={rtol}",
            f"{seconds:.3g} s",
            f"{seconds / theirs:.2f}",
            f"{error(found.x, exact):.0e}",
            len(found.history),
        )


def reweighting(p, repeats):
    from pypardiso import ps as pardiso

    roots = 2.0 ** np.random.default_rng(0).integers(-1, 2, len(p.b))  # so that the weighted rows are exact
    factor = sq.factorize(p.A, equality=p.B)

    def weighted():
        A = p.A.copy()
        A.data *= np.repeat(roots, np.diff(A.indptr))
        return gallery.Example(A, roots * p.b, p.B, p.d)

    def peer():
        problem = weighted()
        upper = peers._upper_normal(peers._columns(problem, MU))
        pardiso.set_phase(REFACTOR_PHASE)
        pardiso._call_pardiso(upper, np.zeros(upper.shape[0]))
        pardiso.set_phase(SOLVE_PHASE)
        return peers._refined(problem, MU, lambda g: pardiso._call_pardiso(upper, g))

    def ours(rtol):
        def job():
            factor.refactor(weights=roots**2)
            return factor.solve(p.b, p.d, rtol=rtol)

        return job

    exact = reference(weighted())
    with peers.pardiso_factor(peers._upper_normal(peers._columns(p, MU))):
        compare(f"Reweighting, {len(exact):,} unknowns", peer, ours, [None, 1e-8], exact, repeats)


def one_more(p, repeats):
    from sksparse.cholmod import cholesky_AAt

    theirs = cholesky_AAt(sparse.csc_matrix(sparse.vstack([p.A, MU * p.B]).T))
    gradient = p.b @ p.A + MU**2 * p.d @ p.B
    factor = sq.factorize(p.A, equality=p.B)

    def ours(rtol):
        return lambda: factor.solve(p.b, p.d, rtol=rtol)

    title = f"One more right-hand side, {len(gradient):,} unknowns"
    compare(title, lambda: theirs(gradient), ours, [None, 1e-8, 1e-3], reference(p), repeats)


CASES = {"reweighting": reweighting, "one-more": one_more}


def main():
    options = arguments(__doc__, sides=[300], cases=list(CASES), repeats=3)
    for side in options.sides:
        for case in options.cases:
            CASES[case](gallery.distance_network(side), options.repeats)


if __name__ == "__main__":
    main()
