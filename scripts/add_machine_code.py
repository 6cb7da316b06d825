"""Add compiled kernels to a built wheel, in place, so that its users need not wait for the compiler.

python scripts/add_machine_code.py dist/sparselsq-*.whl

The code serves this system and family of processors, with this Python and these versions of numba and llvmlite. Run
the script in several environments to serve them all. The wheel still installs anywhere, and compiles what it lacks.
"""

import base64
import hashlib
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from llvmlite import binding

from sparselsq.kernels.compiler.cache import FAMILIES


def main(wheel: Path) -> None:
    if (architecture := binding.get_process_triple().partition("-")[0]) not in FAMILIES:
        sys.exit(f"Code is shipped only for {', '.join(FAMILIES)}, not for {architecture}.")
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(wheel) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
        archive.extractall(scratch)
        for path in compiled(Path(scratch), FAMILIES[architecture][0]):
            files[f"sparselsq/kernels/shipped/{path.parent.name}/{path.name}"] = path.read_bytes()
    write(wheel, files)


def compiled(unpacked: Path, processor: str) -> list[Path]:
    """The files of the cache after `sparselsq compile` in the unpacked wheel."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")} | {
        "PYTHONPATH": str(unpacked),
        "NUMBA_CACHE_DIR": str(cache := unpacked / "cache"),
        "NUMBA_CPU_NAME": processor,
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_DISABLE_INTEL_SVML": "1",  # the user may not have that library
    }
    if subprocess.run([sys.executable, "-m", "sparselsq", "compile"], cwd=unpacked, env=environment).returncode:
        sys.exit("The kernels could not be compiled. The wheel is unchanged.")
    return sorted(path for path in cache.rglob("*") if path.is_file())


def write(wheel: Path, files: dict[str, bytes]) -> None:
    """Replace the wheel by these files, with a new list of their checksums."""
    (record,) = (name for name in files if name.endswith(".dist-info/RECORD"))
    lines = []
    with zipfile.ZipFile(draft := wheel.with_suffix(".part"), "w") as archive:
        for name in sorted(files.keys() - {record}, key=lambda name: (".dist-info/" in name, name)):
            checksum = base64.urlsafe_b64encode(hashlib.sha256(files[name]).digest()).rstrip(b"=").decode()
            lines.append(f"{name},sha256={checksum},{len(files[name])}\n")
            archive.writestr(entry(name), files[name])
        archive.writestr(entry(record), "".join(lines) + f"{record},,\n")
    draft.replace(wheel)


def entry(name: str) -> zipfile.ZipInfo:
    info = zipfile.ZipInfo(name)
    info.compress_type, info.external_attr = zipfile.ZIP_DEFLATED, 0o100644 << 16  # a file that everybody may read
    return info


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
