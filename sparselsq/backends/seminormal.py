"""Solves with M'M through a triangular root, and the judgement of how far they can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..support.precision import EPS, as_csr, column_norms, complement, norm, unit_rows, with_data
from . import factorization
from .analysis import Analysis
from .dense_rows import Correction
from .factorization import Kind, OrderedFactor

TRUSTED = 0.02  # share of the error that a step of refinement may leave, in a factor that we vouch for
_NOISE = 4 * EPS  # rounding errors of a factorization: in M'M for Cholesky, in M for QR; the columns have norms near 1
_FIRST_SHIFT = {"cholesky": 8 * EPS, "qr": 0.0}  # lets a singular matrix through, so that its pivots can be read
_LEAST_SHIFT = EPS**2
_UNLUCKY = 1e3  # a random unit vector has a component under 1 / (this * sqrt(n)) along a given one once in a thousand
_TINY_PIVOT = 300  # times the smallest singular value that the factor can resolve
_FEW = 16  # weak directions; up to so many are worth finding by inverse iteration
_REGULARISING_ROUNDS = 4


@dataclass(frozen=True)
class SingularPair:
    """The direction that a factor finds weakest: a unit vector, and its singular value by the factor and by M."""

    vector: np.ndarray
    of_factor: float
    of_matrix: float


@dataclass(frozen=True, eq=False)
class Seminormal:
    """The inverse of M'M. `M` is stored with its columns multiplied by `scales`, which brings their norms near 1.

    `suspects` is not empty if the sparse rows alone leave too many unknowns open for the dense rows to settle. It
    lists these unknowns, and the solves are then of no use.
    """

    M: sparse.csr_array
    scales: np.ndarray
    kind: Kind
    root: OrderedFactor
    correction: Correction | None = None
    suspects: tuple[int, ...] = ()
    regularised: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, M: sparse.csr_array, dense: np.ndarray, regularised: np.ndarray, analysis: Analysis, kind: Kind, backend: str,
        shift: float,
    ) -> "Seminormal":  # fmt: skip
        """Factor the rows of M, those marked `dense` by a low-rank correction. `regularised` is a first guess of its P."""
        scales = unit_scales(column_norms(M[~dense] if dense.any() else M), bool(dense.any()))
        M = with_data(M, M.data * scales[M.indices])

        def factored(S: sparse.csr_array) -> Seminormal:
            trial = max(shift, _FIRST_SHIFT[kind])
            while (root := factorization.factor(S, analysis, kind, backend, trial)) is None:
                if trial > 1:
                    raise ArithmeticError("the factorization of a finite, strongly damped matrix broke down")
                trial = max(100 * trial, _LEAST_SHIFT)
            return cls(M=S, scales=scales, kind=kind, root=root)

        if not dense.any():
            return factored(M)
        S, n = M[~dense], M.shape[1]
        regularised = np.union1d(regularised, complement(S.indices, n))
        part = cls.with_dense_rows(
            lambda P: factored(as_csr(sparse.vstack([S, P], format="csr"))), M[dense], regularised
        )
        return replace(part, M=M)

    @staticmethod
    def with_dense_rows(
        factored: Callable[[sparse.csr_array], "Seminormal"], D: sparse.csr_array, regularised: np.ndarray
    ) -> "Seminormal":
        """With the dense rows D brought in, though not into `M`. `factored` takes unit rows to add to the rest."""
        for attempt in range(_REGULARISING_ROUNDS):
            part = factored(unit_rows(regularised, D.shape[1]))
            # Whatever the kind, the correction squares the condition of the sparse part.
            limit = np.sqrt(max(part.root.shift, 3 * _NOISE) / TRUSTED)
            if attempt == _REGULARISING_ROUNDS - 1 or part.weakest.of_matrix > limit:
                break
            regularised = np.union1d(regularised, part.weak_columns(limit))
        if len(regularised) > 2 * D.shape[0] + 4 * _FEW:
            return replace(part, suspects=tuple(regularised.tolist()))
        return replace(part, correction=Correction.of(part.root, D, regularised), regularised=tuple(regularised))

    @property
    def backend(self) -> str:
        return self.root.triangle.backend

    @property
    def resolution(self) -> float:
        """The singular value below which the factor shows only its own shift and rounding errors."""
        return float(np.sqrt(self.root.shift + (_NOISE if self.kind == "cholesky" else _NOISE**2)))

    def solve(self, g: np.ndarray) -> np.ndarray:
        """The solution of M'M x = g, for the matrix as it was given."""
        return self.scales * self.solve_scaled(self.scales * g)

    def solve_scaled(self, g: np.ndarray) -> np.ndarray:
        if g.ndim == 2:
            return np.column_stack([self.solve_scaled(column) for column in g.T])
        z = self.root.forward(g)
        return self.root.backward(z if self.correction is None else self.correction.solve(z))

    @cached_property
    def weakest(self) -> SingularPair:
        """By inverse iteration, which stops early once no direction can be weak enough to matter."""
        n = self.M.shape[1]
        v = np.random.default_rng(0).standard_normal(n)
        v /= norm(v)
        for step in (1, 2, 3):
            w = self.solve_scaled(v)
            growth = norm(w)
            if not np.isfinite(growth) or self.suspects:
                return SingularPair(vector=v, of_factor=0.0, of_matrix=0.0)
            of_factor, v = float(np.sqrt(abs(v @ (w / growth)) / growth)), w / growth
            if self._share((growth * (_UNLUCKY * np.sqrt(n)) ** (1 / step)) ** -0.5) <= TRUSTED:
                break
        return SingularPair(vector=v, of_factor=of_factor, of_matrix=norm(self.M @ v))

    @cached_property
    def rate(self) -> float:
        """The share of the error that a step of refinement with this factor may leave. From 1 up it proves nothing."""
        weakest = self.weakest
        if not weakest.of_factor:
            return np.inf
        return max(self._share(weakest.of_factor), abs(1 - (weakest.of_matrix / weakest.of_factor) ** 2))

    def weak_columns(self, limit: float, spare: int = 3) -> np.ndarray:
        """Unknowns that, once held, remove directions with singular values up to `limit`: the weakest, at least."""
        if self.suspects:
            return np.array(self.suspects)
        tiny = self.root.order[abs(self.root.triangle.diagonal()) <= _TINY_PIVOT * self.resolution]
        if len(tiny) > _FEW or not self.weakest.of_factor:
            return tiny
        # Pivots show which columns happened to come last. The vectors show which ones hold the solution best.
        n = self.M.shape[1]
        V = np.random.default_rng(1).standard_normal((n, min(n, max(1, len(tiny) + spare))))
        V[:, 0] = self.weakest.vector
        for _ in range(2):
            V = orthonormal(self.solve_scaled(V))
        values, directions = ritz(self.M, V)
        return leading_rows(directions[:, values <= max(limit, values[-1])])

    def _share(self, singular_value: float) -> float:
        share = self.resolution / singular_value
        return share**2 if self.kind == "cholesky" else 2 * share


def unit_scales(norms: np.ndarray, has_dense_rows: bool) -> np.ndarray:
    """Powers of two that bring the norms of the sparse rows' columns near 1."""
    if has_dense_rows:
        norms = np.where(norms > 0, norms, np.median(norms[norms > 0]) if norms.any() else 1.0)
    return np.ldexp(1.0, -np.frexp(norms)[1])


def orthonormal(V: np.ndarray) -> np.ndarray:
    return linalg.qr(V, mode="economic", check_finite=False)[0]


def ritz(M: sparse.csr_array, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
