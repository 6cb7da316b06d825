"""Time, peak memory and error on the reference network, beside the peers. Each solver has a process of its own.

python -m benchmarks.api.networks [--side 300] [--solvers sparseqr auto ...]

Side 300 gives 180,000 unknowns, and side 707 a million. The first solver is the baseline of the ratios.
"""

from functools import partial

from benchmarks.harness import arguments, error, heading, reference, row, solver
from sparselsq import gallery
from sparselsq.bench.isolation import measure
from sparselsq.bench.peers import PEERS

OURS = ["auto", "weighting", "auto/builtin", "weighting/builtin"]


def prepare(name, side):
    def job(problem):
        if name in PEERS:
            return PEERS[name](problem)[0]
        method, _, backend = name.partition("/")
        return solver(problem, method=method, backend=backend or "auto")().x

    job(gallery.distance_network(min(side, 10 if name == "lsmr" else 120)))
    return partial(job, gallery.distance_network(side))


def main():
    options = arguments(__doc__, side=300, repeats=3, solvers=["sparseqr", *OURS, *list(PEERS)[1:]])
    exact, baseline = reference(gallery.distance_network(options.side)), None
    heading("Solver", "Time", "Ratio", "Peak memory", "Error")
    for name in options.solvers:
        repeats = 1 if name in ("lsmr", "superlu") else options.repeats
        outcome = measure(partial(prepare, name, options.side), 600, 20e9, repeats)
        if outcome.status != "ok":
            row(name, outcome.status, outcome.message, "", "")
            continue
        baseline = baseline or outcome.seconds
        figures = f"{outcome.seconds:.3g} s", f"{outcome.seconds / baseline:.2f}", f"{outcome.peak / 1e6:,.0f} MB"
        row(name, *figures, f"{error(outcome.value, exact):.0e}")


if __name__ == "__main__":
    main()
