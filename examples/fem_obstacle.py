"""A circular membrane, pressed by a uniform load onto a flat floor.

With the load -4 and contact out to the radius a, the height is r^2 - a^2 - 2 a^2 log(r / a) beyond it.
"""

import numpy as np
import skfem
from picture import draw
from skfem.models import laplace, unit_load

from sparselsq import fem

a = 0.5
mesh = skfem.MeshTri.init_circle(6)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
r = np.maximum(np.hypot(*mesh.p), a)
exact = r**2 - a**2 - 2 * a**2 * np.log(r / a)

rim, inside = mesh.boundary_nodes(), mesh.interior_nodes()
constraints = fem.Constraints(basis.N).prescribe("rim", rim, exact[rim]).limit("floor", inside, lower=0.0)
result = fem.solve(laplace.assemble(basis), -4 * unit_load.assemble(basis), constraints)

force = result.reactions["floor"].sum()
print(f"the floor carries {force:.4f}, against {4 * np.pi * a**2:.4f}; largest error {abs(result.u - exact).max():.0e}")
assert abs(force - 4 * np.pi * a**2) < 5e-3
assert abs(result.u - exact).max() < 2e-4
assert result.u.min() == 0
draw(mesh, result.u, "Membrane and its contact zone", outline=result.u == 0)
