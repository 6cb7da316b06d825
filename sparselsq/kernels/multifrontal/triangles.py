"""The entries of an unsymmetric matrix, sorted into the two upper triangles from which its fronts are assembled."""

import numpy as np

from .. import bare_kernel


@bare_kernel
def split(indptr: np.ndarray, indices: np.ndarray, place: np.ndarray, sides: int, triangles: tuple) -> None:
    """List the upper triangle of a CSR pattern in the order of elimination, and as a second side its transpose's.

    `triangles` is (starts, columns, sources). `starts` has zeros, two more than there are rows in all, and its last is
    not part of the result. `sources` gets the place of each entry in `indices`. The diagonal is on the first side.
    """
    starts, columns, sources = triangles
    n = len(place)
    for is_counted in (False, True):
        for row in range(n):
            i = place[row]
            for entry in range(indptr[row], indptr[row + 1]):
                j = place[np.uint64(indices[np.uint64(entry)])]
                if i <= j or sides == 2:
                    line = i if i <= j else n + j
                    if is_counted:
                        free = np.uint64(starts[np.uint64(line + 1)])
                        columns[free], sources[free] = max(i, j), entry
                    starts[np.uint64(line + 2 - is_counted)] += 1
        if not is_counted:
            for line in range(1, len(starts)):
                starts[line] += starts[line - 1]
