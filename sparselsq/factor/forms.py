"""The forms u C v' of the cofactor matrix C, to a tolerance. Variances, covariances and leverages are such forms.

The table at the end has the ways to compute them, the cheapest first.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..solver.assessment import warn_of_doubt
from ..solver.driver import Driver, Failure, Strategy
from ..support.caching import once
from ..support.messages import listing
from ..support.precision import EPS
from . import by_solves
from .cofactors import DoubleInverse
from .inverses import FEW_SUBSTITUTIONS, Inverse, Inverses, substitute

# The documented default tolerance of the statistics. Doubles meet it while the condition of the normal equations is
# below about RTOL / EPS = 5e5, so a tighter one would send more problems to double-double.
RTOL = 1e-10
# A cap on the entries of the factor that are read to mend single values by substitution. A lower one warns of values
# that could have been mended, and a higher one can take a solve for every unknown of a large problem.
_SUBSTITUTION_BUDGET = 2e9
# A variance that is this small beside its terms is taken to be zero because of the constraints. Double-double leaves
# EPS^2 = 5e-32 of the terms, and this allows 2000 times as much.
_ZERO = 1e-28
_SQUARED_ZERO = 1e-56  # substitution gives a variance as a sum of squares, so its rounding error is squared too
_ZERO_MARGIN = 10  # bits by which the ratio of the lightest weight to the heaviest must stay above such a zero

_EXTREME_WEIGHTS = "the weights or scales are too extreme for them. Make the heaviest rows exact with sigma=0"
_ROUNDED_PRODUCTS = "the rounding errors of the operator exceed rtol. Loosen rtol, or pass A as a matrix"


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of rows u and v, in the System's variables.

    Attributes:
        peers: For covariances, the indices of the two pairs that are their variances. The tolerance is then relative
            to the geometric mean of those, and otherwise to the value itself.
        of_rows: Whether u and v are rows of the problem. The tolerance is then absolute, and the projection off the
            null space changes nothing.
    """

    U: sparse.csr_array
    V: sparse.csr_array
    peers: tuple[np.ndarray, np.ndarray] | None = None
    of_rows: bool = False

    def scale(self, values: np.ndarray) -> np.ndarray:
        """What the errors of these values are measured against."""
        if self.of_rows:
            return np.ones(len(values))
        if self.peers is None:
            return abs(values)
        first, second = self.peers
        return np.sqrt(abs(values[first])) * np.sqrt(abs(values[second]))


def forms(inverses: Inverses, pairs: Pairs, rtol: float, what: str, names: np.ndarray | None = None) -> np.ndarray:
    """u C v' for each pair. If some miss the tolerance, a warning says `what` they are, and lists their `names`."""
    inverses.basic.warn_of_dropped_rows()
    count, n = pairs.U.shape
    if not count or not n:
        return np.zeros(count)
    has_entries = inverses.model.problem.operator is None
    values, inexact = Driver(_TABLE if has_entries else _OF_OPERATORS, _Request(inverses, pairs, rtol)).factor()
    if len(inexact):
        named = listing(inexact if names is None else np.unique(names[inexact]))
        advice = _EXTREME_WEIGHTS if has_entries else _ROUNDED_PRODUCTS
        warn_of_doubt(f"the {what} {named} may be inaccurate: {advice}")
    return values


