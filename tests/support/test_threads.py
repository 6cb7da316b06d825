"""The caller's thread settings outlast any overlap of solves."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import scipy.linalg  # noqa: F401 - loads its BLAS
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from sparselsq.support import threads


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def limit(count):
    """Set the counts for good, and leave them free for other threads to set."""
    with ThreadpoolController().select(user_api=[]).limit():
        threadpool_limits(count, "blas")


@pytest.fixture
def pair():
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        before = max(counts())
        for thread in (first, second):
            thread.submit(limit, 3).result()
        yield first, second
    limit(before)


def overlap(first, second, observe):
    """What the second thread sees once the first has left, and what each sees when both have."""
    stacks = ExitStack(), ExitStack()
    for thread, stack in zip((first, second), stacks, strict=True):
        thread.submit(stack.enter_context, threads.serial_blas()).result()
    first.submit(stacks[0].close).result()
    during = second.submit(observe).result()
    second.submit(stacks[1].close).result()
    return during, first.submit(observe).result(), second.submit(observe).result()


def test_the_last_to_leave_restores_the_counts(pair):
    assert overlap(*pair, counts) == ({1}, {3}, {3})


def test_other_threads_can_set_the_counts_afterwards(pair):
    with threads.serial_blas():
        assert counts() == {1}
    pair[0].submit(limit, 2).result()
    assert pair[0].submit(counts).result() == {2}


@pytest.mark.parametrize("api", ["mkl", "openblas"])
def test_each_thread_gets_its_own_count_back(api, pair, monkeypatch):
    own = threading.local()

    def get():
        return getattr(own, "count", 5)

    def exchange(count):
        old, own.count = get(), count
        return old

    library = SimpleNamespace(MKL_Set_Num_Threads_Local=exchange, omp_set_num_threads=exchange, omp_get_max_threads=get)
    pool = SimpleNamespace(user_api="blas", internal_api=api, threading_layer="openmp", num_threads=5, dynlib=library)
    monkeypatch.setattr(threads, "_pools", lambda _: [pool])
    assert overlap(*pair, get) == (1, 5, 5)


def test_a_shared_openmp_setting_is_restored(pair, monkeypatch):
    levels = [4]
    library = SimpleNamespace(omp_get_max_active_levels=lambda: levels[-1], omp_set_max_active_levels=levels.append)
    monkeypatch.setattr(threads, "_pools", lambda _: [SimpleNamespace(user_api="openmp", dynlib=library)])
    assert overlap(*pair, library.omp_get_max_active_levels)[1:] == (4, 4)
    assert 0 in levels
