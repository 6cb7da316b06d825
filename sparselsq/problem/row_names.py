"""The exact rows of a System, named as the caller knows them."""

from dataclasses import dataclass

import numpy as np

from ..support.messages import listing


@dataclass(frozen=True, eq=False)
class ConstraintNames:
    """Translates the numbers of a System's exact rows into rows of A and B, for messages.

    The exact rows are the rows `held` of A, which have sigma = 0, and then those of B. `width` is 2 if complex.
    """

    held: np.ndarray
    width: int = 1

    def describe(self, rows: np.ndarray) -> str:
        of_A, of_B = self.split(rows)
        names = [f"{'rows' if len(of_B) > 1 else 'row'} {listing(of_B)} of B"] if len(of_B) else []
        names += [f"{'rows' if len(of_A) > 1 else 'row'} {listing(of_A)} of A (sigma = 0)"] if len(of_A) else []
        return " and ".join(names)

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.held)
        of_A, of_B = self.held[rows[rows < count]], rows[rows >= count] - count
        return np.unique(of_A // self.width), np.unique(of_B // self.width)
