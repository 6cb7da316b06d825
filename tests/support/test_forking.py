"""Forks at the worst moment: another thread is stopped at a known place, and stays there until the fork has begun."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import sparselsq

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")

PRELUDE = """
import os, signal, sys, threading, warnings

PATIENCE = 60
os.register_at_fork(after_in_child=lambda: signal.alarm(PATIENCE))  # first, since a later hook may hang

import sparselsq as sq
from sparselsq.support import forking

warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
parent, inside, resume = os.getpid(), threading.Event(), threading.Event()


def stop_here():
    if os.getpid() == parent and threading.current_thread() is not threading.main_thread():
        inside.set()
        resume.wait()


def solve():
    solution = sq.solve([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]], [1.0, 2.0, 3.0], method="weighting")
    assert abs(solution.x - [1, 2]).max() < 1e-14


def fork_during(work, in_child, fork_waits=False):
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    assert inside.wait(PATIENCE)
    if fork_waits:
        # The thread goes on once the main one blocks. It is never given the GIL before, so it cannot finish by luck.
        sys.setswitchinterval(PATIENCE)
        os.register_at_fork(before=resume.set)
    pid = os.fork()
    if pid == 0:
        in_child()
        os._exit(0)
    resume.set()
    thread.join()
    assert os.waitpid(pid, 0)[1] == 0
"""

SCENES = {
    "a cached property": """
from sparselsq.support.caching import cached_property
class Slow:
    @cached_property
    def value(self):
        stop_here()
slow = Slow()
fork_during(lambda: slow.value, lambda: slow.value)
""",
    "a lock of another thread": """
lock = forking.RLock()
def work():
    with lock, lock:
        stop_here()
fork_during(work, work)
""",
    "a lock of the thread that forks": """
lock = forking.RLock()
with lock:
    pid = os.fork()
if pid == 0:
    thread = threading.Thread(target=lock.__enter__)
    thread.start()
    thread.join()
    os._exit(0)
assert os.waitpid(pid, 0)[1] == 0
""",
    "the test of a backend": """
from sparselsq import linalg
linalg._self_test = lambda binding: stop_here
def work():
    assert linalg.uses("sksparse", "auto")
fork_during(work, work)
""",
    "a call to the helper process": """
from sparselsq.support import child
class Stopping:
    def __reduce__(self):
        stop_here()
        return int, (-3,)
def work():
    assert child.call(abs, Stopping()) == 3
fork_during(work, work)
""",
    "the start of the helper process": """
import subprocess
from sparselsq.support import child
start, started = subprocess.Popen, []
def popen(*arguments, **options):
    stop_here()
    process = start(*arguments, **options)
    started.append(process)
    return process
subprocess.Popen = popen
def check():
    assert started and child.call(os.getppid) == os.getpid()
fork_during(lambda: child.call(abs, -3), check, fork_waits=True)
""",
    "the search for thread pools": """
from sparselsq.support import threads
search, library_lock = threads.ThreadpoolController, threading.Lock()
def locked_search():
    with library_lock:
        stop_here()
        return search()
threads.ThreadpoolController = locked_search
def work():
    with threads.serial_blas():
        pass
fork_during(work, work, fork_waits=True)
""",
    "the compiler": """
import numba
from numba.core.compiler_lock import global_compiler_lock
def work():
    with global_compiler_lock:
        stop_here()
def check():
    assert numba.njit(lambda: 3)() == 3
fork_during(work, check, fork_waits=True)
""",
    "a call to LLVM": """
from llvmlite import binding
def work():
    with binding.ffi.lib._lock:
        stop_here()
fork_during(work, binding.get_process_triple, fork_waits=True)
""",
    "the first import": """
def stop_in_kernels(event, arguments):
    if event == "import" and arguments[0] == "sparselsq.kernels.compiler.cache":
        stop_here()
sys.addaudithook(stop_in_kernels)
fork_during(solve, solve, fork_waits=True)
""",
    "the import of a program": """
from pathlib import Path
Path("program.py").write_text("import __main__; __main__.stop_here()")
fork_during(lambda: __import__("program"), lambda: None)
""",
}


@pytest.mark.parametrize("scene", SCENES)
def test_a_child_works_after_a_fork_during(scene, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(sparselsq.__file__).parents[1])}
    command = [sys.executable, "-c", PRELUDE + SCENES[scene]]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
