"""Least squares under equalities: the two eigenvalues of Theorem 2, each proved in the cheapest arithmetic that can."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..linalg.analysis import Analysis, analyse
from ..support.caching import once
from ..support.messages import listing
from ..support.precision import as_csr
from . import Unproved, damped, definite, independence
from .definite import ARITHMETICS, DOUBLES, Arithmetic, Definite, Gram
from .enclosure import Enclosure
from .refinement import Refinement
from .scaled import Observations, Scaled

# Neither constant bears on the truth of a bound. They decide what it costs, and whether one is found.
# A step divides the gap h by about the penalty times the least eigenvalue of B B'. The penalty also raises the rounding
# errors of M by as much. So it gets this share of the digits of the arithmetic, which is 2 of the 16 of doubles.
_PENALTY_SHARE = 1 / 8
# Long chains of constraints have a tiny eigenvalue, and yet converge under a light penalty. So this one is tried first.
_LIGHT_PENALTY = 2.0**10


class Equalities:
    """The observations under B x = d, for each column of d.

    The first `given` rows of B are the caller's equalities, and any others are active limits.

    Attributes:
        implied, conflicting: The rows of B that are exact combinations of earlier ones. Both are left out.
    """

    def __init__(self, observations: Observations, B: sparse.csr_array, d: np.ndarray, given: int) -> None:
        self._d = d
        self._proofs: dict[tuple[Arithmetic, float], Definite | None] = {}
        self._kept = np.arange(len(d))
        self._scaled = Scaled(observations, B)
        self.implied, self.conflicting = self._kept[:0], self._kept[:0]
        self._independence = independence.least_eigenvalue(self._scaled.B, (DOUBLES,))
        if self._independence:
            return

        self.implied, self.conflicting = independence.exact_dependence(B, d)
        self._kept = np.delete(self._kept, np.append(self.implied, self.conflicting))
        independence.require_well_posed(as_csr(B[self._kept[self._kept < given]]), self.conflicting < given)
        self._scaled = Scaled(observations, as_csr(B[self._kept]))
        self._independence = independence.least_eigenvalue(self._scaled.B, ARITHMETICS)
        if not self._independence:
            raise Unproved(independence.NOT_INDEPENDENT)

    def enclosures(self, b: np.ndarray, column: int, x: np.ndarray, y: np.ndarray | None) -> Iterator[Enclosure]:
        """Each is tighter than the last. x and y are where refinement starts. It raises Unproved if there is none."""
        self._require_enough_rows()
        y = np.zeros(len(self._d)) if y is None else y
        d = self._d[self._kept, column]
        refinement = Refinement(self._scaled, self._independence, b, d, x, y[self._kept])
        found = False
        for proof, penalty in self._proofs_in_turn():
            for enclosure in refinement.enclosures(proof, penalty):
                found = True
                signs = np.zeros(len(self._d), np.int8)
                signs[self._kept] = enclosure.signs[: len(self._kept)]
                yield replace(enclosure, signs=signs)
            if refinement.is_exhausted:
                break
        if not found:
            raise Unproved(self._why_not_definite())

    def _require_enough_rows(self) -> None:
        F, remedy = self._scaled.F, "Add observations, equalities or damp"
        if len(unused := np.flatnonzero(np.bincount(F.indices, minlength=F.shape[1]) == 0)):
            raise Unproved(
                f"no row holds the unknowns {listing(unused)}, so no unique solution can be proved. {remedy}"
            )
        if F.shape[0] < F.shape[1]:
            raise Unproved(f"there are more unknowns than rows, so no unique solution can be proved. {remedy}")

    def _proofs_in_turn(self) -> Iterator[tuple[Definite, float]]:
        """The proofs that M is definite, from the cheapest on, each with its penalty."""
        if (proof := self._from_damping()) is not None:
            yield proof, _LIGHT_PENALTY
        for arithmetic in ARITHMETICS:
            if not arithmetic.is_affordable(self._gram(1.0)):
                return
            for penalty in self._penalties(arithmetic):
                if (arithmetic, penalty) not in self._proofs:
                    self._proofs[arithmetic, penalty] = definite.prove(self._gram(penalty), arithmetic)
                if (proof := self._proofs[arithmetic, penalty]) is not None:
                    yield proof, penalty

    def _from_damping(self) -> Definite | None:
        """The proof without a factor, if there is one and it is predicted to be the quicker."""
        scaled = self._scaled
        least = scaled.observations.damping
        if not least or scaled.A.shape[1] > len(scaled.column_exponents):  # the unknowns from stretching are undamped
            return None
        greatest = scaled.greatest_eigenvalue + (_LIGHT_PENALTY if scaled.B.shape[0] else 0.0)
        flops = damped.predicted_flops(scaled.F, least, greatest)
        longest_row = float(np.diff(scaled.F.indptr).max())
        if flops > longest_row**3 / 3 and flops > self._analysis().flops:
            return None
        return damped.definite(scaled.F, self._weights(_LIGHT_PENALTY), least, greatest)

    def _penalties(self, arithmetic: Arithmetic) -> list[float]:
        if not self._scaled.B.shape[0]:
            return [1.0]
        penalty = arithmetic.roundoff**-_PENALTY_SHARE / self._independence
        return [_LIGHT_PENALTY, penalty] if arithmetic is DOUBLES and penalty > _LIGHT_PENALTY else [penalty]

    def _gram(self, penalty: float) -> Gram:
        """A matrix no larger than M."""
        return Gram(self._scaled.F, self._weights(penalty), self._analysis())

    def _weights(self, penalty: float) -> np.ndarray:
        scaled = self._scaled
        return np.append(scaled.weights.rounded_down(scaled.A.shape[0]), np.full(scaled.B.shape[0], penalty))

    @once
    def _analysis(self) -> Analysis:
        return analyse(self._scaled.F, "auto", "builtin")

    def _why_not_definite(self) -> str:
        finest = list(self._proofs)[-1][0]
        if finest is ARITHMETICS[-1]:
            return (
                f"the solution could not be proved unique, even with {finest.name}. The data probably leave some "
                "unknowns undetermined; add observations, equalities or damp"
            )
        reach = "1e5" if finest is DOUBLES else "1e12"
        return (
            f"the solution could not be proved unique in {finest.name}, and the problem is too large for more digits. "
            "Either the data leave some unknowns undetermined, or the condition of the weighted A, with columns of "
            f"equal length, exceeds about {reach}. Add observations or damp, or give very heavy rows sigma=0"
        )
