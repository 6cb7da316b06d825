"""The search for eigenpairs: run Lanczos, refine and lock what it finds, count, and go on until none is missing.

A run converges only on the eigenvalues that stand out as seen from its shift. So the shift follows the wanted ones:
close up to a cluster, past the negative factors of a structure in tension, or out to the modes of tiny masses.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...problem.goal import Goal
from ...solver.assessment import MINOR_ERROR, TRUSTED_ERROR, Assessment
from ...solver.driver import Failure
from ...support.precision import EPS
from . import lanczos, ritz
from .pencil import NEAR_ZERO, Pencil
from .ritz import CLEARANCE, Pairs
from .shifted import Inverse
from .sturm import Sturm

_RUNS = 60  # a cap, so that a hopeless search ends; it is raised by one for each few modes that are asked for
# The most vectors that one run looks for. The work of keeping its basis orthogonal grows with their square.
_BATCH = 64
# The columns of a block. A solve for 2 to 8 of them takes three times as long as for one, and one for 16 little more.
# In benchmarks/fem/eigenvalues.py a block repays that from _MANY vectors on.
_WIDTH = 8
_WIDEST = 32
_MANY = 12
# The relative residual of a vector for every digit. An eigenvalue's estimate is its square over the CLEARANCE.
_RESIDUAL = 1e-10
# An estimate above this repeats the run with care: on refined solves. It overstates an error by up to 1 / CLEARANCE.
_WORTH_CARE = MINOR_ERROR / CLEARANCE
# With no eigenvalue in sight, the shift moves by so many times the distance of the nearest. A run sees that far.
_STRIDE = 1e5
# A shift stays at least this share of its old distance from the next Ritz value, which is known no better.
_NEAREST = 1e-3
# These shares of a move are tried in turn, until the shift passes no eigenvalue that is still missing.
_SHORTER_MOVES = (1.0, 0.5, 0.1, 1e-2, 1e-3, 1e-4)
# A vector whose mass is within so many rounding errors of zero has an infinite eigenvalue.
_MASSLESS = 16.0
# Such rounding errors make eigenvalues of about the least ratio over EPS, or less for a smooth vector. One that a count
# shows below this multiple of that ratio is taken as genuine. It decides only which error a failed search raises.
_GENUINE = 1e11

_ILL_CONDITIONED = "K is too ill-conditioned. Use fewer elements, or constraints in place of very stiff springs."
_UNCONFIRMED = f"The count of pivots could not confirm that no mode was missed. {_ILL_CONDITIONED}"


class TooFew(Exception):
    """The pencil has only so many finite eigenvalues of the wanted kind."""

    def __init__(self, found: int) -> None:
        super().__init__(found)
        self.found = found


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """In the caller's units. The vectors X are orthonormal in M, and the largest entry of each is positive.

    The values that `are_zero` could be made so by the rounding of the entries of K.
    """

    values: np.ndarray
    errors: np.ndarray
    X: np.ndarray
    residuals: np.ndarray
    are_zero: np.ndarray
    assessment: Assessment


def eigenpairs(pencil: Pencil, inverse: Inverse, count: int, goal: Goal, target: float | None = None) -> Eigenpairs:
    """The `count` eigenvalues that are nearest to the `target`, or else the next above the shift of the inverse.

    Raises TooFew, or Failure if they cannot be found.
    """
    search = _Search(pencil, inverse, goal, target)
    sturm = Sturm(pencil, count, target, pencil.counted(inverse), goal.rtol or _WORTH_CARE, goal.rtol)
    for _ in range(_RUNS + count // _WIDTH):
        found = len(search.pairs)
        if found < count:
            if not search.extend(count - found, 1 if count - found < _MANY else _WIDTH):
                raise TooFew(found) if search.is_beyond_all else Failure("no further eigenvalue can be found")
            continue
        # What a run has missed is mostly further copies, and each needs a column of its own.
        batch = min(sturm.verdict(search.pairs).missing, max(count, _WIDEST))
        if not batch or not search.extend(batch, min(batch, _WIDEST)):
            break
    if len(search.pairs) < count:
        raise Failure("the Lanczos method does not converge")
    return _for_the_caller(pencil, search.pairs, sturm)


def _for_the_caller(pencil: Pencil, pairs: Pairs, sturm: Sturm) -> Eigenpairs:
    verdict, wanted = sturm.verdict(pairs), sturm.wanted(pairs)
    errors = verdict.errors
    worst = float((errors / verdict.sizes)[wanted].max())
    assessment = Assessment.of("the residuals", worst, _ILL_CONDITIONED if worst < np.inf else _UNCONFIRMED)
    if pencil.doubt:
        assessment = assessment.plus("constraints that may not be redundant", np.inf, pencil.doubt)
        errors = np.full(len(errors), np.inf)
    X = pencil.displacements(pairs.X[:, wanted]) * np.sqrt(pencil.unit)
    peaks = X[abs(X).argmax(axis=0), np.arange(len(wanted))]
    return Eigenpairs(
        values=pairs.values[wanted] * pencil.unit,
        errors=errors[wanted] * pencil.unit,
        X=X * (abs(peaks) / peaks),
        residuals=pairs.residuals[wanted],
        are_zero=pairs.are_zero[wanted],
        assessment=assessment,
    )


class _Search:
    """The `pairs` that have been found, and the inverse with which the next run starts.

    Without a target, no eigenvalue between the first shift and the present one is ever missing.
    """

    def __init__(self, pencil: Pencil, inverse: Inverse, goal: Goal, target: float | None) -> None:
        self.pairs = Pairs.none(pencil)
        self._pencil = pencil
        self._inverse = inverse
        self._home = inverse
        self._base = pencil.counted(inverse)
        self._is_interior = target is not None
        self._zero = NEAR_ZERO * pencil.least if self._is_interior else min(abs(inverse.shift), pencil.least)
        self._tolerance = goal.rtol / 10 if goal.rtol else MINOR_ERROR
        self._residual = max(_RESIDUAL, np.sqrt(self._tolerance * CLEARANCE) / 4) if goal.rtol else _RESIDUAL
        self._worth_care = goal.rtol / 2 if goal.rtol else _WORTH_CARE
        self._rng = np.random.default_rng(33)
        self._is_careful = False
        self._is_patient = False
        self._has_met_infinity = False
        self._has_counted_more = False
        self._last: lanczos.Run | None = None

    @property
    def is_beyond_all(self) -> bool:
        """Whether the search has ended for lack of eigenvalues, and not for lack of accuracy."""
        is_complete = len(self.pairs) >= self._pencil.most
        is_far = self._outwards > self._pencil.largest and not self._has_counted_more
        return is_complete or self._has_met_infinity or is_far

    @property
    def _outwards(self) -> float:
        """How far out the shift is. A search for the lowest eigenvalues only moves up."""
        return abs(self._inverse.shift) if self._is_interior else self._inverse.shift

    def extend(self, count: int, width: int) -> bool:
        """One run for so many more pairs. False if a further run would be of no use."""
        pencil = self._pencil
        room = pencil.most - len(self.pairs)
        if room <= 0 or self._has_met_infinity or not self._choose_shift():
            return False
        request = lanczos.Request(
            count=min(count, _BATCH),
            width=min(width, room),
            tolerance=self._residual,
            zero=self._zero,
            both_sides=self._is_interior,
            patient=self._is_patient,
            careful=self._is_careful,
        )
        self._last = run = lanczos.run(pencil, self._respond, self._inverse.shift, self.pairs, request, self._rng)
        if not len(run.values):
            return not self._is_patient
        return self._lock(run, run.X[:, :room]) or not self._is_patient

    def _lock(self, run: lanczos.Run, X: np.ndarray) -> bool:
        """Refine the new vectors, and keep them unless a further run can do better. False if none is of any use."""
        is_near = self.pairs.are_near(run.values)
        locked, X = self.pairs[~is_near], np.hstack([self.pairs.X[:, is_near], X])
        pairs = ritz.refined(self._pencil, self._inverse, X, locked, self._tolerance, self._is_interior)
        is_poor = len(pairs) < X.shape[1] or (pairs.relative_errors > self._worth_care).any()
        if is_poor and not self._is_careful:
            self._is_careful = True
            self._last = None
            return True
        if len(pairs) <= np.count_nonzero(is_near):  # the run has found nothing but rounding errors
            self._last = replace(run, values=np.empty(0), ahead=np.empty(0))
            return False
        ahead = pairs.values - self._inverse.shift
        ahead = ahead[(pairs.relative_errors > TRUSTED_ERROR) & (abs(ahead) > abs(pairs.values) / 2)]
        if len(ahead) and not self._is_patient:
            # Later vectors would inherit these errors, and a nearer shift makes smaller ones.
            self._last = replace(
                run, values=np.empty(0), ahead=ahead[np.argsort(abs(ahead))], doubt=abs(ahead).min() / 4
            )
            return True
        is_infinite = _MASSLESS * pairs.mass_noise >= 1
        self._has_met_infinity = bool(is_infinite.any())
        self._has_counted_more = False
        self.pairs = locked.merged(pairs[~is_infinite])
        return True

    def _respond(self, F: np.ndarray) -> np.ndarray:
        solve = self._inverse.refined_response if self._is_careful else self._inverse.response
        return self._pencil.joined(solve(self._pencil.real(F)))

    def _choose_shift(self) -> bool:
        """Move it if the last run calls for that. False if it has passed all eigenvalues."""
        run, self._is_patient = self._last, False
        if run is None:
            return True
        if len(run.values) and self._is_interior and self._inverse is not self._home:
            self._inverse = self._home
            return True
        if len(run.values) and not run.is_slow and len(run.values) < _BATCH:
            return True
        if len(run.ahead):
            self._is_patient = not self._move(_approach(run, self._inverse.shift, self._zero))
            return True
        if self._outwards > self._pencil.largest / EPS:
            return False
        self._is_patient = not self._move(_STRIDE * run.reach * (-1 if self._is_interior else 1))
        if self._is_interior:
            self._home = self._inverse
        return True

    def _move(self, distance: float) -> bool:
        pencil, start = self._pencil, self._inverse.shift
        for share in _SHORTER_MOVES:
            shift = start + share * distance
            if abs(shift - start) <= 1 / _NEAREST * EPS * abs(start):
                break
            if (inverse := pencil.inverse(shift)) is None:
                continue
            passed = np.count_nonzero(self.pairs.values < shift)
            if self._is_interior or pencil.counted(inverse) == self._base + passed:
                self._inverse = inverse
                return True
            self._has_counted_more |= shift < _GENUINE * pencil.least
        return False


def _approach(run: lanczos.Run, shift: float, zero: float) -> float:
    """A move to about as far from the next eigenvalue as the wanted ones are from each other.

    If they span many decades, its own size sets a limit, since no run resolves a small eigenvalue from far away.
    """
    first = float(run.ahead[0])
    spread = min(np.ptp(run.ahead[run.ahead * first > 0]), max(abs(shift + first), zero) / _NEAREST)
    return first * (1 - float(np.clip(max(spread / 2, run.doubt) / abs(first), _NEAREST, 0.5)))
