"""The seminormal equations R'R x = g, where R'R = M'M, and an estimate of how fast refinement with R converges."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from ..kernels.convergence import largest_eigenvalue_bound
from ..support.caching import cached_property
from ..support.precision import EPS, as_csr, column_norms, complement, norm, product, scale, unit_rows, unit_scale
from . import factorization
from .analysis import Analysis
from .dense_rows import Correction
from .factorization import Kind, OrderedFactor
from .scaled_rows import ScaledRows

# A factor is trusted if a step of refinement leaves at most this share of the error. Ten steps then gain 17 digits.
TRUSTED_RATE = 0.02
# The first solve, those ten, and one that shows that they have converged. A factor that needs more is given up.
TRUSTED_STEPS = 12
ROUNDING = 4 * EPS  # backward error of a factorization, for column norms near 1: in M'M for Cholesky, in M for QR
CHOLESKY_SHIFT = 2 * ROUNDING  # lets a singular matrix through, so that its pivots can be read
_LEAST_SHIFT = EPS**2  # the first for QR after a breakdown: a damping of EPS, the rounding of a column
# Inverse iteration may start nearly orthogonal to the vector that it seeks. A random unit vector has a component
# below 1 / (SAFETY_FACTOR * sqrt(n)) along a given one about once in a thousand times.
SAFETY_FACTOR = 1e3
# Three steps show a singular value that is too small. Proving that none is may take more, and after ten steps only
# the tenth root of SAFETY_FACTOR * sqrt(n) is left in the eigenvalue, which is 4 for a million unknowns.
_STEPS, MOST_STEPS = 3, 10
# A pivot is tiny up to this multiple of the resolution. The pivot of a dependent column is the resolution divided by
# that column's entry in the unit null vector, so this sees a vector that is spread evenly over 90,000 unknowns. A
# larger value suspects more columns that are sound, and a smaller one leaves more to inverse iteration.
_TINY_PIVOT = 300
_MAX_WEAK_DIRECTIONS = 16  # with more tiny pivots than this, inverse iteration for their vectors costs too much
# Trial vectors beyond one for each tiny pivot, for weak directions that no pivot shows. One that is missed costs
# another factorization, and each vector two solves.
SPARE_VECTORS = 3
_REGULARISING_ROUNDS = 4  # a cap, since each takes a factorization; what is still weak then shows in `rate`


@dataclass(frozen=True)
class SingularPair:
    """An estimate v of the right singular vector for the smallest singular value, with |R v| and |M v|.

    `lower_bound` is below the factor's smallest singular value in all but about one case in a thousand.
    """

    vector: np.ndarray
    of_factor: float
    of_matrix: float
    lower_bound: float


@dataclass(frozen=True, eq=False)
class Seminormal:
    """Applies the inverse of M'M through its triangular factor `root`, and a `correction` for any dense rows.

    `M` is stored with its columns multiplied by `scales`, which brings their norms near 1. `regularised` lists the
    columns that got a unit row to keep the sparse rows of full rank; the correction takes these rows out again.

    `undetermined_columns` is not empty if the sparse rows leave more unknowns undetermined than the dense rows could
    fix. It lists these unknowns, and the solves are then of no use.
    """

    M: sparse.csr_array | ScaledRows
    scales: np.ndarray
    kind: Kind
    root: OrderedFactor
    correction: Correction | None = None
    undetermined_columns: tuple[int, ...] = ()
    regularised: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        M: sparse.csr_array | ScaledRows,
        dense: np.ndarray,
        regularised: np.ndarray,
        analysis: Analysis,
        kind: Kind,
        backend: str,
        shift: float,
        may_be_singular: bool = True,
    ) -> "Seminormal":
        """Factor M'M + shift I, with a larger shift if that breaks down.

        The rows marked `dense` enter by a low-rank correction. `regularised` is a first guess at the columns that
        the other rows leave undetermined. A matrix that `may_be_singular` gets at least CHOLESKY_SHIFT for Cholesky.
        """

        def factored(S: sparse.csr_array) -> Seminormal:
            least = CHOLESKY_SHIFT if kind == "cholesky" else _LEAST_SHIFT
            trial = max(shift, least) if kind == "cholesky" and may_be_singular else shift
            while (root := factorization.factor(S, analysis, kind, backend, trial)) is None:
                if trial > 1:
                    raise ArithmeticError("the factorization of a finite, strongly damped matrix broke down")
                # Each try takes a factorization, and 16 lead from the least shift to 1.
                trial = max(100 * trial, least)
            return cls(M=S, scales=scales, kind=kind, root=root)

        if isinstance(M, ScaledRows):
            if not dense.any():
                scales = unit_scales(column_norms(M.F, M.rows), False)
                M = replace(M, columns=scales)
                return replace(factored(M.matrix()), M=M)
            M = M.matrix()
        scales = unit_scales(column_norms(M[~dense] if dense.any() else M), bool(dense.any()))
        M = scale(M, columns=scales)
        if not dense.any():
            return factored(M)
        S = M[~dense]
        n = M.shape[1]
        regularised = np.union1d(regularised, complement(S.indices, n))
        part = cls.with_dense_rows(
            lambda P: factored(as_csr(sparse.vstack([S, P], format="csr"))), M[dense], regularised
        )
        return replace(part, M=M)

    @staticmethod
    def with_dense_rows(
        factored: Callable[[sparse.csr_array], "Seminormal"], D: sparse.csr_array, regularised: np.ndarray
    ) -> "Seminormal":
        """Factor the sparse rows, regularised as far as they need it, and add the correction for the dense rows D.

        `factored(P)` factors the sparse rows together with the unit rows P. The result's `M` does not include D.
        """
        for attempt in range(_REGULARISING_ROUNDS):
            part = factored(unit_rows(regularised, D.shape[1]))
            # For QR as for Cholesky, the correction squares the condition of the sparse part. So the limit is that
            # of a trusted Cholesky factor, whose shift and rounding come to 3 ROUNDING.
            limit = np.sqrt(max(part.root.shift, 3 * ROUNDING) / TRUSTED_RATE)
            if attempt == _REGULARISING_ROUNDS - 1 or part.weakest.of_matrix > limit:
                break
            regularised = np.union1d(regularised, part.weak_columns(limit))
        # Each dense row can fix one direction. The rest is a margin for columns that were regularised needlessly.
        if len(regularised) > 2 * D.shape[0] + 4 * _MAX_WEAK_DIRECTIONS:
            return replace(part, undetermined_columns=tuple(regularised.tolist()))
        return replace(part, correction=Correction.of(part.root, D, regularised), regularised=tuple(regularised))

    @property
    def backend(self) -> str:
        return self.root.triangle.backend

    @property
    def resolution(self) -> float:
        """The singular value below which the factor shows only its own shift and rounding errors."""
        return float(np.sqrt(self.root.shift + (ROUNDING if self.kind == "cholesky" else ROUNDING**2)))

    def solve(self, g: np.ndarray) -> np.ndarray:
        """The solution of M'M x = g, for the matrix as it was given."""
        scales = self.scales if g.ndim == 1 else self.scales[:, None]
        x = self.solve_scaled(scales * g)
        return np.multiply(x, scales, out=x)

    def solve_scaled(self, g: np.ndarray) -> np.ndarray:
        if g.ndim == 2 and g.shape[1] == 1:
            return self.solve_scaled(g[:, 0])[:, None]
        if g.ndim == 2 and not self.root.takes_blocks:
            return np.column_stack([self.solve_scaled(column) for column in g.T])
        z = self.root.forward(g)
        return self.root.backward(z if self.correction is None else self.correction.solve(z))

    @cached_property
    def weakest(self) -> SingularPair:
        """The smallest singular pair, by inverse iteration. It stops early once the factor can be trusted."""
        n = self.M.shape[1]
        v = np.random.default_rng(0).standard_normal(n)
        v /= norm(v)
        log_growth = 0.0
        for step in range(1, MOST_STEPS + 1):
            w = self.solve_scaled(v)
            growth = norm(w)
            if not 0 < growth < np.inf or self.undetermined_columns:
                return SingularPair(vector=v, of_factor=0.0, of_matrix=0.0, lower_bound=0.0)
            of_factor = float(np.sqrt(abs(v @ (w / growth)) / growth))
            v = w / growth
            log_growth += np.log(growth)
            lower_bound = largest_eigenvalue_bound(log_growth, step, n, SAFETY_FACTOR) ** -0.5
            if self._rate_for(lower_bound) <= TRUSTED_RATE:
                break
            if step >= _STEPS and self._rate_for(of_factor) > TRUSTED_RATE:
                break
        image = product(self.M, v) if sparse.issparse(self.M) else self.M @ v
        return SingularPair(vector=v, of_factor=of_factor, of_matrix=norm(image), lower_bound=lower_bound)

    @property
    def trusted(self) -> bool:
        """Whether refinement is sure to converge quickly. That also proves the rank to be full."""
        return self.rate <= TRUSTED_RATE and self._rate_for(self.weakest.lower_bound) <= TRUSTED_RATE

    @cached_property
    def rate(self) -> float:
        """The estimated fraction of the error that a step of refinement leaves. From 1 up, refinement may diverge."""
        weakest = self.weakest
        if not weakest.of_factor:
            return np.inf
        return max(self._rate_for(weakest.of_factor), abs(1 - (weakest.of_matrix / weakest.of_factor) ** 2))

    def tiny_pivots(self) -> np.ndarray:
        """The columns that look dependent on earlier ones."""
        return self.root.order[abs(self.root.triangle.diagonal()) <= _TINY_PIVOT * self.resolution]

    def weak_columns(self, limit: float, spare: int = SPARE_VECTORS) -> np.ndarray:
        """Unknowns to fix, so as to remove the singular values up to `limit`, and in any case the smallest."""
        if self.undetermined_columns:
            return np.array(self.undetermined_columns)
        tiny = self.tiny_pivots()
        if len(tiny) > _MAX_WEAK_DIRECTIONS or not self.weakest.of_factor:
            return tiny
        # A tiny pivot only marks the dependent column that came last. Fixing the unknowns with the largest entries
        # in the singular vectors leaves a better conditioned problem.
        n = self.M.shape[1]
        V = np.random.default_rng(1).standard_normal((n, min(n, max(1, len(tiny) + spare))))
        V[:, 0] = self.weakest.vector
        for _ in range(2):
            V = orthonormal(self.solve_scaled(V))
        values, directions = ritz(self.M, V)
        return leading_rows(directions[:, values <= max(limit, values[-1])])

    def _rate_for(self, singular_value: float) -> float:
        """The rate of refinement that the shift and rounding errors cause along a direction with this value."""
        share = self.resolution / singular_value
        return share**2 if self.kind == "cholesky" else 2 * share


