"""The caller's least-squares problem, stacked and scaled into a System, and the way back for its answers."""

from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..kernels.doubledouble import root_weights, times, widen
from ..support import memory
from ..support.caching import cached_property
from ..support.precision import EPS, as_csr, unit_rows
from . import equilibration
from .correlation import Correlation
from .problem import Problem
from .scaling import Scaling, shifted
from .stiffness import STIFF
from .system import OperatorRows, System

OUT_OF_RANGE = "x is out of the range of doubles; rescale."

_UNKNOWN_BYTES = 110  # for each unknown, in the leanest solve: that of a wide problem through its transpose
# A residual below this share of its row's terms may be noise. Rounding the data to doubles leaves about 1e-16, and
# refinement in double-double about 1e-32, so a value between the two tells them apart.
_NOISE = 1e-22
# A row is heavy if its root weight is so many times the least. In a lighter row, the weighted noise is at most
# _HEAVY * _NOISE = 1e-16 times the terms of the lightest row, which is their rounding error.
_HEAVY = 1e6
# The binary orders of magnitude that the root weights may span. Centred, they reach down to 2^-900, and the last bit of
# their 106 in double-double is then still a normal number, above 2^-1022.
_WIDEST_SPREAD = 1800
_NORMAL_EXPONENT = 1000  # powers of two within this range are normal doubles


