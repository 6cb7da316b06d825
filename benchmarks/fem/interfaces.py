"""Mortar glue: the time to make its rows, and a solve with them beside one on matching meshes.

    python -m benchmarks.fem.interfaces [--facets 100000] [--cells 20] [--parts rows solve]

In `rows`, each side has about that many facets, and its rim is prescribed. The error is the largest jump of a linear
field.
"""

import numpy as np
from meshes import Block
from scipy import sparse

from benchmarks.harness import arguments, heading, race, row
from sparselsq import fem
from sparselsq.fem.glue.shapes import NODES, Shape
from sparselsq.fem.matrices import rows_of

KINDS = {
    "Edges, 2 nodes": (Shape(1, 2), 0.2),
    "Triangles, 3 nodes": (Shape(2, 3), 0.2),
    "Distorted quadrilaterals, 4 nodes": (Shape(2, 4), 0.2),
    "Triangles, 6 nodes": (Shape(2, 6), 0.2),
    "Rectangles, 9 nodes": (Shape(2, 9), 0.0),
}


def surface(shape, facets, shaken):
    """The points and the facets of a mesh of the unit interval or square, whose nodes move by a share of a cell."""
    d, nodes = shape.dimension, np.array(NODES[shape.dimension, shape.count])
    in_cell = np.array([nodes, 1 - nodes] if shape.corners == 3 else [nodes])
    n = round((facets / len(in_cell)) ** (1 / d))
    grid = np.indices((2 * n + 1,) * d).reshape(d, -1).T / 2
    grid += np.random.default_rng(n).uniform(-shaken, shaken, grid.shape) * (grid % n > 0)
    halves = (2 * (np.indices((n,) * d).reshape(d, -1).T[:, None, None] + in_cell)).astype(int)
    numbers = np.ravel_multi_index(halves.reshape(-1, shape.count, d).T, (2 * n + 1,) * d).T
    grid[numbers] = shape.linear.values(nodes.T).T @ grid[numbers[:, : shape.corners]]
    used, numbers = np.unique(numbers.ravel(), return_inverse=True)
    return np.pad(grid[used] / n, [(0, 0), (0, 1)]), numbers.reshape(-1, shape.count)


def rows(options):
    heading("Facets", "Count", "Time", "Entries a row", "Error")
    for name, (shape, shaken) in KINDS.items():
        (first, slave), (second, master) = (surface(shape, share * options.facets, shaken) for share in (1, 0.7))
        points, master = np.vstack([first, second]), master + len(first)
        rim, K = (points[:, :-1] % 1 == 0).any(axis=1), sparse.eye_array(len(points), format="csr")

        def job(slave=slave, master=master, points=points, rim=rim, K=K):
            constraints = fem.Constraints(len(points)).glue("seam", slave, master, points, mortar=True)
            return rows_of(constraints.prescribe("rim", rim), K).groups["seam"].rows

        (time,), (B,) = race(job, repeats=1)
        row(name, f"{len(slave):,}", f"{time:.1f} s", f"{B.nnz / B.shape[0]:.0f}", f"{abs(B @ points).max():.0e}")


def solve(options):
    """Two elastic cubes, of which one is clamped. The rows are made within the time."""
    n = options.cells
    left = Block(n, n, n)

    def model(right, mortar):
        K, points = sparse.block_diag([left.K, right.K], format="csr"), np.vstack([left.points, right.points])

        def job():
            constraints = fem.Constraints(len(points)).prescribe("wall", left.side(0, 0).ravel())
            for k in range(3):
                sides = left.dofs[left.facets(0, -1), k], left.size + right.dofs[right.facets(0, 0), k]
                constraints.glue(f"u{k}", *sides, points, mortar=mortar)
            return fem.solve(K, np.ones(len(points)), constraints)

        return job

    matching, other = (Block(n, cells, cells, origin=np.eye(3)[0]) for cells in (n, n - 1))
    times, _ = race(model(other, True), model(other, False), model(matching, False), repeats=2)
    heading(f"{left.size + other.size:,} dofs", "Mortar", "Interpolated", "Matching meshes", "Ratio")
    row("Two cubes", *(f"{time:.2f} s" for time in times), f"{times[0] / times[2]:.2f}")


if __name__ == "__main__":
    options = arguments(__doc__, facets=100_000, cells=20, parts=["rows", "solve"])
    for part in options.parts:
        globals()[part](options)
