"""Time sparselsq.io.read_matrix as a ratio to scipy.io.mmread, on generated MatrixMarket files.

    python -m benchmarks.io.reading [--entries 2000000] [--repeats 7]

The two readers take turns, and the best time of each counts. Ours includes checking the text and converting to
compressed rows; mmread does neither. Files in a spelling that mmread misreads are compared with its time on the
clean file.
"""

import argparse
import gzip
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

from sparselsq.io import read_matrix, read_vector, write_matrix

ENTRIES_PER_ROW = 4


def cases(folder, entries):
    """Yield a name, our reader, our file and the file for mmread."""
    rng = np.random.default_rng(0)
    rows = np.arange(entries) // ENTRIES_PER_ROW
    A = sparse.coo_array((rng.standard_normal(entries), (rows, rng.integers(0, entries // 10, entries))))
    clean, other = folder / "clean.mtx", folder / "other.mtx"
    write_matrix(clean, A)
    text = clean.read_bytes()
    yield "real, by rows", read_matrix, clean, clean
    write_matrix(other, A.tocsc())
    yield "real, by columns", read_matrix, other, other
    write_matrix(other, (100 * A).astype(int))
    yield "integer", read_matrix, other, other
    write_matrix(other, A.data)
    yield "dense vector", read_vector, other, other
    other.write_bytes(text.replace(b"\n", b"\r\n"))
    yield "real, CRLF", read_matrix, other, other
    packed = folder / "packed.mtx.gz"
    packed.write_bytes(gzip.compress(text, 1))
    yield "real, gzip", read_matrix, packed, packed
    other.write_bytes(text.replace(b"E", b"D"))
    yield "real, Fortran exponents", read_matrix, other, clean


def seconds(reader, path):
    start = time.perf_counter()
    reader(path)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--entries", type=int, default=2_000_000)
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args()
    print(f"{'file':<26}{'MB':>6}{'sparselsq':>11}{'mmread':>9}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        for name, reader, path, reference in cases(Path(folder), arguments.entries):
            times = [(seconds(reader, path), seconds(scipy.io.mmread, reference)) for _ in range(arguments.repeats)]
            ours, theirs = np.min(times, axis=0)
            print(f"{name:<26}{path.stat().st_size / 1e6:6.0f}{ours:9.3f} s{theirs:7.3f} s{ours / theirs:7.1f}")


if __name__ == "__main__":
    main()
