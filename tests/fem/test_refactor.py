"""`refactor`, `transpose` and `inertia` against dense algebra, and what a refactorization may not repeat."""

import pickle
import warnings
import weakref
from collections import Counter

import numpy as np
import oracle
import pytest
from scipy import linalg, sparse

import sparselsq as sq
from sparselsq import fem
from sparselsq.linalg.kkt import static
from sparselsq.linalg.kkt.elimination import Elimination
from sparselsq.linalg.kkt.placement import NodeGraph
from sparselsq.linalg.kkt.reduced import Reduced
from sparselsq.solver.forces import polishing
from sparselsq.solver.quadratic import stationary
from sparselsq.solver.square import symmetrised

SIDE = 7
N = SIDE**2
RNG = np.random.default_rng(0)
LOAD = RNG.standard_normal(N)
EYE = sparse.eye_array(N, format="csr")


def membrane(stiffness=1.0, side=SIDE):
    D, one = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)), sparse.eye_array(side)
    G = sparse.vstack([sparse.kron(D, one), sparse.kron(one, D)])
    return sparse.csr_array(G.T @ sparse.diags_array(stiffness * np.ones(G.shape[0])) @ G)


def spring(i, j):
    row = EYE[[i]] - EYE[[j]]
    return row.T @ row


def held(dense=True):
    """Prescribed values of which one repeats, ties, and a dense row."""
    constraints = fem.Constraints(N).prescribe("wall", [0, 1, 2], [0.5, 0, 1]).prescribe("again", [1])
    constraints.tie("weld", [10, 11], [30, 40], 0.25)
    return constraints.mean("mean", np.linspace(1, 2, N), 0.1) if dense else constraints


def rows_of(constraints):
    groups = constraints._groups.values()
    return np.vstack([group.rows.toarray() for group in groups]), np.concatenate([group.lower for group in groups])


def shuffled(K):
    """CSR with unsorted rows, and each entry stored in two halves."""
    K = sparse.coo_array(K)
    order = np.lexsort((RNG.random(2 * K.nnz), np.tile(K.row, 2)))
    indptr = 2 * np.append(0, np.cumsum(np.bincount(K.row, minlength=N)))
    return sparse.csr_array((np.tile(K.data / 2, 2)[order], np.tile(K.col, 2)[order], indptr), K.shape)


K0 = membrane()
FLOW = K0 + 0.7 * sparse.eye_array(N, k=1)
MATRICES = {
    "stiffer": membrane(RNG.uniform(1, 2, 84)),
    "other units": 1e30 * K0,
    "contrast": membrane(10 ** RNG.uniform(-3, 3, 84)),
    "new entries": K0 + spring(5, 44),
    "diagonal": 2 * EYE,
    "permuted": K0[ORDER := RNG.permutation(N)][:, ORDER],
    "indefinite": K0 - 2.3 * EYE,
    "zero diagonal": K0 - sparse.diags_array(K0.diagonal() * (np.arange(N) % 5 == 0)),
    "unsymmetric": FLOW,
    "complex": (1 + 0.1j) * K0 - 0.4 * EYE,
    "Hermitian": K0 + 0.3j * (FLOW - FLOW.T),
    "csc": sparse.csc_matrix(FLOW),
    "coo": sparse.coo_array(K0),
    "unsorted": shuffled(K0 + EYE),
    "dense": K0.toarray(),
}


def assert_same(result, expected):
    assert abs(result.u - expected.u).max() <= 4e-16 * abs(expected.u).max()
    largest = max(abs(forces).max() for forces in expected.reactions.values())
    for name, forces in expected.reactions.items():
        assert abs(result.reactions[name] - forces).max() <= 1e-13 * largest


@pytest.mark.parametrize("dense", [False, True])
def test_any_sequence_of_matrices_gives_the_results_of_fresh_models(dense):
    constraints = held(dense)
    model = fem.factorize(K0, constraints)
    names = list(MATRICES)
    fresh = {name: fem.solve(K, LOAD, constraints) for name, K in MATRICES.items()}
    for name in [*names, *np.random.default_rng(1).permutation(names)]:
        assert model.refactor(MATRICES[name]) is model
        assert_same(model.solve(LOAD), fresh[name])


@pytest.fixture
def calls(monkeypatch):
    counts = Counter()

    def count(owner, name, label):
        function = getattr(owner, name)

        def counted(*arguments, **options):
            counts[label] += 1
            return function(*arguments, **options)

        monkeypatch.setattr(owner, name, counted)

    count(stationary, "dropped_rows", "redundancy")
    count(Elimination, "of", "elimination")
    count(NodeGraph, "analyse", "analysis")
    count(static.StaticFactor, "of", "factor")
    return counts


def test_new_values_and_dropped_entries_cost_one_factorization(calls):
    model = fem.factorize(K0 + spring(5, 44), held())
    for K in (K0, MATRICES["stiffer"], 1e30 * K0, K0 - 0.3 * EYE, K0 + spring(5, 44)):
        calls.clear()
        model.refactor(K).solve(LOAD)
        assert model.inertia.zero == 0
        assert calls == {"factor": 1}


