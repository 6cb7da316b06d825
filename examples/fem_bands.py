"""The band structure of a layered acoustic medium, from the Bloch modes of one square cell.

For waves across two layers of equal thickness, Rytov's relation gives the wave number k at each angular frequency w:
cos k = cos a cos b - (z + 1 / z) sin a sin b / 2, where a and b are w times the travel times, and z is the ratio of
the impedances.
"""

import numpy as np
import skfem
from picture import canvas
from skfem.helpers import dot, grad

from sparselsq import fem

stiff = 9.0  # the modulus of the second layer. The first has 1, and both have the density 1
mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 41), np.linspace(0, 0.05, 3))
basis = skfem.Basis(mesh, skfem.ElementQuad2())
K = skfem.BilinearForm(lambda u, v, w: np.where(w.x[0] > 0.5, stiff, 1) * dot(grad(u), grad(v))).assemble(basis)
M = skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis)
points = basis.doflocs.T
left, right, bottom, top = (np.isclose(points[:, axis], end) for axis, end in ((0, 0), (0, 1), (1, 0), (1, 0.05)))

waves, bands = np.linspace(0, np.pi, 13), []
for k in waves:
    cell = fem.Constraints(basis.N).periodic("x", right, left, points, phase=k).periodic("y", top, bottom, points)
    bands.append(2 * np.pi * fem.modes(K, M, cell, 4).frequencies)

z = np.sqrt(stiff)
a, b = np.array(bands) / 2, np.array(bands) / (2 * z)
miss = abs(np.cos(a) * np.cos(b) - (z + 1 / z) * np.sin(a) * np.sin(b) / 2 - np.cos(waves)[:, None]).max()
print(f"the first gap is from {bands[-1][0]:.4f} to {bands[-1][1]:.4f} rad/s; Rytov's relation holds to {miss:.0e}")
assert miss < 1e-3
with canvas("Bands of a layered medium") as axes:
    axes.plot(waves, bands, "o-", color="C0", markersize=3)
    axes.axhspan(*bands[-1][:2], color="C1", alpha=0.25)
    axes.set(xlabel="wave number", ylabel="angular frequency")
