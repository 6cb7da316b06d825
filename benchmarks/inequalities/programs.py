"""Inequalities: quadratic programs beside PIQP and Clarabel, bounds beside lsq_linear, and a mesh beside spsolve.

python -m benchmarks.inequalities.programs --data FOLDER [--parts programs bounds mesh]

FOLDER/qp holds problems of Maros and Mészáros as .mat files, and their optimal values in optima.csv.
"""

import csv
from pathlib import Path

import clarabel
import numpy as np
import piqp
import skfem
from problems import quadratic_program
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve
from skfem.models import laplace, unit_load

import sparselsq as sq
from benchmarks.harness import arguments, error, heading, race, row


def by_piqp(P, q, rows, bounds):
    (G, lower, upper), held, solver = rows, rows[1] == rows[2], piqp.SparseSolver()
    matrices = [sparse.csc_matrix(M) for M in (P, G[held], G[~held])]
    solver.setup(matrices[0], q, matrices[1], lower[held], matrices[2], lower[~held], upper[~held], *bounds)
    solver.solve()
    return solver.result.x.copy()


def by_clarabel(P, q, rows, bounds):
    G = sparse.vstack([rows[0], sparse.eye_array(len(q))], format="csr")
    lower, upper = np.append(rows[1], bounds[0]), np.append(rows[2], bounds[1])
    held = lower == upper
    below, above = ~held & (upper < np.inf), ~held & (lower > -np.inf)
    cones = [clarabel.ZeroConeT(int(held.sum())), clarabel.NonnegativeConeT(int(below.sum() + above.sum()))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    C, sides = sparse.vstack([G[held], G[below], -G[above]]), np.concatenate([upper[held], upper[below], -lower[above]])
    solver = clarabel.DefaultSolver(sparse.csc_matrix(sparse.triu(P)), q, sparse.csc_matrix(C), sides, cones, settings)
    return np.array(solver.solve().x)


def program(folder, name, optimum):
    P, q, constant, rows, bounds = quadratic_program(folder, name)
    if len(q) < 1000:
        return None
    times, results = race(
        lambda: sq.solve_qp(P, q, inequality=rows, bounds=bounds).x,
        lambda: by_piqp(P, q, rows, bounds),
        lambda: by_clarabel(P, q, rows, bounds),
        repeats=2,
    )
    misses = [abs(x @ (P @ x) / 2 + q @ x + constant - optimum) / max(1, abs(optimum)) for x in results]
    row(name, *(f"{time:.3g} s, {miss:.0e}" for time, miss in zip(times, misses, strict=True)))
    return np.array(times) / times[1]


def programs(options):
    heading("Time, error of the optimum", "sparselsq", "PIQP", "Clarabel")
    lines = list(csv.reader((Path(options.data) / "qp" / "optima.csv").read_text().splitlines()))[1:]
    ratios = [program(Path(options.data), line[0], float(line[1])) for line in lines]
    means = np.exp(np.log([ratio for ratio in ratios if ratio is not None]).mean(axis=0))
    row("geometric mean against PIQP", *(f"{mean:.2f}" for mean in means))


def bounds(_):
    grid = sq.gallery.levelling_network(317)
    A = sparse.vstack([grid.A, 0.1 * sparse.eye_array(317**2)], format="csr")
    b = np.append(grid.b, np.zeros(317**2))
    sq.solve(A[:50, :20], b[:50], bounds=(0, 1))
    jobs = lambda: sq.solve(A, b, bounds=(0, 1)).x, lambda: optimize.lsq_linear(A, b, (0, 1)).x
    heading("100,489 unknowns in [0, 1]", "Time", "Projected gradient")
    for name, time, x in zip(("sparselsq", "lsq_linear"), *race(*jobs, repeats=2), strict=True):
        row(name, f"{time:.3g} s", f"{abs(x - np.clip(x + (b - A @ x) @ A, 0, 1)).max():.0e}")


def mesh(_):
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 500)] * 2)
    basis, (x, y) = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.p
    K, f = laplace.assemble(basis), np.sin(7 * x) * unit_load.assemble(basis)
    left, right, bottom = np.flatnonzero((x == 0) & (y > 0)), np.flatnonzero((x == 1) & (y > 0)), np.flatnonzero(y == 0)
    unit = sparse.eye_array(basis.N, format="csr")
    B = sparse.vstack([unit[left] - unit[right], unit[bottom]])
    saddle, side = sparse.block_array([[K, B.T], [B, None]], format="csc"), np.append(f, np.zeros(B.shape[0]))
    constraints = sq.fem.Constraints(basis.N).tie("sides", left, right).prescribe("bottom", bottom)
    times, (u, peer) = race(lambda: sq.fem.solve(K, f, constraints).u, lambda: spsolve(saddle, side), repeats=2)
    heading("250,000 dofs", "spsolve", "Ratio", "Difference")
    row(f"{times[0]:.3g} s", f"{times[1]:.3g} s", f"{times[0] / times[1]:.2f}", f"{error(peer[: len(u)], u):.0e}")


if __name__ == "__main__":
    options = arguments(__doc__, data="", parts=["programs", "bounds", "mesh"])
    for part in options.parts:
        globals()[part](options)
