"""Why a program has no minimum. Each reason is a vertex of a linear program, and so involves few rows."""

import numpy as np
from scipy import sparse

from ..core import equilibration
from ..support.precision import EPS, as_csr
from .program import Program

_SECONDS = 120.0
_BALANCED = 1e-6  # of its terms: what a certificate may leave in a column, at the tolerance of the LP solver
_ROUGHLY = 1e-2  # the same for multipliers, which also carry the objective's forces
_INVOLVED = 1e-9  # share of a certificate's largest entry from which an entry takes part


def conflicting_rows(program: Program) -> np.ndarray:
    """Rows of K that cannot all hold, if any: by Farkas's lemma, a combination of them says 0 >= 1."""
    K = sparse.vstack([program.C, sparse.eye_array(len(program.c))], format="csr")
    below, above = np.flatnonzero(np.isfinite(program.lower)), np.flatnonzero(np.isfinite(program.upper))
    rows, limits = np.append(below, above), np.append(program.lower[below], -program.upper[above])
    if not len(rows):
        return rows
    # The program's scales come from its objective. They can leave entries so small that the LP solver drops them.
    sums = as_csr(sparse.vstack([sparse.vstack([K[below], -K[above]]).T, limits[None]], format="csr"))
    sums = equilibration.scaled(sums, *equilibration.equilibrate(sums))
    target = np.eye(1, sums.shape[0], sums.shape[0] - 1)[0]
    weights = _vertex(np.ones(len(rows)), A_eq=sums, b_eq=target)
    if len(weights):
        sizes = abs(sums) @ abs(weights)
        if (abs(sums @ weights - target) > _BALANCED * sizes + 100 * EPS * sizes.max()).any():
            return rows[:0]
    return np.unique(rows[_involved(weights)])


def cancels(program: Program, z: np.ndarray) -> bool:
    """Whether multipliers only push against each other, as in a conflict, and not against heavy terms."""
    rows, bounds = z[: program.p], z[program.p :]
    sizes = abs(rows) @ abs(program.C) + abs(bounds)
    return bool((abs(rows @ program.C + bounds) <= _ROUGHLY * sizes).all())


def escaping_columns(program: Program) -> np.ndarray:
    """The unknowns of a direction, if there is one, along which the objective falls for ever."""
    p, n = program.C.shape
    below, above = np.isfinite(program.lower), np.isfinite(program.upper)
    walls = sparse.vstack([-program.C[below[:p]], program.C[above[:p]]])
    bounds = np.column_stack([below[p:] - 1.0, 1.0 - above[p:]])
    v = _vertex(-program.c, A_ub=walls, b_ub=np.zeros(walls.shape[0]), A_eq=program.H, b_eq=np.zeros(n), bounds=bounds)
    return _involved(v if len(v) and program.c @ v > _INVOLVED * (abs(program.c) @ abs(v)) else v[:0])


def _vertex(costs: np.ndarray, **constraints: object) -> np.ndarray:
    from scipy.optimize import linprog

    result = linprog(costs, method="highs-ds", options={"time_limit": _SECONDS}, **constraints)
    return result.x if result.status == 0 else np.empty(0)


def _involved(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(abs(values) > _INVOLVED * abs(values).max(initial=0.0))
