"""Helmert blocking against exact answers, in this process and on a cluster of processes on the loopback address."""

import json
import os
import signal
import tempfile
import threading
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import oracle
import problems
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import sparselsq as sq
from sparselsq import gallery
from sparselsq.blocked import workers
from sparselsq.cli import main
from sparselsq.support import parallel

DATA = Path(__file__).parents[2] / "data"


@pytest.fixture(scope="module")
def network():
    p = gallery.distance_network(30)
    return p, oracle.solve_sparse(p.A, p.b, p.B, p.d)


@contextmanager
def local_cluster(size, settings):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": size, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", **settings}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2, {}) as client:
        yield client


@pytest.fixture(params=["here", "cluster"])
def client(request):
    return request.getfixturevalue("cluster") if request.param == "cluster" else None


@pytest.mark.parametrize("blocks", [1, 2, 8, 30])
def test_every_digit(network, client, blocks):
    p, exact = network
    solution = sq.solve_blocked(p.A, p.b, equality=(p.B, p.d), blocks=blocks, client=client)
    oracle.check(solution, exact)
    assert solution.error_estimate < 1e-15


@pytest.mark.parametrize("victim", ["reducing block 4 of 8", "refining", "computing the variances"])
def test_a_killed_worker_costs_only_time(network, cluster, victim):
    (p, exact), killed = network, []
    cluster.wait_for_workers(2)

    def kill(stage):
        if stage == victim and not killed:
            holder = max(cluster.has_what().items(), key=lambda item: len(item[1]))[0]
            killed.append(cluster.run(os.getpid)[holder])
            os.kill(killed[0], signal.SIGKILL)

    solution = sq.solve_blocked(p.A, p.b, equality=(p.B, p.d), client=cluster, progress=kill, variances=True)
    assert killed
    oracle.check(solution, exact)
    np.testing.assert_allclose(solution.variances, sq.factorize(p.A, equality=p.B).variances(), rtol=1e-9)


def test_a_block_that_kills_its_workers_is_named():
    with local_cluster(1, {"allowed_failures": 0}) as client:
        with pytest.raises(sq.SparseLsqError, match=r"block 0 .* more memory"):
            sq.solve_blocked(blocks=[partial(os._exit, 1)], client=client)
        with workers.opened(client) as runner:
            handles = [runner.keep(divmod, 7, 2, block=k)[0] for k in range(3)]
            assert runner.fetch(handles) == [3, 3, 3]
            with pytest.raises(sq.SparseLsqError, match=r"junction of blocks 1, 2 "):
                runner.map(lambda *_: os._exit(1), [tuple(handles[1:])])


def test_loaders_run_on_the_workers(network, client):
    (p, exact), here = network, os.getpid() if client else None

    def loader(rows, last):  # each block has no datum, and so is singular on its own
        assert os.getpid() != here
        q = gallery.distance_network(30)
        return sq.Block(q.A[rows], q.b[rows], equality=(q.B[3:], q.d[3:]) if last else None)

    parts = np.array_split(np.argsort(p.A.indices[p.A.indptr[:-1]]), 5)
    loaders = [partial(loader, rows, k == 4) for k, rows in enumerate(parts)]
    solution = sq.solve_blocked(blocks=loaders, equality=(p.B[:3], p.d[:3]), client=client)
    oracle.check(solution, exact)
    np.testing.assert_allclose(solution.residual, (p.b - p.A @ exact)[np.concatenate(parts)], atol=1e-13)
    with pytest.raises(sq.InputError, match=r"blocks\[1\], b\[0\] is nan"):
        sq.solve_blocked(blocks=[loaders[0], lambda: sq.Block(np.ones((1, 1800)), [np.nan])], client=client)


@given(st.integers(0, 999), st.integers(1, 40), st.integers(0, 4), st.booleans(), st.sampled_from([0, 100, -100]))
def test_any_partition_agrees_with_solve(seed, blocks, constraints, labelled, scale):
    (A, b, B, d), rng = problems.random_sparse(60, 25, constraints, seed), np.random.default_rng(seed)
    A, b, sigma = A * 10.0**scale, np.column_stack([b, b[::-1]]), 10 ** rng.uniform(-2, 2, 60)
    sigma[:2] = 0 if A[[0]].nnz else 1, np.inf
    options = {"sigma": sigma, "equality": (B * 10.0**scale, d)}
    ours = sq.solve_blocked(A, b, blocks=rng.integers(0, blocks, 60) if labelled else blocks, **options)
    theirs = sq.solve(A, b, **options)
    assert (ours.dof, ours.variances) == (theirs.dof, None)
    for name in ("x", "residual", "multipliers", "sum_of_squares"):
        expected = getattr(theirs, name)
        np.testing.assert_allclose(getattr(ours, name), expected, atol=1e-14 * abs(expected).max(initial=0), rtol=1e-14)


@pytest.mark.parametrize("case", ["weights", "across", "dense constraint", "dense observation"])
def test_variances(case):
    p, rng = gallery.levelling_network(12), np.random.default_rng(0)
    A, b, B, d = p.A, p.b, p.B, p.d
    if case == "across":
        B, d = sparse.vstack([B, np.eye(144)[[3, 11]] - np.eye(144)[[140, 132]]]), np.array([1.0, 2.0, 3.0])
    elif case == "dense constraint":
        B = np.ones((1, 144))
    else:
        A, b, B, d = sparse.vstack([A, B if case == "weights" else np.ones((1, 144))]), np.append(b, 1), B[:0], d[:0]
    weights = 10 ** rng.uniform(-2, 2, len(b))
    solution = sq.solve_blocked(A, b, weights=weights, equality=(B, d), blocks=5, variances=True)
    oracle.check(solution, oracle.solve(A, b, B, d, weights=weights))
    exact = oracle.statistics(A, B, weights=weights)[0].diagonal()
    np.testing.assert_allclose(solution.variances, exact, rtol=1e-10, atol=1e-100)


