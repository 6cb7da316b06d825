"""The iterative solver for a System of any rank whose exact rows are independent, and its choice of preconditioner."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...kernels.doubledouble import widen
from ...problem.goal import EVERY_DIGIT, Goal
from ...problem.options import Options
from ...problem.system import System
from ...support.precision import EPS
from ...support.probing import support
from ..answer import Answer, Answers
from ..assessment import ACCEPTED_ERROR
from ..plan import Plan
from ..refinement import refine
from . import Stalled, probe
from .budget import Affordable, Budget, no_rival
from .choice import certified
from .iteration import Iteration
from .outlook import Outlook
from .preconditioners import DampedFactor, Diagonal
from .probe import Findings
from .products import Products
from .subspace import Subspace

_MAX_SPREAD = 200  # binary orders of magnitude of the weights, or of the units, whose fourth powers stay in range
# If the diagonal of N varies by this, its least entry is 2,800 times the squared damping. With more, the damping would
# begin to swamp it.
_DAMPED_CONDITION = 1e9
# With a gap in the singular values a few steps do. The cap is a convention: a lower one sends more problems to the
# search for the rank, and a higher one wastes more steps before that.
_DAMPED_STEPS = 40
# What may be accepted where the null space is exact only to rounding. No factorization would do much better there, and
# it stays a hundred times below the error that brings a warning.
_INEXACT_ERROR = 1e-10
_ADVICE = "The iteration has come to rest short of full accuracy. Regularise with damp, or factor a matrix."
_COARSE_ADVICE = "The products of A have fewer digits than doubles. Compute them in float64, or ask for less with rtol."


def advice(products: Products) -> str:
    """What the caller can do about an inaccurate answer of an iteration with these products."""
    return _ADVICE if products.precision <= EPS else _COARSE_ADVICE


class KrylovSolver:
    """Gives the solutions of minimum norm. Errors up to `accepted_error` are as small as the data allow."""

    backend = "builtin"

    def __init__(self, findings: Findings, options: Options, method: str = "iterative") -> None:
        self.findings = findings
        self._options = options
        self.method = method
        self._space = findings.space
        self.system = findings.space.products.system
        self._empty = np.flatnonzero(self._space.products.norms == 0)
        inexact = findings.perturbation > EPS
        # The margin on the perturbation is that of ACCEPTED_ERROR on EPS.
        self.accepted_error = max(_INEXACT_ERROR, 8 * findings.perturbation) if inexact else ACCEPTED_ERROR

    @classmethod
    def of(
        cls,
        system: System,
        outlook: Outlook,
        options: Options,
        affordable: Affordable,
        count: int,
        rival: Callable[[], float] = no_rival,
    ) -> "KrylovSolver":
        """The solver with the preconditioner that suits `count` right-hand sides. Raises Stalled if none does."""
        if system.spread > _MAX_SPREAD or system.units.min(initial=1.0) < 2.0**-_MAX_SPREAD:
            raise Stalled("the weights or the columns differ too much in size")
        options.report("probing with conjugate gradients")
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(
                certified(Products.of(system), outlook, options, Budget(affordable, count, options.rtol, rival)),
                options,
            )

    @classmethod
    def on_damped_factor(cls, plan: Plan) -> "KrylovSolver":
        """The solver whose preconditioner is a DampedFactor. Raises Stalled unless the singular values have a gap."""
        products = Products(plan.system)
        if Diagonal.jacobi(products).plain(plan.system.units)[1] > _DAMPED_CONDITION:
            raise Stalled("the columns differ too much in size")
        space = Subspace.of(products, DampedFactor(products, plan), plan.options)
        plan.options.report("probing with conjugate gradients")
        findings = probe.certify(space, Budget(lambda spent, _: spent <= _DAMPED_STEPS * space.cost, 1), 0)
        return cls(findings, plan.options, "cholesky")

    @property
    def nullity(self) -> int | None:
        """None if there is a null space, which has not been counted."""
        return self._known_nullity if self.findings.null_vector is None else None

    def count_nullity(self, affordable: Callable[[float, float], bool]) -> int | None:
        count = probe.count_null_vectors(self.findings, affordable)
        return self._known_nullity + count if count else None

    def undetermined(self) -> np.ndarray:
        """The unknowns in which some null vector is nonzero."""
        findings, norms = self.findings, self._space.products.norms
        if not findings.deficient:
            return self._empty
        Z = self._space.null_vectors if findings.null_vector is None else findings.null_vector[:, None]
        error = findings.perturbation * math.sqrt(len(Z))
        is_moved = norms == 0
        for z in Z.T:
            is_moved[support(norms * z, error)] = True
        return np.flatnonzero(is_moved)

    def null_vector(self) -> np.ndarray:
        found = self.findings.null_vector
        return self._space.null_vectors.sum(axis=1) if found is None else found

    @property
    def takes_blocks(self) -> bool:
        """A caller's operator takes one vector at a time, and need not be safe to share between threads."""
        return self.system.operator is None and self._options.preconditioner is None

    def cofactor_product(self, linear_term: np.ndarray, tolerance: float) -> Answer:
        system = self.system
        zeros = np.zeros((2, system.F.shape[0]))
        if not self.findings.deficient:
            return self.solve(zeros, Goal(tolerance), linear_term)
        # The part of v outside the null space is the solution of minimum norm for the right-hand side F v.
        squares = system.units**2
        part = self.solve(
            self._space.products.residual((-linear_term / squares)[:, :, None], zeros[:, :, None])[:, :, 0]
        )
        return self.solve(zeros, Goal(tolerance), squares * widen(part.x[0])).plus(
            "projection off the null space", part.error
        )

    def solve(self, g: np.ndarray, goal: Goal = EVERY_DIGIT, linear_term: np.ndarray | None = None) -> Answer:
        """The answer for g. A `linear_term` must be orthogonal to the null space."""
        self._options.report("refining")
        answers = self.solve_block(g[:, :, None], goal, None if linear_term is None else linear_term[:, :, None])
        return answers.column(0).advised(advice(self._space.products))

    def solve_block(self, g: np.ndarray, goal: Goal = EVERY_DIGIT, linear_term: np.ndarray | None = None) -> Answers:
        iteration = Iteration(self.findings, g, linear_term, goal)
        answers = refine(self.system, g, iteration, self._options.max_iterations, goal)
        remainder = answers.remainder._replace(residual=iteration.residual_errors(answers))
        return replace(answers, remainder=remainder, method=self.method, backend=self.backend)

    @property
    def _known_nullity(self) -> int:
        return len(self._empty) + self._space.null_vectors.shape[1]
