"""Factors a problem in blocks, checks that it has full rank, and computes its solutions and variances."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ..certificates import verdicts
from ..errors import MethodError
from ..factor.forms import RTOL
from ..kernels.doubledouble import widen
from ..problem import equilibration
from ..problem.goal import EVERY_DIGIT, Goal
from ..problem.options import Options
from ..problem.system import System
from ..solver.answer import Answer
from ..solver.assessment import TRUSTED_ERROR, warn_of_doubt
from ..solver.evidence import flat
from ..solver.methods import weighting
from ..solver.methods.deferred_steps import USABLE_RATE
from ..solver.plan import Plan
from ..solver.rank.deflation import DeflatedSolver
from ..solver.rank.redundancy import dropped_rows
from ..support.messages import listing
from ..support.precision import EPS, as_csr, complement, norm, residual
from ..support.probing import support
from .distributed import DistributedRows
from .weighting import BlockedDeferredCorrection

# Variances are extrapolated from two weights mu of the exact rows, which leaves an error of the order 1 / mu^4. The
# rounding errors are of the order EPS mu, so mu starts where the two are small, at 1e-17 and 4e-12.
_FIRST_MU = 2.0**14
_MU_RATIO = 8.0  # a smaller ratio takes more factorizations, and a larger one overshoots into rounding errors
_MAX_MU = 2.0**26  # here EPS mu reaches TRUSTED_ERROR
# Column scales within this many powers of two are not blamed for exact rows that look dependent. A smaller spread
# refuses more problems, and a larger one leaves more of them to a refinement that stalls and warns.
_HARMLESS_SPREAD = 10
# The entries that may come to this process in the search for a null vector. They take 240 MB, and are those of a plane
# network of over a million unknowns. With a higher limit, an error could take longer than a solution.
_MOST_GATHERED = 2e7


class BlockSolver:
    """Solves a problem in blocks by the method of weighting, after dropping any redundant exact rows.

    `functions` are the rows whose variances will be wanted.
    """

    def __init__(self, distributed: DistributedRows, options: Options, functions: sparse.csr_array) -> None:
        self.options = options
        self._exponents = distributed.assembly.column_exponents
        self._whole = whole = distributed.assembly.system
        redundancy = dropped_rows(whole, options)
        self.system = system = whole if redundancy is None else whole.with_kept_rows(redundancy.kept)
        self._redundancy = redundancy
        self.kept = np.arange(whole.exact) if redundancy is None else redundancy.kept
        met = np.concatenate([*distributed.columns, system.F.indices])
        if len(unmet := complement(met, system.n)):
            raise _refusal(distributed, unmet, options)
        self._functions, self._sizes = equilibration.with_unit_rows(functions, self._exponents)
        mu = _FIRST_MU if functions.shape[0] else weighting.FIRST
        route = weighting.tuned(BlockedDeferredCorrection(distributed, system, options, mu, self._functions))
        if route.inverse.rate > USABLE_RATE:
            weak = route.inverse.weak_columns(route.inverse.resolution / USABLE_RATE)
            raise _refusal(distributed, np.union1d(weak, support(route.inverse.weakest.vector)), options)
        if not route.least_contraction and np.ptp(self._exponents[system.F.indices]) > _HARMLESS_SPREAD:
            # The columns are scaled by their weights, which has made independent exact rows nearly parallel.
            raise _refusal(distributed, np.unique(system.F.indices), options)
        assert isinstance(route, BlockedDeferredCorrection)
        self._route = route

    def variances(self) -> np.ndarray:
        """Those of the functions. With exact rows, they are extrapolated to an infinite weight mu."""
        self.options.report("computing the variances")
        if self._route.system.exact:
            values, error = self._extrapolated_variances()
        else:
            values = self._route.variances()
            error = self._route.inverse.rate
        if not error <= TRUSTED_ERROR:
            warn_of_doubt(f"the variances may be off by a share of {error:.0e}; those of factorize are better")
        with np.errstate(over="ignore", under="ignore"):
            return np.ldexp(values, 2 * self._sizes)

    def _extrapolated_variances(self) -> tuple[np.ndarray, float]:
        """Richardson's extrapolation in 1 / mu^2, and its relative error. mu grows until that meets RTOL."""
        route = self._route
        values = route.variances()
        lighter = route.reweighted(route.mu / _MU_RATIO).variances()
        while True:
            # A finite mu adds a bias of c / mu^2 to first order. The next term is the contraction times that.
            bias = (lighter - values) / (_MU_RATIO**2 - 1)
            errors = abs(bias) * (_MU_RATIO**2 * route.contraction_factor() + route.inverse.rate)
            fixed = abs(values - bias) <= np.minimum(10 * errors, 1e-3 * values)
            if fixed.any() and not self._are_fixed(fixed):  # some are not zero, only far below the bias
                fixed[:] = False
            with np.errstate(divide="ignore", invalid="ignore"):
                error = float((errors / abs(values - bias))[~fixed].max(initial=0.0))
            if error <= max(RTOL, route.inverse.rate) or route.mu >= _MAX_MU:
                return np.where(fixed, 0.0, np.maximum(values - bias, 0.0)), error + route.inverse.rate
            route = route.reweighted(route.mu * _MU_RATIO)
            lighter = values
            values = route.variances()

    def _are_fixed(self, functions: np.ndarray) -> bool:
        """Whether the exact rows B alone determine the marked functions.

        They do if B'y = c has a solution for a random combination c of them. B is equilibrated on its own for that.
        """
        B = self._whole.exact_rows
        G = self._functions[functions]
        shifts = self._exponents.min() - self._exponents
        B = equilibration.scaled(B, np.zeros(B.shape[0], np.int32), shifts)
        row_exponents, columns = equilibration.equilibrate(B)
        rows = as_csr(equilibration.scaled(B, row_exponents, columns)[self.kept].T)
        G = equilibration.with_unit_rows(G, shifts + columns)[0]
        load = np.random.default_rng(15).uniform(1, 2, G.shape[0]) @ G
        met = (np.diff(rows.indptr) > 0) | (load != 0)
        rows = as_csr(rows[met])
        load = widen(load[met])
        multipliers = DeflatedSolver(Plan.of(System.plain(rows), self.options.auxiliary())).solve(load).x
        return norm(residual(rows, multipliers, load)[0]) <= 100 * EPS

    def solve(self, d: np.ndarray, goal: Goal = EVERY_DIGIT) -> Answer:
        """The answer for the right-hand sides d of the exact rows. Raises Conflict if they contradict each other."""
        if self._redundancy is None:
            return self._solve_kept(d, goal)
        # The rows that were set aside are held against x to within rounding, so that x needs every digit.
        solve_kept = partial(self._solve_kept, goal=goal.tightened())
        return self._redundancy.restored_or_nearest(solve_kept(d[:, self.kept]), d, self._route.step_for, solve_kept)

    def _solve_kept(self, d: np.ndarray, goal: Goal) -> Answer:
        self.options.report("refining")
        answer = self._route.solve(np.ascontiguousarray(d), goal)
        answer = answer.advised("The problem is too ill-conditioned for blocks; use solve.")
        return replace(answer, method=self._route.method, backend=self._route.backend)


def _refusal(distributed: DistributedRows, suspects: np.ndarray, options: Options) -> MethodError:
    """For a factor that is of no use. A null vector is sought among the `suspects`, and then among all unknowns."""
    n = distributed.n
    choices = [np.isin(np.arange(n), suspects)]
    if len(suspects) < n:
        choices.append(np.ones(n, bool))
    for marked in choices:
        rows = distributed.gathered(marked, _MOST_GATHERED)
        if rows is not None and (found := flat.null_vector(rows, options)) is not None:
            found = found.spread(np.flatnonzero(marked), n)
            message = f"the rows do not determine the unknowns {listing(found.support)}"
            remedy = "Add a datum as equality, or use solve"
            return verdicts.needs_full_rank(found, f"{message}, and solve_blocked needs full rank. {remedy}")
    return MethodError(
        "solve_blocked could not solve this problem, which may have a solution: it is too ill-conditioned for blocks, "
        "or its weights differ too much. Check that it has a datum, give the heaviest rows sigma=0, or use solve"
    )