@pytest.mark.parametrize("condition", [1e6, 1e11])
def test_ill_conditioned(condition):
    p = gallery.conditioned(80, 30, condition)
    oracle.check(sq.solve_blocked(p.A, p.b, blocks=np.arange(80) % 4), oracle.solve(p.A, p.b))


def test_redundant_and_conflicting_constraints(network):
    p, exact = network
    B, d = sparse.vstack([p.B, p.B[[2]]]), np.append(p.d, p.d[2])
    oracle.check(sq.solve_blocked(p.A, p.b, equality=(B, d)), exact)
    d[-1] += 1
    with pytest.raises(sq.ConflictError) as caught:
        sq.solve_blocked(p.A, p.b, equality=(B, d))
    assert caught.value.rows == [2, len(p.d)]


def test_a_loose_rtol_saves_steps_and_hides_no_conflict(network):
    p, exact = network
    solve = partial(sq.solve_blocked, p.A, p.b, blocks=3)
    loose = solve(equality=(p.B, p.d), rtol=1e-6)
    assert oracle.relative_error(loose.x, exact) <= loose.error_estimate <= 1e-6
    assert len(loose.history) < len(solve(equality=(p.B, p.d)).history)
    twice = sparse.vstack([p.B, p.B[[0]]])
    oracle.check(solve(equality=(twice, np.append(p.d, p.d[0])), rtol=1e-2), exact)
    with pytest.raises(sq.ConflictError):
        solve(equality=(twice, np.append(p.d, p.d[0] + 1e-7)), rtol=1e-2)


def test_a_start_serves_each_right_hand_side_without_constraints():
    A = sparse.vstack([gallery.distance_network(8).A, sparse.eye_array(128)], format="csr")
    b = np.random.default_rng(0).standard_normal((A.shape[0], 3)) * [1, 0, 1e200]
    x, seen = sq.solve(A, b).x, []
    solution = sq.solve_blocked(A, b, blocks=3, x0=x + np.array([0, 1, 0]), rtol=1e-8, callback=seen.append)
    np.testing.assert_allclose(solution.x, x, rtol=1e-12)
    assert solution.history[0].correction < 1e-14 and "set aside" not in solution.summary()
    assert np.array_equal(seen[-1], solution.x)


def test_the_bits_do_not_depend_on_the_threads(network, monkeypatch):
    monkeypatch.setattr(parallel, "TASK_ENTRIES", 20)
    p, loaded_on = network[0], set()

    def load(rows):
        loaded_on.add(threading.current_thread())
        return sq.Block(p.A[rows], p.b[rows])

    blocks = [partial(load, rows) for rows in np.array_split(np.arange(len(p.b)), 5)]
    one, three = (sq.solve_blocked(blocks=blocks, equality=(p.B, p.d), threads=count).x for count in (1, 3))
    assert np.array_equal(one, three) and loaded_on == {threading.current_thread()}


def test_refusals_leave_no_files(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    p = gallery.levelling_network(10)
    with pytest.raises(sq.MethodError, match="datum"):
        sq.solve_blocked(p.A, p.b)
    with pytest.raises(sq.MethodError, match="unknowns 1,"):
        sq.solve_blocked([[1, 0], [2, 0]], [1, 2])
    with pytest.raises(sq.MethodError, match="weights differ"):
        sq.solve_blocked(p.A, p.b, equality=(p.B, p.d), sigma=np.where(np.arange(180) % 3, 1, 1e-30))
    for name, value in (("b", 1j * p.b), ("blocks", 0), ("blocks", [1, 2]), ("client", "address")):
        with pytest.raises(sq.InputError) as caught:
            sq.solve_blocked(**{"A": p.A, "b": p.b, name: value})
        assert caught.value.argument == name
    assert not list(tmp_path.iterdir())


def test_command(client, capsys):
    words = ["solve", f"{DATA}/A.mtx", f"{DATA}/b.mtx", "--equality", f"{DATA}/constraints.mtx", f"{DATA}/d.mtx"]
    words += ["--scheduler", client.scheduler.address] if client else []
    assert main([*words, "--blocks", "4", "--json", "-"]) == 0
    p = gallery.distance_network(10)
    assert oracle.relative_error(json.loads(capsys.readouterr().out)["x"], oracle.solve(p.A, p.b, p.B, p.d)) < 1e-15
    assert main([*words, "--blocks", "4", "--method", "cod"]) == 1


def test_stiff_weights_do_not_make_constraints_look_redundant():
    equality = [[1, 1, 0], [1, 0, 1]], [1, 1]
    with pytest.raises(sq.MethodError, match="weights differ"):
        sq.solve_blocked(np.eye(3), [1, 2, 3], sigma=[1, 1e-20, 1e-20], equality=equality, blocks=2)


def test_a_tiny_variance_is_not_taken_for_zero():
    with pytest.warns(sq.AccuracyWarning, match="variances"):
        sq.solve_blocked(np.eye(2), [1, 2], sigma=[1e-15, 1], equality=([[1, -1]], [0]), blocks=2, variances=True)


def test_variances_of_functions():
    p = gallery.distance_network(8)
    G = sparse.random_array((30, p.A.shape[1]), density=0.03, rng=0, format="csr")
    found = sq.solve_blocked(p.A, p.b, equality=(p.B, p.d), blocks=3, variances=G).variances
    assert found == pytest.approx(sq.factorize(p.A, equality=p.B).variances(G), rel=1e-8, abs=1e-14)