def test_a_new_scaling_keeps_the_analysis(calls):
    model = fem.factorize(K0, fem.Constraints(N).prescribe("wall", [0]))
    calls.clear()
    model.refactor(MATRICES["contrast"])
    assert calls == {"factor": 1, "elimination": 1}


def test_patterns_that_take_turns_are_analysed_once(calls):
    model = fem.factorize(K0 + spring(5, 44), held()).refactor(K0 + spring(6, 20))
    calls.clear()
    model.refactor(K0 + spring(5, 44)).refactor(K0 + spring(6, 20))
    assert calls == {"factor": 2}


def test_a_large_model_keeps_its_fronts_and_its_bits_on_any_number_of_threads(calls):
    side = 130
    constraints = fem.Constraints(side**2).prescribe("edge", np.arange(side))
    K, f = membrane(RNG.uniform(1, 3, 2 * side * (side - 1)), side), np.ones(side**2)
    models = [fem.factorize(membrane(side=side), constraints, threads=threads) for threads in (1, 2)]
    calls.clear()
    one, two = (model.refactor(K).solve(f, rtol=1e-10) for model in models)
    assert calls == {"factor": 2} and np.array_equal(one.u, two.u)
    exact = fem.solve(K, f, constraints).u
    assert np.linalg.norm(one.u - exact) <= (one.error_estimate + 2e-16) * np.linalg.norm(exact)
    assert one.error_estimate <= 1e-10


def test_an_unsymmetric_loop_keeps_its_analysis(calls):
    model = fem.factorize(FLOW, held())
    calls.clear()
    for wind in (0.2, 0.5):
        model.refactor(K0 + wind * sparse.eye_array(N, k=1)).solve(LOAD, transpose=True)
    assert not calls


def test_a_newton_step_takes_three_substitutions_and_a_time_step_no_polishing(monkeypatch):
    side, solves = 40, []
    K, solve = membrane(side=side), Reduced.solve
    edge = np.flatnonzero(K.diagonal() < 4)
    model = fem.factorize(K, fem.Constraints(side**2).prescribe("edge", edge))
    monkeypatch.setattr(Reduced, "solve", lambda *arguments: solves.append(1) or solve(*arguments))
    monkeypatch.setattr(polishing, "_polished", None)
    for rtol in (1e-10, None):
        solves.clear()
        model.refactor(1.7 * K).solve(np.ones(side**2), rtol=rtol)
        assert len(solves) == 3
    blow = 1.0 * (np.arange(side**2) == 820)
    assert model.refactor(K + 1e3 * sparse.eye_array(side**2)).solve(blow).error_estimate < 2e-16


@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_that_end_refinement_early_are_honest(seed):
    """Contrasts of up to 1e12, uneven units, and every second matrix unsymmetric."""
    rng = np.random.default_rng(seed)
    K = membrane(10 ** rng.uniform(0, 1 + seed, 84))
    units = sparse.diags_array(2.0 ** rng.integers(-8, 8, N))
    K = units @ (K + seed % 2 * 0.5 * sparse.triu(K, 1)) @ units
    constraints = fem.Constraints(N).prescribe("wall", [0, 1], [0.0, 1e-3]).mean("mean", np.linspace(1, 2, N))
    B, d = rows_of(constraints)
    model = fem.factorize(K0, constraints).refactor(K)
    for transpose in (False, True):
        whole = sparse.block_array([[K.T if transpose else K, B.T], [sparse.csr_array(B), None]])
        exact = oracle.refined(whole, np.append(LOAD, d))[:N]
        for rtol in (1e-2, 1e-6, 1e-10, None):
            result = model.solve(LOAD, transpose=transpose, rtol=rtol)
            assert oracle.relative_error(result.u, exact) <= result.error_estimate + 1e-16 <= (rtol or 1e-15)


@pytest.mark.parametrize("K", [K0, FLOW])
def test_an_earlier_factor_is_released(K):
    model = fem.factorize(K, held())
    earlier = weakref.ref(model._model.system._task.point().inverse)
    model.solve(LOAD, transpose=True)
    model.refactor(2 * K)
    assert earlier() is None


@pytest.mark.parametrize("size", [1e-17, 1e-13, 1e-9])
@pytest.mark.parametrize("seed", range(5))
def test_entries_without_a_mirror_image_are_asymmetry_only_beyond_rounding(size, seed):
    K = K0 / 4 + size * sparse.random_array((N, N), density=0.05, random_state=seed)
    for given in (K, K[:, ORDER][:, np.argsort(ORDER)]):  # the second has unsorted rows
        H, symmetric = symmetrised(given)
        assert symmetric == (size < 1e-12) and abs(H - K).max() <= size
        assert not symmetric or abs(H - H.T).max() == 0


