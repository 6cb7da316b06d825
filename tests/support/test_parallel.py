"""The team of threads, and the number of cores that it takes by default."""

import gc
import multiprocessing
import os
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from sparselsq.support import cgroups, parallel, threads
from sparselsq.support.parallel import chunks, cores, count, each, run_graph

PATIENCE = 60  # seconds after which a wait that should end at once counts as a deadlock


def workers():
    return {thread for thread in threading.enumerate() if thread.name == "sparselsq"}


def meet(size):
    """The threads of as many tasks, which can end only if they all run at once."""
    barrier = threading.Barrier(size, timeout=PATIENCE)
    return set(each(lambda _: (barrier.wait(), threading.current_thread())[1], range(size)))


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Sixteen cores with no limits, and the folder that stands for /proc/self."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    monkeypatch.setattr(threads, "_quotas", threads._quotas.__wrapped__)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return tmp_path


@pytest.mark.parametrize("size", [1, 2, 5])
def test_each_task_runs_once_after_its_predecessors(size):
    rng, done = np.random.default_rng(size), []
    successors = [[j for j in range(k + 1, 60) if rng.random() < 0.1] for k in range(60)]
    with cores(size):
        run_graph(done.append, successors, rng.random(60).tolist())
    assert sorted(done) == list(range(60))
    assert all(done.index(k) < done.index(j) for k, later in enumerate(successors) for j in later)


def test_low_keys_go_first():
    run_graph((done := []).append, [(), (), ()], [2, 0, 1])
    assert done == [1, 2, 0]


@pytest.mark.parametrize("size", [1, 2, 5])
def test_tasks_start_tasks(size):
    def leaves(depth):
        with cores():
            return [threading.get_ident()] if not depth else [t for part in each(leaves, [depth - 1] * 3) for t in part]

    with cores(size):
        found = leaves(4)
    assert (len(found), len(set(found)) <= size) == (81, True)


def test_chunks_cover_the_range():
    with cores(3):
        assert chunks(lambda *span: span, 10, 1e9) == [(0, 3), (3, 6), (6, 10)]
        assert chunks(lambda *span: span, 10, 10) == [(0, 10)]


def test_the_first_error_is_raised_and_its_successors_do_not_run():
    barrier, done = threading.Barrier(2, timeout=PATIENCE), []

    def task(k):
        done.append(k)
        barrier.wait()
        raise ValueError(k)

    with cores(2):
        with pytest.raises(ValueError, match="0"):
            run_graph(task, [[2], [2], []], range(3))
        assert (sorted(done), len(meet(2))) == ([0, 1], 2)


def test_an_error_keeps_no_array_alive():
    def attempt():
        array = np.ones(3)
        try:
            with cores(2):
                each(lambda k: array[k], [3, 4])
        except IndexError:
            return weakref.ref(array)

    gc.disable()
    try:
        assert attempt()() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("fails", [False, True])
def test_no_thread_is_idle_from_the_start_or_left_at_the_end(fails):
    before = workers()
    with pytest.raises(ZeroDivisionError) if fails else nullcontext(), cores(1000):
        assert len(meet(4)) == 4
        assert len(workers() - before) == 3
        each(lambda k: 1 / k, [1, not fails])
    assert workers() <= before


def test_an_interrupt_does_not_wait_for_the_workers():
    caller, barrier, release = threading.current_thread(), threading.Barrier(2, timeout=PATIENCE), threading.Event()
    busy = []

    def task(_):
        if threading.current_thread() is not caller:
            busy.append(threading.current_thread())
        barrier.wait()
        if threading.current_thread() is caller:
            raise KeyboardInterrupt
        release.wait(PATIENCE)

    with pytest.raises(KeyboardInterrupt), cores(2):
        each(task, range(2))
    assert busy[0].is_alive()
    release.set()
    busy[0].join(PATIENCE)
    assert not busy[0].is_alive()


def test_an_inner_block_inherits_the_team_unless_it_asks_for_another():
    with cores(3):
        with cores():
            assert count() == 3
        with cores(2):
            assert count() == 2
        assert count() == 3
    assert count() == 1


def test_a_blas_that_is_loaded_during_a_call_is_held_too(monkeypatch):
    held = []
    with cores(1):
        monkeypatch.setattr(parallel, "serial_blas", lambda: nullcontext(held.append(True)))
        with cores():
            assert not held
        monkeypatch.setattr(threads, "_BLAS_USERS", (*threads._BLAS_USERS, "sys"))
        with cores():
            assert held


def test_the_callers_threads_have_teams_of_their_own():
    def call(size):
        with cores(size):
            return meet(size)

    with ThreadPoolExecutor(3) as pool:
        assert [len(team) for team in pool.map(call, [2, 3, 4])] == [2, 3, 4]


def _child():
    with cores(3):
        sys.exit(len(meet(3)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("during", [False, True])
def test_a_forked_child_gets_a_whole_team(during):
    with cores(3) if during else nullcontext():
        with cores(3):
            meet(3)
        child = multiprocessing.get_context("fork").Process(target=_child, daemon=True)
        child.start()
        child.join(2 * PATIENCE)
    assert child.exitcode == 3


def test_affinity_counts(machine):
    assert threads.available_cores() == 16


@pytest.mark.parametrize(("text", "expected"), [("3", 3), (" 4,2", 4), ("99", 16), ("0", 16), ("", 16), ("-1", 16)])
def test_omp_num_threads_counts(machine, monkeypatch, text, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", text)
    assert threads.available_cores() == expected


@pytest.mark.parametrize(
    ("version", "outer", "inner", "expected"),
    [(2, "max", "max", 16), (2, 250, "max", 3), (2, 800, 10, 1), (1, -1, -1, 16), (1, 400, 600, 4)],
)
def test_the_tightest_quota_counts(machine, version, outer, inner, expected):
    member, kind = ("0::", "cgroup2 cgroup2 rw") if version == 2 else ("3:cpu,cpuacct:", "cgroup cgroup rw,cpu,cpuacct")
    (machine / "cgroup").write_text(f"{member}/job\n")
    (machine / "mountinfo").write_text(f"36 32 0:33 / {machine}/fs rw - {kind}\n")
    for folder, quota in ((machine / "fs", outer), (machine / "fs/job", inner)):
        folder.mkdir()
        files = {"cpu.max": f"{quota} 100"} if version == 2 else {"cpu.cfs_quota_us": quota, "cpu.cfs_period_us": 100}
        for name, text in files.items():
            (folder / name).write_text(f"{text}\n")
    assert threads.available_cores() == expected


@pytest.mark.parametrize(("limit", "asked", "expected"), [(1, None, 1), (2, None, 2), (1, 4, 4)])
def test_the_callers_threadpoolctl_limit_is_the_default(machine, limit, asked, expected):
    with threadpool_limits(limit), cores(asked):
        assert count() == expected
