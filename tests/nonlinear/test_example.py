"""The example checks its own answer."""

import runpy
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_pose_graph(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr("sys.argv", ["pose_graph.py", str(tmp_path / "picture.png")])
    assert runpy.run_path(EXAMPLES / "pose_graph.py")["fit"].dof == 30 and (tmp_path / "picture.png").exists()
