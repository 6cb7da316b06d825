"""Directions of negative curvature: the evidence that a quadratic objective has no minimum.

Bisection finds a shift s that makes H + s D definite while s / 2 does not. Inverse iteration on that factor then gains
at least a bit in each step against every eigenvalue that is not negative.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ...certificates import checks, verdicts
from ...certificates.checks import Certificate
from ...certificates.terms import normalised
from ...errors import SparseLsqError
from ...problem.assembly import Assembly
from ...problem.options import Options
from ...problem.problem import Problem
from ...problem.scaling import Scaling
from ...problem.system import System
from ...support.messages import listing
from ...support.precision import EPS, as_csr, column_norms, norm
from ...support.probing import ROUGH_VECTOR, support
from ..methods.saddle_point import NotDefinite, SaddleOptions, SaddlePoint
from ..plan import DENSE_LIMIT
from ..quadratic.indefinite import STIFF_ADVICE
from ..quadratic.strategies import HESSIAN_NOISE
from ..rank.redundancy import dropped_rows
from . import flat
from .polishing import certified, nearly_cancelled

_STEPS = 60  # of inverse iteration, at a bit each: the digits of a double, and some for an unlucky start
# A wider gap between two root weights is narrowed to 2^this for the search. The heavy rows then hold to 2^-32 of their
# terms, which polishing can tell from rows that do not hold, and double-double has room for three such gaps.
_WIDEST_GAP = 16
# The weights of the exact rows that cost doubles and double-double a fifth and two fifths of their bits.
_MU, _PRECISE_MU = 2.0**5, 2.0**22


@dataclass(frozen=True, eq=False)
class Lowest:
    """A direction near that of the least eigenvalue of H against D, and a `shift` at which H + shift D is definite."""

    direction: np.ndarray
    shift: float


def lowest(
    system: System, H: Sequence[sparse.csr_array], D: np.ndarray, setting: SaddleOptions, options: Options
) -> Lowest | None:
    """For the Hessian of the System's soft rows plus the terms H, where its exact rows leave x free. D is positive."""
    known = None

    def factored(shift: float) -> SaddlePoint | None:
        nonlocal known
        diagonal = as_csr(sparse.diags_array(shift * D))
        try:
            point = SaddlePoint(system, options, [*H, diagonal], setting, known)
        except NotDefinite:
            return None
        known = point.known
        return point

    least = HESSIAN_NOISE * (EPS if setting.precise else 1.0) * setting.mu**2
    # No eigenvalue is beyond these: by Gershgorin for H, and by the trace for the soft rows.
    largest = 2.0 * ((abs(H[0]) @ D**-0.5 * D**-0.5).max() if H else system.n)
    point, shift = _bisected(factored, least, max(least, largest))
    if point is None:
        return None
    v = np.random.default_rng(6).standard_normal(system.n) / np.sqrt(D)
    for _ in range(_STEPS):
        v = point.correct(D * v / norm(np.sqrt(D) * v), np.zeros(system.exact))[0]
        if not 0 < norm(v) < np.inf:
            return None
    return Lowest(direction=v, shift=shift)


def _bisected(
    factored: Callable[[float], SaddlePoint | None], low: float, high: float
) -> tuple[SaddlePoint | None, float]:
    """The factor at the least shift that gives one, to a factor of 2, and that shift."""
    if (point := factored(low)) is not None:
        return point, low
    while high > 2 * low:
        middle = np.sqrt(low * high)
        if (trial := factored(middle)) is None:
            low = middle
        else:
            point, high = trial, middle
    return point or factored(high), high


def null_vector_of_sum(
    parts: Sequence[sparse.csr_array], rounding: float, B: sparse.csr_array, options: Options
) -> Certificate | None:
    """One of B and of the rows whose Gram matrix has these high and low `parts`, with errors of `rounding`."""
    options = options.auxiliary()
    scaling = Scaling.of_square(parts[0], B, semidefinite=True)
    system = System.exact_only(scaling.matrix(B))
    if (redundancy := dropped_rows(system, options)) is not None:
        system = system.with_kept_rows(redundancy.kept)
    H = [scaling.symmetric(part) for part in parts]
    if (found := lowest(system, H, np.ones(system.n), SaddleOptions(precise=True), options)) is None:
        return None
    check = partial(checks.null_vector_of_sum, parts, rounding, B)
    return certified(check, B, normalised(found.direction, -scaling.columns), options, support(found.direction))


def no_minimum(problem: Problem, assembly: Assembly, width: int, options: Options) -> SparseLsqError:
    """The error for a real indefinite problem that could not be solved. `width` is 2 if it stands for a complex one."""
    options = options.auxiliary()
    A = problem.A[assembly.soft_rows]
    B = sparse.vstack([problem.A[assembly.exact_rows], problem.B], format="csr")
    fault = "it is singular to working precision, so there is no single minimum"
    found = flat.null_vector(sparse.vstack([A, B], format="csr"), options)
    if found is None and problem.signs is not None and (problem.signs < 0).any():
        roots = problem.signs[assembly.soft_rows] / problem.deviations()[assembly.soft_rows]
        fault = "the negative rows outweigh or cancel the positive ones, so there is no minimum"
        found = next(filter(None, _outweighed(A, roots, B, assembly, options)), None)
    if found is None:
        remedy = STIFF_ADVICE if assembly.system.beyond_cholesky else "Add positive rows or constraints"
        return verdicts.unsolved("A' diag(signs) A is too ill-conditioned", remedy.rstrip("."))
    found = found.unpaired() if width == 2 else found
    where = " on the null space of B" if B.shape[0] else ""
    return verdicts.unbounded(
        found,
        f"A' diag(signs) A is not positive definite{where}: {fault} (see unknowns {listing(found.support)}). "
        "Check the signs, or add positive rows or constraints",
    )


def _outweighed(
    A: sparse.csr_array, roots: np.ndarray, B: sparse.csr_array, assembly: Assembly, options: Options
) -> Iterator[Certificate | None]:
    """What a search in doubles finds, and then one in double-double."""
    system = _with_narrow_gaps(assembly.system)
    if not (system.soft and system.weights_can_be_squared):
        return
    D = column_norms(system.F, system.root_weights[0]) ** 2
    D[D == 0] = np.median(D[D > 0])
    check = partial(checks.no_curvature_of_squares, A, roots, B)
    precise = SaddleOptions(precise=True, mu=_PRECISE_MU if system.exact else 1.0, split=system.n > DENSE_LIMIT)
    for setting in (SaddleOptions(mu=_MU if system.exact else 1.0), precise):
        if (found := lowest(system, [], D, setting, options)) is None:
            continue
        v = normalised(found.direction, -assembly.column_exponents)
        likely = support(np.sqrt(D) * found.direction, ROUGH_VECTOR)
        yield certified(check, B, v, options, likely)
        yield certified(check, sparse.vstack([B, A[nearly_cancelled(A, v)]], format="csr"), v, options, likely)


def _with_narrow_gaps(system: System) -> System:
    if not system.soft:
        return system
    exponents = np.frexp(system.root_weights[0])[1]
    levels, places = np.unique(exponents, return_inverse=True)
    narrowed = np.append(0, np.cumsum(np.diff(levels).clip(0, _WIDEST_GAP)))
    return replace(system, root_weights=np.ldexp(system.root_weights, narrowed[places] - narrowed[-1] // 2 - exponents))
