"""The linear problem of a step on a bare Cholesky factor of the sparse normal matrix."""

import math

import numpy as np
from scipy import sparse

from ...linalg.seminormal import Seminormal
from ...solver.methods.cholesky import MU
from ...solver.plan import Plan
from ...support.precision import EPS, as_csr, narrow, norm, scale, unit_rows, with_data
from ..linearisation import Linearisation
from ..losses import Bends
from .matrices import entries, product, transposed_product
from .reweighting import softened

# A singular value above so many times the least damping is not the damping's own, and the steps along it keep all but a
# thousandth of their length.
_ABOVE_DAMPING = 30
# The weight of the unit row that holds an unknown at its bound, relative to its column. The unknown then moves by 2^-80
# of its free step, which is far below EPS. A heavy diagonal entry does not harm a Cholesky factor.
_HOLDING = 2.0**40
_PASSES = 8  # a cap on the method of multipliers, which stops by itself once a pass does not halve the gaps
# A factor is kept while the matrix has changed by less than _NEAR, and while it misses the energy of a step by less
# than _STALE. Tighter limits cost factorizations, and looser ones cost steps.
_NEAR = 1e-3
_STALE = 1e-2


class Rough:
    """The exact rows get a large weight. The factor of the solver `before` is kept if the matrix has hardly changed.

    Attributes:
        least: The least damping, relative to the `units`.
        pinned: The unknowns that stay still to fix a free gauge. Unlike the `held` ones, they feel no force.
        bends: The part of the loss's curvature that the matrix includes.
    """

    def __init__(
        self,
        plan: Plan,
        here: Linearisation,
        diagonal: np.ndarray,
        held: np.ndarray,
        units: np.ndarray,
        least: float,
        pinned: np.ndarray,
        bends: Bends | None,
        before: "Rough | None",
    ) -> None:
        self.least = least
        self.pinned = pinned
        self._still = held.copy()
        self._still[pinned] = True
        soft = None if bends is None else softened(entries(here.A), bends)
        self.bends = None if soft is None else bends
        self.soft = entries(here.A) if soft is None else soft
        self.here = here
        self.held = held
        self.diagonal = np.maximum(diagonal, self.least * units)
        self.is_undamped = bool((diagonal <= 2 * self.least * units).all())  # but for the least damping
        units = np.maximum(units, diagonal)
        self._weights = MU / row_lengths(here.B, units)
        self._plan = plan
        self._unit_weights = np.where(self._still, _HOLDING * units, self.diagonal)
        self.inverse: Seminormal
        self._factored: tuple[sparse.csr_array, np.ndarray, sparse.csr_array]
        if before is not None and self._is_near(*before._factored):
            self.inverse = before.inverse
            self._factored = before._factored
            self._weights = before._weights
        else:
            self._factor()

    @property
    def proves_full_rank(self) -> bool:
        """Whether the refined solver would trust this factor too, for the unknowns that may move.

        Exact rows need the refined solver, since they may be redundant.
        """
        if len(self._weights) or not (self.is_undamped and self.here.column_norms[~self._still].all()):
            return False
        return self.inverse.trusted and self.inverse.weakest.of_matrix > _ABOVE_DAMPING * self.least

    @property
    def has_own_factor(self) -> bool:
        return self._factored[1] is self._unit_weights

    def solve(self, residuals: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        B, w = self.here.B, self._weights
        gradient = transposed_product(self.here.A, self.here.roots * residuals)
        y = np.zeros(len(gaps))
        before = np.inf
        if not len(gaps):
            return -self._checked(gradient), y
        for _ in range(_PASSES):
            p = -self._checked(gradient + transposed_product(B, w**2 * gaps - y))
            left = w * (gaps + product(B, p))
            y -= w * left
            rounding = EPS * (norm(w * gaps) + norm(y[w > 0] / w[w > 0]))
            if not rounding < norm(left) < before / 2:
                break
            before = norm(left)
        return p, y

    def closes(self, gaps: np.ndarray, p: np.ndarray) -> bool:
        """Whether the step halves the gaps. Under nearly dependent constraints, the weight is too light for that."""
        B, w = self.here.B, self._weights
        rounding = self.here.rounding(abs(self.here.x) + abs(p))[1]
        return not len(gaps) or norm(w * (gaps + product(B, p))) <= norm(w * gaps) / 2 + norm(w * rounding)

    def forces(self, p: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The multipliers of the held unknowns, after the last solve."""
        if not self.held.any():
            return np.zeros(len(p))
        A, B = self.here.A, self.here.B
        change = product(A, p)
        if self.bends is not None:
            change += self.bends @ change
        return (transposed_product(A, self.here.r + change) + self.diagonal**2 * p - y @ B) * self.held

    def cofactor(self, v: np.ndarray) -> np.ndarray:
        """The step that the force v causes."""
        return self.inverse.solve(v) * ~self._still

    def length(self, p: np.ndarray) -> float:
        """The norm in which `cofactor` is the identity."""
        parts = product(self.soft, p), self._weights * product(self.here.B, p), self._unit_weights * p
        return math.hypot(*map(norm, parts))

    def _factor(self) -> None:
        here = self.here
        n = len(self.held)
        M = stacked(
            [self.soft, scale(here.B, self._weights), with_data(unit_rows(np.arange(n), n), self._unit_weights)]
        )
        self.inverse = self._plan.with_unit_rows().factor(M, "cholesky")
        self._factored = self.soft, self._unit_weights, here.B

    def _is_near(self, soft: sparse.csr_array, unit_weights: np.ndarray, exact: sparse.csr_array) -> bool:
        pairs = (self.soft, soft, _NEAR), (self.here.B, exact, _NEAR / MU)
        if (abs(self._unit_weights - unit_weights) > unit_weights / 2).any():
            return False
        return all(_distance(new, old) <= share * norm(old.data) for new, old, share in pairs)

    def _checked(self, v: np.ndarray) -> np.ndarray:
        """The `cofactor`, from a new factor if the old one misses the step's energy."""
        p = self.cofactor(v)
        if self.has_own_factor or abs(self.length(p) ** 2 - v @ p) <= _STALE * (v @ p):
            return p
        self._factor()
        return self.cofactor(v)


def row_lengths(B: sparse.csr_array, units: np.ndarray) -> np.ndarray:
    """Those of B with its columns divided by the `units`. That of an empty row is infinite."""
    lengths = np.sqrt(product(with_data(B, (B.data / units[B.indices]) ** 2), np.ones(len(units))))
    return np.where(lengths > 0, lengths, np.inf)


def stacked(parts: list[sparse.csr_array]) -> sparse.csr_array:
    """A new matrix with the rows of all parts. It takes a fraction of the time of SciPy's vstack."""
    offsets = np.cumsum([0, *(len(part.data) for part in parts)])
    ends = np.concatenate([[0], *(part.indptr[1:] + offset for part, offset in zip(parts, offsets, strict=False))])
    data, indices = (np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "indices"))
    return as_csr(sparse.csr_array((data, indices, narrow(ends)), (len(ends) - 1, parts[0].shape[1])))


def _distance(new: sparse.csr_array, old: sparse.csr_array) -> float:
    """A product of matrices drops the entries that cancel, so the patterns may differ."""
    return norm(new.data - old.data if len(new.data) == len(old.data) else (new - old).data)
