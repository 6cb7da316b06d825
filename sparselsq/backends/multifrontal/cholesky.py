"""The Cholesky factorization on all cores: subtrees side by side, and each large front in strips."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from ...kernels import lapack
from ...kernels.multifrontal import cholesky as kernels
from ...support import parallel
from ..supernodes import Fronts
from .panels import PanelFactor, allocate
from .schedule import Schedule, Tree, grouped_rows

LARGE_FRONT = 3e8  # flops from which a front is worth sharing among threads
STRIP = 256  # rows of a large front that are one task

Upper = tuple[np.ndarray, np.ndarray, np.ndarray]


def of_rows(M: sparse.csr_array, order: np.ndarray, shift: float, fronts: Fronts) -> PanelFactor | None:
    """The factor of M'M + shift I with the columns in `order`, or None if that is not positive definite."""
    nothing = np.zeros(len(order) + 1, np.int32), np.empty(0, np.int32), np.empty(0)
    factor, failed = _factor(grouped_rows(M, order), nothing, shift, np.ones(len(fronts.above)), fronts)
    return factor if failed < 0 else None


def of_matrix(upper: Upper, shift: float, signs: np.ndarray, fronts: Fronts) -> tuple[PanelFactor, int]:
    """Factor N + shift I = R' S R, given the CSR arrays of N in the order of elimination and each front's sign in S.

    Returns R, and the column at which the factorization broke down, or -1.
    """
    indices, n = np.empty(0, np.int32), len(upper[0]) - 1
    nothing = indices, indices, np.empty(0), indices, np.zeros(n + 1, np.int64), indices
    return _factor(nothing, upper, shift, signs, fronts)


def schedule_of(tree: Tree, threads: int | None = None) -> Schedule:
    return Schedule(tree, tree.flops, (tree.flops >= LARGE_FRONT) & (tree.widths > 2 * STRIP), threads)


def _factor(rows: tuple, upper: Upper, shift: float, signs: np.ndarray, fronts: Fronts) -> tuple[PanelFactor, int]:
    tree = Tree.of(fronts)
    schedule, values = schedule_of(tree), allocate(fronts, tree.rest**2)
    failures: dict[int, int] = {}

    def task(members: np.ndarray, addresses: np.ndarray) -> None:
        t, s = int(schedule.task[members[0]]), int(members[0])
        # Other subtrees go on after a failure, so that the column reported does not depend on the threads.
        if not (failed := [failures[child] for child in schedule.children[t] if child in failures]):
            given = tree.arrays, rows, upper, shift
            if schedule.alone[s]:
                failed = [_factor_in_strips(s, given, signs[s], values, addresses)]
            else:
                failed = [kernels.factor(members, *given, signs, values, addresses, lapack.workspace(), _local(tree.n))]
        if min(failed) >= 0:
            failures[t] = min(failed)

    schedule.pass_blocks(task, tree.rest**2)
    return PanelFactor(fronts=fronts, values=values), min(failures.values(), default=-1)


def _factor_in_strips(s: int, given: tuple, sign: float, values: np.ndarray, addresses: np.ndarray) -> int:
    """One large front, by the right-looking algorithm. Returns -1, or the column whose pivot has the wrong sign."""
    first, offsets, _, starts = given[0][:4]
    k, width = int(first[s + 1] - first[s]), int(offsets[s + 1] - offsets[s])
    rest, home = width - k, values.ctypes.data + 8 * int(starts[s])

    def at(i: int, t: int) -> int:
        return home + 8 * (i * width + t)

    def assemble(span: tuple[int, int]) -> None:
        kernels.assemble(s, *span, *given, sign, values, addresses, _local(first[-1]))

    def finish_panel(i: int, size: int) -> None:
        later = i + size
        parallel.each(
            lambda span: kernels.divide_tile(size, span[1] - span[0], at(i, i), at(i, span[0]), width),
            _strips(later, width, 2 * STRIP),
        )
        parallel.each(
            lambda span: kernels.update_strip(
                span[1] - span[0], width - span[0], size, -1.0, at(i, span[0]), width, at(span[0], span[0]), width
            ),
            _strips(later, k, STRIP),
        )

    def update_block(span: tuple[int, int]) -> None:
        start, stop = span
        corner = int(addresses[s]) + 8 * start * (rest + 1)
        kernels.update_strip(stop - start, rest - start, k, -sign, at(0, k + start), width, corner, rest)

    parallel.each(assemble, _strips(0, width, max(STRIP, width // (4 * parallel.count()))))
    for i, stop in _strips(0, k, STRIP):
        if (failed := kernels.factor_tile(stop - i, at(i, i), width)) >= 0:
            return int(first[s]) + i + failed
        finish_panel(i, stop - i)
    parallel.each(update_block, _strips(0, rest, STRIP))
    return -1


def _strips(start: int, stop: int, size: int) -> list[tuple[int, int]]:
    return list(pairwise([*range(start, stop, size), stop]))


def _local(n: int) -> np.ndarray:
    return np.empty(2 * n + 1, np.int32)  # pages that are never touched cost nothing
