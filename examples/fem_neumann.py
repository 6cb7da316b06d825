"""Poisson's equation with no flux through the boundary. K is singular, and one dense row fixes the mean."""

import numpy as np
import skfem
from picture import draw
from skfem.models import laplace, mass

from sparselsq import fem


def solve(refinements):
    mesh = skfem.MeshTri().refined(refinements)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    K, M = laplace.assemble(basis), mass.assemble(basis)
    exact = np.cos(np.pi * mesh.p[0]) * np.cos(2 * np.pi * mesh.p[1])
    constraints = fem.Constraints(basis.N).mean("zero mean", weights=M @ np.ones(basis.N))
    u = fem.solve(K, 5 * np.pi**2 * M @ exact, constraints).u
    assert abs((M @ u).sum()) < 1e-15
    return mesh, u, np.sqrt((u - exact) @ M @ (u - exact))


coarse, (mesh, u, fine) = solve(5)[2], solve(6)
print(f"error {fine:.1e}, falling at the rate {np.log2(coarse / fine):.2f}")
assert 1.9 < np.log2(coarse / fine) < 2.1
draw(mesh, u, "Pure Neumann problem")