def unit_scales(norms: np.ndarray, has_dense_rows: bool) -> np.ndarray:
    """Powers of two that bring the norms of the sparse rows' columns near 1."""
    if has_dense_rows:
        norms = np.where(norms > 0, norms, np.median(norms[norms > 0]) if norms.any() else 1.0)
    return unit_scale(norms)


def orthonormal(V: np.ndarray) -> np.ndarray:
    return linalg.qr(V, mode="economic", check_finite=False)[0]


def ritz(M: sparse.csr_array | ScaledRows, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values of M on the span of the orthonormal V, descending, and their vectors."""
    k = V.shape[1]
    R = linalg.qr(np.vstack([M @ V, np.zeros((k, k))]), mode="r", check_finite=False)[0][:k]
    try:
        _, values, rotation = linalg.svd(R, check_finite=False)
    except linalg.LinAlgError:  # divide and conquer, which is several times faster, may fail to converge
        _, values, rotation = linalg.svd(R, lapack_driver="gesvd", check_finite=False)
    return values, V @ rotation.T


def leading_rows(V: np.ndarray) -> np.ndarray:
    """As many rows of V as it has columns, chosen to be large and independent."""
    return linalg.qr(V.T, mode="r", pivoting=True, check_finite=False)[1][: V.shape[1]]
