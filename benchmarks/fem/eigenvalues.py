"""Modes of a steel cube and of a membrane, and buckling of a plate, beside ARPACK on PARDISO's and CHOLMOD's factors.

    python -m benchmarks.fem.eigenvalues [--cells 16] [--side 200] [--plate 100] [--parts cube membrane plate]

The peers get matrices that were reduced by hand, outside their time, and the tolerance at which their eigenvalues have
about 14 digits. They factor once, and confirm nothing. The last ratio adds to the faster of them the factorization by
which PARDISO would count the eigenvalues, on a kept analysis.
"""

from functools import partial

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh
from skfem.helpers import dd, ddot, trace
from skfem.models.poisson import laplace, mass
from threadpoolctl import threadpool_limits

from benchmarks.fem import pardiso
from benchmarks.fem.cube import steel
from benchmarks.harness import arguments, heading, race, row
from sparselsq import fem
from sparselsq.support.threads import serial_openmp

TOLERANCE = 1e-8  # of ARPACK's residuals; the error of an eigenvalue is about the square


def by_pardiso(A):
    return pardiso.Pardiso(pardiso.stored(A, pardiso.DEFINITE), pardiso.DEFINITE).solve


def by_cholmod(A):
    from sksparse.cholmod import cholesky

    with serial_openmp():
        return cholesky(sparse.csc_matrix(A))


def arpack_modes(factor, K, M, count, shift):
    inverse = LinearOperator(K.shape, factor(K - shift * M if shift else K), dtype=float)
    with threadpool_limits({"libscipy_openblas": 1}):  # ARPACK's threads would fight with those of the solves
        return np.sort(eigsh(K, count, M, shift, OPinv=inverse, tol=TOLERANCE)[0])


def arpack_buckling(factor, K, M, count):
    inverse = LinearOperator(K.shape, factor(K), dtype=float)
    with threadpool_limits({"libscipy_openblas": 1}):
        return np.sort(1 / eigsh(M, count, K, Minv=inverse, which="LA", tol=TOLERANCE)[0])


def compare(title, K, M, held, count, options, buckles=False, shift=0.0):
    """`held` lists the prescribed dofs. A free body needs a negative `shift` for ARPACK."""
    constraints = fem.Constraints(K.shape[0]).prescribe("support", held)
    free = np.setdiff1d(np.arange(K.shape[0]), held)
    A, B = (sparse.csr_array(matrix)[free][:, free] for matrix in (K, M))
    Kg = -M

    def ours():
        if buckles:
            return fem.buckling(K, Kg, constraints, count).factors
        return fem.modes(K, M, constraints, count).eigenvalues

    peer = partial(arpack_buckling, count=count) if buckles else partial(arpack_modes, count=count, shift=shift)
    jobs = ours, partial(peer, by_pardiso, A, B), partial(peer, by_cholmod, A, B)
    times, (values, theirs, _) = race(*jobs, repeats=options.repeats)
    shifted = pardiso.stored(A - 1.001 * values[-1] * B, pardiso.INDEFINITE)
    counter = pardiso.Pardiso(shifted, pardiso.INDEFINITE)
    (counting,), _ = race(lambda: counter.refactor(shifted), repeats=1)
    ratios = times[0] / min(times[1:]), times[0] / (min(times[1:]) + counting)
    difference = abs(values - theirs).max() / values[-1]
    cells = *(f"{time:.2f} s" for time in times), *(f"{ratio:.2f}" for ratio in ratios)
    row(title, f"{K.shape[0]:,}", *cells, f"{difference:.0e}")


def cube(options):
    block, _ = steel(options.cells)
    compare("10 modes of a clamped cube", block.K, block.M, block.side(2, 0).ravel(), 10, options)
    compare("50 modes of it", block.K, block.M, block.side(2, 0).ravel(), 50, options)
    compare("16 modes of a free cube", block.K, block.M, np.empty(0, int), 16, options, shift=-1e6)


def membrane(options):
    basis = skfem.Basis(skfem.MeshTri.init_tensor(*[np.linspace(0, 1, options.side + 1)] * 2), skfem.ElementTriP1())
    compare(
        "10 modes of a membrane", laplace.assemble(basis), mass.assemble(basis), basis.get_dofs().all(), 10, options
    )


def plate(options):
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, options.plate + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementTriMorley(), intorder=2)
    K = skfem.BilinearForm(lambda u, v, w: 0.7 * ddot(dd(u), dd(v)) + 0.3 * trace(dd(u)) * trace(dd(v))).assemble(basis)
    loads = {
        "in shear": lambda u, v, w: u.grad[0] * v.grad[1] + u.grad[1] * v.grad[0],
        "mostly in tension": lambda u, v, w: (0.2 - w.x[1]) * u.grad[0] * v.grad[0],
    }
    for name, form in loads.items():
        M = skfem.BilinearForm(form).assemble(basis)
        compare(f"4 factors of a plate {name}", K, M, basis.get_dofs().all("u"), 4, options, buckles=True)


if __name__ == "__main__":
    options = arguments(__doc__, cells=16, side=200, plate=100, repeats=2, parts=["cube", "membrane", "plate"])
    heading("Work", "Dofs", "sparselsq", "ARPACK, PARDISO", "ARPACK, CHOLMOD", "Ratio", "With a count", "Difference")
    for part in options.parts:
        globals()[part](options)
