"""The log-determinant of the normal matrix, on the directions that the data determine and B leaves free."""

import numpy as np
from scipy import sparse

from ..problem import equilibration
from ..problem.options import Options
from ..problem.problem import Problem
from ..solver.assessment import warn_of_doubt
from ..solver.model import Model
from ..support.precision import as_csr
from .inverses import Inverses


def logdet(inverses: Inverses, rtol: float) -> float:
    """log(|det K| / (det(Z[free])^2 det(B B'))), in the caller's variables.

    K is the saddle-point matrix with the free columns held at zero, and Z is the basis of the null space.
    """
    model, basic = inverses.model, inverses.basic
    assembly, system = model.assembly, model.assembly.system
    free = basic.free_columns()
    kept = model.router.route.kept
    if len(free) + len(kept) >= system.n:
        return 0.0
    basic.warn_of_dropped_rows()
    value, error = inverses.cheapest(rtol).logdet()
    if not error <= rtol * max(1.0, abs(value)):
        warn_of_doubt(f"logdet may be wrong by {error:.0e}: the problem is too ill-conditioned")

    # Undo the scaling of the basic columns and of the exact rows.
    row_exponents = assembly.row_exponents[system.soft + kept]
    of_columns = basic.indicator() @ (assembly.column_exponents + assembly.weight_exponent)
    of_rows = (row_exponents - assembly.weight_exponent).sum(dtype=float)
    value += 2 * np.log(2) * (of_columns + of_rows)
    if len(free):
        value -= 2 * np.log(basic.plan().system.root_weights[0, -len(free) :]).sum()  # the rows that hold them at zero
        value -= 2 * basic.null_space().basis().log_volume_of_free_rows()
    if len(kept):
        # B B' is the normal matrix of B'.
        B = equilibration.scaled(system.exact_rows[kept], -row_exponents, -assembly.column_exponents)
        transposed = Problem(A=as_csr(B.T), B=sparse.csr_array((0, len(kept))))
        value -= logdet(Inverses(Model(transposed, Options(backend=basic.plan().options.backend))), rtol)
    return float(value) / model.width
