"""Public matrices, against the fastest peer that finds the same x to 1e-8, plus 5 ms.

    python -m benchmarks.solver.collection --data FOLDER [--names Maragal_4 ...] [--plot docs/images/collection.png]

FOLDER has the folders lsq, lp and lsq-large. LSMR runs with and without scaled columns, since only the second finds
the solution of minimum norm. Each solver has a process of its own, and a peer is stopped after a second plus
--patience times our time, or after --longest seconds. By default the best of up to five runs counts.

The errors, ours and the peers', are the bounds that `verify` proves. The plot has the matrices on which it can,
unless their solution is zero.
"""

import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse import linalg

import sparselsq as sq
from benchmarks.harness import arguments, heading, row
from sparselsq.cli.benchmark import collection, peers
from sparselsq.cli.benchmark.accuracy import Auditor
from sparselsq.cli.benchmark.isolation import measure
from sparselsq.solution import rounded_up

SAME, GRACE, BYTES = 1e-8, 0.005, 20e9
PROOF_SECONDS = 60


def ours(p):
    with warnings.catch_warnings(action="ignore", category=sq.RankWarning):
        solution = sq.solve(p.A, p.b)
    return solution.x, solution.method, solution.error_estimate


def plain_lsmr(p):
    return linalg.lsmr(p.A, p.b, atol=1e-14, btol=1e-14, conlim=0, maxiter=20_000)[:1]


def peer(name, p):
    return peers.PEERS[name](p)[:1]


def prepared(solver, p):
    solver(sq.gallery.conditioned(30, 10, condition=10))
    return partial(solver, p)


def plot(runs, count, path):
    """`runs` has the seconds and the error of each solver on each matrix that it finished."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(9, 4.5), layout="constrained")
    for (name, points), marker in zip(runs.items(), "osD^vx", strict=False):
        seconds, errors = np.transpose(points)
        style = {"color": "black", "zorder": 3} if name == "sparselsq" else {"fillstyle": "none"}
        axes.loglog(seconds, np.clip(errors, 1e-17, 1), marker, label=f"{name}: {len(points)} of {count}", **style)
    axes.set(xlabel="seconds", ylabel="proved relative error, clipped to 1e-17 and 1")
    figure.legend(loc="outside right upper", title="finished in time")
    figure.savefig(path, dpi=100)


def main():
    options = arguments(__doc__, data="", names=[""], repeats=0, patience=3, longest=20.0, plot="")
    names = [name for name in ("refined-cholmod", "refined-pardiso", "sparseqr", "lsmr") if name in peers.installed()]
    rivals = {name: partial(peer, name) for name in names} | {"plain lsmr": plain_lsmr}
    ratios, runs = [], defaultdict(list)
    heading("Matrix", "Method", "Estimate", "Proved", "Time", "Peer", "Ratio")
    for entry in (e for folder in ("lsq", "lp", "lsq-large") for e in collection.entries(Path(options.data) / folder)):
        if not any(name in entry.name for name in options.names):
            continue
        p = collection.case(entry, 0, 0).problem
        outcome = measure(partial(prepared, ours, p), 600, BYTES, options.repeats)
        (x, method, estimate), seconds, right = outcome.value, min(outcome.times), {}
        auditor = Auditor(p, PROOF_SECONDS, BYTES)
        bound = auditor.error_bound(x)
        is_plotted = bound is not None and x.any()  # against a solution of zero, any other x has an infinite error
        if is_plotted:
            runs["sparselsq"].append((seconds, bound))
        limit = min(1 + options.patience * seconds, options.longest)
        for name, solver in rivals.items():
            theirs = measure(partial(prepared, solver, p), limit, BYTES, options.repeats)
            if theirs.status == "ok" and np.linalg.norm(theirs.value[0] - x) <= SAME * (np.linalg.norm(x) or 1.0):
                right[name] = min(theirs.times)
            if theirs.status == "ok" and name != "plain lsmr" and is_plotted:
                error = auditor.error_bound(theirs.value[0]) if np.isfinite(theirs.value[0]).all() else np.inf
                runs[name].append((min(theirs.times), error))
        cells = ["none", ""]
        if best := min(right, key=right.get, default=None):
            ratios.append(seconds / (right[best] + GRACE))
            cells = [f"{best} {1000 * right[best]:,.1f} ms", f"{ratios[-1]:.2f}"]
        proved = "none" if bound is None else rounded_up(bound)
        row(entry.name, method, f"{estimate:.0e}", proved, f"{1000 * seconds:,.1f} ms", *cells)
    mean = np.exp(np.log(ratios).mean())
    print(f"\nOn {len(ratios)} matrices, the geometric mean is {mean:.2f}, and the most {max(ratios):.2f}.")
    if options.plot:
        plot(runs, len(runs["sparselsq"]), options.plot)


if __name__ == "__main__":
    main()
