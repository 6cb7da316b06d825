"""Whether fits stay the same in other units and from other origins, and what jac_sparsity="auto" costs.

The problems are the 35 of Moré, Garbow and Hillstrom, and NIST's regressions from their nearer starts.

python -m benchmarks.nonlinear.invariance --data FOLDER --draws 3
"""

import numpy as np
from classics import FURTHER, PROBLEMS
from other_units import Units, difference, fitted
from regressions import MODELS, Regression
from scenes import city

import sparselsq as sq
from benchmarks.harness import arguments, heading, row


def compare(title, problems, draws):
    for analytic in (False, True):
        faults, plain_calls, other_calls = [], [], []
        for k, (name, (fun, x0)) in enumerate(problems.items()):
            plain = fitted(fun, x0, analytic)
            for draw in range(draws):
                units = Units.drawn(x0, 100 * draw + k)
                other = fitted(fun, x0, analytic, units)
                plain_calls.append(plain.evaluations)
                other_calls.append(other.evaluations)
                if fault := difference(fun, plain, other, units):
                    faults.append(f"{name}: {fault}")
        same = f"{len(other_calls) - len(faults)} of {len(other_calls)}"
        calls = f"{np.median(plain_calls):.0f} and {np.median(other_calls):.0f}"
        row(title, "jac" if analytic else "differences", same, calls, "; ".join(faults))


def patterns():
    heading("Unknowns of a pose graph", "Evaluations with its pattern", 'With "auto"')
    for graph in map(city, (1000, 10_000)):
        counts = []
        for pattern in (graph.jac(graph.x0 + 1) != 0, "auto"):
            calls = []
            sq.solve_nonlinear(
                lambda x, c, f: (c.append(1), f(x))[1], graph.x0, jac_sparsity=pattern, args=(calls, graph.fun)
            )
            counts.append(len(calls))
        row(f"{len(graph.x0):,}", *counts)


if __name__ == "__main__":
    given = arguments(__doc__, data="", draws=3)
    heading("Problems", "Derivatives", "The same", "Evaluations before and after", "Not the same")
    compare("Moré, Garbow and Hillstrom", {name: p[:2] for name, p in (PROBLEMS | FURTHER).items()}, given.draws)
    if given.data:
        regressions = {name: Regression.read(given.data, name) for name in MODELS}
        compare("NIST", {name: (p.fun, p.starts[1]) for name, p in regressions.items()}, given.draws)
    patterns()