def test_a_mechanism_is_named_and_the_model_keeps_its_matrix():
    constraints = held(dense=False)
    model = fem.factorize(K0, constraints)
    before = model.solve(LOAD)
    loose = K0 - spring(48, 41) - spring(47, 40) - spring(47, 46)
    with pytest.raises(sq.UnboundedError, match=r"dofs 47(,| and) 48"):
        model.refactor(loose)
    for wrong in (K0[:5, :5], sparse.triu(K0), K0 * np.nan):
        with pytest.raises(sq.InputError, match="K"):
            model.refactor(wrong)
    assert np.array_equal(model.solve(LOAD).u, before.u)
    assert_same(pickle.loads(pickle.dumps(model)).solve(LOAD), before)


def test_a_pickle_has_the_newest_matrix_and_the_caller_may_overwrite_it():
    K = MATRICES["stiffer"].copy()
    expected = fem.solve(K, LOAD, held())
    model = fem.factorize(K0, held()).refactor(K)
    K.data[:] = 1
    assert_same(model.solve(LOAD), expected)
    assert_same(pickle.loads(pickle.dumps(model)).solve(LOAD), expected)


def test_a_model_with_limits_is_refactored():
    constraints = fem.Constraints(N).prescribe("wall", [0]).limit("floor", np.arange(1, N), lower=-0.1)
    model = fem.factorize(K0, constraints)
    model.solve(LOAD)
    K = MATRICES["stiffer"]
    assert np.allclose(model.refactor(K).solve(LOAD, transpose=True).u, fem.solve(K, LOAD, constraints).u, 0, 1e-14)
    assert model.inertia == (N - 1, 0, 0)


@pytest.mark.parametrize("name", ["stiffer", "unsymmetric", "complex", "Hermitian"])
def test_the_transpose_is_that_of_the_matrix(name, calls):
    K = MATRICES[name]
    F = np.column_stack([LOAD, 1j * LOAD[::-1]])
    model = fem.factorize(K0, held()).refactor(K)
    calls.clear()
    result = model.solve(F, transpose=True)
    assert not calls
    assert_same(result, fem.solve(K.T, F, held()))


def test_the_transpose_of_complex_constraints_is_not_conjugated():
    B = np.zeros((2, N), complex)
    B[0, [3, 20]], B[1] = (1, -np.exp(0.3j)), np.exp(1j * np.arange(N))
    d, K, seen = np.array([0.5j, 1]), FLOW + 0.2j * EYE, []
    model = fem.factorize(K, fem.Constraints(N).relate("waves", B, d))
    result = model.solve(LOAD, transpose=True, callback=seen.append)
    whole = np.block([[K.toarray(), -B.conj().T], [-B, np.zeros((2, 2))]])
    expected = np.linalg.solve(whole.T, np.append(LOAD, -d))
    assert np.allclose(np.append(result.u, result.reactions["waves"]), expected, 0, 1e-12)
    assert np.allclose(result.forces("waves"), K.T @ result.u - LOAD, 0, 1e-12)
    assert np.allclose(seen[0], result.u)
    with pytest.raises(sq.InputError, match="transpose"):
        model.solve(LOAD, transpose="N")


@pytest.mark.parametrize("name", ["stiffer", "indefinite", "zero diagonal", "Hermitian", "contrast"])
def test_the_inertia_is_that_on_the_allowed_motions(name):
    Z = linalg.null_space(rows_of(held())[0])
    values = np.linalg.eigvalsh(Z.T @ (MATRICES[name] @ Z))
    inertia = fem.factorize(K0, held()).refactor(MATRICES[name]).inertia
    assert (inertia.positive, inertia.negative, inertia.zero) == ((values > 0).sum(), (values < 0).sum(), 0)


def test_the_inertia_of_matrices_without_a_diagonal_or_without_symmetry():
    A = membrane(side=15) + sparse.eye_array(225)
    assert fem.factorize(sparse.block_array([[None, A], [A, None]]), fem.Constraints(450)).inertia == (225, 225, 0)
    assert fem.factorize(FLOW, held()).inertia is None
    assert fem.factorize(MATRICES["complex"], held()).inertia is None
    assert fem.factorize(K0, fem.Constraints(N).prescribe("all", np.arange(N))).inertia == (0, 0, 0)


@pytest.mark.parametrize("gap", [1e-9, -1e-9, 1e-13, -1e-13, 4e-15, -4e-15])
def test_the_inertia_near_a_critical_point_is_right_or_warns(gap):
    """The least eigenvalue of the matrix is exactly the rounded gap."""
    K = K0 + ((4 + gap) - 4) * EYE
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        inertia = fem.factorize(K, fem.Constraints(N)).inertia if abs(gap) > 1e-14 else unheld(K).inertia
    assert inertia == ((N - 1, 0, 1) if caught else (N - (gap < 0), gap < 0, 0))
    assert not caught or abs(gap) < 1e-12


def unheld(K):
    return fem.factorize(K, fem.Constraints(N).limit("floor", np.arange(N), lower=0))


def test_a_body_that_only_its_limits_hold_has_a_zero_eigenvalue():
    with pytest.warns(sq.AccuracyWarning, match="inertia"):
        assert unheld(K0).inertia == (N - 1, 0, 1)
