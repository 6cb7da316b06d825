"""Multipliers from the balance of forces, for the methods that do not compute them.

At the solution the forces y = W r of the soft rows and the multipliers of the exact rows satisfy F'y = 0. A heavy row's
force is a huge weight times a tiny residual, and is lost if that residual is below the error of x. Such forces are
found from the balance too.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..core.plan import Plan
from ..core.system import Answer, System
from ..inputs.options import Options
from ..kernels.doubledouble import widen
from ..methods.auto import FullRankSolver
from ..support.precision import EPS, as_csr, cancelling_product, residual
from .deflation import DeflatedSolver

_HARMLESS = 1e-14  # error of a force, against the lightest weight times x
_SOFTEST = 1e-4  # root weight against the heaviest; a smaller one would no longer change how rows share a load
_SPRING = 1e-9  # far below that, and yet within reach of a QR factorization


def multipliers(system: System, g: np.ndarray, answer: Answer, options: Options) -> np.ndarray:
    if not system.exact or not np.isfinite(answer.error):
        return np.zeros(system.exact)
    r = residual(system.F, answer.x, g)
    noise, size = min(answer.error, 1.0) + 100 * EPS**2, abs(answer.x[0]).max(initial=0.0)
    w, gaps = system.root_weights[0], abs(r[0, : system.soft])
    heavy = w * np.sqrt(noise / _HARMLESS) > w.min(initial=np.inf)
    r[:, : system.soft][:, heavy & (gaps <= 10 * noise * size)] = 0
    unknown = np.flatnonzero(np.append(heavy & (gaps <= np.sqrt(noise) * size), np.ones(system.exact, bool)))
    rows = system.F[unknown]
    if len(unknown) > system.exact:  # only those that reach an exact row matter
        labels = connected_components(sparse.block_array([[None, rows], [rows.T, None]]), directed=False)[1]
        unknown = unknown[np.isin(labels[: len(unknown)], labels[len(unknown) - system.exact : len(unknown)])]
        rows = system.F[unknown]
    columns = np.flatnonzero(np.bincount(rows.indices))
    with np.errstate(over="ignore", invalid="ignore"):
        y = np.hstack([system.weighted_residual(r), np.zeros((2, system.exact))])
        force = -cancelling_product(system.transposed[columns], y)
    if not np.isfinite(force).all():
        return np.full(system.exact, np.nan)
    scale = abs(force).max(initial=0.0) or 1.0
    carriers = as_csr(rows[:, columns])
    if len(unknown) == system.exact:
        dual = DeflatedSolver(Plan.of(System.plain(as_csr(carriers.T)), options.auxiliary()))
        return scale * dual.solve(widen(force / scale)).x[0]
    return scale * _reactions(carriers, w[unknown[: -system.exact]], -force / scale, options)


def _reactions(rows: sparse.csr_array, weights: np.ndarray, load: np.ndarray, options: Options) -> np.ndarray:
    """The forces of the exact rows, which stand last, when they and the heavy rows alone carry a load.

    These rows leave many unknowns free. Faint springs hold them, and what the springs take is put on again.
    """
    n, soft = rows.shape[1], len(weights)
    weights = np.append(np.maximum(weights / weights.max(), _SOFTEST), np.full(n, _SPRING))
    F = as_csr(sparse.vstack([rows[:soft], sparse.eye_array(n), rows[soft:]], format="csr"))
    system = System(F=F, root_weights=widen(weights), units=np.ones(n), exact_scales=np.ones(rows.shape[0] - soft))
    solver = FullRankSolver(Plan.of(system, Options(method="weighting", backend=options.backend)))
    reactions = np.zeros(system.exact)
    for _ in range(2):
        answer = solver.solve(np.zeros((2, F.shape[0])), _HARMLESS, widen(load))
        assert answer.multipliers is not None
        reactions += answer.multipliers
        load = _SPRING**2 * answer.x[0]
        if abs(load).max() <= _HARMLESS:
            break
    return reactions
