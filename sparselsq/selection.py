"""What `stepwise` returns."""

from dataclasses import dataclass

import numpy as np

from .solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of `stepwise`.

    Attributes:
        columns: The chosen columns, in the order of the stages.
        residual_norms: The weighted norm of the residual after each stage.
        solution: The solution on these columns. Its x has a zero for every other column.
    """

    columns: np.ndarray
    residual_norms: np.ndarray
    solution: Solution

    def __repr__(self) -> str:
        solution = self.solution
        return (
            f"<Selection of {len(self.columns):,} of {len(solution.x):,} columns: sum of squares "
            f"{solution.sum_of_squares:.6g}, error estimate {solution.error_estimate:.0e}>"
        )