class Assembly:
    """The System of a real problem. Its rows are: soft rows of A, damping rows, rows of A with sigma = 0, rows of B."""

    scaling: Scaling
    system: System

    def __init__(
        self,
        problem: Problem,
        rows_per_observation: int = 1,
        columns: np.ndarray | None = None,
        earlier: "Assembly | None" = None,
    ) -> None:
        """`columns` prescribes the column exponents, so that parts of one problem are scaled alike.

        The weights are then not centred on 1, so that they stay comparable between the parts.
        If only the weights differ from those of an `earlier` assembly, its scaled rows are shared.
        """
        n = problem.A.shape[1]
        memory.require_unknowns(n, _UNKNOWN_BYTES)
        deviations = problem.deviations()
        weighted = (deviations > 0) & np.isfinite(deviations)
        # An empty row matters only if it is correlated, or stands for a row of an operator.
        matters = (np.diff(problem.A.indptr) > 0) | (problem.cov is not None or problem.operator is not None)
        self.soft_rows = np.flatnonzero(weighted & matters)
        self.exact_rows = np.flatnonzero(deviations == 0)
        self._empty_rows = np.flatnonzero(weighted & ~matters)
        self._empty_deviations = deviations[self._empty_rows]
        self._empty_signs = 1.0 if problem.signs is None else problem.signs[self._empty_rows]
        self._damp = problem.damp
        self._damped = n if problem.damp else 0
        self.observations = int(weighted.sum()) + self._damped
        soft = len(self.soft_rows) + self._damped

        self._matrices = problem.A, problem.B
        if earlier is not None and problem.operator is None and self._has_rows_of(earlier):
            self.scaling, rows = earlier.scaling, earlier.system
        else:
            self.scaling, rows = self._scaled_rows(problem, columns)

        # A row that has been divided by a power of two keeps its influence if its weight grows by as much.
        mantissas, exponents, correlation = _weighting(problem, self.soft_rows, rows_per_observation)
        if self._damped:
            mantissas = np.hstack([mantissas, widen(np.ones(self._damped))])
            exponents = np.append(exponents, np.zeros(self._damped, np.int32))
        exponents += self.row_exponents[:soft]
        centre = _centre(exponents)
        self.weight_exponent = centre if columns is None else 0
        exact_exponents = np.clip(self.row_exponents[soft:] - self.weight_exponent, -_NORMAL_EXPONENT, _NORMAL_EXPONENT)

        self.system = rows.reweighted(
            root_weights=shifted(mantissas, exponents, -self.weight_exponent, out=mantissas),
            correlation=correlation,
            exact_scales=np.ldexp(1.0, exact_exponents),
            signs=None if problem.signs is None else problem.signs[self.soft_rows],
        )

    @property
    def row_exponents(self) -> np.ndarray:
        return self.scaling.rows

    @property
    def column_exponents(self) -> np.ndarray:
        return self.scaling.columns

    @property
    def has_plain_forces(self) -> bool:
        """Whether A is an operator with no exact rows or stiff weights, so that nothing magnifies its residual.

        That is as accurate as one product makes it, however small the damping is, and no method could do better.
        """
        system = self.system
        if system.operator is None or system.exact:
            return False
        w = system.root_weights[0, : len(self.soft_rows)]
        return bool(w.max(initial=0.0) <= 2.0**STIFF * w.min(initial=np.inf))

    def right_hand_side(self, b: np.ndarray, d: np.ndarray, exponent: int | None = None) -> tuple[np.ndarray, int]:
        """The System's g in double-double, divided by 2**exponent, and that exponent. By default it makes |g| <= 1."""
        g, exponents = self.right_hand_sides(b[:, None], d[:, None], exponent)
        return g[:, :, 0], int(exponents[0])

    def right_hand_sides(
        self, b: np.ndarray, d: np.ndarray, exponent: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for the columns of b and d, each with its own exponent."""
        g = np.zeros((2, len(self.row_exponents), b.shape[1]))
        high = g[0]
        high[: len(self.soft_rows)] = self._soft_part(b)
        high[self.system.soft :] = np.vstack([b[self.exact_rows], d])
        exponents = self.scaling.exponents(high) if exponent is None else np.full(b.shape[1], exponent, np.int32)
        self.scaling.right_hand_side(high, exponents, out=high)
        return g, exponents

    def restored(self, x: np.ndarray, exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For double-double columns of the System's x: the caller's, and what over- or underflow has cost each."""
        scaling = self.scaling
        with np.errstate(over="ignore", under="ignore"):
            unknowns = scaling.unknowns(x, exponents)
            changes = scaling.scaled_unknowns(unknowns[0], exponents) - x[0]
        lost = np.zeros(len(exponents))
        for c in np.flatnonzero(changes.any(axis=0)):
            lost[c] = self.system.relative(changes[:, c], x[0, :, c])
            unknowns[1, :, c] = 0
        return unknowns, lost

    def multipliers(self, y: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        """Those of the rows of B, from columns of the System's."""
        with np.errstate(over="ignore", under="ignore"):
            y = self.scaling.multipliers(y, exponents + 2 * self.weight_exponent, first_row=self.system.soft)
        return y[len(self.exact_rows) :]

    def errors_of_unknowns(self, errors: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        """The caller's, from columns of the System's."""
        with np.errstate(over="ignore", under="ignore"):
            return self.scaling.unknowns(errors, exponents)

    def unknowns(self, x: np.ndarray, exponent: int) -> np.ndarray:
        """The System's x in the caller's scaling, for the `exponent` that `right_hand_side` returned."""
        return self.scaling.unknowns(x, exponent)

    def unknowns_scaled(self, x: np.ndarray, exponent: int) -> np.ndarray:
        """The inverse of `unknowns`."""
        return self.scaling.scaled_unknowns(x, exponent)

    def soft_residual(self, r: np.ndarray, x: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        """The residual of the System's soft rows, from the caller's residual r and x. All three have columns.

        It has a low part only under correlations, which may cancel.
        """
        parts = 1 if self.system.correlation is None else 2
        soft = r[:parts] if len(self.soft_rows) == r.shape[1] else r[:parts, self.soft_rows]
        if self._damped:
            soft = np.hstack([soft, -self._damp * x[:parts]])
        with np.errstate(over="ignore", under="ignore"):
            return shifted(soft, -self.row_exponents[: self.system.soft], -exponents)

    def put_residual(self, r: np.ndarray, soft: np.ndarray, exponents: np.ndarray) -> None:
        """The inverse: write columns of the residual of the System's soft rows into the caller's r."""
        count = len(self.soft_rows)
        with np.errstate(over="ignore", under="ignore"):
            r[self.soft_rows] = np.ldexp(soft[:count], np.add.outer(self.row_exponents[:count], exponents))

    def weighted_residual(
        self, r: np.ndarray, whitened: np.ndarray, y: np.ndarray, exponents: np.ndarray
    ) -> np.ndarray:
        """The caller's, from the caller's residual r, and the System's whitened residuals and multipliers."""
        count, soft, exact = len(self.soft_rows), self.system.soft, len(self.exact_rows)
        mantissas, shifts = self._force_scales
        with np.errstate(over="ignore", under="ignore"):
            forces = mantissas[:, None] * whitened[:count]
            shifted(forces, shifts, exponents, out=forces)
            if count == len(r):
                return forces
            out = np.zeros(r.shape)
            out[self.soft_rows] = forces
            shifts = 2 * self.weight_exponent - self.row_exponents[soft : soft + exact]
            out[self.exact_rows] = np.ldexp(y[:exact], np.add.outer(shifts, exponents))
            deviations = self._empty_deviations[:, None]
            out[self._empty_rows] = (
                np.reshape(self._empty_signs, (-1, 1)) * r[self._empty_rows] / deviations / deviations
            )
        return out

    @cached_property
    def _force_scales(self) -> tuple[np.ndarray, np.ndarray]:
        """The mantissas and exponents that take whitened residuals to the caller's weighted ones."""
        count = len(self.soft_rows)
        mantissas, exponents = np.frexp(self.system.root_weights[0, :count])
        return mantissas, exponents + 2 * self.weight_exponent - self.row_exponents[:count]

    def clear_noise(self, r: np.ndarray, x: np.ndarray, exponents: Any, errors: Any) -> None:
        """Set to zero the residuals of heavy rows that only the error of x has left. Their weights would blow them up.

        r is the caller's residual, and x the System's solution, with its `exponents` and `errors` for each column.
        """
        if self.system.spread <= np.log2(_HEAVY):
            return
        w = self.system.root_weights[0]
        heavy = np.flatnonzero(w[: len(self.soft_rows)] / _HEAVY > w.min())
        noise = np.fmin(errors, _NOISE) * (abs(self.system.F[heavy]) @ abs(x))
        noise += 100 * EPS**2 * abs(x).max(axis=0, initial=0.0)
        rows = self.soft_rows[heavy]
        shifts = np.add.outer(self.row_exponents[heavy], exponents)
        with np.errstate(over="ignore", under="ignore"):
            r[rows] *= ~(abs(np.ldexp(r[rows], -shifts)) <= noise)

    def sum_of_squares(self, r: np.ndarray, x: np.ndarray) -> Any:
        """r' W r + damp^2 x'x, for the residual r of all rows of A: a number, or one for each column of r and x."""
        if r.ndim == 1:
            return float(self.sum_of_squares(r[:, None], x[:, None])[0])
        system = self.system
        soft = self._soft_part(r)
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            empty = r[self._empty_rows] / self._empty_deviations[:, None]
            if self._damped:
                soft = np.vstack([soft, self._damp * x])
            soft = shifted(soft, self.weight_exponent - self.row_exponents[: system.soft], np.zeros(1, np.int32))
            return system.squares(soft) + (self._empty_signs * np.ones(len(empty))) @ empty**2

    def _has_rows_of(self, other: "Assembly") -> bool:
        if other.system.operator is not None or self._damp != other._damp:
            return False
        if not (np.array_equal(self.soft_rows, other.soft_rows) and np.array_equal(self.exact_rows, other.exact_rows)):
            return False
        return all(map(_are_equal, self._matrices, other._matrices))

    def _scaled_rows(self, problem: Problem, columns: np.ndarray | None) -> tuple[Scaling, System]:
        """The scaling, and the System before its rows are weighted."""
        (m, n), F = problem.A.shape, self._stacked(problem)
        if problem.operator is None:
            operator = None
            scaling = Scaling.of_rows(F, columns)
        else:  # its entries are not at hand, so the columns stay as they are and its rows share one scale
            exponent = np.frexp(problem.operator.size)[1]
            operator = OperatorRows(problem.operator, self.soft_rows, np.ldexp(1.0, -exponent))
            scaling = Scaling.of_rows(F, np.zeros(n, np.int32))
            scaling.rows[: len(self.soft_rows)] = exponent
        keys = self.soft_rows, np.full(self._damped, m), self.exact_rows, np.full(problem.B.shape[0], m + 1)
        return scaling, System(
            F=scaling.matrix(F),
            root_weights=np.empty((2, 0)),
            units=scaling.units,
            given_order=np.concatenate(keys),
            operator=operator,
        )

    def _stacked(self, problem: Problem) -> sparse.csr_array:
        """The rows of the System, before they are scaled."""
        A, B = problem.A, problem.B
        parts = [A if len(self.soft_rows) == A.shape[0] else A[self.soft_rows]]
        if problem.damp:
            parts.append(sparse.eye_array(A.shape[1], format="csr") * problem.damp)
        if len(self.exact_rows):
            parts.append(rows_of_A(problem, self.exact_rows))
        if B.shape[0]:
            parts.append(B)
        F = as_csr(parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr"))
        if parts[0] is A and A.indices.dtype == F.indices.dtype:  # the pattern of A need not be held twice
            A.indices, A.indptr = F.indices[: A.nnz], F.indptr[: A.shape[0] + 1]
        return F

    def _soft_part(self, b: np.ndarray) -> np.ndarray:
        return b if len(self.soft_rows) == len(b) else b[self.soft_rows]


def _are_equal(A: sparse.csr_array, B: sparse.csr_array) -> bool:
    if A is B or A.shape != B.shape:
        return A is B
    return all(map(np.array_equal, (A.indptr, A.data, A.indices), (B.indptr, B.data, B.indices)))


def _centre(exponents: np.ndarray) -> int:
    """The middle of the range of the root weights' exponents. Raises InputError if doubles cannot hold that range."""
    if not len(exponents):
        return 0
    low, high = int(exponents.min()), int(exponents.max())
    if high - low > _WIDEST_SPREAD:
        raise InputError(
            "the weighted rows differ in size by more than 1e540; use sigma=0 and sigma=inf for the extremes", "sigma"
        )
    return (low + high) // 2


def rows_of_A(problem: Problem, rows: np.ndarray) -> sparse.csr_array:
    """These rows of A. Those of an operator cost a product each."""
    if (operator := problem.operator) is None:
        return problem.A[rows]
    columns = (unit_rows(row[None], problem.A.shape[0]).toarray().T for row in rows)
    return sparse.vstack([sparse.csr_array(operator.backward(column).T) for column in columns], format="csr")


def _weighting(
    problem: Problem, rows: np.ndarray, rows_per_observation: int
) -> tuple[np.ndarray, np.ndarray, Correlation | None]:
    """The root weights of `rows`, as double-double mantissas and binary exponents, and their correlation."""
    if problem.cov is not None and problem.is_correlated:
        exponents = np.frexp(problem.deviations())[1]
        K = equilibration.scaled(problem.cov, exponents, exponents)
        return widen(np.ones(len(rows))), -exponents, Correlation.of(K, rows_per_observation)
    if problem.sigma is not None:
        mantissas, exponents = np.frexp(problem.sigma[rows])
        return root_weights(mantissas, True), -exponents, None
    squares = problem.weights if problem.cov is None else problem.cov.diagonal()
    if squares is None:
        return widen(np.ones(len(rows))), np.zeros(len(rows), np.int32), None
    exponents = np.frexp(squares[rows])[1] // 2
    mantissas = np.ldexp(squares[rows], -2 * exponents)
    roots = root_weights(mantissas, False)
    if problem.cov is None:
        return roots, exponents, None
    return times(roots, root_weights(mantissas, True)), -exponents, None  # sqrt(v) / v
