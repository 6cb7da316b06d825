"""The graph of tasks of the Cholesky factorization has room for many cores, and stays small on few."""

from pathlib import Path

from sparselsq import gallery
from sparselsq.linalg.analysis import analyse
from sparselsq.linalg.multifrontal.schedule import Tree


def test_a_network_keeps_many_cores_busy(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from benchmarks.linalg.task_graph import duration, whole_graph

    tree = Tree.of(analyse(gallery.distance_network(300).A, "auto", "builtin").fronts)
    assert tree.flops.sum() / duration(*whole_graph(tree, 64), 64) >= 35
    assert len(whole_graph(tree, 2)[0]) < 1000
