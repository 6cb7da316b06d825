"""Unsymmetric matrices beside PARDISO: Oseen flow on Taylor-Hood elements, and convection with diffusion.

    python -m benchmarks.fem.flow [--cells-2d 100] [--cells-3d 11] [--parts oseen convection]

`fem.solve` is timed whole, with every digit. PARDISO gets a matrix that was reduced by hand, outside its time, and
always has one pressure pinned: an expert would shift the pressure to its mean afterwards.
"""

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad
from skfem.models.general import divergence
from skfem.models.poisson import laplace, unit_load, vector_laplace

from benchmarks.fem.pardiso import UNSYMMETRIC, Pardiso, stored
from benchmarks.harness import arguments, error, heading, race, row
from sparselsq import fem


def unit_box(dimensions, cells):
    kind = skfem.MeshTri if dimensions == 2 else skfem.MeshTet
    return kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * dimensions)


def compare(name, K, f, held, variants, repeats):
    """`variants` has the constraints by name. The first must hold the dofs `held` at zero, as PARDISO does."""
    free = np.setdiff1d(np.arange(len(f)), held)
    matrix = stored(K[free][:, free], UNSYMMETRIC)
    jobs = [lambda constraints=constraints: fem.solve(K, f, constraints).u for constraints in variants.values()]
    times, results = race(*jobs, lambda: Pardiso(matrix, UNSYMMETRIC).solve(f[free]), repeats=repeats)
    difference = f"{error(results[-1], results[0][free]):.0e}"
    for variant, time in zip(variants, times, strict=False):
        cells = f"{len(f):,}", f"{time:.2f} s", f"{times[-1]:.2f} s", f"{time / times[-1]:.2f}", difference
        row(f"{name}, {variant}", *cells)


def oseen(options):
    spaces = {2: (skfem.ElementTriP2, skfem.ElementTriP1), 3: (skfem.ElementTetP2, skfem.ElementTetP1)}
    for dimensions, cells in ((2, options.cells_2d), (3, options.cells_3d)):
        quadratic, linear = spaces[dimensions]
        velocity = skfem.Basis(unit_box(dimensions, cells), skfem.ElementVector(quadratic()), intorder=3)
        pressure = velocity.with_element(linear())
        wind = skfem.BilinearForm(lambda u, v, w: 50 * dot(grad(u)[:, 0], v))
        A, B = vector_laplace.assemble(velocity) + wind.assemble(velocity), divergence.assemble(velocity, pressure)
        K = sparse.block_array([[A, -B.T], [-B, None]], format="csr")
        f = np.append(skfem.LinearForm(lambda v, w: v[1] * w.x[0]).assemble(velocity), np.zeros(pressure.N))
        walls = velocity.get_dofs().all()
        held = np.append(walls, velocity.N + pressure.N // 2)
        weights = np.append(np.zeros(velocity.N), unit_load.assemble(pressure))
        variants = {
            "a pinned pressure": fem.Constraints(len(f)).prescribe("held", held),
            "a mean pressure": fem.Constraints(len(f)).prescribe("walls", walls).mean("pressure", weights, 0),
        }
        compare(f"Oseen flow in {dimensions}D", K, f, held, variants, options.repeats)


def convection(options):
    """Plain Galerkin elements, whose diagonal is no pivot once the Peclet number of a cell is large."""
    for dimensions, cells in ((2, 3 * options.cells_2d), (3, 3 * options.cells_3d)):
        element = skfem.ElementTriP1() if dimensions == 2 else skfem.ElementTetP1()
        basis = skfem.Basis(unit_box(dimensions, cells), element)
        wind = skfem.BilinearForm(lambda u, v, w: (u.grad[0] + 0.37 * u.grad[1]) * v).assemble(basis)
        diffusion, f, walls = laplace.assemble(basis), unit_load.assemble(basis), basis.get_dofs().all()
        for peclet in (0.1, 1e6):
            K = sparse.csr_array(diffusion + 2 * peclet * cells * wind)
            variants = {f"Peclet {peclet:g}": fem.Constraints(basis.N).prescribe("walls", walls)}
            compare(f"Convection in {dimensions}D", K, f, walls, variants, options.repeats)


if __name__ == "__main__":
    options = arguments(__doc__, repeats=2, parts=["oseen", "convection"], **{"cells-2d": 100, "cells-3d": 11})
    heading("Problem", "Dofs", "fem.solve", "PARDISO", "Ratio", "Difference")
    for part in options.parts:
        globals()[part](options)
