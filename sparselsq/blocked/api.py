"""The public function `solve_blocked`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import InputError, SparseLsqError
from ..kernels.doubledouble import widen
from ..problem import validation
from ..problem.assembly import OUT_OF_RANGE
from ..problem.goal import Goal
from ..problem.options import Callback, OnConflict, Options, Progress
from ..problem.row_names import ConstraintNames
from ..problem.system import System
from ..problem.validation import Matrix, pair
from ..solution import BlockedSolution
from ..solver.answer import Answer
from ..solver.assessment import ACCEPTED_ERROR, FORCE_TOL
from ..solver.columns import RANGE_OF_DOUBLES
from ..solver.evidence import conflicts
from ..solver.fit import Fit
from ..solver.forces import polishing
from ..solver.forces.conditions import Conditions
from ..solver.rank.redundancy import Conflict
from ..support.precision import EPS, as_csr, unit_rows
from ..support.threaded import threaded
from . import partition, rows, workers
from .distributed import DistributedRows
from .rows import Block, Equations
from .solver import BlockSolver


@threaded
def solve_blocked(
    A: Matrix | None = None,
    b: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    equality: tuple[Matrix, ArrayLike] | None = None,
    blocks: int | ArrayLike | Sequence[Block | Callable[[], Block]] = 8,
    client: Any = None,
    variances: bool | Matrix = False,
    rtol: float | None = None,
    x0: ArrayLike | None = None,
    callback: Callback | None = None,
    on_conflict: OnConflict = "raise",
    threads: int | None = None,
    progress: Progress | None = None,
) -> BlockedSolution:
    """Minimise |A x - b|^2, weighted, subject to B x = d, by Helmert blocking. The data are real and of full rank.

    Args:
        blocks: Their number; or a block's number for each row of A; or, in place of A and b, a list of Blocks or of
            functions that return one. A function runs on a worker, and again if that worker is lost. Residuals and
            multipliers then run block after block, those of `equality` first.
        client: A dask.distributed.Client. Without one, the blocks are processed in turn in this process, and are
            stored in a temporary file.
        variances: Whether to compute the diagonal of the cofactor matrix too. For a sparse matrix G with short rows,
            the variances of G x take its place.
        threads: For this process, and for each task on a cluster. By default a task takes its share of the cores.

    The other arguments are those of `solve`.

    Raises:
        MethodError: Some unknowns are not determined, or the weights are too stiff for a QR factorization.
        SparseLsqError: A block killed every worker that took it on.
    """
    options = Options(rtol=rtol, on_conflict=on_conflict, threads=threads, progress=progress)
    with workers.opened(client, threads) as runner:
        order: np.ndarray | None = None
        if A is None and b is None and sigma is None and weights is None:
            if not isinstance(blocks, Sequence) or not len(blocks):
                raise InputError("give A and b, or a list of Blocks or loaders in blocks", "blocks")
            sources: Any = blocks
        elif A is None or b is None:
            raise InputError("give both A and b, or put the rows and their weights in Blocks", "A")
        else:
            options.report("partitioning")
            order, sources = _split(Block(A, b, sigma=sigma, weights=weights, equality=equality), blocks)
        options.report("loading the blocks")
        distributed = DistributedRows(runner, sources, None if equality is None else _equations(equality))
        goal = Goal.asked(rtol, x0, callback, (distributed.n, distributed.count), distributed.single)
        return _solve(distributed, options, goal, order, variances)


def _solve(
    distributed: DistributedRows, options: Options, goal: Goal, order: np.ndarray | None, variances: bool | Matrix
) -> BlockedSolution:
    is_flag = np.ndim(variances) == 0 and not sparse.issparse(variances)
    wants_variances = not is_flag or bool(variances)
    if is_flag:
        functions = unit_rows(np.arange(distributed.n if wants_variances else 0), distributed.n)
    else:
        functions = validation.matrix(variances, "variances", distributed.n)
        validation.refuse_complex("solve_blocked", variances=functions)
    solver = BlockSolver(distributed, options, functions)
    results, x = [], np.zeros((distributed.n, distributed.count))
    for side in range(distributed.count):
        g, exponent = distributed.select(side)
        aim = goal.of_columns(slice(side, side + 1), x).in_scaling(distributed.assembly.scaling, np.array([exponent]))
        try:
            answer = solver.solve(g, aim)
        except Conflict as conflict:
            raise _conflict_error(conflict, distributed, order, options) from None
        column = _column(distributed, answer, exponent, order, options, goal)
        # The blocks cannot polish the forces, but they can refine to the end.
        if column.answer.assessment.forces > FORCE_TOL and not goal.is_stopped:
            finer = _column(distributed, solver.solve(g, aim.tightened(EPS**2)), exponent, order, options, goal)
            column = finer if finer.answer.error <= max(ACCEPTED_ERROR, answer.error) else column
        x[:, side] = column.x
        results.append(column)
    _, x_errors, residuals, weighted, ys, sums, violations, answers = zip(*results, strict=True)
    worst = max(answers, key=lambda answer: answer.assessment.total)
    force_error = max(answer.assessment.forces for answer in answers)
    worst = replace(worst, assessment=worst.assessment.itemised(np.stack(x_errors, axis=1), force_error))
    fit = Fit(
        x=x,
        residual=np.stack(residuals, axis=1),
        weighted_residual=np.stack(weighted, axis=1),
        multipliers=np.stack(ys, axis=1),
        constraint_violation=max(violations),
        rank=distributed.n,
        dof=distributed.observations + len(solver.kept) - distributed.n,
        sum_of_squares=np.array(sums),
        **worst.record(),
    )
    found = solver.variances() if wants_variances else None
    return fit.solution(distributed.single, BlockedSolution, goal=goal, variances=found)


class _Column(NamedTuple):
    """The solution for one right-hand side, in the caller's variables but for the `answer`."""

    x: np.ndarray
    x_errors: np.ndarray
    residual: np.ndarray
    weighted_residual: np.ndarray
    multipliers: np.ndarray
    sum_of_squares: float
    violation: float
    answer: Answer


