"""The examples check their own answers."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("name", ["pose_graph", "bundle"])
def test_example(name, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr("sys.argv", [name, str(tmp_path / "picture.png")])
    assert runpy.run_path(EXAMPLES / f"{name}.py")["fit"].error_estimate < 1e-8 and (tmp_path / "picture.png").exists()
