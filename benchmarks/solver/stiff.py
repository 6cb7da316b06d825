"""Stiff weights: `auto` beside sparseqr on the same weighted matrix, and `cod` beside LAPACK's pivoted QR.

python -m benchmarks.solver.stiff [--unknowns 90000]

No exact answer is affordable at this size, so one is planted: b = A x + r, where the weighted residual r is a sum of
self-stresses, each within one cell of the grid. All of it is exact in doubles, as the weights are powers of two. Heavy
cells thus depend on each other and disagree, and yet x is the solution.
"""

import numpy as np
from scipy import linalg, sparse

import sparselsq as sq
from benchmarks.harness import arguments, error, heading, race, row, solver
from sparselsq import gallery
from sparselsq.cli.benchmark import peers

SPREADS = {
    "three layers, 1e12 apart": lambda rng, m: rng.choice([-40, 0, 40], m),
    "continuous over 1e40": lambda rng, m: rng.integers(-66, 67, m),
}


def cells(side, braced):
    """The rows around every other cell of the grid, so that no two cells share one."""
    across, down = np.arange(side * (side - 1)).reshape(side, -1), np.arange(side * (side - 1)).reshape(-1, side)
    rows = [across[:-1], across[1:], across.size + down[:, :-1], across.size + down[:, 1:]]
    diagonals = np.arange((side - 1) ** 2).reshape(side - 1, -1)
    rows += [2 * across.size + diagonals, 2 * across.size + diagonals.size + diagonals] if braced else []
    return np.stack([part[::2, ::2].ravel() for part in rows], axis=1)


def self_stress(block):
    """The integer null vector of the transposed rows of a cell, by Cramer's rule, scaled by a power of two."""
    block = 8 * block[:, block.any(axis=0)]
    block = block[:, linalg.qr(block, mode="r", pivoting=True)[1][: len(block) - 1]]
    minors = np.rint([(-1) ** i * np.linalg.det(np.delete(block, i, 0)) for i in range(len(block))])
    return np.ldexp(minors, -np.frexp(abs(minors).max())[1])


def planted(make, side, spread):
    rng, p = np.random.default_rng(0), make(side)
    x = rng.integers(-8, 9, p.A.shape[1]).astype(float)
    exponents, b = spread(rng, len(p.b)), p.A @ x
    for rows in cells(side, make is gallery.truss)[::3]:
        exponents[rows] = exponents[rows[0]]
        part = p.A[rows]
        b[rows] += self_stress(part[:, np.unique(part.indices)].toarray())
    return gallery.Example(p.A, b, p.B, p.B @ x), np.ldexp(1.0, exponents), x


def compare(make, side, name):
    p, sigma, x = planted(make, int(np.ceil(side)), SPREADS[name])
    weighted = gallery.Example(sparse.diags_array(1 / sigma) @ p.A, p.b / sigma, p.B, p.d)
    factor = sq.factorize(p.A, sigma=sigma, equality=p.B)
    (ours, loose, further, theirs), found = race(
        solver(p, sigma=sigma),
        solver(p, sigma=sigma, rtol=1e-8),
        lambda: factor.solve(p.b, p.d),
        lambda: peers.sparseqr(weighted)[0],
        repeats=2,
    )
    ratios = f"{ours / theirs:.1f}", f"{loose / theirs:.1f}", f"{further / ours:.2f}"
    errors = (f"{error(value, x):.0e}" for value in (found[0].x, found[3]))
    row(make.__name__, name, f"{ours:.2f} s", f"{theirs:.2f} s", *ratios, *errors)


def main():
    unknowns = arguments(__doc__, unknowns=90_000).unknowns
    ratios = "Ratio", "At rtol=1e-8", "A further b, over auto"
    heading("Network", "Weights", "auto", "sparseqr", *ratios, "Error", "Error of sparseqr")
    for make, side in ((gallery.levelling_network, unknowns**0.5), (gallery.truss, (unknowns / 2) ** 0.5)):
        for name in SPREADS:
            compare(make, side, name)

    rng = np.random.default_rng(1)
    A, sigma = rng.standard_normal((4000, 1000)), 10 ** rng.uniform(-20, 20, 4000)
    dense = gallery.Example(A, rng.standard_normal(4000), np.empty((0, 1000)), np.empty(0))
    jobs = solver(dense, sigma=sigma, method="cod"), lambda: linalg.qr(A.T / sigma, mode="economic", pivoting=True)
    (ours, theirs), _ = race(*jobs)
    print(f"\ncod at 4,000 x 1,000: {ours:.2f} s, pivoted QR {theirs:.2f} s, ratio {ours / theirs:.1f}")


if __name__ == "__main__":
    main()
