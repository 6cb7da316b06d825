"""A Newton loop by `refactor`, and time steps on a kept factor, beside PARDISO with its analysis kept.

    python -m benchmarks.fem.newton [--unknowns 50000] [--models membrane plate conduction solid convection]

PARDISO gets its triangles of matrices that were reduced by hand, outside its time. Its solves take MKL's default of up
to two steps of refinement. Each time is the best of --repeats runs of a few steps.
"""

import time

import numpy as np
import skfem
from scipy import sparse
from skfem.models import laplace, mass
from skfem.models.elasticity import lame_parameters, linear_elasticity

from benchmarks.fem.pardiso import DEFINITE, UNSYMMETRIC, Pardiso, stored
from benchmarks.harness import arguments, error, heading, race, row
from sparselsq import fem

# The dimensions, and the dofs of a node.
MODELS = {"membrane": (2, 1), "plate": (2, 2), "conduction": (3, 1), "solid": (3, 3), "convection": (2, 1)}
SPINNING = 0.25  # seconds, after which MKL's idle threads have left the cores


def assembled(name, unknowns):
    """K and M on the unit square or cube, and the dofs of one side."""
    dimensions, components = MODELS[name]
    ticks = np.linspace(0, 1, round((unknowns / components) ** (1 / dimensions)))
    mesh = (skfem.MeshTri if dimensions == 2 else skfem.MeshTet).init_tensor(*[ticks] * dimensions)
    scalar = skfem.Basis(mesh, mesh.elem())
    basis = scalar if components == 1 else skfem.Basis(mesh, skfem.ElementVector(mesh.elem()), intorder=1)
    K = (laplace if components == 1 else linear_elasticity(*lame_parameters(1.0, 0.3))).assemble(basis)
    if name == "convection":
        K += skfem.BilinearForm(lambda u, v, _: 20 * u.grad[0] * v).assemble(basis)
    M = sparse.kron(mass.assemble(scalar), sparse.eye_array(components), format="csr")
    return K, M, basis.get_dofs(lambda x: x[0] == 0).all()


def compared(ours, theirs, steps, repeats):
    """The table's cell, and the last results of both. They take no turns, since MKL's threads spin after each call."""
    time.sleep(SPINNING)
    (mine,), (u,) = race(lambda: [ours(k) for k in range(steps)][-1], repeats=repeats)
    (peers,), (v,) = race(lambda: [theirs(k) for k in range(steps)][-1], repeats=repeats)
    return f"{1e3 * mine / steps:.1f} / {1e3 * peers / steps:.1f} ms = {mine / peers:.2f}", u, v


def measure(name, options):
    K, M, held = assembled(name, options.unknowns)
    n, kind, repeats = K.shape[0], UNSYMMETRIC if name == "convection" else DEFINITE, options.repeats
    free, f = np.setdiff1d(np.arange(n), held), M @ np.ones(n)
    steps = 5 if MODELS[name][0] == 2 else 1
    tangents = [sparse.csr_array((1 + k / 10) * K + (1 + k) * M) for k in range(1 + steps)]
    reduced, g = [stored(tangent[free][:, free], kind) for tangent in tangents], f[free]
    model = fem.factorize(tangents.pop(0), fem.Constraints(n).prescribe("side", held))
    peer = Pardiso(reduced.pop(0), kind)

    def newton_step(k):
        return model.refactor(tangents[k]).solve(f, rtol=1e-10).u

    def time_step(**options):
        return compared(lambda _: model.solve(f, **options), lambda _: peer.solve(g), 2 * steps, repeats)[0]

    loop, u, v = compared(newton_step, lambda k: peer.refactor(reduced[k]).solve(g), steps, repeats)
    row(name, f"{n:,}", loop, time_step(rtol=1e-10), time_step(), f"{error(v, u[free]):.0e}")


if __name__ == "__main__":
    options = arguments(__doc__, unknowns=50_000, repeats=3, models=list(MODELS))
    heading("Model", "Dofs", "Newton step", "Time step at 1e-10", "With every digit", "Difference")
    for name in options.models:
        measure(name, options)
