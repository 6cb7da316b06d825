"""The effective conductivity of a periodic cell. Its corners are in both pairs of sides, and need no special care.

For the conductivity exp(2 sin(2 pi x) sin(2 pi y)), a shift by half a period gives the reciprocal field. The duality
of Keller and Dykhne then makes the effective conductivity exactly 1.
"""

import numpy as np
import skfem
from picture import draw
from skfem.helpers import dot, grad

from sparselsq import fem


@skfem.BilinearForm
def conduction(u, v, w):
    return np.exp(2 * np.prod(np.sin(2 * np.pi * w.x), axis=0)) * dot(grad(u), grad(v))


def cell(refinements):
    mesh = skfem.MeshTri().refined(refinements)
    (x, y), K = mesh.p, conduction.assemble(skfem.Basis(mesh, skfem.ElementTriP1()))
    constraints = fem.Constraints(len(x)).prescribe("origin", (x == 0) & (y == 0))
    constraints.periodic("left-right", x == 1, x == 0, mesh.p.T, offset=1.0)
    constraints.periodic("bottom-top", y == 1, y == 0, mesh.p.T)
    result = fem.solve(K, np.zeros(len(x)), constraints)
    return mesh, result.u, result.reactions["left-right"].sum()  # the flux under a unit gradient


coarse, (mesh, u, fine) = cell(5)[2], cell(6)
rate = np.log2((coarse - 1) / (fine - 1))
print(f"effective conductivity {fine:.5f}, converging to 1 at the rate {rate:.2f}")
assert 1.9 < rate < 2.1
draw(mesh, u - mesh.p[0], "Periodic part of the potential")
