"""The cache of compiled code, in new processes, on a copy of its package with two tiny kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sparselsq import kernels
from sparselsq.kernels.compiler import cache

SOURCES = Path(kernels.__file__).parent
INNER = "from . import kernel\n@kernel\ndef inner(x):\n    return x + {}\n"
OUTER = "from . import kernel\nfrom .inner import inner\n@kernel\ndef outer(x):\n    return 2 * inner(x)\n"
# The command line's notice of compilation listens to the same event.
PROGRAM = """
from numba.core import event
from tiny.interpreter import allowance
from tiny.outer import outer
allowance.seconds = 0
with event.install_recorder("numba:compile") as record:
    print(outer(1), outer(0.25), "compiled" if record.buffer else "loaded")
"""

linux = pytest.mark.skipif(sys.platform != "linux", reason="it sets the cache folder and the limits of Linux")


@pytest.fixture
def package(tmp_path):
    (folder := tmp_path / "tiny").mkdir()
    for name in ("__init__.py", "interpreter.py"):
        shutil.copy(SOURCES / name, folder)
    shutil.copytree(SOURCES / "compiler", folder / "compiler", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "inner.py").write_text(INNER.format(1))
    (folder / "outer.py").write_text(OUTER)
    return folder


def run(package, before="", **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(package.parent / "user")} | variables
    command = [sys.executable, "-B", "-W", "error", "-c", before + PROGRAM]
    return subprocess.check_output(command, cwd=package.parent, env=environment, text=True).strip()


def files(folder):
    return {path for path in folder.rglob("*") if path.is_file()}


def test_a_change_of_a_called_kernel_replaces_all_code(package):
    assert run(package) == "4 2.5 compiled"
    assert run(package) == "4 2.5 loaded"
    old = files(package / "__pycache__")
    (package / "__pycache__" / "outer.outer-3.py311.nbi").touch()
    (package / "inner.py").write_text(INNER.format(2))
    assert run(package) == "6 4.5 compiled"
    new = files(package / "__pycache__")
    assert len(new) == len(old) and not new & old


def test_damaged_files_are_replaced(package):
    run(package)
    for k, path in enumerate(sorted(files(package / "__pycache__"))):
        content = path.read_bytes()
        path.write_bytes([b"", content[:1000], content[:1000] + b"damaged!" + content[1008:]][k % 3])
    assert run(package) == "4 2.5 compiled"
    assert run(package) == "4 2.5 loaded"


@linux
def test_a_full_disk_leaves_an_answer_and_no_file(package):
    assert run(package, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))") == "4 2.5 compiled"
    assert not files(package / "__pycache__") | files(package.parent / "user")


@linux
def test_an_unwritable_package_uses_the_cache_of_the_user(package):
    (package / "__pycache__").touch()  # unlike permissions, this stops root too
    assert run(package) == "4 2.5 compiled"
    assert run(package) == "4 2.5 loaded"
    assert files(package.parent / "user")


def test_a_chosen_folder_is_the_only_one(package):
    chosen = package.parent / "chosen"
    assert run(package, NUMBA_CACHE_DIR=str(chosen)) == "4 2.5 compiled"
    assert run(package, NUMBA_CACHE_DIR=str(chosen)) == "4 2.5 loaded"
    assert files(chosen) and not files(package / "__pycache__") | files(package.parent / "user")


def test_shipped_code_serves_only_its_sources_and_its_processors(package):
    if (family := cache._family_of(*cache.identity()[1])) is None:
        pytest.skip("no code is shipped for this processor")
    assert run(package, NUMBA_CPU_NAME=family[1], NUMBA_CPU_FEATURES="") == "4 2.5 compiled"
    (package / "__pycache__").rename(package / "shipped")
    assert run(package) == "4 2.5 loaded"
    (package / "inner.py").write_text(INNER.format(2))
    assert run(package) == "6 4.5 compiled"


def test_a_processor_that_lacks_a_feature_is_not_of_the_family():
    triple, features = "x86_64-unknown-linux-gnu", ",".join(f"+{name}" for name in cache.FAMILIES["x86_64"][1].split())
    assert cache._family_of(triple, "haswell", features) == (triple, "x86-64-v3", "")
    assert cache._family_of(triple, "haswell", features.replace("+fma", "-fma")) is None
    assert cache._family_of(triple, "generic", "") is None
    assert cache._family_of("riscv64-unknown-linux-gnu", "generic", features) is None


def test_all_compiled_code_is_among_the_watched_sources():
    watched = set(SOURCES.rglob("*.py"))
    assert [path for path in watched if f"from .{'.' * len(path.relative_to(SOURCES).parts)}" in path.read_text()] == []
    assert [path for path in set(SOURCES.parent.rglob("*.py")) - watched if "kernel\ndef " in path.read_text()] == []
