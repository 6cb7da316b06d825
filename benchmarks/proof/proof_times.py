"""The time of `solve(..., verify=True)` over that of `solve`, and the bound that it proves.

python -m benchmarks.proof.proof_times [--sides 100 300 707] [--repeats 5]

The sides are those of the reference network. The other problems are fixed.
"""

import numpy as np
from scipy import sparse

from benchmarks.api.networks import gradient_cube
from benchmarks.harness import arguments, heading, race, row, solver
from sparselsq import gallery
from sparselsq.solution import rounded_up


def beam(n):
    """Second differences, whose condition is about n²."""
    A = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, -1, -2], shape=(n + 2, n), format="csr")
    b = np.random.default_rng(0).standard_normal(n + 2)
    return gallery.Example(A, b, A[:0], b[:0])


def problems(sides):
    """Each with its name and the options of `solve`."""
    for side in sides:
        yield "Reference network", gallery.distance_network(side), {}
    yield "Levelling network", gallery.levelling_network(400), {}
    yield "Cube", gradient_cube(40), {}
    yield "Beam, condition 1e12", beam(1_000_000), {}
    p = gallery.levelling_network(200)
    is_heavy = np.random.default_rng(0).random(len(p.b)) < 0.02
    yield "Levelling, 2% of sigmas 1e-20", p, {"sigma": np.where(is_heavy, 1e-20, 1.0)}
    yield "Levelling, damped and bounded", p, {"damp": 0.1, "bounds": (0, 2)}


def main():
    options = arguments(__doc__, sides=[100, 300, 707], repeats=5)
    heading("Problem", "Unknowns", "`solve`", "With the proof", "Ratio", "Bound")
    for name, p, given in problems(options.sides):
        jobs = solver(p, **given), solver(p, verify=True, **given)
        (plain, proved), (_, solution) = race(*jobs, repeats=options.repeats)
        bound = "none" if solution.error_bound is None else rounded_up(solution.error_bound)
        row(name, f"{p.A.shape[1]:,}", f"{plain:.2f} s", f"{proved:.2f} s", f"{proved / plain:.1f}", bound)


if __name__ == "__main__":
    main()
