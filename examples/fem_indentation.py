"""A rigid ball pressed into an elastic block, of which a quarter is modelled.

For a contact zone of radius a on a half-space, Hertz found the force 4 E a^3 / (3 R (1 - nu^2)), and a pressure that
falls like sqrt(1 - r^2 / a^2) from its peak of 3 F / (2 pi a^2).
"""

import numpy as np
import skfem
from picture import canvas
from skfem.models import lame_parameters, linear_elasticity

from sparselsq import fem

young, poisson, radius, depth = 1.0, 0.3, 10.0, 1e-3
graded = np.append(np.linspace(0, 0.12, 13), 0.12 * 1.4 ** np.arange(1, 9))
mesh = skfem.MeshHex.init_tensor(graded, graded, -graded[::-1][[*range(9), 11, 14, 16, 18, 19, 20]])
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=2)
K, dofs, (x, y, z) = linear_elasticity(*lame_parameters(young, poisson)).assemble(basis), basis.nodal_dofs, mesh.p

top, r = z == 0, np.hypot(x, y)
constraints = fem.Constraints(basis.N).prescribe("base", dofs[:, z == z.min()].ravel())
constraints.prescribe("mirror x", dofs[0, x == 0]).prescribe("mirror y", dofs[1, y == 0])
constraints.limit("ball", dofs[2, top], upper=r[top] ** 2 / (2 * radius) - depth)
forces = -fem.solve(K, np.zeros(basis.N), constraints).reactions["ball"]

widths = np.gradient(graded) * np.r_[0.5, np.ones(len(graded) - 2), 0.5]
pressure = forces / (widths[np.searchsorted(graded, x[top])] * widths[np.searchsorted(graded, y[top])])
force = 4 * forces.sum()
a = (3 * force * radius * (1 - poisson**2) / (4 * young)) ** (1 / 3)
peak = 3 * force / (2 * np.pi * a**2)
print(f"the peak pressure is {pressure.max():.5f}, against Hertz's {peak:.5f}")
assert abs(pressure.max() / peak - 1) < 0.03
assert abs(r[top][forces > 0].max() / a - 1) < 0.05
with canvas("Pressure under a ball") as axes:
    along = np.linspace(0, 1, 200)
    axes.plot(a * along, peak * np.sqrt(1 - along**2), label="Hertz")
    axes.plot(r[top], pressure, ".", label="nodes")
    axes.set(xlim=(0, 1.3 * a), xlabel="radius")
    axes.legend()
