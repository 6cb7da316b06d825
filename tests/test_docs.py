"""The examples of the README and the docs run as they are printed, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from sparselsq import geodesy
from sparselsq.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text(), re.DOTALL | re.MULTILINE)


def commands(name):
    return [line for block in blocks(name, "sh") for line in block.splitlines() if line.startswith("sparselsq ")]


@pytest.fixture(autouse=True)
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_python_examples(name):
    """They hold their own assertions, and a warning fails them."""
    scope = {}
    for block in blocks(name, "python"):
        exec(compile(block, name, "exec"), scope)


def test_the_first_example_prints_what_it_says(capsys):
    example = blocks("README.md", "python")[0]
    exec(example, {})
    assert capsys.readouterr().out.strip() == example.rpartition("# ")[2].strip()


@pytest.mark.parametrize("command", [command for name in PAGES for command in commands(name)])
def test_commands(command):
    assert main(shlex.split(command, comments=True)[1:]) == 0


def test_the_csv_example_is_the_python_one():
    Path("survey.csv").write_text(blocks("survey-files.md", "csv")[0])
    exec(blocks("geodesy.md", "python")[0], scope := {})
    ours, theirs = geodesy.adjust(geodesy.read_csv("survey.csv")).points, scope["result"].points
    assert ours.coordinates == pytest.approx(theirs.coordinates, nan_ok=True)
    assert ours.sigma == pytest.approx(theirs.sigma, nan_ok=True)


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", PAGES[name].read_text())
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []
