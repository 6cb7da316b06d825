"""The hard core of a large System: a few unknowns without which the rest is well conditioned.

Whatever makes a problem hard, be it a heavy row, nearly dependent columns or nearly dependent exact rows, gives its
scaled optimality conditions a weak direction. Holding one unknown of each such direction removes it. Small pivots of a
shifted factor show most of these unknowns at once, and inverse iteration shows what is left, or that nothing is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...linalg import dense_rows
from ...problem.options import Options
from ...problem.system import System
from ...support.caching import cached_property
from ...support.precision import EPS, as_csr, norm, with_data
from ..driver import Failure
from .saddle_point import NotDefinite, SaddleOptions, SaddlePoint

TOO_LARGE = "the hard part of the problem is too large for multiprecision"

# With a diagonal near 1, the rest is easy if it has no eigenvalue below this. A step of refinement then gains at least
# -log10(EPS / _WEAK), or five digits. A larger value would put harmless unknowns into the core.
_WEAK = 1e-10
_SHIFT = 64 * EPS  # more than rounding takes from a pivot, so that a singular matrix factors, and far below _WEAK
# A random vector has a share of about n^(-1/2) of the weakest direction. After three steps of inverse iteration, the
# growth is therefore within n^(1/6), or ten times, of the largest.
_INVERSE_STEPS = 3
# Caps that decide only the time. Each round takes a factorization in doubles, and adds one or more weak directions.
_ROUNDS = 16
_LAYERS = 4  # of neighbours that may join the core; a dense block takes one, and further ones rarely help
_MOST_UNKNOWNS = 5000  # of a core; a larger one exceeds `multiprecision.MAX_WORK` unless it is very sparse


@dataclass(frozen=True, eq=False)
class Split:
    """A System's unknowns, those of the core being marked. A row belongs to the rest unless it lies within the core."""

    system: System
    curvature: Sequence[sparse.csr_array]
    in_core: np.ndarray

    @cached_property
    def in_rest(self) -> np.ndarray:
        """The mask of the rest's rows."""
        return _pattern(self.system.F) @ ~self.in_core

    @cached_property
    def interface(self) -> np.ndarray:
        """The unknowns of the core that the rest feels."""
        touched = self.in_rest @ _pattern(self.system.F)
        for P in self.curvature:
            touched |= _pattern(P) @ ~self.in_core
        return np.flatnonzero(touched & self.in_core)

    def core(self) -> tuple[System, list[sparse.csr_array]]:
        return self._part(~self.in_rest, self.in_core)

    def rest(self, active: np.ndarray) -> tuple[System, list[sparse.csr_array]]:
        """With the core held at zero, and those of its exact rows that are marked `active`."""
        return self._part(self.in_rest & np.append(np.ones(self.system.soft, bool), active), ~self.in_core)

    def _part(self, rows: np.ndarray, columns: np.ndarray) -> tuple[System, list[sparse.csr_array]]:
        return self.system.part(rows, columns), [as_csr(P[columns][:, columns]) for P in self.curvature]


def find(start: Split, active: np.ndarray, options: Options) -> tuple[Split, SaddlePoint]:
    """Grow the core until the rest is easy under the `active` exact rows. Returns the split, and the rest's factor."""
    split = start
    options = replace(options.auxiliary(), ordering="auto")
    for _ in range(_ROUNDS):
        if split.in_core.all() or split.in_core.sum() > _MOST_UNKNOWNS:
            break
        rest, curvature = split.rest(active)
        try:
            shifted = SaddlePoint(rest, options, curvature, SaddleOptions(shift=_SHIFT, constraint_shift=_SHIFT))
            nodes = _weak_nodes(shifted, rest.n, rest.exact)
            if not len(nodes):
                known = shifted.known
                del shifted
                return split, SaddlePoint(rest, options, curvature, known=known)
        except NotDefinite as failure:
            nodes = np.append(failure.columns, rest.n + failure.rows)
            if not len(nodes):
                break
        rows = split.system.soft + np.flatnonzero(active & split.in_rest[split.system.soft :])
        in_core = split.in_core.copy()
        in_core[np.flatnonzero(~split.in_core)[nodes[nodes < rest.n]]] = True
        in_core[split.system.F[rows[nodes[nodes >= rest.n] - rest.n]].indices] = True
        split = _with_least_interface(replace(split, in_core=in_core))
    raise Failure(TOO_LARGE)


def _weak_nodes(point: SaddlePoint, n: int, exact: int) -> np.ndarray:
    """A node for each weak direction that is found. The nodes are the n unknowns, and then the exact rows."""
    small = np.flatnonzero(point.saddle.factor.pivots()[: n + exact] ** 2 < _WEAK)
    if len(small):
        return small
    v = np.random.default_rng(23).standard_normal(n + exact)
    for _ in range(_INVERSE_STEPS):
        dx, dy = point.saddle.solve(*np.split(v / norm(v), [n]))
        v = np.append(dx, -dy[:exact])
    return small if norm(v) * _WEAK < 1 else np.array([abs(v).argmax()])


def _with_least_interface(split: Split) -> Split:
    """Each unknown of the interface costs a solve with the rest, so the core takes in neighbours if that saves some."""
    F = split.system.F
    rows = _pattern(F[~dense_rows.detect(F)])
    best = split
    for _ in range(_LAYERS):
        in_core = split.in_core | (rows @ split.in_core) @ rows
        for P in split.curvature:
            in_core |= _pattern(P) @ split.in_core
        if not len(best.interface) or in_core.all() or in_core.sum() > _MOST_UNKNOWNS:
            break
        split = replace(split, in_core=in_core)
        best = min(best, split, key=lambda one: len(one.interface))
    return best


def _pattern(M: sparse.csr_array) -> sparse.csr_array:
    return with_data(M, np.ones(M.nnz, bool))
