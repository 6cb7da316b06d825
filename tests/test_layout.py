"""The public surface is the documented one, and imports run one way."""

import ast
import dataclasses
import inspect
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import sparselsq as sq

PACKAGE = Path(sq.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"


def imports():
    """Each importing module or subpackage, with the dotted name that it imports. Ours start with a dot."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((parts[0], alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = ["", *parts[: -node.level]] if node.level else []
                yield from ((parts[0], ".".join([*base, *filter(None, [node.module]), a.name])) for a in node.names)


def graph():
    needs = defaultdict(set)
    for unit, name in imports():
        if name.startswith(".") and name.split(".")[1] != unit:
            needs[unit].add(name.split(".")[1])
    return needs


def test_imports_run_one_way():
    order = list(TopologicalSorter(graph()).static_order())
    layers = ["kernels", "backends", "methods", "routes", "solver", "model", "factor", "api"]
    assert [unit for unit in order if unit in layers] == layers


def test_the_applications_stand_on_the_public_solver():
    helpers = {"errors", "memory", "options", "validation"}
    assert graph()["geodesy"] | graph()["fem"] <= {*sq.__all__, *helpers}


def test_only_the_backends_and_the_peers_import_suitesparse():
    assert {unit for unit, name in imports() if name.startswith(("sparseqr", "sksparse"))} == {"backends", "bench"}


def test_the_reference_has_every_public_name_and_argument():
    words = set(re.findall(r"\w+", (DOCS / "reference.md").read_text() + (DOCS / "statistics.md").read_text()))
    names = {*sq.__all__, *(name for name in vars(sq.Factor) if not name.startswith("_"))}
    for value in (getattr(sq, name) for name in sq.__all__):
        if inspect.ismodule(value):
            names |= set(value.__all__)
        elif inspect.isfunction(value):
            names |= set(inspect.signature(value).parameters)
        elif dataclasses.is_dataclass(value):
            names |= {field.name for field in dataclasses.fields(value)}
    assert names - words == set()
