"""Diffusion past inclusions that conduct 1e20 times better than their surroundings.

Assembling K would round the surroundings away wherever they meet an inclusion. So the energy stays a weighted sum of
squared gradients, with two rows for each triangle. At this contrast each inclusion is at one potential to 20 digits,
and tying its nodes together gives the answer by another road.
"""

import numpy as np
import skfem
from picture import draw
from scipy import sparse
from skfem.models import laplace

import sparselsq as sq

mesh = skfem.MeshTri().refined(6)
basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=1)
centres, (x, _) = mesh.p[:, mesh.t].mean(axis=1).T, mesh.p
inclusions = [np.hypot(*(centres - centre).T) < 0.14 for centre in ([0.25, 0.3], [0.5, 0.72], [0.76, 0.35])]
conductivity = np.where(np.any(inclusions, axis=0), 1e20, 1.0)

slopes = np.array([shape[0].grad[:, :, 0] for shape in basis.basis])  # by corner, direction and triangle
rows, columns = np.broadcast_arrays(np.arange(2 * mesh.nelements).reshape(2, -1), basis.element_dofs[:, None])
gradients = sparse.csr_array((slopes.ravel(), (rows.ravel(), columns.ravel())))
weights = np.tile(conductivity * basis.dx.sum(axis=1), 2)
sides = np.flatnonzero((x == 0) | (x == 1))
held = sparse.eye_array(basis.N, format="csr")[sides], x[sides]
u = sq.solve(gradients, np.zeros(len(weights)), weights=weights, equality=held).x

limit = sq.fem.Constraints(basis.N).prescribe("sides", sides, x[sides])
nodes = [np.unique(mesh.t[:, inclusion]) for inclusion in inclusions]
for k, inside in enumerate(nodes):
    limit.tie(f"inclusion {k}", inside[1:], inside[0])
difference = abs(u - sq.fem.solve(laplace.assemble(basis), np.zeros(basis.N), limit).u).max()
print(f"largest difference from perfectly conducting inclusions: {difference:.0e}")
assert difference < 1e-13
draw(mesh, u, "Inclusions of contrast 1e20", outline=np.isin(np.arange(basis.N), np.concatenate(nodes)))
