"""Work that does not fit is refused, whatever sets the limit."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import sparselsq as sq
from sparselsq.linalg.ordering import graph
from sparselsq.support import cgroups, memory

GB = 10**9


@pytest.mark.parametrize(
    ("membership", "root", "kind", "limit", "used"),
    [
        ("0::/jobs/7", "/", "cgroup2 cgroup2 rw", "memory.max", "anon"),
        ("0::/host/jobs/7", "/host", "cgroup2 cgroup2 rw", "memory.max", "anon"),
        ("5:cpu:/a\n4:memory:/jobs/7\n0::/", "/", "cgroup cgroup rw,memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_tightest_of_nested_groups_counts(tmp_path, monkeypatch, membership, root, kind, limit, used):
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / "mountinfo").write_text(f"36 32 0:33 {root} {tmp_path}/fs rw shared:9 - {kind}\n")
    for group, value in (("fs", "max"), ("fs/jobs", 100 * GB), ("fs/jobs/7", 99 * GB)):
        (tmp_path / group).mkdir()
        (tmp_path / group / limit).write_text(f"{value}\n")
    (tmp_path / "fs/jobs/memory.stat").write_text(f"file {GB}\n{used} {100 * GB - 1000}\n")
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    assert memory.available() == 1000


@pytest.mark.parametrize(("room", "most", "cause"), [(10**12, 10**6, "can be ordered"), (10**8, 2**31, "0.1 GB")])
def test_a_graph_that_was_not_counted_to_its_end_is_refused(monkeypatch, room, most, cause):
    monkeypatch.setattr(memory, "available", lambda: room)
    monkeypatch.setattr(graph, "_MOST_ENTRIES", most)
    row = sparse.csr_array(np.ones((1, 50_000)))
    with pytest.raises(sq.MemoryLimitError, match=cause):
        graph.column_graph(row)


@pytest.mark.parametrize(("n", "options"), [(150_000_000, {}), (2_000_000, {"minimum_norm": False})])
def test_too_many_unknowns_are_refused(monkeypatch, n, options):
    monkeypatch.setattr(memory, "available", lambda: 4 * 10**8)
    with pytest.raises(sq.MemoryLimitError, match=f"{n:,} unknowns"):
        sq.solve(sparse.eye_array(2, n), [1, 2], **options)


LIMITED = """
import resource, sys, psutil, sparselsq as sq
p = sq.gallery.levelling_network(120)
def solve(backend):
    return sq.solve(p.A, p.b, equality=(p.B, p.d), method="weighting", backend=backend).backend
solve("builtin")
if sys.argv[1] == "loaded":
    for method in ("weighting", "cholesky"):
        sq.solve([[1.0]], [1.0], method=method, backend="suitesparse")
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 110_000_000, -1))
try:
    print(solve("suitesparse"))
except sq.MemoryLimitError:
    print("refused", solve("auto"))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the address space")
@pytest.mark.parametrize(("state", "expected"), [("fresh", "refused builtin\n"), ("loaded", "suitesparse\n")])
def test_suitesparse_does_not_hang_in_a_small_address_space(state, expected):
    pytest.importorskip("sparseqr")
    done = subprocess.run([sys.executable, "-c", LIMITED, state], capture_output=True, text=True, timeout=300)
    assert done.stdout == expected, done.stderr


@pytest.mark.parametrize("size", [0, 5, 2**18, 2**18 + 1])
def test_a_workspace_has_the_size_asked_for(size):
    room = memory.workspace(size)
    room[:] = 1
    assert room.dtype == float and room.sum() == size
