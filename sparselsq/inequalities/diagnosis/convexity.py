"""Whether P is positive semidefinite, and if it is not, by how much it falls short."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...certificates import checks, verdicts
from ...certificates.checks import Certificate
from ...errors import InputError
from ...problem.options import Options
from ...problem.system import System
from ...solver.evidence.curvature import lowest
from ...solver.methods.reduced_point import ReducedPoint
from ...solver.methods.saddle_point import SaddleOptions
from ...support.messages import listing
from ...support.probing import ROUGH_VECTOR, support

# With a diagonal near 1, a negative eigenvalue smaller than this is taken for rounding in P. That allows for a P that
# was stored with 12 digits.
_CONVEXITY_TOL = 1e-11
# Entries that are rounded by a share t move no eigenvalue by more than t times the largest sum of a row's magnitudes.
# This t is that of correlations printed with two decimals. Beyond it, a wrong sign is the likelier cause.
_COARSEST_ROUNDING = 1e-2
_SINGLE_EPS = float(np.finfo(np.float32).eps)


@dataclass(frozen=True, eq=False)
class _Shortfall:
    """P + shift D is definite, where D is the diagonal of P if `is_relative`, and otherwise the identity.

    `share` is the shift relative to the norm of P in that scaling, and `harm` relative to a typical diagonal entry.
    """

    certificate: Certificate
    is_relative: bool
    shift: float
    share: float
    harm: float


def is_convex(H: sparse.csr_array, options: Options) -> bool:
    """For a diagonal near 1: by Gershgorin's discs if they tell, and otherwise by the signs of a factor's pivots."""
    if (abs(H).sum(axis=1) <= 2 * H.diagonal() + _CONVEXITY_TOL).all():
        return True
    return ReducedPoint(_free(H), options, H).eigenvalues_below(-_CONVEXITY_TOL) == 0


def error(P: sparse.csr_array, options: Options) -> InputError | None:
    """The error for the caller's P, if a direction of negative curvature shows that it is not convex."""
    relative = _shortfall(P, True, options)
    if relative is not None and relative.shift <= _COARSEST_ROUNDING**2:  # no other remedy could do notably less harm
        shortfalls = [relative]
    else:
        shortfalls = list(filter(None, (relative, _shortfall(P, False, options))))
    if not shortfalls:
        return None
    if rounded := [one for one in shortfalls if one.share <= _COARSEST_ROUNDING]:
        least = min(rounded, key=lambda one: one.harm)
        certificate, advice = least.certificate, _advice(P, least)
    else:
        certificate, advice = shortfalls[0].certificate, "Check the signs of P"
    message = (
        f"P is not positive semidefinite, so the problem is not convex: it curves downwards along unknowns "
        f"{listing(certificate.support)}. {advice}"
    )
    return verdicts.not_convex(certificate, message, "P")


def _shortfall(P: sparse.csr_array, is_relative: bool, options: Options) -> _Shortfall | None:
    used = np.flatnonzero(np.diff(P.indptr))
    diagonal = P.diagonal()[used]
    if not len(used) or (is_relative and diagonal.min() <= 0):
        return None
    largest = abs(P.data).max()
    roots = np.sqrt(diagonal if is_relative else np.full(len(used), largest))
    H = sparse.csr_array(P[used][:, used] / roots[:, None] / roots)
    found = lowest(_free(H), [H], np.ones(len(used)), SaddleOptions(), options.auxiliary())
    if found is None:
        return None
    certificate = None
    # An entry of the diagonal is the plainest evidence. Otherwise the unknowns that move most are tried alone first.
    for columns in ([diagonal.argmin()], support(found.direction, ROUGH_VECTOR), slice(None)):
        v = np.zeros(P.shape[0])
        v[used[columns]] = (found.direction / roots)[columns]
        certificate = certificate or checks.negative_curvature(P, v)
    if certificate is None:
        return None
    shift = found.shift * (1.0 if is_relative else largest)
    harm = shift if is_relative else shift / (np.median(abs(diagonal)) or shift)
    return _Shortfall(certificate, is_relative, shift, found.shift / abs(H).sum(axis=1).max(), harm)


def _advice(P: sparse.csr_array, shortfall: _Shortfall) -> str:
    # The margin keeps the mended P clear of singular, also if the sum is rounded to float32 again.
    shift = 1.5 * shortfall.shift
    with np.errstate(over="ignore", under="ignore"):
        is_single = np.array_equal(P.data.astype(np.float32), P.data)
    if is_single:
        shift += _SINGLE_EPS * (1.0 if shortfall.is_relative else P.diagonal().max())
    unit = 10.0 ** np.floor(np.log10(shift))
    number = f"{np.ceil(shift / unit) * unit:.0e}"
    cause = "to float32" if is_single and shortfall.share <= 2 * _SINGLE_EPS else "to a few digits"
    remedy = f"add {number} * P.diagonal()" if shortfall.is_relative else f"add {number}"
    return (
        f"It does so by only {shortfall.share:.0e} of its size, which rounding its entries {cause} can explain. "
        f"If they were rounded, {remedy} to the diagonal of P, or pass it with all its digits"
    )


def _free(H: sparse.csr_array) -> System:
    return System.exact_only(sparse.csr_array((0, H.shape[0])))
