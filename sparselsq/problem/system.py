"""The form in which the methods see a problem: one real, equilibrated matrix with soft rows above exact rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import MethodError
from ..kernels.doubledouble import times, widen
from ..linalg.scaled_rows import ScaledRows
from ..support.caching import cached_property
from ..support.precision import ZERO, as_csr, norm, ratio, scale_rows, unit_rows, with_data
from . import stiffness
from .correlation import Correlation
from .operators import Operator


@dataclass(frozen=True, eq=False)
class OperatorRows:
    """Some `rows` of a real operator, times a power of two."""

    operator: Operator
    rows: np.ndarray
    scale: float

    def forward(self, X: np.ndarray) -> np.ndarray:
        Y = self.operator.forward(X)
        return self.scale * (Y if len(Y) == len(self.rows) else Y[self.rows])

    def backward(self, Y: np.ndarray) -> np.ndarray:
        return self.operator.backward(self.spread(Y))

    def spread(self, Y: np.ndarray) -> np.ndarray:
        """The scale times Y, with zeros for the other rows of the operator."""
        width = 2 if self.operator.paired else 1
        if len(Y) == width * self.operator.shape[0]:
            return self.scale * Y
        whole = np.zeros((width * self.operator.shape[0], Y.shape[1]))
        whole[self.rows] = self.scale * Y
        return whole


@dataclass(frozen=True, eq=False)
class System:
    """Minimise r' w inverse(K) w r over the soft rows of r = g - F x, with r = 0 in the exact rows.

    Attributes:
        F: The rows, unweighted, with entries of at most 1.
        root_weights: The diagonal w, in double-double, one entry for each soft row.
        units: The size of each unknown in the caller's variables, relative to the largest.
        correlation: K, or None for the identity. It covers the first soft rows.
        exact_scales: For each exact row, the weight that a `mu` of 1 in the caller's scaling gives it.
        given_order: Sort keys that put the rows as the caller gave them.
        signs: For an indefinite problem, the sign of each soft row's term.
        operator: The first soft rows, if they are known only by their products. F has empty rows in their place.
    """

    F: sparse.csr_array
    root_weights: np.ndarray
    units: np.ndarray
    correlation: Correlation | None = None
    exact_scales: np.ndarray = field(default_factory=lambda: np.empty(0))
    given_order: np.ndarray | None = None
    signs: np.ndarray | None = None
    operator: OperatorRows | None = None

    @classmethod
    def plain(cls, F: sparse.csr_array, weights: np.ndarray | None = None, units: np.ndarray | None = None) -> "System":
        """Least squares on F with uncorrelated soft rows alone. Only the ratios of the weights and units matter."""
        m, n = F.shape
        weights = np.ones(m) if weights is None or not m else _centred(weights)
        return cls(
            F=as_csr(F),
            root_weights=widen(weights),
            units=np.ones(n) if units is None or not n else np.ldexp(units, -np.frexp(units.max())[1] + 1),
        )

    @classmethod
    def exact_only(
        cls, F: sparse.csr_array, units: np.ndarray | None = None, scales: np.ndarray | None = None
    ) -> "System":
        """The constraints of an objective that is given apart."""
        units, scales = (
            np.ones(F.shape[1]) if units is None else units,
            np.ones(F.shape[0]) if scales is None else scales,
        )
        return cls(F=as_csr(F), root_weights=np.empty((2, 0)), units=units, exact_scales=scales)

    @property
    def n(self) -> int:
        return self.F.shape[1]

    @property
    def soft(self) -> int:
        return self.root_weights.shape[1]

    @property
    def exact(self) -> int:
        return self.F.shape[0] - self.soft

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return as_csr(self.F.T)

    @cached_property
    def exact_rows(self) -> sparse.csr_array:
        return self.F[self.soft :]

    @cached_property
    def random_sides(self) -> np.ndarray:
        """A normal random number for each unknown and each exact row, for the probes of one factor after another."""
        return np.random.default_rng(4).standard_normal(self.n + self.exact)

    @cached_property
    def spread(self) -> float:
        """The binary logarithm of the ratio of the largest root weight to the smallest."""
        w = self.root_weights[0]
        return float(np.log2(w.max()) - np.log2(w.min())) if self.soft else 0.0

    @property
    def stiff(self) -> bool:
        return self.spread > stiffness.STIFF

    @cached_property
    def beyond_cholesky(self) -> bool:
        """Whether the normal matrix is sure to lose the typical row.

        A heavy row with a single unknown does no harm, since it only rescales that unknown's column.
        """
        if self.spread <= stiffness.BEYOND_CHOLESKY:
            return False
        w = self.root_weights[0]
        coupling = w[np.diff(self.F.indptr[: self.soft + 1]) > 1]
        return bool(len(coupling) and np.log2(coupling.max()) - np.log2(np.median(w)) > stiffness.BEYOND_CHOLESKY)

    @property
    def beyond_qr(self) -> bool:
        return self.spread > stiffness.BEYOND_QR

    @property
    def weights_can_be_squared(self) -> bool:
        return self.spread <= stiffness.BEYOND_SQUARES

    def require_squares(self, method: str) -> None:
        if not self.weights_can_be_squared:
            raise MethodError(f"the weights span too wide a range for method={method!r}; use method='layered'")

    @cached_property
    def whitener(self) -> sparse.csr_array | None:
        """A matrix S over all rows that removes the correlations from the weighted rows."""
        if self.correlation is None:
            return None
        S = self.correlation.whitener(self.root_weights[0])
        return as_csr(sparse.block_diag([S, sparse.eye_array(self.F.shape[0] - S.shape[0])], format="csr"))

    @cached_property
    def precise_whitener(self) -> np.ndarray:
        """The entries of the `whitener` in double-double."""
        assert self.correlation is not None and self.whitener is not None
        return self.correlation.refined(self.whitener, self.root_weights[0])

    @cached_property
    def whitened_pattern(self) -> sparse.csr_array:
        """A matrix with the pattern of the whitened rows."""
        if self.whitener is None:
            return self.F
        ones = [with_data(part, np.ones(part.nnz)) for part in (self.whitener, self.F)]
        return as_csr(ones[0] @ ones[1])

    def lazily_weighted(self, exact_weights: np.ndarray) -> ScaledRows | sparse.csr_array:
        """The same as `weighted`, but without a copy of the entries where that is possible."""
        if self.correlation is not None:
            return self.weighted(exact_weights)
        return ScaledRows(self.F, np.concatenate([self.root_weights[0], exact_weights]))

    def weighted(self, exact_weights: np.ndarray) -> sparse.csr_array:
        """The weighted and whitened rows, rounded: the matrix to factor."""
        M = scale_rows(self.F, np.concatenate([self.root_weights[0], exact_weights]))
        return M if self.whitener is None else as_csr(self.whitener @ M)

    def weighted_residual(self, r: np.ndarray) -> np.ndarray:
        """The weight matrix times the soft part of a residual, in double-double."""
        y = times(self.root_weights, np.ascontiguousarray(r[:, : self.soft]))
        if self.correlation is not None:
            size = self.correlation.K.shape[0]
            y[:, :size] = self.correlation.solve(y[:, :size])
        return times(self.root_weights, y if self.signs is None else self.signs * y)

    def whitened(self, r: np.ndarray) -> np.ndarray:
        """The weighted residuals over the root weights, in doubles, for columns of double-double soft residuals."""
        if self.correlation is None:
            return (self.root_weights[0] if self.signs is None else self.signs * self.root_weights[0])[:, None] * r[0]
        out = np.empty_like(r[0])
        size = self.correlation.K.shape[0]
        for c in range(r.shape[2]):
            scaled = times(self.root_weights, np.ascontiguousarray(r[:, :, c]))
            out[:, c] = np.append(self.correlation.solve(scaled[:, :size])[0], scaled[0, size:])
        return out

    def whitened_bound(self, errors: np.ndarray) -> np.ndarray:
        """About how far errors of these sizes in the columns of soft residuals can move the result of `whitened`."""
        bound = self.root_weights[0, :, None] * errors
        if self.correlation is not None:
            for groups in self.correlation.blocks:
                bound[groups] = self.amplification * bound[groups].max(axis=1, keepdims=True)
        return bound

    @cached_property
    def amplification(self) -> float:
        """About the norm of inverse(K), from one sample."""
        if self.correlation is None:
            return 1.0
        sample = np.random.default_rng(23).standard_normal(self.correlation.K.shape[0])
        return max(1.0, abs(self.correlation.factor.solve(sample)).max())

    @cached_property
    def is_prescribed(self) -> np.ndarray:
        """For each unknown, whether it is the only one in an exact row."""
        starts = self.F.indptr[self.soft :]
        return np.bincount(self.F.indices[starts[:-1][np.diff(starts) == 1]], minlength=self.n) > 0

    @cached_property
    def weight_range(self) -> tuple[float, float]:
        """The least and the largest root weight. Without soft rows both are 1, like the diagonal of the Hessian."""
        w = self.root_weights[0]
        return (w.min(), w.max()) if self.soft else (1.0, 1.0)

    @cached_property
    def heaviest(self) -> float:
        """The largest weight."""
        with np.errstate(over="ignore"):
            return self.weight_range[1] ** 2

    @cached_property
    def root_length(self) -> float:
        """The root of the mean number of entries in a row, by which random errors of the unknowns add up in it."""
        return max(1.0, self.F.nnz / max(1, self.F.shape[0])) ** 0.5

    def squares(self, r: np.ndarray) -> np.ndarray:
        """The weighted sum of squares of each column of residuals of the soft rows."""
        r = self.root_weights[0, :, None] * r
        if self.correlation is None:
            return np.einsum("ij,ij->j", r, r if self.signs is None else self.signs[:, None] * r)
        head, tail = np.split(r, [self.correlation.K.shape[0]])
        return np.array([v @ self.correlation.solve(widen(v))[0] for v in head.T]) + np.einsum("ij,ij->j", tail, tail)

    def relative(self, change: np.ndarray, x: np.ndarray) -> float:
        """|change| / |x| in the caller's variables."""
        return ratio(norm(self.units * change), norm(self.units * x))

    def error_of(self, change: np.ndarray, x: np.ndarray) -> float:
        """Like `relative`, for a solution whose data have a size near 1. An x that is zero has no error to show."""
        return 0.0 if max(norm(change), norm(x)) <= ZERO else self.relative(change, x)

    def reweighted(self, **weighting: Any) -> "System":
        """The same rows under another weighting. They are transposed only once."""
        system = replace(self, **weighting)
        if "transposed" in vars(self):
            vars(system)["transposed"] = self.transposed
        return system

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "System":
        """The uncorrelated rows and the unknowns that these masks mark."""
        soft, exact = np.split(rows, [self.soft])
        units = np.maximum(self.units[columns], np.finfo(float).tiny)
        return System(
            F=as_csr(self.F[rows][:, columns]),
            root_weights=np.ascontiguousarray(self.root_weights[:, soft]),
            units=units / units.max(initial=0.0),
            exact_scales=self.exact_scales[exact],
            signs=None if self.signs is None else self.signs[soft],
        )

    def with_kept_rows(self, kept_exact: np.ndarray) -> "System":
        return self.reduced(np.empty(0, int), kept_exact)

    def reduced(self, free: np.ndarray, kept_exact: np.ndarray) -> "System":
        """The system with the unknowns `free` fixed at zero, and only the exact rows `kept_exact`.

        A free column is emptied and gets a soft unit row of its own, so that the unknowns keep their numbers.
        """
        if not len(free) and len(kept_exact) == self.exact:
            return self
        basic = np.ones(self.n, bool)
        basic[free] = False
        F = with_data(self.F, self.F.data * basic[self.F.indices]).copy()
        F.eliminate_zeros()
        fixing_rows = unit_rows(free, self.n)
        typical = np.median(self.root_weights[0]) if self.soft else 1.0
        return replace(
            self,
            F=as_csr(sparse.vstack([F[: self.soft], fixing_rows, F[self.soft + kept_exact]], format="csr")),
            root_weights=np.hstack([self.root_weights, widen(np.full(len(free), typical))]),
            exact_scales=self.exact_scales[kept_exact],
            given_order=None if self.given_order is None else self.spliced(self.given_order, len(free), kept_exact),
        )

    def spliced(self, values: np.ndarray, free: int, kept_exact: np.ndarray) -> np.ndarray:
        """Per-row values (last axis) laid out for the `reduced` system, with zeros for its `free` unit rows."""
        zeros = np.zeros((*values.shape[:-1], free), values.dtype)
        parts = values[..., : self.soft], zeros, values[..., self.soft + kept_exact]
        return np.ascontiguousarray(np.concatenate(parts, axis=-1))


def _centred(weights: np.ndarray) -> np.ndarray:
    """The weights times the power of two that centres their exponents on zero, to keep their squares in range."""
    exponents = np.frexp(weights)[1]
    return np.ldexp(weights, -((exponents.min() + exponents.max()) // 2))
