"""Children compile what the catalogue foresees, and the caller never depends on them."""

import os
import subprocess
import sys

CREW = """
import os, time, psutil
from numba import float64
from numba.core import event
from sparselsq.kernels import doubledouble as dd, interpreter
from sparselsq.kernels.compiler import cache
from sparselsq.support import parallel, threaded
from sparselsq.support.compiling import catalogue, side_by_side

interpreter.allowance.seconds, side_by_side.JOBS_PER_CHILD, children = 0, 1, psutil.Process().children
pair, outdated = (float64, float64), [catalogue.Job("gone.kernel", "()"), catalogue.Job("doubledouble.add", "()")]
sections = [
    [catalogue.Job.of(dd.two_sum, pair), *outdated, catalogue.Job.of(dd.two_product, pair)],
    [catalogue.Job.of(dd.reciprocal, pair), catalogue.Job.of(dd.square_root, pair)],
]
catalogue.sections = lambda: sections

def is_compiled_here(kernel, *arguments):
    with event.install_recorder("numba:compile") as record:
        kernel(*arguments)
    return bool(record.buffer)

with parallel.cores(1):
    side_by_side.prepare(dd.two_sum, pair)
    assert not children()

with parallel.cores(2):
    folders, cache._FOLDERS = cache._FOLDERS, []
    side_by_side.prepare(dd.two_sum, pair)
    assert not children(), "they have nowhere to write"
    cache._FOLDERS = folders

with parallel.cores(2):
    side_by_side.prepare(dd.reciprocal, pair)
    assert len(children()) == 1
assert not children(), "they end with the call"

with parallel.cores(2):
    side_by_side.prepare(dd.two_sum, pair)
    if hasattr(os, "fork"):
        if not (pid := os.fork()):
            os._exit(len(side_by_side._crews))
        assert os.waitpid(pid, 0)[1] == 0
    assert is_compiled_here(dd.two_sum, 1.0, 2.0)
    while children():
        time.sleep(0.01)
    assert not is_compiled_here(dd.two_product, 1.0, 2.0)

    side_by_side.prepare(dd.reciprocal, pair)
    children()[0].kill()
    assert is_compiled_here(dd.square_root, 4.0, 0.0)
"""
FORECAST = """
import gc, sparselsq as sq
from sparselsq.kernels import Kernel
from sparselsq.support.compiling import catalogue

network = sq.gallery.distance_network(100)
sq.solve(network.A, network.b, equality=(network.B, network.d), threads=1)
kernels = [kernel for kernel in gc.get_objects() if type(kernel) is Kernel]
called = {catalogue.Job.of(kernel, signature) for kernel in kernels for signature in kernel.overloads}
wrong = called ^ set(catalogue.sections()[0])
assert len(wrong) <= len(called) / 5, f"Run scripts/record_kernels.py: {wrong}"
"""


def run(program, **variables):
    done = subprocess.run([sys.executable, "-c", program], env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_children_compile_ahead_and_may_fail(tmp_path):
    run(CREW, NUMBA_CACHE_DIR=str(tmp_path))


def test_the_catalogue_foresees_a_large_problem():
    run(FORECAST)
