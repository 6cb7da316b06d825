"""The steps that all factors of the optimality conditions share, and each variant against a dense solve."""

from functools import partial

import numpy as np
import pytest
from scipy import linalg, sparse

from sparselsq.linalg.analysis import analyse
from sparselsq.linalg.kkt import WrongSign
from sparselsq.linalg.kkt.bordered import bordered
from sparselsq.linalg.kkt.elimination import Elimination
from sparselsq.linalg.kkt.frontal import FrontalLayout
from sparselsq.linalg.kkt.lu import LUAnalysis, by_lu, by_superlu
from sparselsq.linalg.kkt.pivots import Pivots
from sparselsq.linalg.kkt.placement import NodeGraph
from sparselsq.linalg.kkt.reduced import Reduced
from sparselsq.linalg.kkt.saddle import Border, Saddle
from sparselsq.linalg.kkt.simplicial import SimplicialLayout
from sparselsq.linalg.kkt.static import StaticFactor
from sparselsq.linalg.kkt.trailing import Diagonals
from sparselsq.support.precision import as_csr

LAYOUTS = {
    "simplicial": SimplicialLayout.of,
    "cut by sign": FrontalLayout.cut_by_sign,
    "sorted by kind": lambda K, signs, analysis: FrontalLayout.sorted_by_kind(K, signs, analysis, 1 * (signs < 0)),
}


def analysed(K):
    return NodeGraph.grouped(K, np.arange(K.shape[0], dtype=np.uint32)).analyse()


def quasi_definite(seed):
    """Small integers, so that a product with an integer vector is exact."""
    rng = np.random.default_rng(seed)
    A, C = (sparse.csr_array(rng.integers(-3, 4, (m, 40)) * (rng.random((m, 40)) < 0.08) * 1.0) for m in (60, 15))
    K = sparse.block_array([[A.T @ A + sparse.eye_array(40), C.T], [C, -sparse.eye_array(15)]], format="csr")
    return K, np.repeat([1.0, -1.0], [40, 15]), rng.integers(1, 9, 55) * 1.0


def free_chain(n=30):
    """A singular H, and four rows: a tie, two of three entries, and between them a dense one."""
    D = np.diff(np.eye(n), axis=0)
    C = np.zeros((4, n))
    C[0, [2, 20]] = 1, -1
    C[1, [5, 6, 7]] = 1, 0.5, -0.25
    C[2] = np.linspace(0.5, 1, n)
    C[3, [11, 12, 25]] = 0.5, 1, 1
    return as_csr(D.T @ D / 2), as_csr(C)


def reduced(H, C):
    p, n = C.shape
    return Reduced(H, C, Elimination.of(C, np.arange(p) == 0, np.zeros(n, bool), np.zeros(n, bool)))


def saddle(H, C, precise=False):
    border = Border(rows=C, signs=np.zeros(4), dense=np.array([2]), keys=np.zeros(1))
    pattern = as_csr(sparse.vstack([H, C[[0, 1, 3]]]))
    return Saddle.of([H], border, analyse(pattern, "auto", "builtin"), precise, 0.0).solve


def static(H, C):
    system = reduced(H, C)
    return partial(system.solve, StaticFactor.of(system, 0.0))


def lu(H, C):
    system = reduced(H, C)
    return partial(system.solve, by_lu(system, 0.0, LUAnalysis.of(system, Pivots.of(system.matrix))))


def diagonals(H, C):
    system = reduced(H, C)
    shifts = np.full(len(system.signs), 1e-18)
    return partial(system.solve, Diagonals(system, np.zeros(len(shifts), bool)).factor(shifts, precise=True))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("precise", "tolerance"), [(False, 1e-12), (True, 0.0)])
