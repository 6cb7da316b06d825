"""A steel cube: statics and inertia relief beside sparse solvers, and the cost of contact.

    python -m benchmarks.fem.cube [--cells 26] [--parts statics relief contact]

The peers get matrices that were reduced by hand, outside their time.
"""

import numpy as np
from meshes import Block
from scipy import linalg, sparse

from benchmarks.harness import arguments, error, heading, race, row
from sparselsq import fem
from sparselsq.cli.benchmark import peers
from sparselsq.support.threads import serial_openmp


def steel(cells):
    cube = Block(cells, cells, cells, young=210e9, poisson=0.3, density=7850.0)
    return cube, cube.M @ np.tile([1.0, 0.5, -9.81], len(cube.nodes))


def clamped(cube):
    """The constraints, and the matrix T of u = T v."""
    base = cube.side(2, 0).ravel()
    T = sparse.eye_array(cube.size, format="csc")[:, np.setdiff1d(np.arange(cube.size), base)]
    return fem.Constraints(cube.size).prescribe("base", base), T


def periodic(cube):
    constraints, side = fem.Constraints(cube.size).prescribe("corner", cube.dofs[0]), len(cube.numbers) - 1
    for axis, k in np.ndindex(3, 3):
        constraints.periodic(f"axis {axis}, u{k}", cube.side(axis, -1)[:, k], cube.side(axis, 0)[:, k], cube.points)
    masters = np.ravel_multi_index(np.indices(cube.numbers.shape).reshape(3, -1) % side, (side,) * 3)
    T = sparse.csc_array((np.ones(cube.size), (np.arange(cube.size), (3 * masters[:, None] + np.arange(3)).ravel())))
    return constraints, T[:, 3:]


def by_cholmod(K, f):
    from sksparse.cholmod import cholesky

    with serial_openmp():
        return cholesky(K, ordering_method="metis")(f)


def by_pardiso(upper, f):
    with peers.pardiso_factor(upper) as (solve, _):
        return solve(f)


def statics(options):
    cube, f = steel(options.cells)
    heading(f"{cube.size:,} dofs", "fem.solve", "CHOLMOD", "PARDISO", "Ratio", "Difference")
    for support in (clamped, periodic):
        constraints, T = support(cube)
        K = sparse.csc_matrix(T.T @ cube.K @ T)
        upper = sparse.triu(K, format="csr")
        jobs = [lambda: fem.solve(cube.K, f, constraints).u, lambda: by_cholmod(K, f @ T)]  # noqa: B023
        jobs += [lambda: by_pardiso(upper, f @ T)] * ("refined-pardiso" in peers.installed())  # noqa: B023
        times, (u, v, *_) = race(*jobs, repeats=options.repeats)
        cells = [f"{time:.2f} s" for time in times] + [""] * (3 - len(times))
        row(support.__name__, *cells, f"{times[0] / min(times[1:]):.2f}", f"{error(T @ v, u):.0e}")


def relief(options):
    """A force acts on one corner of the free cube. The peer balances it, pins six dofs, and removes the mean motion."""
    cube, _ = steel(options.cells)
    f = np.zeros(cube.size)
    f[-1] = 1e6
    turns = [np.cross(axis, cube.nodes - 0.5).ravel() for axis in np.eye(3)]
    R = np.column_stack([np.tile(np.eye(3), (len(cube.nodes), 1)), *turns])
    rest = np.setdiff1d(np.arange(cube.size), linalg.qr(R.T, pivoting=True, mode="r")[1][:6])
    upper = sparse.triu(cube.K[rest][:, rest], format="csr")

    def relieved():
        free = fem.Constraints(cube.size).inertia_relief("free", cube.dofs, cube.points, cube.M)
        return fem.solve(cube.K, f, free).u

    def pinned():
        momenta, u = cube.M @ R, np.zeros(cube.size)
        u[rest] = by_pardiso(upper, (f - momenta @ np.linalg.solve(R.T @ momenta, f @ R))[rest])
        return u - R @ np.linalg.solve(R.T @ momenta, u @ momenta)

    if "refined-pardiso" in peers.installed():
        times, (u, v) = race(relieved, pinned, repeats=options.repeats)
        heading(f"{cube.size:,} dofs", "fem.solve", "PARDISO", "Ratio", "Difference")
        row("inertia relief", *(f"{time:.2f} s" for time in times), f"{times[0] / times[1]:.2f}", f"{error(v, u):.0e}")


def contact(options):
    """A ball presses into the top."""
    cube, f = steel(options.cells)
    top = cube.side(2, -1)[:, 2]
    ball = 1e-3 * (((cube.points[top, :2] - 0.5) ** 2).sum(axis=1) - 0.2)
    free, pressed = clamped(cube)[0], clamped(cube)[0].limit("ball", top, upper=ball)
    jobs = lambda: fem.solve(cube.K, f, pressed), lambda: fem.solve(cube.K, f, free)
    times, (result, _) = race(*jobs, repeats=options.repeats)
    heading(f"{cube.size:,} dofs", "With contact", "Without", "Ratio")
    touching = f"{np.count_nonzero(result.reactions['ball'])} of {len(top)} nodes touch"
    row(touching, *(f"{time:.2f} s" for time in times), f"{times[0] / times[1]:.2f}")


if __name__ == "__main__":
    options = arguments(__doc__, cells=26, repeats=3, parts=["statics", "relief", "contact"])
    for part in options.parts:
        globals()[part](options)
