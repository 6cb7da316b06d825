"""Complex matrices and sweeps over frequencies, beside PARDISO.

    python -m benchmarks.fem.damped [--cells 20] [--grid 400] [--frequencies 10]
                                    [--parts solid dense waves bloch sweeps]

PARDISO gets matrices that were reduced by hand, outside its time, and keeps its analysis over a sweep.
"""

import numpy as np
from meshes import Block
from scipy import sparse

from benchmarks.fem import pardiso
from benchmarks.fem.cube import clamped, steel
from benchmarks.harness import arguments, error, heading, race, row
from sparselsq import fem

FREQUENCY = 3000.0  # in Hz, which is above the first modes of the clamped cube


def compare(name, ours, theirs, options):
    times, (u, v) = race(ours, theirs, repeats=options.repeats)
    row(name, f"{len(u):,}", *(f"{time:.2f} s" for time in times), f"{times[0] / times[1]:.2f}", f"{error(v, u):.0e}")


def one_solve(name, Z, f, constraints, T, kind, options):
    """The motions that the constraints allow are the columns of T."""
    reduced, g = pardiso.stored(T.conj().T @ Z @ T, kind), T.conj().T @ f
    jobs = lambda: fem.solve(Z, f, constraints).u, lambda: T @ pardiso.Pardiso(reduced, kind).solve(g)
    compare(name, *jobs, options)


def damped_cube(options):
    cube, f = steel(options.cells)
    return cube, cube.K * (1 + 0.02j) - (2 * np.pi * FREQUENCY) ** 2 * cube.M, f


def solid(options):
    cube, Z, f = damped_cube(options)
    one_solve("A damped cube", Z, f, *clamped(cube), pardiso.COMPLEX_SYMMETRIC, options)
    spin = sparse.kron(cube.M[::3, ::3], [[0, -1, 0], [1, 0, 0], [0, 0, 0]])
    one_solve("The same, spinning", Z + 1e7j * spin, f, *clamped(cube), pardiso.COMPLEX_UNSYMMETRIC, options)


def dense(options):
    """PARDISO takes the row by its Schur complement, which is quicker than a bordered matrix."""
    cube, Z, f = damped_cube(options)
    (constraints, T), weights = clamped(cube), cube.M @ np.tile([0.0, 0.0, 1.0], len(cube.nodes))
    constraints.mean("level", weights)
    reduced, sides = pardiso.stored(T.T @ Z @ T, pardiso.COMPLEX_SYMMETRIC), T.T @ np.column_stack([f, weights])

    def theirs():
        u, z = (T @ pardiso.Pardiso(reduced, pardiso.COMPLEX_SYMMETRIC).solve(sides)).T
        return u - z * (weights @ u) / (weights @ z)

    compare("The damped cube with a dense row", lambda: fem.solve(Z, f, constraints).u, theirs, options)


def waves(options):
    """Helmholtz's equation in a square, with 12 points to the wavelength and a perfectly matched layer of 20."""
    n = options.grid
    depth = (abs(np.arange(2 * n - 1) / 2 - (n - 1) / 2) - (n - 1) / 2 + 20).clip(0) / 20
    stretch, D = 1 + 2j * depth**2, sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    K, M = D.T @ sparse.diags_array(1 / stretch[1::2]) @ D, sparse.diags_array(stretch[::2])
    Z = sparse.csr_array(sparse.kron(K, M) + sparse.kron(M, K) - (2 * np.pi / 12) ** 2 * sparse.kron(M, M))
    f, T = np.eye(1, n * n, n * (n // 2) + n // 3)[0], sparse.eye_array(n * n, format="csr")
    one_solve("Waves in a plane", Z, f, fem.Constraints(n * n), T, pardiso.COMPLEX_SYMMETRIC, options)


def bloch(options):
    cube, Z, f = damped_cube(options)
    constraints, left, right = fem.Constraints(cube.size), cube.side(0, 0), cube.side(0, -1)
    for k in range(3):
        constraints.periodic(f"u{k}", right[:, k], left[:, k], cube.points, phase=0.7)
    wave = sparse.csr_array((np.full(left.size, np.exp(0.7j)), (right.ravel(), left.ravel())), Z.shape)
    T = sparse.csc_array(sparse.eye_array(cube.size) + wave)[:, np.setdiff1d(np.arange(cube.size), right)]
    one_solve("A damped Bloch wave", Z, f, constraints, T, pardiso.COMPLEX_UNSYMMETRIC, options)


def sweeps(options):
    side = 3 * options.grid // 8
    plate = Block(side, side, young=210e9, poisson=0.3, density=7850.0)
    for name, body in (("cube", steel(options.cells)[0]), ("plate", plate)):
        one_sweep(f"A sweep of the damped {name}", body, 1e-6 * body.K + 30 * body.M, options)
        one_sweep(f"A sweep of the undamped {name}", body, None, options)


def one_sweep(name, body, C, options):
    wall, f = body.side(0, 0).ravel(), body.M @ np.ones(body.size)
    constraints = fem.Constraints(body.size).prescribe("wall", wall)
    T = sparse.eye_array(body.size, format="csc")[:, np.setdiff1d(np.arange(body.size), wall)]
    frequencies = np.linspace(100, FREQUENCY, options.frequencies)
    kind = pardiso.INDEFINITE if C is None else pardiso.COMPLEX_SYMMETRIC
    reduced = [pardiso.stored(T.T @ A @ T, kind) for A in (body.K, 0 * body.K if C is None else C, body.M)]
    pattern = pardiso.stored(sum(map(abs, reduced)), kind)
    stiffness, damping, mass = (A[pattern.tocoo().coords] for A in reduced)

    def theirs():
        factor, U = None, []
        for w in 2 * np.pi * frequencies:
            entries = stiffness - w * w * mass if C is None else stiffness + 1j * w * damping - w * w * mass
            Z = sparse.csr_array((entries, pattern.indices, pattern.indptr))
            factor = factor.refactor(Z) if factor else pardiso.Pardiso(Z, kind)
            U.append(T @ factor.solve(f @ T))
        return np.column_stack(U)

    compare(name, lambda: fem.harmonic(body.K, body.M, f, constraints, frequencies, damping=C).u, theirs, options)


if __name__ == "__main__":
    parts = ["solid", "dense", "waves", "bloch", "sweeps"]
    options = arguments(__doc__, cells=20, grid=400, frequencies=10, repeats=3, parts=parts)
    heading("Work", "Degrees of freedom", "sparselsq", "PARDISO", "Ratio", "Difference")
    for part in options.parts:
        globals()[part](options)
