"""The Cholesky factorization, plain or signed, of a normal matrix or of a given one."""

import numpy as np
from scipy import sparse

from ..supernodes import Fronts
from . import elimination, tiles
from .elimination import Pivoting, Summands, Upper
from .panels import PanelFactor, allocate
from .schedule import Tree, grouped_rows


def of_rows(M: sparse.csr_array, order: np.ndarray, shift: float | np.ndarray, fronts: Fronts) -> PanelFactor | None:
    """The factor of M'M + shift I with the columns in `order`, or None if that is not positive definite."""
    nothing = np.zeros(len(order) + 1, np.int32), np.empty(0, np.int32), np.empty(0)
    factor, failed = _factor(grouped_rows(M, order), nothing, shift, Pivoting.strict(np.ones(len(order))), fronts)
    return factor if failed < 0 else None


def of_matrix(upper: Upper, shifts: float | np.ndarray, pivoting: Pivoting, fronts: Fronts) -> tuple[PanelFactor, int]:
    """Factor N + diag(shifts) = R' S R, given the CSR arrays of N in the order of elimination.

    Returns R, and the column at which the factorization broke down, or -1.
    """
    indices, n = np.empty(0, np.int32), len(upper[0]) - 1
    nothing = indices, indices, np.empty(0), indices, np.zeros(n + 1, np.int64), indices
    return _factor(nothing, upper, shifts, pivoting, fronts)


def _factor(
    rows: tuple, upper: Upper, shifts: float | np.ndarray, pivoting: Pivoting, fronts: Fronts
) -> tuple[PanelFactor, int]:
    tree = Tree.of(fronts)
    values = allocate(fronts, tree.rest**2, zeroed=False)
    summands = Summands(rows, upper, None, np.array(shifts, float, ndmin=1))
    schedule, orders = elimination.schedule_of(tree), tiles.orders(tree.flops)
    failed = elimination.factor(schedule, summands, pivoting, None, orders, values[None])
    return PanelFactor(fronts=fronts, values=values), failed
