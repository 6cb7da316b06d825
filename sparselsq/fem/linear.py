"""A factored model whose constraints are all equalities, and the wording of its errors and warnings."""

import numpy as np
from scipy import sparse

from ..certificates.terms import normalised
from ..errors import SparseLsqError
from ..problem.complex_to_real import real_matrix
from ..problem.goal import Goal
from ..problem.options import Options
from ..problem.real_form import RealForm
from ..solver.assessment import TRUSTED_ERROR, Outcome, warn_of_doubt
from ..solver.driver import Failure
from ..solver.evidence import conflicts, flat
from ..solver.rank.redundancy import Conflict
from ..solver.square import SquareSystem, Summed, symmetrised
from ..support.messages import listing
from ..support.probing import support
from .matrices import not_held
from .rows import Rows

_ADVICE = "Use fewer elements, or sparselsq.solve on the strains."


class Linear:
    """Raises UnboundedError if the body is not held. `like` has the same rows, and lends its analysis."""

    # How the warnings speak of the model.
    _matrix_name, _solution_name = "K", "u"
    _soft_advice = f"Check that the body is held, and that any pressure has a mean. {_ADVICE}"

    def __init__(
        self,
        K: sparse.csr_array,
        rows: Rows,
        options: Options,
        like: "Linear | None" = None,
        summed: Summed | None = None,
    ) -> None:
        self._K = K
        self._rows = rows
        try:
            self.system: SquareSystem = SquareSystem(K, rows.matrix, options, like.system if like else None, summed)
        except Failure:
            raise self._not_held() from None

    def solve(
        self, F: np.ndarray, sides: np.ndarray, goal: Goal, transpose: bool = False
    ) -> tuple[np.ndarray, np.ndarray, Outcome]:
        """u and the reactions for each column, and the outcome of the worst. It warns of nothing."""
        try:
            return self.system.solve(F, sides, goal, transpose)
        except Conflict as conflict:
            raise self._conflict_error(conflict, sides.conj() if transpose else sides) from None
        except Failure:
            raise self._not_held() from None

    def reported(self, outcome: Outcome, goal: Goal) -> float:
        """The error estimate, after the warnings that are due."""
        if (soft := self.system.soft) is not None and soft.margin * (goal.rtol or TRUSTED_ERROR) < 1:
            effect = f"by up to {100 / soft.margin:.2g}%" if soft.margin > 1 else "entirely"
            dofs = listing(self.system.form.numbers(soft.columns))
            warn_of_doubt(
                f"{self._matrix_name} is nearly singular along dofs {dofs}, so the rounding of its entries could "
                f"change u {effect}. {self._soft_advice}"
            )
        advice = f"{self._matrix_name} is too ill-conditioned. {_ADVICE}"
        return outcome.assessment.reported(self._solution_name, advice, forces="reactions", goal=goal).error

    def _not_held(self) -> SparseLsqError:
        K, B = self._K, self._rows.matrix
        form = RealForm.of(K, B)
        H, symmetric = symmetrised(form.matrix(K))
        motion = flat.free_motion(K, B, form, flat.sampled(form, H, symmetric, Options()), symmetric, Options())
        if motion is None:
            return not_held(None)
        # The rounding of K lets a free pressure stir the velocities. Name the dofs that stand out, scaled or as given.
        scaled = normalised(abs(motion.vector), form.scaling.columns[:: 1 + form.paired])
        return not_held(motion, np.union1d(support(motion.vector), support(scaled)))

    def _conflict_error(self, conflict: Conflict, sides: np.ndarray) -> SparseLsqError:
        form, rows = self.system.form, self._rows
        B = real_matrix(rows.matrix) if form.paired else rows.matrix
        found = conflicts.certificate(conflict, form.scaling.rows, B, form.split(sides), Options())
        if found is None:
            return conflicts.unproved()
        return rows.conflict(found.unpaired(of_rows=True) if form.paired else found)
