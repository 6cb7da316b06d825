"""A block's rows, on the worker that holds them."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import InputError
from ..kernels.doubledouble import widen
from ..linalg import dense_rows
from ..problem import validation
from ..problem.assembly import Assembly
from ..problem.problem import Problem, right_hand_sides, validated
from ..problem.validation import Matrix, pair
from ..support.precision import as_csr, cancelling_product, column_norms, residual, scale_rows
from .partition import distinct, places_among
from .workers import SizedForDask

ABSENT = np.iinfo(np.int32).min  # the exponent of a column or right-hand side without entries


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of a problem, for `solve_blocked`. The matrices have a column for every unknown of the whole."""

    A: Matrix
    b: ArrayLike
    _: KW_ONLY
    sigma: ArrayLike | None = None
    weights: ArrayLike | None = None
    equality: tuple[Matrix, ArrayLike] | None = None


@dataclass(frozen=True, eq=False)
class Equations:
    """Rows of a matrix, with their right-hand sides as the columns of `sides`."""

    rows: sparse.csr_array
    sides: np.ndarray


@dataclass(frozen=True, eq=False)
class BlockSummary:
    """What the caller's process must know of a block.

    Attributes:
        columns: The unknowns of its soft rows, which are the weighted rows of A.
        exponents: For each of these columns, the binary exponent of its largest weighted entry.
        apart: Its rows of A with a sigma of 0 or infinity. `of_A` holds them, and `sigma` tells which.
        of_B: Its equality constraints.
        single: Whether its right-hand sides were vectors.
    """

    shape: tuple[int, int]
    columns: np.ndarray
    exponents: np.ndarray
    apart: np.ndarray
    sigma: np.ndarray
    of_A: Equations
    of_B: Equations
    single: bool


@dataclass(frozen=True, eq=False)
class Loaded(SizedForDask):
    """A validated block, as it stays on its worker.

    A has only the block's own columns, and no entries in rows with a sigma of 0 or infinity. `n` counts all unknowns.
    """

    problem: Problem
    b: np.ndarray
    n: int


@dataclass(frozen=True, eq=False)
class Sizes:
    """What the caller's process must know of a block once its columns have the scaling common to all blocks.

    Attributes:
        squares: The squared column norms of the weighted sparse rows.
        dense: The weighted dense rows.
        sides: The binary exponent of each right-hand side.
    """

    squares: np.ndarray
    support: np.ndarray  # whether the sparse rows meet each column
    dense: sparse.csr_array
    sides: np.ndarray
    observations: int


def checked(block: Block) -> tuple[Problem, np.ndarray, np.ndarray, bool]:
    """The problem, b and d as columns, and whether both were vectors."""
    B, d = (None, None) if block.equality is None else pair(block.equality, "equality", "(B, d)")
    problem = validated(block.A, B, block.sigma, block.weights, None, 0.0)
    b, d, single = right_hand_sides(problem, block.b, d)
    validation.refuse_complex("solve_blocked", A=problem.A, B=problem.B, b=b, d=d)
    return problem, b, d, single


def load(source: Block | Callable[[], Block], number: int) -> tuple[Loaded, BlockSummary]:
    """Load and validate a block. Returns the part that stays on the worker, and the summary for the caller."""
    block = source() if callable(source) else source
    if not isinstance(block, Block):
        raise InputError(f"blocks[{number}] must be a Block, or a function that returns one", "blocks", number)
    try:
        problem, b, d, single = checked(block)
    except InputError as error:
        raise InputError(f"in blocks[{number}], {error}", error.argument, error.index) from None
    A = problem.A
    deviations = problem.deviations()
    counts = (deviations > 0) & np.isfinite(deviations)
    soft = scale_rows(A, counts).copy()
    apart = np.flatnonzero(~counts)
    soft.eliminate_zeros()
    columns = distinct(soft.indices)
    places = places_among(columns, soft.indices)
    exponents = np.full(len(columns), ABSENT, np.int32)
    np.maximum.at(exponents, places, np.frexp(soft.data)[1] - np.repeat(np.frexp(deviations)[1], np.diff(soft.indptr)))
    local = replace(
        problem,
        A=as_csr(sparse.csr_array((soft.data, places, soft.indptr), (A.shape[0], len(columns)))),
        B=sparse.csr_array((0, len(columns))),
        sigma=None if problem.sigma is None else np.where(deviations == 0, np.inf, deviations),
    )
    summary = BlockSummary(
        shape=A.shape,
        columns=columns,
        exponents=exponents,
        apart=apart,
        sigma=deviations[apart],
        of_A=Equations(A[apart], b[apart]),
        of_B=Equations(problem.B, d),
        single=single,
    )
    return Loaded(problem=local, b=b, n=A.shape[1]), summary