def _column(
    distributed: DistributedRows, answer: Answer, exponent: int, order: np.ndarray | None, options: Options, goal: Goal
) -> _Column:
    """As in `solve`, a loose goal takes the forces as x gives them, except under stiff weights."""
    assembly, exponents = distributed.assembly, np.array([exponent])
    x, lost = (part[..., 0] for part in assembly.restored(answer.x[:, :, None], exponents))
    answer = answer.plus(RANGE_OF_DOUBLES, float(lost), OUT_OF_RANGE)
    found, violation = distributed.residuals(x)
    # The estimates read only the weights and the units, so the soft rows can stay with the workers.
    no_rows = sparse.csr_array((len(found.soft), distributed.n))
    F = as_csr(sparse.vstack([no_rows, assembly.system.F], format="csr"))
    system = System(F=F, root_weights=widen(found.root_weights), units=assembly.system.units)
    conditions = Conditions(system, widen(np.ones(F.shape[0])))
    if goal.is_loose and not system.stiff:
        options = replace(options, refine=False)
    forces, error = polishing.found(conditions, answer, options, None, found.soft[None], measures_x=False)
    r, weighted = found.plain, found.weighted
    apart = r[distributed.apart, None]
    weighted[distributed.apart] = assembly.weighted_residual(apart, apart[:0], forces.multipliers, exponents)[:, 0]
    if order is not None:
        r[order], weighted[order] = r.copy(), weighted.copy()
    x_errors = assembly.errors_of_unknowns(forces.x_errors, exponents)[:, 0]
    multipliers = assembly.multipliers(forces.multipliers, exponents)[:, 0]
    answer = replace(answer, assessment=replace(answer.assessment, forces=error))
    return _Column(x[0], x_errors, r, weighted, multipliers, found.squares, violation, answer)


def _conflict_error(
    conflict: Conflict, distributed: DistributedRows, order: np.ndarray | None, options: Options
) -> SparseLsqError:
    """The blocks have the rows of A in another `order` than the caller."""
    assembly = distributed.assembly
    held = distributed.apart[assembly.exact_rows]
    held = held if order is None else order[held]
    places = np.append(np.argsort(held), np.arange(len(held), assembly.system.exact))
    conflict = Conflict(np.flatnonzero(np.isin(places, conflict.rows)), conflict.vector[places])
    exponents = assembly.row_exponents[assembly.system.soft + places]
    rows, sides = distributed.exact_rows[places], distributed.exact_sides[places]
    return conflicts.error(conflict, exponents, rows, sides, ConstraintNames(np.sort(held)), options)


def _split(whole: Block, blocks: Any) -> tuple[np.ndarray, Iterator[Block]]:
    """The rows in the order of their blocks, and the blocks, each cut out when it is needed."""
    problem, b, _, single = rows.checked(whole)
    m = len(b)
    if isinstance(blocks, Integral) and not isinstance(blocks, bool) and int(blocks) >= 1:
        labels = partition.dissected(problem.A, problem.B, int(blocks))
    else:
        labels = np.asarray(blocks, object)
        if labels.shape != (m,) or not all(isinstance(k, Integral) for k in set(labels)):
            message = f"with A and b, blocks must be 1 or more, or an integer for each of the {m} rows"
            raise InputError(message, "blocks")
    labels = labels.astype(int)
    order = np.argsort(labels, kind="stable")

    def block(chosen: np.ndarray) -> Block:
        sigma, weights = (None if given is None else given[chosen] for given in (problem.sigma, problem.weights))
        return Block(problem.A[chosen], b[chosen, 0] if single else b[chosen], sigma=sigma, weights=weights)

    return order, (block(chosen) for chosen in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1))


def _equations(equality: Any) -> Equations:
    B, d = pair(equality, "equality", "(B, d)")
    B = validation.matrix(B, "B", vector="row")
    d = validation.right_hand_side(d, "d", B.shape[0], "B")
    validation.refuse_complex("solve_blocked", B=B, d=d)
    return Equations(B, d if d.ndim == 2 else d[:, None])
