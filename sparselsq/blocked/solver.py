"""A problem in blocks, factored: its refusals, its answers and its variances."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..core import equilibration
from ..core.plan import Plan
from ..core.system import Answer, System
from ..errors import AccuracyWarning, MethodError
from ..inputs.options import Options
from ..kernels.doubledouble import widen
from ..methods import weighting
from ..methods.deferred_correction import USABLE
from ..rank.deflation import DeflatedSolver
from ..rank.redundancy import Redundancy
from ..rank.solver import ConstraintPresolve
from ..support.messages import TRUSTED_ERROR, listing, warn
from ..support.precision import EPS, as_csr, complement, norm, residual
from .distributed import DistributedRows
from .weighting import BlockedDeferredCorrection

# Variances are extrapolated from two weights, which must be light, since rounding errors grow with them.
_LIGHT, _RATIO, _HEAVIEST = 2.0**14, 8.0, 2.0**26
_RTOL = 1e-10
_EVEN = 10  # binary orders of magnitude in the scales of the columns, which cannot change a clear rank


class BlockSolver(ConstraintPresolve):
    def __init__(self, distributed: DistributedRows, options: Options, variances: bool) -> None:
        self.system, self.options, self._exponents = (
            distributed.assembly.system,
            options,
            distributed.assembly.column_exponents,
        )
        if self.system.exact and len((redundancy := Redundancy(self.system, options)).dropped):
            self.redundancy = redundancy
            self._confirm(redundancy)
        system = self.system.reduced(np.empty(0, int), self.kept)
        met = np.concatenate([*distributed.columns, system.F.indices])
        if len(unmet := complement(met, system.n)):
            raise _refusal(unmet)
        route = weighting.tuned(
            BlockedDeferredCorrection(distributed, system, options, _LIGHT if variances else weighting.FIRST)
        )
        if route.inverse.rate > USABLE:
            raise _refusal(route.inverse.weak_columns(route.inverse.resolution / USABLE))
        assert isinstance(route, BlockedDeferredCorrection)
        self._route = route

    def variances(self) -> np.ndarray:
        self.options.report("computing the variances")
        route = self._route
        values, error = route.variances(), 0.0
        if route.system.exact:
            lighter = route.reweighted(route.mu / _RATIO).variances()
            while True:
                # The weight's trace is c / mu^2 to first order, and the next order is `slackness` times smaller.
                trace = (lighter - values) / (_RATIO**2 - 1)
                errors = abs(trace) * (_RATIO**2 * route.slackness() + route.inverse.rate)
                held = abs(values - trace) <= np.minimum(10 * errors, 1e-3 * values)
                if held.any() and not self._are_fixed(held):  # some are only far smaller than the weight's trace
                    held[:] = False
                with np.errstate(divide="ignore", invalid="ignore"):
                    error = float((errors / abs(values - trace))[~held].max(initial=0.0))
                if error <= max(_RTOL, route.inverse.rate) or route.mu >= _HEAVIEST:
                    break
                route = route.reweighted(route.mu * _RATIO)
                lighter, values = values, route.variances()
            values = np.where(held, 0.0, np.maximum(values - trace, 0.0))
        if not (error := error + route.inverse.rate) <= TRUSTED_ERROR:
            warn(AccuracyWarning(f"the variances may be off by a share of {error:.0e}; those of factorize are better"))
        with np.errstate(over="ignore", under="ignore"):
            return np.ldexp(values, -2 * self._exponents)

    def _confirm(self, redundancy: Redundancy) -> None:
        """The columns are scaled by their weights, which if stiff can make independent exact rows look alike."""
        B = self.system.exact_rows
        if np.ptp(self._exponents[B.indices] if B.nnz else 0) <= _EVEN:
            return
        if len(Redundancy(replace(self.system, F=self._unweighted()), self.options).dropped) < len(redundancy.dropped):
            raise _refusal(np.unique(B[redundancy.dropped].indices))

    def _unweighted(self) -> sparse.csr_array:
        """The exact rows, equilibrated on their own."""
        B = self.system.exact_rows
        B = equilibration.scaled(B, np.zeros(B.shape[0], np.int32), self._exponents.min() - self._exponents)
        return equilibration.scaled(B, *equilibration.equilibrate(B))

    def _are_fixed(self, unknowns: np.ndarray) -> bool:
        """Whether the exact rows alone determine the marked unknowns, so that they can balance any load on them."""
        rows = as_csr(self._unweighted()[self.kept].T)
        met = (np.diff(rows.indptr) > 0) | unknowns
        rows, load = as_csr(rows[met]), widen(unknowns[met] * np.random.default_rng(15).uniform(1, 2, met.sum()))
        forces = DeflatedSolver(Plan.of(System.plain(rows), self.options.auxiliary())).solve(load).x
        return norm(residual(rows, forces, load)[0]) <= 100 * EPS

    def _independent(self, g: np.ndarray) -> Answer:
        self.options.report("refining")
        answer = self._route.solve(g, EPS)
        return replace(answer, advice="The problem is too ill-conditioned for blocks; use solve.")


def _refusal(columns: np.ndarray) -> MethodError:
    return MethodError(
        f"the rows do not determine the unknowns {listing(np.sort(columns))}, or their weights differ too much for "
        "solve_blocked. Add a datum as equality, give the heaviest rows sigma=0, or use solve"
    )
