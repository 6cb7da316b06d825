"""Motions that a square matrix does not resist and that exact rows allow: the evidence that a problem is singular."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...certificates import checks
from ...certificates.checks import Certificate
from ...certificates.terms import normalised
from ...kernels.doubledouble import accumulate, widen
from ...problem.options import Options
from ...problem.real_form import RealForm
from ...problem.scaling import Scaling
from ...problem.system import System
from ...support.precision import as_csr, norm, residual, unit_scale
from ...support.probing import PROBE_STEPS, PROBE_TOL, ROUGH_VECTOR, support
from ..corrections import Corrections
from ..driver import Driver, Failure, Strategy
from ..methods.reduced_point import ReducedPoint
from ..quadratic.strategies import HESSIAN_NOISE
from ..rank.redundancy import dropped_rows
from .polishing import Check, certified


class FlatMotions:
    """The v with H v = B'y and B v = 0, for an H whose diagonal is near 1 and the exact rows B of a System.

    Refinement on a factor of H + s I multiplies each eigenvector by s / (s + its eigenvalue). With s at the level of
    rounding errors, a few steps leave only the null space. Raises Failure if the matrix cannot be factored.
    """

    def __init__(self, system: System, H: sparse.csr_array, symmetric: bool, options: Options) -> None:
        options = options.auxiliary()
        redundancy = dropped_rows(system, options)
        self._count = system.exact
        self._kept = np.arange(system.exact) if redundancy is None else redundancy.kept
        self._system = system.with_kept_rows(self._kept)
        self._H = H
        point = ReducedPoint(self._system, options, H, symmetric)
        self._correct = Driver(_FACTORS if symmetric else _FACTORS[1:], point).factor().correct

    def part_of(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The flat part v of a vector, and its reactions y. None if it has none."""
        system = self._system
        v, y = widen(start), np.zeros((2, system.exact))
        for _ in range(PROBE_STEPS):
            forces = residual(self._H, v, -residual(system.transposed, y, np.zeros_like(v)))
            dv, dy = self._correct(forces[0], residual(system.F, v, np.zeros_like(y))[0])
            before = norm(v[0])
            accumulate(v, dv)
            accumulate(y, dy)
            # A random vector of n entries has about 1 / sqrt(n) of its length along a given motion.
            if not PROBE_TOL * before / np.sqrt(len(start)) < norm(v[0]) < np.inf:
                return None
            factor = unit_scale(abs(v[0]).max())
            v, y = factor * v, factor * y
        reactions = np.zeros(self._count)
        reactions[self._kept] = y[0]
        return v[0], reactions

    def sample(self, seed: int = 0) -> tuple[np.ndarray, np.ndarray] | None:
        return self.part_of(np.random.default_rng(seed).standard_normal(self._system.n))


def _factored(point: ReducedPoint, by: Callable[[ReducedPoint, float], Corrections]) -> Corrections:
    refinement = by(point, HESSIAN_NOISE)
    if not norm(refinement.remaining_probe_error) <= np.sqrt(refinement.system.n) / PROBE_TOL:
        raise Failure("refinement diverges")
    return refinement


_FACTORS: tuple[Strategy[ReducedPoint, Corrections], ...] = (
    Strategy("saddle", partial(_factored, by=ReducedPoint.by_static_pivoting)),
    Strategy("saddle", partial(_factored, by=ReducedPoint.by_lu)),
)


def null_vector(M: sparse.csr_array, options: Options, check: Check | None = None) -> Certificate | None:
    """A null vector of M, if it has one, by the search for the rank under M's own scaling. It is checked by default."""
    exponents = Scaling.of_rows(as_csr(abs(M))).columns
    rng = np.random.default_rng(3)
    start = normalised(rng.uniform(1, 2, len(exponents)) * rng.choice([-1, 1], len(exponents)), -exponents)
    return certified(check or partial(checks.null_vector, M), M, start, options)


class Sample(NamedTuple):
    """A flat motion and its reactions, in the caller's variables and in those of the real form."""

    v: np.ndarray
    y: np.ndarray
    scaled_v: np.ndarray
    scaled_y: np.ndarray


def sampled(form: RealForm, H: sparse.csr_array, symmetric: bool, options: Options) -> Sample | None:
    """A random flat motion of a matrix in the real form. None if it has none, or cannot be factored."""
    try:
        found = FlatMotions(form.system, H, symmetric, options).sample()
    except Failure:
        return None
    if found is None:
        return None
    v, y = found
    return Sample(form.joined(form.scaling.unknowns(v)), form.joined(form.scaling.multipliers(y)), v, y)


def free_motion(
    K: sparse.csr_array,
    B: sparse.csr_array,
    form: RealForm,
    sample: Sample | None,
    symmetric: bool,
    options: Options,
    M: sparse.csr_array | None = None,
) -> Certificate | None:
    """A motion that the rows B allow and K does not resist, and that moves no mass M.

    The `sample` is from a matrix that has such motions as its null space, and which may be `symmetric`.
    """
    walls = sparse.vstack([K, B] if M is None else [K, B, M], format="csr")
    bordered = checks.bordered(K, B, M)
    check = partial(checks.free_motion, K, bordered)
    if sample is not None:
        v, y = sample.v, sample.y
        likely = form.numbers(support(sample.scaled_v, ROUGH_VECTOR))
        if M is None and (certificate := _free_multipliers(K, B, v, y, likely)) is not None:
            return certificate
        # Only an indefinite or unsymmetric K has reactions, so slight ones are first taken for rounding errors.
        choices = [np.zeros_like(y), y] if y.any() else [y]
        if abs(sample.scaled_y).max(initial=0.0) > ROUGH_VECTOR * abs(sample.scaled_v).max():
            choices.reverse()
        for reactions in choices:
            places = np.append(likely, len(v) + form.numbers(support(sample.scaled_y * reactions.any(), ROUGH_VECTOR)))
            if (certificate := certified(check, bordered, np.append(v, reactions), options, places)) is not None:
                return certificate
    certificate = null_vector(walls, options)
    if certificate is None and B.shape[0] and not symmetric:
        # If the left and right null vectors are orthogonal, a shift does not make the matrix regular.
        return null_vector(bordered, options, check)
    return certificate


def _free_multipliers(
    K: sparse.csr_array, B: sparse.csr_array, v: np.ndarray, y: np.ndarray, moved: np.ndarray
) -> Certificate | None:
    """The motion v, if the unknowns that it has `moved` have no stiffness among themselves, as a pressure has none.

    An assembler leaves rounding errors where their coupling should be zero. Rows of such entries cannot cancel, so this
    motion is checked in a norm.
    """
    if K[moved][:, moved].count_nonzero():
        return None
    return checks.balanced_motion([K], B, Scaling.of_square(K, B), v * (K.diagonal() == 0), y)
