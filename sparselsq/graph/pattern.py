"""The entries of the Jacobian that a group of blocks fills, in the order of a CSR matrix."""

from itertools import combinations

import numpy as np


class Pattern:
    """For blocks of `width` rows. Each of the `arguments` has the columns of its variable in each block, -1 if fixed.

    Attributes:
        slots: Where each argument lies among the components of a block.
        indices: The column of each entry.
        lengths: The number of entries in each row.
    """

    def __init__(self, arguments: list[np.ndarray], width: int) -> None:
        ends = np.cumsum([0, *(columns.shape[1] for columns in arguments)])
        self.slots = [slice(*ends[k : k + 2]) for k in range(len(arguments))]
        self.columns = np.hstack(arguments)
        columns, (count, size) = self.columns.copy(), self.columns.shape
        self._repeats = []
        for first, second in combinations(self.slots, 2):
            label = columns[:, first].max(axis=1)
            if len(blocks := np.flatnonzero((label >= 0) & (label == columns[:, second].max(axis=1)))):
                self._repeats.append((blocks, first, second))
                columns[blocks, second] = -1
        self.lengths = np.repeat(np.count_nonzero(columns >= 0, axis=1), width)
        self._places = None
        if columns.min() >= 0 and (columns[:, 1:] > columns[:, :-1]).all():
            self.indices = np.repeat(columns, width, axis=0).ravel()
            return
        order = np.argsort(columns, axis=1, kind="stable")
        columns = np.repeat(np.take_along_axis(columns, order, axis=1), width, axis=0)
        places = size * np.arange(count * width).reshape(count, width, 1) + order[:, None]
        is_free = columns.ravel() >= 0
        self.indices, self._places = columns.ravel()[is_free], places.ravel()[is_free]

    def write(self, blocks: np.ndarray, entries: np.ndarray) -> None:
        """Fill the entries from blocks of shape (count, width, components), which may be overwritten."""
        for rows, first, second in self._repeats:  # a variable that occurs twice has the sum of both derivatives
            blocks[rows, :, first] += blocks[rows, :, second]
        if self._places is None:
            entries.reshape(blocks.shape)[:] = blocks
        else:
            np.take(blocks.ravel(), self._places, out=entries, mode="clip")  # which writes without a buffer
