"""Static condensation: the easy rest of a System is eliminated, so that only its hard core is factored in decimals.

With the core's unknowns u held, the rest has the solution v0 + E u. It acts on the core as the Schur complement S and a
force f, which involve only the interface. Each column of E, and v0, is refined on a factor in doubles to as many digits
as are wanted. The residual is kept exactly, in integers, and is updated by each correction, so all steps cost the same
(Wan, J. Symbolic Comput. 41, 2006). What is left of it on the interface is a column of -S, or f.
"""

import math
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
from scipy import sparse

from ...linalg.fixed_point import Fixed, FixedMatrix
from ...problem.options import Options
from ...support.precision import as_csr, magnitudes
from ..driver import Failure
from .hard_core import TOO_LARGE, Split
from .penalised import Elimination, PenalisedEquations, Precision, Sides, Values, decimals
from .saddle_point import SaddlePoint

# These predict the work, and so decide only what is attempted. A step costs about so much for each entry of the rest,
# in the units of `multiprecision.MAX_WORK`, and gains about so many bits on a mesh.
_STEP_WORK = 0.5
_USUAL_GAIN = 36
_LEAST_GAIN = 6  # bits; `hard_core` has seen to it that a step gains about 16, so less is a stall


@dataclass(frozen=True, eq=False)
class _Refined:
    """The rest's unknowns and multipliers so far, their residual, and the magnitude that this had at first."""

    solution: Fixed
    residual: Fixed
    first: int | None


