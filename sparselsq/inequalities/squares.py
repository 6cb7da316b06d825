"""What a search needs to know of a least-squares problem: its faces are confirmed and assessed on the original rows."""

from collections.abc import Callable
from dataclasses import dataclass

from .exact_faces import ExactFaces, Solved
from .pivoting import finish
from .program import Point, Program
from .search import FEW_PIVOTS, MOST_PIVOTS, Optimum, Search
from .verification import DEPENDENT_FACE, NEARLY_ACTIVE, uncertainty

_ADVICE = (
    "The problem is too stiff to confirm which inequalities are active; make the heaviest rows exact, or add damp."
)


@dataclass(frozen=True, eq=False)
class Squares:
    """The Objective of `bounded.solve`. `guess` finds a face by dense methods, where they apply."""

    program: Program
    exact: ExactFaces
    guess: Callable[[], Point | None]
    starts_in_multiprecision: bool

    def guesses(self) -> list[Callable[[], Point | None]]:
        return [self.guess]

    def confirmed(self, guess: Point) -> Point | None:
        point, done = finish(self.program, self.exact, guess, FEW_PIVOTS, persist=False)
        return point if done else None

    def assessed(self, search: Search, point: Point) -> Optimum:
        program, exact = self.program, self.exact
        if not isinstance(point.result, Solved):  # the face has been solved on the normal matrix alone
            point, done = finish(program, exact, program.point(point.x, point.z, point.side), MOST_PIVOTS)
            if not done:
                search.examiner.give_up(point)
        answer = point.result.answer
        assessment = answer.assessment.plus("multipliers of doubtful sign", point.result.sign_error, _ADVICE)
        assessment = assessment.plus(DEPENDENT_FACE, exact.dependence_error(point), _ADVICE)
        assessment = assessment.plus(NEARLY_ACTIVE, uncertainty(program, exact.solve_near, point), _ADVICE)
        doubt = None
        if exact.stiff:
            doubt = "under such weights, the multipliers may have fewer digits than x"
        elif answer.method != "cholesky":
            doubt = f"the face was solved by {answer.method}, whose multipliers may have fewer digits than x"
        # Multiprecision needs a single optimum, and would not take nearly dependent rows as the face's solver has.
        record = answer.record() | {"assessment": assessment, "final": answer.final or not point.result.unique}
        return Optimum(point=point, doubt=doubt, **record)

    def in_multiprecision(self, guess: Point) -> Optimum:
        point = self.exact.precise_optimum(guess)
        return Optimum(point=point, **point.result.answer.record())
