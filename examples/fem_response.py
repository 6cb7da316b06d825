"""The frequency response of a steel cantilever whose clamp is shaken, as on a vibration table.

It is a Kelvin-Voigt beam: its damping is C = beta K. At a unit amplitude of the clamp, the tip of an
Euler-Bernoulli beam has the amplitude (cos z + cosh z) / (1 + cos z cosh z), where z⁴ = w² m L⁴ / (EI (1 + i w beta)).
"""

import numpy as np
import skfem
from picture import canvas
from skfem.helpers import dd, ddot

from sparselsq import fem

length, width, thickness = 0.5, 0.03, 0.004  # in m
EI, m, beta = 210e9 * width * thickness**3 / 12, 7850 * width * thickness, 2e-5
basis = skfem.Basis(skfem.MeshLine(np.linspace(0, length, 101)), skfem.ElementLineHermite())
K = skfem.BilinearForm(lambda u, v, w: EI * ddot(dd(u), dd(v))).assemble(basis)
M = skfem.BilinearForm(lambda u, v, w: m * u * v).assemble(basis)
deflections, slopes = basis.nodal_dofs

table = fem.Constraints(basis.N).prescribe("shaker", deflections[:1], 1.0).prescribe("clamp", slopes[:1])
frequencies = np.geomspace(2, 600, 150)
response = fem.harmonic(K, M, np.zeros(basis.N), table, frequencies, damping=beta * K)

w = 2 * np.pi * frequencies
z = length * (w**2 * m / (EI * (1 + 1j * w * beta))) ** 0.25
tip, exact = response.u[deflections[-1]], (np.cos(z) + np.cosh(z)) / (1 + np.cos(z) * np.cosh(z))
miss = abs(tip / exact - 1).max()
# The force of the shaker over its acceleration is the apparent mass. At a low frequency it is the beam's own.
apparent = response.reactions["shaker"][0] / -(w**2) / (m * length)
print(f"the tip's response is that of beam theory to {miss:.0e}; the apparent mass starts at {apparent[0].real:.3f}")
assert miss < 1e-4 and abs(apparent[0] - 1) < 0.02
with canvas("A shaken cantilever") as axes:
    axes.loglog(frequencies, abs(exact), color="C0", label="tip, beam theory")
    axes.loglog(frequencies, abs(tip), ".", color="C0", markersize=4, label="tip, fem.harmonic")
    axes.loglog(frequencies, abs(apparent), color="C1", label="apparent mass")
    axes.set(xlabel="frequency in Hz", ylabel="relative to a rigid body")
    axes.set_ylim(top=3e3)
    axes.legend(loc="upper right", fontsize="small")