@dataclass(eq=False)
class _Request:
    """The task of the table. `doubles` is the inverse in doubles, once a row has taken values from it."""

    inverses: Inverses
    pairs: Pairs
    rtol: float
    doubles: DoubleInverse | None = None

    @once
    def basic_rows(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        basic = self.inverses.basic
        return basic.without_fixed_unknowns(self.pairs.U), basic.without_fixed_unknowns(self.pairs.V)

    def projection(self, inverse: Inverse) -> tuple[np.ndarray, np.ndarray]:
        """What the minimum-norm solution's forms have beyond the basic solution's, and the size of its terms."""
        if self.pairs.of_rows:
            return np.zeros(self.pairs.U.shape[0]), np.zeros(self.pairs.U.shape[0])
        return self.inverses.basic.projection(inverse.times, self.pairs.U, self.pairs.V)


class _Found(NamedTuple):
    """The values, and the indices of those that miss the tolerance."""

    values: np.ndarray
    inexact: np.ndarray

    def checked(self) -> "_Found":
        if len(self.inexact):
            raise Failure(f"{len(self.inexact):,} of {len(self.values):,} values miss the tolerance")
        return self


def _solves_are_cheaper(request: _Request) -> bool:
    return not request.pairs.of_rows and by_solves.is_cheaper(request.inverses.model.router, request.pairs.V)


def _by_solves(request: _Request) -> _Found:
    pairs = request.pairs
    values, errors = by_solves.forms(request.inverses.model.router, pairs.U, pairs.V, request.rtol, pairs.scale)
    return _Found(values, _beyond(errors, request.rtol * pairs.scale(values)))


def _in_doubles(request: _Request) -> _Found:
    return _from_doubles(request, request.inverses.in_doubles(request.rtol))


def _can_measure_growth(request: _Request) -> bool:
    return request.doubles is not None and request.doubles.can_measure_growth


def _with_measured_growth(request: _Request) -> _Found:
    """The same values as `_in_doubles` has found, with a measurement of their errors in place of a bound."""
    assert request.doubles is not None
    request.doubles.measure_growth()
    return _from_doubles(request, request.doubles)


def _from_doubles(request: _Request, given: DoubleInverse) -> _Found:
    inverse, basic = request.inverses.estimates(given, *request.basic_rows())
    assert isinstance(inverse, DoubleInverse)
    request.doubles = inverse
    change, terms = request.projection(inverse)
    values = basic.values + change
    scale = request.pairs.scale(values)
    errors = _projected_errors(basic.values, basic.errors, terms, scale)
    return _Found(values, _beyond(errors, request.rtol * scale)).checked()


def _in_double_double(request: _Request) -> _Found:
    """The last row. Its values are kept even if some miss the tolerance."""
    inverses, pairs = request.inverses, request.pairs
    U, V = request.basic_rows()
    inverse, basic = inverses.estimates(inverses.in_double_double(), U, V)
    change, terms = request.projection(inverse)
    inexact = _beyond(basic.errors, request.rtol * pairs.scale(basic.values + change))
    affordable = max(FEW_SUBSTITUTIONS, int(_SUBSTITUTION_BUDGET / max(1, inverses.basic.plan().analysis.entries)))
    zero = _ZERO
    if len(inexact) <= affordable:
        substitute(inverse, U, V, inexact, basic)
        zero = _SQUARED_ZERO
    values = basic.values + change
    scale = pairs.scale(values)
    limits = request.rtol * scale
    if _only_constraints_explain(request, zero):
        # A covariance is no sum of squares, even if it comes from substitution.
        shares = zero if pairs.peers is None else np.where(pairs.peers[0] == pairs.peers[1], zero, _ZERO)
        limits += shares * basic.sizes
    inexact = _beyond(_projected_errors(basic.values, basic.errors, terms, scale), limits)
    cancelled = inexact[EPS * terms[inexact] > limits[inexact] / 2]
    if 0 < len(cancelled) <= affordable:
        mended = _from_projected_rows(request, inverse, cancelled, values, np.maximum(basic.sizes, terms))
        inexact = np.setdiff1d(inexact, mended)
    return _Found(values, inexact)


def _from_projected_rows(
    request: _Request, inverse: Inverse, chosen: np.ndarray, values: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Find the `chosen` values again, with u and v projected in place of C. Returns those that have been mended.

    Rounding is then magnified by the ratio of the basic solution's standard deviation to theirs, and not by its square.
    """
    basic, pairs = request.inverses.basic, request.pairs
    basis = basic.null_space().basis()
    U, V = (basic.without_fixed_unknowns(basis.projected_rows(M[chosen])) for M in (pairs.U, pairs.V))
    found = request.inverses.estimates(inverse, U, V)[1]
    trial = values.copy()
    trial[chosen] = found.values
    growth = np.sqrt(sizes / abs(trial))
    growth[chosen] += np.sqrt(found.sizes / abs(found.values))
    growth = 2 * growth if pairs.peers is None else growth[pairs.peers[0]] + growth[pairs.peers[1]]
    is_mended = found.errors / pairs.scale(trial)[chosen] + EPS * growth[chosen] <= request.rtol
    values[chosen[is_mended]] = found.values[is_mended]
    return chosen[is_mended]


def _only_constraints_explain(request: _Request, zero: float) -> bool:
    """Whether a variance below this share of its terms is due to the constraints. Extreme weights can cause one too."""
    model = request.inverses.model
    if request.pairs.of_rows or not len(model.router.route.kept):
        return False
    return bool(2 * model.assembly.system.spread < -np.log2(zero) - _ZERO_MARGIN)


def _projected_errors(values: np.ndarray, errors: np.ndarray, terms: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The errors after a projection with these `terms`. It shrinks the inverse's own error, but not the rounding."""
    if not terms.any():
        return errors
    return errors * np.minimum(1, scale / np.maximum(abs(values), 1e-300)) + EPS * terms


def _beyond(errors: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The indices of the errors that exceed their limits, or are NaN."""
    return np.flatnonzero(~(errors <= limits))


_TABLE: tuple[Strategy[_Request, _Found], ...] = (
    Strategy("solves", lambda request: _by_solves(request).checked(), _solves_are_cheaper),
    Strategy("doubles", _in_doubles, lambda request: request.inverses.may_use_doubles),
    Strategy("doubles with measured growth", _with_measured_growth, _can_measure_growth),
    Strategy("double-double", _in_double_double),
)
_OF_OPERATORS: tuple[Strategy[_Request, _Found], ...] = (Strategy("solves", _by_solves),)
