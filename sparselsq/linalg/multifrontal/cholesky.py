"""The Cholesky factorization on all cores: subtrees side by side, and each large front in strips."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...kernels import lapack
from ...kernels.multifrontal import cholesky as kernels
from ...kernels.multifrontal import panel
from ...support import parallel
from ..supernodes import Fronts
from .panels import PanelFactor, allocate
from .schedule import Schedule, Tree, grouped_rows

# These decide only the speed. `benchmarks.linalg.task_graph` shows what they do to the critical path.
# Flops from which threads share a front. With a lower limit they mostly wait for each other between its strips, and
# with a higher one the top of the tree runs on one core.
LARGE_FRONT = 3e8
STRIP = 256  # rows of a large front that are one task; fewer slow BLAS down, and more leave too few tasks

Upper = tuple[np.ndarray, np.ndarray, np.ndarray]


class Pivoting(NamedTuple):
    """The tuple of that name in `kernels.multifrontal.panel`. The factorization writes to its arrays."""

    rule: int
    tiny: float
    bump: float
    signs: np.ndarray
    added: np.ndarray

    @classmethod
    def strict(cls, signs: np.ndarray) -> "Pivoting":
        return cls(panel.STRICT, 0.0, 0.0, signs, np.empty(0))


def of_rows(M: sparse.csr_array, order: np.ndarray, shift: float | np.ndarray, fronts: Fronts) -> PanelFactor | None:
    """The factor of M'M + shift I with the columns in `order`, or None if that is not positive definite."""
    nothing = np.zeros(len(order) + 1, np.int32), np.empty(0, np.int32), np.empty(0)
    factor, failed = _factor(grouped_rows(M, order), nothing, shift, Pivoting.strict(np.ones(len(order))), fronts)
    return factor if failed < 0 else None


def of_matrix(upper: Upper, shifts: float | np.ndarray, pivoting: Pivoting, fronts: Fronts) -> tuple[PanelFactor, int]:
    """Factor N + diag(shifts) = R' S R, given the CSR arrays of N in the order of elimination.

    Returns R, and the column at which the factorization broke down, or -1.
    """
    indices, n = np.empty(0, np.int32), len(upper[0]) - 1
    nothing = indices, indices, np.empty(0), indices, np.zeros(n + 1, np.int64), indices
    return _factor(nothing, upper, shifts, pivoting, fronts)


def schedule_of(tree: Tree, threads: int | None = None) -> Schedule:
    return Schedule(tree, tree.flops, (tree.flops >= LARGE_FRONT) & (tree.widths > 2 * STRIP), threads)


def _factor(
    rows: tuple, upper: Upper, shifts: float | np.ndarray, pivoting: Pivoting, fronts: Fronts
) -> tuple[PanelFactor, int]:
    tree = Tree.of(fronts)
    schedule, values = schedule_of(tree), allocate(fronts, tree.rest**2)
    failures: dict[int, int] = {}
    given, rule = (tree.arrays, rows, upper, np.array(shifts, float, ndmin=1)), tuple(pivoting)

    def task(members: np.ndarray, addresses: np.ndarray) -> None:
        t, s = int(schedule.task[members[0]]), int(members[0])
        # Other subtrees go on after a failure, so that the column reported does not depend on the threads.
        if not (failed := [failures[child] for child in schedule.children[t] if child in failures]):
            if schedule.alone[s]:
                failed = [_factor_in_strips(s, given, rule, values, addresses)]
            else:
                failed = [kernels.factor(members, *given, rule, values, addresses, lapack.workspace(), _local(tree.n))]
        if min(failed) >= 0:
            failures[t] = min(failed)

    schedule.pass_blocks(task, tree.rest**2)
    return PanelFactor(fronts=fronts, values=values), min(failures.values(), default=-1)


def _factor_in_strips(s: int, given: tuple, pivoting: tuple, values: np.ndarray, addresses: np.ndarray) -> int:
    """One large front, by the right-looking algorithm. Returns -1, or the column whose pivot fails."""
    first, offsets, _, starts = given[0][:4]
    k, width = int(first[s + 1] - first[s]), int(offsets[s + 1] - offsets[s])
    rest, home = width - k, values.ctypes.data + 8 * int(starts[s])

    def at(i: int, t: int) -> int:
        return home + 8 * (i * width + t)

    def signs(i: int) -> int:
        return pivoting[3].ctypes.data + 8 * (int(first[s]) + i)

    def assemble(span: tuple[int, int]) -> None:
        kernels.assemble(s, *span, *given, values, addresses, _local(first[-1]))

    def update(span: tuple[int, int], i: int, size: int, target: int, ld: int) -> None:
        """Subtract `size` rows of R, from row i on, from the rows `span` of the front."""
        start, stop = span
        panel.update(stop - start, width - start, size, signs(i), at(i, start), width, target, ld, lapack.workspace())

    def finish_panel(i: int, size: int) -> None:
        parallel.each(
            lambda span: panel.divide(
                size, span[1] - span[0], at(i, i), at(i, span[0]), width, signs(i), lapack.workspace()
            ),
            _strips(i + size, width, 2 * STRIP),
        )
        parallel.each(lambda span: update(span, i, size, at(span[0], span[0]), width), _strips(i + size, k, STRIP))

    def update_block(span: tuple[int, int]) -> None:
        update(span, 0, k, int(addresses[s]) + 8 * (span[0] - k) * (rest + 1), rest)

    parallel.each(assemble, _strips(0, width, max(STRIP, width // (4 * parallel.count()))))
    for i, stop in _strips(0, k, STRIP):
        failed = panel.factor(stop - i, stop - i, at(i, i), width, int(first[s]) + i, pivoting, lapack.workspace())
        if failed >= 0:
            return int(first[s]) + i + failed
        finish_panel(i, stop - i)
    parallel.each(update_block, _strips(k, width, STRIP))
    return -1


def _strips(start: int, stop: int, size: int) -> list[tuple[int, int]]:
    return list(pairwise([*range(start, stop, size), stop]))


def _local(n: int) -> np.ndarray:
    return np.empty(2 * n + 1, np.int32)  # pages that are never touched cost nothing