class BlockRows(SizedForDask):
    """The soft rows of a block, scaled like all blocks. `shared` lists its columns that occur outside it too."""

    def __init__(self, loaded: Loaded, exponents: np.ndarray, shared: np.ndarray) -> None:
        self._A = loaded.problem.A
        self._b = loaded.b
        self._shared = shared
        self._assembly = Assembly(loaded.problem, columns=exponents)
        system = self._assembly.system
        self._dense = np.diff(system.F.indptr) > dense_rows.limit(loaded.n)
        self._at_shared = system.transposed[shared]

    @classmethod
    def of(cls, loaded: Loaded, exponents: np.ndarray, shared: np.ndarray) -> tuple["BlockRows", Sizes]:
        rows = cls(loaded, exponents, shared)
        assembly = rows._assembly
        none = np.empty(0)
        sides = [assembly.right_hand_side(b, none)[1] if b[assembly.soft_rows].any() else ABSENT for b in loaded.b.T]
        M = rows.weighted()
        dense = assembly.system.weighted(none)[rows._dense]
        support = np.bincount(M.indices, minlength=M.shape[1]) > 0
        return rows, Sizes(
            squares=column_norms(M) ** 2,
            support=support,
            dense=dense,
            sides=np.array(sides),
            observations=assembly.observations,
        )

    def weighted(self) -> sparse.csr_array:
        """The sparse rows, to be factored."""
        M = self._assembly.system.weighted(np.empty(0))
        return M[~self._dense] if self._dense.any() else M

    def entries(self, marked: np.ndarray) -> int:
        """Their number in the `marked` columns."""
        return int(marked[self._A.indices].sum())

    def part(self, marked: np.ndarray) -> sparse.csr_array:
        """The `marked` columns as the caller gave them, without the rows that are empty there."""
        part = self._A[:, marked]
        return part[np.diff(part.indptr) > 0]

    def image(self, V: np.ndarray) -> np.ndarray:
        """The R of a QR factorization of `weighted() @ V`, which is small and has the same Gram matrix."""
        return np.asarray(np.linalg.qr(self.weighted() @ V, mode="r"))

    def gradient(self, x: np.ndarray | None, side: int, exponent: int) -> tuple[np.ndarray, np.ndarray]:
        """The block's term of A'W (b - A x), rounded to double, and the remainder in the shared columns.

        The remainder is double-double, since in those columns the terms of different blocks cancel.
        """
        system = self._assembly.system
        g = self._assembly.right_hand_side(self._b[:, side], np.empty(0), exponent)[0]
        weighted_residuals = system.weighted_residual(g if x is None else residual(system.F, x, g))
        first = cancelling_product(system.transposed, weighted_residuals)
        second = cancelling_product(self._at_shared, weighted_residuals, -widen(first[self._shared]))
        third = cancelling_product(self._at_shared, weighted_residuals, -np.array([first[self._shared], second]))
        return first, np.array([second, third])

    def residual(self, x: np.ndarray, side: int, exponent: int) -> "BlockResidual":
        """For the caller's x in double-double, and the `exponent` of this right-hand side."""
        assembly, exponents = self._assembly, np.array([exponent])
        r = residual(self._A, x, widen(np.array(self._b[:, side])))[:, :, None]
        soft = assembly.soft_residual(r, x[:, :, None], exponents)
        weighted = assembly.weighted_residual(r[0], assembly.system.whitened(soft), np.empty((0, 1)), exponents)
        squares = assembly.sum_of_squares(r[0, :, 0], x[0])
        root_weights = assembly.system.root_weights[0].copy()  # a view would keep the block mapped
        return BlockResidual(r[0, :, 0], weighted[:, 0], soft[0, :, 0], root_weights, squares)


class BlockResidual(NamedTuple):
    """The caller's b - A x and W (b - A x), the scaled residuals and root weights of the soft rows, and r'W r."""

    plain: np.ndarray
    weighted: np.ndarray
    soft: np.ndarray
    root_weights: np.ndarray
    squares: float