class Rest:
    """The rest's share of the optimality conditions, H x - B'y = c and B x = d, exactly, and scaled like its factor.

    The nodes of a vector are the rest's own unknowns, its active exact rows, and last the interface.
    """

    def __init__(self, split: Split, active: np.ndarray, point: SaddlePoint) -> None:
        system, soft = split.system, split.system.soft
        self._point = point
        self._split = split
        self.unknowns = np.flatnonzero(~split.in_core)
        self.exact = np.flatnonzero(split.in_rest[soft:])
        self.active = self.exact[active[self.exact]]
        self._soft = np.flatnonzero(split.in_rest[:soft])
        n = len(self.unknowns)
        self._own = n + len(self.active)
        self._size = self._own + len(split.interface)
        self._node = np.zeros(system.n, np.int32)
        self._node[self.unknowns] = np.arange(n)
        self._node[split.interface] = np.arange(self._own, self._size)

        roots = system.root_weights[:, self._soft]
        self._row_shifts = np.frexp(roots[0])[1]
        A = self._on_nodes(system.F[self._soft])
        blocks = [self._constraint_block(), *map(self._curvature_block, split.curvature)]
        # Each node is its scaled value times 2^shift. Those of the interface only keep the integers short.
        self.shifts = np.zeros(self._size, int)
        self.shifts[: self._own] = np.frexp(np.append(point.scales, point.weights))[1] - 1
        own_scales = np.ldexp(1.0, self.shifts)
        sizes = roots[0] @ magnitudes(A) + sum(own_scales @ magnitudes(block) for block in blocks)
        self.shifts[self._own :] = -np.frexp(sizes[self._own :])[1]

        scaled_roots = Fixed.of(roots, -self._row_shifts)
        signs = np.ones(len(self._soft)) if system.signs is None else system.signs[self._soft]
        self._weights = scaled_roots * scaled_roots * Fixed.of(signs)
        self._A = FixedMatrix(A, self._row_shifts, self.shifts)
        self._transposed = FixedMatrix(as_csr(A.T), self.shifts, self._row_shifts)
        self._blocks = [FixedMatrix(block, self.shifts, self.shifts) for block in blocks if block.nnz]
        self._exact_rows = FixedMatrix(self._on_nodes(system.exact_rows[self.exact]), 0 * self.exact, self.shifts)
        self.step_work = _STEP_WORK * (A.nnz + self._size + sum(block.nnz for block in blocks) / 2)
        self.work = 0.0

    def unit_response(self, k: int) -> _Refined:
        """The start of the solution in which the k-th scaled unknown of the interface is 1, and there is no load."""
        solution = Fixed.of(np.eye(1, self._size, self._own + k)[0])
        return self._begun(solution, Fixed.zeros(self._size) - self._product(solution))

    def loaded(self, sides: Sides) -> _Refined:
        """The start of the solution for these sides, with the interface at zero."""
        n = len(self.unknowns)
        loads = np.zeros((2, self._size))
        loads[:, n : self._own] = sides.targets[:, self.active]
        if sides.linear_term is not None:
            loads[:, :n] = sides.linear_term[:, self.unknowns]
        gradient = self._transposed @ (self._weights * Fixed.of(sides.g[:, self._soft], self._row_shifts))
        return self._begun(Fixed.zeros(self._size), gradient + Fixed.of(loads, self.shifts))

    def refined(self, state: _Refined, bits: int) -> _Refined:
        """Go on until the residual has fallen by so many bits since the start."""
        solution, residual = state.solution, state.residual
        for _ in range(bits // _LEAST_GAIN):
            own = residual[: self._own]
            magnitude = own.magnitude()
            if magnitude is None or state.first is None or magnitude <= state.first - bits:
                return replace(state, solution=solution, residual=residual)
            n = len(self.unknowns)
            change = np.zeros(self._size)
            change[:n], dy = self._point.saddle.solve(*np.split(own.doubles(magnitude), [n]))
            change[n : self._own] = dy[: len(self.active)]
            step = Fixed.rounded(change, magnitude)
            solution += step
            residual -= self._product(step)
            self.work += self.step_work
        raise Failure("refinement stalls on the part of the problem that seemed to be easy")

    def interface_forces(self, state: _Refined) -> np.ndarray:
        """What the rest exerts on the interface, in the System's scaling."""
        return state.residual[self._own :].decimals(-self.shifts[self._own :])

    def interface_units(self) -> list[Decimal]:
        """The size, in the System's scaling, of a scaled unknown of the interface."""
        return [Decimal(2) ** shift for shift in self.shifts[self._own :].tolist()]

    def values(self, solution: Fixed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In decimals and in the System's scaling: the rest's unknowns, its multipliers, and its exact rows' values."""
        x, y = np.split(solution[: self._own].decimals(self.shifts[: self._own]), [len(self.unknowns)])
        return x, y, (self._exact_rows @ solution).decimals(0 * self.exact)

    def _begun(self, solution: Fixed, residual: Fixed) -> _Refined:
        self.work += self.step_work
        return _Refined(solution, residual, residual[: self._own].magnitude())

    def _product(self, v: Fixed) -> Fixed:
        terms = [block @ v for block in self._blocks]
        if len(self._soft) or not terms:
            terms.append(self._transposed @ (self._weights * (self._A @ v)))
        return sum(terms[1:], terms[0])

    def _on_nodes(self, rows: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array((rows.data, self._node[rows.indices], rows.indptr), (rows.shape[0], self._size))

    def _constraint_block(self) -> sparse.csr_array:
        """[0, -B'; B, 0]."""
        B = self._on_nodes(self._split.system.exact_rows[self.active]).tocoo()
        lower = sparse.csr_array((B.data, (len(self.unknowns) + B.row, B.col)), (self._size, self._size))
        return as_csr(lower - lower.T)

    def _curvature_block(self, P: sparse.csr_array) -> sparse.csr_array:
        """P without the entries that lie within the core."""
        entries, in_core = P.tocoo(), self._split.in_core
        kept = ~(in_core[entries.row] & in_core[entries.col])
        places = self._node[entries.row[kept]], self._node[entries.col[kept]]
        return as_csr(sparse.csr_array((entries.data[kept], places), (self._size, self._size)))


class Condensed:
    """The penalised equations of a split System, for one choice of the rest's exact rows and any of the core's.

    The rest's exact rows are held without a penalty, since they are independent. It fails if the core's factorization
    would take more than `core_limit` in work at the given precision, or one solution more than `limit`.
    """

    def __init__(
        self,
        split: Split,
        active: np.ndarray,
        point: SaddlePoint,
        options: Options,
        precision: Precision,
        limits: tuple[float, float],
    ) -> None:
        self.split = split
        self._rest = Rest(split, active, point)
        self._columns = np.flatnonzero(split.in_core)
        self._interface = np.searchsorted(self._columns, split.interface).tolist()
        self._soft, self._exact = np.split(~split.in_rest, [split.system.soft])
        self._core, self._curvature = split.core()
        core_limit, limit = limits
        count = len(self._interface)
        if (count + 1) * self._rest.step_work * _bits(precision) / _USUAL_GAIN > limit:
            raise Failure(TOO_LARGE)
        clique = sparse.csr_array((np.ones(count), self._interface, [0, count]), (1, self._core.n))
        pattern = replace(self._core, F=as_csr(sparse.vstack([self._core.F, clique], format="csr")))
        elimination = Elimination.of(pattern, options, self._curvature, core_limit / precision.multiplication)
        if elimination is None:
            raise Failure(TOO_LARGE)
        self._elimination = elimination
        self._responses = [self._rest.unit_response(k) for k in range(count)]
        self._equations: dict[Precision, PenalisedEquations] = {}
        self._loaded: tuple[np.ndarray, _Refined] | None = None
        self._work = 0.0

    @property
    def work(self) -> float:
        """All that has been spent so far."""
        return self._work + self._rest.work

    def covers(self, active: np.ndarray) -> bool:
        """Whether the rest has just these of its exact rows."""
        return np.array_equal(self._rest.exact[active[self._rest.exact]], self._rest.active)

    def solve(self, precision: Precision, active: np.ndarray, sides: Sides) -> Values | None:
        """Like `PenalisedEquations.solve`."""
        rest, bits = self._rest, _bits(precision)
        equations = self._core_equations(precision)
        loaded = self._refined_load(sides, bits)
        linear_term = None if sides.linear_term is None else sides.linear_term[:, self._columns]
        of_core = Sides(sides.g[:, self._soft], linear_term, sides.targets[:, self._exact])
        forces = dict(zip(self._interface, rest.interface_forces(loaded), strict=True))
        self._work += self._elimination.multiplications * precision.multiplication
        if (core := equations.solve(active[self._exact], of_core, forces)) is None:
            return None

        solution = loaded.solution
        for j, unit, response in zip(self._interface, rest.interface_units(), self._responses, strict=True):
            solution += Fixed.of_decimal(core.x[j] / unit, bits) * response.solution
        x, rows, y = np.empty(self.split.system.n, object), np.empty(len(active), object), np.zeros(len(active))
        x[self._columns], rows[self._exact], y[self._exact] = core.x, core.rows, core.multipliers
        x[rest.unknowns], multipliers, rows[rest.exact] = rest.values(solution)
        # An active row gets the value that a penalty would have left it, since that tells the sign of its multiplier.
        rows[rest.active] = decimals(sides.targets[:, rest.active]) - multipliers / precision.penalty
        y[rest.active] = multipliers.astype(float)
        return Values(x.tolist(), rows.tolist(), y)

    def _core_equations(self, precision: Precision) -> PenalisedEquations:
        if precision not in self._equations:
            rest = self._rest
            responses = self._responses = [rest.refined(response, _bits(precision)) for response in self._responses]
            schur = {}
            for j, unit, response in zip(self._interface, rest.interface_units(), responses, strict=True):
                for i, force in zip(self._interface, rest.interface_forces(response), strict=True):
                    schur[i, j] = -force / unit
            order = self._elimination.order
            self._equations[precision] = PenalisedEquations(self._core, self._curvature, order, precision, schur)
        return self._equations[precision]

    def _refined_load(self, sides: Sides, bits: int) -> _Refined:
        """The latest is kept, since neither a pivot in the core nor a higher precision changes the rest's load."""
        linear_term = sides.g[:, :0] if sides.linear_term is None else sides.linear_term
        key = np.hstack([sides.g, sides.targets[:, self._rest.active], linear_term])
        kept = self._loaded
        start = kept[1] if kept is not None and np.array_equal(key, kept[0]) else self._rest.loaded(sides)
        state = self._rest.refined(start, bits)
        self._loaded = key, state
        return state


def _bits(precision: Precision) -> int:
    """An error of 10^-(digits + margin) in S moves x as little as the penalty does, which is by 10^-margin."""
    return math.ceil((precision.digits + precision.margin) * math.log2(10))
