"""The directions in which conjugate gradients search: those that keep the exact rows, less any known null vectors."""

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.krylov import dots
from ...problem.options import Options
from ...problem.system import System
from ...support.caching import cached_property
from ...support.precision import as_csr, norm, scale_rows
from ..plan import Plan
from . import Stalled
from .preconditioners import Diagonal, Preconditioner, reciprocal
from .products import SUBSTITUTION_COST, Products, iteration_cost, multiplied

# The largest share of a gap that one projection may leave. Each iteration makes two, which leave 1e-8. With a larger
# share the iterates drift off the exact rows, and a smaller one sends more problems to a factorization.
_PROJECTION_ERROR = 1e-4
_POWER_STEPS = 2  # for the `gains`; each costs a product with the preconditioner, and their user allows a margin
# The damping is often an eigenvalue itself, and the Gauss-Radau recurrence is unstable with its node on one. This share
# of it keeps clear of the rounding errors in the Ritz values, and loses a tenth in the bound.
_FLOOR_SHARE = 0.9
_SOLVE_CALL_COST = 60e-6  # seconds; a rough figure, like the costs in `products`


class Projection:
    """Projects onto the null space of the exact rows B, orthogonally in a diagonal metric D. It factors B D^-1 B'."""

    def __init__(self, system: System, metric: Diagonal, options: Options) -> None:
        self._B = system.exact_rows
        self._transposed = as_csr(self._B.T)
        self._inverse = metric.inverse
        M = scale_rows(self._transposed, np.sqrt(metric.inverse))
        plan = Plan.of(System.plain(M), options.auxiliary())
        self._factor = plan.factor(M, "cholesky")
        if not self._factor.rate <= _PROJECTION_ERROR:
            raise Stalled("the constraints are nearly dependent")
        self.cost = 2 * (_SOLVE_CALL_COST + SUBSTITUTION_COST * plan.analysis.entries + iteration_cost(self._B))

    def forces_for(self, gaps: np.ndarray) -> np.ndarray:
        """The y for which x = D^-1 B'y has B x = gaps."""
        return self._factor.solve(gaps)

    def nearest(self, gaps: np.ndarray) -> np.ndarray:
        """The shortest x with B x = gaps."""
        return multiplied(self._transposed, self.forces_for(gaps), self._inverse)

    def gaps(self, X: np.ndarray) -> np.ndarray:
        """-B X."""
        return -multiplied(self._B, X)

    def balance(self, R: np.ndarray, multipliers: np.ndarray) -> None:
        """Let the multipliers take up what they can of the residual R.

        That keeps R, and so the rounding errors of projecting it, small: Gould, Hribar and Nocedal, SIAM J. Sci.
        Comput. 23 (2001).
        """
        change = self.forces_for(self.gaps(self._inverse[:, None] * R))
        R += multiplied(self._transposed, change)
        multipliers += change


@dataclass(frozen=True, eq=False)
class Subspace:
    """A preconditioner, confined to the directions of search. U `null_vectors` has orthonormal columns."""

    products: Products
    preconditioner: Preconditioner
    projection: Projection | None
    null_vectors: np.ndarray

    @classmethod
    def of(cls, products: Products, preconditioner: Preconditioner, options: Options) -> "Subspace":
        system = products.system
        projection = None
        if system.exact:
            metric = preconditioner if isinstance(preconditioner, Diagonal) else Diagonal.jacobi(products)
            projection = Projection(system, metric, options)
        return cls(products, preconditioner, projection, np.empty((system.n, 0)))

    @property
    def cost(self) -> float:
        """The predicted cost of one iteration."""
        projections = 0.0 if self.projection is None else self.projection.cost
        return iteration_cost(self.products.system.F) + self.preconditioner.cost + projections

    def without(self, null_vector: np.ndarray) -> "Subspace":
        """The subspace with one more null vector taken out."""
        z = self.deflated(self.deflated(null_vector))  # the second pass removes the rounding errors of the first
        z = z / norm(self.products.system.units * z[:, 0])
        return replace(self, null_vectors=np.hstack([self.null_vectors, z]))

    def deflated(self, X: np.ndarray) -> np.ndarray:
        """X less its part along the null vectors."""
        return X - self.null_vectors @ (self._duals.T @ X) if self.null_vectors.size else X

    def feasible(self, gaps: np.ndarray) -> np.ndarray:
        """A short step that closes these gaps of the exact rows."""
        if self.projection is None:
            return np.zeros((self.products.system.n, gaps.shape[1]))
        return self.deflated(self.projection.nearest(gaps))

    def confined(self, X: np.ndarray) -> np.ndarray:
        """X, projected into the subspace."""
        if self.projection is not None:
            X = X + self.projection.nearest(self.projection.gaps(X))
        return self.deflated(X)

    def direction(self, R: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The preconditioned residual. R and the multipliers are balanced first, in place."""
        if self.projection is not None:
            self.projection.balance(R, multipliers)
        if self.null_vectors.size:
            R -= self._duals @ (self.null_vectors.T @ R)
        return self.confined(self.preconditioner(R))

    def size(self, R: np.ndarray) -> np.ndarray:
        """The norm of each residual, as a run would measure it. R is overwritten."""
        Z = self.direction(R, np.zeros((self.products.system.exact, R.shape[1])))
        return np.sqrt(abs(dots(R, Z)))

    @cached_property
    def floor(self) -> float:
        """What damping alone shows: inverse(M) N has no eigenvalue below this. It may be 0."""
        if not isinstance(self.preconditioner, Diagonal):
            return 0.0
        ratios = self.products.damping * self.preconditioner.inverse
        return _FLOOR_SHARE * float(ratios.min()) if len(ratios) else 0.0

    @cached_property
    def gains(self) -> np.ndarray:
        """The largest |v|, |U v| and |C v| for a vector v of the subspace with v'M v = 1.

        Unless M is diagonal they are estimates, which can be a few times too small.
        """
        system, norms = self.products.system, self.products.norms
        if isinstance(self.preconditioner, Diagonal):
            sizes = np.sqrt(self.preconditioner.inverse)
        else:
            V = np.random.default_rng(26).standard_normal((system.n, 1))
            for _ in range(_POWER_STEPS):
                V = norms[:, None] * V / (np.sqrt(dots(V, V)[0]) or 1.0)
                V = norms[:, None] * self.direction(V, np.zeros((system.exact, 1)))
            sizes = np.sqrt(norm(V[:, 0])) * reciprocal(norms)
        return np.array([(sizes * factors).max(initial=0.0) for factors in (1.0, system.units, norms)])

    @cached_property
    def _duals(self) -> np.ndarray:
        return self.products.system.units[:, None] ** 2 * self.null_vectors
