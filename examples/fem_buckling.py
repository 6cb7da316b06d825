"""A simply supported square plate that buckles in shear.

Shear is tension along one diagonal and compression along the other. So the geometric stiffness is indefinite, and the
factors come in pairs of opposite signs. The classical critical shear force on a unit of length is 9.33 pi² D / a²,
where D is the bending stiffness and a the side.
"""

import numpy as np
import skfem
from picture import draw
from skfem.helpers import dd, ddot, trace

from sparselsq import fem

poisson = 0.3


@skfem.BilinearForm
def bending(u, v, w):
    return (1 - poisson) * ddot(dd(u), dd(v)) + poisson * trace(dd(u)) * trace(dd(v))


@skfem.BilinearForm
def shear(u, v, w):
    return np.pi**2 * (u.grad[0] * v.grad[1] + u.grad[1] * v.grad[0])


def buckle(refinements):
    """The mesh, the lowest factor, and the deflections of its shape, by Morley's triangles."""
    mesh = skfem.MeshTri.init_sqsymmetric().refined(refinements)
    basis = skfem.Basis(mesh, skfem.ElementTriMorley(), intorder=2)
    supports = fem.Constraints(basis.N).prescribe("edges", basis.get_dofs().all("u"))
    result = fem.buckling(bending.assemble(basis), shear.assemble(basis), supports, 1)
    return mesh, result.factors[0], result.shapes[basis.nodal_dofs[0], 0]


_, coarse, _ = buckle(4)
mesh, fine, deflections = buckle(5)
factor = fine + (fine - coarse) / 3  # Richardson's extrapolation, for an error of second order
print(f"the factors {coarse:.3f} and {fine:.3f} of two meshes extrapolate to {factor:.3f}; the classical one is 9.33")
assert abs(factor - 9.33) < 0.01
draw(mesh, deflections / deflections[abs(deflections).argmax()], f"A plate in shear buckles at {factor:.3f}")
