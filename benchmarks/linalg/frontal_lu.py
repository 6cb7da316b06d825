"""The numerical LU and complex symmetric factorizations, and their substitutions, beside PARDISO's phases 22 and 33.

    python -m benchmarks.linalg.frontal_lu [--side 200] [--cells 16]

Both keep their analysis, and each has its own order. PARDISO runs with its defaults, which may refine a solution.
"""

import time

import numpy as np
from meshes import Block
from scipy import sparse

from benchmarks.fem.pardiso import COMPLEX_SYMMETRIC, UNSYMMETRIC, Pardiso, stored
from benchmarks.harness import arguments, error, heading, race, row
from sparselsq.linalg.kkt.placement import NodeGraph
from sparselsq.linalg.multifrontal.lu import LULayout, effort_of
from sparselsq.linalg.ordering.graph import nodes
from sparselsq.support import parallel

SIDES = 16


def plane(side):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, line, format="csr") / 4


def solid(cells):
    K = Block(cells, cells, cells).K
    return sparse.csr_array(K / K.diagonal().max())


def compare(name, K, kind, repeats):
    K, symmetric = sparse.csr_array(K), kind == COMPLEX_SYMMETRIC
    analysis = NodeGraph.grouped(K, nodes(K)).analyse(effort=effort_of(K.dtype, symmetric))
    layout, matrix = LULayout.of(K, analysis.order, analysis.fronts, symmetric), stored(K, kind)
    ours, peer = layout.factor(K.data), Pardiso(matrix, kind)
    B = np.random.default_rng(0).standard_normal((K.shape[0], SIDES)).astype(K.dtype)
    b, cells = B[:, 0].copy(), []
    for jobs in (
        (lambda: layout.factor(K.data), lambda: peer.refactor(matrix)),
        (lambda: ours.solve(b), lambda: peer.solve(b)),
        (lambda: ours.solve(B), lambda: peer.solve(B)),
    ):
        # Each side runs its repeats in a row, since PARDISO's threads spin for a while after a call.
        own, other = (race(job, repeats=repeats)[0][0] for job in jobs)
        cells.append(f"{1000 * own:.1f} ms, {own / other:.2f}")
        time.sleep(0.3)
    row(name, f"{len(b):,}", *cells, f"{error(K @ ours.solve(b), b):.0e}")


if __name__ == "__main__":
    options = arguments(__doc__, repeats=5, side=200, cells=16)
    heading("Matrix", "Order", "Factor, and ratio", "One side", f"{SIDES} sides", "Residual")
    with parallel.cores():
        for mesh, K in (("Plane", plane(options.side)), ("Solid", solid(options.cells))):
            identity, skew = sparse.eye_array(K.shape[0]), sparse.triu(K, 1) - sparse.tril(K, -1)
            compare(f"{mesh}, unsymmetric", K + 0.1 * skew + 1e-3 * identity, UNSYMMETRIC, options.repeats)
            compare(f"{mesh}, complex symmetric", (1 + 0.02j) * K - 0.01 * identity, COMPLEX_SYMMETRIC, options.repeats)