def test_a_planted_solution_is_found(layout, seed, precise, tolerance):
    K, signs, x = quasi_definite(seed)
    factor = LAYOUTS[layout](K, signs, analysed(K)).factor(2 * signs, precise)
    assert abs(factor.solve(K @ x + 2 * signs * x) - x).max() <= tolerance


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("precise", [False, True])
def test_a_pivot_of_the_wrong_sign_is_refused(layout, precise):
    K, signs, _ = quasi_definite(0)
    with pytest.raises(WrongSign) as caught:
        LAYOUTS[layout](K, signs, analysed(K)).factor(-1e6 * (np.arange(55) == 7), precise)
    assert caught.value.column == 7


def test_the_terms_of_the_bordered_matrix_are_not_rounded():
    one = as_csr(np.ones((1, 1)))
    K = bordered([one, 2.0**-80 * one, -one], one)
    graph = NodeGraph.ungrouped(K)
    layout = FrontalLayout.cut_by_sign(K, np.array([1.0, -1.0]), graph.analyse(graph.vertex))
    assert layout.factor(np.zeros(2), precise=True).pivots().tolist() == [2.0**-40, 2.0**40]


@pytest.mark.parametrize(
    ("order", "front_starts", "expected"),
    [
        ([4, 0, 1, 2, 3], None, [0, 1, 4, 2, 3]),
        ([0, 1, 2, 3, 4], None, [0, 1, 2, 3, 4]),
        ([0, 1, 2, 3], np.array([0, 3, 4]), [0, 1, 2, 4, 3]),
    ],
)
def test_a_row_waits_for_its_unknowns(order, front_starts, expected):
    graph = NodeGraph.ungrouped(bordered([as_csr(np.eye(4))], as_csr(np.array([[1.0, 1, 0, 0]]))))
    assert graph.postponed(np.array(order), np.array([4]), front_starts).tolist() == expected


def test_a_full_matrix_has_only_dense_rows():
    graph = NodeGraph.grouped(as_csr(np.ones((150, 150))), np.arange(150, dtype=np.uint32))
    assert sorted(graph.for_static_pivots(np.arange(150) < 2).order) == list(range(150))


def test_weak_nodes_do_not_wait_for_a_dense_column():
    """Each of n rows holds one unknown of a chain relative to a last unknown, which they all share."""
    n = 400
    H = sparse.block_diag([sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)), [[1.0]]])
    K = bordered([as_csr(H)], as_csr(sparse.hstack([sparse.eye_array(n), np.ones((n, 1))])))
    graph = NodeGraph.grouped(K, np.arange(2 * n + 1, dtype=np.uint32))
    analysis = graph.for_static_pivots(np.arange(2 * n + 1) > n)
    assert analysis.order[-1] == n and analysis.counts.max() < 20


@pytest.mark.parametrize("variant", [saddle, partial(saddle, precise=True), static, lu, diagonals])
@pytest.mark.parametrize("columns", [(), (3,)])
def test_every_variant_solves_the_same_conditions(variant, columns):
    H, C = free_chain()
    side = np.random.default_rng(0).standard_normal((34, *columns))
    expected = np.linalg.solve(sparse.block_array([[H, -C.T], [C, None]]).toarray(), side)
    solution = np.concatenate(variant(H, C)(side[:30], side[30:]))
    assert abs(solution - expected).max() < 1e-11 * abs(expected).max()


@pytest.mark.parametrize("shift", [0.0, -0.3, -1.0])
def test_static_pivoting_counts_the_negative_eigenvalues(shift):
    H, C = free_chain()
    H = as_csr(H + shift * sparse.eye_array(30))
    Z = linalg.null_space(C.toarray())
    assert StaticFactor.of(reduced(H, C), 0.0).negative == (np.linalg.eigvalsh(Z.T @ H @ Z) < 0).sum()


def test_a_singular_lu_raises_and_blames_no_node():
    H = as_csr(np.ones((2, 2)))
    with pytest.raises(WrongSign) as caught:
        by_superlu(Reduced(H, H[:0], None), 0.0, Pivots.of(H))
    assert caught.value.column == 2
